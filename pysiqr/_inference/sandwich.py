"""The one sandwich. How the rows depend on each other changes only its meat."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.fitting.sums import gram
from pysiqr._inference.dependence import Dependence, ScoreSums
from pysiqr._inference.scorer import RowSource, Scorer
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.positive_definite import solve

_SINGULAR = 1e-13


@dataclass(frozen=True)
class Sandwich:
    """The bread ΣwcJJᵀ with any penalty; the meat, which is the variance of the score ΣwψJ; and what that rests on.

    `dof` is the meat's degrees of freedom, which only few clusters or long lags make finite.
    """

    bread: Floats
    meat: Floats
    dof: float = np.inf
    n_clusters: int | None = None

    @classmethod
    def of(
        cls, scorer: Scorer, source: RowSource, penalty: Floats, dependence: Dependence, from_draw: bool = False
    ) -> Sandwich:
        """Sum over the rows. With `from_draw`, sums over single rows are scaled up from the draw."""
        work, to = partial(_sum_rows, scorer, dependence), scorer.model.to_parameters
        from_draw = from_draw and not dependence.in_time_order  # a draw has no neighbours
        sums, multiple = (work(source.drawn), source.multiple) if from_draw else (source.total(work), 1.0)
        bread = multiple * (to.T @ sums.bread @ to) + np.diag(penalty)
        meat = dependence.meat(multiple * sums.meat.total, scorer, source, bread)
        return cls(bread, to.T @ meat.variance @ to, meat.dof, meat.n_clusters)

    def covariance(self, prior: Floats | None = None) -> Floats:
        """Return bread⁻¹ · (meat + diag(prior)) · bread⁻¹; all NaN if the data leave a parameter undetermined."""
        size = np.sqrt(self.bread.diagonal())
        if not (size > 0).all() or not np.linalg.eigvalsh(self.bread / np.outer(size, size))[0] > _SINGULAR:
            return np.full(self.bread.shape, np.nan)
        return solve(self.bread, solve(self.bread, self.meat if prior is None else self.meat + np.diag(prior)).T)


@dataclass(frozen=True)
class _RowSums:
    bread: Floats
    meat: ScoreSums

    def __add__(self, other: _RowSums) -> _RowSums:
        return _RowSums(self.bread + other.bread, self.meat + other.meat)


def _sum_rows(scorer: Scorer, dependence: Dependence, batch: Batch) -> _RowSums:
    def of_chunk(chunk: Batch) -> _RowSums:
        rows = scorer.rows(chunk)
        return _RowSums(gram(rows.design, np.sqrt(rows.curvature) * root(chunk.weights)), dependence.sums(rows, chunk))

    return reduce(add, map(of_chunk, batch.chunks()))
