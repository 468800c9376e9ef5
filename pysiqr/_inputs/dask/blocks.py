"""Dask collections, served as blocks. Only sums and small samples leave the workers."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pysiqr._engine.rows import Rows
from pysiqr._inputs import tables
from pysiqr._inputs.arguments import ANY_METHOD, ColumnLimit
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.coding import ArrayCoding, Coding, Header
from pysiqr._inputs.dask.lineage import no_rows
from pysiqr._inputs.dask.pairing import PairedRows, add_up, compute, delayed_once, task
from pysiqr._inputs.design import Design, design_from_columns, design_from_formula
from pysiqr._inputs.formula.learning import learn, read_formula
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.sampling import read_extras, split_extras
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.arrays import Floats, Ints, frozen
from pysiqr._numerics.moments import Moments

S = TypeVar("S")
Pieces = dict[str, Any]  # one partition of each collection, by name

_FAN_IN = 8  # partitions' sums that one task adds up
_ROUNDING = 1e-6  # sums of y in two passes may differ by this share, as float32 sums do in another order
_DATA = "the data"


class DaskBlocks(Source):
    """The `Source` of Dask arrays or frames: their partitions, coded alike, on whichever scheduler is active."""

    design, passes_are_slow = None, True

    def __init__(self, spec: Spec, limit: ColumnLimit) -> None:
        X, frequency = spec.covariates, spec.has_frequency_weights
        named, given = split_extras(spec.extras, no_rows(X) if _is_frame(X) else None)
        self._read: Callable[[Pieces], Design]
        if spec.has_formula:
            self._rows, formula = _learn_formula(spec, named, given, limit)
            self.coding, self._read = formula, partial(_read_formula_partition, formula, named, frequency)
        else:
            self._rows = PairedRows({"y": spec.y, **given, **({} if spec.Z is None else {"Z": spec.Z}), "X": X})
            y, X, Z = (no_rows(value) if tables.is_dask(value) else value for value in (spec.y, X, spec.Z))
            X = X.drop(columns=list(named.values())) if named else X
            self.coding = ArrayCoding.of(X, Z, Header.of(y).names, spec.omit)
            limit.check(self.coding.p, "X has" if Z is None else "X and Z have")
            self._read = partial(_read_array_partition, spec.omit, named, frequency)
        self._tallies: list[_Tally] = []  # of each partition, from the first pass
        self._ranges: list[tuple[Floats, Floats]] = []  # of each partition's columns
        self._frequency, self.n_omitted, self.sampled_ids = frequency, 0, None

    def _tasks(self, function: Callable[[Design], Any]) -> list[Any]:
        work = delayed_once(partial(_on_design, self._read, function))
        return [task(work, piece) for piece in self._rows.pieces]

    def total(self, function: Callable[[Rows], S]) -> S:
        """Add up ``function(block)`` over the partitions."""
        return self.total_of_designs(partial(_on_block, function))

    def total_of_designs(self, function: Callable[[Design], S]) -> S:
        """Add up a function of each partition's design, with its extras, in a fixed tree on the workers."""
        tasks = self._tasks(partial(_Tally.of, function))
        while len(tasks) > 1:
            tasks = [task(add_up, *tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
        tally: _Tally = compute(tasks)[0]
        if self._tallies:
            add_up(*self._tallies).require_same_rows(tally)
        return tally.value

    def take_design(self, positions: Ints) -> Design:
        """Fetch rows by their sorted positions in the whole; `inspect` must have counted them."""
        ends = np.cumsum([tally.n for tally in self._tallies])
        wanted = np.split(positions, np.searchsorted(positions, ends[:-1]))
        parts = compute(
            [
                task(partial(_on_design, self._read, partial(_rows_at, rows - (end - tally.n), tally)), piece)
                for piece, rows, end, tally in zip(self._rows.pieces, wanted, ends, self._tallies, strict=True)
                if len(rows)
            ]
        )
        tallies, frames, X, y, *optional = zip(*parts, strict=True)
        if len(tallies) == len(self._tallies):  # only the whole must agree: a repartitioned shuffle moves rows about
            add_up(*self._tallies).require_same_rows(add_up(*tallies))
        weights, ids = (None if each[0] is None else np.concatenate(each) for each in optional)
        table = None if frames[0] is None else pd.concat(frames)
        rows = frozen(np.concatenate(X)), np.concatenate(y), weights, self._frequency
        self.rows_in_memory = Design(*rows, coding=self.coding, table=table).in_clusters(ids)
        return self.rows_in_memory

    def inspect(self, describe: Callable[[Design], S]) -> tuple[Moments, list[S]]:
        """See `Source.inspect`."""
        tallies, omitted, sampled, found = zip(
            *compute(self._tasks(partial(_inspect_partition, describe))), strict=True
        )
        self.sampled_ids = None if sampled[0] is None else np.unique(np.concatenate(sampled))
        self.n_omitted, self._tallies = sum(omitted), [replace(tally, value=0) for tally in tallies]
        self._ranges = [(tally.value.low, tally.value.high) for tally in tallies]
        return add_up(*(tally.value for tally in tallies)), list(found)

    def label_of(self, column: int, value: float) -> Any:
        """See `Source.label_of`."""
        k = next(k for k, (low, high) in enumerate(self._ranges) if value in (low[column], high[column]))
        return f"{self._tasks(partial(Design.label_of, column=column, value=value))[k].compute()} of partition {k}"

    def recoded(self, coding: Coding, kept: list[int] | None = None) -> DaskBlocks:
        """See `Source.recoded`."""
        blocks, recode = copy(self), partial(Design.recoded, coding=coding, kept=kept)
        blocks.coding, blocks._read = coding, partial(_on_design, self._read, recode)
        if kept is not None:
            blocks._ranges = [(low[kept], high[kept]) for low, high in self._ranges]
        return blocks

    def per_row(self, function: Callable[[Rows], Floats], name: str) -> Any:
        """Return ``function(block)`` for the fitted rows, lazily."""
        if tables.is_dask_array(self._rows.leader):
            work = partial(_on_design, self._read, partial(_on_block, function))
            return self._rows.array(work, [tally.n for tally in self._tallies])
        meta = pd.Series([], no_rows(self._rows.leader).index, np.float64, name)
        return self._rows.frame(partial(_as_series, self._read, function, name), meta)


def _is_frame(value: Any) -> bool:
    return tables.is_dask(value) and not tables.is_dask_array(value) and value.ndim == 2


def _learn_formula(
    spec: Spec, named: dict[str, Any], given: dict[str, Any], limit: ColumnLimit
) -> tuple[PairedRows, Formula]:
    """Return the partitions of the columns in use, and the coding that a few readings of them give."""
    data, omit, binomial = spec.covariates, spec.omit, spec.response == "logit"
    if not _is_frame(data):
        raise TypeError("A formula needs a Dask DataFrame, not an array.")
    formula, event = read_formula(spec.y, no_rows(data), omit, named.values(), binomial)
    if formula.lags:
        raise ValueError("lag() needs the rows in memory and in order. Call .compute() first, or make lagged columns.")
    if event is not None:
        raise ValueError('A censored response needs the rows in memory, and siqr(method="profile").')
    table = data[list(dict.fromkeys([*formula.all_columns, *named.values()]))]
    paired = PairedRows({**given, _DATA: table})

    def map_blocks(function: Callable[[pd.DataFrame, np.ndarray], Any]) -> tuple[Any, ...]:
        work = delayed_once(partial(_on_table, function, named, omit))
        return compute([task(work, piece) for piece in paired.pieces])

    learnt = learn(formula, no_rows(table), map_blocks, limit, binomial, len(paired.pieces))
    if learnt.structure.units is not None:  # each unit's rows must be in one partition
        if given:
            raise TypeError("With fixed effects of many levels, give weights and clusters on Dask as names of columns.")
        paired = PairedRows({_DATA: table.shuffle(on=list(learnt.terms[-1].columns)).persist()})
    return paired, learnt


@dataclass(frozen=True)
class _Tally:
    """A sum over rows, with a count and a checksum that show whether a pass saw the same rows."""

    value: Any
    n: int
    y_sum: float
    y_size: float

    @classmethod
    def of(cls, function: Callable[[Design], Any], design: Design) -> _Tally:
        return cls(function(design), len(design.y), float(design.y.sum()), float(np.abs(design.y).sum()))

    def __add__(self, other: _Tally) -> _Tally:
        return _Tally(self.value + other.value, self.n + other.n, self.y_sum + other.y_sum, self.y_size + other.y_size)

    def require_same_rows(self, later: _Tally) -> None:
        if later.n != self.n or abs(later.y_sum - self.y_sum) > _ROUNDING * self.y_size:
            raise ValueError(
                "The Dask data gave different rows in two passes of the fit. Seed any random filter or sample, keep "
                "their files unchanged, or call .persist() first."
            )


def _partition_extras(pieces: Pieces, named: dict[str, Any], frame: str) -> dict[str, Any]:
    given = {key: piece for key, piece in pieces.items() if key not in ("y", "Z", frame)}
    return given | {key: pieces[frame][name] for key, name in named.items()}


def _on_table(
    function: Callable[[pd.DataFrame, np.ndarray], S], named: dict[str, Any], omit: bool, pieces: Pieces
) -> S:
    table = pieces[_DATA]
    return function(table, read_extras(_partition_extras(pieces, named, _DATA), len(table), table.index, omit)[1])


def _read_formula_partition(formula: Formula, named: dict[str, Any], frequency: bool, pieces: Pieces) -> Design:
    table = pieces[_DATA]
    extras, allowed = read_extras(_partition_extras(pieces, named, _DATA), len(table), table.index, formula.omit)
    return design_from_formula(table, formula, extras, allowed, frequency)


def _read_array_partition(omit: bool, named: dict[str, Any], frequency: bool, pieces: Pieces) -> Design:
    X = pieces["X"].drop(columns=list(named.values())) if named else pieces["X"]
    return design_from_columns(
        pieces["y"], X, omit, _partition_extras(pieces, named, "X"), ANY_METHOD, pieces.get("Z"), frequency, whole=False
    )


def _on_design(read: Callable[[Pieces], Design], function: Callable[[Design], S], pieces: Pieces) -> S:
    return function(read(pieces))


def _on_block(function: Callable[[Rows], S], design: Design) -> S:
    return function(design.rows())


def _as_series(
    read: Callable[[Pieces], Design], function: Callable[[Rows], Floats], name: str, pieces: Pieces
) -> pd.Series:
    design, given = read(pieces), pieces[_DATA if _DATA in pieces else "X"].index
    values = _on_block(function, design)
    if not (design.n_omitted and given.has_duplicates):
        return pd.Series(values, design.labels, name=name)
    # pandas can match repeated labels only by position, so the dropped rows must keep their places.
    padded = np.full(len(given), np.nan)
    padded[design.kept] = values
    return pd.Series(padded, given, name=name)


def _rows_at(positions: Ints, first: _Tally, design: Design) -> tuple[Any, ...]:
    tally = _Tally.of(lambda _: 0, design)
    if tally.n != first.n:
        first.require_same_rows(tally)
    table = None if design.table is None else design.table.iloc[positions]
    weights = None if design.weights is None else design.weights[positions]
    ids = None if design.cluster_ids is None else design.cluster_ids[design.clusters][positions]
    return tally, table, design.X[positions], design.y[positions], weights, ids


def _inspect_partition(describe: Callable[[Design], S], design: Design) -> tuple[_Tally, int, Ints | None, S]:
    tally = _Tally.of(partial(_on_block, Rows.moments), design)
    if not np.isfinite(tally.value.mean).all():
        design.require_finite()
    return tally, design.n_omitted, design.sampled_ids, describe(design)
