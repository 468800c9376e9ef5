"""The check loss for a response that is censored on the right.

With S the chance of being uncensored, a fitted value a has the score S(a)·[τ − event·1(y ≤ a)/S(y)]. The
bracket has mean zero at the quantile (Peng and Fine 2009), wherever follow-up reaches a. Only events before
a are reweighted, so an early end of follow-up causes no bias; and the factor S(a) fades out the rows whose
quantile lies beyond it. The loss is the integral of that score, with its kink smoothed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.censoring import FOLLOWED, Censoring, through_weights
from pysiqr._engine.losses.check import SmoothedCheck
from pysiqr._engine.losses.quantile import Quantile
from pysiqr._engine.model import Model
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.smoothed_check import smoothed_check

_LEAST_CHANCE = 1e-4  # rows beyond follow-up keep this much curvature, so that steps stay solvable


@dataclass(frozen=True, kw_only=True)
class Censored(SmoothedCheck):
    """The loss at one level. Its batches hold `Censoring.of`'s outcomes."""

    censoring: Censoring
    least_spread_ratio: ClassVar[float] = np.inf  # censored residuals do not show the spread
    is_robust: ClassVar[bool] = False  # y must match its outcome

    @classmethod
    def at(cls, tau: float, censoring: Censoring) -> Censored:
        """Return the loss for the τ-quantile."""
        return cls(levels=np.array([tau]), weights=np.ones(1), centres=np.zeros(1), censoring=censoring)

    def _parts(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """Return event/S(y), S(a), S(y), H(y) − H(a), and the part of the loss that is linear in H(a)."""
        assert batch.outcome is not None
        inverse, strata, y = batch.outcome.T
        strata = strata.astype(np.int64)
        (chance_at_y, reached), (chance, fitted) = (
            self.censoring.at(strata, y, "left"),
            self.censoring.at(strata, y - residuals * batch.unit),
        )
        gap = (reached - fitted) / batch.unit
        # The constant makes the mean that of the check loss of H(time), which cannot be negative.
        rest = self.levels[0] * (
            inverse * gap + (1 - inverse) * (self.censoring.integrals[strata, -1] - fitted) / batch.unit
        )
        return inverse, chance, np.maximum(chance_at_y, _LEAST_CHANCE), gap, rest

    def _derivatives(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, Floats, Floats]:
        inverse, chance, chance_at_y, gap, rest = self._parts(residuals, batch)
        loss, score, curvature = smoothed_check(gap / chance_at_y, np.zeros(1), self.weights, self.centres, self.width)
        return (
            inverse * chance_at_y * loss + rest,
            chance * (self.levels[0] + inverse * score),
            inverse * curvature * chance**2 / chance_at_y,
            chance,
        )

    def evaluate(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """See `Loss.evaluate`. Here `mean_curvature` is that of a row that is sure to be uncensored."""
        loss, score, curvature, chance = self._derivatives(residuals, batch)
        return loss, score, (1 - self.mixing) * curvature + self.mixing * self.mean_curvature * (chance + _LEAST_CHANCE)

    def through_nuisance(self, model: Model, residuals: Floats, batch: Batch) -> Floats:
        """Allow for the estimate of S, which lowers the variance (Bang and Tsiatis 2000).

        A censored row hands its weight on to the later events of its stratum, so it carries their mean score too.
        """
        assert batch.outcome is not None
        _, score, _, chance = self._derivatives(residuals, batch)
        jacobian = model.linearise(batch.columns).jacobian()
        reweighted = (jacobian * (score - chance * self.levels[0])).T  # the part that is divided by S(y)
        inverse, strata, time = batch.outcome.T
        added = np.zeros(reweighted.shape)
        for stratum in np.unique(strata):
            members = strata == stratum
            added[members] = through_weights(
                time[members], inverse[members] == 0, batch.row_weights[members], reweighted[members]
            )
        return added.T

    def exact_step(self, columns: Floats, residuals: Floats, batch: Batch) -> float:
        """Take none, since this loss is no linear programme."""
        return 0.0

    def tuned(self, residuals: Floats, batch: Batch, df: float) -> Self:
        """Take the scale from the events."""
        assert batch.outcome is not None
        events = batch.outcome[:, 0] > 0
        events = events if events.sum() > 1 else np.ones(len(events), dtype=bool)
        weights = None if batch.weights is None else batch.weights[events]
        plain = replace(Quantile.at(self.levels[0]), sharpness=self.sharpness)
        plain = plain.tuned(residuals[events], replace(batch, y=batch.y[events], weights=weights), df)
        loss = replace(self, scale=plain.scale, narrowing=plain.narrowing, width=plain.width)
        _, _, curvature, chance = loss._derivatives(residuals, batch)
        mean = weighted.total(curvature, batch.weights) / weighted.total(chance + _LEAST_CHANCE, batch.weights)
        return replace(loss, mean_curvature=max(mean, FOLLOWED / plain.scale))

    def plain_loss(self, residuals: Floats, batch: Batch) -> float:
        """See `Loss.plain_loss`."""
        inverse, _, _, gap, rest = self._parts(residuals, batch)
        return weighted.total(inverse * np.maximum(-gap, 0.0) + rest, batch.weights)

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """Return the shift at which the unsmoothed scores sum to zero; none if follow-up is too short for that."""
        inverse, chance, _, _, _ = self._parts(residuals, batch)
        chance = chance if batch.weights is None else chance * batch.weights
        mass, wanted = chance * inverse, self.levels[0] * chance.sum()
        if not 0 < wanted < mass.sum():
            return 0.0
        return float(weighted.Distribution(residuals[mass > 0], mass[mass > 0]).quantiles([wanted / mass.sum()])[0])
