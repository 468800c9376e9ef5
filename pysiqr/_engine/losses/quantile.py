"""The check loss at one level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.check import SmoothedCheck
from pysiqr._engine.losses.density import QuantileScores
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.weighted import Distribution


@dataclass(frozen=True, kw_only=True)
class Quantile(SmoothedCheck):
    """ρ_τ(r) = r·(τ − 1[r < 0]), smoothed."""

    @classmethod
    def at(cls, tau: float) -> Quantile:
        """Return the loss for the τ-quantile."""
        return cls(levels=np.array([tau]), weights=np.ones(1), centres=np.zeros(1))

    @property
    def level(self) -> float:
        """See `Loss.level`."""
        return float(self.levels[0])

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """Undo the shift of the smoothing, so that a share τ of the rows lies below the fit."""
        return float(Distribution(residuals, batch.weights).quantiles(self.levels)[0])

    def linear_floor(self, residuals: Floats, batch: Batch) -> float:
        """Use duality: the scores of a smoothed quantile regression are feasible in the exact one's dual."""
        return weighted.total(self.derivatives(residuals)[1] * residuals, batch.weights)

    def row_scores(self, residuals: Floats, leverage: Floats, batch: Batch) -> QuantileScores | None:
        """See `Loss.row_scores`."""
        return QuantileScores.of_fit(self, residuals, leverage, batch)
