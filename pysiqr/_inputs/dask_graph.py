"""The few Dask operations in use. Dask is an extra, so it is imported only when needed."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pysiqr._inputs.tables import is_dask_array

S = TypeVar("S")


def task(function: Callable[..., Any], *parts: Any) -> Any:
    """Return a lazy call of `function`."""
    import dask

    return dask.delayed(_call, pure=False)(function, *parts)


def _call(function: Callable[..., Any], *parts: Any) -> Any:
    return function(*parts)


def shared(function: Callable[..., Any]) -> Any:
    """Put a function, with the tables bound to it, in the graph once instead of once a task."""
    import dask

    return dask.delayed(function, traverse=False, pure=False)


def compute(tasks: list[Any]) -> tuple[Any, ...]:
    """Run tasks on the active scheduler."""
    import dask

    return dask.compute(*tasks)


def add_up(*parts: S) -> S:
    """Add the parts, in order."""
    return reduce(add, parts)


def whole_rows(collection: Any) -> Any:
    """Give each chunk of a Dask array all of the columns."""
    return collection.rechunk({1: -1}) if is_dask_array(collection) and collection.ndim == 2 else collection


def pieces_of(collection: Any) -> list[Any]:
    """Return a lazy object for each partition."""
    # Optimised apart, y and X cut from one array would each read it. Frames gain: they read only their columns.
    pieces = whole_rows(collection).to_delayed(optimize_graph=not is_dask_array(collection))
    return list(pieces.ravel()) if isinstance(pieces, np.ndarray) else pieces


def map_lazily(function: Callable[[Any], Any], collection: Any, name: str) -> Any:
    """Apply a function that gives one number a row to each partition of a collection."""
    if is_dask_array(collection):
        axes = [1] if collection.ndim == 2 else []
        return whole_rows(collection).map_blocks(function, drop_axis=axes, meta=np.empty(0))
    return collection.map_partitions(function, meta=pd.Series([], collection._meta.index, np.float64, name))
