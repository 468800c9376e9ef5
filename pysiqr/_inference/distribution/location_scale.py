"""y = location(x) + scale(x) · e, with e as in held-out rows. Ratings and small counts are that sum, cut into steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.losses import Loss, Quantile, SquaredError
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._inference.distribution.base import LEVEL_ROUNDING, quadrature
from pysiqr._inference.distribution.refits import Refitter, effective_rows, fit_without_each, held_out
from pysiqr._inference.distribution.residuals import ResidualQuantiles, Scale, fit_scale
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints, spread_positions
from pysiqr._numerics.response import is_shared
from pysiqr._numerics.weighted import Distribution

_POOLED_ROWS = 1000  # are enough to place the cuts between a discrete response's values
_TYPICAL = 0.9  # residuals are compared up to this quantile of their sizes
_LITTLE, _NEGLIGIBLE = 0.05, 1e-3  # mean absolute residuals, over the mean absolute deviation of y
_LEAST_TIES = 0.02  # in a discrete response, the chance that two rows have one value
_SHARED, _SHARED_IF_WHOLE = 0.9, 0.5  # of its rows, on values that several have
_ROUNDING = 1e-9  # of a step


@dataclass(frozen=True)
class LocationScale:
    """The location is the mean of the `locations`. The sum goes through any `steps`, and is kept within `bounds`."""

    locations: tuple[Model, ...]
    scale: Scale
    residuals: ResidualQuantiles
    steps: Steps | None
    bounds: tuple[float, float]

    def at(self, X: Floats, trials: Floats | None = None) -> _LocationScaleRows:
        """See `ResponseModel.at`."""
        location = np.asarray(sum(part.at(X) for part in self.locations)) / len(self.locations)
        return _LocationScaleRows(self, location, self.scale.at(X))


@dataclass(frozen=True)
class _LocationScaleRows:
    """See `RowDistributions`."""

    model: LocationScale
    location: Floats
    scale: Floats

    def quantile(self, q: Floats) -> Floats:
        steps = self.model.steps
        latent = self.location + self.scale * self.model.residuals.quantile(q * (1 - LEVEL_ROUNDING) if steps else q)
        return (steps.response(latent) if steps else latent).clip(*self.model.bounds)

    def cdf(self, y: Floats) -> Floats:
        low, high = self.model.bounds
        with np.errstate(invalid="ignore"):  # an infinite y beyond an infinite cut
            latent = y if self.model.steps is None else self.model.steps.greatest_latent(y)
        inner = self.model.residuals.cdf((latent - self.location) / self.scale)
        return np.where(y < low, 0.0, np.where(y >= high, 1.0, inner)) + 0 * self.location  # a missing row stays so


def fit_location_scale(rows: Rows, model: Refitter, bounds: tuple[float, float]) -> LocationScale:
    """Fit the location without each fold, and the scale and the distribution of e to the held-out residuals.

    The mean of the folds' fits predicts better than one fit to all rows, which hangs on a single search.
    """
    values, folds, n = _discrete_values(rows), model.folds(rows), effective_rows(rows)
    # The median of a few values moves in jumps, so their location is the mean.
    loss: Loss = Quantile.at(0.5) if values is None else SquaredError()
    loss = loss if model.structure.response == "identity" else Deviance(model.structure.response)
    locations = _fit_noise_free(rows, folds, model)
    locations = locations or fit_without_each(folds, rows, partial(model.fit_location, loss=loss))
    fits = np.array([part.at(rows.X) for part in locations])
    held = held_out(fits, folds)
    # A line needs no search, and no spline smooths quite as a given kernel does. The folds then only show the error.
    if model.is_line or (model.h is not None and model.fitted.local_fit is not None):
        is_ready = model.is_central and values is None
        locations = [model.fitted if is_ready else model.fit_location(rows, loss)]
        held += locations[0].at(rows.X) - fits.mean(axis=0)
    least = 0.0 if values is None else _least_gap(values) / 2
    scale, scales = fit_scale(rows, rows.y - held, least, folds, model, locations[0])
    errors = (rows.y - held) / scales * model.optimism(n)
    if len(locations) > 1:
        errors *= _gain_of_averaging(errors, fits / scales, folds, rows.weights)
    residuals = ResidualQuantiles.of(errors, rows.weights, n)
    if model.is_line:  # with an intercept, half of the rows lie below it, and so it is the median exactly
        median = Distribution((rows.y - locations[0].at(rows.X)) / scales, rows.weights).quantiles([0.5])
        residuals = ResidualQuantiles(residuals.values - residuals.quantile(np.array(0.5)) + median)
    found = LocationScale(tuple(locations), scale, residuals, None, bounds)
    if values is None:
        return found
    some, (levels, shares) = spread_positions(len(rows), _POOLED_ROWS), quadrature()
    latent = held[some] + scales[some] * residuals.quantile(levels)[:, None]
    weights = np.outer(shares, np.ones(len(some)) if rows.weights is None else rows.weights[some])
    return replace(found, steps=Steps.of(values, rows, n, Distribution(latent.ravel(), weights.ravel()), bounds))


def _fit_noise_free(rows: Rows, folds: Ints, model: Refitter) -> list[Model] | None:
    """Return the folds' least squares fits, if they leave next to nothing of held-out rows.

    Without noise the mean is the median, and a search for its indices is far quicker.
    """
    if not (model.structure.choose_count and model.structure.response == "identity"):
        return None
    spread = weighted.mean(np.abs(rows.y - np.median(rows.y)), rows.weights)
    if weighted.mean(np.abs(rows.y - model.fitted.at(rows.X)), rows.weights) > _LITTLE * spread:
        return None
    means = []
    for k in np.unique(folds):
        rest, held = rows.take(np.flatnonzero(folds != k)), rows.take(np.flatnonzero(folds == k))
        means.append(model.fit_location(rest, SquaredError()))
        if weighted.mean(np.abs(held.y - means[-1].at(held.X)), held.weights) > _NEGLIGIBLE * spread:
            return None
    return means


def _gain_of_averaging(residuals: Floats, fits: Floats, folds: Ints, weights: Floats | None) -> float:
    """Return the error of the fits' mean as a share of one fit's.

    One fit's error is the mean's, plus its departure from the mean. Adding such departures once more shows
    how much they add. They are taken among the fits that saw a row, so that they do not depend on its residual.
    """
    others = np.array([held_out(fits, (folds + k) % len(fits)) for k in range(1, len(fits))])
    most = Distribution(np.abs(residuals), weights).quantiles([_TYPICAL])[0]
    once, twice = (np.minimum(np.abs(e), most) for e in (residuals, residuals + others - others.mean(axis=0)))
    return min(weighted.mean(once, weights) / weighted.mean(twice.mean(axis=0), weights), 1.0) if most else 1.0


def _discrete_values(rows: Rows) -> Floats | None:
    """Return the values that several different rows have, if y takes so few that its ties matter."""
    values, places = np.unique(rows.y, return_inverse=True)
    shares = np.bincount(places, rows.weights) / weighted.total(np.ones(len(rows)), rows.weights)
    if shares @ shares < _LEAST_TIES:
        return None
    shared = np.bincount(places) > 1
    shared[shared] = [is_shared(rows.X, rows.y == value) for value in values[shared]]
    needed = _SHARED if (values % 1).any() else _SHARED_IF_WHOLE
    return values[shared] if shared.sum() > 1 and shares[shared].sum() >= needed else None


@dataclass(frozen=True)
class Steps:
    """y is ``values[k]`` for a latent value up to ``cuts[k + 1]``. Beyond the outer cuts it moves by even steps."""

    values: Floats
    cuts: Floats

    @classmethod
    def of(cls, values: Floats, rows: Rows, n: float, latent: Distribution, bounds: tuple[float, float]) -> Steps:
        """Place the cuts so that each value gets its share of the n rows, whose latent values pool to `latent`."""
        half = _least_gap(values) / 2
        edges = np.concatenate([[values[0] - half], (values[:-1] + values[1:]) / 2, [values[-1] + half]])
        shares = np.array([weighted.mean(1.0 * (rows.y <= edge), rows.weights) for edge in edges])
        cuts = latent.quantiles((n * shares + 0.5) / (n + 1))  # which leaves room for values that were not seen
        cuts[[0, -1]] = np.where(values[[0, -1]] == bounds, [-np.inf, np.inf], cuts[[0, -1]])
        return cls(values, cuts)

    def response(self, latent: Floats) -> Floats:
        """Return y."""
        step, inner = _least_gap(self.values), self.values[self.cuts[1:-1].searchsorted(latent)]
        return inner + step * (
            np.ceil(np.maximum(latent - self.cuts[-1], 0.0) / step)
            - np.ceil(np.maximum(self.cuts[0] - latent, 0.0) / step)
        )

    def greatest_latent(self, y: Floats) -> Floats:
        """Return the greatest latent value whose response is at most y."""
        step = _least_gap(self.values)
        y = y + _ROUNDING * step
        above = np.floor(np.maximum(y - self.values[-1], 0.0) / step)
        below = np.floor(np.maximum(self.values[0] - y, 0.0) / step)
        return self.cuts[self.values.searchsorted(y, "right")] + step * (above - below)


def _least_gap(values: Floats) -> float:
    return float(np.diff(values).min())
