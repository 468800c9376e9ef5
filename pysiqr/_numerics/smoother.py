"""Local linear least squares from binned sums, with leave-one-out cross-validation.

It chooses the bandwidths of the published methods.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysiqr._numerics.arrays import Floats, frozen, typical_size
from pysiqr._numerics.jit import kernel, vector_kernel
from pysiqr._numerics.links import Curve, fewest_rows, index_scale, window_floor
from pysiqr._numerics.loops import SHORT_SUPPORT, bell, neighbour_distances, span, window

# Columns of the sums, with d = u − centre.
COUNT, D, DD, Y, DY, YY, _SUMS = range(7)
_MAX_LEVERAGE = 0.9  # keeps the leave-one-out error of an isolated row finite
_BINS = ((2000, 256), (50_000, 512), (np.inf, 1024))  # up to so many rows, so many bins
_BANDWIDTHS = np.geomspace(0.015, 4.0, 26)  # bandwidths tried, in units of the index's spread
_STRETCH = 4.0  # bins are four times as wide this many spreads from the centre
_FAR_SPREADS = 15.0  # rows further from the centre fade out of cross-validation
_LOG_FLOOR = 0.15  # of the typical residual: keeps the logarithm of a residual near zero finite
_SPREAD_BANDWIDTH = 0.8  # in spreads of the index


@dataclass(frozen=True)
class BinEdges:
    """Bins that widen away from the centre and cover the whole line, however long the tails."""

    centre: float
    scale: float
    size: int

    @classmethod
    def around(cls, u: Floats) -> BinEdges:
        """Lay a grid along an index."""
        return cls(*index_scale(u), next(size for rows, size in _BINS if len(u) <= rows))


@kernel
def _fill_bins(u: Floats, y: Floats, centre: float, level: float, scale: float, sums: Floats) -> tuple[float, float]:
    """Fill `sums`, and return the least and greatest index."""
    low, high, size = np.inf, -np.inf, len(sums)
    for i in range(len(u)):
        low, high = min(low, u[i]), max(high, u[i])
        d, response = u[i] - centre, y[i] - level
        b = np.uint64(min(int((d / (_STRETCH * scale + abs(d)) + 1) * (size / 2)), size - 1))
        sums[b, COUNT] += 1
        sums[b, D] += d
        sums[b, DD] += d * d
        sums[b, Y] += response
        sums[b, DY] += d * response
        sums[b, YY] += response * response
    return low, high


@dataclass(frozen=True)
class BinFits:
    """Local linear fits at the occupied bins, and the leverage of a row in each."""

    curve: Curve
    leverage: Floats


class Bins:
    """The occupied bins of a grid. `ends` are the least and greatest index, `level` y's origin."""

    def __init__(self, grid: BinEdges, sums: Floats, ends: tuple[float, float], level: float) -> None:
        self.grid, self.ends, self.level = grid, ends, level
        sums = sums[np.flatnonzero(sums[:, COUNT])].T
        self.count = np.array(sums[COUNT])
        self.n = int(self.count.sum())
        offset = sums[D] / self.count
        self.position = grid.centre + offset
        self._mean = mean_y = sums[Y] / self.count
        self._within = (sums[DD] - sums[D] * offset, sums[DY] - sums[D] * mean_y, sums[YY] - sums[Y] * mean_y)
        self._floor = window_floor(self.position, self.count, self.position, fewest_rows(0.5, self.n))

    @classmethod
    def of(cls, u: Floats, y: Floats) -> Bins:
        """Bin an index and a response held in memory."""
        grid, level = BinEdges.around(u), float(y.mean())
        sums = np.zeros((grid.size, _SUMS))
        return cls(grid, sums, _fill_bins(frozen(u), frozen(y), grid.centre, level, grid.scale, sums), level)

    def _fit(self, h: float) -> Floats:
        """Return the values, the slopes and the leverages at the bins."""
        fits = np.empty((4, len(self.count)))
        _local_lines(self.position, self.count, self._mean, np.maximum(h, self._floor), fits)
        return fits[:3]

    def smooth(self, h: float) -> BinFits:
        """Fit with a Gaussian kernel of standard deviation h, widened where rows are few."""
        values, slopes, leverage = self._fit(h)
        return BinFits(self._curve(values + self.level, slopes), leverage)

    def _curve(self, values: Floats, slopes: Floats) -> Curve:
        """Extend fits at the bins to the ends of the index."""
        low, high = min(self.ends[0], self.position[0]), max(self.ends[1], self.position[-1])
        first = values[0] + slopes[0] * (low - self.position[0])
        last = values[-1] + slopes[-1] * (high - self.position[-1])
        return Curve(
            np.concatenate([[low], self.position, [high]]),
            np.concatenate([[first], values, [last]]),
            np.concatenate([slopes[:1], slopes, slopes[-1:]]),
        )

    def _squares(self, values: Floats, slopes: Floats) -> Floats:
        dd, dy, yy = self._within
        return np.maximum(yy + slopes * (slopes * dd - 2 * dy), 0.0) + self.count * (self._mean - values) ** 2

    def cross_validate(self, weights: Floats | float = 1.0) -> float:
        """Return the bandwidth of least leave-one-out error."""
        errors = np.empty(len(_BANDWIDTHS))
        for k, h in enumerate(_BANDWIDTHS * self.grid.scale):
            values, slopes, leverage = self._fit(h)
            errors[k] = (weights * self._squares(values, slopes) / (1 - leverage) ** 2).sum()
        # Of bandwidths that tie up to rounding, as on noise-free data, take the widest.
        tolerance = 1e-9 * errors.min() + 1e-13 * (self._within[2].sum() + self.count @ self._mean**2)
        best = np.flatnonzero(errors <= errors.min() + tolerance)[-1]
        return float(_BANDWIDTHS[best] * self.grid.scale)

    @cached_property
    def trimming_weights(self) -> Floats:
        """Weights that fade to zero where the index is too sparse or too far out to follow the link."""
        k = min(fewest_rows(0.5, self.n), self.n // 8 + 2)
        gap = neighbour_distances(self.position, self.count, self.position, k)[0]
        remoteness = np.maximum(gap / 2, np.abs(self.position - self.grid.centre) / _FAR_SPREADS) / self.grid.scale
        return np.clip(2 - remoteness, 0.0, 1.0)


def local_spread(u: Floats, residuals: Floats) -> Curve:
    """Return a very smooth, positive measure of the residuals' size along the index."""
    size = np.abs(residuals)
    logs = np.log(size + _LOG_FLOOR * (typical_size(size) or 1.0))
    bins = Bins.of(u, logs)
    curve = bins.smooth(_SPREAD_BANDWIDTH * bins.grid.scale).curve
    # A local line can overshoot at an isolated end.
    values = np.exp(np.clip(curve.values, logs.min(), logs.max()))
    return Curve(curve.knots, values, values * curve.slopes)


@vector_kernel
def _local_lines(position: Floats, count: Floats, means: Floats, widths: Floats, fits: Floats) -> None:
    """Fill the rows of `fits` with values, slopes and leverages; its last is scratch space."""
    weights = fits[3]
    for a in range(len(position)):
        here, inverse = position[a], 1 / widths[a]
        low, high = window(position, here, SHORT_SUPPORT * widths[a])
        s0, s1, s2 = 0.0, 0.0, 0.0
        for b in span(low, high):
            d = position[b] - here
            weights[b] = count[b] * bell(d * inverse)
            s0 += weights[b]
            s1 += weights[b] * d
            s2 += weights[b] * d * d
        determinant = s0 * s2 - s1 * s1
        t0, t1 = 0.0, 0.0
        for b in span(low, high):
            t0 += weights[b] * means[b]
            t1 += weights[b] * means[b] * (position[b] - here)
        fits[0, a], fits[1, a] = (s2 * t0 - s1 * t1) / determinant, (s0 * t1 - s1 * t0) / determinant
        fits[2, a] = min(s2 / determinant, _MAX_LEVERAGE)
