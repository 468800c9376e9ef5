"""Lazy values for new rows that are Dask collections."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pysiqr._inputs.dask.graph import whole_rows
from pysiqr._inputs.dask.lineage import no_rows, without_categorize
from pysiqr._inputs.dask.pairing import PairedRows
from pysiqr._inputs.tables import is_dask, is_dask_array


def map_lazily(function: Callable[[Any, Any], Any], X: Any, Z: Any, columns: list[Any] | None) -> Any:
    """Apply ``function(X, Z)``, which gives numbers for each row, to each partition.

    Without Z, only a frame's `columns` are read. The function is tried on no rows first, so that wrong columns
    fail now.
    """
    if Z is not None and not (is_dask(Z) and is_dask_array(Z) == is_dask_array(X)):
        raise TypeError("X_new and Z must both be Dask arrays, or both be taken from one Dask frame.")
    meta = function(_no_rows(X), None if Z is None else _no_rows(Z))
    if Z is not None:
        rows, of_pair = PairedRows({"Z": Z, "X_new": X}), partial(_of_pair, function)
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


def _of_pair(function: Callable[[Any, Any], Any], pieces: dict[str, Any]) -> Any:
    return function(pieces["X_new"], pieces["Z"])
