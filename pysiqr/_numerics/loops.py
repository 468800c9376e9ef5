"""Building blocks of the vectorised inner loops."""

from collections.abc import Iterator

import numpy as np

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.jit import kernel, vector_kernel, whole
from pysiqr._numerics.work import checkpoint

# The Gaussian kernel is cut this many bandwidths from its centre, where it vanishes in double precision.
FULL_SUPPORT = 8.5
# A shorter cut, which drops weights below 0.0004, for fits that need not match R's digits.
SHORT_SUPPORT = 4.0
# Rows are transposed this many at a time, to stay in the fastest cache. Not a power of two, whose
# strides would collide there.
TILE = 264
BLOCK = 3
_ROWS_A_CALL = 20_000_000  # a kernel visits this many rows in a small part of a second


def batches(count: int, cost: int) -> Iterator[slice]:
    """Cut `count` items, each visiting `cost` rows, into kernel calls short enough to hear Ctrl-C."""
    size = _ROWS_A_CALL // cost + 1
    for start in range(0, count, size):
        checkpoint()
        yield slice(start, min(start + size, count))


@kernel
def span(low: int, high: int) -> range:
    """Count with unsigned indices: Numba's check for negative ones blocks vectorisation."""
    return range(np.uint64(low), np.uint64(high))


@vector_kernel
def bell(z: float) -> float:
    """Return exp(−z²/2) for |z| ≤ FULL_SUPPORT, with absolute error below 1e-13.

    The (5, 5) Padé approximant raised to the 32nd power vectorises; the library's exp does not.
    """
    x = z * z * (1 / 64)
    square = x * x
    even, odd = 30240 + square * (3360 + square * 30), x * (15120 + square * (420 + square))
    e = (even - odd) / (even + odd)
    for _ in range(5):
        e *= e
    return e


@kernel
def window(u: Floats, centre: float, radius: float) -> tuple[int, int]:
    """Return the slice of the sorted `u` that lies within `radius` of `centre`."""
    low, high = whole(0), whole(0)
    stride = 1
    while stride < len(u):
        stride *= 2
    while stride:
        if low + stride <= len(u) and u[low + stride - 1] < centre - radius:
            low += stride
        if high + stride <= len(u) and u[high + stride - 1] <= centre + radius:
            high += stride
        stride //= 2
    return low, high


@kernel
def load_tile(X: Floats, start: int, width: int, origin: Floats, tile: Floats) -> None:
    """Copy `width` rows of X, less `origin`, into the columns of `tile`."""
    for t in range(width):
        for c in range(X.shape[1]):
            tile[c, t] = X[np.uint64(start + t), c] - origin[c]


@vector_kernel
def add_products(left: Floats, right: Floats, width: int, lower: np.bool_, out: Floats) -> None:
    """Add ``left[:, :width] @ right[:, :width].T`` to `out`; or with `lower`, at least its lower triangle.

    Both need a multiple of three rows. Nine sums at a time stay in registers, which beats BLAS on small matrices.
    `lower` is NumPy's bool because Numba would compile once more for each of Python's.
    """
    for a in range(0, len(left), BLOCK):
        for b in range(0, a + 1 if lower else len(right), BLOCK):
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for t in range(width):
                x0, x1, x2 = left[a, t], left[a + 1, t], left[a + 2, t]
                y0, y1, y2 = right[b, t], right[b + 1, t], right[b + 2, t]
                s00, s01, s02 = s00 + x0 * y0, s01 + x0 * y1, s02 + x0 * y2
                s10, s11, s12 = s10 + x1 * y0, s11 + x1 * y1, s12 + x1 * y2
                s20, s21, s22 = s20 + x2 * y0, s21 + x2 * y1, s22 + x2 * y2
            sums = s00, s01, s02, s10, s11, s12, s20, s21, s22
            for k in range(BLOCK * BLOCK):
                out[a + k // BLOCK, b + k % BLOCK] += sums[k]


def in_blocks(count: int) -> int:
    """Round a number of rows up to what `add_products` needs."""
    return count + -count % BLOCK


def mirror(lower: Floats) -> Floats:
    """Complete a symmetric matrix from its lower triangle."""
    return np.where(np.tri(len(lower), dtype=bool), lower, lower.T)


def neighbour_distances(places: Floats, counts: Floats, points: Floats, k: int) -> tuple[Floats, Floats]:
    """Return each point's distance to its k-th nearest row, and to its second nearest place.

    `places` holds two or more sorted, distinct values, with ``counts[i]`` rows at ``places[i]``.
    """
    out = np.empty((2, len(points)))
    _walk_outwards(np.array(places), np.array(counts, dtype=np.float64), np.array(points), k, out)
    return out[0], out[1]


@kernel
def _walk_outwards(places: Floats, counts: Floats, points: Floats, k: int, out: Floats) -> None:
    for j in range(len(points)):
        right = window(places, points[j], 0.0)[0]
        left, rows = right - 1, 0.0
        out[0, j] = 0.0
        for visited in range(len(places)):
            if rows >= k and visited >= 2:
                break
            if right == len(places) or (left >= 0 and points[j] - places[left] < places[right] - points[j]):
                place, left = left, left - 1
            else:
                place, right = right, right + 1
            if rows < k:
                out[0, j] = abs(places[place] - points[j])
            if visited == 1:
                out[1, j] = abs(places[place] - points[j])
            rows += counts[place]
