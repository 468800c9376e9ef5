"""Weighted composite quantile regression."""

from typing import Any

from pysiqr._api.methods import run
from pysiqr._api.niwcqr_methods import METHODS
from pysiqr._api.signatures import Copula, IndexCount, Lags, LevelWeights, Method, NaAction, SeMethod, WeightType
from pysiqr._api.spec import Spec
from pysiqr._inputs.r_habits import explaining_r_habits
from pysiqr._inputs.soundness import tail_warnings
from pysiqr._results.composite_fit import NiwcqrFit


@explaining_r_habits
def niwcqr(
    y: Any,
    X: Any = None,
    K: int = 9,
    *,
    method: Method = "auto",
    copula: Copula = "gaussian",
    h: float | None = None,
    se_method: SeMethod | None = "sandwich",
    weights: LevelWeights = "optimal",
    check_link: bool = True,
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
    select: bool = False,
) -> NiwcqrFit:
    """Fit y = g(Xβ) + noise by a weighted sum of K check losses (Yang and Jiang).

    Pooling quantiles is nearly as efficient as least squares under normal noise, and far more so
    under heavy tails. Under symmetric noise the link estimates the mean of y. Under skewed noise it does so only
    with optimal weights, and if the mean lies among the K quantiles; if not, it is the nearest of them. With
    ``K=1`` it is the median, and with equal weights the average of the K quantiles.
    ``method="profile"`` also takes memory maps, and Dask arrays and DataFrames.

    Parameters
    ----------
    y : array_like of shape (n,), or str
        The response, or an R formula such as ``"medv ~ rm + log(tax)"``.
    X : array_like of shape (n, p), or data frame
        The covariates, without an intercept; with a formula, its data.
    K : int, default 9
        Number of quantile levels, k/(K + 1); at most 49. With 1 this is a median fit.
    method : {"auto", "paper", "piecewise", "profile"}
        ``"paper"`` smooths a copula's conditional quantiles, and needs a monotone link. ``"piecewise"`` fits a copula
        to each monotone piece of the link. ``"profile"`` minimises the same loss without a copula. ``"auto"`` is
        ``"piecewise"``, or with one piece ``"paper"``; where that is plainly wrong or lacks an option, ``"profile"``.
    copula : {"gaussian", "dvine"}
        The first stage. The D-vine needs the extra ``vine``.
    h : float, optional
        Standard deviation of the link's Gaussian kernel, in units of the index. With
        ``method="profile"`` the link is a spline that smooths as much.
    se_method : {"sandwich", "bootstrap", None}
        How to get standard errors. With a copula the sandwich is that of the profile
        fit, widened by the distance between the two, so that it allows for the copula's bias.
    weights : {"optimal", "equal"}
        Estimate the levels' weights, or make them equal, which is the paper's NICQR.
    check_link : bool, default True
        Test a copula's direction against the profile fit's. If they differ, ``"auto"`` returns that fit, and the
        other methods warn. Simulations of ``"paper"`` can switch this off, and `se_method` too, to skip that fit.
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
    select : bool, default False
        With ``method="profile"``, choose the index's columns; the others get exactly 0. There may then be
        more columns than rows, and dependent ones.

    Returns
    -------
    NiwcqrFit
        The fit, with its `levels` and `weights`.

    Examples
    --------
    >>> import pysiqr
    >>> sample = pysiqr.datasets.simulate("yang", 1000, noise="t3")
    >>> fit = pysiqr.niwcqr(sample.y, sample.X)
    >>> bool(fit.beta @ sample.beta > 0.99)
    True
    """
    (fitted,) = run(spec := Spec(**locals(), function=niwcqr), METHODS)
    tail = tail_warnings(1 / (spec.K + 1), fitted.job.moments.n)
    return fitted.result(NiwcqrFit, None if fitted.method == "profile" else spec.copula, more=tail)
