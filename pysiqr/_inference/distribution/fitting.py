"""Choosing and fitting the distribution that suits a response, with a logistic model for each large mass point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.fitting.data import SAMPLE_ROWS
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.model import Model
from pysiqr._engine.panel import Units
from pysiqr._engine.rows import Rows
from pysiqr._inference.distribution.base import ResponseModel, RowDistributions
from pysiqr._inference.distribution.counts import fit_counts, fit_positive_counts, fit_successes, recalibrate
from pysiqr._inference.distribution.cross_fitting import Refitter, count_parameters
from pysiqr._inference.distribution.location_scale import LocationScale, fit_location_scale, fit_panel
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._numerics.response import bounds_of, mass_points
from pysiqr.exceptions import NotAvailableError

# A mass point gets a model if it has this share of the rows, and so many rows lie both on it and off it. A smaller one
# on a bound of y arises by clipping at that bound.
_MASS_SHARE, _MASS_ROWS = 0.05, 20
_MOST_RATINGS = 12  # with no more values than this, none of them stands apart
_ROWS_PER_COLUMN = 10  # on the rarer side of a mass point
_GAP_FROM_MASS = 1e-3  # of the other rows' mean distance from it
# A gross outlier is this many times as far from the median as any of the other rows but the farthest share.
_GROSS_OUTLIER, _FARTHEST_SHARE = 100, 0.01
_SHARE_BOUNDS = (1.0, 100.0)  # the upper bounds of a share and of a percentage
_NEAR_BOUND, _LEAST_EXPECTED = 0.9, 0.5  # y comes so near such a bound, and so many rows were expected beyond it


@dataclass(frozen=True)
class PointMass:
    """A mixture: y equals `value` with the fitted `probability`, and otherwise has the distribution of the `rest`."""

    value: float
    probability: Model
    rest: ResponseModel

    def at(self, X: Floats, trials: Floats | None = None) -> _PointMassRows:
        """See `ResponseModel.at`."""
        probability, rest = self.probability.at(X), self.rest.at(X, trials)
        return _PointMassRows(self.value, probability, rest, (1 - probability) * rest.cdf(np.array(self.value)))


@dataclass(frozen=True)
class _PointMassRows:
    """See `RowDistributions`. `below` is each row's probability of a response below the value."""

    value: float
    probability: Floats
    rest: RowDistributions
    below: Floats

    def quantile(self, q: Floats) -> Floats:
        is_above = q > self.below + self.probability
        inner = self.rest.quantile(((q - is_above * self.probability) / (1 - self.probability)).clip(0, 1))
        return np.where(((q > self.below) | (self.below == 0)) & ~is_above, self.value, inner)

    def cdf(self, y: Floats) -> Floats:
        return self.probability * (y >= self.value) + (1 - self.probability) * self.rest.cdf(y)


def without_point_masses(model: ResponseModel) -> ResponseModel:
    """Return the model of the rows that lie on no mass point."""
    return without_point_masses(model.rest) if isinstance(model, PointMass) else model


def fit_distribution(rows: Rows, refitter: Refitter, trials: Floats | None = None) -> ResponseModel:
    """Fit the distribution of y given x, with the fitted model's terms. Given `trials`, y is a share of them."""
    if refitter.fitted.unit_effects is not None:
        _check_panel(rows, refitter.fitted)
        return fit_panel(_drop_gross_outliers(rows, refitter.fitted), refitter, bounds_of(rows.X, rows.y, rows.weights))
    if trials is not None and not (trials % 1).any():
        some = spread_positions(len(rows), SAMPLE_ROWS)
        return fit_successes(rows.take(some), trials[some], refitter)
    rows = _drop_gross_outliers(rows, refitter.fitted)
    low, high = bounds_of(rows.X, rows.y, rows.weights)
    rows, response = rows.thinned(SAMPLE_ROWS), refitter.structure.response
    if response == "log" and not (rows.y % 1).any():
        return _fit_hurdle_or_counts(rows, refitter)
    if response == "logit":
        # The weights of shares are their trials, and a row of many trials is no likelier to come again.
        low, high, rows = max(low, 0.0), min(high, 1.0), replace(rows, weights=None)
    is_rating = len(np.unique(rows.y)) <= _MOST_RATINGS
    points = np.empty(0) if is_rating else mass_points(rows.X, rows.y, rows.weights, (low, high))
    return _cap_if_share(_fit_with_masses(rows, points, refitter, (low, high)), rows)


