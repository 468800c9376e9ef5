"""Quantiles of y over a population, under a scenario.

The share of y at or below a threshold is the average of a logistic regression. That average is a weighted sum of the
rows' outcomes, and near the threshold the same weights give the whole distribution function. It is inverted there, and
a quantile's influence is the share's over minus the density (Kallus, Mao and Uehara 2024).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pysiqr._engine.losses.quantile import hall_sheather
from pysiqr._engine.rows import Rows
from pysiqr._inference.effects.averages import Question, means_of
from pysiqr._inference.effects.correction import Correction
from pysiqr._inference.effects.models import CorrectedModels
from pysiqr._inference.effects.population import Population
from pysiqr._inference.effects.scenarios import CorrectedRows, Quantities
from pysiqr._numerics.arrays import Floats

_MOST_THRESHOLDS = 4
_NEAR = 1.0  # standard errors of the share; a nearer threshold serves
_MOST_OF_TAIL = 0.7  # the window for the density takes at most this share of the rows beyond the quantile


@dataclass(frozen=True)
class PopulationQuantile:
    """A quantile, with one over the density there, and the `question` whose mean is the share of y below it."""

    value: float
    sparsity: float
    question: Question

    @classmethod
    def of(
        cls,
        level: float,
        start: float,
        models: CorrectedModels,
        like: Correction,
        share: Callable[[CorrectedRows], Sequence[Quantities]],
        population: Population,
    ) -> PopulationQuantile:
        """Search from a `start`, with the features of a correction. `share` gives the predictions in the scenario."""
        grid = np.unique(models.population.sample.y)
        place = int(grid.searchsorted(start).clip(max=len(grid) - 2))
        for _ in range(_MOST_THRESHOLDS):
            question = Question(models.below(float(grid[place]), like), share)
            (means,) = means_of([question], population)
            if np.isnan(means.values[0]):
                return cls(np.nan, np.nan, question)
            moves = question.correction.regressions[0][1].solve(means.gradients[0])
            weights, squares = models.population.passes(lambda rows: rows, question.correction.dictionary.width)(
                partial(_tally, question.correction, moves, grid)
            )
            shares = _rising(means.values[0] + np.cumsum(weights) - weights[: place + 1].sum(), place)
            n = 1 / max(squares.sum(), 1e-300)  # Kish's number of rows
            found = int(shares.searchsorted(level).clip(max=len(grid) - 1))
            is_near = abs(shares[found] - shares[place]) <= _NEAR * (level * (1 - level) / n) ** 0.5
            if is_near or place == (place := min(found, len(grid) - 2)):
                break
        reach = min(hall_sheather(level, max(n, 1.0)), _MOST_OF_TAIL * min(level, 1 - level))
        low, high = shares.searchsorted([level - reach, level + reach]).clip(max=len(grid) - 1)
        return cls(float(grid[found]), float(grid[high] - grid[low]) / (2 * reach), question)


def _tally(correction: Correction, moves: Floats, grid: Floats, rows: Rows) -> Floats:
    """Return the weight that the rows give each value of the grid, and the sum of its squares."""
    batch = correction.batch(rows)
    pulls, places = moves @ batch.columns, grid.searchsorted(rows.y).clip(max=len(grid) - 1)
    squares = pulls**2 if batch.variance_weights is None else pulls**2 * batch.variance_weights
    return np.array([np.bincount(places, values, len(grid)) for values in (batch.weigh(pulls), squares)])


def _rising(shares: Floats, anchor: int) -> Floats:
    """Make a distribution function rise, outwards from where it is known best. Some weights are negative."""
    below = np.minimum.accumulate(shares[anchor::-1])[:0:-1]
    return np.append(below, np.maximum.accumulate(shares[anchor:]))
