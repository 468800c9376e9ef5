"""The score test that a model leaves nothing out, and the terms that would catch what it does."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import Parts
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.effects.correction import Correction, RegressionAtRows
from pysiqr._inference.effects.dictionary import Dictionary, Kind
from pysiqr._inference.effects.population import Population
from pysiqr._inference.tests import WaldTest, with_p_value
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.positive_definite import solve

HYPOTHESIS = "the model leaves nothing out"
CLEAR = 0.001  # a p-value
_HESSIAN_SHARE = 0.3
_NOISE_FREE = 0.005  # of y's typical size: smaller residuals are the error of the splines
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


def specification(correction: Correction, population: Population, dependence: Dependence) -> Specification:
    """Test the scores of the features that are not the model's own.

    Their covariance may rest on fewer clusters than there are features, so it is steadied by a share of their Hessian.
    The statistic is then scaled to the χ² with the same mean and variance (Satterthwaite 1946).
    """
    start, dictionary = correction.start, correction.dictionary
    size = dictionary.model_size
    if start is None or size == len(dictionary):
        return Specification()
    projection, information, score = start.beyond(size)
    information = information + np.eye(len(score)) * start.hessian[0, 0] / start.n

    def sums(batch: Batch) -> Parts:
        at = RegressionAtRows(start, batch)
        design = at.within
        # Centring the influences would make a test on few clusters reject far too often.
        beyond = np.asarray(design[size:]) - projection.T @ design[:size]
        sizes = np.array([batch.row_weights @ np.abs(batch.y), batch.total_weight])
        return Parts([dependence.influence_sums(beyond * at.left_out_scores()[0], batch), sizes])

    # The score is that of all rows. The sample may show its variance well enough for a test.
    rows, multiple = (
        (population.of_sample, population.multiple) if population.is_shown_by_sample(dependence) else (population, 1.0)
    )
    influences, (residual, weight) = rows.passes(correction.batch, dictionary.width)(sums)
    if not (variance := multiple * dependence.variances(influences)[0]).any():
        return Specification()
    chance = float(np.median(variance.diagonal() / information.diagonal()))
    metric = _HESSIAN_SHARE * chance * information + variance
    ratios = solve(metric, variance)
    mean, spread = np.trace(ratios), np.sum(ratios * ratios.T)
    # The curves that were passed over showed less than those kept, so at most as much as chance would.
    df = max(round(mean**2 / spread * (1 + dictionary.passed_over / len(score))), 1)
    statistic = float(score @ solve(metric, score) / mean * df / (1 + dictionary.passed_over / len(score)))
    test = with_p_value(HYPOTHESIS, statistic, df)
    if len(held := dictionary.bound_lines - size):
        # A false sign shows in a few features, which the many others would drown. Bonferroni's rule joins the tests.
        signs = with_p_value(
            HYPOTHESIS, float(score[held] @ solve(variance[np.ix_(held, held)], score[held])), len(held)
        )
        test = min(test, signs, key=lambda each: each.p_value)
        test = replace(test, p_value=min(2 * test.p_value, 1.0))
    if test.p_value >= CLEAR or residual / weight < _NOISE_FREE:
        return Specification(test)
    return Specification(test, _additions(_candidates(dictionary, size), information, score, chance))


def _candidates(dictionary: Dictionary, size: int) -> dict[Addition, list[int]]:
    """Group the features after the first `size` by the addition that would supply them."""
    candidates: dict[Addition, list[int]] = {}
    for (_, terms), places in dictionary.places_by_terms.items():
        addition = Addition(tuple(term[0] for term in terms), (Kind.CURVE, terms) in dictionary.places_by_terms)
        candidates.setdefault(addition, []).extend(place - size for place in places)
    return candidates


def _additions(
    candidates: dict[Addition, list[int]], information: Floats, score: Floats, chance: float
) -> tuple[Addition, ...]:
    """Choose candidates in turn, for as long as they clearly gain. `chance` is what a feature gains by chance."""
    chosen: list[Addition] = []
    least = _LEAST_GAIN * score @ solve(information, score)
    while candidates and len(chosen) < _MOST_ADDITIONS:
        gains = {
            each: score[places] @ solve(information[np.ix_(places, places)], score[places])
            for each, places in candidates.items()
        }
        best = max(gains, key=lambda each: gains[each] - 2 * chance * len(candidates[each]))  # Akaike's criterion
        places = candidates.pop(best)
        if chosen and gains[best] < max(least, chance * scipy.special.chdtri(len(places), CLEAR)):
            break
        chosen.append(best)
        projection = solve(information[np.ix_(places, places)], information[places])
        information, score = information - information[:, places] @ projection, score - score[places] @ projection
    return tuple(chosen)
