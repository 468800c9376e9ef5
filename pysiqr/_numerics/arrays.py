"""Array types, and the few small operations that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # always float64; NumPy's stubs lose the width in linear algebra
Ints = NDArray[np.int64]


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


def unit_jacobian(vector: Floats) -> Floats:
    """Return the derivative of vector/‖vector‖."""
    length = np.linalg.norm(vector)
    return (np.eye(len(vector)) - np.outer(vector, vector) / length**2) / length


def tangent_basis(direction: Floats, axes: Floats | None = None) -> Floats:
    """Return orthonormal columns perpendicular to a unit vector, by a Householder reflection; or `axes` times them."""
    axes = np.eye(len(direction)) if axes is None else axes
    v = direction.copy()
    v[0] += 1.0 if v[0] >= 0 else -1.0
    return axes[:, 1:] - (axes @ v / abs(v[0]))[:, None] * v[1:]


def block_diagonal(blocks: list[Floats]) -> Floats:
    """Set matrices along a diagonal, in a tenth of SciPy's time for small ones."""
    matrix = np.zeros((sum(map(len, blocks)), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return matrix


def plus_diagonal(matrix: Floats, diagonal: Floats) -> Floats:
    """Return ``matrix + np.diag(diagonal)``, without building the second."""
    total = matrix.copy()
    total.flat[:: len(total) + 1] += diagonal
    return total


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
