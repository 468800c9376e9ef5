"""The binomial and Poisson families. Their batches hold y itself as the `outcome`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.response import Response, mean_of, mean_slope, on_eta_scale

_LEVEL_STEPS, _LONGEST_LEVEL_STEP, _LEVEL_SETTLED = 300, 1.0, 1e-10
_LEAST_CURVATURE = 1e-10  # of the mean of y: a row that is fitted at the edge of the range keeps the steps solvable
# Whole numbers vary at least about this much, as a share of the family's variance, unless the fit separates them.
_LEAST_FOR_WHOLE_NUMBERS, _LEAST_OTHERWISE = 0.25, 1e-10


@dataclass(frozen=True)
class Deviance:
    """Half the deviance under the canonical link. The dispersion is estimated, so y need not be whole."""

    response: Response
    least_dispersion: float = _LEAST_OTHERWISE
    least_spread_ratio: ClassVar[float] = np.inf  # the family says how the variance moves

    def _y_and_eta(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats]:
        assert batch.outcome is not None
        y = batch.outcome[:, 0]
        return y, on_eta_scale(self.response, y) - residuals

    def evaluate(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """See `Family.evaluate`."""
        y, eta = self._y_and_eta(residuals, batch)
        mean = mean_of(self.response, eta)
        variance: Floats
        if self.response == "logit":
            loss, variance = np.logaddexp(0.0, eta) - y * eta + _x_log_x(y) + _x_log_x(1 - y), mean * (1 - mean)
        else:
            loss, variance = mean - y * eta + _x_log_x(y) - y, mean
        return loss, y - mean, variance + _LEAST_CURVATURE * y.sum() / max(len(y), 1)

    def tuned(self, residuals: Floats, batch: Batch, df: float) -> Self:
        """See `Family.tuned`."""
        y = self._y_and_eta(residuals, batch)[0]
        return replace(self, least_dispersion=_LEAST_OTHERWISE if (y % 1).any() else _LEAST_FOR_WHOLE_NUMBERS)

    def for_rows(self, n: float, df: float) -> Self:
        """See `Family.for_rows`."""
        return self

    def plain_loss(self, residuals: Floats, batch: Batch) -> float:
        """See `Family.plain_loss`."""
        return weighted.total(self.evaluate(residuals, batch)[0], batch.weights)

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """Return the constant that makes the fitted values add up to y's total."""
        y, eta = self._y_and_eta(residuals, batch)
        shift = 0.0
        for _ in range(_LEVEL_STEPS):
            score = weighted.total(y - mean_of(self.response, eta + shift), batch.weights)
            step = score / max(weighted.total(mean_slope(self.response, eta + shift), batch.weights), 1e-300)
            shift += float(np.clip(step, -_LONGEST_LEVEL_STEP, _LONGEST_LEVEL_STEP))
            if abs(step) < _LEVEL_SETTLED:
                break
        return shift


def _x_log_x(x: Floats) -> Floats:
    return x * np.log(np.where(x > 0, x, 1.0))
