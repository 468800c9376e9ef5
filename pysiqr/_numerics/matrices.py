"""What the package does with a matrix of data, whether it is an array or a `CompactMatrix`.

X has a row for each row of data. `columns` and a `design` are transposed, since loops over rows vectorise that way.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, frozen
from pysiqr._numerics.compact import DENSE_CELLS, CompactMatrix
from pysiqr._numerics.jit import kernel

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


def standardised_columns(X: Floats, centre: Floats, scale: Floats) -> Floats:
    """Return a row of ones above ((X − centre)/scale)ᵀ."""
    if isinstance(X, CompactMatrix):
        return X.standardised(centre, scale)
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


def stacked(blocks: Sequence[Floats]) -> Any:
    """Put the blocks of a design one above the other."""
    return CompactMatrix.stacked(blocks) if any(map(is_compact, blocks)) else np.concatenate(blocks)


def row_groups(X: Floats, *more: Floats | Ints) -> Ints:
    """Give rows the same number, from 0, if they agree in X up to rounding, and exactly in the `more` vectors.

    Rows are compared by one random combination of the columns. The numbers rise with it, and so with a lone column.
    """
    spans = ranges(X)
    mix = np.random.default_rng(0).uniform(1, 2, len(spans)) / np.where(spans > 0, spans, np.inf)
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
        _add_by_group(np.ascontiguousarray(columns), np.array(factors), np.array(groups, dtype=np.int64), out, start)
        return
    present, places = np.unique(groups, return_inverse=True)
    sums = np.zeros((len(present), len(columns.dense)))
    add_by_group(columns.dense, factors, places, sums, 0)
    out[present, start : start + len(columns)] += sums @ columns.loadings.T
    np.add.at(out, (groups, start + columns.codes), columns.values * factors)


@kernel
def _add_by_group(columns: Floats, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
    for i in range(len(factors)):
        group, factor = np.uint64(groups[i]), factors[i]
        for c in range(len(columns)):
            out[group, np.uint64(start + c)] += factor * columns[c, i]
