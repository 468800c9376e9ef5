"""The two-step quantile estimator."""

from typing import Any, Unpack, overload

from pysiqr._api.lqr_methods import METHODS
from pysiqr._api.methods import run
from pysiqr._api.outcome import quantile_result
from pysiqr._api.signatures import (
    BandwidthRule,
    Lags,
    Levels,
    LqrIndexKeywords,
    LqrMethod,
    LqrSeMethod,
    NaAction,
    WeightType,
)
from pysiqr._api.spec import Spec
from pysiqr._inputs.r_habits import explaining_r_habits
from pysiqr._published.two_step import LinkRule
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
    method: LqrMethod = "auto",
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
    strata: Any = None,
    lags: Lags = None,
) -> LqrIndexFit | QuantileFits:
    """Take β from linear quantile regression, then smooth y along Xβ (Zhu, Huang and Li 2012).

    It has calibrated prediction intervals. The linear direction needs a link that is roughly monotone, and columns
    that are not very skewed; by default, where it is plainly wrong, the profile fit's takes its place.

    Parameters
    ----------
    y : array_like of shape (n,), or str
        The response, or an R formula such as ``"medv ~ rm + log(tax)"``.
    X : array_like of shape (n, p), or data frame
        The covariates, without an intercept; with a formula, its data.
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
    cluster : array_like of shape (n,), str, or a list of two, optional
        Labels, or the name of their column. Rows that share a label may be dependent. Two give two-way clusters.
    strata : array_like of shape (n,), or str, optional
        A survey's strata. The labels of `cluster` then count within each.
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
    spec = Spec(**locals(), function=lqr_index, own_se_methods=("residual_bootstrap",))
    return quantile_result(run(spec, METHODS), LqrIndexFit, LinkRule(spec.h, spec.bandwidth))
