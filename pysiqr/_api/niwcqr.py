"""Weighted composite quantile regression."""

from dataclasses import replace
from functools import cache
from typing import Any, Unpack

import numpy as np

from pysiqr._api.fitting import (
    TRY_PROFILE,
    Method,
    fit_loss,
    fit_losses,
    run,
    with_bootstrap_errors,
    with_errors,
    with_link_errors,
)
from pysiqr._api.signatures import Copula, LevelWeights, NiwcqrMethod, SeMethod, TermKeywords, fitting_function
from pysiqr._engine.losses import Composite
from pysiqr._inference.errors import sandwich_errors
from pysiqr._inference.estimate import Estimate
from pysiqr._inputs.arguments import ColumnLimit, check_choice, check_count
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.spec import Spec
from pysiqr._published.copula import Pieces, vine_library
from pysiqr._published.niwcqr import MAX_LEVELS, as_composite, copula_warnings, fit_by_copula, quantile_levels
from pysiqr._published.verdict import degrees_if_rejected, drop_refuted_warning
from pysiqr._results.kinds import NiwcqrFit

_FOR_PAPER = 'For the published numbers, use method="paper".'


@fitting_function
def niwcqr(
    y: Any,
    X: Any = None,
    K: int = 9,
    *,
    method: NiwcqrMethod = "auto",
    copula: Copula = "gaussian",
    h: float | None = None,
    se_method: SeMethod | None = "sandwich",
    weights: LevelWeights = "optimal",
    check_link: bool = True,
    **keywords: Unpack[TermKeywords],
) -> NiwcqrFit:
    """Fit y = g(Xβ) + noise by a weighted sum of K check losses (Yang and Jiang).

    Pooling quantiles is nearly as efficient as least squares under normal noise, and far more so
    under heavy tails. Under symmetric noise the link estimates the mean of y. Under skewed noise it does so only
    with optimal weights, and if the mean lies among the K quantiles; if not, it is the nearest of them. With
    ``K=1`` it is the median, and with equal weights the average of the K quantiles.
    ``method="profile"`` also takes memory maps, and Dask arrays and DataFrames.

    Parameters
    ----------
    $y_and_X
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
    $shared_keywords
    $term_keywords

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
    if (count := check_count(K, "K")) > MAX_LEVELS:
        raise ValueError(f"K must be at most {MAX_LEVELS}; got {K}. More than about 9 levels gain next to nothing.")
    if np.ndim(weights):
        raise TypeError("weights must be one of 'optimal', 'equal', for the K levels. Row weights are sample_weight=.")
    equal = check_choice(weights, "weights", ("optimal", "equal")) == "equal" or count == 1
    spec = Spec(
        function=niwcqr,
        loss=Composite.at(quantile_levels(count), equal),
        y=y,
        X=X,
        K=count,
        method=method,
        copula=copula,
        h=h,
        se_method=se_method,
        weights=weights,
        check_link=check_link,
        **keywords,
    )
    return NiwcqrFit(run(spec, _METHODS, tail_level=1 / (count + 1))[0])


def _fit_profile(source: Source, spec: Spec) -> list[Estimate]:
    return [as_composite(estimate) for estimate in fit_losses(source, spec)]


def _fit_by_copula(source: Source, spec: Spec) -> list[Estimate]:
    """Run the copula stage. The profile fit gives it its pieces, its sandwich, and the test of its direction."""
    if spec.copula == "dvine":
        vine_library()  # raises if it is not installed
    rows, loss = source.in_memory.rows.by_response(), spec.loss
    assert isinstance(loss, Composite)
    if spec.method == "paper":
        estimate, count = fit_by_copula(rows, loss.levels, spec.copula, loss.equal, spec.h), 1
        profile = cache(lambda: fit_loss(source, spec, source.solver_data(estimate.beta), loss))
    else:
        profile = cache(lambda: fit_loss(source, spec, source.solver_data(), loss))
        pieces = Pieces.of(rows, profile())
        count = len(pieces) if source.coding.p > 1 else 1  # one column leaves no direction to find
        estimate = fit_by_copula(rows, loss.levels, spec.copula, loss.equal, spec.h, pieces if count > 1 else None)
    sandwich = cache(lambda: sandwich_errors(profile(), source.dependence)[0])

    if spec.check_link and spec.method != "auto":
        estimate = replace(estimate, warnings=copula_warnings(rows, estimate.beta, sandwich()) + estimate.warnings)
    elif spec.check_link and (degrees := degrees_if_rejected(rows, estimate.beta, profile(), sandwich)):
        instead = profile() if spec.h is None else fit_loss(source, spec, source.solver_data(), loss, spec.h)
        note = f"The copula's direction is {degrees:.0f}° from the profile fit's, more than chance allows, so this is"
        return [as_composite(with_errors(source, spec, instead)).with_note(f"{note} the profile fit. {_FOR_PAPER}")]

    estimate = drop_refuted_warning(estimate, profile()) if spec.method == "auto" else estimate
    if spec.se_method == "sandwich":
        estimate = with_link_errors(
            source, estimate, sandwich().around(rows, estimate.beta), data=profile().solution.data
        )
    estimate = replace(with_bootstrap_errors(source, spec, estimate), copula=spec.copula)
    if count == 1:
        return [replace(estimate, method="paper" if spec.method == "auto" else spec.method)]
    note = f"The link has {count} monotone pieces, and each has its own copula. {_FOR_PAPER}"
    return [replace(estimate, method="piecewise").with_note(note)]


_PROFILE = Method(_fit_profile, ColumnLimit(method="niwcqr"))
_COPULA = Method(_fit_by_copula, ColumnLimit(3000, 'niwcqr(method="paper")', TRY_PROFILE), takes=("sandwich",))
_METHODS = {"auto": replace(_COPULA, fallback=_PROFILE), "paper": _COPULA, "piecewise": _COPULA, "profile": _PROFILE}
