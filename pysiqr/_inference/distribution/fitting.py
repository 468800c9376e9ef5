"""Choosing the distribution that a response calls for, with a separate chance for any value that many rows share."""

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
from pysiqr._inference.distribution.location_scale import LocationScale, fit_location_scale, fit_panel
from pysiqr._inference.distribution.refits import Refitter, count_parameters
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._numerics.response import bounds_of, mass_points
from pysiqr.exceptions import NotAvailableError

# A mass point's chance is fitted if it and the other rows both have this share and number. Else a bound collects it.
_MASS_SHARE, _MASS_ROWS = 0.05, 20
_MOST_RATINGS = 12  # with no more values than this, none of them stands apart
_ROWS_PER_COLUMN = 10  # on the rarer side of a mass point
_OFF_THE_MASS = 1e-3  # of the other rows' mean distance from it
# A gross error is this many times as far from the median as any of the other rows but the farthest share.
_GROSS, _FARTHEST_SHARE = 100, 0.01
_WHOLES = (1.0, 100.0)  # the upper bounds of a share and of a percentage
_NEAR_WHOLE, _LEAST_EXPECTED = 0.9, 0.5  # y comes so near such a bound, and so many rows were expected beyond it


@dataclass(frozen=True)
class PointMass:
    """y is `value` with the probability that `chance` predicts, and otherwise has the distribution of the `rest`."""

    value: float
    chance: Model
    rest: ResponseModel

    def at(self, X: Floats, trials: Floats | None = None) -> _PointMassRows:
        """See `ResponseModel.at`."""
        chance, rest = self.chance.at(X), self.rest.at(X, trials)
        return _PointMassRows(self.value, chance, rest, (1 - chance) * rest.cdf(np.array(self.value)))


@dataclass(frozen=True)
class _PointMassRows:
    """See `RowDistributions`. `below` is each row's chance of a response below the value."""

    value: float
    chance: Floats
    rest: RowDistributions
    below: Floats

    def quantile(self, q: Floats) -> Floats:
        is_above = q > self.below + self.chance
        inner = self.rest.quantile(((q - is_above * self.chance) / (1 - self.chance)).clip(0, 1))
        return np.where(((q > self.below) | (self.below == 0)) & ~is_above, self.value, inner)

    def cdf(self, y: Floats) -> Floats:
        return self.chance * (y >= self.value) + (1 - self.chance) * self.rest.cdf(y)


def without_masses(model: ResponseModel) -> ResponseModel:
    """Return the model of the rows that lie on no mass point."""
    return without_masses(model.rest) if isinstance(model, PointMass) else model


def fit_distribution(rows: Rows, model: Refitter, trials: Floats | None = None) -> ResponseModel:
    """Fit the distribution of y under a model, whatever its loss was. Given `trials`, y is the share of successes."""
    if model.fitted.unit_effects is not None:
        _require_mean_of_each_unit(rows, model.fitted)
        return fit_panel(_without_gross_errors(rows, model.fitted), model, bounds_of(rows.X, rows.y, rows.weights))
    if trials is not None and not (trials % 1).any():
        some = spread_positions(len(rows), SAMPLE_ROWS)
        return fit_successes(rows.take(some), trials[some], model)
    rows, response = _without_gross_errors(rows, model.fitted), model.structure.response
    (low, high), rows = bounds_of(rows.X, rows.y, rows.weights), rows.thinned(SAMPLE_ROWS)
    if response == "log" and not (rows.y % 1).any():
        return _fit_hurdle_or_counts(rows, model)
    if response == "logit":
        # The weights of shares are their trials, and a row of many trials is no likelier to come again.
        low, high, rows = max(low, 0.0), min(high, 1.0), replace(rows, weights=None)
    is_rating = len(np.unique(rows.y)) <= _MOST_RATINGS
    points = np.empty(0) if is_rating else mass_points(rows.X, rows.y, rows.weights, (low, high))
    return _bounded_if_share(_fit_with_masses(rows, points, model, (low, high)), rows)


def _require_mean_of_each_unit(rows: Rows, fitted: Model) -> None:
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


