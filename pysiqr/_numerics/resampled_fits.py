"""Local linear quantile fits, each to a resampled response of its own, as R's band needs them."""

import numpy as np
from numpy.typing import NDArray

from pysiqr._numerics.arrays import Floats, Ints, middle, typical_size
from pysiqr._numerics.jit import kernel, vector_kernel, whole
from pysiqr._numerics.local_quantile import STUCK, best_line, ever_more_nudged, weigh
from pysiqr._numerics.loops import FULL_SUPPORT, span, window
from pysiqr._numerics.simplex import nudge_sizes
from pysiqr.exceptions import SolverError

Line = tuple[float, float, float, float, float]

# These set only the start, which halves the simplex's rotations.
_NEWTON_STEPS, _DAMPING = 3, 0.7  # each step is this share of the last
_SPARSITY_SHARE = 0.2  # of the way from τ to the nearer end: the residuals within it give their density
_SINGULAR = 1e-8


def refit_resampled(
    u: Floats,
    order: Ints,
    fitted: Floats,
    residuals: Floats,
    tau: float,
    widths: Floats,
    targets: Ints,
    draws: NDArray[np.int32],
) -> Floats:
    """Return the local fit at each sorted position in `targets`.

    Response k is the fitted values plus ``residuals[draws[k]]``, in data order. `u`, `fitted` and
    `widths` are sorted, by `order`.
    """
    scratch, rows = np.empty((4, len(u))), np.empty(len(u), dtype=np.int64)
    level, half = middle(fitted), _SPARSITY_SHARE * min(tau, 1 - tau)
    centred, sparsity = fitted - level, float(np.ptp(np.quantile(residuals, [tau - half, tau + half]))) / (2 * half)
    nudge = nudge_sizes(centred, float(np.abs(residuals).mean()) + typical_size(centred))
    values, turns = np.empty(len(targets)), np.argsort(targets)  # fits at one point share their weights
    for base in ever_more_nudged(centred, nudge):
        _refit(u, order, base, residuals, tau, sparsity, widths, targets, turns, draws, values, scratch, rows)
        if not np.isnan(values).any():
            return values + level
    raise SolverError(STUCK)


@kernel
def _refit(
    u: Floats,
    order: Ints,
    base: Floats,
    residuals: Floats,
    tau: float,
    sparsity: float,
    widths: Floats,
    targets: Ints,
    turns: Ints,
    draws: NDArray[np.int32],
    values: Floats,
    scratch: Floats,
    rows: Ints,
) -> None:
    weights, y = scratch[0], scratch[3]
    j = low = high = left = right = whole(-1)
    turn, line = 1.0, (0.0, 0.0, 0.0, 0.0, 0.0)
    for k in turns:
        if targets[k] != j:
            j = targets[k]
            low, high = window(u, u[j], FULL_SUPPORT * widths[j])
            left, right = window(u, u[j], widths[j])
            weigh(u, u[j], widths[j], low, high, weights)
            line = _mean_line(u, base, weights, u[j], low, high)
        drawn = draws[k]
        for i in span(low, high):
            y[i] = base[i] + residuals[np.uint32(drawn[np.uint64(order[i])])]
        value, slope = _newton_steps(u, y, weights, u[j], low, high, tau, sparsity, line)
        first, least = j, np.inf
        for i in range(left, right):
            gap = abs(y[i] - value - slope * (u[i] - u[j]))
            if gap < least:
                first, least = i, gap
        first, second, slope, turn = best_line(u, y, tau, low, high, first, whole(-1), slope, turn, scratch, rows)
        values[k] = y[first] + slope * (u[j] - u[first]) if second >= 0 else np.nan
        if second < 0:
            return


@vector_kernel
def _mean_line(u: Floats, y: Floats, weights: Floats, point: float, low: int, high: int) -> Line:
    """Return the value and slope of the least squares line, and the three entries of its inverse Gram matrix."""
    s0 = s1 = s2 = t0 = t1 = 0.0
    for i in span(low, high):
        w, d = weights[i], u[i] - point
        s0, s1, s2, t0, t1 = s0 + w, s1 + w * d, s2 + w * d * d, t0 + w * y[i], t1 + w * d * y[i]
    determinant = s0 * s2 - s1 * s1
    if not determinant > _SINGULAR * s0 * s2:
        return t0 / s0, 0.0, 0.0, 0.0, 0.0
    a, b, c = s2 / determinant, -s1 / determinant, s0 / determinant
    return a * t0 + b * t1, b * t0 + c * t1, a, b, c


@vector_kernel
def _newton_steps(
    u: Floats,
    y: Floats,
    weights: Floats,
    point: float,
    low: int,
    high: int,
    tau: float,
    sparsity: float,
    line: Line,
) -> tuple[float, float]:
    """Move a `_mean_line` towards the quantile's; `sparsity` is one over the residuals' density there."""
    value, slope, a, b, c = line
    for _ in range(_NEWTON_STEPS):
        t0 = t1 = 0.0
        for i in span(low, high):
            d = u[i] - point
            score = weights[i] * (tau - 1 if y[i] - value < slope * d else tau)
            t0, t1 = t0 + score, t1 + score * d
        value, slope = value + sparsity * (a * t0 + b * t1), slope + sparsity * (b * t0 + c * t1)
        sparsity *= _DAMPING
    return value, slope
