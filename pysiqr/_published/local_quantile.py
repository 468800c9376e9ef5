"""Exact local linear quantile fits, by a two-parameter simplex over the sorted index.

A fit is the line through two rows. Neighbouring points mostly share that pair, so each fit
starts from the one before.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pysiqr._numerics.arrays import Floats, Ints, middle, typical_size
from pysiqr._numerics.jit import kernel, vector_kernel, whole
from pysiqr._numerics.loops import FULL_SUPPORT, batches, bell, span, window
from pysiqr._numerics.simplex import coarsely_nudged, crossing, nudge_sizes
from pysiqr.exceptions import SolverError

_STUCK = "A local quantile fit did not finish. Use a larger bandwidth h."
# Among very many tied rows two nudges can coincide. Stronger ones separate them.
_NUDGE_STRENGTHS = (1.0, 37.0, 1370.0)
_MOST_ROTATIONS = 200  # a fit that takes more is cycling on ties
_ROUNDING = 1e-13  # a rate of descent under this share of its terms is zero
_NEARBY = 0.25  # in bandwidths: how far `_last_optimal_point` looks
# The greatest |z|⁵ and z⁶ times exp(−z²/2 + _NEARBY·|z|), which bound a row's share of its remainder.
_FIFTH_POWER, _SIXTH_POWER = 8.2, 20.2


def _perturbed_responses(centred: Floats, nudge: Floats) -> Iterator[Floats]:
    """Yield the response with ever stronger nudges, for as long as a fit cycles on ties."""
    for strength in _NUDGE_STRENGTHS:
        yield centred + strength * nudge
    yield coarsely_nudged(centred)


def local_quantiles(
    u: Floats, y: Floats, tau: float, points: Floats, widths: Floats, support: float = FULL_SUPPORT
) -> tuple[Floats, Floats]:
    """Minimise Σ φ((uᵢ − x)/h) ρ_τ(yᵢ − a − b(uᵢ − x)) at each point x, with its own width h.

    `u` is sorted, and each window of `support` widths holds two distinct values of it. Sorted
    points are fastest. Returns the values a and the slopes b.
    """
    return lines_through(u, y, best_pairs(u, y, tau, points, widths, support), points)


def best_pairs(u: Floats, y: Floats, tau: float, points: Floats, widths: Floats, support: float = FULL_SUPPORT) -> Ints:
    """Return, for each point, the two rows through which the fit of `local_quantiles` passes."""
    u, points, widths = np.array(u), np.array(points), np.array(widths)
    centred = y - middle(y)
    nudge = nudge_sizes(centred, typical_size(centred))
    pairs = np.empty((len(points), 2), dtype=np.int64)
    scratch, rows = np.empty((3, len(u))), np.empty(len(u), dtype=np.int64)
    for part in batches(len(points), len(u)):
        for response in _perturbed_responses(centred, nudge):
            _sweep(u, response, tau, points[part], widths[part], support, pairs[part], scratch, rows)
            if pairs[part].min() >= 0:
                break
        else:
            raise SolverError(_STUCK)
    return pairs


def lines_through(u: Floats, y: Floats, pairs: Ints, points: Floats) -> tuple[Floats, Floats]:
    """Return the value at each point, and the slope, of the line through its pair of rows."""
    first, second = pairs.T
    slopes = (y[second] - y[first]) / (u[second] - u[first])
    nearer = np.where(np.abs(u[first] - points) <= np.abs(u[second] - points), first, second)
    return y[nearer] + slopes * (points - u[nearer]), slopes


@kernel
def _sweep(
    u: Floats,
    y: Floats,
    tau: float,
    points: Floats,
    widths: Floats,
    support: float,
    pairs: Ints,
    scratch: Floats,
    rows: Ints,
) -> None:
    """Fill in `pairs` point by point, each from the one before. It stops with −1 where a fit fails."""
    first, second, slope, change = whole(-1), whole(-1), 0.0, 1.0
    optimal_until = -1
    for j in range(len(points)):
        if j <= optimal_until:
            pairs[j, 0], pairs[j, 1] = first, second
            continue
        low, high = window(u, points[j], support * widths[j])
        if not low <= second < high:
            second = -1
        if not low <= first < high:
            first, second = (second if second >= 0 else (low + high) // 2), -1
        _fill_weights(u, points[j], widths[j], low, high, scratch[0])
        first, second, slope, change = _best_line(u, y, tau, low, high, first, second, slope, change, scratch, rows)
        pairs[j, 0], pairs[j, 1] = first, second
        if second < 0:
            return
        if support >= FULL_SUPPORT:
            optimal_until = _last_optimal_point(u, tau, points, widths, j, low, high, first, second, scratch)


@vector_kernel
def _last_optimal_point(
    u: Floats, tau: float, points: Floats, widths: Floats, j: int, low: int, high: int, a: int, b: int, scratch: Floats
) -> int:
    """Return how far the line through rows a and b, which is the best at point j, is provably the best.

    It is the best while the scores that balance all other rows' lie in [τ − 1, τ]. Moving the point by t bandwidths
    multiplies a weight by exp(z·t), so a Taylor series in t gives those scores without another pass over the rows.
    """
    weights, residuals, point, inverse = scratch[0], scratch[1], points[j], 1 / widths[j]
    weight_a, weight_b, z_a, z_b = weights[a], weights[b], (u[a] - point) * inverse, (u[b] - point) * inverse
    weights[a] = weights[b] = m0 = m1 = m2 = m3 = m4 = m5 = 0.0
    for i in span(low, high):
        z, score = (u[i] - point) * inverse, weights[i] * (tau - 1 if residuals[i] < 0 else tau)
        square = z * z
        second, fourth = score * square, score * square * square
        m0, m1, m2, m3, m4, m5 = m0 + score, m1 + score * z, m2 + second, m3 + second * z, m4 + fourth, m5 + fourth * z
    for k in range(j + 1, len(points)):
        t = (points[k] - point) * inverse
        total = m0 + t * (m1 + t / 2 * (m2 + t / 3 * (m3 + t / 4 * m4)))
        moment = m1 + t * (m2 + t / 2 * (m3 + t / 3 * (m4 + t / 4 * m5)))
        remainder = (high - low) * (abs(t) * t * t * t * t / 120 + _ROUNDING)
        holds = abs(t) <= _NEARBY and widths[k] == widths[j]
        for weight, z, other in ((weight_a, z_a, z_b), (weight_b, z_b, z_a)):
            lever = weight * np.exp(z * t) * (z - other)
            error = remainder * (_SIXTH_POWER + _FIFTH_POWER * abs(other))
            holds &= abs(moment - other * total + (tau - 0.5) * lever) + error < abs(lever) / 2
        if not holds:
            return k - 1
    return len(points)


@vector_kernel
def _fill_weights(u: Floats, point: float, width: float, low: int, high: int, weights: Floats) -> None:
    """Fill in the Gaussian weights of a window."""
    inverse = 1 / width
    for i in span(low, high):
        weights[i] = bell((u[i] - point) * inverse)


def kernel_mass(u: Floats, widths: Floats) -> Floats:
    """Return Σᵢ exp(−((uᵢ − uⱼ)/widthsⱼ)²/2) for each j, with `u` sorted."""
    mass = np.empty(len(u))
    _sum_weights(u, widths, mass)
    return mass


@vector_kernel
def _sum_weights(u: Floats, widths: Floats, mass: Floats) -> None:
    for j in range(len(u)):
        low, high = window(u, u[j], FULL_SUPPORT * widths[j])
        total, inverse = 0.0, 1 / widths[j]
        for i in span(low, high):
            total += bell((u[i] - u[j]) * inverse)
        mass[j] = total


@vector_kernel
def _best_line(
    u: Floats,
    y: Floats,
    tau: float,
    low: int,
    high: int,
    first: int,
    second: int,
    slope: float,
    change: float,
    scratch: Floats,
    rows: Ints,
) -> tuple[int, int, float, float]:
    """Rotate the line about one of its rows until neither rotation lowers the loss.

    It starts through `first` with `slope`, and through `second` too unless that is −1. `change` is
    the last change of slope, a guess for the next. ``scratch[0]`` holds the weights. Returns the
    same four values, with `second` −1 on failure.
    """
    weights, step, gain = scratch[0], scratch[1], scratch[2]
    for _ in range(_MOST_ROTATIONS):
        other = second if second >= 0 else first
        u1, y1, u2 = u[first], y[first], u[other]
        w1, w2 = weights[first], weights[other]
        weights[first] = weights[other] = 0.0
        gradient1, gradient2, size1, size2 = 0.0, 0.0, 0.0, 0.0
        for i in span(low, high):
            d1, d2 = u[i] - u1, u[i] - u2
            step[i] = (y[i] - y1) - slope * d1
            score = weights[i] * (tau - 1 if step[i] < 0 else tau)
            gradient1 += score * d1
            gradient2 += score * d2
            size1 += abs(score * d1)
            size2 += abs(score * d2)
        weights[other], weights[first] = w2, w1

        # A rotation about one row moves the line off the other, whose loss then rises.
        descent1 = abs(gradient1) - w2 * abs(u2 - u1) * (1 - tau if (gradient1 > 0) == (u2 > u1) else tau)
        descent2 = abs(gradient2) - w1 * abs(u2 - u1) * (1 - tau if (gradient2 > 0) == (u1 > u2) else tau)
        falls1, falls2 = descent1 > _ROUNDING * size1, descent2 > _ROUNDING * size2
        if second >= 0 and not falls1 and not falls2:
            return first, second, slope, change
        if second >= 0 and falls2 and (not falls1 or descent2 * size1 > descent1 * size2):
            first, other, u1, gradient1, descent1 = second, first, u2, gradient2, descent2

        sign = -1.0 if gradient1 < 0 else 1.0
        for i in span(low, high):
            rate = sign * (u[i] - u1)
            crosses = ((step[i] < 0) == (rate < 0)) & (rate != 0)
            step[i] = step[i] / rate if crosses else np.inf
            gain[i] = weights[i] * abs(rate)
        step[other] = np.inf
        second = crossing(step, gain, low, high, max(descent1, 1e-300), change, rows)
        if second < 0:
            break
        change = max(step[second], change / 8)
        slope = (y[second] - y[first]) / (u[second] - u1)
    return first, -1, slope, change


# Local linear quantile fits, each to a resampled response of its own, as R's band needs them.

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
    values, by_point = np.empty(len(targets)), np.argsort(targets)  # fits at one point share their weights
    for base in _perturbed_responses(centred, nudge):
        _refit(u, order, base, residuals, tau, sparsity, widths, targets, by_point, draws, values, scratch, rows)
        if not np.isnan(values).any():
            return values + level
    raise SolverError(_STUCK)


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
    by_point: Ints,
    draws: NDArray[np.int32],
    values: Floats,
    scratch: Floats,
    rows: Ints,
) -> None:
    """Fill in the `values` of `refit_resampled`, in the order `by_point`. It stops with NaN where a fit fails."""
    weights, y = scratch[0], scratch[3]
    j = low = high = left = right = whole(-1)
    change, line = 1.0, (0.0, 0.0, 0.0, 0.0, 0.0)
    for k in by_point:
        if targets[k] != j:
            j = targets[k]
            low, high = window(u, u[j], FULL_SUPPORT * widths[j])
            left, right = window(u, u[j], widths[j])
            _fill_weights(u, u[j], widths[j], low, high, weights)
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
        first, second, slope, change = _best_line(u, y, tau, low, high, first, whole(-1), slope, change, scratch, rows)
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
