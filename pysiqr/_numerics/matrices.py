"""What the package does with a matrix of data, whether it is an array or a `CompactMatrix`.

X has a row for each row of data. `columns` and a `design` are transposed, since loops over rows vectorise that way.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, block_diagonal, frozen
from pysiqr._numerics.jit import kernel

# A matrix that is mostly dummies, held by the codes of its levels so that the dummies are never built.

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


# Operations on either kind.

_SAME_ROW = 1e-13  # of the columns' ranges: nearer rows differ by rounding
_TRANSPOSED_ROWS = 32  # at a time, so that they stay in the fastest cache


def is_compact(matrix: Any) -> bool:
    """Tell whether a matrix is a `CompactMatrix`."""
    return isinstance(matrix, CompactMatrix)


def stored_a_row(X: Floats) -> int:
    """Return how many numbers each row takes."""
    return X.stored_a_row if isinstance(X, CompactMatrix) else X.shape[1]


def pieces(X: Any) -> Iterator[slice]:
    """Cut the rows into at least one piece of at most DENSE_CELLS, so that a memory map is never read whole."""
    size = max(DENSE_CELLS // max(X.shape[1], 1), 1)
    return (slice(start, start + size) for start in range(0, len(X) or 1, size))


def rows_of(X: Floats, positions: Ints | slice) -> Floats:
    """Return ``X[positions]``. NumPy's ``take`` is three times as quick, but would first copy a scattered X whole."""
    if isinstance(X, CompactMatrix):
        return X.of_rows(positions)
    is_plain = type(X) is np.ndarray and X.flags.c_contiguous
    if is_plain and isinstance(positions, np.ndarray) and positions.dtype != bool:
        return X.take(positions, axis=0)
    return X[positions]


def ranges(X: Floats) -> Floats:
    """Return the range of each column."""
    low, high = X.extremes() if isinstance(X, CompactMatrix) else (X.min(axis=0), X.max(axis=0))
    return high - low


def with_values(X: Floats, columns: Sequence[int], values: Floats | float) -> Any:
    """Return a copy in which some columns have the same values in every row."""
    if isinstance(X, CompactMatrix):
        return X.with_values(list(columns), values)
    changed = np.array(X)
    changed[:, columns] = values
    return changed


def project(X: Floats, direction: Floats, centre: Floats | None = None) -> Floats:
    """Return (X − centre) @ direction. Unlike in BLAS, equal rows give equal results."""
    origin = np.zeros(len(direction)) if centre is None else np.array(centre)
    if isinstance(X, CompactMatrix):
        cells = (direction[X.codes] * X.values).sum(axis=0)
        return project(X.dense.T, direction @ X.loadings) - origin @ direction + cells
    out = np.empty(len(X))
    for part in pieces(X):
        _project(frozen(X[part]), np.array(direction), origin, out[part])
    return out


@kernel
def _project(X: Floats, direction: Floats, centre: Floats, out: Floats) -> None:
    for i in range(X.shape[0]):
        total = 0.0
        for c in range(X.shape[1]):
            total += (X[i, c] - centre[c]) * direction[c]
        out[i] = total


def standardised_columns(X: Floats, centre: Floats, scale: Floats, chosen: Ints | None = None) -> Floats:
    """Return a row of ones above ((X − centre)/scale)ᵀ, for all columns of X or the `chosen` ones."""
    if isinstance(X, CompactMatrix):
        return X.standardised(centre, scale) if chosen is None else standardised_columns(X[:, chosen], centre, scale)
    columns = np.empty((len(centre) + 1, len(X)))
    columns[0] = 1.0
    _transpose(frozen(X), np.arange(len(centre)) if chosen is None else chosen, np.array(centre), 1 / scale, columns)
    return columns


@kernel
def _transpose(X: Floats, chosen: Ints, centre: Floats, factor: Floats, columns: Floats) -> None:
    for start in range(0, len(X), _TRANSPOSED_ROWS):
        for k in range(len(chosen)):
            c, origin, multiple = np.uint64(chosen[k]), centre[k], factor[k]
            for i in range(np.uint64(start), np.uint64(min(start + _TRANSPOSED_ROWS, len(X)))):
                columns[k + 1, i] = (X[i, c] - origin) * multiple


def stacked(blocks: Sequence[Floats]) -> Any:
    """Put the blocks of a design one above the other."""
    return CompactMatrix.stacked(blocks) if any(map(is_compact, blocks)) else np.concatenate(blocks)


