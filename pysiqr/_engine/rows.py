"""Rows of data in the user's units: in memory or in blocks, and the passes that read them."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from pysiqr._engine.panel import Units
from pysiqr._numerics.arrays import Floats, Ints, spread_positions
from pysiqr._numerics.matrices import is_compact, project, quadratic_forms, row_groups, rows_of, standardised_columns
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.work import thread_map

S = TypeVar("S")
T = TypeVar("T")


class Responses:
    """What `Rows` and a `Batch` have in common: y, its weights and its clusters."""

    y: Floats
    weights: Floats | None
    frequency: bool
    clusters: Ints | None
    cluster_ids: Ints | None
    repeats: float = 1.0

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def variance_weights(self) -> Floats | None:
        """What each row's variance counts for in that of a weighted sum."""
        return self.weights if self.weights is None or self.frequency else self.weights**2

    @cached_property
    def total_weight(self) -> float:
        """The sum of the weights."""
        return len(self) if self.weights is None else float(self.weights.sum())

    @cached_property
    def effective_rows(self) -> float:
        """How many equally weighted rows would say as much (Kish 1965), with copies counted once."""
        squares = len(self) if self.variance_weights is None else float(self.variance_weights.sum())
        return self.total_weight**2 / squares / self.repeats

    @cached_property
    def counts(self) -> Floats | None:
        """The weights, as numbers of rows."""
        return self.weights if self.weights is None or self.frequency else self.weights / self.weights.mean()

    @cached_property
    def row_weights(self) -> Floats:
        """The weights, which are ones if there are none."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @cached_property
    def ways(self) -> list[Ints]:
        """Each row's cluster, in each way of clustering."""
        return [] if self.clusters is None else ways_of(self.clusters, self.cluster_ids)

    def weigh(self, values: Floats) -> Floats:
        """Multiply a value for each row by its weight."""
        return values if self.weights is None else values * self.weights


@dataclass(frozen=True)
class Rows(Responses):
    """Some rows, in the user's units.

    Attributes
    ----------
    X : ndarray or CompactMatrix
        The engine takes either. The published methods get arrays.
    frequency : bool
        The weights count repeated rows; otherwise only their ratios matter.
    clusters, cluster_ids : ndarray of int, optional
        Each row's place in the sorted `cluster_ids`, which name a cluster alike in all blocks.
    outcome : ndarray of shape (n, k), optional
        What a family must know of each row besides its residual.
    """

    X: Floats
    y: Floats
    weights: Floats | None = None
    frequency: bool = False
    clusters: Ints | None = None
    cluster_ids: Ints | None = None
    outcome: Floats | None = None

    def take(self, positions: Ints | slice) -> Self:
        """Select rows."""
        weights = None if self.weights is None else self.weights[positions]
        clusters = None if self.clusters is None else self.clusters[positions]
        outcome = None if self.outcome is None else self.outcome[positions]
        X = rows_of(self.X, positions)
        return replace(self, X=X, y=self.y[positions], weights=weights, clusters=clusters, outcome=outcome)

    def total(self, function: Callable[[Rows], S]) -> S:
        """Return ``function(self)``, which makes rows in memory `Blocks` of one block."""
        return function(self)

    def thinned(self, size: int) -> Self:
        """Return at most `size` rows, from all over the block."""
        return self if len(self) <= size else self.take(spread_positions(len(self), size))

    def take_units(self, column: int, share: float) -> Self:
        """Return all rows of about this share of the units that a column numbers."""
        return self if share >= 1 else self.take(np.flatnonzero(Units.of(self.X, column).in_sample(share)))

    def with_copies_counted(self) -> Self:
        """Keep the first of rows that agree in X, y and cluster, with their total count as a frequency weight."""
        groups = row_groups(self.X, self.y, *(() if self.clusters is None else (self.clusters,)))
        first = np.sort(np.unique(groups, return_index=True)[1])
        counts = np.bincount(groups, self.weights).astype(np.float64)
        return replace(self.take(first), weights=counts[groups[first]], frequency=True)

    def along(self, index: Floats) -> Rows:
        """Return these rows with an index as their one column."""
        return Rows(index[:, None], self.y, self.weights, self.frequency, self.clusters, self.cluster_ids)

    def moments(self) -> Moments:
        """Summarise the columns and y."""
        return Moments.of(self.X, self.y, self.weights if self.frequency else None)


