"""`Source`, through which a fit reads its rows. Arrays, memory maps and Dask collections differ only in that."""

from __future__ import annotations

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from pysiqr._engine.fitting.data import Data
from pysiqr._engine.losses.censoring import Censoring
from pysiqr._engine.panel import Units, split_rows
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._engine.structure import Structure
from pysiqr._inference.bootstrap import Bootstrap
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.effects.dictionary import most_features
from pysiqr._inputs.arguments import check_size
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.column_map import ColumnMap
from pysiqr._inputs.design import Design
from pysiqr._inputs.estimability import Aliases
from pysiqr._inputs.sampling import EVENT, WEIGHT
from pysiqr._numerics.arrays import Floats, Ints, frozen, spread_positions
from pysiqr._numerics.matrices import is_compact, ranges, stored_a_row
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.work import checkpoint, thread_map
from pysiqr.exceptions import Warnings

S = TypeVar("S")

BLOCK_ROWS = 1 << 17  # bounds the memory of a converted block, and the wait for Ctrl-C
_BLOCK_COLUMNS = 32  # with k times this many columns, a block has 1/k of those rows
# A fit's sample has as many rows as fill _SAMPLE_CELLS of the effects' features, or _ROWS_PER_COLUMN for each column
# if that is more; but never over _SAMPLE_ROWS.
_SAMPLE_ROWS, _SAMPLE_CELLS, _ROWS_PER_COLUMN = 100_000, 10_000_000, 20
_CHECKED_CELLS = 100_000  # of X, whose order the checksum notices


class Source(ABC):
    """The rows of a design, read in blocks: as sums over all blocks, or as samples.

    Attributes
    ----------
    design, rows_in_memory
        All rows, or None on Dask; and the same, or on Dask the rows last fetched.
    passes_are_slow
        Whether a pass reads a disk or a cluster, so that several fits should share it.
    n_omitted, sampled_ids
        The incomplete rows that were dropped, and the ids of all of a survey's clusters, even those left without rows.
    start, lags, censoring, bootstrap
        The checked `beta_initial`, the number of lags, the model of any censoring, and any bootstrap's seeds.
    warnings, error_warnings
        Warnings about the rows; and those that are issued only if there are standard errors.
    """

    coding: Coding
    design: Design | None
    rows_in_memory: Design
    passes_are_slow: bool
    n_omitted: int
    sampled_ids: Ints | None
    n_perfect_fit = 0
    # Set by `check_source`
    moments: Moments
    structure: Structure
    original_design: Design | None  # before any columns were left out
    aliases: Aliases | None
    start: Floats | None
    lags: int | None
    dependence: Dependence
    censoring: Censoring | None
    bootstrap: Bootstrap
    warnings: Warnings
    error_warnings: Warnings

    @abstractmethod
    def total(self, function: Callable[[Rows], S]) -> S:
        """Add up ``function(block)`` over the blocks."""

    @abstractmethod
    def total_of_designs(self, function: Callable[[Design], S]) -> S:
        """Add up a function of each block, with its table, in the order of the rows."""

    @abstractmethod
    def take_design(self, positions: Ints) -> Design:
        """Fetch rows, with their table, by their sorted positions."""

    def take(self, positions: Ints) -> Rows:
        """Fetch rows by their sorted positions."""
        return self.take_design(positions).rows()

    def take_units(self, column: int, share: float) -> Rows:
        """See `Rows.take_units`."""
        return self.take(self.positions_of_units(column, share))

    def positions_of_units(self, column: int, share: float, others: Ints | tuple[()] = ()) -> Ints:
        """Return the rows' positions for about this share of a panel's units, and for the `others` with these codes."""
        return positions_where(self.total_of_designs, partial(_rows_of_units, column, share, others))

    @abstractmethod
    def inspect(self, describe: Callable[[Design], S]) -> tuple[Moments, list[S]]:
        """Return the moments of all rows, and ``describe(design)`` of each partition. Refuse NaN and Inf."""

    @abstractmethod
    def label_of(self, column: int, value: float) -> Any:
        """Name the first row that holds this value, the least or the greatest of its column."""

    @abstractmethod
    def recoded(self, coding: Coding, kept: list[int] | None = None) -> Source:
        """Return the rows under another coding: of the same columns, or of those `kept`."""

    @property
    def columns(self) -> ColumnMap:
        """Which of the user's columns these rows have."""
        return self.coding.column_map

    @property
    def in_memory(self) -> ArrayBlocks:
        """The source itself, for code that needs all rows in memory. On Dask, `run` refuses such calls beforehand."""
        assert isinstance(self, ArrayBlocks)
        return self

    @cached_property
    def checksum(self) -> int:
        """The `current_checksum` at the first call."""
        return self.current_checksum()

    def current_checksum(self) -> int:
        """Return a number that changes with the rows. A Dask collection cannot be changed in place, so it has 0."""
        return 0

    @cached_property
    def sample(self) -> Design:
        """A copy of all rows or, of very many, of some from all over the data."""
        rows, size, units = self.rows_in_memory, sample_size(self.coding.p), self.coding.structure.units
        if units is None:
            return rows.take(spread_positions(len(rows), size))
        return rows.take(
            _rows_of_units(units, size / (self.moments.rows if self.design is None else len(rows)), (), rows)
        )

    def solver_data(self, *starts: Floats | None) -> Data:
        """Standardise and sample the rows for the profile solver, which tries these directions among its `starts`."""
        padded = (np.pad(start, (0, self.coding.p - len(start))) for start in starts if start is not None)
        return Data.of(self, self.moments, self.structure, *padded)

    @cached_property
    def solver_data_without_search(self) -> Data:
        """The `solver_data` without a search for starts, to fit a link along a published method's direction."""
        return Data.of(self, self.moments, self.structure, search=False)


