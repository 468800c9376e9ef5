"""The smoothed check loss of a quantile, and the density of its residuals for a sandwich."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import ClassVar, Self

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.base import LEAST_SCALE, Loss, RowScores, SmoothScores
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.jit import vector_kernel
from pysiqr._numerics.linear_quantile import composite_quantile, near_composite_quantile
from pysiqr._numerics.response import frequent_values
from pysiqr._numerics.weighted import Distribution

# The check loss convolved with a kernel (He, Pan, Tan and Zhou 2023), alone or in a weighted sum.

# The triweight kernel is close to the Gaussian, but its integrals are polynomials, which vectorise.
# It ends this many standard deviations from its centre.
_TRIWEIGHT_SUPPORT = 3.0


def smoothed_check(residuals: Floats, levels: Floats, weights: Floats, centres: Floats, width: float) -> Floats:
    """Return Σₖ wₖρ_τₖ(r − cₖ) and its first two derivatives, with shape (3, n).

    `width` is the standard deviation of the kernel.
    """
    out = np.zeros((3, len(residuals)))
    for tau, weight, centre in zip(levels, weights, centres, strict=True):
        if weight > 0:
            _add_level(residuals, tau, weight, centre, _TRIWEIGHT_SUPPORT * width, out)
    return out


@vector_kernel
def _add_level(residuals: Floats, tau: float, weight: float, centre: float, radius: float, out: Floats) -> None:
    """Add one level's part of `smoothed_check` to `out`."""
    inverse = 1 / radius
    for i in range(len(residuals)):
        r = residuals[i] - centre
        t = min(max(r * inverse, -1.0), 1.0)
        s = t * t
        sign = t * (35 - s * (35 - s * (21 - 5 * s))) * (1 / 16)
        score = tau - 0.5 + 0.5 * sign
        square = (1 - s) * (1 - s)
        out[0, i] += weight * (r * score + radius * (35 / 256) * square * square)
        out[1, i] += weight * score
        out[2, i] += weight * inverse * (35 / 32) * square * (1 - s)


# What all check losses share: the smoothing of their kinks.

# The kernel's width is this share of the residuals' scale: _WIDTH · ((df + log n)/n)^0.4, at He, Pan,
# Tan and Zhou's (2023) rate, and at least _LEAST_WIDTH.
_WIDTH, WIDTH_RATE, _LEAST_WIDTH = 1.2, 0.4, 0.03
# Near a peak, a bound or a heap of ties that would cover far too many rows, and bias the fit. So the scale is at most
# _LOCAL_MARGIN times that shown by the residuals within _LOCAL_REACH widths of the quantile, on their denser side.
_LOCAL_REACH, _LOCAL_MARGIN, _MOST_NARROWING = 2.0, 1.3, 30.0
_NORMAL = NormalDist()
# A step takes this share of each row's curvature from the mean, so that a few rows cannot throw it.
# A sandwich wants nearly the true curvature; beside the intercepts of small units, all but exactly that.
_MIXING, SANDWICH_MIXING, PANEL_MIXING = 0.2, 0.05, 0.01
_SCALE_TAIL, _NORMAL_CLIPPED_DEVIATION = 0.1, 0.703  # the second is E min(|e|, Φ⁻¹(0.9)) for standard normal e
_LEAST_DISPERSION = 0.25  # times the scale; normal noise has 0.3 to 0.63
_LEAST_CURVATURE = 0.01  # over the scale; normal noise has up to 0.4
_LEAST_SHARE_OF_MEAN = 0.001
_SIMPLEX_COLUMNS = 100  # on more, an interior point method is quicker