class Blocks(Protocol):
    """Rows in memory or on a cluster, reached only through sums and a sample."""

    def total(self, function: Callable[[Rows], S]) -> S:
        """Add up ``function(block)`` over the blocks."""

    def take(self, positions: Ints) -> Rows:
        """Fetch rows by their sorted positions."""

    def take_units(self, column: int, share: float) -> Rows:
        """See `Rows.take_units`."""


@runtime_checkable
class LocalBlocks(Protocol):
    """Blocks in this process, which can all add to one large array."""

    def in_turn(self) -> Iterator[Rows]:
        """Yield the blocks, which share their `cluster_ids`."""


# Work that reads all rows is a generator. It yields a function of a block, and is sent that function's total over
# the blocks. So several fits are a list of generators, and each reading of the data answers them all.
Passes = Generator[Callable[[Rows], Any], Any, T]


class Parts(tuple[Any, ...]):
    """Several sums, which are added one by one. None is a sum over no rows."""

    def __add__(self, other: Any) -> Parts:
        return Parts(b if a is None else a if b is None else a + b for a, b in zip(self, other, strict=True))


def without_pass(result: T) -> Passes[T]:
    """Return a result that needs no reading of the rows, where `Passes` are expected."""
    yield from ()
    return result


def run_passes(blocks: Blocks | None, work: Passes[T]) -> T:
    """Return the result of one piece of work. `blocks` may be None if it reads no rows."""
    total = None
    while True:
        try:
            function = work.send(total)
        except StopIteration as end:
            return end.value
        assert blocks is not None
        total = blocks.total(function)


def share_passes(blocks: Blocks, works: Sequence[Passes[T]], n_jobs: int, label: str) -> list[T]:
    """Return the result of each piece of work, with as many passes as the longest needs.

    Between passes they run on `n_jobs` threads. The passes run in the caller's thread, and so on its Dask scheduler.
    """
    results: dict[int, T] = {}
    totals: dict[int, Any] = dict.fromkeys(range(len(works)))

    def advance(k: int) -> Callable[[Rows], Any] | None:
        try:
            return works[k].send(totals[k])
        except StopIteration as end:
            results[k] = end.value
            return None

    while totals:
        asked = zip(totals, list(thread_map(advance, list(totals), n_jobs, label)), strict=True)
        wanted = {k: function for k, function in asked if function is not None}
        sums = blocks.total(partial(_apply_each, list(wanted.values()))) if wanted else ()
        totals = dict(zip(wanted, sums, strict=True))
    return [results[k] for k in range(len(works))]


def _apply_each(functions: list[Callable[[Rows], Any]], block: Rows) -> Parts:
    return Parts(function(block) for function in functions)


