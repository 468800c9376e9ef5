"""Cubic B-splines that continue as straight lines beyond their end knots."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, frozen
from pysiqr._numerics.jit import kernel, vector_kernel
from pysiqr._numerics.loops import TILE, span

ORDER = 4  # a cubic has four coefficients, and four B-splines are non-zero at any point


def derivative_of(cubics: Floats) -> Floats:
    """Differentiate polynomials, whose coefficients lie along the last axis."""
    return cubics @ np.diag(np.arange(1.0, ORDER), -1)


@dataclass(frozen=True)
class SplineBasis:
    """The ``len(knots) + 2`` B-splines on distinct, increasing knots, the two ends among them."""

    knots: Floats

    @property
    def size(self) -> int:
        """The number of B-splines."""
        return len(self.knots) + 2

    @cached_property
    def _padded(self) -> Floats:
        return np.concatenate([self.knots[:1].repeat(ORDER - 1), self.knots, self.knots[-1:].repeat(ORDER - 1)])

    @cached_property
    def greville(self) -> Floats:
        """Where each B-spline is centred. As coefficients, these give the line g(u) = u."""
        return (self._padded[1:-3] + self._padded[2:-2] + self._padded[3:-1]) / 3

    @cached_property
    def pieces(self) -> Floats:
        """Each cell's four B-splines as polynomials, with shape (cells, 4, 4)."""
        pieces = np.zeros((len(self.knots) + 1, ORDER, ORDER))
        _fill_pieces(self._padded, pieces)
        return pieces

    def at(self, u: Floats) -> SplinePoints:
        """Find the cell of each point."""
        cells, offsets = np.empty(len(u), dtype=np.int64), np.empty(len(u))
        locate(u if u.flags.carray and u.dtype == np.float64 else np.array(u, np.float64), self.knots, cells, offsets)
        return SplinePoints(self.pieces, cells, offsets)

    def cubics(self, coefficients: Floats) -> Floats:
        """Return a spline as a polynomial in each cell, with shape (cells, 4)."""
        first = np.clip(np.arange(len(self.pieces)) - 1, 0, self.size - ORDER)
        return np.einsum("cj,cjp->cp", coefficients[first[:, None] + np.arange(ORDER)], self.pieces)

    def interpolate(self, values: Floats) -> Floats:
        """Return the coefficients of the spline that takes these values at the `greville` points."""
        return np.linalg.solve(self.at(self.greville).design().T, values)


