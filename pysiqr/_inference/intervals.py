"""The prediction intervals that files of format 1 hold. No fit makes them any more."""

from dataclasses import dataclass

import numpy as np

from pysiqr._engine.model import Model
from pysiqr._numerics.arrays import Floats


@dataclass(frozen=True)
class ScaledIntervals:
    """A centre, plus multiples of the residuals' size, whose logarithm differs `below` and `above` it.

    Attributes
    ----------
    multiples : ndarray of shape (len(levels), 2)
        Those at the two ends of each level's interval.
    bounds, near_bounds
        An end beyond one of the second moves out to the first.
    """

    centre: Model
    below: Model
    above: Model
    levels: Floats
    multiples: Floats
    bounds: tuple[float, float]
    near_bounds: tuple[float, float]

    def at(self, X: Floats, level: float) -> tuple[Floats, Floats]:
        """Return the ends. Between `levels` the multiples are linear in log(1 − level)."""
        multiples = [np.interp(-np.log1p(-level), -np.log1p(-self.levels), side) for side in self.multiples.T]
        centre = self.centre.at(X)
        lower, upper = (
            (centre + multiple * np.exp((self.below if multiple < 0 else self.above).at(X))).clip(*self.bounds)
            for multiple in multiples
        )
        (least, most), (low, high) = self.bounds, self.near_bounds
        return np.where(lower < low, least, lower), np.where(upper > high, most, upper)
