"""Where a link is known, and the lines along which it goes on beyond."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.lattice import Lattice
from pysiqr._numerics.weighted import Distribution

UNBOUNDED = (-np.inf, np.inf)
# A line follows the link's chord over this share of the rows. The tangent at an end rests on too few of them.
_OUTER_SHARE = 0.25
_RANGE_SLACK, _ROUNDING = 1e-9, 1e-14  # shares of the domain's length, and of the size of its ends


@dataclass(frozen=True)
class Domain:
    """The `ends` of an index, and for each the `pivots` at which its chord begins. Infinite ones give flat lines."""

    ends: tuple[float, float]
    pivots: tuple[float, float] = UNBOUNDED

    @classmethod
    def of(cls, u: Floats, weights: Floats | None, low: float, high: float) -> Domain:
        """Place the points by some rows, given the least and the greatest index of all."""
        lattice = Lattice.of(u, weights)

        def quantile(chosen: np.ndarray, level: float, otherwise: float) -> float:
            chosen_weights = None if weights is None else weights[chosen]
            return float(Distribution(u[chosen], chosen_weights).quantiles([level])[0]) if chosen.any() else otherwise

        # Rows that are tied at an end do not count, since they would leave the chord no length.
        lower = quantile(u > lattice.above(low), _OUTER_SHARE, high)
        upper = quantile(u < lattice.below(high), 1 - _OUTER_SHARE, low)
        return cls((lattice.below(low), lattice.above(high)), (lattice.above(lower), lattice.below(upper)))

    def chords(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return the slopes of a function's two chords, along its last axis."""
        ends, pivots = np.array(self.ends), np.array(self.pivots)
        return (function(ends) - function(pivots.clip(*ends))) / (ends - pivots)

    def overshoots(self, u: Floats) -> Floats:
        """Return how far each value lies past the lower end, as a negative number, and past the upper one."""
        return np.array([np.minimum(u - self.ends[0], 0.0), np.maximum(u - self.ends[1], 0.0)])

    def beyond(self, u: Floats) -> np.ndarray:
        """Mark the index values outside the ends by more than rounding."""
        low, high = self.ends
        slack = _RANGE_SLACK * (high - low) + _ROUNDING * max(abs(low), abs(high))
        return (u < low - slack) | (u > high + slack)

    def moved(self, origin: float, length: float) -> Domain:
        """Return the domain of origin + length · u."""
        points = origin + length * np.array([self.ends, self.pivots])
        (low, high), (lower, upper) = points[:, :: 1 if length > 0 else -1].tolist()
        return Domain((low, high), (lower, upper))
