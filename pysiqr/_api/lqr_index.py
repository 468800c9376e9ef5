"""The two-step quantile estimator."""

from functools import partial
from typing import Any, Unpack, overload

from pysiqr._api import common
from pysiqr._api.job import Job, quantile_result
from pysiqr._api.signatures import BandwidthRule, Lags, Levels, LqrIndexKeywords, LqrSeMethod, NaAction, WeightType
from pysiqr._engine.rows import Rows
from pysiqr._inference.direction import DirectionErrors
from pysiqr._inference.estimate import Estimate
from pysiqr._inputs import arguments
from pysiqr._inputs.design import read_design
from pysiqr._inputs.limits import COLUMN_LIMITS
from pysiqr._inputs.r_habits import explaining_r_habits
from pysiqr._numerics.work import reporting, thread_map
from pysiqr._published import two_step
from pysiqr._results.collection import QuantileFits
from pysiqr._results.quantile_fit import LqrIndexFit


@overload
def lqr_index(y: Any, X: Any = ..., tau: float = ..., **keywords: Unpack[LqrIndexKeywords]) -> LqrIndexFit: ...
@overload
def lqr_index(y: Any, X: Any, tau: Levels, **keywords: Unpack[LqrIndexKeywords]) -> QuantileFits: ...
@overload
def lqr_index(y: Any, X: Any = ..., *, tau: Levels, **keywords: Unpack[LqrIndexKeywords]) -> QuantileFits: ...
@explaining_r_habits
def lqr_index(
    y: Any,
    X: Any = None,
    tau: float | Levels = 0.5,
    *,
    h: float | None = None,
    se_method: LqrSeMethod | None = None,
    bandwidth: BandwidthRule = "robust",
    share_direction: bool | None = None,
    n_boot: int = 200,
    data: Any = None,
    na_action: NaAction | None = None,
    seed: int | None = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    sample_weight: Any = None,
    weight_type: WeightType = "sampling",
    cluster: Any = None,
    lags: Lags = None,
) -> LqrIndexFit | QuantileFits:
    """Take β from linear quantile regression, then smooth y along Xβ (Zhu, Huang and Li 2012).

    It is the fastest estimator, and has calibrated prediction intervals. It needs a link that is
    roughly monotone, and warns when another direction fits much better.

    Parameters
    ----------
    y : array_like of shape (n,), or str
        The response, or an R formula such as ``"medv ~ rm + log(tax)"``.
    X : array_like of shape (n, p), or data frame
        The covariates, without an intercept; with a formula, its data.
    tau : float or list of float, default 0.5
        The quantile level, or several.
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
    n_boot : int, default 200
        Number of bootstrap replicates.
    data : data frame, optional
        A formula's data, in place of `X`.
    na_action : {"omit", "fail"}, optional
        Drop incomplete rows, or refuse them. By default a formula drops them, as in R, and arrays refuse them.
    seed : int, optional
        Acts like ``set_seed(seed)`` for this call alone. Only a bootstrap draws random numbers.
    n_jobs : int, default 1
        Number of threads, or -1 for every core. It never changes the result.
    progress : bool, optional
        Show a progress bar after two seconds; by default, in a terminal or notebook.
    sample_weight : array_like of shape (n,), or str, optional
        Row weights, or the name of their column. A row of weight zero is dropped.
    weight_type : {"sampling", "frequency"}
        Whether only the weights' ratios matter, or they count repeated rows.
    cluster : array_like of shape (n,), or str, optional
        Labels, or the name of their column. Rows that share a label may be dependent.
    lags : int or "auto", optional
        The rows are in time order, and dependent this far. The sandwich is then Newey and West's,
        and the bootstrap draws blocks.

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
    taus, several = arguments.check_taus(tau)
    rule = two_step.LinkRule(
        arguments.check_bandwidth(h), arguments.check_choice(bandwidth, "bandwidth", ("robust", "dpill", "residual"))
    )
    shared = several if share_direction is None else arguments.check_flag(share_direction, "share_direction")
    na_action = common.missing_rule(na_action, y)
    options = common.check_options(se_method, n_boot, seed, n_jobs, progress, "residual_bootstrap")
    request = common.Request.check(sample_weight, weight_type, cluster, lags)
    sampling = request.sampling
    if se_method == "residual_bootstrap" and (
        sampling.weight_type == "sampling" or sampling.clustered or sampling.lags
    ):
        raise ValueError(
            'se_method="residual_bootstrap" takes all rows as alike and independent, so it cannot honour sampling '
            'weights, cluster or lags. Use se_method="bootstrap".'
        )
    design = read_design(y, X, data, na_action, request.extras, COLUMN_LIMITS["lqr_index", None])

    with reporting(options.progress):
        job = Job.in_memory(design, "paper", options, request, remedy='siqr(method="profile")')
        as_given = two_step.as_sampled(job.rows)
        rows, leaders = two_step.in_order(as_given), [0.5] if shared else taus
        directions = list(thread_map(partial(two_step.linear_direction, rows), leaders, options.n_jobs, "directions"))

        def fit_level(k: int) -> Estimate:
            return two_step.fit_two_step(rows, directions[0 if shared else k], taus[k], rule)

        estimates = list(thread_map(fit_level, range(len(taus)), options.n_jobs, "quantiles"))
        if se_method is not None:
            errors = [_errors(job, as_given if job.lags else rows, direction, rule) for direction in directions]
            estimates = [job.with_direction_errors(e, errors[0 if shared else k]) for k, e in enumerate(estimates)]
        return quantile_result([(job, e) for e in estimates], taus, several, partial(LqrIndexFit, rule=rule))


def _errors(job: Job, rows: Rows, direction: two_step.LinearDirection, rule: two_step.LinkRule) -> DirectionErrors:
    if job.options.se_method == "sandwich":
        return two_step.linear_sandwich(rows, direction, job.dependence)
    resampler = None
    if job.options.se_method == "residual_bootstrap":
        fitted = two_step.fit_two_step(rows, direction, direction.tau, rule).predictor.at(rows.X)
        resampler = partial(two_step.resample_residuals, fitted)
    return job.resampled_direction(rows, direction.beta, partial(two_step.refit_linear, direction.tau), resampler)
