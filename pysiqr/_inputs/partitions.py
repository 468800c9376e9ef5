"""Dask collections, served as blocks. Only sums and small samples leave the workers."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from pysiqr._inputs import design as reading
from pysiqr._inputs.design import Coding, Design
from pysiqr._inputs.soundness import check_soundness
from pysiqr._inputs.tables import is_dask, is_dask_array
from pysiqr._methods.estimate import Doubts
from pysiqr._numerics.arrays import Floats, Ints, frozen, spread_positions
from pysiqr._numerics.moments import Moments

if TYPE_CHECKING:
    from pysiqr._inputs.formula import FormulaCoding

S = TypeVar("S")

_FAN_IN = 8
_SURVEY_ROWS = 2000


def _task(function: Callable[..., Any], *parts: Any) -> Any:
    import dask

    return dask.delayed(_call, pure=False)(function, *parts)


def _call(function: Callable[..., Any], *parts: Any) -> Any:
    return function(*parts)


def _shared(function: Callable[..., Any]) -> Any:
    """Put a function, with the tables bound to it, in the graph once instead of once a task."""
    import dask

    return dask.delayed(function, traverse=False, pure=False)


def _compute(tasks: list[Any]) -> tuple[Any, ...]:
    import dask

    return dask.compute(*tasks)


def _sum(*parts: S) -> S:
    return reduce(add, parts)


def whole_rows(collection: Any) -> Any:
    """Give each chunk of a Dask array all of the columns."""
    return collection.rechunk({1: -1}) if is_dask_array(collection) and collection.ndim == 2 else collection


def _pieces(collection: Any) -> list[Any]:
    pieces = whole_rows(collection).to_delayed()
    return list(pieces.ravel()) if isinstance(pieces, np.ndarray) else pieces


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
            self.coding, table = _formula_coding(y, X, omit)
            self.collections: tuple[Any, ...] = (table,)
            self.read: Callable[..., Design] = partial(reading.design_from_formula, coding=self.coding)
        else:
            y, X = self.collections = _aligned(y, X)
            names = None if is_dask_array(X) else list(X.columns) if X.ndim == 2 else None
            p = len(names) if names else X.shape[1] if X.ndim == 2 else 1
            response = "y" if is_dask_array(y) or y.ndim == 2 or y.name is None else y.name
            self.coding = Coding(p, names, str(response), omit)
            self.read = partial(reading.design_from_columns, omit=omit)
        self._parts = list(zip(*map(_pieces, self.collections), strict=True))
        self._counts = np.zeros(len(self._parts), dtype=np.int64)
        self.n_omitted = 0

    def _tasks(self, function: Callable[[Design], Any]) -> list[Any]:
        work = _shared(partial(_on_design, self.read, function))
        return [_task(work, *part) for part in self._parts]

    def total(self, function: Callable[[Floats, Floats], S]) -> S:
        """Add up ``function(X, y)`` over the partitions, in a fixed tree on the workers."""
        tasks = self._tasks(partial(_on_arrays, function))
        while len(tasks) > 1:
            tasks = [_task(_sum, *tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
        return _compute(tasks)[0]

    def take(self, positions: Ints) -> tuple[Floats, Floats]:
        """Fetch rows by their sorted positions in the whole; `inspect` must have counted them."""
        ends = np.cumsum(self._counts)
        wanted = np.split(positions, np.searchsorted(positions, ends[:-1]))
        tasks = [
            _task(partial(_on_design, self.read, partial(_rows_at, rows - (end - count))), *part)
            for part, rows, end, count in zip(self._parts, wanted, ends, self._counts, strict=True)
            if len(rows)
        ]
        X, y = zip(*_compute(tasks), strict=True)
        return frozen(np.concatenate(X)), np.concatenate(y)

    def inspect(self) -> tuple[Moments, Doubts]:
        """Refuse data that cannot be fitted; return the moments and any warnings."""
        parts, omitted = zip(*_compute(self._tasks(_checked_moments)), strict=True)
        self._counts, self.n_omitted = np.array([part.n for part in parts]), sum(omitted)

        def find_row(column: int, value: float) -> Any:
            k = next(k for k, part in enumerate(parts) if value in (part.low[column], part.high[column]))
            return f"{self._tasks(partial(_label_of, column, value))[k].compute()} of partition {k}"

        moments = _sum(*parts)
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
        return dd.from_delayed([_task(work, *part) for part in self._parts], meta=meta, verify_meta=False)


def map_lazily(function: Callable[[Any], Any], collection: Any, name: str) -> Any:
    """Apply a function that gives one number a row to each partition of a collection."""
    if is_dask_array(collection):
        axes = [1] if collection.ndim == 2 else []
        return whole_rows(collection).map_blocks(function, drop_axis=axes, meta=np.empty(0))
    return collection.map_partitions(function, meta=pd.Series([], collection._meta.index, np.float64, name))


def _on_design(read: Callable[..., Design], function: Callable[[Design], S], *pieces: Any) -> S:
    return function(read(*pieces))


def _on_arrays(function: Callable[[Floats, Floats], S], design: Design) -> S:
    return function(frozen(design.X), design.y)


def _labelled(function: Callable[[Floats, Floats], Floats], name: str, design: Design) -> pd.Series:
    return pd.Series(_on_arrays(function, design), design.labels, name=name)


def _rows_at(positions: Ints, design: Design) -> tuple[Floats, Floats]:
    return design.X[positions], design.y[positions]


def _label_of(column: int, value: float, design: Design) -> Any:
    position = np.argmax(design.X[:, column] == value)
    return position if design.labels is None else design.labels[position]


def _checked_moments(design: Design) -> tuple[Moments, int]:
    moments = _on_arrays(Moments.of, design)
    if not np.isfinite(moments.mean).all():
        reading.refuse_non_finite(design.X, design.y, design.coding, design.labels)
    return moments, design.n_omitted


def _formula_coding(text: str, table: Any, omit: bool) -> tuple[Coding, Any]:
    """Learn a formula from a few rows of each partition, among them one of every factor level."""
    from pysiqr._inputs.formula import FormulaCoding

    if is_dask_array(table) or table.ndim != 2:
        raise TypeError("A formula needs a Dask DataFrame, not an array.")
    formula = FormulaCoding(text, table._meta)
    table = table[formula.all_columns]
    pieces = _pieces(table)
    survey = _shared(partial(_survey, formula, omit, _SURVEY_ROWS // len(pieces) + 1))
    samples = _compute([_task(survey, piece) for piece in pieces])
    sample = pd.concat([rows for rows in samples if len(rows)] or samples[:1])
    # Partitions with different categories are joined as plain values.
    sample = sample.astype({name: "category" for name, kind in table.dtypes.items() if kind == "category"})
    coding = reading.learn_coding(formula, sample, omit)
    _correct_for_all_rows(formula, pieces)
    return coding, table


def _survey(formula: FormulaCoding, omit: bool, size: int, table: pd.DataFrame) -> pd.DataFrame:
    from pysiqr._inputs.formula import MAX_LEVELS

    table = table[reading.complete_rows(table, omit)]
    chosen = [spread_positions(len(table), size)]
    for variable in copy.deepcopy(formula).variables.values() if len(table) else ():
        values = variable.evaluate(table)
        if isinstance(values, pd.Categorical):
            chosen.append(np.unique(values.codes, return_index=True)[1][: MAX_LEVELS + 1])
    return table.iloc[np.unique(np.concatenate(chosen))]


def _correct_for_all_rows(formula: FormulaCoding, pieces: list[Any]) -> None:
    """Make ``poly``, ``scale`` and ``center`` what they would be on all rows, not on the sample."""
    for coded in (formula.response, *formula.variables.values()):
        if not any(coded.state.values()):
            continue
        code = coded.variable.code
        if len(coded.state) > 1 or code not in coded.state or not re.match(r"poly\(|(scale|center)\([^,]*$", code):
            raise ValueError(
                f"{coded.variable.label} depends on all rows at once. On Dask data only poly(x, degree), scale(x) "
                "and center(x) may, each as a whole variable. Compute it as a column first."
            )
        work = _shared(partial(_variable_moments, coded, formula.all_columns))
        moments = _sum(*_compute([_task(work, piece) for piece in pieces]))
        scatter = moments.scatter[:-1, :-1]
        # Gram–Schmidt on any polynomial basis gives the orthonormal one.
        orthonormal = np.linalg.inv(np.linalg.cholesky(scatter)).T
        matrix = {"poly": orthonormal, "scale": orthonormal * np.sqrt(moments.n - 1), "center": np.eye(1)}
        coded.adjustment = moments.mean[:-1], matrix[code.partition("(")[0]]


def _variable_moments(coded: Any, columns: list[Any], table: pd.DataFrame) -> Moments:
    table = table[columns].dropna()
    return Moments.of(coded.evaluate(table) if len(table) else np.empty((0, coded.width)), np.zeros(len(table)))
