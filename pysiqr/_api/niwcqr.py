"""Weighted composite quantile regression."""

from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._api import common
from pysiqr._api.job import Job
from pysiqr._api.on_dask import read_partitions
from pysiqr._api.profile_fits import Plan, fits_in_step, profile_fits
from pysiqr._api.signatures import Copula, IndexCount, Lags, LevelWeights, Method, NaAction, SeMethod, WeightType
from pysiqr._engine.losses import Composite
from pysiqr._inference.errors import sandwich_errors
from pysiqr._inputs import arguments
from pysiqr._inputs.design import read_design
from pysiqr._inputs.events import refuse_events
from pysiqr._inputs.limits import COLUMN_LIMITS, SELECTING
from pysiqr._inputs.r_habits import explaining_r_habits
from pysiqr._inputs.soundness import tail_warnings
from pysiqr._numerics.copula import vine_library
from pysiqr._numerics.work import reporting
from pysiqr._published.composite import quantile_levels
from pysiqr._published.niwcqr import MAX_LEVELS, CompositeEstimate, fit_by_copula, link_test, with_levels
from pysiqr._results.composite_fit import NiwcqrFit
from pysiqr._results.lazy import LazyNiwcqrFit


@explaining_r_habits
def niwcqr(
    y: Any,
    X: Any = None,
    K: int = 9,
    *,
    method: Method = "paper",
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
    method : {"paper", "profile"}
        ``"paper"`` smooths a copula's conditional quantiles, and needs a monotone link.
        ``"profile"`` minimises the same loss without a copula.
    copula : {"gaussian", "dvine"}
        The first stage of ``method="paper"``. The D-vine needs the extra ``vine``.
    h : float, optional
        Standard deviation of the link's Gaussian kernel, in units of the index. With
        ``method="profile"`` the link is a spline that smooths as much.
    se_method : {"sandwich", "bootstrap", None}
        How to get standard errors. With ``method="paper"`` the sandwich is that of the profile
        fit, widened by the distance between the two, so that it allows for the copula's bias.
    weights : {"optimal", "equal"}
        Estimate the levels' weights, or make them equal, which is the paper's NICQR.
    check_link : bool, default True
        With ``method="paper"``, test the direction against the profile fit's and warn if they
        differ. Simulations can switch this off, and `se_method` too, to skip that fit.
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
    cluster : array_like of shape (n,), or str, optional
        Labels, or the name of their column. Rows that share a label may be dependent.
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
    >>> fit = pysiqr.niwcqr(sample.y, sample.X, method="profile")
    >>> bool(fit.beta @ sample.beta > 0.99)
    True
    """
    K, h = arguments.check_count(K, "K"), arguments.check_bandwidth(h)
    if K > MAX_LEVELS:
        raise ValueError(f"K must be at most {MAX_LEVELS}; got {K}. More than about 9 levels gain next to nothing.")
    arguments.check_choice(copula, "copula", ("gaussian", "dvine"))
    stage = copula if arguments.check_choice(method, "method", ("paper", "profile")) == "paper" else None
    if np.ndim(weights):
        raise TypeError("weights must be one of 'optimal', 'equal', for the K levels. Row weights are sample_weight=.")
    equal = arguments.check_choice(weights, "weights", ("optimal", "equal")) == "equal"
    check_link = arguments.check_flag(check_link, "check_link")
    na_action = common.missing_rule(na_action, y)
    options = common.check_options(se_method, n_boot, seed, n_jobs, progress)
    if stage == "dvine":
        vine_library()
    request = common.Request.check(sample_weight, weight_type, cluster, lags, Z, n_indices, monotone, select)
    request.require_profile(method)
    limit = SELECTING if select else COLUMN_LIMITS["niwcqr", method]
    family, plan = Composite.at(quantile_levels(K), equal or K == 1), Plan(options, request, h=h)
    if partitions := read_partitions(y, X, data, na_action, limit, method, options, request):
        with reporting(options.progress):
            job = Job.of(partitions, method, options, request)
            estimate = with_levels(fits_in_step(job, [family], plan)[0])
            return LazyNiwcqrFit(
                *job.held_lazily(job.announced(estimate, tail_warnings(family.levels[0], job.moments.n))), stage
            )

    design = read_design(y, X, data, na_action, request.extras, limit, Z)
    refuse_events(design)
    with reporting(options.progress):
        if stage is None:
            ((job, fitted),) = profile_fits(design, [family], plan)
            estimate = with_levels(fitted)
        else:
            job = Job.in_memory(design, method, options, request)
            estimate = _by_copula(job, family, stage, h, check_link)
        return NiwcqrFit(*job.held(job.announced(estimate, tail_warnings(family.levels[0], job.moments.n))), stage)


def _by_copula(job: Job, family: Composite, copula: str, h: float | None, check_link: bool) -> CompositeEstimate:
    rows, se_method = job.rows.by_response(), job.options.se_method
    estimate = fit_by_copula(rows, family.levels, copula, family.equal, h)
    if check_link or se_method == "sandwich":
        profile = job.profiler(estimate.beta).fit(family)
        efficient = sandwich_errors(profile.data, profile.solution, job.dependence)[0]
        if check_link:
            estimate = replace(estimate, warnings=link_test(rows, estimate.beta, efficient) + estimate.warnings)
        if se_method == "sandwich":
            return job.with_direction_errors(estimate, efficient.around(rows, estimate.beta), data=profile.data)
    if se_method is None:
        return estimate
    return job.with_direction_errors(estimate, job.resampled_direction(job.rows, estimate.beta, estimate.refit))
