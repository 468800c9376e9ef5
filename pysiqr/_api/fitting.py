"""From a `Spec` to its `Fit`: read the rows, check them, fit each loss, and add the standard errors.

Start at `run`. `fit_losses` is every function's ``method="profile"``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._api.selection import select_and_fit
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.driver import solve_near
from pysiqr._engine.fitting.tuning import Stop, df_of_bandwidth
from pysiqr._engine.losses import Loss, Quantile
from pysiqr._engine.rows import Passes, WhitenedRows, run_passes, share_passes
from pysiqr._engine.terms import FENCE
from pysiqr._inference import diagnostics, errors
from pysiqr._inference.bootstrap import Bootstrap, Refit
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.estimate import AnyEstimate, DirectionErrors, Estimate, ParameterCovariance
from pysiqr._inference.follow_up import with_follow_up
from pysiqr._inference.profile import fit_along, fit_profile, fit_regression, without_index
from pysiqr._inputs.arguments import ANY_METHOD, SAME_LEVEL, ColumnLimit, check_choice
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.checks import check_source, read_source
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.data_warnings import tail_warnings
from pysiqr._inputs.formula.terms import INDEX, LINEAR
from pysiqr._inputs.messages import announce
from pysiqr._inputs.sampling import EVENT, WEIGHT
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import project
from pysiqr._numerics.work import THREAD_ROWS, reporting, thread_map
from pysiqr._results.record import Fit
from pysiqr.exceptions import PysiqrWarning, Warnings

ON_DASK = "dask"  # among the options that a method takes
TRY_PROFILE = 'Use method="profile", or select or combine columns first.'
_SELECTION_LIMIT = ColumnLimit(method="select=True", advice="Screen the columns first.")


@dataclass(frozen=True)
class Method:
    """A value of `method`. Its `fit` maps a checked source to an estimate for each loss.

    Attributes
    ----------
    takes
        The options that a published algorithm honours; it fits one index, to at most `most_rows` rows. None stands
        for every option, and any number of rows.
    name
        What messages call it, if not ``method="..."``.
    fallback
        The method that runs where this one cannot, which makes it a function's ``"auto"``.
    always_has_errors
        Whether it has the sandwich even with ``se_method=None``.
    """

    fit: Callable[[Source, Spec], Sequence[Estimate]]
    columns: ColumnLimit = ANY_METHOD
    takes: Collection[str] | None = None
    most_rows: float = math.inf
    name: str | None = None
    fallback: Method | None = None
    always_has_errors: bool = False

    def resolve(self, source: Source, spec: Spec) -> Method:
        """Return this method if it can fit this call, or else its fallback. Without one, raise."""
        refusal = self._refusal(source, spec)
        if self.fallback and (refusal or source.coding.p > self.columns.most or source.design is None):
            return self.fallback.resolve(source, spec)
        if refusal:
            raise ValueError(refusal)
        return self

    def _refusal(self, source: Source, spec: Spec) -> str | None:
        """Return the message that says why it cannot fit this call, if it cannot."""
        name, design = self.name or f'method="{spec.method}"', source.design
        is_censored = design is not None and EVENT in design.extras
        no_censoring = 'This method cannot honour a censored response. Use siqr(method="profile").'
        if self.takes is None:
            if spec.share_direction and (spec.select or is_censored):
                return "share_direction cannot be combined with select or with a censored response. Leave it out."
            return no_censoring if is_censored and spec.loss is not None else None
        remedy = 'siqr(method="profile")' if self.name else 'method="profile"'
        if spec.se_method == "sandwich" and "sandwich" not in self.takes:
            return f'se_method="sandwich" needs {remedy}. With {name}, use se_method="bootstrap".'
        options = (WEIGHT, "Z", "n_indices", "monotone", "select", EVENT, "family", "share_direction")
        if lacking := spec.first_used(*(option for option in options if option not in self.takes)):
            return f"{name} cannot honour {lacking}. Use {remedy}."
        structure = source.coding.structure
        if not (replace(structure, offsets=()) if "offset" in self.takes else structure).is_single_index:
            terms = "s()" if "offset" in self.takes else "s(), offset()"
            return f"This method fits one index and nothing beside it. For {terms} or other terms use {remedy}."
        # A linear regression has a coefficient for each lag, so it needs no smooth weights.
        if structure.signs or (structure.lags and "offset" not in self.takes):
            return f"{name} cannot give weights a sign, or make those of many lags smooth. Use {remedy}."
        if is_censored:
            return no_censoring
        if design and len(design.y) > self.most_rows:
            return (
                f"{name} takes time in proportion to n², and is limited to {self.most_rows:,} rows; got "
                f"{len(design.y):,}. Use {remedy}."
            )
        return None


def run(spec: Spec, methods: Mapping[str, Method], keeps_X: bool = True, tail_level: float | None = None) -> list[Fit]:
    """Fit each loss by the one of the `methods` that the call names, and issue the warnings about the fits.

    If the rows are many, a fit copies X only if `keeps_X`. `tail_level` is the most extreme quantile that
    ``spec.loss`` fits, if it fits any.
    """
    spec.method = check_choice(spec.method, "method", tuple(methods))
    method = methods[spec.method]
    most_general = method.fallback or method
    if spec.is_on_dask:
        _check_dask_call(most_general, spec)
    source, spec = read_source(spec, _SELECTION_LIMIT if spec.select else most_general.columns)
    se_method = "sandwich" if spec.se_method is None and method.always_has_errors else spec.se_method
    estimate_all = partial(_estimate_all, method)
    with reporting(spec.progress):
        results = estimate_all(source, spec if se_method == spec.se_method else spec.changed(se_method=se_method))

    fits, row_warnings, level_warnings = [], Warnings(), []
    for (checked, estimate), level in zip(results, spec.taus, strict=True):
        tau = level if spec.loss is None else None
        of_rows = checked.warnings + (checked.error_warnings if estimate.joint else ())
        of_level = (tail_warnings(tail, checked.moments.n) if (tail := tau or tail_level) else ()) + estimate.warnings
        row_warnings += of_rows
        level_warnings.append(of_level)
        # `refit` and `solved` refer to the caller's data, which a fit's answers must not depend on.
        estimate = replace(estimate, warnings=of_rows + of_level, refit=None, solved=None)
        fit = Fit.of(spec, tau, checked, estimate, se_method, keeps_X)
        fit.checksum, fit.estimate_all = source.checksum, estimate_all
        if spec.select and fit.bootstrap:  # the effects take the selection as given, and draw new resamples
            fit.bootstrap = replace(fit.bootstrap, seeds=spec.draw_seeds())
        fits.append(fit)

    if not spec.select:  # levels with the same columns share the prediction intervals of the one nearest the median
        central = min(fits, key=lambda fit: abs((fit.tau or 0.5) - 0.5))
        for fit in fits:
            fit.interval_source = None if fit is central else central
    of_levels = _merge_level_warnings(spec.taus, level_warnings) if spec.several_taus else level_warnings[0]
    announce(row_warnings + of_levels)
    return fits


def _check_dask_call(method: Method, spec: Spec) -> None:
    """Raise, before any partition is read, if the method or an option needs all rows in memory."""
    refused = spec.first_used('se_method="bootstrap"', "lags", "strata without cluster", "select", EVENT)
    if method.takes is not None and ON_DASK not in method.takes:
        refused = method.name or f'method="{spec.method}"'
    if refused:
        raise ValueError(
            f'{refused} needs all rows in one place. On Dask data use method="profile" of siqr, niwcqr or idc_ls, '
            "with its sandwich and without lags, select or event; or call .compute() first."
        )


def _merge_level_warnings(taus: list[float], warnings: list[Warnings]) -> Warnings:
    """Merge the warnings of several levels, so that each comes once and names the levels that it concerns."""
    levels: dict[tuple[type[PysiqrWarning], str], list[str]] = {}
    for tau, of_level in zip(taus, warnings, strict=True):
        for warning in of_level:
            levels.setdefault((type(warning), str(warning)), []).append(f"{tau:g}")
    return tuple(category(f"At tau = {', '.join(at)}: {text}") for (category, text), at in levels.items())


def _estimate_all(method: Method, source: Source, spec: Spec) -> list[tuple[Source, Estimate]]:
    """Return the estimate for each loss, with the checked rows that it was fitted to."""
    method = method.resolve(source, spec)
    if spec.select:
        return select_and_fit(source.in_memory, spec, method.fit)
    source = check_source(source, spec)
    return [(source, estimate) for estimate in method.fit(source, spec)]


def fit_losses(source: Source, spec: Spec) -> list[Estimate]:
    """Run ``method="profile"`` for each loss, which is for each τ, with the standard errors that were asked for."""
    losses, data = spec.losses(source.censoring), source.solver_data(source.start)
    if spec.share_direction:
        estimates = _fit_with_shared_direction(source, spec, data)
    elif not source.structure.terms:  # n_indices=0
        lines = (fit_regression(data, loss, source.coding.describe) for loss in losses)
        estimates = [_with_linear_errors(source, spec, line) for line in lines]
    elif source.columns.has_selection and not (source.columns.fitted or source.structure.smooths):  # nothing selected
        lines = (without_index(fit_loss(source, spec, data, loss, spec.h)) for loss in losses)
        estimates = [_with_linear_errors(source, spec, line) for line in lines]
    else:
        n_jobs = spec.n_jobs if source.moments.rows >= THREAD_ROWS else 1
        fits = [_fit_in_passes(source, spec, data, loss, spec.h) for loss in losses]
        estimates = _with_errors_of_levels(source, spec, share_passes(source, fits, n_jobs, "quantiles"), n_jobs)
    return [with_follow_up(each, source.censoring.follow_up) if source.censoring else each for each in estimates]


def fit_loss(source: Source, spec: Spec, data: Data, loss: Loss, h: float | None = None) -> Estimate:
    """Fit one loss, without errors, to the `data` that ``source.solver_data`` has prepared."""
    return run_passes(data.blocks, _fit_in_passes(source, spec, data, loss, h))


def _fit_in_passes(source: Source, spec: Spec, data: Data, loss: Loss, h: float | None) -> Passes[Estimate]:
    advise = partial(_advise_linear_terms, source.coding)
    return fit_profile(data, loss, h, Stop(spec.maxiter, spec.tol), source.coding.describe, advise)


def _with_errors_of_levels(source: Source, spec: Spec, estimates: list[Estimate], n_jobs: int) -> list[Estimate]:
    """Add each estimate's standard errors. On a disk or a cluster, the sandwiches share their passes over the rows."""
    if source.passes_are_slow and spec.se_method not in (None, "bootstrap"):
        sandwiches = [errors.sandwich_errors_in_passes(each, source.dependence) for each in estimates]
        found = share_passes(source, sandwiches, n_jobs, "standard errors")
        return [each.with_errors(*pair) for each, pair in zip(estimates, found, strict=True)]
    # A bootstrap runs its replicates in threads, and deferred errors share one copy of the rows.
    n_jobs = 1 if spec.se_method == "bootstrap" or _can_defer_errors(source, spec) else n_jobs
    return list(thread_map(partial(with_errors, source, spec), estimates, n_jobs, "standard errors"))