def _check_panel(rows: Rows, fitted: Model) -> None:
    """Raise unless absorbed fixed effects are on the scale of y, and the rows include every unit."""
    assert fitted.unit_effects is not None
    if fitted.response != "identity":
        raise NotAvailableError(
            "Counts and shares with absorbed fixed effects have no prediction intervals, since the errors of the "
            'levels are not known. Use family="gaussian", or write + factor(unit) beside index() instead.'
        )
    if len(Units.of(rows.X, fitted.unit_effects.column).present) < np.isfinite(fitted.unit_effects.values).sum():
        raise NotAvailableError(
            "Prediction intervals with absorbed fixed effects need the rows of every unit, and this fit holds only a "
            "sample. Fit the data in memory."
        )


def _drop_gross_outliers(rows: Rows, fitted: Model) -> Rows:
    """Drop the few rows whose y is far beyond all others and beyond its fit, since one alone would set the tails."""
    distances = np.abs(rows.y - np.median(rows.y))
    ranked = np.sort(distances[distances > 0])[::-1]
    usual = ranked[min(1 + int(_FARTHEST_SHARE * len(ranked)), len(ranked) - 1)]
    is_gross = distances > _GROSS_OUTLIER * usual
    if is_gross.any():
        is_gross &= np.abs(rows.y - fitted.at(rows.X)) > distances / 2
    return rows.take(np.flatnonzero(~is_gross)) if is_gross.any() else rows


def _fit_with_masses(rows: Rows, points: Floats, refitter: Refitter, bounds: tuple[float, float]) -> ResponseModel:
    """Fit a `PointMass` for each large one of the `points`, largest first, around a `LocationScale` for the rest."""
    value = float(max(points[::-1], key=lambda point: _share_of(rows, point), default=np.nan))
    if (probability := _fit_mass_probability(rows, value, refitter)) is None:
        return fit_location_scale(rows, refitter, bounds)
    rest = rows.take(np.flatnonzero(rows.y != value))
    gap = _GAP_FROM_MASS * weighted.mean(np.abs(rest.y - value), rest.weights)
    least, most = bounds_of(rest.X, rest.y, rest.weights)
    low = max(least, value + gap) if value == bounds[0] else bounds[0]
    high = min(most, value - gap) if value == bounds[1] else bounds[1]
    return PointMass(
        value, probability, _fit_with_masses(rest, points, replace(refitter, is_central=False), (low, high))
    )


def _share_of(rows: Rows, value: float) -> float:
    return weighted.mean(1.0 * (rows.y == value), rows.weights)


def _fit_mass_probability(rows: Rows, value: float, refitter: Refitter) -> Model | None:
    """Fit the probability that y is this value. Return None if too few rows have it, or too few do not."""
    share = _share_of(rows, value)
    rarer = min(share, 1 - share) * rows.effective_rows
    if share < _MASS_SHARE or rarer < _MASS_ROWS:
        return None
    indicator, terms = replace(rows, y=1.0 * (rows.y == value)), refitter.auxiliary_structure(rows, "logit")
    return refitter.auxiliary_regression(terms, Deviance("logit"), refitter.fitted, rarer / _ROWS_PER_COLUMN).fit(
        indicator
    )


def _fit_hurdle_or_counts(rows: Rows, refitter: Refitter) -> ResponseModel:
    """Return a hurdle model (Mullahy 1986) if it predicts the zeros better by AIC, and otherwise a count model."""
    counts = fit_counts(rows, refitter.fitted)
    if (probability := _fit_mass_probability(rows, 0.0, refitter)) is not None:
        implied = np.exp(counts.log_zero_probability(refitter.fitted.at(rows.X)))
        separate, joint = (np.where(rows.y == 0, zero, 1 - zero) for zero in (probability.at(rows.X), implied))
        gain = rows.effective_rows * weighted.mean(np.log(separate / joint.clip(np.finfo(float).eps)), rows.weights)
        if gain > count_parameters(probability, refitter.structure):
            positive = rows.take(np.flatnonzero(rows.y))
            return PointMass(0.0, probability, recalibrate(fit_positive_counts(positive, refitter), positive))
    return recalibrate(counts, rows)


def _cap_if_share(model: ResponseModel, rows: Rows) -> ResponseModel:
    """End the distribution at 1 or 100, if y comes near it and stops there although the model says it would not."""
    for whole in _SHARE_BOUNDS:
        if rows.y.min() >= 0 and _NEAR_BOUND * whole <= rows.y.max() <= whole:
            beyond = rows.effective_rows * weighted.mean(1 - model.at(rows.X).cdf(np.array(whole)), rows.weights)
            return _with_upper_bound(model, whole) if beyond >= _LEAST_EXPECTED else model
    return model


def _with_upper_bound(model: ResponseModel, bound: float) -> ResponseModel:
    if isinstance(model, PointMass):
        return replace(model, rest=_with_upper_bound(model.rest, bound))
    assert isinstance(model, LocationScale)
    return replace(model, bounds=(model.bounds[0], bound))
