"""The order statistics of held-out scores, which calibrate a prediction interval."""

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.weighted import Distribution


def ranked_scores(scores: Floats, weights: Floats | None, ranks: ArrayLike, n: float) -> Floats:
    """Return the scores of these ranks among n, interpolating between whole ranks and stopping at the extremes.

    A new row's score is below that of rank k with probability k/(n + 1).
    """
    places, distribution = np.clip(ranks, 1, n), Distribution(scores, weights)
    below, above = (distribution.quantiles((whole - 0.5) / n) for whole in (np.floor(places), np.ceil(places)))
    return below + places % 1 * (above - below)
