"""Weighting rows by how the size of the noise changes along the index."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.terms import CurveTerm
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.weighted import Distribution

_TAIL = 0.01  # the spread is constant over this share of rows at each end of the index
_INNER = 0.05, 0.95  # the spread must vary between these quantiles of the index
_LOG_FLOOR = 0.15  # of the typical residual: keeps the logarithm of a residual near zero finite
_LEAST_SPREAD = 0.15  # of the typical spread, so that a few rows cannot carry the fit
_MOST_LOG_SPREAD = 30.0  # between few values of the index, the quadratic is free to soar
_SIGNIFICANT = 9.2  # the 1% point of χ² on 2 degrees of freedom


@dataclass(frozen=True)
class Spread:
    """exp of a quadratic in an index. The index stays as it was, so the objective does not move.

    `origin` is that of the index's term, and `explained` the variance of the logarithm.
    """

    origin: int
    beta: Floats
    ends: tuple[float, float]
    coefficients: Floats
    explained: float

    def along(self, u: Floats) -> Floats:
        """Return the spread at values of the index."""
        u = u.clip(*self.ends)
        constant, linear, square = self.coefficients
        return np.maximum(np.exp(np.minimum(constant + u * (linear + u * square), _MOST_LOG_SPREAD)), _LEAST_SPREAD)

    def of(self, columns: Floats) -> Floats:
        """Return each row's spread."""
        return self.along(self.beta @ columns)


def with_spread(batch: Batch, spread: Spread | None) -> Batch:
    """Give each row its spread."""
    return batch if spread is None else replace(batch, spread=spread.of(batch.columns))


def fit_spread(term: CurveTerm, batch: Batch, residuals: Floats, least_ratio: float) -> Spread | None:
    """Regress log|residual| on the index. Return None unless the spread clearly varies `least_ratio` times."""
    if least_ratio == np.inf:
        return None
    u = term.beta @ batch.columns
    low, inner_low, inner_high, high = Distribution(u, batch.weights).quantiles([_TAIL, *_INNER, 1 - _TAIL])
    sizes = np.abs(residuals - Distribution(residuals, batch.weights).quantiles([0.5]))
    typical = Distribution(sizes, batch.weights).quantiles([0.75])[0]
    if not typical > 0:
        return None
    logs, u = np.log(sizes / typical + _LOG_FLOOR), u.clip(low, high)
    logs -= weighted.mean(logs, batch.weights)
    design = np.array([np.ones(len(u)), u, u * u])
    weighted_design = batch.weigh(design)
    coefficients = np.linalg.lstsq(weighted_design @ design.T, weighted_design @ logs, rcond=1e-10)[0]
    fitted = coefficients @ design
    explained, left = (weighted.mean(values**2, batch.weights) for values in (fitted, logs - fitted))
    inner = fitted[(inner_low <= u) & (u <= inner_high)]
    if batch.effective_rows * explained <= _SIGNIFICANT * left or np.ptp(inner) < np.log(least_ratio):
        return None
    return Spread(term.origin, term.beta, (float(low), float(high)), coefficients, explained)
