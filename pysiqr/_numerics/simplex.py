"""The dense simplex method for quantile regression (after Barrodale and Roberts 1973).

It is the last stage of every linear solve, on the few rows that screening leaves.
"""

from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.jit import kernel, vector_kernel, whole
from pysiqr._numerics.loops import span
from pysiqr._numerics.positive_definite import inverse_root
from pysiqr._numerics.work import checkpoint
from pysiqr.exceptions import SolverError

# The exact line search of the simplex solvers.
# Along an edge, the check loss is piecewise linear: its slope starts at −descent and rises by ``gain[i]`` when row i
# changes sign at ``step[i]``. The minimum is a weighted quantile of the steps.

# These set only the speed of the bracketing, never its answer.
_FEW_ROWS, _MOST_ATTEMPTS = 12, 24  # it ends with so few rows in the bracket, or after so many attempts
_OVERSHOOT, _MOST_GROWTH = 1.3, 4.0  # without an upper end, aim past the extrapolated step, within a limit
_MARGIN = 0.1  # an interpolated step keeps this share of the bracket from each end, so that both ends move


@vector_kernel
def _gain_within(step: Floats, gain: Floats, low: int, high: int, limit: float) -> tuple[float, int]:
    total, count = 0.0, 0
    for i in span(low, high):
        inside = step[i] <= limit
        total += gain[i] * inside
        count += inside
    return total, count


@kernel
def crossing(step: Floats, gain: Floats, low: int, high: int, descent: float, guess: float, rows: Ints) -> int:
    """Return the row in [low, high) at which the slope turns, or −1 if it never does.

    Rows that never change sign have an infinite step. `guess` is a likely step, and `rows` is
    scratch space. Vectorised sums first bracket the answer, so that few rows are left to select from.
    """
    near, near_gain, near_count = -1.0, 0.0, 0
    far, far_gain, far_count = 1e300, -1.0, high - low
    limit = guess
    for attempt in range(_MOST_ATTEMPTS):
        total, count = _gain_within(step, gain, low, high, limit)
        if total < descent:
            near, near_gain, near_count = limit, total, count
        else:
            far, far_gain, far_count = limit, total, count
        if far_count - near_count <= _FEW_ROWS + attempt * attempt:
            break
        if far_gain < 0:
            limit *= min(_OVERSHOOT * descent / (total + 1e-300), _MOST_GROWTH * (attempt + 1))
        else:
            share = _MARGIN + (1 - 2 * _MARGIN) * (descent - near_gain) / (far_gain - near_gain)
            limit = max(near, 0.0) + share * (far - max(near, 0.0))

    size = whole(0)
    for i in span(low, high):
        rows[np.uint64(size)] = i
        size += (step[i] > near) & (step[i] <= far)
    return _select(step, gain, rows, size, descent - near_gain, far_gain >= 0)


@kernel
def _select(step: Floats, gain: Floats, rows: Ints, size: int, descent: float, enough: bool) -> int:
    """Weighted quickselect. With `enough`, a shortfall is only rounding and the last row serves."""
    first, last = 0, size
    best = -1
    while first < last:
        centre = (first + last) // 2
        pivot = rows[centre]
        rows[centre] = rows[last - 1]
        split, below = first, 0.0
        for k in range(first, last - 1):
            row = rows[k]
            if step[row] < step[pivot] or (step[row] == step[pivot] and row < pivot):
                below += gain[row]
                rows[k], rows[split] = rows[split], row
                split += 1
        if below >= descent:
            best, last, enough = pivot, split, True
        elif below + gain[pivot] >= descent:
            return int(pivot)
        else:
            descent -= below + gain[pivot]
            first, last = split, last - 1
            if enough and first == last:
                best = pivot
    return int(best)


# The simplex method itself.

