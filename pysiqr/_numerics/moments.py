"""Means, cross-products and ranges that add up over blocks, and the whitening built on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pysiqr._numerics.arrays import Floats, frozen
from pysiqr._numerics.jit import vector_kernel
from pysiqr._numerics.loops import TILE, add_products, in_blocks, load_tile, mirror
from pysiqr._numerics.matrices import CompactMatrix, gram, stacked
from pysiqr._numerics.positive_definite import inverse_root

# An eigenvalue of the correlation matrix below this is rounding error: the columns are dependent.
SINGULAR = 1e-13
NEARLY_SINGULAR = 1e-4  # a variance inflation of several thousand
_FEW_COLUMNS = 100  # the eigenvectors of more take long
# With more columns, BLAS makes up for the copy that it needs. On fewer rows, a kernel does not repay its compilation.
_KERNEL_COLUMNS, _KERNEL_ROWS = 64, 2000


@dataclass(frozen=True)
class Moments:
    """Summaries of the columns of X followed by y. A NaN or Inf shows in its column's mean.

    `n` counts each of the `rows` as often as it is repeated.
    """

    n: int
    rows: int
    mean: Floats
    scatter: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, X: Floats, y: Floats, counts: Floats | None = None) -> Moments:
        """Summarise one block, which may be empty. Rows are repeated `counts` times."""
        n, q = len(y), X.shape[1] + 1
        sums, lower = np.zeros((3, q)), np.zeros((in_blocks(q), in_blocks(q)))
        sums[1], sums[2] = np.inf, -np.inf
        if n == 0:
            return cls(0, 0, sums[0], lower[:q, :q], sums[1], sums[2])
        with np.errstate(all="ignore"):
            origin = np.append(X[:TILE].mean(axis=0), y[:TILE].mean())  # spares the sums a large offset
            if isinstance(X, CompactMatrix):
                return cls._of_compact(X, y, counts, origin)
            if q <= _KERNEL_COLUMNS and n > _KERNEL_ROWS:
                _accumulate(frozen(X), frozen(y), origin, np.zeros((len(lower), TILE)), sums, lower)
                squares = mirror(lower[:q, :q])
            else:
                both = np.empty((n, q), order="F" if q <= _KERNEL_COLUMNS else "C")  # NumPy is quick on long runs
                both[:, :-1], both[:, -1] = X, y
                sums[1], sums[2] = both.min(axis=0), both.max(axis=0)
                both -= origin
                sums[0], squares = both.sum(axis=0), both.T @ both
            if counts is not None:
                both = np.column_stack([X, y])
                mean = np.average(both, axis=0, weights=counts)
                both -= mean
                return cls(round(counts.sum()), n, mean, (both.T * counts) @ both, sums[1], sums[2])
            shift = sums[0] / n
            return cls(n, n, origin + shift, squares - n * np.outer(shift, shift), sums[1], sums[2])

    @classmethod
    def _of_compact(cls, X: CompactMatrix, y: Floats, counts: Floats | None, origin: Floats) -> Moments:
        columns: Any = X.standardised(origin[:-1], np.ones(X.shape[1]))
        both = stacked([columns, y[None] - origin[-1]])
        squares, (low, high) = gram(both, 1.0 if counts is None else np.sqrt(counts)), X.extremes()
        n, shift = squares[0, 0], squares[0, 1:] / squares[0, 0]
        scatter = squares[1:, 1:] - np.outer(n * shift, shift)
        return cls(round(n), len(y), origin + shift, scatter, np.append(low, y.min()), np.append(high, y.max()))

    def __add__(self, other: Moments) -> Moments:
        if self.n == 0 or other.n == 0:
            return self if self.n else other
        n = self.n + other.n
        with np.errstate(all="ignore"):
            gap = other.mean - self.mean
            scatter = self.scatter + other.scatter + np.outer(gap, gap) * (self.n * other.n / n)
            mean = self.mean + gap * (other.n / n)
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Moments(n, self.rows + other.rows, mean, scatter, low, high)

    def select(self, columns: Sequence[int]) -> Moments:
        """Keep some columns of X, and y."""
        if list(columns) == list(range(len(self.mean) - 1)):
            return self  # with whatever it has already worked out
        k = [*columns, -1]
        return Moments(self.n, self.rows, self.mean[k], self.scatter[np.ix_(k, k)], self.low[k], self.high[k])

    @property
    def sd(self) -> Floats:
        """Standard deviations, with divisor n − 1."""
        return np.sqrt(np.maximum(np.diag(self.scatter), 0.0) / (self.n - 1))

    @cached_property
    def two_valued(self) -> np.ndarray:
        """Which columns of X take two values. Only those have the greatest variance that their range allows."""
        greatest = self.n * (self.high - self.mean) * (self.mean - self.low)
        return (np.abs(self.scatter.diagonal() - greatest) <= 1e-9 * np.abs(greatest))[:-1]

    def are_levels(self, columns: Sequence[int]) -> bool:
        """Tell whether these columns are dummies of zeros and ones, of which no row has two."""
        k = list(columns)
        if not (self.two_valued[k].all() and not self.low[k].any() and (self.high[k] == 1).all()):
            return False
        share = self.mean[k].sum()  # their sum has the variance of a dummy only if it is one
        return bool(self.scatter[k].sum(axis=0)[k].sum() - self.n * share * (1 - share) < 0.5)

    def _correlations(self) -> Floats:
        varies = (self.high > self.low)[:-1]
        scale = np.divide(1.0, self.sd[:-1], out=np.zeros(len(varies)), where=varies)
        return self.scatter[:-1, :-1] * np.outer(scale / (self.n - 1), scale)

    @cached_property
    def _quick_whitening(self) -> Floats | None:
        """A triangular inverse root of the correlations, if there are many and it shows no near dependence."""
        return inverse_root(self._correlations(), NEARLY_SINGULAR) if len(self.mean) > _FEW_COLUMNS else None

    def dependences(self, limit: float = SINGULAR) -> Floats:
        """Return as columns the `principal_axes` whose variance is under a limit, which is at most NEARLY_SINGULAR."""
        if self._quick_whitening is not None:
            return self._quick_whitening[:, :0]
        values, vectors = self.principal_axes
        return vectors[:, values <= limit]

    @cached_property
    def principal_axes(self) -> tuple[Floats, Floats]:
        """The eigenvalues, ascending, and eigenvectors of X's correlation matrix."""
        values, vectors = np.linalg.eigh(self._correlations())
        return values, vectors

    def whitening(self) -> Floats:
        """Return W such that (X − mean) @ W has unit covariance, whatever the columns' units.

        If the columns are dependent, W has one column for each direction in which X varies.
        """
        if self._quick_whitening is not None:
            return self._quick_whitening / self.sd[:-1, None]
        values, vectors = self.principal_axes
        kept = values > SINGULAR
        root = vectors[:, kept] / np.sqrt(values[kept])
        if kept.all():
            root = root @ vectors.T  # the symmetric root is unique, unlike the eigenvectors
        return root / np.where(self.high > self.low, self.sd, np.inf)[:-1, None]


@vector_kernel
def _accumulate(X: Floats, y: Floats, origin: Floats, tile: Floats, sums: Floats, gram: Floats) -> None:
    n, p = X.shape
    for start in range(0, n, TILE):
        width = min(TILE, n - start)
        load_tile(X, start, width, origin, tile)
        for t in range(width):
            tile[p, t] = y[np.uint64(start + t)] - origin[p]
        for c in range(p + 1):
            low, high = sums[1, c] - origin[c], sums[2, c] - origin[c]
            total, records = 0.0, 0
            for t in range(width):
                total += tile[c, t]
                records += (tile[c, t] <= low) | (tile[c, t] >= high)
            sums[0, c] += total
            for i in range(start, start + width if records else start):  # counting vectorises; min and max do not
                value = X[i, c] if c < p else y[i]
                sums[1, c], sums[2, c] = min(sums[1, c], value), max(sums[2, c], value)
        add_products(tile, tile, width, np.True_, gram)
