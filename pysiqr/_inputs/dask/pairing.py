"""Tasks on the partitions of Dask collections whose rows belong together: the training rows, or new ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from operator import add
from typing import Any, NoReturn, TypeVar

import numpy as np

from pysiqr._inputs.dask.lineage import (
    no_rows,
    ordering_steps,
    ordering_tasks,
    through_common_frame,
    unoptimised_pieces,
    without_categorize,
)
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.tables import as_array, is_dask, is_dask_array

S = TypeVar("S")


def task(function: Callable[..., Any], *parts: Any) -> Any:
    """Return a lazy call of `function`."""
    import dask

    return dask.delayed(_call, pure=False)(function, *parts)


def _call(function: Callable[..., Any], *parts: Any) -> Any:
    return function(*parts)


def delayed_once(function: Callable[..., Any]) -> Any:
    """Put a function and its bound arguments in the graph once, instead of once a task."""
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


class PairedRows:
    """Collections by name, with X last. `pieces` holds a lazy dict of their pieces for each partition."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        collections = [without_categorize(collection) for collection in _same_partitions(given)]
        self.names, self.leader, self._by_index = list(given), collections[-1], False
        self._frames: list[Any] = []
        if any(map(is_dask_array, collections)):
            parts = [_pieces(collection) for collection in collections]
            if len(set(map(ordering_tasks, collections, (pieces[0] for pieces in parts)))) > 1:
                _refuse_unpaired(self.names)
            self.pieces = [
                task(partial(_on_named, dict, self.names, False), *part) for part in zip(*parts, strict=True)
            ]
            return
        frames = through_common_frame(collections)
        # Sorted or persisted apart, rows still pair up by their index, if it is unique.
        self._by_index = len(frames) > 1 and len({ordering_steps(frame) for frame in frames}) > 1
        if self._by_index and not all(frame.known_divisions for frame in frames):
            _refuse_unpaired(self.names)
        if len(frames) == 1 or len({frame.optimize(fuse=False).npartitions for frame in frames}) == 1:
            self._frames = frames
        joint = self._mapped(frames, dict, no_rows(self.leader))
        self.pieces = joint.to_delayed() if self._frames else _pieces(joint)

    def _mapped(self, frames: list[Any], function: Callable[[dict[str, Any]], Any], meta: Any) -> Any:
        import dask.dataframe as dd

        work = partial(_on_named, function, self.names, self._by_index)
        return dd.map_partitions(work, *frames, meta=meta, enforce_metadata=False)

    def array(self, function: Callable[[dict[str, Any]], Any], rows: Sequence[Any], shape: tuple[int, ...] = ()) -> Any:
        """Return a lazy array, given how many `rows` the function makes of each partition, and their `shape`."""
        import dask.array as da

        pairs = zip(self.pieces, rows, strict=True)
        work = delayed_once(function)
        return da.concatenate([da.from_delayed(task(work, piece), (n, *shape), np.float64) for piece, n in pairs])

    def frame(self, function: Callable[[dict[str, Any]], Any], meta: pd.Series | pd.DataFrame) -> Any:
        """Return a lazy Series or frame like `meta`, which Dask knows to have the partitions that it came from."""
        import dask.dataframe as dd

        if self._frames:
            return self._mapped(self._frames, function, meta)
        tasks = [task(function, piece) for piece in self.pieces]
        return dd.from_delayed(tasks, meta=meta, divisions=self.leader.divisions, verify_meta=False)


def _refuse_unpaired(names: list[str]) -> NoReturn:
    raise ValueError(
        f"{' and '.join(names)} were shuffled apart, by a merge, sort or set_index, or persisted apart, so their rows "
        "may not match. Persist the frame itself, after its last such step, and take them all as columns of it."
    )


def _on_named(function: Callable[[dict[str, Any]], Any], names: list[str], by_index: bool, *pieces: Any) -> Any:
    if by_index and pieces[0].index.has_duplicates:
        _refuse_unpaired(names)
    return function(dict(zip(names, pieces, strict=True)))


def _same_partitions(given: Mapping[str, Any]) -> list[Any]:
    """Cut the others as X is cut, where its chunks are known; otherwise require that they match."""
    import dask.array as da

    def known_chunks(value: Any) -> bool:
        return is_dask_array(value) and not np.isnan(value.shape[0])

    *others, (last, X) = given.items()
    collections = []
    for name, value in others:
        if known_chunks(X) and (known_chunks(value) or not is_dask(value)):
            value = value if is_dask(value) else np.array(as_array(value, name))
            if value.shape[:1] != X.shape[:1]:
                raise ValueError(
                    f"{name} has {value.shape[0] if value.ndim else 'no'} rows but {last} has {X.shape[0]}. "
                    "Their lengths must be the same."
                )
            chunks = (X.chunks[0], *value.shape[1:])
            value = da.from_array(value, chunks) if isinstance(value, np.ndarray) else value.rechunk(chunks)
        if not (is_dask(value) and is_dask(X)) or whole_rows(value).npartitions != whole_rows(X).npartitions:
            raise ValueError(
                f"{name} and {last} must both be Dask collections with the same partitions. Take them from one frame."
            )
        collections.append(value)
    return [*collections, X]


def _pieces(collection: Any) -> list[Any]:
    """Return a lazy object for each partition, without the optimisations that would set collections apart."""
    if is_dask_array(collection):
        return list(whole_rows(collection).to_delayed(optimize_graph=False).ravel())
    return unoptimised_pieces(collection)


def map_lazily(function: Callable[..., Any], X: Any, Z: Any, columns: list[Any] | None, *more: Any) -> Any:
    """Apply ``function(X, Z, *more)``, which gives numbers for each row, to each partition.

    If X is alone, only a frame's `columns` are read. The function is tried on no rows first, so that wrong columns
    fail now.
    """
    others = ({} if Z is None else {"Z": Z}) | dict(zip(["the argument"], more, strict=False))
    for name, other in others.items():
        if not (is_dask(other) and is_dask_array(other) == is_dask_array(X)):
            raise TypeError(f"X_new and {name} must both be Dask arrays, or both be taken from one Dask frame.")
    meta = function(no_rows(X), None if Z is None else no_rows(Z), *map(no_rows, more))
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


def _of_X(function: Callable[[Any, Any], Any], X: Any) -> Any:
    return function(X, None)


def _of_pair(function: Callable[..., Any], pieces: dict[str, Any]) -> Any:
    more = (piece for name, piece in pieces.items() if name not in ("X_new", "Z"))
    return function(pieces["X_new"], pieces.get("Z"), *more)
