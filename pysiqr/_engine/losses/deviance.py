"""The binomial and Poisson families. Their batches hold y itself as the `outcome`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.base import Loss
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.response import Response, mean_of, on_eta_scale

_LEAST_CURVATURE = 1e-10  # of the mean of y: a row that is fitted at the edge of the range keeps the steps solvable
# Whole numbers vary at least about this much, as a share of the family's variance, unless the fit separates them.
_LEAST_FOR_WHOLE_NUMBERS = 0.25


@dataclass(frozen=True)
class Deviance(Loss):
    """Half the deviance under the canonical link. The dispersion is estimated, so y need not be whole."""

    response: Response
    whole_numbers: bool = False
    least_spread_ratio: ClassVar[float] = np.inf  # the family says how the variance moves
    longest_offset_step: ClassVar[float] = 1.0  # a Newton step in a logarithm can overshoot by far

    @property
    def least_dispersion(self) -> float:
        """See `Loss.least_dispersion`."""
        return _LEAST_FOR_WHOLE_NUMBERS if self.whole_numbers else _LEAST_CURVATURE

    def evaluate(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """See `Loss.evaluate`."""
        y = _responses(batch)
        eta = on_eta_scale(self.response, y) - residuals
        mean = mean_of(self.response, eta)
        variance: Floats
        if self.response == "logit":
            loss, variance = np.logaddexp(0.0, eta) - y * eta + _x_log_x(y) + _x_log_x(1 - y), mean * (1 - mean)
        else:
            loss, variance = mean - y * eta + _x_log_x(y) - y, mean
        return loss, y - mean, variance + _LEAST_CURVATURE * y.sum() / max(len(y), 1)

    def variance(self, residuals: Floats, batch: Batch) -> Floats:
        """See `Loss.variance`."""
        return self.evaluate(residuals, batch)[2]

    def tuned(self, residuals: Floats, batch: Batch, df: float) -> Self:
        """See `Loss.tuned`."""
        return replace(self, whole_numbers=not (_responses(batch) % 1).any())


def _responses(batch: Batch) -> Floats:
    assert batch.outcome is not None
    return batch.outcome[:, 0]


def _x_log_x(x: Floats) -> Floats:
    return x * np.log(np.where(x > 0, x, 1.0))
