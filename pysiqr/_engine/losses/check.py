"""The losses that the iteration can minimise. Each sees the residuals y − η divided by the rows' spread."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.level_weights import optimal_weights
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.smoothed_check import smoothed_check
from pysiqr._numerics.weighted import Distribution

# The kernel's width is this share of the residuals' scale: _WIDTH · ((df + log n)/n)^0.4, at He, Pan,
# Tan and Zhou's (2023) rate, and at least _LEAST_WIDTH.
_WIDTH, _WIDTH_RATE, _LEAST_WIDTH = 1.2, 0.4, 0.03
_LEAST_SCALE = 1e-9  # y is standardised, so smaller residuals are rounding
# A step takes this share of each row's curvature from the mean, so that a few rows cannot throw it.
_MIXING = 0.2
_SCALE_TAIL, _NORMAL_CLIPPED_DEVIATION = 0.1, 0.703  # the second is E min(|e|, Φ⁻¹(0.9)) for standard normal e
_LEAST_DISPERSION = 0.25  # times the scale; normal noise has 0.3 to 0.63
_LEAST_CURVATURE = 0.01  # over the scale; normal noise has up to 0.4
_LEAST_SHARE_OF_MEAN = 0.001


class Family(Protocol):
    """A loss, with whatever it tunes to the residuals.

    Attributes
    ----------
    least_spread_ratio : float
        Rows are weighted by their spread once it varies this many times along the index.
    """

    least_spread_ratio: ClassVar[float]

    def evaluate(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, Floats | float]:
        """Return each row's loss, its score −∂loss/∂η, and a positive curvature for the step."""

    def tuned(self, residuals: Floats, batch: Batch, df: float) -> Self:
        """Adapt to the residuals of a fit with `df` degrees of freedom."""

    def for_rows(self, n: float, df: float) -> Self:
        """Adapt to n rows like those to which the loss is tuned."""

    @property
    def least_dispersion(self) -> float:
        """A floor for `Sums.dispersion`."""

    def plain_loss(self, residuals: Floats, batch: Batch) -> float:
        """Return the total loss as users know it, without any smoothing."""

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """Return what must be added to the minimiser to make it the estimate."""


@dataclass(frozen=True)
class SquaredError:
    """Half the squared residual, for the mean."""

    least_spread_ratio: ClassVar[float] = 2.5
    least_dispersion: ClassVar[float] = _LEAST_SCALE**2

    def evaluate(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, float]:
        """See `Family.evaluate`."""
        return residuals * residuals / 2, residuals, 1.0

    def tuned(self, residuals: Floats, batch: Batch, df: float) -> Self:
        """See `Family.tuned`."""
        return self

    def for_rows(self, n: float, df: float) -> Self:
        """See `Family.for_rows`."""
        return self

    def plain_loss(self, residuals: Floats, batch: Batch) -> float:
        """See `Family.plain_loss`."""
        return weighted.total(residuals * residuals, batch.weights) / 2

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """See `Family.offset`."""
        return 0.0


