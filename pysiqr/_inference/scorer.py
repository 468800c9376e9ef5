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
        leverage = np.zeros(len(batch)) if self.inverse is None else leverages(design, self.inverse, fitted, variance)
        score, curvature = self.scores.at(residuals, leverage, batch)
        high = leverage > HIGH_LEVERAGE
        score = np.where(high, self.scores.typical_score * np.sqrt(variance), score / (1 - leverage))
        curvature = batch.standardise(np.where(high, self.scores.typical_curvature * variance, curvature))
        return ScoredRows(design, fitted.standardise(score), fitted.standardise(curvature), leverage)

    def plain_scores(self, batch: Batch, eta: Floats) -> Floats:
        """Return the scores without any correction."""
        return self._as_fitted(batch).standardise(self.scores.score(batch.standardise(batch.y - eta), batch))

    def _as_fitted(self, batch: Batch) -> Batch:
        return batch if self.weighted else replace(batch, spread=None)


def leverages(design: Floats, inverse: Floats, batch: Batch, variance: Floats | float = 1.0) -> Floats:
    """Return each row's hat value, given the inverse of Σw·variance·DDᵀ/spread² with any penalty."""
    hat = variance * batch.standardise(batch.standardise(quadratic_forms(design, inverse)))
    return np.minimum(hat if batch.frequency else batch.weigh(hat), MAX_LEVERAGE)
