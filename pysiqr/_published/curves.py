"""The links of the published quantile methods: Gaussian local lines, at every row or at knots."""

from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, spread_positions
from pysiqr._numerics.linear_quantile import composite_quantile
from pysiqr._numerics.links import Curve, fewest_rows, index_scale, widened_range, window_floor
from pysiqr._numerics.loops import SHORT_SUPPORT, neighbour_distances
from pysiqr._numerics.work import track
from pysiqr._published.local_quantile import best_pairs, lines_through, local_quantiles

# A local line needs two distinct index values; R's own fits lose the second at about this many h.
_LAST_NEIGHBOUR = 8.0
# Across a gap wider than this many h, a local line is an extrapolation from one side.
_WIDE_GAP = 4.0
# A link from this many rows is within about 1% of the noise, and larger windows outgrow the cache.
MOST_LINK_ROWS = 1_000_000
# A window is too sparse if it expects under this many rows beyond the quantile. The rows within
# _COUNTED_WINDOW bandwidths are as many as the Gaussian weights add up to.
_LEAST_TAIL_ROWS, _COUNTED_WINDOW = 0.1, 1.25
_TIED = 1e-12  # index values that differ by this share of their range are equal up to rounding
# Knots are this many h apart, or one h from _MANY_ROWS on, and at most _WIDEST_SPACING spreads of the index.
_KNOT_SPACING, _MANY_ROWS, _WIDEST_SPACING = 0.6, 100_000, 0.25


@dataclass(frozen=True)
class LocalCurve(Curve):
    """A link with a knot at every row, and an exact local fit at any point between them.

    `floor` is the bandwidth asked for at each row, and `widths` what a line there needed.
    """

    y: Floats
    order: Ints
    tau: float
    h: float
    floor: Floats
    widths: Floats
    pairs: Ints

    def _value_within(self, u: Floats) -> Floats:
        return self._refine(u, super()._value_within(u), 0)

    def _slope_within(self, u: Floats) -> Floats:
        return self._refine(u, super()._slope_within(u), 1)

    def _refine(self, u: Floats, interpolated: Floats, which: int) -> Floats:
        right = np.clip(np.searchsorted(self.knots, u), 1, len(self.knots) - 1)
        below, above = self.knots[right - 1], self.knots[right]
        between = np.flatnonzero((below < u) & (u < above) & (above - below <= _WIDE_GAP * self.h))
        between = between[np.argsort(u[between])]
        if len(between):
            widths = np.maximum(
                solvable_widths(self.knots, u[between], self.h), np.interp(u[between], self.knots, self.floor)
            )
            interpolated[between] = local_quantiles(self.knots, self.y, self.tau, u[between], widths)[which]
        return interpolated


def local_curve(u: Floats, y: Floats, tau: float, h: float, widen_for_tail: bool = False) -> LocalCurve:
    """Fit the papers' link: a Gaussian local linear τ-quantile at every row. Time is O(n²)."""
    order = np.argsort(u, kind="stable")
    u, y = u[order], y[order]
    floor = _tail_widths(u, tau, h) if widen_for_tail else np.full(len(u), h)
    widths = np.maximum(solvable_widths(u, u, h), floor) if (u[1:] - u[:-1]).max() > _LAST_NEIGHBOUR * h else floor
    pairs = best_pairs(u, y, tau, u, widths)
    return LocalCurve(u, *lines_through(u, y, pairs, u), y, order, tau, h, floor, widths, pairs)


def quantile_curve(u: Floats, y: Floats, tau: float, h: float) -> Curve:
    """Fit local linear τ-quantiles at knots, with wider windows where rows are few. Time is O(n)."""
    if len(u) > MOST_LINK_ROWS:
        sample = np.append(spread_positions(len(u), MOST_LINK_ROWS), [u.argmin(), u.argmax()])
        u, y = u[sample], y[sample]
    order = np.argsort(u)
    u, y = u[order], y[order]
    knots, widths = knots_and_widths(u, h, fewest_rows(tau, len(u)))
    return _clipped_curve(y, knots, *local_quantiles(u, y, tau, knots, widths, SHORT_SUPPORT))


