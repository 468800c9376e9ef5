"""Quantiles of a response that is censored on the right."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.quantile import Quantile, SmoothedCheck, smoothed_check
from pysiqr._engine.rows import Rows
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.links import Lattice
from pysiqr._numerics.matrices import project
from pysiqr._numerics.response import SHARED_ROWS
from pysiqr._numerics.survival import KaplanMeier
from pysiqr._numerics.weighted import Distribution

# The distribution of the censoring times, in strata that the data call for.

FOLLOWED = 0.05  # follow-up ends where the chance of being still uncensored falls under this
_SPLIT_LEVEL = 0.01  # of the log-rank test, for all candidates together
_STRATUM_ROWS, _INDEX_STRATUM_ROWS, _MOST_INDEX_STRATA, _MOST_SPLITS = 20, 80, 8, 3
_CELLS = 48  # of time, in each of which the weight of a fitted value is constant


@dataclass(frozen=True)
class Split:
    """Rows grouped by where X @ beta falls among the `cuts`: by the levels of a factor, or along the index."""

    beta: Floats
    cuts: Floats
    is_index: bool = False

    def groups(self, X: Floats) -> Ints:
        """Return each row's group."""
        return self.cuts.searchsorted(project(X, self.beta))


@dataclass(frozen=True)
class FollowUp:
    """The end of follow-up in each stratum. Beyond it the data cannot place a quantile."""

    splits: tuple[Split, ...]
    limits: Floats
    n_censored: int | None = None  # a saved fit may not say

    def at(self, X: Floats) -> Floats:
        """Return each row's limit."""
        return self.limits[strata_of(self.splits, X)]


def strata_of(splits: Sequence[Split], X: Floats) -> Ints:
    """Give each crossing of the splits a number."""
    strata = np.zeros(len(X), dtype=np.int64)
    for split in splits:
        strata = strata * (len(split.cuts) + 1) + split.groups(X)
    return strata


@dataclass(frozen=True)
class Censoring:
    """S(t), the chance of being uncensored at t, as a step function in each stratum, and its integral H.

    Attributes
    ----------
    knots : ndarray of shape (m,)
    chances, integrals : ndarray of shape (strata, m + 1)
        S before the first knot and after each; and H at each knot, the first one twice.
    """

    follow_up: FollowUp
    knots: Floats
    chances: Floats
    integrals: Floats

    @classmethod
    def of(cls, rows: Rows, event: np.ndarray, candidates: Sequence[Split]) -> tuple[Censoring, Floats]:
        """Estimate it. Also return the rows' outcomes: event/S(y), the stratum and y."""
        splits = _needed(rows, event, candidates)
        strata, count = strata_of(splits, rows.X), int(np.prod([len(split.cuts) + 1 for split in splits]))
        present = np.unique(strata)
        ends = [rows.y[strata == k].max() for k in present]
        knots = np.union1d(Distribution(rows.y, rows.weights).quantiles(np.arange(_CELLS) / _CELLS), ends)
        chances, limits, inverse = np.zeros((count, len(knots) + 1)), np.full(count, np.nan), np.zeros(len(rows))
        chances[:, 0] = 1.0
        for k in present:
            members = np.flatnonzero(strata == k)
            time, weights = rows.y[members], None if rows.weights is None else rows.weights[members]
            curve = KaplanMeier.of(time, ~event[members], weights, others_first=True)
            inverse[members] = event[members] / curve.survival(time, just_before=True)
            chances[k, 1:-1] = curve.survival((knots[:-1] + knots[1:]) / 2)
            limits[k] = curve.times[curve.survival(curve.times) < FOLLOWED].min(initial=np.inf)
            if np.isfinite(limits[k]) and _count(rows)[rows.y == limits[k]].sum() < SHARED_ROWS:
                limits[k] = Lattice.of(rows.y, rows.weights).below(limits[k])  # a file must not show one row's time
        limits[np.isnan(limits)] = np.nanmin(limits)  # a crossing that only new rows can have
        integrals = np.pad(np.cumsum(chances[:, 1:-1] * np.diff(knots), axis=1), ((0, 0), (2, 0)))
        follow_up = FollowUp(splits, limits, int(np.count_nonzero(~event)))
        return cls(follow_up, knots, chances, integrals), np.column_stack([inverse, strata, rows.y])

    def at(self, strata: Ints, time: Floats, side: str = "right") -> tuple[Floats, Floats]:
        """Return S and H."""
        cells = self.knots.searchsorted(time, "left" if side == "left" else "right")
        chance = self.chances[strata, cells]
        return chance, self.integrals[strata, cells] + chance * (time - self.knots[np.maximum(cells - 1, 0)])


