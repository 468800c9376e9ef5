"""The distribution of new responses, and their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._inference.centiles import SurvivalCurves, probabilities
from pysiqr._inference.distribution.fitting import fit_distribution
from pysiqr._inference.distribution.refits import Refitter
from pysiqr._inputs.arguments import check_flag, check_fraction, plain_level
from pysiqr._inputs.coding import new_responses
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import announce
from pysiqr._inputs.soundness import tail_warnings
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import project
from pysiqr._published.two_step import Band, LinkRule, prediction_band
from pysiqr._results.distribution import Forecaster, PredictiveDistribution, trials_of
from pysiqr._results.predictions import quantiles_at, refuse_lone_linear_columns, rows_to_predict
from pysiqr._results.record import Fit, KeptIntervals
from pysiqr._results.row_values import Values, extrapolation, indexes_within, labelled
from pysiqr.exceptions import NotAvailableError, SolverError

_USUAL_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
_NOT_SAVED = "This fit was saved without prediction intervals. Fit again, and save it without interval_levels."
_CENSORED = (
    "A censored response has no prediction intervals, since censored rows cannot show whether one covers. Fit "
    "several levels of tau, and use their predict or cdf."
)


def _intervals(fit: Fit) -> KeptIntervals:
    """Return what intervals and centiles need, which is fitted at the first call."""
    fit = fit.interval_source or fit
    if fit.intervals is None:
        fit.intervals = _fit_intervals(fit)
    return fit.intervals


def _forecaster(fit: Fit) -> Forecaster:
    if isinstance(model := _intervals(fit).model, str):
        raise NotAvailableError(model)
    return Forecaster(fit.coding, fit.model, model)


def _fit_intervals(fit: Fit) -> KeptIntervals:
    design, model = fit.held_design or fit.sample, fit.model
    rows = design.rows()
    if fit.structure.units is not None and design.censored is not None:
        return KeptIntervals(_CENSORED)
    if design.censored is not None:
        return KeptIntervals(_CENSORED, survival=SurvivalCurves.of(rows, ~design.censored, model))
    if np.isin(rows.y, (rows.y.min(), rows.y.max())).all():
        raise NotAvailableError(
            'A binary response has no prediction intervals. For the probability use predict(interval="confidence").'
        )
    h = None if fit.spec.h is None else fit.gaussian_bandwidth(fit.spec.h)
    shares_direction = bool(fit.spec.share_direction and fit.structure.indices)
    is_line, is_central = fit.function == "rq", fit.tau in (None, 0.5)
    refitter = Refitter(model, fit.structure, fit.dependence, h, is_line, shares_direction, is_central)
    return KeptIntervals(fit_distribution(rows, refitter, trials_of(fit.coding, design.table)))


def paper_band(fit: Fit, level: float, calibrate: bool = True) -> Band:
    """Return ``lqr_index``'s prediction intervals, which are two links, and raise the warnings about them."""
    band = _paper_band(fit, level, calibrate)
    announce(band.warnings + tail_warnings((1 - level) / 2, fit.n_obs))
    return band


def _paper_band(fit: Fit, level: float, calibrate: bool) -> Band:
    if fit.is_loaded and fit.intervals:
        if plain_level(level) not in (bands := fit.intervals.bands) or not calibrate:
            raise NotAvailableError(
                f"A loaded lqr_index fit has only the calibrated intervals of the levels {list(bands)}; others need "
                "the training rows. Fit again, and name the levels in save(interval_levels=...)."
            )
        return bands[plain_level(level)]
    fit = fit.interval_source or fit
    if (level, calibrate) not in fit.paper_bands:
        rule = LinkRule(fit.spec.h, fit.spec.bandwidth)
        near = fit.estimate.beta if fit.estimate.method == "profile" else None
        band = prediction_band(fit.scored_rows(), level, rule, calibrate, fit.dependence, near)
        fit.paper_bands[level, calibrate] = band
    return fit.paper_bands[level, calibrate]


