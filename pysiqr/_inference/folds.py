"""Held-out folds, and the order statistics of their scores that calibrate a prediction interval."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.weighted import Distribution
from pysiqr._numerics.work import track


def held_out_scores(folds: Ints, score: Callable[[np.ndarray], Floats]) -> Floats:
    """Return a score for each row. ``score(held)`` fits without the rows of that mask, and scores those."""
    scores = np.empty(len(folds))
    for k in track(np.unique(folds), int(folds.max()) + 1, "folds"):
        scores[folds == k] = score(folds == k)
    return scores


def ranked_scores(scores: Floats, weights: Floats | None, ranks: ArrayLike, n: float) -> Floats:
    """Return the scores of these ranks among n, interpolating between whole ranks and stopping at the extremes.

    A new row's score is below that of rank k with probability k/(n + 1).
    """
    places, distribution = np.clip(ranks, 1, n), Distribution(scores, weights)
    below, above = (distribution.quantiles((whole - 0.5) / n) for whole in (np.floor(places), np.ceil(places)))
    return below + places % 1 * (above - below)