def with_errors(source: Source, spec: Spec, estimate: Estimate) -> Estimate:
    """Add a profile fit's standard errors: by the bootstrap if that was asked for, or else by the sandwich."""
    if spec.se_method is None:
        return estimate
    if spec.se_method == "bootstrap":
        rows = source.in_memory.rows
        found = errors.bootstrap_errors(estimate, source.dependence, rows, source.bootstrap, spec.maxiter)
        return estimate.with_errors(*found)
    if not _can_defer_errors(source, spec):
        return estimate.with_errors(*errors.sandwich_errors(estimate, source.dependence))
    data = replace(estimate.solution.data, blocks=source.in_memory.with_design(source.in_memory.copied_design))
    on_copy = replace(estimate, solved=replace(estimate.solution, data=data))
    return replace(
        estimate, pending_errors=partial(_deferred_sandwich, on_copy, source.dependence, source.error_warnings)
    )


def _can_defer_errors(source: Source, spec: Spec) -> bool:
    """Tell whether the sandwich can be deferred until first use: it was not asked for, and the fit keeps its rows."""
    independent = not spec.is_clustered and spec.lags is None
    return spec.se_method == "auto" and independent and not (spec.share_direction or source.passes_are_slow)


def _deferred_sandwich(
    estimate: Estimate, dependence: Dependence, warnings: Warnings
) -> tuple[DirectionErrors, ParameterCovariance]:
    direction, joint = errors.sandwich_errors(estimate, dependence)
    return replace(direction, warnings=warnings + direction.warnings), joint