def kept_intervals(fit: Fit, levels: Sequence[float] | None) -> KeptIntervals:
    """Return the intervals for a file. A fit that has none is still saved, with the reason."""
    if levels is None:
        if fit.is_loaded and fit.intervals:
            return fit.intervals
        levels = _USUAL_LEVELS
    if np.ndim(levels) != 1:
        raise TypeError(f"interval_levels must be a list of levels, such as [0.8, 0.95]; got {levels!r}.")
    levels = [check_fraction(level, "each of interval_levels") for level in levels]
    if not levels and fit.model.follow_up is None:  # survival curves need no folds
        return KeptIntervals(_NOT_SAVED)
    bands: dict[float, Band] = {}
    try:
        if fit.function == "lqr_index":
            bands = {plain_level(level): _paper_band(fit, level, calibrate=True) for level in levels}
        return replace(_intervals(fit), bands=bands)
    except (ValueError, SolverError) as error:
        if fit.is_loaded:  # it was asked for a level that its file lacks
            raise
        return KeptIntervals(str(error), bands)


def distribution(fit: Fit, X_new: Any, Z: Any) -> PredictiveDistribution:
    """Return the distribution of a new response at new rows, or at the training rows."""
    refuse_lone_linear_columns(X_new, Z)
    rows = rows_to_predict(fit, None, None) if X_new is None else None
    model = _forecaster(fit)
    if rows is None:
        return model.of_new_rows(X_new, Z)
    return PredictiveDistribution(model, *rows, fit.rows.y.copy, model.trials((fit.held_design or fit.sample).table))


def interval_at_sample(fit: Fit, level: float) -> tuple[Floats, Floats]:
    """Return the ends of the prediction intervals at the rows of the fit's sample, for a plot."""
    model = _forecaster(fit)
    rows = model.response.at(fit.sample.X, model.trials(fit.sample.table))
    return rows.quantile(np.array((1 - level) / 2)), rows.quantile(np.array((1 + level) / 2))


def cdf_between_quantiles(fits: Sequence[Fit], central: Fit, X_new: Any, y: Any, Z: Any) -> Values:
    """Return `QuantileFits.cdf` for fits that have no distribution. It is NaN beyond the end of any follow-up."""
    (X, labels), model = rows_to_predict(central, X_new, Z), central.model
    y = central.rows.y if X_new is None and y is None else new_responses(central.coding, X_new, y, len(X), labels)
    # A quantile beyond follow-up is not used, so it calls for no warning.
    quantiles = quantiles_at(fits, [replace(fit.model, follow_up=None) for fit in fits], X_new, Z)[0]
    if len(X) == 1 != len(y):  # one row's whole distribution function
        X, quantiles, labels = np.asarray(X).repeat(len(y), axis=0), quantiles.repeat(len(y), axis=0), None
    levels = np.array([fit.tau for fit in fits])
    if model.follow_up is None:
        return labelled(probabilities(quantiles, levels, y), labels, "cdf")
    if curves := _intervals(central).survival:
        values = curves.through_quantiles(model, X, quantiles, levels, y)
    else:  # a file of format 1 or 2
        values = probabilities(quantiles, levels, y)
    return labelled(np.where(y > model.follow_up.at(X), np.nan, values), labels, "cdf")


def interval(fit: Fit, X_new: Any, Z: Any, level: float, calibrate: bool) -> pd.DataFrame:
    """Return the ends of each row's prediction interval."""
    level, calibrate = check_fraction(level, "level"), check_flag(calibrate, "calibrate")
    if fit.function == "lqr_index":
        (X, labels), band = rows_to_predict(fit, X_new, Z), paper_band(fit, level, calibrate)
        u = project(X, band.beta)
        announce(extrapolation(band.lower.domain.beyond(u)))
        return pd.DataFrame(dict(zip(("lower", "upper"), band.at(u), strict=True)), labels)
    if not calibrate:
        raise ValueError("Only lqr_index has a plain interval, its paper's. Leave out calibrate=False.")
    if fit.intervals and (scaled := fit.intervals.scaled):
        X, labels = rows_to_predict(fit, X_new, Z)
        indexes_within([scaled.centre], X)
        table = pd.DataFrame(dict(zip(("lower", "upper"), scaled.at(X, level), strict=True)), labels)
    else:
        table = distribution(fit, X_new, Z).interval(level)
    announce(tail_warnings((1 - level) / 2, fit.n_obs))
    return table
