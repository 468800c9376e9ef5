"""Lazy values for new rows that are Dask collections."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pysiqr._inputs.dask.graph import whole_rows
from pysiqr._inputs.dask.lineage import no_rows, without_categorize
from pysiqr._inputs.dask.pairing import PairedRows
from pysiqr._inputs.tables import is_dask, is_dask_array

_MORE = ("the argument",)


def map_lazily(function: Callable[..., Any], X: Any, Z: Any, columns: list[Any] | None, *more: Any) -> Any:
    """Apply ``function(X, Z, *more)``, which gives numbers for each row, to each partition.

    If X is alone, only a frame's `columns` are read. The function is tried on no rows first, so that wrong columns
    fail now.
    """
    others = ({} if Z is None else {"Z": Z}) | dict(zip(_MORE, more, strict=False))
    for name, other in others.items():
        if not (is_dask(other) and is_dask_array(other) == is_dask_array(X)):
            raise TypeError(f"X_new and {name} must both be Dask arrays, or both be taken from one Dask frame.")
    meta = function(_no_rows(X), None if Z is None else _no_rows(Z), *map(_no_rows, more))
    if others:
        rows, of_pair = PairedRows(others | {"X_new": X}), partial(_of_pair, function)
        return rows.array(of_pair, X.chunks[0], meta.shape[1:]) if is_dask_array(X) else rows.frame(of_pair, meta)
    of_X = partial(_of_X, function)
    if not is_dask_array(X):
        return without_categorize(X[columns] if columns and X.ndim == 2 else X).map_partitions(of_X, meta=meta)
    matrix = whole_rows(X if X.ndim == 2 else X[:, None])
    if meta.ndim == 1:
        return matrix.map_blocks(of_X, drop_axis=[1], meta=meta)
    return matrix.map_blocks(of_X, chunks=(matrix.chunks[0], meta.shape[1:]), meta=meta)


def _no_rows(collection: Any) -> Any:
    return np.empty((0, *collection.shape[1:])) if is_dask_array(collection) else no_rows(collection)


def _of_X(function: Callable[[Any, Any], Any], X: Any) -> Any:
    return function(X, None)


def _of_pair(function: Callable[..., Any], pieces: dict[str, Any]) -> Any:
    return function(pieces["X_new"], pieces.get("Z"), *(pieces[name] for name in _MORE if name in pieces))
