"""Local linear least squares from binned sums, with leave-one-out cross-validation.

The sums add up over blocks of rows, so the same smoother serves memory and a cluster.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, frozen, typical_size
from pysiqr._numerics.jit import kernel, vector_kernel
from pysiqr._numerics.links import Curve, fewest_rows, index_scale, window_floor
from pysiqr._numerics.loops import SHORT_REACH, bell, neighbour_distances, span, window

# Columns of the sums, with d = u − centre; the centred covariates follow them.
COUNT, D, DD, Y, DY, YY, X0 = range(7)
MAX_LEVERAGE = 0.9
LADDER = np.geomspace(0.015, 4.0, 26)  # bandwidths tried, in units of the index's spread
_STRETCH = 4.0  # bins are four times as wide this many spreads from the centre


@dataclass(frozen=True)
class Grid:
    """Bins that widen away from the centre and cover the whole line, so any tail has a home."""

    centre: float
    scale: float
    size: int

    @classmethod
    def around(cls, u: Floats, n: int) -> Grid:
        """Lay a grid for n rows whose index is distributed like `u`."""
        return cls(*index_scale(u), 256 if n <= 2000 else 512 if n <= 50_000 else 1024)

    def midpoints(self) -> Floats:
        """Return the index value in the middle of each bin."""
        t = (2 * np.arange(self.size) + 1) / self.size - 1
        return self.centre + self.scale * _STRETCH * t / (1 - np.abs(t))


@kernel
def bin_number(d: float, scale: float, size: int) -> np.uint64:
    """Return the bin of a row whose index lies `d` from the grid's centre."""
    return np.uint64(min(int((d / (_STRETCH * scale + abs(d)) + 1) * (size / 2)), size - 1))


@kernel
def add_to_bin(sums: Floats, b: np.uint64, d: float, y: float) -> None:
    """Add one row's index and response to bin `b`."""
    sums[b, COUNT] += 1
    sums[b, D] += d
    sums[b, DD] += d * d
    sums[b, Y] += y
    sums[b, DY] += d * y
    sums[b, YY] += y * y


@kernel
def _fill_bins(
    u: Floats,
    y: Floats,
    X: Floats,
    centre: float,
    level: float,
    mean: Floats,
    scale: float,
    sums: Floats,
    ranks: Ints,
    places: Ints,
) -> tuple[float, float]:
    """Fill `sums` and `places`, and return the least and greatest index. `ranks` is scratch space."""
    low, high = np.inf, -np.inf
    for i in range(len(u)):
        low, high = min(low, u[i]), max(high, u[i])
        b = places[i] = bin_number(u[i] - centre, scale, len(sums))
        add_to_bin(sums, b, u[i] - centre, y[i] - level)
        for c in range(X.shape[1]):
            sums[b, X0 + c] += X[i, c] - mean[c]
    occupied = 0
    for k in range(len(sums)):
        ranks[k] = occupied
        occupied += sums[k, COUNT] > 0
    for i in range(len(u)):
        places[i] = ranks[np.uint64(places[i])]
    return low, high


@dataclass(frozen=True)
class Smooth:
    """Local linear fits at the occupied bins: of y, and of the centred X (one row a bin)."""

    curve: Curve
    covariates: Floats
    leverage: Floats


