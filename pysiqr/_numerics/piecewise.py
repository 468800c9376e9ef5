"""Evaluating a piecewise cubic at very many points, in one pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, frozen
from pysiqr._numerics.jit import kernel

_MOST_BUCKETS = 4096  # so many that few hold a knot, and so few that they stay in the cache
_LEAST_SPAN = 1e-300  # dividing by less could overflow


@dataclass(frozen=True)
class Buckets:
    """An even grid that says where to start the search among uneven knots.

    `padded` is the first knot, all knots, and infinity; `density` is the number of buckets in a unit.
    """

    padded: Floats
    starts: Ints
    density: float

    @classmethod
    def over(cls, knots: Floats, low: float, high: float, points: int = _MOST_BUCKETS) -> Buckets:
        """Lay buckets from `low` to `high`, no more than the number of `points` to be placed."""
        count, span = min(max(points, 1), _MOST_BUCKETS), float(high - low)
        # Each bucket's search starts half a bucket early, so that rounding cannot carry it past a point.
        starts = knots.searchsorted(low + (np.arange(count + 1) - 0.5) * (span / count))
        return cls(np.concatenate([knots[:1], knots, [np.inf]]), starts, count / span if span > _LEAST_SPAN else 0.0)


@kernel
def cell_of(x: float, bucket: float, padded: Floats, starts: Ints) -> np.uint64:
    """Count the knots at or below x, given its place among the buckets."""
    one, last = np.uint64(1), np.uint64(len(padded) - 2)
    k = np.uint64(starts[np.uint64(min(bucket, len(starts) - 1.0) if bucket > 0 else 0.0)])
    while x >= padded[k + one] and k < last:
        k += one
    return k


def piecewise(u: Floats, knots: Floats, cubics: Floats, ends: tuple[float, float], scale: float = 1.0) -> Floats:
    """Evaluate at x = scale · u, with u held within `ends`.

    Row k of `cubics` serves the points with k knots at or below them, in powers of x less the last of those
    knots, or less the first knot for row 0.
    """
    buckets, out = Buckets.over(knots, ends[0] * scale, ends[1] * scale, len(u)), np.empty(len(u))
    limits = np.array([*ends, scale, buckets.density], dtype=np.float64)
    _evaluate(frozen(u), buckets.padded, np.ascontiguousarray(cubics), buckets.starts, limits, out)
    return out


@kernel
def _evaluate(u: Floats, padded: Floats, cubics: Floats, starts: Ints, limits: Floats, out: Floats) -> None:
    low, high, scale, density = limits[0], limits[1], limits[2], limits[3]
    for i in range(len(u)):
        if np.isnan(u[i]):
            out[i] = np.nan
            continue
        x = min(max(u[i], low), high) * scale
        k = cell_of(x, (x - low * scale) * density, padded, starts)
        t = x - padded[k]
        out[i] = cubics[k, 0] + t * (cubics[k, 1] + t * (cubics[k, 2] + t * cubics[k, 3]))