def _with_linear_errors(source: Source, spec: Spec, estimate: Estimate) -> Estimate:
    """Add the standard errors of a model whose terms are all linear."""
    if spec.se_method is None:
        return estimate
    resampling = (source.bootstrap, source.in_memory.design.dense_rows()) if spec.se_method == "bootstrap" else None
    joint, warnings = errors.linear_errors(estimate, source.dependence, resampling)
    return estimate.with_errors(DirectionErrors(np.zeros((len(estimate.beta),) * 2), warnings=warnings), joint)


def _fit_with_shared_direction(source: Source, spec: Spec, data: Data) -> list[Estimate]:
    """Fit the sorted levels along the median's directions; if all lie to one side of it, along the nearest level's."""
    taus = spec.taus
    centre = float(np.clip(0.5, taus[0], taus[-1]))
    at_centre = [tau for tau in taus if abs(tau - centre) < SAME_LEVEL][:1]  # np.arange gives 0.5 only up to rounding
    centre = at_centre[0] if at_centre else centre
    central = fit_loss(source, spec, data, Quantile.at(centre), spec.h)
    # Each level starts from its neighbour, so both sides are fitted outwards.
    below = fit_along(central, [Quantile.at(tau) for tau in reversed(taus) if tau < centre], spec.h, spec.maxiter)[::-1]
    above = fit_along(central, [Quantile.at(tau) for tau in taus if tau > centre], spec.h, spec.maxiter)
    central = with_errors(source, spec, central)

    def with_conditional_errors(estimate: Estimate) -> Estimate:
        if (direction := central.direction_errors) is None:
            return estimate
        joint = errors.joint_following(estimate, central, source.dependence)
        n = estimate.solution.fit.batch.effective_rows * estimate.solution.data.multiple
        warnings = diagnostics.sandwich_warnings(joint.cov, len(central.beta), n, estimate.loss.level)
        return estimate.with_errors(replace(direction, warnings=warnings or direction.warnings), joint)

    others = list(thread_map(with_conditional_errors, below + above, spec.n_jobs, "standard errors"))
    return others[: len(below)] + [central] * len(at_centre) + others[len(below) :]