@dataclass(frozen=True, kw_only=True)
class SmoothedCheck(Loss):
    """Σₖ wₖρ_τₖ(r − cₖ), with its kinks smoothed so that Newton steps apply and ties do not matter.

    Attributes
    ----------
    levels, weights, centres : ndarray of shape (K,)
        τₖ, wₖ and cₖ.
    scale, width : float
        The size of the residuals, and the standard deviation of the smoothing kernel.
    narrowing : float
        The residuals near the quantile are this many times denser than their `scale` suggests, and the kernel narrower.
    sharpness : float
        The width is a further so many times narrower.
    mean_curvature : float
        Of the residuals to which the loss was tuned.
    """

    levels: Floats
    weights: Floats
    centres: Floats
    scale: float = 1.0
    width: float = 1.0
    narrowing: float = 1.0
    sharpness: float = 1.0
    mean_curvature: float = 1.0
    mixing: float = _MIXING
    power: ClassVar[int] = 1
    least_spread_ratio: ClassVar[float] = 1.5
    follows_heaps: ClassVar[bool] = True
    is_robust: ClassVar[bool] = True

    @property
    def least_dispersion(self) -> float:
        """Ties at the quantile give a huge density, which would make every wiggle look significant."""
        return _LEAST_DISPERSION * self.scale

    def derivatives(self, residuals: Floats) -> Floats:
        """Return the loss, the score and the true curvature."""
        return smoothed_check(residuals, self.levels, self.weights, self.centres, self.width)

    def evaluate(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """See `Loss.evaluate`."""
        loss, score, curvature = self.derivatives(residuals)
        curvature *= 1 - self.mixing
        curvature += self.mixing * self.mean_curvature
        return loss, score, curvature

    def plain_loss(self, residuals: Floats, batch: Batch) -> float:
        """See `Loss.plain_loss`."""
        centres = self._centres(Distribution(residuals, batch.weights)) if len(self.levels) > 1 else self.centres
        gaps = residuals - centres[:, None]
        return weighted.total(self.weights @ (gaps * (self.levels[:, None] - (gaps < 0))), batch.weights)

    def tuned(self, residuals: Floats, batch: Batch, df: float) -> Self:
        """See `Loss.tuned`."""
        distribution = Distribution(residuals, batch.weights)
        scale = max(residual_scale(residuals, distribution, batch.weights), LEAST_SCALE)
        n = batch.effective_rows
        local = _LOCAL_MARGIN * self._local_scale(distribution, n, df)
        # Below the steps of a rating or a count, the link would only trace them.
        narrowing = 1.0 if local >= scale else scale / min(max(local, scale / _MOST_NARROWING, batch.y_step), scale)
        loss = replace(self, scale=scale, narrowing=narrowing, centres=self._centres(distribution)).for_rows(n, df)
        curvature = weighted.mean(loss.derivatives(residuals)[2], batch.weights)
        return replace(loss, mean_curvature=max(curvature, _LEAST_CURVATURE / scale))

    def for_rows(self, n: float, df: float) -> Self:
        """See `Loss.for_rows`."""
        return replace(self, width=self.scale * _width_share(n, df) / (self.narrowing * self.sharpness))

    def sharpened(self, factor: float) -> Self:
        """See `Loss.sharpened`."""
        return replace(self, sharpness=factor * self.sharpness)

    def exact_step(self, columns: Floats, residuals: Floats, batch: Batch) -> Floats | float:
        """Solve the linear programme."""
        levels, shares = (values[self.weights > 0] for values in (self.levels, self.weights))
        if len(columns) > _SIMPLEX_COLUMNS:
            step = near_composite_quantile(columns, residuals, levels, batch.row_weights, shares)
        else:
            step = composite_quantile(np.asarray(columns).T, residuals, levels, batch.row_weights, shares)
        return np.append(step[: len(levels)].mean(), step[len(levels) :])

    def row_scores(self, residuals: Floats, leverage: Floats, batch: Batch) -> RowScores | None:
        """See `Loss.row_scores`."""
        return SmoothScores.of(replace(self, mixing=SANDWICH_MIXING), residuals, leverage, batch)

    def _centres(self, distribution: Distribution) -> Floats:
        return self.centres

    def _local_scale(self, distribution: Distribution, n: float, df: float) -> float:
        """Return the slope of the residuals' normal Q–Q plot beside the quantile, on its flatter side.

        Of several levels the steepest counts, since they share one kernel.
        """
        reach, sides = _LOCAL_REACH * _width_share(n, df), np.array([-1.0, 0.0, 1.0])
        levels = np.array([[_NORMAL.cdf(_NORMAL.inv_cdf(tau) + side * reach) for side in sides] for tau in self.levels])
        levels += sides * df / n  # the fit itself draws about df residuals to the quantile, which are no peak
        gaps = np.diff(distribution.quantiles(levels))
        # Those residuals can fill a whole tail, as in a short panel. Then only the other side says anything.
        tails = np.column_stack([self.levels, 1 - self.levels])
        gaps[(tails < 2 * df / n) & (tails < 0.5)] = np.inf
        return float(gaps.min(axis=1).max()) / reach


def _width_share(n: float, df: float) -> float:
    return float(max(_WIDTH * ((df + np.log(max(n, 2))) / n) ** WIDTH_RATE, _LEAST_WIDTH))


def residual_scale(residuals: Floats, distribution: Distribution, weights: Floats | None) -> float:
    """Return a robust standard deviation: the mean deviation from the median, with far values clipped.

    Unlike the median deviation, it stays positive when most residuals are tied.
    """
    lower, median, upper = distribution.quantiles([_SCALE_TAIL, 0.5, 1 - _SCALE_TAIL])
    deviations = np.abs(residuals - median)
    clipped = weighted.mean(np.minimum(deviations, (upper - lower) / 2), weights) / _NORMAL_CLIPPED_DEVIATION
    if clipped > _LEAST_SHARE_OF_MEAN * weighted.mean(deviations, weights):
        return clipped
    return max(clipped, _LEAST_SHARE_OF_MEAN * weighted.mean_size(deviations, weights))


# The curvature of a check loss for a sandwich: the density of the residuals at the quantile.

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


# The check loss at one level.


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
