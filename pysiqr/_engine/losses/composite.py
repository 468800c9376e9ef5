"""A weighted sum of check losses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.check import SmoothedCheck
from pysiqr._engine.losses.level_weights import optimal_weights
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.weighted import Distribution

_FLOOR = 0.8  # of the smoothed linear fit's loss, which the exact one seldom cuts by so much
_MOST_STACKED_CELLS = 200_000  # of the linear programme; on more rows the smoothing costs next to nothing


@dataclass(frozen=True, kw_only=True)
class Composite(SmoothedCheck):
    """Each level's check loss is centred on its quantile of the residuals."""

    equal: bool

    @classmethod
    def at(cls, levels: Floats, equal: bool) -> Composite:
        """Return the loss with equal weights. Unless they are to stay `equal`, `reweighted` estimates them."""
        return cls(levels=levels, weights=np.full(len(levels), 1 / len(levels)), centres=0 * levels, equal=equal)

    def reweighted(self, residuals: Floats, batch: Batch) -> Self:
        """Give the levels the weights that suit these residuals."""
        return self if self.equal else replace(self, weights=optimal_weights(residuals, self.levels, batch.counts))

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """Return Yang and Jiang's Σvₖcₖ: with estimated weights the mean, as far as the centres reach."""
        centres = self._centres(Distribution(residuals, batch.weights))
        return float(
            centres.mean() if self.equal else np.clip(weighted.mean(residuals, batch.weights), *centres[[0, -1]])
        )

    def exact_step(self, columns: Floats, residuals: Floats, batch: Batch) -> Floats | float:
        """See `Loss.exact_step`."""
        K = np.count_nonzero(self.weights)
        is_large = K * len(residuals) * (K + len(columns)) > _MOST_STACKED_CELLS
        return 0.0 if is_large else super().exact_step(columns, residuals, batch)

    def linear_floor(self, residuals: Floats, batch: Batch) -> float:
        """See `Loss.linear_floor`."""
        return _FLOOR * self.plain_loss(residuals, batch)

    def _centres(self, distribution: Distribution) -> Floats:
        return distribution.quantiles(self.levels)
