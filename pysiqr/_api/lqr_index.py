"""The two-step quantile estimator."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Unpack, overload

from pysiqr._api.fitting import Method, bootstrap_direction, fit_loss, run, with_link_errors
from pysiqr._api.signatures import (
    BandwidthRule,
    Levels,
    LqrIndexKeywords,
    LqrMethod,
    LqrSeMethod,
    SharedKeywords,
    fitting_function,
)
from pysiqr._engine.losses import Quantile
from pysiqr._engine.rows import WhitenedRows
from pysiqr._inference.bootstrap import Bootstrap
from pysiqr._inference.errors import sandwich_errors
from pysiqr._inference.estimate import DirectionErrors, Estimate
from pysiqr._inference.profile import NearbyRefit
from pysiqr._inputs.arguments import ColumnLimit
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.sampling import WEIGHT
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.work import thread_map
from pysiqr._published import two_step
from pysiqr._published.copies import repeat_by_count, resolve_copies
from pysiqr._published.verdict import degrees_if_rejected, drop_refuted_warning
from pysiqr._results.collection import QuantileFits
from pysiqr._results.kinds import LqrIndexFit

_STRAY_ROWS = 0.01  # real data often have this share of rows far out along the index, and the fit is none the worse


@overload
def lqr_index(y: Any, X: Any = ..., tau: float = ..., **keywords: Unpack[LqrIndexKeywords]) -> LqrIndexFit: ...
@overload
def lqr_index(y: Any, X: Any, tau: Levels, **keywords: Unpack[LqrIndexKeywords]) -> QuantileFits: ...
@overload
def lqr_index(y: Any, X: Any = ..., *, tau: Levels, **keywords: Unpack[LqrIndexKeywords]) -> QuantileFits: ...
@fitting_function
def lqr_index(
    y: Any,
    X: Any = None,
    tau: float | Levels = 0.5,
    *,
    method: LqrMethod = "auto",
    h: float | None = None,
    se_method: LqrSeMethod | None = None,
    bandwidth: BandwidthRule = "robust",
    share_direction: bool | None = None,
    **keywords: Unpack[SharedKeywords],
) -> LqrIndexFit | QuantileFits:
    """Take β from linear quantile regression, then smooth y along Xβ (Zhu, Huang and Li 2012).

    It has calibrated prediction intervals. The linear direction needs a link that is roughly monotone, and columns
    that are not very skewed; by default, where it is plainly wrong, the profile fit's takes its place.

    Parameters
    ----------
    $y_and_X
    tau : float or list of float, default 0.5
        The quantile level, or several.
    method : {"auto", "paper", "profile"}
        The first step. ``"paper"`` is the linear direction, which is the fastest. ``"profile"`` is the direction of
        ``siqr(method="profile")``. ``"auto"`` is the first unless it is plainly wrong.
    h : float, optional
        Standard deviation of the link's Gaussian kernel, in units of the index.
    se_method : {None, "bootstrap", "residual_bootstrap", "sandwich"}
        How to get standard errors. ``"bootstrap"`` resamples rows; ``"residual_bootstrap"`` is the
        paper's, and assumes that the model holds with the same noise everywhere.
    bandwidth : {"robust", "dpill", "residual"}
        Without `h`, the form of the paper's rule (2.6), a bandwidth for the mean times a factor for τ. The first
        takes that bandwidth from robust cross-validation, and the others from the plug-in. ``"residual"`` takes
        the factor from the residuals' own quantile, and the others from the normal one.
    share_direction : bool, optional
        Use the median's direction at every level. By default a list of `tau` does, and a single
        `tau` has its own.
    $shared_keywords

    Returns
    -------
    LqrIndexFit or QuantileFits
        One fit, or for a list of `tau` a collection.

    Examples
    --------
    >>> import pysiqr
    >>> boston = pysiqr.datasets.load_boston()
    >>> fit = pysiqr.lqr_index("medv ~ rm + log(tax) + ptratio + log(lstat)", boston)
    >>> list(fit.predict_interval(boston.head(), level=0.9))
    ['lower', 'upper']
    """
    spec = Spec(
        function=lqr_index,
        more_se_methods=("residual_bootstrap",),
        y=y,
        X=X,
        tau=tau,
        method=method,
        h=h,
        se_method=se_method,
        bandwidth=bandwidth,
        share_direction=share_direction,
        **keywords,
    )
    fits = [LqrIndexFit(fit) for fit in run(spec, _METHODS)]
    return QuantileFits(fits) if spec.several_taus else fits[0]


@dataclass(frozen=True)
class _Direction:
    """The first step and its `method`, with any `profile` fit that gave or checked it, and a `note` for the user."""

    step: two_step.FirstStep
    method: str = "paper"
    profile: Estimate | None = None
    note: str | None = None


def _fit_two_steps(source: Source, spec: Spec) -> list[Estimate]:
    """Find the directions, and then the links. The methods differ only in the first step."""
    rule, taus, shared = two_step.LinkRule(spec.h, spec.bandwidth), spec.taus, spec.shares_direction
    as_given = resolve_copies(source.in_memory.rows, bool(source.lags))
    rows, solver_data = two_step.sort_rows(as_given), cache(source.solver_data)

    def first_step(tau: float) -> _Direction:
        linear = two_step.linear_direction(rows, tau, check=spec.method == "paper")
        if spec.method == "paper" or (spec.method == "auto" and source.coding.p == 1):
            return _Direction(linear)
        profile, note = fit_loss(source, spec, solver_data(), Quantile.at(tau)), None
        if spec.method == "auto":
            degrees = degrees_if_rejected(
                rows, linear.beta, profile, lambda: sandwich_errors(profile, source.dependence)[0]
            )
            if degrees is None:
                return _Direction(linear, "paper", profile)
            note = (
                f"The linear direction is {degrees:.0f}° from the profile fit's, more than chance allows, so the link "
                'follows the profile fit\'s. For the published numbers, use method="paper".'
            )
        return _Direction(replace(linear, beta=profile.beta, warnings=profile.warnings), "profile", profile, note)

    directions = list(thread_map(first_step, [0.5] if shared else taus, spec.n_jobs, "directions"))
    all_errors = [_direction_errors(source, spec, as_given if source.lags else rows, each, rule) for each in directions]

    def second_step(k: int) -> Estimate:
        direction, errors = directions[0 if shared else k], all_errors[0 if shared else k]
        stray_rows = 0.0 if spec.method == "paper" else _STRAY_ROWS
        estimate = two_step.fit_two_step(rows, direction.step, taus[k], rule, stray_rows)
        estimate = drop_refuted_warning(estimate, direction.profile) if direction.profile else estimate
        estimate = estimate if errors is None else with_link_errors(source, estimate, errors)
        return replace(estimate.with_note(direction.note) if direction.note else estimate, method=direction.method)

    return list(thread_map(second_step, range(len(taus)), spec.n_jobs, "quantiles"))


def _direction_errors(
    source: Source, spec: Spec, rows: WhitenedRows, direction: _Direction, rule: two_step.LinkRule
) -> DirectionErrors | None:
    step, dependence, bootstrap = direction.step, source.dependence, source.bootstrap
    profile = direction.profile if direction.method == "profile" else None
    if spec.se_method is None:
        return None
    if spec.se_method == "sandwich":
        return sandwich_errors(profile, dependence)[0] if profile else two_step.linear_sandwich(rows, step, dependence)
    if spec.se_method == "residual_bootstrap":
        model, rows = two_step.fit_two_step(rows, step, step.tau, rule).model, repeat_by_count(rows)
        resample = partial(two_step.resample_residuals, model.at_rows.at(rows.X))
        bootstrap = Bootstrap(bootstrap.seeds, spec.n_jobs, resample)
    refit = NearbyRefit(rows, step.beta, Quantile.at(step.tau)) if profile else partial(two_step.refit_linear, step.tau)
    return bootstrap_direction(rows, step.beta, refit, bootstrap)


_TWO_STEPS = Method(
    _fit_two_steps, ColumnLimit(3000, "lqr_index"), takes=("sandwich", WEIGHT, "share_direction"), name="lqr_index"
)
_METHODS = dict.fromkeys(("auto", "paper", "profile"), _TWO_STEPS)
