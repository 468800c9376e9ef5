"""The one sandwich. How the rows depend on each other changes only its meat."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import scipy

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.passes import Parts
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.dependence.clustered import ClusterSums
from pysiqr._inference.scorer import Scorer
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
        cls,
        scorer: Scorer,
        drawn: Batch,
        penalty: Floats,
        dependence: Dependence,
        multiple: float = 1.0,
        totals: Parts | None = None,
        by_cluster: ClusterSums | None = None,
    ) -> Sandwich:
        """Sum over the rows `drawn`, each of which stands for a `multiple` of rows.

        `totals` and `by_cluster` are `sum_bread_and_meat` and the clusters' scores, if all rows were read for them.
        """
        model, factor = scorer.model, multiple if totals is None else 1.0
        curvature, squares = totals or sum_bread_and_meat(scorer, dependence, drawn)
        bread = factor * model.in_parameters(curvature) + np.diag(penalty)
        meat = dependence.meat(factor * squares.total, scorer, drawn, multiple, bread, by_cluster)
        return cls(bread, model.in_parameters(meat.variance), meat.dof, meat.n_clusters, meat.note)

    def with_residual_terms(self, scorer: Scorer, drawn: Batch, multiple: float) -> Sandwich:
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
        linear, curves = slice(scorer.model.linear.df), slice(scorer.model.linear.df, None)
        crossed, size = self.bread[linear, curves], np.sqrt(self.bread.diagonal()[curves])
        scale, bread = np.outer(size, size), self.bread.copy()
        curvature = (bread[curves, curves] - crossed.T @ solve(bread[linear, linear], crossed, 0.0)) / scale
        terms = multiple * reduce(add, map(of_chunk, drawn.chunks())) / scale
        losses, axes = scipy.linalg.eigh(terms, curvature)
        duals = curvature @ axes
        bread[curves, curves] -= scale * (duals * losses.clip(0.0, 1 - _FLATTEST) @ duals.T)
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


def sum_bread_and_meat(scorer: Scorer, dependence: Dependence, batch: Batch) -> Parts:
    """Return ΣwcDDᵀ for the design D, and `Dependence.sums`."""

    def of_chunk(chunk: Batch) -> Parts:
        rows = scorer.rows(chunk)
        return Parts([gram(rows.design, np.sqrt(rows.curvature) * root(chunk.weights)), dependence.sums(rows, chunk)])

    return reduce(add, map(of_chunk, batch.chunks()))
