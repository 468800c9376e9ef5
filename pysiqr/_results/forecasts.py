"""From a fit to its predictive distribution, prediction intervals and centiles. Each is fitted when first asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._inference.centiles import SurvivalCurves, interpolate_cdf
from pysiqr._inference.distribution.base import ResponseModel
from pysiqr._inference.distribution.cross_fitting import Refitter
from pysiqr._inference.distribution.fitting import fit_distribution
from pysiqr._inputs.arguments import check_flag, check_fraction, plain_level
from pysiqr._inputs.coding import new_responses
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import announce
from pysiqr._inputs.soundness import tail_warnings
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import project
from pysiqr._published.two_step import Band, LinkRule, prediction_band
from pysiqr._results.distribution import Forecaster, PredictiveDistribution, trials_of
from pysiqr._results.predictions import predict_sorted_quantiles, require_x_with_z, rows_to_predict
from pysiqr._results.record import Fit
from pysiqr._results.row_values import Values, extrapolation, labelled
from pysiqr.exceptions import NotAvailableError, SolverError

_USUAL_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
_ENDS = ["lower", "upper"]
_BINARY = 'A binary response has no prediction intervals. For the probability use predict(interval="confidence").'
_NOT_SAVED = "This fit was saved without prediction intervals. Fit again, and save it without interval_levels."
_CENSORED = (
    "A censored response has no prediction intervals, since censored rows cannot show whether one covers. Fit "
    "several levels of tau, and use their predict or cdf."
)


def distribution(fit: Fit, X_new: Any, Z: Any) -> PredictiveDistribution:
    """Return the distribution of a new response at new rows, or at the training rows."""
    require_x_with_z(X_new, Z)
    if X_new is not None:
        return _forecaster(fit).distribution(X_new, Z)
    design, forecaster = fit.design, _forecaster(fit)
    trials = forecaster.trials(design.table)
    return PredictiveDistribution(forecaster, design.X, fit.rows.labels, fit.rows.y.copy, trials)


def predict_interval(fit: Fit, X_new: Any, Z: Any, level: float, calibrate: bool) -> pd.DataFrame:
    """Return the ends of each row's prediction interval."""
    level, calibrate = check_fraction(level, "level"), check_flag(calibrate, "calibrate")
    if fit.function == "lqr_index":
        (X, labels), band = rows_to_predict(fit, X_new, Z), paper_band(fit, level, calibrate)
        u = project(X, band.beta)
        announce(extrapolation(band.lower.domain.beyond(u)))
        return pd.DataFrame(np.column_stack(band.at(u)), labels, _ENDS)
    if not calibrate:
        raise ValueError("Only lqr_index has a plain interval, its paper's. Leave out calibrate=False.")
    if fit.saved_intervals is None:
        table = distribution(fit, X_new, Z).interval(level)
    else:
        X, labels = rows_to_predict(fit, X_new, Z)
        table = pd.DataFrame(np.column_stack(fit.saved_intervals(X, level)), labels, _ENDS)
    announce(tail_warnings((1 - level) / 2, fit.n_obs))
    return table


def interval_at_sample(fit: Fit, level: float) -> tuple[Floats, Floats]:
    """Return the ends of the prediction intervals at the rows of the fit's sample, for a plot."""
    forecaster = _forecaster(fit)
    rows = forecaster.response_model.at(fit.sample.X, forecaster.trials(fit.sample.table))
    return rows.quantile(np.array((1 - level) / 2)), rows.quantile(np.array((1 + level) / 2))


def _forecaster(fit: Fit) -> Forecaster:
    if isinstance(response_model := _response_model(fit), str):
        raise NotAvailableError(response_model)
    return Forecaster(fit.coding, fit.model, response_model)


def _response_model(fit: Fit) -> ResponseModel | str:
    """Return the distribution of a new response, or the reason why there is none. Cached; costs several fits."""
    fit = fit.interval_source or fit
    if fit.response_model is None:
        fit.response_model = _fit_response_model(fit)
    return fit.response_model


def _fit_response_model(fit: Fit) -> ResponseModel | str:
    design = fit.design_copy or fit.sample
    if design.censored is not None:
        return _CENSORED
    rows = design.rows()
    if np.isin(rows.y, (rows.y.min(), rows.y.max())).all():
        return _BINARY
    refitter = Refitter(
        fit.model,
        fit.structure,
        fit.dependence,
        h=None if fit.spec.h is None else fit.gaussian_bandwidth(fit.spec.h),
        is_line=fit.function == "rq",
        shares_direction=bool(fit.spec.share_direction and fit.structure.indices),
        is_central=fit.tau in (None, 0.5),
    )
    return fit_distribution(rows, refitter, trials_of(fit.coding, design.table))


