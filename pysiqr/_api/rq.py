"""Linear quantile regression."""

from typing import Any, Unpack, overload

from pysiqr._api.methods import run
from pysiqr._api.outcome import quantile_result
from pysiqr._api.rq_methods import METHODS
from pysiqr._api.signatures import Lags, Levels, NaAction, RqKeywords, RqSeMethod, WeightType
from pysiqr._api.spec import Spec
from pysiqr._inputs.r_habits import explaining_r_habits
from pysiqr._results.linear_fit import LinearFit, LinearFits


@overload
def rq(y: Any, X: Any = ..., tau: float = ..., **keywords: Unpack[RqKeywords]) -> LinearFit: ...
@overload
def rq(y: Any, X: Any, tau: Levels, **keywords: Unpack[RqKeywords]) -> LinearFits: ...
@overload
def rq(y: Any, X: Any = ..., *, tau: Levels, **keywords: Unpack[RqKeywords]) -> LinearFits: ...
@explaining_r_habits
def rq(
    y: Any,
    X: Any = None,
    tau: float | Levels = 0.5,
    *,
    se_method: RqSeMethod | None = "sandwich",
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
) -> LinearFit | LinearFits:
    """Fit the τ-quantile of y as a + Xb, exactly, as R's quantreg does (Koenker and Bassett 1978).

    Parameters
    ----------
    y : array_like of shape (n,), or str
        The response, or an R formula such as ``"medv ~ rm + log(tax)"``. It may have ``- 1`` and ``offset()``.
    X : array_like of shape (n, p), or data frame
        The covariates, without an intercept; with a formula, its data.
    tau : float or list of float, default 0.5
        The quantile level, or several.
    se_method : {"sandwich", "nid", "iid", "ker", "bootstrap", None}
        How to get standard errors. ``"nid"``, ``"iid"`` and ``"ker"`` are quantreg's, and take the rows as
        independent. The sandwich and the bootstrap also honour `cluster`, `strata`, `lags` and frequency weights.
        Where many rows are tied on the line, as counts are, the sandwich gives way to `n_boot` fixed resamples.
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
        Row weights, or the name of their column; quantreg's ``weights``. A row of weight zero is dropped.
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
    LinearFit or LinearFits
        One fit, or for a list of `tau` a collection.

    Examples
    --------
    >>> import pysiqr
    >>> pysiqr.rq("medv ~ rm + log(lstat)", pysiqr.datasets.load_boston(), tau=0.9).coefficients.round(2).to_dict()
    {'(Intercept)': 11.61, 'rm': 5.75, 'log(lstat)': -8.17}
    """
    spec = Spec(**locals(), function=rq, method="simplex", own_se_methods=("nid", "iid", "ker"))
    fits = quantile_result(run(spec, METHODS), LinearFit)
    return fits if isinstance(fits, LinearFit) else LinearFits(list(fits.values()))