def candidate_splits(rows: Rows, factors: Sequence[Sequence[int]], beta: Floats | None) -> list[Split]:
    """List what the censoring may depend on: each factor, given by its dummies, and any index along `beta`."""
    splits = []
    for columns in map(list, factors):
        low, high = rows.X[:, columns].min(axis=0), rows.X[:, columns].max(axis=0)
        codes = np.zeros(rows.X.shape[1])
        codes[columns] = np.arange(1, len(columns) + 1) / (high - low)
        splits.append(Split(codes, codes[columns] @ low + 0.5 + np.arange(len(columns))))
    if beta is None:
        return splits
    count = int(np.clip(_count(rows).sum() // _INDEX_STRATUM_ROWS, 2, _MOST_INDEX_STRATA))
    index = project(rows.X, beta)
    lattice = Lattice.of(index, rows.weights)
    # Each cut lies just above its quantile, so that it neither parts tied rows nor shows a row's index.
    quantiles = Distribution(index, rows.weights).quantiles(np.arange(1, count) / count)
    cuts = np.unique([lattice.above(quantile) for quantile in quantiles])
    return [*splits, Split(beta, cuts, True)]


def _count(rows: Rows) -> Floats:
    return rows.weights if rows.weights is not None and rows.frequency else np.ones(len(rows))


def _needed(rows: Rows, event: np.ndarray, candidates: Sequence[Split]) -> tuple[Split, ...]:
    """Add the split with the least log-rank p-value, for as long as that is small and no stratum is tiny."""
    chosen: tuple[Split, ...] = ()
    counts, waiting = _count(rows), list(candidates)
    while waiting and len(chosen) < _MOST_SPLITS:
        strata, expected = strata_of(chosen, rows.X), np.zeros(len(rows))
        for k in np.unique(strata):
            members = strata == k
            curve = KaplanMeier.of(rows.y[members], ~event[members], counts[members], others_first=True)
            before, through = (curve.cumulative_hazard(rows.y[members], flag) for flag in (True, False))
            expected[members] = np.where(event[members], before, through)
        p_values = []
        for split in waiting:
            groups = split.groups(rows.X)
            sizes = np.bincount(strata_of((*chosen, split), rows.X), counts)
            observed, due = np.bincount(groups, counts * ~event), np.bincount(groups, counts * expected)
            usable = sizes[sizes > 0].min() >= _STRATUM_ROWS and np.count_nonzero(due) > 1
            statistic = np.sum((observed - due)[due > 0] ** 2 / due[due > 0])
            p_values.append(scipy.special.chdtrc(np.count_nonzero(due) - 1, statistic) if usable else 1.0)
        if min(p_values) * len(waiting) > _SPLIT_LEVEL:
            break
        chosen += (waiting.pop(int(np.argmin(p_values))),)
    return chosen


def through_weights(time: Floats, censored: np.ndarray, weights: Floats, scores: Floats) -> Floats:
    """Return each row's ∫ q(t) dM(t), for its censoring martingale M and the later `scores` q for each row at risk."""
    order = np.lexsort((censored, time))  # events leave before a censoring at the same time
    ordered = time[order], censored[order]
    starts = np.append(True, (np.diff(ordered[0]) > 0) | (ordered[1][1:] != ordered[1][:-1]))
    first, groups = np.flatnonzero(starts), np.empty(len(time), dtype=np.int64)
    groups[order] = np.cumsum(starts) - 1
    at_risk = np.cumsum(weights[order][::-1])[::-1][first]
    later = np.cumsum((scores * weights[:, None])[order][::-1], axis=0)[::-1][first] / at_risk[:, None]
    hazards = np.bincount(groups, weights * censored) / at_risk
    return censored[:, None] * later[groups] - np.cumsum(hazards[:, None] * later, axis=0)[groups]


# The check loss for a response that is censored on the right.
# With S the chance of being uncensored, a fitted value a has the score S(a)·[τ − event·1(y ≤ a)/S(y)]. The bracket has
# mean zero at the quantile (Peng and Fine 2009), wherever follow-up reaches a. Only events before a are reweighted, so
# an early end of follow-up causes no bias; and the factor S(a) fades out the rows whose quantile lies beyond it. The
# loss is the integral of that score, with its kink smoothed.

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
            self.censoring.at(strata, y - residuals * batch.scaling.y_scale),
        )
        gap = (reached - fitted) / batch.scaling.y_scale
        # The constant makes the mean that of the check loss of H(time), which cannot be negative.
        rest = self.levels[0] * (
            inverse * gap + (1 - inverse) * (self.censoring.integrals[strata, -1] - fitted) / batch.scaling.y_scale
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

    def through_nuisance(self, jacobian: Callable[[], Floats], residuals: Floats, batch: Batch) -> Floats:
        """Allow for the estimate of S, which lowers the variance (Bang and Tsiatis 2000).

        A censored row hands its weight on to the later events of its stratum, so it carries their mean score too.
        """
        assert batch.outcome is not None
        _, score, _, chance = self._derivatives(residuals, batch)
        reweighted = (jacobian() * (score - chance * self.levels[0])).T  # the part that is divided by S(y)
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