# The intervals of lqr_index's paper


def paper_band(fit: Fit, level: float, calibrate: bool = True) -> Band:
    """Return ``lqr_index``'s prediction intervals, which are two links, and raise the warnings about them."""
    band = _cached_band(fit, level, calibrate)
    announce(band.warnings + tail_warnings((1 - level) / 2, fit.n_obs))
    return band


def _cached_band(fit: Fit, level: float, calibrate: bool) -> Band:
    fit = fit.interval_source or fit
    key = plain_level(level) if fit.is_loaded else level, calibrate
    if key not in fit.paper_bands:
        if fit.is_loaded:
            raise NotAvailableError(
                "A loaded lqr_index fit has only the calibrated intervals of the levels "
                f"{[saved for saved, _ in fit.paper_bands]}; others need the training rows. Fit again, and name the "
                "levels in save(interval_levels=...)."
            )
        rule = LinkRule(fit.spec.h, fit.spec.bandwidth)
        near = fit.estimate.beta if fit.estimate.method == "profile" else None
        fit.paper_bands[key] = prediction_band(fit.rows_for_influences(), level, rule, calibrate, fit.dependence, near)
    return fit.paper_bands[key]


# Centiles without a distribution


def cdf_between_quantiles(fits: Sequence[Fit], central: Fit, X_new: Any, y: Any, Z: Any) -> Values:
    """Return `QuantileFits.cdf` from the fitted quantiles. It is NaN beyond the end of any follow-up."""
    (X, labels), model = rows_to_predict(central, X_new, Z), central.model
    y = central.rows.y if X_new is None and y is None else new_responses(central.coding, X_new, y, len(X), labels)
    # A quantile beyond follow-up is not used, so it calls for no warning.
    quantiles = predict_sorted_quantiles(fits, [replace(fit.model, follow_up=None) for fit in fits], X_new, Z)[0]
    if len(X) == 1 != len(y):  # one row's whole distribution function
        X, quantiles, labels = np.asarray(X).repeat(len(y), axis=0), quantiles.repeat(len(y), axis=0), None
    levels, curves = np.array([fit.tau for fit in fits]), _survival_curves(central)
    values = (
        curves.through_quantiles(model, X, quantiles, levels, y) if curves else interpolate_cdf(quantiles, levels, y)
    )
    if model.follow_up is not None:
        values = np.where(y > model.follow_up.at(X), np.nan, values)
    return labelled(values, labels, "cdf")


def _survival_curves(fit: Fit) -> SurvivalCurves | None:
    """Return a censored response's Kaplan–Meier curves, which are cached. Absorbed fixed effects allow none."""
    fit = fit.interval_source or fit
    if fit.survival is None and fit.model.follow_up is not None and fit.structure.units is None and not fit.is_loaded:
        design = fit.design_copy or fit.sample
        assert design.censored is not None
        fit.survival = SurvivalCurves.of(design.rows(), ~design.censored, fit.model)
    return fit.survival


# Saving


def intervals_to_save(fit: Fit, levels: Sequence[float] | None) -> dict[str, Any]:
    """Return the fields of a `Fit` from which its file will give intervals. One that has none saves the reason."""
    if levels is None and fit.is_loaded:
        return {}
    if levels is not None and np.ndim(levels) != 1:
        raise TypeError(f"interval_levels must be a list of levels, such as [0.8, 0.95]; got {levels!r}.")
    levels = [check_fraction(x, "each of interval_levels") for x in (_USUAL_LEVELS if levels is None else levels)]
    if not levels and fit.model.follow_up is None:  # survival curves need no folds
        return {"response_model": _NOT_SAVED, "paper_bands": {}, "saved_intervals": None}
    bands: dict[tuple[float, bool], Band] = {}
    try:
        if fit.function == "lqr_index":
            bands = {(plain_level(level), True): _cached_band(fit, level, calibrate=True) for level in levels}
        return {"response_model": _response_model(fit), "paper_bands": bands, "survival": _survival_curves(fit)}
    except (ValueError, SolverError) as error:
        if fit.is_loaded:  # it was asked for a level that its file lacks
            raise
        return {"response_model": str(error), "paper_bands": bands}
