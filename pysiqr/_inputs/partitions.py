"""Dask collections, served as blocks. Only sums and small samples leave the workers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pysiqr._inputs import design as reading
from pysiqr._inputs.dask_graph import add_up, compute, pieces_of, shared, task, whole_rows
from pysiqr._inputs.design import Coding, Design
from pysiqr._inputs.soundness import check_soundness
from pysiqr._inputs.tables import is_dask, is_dask_array
from pysiqr._methods.estimate import Doubts
from pysiqr._numerics.arrays import Floats, Ints, frozen
from pysiqr._numerics.moments import Moments

S = TypeVar("S")

_FAN_IN = 8


def _aligned(y: Any, X: Any) -> tuple[Any, Any]:
    """Return y and X as Dask collections with matching partitions."""
    import dask.array as da

    def known_chunks(value: Any) -> bool:
        return is_dask_array(value) and not np.isnan(value.shape[0])

    if known_chunks(X) and (known_chunks(y) or not is_dask(y)):
        y = y if is_dask(y) else da.from_array(np.array(y))
        if y.shape[0] != X.shape[0]:
            raise ValueError(f"y has {y.shape[0]} rows but X has {X.shape[0]}. Their lengths must be the same.")
        y = y.rechunk({0: X.chunks[0]})
    if not (is_dask(y) and is_dask(X)) or whole_rows(y).npartitions != whole_rows(X).npartitions:
        raise ValueError("y and X must both be Dask collections with the same partitions. Take them from one frame.")
    return y, X


class DaskBlocks:
    """The partitions of Dask arrays or frames, coded alike, on whichever scheduler is active."""

    def __init__(self, y: Any, X: Any, omit: bool) -> None:
        if isinstance(y, str):
            from pysiqr._inputs.dask_formula import learn_from_partitions  # formulaic is slow to import

            self.coding, table = learn_from_partitions(y, X, omit)
            self.collections: tuple[Any, ...] = (table,)
            self.read: Callable[..., Design] = partial(reading.design_from_formula, coding=self.coding)
        else:
            y, X = self.collections = _aligned(y, X)
            names = None if is_dask_array(X) else list(X.columns) if X.ndim == 2 else None
            p = len(names) if names else X.shape[1] if X.ndim == 2 else 1
            response = "y" if is_dask_array(y) or y.ndim == 2 or y.name is None else y.name
            self.coding = Coding(p, names, str(response), omit)
            self.read = partial(reading.design_from_columns, omit=omit)
        self._parts = list(zip(*map(pieces_of, self.collections), strict=True))
        self._counts = np.zeros(len(self._parts), dtype=np.int64)
        self.n_omitted = 0

    def _tasks(self, function: Callable[[Design], Any]) -> list[Any]:
        work = shared(partial(_on_design, self.read, function))
        return [task(work, *part) for part in self._parts]

    def total(self, function: Callable[[Floats, Floats], S]) -> S:
        """Add up ``function(X, y)`` over the partitions, in a fixed tree on the workers."""
        tasks = self._tasks(partial(_on_arrays, function))
        while len(tasks) > 1:
            tasks = [task(add_up, *tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
        return compute(tasks)[0]

    def take(self, positions: Ints) -> tuple[Floats, Floats]:
        """Fetch rows by their sorted positions in the whole; `inspect` must have counted them."""
        ends = np.cumsum(self._counts)
        wanted = np.split(positions, np.searchsorted(positions, ends[:-1]))
        tasks = [
            task(partial(_on_design, self.read, partial(_rows_at, rows - (end - count))), *part)
            for part, rows, end, count in zip(self._parts, wanted, ends, self._counts, strict=True)
            if len(rows)
        ]
        X, y = zip(*compute(tasks), strict=True)
        return frozen(np.concatenate(X)), np.concatenate(y)

    def inspect(self) -> tuple[Moments, Doubts]:
        """Refuse data that cannot be fitted; return the moments and any warnings."""
        parts, omitted = zip(*compute(self._tasks(_checked_moments)), strict=True)
        self._counts, self.n_omitted = np.array([part.n for part in parts]), sum(omitted)

        def find_row(column: int, value: float) -> Any:
            k = next(k for k, part in enumerate(parts) if value in (part.low[column], part.high[column]))
            return f"{self._tasks(partial(Design.label_of, column=column, value=value))[k].compute()} of partition {k}"

        moments = add_up(*parts)
        return moments, check_soundness(moments, self.coding, find_row)

    def per_row(self, function: Callable[[Floats, Floats], Floats], name: str) -> Any:
        """Return ``function(X, y)`` for the fitted rows, lazily."""
        work = partial(_on_design, self.read, partial(_labelled, function, name))
        if is_dask_array(self.collections[-1]):
            import dask.array as da

            tasks = self._tasks(partial(_on_arrays, function))
            return da.concatenate(
                [da.from_delayed(t, (int(n),), np.float64) for t, n in zip(tasks, self._counts, strict=True)]
            )
        import dask.dataframe as dd

        meta = pd.Series([], self.collections[-1]._meta.index, np.float64, name)
        return dd.from_delayed([task(work, *part) for part in self._parts], meta=meta, verify_meta=False)


def _on_design(read: Callable[..., Design], function: Callable[[Design], S], *pieces: Any) -> S:
    return function(read(*pieces))


def _on_arrays(function: Callable[[Floats, Floats], S], design: Design) -> S:
    return function(frozen(design.X), design.y)


def _labelled(function: Callable[[Floats, Floats], Floats], name: str, design: Design) -> pd.Series:
    return pd.Series(_on_arrays(function, design), design.labels, name=name)


def _rows_at(positions: Ints, design: Design) -> tuple[Floats, Floats]:
    return design.X[positions], design.y[positions]


def _checked_moments(design: Design) -> tuple[Moments, int]:
    moments = _on_arrays(Moments.of, design)
    if not np.isfinite(moments.mean).all():
        design.require_finite()
    return moments, design.n_omitted