def bootstrap_direction(rows: WhitenedRows, beta: Floats, refit: Refit | None, bootstrap: Bootstrap) -> DirectionErrors:
    """Return the errors of a published method's direction, which `refit` finds again on each resample."""
    assert refit is not None
    return DirectionErrors.of_replicates(rows, beta, *bootstrap.run(rows, refit, len(beta), range(len(beta))))


def with_link_errors(
    source: Source, estimate: AnyEstimate, direction: DirectionErrors, h: float | None = None, data: Data | None = None
) -> AnyEstimate:
    """Add a published method's errors of the direction, and as its link's those of an equally smooth spline.

    `h` is the link's bandwidth as a Gaussian kernel's standard deviation, if `estimate.h` is not. `data` spares
    preparing the rows for the engine again.
    """
    data = data or source.solver_data_without_search
    u = project(data.draw.X, estimate.beta)
    span = float(np.ptp(u.clip(*(np.median(u) + FENCE * u.std() * np.array([-1, 1])))))
    link_fit = solve_near(data, estimate.loss, estimate.beta, df_of_bandwidth(h or estimate.h, span))
    return estimate.with_errors(direction, errors.joint_around(link_fit, direction, source.dependence))


def with_bootstrap_errors(source: Source, spec: Spec, estimate: AnyEstimate, h: float | None = None) -> AnyEstimate:
    """Bootstrap a published method, if that was asked for."""
    if spec.se_method != "bootstrap":
        return estimate
    direction = bootstrap_direction(source.in_memory.rows, estimate.beta, estimate.refit, source.bootstrap)
    return with_link_errors(source, estimate, direction, h)


def _advise_linear_terms(coding: Coding, columns: list[int]) -> str:
    """Say how to fit these columns as linear terms beside the index."""
    formula = coding.formula
    if formula is None:
        return "Pass such columns as Z, so that they enter linearly."
    moved = [term for term, group in enumerate(formula.groups) if set(group) & set(columns)]
    pieces, linear = [], []
    for part in formula.typed_parts:
        kept = [formula.term_text(term) for term in part.terms if part.role != INDEX or term not in moved]
        if part.role == LINEAR:
            linear = kept
        elif part.call is not None:
            pieces.append(part.call.text)
        elif kept:
            pieces.append(f"{part.role}({' + '.join(kept)})")
    right = " + ".join(dict.fromkeys([*pieces, *linear, *map(formula.term_text, moved)]))
    return f'Use the formula "{formula.with_terms(right)}".'
