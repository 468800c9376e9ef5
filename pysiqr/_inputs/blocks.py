"""Where the rows are. Arrays, memory maps and Dask collections differ only in their `Source`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import reduce
from operator import add
from typing import Any, Protocol, TypeVar

import numpy as np

from pysiqr._engine.rows import Blocks, Rows
from pysiqr._inference.effects.dictionary import most_features
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.findings import Findings
from pysiqr._inputs.soundness import check_size
from pysiqr._inputs.subset import coding_subset, narrowed
from pysiqr._numerics.arrays import Floats, Ints, spread_positions
from pysiqr._numerics.matrices import ranges, stored_a_row
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.work import checkpoint, thread_map
from pysiqr.exceptions import Warnings

S = TypeVar("S")

BLOCK_ROWS = 1 << 17  # bounds the memory of a converted block, and the wait for Ctrl-C
_BLOCK_COLUMNS = 32  # each further this many columns divide the rows of a block, which bounds its memory
# A fit's sample has at most _SAMPLE_ROWS rows, and as many as fill _SAMPLE_CELLS of the correction's design; but
# _ROWS_A_COLUMN, if that is more.
_SAMPLE_ROWS, _SAMPLE_CELLS, _ROWS_A_COLUMN = 100_000, 10_000_000, 20


class Source(Blocks, Protocol):
    """Coded rows, reached through sums over their blocks and through samples.

    Attributes
    ----------
    n_omitted
        The incomplete rows that were dropped; known after `inspect`.
    sampled_ids
        The ids of all of a survey's clusters, even those whose rows were all dropped; known after `inspect`.
    """

    coding: Coding
    n_omitted: int
    sampled_ids: Ints | None

    @property
    def design(self) -> Design | None:
        """All rows, if they are in one place."""

    @property
    def passes_are_slow(self) -> bool:
        """Whether a pass reads a disk or a cluster, so that several fits should share it."""

    @property
    def at_hand(self) -> Design:
        """All rows if they are in one place, and otherwise those last fetched."""

    def total_of_designs(self, function: Callable[[Design], S]) -> S:
        """Add up a function of each block, with its table, in the order of the rows."""

    def take_design(self, positions: Ints) -> Design:
        """Fetch rows, with their table, by their sorted positions."""

    def inspect(self) -> tuple[Moments, Warnings]:
        """Return the moments of all rows, and the warnings from reading them. Raise if a value is not finite."""

    def label_of(self, column: int, value: float) -> Any:
        """Name the first row that holds this value, the least or the greatest of its column."""

    def with_columns(self, kept: list[int]) -> Source:
        """Return the same rows with only these columns; `inspect` must have read them."""


class ArrayBlocks:
    """The `Source` of arrays and memory maps: at least `n_blocks` blocks, whose cuts never depend on `n_jobs`."""

    def __init__(self, design: Design, n_blocks: int, n_jobs: int) -> None:
        self.design, self.coding, self.n_jobs = design, design.coding, n_jobs
        self.at_hand, self.n_omitted, self.passes_are_slow = design, design.n_omitted, design.is_memory_map
        self.sampled_ids = design.sampled_ids
        self._n_blocks, n = n_blocks, len(design)
        check_block_count(n_blocks, n, 1)
        most_rows = BLOCK_ROWS // math.ceil(stored_a_row(design.X) / _BLOCK_COLUMNS)
        count = max(n_blocks, math.ceil(n / most_rows))
        self._slices = [slice(k * n // count, (k + 1) * n // count) for k in range(count)]

    def total(self, function: Callable[[Rows], S]) -> S:
        """Add up ``function(block)`` over the blocks."""
        return self._total(lambda part: function(self.design.rows(part)))

    def total_of_designs(self, function: Callable[[Design], S]) -> S:
        """See `Source.total_of_designs`."""
        return self._total(lambda part: function(self.design.take(part)))

    def _total(self, function: Callable[[slice], S]) -> S:
        return reduce(add, thread_map(function, self._slices, self.n_jobs, "blocks"))

    def take_design(self, positions: Ints) -> Design:
        """See `Source.take_design`."""
        return self.design.take(positions)

    def in_turn(self) -> Iterator[Rows]:
        """See `LocalBlocks.in_turn`."""
        for part in self._slices:
            checkpoint()
            yield self.design.rows(part)

    def per_row(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return ``function(X)``, which gives one number a row."""
        values = np.empty(len(self.design.y))

        def fill(part: slice) -> None:
            values[part] = function(self.design.rows(part).X)

        list(thread_map(fill, self._slices, self.n_jobs, "rows"))
        return values

    def take(self, positions: Ints) -> Rows:
        """Fetch rows by position."""
        return self.design.rows(positions)

    def inspect(self) -> tuple[Moments, Warnings]:
        """See `Source.inspect`."""
        check_size(self.design.count, self.coding.p)
        moments = self.total(Rows.moments)
        if not np.isfinite(moments.mean).all():
            self.design.require_finite()
        return moments, Findings.of(self.design).warnings

    def label_of(self, column: int, value: float) -> Any:
        """See `Source.label_of`."""
        return self.design.label_of(column, value)

    def with_columns(self, kept: list[int]) -> ArrayBlocks:
        """See `Source.with_columns`."""
        design = narrowed(coding_subset(self.coding, kept, kept), kept, self.design)
        return ArrayBlocks(design, self._n_blocks, self.n_jobs)


def sample_size(p: int) -> int:
    """Return how many rows a fit keeps, to draw them and to tune the correction of its effects."""
    return min(_SAMPLE_ROWS, max(_SAMPLE_CELLS // most_features(p), _ROWS_A_COLUMN * p))


def positions_where(total: Callable[[Callable[[Design], Any]], Any], chosen: Callable[[Design], Ints]) -> Ints:
    """Return the positions, among all rows, of those that are `chosen` by their positions in each block."""
    sizes, positions = zip(*total(lambda block: [(len(block), chosen(block))]), strict=True)
    return np.concatenate([each + start for each, start in zip(positions, np.cumsum([0, *sizes]), strict=False)])


def with_rare_rows(source: Source, sample: Design, moments: Moments) -> Design:
    """Draw a sample again if it misses a rare level, with a row of that level from each block that has one."""
    missed = np.flatnonzero((ranges(sample.X) == 0) & (moments.high > moments.low)[:-1])
    if not len(missed):
        return sample
    usual = sample.X[0][missed]

    def first_rare(block: Design) -> Ints:
        rows = (np.flatnonzero(block.X[:, k] != value)[:1] for k, value in zip(missed, usual, strict=True))
        return np.concatenate(list(rows))

    rare = positions_where(source.total_of_designs, first_rare)
    return source.take_design(np.union1d(spread_positions(moments.rows, len(sample)), rare))


def check_block_count(n_blocks: int, n: int, least: int) -> None:
    """Raise unless every block gets the `least` rows."""
    if n_blocks > (most := max(n // least, 1)):
        raise ValueError(f"n_blocks={n_blocks} leaves too few of the {n} rows in a block. Use at most {most}.")
