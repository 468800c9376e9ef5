"""The one sandwich, by row, by cluster or over time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import TypeVar

import numpy as np

from pysiqr._engine.batch import Batch, Scaling, root
from pysiqr._engine.fitting.data import batches_of, total_of_block
from pysiqr._engine.fitting.spread import Spread
from pysiqr._engine.fitting.sums import gram
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Block, Blocks, LocalBlocks
from pysiqr._inference.row_scores import RowScores
from pysiqr._inference.score_sums import ClusterSums, SerialSums, cluster_variance
from pysiqr._numerics.arrays import Floats, Ints, add_by_group
from pysiqr._numerics.positive_definite import solve

S = TypeVar("S")

MAX_LEVERAGE = 0.9
# Above this leverage a row's residual says little about its noise, so the typical row's stands in.
HIGH_LEVERAGE = 0.3
_SINGULAR = 1e-13
_MANY_CLUSTERS = 2000  # of so many rows that they are sampled, no cluster has leverage to speak of


@dataclass(frozen=True)
class Scorer:
    """Gives each row of a fitted model its score and its curvature in η.

    Attributes
    ----------
    inverse : ndarray, optional
        The inverse information of the design's rows, from which come the leverages; without it they are zero.
    weighted : bool
        The fit divided each residual by its spread. Otherwise the spread only shapes the density.
    dispersion : float, optional
        For a family whose variance is this times the curvature, which then counts in the leverage too.
    """

    model: Model
    scores: RowScores
    inverse: Floats | None
    weighted: bool = True
    dispersion: float | None = None

    def rows(self, batch: Batch) -> tuple[Floats, Floats, Floats, np.ndarray]:
        """Return the design, the scores, the curvatures, and which rows have high leverage.

        Scores are divided by 1 − leverage, as in MacKinnon and White's (1985) HC3.
        """
        at = self.model.linearise(batch.columns)
        design = at.design()
        if self.dispersion is not None:
            return self._rows_by_variance(batch, design, batch.y - at.eta, self.dispersion)
        leverage = (
            np.zeros(len(batch)) if self.inverse is None else leverages(design, self.inverse, self._as_fitted(batch))
        )
        score, curvature = self.scores.at(batch.standardise(batch.y - at.eta), leverage, batch)
        high = leverage > HIGH_LEVERAGE
        score = np.where(high, self.scores.typical_score, score / (1 - leverage))
        curvature = batch.standardise(np.where(high, self.scores.typical_curvature, curvature))
        return design, self._as_fitted(batch).standardise(score), self._as_fitted(batch).standardise(curvature), high

    def _rows_by_variance(
        self, batch: Batch, design: Floats, residuals: Floats, dispersion: float
    ) -> tuple[Floats, Floats, Floats, np.ndarray]:
        leverage: Floats = np.zeros(len(batch))
        score, variance = self.scores.at(residuals, leverage, batch)
        if self.inverse is not None:
            leverage = leverages(design * np.sqrt(variance), self.inverse, batch)
        high = leverage > HIGH_LEVERAGE
        return (
            design,
            np.where(high, np.sqrt(dispersion * variance), score / (1 - leverage)),
            variance + 0 * score,
            high,
        )

    def add_by_cluster(self, batches: Iterable[Batch], ids: Ints) -> ClusterSums:
        """Sum the plain scores times the design over each cluster."""
        sums = np.zeros((len(ids), len(self.model.to_parameters)))
        for batch in batches:
            assert batch.clusters is not None
            at = self.model.linearise(batch.columns)
            score = self._plain_scores(batch, at.eta)
            at.add_by_group(score if batch.weights is None else score * batch.weights, batch.clusters, sums)
        return ClusterSums(ids, sums)

    def influences(self, batches: Sequence[Batch], of_design: Floats, inverse: Floats, ids: Ints | None) -> Floats:
        """Return ``of_design`` times each row's score and design, corrected for leverage.

        Clusters get half the meat's correction, which makes the variance about unbiased (Bell and McCaffrey 2002).
        The other half stands in for the variance's own noise, which a test of many restrictions allows for itself.
        `inverse` is the bread's, in the design's coordinates, and `ids` are those of any clusters.
        """
        moves = None if ids is None else self.add_by_cluster(batches, ids).sums @ inverse
        parts = []
        for batch in batches:
            design, score, curvature, _ = self.rows(batch)
            if moves is not None:
                absorbed = curvature * np.einsum("ij,ji->j", design, moves[batch.clusters])
                score = self._plain_scores(batch, self.model.predict(batch.columns)) + absorbed / 2
            parts.append(of_design @ design * score)
        return np.hstack(parts)

    def _plain_scores(self, batch: Batch, eta: Floats) -> Floats:
        return self._as_fitted(batch).standardise(self.scores.score(batch.standardise(batch.y - eta), batch))

    def _as_fitted(self, batch: Batch) -> Batch:
        return batch if self.weighted else replace(batch, spread=None)


def leverages(design: Floats, inverse: Floats, batch: Batch) -> Floats:
    """Return each row's hat value, given the inverse of ΣwDDᵀ/spread² with any penalty."""
    hat = batch.standardise(batch.standardise(np.einsum("ij,ij->j", inverse @ design, design)))
    return np.minimum(hat if batch.weights is None or batch.frequency else hat * batch.weights, MAX_LEVERAGE)


