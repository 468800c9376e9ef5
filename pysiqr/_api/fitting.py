"""From a `Spec` to its `Fit`: read the rows, check them, run the method, and keep what the result needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from pysiqr._engine.fitting.selection import Selection, select_columns
from pysiqr._engine.rows import Rows
from pysiqr._inference.bootstrap import Bootstrap, covariance_of
from pysiqr._inference.estimate import Estimate
from pysiqr._inference.profile import stand_in
from pysiqr._inputs.blocks import ArrayBlocks, Source
from pysiqr._inputs.checks import check_source, structure_of, with_censoring
from pysiqr._inputs.column_map import ColumnMap, coding_subset, keep_columns
from pysiqr._inputs.design import Design
from pysiqr._inputs.messages import announce
from pysiqr._inputs.soundness import check_selectable, find_left_out, tail_warnings
from pysiqr._inputs.spec import Method, Spec, read_source
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.work import reporting
from pysiqr._results.collection import QuantileFits
from pysiqr._results.quantile_fit import QuantileFit
from pysiqr._results.record import Fit
from pysiqr.exceptions import PysiqrWarning, Warnings, WeakIndexWarning

AnyQuantileFit = TypeVar("AnyQuantileFit", bound=QuantileFit)


def run(spec: Spec, keeps_X: bool = True, tail_level: float | None = None) -> list[Fit]:
    """Return a fit for each loss, after raising the warnings about them.

    Of many rows, X is copied only if the function `keeps_X`. `tail_level` is the most extreme quantile that
    ``spec.loss`` fits, if it fits any.
    """
    source, spec = read_source(spec)
    is_implied = spec.se_method is None and spec.methods[spec.method].always_has_errors
    se_method = "sandwich" if is_implied else spec.se_method
    with reporting(spec.progress):
        results = estimate_all(source, replace(spec, se_method=se_method) if is_implied else spec)

    fits, about_rows, about_levels = [], Warnings(), []
    for (checked, estimate), level in zip(results, spec.taus, strict=True):
        tau = level if spec.loss is None else None
        of_rows = checked.warnings + (checked.error_warnings if estimate.joint else ())
        of_level = (tail_warnings(tail, checked.moments.n) if (tail := tau or tail_level) else ()) + estimate.warnings
        about_rows += of_rows
        about_levels.append(of_level)
        # `refit` and `solved` refer to the caller's data, which a fit's answers must not depend on.
        estimate = replace(estimate, warnings=of_rows + of_level, refit=None, solved=None)
        fit = Fit.of(spec, tau, checked, estimate, se_method, keeps_X)
        fit.checksum, fit.estimate_all = source.checksum, estimate_all
        if spec.select and fit.bootstrap:  # the effects take the selection as given, and draw new resamples
            fit.bootstrap = replace(fit.bootstrap, seeds=spec.draw_seeds())
        fits.append(fit)
    announce(about_rows + (_with_levels(spec.taus, about_levels) if spec.several_taus else about_levels[0]))
    return fits


def _with_levels(taus: list[float], warnings: list[Warnings]) -> Warnings:
    """Merge the warnings of several levels, so that each comes once and names the levels that it concerns."""
    levels: dict[tuple[type[PysiqrWarning], str], list[str]] = {}
    for tau, of_level in zip(taus, warnings, strict=True):
        for warning in of_level:
            levels.setdefault((type(warning), str(warning)), []).append(f"{tau:g}")
    return tuple(category(f"At tau = {', '.join(at)}: {text}") for (category, text), at in levels.items())


def run_quantiles(spec: Spec, kind: type[AnyQuantileFit]) -> AnyQuantileFit | QuantileFits:
    """Return one result of this kind, or for a list of levels a collection."""
    fits = run(spec)
    central = min(fits, key=lambda fit: abs((fit.tau or 0.5) - 0.5))
    for fit in () if spec.select else fits:  # after a selection each level has other columns
        fit.interval_source = None if fit is central else central
    return QuantileFits([*map(kind, fits)]) if spec.several_taus else kind(fits[0])


def estimate_all(source: Source, spec: Spec) -> list[tuple[Source, Estimate]]:
    """Return the estimate for each loss, with the checked rows that it was fitted to."""
    method = spec.methods[spec.method].resolve(source, spec)
    if not spec.select:
        source = check_source(source, spec)
        return [(source, estimate) for estimate in method.fit(source, spec)]

    # Leave out the redundant columns beside the index. Those in it are the selection's to pass over.
    source, coding = source.in_memory, source.coding
    check_selectable(source.design, structure_of(coding, spec))
    columns, warnings = ColumnMap.without(coding, ()), Warnings()
    if outside := sorted({*coding.structure.smooths, *coding.structure.linear}):
        moments = source.total(lambda rows: replace(rows, X=rows.X[:, outside]).moments())
        columns, warnings = find_left_out(moments, coding, outside)
    source = source.with_columns(list(columns.positions)) if columns.left_out else source
    return [_select_and_fit(source, replace(spec, tau=tau), method, columns, warnings) for tau in spec.taus]


def _select_and_fit(
    whole: ArrayBlocks, spec: Spec, method: Method, columns: ColumnMap, warnings: Warnings
) -> tuple[Source, Estimate]:
    """Choose the columns for one loss, then fit them as if they had been given."""
    coding, structure = whole.coding, structure_of(whole.coding, spec)
    design, censoring = with_censoring(spec.sampling.with_lags(whole.design, searchable=False)[0], None)
    select = partial(select_columns, structure=structure, groups=coding.groups, loss=spec.losses(censoring)[0])
    selection = select(design.block())

    in_index = selection.columns if selection.columns or structure.smooths else (stand_in(design.block(), structure),)
    kept = sorted({*in_index, *structure.smooths, *structure.linear, *structure.offsets})
    narrow = keep_columns(coding_subset(coding, kept, in_index), kept, whole.design)
    source = check_source(whole.with_design(narrow), spec)
    source.columns = columns.with_selection(coding, selection, [kept[k] for k in source.columns.positions])
    source.start, source.warnings = selection.beta if selection.columns else None, warnings + source.warnings
    (estimate,) = method.fit(source, spec)

    warnings = estimate.warnings
    if not selection.columns:
        message = (
            f"Nothing was selected: none of the {source.columns.n_candidates} columns explains more than the best of "
            "so many would on pure noise. Every coefficient of the index is 0."
        )
        warnings = (WeakIndexWarning(message), *warnings)
    if spec.se_method == "bootstrap":
        bootstrap = replace(source.bootstrap, seeds=spec.draw_seeds())
        source.columns, more = _bootstrap_selection(source.columns, design, select, selection, bootstrap)
        warnings += more
    return source, replace(estimate, warnings=warnings)


def _bootstrap_selection(
    columns: ColumnMap, design: Design, select: Callable[[Rows], Selection], selection: Selection, bootstrap: Bootstrap
) -> tuple[ColumnMap, Warnings]:
    """Repeat the selection on resamples. A column that a replicate leaves out has the coefficient zero there."""
    groups, p = design.coding.groups, columns.n_candidates

    def replicate(rows: Rows) -> tuple[Floats, bool]:
        """Return p coefficients, then p flags of the chosen columns."""
        found, vector = select(rows), np.zeros(2 * p)
        vector[list(found.columns)] = found.beta / (np.linalg.norm(found.beta) or 1.0)
        vector[[p + column for group in found.groups for column in groups[group]]] = 1.0
        return vector, True

    vectors, warnings = bootstrap.run(design.block(), replicate, 2 * p, ())
    vectors = vectors[np.isfinite(vectors[:, 0])]
    # Each replicate's direction gets the sign under which its index rises with the fit's.
    ever = np.flatnonzero(vectors[:, :p].any(axis=0))
    X = np.asarray(design.X[:, ever])
    u = np.asarray(design.X[:, list(selection.columns)]) @ selection.beta
    betas = vectors[:, ever] * np.copysign(1.0, vectors[:, ever] @ ((u - u.mean()) @ X))[:, None]
    frequency = vectors[:, p:].mean(axis=0) if len(vectors) else np.full(p, np.nan)
    return replace(
        columns, frequency=frequency, resampled_columns=tuple(ever.tolist()), resampled_cov=covariance_of(betas)
    ), warnings
