"""A spline along an index of the rows of X, evaluated while each row is read from memory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, frozen
from pysiqr._numerics.jit import kernel, vector_kernel
from pysiqr._numerics.loops import TILE, span
from pysiqr._numerics.piecewise import Buckets, cell_of
from pysiqr._numerics.spline import SplineBasis, SplinePoints

_FEW_COLUMNS = 24


@dataclass(frozen=True)
class IndexSpline:
    """g(constant + (x − centre) @ beta)."""

    basis: SplineBasis
    coefficients: Floats
    constant: float
    beta: Floats
    centre: Floats

    @cached_property
    def _tables(self) -> tuple[Floats, Ints, float, Floats]:
        knots = self.basis.knots
        buckets = Buckets.over(knots, knots[0], knots[-1])
        return buckets.padded, buckets.starts, buckets.density, self.basis.cubics(self.coefficients)

    def subtract_from(self, values: Floats, X: Floats) -> tuple[SplinePoints, Floats, tuple[float, float]]:
        """Take g from each row's value. Return the rows' places among the knots, g′, and the range of the index."""
        cells, offsets, slopes = np.empty(len(X), dtype=np.int64), np.empty(len(X)), np.empty(len(X))
        constant, centre = float(self.constant), np.array(self.centre)
        ends = _subtract(frozen(X), constant, self.beta, centre, *self._tables, values, cells, offsets, slopes)
        return SplinePoints(self.basis.pieces, cells, offsets), slopes, ends


def column_sums(factors: Floats, X: Floats) -> Floats:
    """Return ``factors @ X``. BLAS is slow at that on few columns."""
    if X.shape[1] > _FEW_COLUMNS:
        return factors @ X
    sums = np.zeros(X.shape[1])
    _add_rows(frozen(X), factors, sums)
    return sums


@kernel
def _add_rows(X: Floats, factors: Floats, sums: Floats) -> None:
    last = len(sums) - 1
    for start in range(0, len(X), TILE):
        for a in range(0, len(sums), 4):  # four sums at a time, so that none waits for itself
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            ta, tb, tc, td = sums[a], sums[b], sums[c], sums[d]
            for i in span(start, min(start + TILE, len(X))):
                f = factors[i]
                ta, tb, tc, td = ta + f * X[i, a], tb + f * X[i, b], tc + f * X[i, c], td + f * X[i, d]
            sums[a], sums[b], sums[c], sums[d] = ta, tb, tc, td


@vector_kernel
def _subtract(
    X: Floats,
    constant: float,
    beta: Floats,
    centre: Floats,
    padded: Floats,
    starts: Ints,
    density: float,
    cubics: Floats,
    values: Floats,
    cells: Ints,
    offsets: Floats,
    slopes: Floats,
) -> tuple[float, float]:
    low, high, last = np.inf, -np.inf, len(X) - 1
    for start in range(0, len(X), TILE):
        stop = min(start + TILE, len(X))
        for a in range(start, stop, 4):  # four rows share each coefficient
            i, j, k, m = (
                np.uint64(a),
                np.uint64(min(a + 1, last)),
                np.uint64(min(a + 2, last)),
                np.uint64(min(a + 3, last)),
            )
            ui = uj = uk = um = constant
            for c in range(len(beta)):
                b, z = beta[c], centre[c]
                ui, uj = ui + (X[i, c] - z) * b, uj + (X[j, c] - z) * b
                uk, um = uk + (X[k, c] - z) * b, um + (X[m, c] - z) * b
            offsets[i], offsets[j], offsets[k], offsets[m] = ui, uj, uk, um
        for row in span(start, stop):
            u = offsets[row]
            low, high = u if u < low else low, u if u > high else high
            k = cell_of(u, (u - padded[0]) * density, padded, starts)
            t = u - padded[k]
            cells[row], offsets[row] = k, t
            values[row] -= cubics[k, 0] + t * (cubics[k, 1] + t * (cubics[k, 2] + t * cubics[k, 3]))
            slopes[row] = cubics[k, 1] + t * (2 * cubics[k, 2] + 3 * t * cubics[k, 3])
    return low, high