@dataclass(frozen=True, kw_only=True)
class WhitenedRows(Rows):
    """Rows with their whitening. A *direction* d stands for the index (X − mean) @ whitening @ d."""

    mean: Floats
    whitening: Floats

    @classmethod
    def of(cls, block: Rows, moments: Moments | None = None) -> WhitenedRows:
        """Whiten by the given moments, or by those of these rows."""
        moments = moments or block.moments()
        shared = {field.name: getattr(block, field.name) for field in fields(Rows)}
        return cls(**shared, mean=moments.mean[:-1], whitening=moments.whitening())

    def by_response(self) -> WhitenedRows:
        """Sort the rows, so that where solutions tie, the order in which they came cannot choose."""
        return self.take(response_order(self.X, self.y))

    def sample(self, size: int) -> WhitenedRows:
        """Return `size` rows spread over the data, in `invariant_order`; or all, as they are, if there are no more."""
        return self if len(self) <= size else self.take(self.invariant_order()[spread_positions(len(self), size)])

    def invariant_order(self) -> Ints:
        """Order the rows by a rule that ignores their order and any linear recoding of the columns.

        The key mixes y, its linear fit and the row's leverage. Only equal rows are likely to tie on it.
        """
        weights = self.row_weights
        y = self.y - np.average(self.y, weights=weights)
        y /= np.average(np.abs(y), weights=weights) or 1.0
        slope = ((y * weights) @ self.X - (y @ weights) * self.mean) @ self.whitening / weights.sum()
        return np.argsort(y + self.index(slope) / np.pi + np.sqrt(self.distances()) / np.e)

    def distances(self) -> Floats:
        """Return each row's squared Mahalanobis distance from the mean."""
        if not is_compact(self.X):
            return np.einsum("ij,ij->i", Z := self.whitened(), Z)
        centred = standardised_columns(self.X, self.mean, np.ones(len(self.mean)))[1:]
        return quadratic_forms(centred, self.whitening @ self.whitening.T)

    def whitened(self) -> Floats:
        """Return X in whitened coordinates."""
        return (np.asarray(self.X) - self.mean) @ self.whitening

    def index(self, direction: Floats) -> Floats:
        """Return the centred index, which has unit variance for a unit direction."""
        return project(self.X, self.whitening @ direction, self.mean)

    def direction_of(self, beta: Floats) -> Floats:
        """Return the unit direction whose index is proportional to Xβ."""
        size = np.linalg.norm(self.whitening, axis=1)
        size[size == 0] = 1.0
        direction = np.linalg.lstsq(self.whitening / size[:, None], beta / size, rcond=None)[0]
        return direction / np.linalg.norm(direction)

    def covariance_with(self, beta: Floats) -> Floats:
        """Return the covariances of the columns with Xβ, up to a positive factor."""
        u = project(self.X, beta, self.mean)
        return (u - u.mean()) @ self.X

    def stretch(self, direction: Floats) -> float:
        """Return the whitened index's length per unit of Xβ, with β of length one."""
        return float(np.linalg.norm(self.whitening @ direction))


def response_order(X: Floats, y: Floats) -> Ints:
    """Order rows by y, and tied ones by the columns of X."""
    order = np.argsort(y)
    return order if np.diff(y[order]).all() else np.lexsort((*np.asarray(X).T, y))


# The ids of clusters that have two labels. One number holds both, so that blocks of rows agree without meeting.
# A cluster within a stratum has a positive id, as a plain cluster does. A cell of two crossed ways has a negative one.

_BITS = 31  # of each label's code
_MASK = (1 << _BITS) - 1


def nested_ids(strata: Ints, clusters: Ints) -> Ints:
    """Join the codes of strata and of the clusters within them."""
    return (strata & _MASK) << _BITS | (clusters & _MASK)


def crossed_ids(first: Ints, second: Ints) -> Ints:
    """Join the codes of two ways of clustering."""
    return ~nested_ids(first, second)


def strata_of(ids: Ints) -> Ints:
    """Return the code of each nested id's stratum, which is the same whichever other ids are present."""
    return ids >> _BITS


def parts_of(ids: Ints) -> list[Ints]:
    """Return, for each of the two labels, codes from 0 for its distinct values."""
    ids = np.where(ids < 0, ~ids, ids)
    return [np.unique(codes, return_inverse=True)[1] for codes in (ids >> _BITS, ids & _MASK)]


def ways_of(clusters: Ints, ids: Ints | None) -> list[Ints]:
    """Return each row's cluster in each way of clustering, from its place among the `ids`."""
    return [clusters] if ids is None or ids[0] >= 0 else parts_of(ids[clusters])


def fewest_clusters(ids: Ints) -> int:
    """Count the clusters; of two crossed ways, those of the one that has fewer."""
    return min(int(way.max()) + 1 for way in ways_of(np.arange(len(ids)), ids))
