"""The few Dask operations in use."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, TypeVar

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
