"""Least squares."""

from dataclasses import dataclass

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.base import Loss
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats


@dataclass(frozen=True)
class SquaredError(Loss):
    """Half the squared residual, for the mean."""

    def evaluate(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, float]:
        """See `Loss.evaluate`."""
        return residuals * residuals / 2, residuals, 1.0

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """See `Loss.offset`."""
        return weighted.mean(residuals, batch.weights)