def _without_gross_errors(rows: Rows, fitted: Model) -> Rows:
    """Drop the few rows whose y is far beyond all others and beyond its fit, since one alone would set the tails."""
    distances = np.abs(rows.y - np.median(rows.y))
    ranked = np.sort(distances[distances > 0])[::-1]
    usual = ranked[min(1 + int(_FARTHEST_SHARE * len(ranked)), len(ranked) - 1)]
    is_gross = distances > _GROSS * usual
    if is_gross.any():
        is_gross &= np.abs(rows.y - fitted.at(rows.X)) > distances / 2
    return rows.take(np.flatnonzero(~is_gross)) if is_gross.any() else rows


def _fit_with_masses(rows: Rows, points: Floats, model: Refitter, bounds: tuple[float, float]) -> ResponseModel:
    """Take off the largest mass among the `points`, if it is large, and go on with the other rows."""
    value = float(max(points[::-1], key=lambda point: _share_of(rows, point), default=np.nan))
    if (chance := _fit_chance(rows, value, model)) is None:
        return fit_location_scale(rows, model, bounds)
    rest = rows.take(np.flatnonzero(rows.y != value))
    gap = _OFF_THE_MASS * weighted.mean(np.abs(rest.y - value), rest.weights)
    least, most = bounds_of(rest.X, rest.y, rest.weights)
    low = max(least, value + gap) if value == bounds[0] else bounds[0]
    high = min(most, value - gap) if value == bounds[1] else bounds[1]
    return PointMass(value, chance, _fit_with_masses(rest, points, replace(model, is_central=False), (low, high)))


def _share_of(rows: Rows, value: float) -> float:
    return weighted.mean(1.0 * (rows.y == value), rows.weights)


def _fit_chance(rows: Rows, value: float, model: Refitter) -> Model | None:
    """Fit the probability that y is this value. Return None if too few rows have it, or too few do not."""
    share = _share_of(rows, value)
    rarer = min(share, 1 - share) * rows.effective_rows
    if share < _MASS_SHARE or rarer < _MASS_ROWS:
        return None
    on_it, terms = replace(rows, y=1.0 * (rows.y == value)), model.auxiliary_terms(rows, "logit")
    return model.auxiliary(terms, Deviance("logit"), model.fitted, rarer / _ROWS_PER_COLUMN).fit(on_it)


def _fit_hurdle_or_counts(rows: Rows, model: Refitter) -> ResponseModel:
    """Give the zeros a separate chance (Mullahy 1986), if that predicts them better by Akaike's criterion."""
    counts = fit_counts(rows, model.fitted)
    if (chance := _fit_chance(rows, 0.0, model)) is not None:
        implied = np.exp(counts.log_chance_of_zero(model.fitted.at(rows.X)))
        separate, joint = (np.where(rows.y == 0, zero, 1 - zero) for zero in (chance.at(rows.X), implied))
        gain = rows.effective_rows * weighted.mean(np.log(separate / joint.clip(np.finfo(float).eps)), rows.weights)
        if gain > count_parameters(chance, model.structure):
            positive = rows.take(np.flatnonzero(rows.y))
            return PointMass(0.0, chance, recalibrate(fit_positive_counts(positive, model), positive))
    return recalibrate(counts, rows)


def _bounded_if_share(model: ResponseModel, rows: Rows) -> ResponseModel:
    """End the distribution at 1 or 100, if y comes near it and stops there although the model says it would not."""
    for whole in _WHOLES:
        if rows.y.min() >= 0 and _NEAR_WHOLE * whole <= rows.y.max() <= whole:
            beyond = rows.effective_rows * weighted.mean(1 - model.at(rows.X).cdf(np.array(whole)), rows.weights)
            return _with_upper_bound(model, whole) if beyond >= _LEAST_EXPECTED else model
    return model


def _with_upper_bound(model: ResponseModel, bound: float) -> ResponseModel:
    if isinstance(model, PointMass):
        return replace(model, rest=_with_upper_bound(model.rest, bound))
    assert isinstance(model, LocationScale)
    return replace(model, bounds=(model.bounds[0], bound))
