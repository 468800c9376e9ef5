"""Array types, and the few small operations that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pysiqr._numerics.jit import kernel

Floats = NDArray[np.floating[Any]]  # always float64; NumPy's stubs lose the width in linear algebra
Ints = NDArray[np.int64]

_TRANSPOSED_ROWS = 32  # at a time, so that they stay in the fastest cache
_CONVERTED_CELLS = 1 << 22  # at a time, so that a memory map or a compact matrix is never made dense whole


def frozen(array: Floats) -> Floats:
    """Return a read-only, C-ordered float64 view, copying only if the layout demands it.

    Kernels take data matrices in this one form, so that each compiles once.
    """
    plain = type(array) is np.ndarray and array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned
    view = (array if plain else np.require(array, np.float64, ["C", "A", "E"])).view()
    view.flags.writeable = False
    return view


def unit(vector: Floats) -> Floats:
    """Scale to length one, with the first non-zero entry positive."""
    scaled = vector / np.abs(vector).max()
    return scaled * (np.sign(scaled[scaled.nonzero()[0][0]]) / np.sqrt(scaled @ scaled))


def block_diagonal(blocks: list[Floats]) -> Floats:
    """Set matrices along a diagonal, in a tenth of SciPy's time for small ones."""
    matrix = np.zeros((sum(map(len, blocks)), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return matrix


def extent(values: Floats) -> float:
    """Return the range, at half the cost of ``np.ptp`` on few values."""
    return float(values[values.argmax()] - values[values.argmin()])


def thin(values: Floats, limit: int = 4096) -> Floats:
    """Return at most `limit` evenly spaced entries: enough for a scale or a threshold."""
    return values[:: -(-len(values) // limit)]


def middle(values: Floats) -> float:
    """Return a value near the median, at a fraction of the cost of ``np.median``."""
    sample = thin(values)
    return float(np.partition(sample, len(sample) // 2)[len(sample) // 2])


def typical_size(values: Floats) -> float:
    """Return the median absolute value, or the mean one where most values are zero."""
    return middle(np.abs(thin(values))) or float(np.abs(values).mean())


def check_loss(residuals: Floats, tau: float) -> float:
    """Return the mean of e(τ − 1[e < 0])."""
    return float(tau * residuals.mean() - np.minimum(residuals, 0.0).mean())


def midranks(values: Floats) -> Floats:
    """Return average ranks divided by n + 1."""
    _, level, count = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(count) - (count - 1) / 2) / (len(values) + 1))[level]


def spread_positions(n: int, size: int) -> Ints:
    """Pick `size` of `n` rows, one from each equal stretch; the same rows on every call."""
    if size >= n:
        return np.arange(n)
    edges = np.arange(size + 1) * n // size
    return edges[:-1] + (np.random.default_rng(0).random(size) * np.diff(edges)).astype(np.int64)


def project(X: Floats, direction: Floats, centre: Floats | None = None) -> Floats:
    """Return (X − centre) @ direction. Unlike in BLAS, equal rows give equal results."""
    out = np.empty(len(X))
    origin = np.zeros(len(direction)) if centre is None else np.array(centre)
    size = _CONVERTED_CELLS // max(len(direction), 1)
    for start in range(0, len(X), size):
        part = slice(start, start + size)
        _project(frozen(X[part]), np.array(direction), origin, out[part])
    return out


@kernel
def _project(X: Floats, direction: Floats, centre: Floats, out: Floats) -> None:
    for i in range(X.shape[0]):
        total = 0.0
        for c in range(X.shape[1]):
            total += (X[i, c] - centre[c]) * direction[c]
        out[i] = total


def standardised_columns(X: Floats, centre: Floats, scale: Floats) -> Floats:
    """Return a row of ones above ((X − centre)/scale)ᵀ. Loops over rows vectorise in this layout."""
    columns = np.empty((X.shape[1] + 1, len(X)))
    columns[0] = 1.0
    _transpose(frozen(X), np.array(centre), 1 / scale, columns)
    return columns


@kernel
def _transpose(X: Floats, centre: Floats, factor: Floats, columns: Floats) -> None:
    for start in range(0, len(X), _TRANSPOSED_ROWS):
        for c in range(X.shape[1]):
            origin, multiple = centre[c], factor[c]
            for i in range(np.uint64(start), np.uint64(min(start + _TRANSPOSED_ROWS, len(X)))):
                columns[c + 1, i] = (X[i, c] - origin) * multiple


def add_by_group(columns: Floats, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
    """Add ``factors[i] * columns[:, i]`` to ``out[groups[i], start:]``."""
    _add_by_group(np.ascontiguousarray(columns), np.array(factors), np.array(groups, dtype=np.int64), out, start)


@kernel
def _add_by_group(columns: Floats, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
    for i in range(len(factors)):
        group, factor = np.uint64(groups[i]), factors[i]
        for c in range(len(columns)):
            out[group, np.uint64(start + c)] += factor * columns[c, i]
