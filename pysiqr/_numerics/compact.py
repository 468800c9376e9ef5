"""A matrix that is mostly dummies, held by the codes of its levels so that the dummies are never built."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, block_diagonal

DENSE_CELLS = 1 << 22  # 32 MB: the most of a large matrix that is made dense at a time
_MANY_COLUMNS = 100  # with no more, BLAS is quicker on any matrix of under DENSE_CELLS
_LEAST_SAVING = 16  # cells for each one that is stored; with fewer, the saving is not worth the time
_TRIAL_ROWS = 32  # are enough to show that a matrix is not sparse, or where its columns lie


def is_worth_compacting(shape: tuple[int, ...], stored_a_row: float) -> bool:
    """Tell whether a matrix is large and mostly zeros."""
    n, p = shape
    return (p > _MANY_COLUMNS or n * p > DENSE_CELLS) and p >= _LEAST_SAVING * stored_a_row


def compacted(X: Floats) -> Any:
    """Return X as a `CompactMatrix` if that is worth it, and else as it is."""
    if isinstance(X, CompactMatrix) or not is_worth_compacting(X.shape, 1):
        return X
    if not is_worth_compacting(X.shape, np.count_nonzero(X[:_TRIAL_ROWS]) / _TRIAL_ROWS):
        return X
    is_stored = X != 0
    is_dense = np.count_nonzero(is_stored, axis=0) > len(X) / 2
    is_stored &= ~is_dense
    rows, columns = np.divmod(np.flatnonzero(is_stored), X.shape[1])
    slots = np.arange(len(rows)) - rows.searchsorted(rows)
    if not is_worth_compacting(X.shape, is_dense.sum() + (count := slots.max(initial=-1) + 1)):
        return X
    codes, values = np.zeros((count, len(X)), dtype=np.int64), np.zeros((count, len(X)))
    codes[slots, rows], values[slots, rows] = columns, X[rows, columns]
    return CompactMatrix.of(X.shape[1], np.flatnonzero(is_dense), X.T[is_dense], codes, values)


@dataclass(frozen=True, eq=False)
class CompactMatrix:
    """Row i of X is ``loadings @ dense[:, i]``, plus ``values[:, i]`` in the columns ``codes[:, i]``.

    So a factor takes one code and one value a row, and centring its dummies only changes the `loadings`.
    It stands in for a read-only array, or its transpose. Products cost what is stored, and `of_rows` and a
    choice of many columns stay compact. Any other index gives a dense array, as that of a memory map does.

    Attributes
    ----------
    loadings : ndarray of shape (p, d)
    dense : ndarray of shape (d, n)
    codes, values : ndarray of shape (k, n)
    """

    loadings: Floats
    dense: Floats
    codes: Ints
    values: Floats
    is_transposed: bool = False

    ndim = 2
    __array_priority__ = 1.0  # so that ``array @ self`` is left to `__rmatmul__`

    @classmethod
    def of(cls, p: int, places: Ints, dense: Floats, codes: Ints, values: Floats) -> CompactMatrix:
        """Return a matrix of p columns, of which those at `places` are the rows of `dense`."""
        return cls(1.0 * (np.arange(p)[:, None] == places), dense, codes, values)

    @classmethod
    def stacked(cls, blocks: Sequence[Any]) -> CompactMatrix:
        """Return ``np.vstack(blocks)``, for arrays and transposed compact matrices."""
        none = np.empty((0, blocks[0].shape[1]), dtype=np.int64)
        parts = [
            block if isinstance(block, cls) else cls(np.eye(len(block)), block, none, 0.0 * none) for block in blocks
        ]
        starts = np.cumsum([0, *map(len, blocks)])
        return cls(
            block_diagonal([part.loadings for part in parts]),
            np.vstack([part.dense for part in parts]),
            np.vstack([part.codes + start for part, start in zip(parts, starts, strict=False)]),
            np.vstack([part.values for part in parts]),
            is_transposed=True,
        )

    @property
    def shape(self) -> tuple[int, int]:
        """As for an array."""
        n, p = self.dense.shape[1], len(self.loadings)
        return (p, n) if self.is_transposed else (n, p)

    @property
    def T(self) -> CompactMatrix:
        """As for an array."""
        return replace(self, is_transposed=not self.is_transposed)

    @property
    def stored_a_row(self) -> int:
        """How many numbers each row of data takes."""
        return len(self.dense) + len(self.values)

    def __len__(self) -> int:
        return self.shape[0]

    def of_rows(self, rows: Any) -> CompactMatrix:
        """Select rows of data."""
        return replace(self, dense=self.dense[:, rows], codes=self.codes[:, rows], values=self.values[:, rows])

    def _of_columns(self, columns: Any) -> CompactMatrix:
        """Select distinct columns of X."""
        places, columns = np.full(len(self.loadings), -1), columns if isinstance(columns, slice) else np.array(columns)
        places[columns] = np.arange(len(loadings := self.loadings[columns]))
        codes, is_used = places[self.codes], loadings.any(axis=0)
        values = np.where(codes >= 0, self.values, 0.0)
        is_filled = values.any(axis=1)
        return CompactMatrix(
            loadings[:, is_used],
            self.dense if is_used.all() else self.dense[is_used],
            codes[is_filled].clip(0),
            values[is_filled],
        )

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key, slice(None))
        rows, columns = key[::-1] if self.is_transposed else key
        takes_all_rows, takes_all_columns = (
            isinstance(axis, slice) and axis == slice(None) for axis in (rows, columns)
        )
        part = self.of_rows(rows if np.ndim(rows) or isinstance(rows, slice) else [rows])
        part = part._of_columns(columns if np.ndim(columns) or isinstance(columns, slice) else [columns])
        has_many_dummies = len(part.loadings) - len(part.dense) > _MANY_COLUMNS
        is_large = has_many_dummies or is_worth_compacting(part.shape, part.stored_a_row)
        stays = takes_all_rows and not takes_all_columns and is_large
        if np.isscalar(rows) or np.isscalar(columns):
            return np.asarray(part)[0 if np.isscalar(rows) else ..., 0 if np.isscalar(columns) else slice(None)]
        part = part.T if self.is_transposed else part
        return part if stays else np.asarray(part)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        X = (self.loadings @ self.dense).T if self.is_transposed else self.dense.T @ self.loadings.T  # in C's order
        for codes, values in zip(self.codes, self.values, strict=True):
            X[np.arange(len(X)), codes] += values
        return np.asarray(X.T if self.is_transposed else X, dtype)

    def __mul__(self, factors: Floats | float) -> CompactMatrix:
        """Multiply each row of data by a factor. As NumPy broadcasts, only the transpose can."""
        assert self.is_transposed
        return replace(self, dense=self.dense * factors, values=self.values * factors)

    def __matmul__(self, other: Any) -> Floats:
        if not self.is_transposed:
            cells = (values * other[codes].T for codes, values in zip(self.codes, self.values, strict=True))
            return sum(cells, other.T @ self.loadings @ self.dense).T
        if not isinstance(other, CompactMatrix):
            return self.loadings @ (self.dense @ other) + self._cell_totals(other.T)
        ours = self._cell_totals(other.dense)
        theirs = ours if self.values is other.values and self.dense is other.dense else other._cell_totals(self.dense)
        rows, columns = self.loadings.any(axis=1), other.loadings.any(axis=1)  # dummies that are not centred have none
        product = np.zeros((len(self.loadings), len(other.loadings)))
        product[:, columns] = (ours + self.loadings @ (self.dense @ other.dense.T)) @ other.loadings[columns].T
        product[rows] += self.loadings[rows] @ theirs.T
        for codes, values in zip(self.codes, self.values, strict=True):
            places = codes * product.shape[1] + other.codes
            np.add.at(product.ravel(), places.ravel(), (values * other.values).ravel())
        return product

    def __rmatmul__(self, other: Floats) -> Floats:
        return (self.T @ other.T).T

    def _cell_totals(self, factors: Floats) -> Floats:
        """Sum the cells of each column of X, times a factor for each row of data; or each of several such."""
        codes, p = self.codes.ravel(), len(self.loadings)
        totals = [np.bincount(codes, (self.values * row).ravel(), p) for row in np.atleast_2d(factors)]
        return np.array(totals, dtype=np.float64).reshape(*factors.shape[:-1], p).T

    def standardised(self, centre: Floats, scale: Floats) -> CompactMatrix:
        """Return a row of ones above ((X − centre)/scale)ᵀ."""
        first = self.dense[:, :_TRIAL_ROWS]
        origin = first.sum(axis=1) / max(first.shape[1], 1)  # spares the products a large offset
        loadings = np.column_stack([self.loadings @ origin - centre, self.loadings]) / scale[:, None]
        return CompactMatrix(
            np.vstack([np.eye(1, loadings.shape[1]), loadings]),
            np.vstack([np.ones(len(self)), self.dense - origin[:, None]]),
            self.codes + 1,
            self.values / scale[self.codes],
            is_transposed=True,
        )

    def with_values(self, columns: list[int], values: Floats | float) -> CompactMatrix:
        """Give some columns other values: the same in every row, or with shape (n, columns) each row its own."""
        by_row = np.ndim(values) == 2
        added = np.transpose(values) if by_row else np.ones((1, len(self)))
        is_kept, loadings = np.ones(len(self.loadings)), np.pad(self.loadings, ((0, 0), (0, len(added))))
        is_kept[columns], loadings[columns] = 0.0, 0.0
        loadings[columns, len(self.dense) :] = np.eye(len(columns)) if by_row else np.reshape(values, (-1, 1))
        return CompactMatrix(loadings, np.vstack([self.dense, added]), self.codes, self.values * is_kept[self.codes])

    def extremes(self) -> tuple[Floats, Floats]:
        """Return each column's least and greatest value, for a matrix that is as `of` made it."""
        is_stored = self.values != 0
        codes, values = self.codes[is_stored], self.values[is_stored]
        is_full = np.bincount(codes, minlength=len(self.loadings)) == len(self)
        low, high = np.where(is_full, np.inf, 0.0), np.where(is_full, -np.inf, 0.0)
        np.minimum.at(low, codes, values)
        np.maximum.at(high, codes, values)
        return low + self.loadings @ self.dense.min(axis=1), high + self.loadings @ self.dense.max(axis=1)