@lru_cache(maxsize=8)
def random_weights(p: int) -> Floats:
    """Return the same p numbers on every call: a combination of columns that tells different rows apart."""
    return frozen(np.random.default_rng(0).uniform(1, 2, p))


def level_codes(X: Floats, dummies: Sequence[int]) -> Ints:
    """Return each row's level of a factor: 0 for its baseline, and k for its k-th dummy. One column may hold codes."""
    numbers = np.bincount(dummies, np.arange(1.0, len(dummies) + 1), X.shape[1]).astype(np.float64)
    return np.round(X @ numbers).astype(np.int64)


def row_groups(X: Floats, *more: Floats | Ints) -> Ints:
    """Give rows the same number, from 0, if they agree in X up to rounding, and exactly in the `more` vectors.

    Rows are compared by one random combination of the columns. The numbers rise with it, and so with a lone column.
    """
    spans = ranges(X)
    mix = random_weights(len(spans)) / np.where(spans > 0, spans, np.inf)
    key = project(X, mix, X[0])
    order = np.lexsort((key, *more)) if more else np.argsort(key)
    is_new = np.diff(key[order]) > _SAME_ROW
    for values in more:
        is_new |= np.diff(values[order]) != 0
    groups = np.zeros(len(key), dtype=np.int64)
    groups[order[1:]] = np.cumsum(is_new)
    return groups


def gram(design: Floats, factors: Floats | float = 1.0) -> Floats:
    """Return Σfᵢ²dᵢdᵢᵀ over the columns of `design`."""
    scaled = design if isinstance(factors, float) and factors == 1 else design * factors
    return scaled @ scaled.T


def quadratic_forms(design: Floats, matrix: Floats) -> Floats:
    """Return dᵢᵀMdᵢ for each column of `design`, and a symmetric M."""
    if not isinstance(design, CompactMatrix):
        return np.einsum("ij,ij->j", matrix @ design, design)
    crossed, dense = matrix @ design.loadings, design.dense
    forms = quadratic_forms(dense, design.loadings.T @ crossed)
    for codes, values in zip(design.codes, design.values, strict=True):
        forms += values * (
            2 * paired(dense, crossed, codes) + (matrix[codes, design.codes] * design.values).sum(axis=0)
        )
    return forms


def paired(design: Floats, vectors: Floats, groups: Ints) -> Floats:
    """Return ``vectors[groups[i]] @ design[:, i]`` for each i."""
    if not isinstance(design, CompactMatrix):
        return np.einsum("ij,ji->j", design, vectors[groups])
    cells = (vectors[groups, design.codes] * design.values).sum(axis=0)
    return paired(design.dense, vectors @ design.loadings, groups) + cells


def add_by_group(columns: Floats, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
    """Add ``factors[i] * columns[:, i]`` to ``out[groups[i], start:]``."""
    if not isinstance(columns, CompactMatrix):
        _add_by_group(frozen(columns), np.array(factors), np.array(groups, dtype=np.int64), out, start)
        return
    present, places = np.unique(groups, return_inverse=True)
    sums = np.zeros((len(present), len(columns.dense)))
    add_by_group(columns.dense, factors, places, sums, 0)
    loaded = np.flatnonzero(columns.loadings.any(axis=1))
    out[np.ix_(present, start + loaded)] += sums @ columns.loadings[loaded].T
    np.add.at(out, (groups, start + columns.codes), columns.values * factors)


@kernel
def _add_by_group(columns: Floats, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
    for i in range(len(factors)):
        group, factor = np.uint64(groups[i]), factors[i]
        for c in range(len(columns)):
            out[group, np.uint64(start + c)] += factor * columns[c, i]


def less_group_means(design: Floats, shares: Floats, groups: Ints, count: int) -> Floats:
    """Take from each column of `design` the mean of its group, in which it has this share. There are `count` groups."""
    out, means = np.empty(design.shape), np.zeros((count, len(design)))
    add_by_group(design, shares, groups, means, 0)
    _subtract_by_group(frozen(design), means, np.array(groups, dtype=np.int64), out)
    return out


@kernel
def _subtract_by_group(design: Floats, means: Floats, groups: Ints, out: Floats) -> None:
    for c in range(len(design)):
        for i in range(len(groups)):
            out[c, i] = design[c, i] - means[np.uint64(groups[i]), c]
