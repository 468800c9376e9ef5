"""Single-index quantile regression."""

from typing import Any, Unpack, overload

from numpy.typing import ArrayLike

from pysiqr._api.methods import run
from pysiqr._api.outcome import quantile_result
from pysiqr._api.signatures import (
    IndexCount,
    Lags,
    Levels,
    NaAction,
    SiqrKeywords,
    SiqrMethod,
    SiqrSeMethod,
    WeightType,
)
from pysiqr._api.siqr_methods import METHODS
from pysiqr._api.spec import Spec
from pysiqr._inputs.r_habits import explaining_r_habits
from pysiqr._results.collection import QuantileFits
from pysiqr._results.quantile_fit import QuantileFit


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
@explaining_r_habits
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
    Z: Any = None,
    n_indices: IndexCount = 1,
    monotone: bool = False,
    share_direction: bool = False,
    select: bool = False,
    event: Any = None,
) -> QuantileFit | QuantileFits:
    """Fit the τ-quantile of y as g(Xβ), with g unknown (Wu, Yu and Yu 2010; Zu and Yu 2021).

    ``method="profile"`` also takes memory maps, and Dask arrays and DataFrames, and fits all levels
    in the same passes over them.

    Parameters
    ----------
    y : array_like of shape (n,), or str
        The response, or an R formula such as ``"medv ~ rm + log(tax)"``.
    X : array_like of shape (n, p), or data frame
        The covariates, without an intercept; with a formula, its data.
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
        Row weights, or the name of their column; for ``method="profile"``. A row of weight zero is dropped.
    weight_type : {"sampling", "frequency"}
        Whether only the weights' ratios matter, or they count repeated rows.
    cluster : array_like of shape (n,), str, or a list of two, optional
        Labels, or the name of their column. Rows that share a label may be dependent. Two give two-way clusters.
    strata : array_like of shape (n,), or str, optional
        A survey's strata. The labels of `cluster` then count within each.
    lags : int or "auto", optional
        The rows are in time order, and dependent this far. The sandwich is then Newey and West's,
        and the bootstrap draws blocks.
    Z : array_like of shape (n, q), optional
        With arrays and ``method="profile"``, columns that enter linearly, beside the index.
    n_indices : int or "auto", default 1
        With ``method="profile"``, this many indices of the same columns, each with its own link.
    monotone : bool, default False
        With ``method="profile"``, a link may only rise or only fall.
    share_direction : bool, default False
        With ``method="profile"``, fit every level along the median's direction, or if all levels lie to one side of
        it, along the nearest one's. A dense grid of `tau` is then quick, and its curves share an axis.
    select : bool, default False
        With ``method="profile"``, choose the index's columns; the others get exactly 0. There may then be
        more columns than rows, and dependent ones.
    event : array_like of shape (n,), or str, optional
        With ``method="profile"``, false where y is censored on the right. In a formula, write
        ``Surv(time, event) ~ …``.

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
    return quantile_result(run(Spec(**locals(), function=siqr, own_se_methods=("auto",)), METHODS), QuantileFit)
