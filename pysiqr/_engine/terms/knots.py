"""Where a curve may bend."""

import numpy as np

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.lattice import Lattice
from pysiqr._numerics.spline import SplineBasis
from pysiqr._numerics.weighted import Distribution

FENCE = 8.0  # an index value this many spreads from the centre is an outlier
_KNOT_TAIL = 0.002  # the share of rows at each end that has no say in where the inner knots lie
_WIDE_GAP = 2.5  # times the usual distance between knots
_TIED = 1e-9  # of the range: nearer values differ by rounding


def spread_knots(index: Distribution, size: int) -> Floats:
    """Average an even grid and a grid of quantiles, for `size` B-splines. The even one keeps knots apart on ties."""
    shares, (middle, spread) = np.arange(size - 2) / (size - 3), index.location_and_scale()
    quantiles = index.quantiles(_KNOT_TAIL + (1 - 2 * _KNOT_TAIL) * shares)
    quantiles = quantiles.clip(middle - FENCE * spread, middle + FENCE * spread)
    low, high = index.values[0], index.values[-1]
    if quantiles[-1] - quantiles[0] < _TIED * (high - low):
        return low + (high - low) * shares
    knots = (quantiles + quantiles[0] + (quantiles[-1] - quantiles[0]) * shares) / 2
    knots[0], knots[-1] = low, high
    return knots


def corners_among_rows(values: Floats, knots: Floats) -> Floats | None:
    """If the sorted `values` have a gap that is wide beside the `knots`' spacing, return values to bend at instead.

    Nothing holds a spline in place across such a gap, so it would swing there to fit the rows beside it.
    """
    gaps = np.flatnonzero(np.diff(values) > _WIDE_GAP * np.median(np.diff(knots)))
    if not len(gaps):
        return None
    tied = _TIED * (values[-1] - values[0])
    distinct = _distinct(values, tied)
    evenly = distinct[np.linspace(0, len(distinct) - 1, len(knots) + 2).round().astype(np.int64)]
    corners = _distinct(np.sort(np.concatenate([evenly, values[gaps], values[gaps + 1]])), tied)
    if len(distinct) > len(evenly):  # these are rows' own values and not doses, and a saved file must not show them
        lattice = Lattice(0.0, 1.0)
        inner = np.array([lattice.above(corner) if corner > 0 else lattice.below(corner) for corner in corners[1:-1]])
        corners = np.unique([corners[0], *inner[(corners[0] < inner) & (inner < corners[-1])], corners[-1]])
    return corners if len(corners) > 2 else None


def knots_around(corners: Floats) -> Floats:
    """Return knots for a broken line, each of whose corners is rounded half the way to its nearer neighbour."""
    gaps = np.diff(corners)
    reach = np.minimum(gaps[:-1], gaps[1:]) / 2
    knots = np.sort(np.concatenate([corners, corners[1:-1] - reach, corners[1:-1] + reach]))
    return _distinct(knots, reach.min() / 2)


def widened(knots: Floats) -> Floats:
    """Move the end knots of a standardised index just off its outermost rows, which a saved file must not show."""
    lattice = Lattice(0.0, 1.0)
    return np.concatenate([[lattice.below(knots[0])], knots[1:-1], [lattice.above(knots[-1])]])


def ramps(basis: SplineBasis, corners: Floats) -> Floats:
    """Return the B-spline coefficients of the line, then for each corner of a ramp that rises away from zero.

    Every ramp costs the same, so where rows are sparse and corners far apart, the curve is stiffer.
    """
    points = basis.greville
    return np.column_stack([points, np.maximum((points[:, None] - corners) * np.where(corners < 0, -1.0, 1.0), 0.0)])


def _distinct(values: Floats, tied: float) -> Floats:
    return values[np.diff(values, prepend=-np.inf) > tied]
