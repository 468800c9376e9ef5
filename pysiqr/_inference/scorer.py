"""What each row of a fitted model adds to a sandwich."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses import RowScores
from pysiqr._engine.working_model import WorkingModel
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import quadratic_forms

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

    model: WorkingModel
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
        if batch.units is not None:
            design = batch.within(design, fitted.standardise(curvature))
            score = score * unit_correction(batch)
        return ScoredRows(design, fitted.standardise(score), fitted.standardise(curvature), leverage)

    def plain_scores(self, batch: Batch, eta: Floats) -> Floats:
        """Return the scores without any correction."""
        return self._as_fitted(batch).standardise(self.scores.score(batch.standardise(batch.y - eta), batch))

    def _as_fitted(self, batch: Batch) -> Batch:
        return batch if self.weighted else replace(batch, spread=None)


def unit_correction(batch: Batch) -> Floats:
    """Return the factor that gives a row's score the variance that its unit's intercept took, as in HC2.

    A unit that lies within one cluster needs none, since its scores are summed anyway.
    """
    assert batch.units is not None
    shares = batch.units.leverages(batch.row_weights) / (batch.row_weights if batch.frequency else 1.0)
    for way in batch.ways:
        shares *= (batch.units.sums(1.0 * (way != batch.units.of_one_row(way))) > 0)[batch.units.places]
    return (1 - shares.clip(max=MAX_LEVERAGE)) ** -0.5


def leverages(design: Floats, inverse: Floats, batch: Batch, variance: Floats | float = 1.0) -> Floats:
    """Return each row's hat value, given the inverse of Σw·variance·DDᵀ/spread² with any penalty."""
    hat = variance * batch.standardise(batch.standardise(quadratic_forms(design, inverse)))
    return np.minimum(hat if batch.frequency else batch.weigh(hat), MAX_LEVERAGE)
