"""Rows in time order."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, ClassVar

import numpy as np

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.rows import Responses, Rows
from pysiqr._inference.dependence.base import FOLDS, Dependence
from pysiqr._inference.sandwich import Sandwich, ScoredRows, Scorer
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import gram, pieces

_BARTLETT_DOF = 1.5  # times the rows over the lags


@dataclass(frozen=True)
class Serial(Dependence):
    """Rows are dependent up to `lags` apart."""

    lags: int
    in_time_order: ClassVar[bool] = True

    def influence_sums(self, values: Floats, batch: Responses) -> _SerialSums:
        """See `Dependence.influence_sums`."""
        scores = values * root(batch.variance_weights)
        return reduce(add, (_SerialSums.of(scores[:, part], self.lags) for part in pieces(scores.T)))

    def variances(self, sums: _SerialSums) -> list[Floats]:
        """See `Dependence.variances`."""
        return [sums.total]

    def resample(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Draw circular blocks of lags + 1 rows."""
        n, length = len(rows), self.lags + 1
        starts = rng.integers(n, size=-(-n // length))
        return rows.take((starts[:, None] + np.arange(length)).ravel()[:n] % n)

    def folds(self, rows: Rows, count: int = FOLDS) -> Ints:
        """Cut the series into stretches."""
        return np.arange(len(rows)) * count // len(rows)

    def sums(self, rows: ScoredRows, batch: Batch) -> _SerialSums:
        """See `Dependence.sums`."""
        return self.influence_sums(rows.design * rows.score, batch)

    def meat(
        self, sums: _SerialSums, scorer: Scorer, drawn: Batch, multiple: float, bread: Floats, by_cluster: Any
    ) -> Sandwich:
        """Allow for the scores' summing to zero, which shortens each window's share."""
        share = self.lags / (len(drawn) * multiple)
        return Sandwich(sums.total / (1 - share), _BARTLETT_DOF / share)


@dataclass(frozen=True)
class _SerialSums:
    """Newey and West's (1987) Σᵢⱼ max(1 − |i − j|/(lags + 1), 0)·sᵢsⱼᵀ.

    `head` and `tail` are the first and last `lags` scores, which pair with those of neighbouring blocks.
    """

    total: Floats
    lags: int
    head: Floats
    tail: Floats

    @classmethod
    def of(cls, scores: Floats, lags: int) -> _SerialSums:
        return cls(_bartlett(scores, lags), lags, scores[:, :lags].copy(), scores[:, -lags:].copy())

    def __add__(self, later: _SerialSums) -> _SerialSums:
        lags, joined = self.lags, np.hstack([self.tail, later.head])
        across = _bartlett(joined, lags) - _bartlett(self.tail, lags) - _bartlett(later.head, lags)
        head, tail = np.hstack([self.head, later.head])[:, :lags], np.hstack([self.tail, later.tail])[:, -lags:]
        return _SerialSums(self.total + later.total + across, lags, head, tail)


def _bartlett(scores: Floats, lags: int) -> Floats:
    """Bartlett's weights are the share of the windows of lags + 1 rows that hold both rows."""
    running = np.cumsum(np.pad(scores, ((0, 0), (lags + 1, lags))), axis=1)
    return gram(running[:, lags + 1 :] - running[:, : -lags - 1], 1.0) / (lags + 1)