@dataclass(frozen=True)
class SplinePoints:
    """Points on a basis: each one's cell, and its distance from that cell's left knot."""

    pieces: Floats
    cells: Ints
    offsets: Floats

    def curve(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the values and the slopes of a spline."""
        out, cubics = np.empty((2, len(self.cells))), np.empty((len(self.pieces), ORDER))
        spline_at(self.pieces, np.array(coefficients), self.cells, self.offsets, cubics, out)
        return out[0], out[1]

    def curves(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return `curve` for each row of `coefficients`. The points are those of each spline in turn."""
        cells, offsets = self.cells.reshape(len(coefficients), -1), self.offsets.reshape(len(coefficients), -1)
        out, cubics = np.empty((len(cells), 2, cells.shape[1])), np.empty((len(self.pieces), ORDER))
        _splines_at(self.pieces, np.ascontiguousarray(coefficients), cells, offsets, cubics, out)
        return out[:, 0], out[:, 1]

    def sums_by_row(self, factors: Floats) -> Floats:
        """Return `sums` for each row of `factors`. The points are those of each row in turn."""
        cells, offsets = self.cells.reshape(factors.shape), self.offsets.reshape(factors.shape)
        moments, sums = np.zeros((len(cells), len(self.pieces), ORDER)), np.zeros((len(cells), len(self.pieces) + 1))
        _sum_splines_by_row(self.pieces, cells, offsets, factors, moments, sums)
        return sums

    def derivative(self) -> SplinePoints:
        """Return the same points on the B-splines' derivatives."""
        return SplinePoints(derivative_of(self.pieces), self.cells, self.offsets)

    def design(self, factors: Floats | None = None) -> Floats:
        """Return the B-splines at the points, each point times any factor, with shape (size, n)."""
        out = np.zeros((len(self.pieces) + 1, len(self.cells)))
        fill_splines(
            self.pieces, self.cells, self.offsets, np.ones(len(self.cells)) if factors is None else factors, out
        )
        return out

    def sums(self, factors: Floats) -> Floats:
        """Return ΣfᵢB(uᵢ)."""
        moments, sums = np.zeros((len(self.pieces), ORDER)), np.zeros(len(self.pieces) + 1)
        sum_splines(self.pieces, self.cells, self.offsets, factors, moments, sums)
        return sums

    def add_by_group(self, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
        """Add fᵢB(uᵢ) to ``out[groups[i], start:]``."""
        _add_by_group(self.pieces, self.cells, self.offsets, factors, np.array(groups, dtype=np.int64), out, start)


@kernel
def _fill_pieces(padded: Floats, pieces: Floats) -> None:
    """Write each cell's four B-splines as polynomials in the distance from its left knot.

    This is the Cox–de Boor recursion, applied to polynomials. The outer two cells hold the tangents.
    """
    last = len(pieces) - 1
    for cell in range(1, last):
        piece, k = pieces[cell], cell + 2
        piece[0, 0] = 1.0
        for degree in range(1, ORDER):
            for j in range(degree - 1, -1, -1):
                low, high = padded[k + j + 1 - degree], padded[k + j + 1]
                for power in range(degree, -1, -1):
                    lower_power = piece[j, power - 1] if power else 0.0
                    rising = ((padded[k] - low) * piece[j, power] + lower_power) / (high - low)
                    piece[j + 1, power] += rising
                    piece[j, power] -= rising
    left, right = 3 / (padded[4] - padded[3]), 3 / (padded[last + 2] - padded[last + 1])
    pieces[0, 0, 0], pieces[0, 0, 1], pieces[0, 1, 1] = 1.0, -left, left
    pieces[last, 3, 0], pieces[last, 3, 1], pieces[last, 2, 1] = 1.0, right, -right


@vector_kernel
def locate(u: Floats, knots: Floats, cells: Ints, offsets: Floats) -> None:
    """Count the knots below each point, which vectorises and so beats a binary search."""
    for start in range(0, len(u), TILE):
        stop = min(start + TILE, len(u))
        for i in span(start, stop):
            cells[i] = 0
        for knot in knots:
            for i in span(start, stop):
                cells[i] += u[i] >= knot
        for i in span(start, stop):
            offsets[i] = u[i] - knots[np.uint64(max(cells[i] - 1, 0))]


@vector_kernel
def spline_at(pieces: Floats, coefficients: Floats, cells: Ints, offsets: Floats, cubics: Floats, out: Floats) -> None:
    """Write a spline's values and slopes to the two rows of `out`, and its polynomials to `cubics`."""
    for cell in range(len(pieces)):
        first = min(max(cell - 1, 0), len(pieces) - 3)
        for power in range(ORDER):
            cubics[cell, power] = 0.0
            for j in range(ORDER):
                cubics[cell, power] += coefficients[first + j] * pieces[cell, j, power]
    for i in range(len(cells)):
        c, t = np.uint64(cells[i]), offsets[i]
        out[0, i] = cubics[c, 0] + t * (cubics[c, 1] + t * (cubics[c, 2] + t * cubics[c, 3]))
        out[1, i] = cubics[c, 1] + t * (2 * cubics[c, 2] + 3 * t * cubics[c, 3])


@vector_kernel
def _cubic(pieces: Floats, c: np.uint64, j: int, t: float) -> float:
    return pieces[c, j, 0] + t * (pieces[c, j, 1] + t * (pieces[c, j, 2] + t * pieces[c, j, 3]))


@vector_kernel
def fill_splines(pieces: Floats, cells: Ints, offsets: Floats, factors: Floats, out: Floats) -> None:
    """Write each point's four B-splines, times its factor, to its column of `out`."""
    for i in range(len(cells)):
        c, t = np.uint64(cells[i]), offsets[i]
        first = min(max(cells[i] - 1, 0), len(pieces) - 3)
        for j in range(ORDER):
            out[np.uint64(first + j), i] = factors[i] * _cubic(pieces, c, j, t)


@vector_kernel
def _add_by_group(
    pieces: Floats, cells: Ints, offsets: Floats, factors: Floats, groups: Ints, out: Floats, start: int
) -> None:
    for i in range(len(cells)):
        first = start + min(max(cells[i] - 1, 0), len(pieces) - 3)
        for j in range(ORDER):
            out[np.uint64(groups[i]), np.uint64(first + j)] += factors[i] * _cubic(
                pieces, np.uint64(cells[i]), j, offsets[i]
            )


@vector_kernel
def sum_splines(pieces: Floats, cells: Ints, offsets: Floats, factors: Floats, moments: Floats, sums: Floats) -> None:
    """Add ΣfᵢB(uᵢ) to `sums`, by way of each cell's `moments`, which must hold zeros."""
    for i in range(len(cells)):
        c, term = np.uint64(cells[i]), factors[i]
        for power in range(ORDER):
            moments[c, power] += term
            term *= offsets[i]
    for cell in range(len(pieces)):
        for j in range(ORDER):
            for power in range(ORDER):
                sums[min(max(cell - 1, 0), len(pieces) - 3) + j] += pieces[cell, j, power] * moments[cell, power]


@kernel
def _splines_at(
    pieces: Floats, coefficients: Floats, cells: Ints, offsets: Floats, cubics: Floats, out: Floats
) -> None:
    for k in range(len(cells)):
        spline_at(pieces, coefficients[k], cells[k], offsets[k], cubics, out[k])


@kernel
def _sum_splines_by_row(
    pieces: Floats, cells: Ints, offsets: Floats, factors: Floats, moments: Floats, sums: Floats
) -> None:
    for k in range(len(cells)):
        sum_splines(pieces, cells[k], offsets[k], factors[k], moments[k], sums[k])


# Evaluating a piecewise cubic at very many points, in one pass.

_BUCKETS_A_KNOT, _MOST_BUCKETS = 100, 4096  # so many that few hold a knot, and so few that they stay in the cache
_LEAST_SPAN = 1e-300  # dividing by less could overflow


@dataclass(frozen=True)
class Piecewise:
    """A cubic in each cell between knots, with an even grid of *buckets* that says where to start the search.

    Row k of `cubics` serves the points with k knots at or below them, in powers of x less the last of those knots,
    or less the first knot for row 0. `padded` is the first knot, all knots, and infinity. `density` is the number of
    buckets in a unit, from the `low` end on.
    """

    cubics: Floats
    padded: Floats
    starts: Ints
    density: float
    low: float
    high: float

    @classmethod
    def of(cls, knots: Floats, cubics: Floats, low: float, high: float) -> Piecewise:
        """Lay the buckets from `low` to `high`."""
        count, span = min(_BUCKETS_A_KNOT * len(knots), _MOST_BUCKETS), float(high - low)
        # Each bucket's search starts half a bucket early, so that rounding cannot carry it past a point.
        starts = knots.searchsorted(low + (np.arange(count + 1) - 0.5) * (span / count))
        padded, density = np.concatenate([knots[:1], knots, [np.inf]]), count / span if span > _LEAST_SPAN else 0.0
        return cls(np.ascontiguousarray(cubics), padded, starts, density, float(low), float(high))

    def at(self, u: Floats, scale: float = 1.0) -> Floats:
        """Evaluate at x = scale · u, which is held between the ends."""
        out = np.empty(len(u))
        _evaluate(frozen(u), scale, self.low, self.high, self.padded, self.starts, self.density, self.cubics, out)
        return out


@kernel
def cell_of(x: float, bucket: float, padded: Floats, starts: Ints) -> np.uint64:
    """Count the knots at or below x, given its place among the buckets."""
    one, last = np.uint64(1), np.uint64(len(padded) - 2)
    k = np.uint64(starts[np.uint64(min(bucket, len(starts) - 1.0) if bucket > 0 else 0.0)])
    while x >= padded[k + one] and k < last:
        k += one
    return k


@kernel
def _evaluate(
    u: Floats,
    scale: float,
    low: float,
    high: float,
    padded: Floats,
    starts: Ints,
    density: float,
    cubics: Floats,
    out: Floats,
) -> None:
    for i in range(len(u)):
        if np.isnan(u[i]):
            out[i] = np.nan
            continue
        x = min(max(u[i] * scale, low), high)
        k = cell_of(x, (x - low) * density, padded, starts)
        t = x - padded[k]
        out[i] = cubics[k, 0] + t * (cubics[k, 1] + t * (cubics[k, 2] + t * cubics[k, 3]))


# A spline along an index of the rows of X, evaluated while each row is read from memory.


def subtract_spline(
    values: Floats, X: Floats, constant: float, beta: Floats, centre: Floats, basis: SplineBasis, g: Piecewise
) -> tuple[SplinePoints, Floats, tuple[float, float]]:
    """Take g(constant + (x − centre) @ beta) from each row's value.

    Return the rows' places among the knots of g's `basis`, g′, and the range of the index.
    """
    cells, offsets, slopes = np.empty(len(X), dtype=np.int64), np.empty(len(X)), np.empty(len(X))
    tables = g.padded, g.starts, g.density, g.cubics
    ends = _subtract(frozen(X), float(constant), beta, np.array(centre), *tables, values, cells, offsets, slopes)
    return SplinePoints(basis.pieces, cells, offsets), slopes, ends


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
