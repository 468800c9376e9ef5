"""Finding a link that rises and falls between the neighbouring values of a discrete column."""

from collections.abc import Callable

import numpy as np

from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._numerics.weighted import interpolated_quantiles

_SAWTOOTH_ROWS = 2000
_FEWEST_VALUES, _MOST_VALUES = 3, 100
_MISMATCH = 0.7  # a sine passes this when a step of the column is over about a third of its period
_WINDING = 2.0  # of the link's total variation over its range; that of a U is at most this
_SAWTOOTH_TAIL = 0.02


def may_wind(coefficients: Floats) -> bool:
    """Tell whether a spline can turn more than once. It turns no more often than its B-spline coefficients."""
    rises = coefficients[1:] > coefficients[:-1]
    return int(np.count_nonzero(rises[1:] != rises[:-1])) > 1


def sawtooth_columns(columns: Floats, beta: Floats, u: Floats, link: Callable[[Floats], Floats]) -> list[int]:
    """Return the rows of `columns` for which the link's slope says little about the change over one step.

    `u` is the index, with the coefficients `beta`. The link is then a shape that repeats at each of the
    column's values, and so a disguised term in the other columns.
    """
    low, high = interpolated_quantiles(u, [_SAWTOOTH_TAIL, 1 - _SAWTOOTH_TAIL], None)
    curve = link(np.linspace(low, high, _SAWTOOTH_ROWS))
    if not np.abs(np.diff(curve)).sum() > _WINDING * np.ptp(curve):
        return []
    rows = np.argsort(u)[spread_positions(len(u), _SAWTOOTH_ROWS)]  # so that their order does not matter
    found, u, nudge = [], u[rows].clip(low, high), (high - low) / _SAWTOOTH_ROWS
    slopes = (link(u + nudge) - link(u - nudge)) / (2 * nudge)
    for k in np.flatnonzero(beta):
        values = np.unique(columns[k, rows])
        if _FEWEST_VALUES <= len(values) <= _MOST_VALUES:
            step = abs(beta[k]) * np.median(np.diff(values))
            above, below = np.minimum(u + step, high), np.maximum(u - step, low)
            secants = (link(above) - link(below)) / (above - below)
            if np.linalg.norm(slopes - secants) > _MISMATCH * np.linalg.norm(slopes):
                found.append(int(k))
    return found
