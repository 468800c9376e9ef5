"""Summaries of weighted values. A whole-number weight acts exactly as that many repeats; None is equal weights."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from pysiqr._numerics.arrays import Floats

NORMAL_90_PERCENT_RANGE = 3.29  # in standard deviations
_FAR_SHARE, FAR_GAP = 0.05, 10.0  # absurd values are at most this share of all, and so many times the size of the rest
_EITHER_SIDE = np.array([-1e-11, 1e-11])  # of a level, by more than rounding


def total(values: Floats, weights: Floats | None) -> float:
    """Return Σwᵢvᵢ."""
    return float(values.sum() if weights is None else values @ weights)


def squares(values: Floats, weights: Floats | None) -> float:
    """Return Σwᵢvᵢ²."""
    return float(values @ (values if weights is None else values * weights))


def mean(values: Floats, weights: Floats | None) -> float:
    """Return Σwᵢvᵢ/Σwᵢ."""
    return total(values, weights) / (len(values) if weights is None else float(weights.sum()))


def variance(values: Floats, weights: Floats | None) -> float:
    """Return the mean squared deviation from the mean."""
    return mean((values - mean(values, weights)) ** 2, weights)


def far_limit(deviations: Floats) -> float:
    """Return a size that only absurd values pass: twice that of the last one before a wide gap, or else of the largest.

    Ties at zero do not count, since the rest may be few.
    """
    sizes = deviations[deviations > 0]
    if not len(sizes):
        return np.inf
    start = max(int(len(sizes) * (1 - _FAR_SHARE)) - 1, 0)
    top = np.sort(np.partition(sizes, start)[start:])
    return 2 * float(top[np.argmax(np.append(top[1:] > FAR_GAP * top[:-1], True))])


def mean_size(deviations: Floats, weights: Floats | None) -> float:
    """Return the mean of some absolute deviations, with absurd ones taken at the `far_limit`."""
    return mean(np.minimum(deviations, far_limit(deviations)), weights)


class Distribution:
    """The empirical distribution of weighted values, sorted once."""

    def __init__(self, values: Floats, weights: Floats | None) -> None:
        if weights is None:
            self.values, self._cumulative = np.sort(values), np.arange(1.0, len(values) + 1)
        else:
            order = np.argsort(values)
            self.values, self._cumulative = values[order], np.cumsum(weights[order])

    def standardised(self, centre: float, scale: float) -> "Distribution":
        """Return the distribution of (value − centre)/scale, without sorting again."""
        moved = copy(self)
        moved.values = (self.values - centre) / scale
        return moved

    def quantiles(self, levels: Floats | Sequence[float]) -> Floats:
        """Invert the distribution function, taking the middle where it is flat."""
        mass = float(self._cumulative[-1])
        places = self._cumulative.searchsorted(np.add.outer(_EITHER_SIDE, levels) * mass)
        below, above = self.values.take(places, mode="clip")
        return (below + above) / 2

    def location_and_scale(self) -> tuple[float, float]:
        """Return a centre and a spread that outliers do not move; for normal values, the mean and sd."""
        low, high = self.quantiles([0.05, 0.95]).tolist()
        whole = float(self.values[-1] - self.values[0])
        width = high - low if high - low > 1e-9 * whole else whole
        return (low + high) / 2, width / NORMAL_90_PERCENT_RANGE


def interpolated_quantiles(values: Floats, levels: Sequence[float], weights: Floats | None) -> Floats:
    """Return R's default quantiles, for weights that count rows."""
    if weights is None:
        return np.interp(np.multiply(levels, len(values) - 1), np.arange(len(values)), np.sort(values))
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    ranks = np.multiply(levels, cumulative[-1] - 1)
    whole = np.floor(ranks)
    below, above = (values[order].take(cumulative.searchsorted(whole + k), mode="clip") for k in (0.5, 1.5))
    return below + (ranks - whole) * (above - below)
