"""Rows in independent clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from pysiqr._engine.batch import Batch, Scaling
from pysiqr._engine.fitting.candidate import Spread
from pysiqr._engine.fitting.data import Data, batches_of
from pysiqr._engine.rows import LocalBlocks, Passes, Responses, Rows
from pysiqr._inference.dependence.base import FOLDS, Dependence, sum_squares
from pysiqr._inference.sandwich import MAX_LEVERAGE, Sandwich, ScoredRows, Scorer, unit_correction
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import add_by_group, paired
from pysiqr._numerics.positive_definite import solve

MANY_CLUSTERS = 2000  # of so many rows that they are sampled, no cluster has leverage to speak of
# Maps the sums of groups of clusters, and each cluster's group, to those sums corrected for leverage.
Jackknife = Callable[[Floats, Ints], Floats]


@dataclass(frozen=True)
class Clustered(Dependence):
    """Rows that share a cluster may depend on each other in any way."""

    is_clustered: ClassVar[bool] = True

    def between(self, sums: Floats, ids: Ints, jackknife: Jackknife) -> Sandwich:
        """Return the variance of the total of the `sums` of the clusters with these `ids`."""
        return Sandwich(plain_variance(jackknife(sums, np.arange(len(ids)))), len(ids) - 1, len(ids))

    def influence_sums(self, values: Floats, batch: Responses) -> ClusterSums:
        """See `Dependence.influence_sums`."""
        return ClusterSums.of(values, batch)

    def variances(self, sums: ClusterSums) -> list[Floats]:
        """See `Dependence.variances`."""
        found = self.between(sums.sums, sums.ids, lambda sums, _: sums)
        return [found.meat, *found.one_way]

    def resample(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Draw whole clusters with replacement."""
        count = _count(rows)
        draws = np.bincount(rng.integers(count, size=count), minlength=count)
        return rows.take(np.repeat(np.arange(len(rows)), draws[rows.clusters]))

    def folds(self, rows: Rows, count: int = FOLDS) -> Ints:
        """Deal out whole clusters."""
        return (np.random.default_rng(0).permutation(_count(rows)) % count)[rows.clusters]

    def sums(self, rows: ScoredRows, batch: Batch) -> Floats:
        """Sum the rows that have a parameter to themselves, whose noise no cluster's score can show."""
        alone = rows.leverage >= MAX_LEVERAGE
        if not alone.any():
            return np.zeros((len(rows.design), len(rows.design)))
        return sum_squares(rows.design, rows.score * alone, batch)

    def meat(
        self, sums: Floats, scorer: Scorer, drawn: Batch, multiple: float, bread: Floats, by_cluster: ClusterSums | None
    ) -> Sandwich:
        """Sum the scores by cluster, with the first term of the cluster jackknife (Bell and McCaffrey 2002)."""
        ids, to = drawn.cluster_ids, scorer.model.to_parameters
        assert ids is not None
        clusters = by_cluster or sum_by_cluster(scorer, [drawn], ids)

        def jackknife(totals: Floats, groups: Ints) -> Floats:
            if multiple > 1 and len(totals) >= MANY_CLUSTERS:
                return totals
            places = groups[clusters.ids.searchsorted(ids)]
            return totals + multiple * _absorbed(scorer, drawn, places, solve(bread, (totals @ to).T).T @ to.T)

        found = self.between(clusters.sums, clusters.ids, jackknife)
        return replace(found, meat=found.meat + sums)

    def influences(self, scorer: Scorer, batches: Sequence[Batch], of_design: Floats, inverse: Floats) -> Floats:
        """Apply half the meat's correction, which makes the variance about unbiased.

        The other half stands in for the variance's own noise, which a test of many restrictions allows for itself.
        """
        count = max(int(batch.clusters.max()) + 1 for batch in batches if batch.clusters is not None)
        moves, parts = sum_by_cluster(scorer, batches, np.arange(count)).sums @ inverse, []
        for batch in batches:
            design, taken = _taken(scorer, batch, moves)
            score = scorer.plain_scores(batch, scorer.model.linearise(batch.columns).eta) + taken / 2
            parts.append(of_design @ design * score)
        return np.hstack(parts)


def plain_variance(sums: Floats) -> Floats:
    """Return G/(G − 1) · Σsₘsₘᵀ over the G rows of `sums`."""
    return len(sums) / max(len(sums) - 1, 1) * (sums.T @ sums)


def group_sums(sums: Floats, groups: Ints) -> Floats:
    """Add up the rows of `sums` by group."""
    return np.array([np.bincount(groups, column) for column in sums.T], dtype=np.float64).T


