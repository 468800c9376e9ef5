"""A weighted sum of check losses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.quantile import SmoothedCheck
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.weighted import Distribution

# The weights of the levels in a composite of check losses. Equation numbers are those of Yang and Jiang.

_SILVERMAN, _NORMAL_IQR = 0.9, 1.349  # Silverman's (1986) rule for a density's bandwidth
_LEAST_DENSITY = 1e-3  # of one row's share


def bridge_covariance(levels: Floats) -> Floats:
    """Return Ω, with entries min(τₖ, τₗ) − τₖτₗ."""
    return np.minimum.outer(levels, levels) - np.outer(levels, levels)


def densities(residuals: Floats, levels: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """Return the residuals' quantiles cₖ, and a kernel estimate of the density at each, up to a constant.

    `weights` count rows.
    """
    n = len(residuals) if weights is None else float(weights.sum())
    *quantiles, lower, upper = weighted.interpolated_quantiles(residuals, [*levels, 0.25, 0.75], weights)
    sd = np.sqrt(weighted.total((residuals - weighted.mean(residuals, weights)) ** 2, weights) / (n - 1))
    spread = min(sd, (upper - lower) / _NORMAL_IQR) if upper - lower > 1e-9 * sd else sd
    width = float(_SILVERMAN * spread * n**-0.2) or 1.0
    density = [weighted.mean(np.exp(-0.5 * ((residuals - c) / width) ** 2), weights) for c in quantiles]
    return np.array(quantiles), np.maximum(density, _LEAST_DENSITY / n)


def optimal_weights(residuals: Floats, levels: Floats, row_weights: Floats | None = None) -> Floats:
    """Return the w ≥ 0 that minimises ½wᵀΩw − fᵀw, scaled to sum to one.

    This is (2.6) wherever (2.6) has no negative entry. Negative weights make the loss non-convex.
    """
    root = np.linalg.cholesky(bridge_covariance(levels))
    target = np.linalg.solve(root, densities(residuals, levels, row_weights)[1])
    weights = scipy.optimize.nnls(root.T, target, maxiter=100 * len(levels))[0]
    return weights / weights.sum()


# The loss.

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
