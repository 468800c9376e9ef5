"""A large design matrix that is mostly dummies, held by its non-zero cells and made dense a few rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from pysiqr._numerics.arrays import Floats

DENSE_CELLS = 1 << 22  # 32 MB: a matrix of no more cells is simply dense, and so is each piece of a larger one
_LEAST_SAVING = 8  # cells for each one that is stored; with fewer, the saving is not worth the time


def is_worth_compacting(n: int, p: int, stored_a_row: float) -> bool:
    """Tell whether a matrix is large and mostly zeros."""
    return n * p > DENSE_CELLS and p >= _LEAST_SAVING * stored_a_row


def pieces(X: Any) -> Iterator[slice]:
    """Cut the rows of a matrix into at least one piece of at most DENSE_CELLS."""
    size = max(DENSE_CELLS // X.shape[1], 1)
    return (slice(start, start + size) for start in range(0, len(X) or 1, size))


class CompactMatrix:
    """A SciPy CSR array that reads like a read-only memory map: an index gives a dense array.

    Only ``X[:, columns]`` stays compact, if it is still worth it.
    """

    ndim = 2

    def __init__(self, cells: Any) -> None:
        self._cells, self.shape = cells, cells.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, None)
        if np.isscalar(rows):
            return self[[rows], columns][0]
        cells = self._cells[rows]
        if columns is None:
            return cells.toarray()
        if np.isscalar(columns):
            return cells[:, [columns]].toarray().ravel()
        cells = cells[:, columns]
        is_large = is_worth_compacting(cells.shape[0], cells.shape[1], cells.nnz / max(cells.shape[0], 1))
        return CompactMatrix(cells) if is_large else cells.toarray()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self._cells.toarray().astype(dtype or np.float64, copy=False)

    def copy(self) -> Floats:
        """Return the dense matrix."""
        return self._cells.toarray()