@dataclass(frozen=True, kw_only=True)
class SmoothedCheck:
    """Σₖ wₖρ_τₖ(r − cₖ), with its kinks smoothed so that Newton steps apply and ties do not matter.

    Attributes
    ----------
    levels, weights, centres : ndarray of shape (K,)
        τₖ, wₖ and cₖ.
    scale, width : float
        The size of the residuals, and the standard deviation of the smoothing kernel.
    sharpness : float
        The width is this many times narrower than by the usual rule.
    mean_curvature : float
        Of the residuals to which the loss was tuned.
    """

    levels: Floats
    weights: Floats
    centres: Floats
    scale: float = 1.0
    width: float = 1.0
    sharpness: float = 1.0
    mean_curvature: float = 1.0
    mixing: float = _MIXING
    least_spread_ratio: ClassVar[float] = 1.5

    @property
    def least_dispersion(self) -> float:
        """Ties at the quantile give a huge density, which would make every wiggle look significant."""
        return _LEAST_DISPERSION * self.scale

    def derivatives(self, residuals: Floats) -> Floats:
        """Return the loss, the score and the true curvature."""
        return smoothed_check(residuals, self.levels, self.weights, self.centres, self.width)

    def evaluate(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """See `Family.evaluate`."""
        loss, score, curvature = self.derivatives(residuals)
        return loss, score, (1 - self.mixing) * curvature + self.mixing * self.mean_curvature

    def tuned(self, residuals: Floats, batch: Batch, df: float) -> Self:
        """See `Family.tuned`."""
        distribution = Distribution(residuals, batch.weights)
        scale = max(residual_scale(residuals, distribution, batch.weights), _LEAST_SCALE)
        family = replace(self, scale=scale, centres=self._centres(distribution)).for_rows(batch.effective_rows, df)
        curvature = weighted.mean(family.derivatives(residuals)[2], batch.weights)
        return replace(family, mean_curvature=max(curvature, _LEAST_CURVATURE / scale))

    def for_rows(self, n: float, df: float) -> Self:
        """See `Family.for_rows`."""
        share = max(
            _WIDTH * ((df + np.log(max(n, 2))) / n) ** _WIDTH_RATE,
            _LEAST_WIDTH,
        )
        return replace(self, width=float(self.scale * share / self.sharpness))

    def _centres(self, distribution: Distribution) -> Floats:
        return self.centres

    def plain_loss(self, residuals: Floats, batch: Batch) -> float:
        """See `Family.plain_loss`."""
        centres = self._centres(Distribution(residuals, batch.weights)) if len(self.levels) > 1 else self.centres
        gaps = residuals - centres[:, None]
        return weighted.total(self.weights @ (gaps * (self.levels[:, None] - (gaps < 0))), batch.weights)


@dataclass(frozen=True, kw_only=True)
class Quantile(SmoothedCheck):
    """The check loss at one level."""

    @classmethod
    def at(cls, tau: float) -> Quantile:
        """Return the loss for the τ-quantile."""
        return cls(levels=np.array([tau]), weights=np.ones(1), centres=np.zeros(1))

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """Undo the shift of the smoothing, so that a share τ of the rows lies below the fit."""
        return float(Distribution(residuals, batch.weights).quantiles(self.levels)[0])


@dataclass(frozen=True, kw_only=True)
class Composite(SmoothedCheck):
    """A weighted sum of check losses, each centred on its quantile of the residuals."""

    equal: bool

    @classmethod
    def at(cls, levels: Floats, equal: bool) -> Composite:
        """Return the loss with equal weights. Unless they are to stay `equal`, `reweighted` estimates them."""
        return cls(levels=levels, weights=np.full(len(levels), 1 / len(levels)), centres=0 * levels, equal=equal)

    def reweighted(self, residuals: Floats, batch: Batch) -> Composite:
        """Give the levels the weights that suit these residuals."""
        return self if self.equal else replace(self, weights=optimal_weights(residuals, self.levels, batch.counts))

    def _centres(self, distribution: Distribution) -> Floats:
        return distribution.quantiles(self.levels)

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """Return Yang and Jiang's Σvₖcₖ: with estimated weights the mean, as far as the centres reach."""
        centres = self._centres(Distribution(residuals, batch.weights))
        return float(
            centres.mean() if self.equal else np.clip(weighted.mean(residuals, batch.weights), *centres[[0, -1]])
        )


def residual_scale(residuals: Floats, distribution: Distribution, weights: Floats | None) -> float:
    """Return a robust standard deviation: the mean deviation from the median, with far values clipped.

    Unlike the median deviation, it stays positive when most residuals are tied.
    """
    lower, median, upper = distribution.quantiles([_SCALE_TAIL, 0.5, 1 - _SCALE_TAIL])
    deviations = np.abs(residuals - median)
    clipped = weighted.mean(np.minimum(deviations, (upper - lower) / 2), weights) / _NORMAL_CLIPPED_DEVIATION
    return max(clipped, _LEAST_SHARE_OF_MEAN * weighted.mean(deviations, weights))
