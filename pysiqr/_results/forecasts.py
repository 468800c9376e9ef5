"""The distribution of new responses, and their intervals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._inference.distribution.base import ResponseModel
from pysiqr._inference.distribution.fitting import fit_distribution
from pysiqr._inference.distribution.refits import Refitter
from pysiqr._inputs.arguments import check_fraction
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.soundness import tail_warnings
from pysiqr._published.idc_block import HALF_WIDTH_IN_SDS
from pysiqr._published.two_step_interval import Band
from pysiqr._results.distribution import Forecaster, PredictiveDistribution, trials_of
from pysiqr._results.notices import announce
from pysiqr._results.predictions import refuse_lone_linear_columns, rows_to_predict
from pysiqr._results.record import Fit, KeptIntervals
from pysiqr._results.row_values import indexes_within
from pysiqr.exceptions import NotAvailableError, SolverError

USUAL_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
_NOT_SAVED = "This fit was saved without prediction intervals. Fit again, and save it without interval_levels."


def law_of(fit: Fit) -> ResponseModel:
    """Return the model of a new response, which is fitted at the first call."""
    if fit.interval_source is not None:
        return law_of(fit.interval_source)
    if fit.intervals is None:
        fit.intervals = KeptIntervals(_fit_response_model(fit))
    if isinstance(model := fit.intervals.law, str):
        raise NotAvailableError(model)
    return model


def _fit_response_model(fit: Fit) -> ResponseModel:
    design = fit.held_rows.design if fit.held_rows and fit.held_rows.design else fit.sample
    rows, predictor = design.rows(), fit.estimate.predictor
    if predictor.follow_up is not None:
        raise NotAvailableError(
            "A censored response has no prediction intervals, since censored rows cannot show whether one covers. "
            "Fit tau=[0.05, 0.95], and use predict."
        )
    if np.isin(rows.y, (rows.y.min(), rows.y.max())).all():
        raise NotAvailableError(
            'A binary response has no prediction intervals. For the probability use predict(interval="confidence").'
        )
    h = fit.given_h
    if h is not None and fit.function == "idc_ls" and fit.method != "profile":  # theirs is a kernel's half-width
        h /= HALF_WIDTH_IN_SDS
    shares_direction = fit.shares_direction and bool(fit.structure.indices)
    is_line, is_central = fit.function == "rq", fit.tau in (None, 0.5)
    model = Refitter(predictor, fit.structure, fit.dependence, h, is_line, shares_direction, is_central)
    return fit_distribution(rows, model, trials_of(fit.coding, design.table))


def kept_intervals(
    fit: Fit, levels: Sequence[float] | None, bands_of: Callable[[Sequence[float]], dict[float, Band]]
) -> KeptIntervals:
    """Return the intervals for a file. A fit that has none is still saved, with the reason."""
    if levels is None:
        if fit.is_loaded and fit.intervals:
            return fit.intervals
        levels = USUAL_LEVELS
    if np.ndim(levels) != 1:
        raise TypeError(f"interval_levels must be a list of levels, such as [0.8, 0.95]; got {levels!r}.")
    levels = [check_fraction(level, "each of interval_levels") for level in levels]
    if not levels:
        return KeptIntervals(_NOT_SAVED)
    if fit.is_loaded and fit.intervals:
        return replace(fit.intervals, bands=bands_of(levels))
    bands: dict[float, Band] = {}
    try:
        bands = bands_of(levels)
        return KeptIntervals(law_of(fit), bands)
    except (ValueError, SolverError) as error:
        return KeptIntervals(str(error), bands)


def distribution(fit: Fit, X_new: Any, Z: Any) -> PredictiveDistribution:
    """See `SingleIndexFit.distribution`."""
    refuse_lone_linear_columns(X_new, Z)
    rows = rows_to_predict(fit, None, None) if X_new is None else None
    model = Forecaster(fit.coding, fit.estimate.predictor, law_of(fit))
    if rows is None:
        return model.of_new_rows(X_new, Z)
    table = (fit.rows.design or fit.sample).table
    return PredictiveDistribution(model, *rows, fit.rows.y.copy, model.trials(table))


def interval(fit: Fit, X_new: Any, Z: Any, level: float, calibrate: bool) -> pd.DataFrame:
    """See `SingleIndexFit.predict_interval`."""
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
