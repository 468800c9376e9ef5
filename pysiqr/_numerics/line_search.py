"""The exact line search of the simplex solvers.

Along an edge, the check loss is piecewise linear: its slope starts at −need and rises by
``gain[i]`` when row i changes sign at ``step[i]``. The minimum is a weighted quantile of the steps.
"""

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.jit import kernel, vector_kernel, whole
from pysiqr._numerics.loops import span

FEW = 12


@vector_kernel
def _gain_within(step: Floats, gain: Floats, low: int, high: int, limit: float) -> tuple[float, int]:
    total, count = 0.0, 0
    for i in span(low, high):
        inside = step[i] <= limit
        total += gain[i] * inside
        count += inside
    return total, count


@kernel
def crossing(step: Floats, gain: Floats, low: int, high: int, need: float, guess: float, rows: Ints) -> int:
    """Return the row in [low, high) at which the slope turns, or −1 if it never does.

    Rows that never change sign have an infinite step. `guess` is a likely step, and `rows` is
    scratch space. Vectorised sums first bracket the answer, so that few rows need selecting.
    """
    near, near_gain, near_count = -1.0, 0.0, 0
    far, far_gain, far_count = 1e300, -1.0, high - low
    limit = guess
    for attempt in range(24):
        total, count = _gain_within(step, gain, low, high, limit)
        if total < need:
            near, near_gain, near_count = limit, total, count
        else:
            far, far_gain, far_count = limit, total, count
        if far_count - near_count <= FEW + attempt * attempt:
            break
        if far_gain < 0:
            limit *= min(1.3 * need / (total + 1e-300), 4.0 * (attempt + 1))
        else:  # interpolate, leaning to the middle so that both ends move
            share = 0.1 + 0.8 * (need - near_gain) / (far_gain - near_gain)
            limit = max(near, 0.0) + share * (far - max(near, 0.0))

    size = whole(0)
    for i in span(low, high):
        if (step[i] > near) & (step[i] <= far):
            rows[size] = i
            size += 1
    return _select(step, gain, rows, size, need - near_gain, far_gain >= 0)


@kernel
def _select(step: Floats, gain: Floats, rows: Ints, size: int, need: float, enough: bool) -> int:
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
        if below >= need:
            best, last, enough = pivot, split, True
        elif below + gain[pivot] >= need:
            return int(pivot)
        else:
            need -= below + gain[pivot]
            first, last = split, last - 1
            if enough and first == last:
                best = pivot
    return int(best)
