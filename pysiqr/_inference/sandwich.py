"""The one sandwich, and what each row adds to it. How the rows depend on each other changes only its meat."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses import RowScores
from pysiqr._engine.model import Model
from pysiqr._numerics.arrays import Floats, plus_diagonal
from pysiqr._numerics.matrices import quadratic_forms
from pysiqr._numerics.positive_definite import is_positive_definite, solve, solver

_SINGULAR = 1e-13
_FLATTEST = 0.25  # the least share of its curvature that the bread keeps, along any change
MAX_LEVERAGE = 0.9
# Above this leverage a row's residual says little about its noise, so the typical row's stands in.
HIGH_LEVERAGE = 0.3


class ScoredRows(NamedTuple):
    """The design of some rows; their scores and curvatures in η, without weights; and their leverages."""

    design: Floats
    score: Floats
    curvature: Floats
    leverage: Floats


@dataclass(frozen=True)
class Scorer:
    """Gives each row of a fitted model its score and its curvature.

    Attributes
    ----------
    inverse : ndarray, optional
        The inverse information of the design's rows, from which come the leverages; without it they are zero.
    weighted : bool
        The fit divided each residual by its spread. Otherwise the spread only shapes the density.
    """

    model: Model
    scores: RowScores
    inverse: Floats | None
    weighted: bool = True

    def rows(self, batch: Batch) -> ScoredRows:
        """Score some rows. Scores are divided by 1 − leverage, as in MacKinnon and White's (1985) HC3."""
        at, fitted = self.model.linearise(batch.columns), self._as_fitted(batch)
        design, residuals = at.design(), batch.standardise(batch.y - at.eta)
        variance = self.scores.variance(residuals, batch)
        information = fitted.standardise(fitted.standardise(variance * np.ones(len(batch))))
        leverage: Floats = np.zeros(len(batch))
        if self.inverse is not None:
            leverage = leverages(batch.within(design, information), self.inverse, fitted, variance)
        score, curvature = self.scores.at(residuals, leverage, batch)
        high = leverage > HIGH_LEVERAGE
        score = np.where(high, self.scores.typical_score * np.sqrt(variance), score / (1 - leverage))
        curvature = batch.standardise(np.where(high, self.scores.typical_curvature * variance, curvature))
        score, curvature = fitted.standardise(score * unit_correction(batch)), fitted.standardise(curvature)
        return ScoredRows(batch.within(design, curvature), score, curvature, leverage)

    def plain_scores(self, batch: Batch, eta: Floats) -> Floats:
        """Return the scores without any correction."""
        return self._as_fitted(batch).standardise(self.scores.score(batch.standardise(batch.y - eta), batch))

    def _as_fitted(self, batch: Batch) -> Batch:
        return batch if self.weighted else replace(batch, spread=None)


def unit_correction(batch: Batch) -> Floats | float:
    """Return the factor that gives a row's score the variance that its unit's intercept took, as in HC2.

    A unit that lies within one cluster needs none, since its scores are summed anyway.
    """
    if batch.units is None:
        return 1.0
    shares = batch.units.leverages(batch.row_weights) / (batch.row_weights if batch.frequency else 1.0)
    return (1 - (shares * batch.straddles).clip(max=MAX_LEVERAGE)) ** -0.5


def leverages(design: Floats, inverse: Floats, batch: Batch, variance: Floats | float = 1.0) -> Floats:
    """Return each row's hat value, given the inverse of Σw·variance·DDᵀ/spread² with any penalty."""
    hat = variance * batch.standardise(batch.standardise(quadratic_forms(design, inverse)))
    return np.minimum(hat if batch.frequency else batch.weigh(hat), MAX_LEVERAGE)


@dataclass(frozen=True)
class Sandwich:
    """The meat, which is the variance of the score ΣwψJ; what that rests on; and the bread ΣwcJJᵀ with any penalty.

    Attributes
    ----------
    dof : float
        The meat's degrees of freedom, which only few clusters or long lags make finite.
    note : str, optional
        What the summary should say of the sampling design.
    one_way : tuple of ndarray
        Under two-way clusters, the variance of the design's scores under each way alone.
    bread : ndarray
        Empty for a plain sum, whose variance is the meat.
    """

    meat: Floats
    dof: float = np.inf
    n_clusters: int | None = None
    note: str | None = None
    one_way: tuple[Floats, ...] = ()
    bread: Floats = field(default_factory=lambda: np.empty((0, 0)))

    def with_residual_terms(self, scorer: Scorer, drawn: Batch, multiple: float) -> Sandwich:
        """Take Σwψ·∂²η/∂θ∂θᵀ from the bread, which makes it Newton's Hessian.

        That sum is noise if the model is true. If it is not, the sum can flatten the loss along some changes of the
        direction. It may only flatten it here, and only so far, so that its noise cannot make the errors small.
        """
        if not scorer.model.splines or not self.is_regular:
            return self

        def of_chunk(chunk: Batch) -> Floats:
            at = scorer.model.linearise(chunk.columns)
            return at.second_derivatives(chunk.weigh(scorer.plain_scores(chunk, at.eta)))

        # Only the curves have such terms, so the linear part is profiled out.
        linear, curves = slice(scorer.model.line.size), slice(scorer.model.line.size, None)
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
        return is_positive_definite(plus_diagonal(self.bread, -_SINGULAR * self.bread.diagonal()))

    def covariance(self, prior: Floats | None = None) -> Floats:
        """Return bread⁻¹ · (meat + diag(prior)) · bread⁻¹; all NaN if the data leave a parameter undetermined."""
        if not self.is_regular:
            return np.full(self.bread.shape, np.nan)
        divide = solver(self.bread)
        return divide(divide(self.meat if prior is None else plus_diagonal(self.meat, prior)).T)