# Ties make vertices degenerate, where a simplex can stop early or cycle. Responses are moved by
# this share of their spread to choose the basis; the coefficients then come from the true ones.
NUDGE = 1e-11
_RANK_TOLERANCE = 1e-13  # of the greatest singular value
_UNBOUNDED_SHARE = 1e-9  # more of the gradient than this, outside the span of the rows, is no rounding error
_ROUNDING = 1e-14  # of a sum of products of orthonormal columns
_PIVOTS, _PIVOTS_A_COLUMN = 2000, 200  # a solve that takes more is cycling
_CELLS_A_CALL = 10**8  # about a tenth of a second, so that Ctrl-C is heard

_OPTIMAL, _UNBOUNDED, _PAUSED = range(3)
_FIRST_NUDGES = np.random.default_rng(1).uniform(-1, 1, 1 << 16)


def nudges(n: int) -> Floats:
    """Return n fixed, patternless numbers in (−1, 1)."""
    if n <= len(_FIRST_NUDGES):
        return _FIRST_NUDGES[:n]
    return np.random.default_rng(1).uniform(-1, 1, n)


def nudge_sizes(response: Floats, scale: float) -> Floats:
    """Return a nudge for each entry of a centred response, large enough to survive its rounding."""
    return NUDGE * ((scale or 1.0) + np.abs(response)) * nudges(len(response))


def coarsely_nudged(response: Floats) -> Floats:
    """Nudge on the scale of the largest response: the last resort of a solver that cycles.

    If most responses differ only by rounding error, a nudge in proportion to their median is too small to
    break the ties.
    """
    return response + nudge_sizes(response, float(np.abs(response).max()))


@dataclass(frozen=True)
class Vertex:
    """A solution, the rows that it interpolates, and the map from their responses to it."""

    coefficients: Floats
    basis: Ints
    inverse: Floats


def solve_vertex(columns: Floats, response: Floats, tau: float | Floats, gradient: Floats) -> Vertex | None:
    """Minimise Σ ρ_τ(response − θ @ columns) − gradient @ θ; return None if that is unbounded.

    `columns` has shape (p, m), with any weights multiplied in. `gradient` stands for rows whose signs
    are taken as known. θ is zero in directions that the rows do not determine.
    """
    # Orthonormal columns make tolerances and edge lengths free of units.
    to_raw = _orthonormalising(columns, gradient)
    if to_raw is None:
        return None
    design = to_raw.T @ columns
    # ρ_τ(e) = |e|/2 + (τ − ½)e, so the kernel needs no τ.
    linear_term = gradient @ to_raw + design @ np.full(design.shape[1], tau - 0.5)

    status, basis = _walk(design, np.array(response), linear_term)
    if status == _PAUSED:
        status, basis = _walk(design, coarsely_nudged(response), linear_term)
    if status == _PAUSED:
        raise SolverError("The simplex did not finish. Remove nearly dependent columns, or rescale extreme values.")
    if status == _UNBOUNDED:
        return None
    square = np.eye(len(basis))
    used = basis >= 0
    square[used] = design[:, basis[used]].T
    inverse = to_raw @ np.linalg.inv(square)[:, used]
    return Vertex(inverse @ response[basis[used]], basis[used], inverse)


