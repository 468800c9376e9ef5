"""Gaussian kernel sums at every row, to ten digits, in time linear in n.

A Gaussian of width h is the convolution of two of width h/√2, and the trapezoid rule does that integral on a grid
with exponentially small error. Within one cell of the grid, a row's weights on the nodes are polynomials in its
position. So each cell's rows are reduced to moments, which give the sums in every cell as polynomials.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.jit import vector_kernel, whole
from pysiqr._numerics.loops import span

_SPACING = 0.45  # in units of h; the rule's relative error is 2·exp(−π²/(2·0.45²)) = 5e-11
_NODES, _POWERS = 24, 12
_PART_ROWS = 2048  # the values of so many rows stay in the cache


@cache
def _node_weights() -> Floats:
    """Return each node's weight as a polynomial in the distance from the middle of a cell: shape (powers, nodes)."""
    points = np.polynomial.chebyshev.chebpts1(_POWERS) / 2
    distances = np.arange(_NODES) - (_NODES - 1) / 2 - points[:, None]
    return np.linalg.solve(np.vander(points, increasing=True), np.exp(-((_SPACING * distances) ** 2)))


class GaussTransform:
    """Sums of k values a row, with the weights wᵢⱼ ∝ exp(−((uᵢ − uⱼ)/h)²/2).

    The rows are visited in `parts`, in the order of their cells. The values of a part have shape (k, rows).
    """

    def __init__(self, u: Floats, h: float) -> None:
        self._width = _SPACING * h
        position = (u - u.min()) / self._width
        cell = position.astype(np.int64)
        self._order = np.argsort(cell.astype(np.min_scalar_type(cell.max())), kind="stable")  # short ones sort quickest
        self._offset, gaps = (position - cell - 0.5)[self._order], np.diff(cell[self._order], prepend=-1)
        self._cell = np.cumsum(gaps > 0) - 1
        # Empty stretches are closed up, to bound the memory.
        self._nodes = np.cumsum(np.minimum(gaps[gaps > 0], _NODES))[:, None] + np.arange(_NODES)

    def parts(self) -> Iterator[tuple[slice, Ints]]:
        """Yield each part, and its rows."""
        for start in range(0, len(self._order), _PART_ROWS):
            yield slice(start, start + _PART_ROWS), self._order[start : start + _PART_ROWS]

    def no_moments(self, k: int) -> Floats:
        """Return zeros to which rows can be added."""
        return np.zeros((k, len(self._nodes), _POWERS))

    def add(self, moments: Floats, part: slice, values: Floats) -> None:
        """Add the values of some rows to their cells' moments."""
        _add_moments(self._cell[part], self._offset[part], np.array(values, order="C"), moments)

    def polynomials(self, moments: Floats) -> Floats:
        """Return Σⱼ wᵢⱼ·values[:, j] as a polynomial in each cell, from the moments of all rows."""
        grids = (np.bincount(self._nodes.ravel(), (moment @ _node_weights()).ravel()) for moment in moments)
        return np.array([grid[self._nodes] @ _node_weights().T for grid in grids])

    def of(self, values: Floats) -> Floats:
        """Return the `polynomials` of all rows' values, which have shape (n, k)."""
        moments = self.no_moments(values.shape[1])
        for part, rows in self.parts():
            self.add(moments, part, values.take(rows, axis=0).T)
        return self.polynomials(moments)

    def derivatives(self, polynomials: Floats) -> Floats:
        """Differentiate the sums in uᵢ alone."""
        return np.roll(polynomials * (np.arange(_POWERS) / self._width), -1, axis=2)

    def at(self, polynomials: Floats, part: slice) -> Floats:
        """Evaluate at some rows."""
        values = np.empty((len(polynomials), len(self._cell[part])))
        _evaluate(self._cell[part], self._offset[part], polynomials, values)
        return values


@vector_kernel
def _end_of_cell(cell: Ints, start: int) -> int:
    stop = start + 1
    while stop < len(cell) and cell[stop] == cell[start]:
        stop += 1
    return stop


@vector_kernel
def _add_moments(cell: Ints, offset: Floats, values: Floats, moments: Floats) -> None:
    """Sum four powers in a pass, and leave in `values` what the next pass starts from."""
    stop = whole(0)
    while stop < len(cell):
        start, stop = stop, _end_of_cell(cell, stop)
        for k in range(len(values)):
            row, sums = values[k], moments[k, cell[start]]
            for power in range(0, _POWERS, 4):
                s0 = s1 = s2 = s3 = 0.0
                for i in span(start, stop):
                    t, square, value = offset[i], offset[i] * offset[i], row[i]
                    s0, s1, s2, s3 = s0 + value, s1 + value * t, s2 + value * square, s3 + value * square * t
                    row[i] = value * square * square
                for j, total in enumerate((s0, s1, s2, s3)):
                    sums[power + j] += total


@vector_kernel
def _evaluate(cell: Ints, offset: Floats, polynomials: Floats, values: Floats) -> None:
    stop = whole(0)
    while stop < len(cell):
        start, stop = stop, _end_of_cell(cell, stop)
        for k in range(len(values)):
            row, coefficients = values[k], polynomials[k, cell[start]]
            for i in span(start, stop):
                total = 0.0
                for power in range(_POWERS):
                    total = total * offset[i] + coefficients[_POWERS - 1 - power]
                row[i] = total
