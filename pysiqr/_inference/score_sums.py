"""The variance of a weighted sum over rows that are independent, clustered or in time order.

Each kind keeps sums that add up over blocks of rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.fitting.sums import gram
from pysiqr._numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class SerialSums:
    """Newey and West's (1987) Σᵢⱼ max(1 − |i − j|/(lags + 1), 0)·sᵢsⱼᵀ; without lags, Σsᵢsᵢᵀ.

    `head` and `tail` are the first and last `lags` scores, which pair with those of neighbouring blocks.
    """

    total: Floats
    lags: int
    head: Floats
    tail: Floats

    @classmethod
    def of(cls, values: Floats, factors: Floats | float, batch: Batch, lags: int) -> SerialSums:
        """Sum the scores ``factors * values``, which have a column for each row, under the batch's weights."""
        factors = factors * root(batch.variance_weights)
        if not lags:
            return cls(gram(values, factors), 0, np.empty(0), np.empty(0))
        scores = values * factors
        return cls(_bartlett(scores, lags), lags, scores[:, :lags].copy(), scores[:, -lags:].copy())

    def __add__(self, later: SerialSums) -> SerialSums:
        lags, total = self.lags, self.total + later.total
        if not lags:
            return SerialSums(total, 0, self.head, self.tail)
        total += (
            _bartlett(np.hstack([self.tail, later.head]), lags)
            - _bartlett(self.tail, lags)
            - _bartlett(later.head, lags)
        )
        return SerialSums(
            total, lags, np.hstack([self.head, later.head])[:, :lags], np.hstack([self.tail, later.tail])[:, -lags:]
        )


def _bartlett(scores: Floats, lags: int) -> Floats:
    """Bartlett's weights are the share of the windows of lags + 1 rows that hold both rows."""
    running = np.cumsum(np.pad(scores, ((0, 0), (lags + 1, lags))), axis=1)
    return gram(running[:, lags + 1 :] - running[:, : -lags - 1], 1.0) / (lags + 1)


@dataclass(frozen=True)
class ClusterSums:
    """The scores summed by cluster: a row for each of the sorted `ids`."""

    ids: Ints
    sums: Floats

    def __add__(self, other: ClusterSums) -> ClusterSums:
        if self.ids is other.ids:
            return ClusterSums(self.ids, self.sums + other.sums)
        ids = np.union1d(self.ids, other.ids)
        sums = np.zeros((len(ids), self.sums.shape[1]))
        for part in (self, other):
            sums[ids.searchsorted(part.ids)] += part.sums
        return ClusterSums(ids, sums)


def cluster_variance(sums: Floats) -> Floats:
    """Return G/(G − 1) · Σsₘsₘᵀ over the G rows of `sums`."""
    return len(sums) / max(len(sums) - 1, 1) * (sums.T @ sums)


def variance_of_total(values: Floats, batch: Batch, lags: int = 0) -> Floats:
    """Return the variance of Σwᵢvᵢ for values of mean zero, with a column for each row of the batch."""
    if lags or batch.clusters is None:
        return SerialSums.of(values, 1.0, batch, lags).total
    weighted = values if batch.weights is None else values * batch.weights
    sums = np.array([np.bincount(batch.clusters, row) for row in weighted], dtype=np.float64).T
    return cluster_variance(sums[np.bincount(batch.clusters) > 0])
