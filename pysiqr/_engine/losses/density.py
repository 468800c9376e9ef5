"""The curvature of a check loss for a sandwich: the density of the residuals at the quantile."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.check import SANDWICH_MIXING, SmoothedCheck
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.support import frequent_values

_NORMAL = NormalDist()
_MOST_OF_TAIL = 0.7  # the window for the density takes at most this share of the rows beyond the quantile
# A narrow window sets the density's level. Its pattern over the rows comes from a less noisy kernel, with
# this standard deviation in windows.
_PATTERN_WIDTH = 0.75
_TIED = 0.2  # if the smoothed density is under this share of that in the window, the fit sits on tied values
_ON_MASS = 0.15  # a row sits on a mass point if the fit misses it by under this share of a typical miss
_HEAPED = 0.75  # a density at zero of more than this over a typical miss is a heap; normal noise has 0.36, Laplace 0.55


def hall_sheather(tau: float, n: float) -> float:
    """Return Hall and Sheather's (1988) bandwidth, in units of τ, for 95% intervals."""
    z = _NORMAL.inv_cdf(tau)
    return float((_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3))


@dataclass(frozen=True)
class Heap:
    """Marks the rows whose y is a mass point, such as zero or a rating, and whose fit sits on it.

    Their residuals heap up at zero but say nothing of the direction. So the density counts only the share
    `kept` of them, which brings the heap down to half the height of the mass's rows just beyond it. Those are
    on its slope, so the full height made intervals too short.
    """

    points: Floats
    reach: float
    kept: float

    @classmethod
    def of(cls, residuals: Floats, batch: Batch, width: float, density: float) -> Heap | None:
        """Find them, if the residuals have a `density` at zero that only a heap explains."""
        missed = np.abs(residuals) > width
        miss = weighted.mean_size(np.abs(residuals[missed]), batch.row_weights[missed]) if missed.any() else 0.0
        if not density * miss > _HEAPED:
            return None
        points = frequent_values(batch.y, batch.weights)
        reaches = np.where(np.isin(batch.y, points), np.abs(residuals) // (_ON_MASS * miss), np.inf)
        held, beyond = (weighted.total(1.0 * (reaches == k), batch.weights) for k in (0, 1))
        return cls(points, _ON_MASS * miss, beyond / held / 2) if held > beyond else None

    def shares(self, residuals: Floats, batch: Batch) -> Floats:
        """Return how much each row counts in the density."""
        return np.where(np.isin(batch.y, self.points) & (np.abs(residuals) < self.reach), self.kept, 1.0)


@dataclass(frozen=True)
class QuantileScores:
    """Powell's (1991) sandwich: the curvature is a kernel estimate of the residuals' density at zero.

    Attributes
    ----------
    sparsity : float
        A first estimate of one over the density, by which each residual is turned into a leave-one-out one.
    window : float
        The width of the residuals' quantiles between τ less and plus Hall and Sheather's (1988) bandwidth.
    height : float
        Makes the mean curvature the density in that window.
    loss : SmoothedCheck, optional
        The smoothed loss that was minimised, whose scores vary a little less than the check loss's.
    """

    tau: float
    sparsity: float
    window: float
    height: float
    typical_curvature: float
    loss: SmoothedCheck | None = None
    heap: Heap | None = None

    @classmethod
    def of(cls, tau: float, residuals: Floats, leverage: Floats, batch: Batch) -> QuantileScores | None:
        """Estimate the density; return None if the residuals are tied at the quantile."""
        bandwidth = hall_sheather(tau, batch.effective_rows)
        # Smoothing can leave other than τ of the rows below the fit, and the density is needed at zero.
        below = float(np.clip(weighted.mean(1.0 * (residuals < 0), batch.weights), tau / 2, (1 + tau) / 2))
        bandwidth = min(bandwidth, _MOST_OF_TAIL * below, _MOST_OF_TAIL * (1 - below))
        levels = below - bandwidth, below + bandwidth
        # On the normal scale the difference quotient is free of the curvature of the tails.
        share = (_NORMAL.inv_cdf(levels[1]) - _NORMAL.inv_cdf(levels[0])) * _NORMAL.pdf(_NORMAL.inv_cdf(below))

        def width(values: Floats) -> float:
            return float(np.ptp(weighted.interpolated_quantiles(values, levels, batch.counts)))

        scores = cls(tau, width(residuals) / share, 1.0, 1.0, 1.0)
        window = width(scores._left_out(residuals, leverage))
        if not window > 1e-9:
            return None
        scores = replace(scores, window=window, typical_curvature=share / window)
        pattern = scores.at(residuals, leverage, batch)[1]
        return replace(scores, height=scores.typical_curvature / weighted.mean(pattern, batch.weights))

    def _smoothed(self, loss: SmoothedCheck, residuals: Floats, leverage: Floats, batch: Batch) -> QuantileScores:
        """Adapt to a fit that minimised the smoothed loss, by averaging the density with that loss's own curvature.

        In the tails smoothing raises the curvature above the density, which alone makes intervals too wide. The
        fit draws residuals into its kernel, so the loss's curvature alone makes them too narrow.
        """
        smoothed = weighted.mean(loss.derivatives(self._left_out(residuals, leverage))[2], batch.weights)
        curvature = (self.typical_curvature + smoothed) / 2
        height = self.height * curvature / self.typical_curvature
        return replace(self, loss=loss, height=height, typical_curvature=curvature)

    @classmethod
    def of_fit(cls, loss: SmoothedCheck, residuals: Floats, leverage: Floats, batch: Batch) -> QuantileScores | None:
        """As `of`, for the minimiser of a smoothed loss."""
        heap = Heap.of(residuals, batch, loss.width, loss.mean_curvature)
        if heap is not None:
            batch = replace(batch, weights=batch.row_weights * heap.shares(residuals, batch))
        scores = cls.of(float(loss.levels[0]), residuals, leverage, batch)
        if scores is None or scores.sparsity * weighted.mean(loss.derivatives(residuals)[2], batch.weights) < _TIED:
            return None
        return replace(scores._smoothed(loss, residuals, leverage, batch), heap=heap)

    def variance(self, residuals: Floats, batch: Batch) -> float:
        """See `RowScores.variance`."""
        return 1.0

    def score(self, residuals: Floats, batch: Batch) -> Floats:
        """See `RowScores.score`."""
        return self.tau - (residuals < 0) if self.loss is None else self.loss.derivatives(residuals)[1]

    @property
    def typical_score(self) -> float:
        """See `RowScores.typical_score`."""
        return float(np.sqrt(self.tau * (1 - self.tau)))

    def at(self, residuals: Floats, leverage: Floats, batch: Batch) -> tuple[Floats, Floats]:
        """See `RowScores.at`."""
        z = self._left_out(residuals, leverage) / (_PATTERN_WIDTH * self.window)
        shares = 1.0 if self.heap is None else self.heap.shares(residuals, batch)
        return self.score(residuals, batch), self.height * shares * (np.exp(-0.5 * z * z) + SANDWICH_MIXING)

    def _left_out(self, residuals: Floats, leverage: Floats) -> Floats:
        """Return leave-one-out residuals. The fit shrinks the others, which would pass for a high density."""
        return residuals + leverage / (1 - leverage) * (self.tau - (residuals < 0)) * self.sparsity
