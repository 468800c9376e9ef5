"""Estimated link functions, and the two ways to fit a quantile link."""

import math
from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, spread_positions, thin
from pysiqr._numerics.local_quantile import best_pairs, lines_through, local_quantiles
from pysiqr._numerics.loops import SHORT_REACH, neighbour_distances

# A local line needs two distinct index values; R's own fits lose the second at about this many h.
_LAST_NEIGHBOUR = 8.0
# Across a gap wider than this many h, a local line is an extrapolation from one side.
_WIDE_GAP = 4.0
# A link from this many rows is within about 1% of the noise, and larger windows outgrow the cache.
MOST_LINK_ROWS = 1_000_000


@dataclass(frozen=True)
class Curve:
    """A link known at sorted knots: linear between them, and held at its end values beyond."""

    knots: Floats
    values: Floats
    slopes: Floats

    def value(self, u: Floats) -> Floats:
        """Return g(u)."""
        return np.interp(u, self.knots, self.values)

    def slope(self, u: Floats) -> Floats:
        """Return g′(u), taken at the nearer end for u beyond the knots."""
        return np.interp(u, self.knots, self.slopes)


@dataclass(frozen=True)
class LocalCurve(Curve):
    """A link with a knot at every row, and an exact local fit at any point between them."""

    y: Floats
    order: Ints
    tau: float
    h: float
    widths: Floats
    pairs: Ints

    def value(self, u: Floats) -> Floats:
        """Return g(u)."""
        return self._refine(u, super().value(u), 0)

    def slope(self, u: Floats) -> Floats:
        """Return g′(u), taken at the nearer end for u beyond the knots."""
        return self._refine(u, super().slope(u), 1)

    def _refine(self, u: Floats, interpolated: Floats, part: int) -> Floats:
        right = np.clip(np.searchsorted(self.knots, u), 1, len(self.knots) - 1)
        below, above = self.knots[right - 1], self.knots[right]
        between = np.flatnonzero((below < u) & (u < above) & (above - below <= _WIDE_GAP * self.h))
        between = between[np.argsort(u[between])]
        if len(between):
            widths = solvable_widths(self.knots, u[between], self.h)
            interpolated[between] = local_quantiles(self.knots, self.y, self.tau, u[between], widths)[part]
        return interpolated


def distinct_places(u: Floats) -> tuple[Floats, Floats]:
    """Return the distinct values of the sorted `u`, and their counts; rounding is no distinction."""
    is_edge = np.ones(len(u) + 1, dtype=bool)
    np.greater(u[1:] - u[:-1], 1e-12 * (u[-1] - u[0]), out=is_edge[1:-1])
    edges = np.flatnonzero(is_edge)
    return u.take(edges[:-1]), np.subtract(edges[1:], edges[:-1], dtype=np.float64)


def solvable_widths(u: Floats, points: Floats, h: float) -> Floats:
    """Return h at each point, or as much more as a line through the sorted `u` needs."""
    _, second = neighbour_distances(*distinct_places(u), points, 0)
    return np.maximum(h, second / _LAST_NEIGHBOUR)


def local_curve(u: Floats, y: Floats, tau: float, h: float) -> LocalCurve:
    """Fit the papers' link: a Gaussian local linear τ-quantile at every row. Time is O(n²)."""
    order = np.argsort(u, kind="stable")
    u, y = u[order], y[order]
    widths = solvable_widths(u, u, h) if np.diff(u).max() > _LAST_NEIGHBOUR * h else np.full(len(u), h)
    pairs = best_pairs(u, y, tau, u, widths)
    return LocalCurve(u, *lines_through(u, y, pairs, u), y, order, tau, h, widths, pairs)


def index_scale(u: Floats) -> tuple[float, float]:
    """Return a centre and a spread that outliers do not move; the spread is the sd if u is normal."""
    sample = np.sort(thin(u))
    low, high = sample[len(sample) // 20], sample[-1 - len(sample) // 20]
    return float(low + high) / 2, float(
        (high - low) / 3.29 if high - low > 1e-9 * (sample[-1] - sample[0]) else u.std()
    )


def fewest_rows(tau: float, n: int) -> int:
    """Return how many rows a window should hold: ten, and five beyond the quantile."""
    return min(max(10, math.ceil(5 / min(tau, 1 - tau) - 1e-9)), max(n // 2, 2))


def window_floor(places: Floats, counts: Floats, points: Floats, k: int) -> Floats:
    """Return the least width at each point: half the way to its k-th row, and two places in reach."""
    kth, second = neighbour_distances(places, counts, points, k)
    return np.maximum(kth / 2, second / (0.95 * SHORT_REACH))


def knots_and_widths(u: Floats, h: float, k: int) -> tuple[Floats, Floats]:
    """Choose knots among the sorted `u`, closer than the link can bend, and a window for each."""
    places, counts = distinct_places(u)
    # Even at a spacing of h, interpolation adds a quarter of the smoother's own bias at most.
    spacing = min(h * (0.6 if len(u) < 100_000 else 1.0), 0.25 * index_scale(u)[1])
    cells = np.floor((places - places[0]) / spacing)
    knots = np.append(places[:-1][np.diff(cells[:-1], prepend=-1.0) > 0], u[-1])
    return knots, np.maximum(h, window_floor(places, counts, knots, k))


def quantile_curve(u: Floats, y: Floats, tau: float, h: float) -> Curve:
    """Fit local linear τ-quantiles at knots, with wider windows where rows are few. Time is O(n)."""
    if len(u) > MOST_LINK_ROWS:
        sample = np.append(spread_positions(len(u), MOST_LINK_ROWS), [u.argmin(), u.argmax()])
        u, y = u[sample], y[sample]
    order = np.argsort(u)
    u, y = u[order], y[order]
    knots, widths = knots_and_widths(u, h, fewest_rows(tau, len(u)))
    return held_near(y, knots, *local_quantiles(u, y, tau, knots, widths, SHORT_REACH))


def held_near(y: Floats, knots: Floats, values: Floats, slopes: Floats) -> Curve:
    """Return the curve, kept within the range of y and a tenth more.

    At an isolated end a wide window follows the dense rows, and its line can run far past the data.
    """
    low, high = y.min(), y.max()
    held = np.clip(values, low - 0.1 * (high - low), high + 0.1 * (high - low))
    return Curve(knots, held, np.where(held == values, slopes, 0.0))
