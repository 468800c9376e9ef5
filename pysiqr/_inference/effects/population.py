"""The rows over which effects are averaged, wherever they are."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pysiqr._engine.panel import Units, split_rows
from pysiqr._engine.rows import Parts, Rows
from pysiqr._inference.dependence import Clustered, Dependence, Independent
from pysiqr._numerics.work import checkpoint

S = TypeVar("S")
Members = Callable[[Any], np.ndarray]  # marks some rows of a block
Pass = Callable[[Callable[[Any], S]], S]  # adds up a function of each piece of the rows

_CHUNK_CELLS, _LEAST_CHUNK_ROWS = 450_000, 500  # so much of a design stays in the cache


@dataclass(frozen=True)
class Population:
    """Rows that are reached through sums over their blocks.

    Attributes
    ----------
    total
        Adds up a function of each block.
    sample, n
        Some of the n rows, or all. Whatever is tuned, such as knots, is tuned on these.
    members
        Marks the only rows of a block that belong to the population; by default all do.
    units
        See `Structure.units`.
    """

    total: Pass[Any]
    sample: Rows
    n: int
    members: Members | None = None
    units: int | None = None

    @classmethod
    def of(cls, rows: Rows) -> Population:
        """Take some rows in memory as the whole."""
        return cls(rows.total, rows, len(rows))

    @property
    def is_whole(self) -> bool:
        """Whether the sample has all the rows."""
        return len(self.sample) == self.n

    @property
    def multiple(self) -> float:
        """How many rows each of the sample stands for."""
        return self.n / len(self.sample)

    @property
    def of_sample(self) -> Population:
        """The same, with passes that read the sample alone."""
        return replace(self, total=self.sample.total, members=None)

    def is_shown_by_sample(self, dependence: Dependence) -> bool:
        """Tell whether the sample is made of whole independent parts: single rows, or units that are the clusters."""
        if self.units is None or self.sample.clusters is None:
            return isinstance(dependence, Independent)
        units, clusters = Units.of(self.sample.X, self.units), self.sample.clusters
        is_same = (units.of_one_row(clusters) == clusters).all() and len(np.unique(clusters)) == len(units.present)
        return type(dependence) is Clustered and bool(is_same)

    def changed(self, change: Callable[[Any], Rows]) -> Population:
        """Apply a change to every block, such as giving it other clusters."""
        return replace(self, total=partial(_total_after, self.total, change), sample=change(self.sample))

    def passes(self, prepare: Callable[[Any], Any], width: int) -> Pass[Any]:
        """Return a way to add up a function of ``prepare(rows)``, which holds about `width` numbers for each row.

        If the sample is whole, it is prepared only once.
        """
        if self.is_whole:
            return partial(_apply, prepare(self.sample))
        size = max(_CHUNK_CELLS // width, _LEAST_CHUNK_ROWS)
        return lambda function: self.total(partial(_in_chunks, self.members, self.units, size, prepare, function))[0]


def _apply(value: Any, function: Callable[[Any], S]) -> S:
    return function(value)


def _total_after(total: Pass[S], change: Callable[[Any], Rows], function: Callable[[Any], S]) -> S:
    return total(lambda block: function(change(block)))


def _in_chunks(
    members: Members | None,
    units: int | None,
    size: int,
    prepare: Callable[[Any], Any],
    function: Callable[[Any], Any],
    block: Rows,
) -> Parts:
    block, total = block if members is None else block.take(np.flatnonzero(members(block))), Parts([None])
    for part in split_rows(block.X, units, size) if len(block) else ():
        checkpoint()
        total += Parts([function(prepare(block.take(part)))])
    return total