@dataclass(frozen=True)
class RowSource:
    """The rows to sum over: `drawn`, or if each of those stands for a `multiple` of rows, the `blocks`."""

    drawn: Batch
    cluster_ids: Ints | None
    multiple: float = 1.0
    blocks: tuple[Blocks, Scaling, Spread | None] | None = None

    def total(self, function: Callable[[Batch], S]) -> S:
        """Add up ``function(batch)`` over all rows, in their order."""
        if self.blocks is None:
            return function(self.drawn)
        return self.blocks[0].total(partial(total_of_block, function, *self.blocks[1:]))

    def by_cluster(self, scorer: Scorer) -> ClusterSums:
        """Apply `Scorer.add_by_cluster` to all rows."""
        assert self.cluster_ids is not None
        if self.blocks is None:
            return scorer.add_by_cluster([self.drawn], self.cluster_ids)
        blocks, scaling, spread = self.blocks
        if isinstance(blocks, LocalBlocks) and len(self.cluster_ids) >= _MANY_CLUSTERS:
            # A table of sums for each block would cost more than the pass itself.
            batches = (batch for block in blocks.in_turn() for batch in batches_of(block, scaling, spread))
            return scorer.add_by_cluster(batches, self.cluster_ids)
        return blocks.total(partial(_by_cluster, scorer, scaling, spread))


def _by_cluster(scorer: Scorer, scaling: Scaling, spread: Spread | None, block: Block) -> ClusterSums:
    assert block.cluster_ids is not None
    return scorer.add_by_cluster(batches_of(block, scaling, spread), block.cluster_ids)


@dataclass(frozen=True)
class Sandwich:
    """The bread ΣwcJJᵀ with any penalty; the meat, which is the variance of the score ΣwψJ; and any clusters."""

    bread: Floats
    meat: Floats
    n_clusters: int | None = None

    @classmethod
    def of(
        cls, scorer: Scorer, source: RowSource, penalty: Floats, lags: int | None, from_draw: bool = False
    ) -> Sandwich:
        """Sum over the rows. With `from_draw`, sums over single rows are scaled up from the draw."""
        clustered = lags is None and source.cluster_ids is not None
        work = partial(_sum_rows, scorer, lags or 0, clustered)
        sums, multiple = (work(source.drawn), source.multiple) if from_draw and not lags else (source.total(work), 1.0)
        to = scorer.model.to_parameters
        bread, meat = multiple * (to.T @ sums.bread @ to) + np.diag(penalty), multiple * (to.T @ sums.meat.total @ to)
        if lags:  # the scores sum to zero, which shortens each window's share
            return cls(bread, meat / (1 - lags / (len(source.drawn) * source.multiple)))
        if not clustered:
            return cls(bread, meat)
        clusters = source.by_cluster(scorer)
        scores = clusters.sums
        if source.multiple == 1 or len(scores) < _MANY_CLUSTERS:
            scores = scores + _absorbed(scorer, source, clusters.ids, solve(bread, (scores @ to).T).T @ to.T)
        return cls(bread, meat + to.T @ cluster_variance(scores) @ to, len(scores))

    def covariance(self, prior: Floats | None = None) -> Floats:
        """Return bread⁻¹ · (meat + diag(prior)) · bread⁻¹; all NaN if the data leave a parameter undetermined."""
        size = np.sqrt(self.bread.diagonal())
        if not (size > 0).all() or not np.linalg.eigvalsh(self.bread / np.outer(size, size))[0] > _SINGULAR:
            return np.full(self.bread.shape, np.nan)
        return solve(self.bread, solve(self.bread, self.meat if prior is None else self.meat + np.diag(prior)).T)


@dataclass(frozen=True)
class _RowSums:
    bread: Floats
    meat: SerialSums

    def __add__(self, other: _RowSums) -> _RowSums:
        return _RowSums(self.bread + other.bread, self.meat + other.meat)


def _sum_rows(scorer: Scorer, lags: int, clustered: bool, batch: Batch) -> _RowSums:
    """Sum over single rows. With clusters, only rows of high leverage add to the meat here."""

    def of_chunk(chunk: Batch) -> _RowSums:
        design, score, curvature, high = scorer.rows(chunk)
        bread = gram(design, np.sqrt(curvature) * root(chunk.weights))
        if clustered and not high.any():
            return _RowSums(bread, SerialSums(0 * bread, 0, np.empty(0), np.empty(0)))
        return _RowSums(bread, SerialSums.of(design, score * high if clustered else score, chunk, lags))

    return reduce(add, map(of_chunk, batch.chunks()))


def _absorbed(scorer: Scorer, source: RowSource, ids: Ints, moves: Floats) -> Floats:
    """Return the part of each cluster's score that the fit absorbed by moving towards that cluster.

    Adding it back gives the first term of the cluster jackknife (Bell and McCaffrey 2002).
    """
    assert source.cluster_ids is not None
    places, absorbed = ids.searchsorted(source.cluster_ids), np.zeros(moves.shape)
    for chunk in source.drawn.chunks():
        design, _, curvature, _ = scorer.rows(chunk)
        clusters = places[chunk.clusters]
        factors = curvature * np.einsum("ij,ji->j", design, moves[clusters])
        add_by_group(design, factors if chunk.weights is None else factors * chunk.weights, clusters, absorbed, 0)
    return absorbed * source.multiple