def composite_link(
    u: Floats, y: Floats, levels: Floats, weights: Floats, h: float, row_weights: Floats | None = None
) -> Curve:
    """Fit ĝ = Σvₖaₖ at knots, with wider windows where rows are few."""
    order = np.argsort(u)
    u, y, counts = u[order], y[order], np.ones(len(u)) if row_weights is None else row_weights[order]
    knots, widths = knots_and_widths(u, h, fewest_rows(float(levels.mean()), len(u)))
    fits = np.empty((len(knots), len(levels) + 1))
    for k in track(range(len(knots)), len(knots), "link"):
        near = slice(*np.searchsorted(u, knots[k] + np.array([-1, 1]) * SHORT_SUPPORT * widths[k]))
        fits[k] = local_composite(u[near], y[near], levels, knots[k], widths[k], counts[near])
    return _clipped_curve(y, knots, fits[:, :-1] @ weights, fits[:, -1])


def local_composite(
    u: Floats, y: Floats, levels: Floats, point: float, h: float, weights: Floats | float = 1.0
) -> Floats:
    """Solve Yang and Jiang's (2.5) at one point: return an intercept for each level, then their common slope."""
    z = (u - point) / h
    centre = y[len(y) // 2]
    theta = composite_quantile(z[:, None], y - centre, levels, weights * np.exp(-z * z / 2))
    return np.append(theta[:-1] + centre, theta[-1] / h)


def _clipped_curve(y: Floats, knots: Floats, values: Floats, slopes: Floats) -> Curve:
    """Return the curve, kept within the range of y and a tenth more.

    At an isolated end a wide window follows the dense rows, and its line can run far past the data.
    """
    clipped = np.clip(values, *widened_range(y.min(), y.max()))
    return Curve(knots, clipped, np.where(clipped == values, slopes, 0.0))


# The widths of the windows.


def distinct_values(u: Floats) -> tuple[Floats, Floats]:
    """Return the distinct values of the sorted `u` up to rounding, and their counts."""
    is_edge = np.ones(len(u) + 1, dtype=bool)
    np.greater(u[1:] - u[:-1], _TIED * (u[-1] - u[0]), out=is_edge[1:-1])
    edges = np.flatnonzero(is_edge)
    return u.take(edges[:-1]), np.subtract(edges[1:], edges[:-1], dtype=np.float64)


def solvable_widths(u: Floats, points: Floats, h: float) -> Floats:
    """Return h at each point, or as much more as a line through the sorted `u` needs."""
    _, second = neighbour_distances(*distinct_values(u), points, 0)
    return np.maximum(h, second / _LAST_NEIGHBOUR)


def _tail_widths(u: Floats, tau: float, h: float) -> Floats:
    """Widen the windows that hold too few rows for an extreme quantile; there the fit would follow one row."""
    widths = np.full(len(u), h)
    tail = min(tau, 1 - tau)
    if tail < _LEAST_TAIL_ROWS - 1e-9:  # otherwise the row itself is enough
        low, high = np.searchsorted(u, [u - _COUNTED_WINDOW * h, u + _COUNTED_WINDOW * h])
        sparse = (high - low) * tail < _LEAST_TAIL_ROWS - 1e-9
        widths[sparse] = np.maximum(h, window_floor(*distinct_values(u), u[sparse], fewest_rows(tau, len(u))))
    return widths


def knots_and_widths(u: Floats, h: float, k: int) -> tuple[Floats, Floats]:
    """Choose knots among the sorted `u`, closer than the link can bend, and a window for each."""
    values, counts = distinct_values(u)
    # Even at a spacing of h, interpolation adds a quarter of the smoother's own bias at most.
    spacing = min(h * (_KNOT_SPACING if len(u) < _MANY_ROWS else 1.0), _WIDEST_SPACING * index_scale(u)[1])
    cells = np.floor((values - values[0]) / spacing)
    knots = np.append(values[:-1][np.diff(cells[:-1], prepend=-1.0) > 0], u[-1])
    return knots, np.maximum(h, window_floor(values, counts, knots, k))