class ArrayBlocks(Source):
    """The `Source` of arrays and memory maps: at least `n_blocks` blocks, whose cuts never depend on `n_jobs`."""

    design: Design

    def __init__(self, design: Design, n_blocks: int, n_jobs: int) -> None:
        self.design, self.coding, self.n_jobs = design, design.coding, n_jobs
        self.rows_in_memory, self.n_omitted, self.passes_are_slow = design, design.n_omitted, design.is_memory_map
        self.sampled_ids, self.n_perfect_fit = design.sampled_ids, design.n_perfect_fit
        self._n_blocks, n = n_blocks, len(design)
        check_block_count(n_blocks, n, 1)
        most_rows = BLOCK_ROWS // math.ceil(stored_a_row(design.X) / _BLOCK_COLUMNS)
        count = max(n_blocks, math.ceil(n / most_rows))
        self._slices: Sequence[slice | Ints] = [slice(k * n // count, (k + 1) * n // count) for k in range(count)]
        if (units := self.coding.structure.units) is not None:
            self._slices = split_rows(design.X, units, math.ceil(n / count))

    def total(self, function: Callable[[Rows], S]) -> S:
        """Add up ``function(block)`` over the blocks."""
        return self._total(lambda part: function(self.design.rows(part)))

    def total_of_designs(self, function: Callable[[Design], S]) -> S:
        """See `Source.total_of_designs`."""
        return self._total(lambda part: function(self.design.take(part)))

    def _total(self, function: Callable[[slice | Ints], S]) -> S:
        return reduce(add, thread_map(function, self._slices, self.n_jobs, "blocks"))

    def take_design(self, positions: Ints) -> Design:
        """See `Source.take_design`."""
        return self.design.take(positions)

    def positions_of_units(self, column: int, share: float, others: Ints | tuple[()] = ()) -> Ints:
        """See `Source.positions_of_units`."""
        return _rows_of_units(column, share, others, self.design)

    def in_turn(self) -> Iterator[Rows]:
        """See `LocalBlocks.in_turn`."""
        for part in self._slices:
            checkpoint()
            yield self.design.rows(part)

    def per_row(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return ``function(X)``, which gives one number a row."""
        values = np.empty(len(self.design.y))

        def fill(part: slice | Ints) -> None:
            values[part] = function(self.design.rows(part).X)

        list(thread_map(fill, self._slices, self.n_jobs, "rows"))
        return values

    def take(self, positions: Ints) -> Rows:
        """Fetch rows by position."""
        return self.design.rows(positions)

    def inspect(self, describe: Callable[[Design], S]) -> tuple[Moments, list[S]]:
        """See `Source.inspect`."""
        check_size(self.design.count, self.coding.p)
        moments = self.total(Rows.moments)
        if not np.isfinite(moments.mean).all():
            self.design.require_finite()
        return moments, [describe(self.design)]

    def label_of(self, column: int, value: float) -> Any:
        """See `Source.label_of`."""
        return self.design.label_of(column, value)

    def recoded(self, coding: Coding, kept: list[int] | None = None) -> ArrayBlocks:
        """See `Source.recoded`."""
        return self.with_design(self.design.recoded(coding, kept))

    def with_design(self, design: Design) -> ArrayBlocks:
        """Return another design of the same rows, in as many blocks."""
        return ArrayBlocks(design, self._n_blocks, self.n_jobs)

    def current_checksum(self) -> int:
        """Return a checksum of y, X, the weights, the events and the clusters."""
        design, total = self.design, 0
        X: Any = design.X
        # A sum of X's bits costs far less than its CRC, and a sample of the rows notices a new order.
        stored = [X.dense, X.values, X.codes] if is_compact(X) else [X if isinstance(X, np.ndarray) else X.base]
        sums = [part.view(f"u{part.itemsize}").sum(dtype=np.uint64) for part in stored if part.itemsize <= 8]
        sample = design.dense_rows(spread_positions(len(design), _CHECKED_CELLS // self.coding.p + 1)).X
        beside = [design.extras.get(WEIGHT), design.extras.get(EVENT), design.clusters, design.cluster_ids]
        for values in (design.y, sample, sums, design.sampled_ids, *beside):
            total = total if values is None else zlib.crc32(np.ascontiguousarray(values).data, total)
        return total

    @cached_property
    def rows(self) -> WhitenedRows:
        """All rows at once, with their whitening."""
        return WhitenedRows.of(self.design.dense_rows(), self.moments)

    @property
    def is_small(self) -> bool:
        """Whether the `sample` is all rows."""
        return len(self.sample) == len(self.design)

    @cached_property
    def copied_design(self) -> Design:
        """All rows, safe from later changes to the caller's data."""
        design = self.design
        if self.is_small:
            return replace(self.sample, labels=design.labels)
        X = design.X if is_compact(design.X) else frozen(np.array(design.X, dtype=np.float64, order="C"))
        return replace(design, X=X, table=None if design.table is None else design.table.copy(deep=True), extras={})


def sample_size(p: int) -> int:
    """Return how many rows a fit keeps, to plot them and to tune the correction of its effects."""
    return min(_SAMPLE_ROWS, max(_SAMPLE_CELLS // most_features(p), _ROWS_PER_COLUMN * p))


def positions_where(total: Callable[[Callable[[Design], Any]], Any], chosen: Callable[[Design], Ints]) -> Ints:
    """Return the positions, among all rows, of those that are `chosen` by their positions in each block."""
    sizes, positions = zip(*total(lambda block: [(len(block), chosen(block))]), strict=True)
    return np.concatenate([each + start for each, start in zip(positions, np.cumsum([0, *sizes]), strict=False)])


def _rows_of_units(column: int, share: float, others: Ints | tuple[()], rows: Rows) -> Ints:
    units = Units.of(rows.X, column)
    return np.flatnonzero(units.in_sample(share) | np.isin(units.codes, others))


def with_rare_rows(source: Source, sample: Design, moments: Moments) -> Design:
    """Draw a sample again if it misses a rare level, with a row of that level from each block that has one."""
    missed = np.flatnonzero((ranges(sample.X) == 0) & (moments.high > moments.low)[:-1])
    if not len(missed):
        return sample
    usual = sample.X[0][missed]

    def first_rare(block: Design) -> Ints:
        rows = (np.flatnonzero(block.X[:, k] != value)[:1] for k, value in zip(missed, usual, strict=True))
        return np.concatenate(list(rows))

    if (units := sample.coding.structure.units) is not None:
        having = source.total_of_designs(lambda block: [Units.of(block.X, units).codes[first_rare(block)]])
        wanted = np.concatenate([Units.of(sample.X, units).present, *having])
        return source.take_design(source.positions_of_units(units, 0.0, wanted))
    rare = positions_where(source.total_of_designs, first_rare)
    return source.take_design(np.union1d(spread_positions(moments.rows, len(sample)), rare))


def check_block_count(n_blocks: int, n: int, least: int) -> None:
    """Raise unless every block gets the `least` rows."""
    if n_blocks > (most := max(n // least, 1)):
        raise ValueError(f"n_blocks={n_blocks} leaves too few of the {n} rows in a block. Use at most {most}.")