def _count(rows: Rows) -> int:
    assert rows.clusters is not None
    return int(rows.clusters.max()) + 1


class ClusterSums:
    """The scores summed by cluster: a row of `sums` for each of the sorted `ids`.

    Merging each chunk's table into the total would take chunks × clusters steps. So tables wait until they have as
    many rows as the total.
    """

    def __init__(self, *tables: tuple[Ints, Floats]) -> None:
        self._tables = tables

    @classmethod
    def of(cls, values: Floats, batch: Responses) -> ClusterSums:
        """Sum weighted values, with a column for each row, over the clusters that have rows in the batch."""
        assert batch.clusters is not None
        present, places = np.unique(batch.clusters, return_inverse=True)
        sums = np.zeros((len(present), len(values)))
        add_by_group(values, batch.row_weights, places, sums, 0)
        return cls((present if batch.cluster_ids is None else batch.cluster_ids[present], sums))

    @property
    def ids(self) -> Ints:
        """Those of the clusters that have rows."""
        return self._merged[0]

    @property
    def sums(self) -> Floats:
        """A row for each cluster."""
        return self._merged[1]

    @cached_property
    def _merged(self) -> tuple[Ints, Floats]:
        if len(self._tables) == 1:
            return self._tables[0]
        all_ids, all_sums = zip(*self._tables, strict=True)
        ids, places = np.unique(np.concatenate(all_ids), return_inverse=True)
        total, ends = np.zeros((len(ids), all_sums[0].shape[1])), np.cumsum([len(each) for each in all_ids])
        for rows, sums in zip(np.split(places, ends[:-1]), all_sums, strict=True):
            total[rows] += sums
        return ids, total

    def __add__(self, other: ClusterSums) -> ClusterSums:
        both = ClusterSums(*self._tables, *other._tables)
        first, *waiting = (len(ids) for ids, _ in both._tables)
        return both if sum(waiting) < first else ClusterSums(both._merged)


def sum_all_rows_by_cluster(scorer: Scorer, data: Data, spread: Spread | None) -> Passes[ClusterSums]:
    """Return `sum_by_cluster` of all blocks."""
    ids = data.draw.cluster_ids
    assert ids is not None
    if isinstance(data.blocks, LocalBlocks) and len(ids) >= MANY_CLUSTERS:
        # A table of sums for each block would cost more than a reading of its own.
        batches = (batch for block in data.blocks.in_turn() for batch in batches_of(block, data.scaling, spread))
        return sum_by_cluster(scorer, batches, ids)
    return (yield partial(_of_block, scorer, data.scaling, spread))


def _of_block(scorer: Scorer, scaling: Scaling, spread: Spread | None, block: Rows) -> ClusterSums:
    assert block.cluster_ids is not None
    return sum_by_cluster(scorer, batches_of(block, scaling, spread), block.cluster_ids)


def sum_by_cluster(scorer: Scorer, batches: Iterable[Batch], ids: Ints) -> ClusterSums:
    """Sum the plain scores times the design over each cluster."""
    sums = np.zeros((len(ids), scorer.model.design_starts[-1]))
    for batch in batches:
        assert batch.clusters is not None
        at = scorer.model.linearise(batch.columns)
        scores = batch.weigh(scorer.plain_scores(batch, at.eta))
        if batch.straddles.any():
            add_by_group(scorer.rows(batch).design, scores * unit_correction(batch), batch.clusters, sums, 0)
        else:  # a unit's scores add up to zero, so its design needs no centring
            at.add_by_group(scores, batch.clusters, sums)
    return ClusterSums((ids, sums))


def _taken(scorer: Scorer, batch: Batch, moves: Floats, places: Ints | None = None) -> tuple[Floats, Floats]:
    """Return the design, and what each row's score lost as the fit moved towards its cluster."""
    rows, clusters = scorer.rows(batch), batch.clusters if places is None else places
    assert clusters is not None
    return rows.design, rows.curvature * paired(rows.design, moves, clusters)


def _absorbed(scorer: Scorer, drawn: Batch, places: Ints, moves: Floats) -> Floats:
    """Add up `_taken` by group. The draw's clusters have these `places` among the groups."""
    absorbed = np.zeros(moves.shape)
    for chunk in drawn.chunks():
        design, taken = _taken(scorer, chunk, moves, places[chunk.clusters])
        add_by_group(design, chunk.weigh(taken), places[chunk.clusters], absorbed, 0)
    return absorbed