def _walk(design: Floats, residuals: Floats, linear_term: Floats) -> tuple[int, Ints]:
    """Pivot from θ = 0, and return the status and the basis. It is still paused if it cycles."""
    rank, m = design.shape
    basis, edges = np.full(rank, -1), np.eye(rank)
    most_pivots = _PIVOTS + _PIVOTS_A_COLUMN * rank
    budget = min(_CELLS_A_CALL // (m * rank + 1) + 1, most_pivots)
    scratch, rows = np.empty((3, m)), np.empty(m, dtype=np.int64)
    for _ in range(0, most_pivots, budget):
        checkpoint()
        status = _pivot(design, residuals, linear_term, basis, edges, np.empty((2, rank)), scratch, rows, budget)
        if status != _PAUSED:
            break
    return status, basis


def _orthonormalising(columns: Floats, gradient: Floats) -> Floats | None:
    """Return T such that Tᵀ @ columns has orthonormal rows; None if the gradient leaves their span."""
    gram = columns @ columns.T
    if (root := inverse_root(gram)) is not None:
        return root
    # Squaring has lost the small singular values; QR is slower, and keeps them.
    size = np.sqrt(gram.diagonal())
    size[size == 0] = 1.0
    _, singular, axes = np.linalg.svd(np.linalg.qr(columns.T / size, mode="r"))
    rank = int(np.sum(singular > _RANK_TOLERANCE * singular.max(initial=0.0)))
    if np.abs(axes[rank:] @ (gradient / size)).max(initial=0.0) > _UNBOUNDED_SHARE * np.abs(gradient / size).max():
        return None
    return (axes[:rank] / size).T / singular[:rank]


@vector_kernel
def _pivot(
    design: Floats,
    residuals: Floats,
    linear_term: Floats,
    basis: Ints,
    edges: Floats,
    vectors: Floats,
    scratch: Floats,
    rows: Ints,
    budget: int,
) -> int:
    """Minimise Σ|e|/2 − linear_term @ θ, updating `residuals`, `basis` and `edges` in place.

    Moving along ``edges[k]`` lowers the residual of ``basis[k]`` at rate one and keeps the other
    basis rows at zero. A basis entry of −1 is a free coordinate, not yet replaced by a row.
    """
    p, m = design.shape
    gradient, entering_row = vectors[0], vectors[1]
    rate, step, gain = scratch[0], scratch[1], scratch[2]
    noise = _ROUNDING * np.sqrt(m * p)
    guess = 0.0
    for _ in range(budget):
        for i in range(m):
            rate[i] = -0.5 if residuals[i] < 0 else 0.5
        for row in basis:
            if row >= 0:
                rate[row] = 0.0
        for c in range(p):
            total = linear_term[c]
            for i in range(m):
                total += design[c, i] * rate[i]
            gradient[c] = total

        leaving, steepest, fall, sign, length = -1, noise, 0.0, 1.0, 1.0
        for k in range(p):
            slope, square = 0.0, 0.0
            for c in range(p):
                slope += gradient[c] * edges[k, c]
                square += edges[k, c] * edges[k, c]
            descent = abs(slope) - (0.5 if basis[k] >= 0 else 0.0)
            # A free coordinate leaves even on a flat edge, so that the answer is a vertex.
            score = descent / np.sqrt(square) + (2 * noise if basis[k] < 0 else 0.0)
            if score > steepest:
                leaving, steepest, fall, length = k, score, max(descent, 1e-300), np.sqrt(square)
                sign = -1.0 if slope < 0 else 1.0
        if leaving < 0:
            return _OPTIMAL

        for i in range(m):
            rate[i] = 0.0
        for c in range(p):
            along = sign * edges[leaving, c]
            for i in range(m):
                rate[i] += along * design[c, i]
        for row in basis:
            if row >= 0:
                rate[row] = 0.0
        for i in range(m):
            crosses = ((residuals[i] < 0) == (rate[i] < 0)) & (abs(rate[i]) > _ROUNDING * length)
            step[i] = residuals[i] / rate[i] if crosses else np.inf
            gain[i] = abs(rate[i])
        entering = crossing(step, gain, whole(0), m, fall, guess / length if guess else 1.0, rows)
        if entering < 0:
            return _UNBOUNDED

        distance = step[entering]
        guess = distance * length
        for i in range(m):
            residuals[i] -= distance * rate[i]
        if basis[leaving] >= 0:
            residuals[basis[leaving]] = -sign * max(distance, 1e-300)
        residuals[entering] = 0.0
        basis[leaving] = entering

        for k in range(p):
            total = 0.0
            for c in range(p):
                total += design[c, entering] * edges[k, c]
            entering_row[k] = total
        for c in range(p):
            edges[leaving, c] /= entering_row[leaving]
        for k in range(p):
            if k != leaving:
                for c in range(p):
                    edges[k, c] -= entering_row[k] * edges[leaving, c]
    return _PAUSED
