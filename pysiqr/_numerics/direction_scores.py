"""A quick score for many candidate directions at once."""

import numpy as np

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.jit import kernel

_RANGE = 5.0  # in standard deviations: ±2.5 holds 99% of a normal index
_AT_A_TIME = 24  # so many indexes stay in the cache


def explained_by_steps(directions: Floats, columns: Floats, response: Floats, steps: int) -> Floats:
    """Return the sum of squares of the centred `response` that a step function of each index explains.

    Each row of ``directions @ columns`` is a standardised index, which is cut evenly between ±2.5.
    """
    scores, response, scaled = np.empty(len(directions)), np.array(response), directions * (steps / _RANGE)
    room = np.empty(len(response), dtype=np.int32), np.empty((steps, 2))
    for start in range(0, len(directions), _AT_A_TIME):
        part = slice(start, start + _AT_A_TIME)
        _score(scaled[part] @ columns, response, *room, scores[part])
    return scores


@kernel
def _score(indexes: Floats, response: Floats, bins: np.ndarray, sums: Floats, scores: Floats) -> None:
    steps = len(sums)
    for k in range(len(indexes)):
        for b in range(steps):
            sums[b, 0] = sums[b, 1] = 0.0
        for i in range(len(response)):  # by itself, this loop vectorises
            bins[i] = np.int32(min(max(indexes[k, i] + steps / 2, 0.0), steps - 1.0))
        for i in range(len(response)):
            step = np.uint32(bins[i])
            sums[step, 0] += 1
            sums[step, 1] += response[i]
        scores[k] = 0.0
        for b in range(steps):
            scores[k] += sums[b, 1] ** 2 / max(sums[b, 0], 1.0)
