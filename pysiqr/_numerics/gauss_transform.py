"""Gaussian kernel sums at every row, to ten digits, in time linear in n.

A Gaussian of width h is the convolution of two of width h/√2, and the trapezoid rule does that
integral with exponentially small error. So each row spreads onto a short stretch of a grid, and
reads the same stretch back.
"""

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.jit import vector_kernel
from pysiqr._numerics.loops import bell

_SPACING = 0.45  # in units of h; the rule's relative error is 2·exp(−π²/(2·0.45²)) = 5e-11
_NODES = 24


class GaussTransform:
    """Sums with the weights wᵢⱼ ∝ exp(−((uᵢ − uⱼ)/h)²/2)."""

    def __init__(self, u: Floats, h: float) -> None:
        self._h = h
        position = (u - u.min()) / (_SPACING * h)
        cell = np.floor(position)
        self._fraction = position - cell
        if cell.max() > _NODES * len(u):  # close up the empty stretches, to bound the memory
            cells, rank = np.unique(cell, return_inverse=True)
            cell = np.cumsum(np.minimum(np.diff(cells, prepend=0.0), _NODES))[rank]
        self._first = cell.astype(np.int64)
        self._weights = np.empty((len(u), _NODES))
        _weigh_nodes(self._fraction, self._weights)

    def sums(self, values: Floats) -> tuple[Floats, Floats]:
        """Return Σⱼ wᵢⱼ·values[j] and its derivative in uᵢ alone, for `values` of shape (n, k)."""
        grid = np.zeros((values.shape[1], self._first.max() + _NODES))
        sums, slopes = np.empty(values.shape), np.empty(values.shape)
        _spread_and_read(self._first, self._fraction, self._weights, np.ascontiguousarray(values), grid, sums, slopes)
        return sums, slopes * (2 * _SPACING / self._h)


@vector_kernel
def _weigh_nodes(fraction: Floats, weights: Floats) -> None:
    for i in range(len(fraction)):
        for node in range(weights.shape[1]):
            weights[i, node] = bell((node - (_NODES // 2 - 1) - fraction[i]) * (_SPACING * np.sqrt(2.0)))


@vector_kernel
def _spread_and_read(
    first: Ints, fraction: Floats, weights: Floats, values: Floats, grid: Floats, sums: Floats, slopes: Floats
) -> None:
    n, columns = values.shape
    for i in range(n):
        for k in range(columns):
            value = values[i, k]
            for node in range(_NODES):
                grid[k, np.uint64(first[i] + node)] += weights[i, node] * value
    for i in range(n):
        for k in range(columns):
            total, moment = 0.0, 0.0
            for node in range(_NODES):
                term = weights[i, node] * grid[k, np.uint64(first[i] + node)]
                total += term
                moment += term * node
            sums[i, k] = total
            slopes[i, k] = moment - total * (_NODES // 2 - 1 + fraction[i])
