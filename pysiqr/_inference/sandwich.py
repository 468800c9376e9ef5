"""The one sandwich. How the rows depend on each other changes only its meat."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np
import scipy

from pysiqr._engine.batch import Batch, root
from pysiqr._inference.dependence import Dependence, ScoreSums
from pysiqr._inference.scorer import RowSource, Scorer
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import gram
from pysiqr._numerics.positive_definite import is_positive_definite, solve, solver

_SINGULAR = 1e-13
_FLATTEST = 0.25  # the least share of its curvature that the bread keeps, along any change


@dataclass(frozen=True)
class Sandwich:
    """The bread ΣwcJJᵀ with any penalty; the meat, which is the variance of the score ΣwψJ; and what that rests on.

    `dof` is the meat's degrees of freedom, which only few clusters or long lags make finite.
    """

    bread: Floats
    meat: Floats
    dof: float = np.inf
    n_clusters: int | None = None
    note: str | None = None

    @classmethod
    def of(
        cls, scorer: Scorer, source: RowSource, penalty: Floats, dependence: Dependence, from_draw: bool = False
    ) -> Sandwich:
        """Sum over the rows. With `from_draw`, sums over single rows are scaled up from the draw."""
        work, model = partial(_sum_rows, scorer, dependence), scorer.model
        from_draw = from_draw and not dependence.in_time_order  # a draw has no neighbours
        sums, multiple = (work(source.drawn), source.multiple) if from_draw else (source.total(work), 1.0)
        bread = multiple * model.in_parameters(sums.bread) + np.diag(penalty)
        meat = dependence.meat(multiple * sums.meat.total, scorer, source, bread)
        return cls(bread, model.in_parameters(meat.variance), meat.dof, meat.n_clusters, meat.note)

    def with_residual_terms(self, scorer: Scorer, source: RowSource) -> Sandwich:
        """Take Σwψ·∂²η/∂θ∂θᵀ from the bread, which makes it Newton's Hessian.

        That sum is noise if the model is true. If it is not, the sum can flatten the loss along some changes of the
        direction. It may only flatten it here, and only so far, so that its noise cannot make the errors small.
        """
        if not scorer.model.curves or not self.is_regular:
            return self

        def of_chunk(chunk: Batch) -> Floats:
            at = scorer.model.linearise(chunk.columns)
            return at.second_derivatives(chunk.weigh(scorer.plain_scores(chunk, at.eta)))

        # Only the curves have such terms, so the linear part is profiled out.
        linear, own = slice(scorer.model.linear.df), slice(scorer.model.linear.df, None)
        crossed, size = self.bread[linear, own], np.sqrt(self.bread.diagonal()[own])
        scale, bread = np.outer(size, size), self.bread.copy()
        curvature = (bread[own, own] - crossed.T @ solve(bread[linear, linear], crossed, 0.0)) / scale
        terms = source.multiple * reduce(add, map(of_chunk, source.drawn.chunks())) / scale
        losses, axes = scipy.linalg.eigh(terms, curvature)
        duals = curvature @ axes
        bread[own, own] -= scale * (duals * losses.clip(0.0, 1 - _FLATTEST) @ duals.T)
        return replace(self, bread=bread)

    @property
    def is_regular(self) -> bool:
        """Whether the data determine every parameter."""
        return is_positive_definite(self.bread - np.diag(_SINGULAR * self.bread.diagonal()))

    def covariance(self, prior: Floats | None = None) -> Floats:
        """Return bread⁻¹ · (meat + diag(prior)) · bread⁻¹; all NaN if the data leave a parameter undetermined."""
        if not self.is_regular:
            return np.full(self.bread.shape, np.nan)
        divide = solver(self.bread)
        return divide(divide(self.meat if prior is None else self.meat + np.diag(prior)).T)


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
