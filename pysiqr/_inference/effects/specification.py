"""The score test that a model leaves nothing out, and the terms that would catch what it does."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from pysiqr._inference.dependence import Dependence
from pysiqr._inference.effects.correction import Correction
from pysiqr._inference.effects.dictionary import Dictionary, Kind
from pysiqr._inference.tests import WaldTest, with_p_value
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.positive_definite import solve

HYPOTHESIS = "the model leaves nothing out"
CLEAR = 0.001  # a p-value
_HESSIAN_SHARE = 0.3
_NOISE_FREE = 0.005  # of y's own size: smaller residuals are the error of the splines
_MOST_ADDITIONS, _LEAST_GAIN = 8, 0.01  # the second is a share of what all features gain


class Addition(NamedTuple):
    """A term that should have its own line or curve, or two whose product is missing, by a column of each."""

    columns: tuple[int, ...]
    is_curve: bool


@dataclass(frozen=True)
class Specification:
    """The `test`, which is None if there is nothing to test; and if it clearly rejects, what to add."""

    test: WaldTest | None = None
    additions: tuple[Addition, ...] = ()


def specification(correction: Correction, dependence: Dependence) -> Specification:
    """Test the scores of the features that are not the model's own.

    Their covariance may rest on fewer clusters than there are features, so it is steadied by a share of their Hessian.
    The statistic is then scaled to the χ² with the same mean and variance (Satterthwaite 1946).
    """
    start, dictionary = correction.start, correction.dictionary
    size = dictionary.model_size
    if start is None or size == len(dictionary.kinds):
        return Specification()
    projection, information, score = start.beyond(size)
    residuals = start.residuals
    information = information + np.eye(len(score)) * start.curvature / residuals.n
    # Centring the influences would make a test on few clusters reject far too often.
    scores = start.leading(size).left_out_scores
    influences = projection.T @ start.design.T[:size]
    influences -= start.design.T[size:]
    influences *= scores
    variance = dependence.total_variance(influences, residuals.batch) / residuals.batch.total_weight**2
    if not variance.any():
        return Specification()
    chance = float(np.median(variance.diagonal() / information.diagonal()))
    metric = _HESSIAN_SHARE * chance * information + variance
    ratios = solve(metric, variance)
    mean, spread = np.trace(ratios), np.sum(ratios * ratios.T)
    # The curves that were passed over showed less than those kept, so at most as much as chance would.
    df = max(round(mean**2 / spread * (1 + dictionary.passed_over / len(score))), 1)
    statistic = float(score @ solve(metric, score) / mean * df / (1 + dictionary.passed_over / len(score)))
    test = with_p_value(HYPOTHESIS, statistic, df)
    if test.p_value >= CLEAR or residuals.shares @ np.abs(residuals.batch.y) < _NOISE_FREE:
        return Specification(test)
    return Specification(test, _additions(_candidates(dictionary, size), information, score, chance))


def _candidates(dictionary: Dictionary, size: int) -> dict[Addition, list[int]]:
    """Group the features after the first `size` by the addition that would supply them."""
    curved = {entry.terms for entry in dictionary.entries if entry.kind == Kind.CURVE}
    candidates: dict[Addition, list[int]] = {}
    for entry, place in zip(dictionary.entries, dictionary.places, strict=True):
        if entry.terms:
            addition = Addition(tuple(term[0] for term in entry.terms), entry.terms in curved)
            candidates.setdefault(addition, []).extend(range(place.start - size, place.stop - size))
    return candidates


def _additions(
    candidates: dict[Addition, list[int]], information: Floats, score: Floats, chance: float
) -> tuple[Addition, ...]:
    """Choose candidates in turn, for as long as they clearly gain. `chance` is what a feature gains by chance."""
    chosen: list[Addition] = []
    least = _LEAST_GAIN * score @ solve(information, score)
    while candidates and len(chosen) < _MOST_ADDITIONS:
        gains = {
            each: score[own] @ solve(information[np.ix_(own, own)], score[own]) for each, own in candidates.items()
        }
        best = max(gains, key=lambda each: gains[each] - 2 * chance * len(candidates[each]))  # Akaike's criterion
        own = candidates.pop(best)
        if chosen and gains[best] < max(least, chance * scipy.special.chdtri(len(own), CLEAR)):
            break
        chosen.append(best)
        projection = solve(information[np.ix_(own, own)], information[own])
        information, score = information - information[:, own] @ projection, score - score[own] @ projection
    return tuple(chosen)
