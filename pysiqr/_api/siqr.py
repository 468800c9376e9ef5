"""Single-index quantile regression."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, Unpack, overload

from numpy.typing import ArrayLike

from pysiqr._api.fitting import TRY_PROFILE, Method, fit_loss, fit_losses, run, with_bootstrap_errors, with_errors
from pysiqr._api.signatures import Levels, SiqrKeywords, SiqrMethod, SiqrSeMethod, TermKeywords, fitting_function
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.losses import Quantile
from pysiqr._inference.estimate import Estimate
from pysiqr._inputs.arguments import ColumnLimit
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.column_map import ColumnMap
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.work import thread_map
from pysiqr._published import verdict
from pysiqr._published.backfit import MAX_ROWS, fit_backfit, has_steep_link
from pysiqr._published.checks import start_search
from pysiqr._results.collection import QuantileFits
from pysiqr._results.kinds import QuantileFit
from pysiqr.exceptions import BandwidthWarning, MethodWarning


@overload
def siqr(
    y: Any,
    X: Any = ...,
    tau: float = ...,
    beta_initial: ArrayLike | None = ...,
    h: float | None = ...,
    maxiter: int = ...,
    tol: float = ...,
    **keywords: Unpack[SiqrKeywords],
) -> QuantileFit: ...
@overload
def siqr(
    y: Any,
    X: Any,
    tau: Levels,
    beta_initial: ArrayLike | None = ...,
    h: float | None = ...,
    maxiter: int = ...,
    tol: float = ...,
    **keywords: Unpack[SiqrKeywords],
) -> QuantileFits: ...
@overload
def siqr(
    y: Any,
    X: Any = ...,
    *,
    tau: Levels,
    beta_initial: ArrayLike | None = ...,
    h: float | None = ...,
    maxiter: int = ...,
    tol: float = ...,
    **keywords: Unpack[SiqrKeywords],
) -> QuantileFits: ...
@fitting_function
def siqr(
    y: Any,
    X: Any = None,
    tau: float | Levels = 0.5,
    beta_initial: ArrayLike | None = None,
    h: float | None = None,
    maxiter: int = 30,
    tol: float = 1e-8,
    *,
    method: SiqrMethod = "auto",
    se_method: SiqrSeMethod | None = "auto",
    share_direction: bool = False,
    event: Any = None,
    **keywords: Unpack[TermKeywords],
) -> QuantileFit | QuantileFits:
    """Fit the τ-quantile of y as g(Xβ), with g unknown (Wu, Yu and Yu 2010; Zu and Yu 2021).

    ``method="profile"`` also takes memory maps, and Dask arrays and DataFrames, and fits all levels
    in the same passes over them.

    Parameters
    ----------
    $y_and_X
    tau : float or list of float, default 0.5
        The quantile level, or several.
    beta_initial : array_like of shape (p,), optional
        The start; by default, from linear quantile regression. With ``method="profile"`` it joins
        the starts that are tried.
    h : float, optional
        Standard deviation of the Gaussian kernel, in units of the index. By default it is chosen
        from the data. With ``method="profile"`` the link is a spline that smooths as much.
    maxiter : int, default 30
        The most iterations; with ``method="profile"``, rounds of tuning and a few steps.
    tol : float, default 1e-8
        Stop once the squared change of the direction is at most this. ``method="profile"``
        measures it on standardised columns, and also stops once a step is a tenth of a standard error.
    method : {"auto", "r", "paper", "profile"}
        ``"auto"`` is ``"r"`` for a call that R could make, started again if it ends plainly wrong, and ``"profile"``
        for a formula or an option that R lacks. Given `beta_initial` or `h`, it runs ``"r"`` once.
        ``"r"`` gives the numbers of R's siqr package, and ``"paper"`` has its paper's weights and bandwidths;
        both take at most 20,000 rows. ``"profile"`` searches for its start, does not depend on
        units, and takes time linear in n.
    se_method : {"auto", "sandwich", "bootstrap", None}
        How to get standard errors. The sandwich needs ``method="profile"``. ``"auto"`` is the sandwich for that
        method, and none for the others, as in R.
    share_direction : bool, default False
        With ``method="profile"``, fit every level along the median's direction, or if all levels lie to one side of
        it, along the nearest one's. A dense grid of `tau` is then quick, and its curves share an axis.
    event : array_like of shape (n,), or str, optional
        With ``method="profile"``, false where y is censored on the right. In a formula, write
        ``Surv(time, event) ~ …``.
    $shared_keywords
    $term_keywords

    Returns
    -------
    QuantileFit or QuantileFits
        One fit, or for a list of `tau` a collection.

    Examples
    --------
    >>> import pysiqr
    >>> data = pysiqr.generate_data(50, seed=2021)
    >>> pysiqr.siqr(data.Y, data.X, tau=0.75).beta.round(4)
    array([0.6551, 0.5055, 0.5616])
    """
    spec = Spec(
        function=siqr,
        more_se_methods=("auto",),
        y=y,
        X=X,
        tau=tau,
        beta_initial=beta_initial,
        h=h,
        maxiter=maxiter,
        tol=tol,
        method=method,
        se_method=se_method,
        share_direction=share_direction,
        event=event,
        **keywords,
    )
    fits = [QuantileFit(fit) for fit in run(spec, _METHODS)]
    return QuantileFits(fits) if spec.several_taus else fits[0]


def _fit_published(source: Source, spec: Spec) -> list[Estimate]:
    """Run R's algorithm, or its paper's."""
    rows, method = source.in_memory.rows, "paper" if spec.method == "paper" else "r"

    def fit_level(tau: float) -> Estimate:
        return fit_backfit(rows, tau, source.start, spec.h, spec.maxiter, spec.tol, as_published=method == "paper")

    estimates = list(thread_map(fit_level, spec.taus, spec.n_jobs, "quantiles"))
    return [with_bootstrap_errors(source, spec, replace(estimate, method=method)) for estimate in estimates]


def _fit_auto(source: Source, spec: Spec) -> list[Estimate]:
    """Fit a formula by the profile method, and arrays by R's algorithm: checked, unless given a start or `h`."""
    if spec.has_formula:
        return [each.with_note('For the numbers of R\'s siqr, use method="r".') for each in fit_losses(source, spec)]
    if spec.beta_initial is not None or spec.h is not None:
        return _fit_published(source, spec)
    fit_level = partial(_fit_r_with_restart, source, spec, cache(source.solver_data))
    estimates = list(thread_map(fit_level, spec.taus, spec.n_jobs, "quantiles"))
    return [(with_bootstrap_errors if each.method == "r" else with_errors)(source, spec, each) for each in estimates]


