"""What all check losses share: the smoothing of their kinks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import ClassVar, Self

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.base import LEAST_SCALE, Loss, RowScores, SmoothScores
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.composite_quantile import composite_quantile
from pysiqr._numerics.interior_point import near_composite_quantile
from pysiqr._numerics.smoothed_check import smoothed_check
from pysiqr._numerics.weighted import Distribution

# The kernel's width is this share of the residuals' scale: _WIDTH · ((df + log n)/n)^0.4, at He, Pan,
# Tan and Zhou's (2023) rate, and at least _LEAST_WIDTH.
_WIDTH, _WIDTH_RATE, _LEAST_WIDTH = 1.2, 0.4, 0.03
# Near a peak, a bound or a heap of ties that would cover far too many rows, and bias the fit. So the scale is at most
# _LOCAL_MARGIN times that shown by the residuals within _LOCAL_REACH widths of the quantile, on their denser side.
_LOCAL_REACH, _LOCAL_MARGIN, _MOST_NARROWING = 2.0, 1.3, 30.0
_NORMAL = NormalDist()
# A step takes this share of each row's curvature from the mean, so that a few rows cannot throw it.
# A sandwich wants nearly the true curvature.
_MIXING, SANDWICH_MIXING = 0.2, 0.05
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
        return float(np.diff(distribution.quantiles(levels)).min(axis=1).max()) / reach


def _width_share(n: float, df: float) -> float:
    return float(max(_WIDTH * ((df + np.log(max(n, 2))) / n) ** _WIDTH_RATE, _LEAST_WIDTH))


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