class Bins:
    """The occupied bins of a grid. `ends` are the least and greatest index, `level` y's origin."""

    def __init__(self, grid: Grid, sums: Floats, ends: tuple[float, float], level: float) -> None:
        self.grid, self.ends, self.level = grid, ends, level
        self.occupied = np.flatnonzero(sums[:, COUNT])
        sums = sums[self.occupied].T
        self.count = np.array(sums[COUNT])
        self.n = int(self.count.sum())
        offset = sums[D] / self.count
        self.position = grid.centre + offset
        self._means = np.ascontiguousarray(np.vstack([sums[Y], sums[X0:]]) / self.count)
        mean_y = self._means[0]
        self._within = (sums[DD] - sums[D] * offset, sums[DY] - sums[D] * mean_y, sums[YY] - sums[Y] * mean_y)
        self._floor = window_floor(self.position, self.count, self.position, fewest_rows(0.5, self.n))

    @classmethod
    def of(cls, u: Floats, y: Floats) -> Bins:
        """Bin an index and a response held in memory."""
        return cls.with_places(u, y)[0]

    @classmethod
    def with_places(
        cls, u: Floats, y: Floats, X: Floats | None = None, mean: Floats | None = None
    ) -> tuple[Bins, Ints]:
        """Bin X − mean too, if given; also return each row's place among the occupied bins."""
        X, mean = (np.empty((len(u), 0)), np.empty(0)) if X is None or mean is None else (X, mean)
        grid, level = Grid.around(u, len(u)), float(y.mean())
        sums, places = np.zeros((grid.size, X0 + len(mean))), np.empty(len(u), dtype=np.int64)
        ranks = np.empty(grid.size, dtype=np.int64)
        ends = _fill_bins(
            frozen(u), frozen(y), frozen(X), grid.centre, level, np.array(mean), grid.scale, sums, ranks, places
        )
        return cls(grid, sums, ends, level), places

    def _fit(self, h: float, means: Floats) -> tuple[Floats, Floats, Floats]:
        values, extras = np.empty(means.shape), np.empty((3, len(self.count)))
        _local_lines(self.position, self.count, means, np.maximum(h, self._floor), values, extras)
        return values, extras[0], extras[1]

    def smooth(self, h: float) -> Smooth:
        """Fit with a Gaussian kernel of standard deviation h, widened where rows are few."""
        values, slopes, leverage = self._fit(h, self._means)
        return Smooth(self._curve(values[0] + self.level, slopes), values[1:].T, leverage)

    def sharpen(self, curve: Curve, h: float) -> Curve:
        """Add back what a second smoothing would take away (Tukey's twicing), to cut a curve's bias."""
        values, slopes = curve.value(self.position) - self.level, curve.slope(self.position)
        again, slopes_again, _ = self._fit(h, values[None])
        return self._curve(2 * values - again[0] + self.level, 2 * slopes - slopes_again)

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
        return np.maximum(yy + slopes * (slopes * dd - 2 * dy), 0.0) + self.count * (self._means[0] - values) ** 2

    def squared_error(self, h: float) -> float:
        """Return the mean squared residual."""
        values, slopes, _ = self._fit(h, self._means[:1])
        return float(self._squares(values[0], slopes).sum() / self.n)

    def cross_validate(
        self, ladder: Floats = LADDER, weights: Floats | float = 1.0, free: int = 0
    ) -> tuple[float, float]:
        """Return the best bandwidth on the ladder, and its mean squared leave-one-out error.

        A direction with `free` parameters can be tuned to wiggles of the noise, which then pass
        for signal. So a narrower bandwidth must win by more than that tuning can gain.
        """
        errors = np.empty(len(ladder))
        for k, h in enumerate(ladder * self.grid.scale):
            values, slopes, leverage = self._fit(h, self._means[:1])
            errors[k] = (weights * self._squares(values[0], slopes) / (1 - leverage) ** 2).sum()
        # Of bandwidths that tie up to rounding, as on noise-free data, take the widest.
        tolerance = (1e-9 + free / self.n) * errors.min() + 1e-13 * (
            self._within[2].sum() + self.count @ self._means[0] ** 2
        )
        best = np.flatnonzero(errors <= errors.min() + tolerance)[-1]
        return float(ladder[best] * self.grid.scale), float(errors[best] / self.n)

    @cached_property
    def trust(self) -> Floats:
        """Weights that fade to zero where the index is too sparse or too far out to follow the link.

        The fade is soft because a hard cut makes the iterations cycle.
        """
        k = min(fewest_rows(0.5, self.n), self.n // 8 + 2)
        gap = neighbour_distances(self.position, self.count, self.position, k)[0]
        remoteness = np.maximum(gap / 2, np.abs(self.position - self.grid.centre) / 15) / self.grid.scale
        return np.clip(2 - remoteness, 0.0, 1.0)


def local_spread(u: Floats, residuals: Floats) -> Curve:
    """Return a very smooth, positive measure of the residuals' size along the index."""
    size = np.abs(residuals)
    logs = np.log(size + 0.15 * (typical_size(size) or 1.0))
    bins = Bins.of(u, logs)
    curve = bins.smooth(0.8 * bins.grid.scale).curve
    # A local line can run wild at an isolated end.
    values = np.exp(np.clip(curve.values, logs.min(), logs.max()))
    return Curve(curve.knots, values, values * curve.slopes)


@vector_kernel
def _local_lines(
    position: Floats, count: Floats, means: Floats, widths: Floats, values: Floats, extras: Floats
) -> None:
    """Fill `values` for every row of `means`; `extras` gets the first row's slopes, and leverages."""
    weights = extras[2]
    for a in range(len(position)):
        here, inverse = position[a], 1 / widths[a]
        low, high = window(position, here, SHORT_REACH * widths[a])
        s0, s1, s2 = 0.0, 0.0, 0.0
        for b in span(low, high):
            d = position[b] - here
            weights[b] = count[b] * bell(d * inverse)
            s0 += weights[b]
            s1 += weights[b] * d
            s2 += weights[b] * d * d
        determinant = s0 * s2 - s1 * s1
        extras[1, a] = min(s2 / determinant, MAX_LEVERAGE)
        for c in range(len(means)):
            t0, t1 = 0.0, 0.0
            for b in span(low, high):
                t0 += weights[b] * means[c, b]
                t1 += weights[b] * means[c, b] * (position[b] - here)
            values[c, a] = (s2 * t0 - s1 * t1) / determinant
            if c == 0:
                extras[0, a] = (s0 * t1 - s1 * t0) / determinant