def _fit_r_with_restart(source: Source, spec: Spec, solver_data: Callable[[], Data], tau: float) -> Estimate:
    """Run R's algorithm. Where it is plainly wrong, run it from the profile fit's direction, or return that fit."""
    rows = source.in_memory.rows

    def run_r(start: Floats | None) -> Estimate:
        return replace(fit_backfit(rows, tau, start, None, spec.maxiter, spec.tol, check=False), method="r")

    first = run_r(None)
    # Most good fits are recognised without a profile fit, which would take as long again.
    if source.coding.p == 1 or (not has_steep_link(rows, first) and start_search(rows).is_near_best(first.beta)):
        return first
    profile = fit_loss(source, spec, solver_data(), Quantile.at(tau))
    restart = cache(partial(run_r, profile.beta))

    def degrees_wrong(estimate: Estimate) -> float | None:
        harmless = verdict.STALLED_DEGREES if has_steep_link(rows, estimate) else verdict.R_DEGREES
        return verdict.degrees_if_worse(rows, estimate, profile, restart, tau, harmless)

    if (degrees := degrees_wrong(first)) is None:
        return verdict.drop_refuted_warning(first, profile)
    second = restart()
    stops_in_r = any(isinstance(warning, BandwidthWarning) for warning in second.warnings)
    if stops_in_r or degrees_wrong(second) is not None:
        estimate, outcome = profile, 'It fails from that one too, so this is method="profile".'
    else:
        estimate, call = verdict.drop_refuted_warning(second, profile), _r_call(source.columns, spec, tau, profile.beta)
        outcome = f"It was started again from there, as in R's {call}."
    note = (
        f"R's algorithm, from its own start, ends {degrees:.0f}° from a direction that fits clearly better. {outcome} "
        'For the numbers of R\'s default call, use method="r".'
    )
    return estimate.with_note(note, MethodWarning)


def _r_call(columns: ColumnMap, spec: Spec, tau: float, start: Floats) -> str:
    """Write the call that gives this fit in R. Its iteration magnifies rounding, so the start has every digit."""
    numbers = ", ".join(map(repr, start.tolist()))
    X = f"X[, -c({', '.join(str(k + 1) for k, _ in columns.left_out['columns'])})]" if columns.left_out else "X"
    return f"siqr(y, {X}, tau = {tau!r}, beta.initial = c({numbers}), maxiter = {spec.maxiter}, tol = {spec.tol!r})"


_PROFILE = Method(fit_losses, ColumnLimit(method="siqr"))
_R = Method(
    _fit_published,
    ColumnLimit(500, 'siqr(method="r")', TRY_PROFILE, allows_constants=False),
    takes=(),
    most_rows=MAX_ROWS,
)
_METHODS = {
    "auto": replace(_R, fit=_fit_auto, fallback=_PROFILE),
    "r": _R,
    "paper": replace(_R, columns=ColumnLimit(500, 'siqr(method="paper")', TRY_PROFILE)),
    "profile": _PROFILE,
}
