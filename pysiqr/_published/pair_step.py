"""The n² step of Wu, Yu and Yu (2010), solved exactly without holding the n² pairs.

It minimises ΣᵢΣⱼ wᵢⱼ ρ_τ(yᵢ − aⱼ − bⱼ(Xᵢ − Xⱼ)ᵀθ). A pass over the pairs keeps those with the
smallest residuals and folds the rest into a gradient. Newton steps bring θ so near that only kept
pairs change sign; the simplex then finishes on them, and a last pass confirms the signs.
"""

from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, extent, middle, typical_size
from pysiqr._numerics.jit import kernel, vector_kernel
from pysiqr._numerics.loops import FULL_SUPPORT, batches, bell, span, window
from pysiqr._numerics.positive_definite import solve
from pysiqr._numerics.simplex import Vertex, nudge_sizes, nudges, solve_vertex
from pysiqr.exceptions import SolverError

# The compiled passes over all pairs of rows.

# Rows of the table that the kernels read: one entry per distinct data row, sorted by index.
U, Y, VALUE, SLOPE, WIDTH, WEIGHT, COPIES, NUDGE_I, NUDGE_J = range(9)
# When too many pairs are kept, the radius becomes this multiple of their mean distance, and at most
# this share of itself. Both set only the speed.
_MEAN_DISTANCES, _SHRINK = 1.3, 0.7
_INTERPOLATED = 1e-4  # a residual under this share of the band is zero


@kernel
def pair_rows(
    columns: Floats, slopes: Floats, ends: Ints, values: Floats, tau: float, radius: float, rows: Floats
) -> None:
    """Fill a column of `rows` for each pair: its score, the density of its residual, and wᵢⱼbⱼ(Xᵢ − Xⱼ)."""
    for k in range(rows.shape[1]):
        i, j, weight, residual = np.uint64(ends[0, k]), np.uint64(ends[1, k]), values[0, k], values[1, k]
        band = radius * abs(slopes[j])
        rows[0, k] = tau - (residual < 0)
        # Interpolated pairs are a spike at zero, not part of the density that sets the curvature.
        rows[1, k] = (abs(residual) > _INTERPOLATED * band) / (2 * band * weight)
        for c in range(len(columns)):
            rows[c + 2, k] = weight * slopes[j] * (columns[c, i] - columns[c, j])


@kernel
def _residual(y: float, value: float, slope: float, gap: float, nudge: float) -> float:
    """Strict arithmetic, so that both passes see the same residual to the last bit."""
    return ((y - value) - slope * gap) + nudge


@vector_kernel
def screen_pairs(
    table: Floats,
    shift: Floats,
    tau: float,
    start: int,
    stop: int,
    pairs: Ints,
    kept: Floats,
    scores: Floats,
    scratch: Floats,
    state: Floats,
) -> None:
    """Keep pairs with |residual| ≤ radius·|bⱼ|, and add the others' gradient to `scores`.

    The gradient is scores @ X: row and column sums stand in for a loop over covariates. `state`
    carries the radius, the number kept, the loss and the weight between calls.
    """
    u, y, copies, nudge = table[U], table[Y], table[COPIES], table[NUDGE_I]
    weights, residuals = scratch[0], scratch[1]
    radius, count, loss, mass = state[0], int(state[1]), state[2], state[3]
    for j in range(start, stop):
        if table[WEIGHT, j] == 0:
            continue
        slope, value, nudge_j, uj, shift_j = table[SLOPE, j], table[VALUE, j], table[NUDGE_J, j], u[j], shift[j]
        inverse_width, scale = 1 / table[WIDTH, j], table[WEIGHT, j]
        low, high = window(u, uj, FULL_SUPPORT * table[WIDTH, j])
        for i in span(low, high):
            weights[i] = scale * copies[i] * bell((u[i] - uj) * inverse_width)
        weights[j] = 0.0
        mass += scale * (copies[j] - 1)
        band = radius * abs(slope)
        total = 0.0
        for i in span(low, high):
            r = _residual(y[i], value, slope, (u[i] - uj) + (shift[i] - shift_j), nudge[i] * nudge_j)
            score = weights[i] * (tau - 1 if r < 0 else tau)
            loss += score * r
            mass += weights[i]
            residuals[i] = r
            score = slope * score if abs(r) > band else 0.0
            scores[i] += score
            total += score
        scores[j] -= total
        if slope == 0:
            continue
        residuals[j] = np.nan
        first = count
        for i in span(low, high):
            pairs[0, np.uint64(count)] = i
            count += abs(residuals[i]) <= band
        for k in range(first, count):
            pairs[1, k], kept[0, k], kept[1, k] = j, weights[pairs[0, k]], residuals[pairs[0, k]]
        while count > pairs.shape[1] - len(u):
            radius, count = _narrow(table[SLOPE], tau, radius, count, pairs, kept, scores)
    state[0], state[1], state[2], state[3] = radius, count, loss, mass


@kernel
def _narrow(
    slopes: Floats, tau: float, radius: float, count: int, pairs: Ints, kept: Floats, scores: Floats
) -> tuple[float, int]:
    """Shrink the radius, and move the kept pairs now outside it into the gradient."""
    total = 0.0
    for k in range(count):
        total += abs(kept[1, k] / slopes[pairs[1, k]])
    radius = min(_MEAN_DISTANCES * total / count, _SHRINK * radius)
    size = 0
    for k in range(count):
        i, j, weight, r = pairs[0, k], pairs[1, k], kept[0, k], kept[1, k]
        if abs(r) <= radius * abs(slopes[j]):
            pairs[0, size], pairs[1, size], kept[0, size], kept[1, size] = i, j, weight, r
            size += 1
        else:
            score = slopes[j] * weight * (tau - 1 if r < 0 else tau)
            scores[i] += score
            scores[j] -= score
    return radius, size


@kernel
def find_flips(
    table: Floats,
    shift: Floats,
    move: Floats,
    radius: float,
    start: int,
    stop: int,
    pairs: Ints,
    found: Floats,
    count: int,
) -> int:
    """Append the folded pairs whose residual changes sign under `move`; −1 if they overflow."""
    u, y, nudge = table[U], table[Y], table[NUDGE_I]
    for j in range(start, stop):
        if table[WEIGHT, j] == 0:
            continue
        slope, value, nudge_j, uj, shift_j = table[SLOPE, j], table[VALUE, j], table[NUDGE_J, j], u[j], shift[j]
        low, high = window(u, uj, FULL_SUPPORT * table[WIDTH, j])
        band, move_j = radius * abs(slope), move[j]
        flips = 0
        for i in span(low, high):  # counting vectorises, and the count is nearly always zero
            r = _residual(y[i], value, slope, (u[i] - uj) + (shift[i] - shift_j), nudge[i] * nudge_j)
            flips += (abs(r) > band) & ((r < 0) != (r < slope * (move[i] - move_j)))
        if count + flips > pairs.shape[1]:
            return -1
        for i in range(low, high if flips else low):
            r = _residual(y[i], value, slope, (u[i] - uj) + (shift[i] - shift_j), nudge[i] * nudge_j)
            if abs(r) > band and (r < 0) != (r < slope * (move[i] - move_j)):
                pairs[0, count], pairs[1, count] = i, j
                found[0, count] = table[WEIGHT, j] * table[COPIES, i] * bell((u[i] - uj) / table[WIDTH, j])
                found[1, count] = r
                count += 1
    return count


# The step itself.

# These set only the speed: the last pass confirms the exact solution.
_BACKTRACK = (1, 0.3, 0.1, 0.03)  # the shares of a Newton step that are tried
_NEXT_STEP = 0.95  # a step is guessed to be this share of the last
_NEAR = 4  # Newton steps end once they move the index by fewer radii
_MOST_DOUBLINGS, _MOST_NEWTON_STEPS, _MOST_REPAIRS = 40, 40, 6
# The pairs kept for each row, and for each row and column; they grow as √n beyond _SMALL_ROWS.
_PAIRS_PER_ROW, _PAIRS_PER_CELL, _SMALL_ROWS, _SPARE_PAIRS = 3, 0.75, 500, 1000
_RIDGE = 1e-10  # relative; it only keeps a singular system solvable
_GROWTH = 1.15  # each pass first tries a slightly wider radius than the last one ended with
_RANK_TOLERANCE = 1e-7  # that of R's qr


@dataclass(frozen=True)
class PairStep:
    """The change of θ, and the mean total weight that a row gives to the other rows.

    θ interpolates the pairs (i, j) in `basis`, and `inverse` maps their residuals to a change of θ.
    `singular` says that too few pairs have weight to determine θ, by the test that stops quantreg.
    """

    change: Floats
    basis: Ints
    inverse: Floats
    neighbours: float
    singular: bool


@dataclass(frozen=True)
class _Pairs:
    """Some pairs: their (i, j), their (weight, residual), and their rows wᵢⱼbⱼ(Xᵢ − Xⱼ) as columns.

    `density` is each one's share in the curvature of the loss, and `gradient` the sum of their scores times rows.
    """

    ends: Ints
    values: Floats
    rows: Floats
    density: Floats
    gradient: Floats

    @classmethod
    def of(
        cls, ends: Ints, values: Floats, count: int, columns: Floats, slopes: Floats, tau: float, radius: float
    ) -> "_Pairs":
        out = np.empty((len(columns) + 2, count))
        pair_rows(columns, slopes, ends, values, tau, radius, out)
        return cls(ends[:, :count], values[:, :count], out[2:], out[1], out[2:] @ out[0])

    def __add__(self, other: "_Pairs") -> "_Pairs":
        ends, values = np.hstack([self.ends, other.ends]), np.hstack([self.values, other.values])
        rows, density = np.hstack([self.rows, other.rows]), np.append(self.density, other.density)
        return _Pairs(ends, values, rows, density, self.gradient + other.gradient)

    def rank(self) -> int:
        lengths = np.linalg.norm(self.rows, axis=1, keepdims=True)
        return int(np.linalg.matrix_rank(self.rows / lengths, tol=_RANK_TOLERANCE)) if lengths.all() else 0


@dataclass(frozen=True)
class _Screen:
    """One pass at θ + change: the pairs kept, the gradient of the others, and the loss of all."""

    change: Floats
    kept: _Pairs
    radius: float
    outside_gradient: Floats
    loss: float
    mass: float


def count_repeats(X: Floats, y: Floats) -> Floats:
    """Return, for the first of equal rows, how many share its X and y, and its X; zeros for the rest.

    Equal pairs change sign together, so no screening thins them out: they must be merged instead.
    """
    order = np.lexsort((y, *X.T))
    new_x = np.append(True, np.diff(X[order], axis=0).any(axis=1))
    repeats = np.zeros((2, len(y)))
    for counts, is_new in zip(repeats, (new_x | np.append(True, np.diff(y[order]) != 0), new_x), strict=True):
        starts = np.flatnonzero(is_new)
        counts[order[starts]] = np.diff(starts, append=len(y))
    return repeats


class PairSolver:
    """Solves the step for one data set, carrying the radius and the last step between iterations."""

    def __init__(self, y: Floats, p: int, tau: float) -> None:
        n, self.tau, self.level = len(y), tau, middle(y)
        self.scale = typical_size(y - self.level)
        # Each local fit interpolates two pairs, so 2n residuals are zero at the start.
        self.capacity = (
            int(n * (_PAIRS_PER_ROW + _PAIRS_PER_CELL * p) * max(1.0, n / _SMALL_ROWS) ** 0.5) + _SPARE_PAIRS
        )
        self.radius = np.inf
        self.change: Floats = np.zeros(p)

    def solve(
        self,
        X: Floats,
        y: Floats,
        u: Floats,
        values: Floats,
        slopes: Floats,
        widths: Floats,
        weights: Floats,
        repeats: Floats,
    ) -> PairStep:
        """Take the step from the θ whose index is `u`.

        Rows are sorted by `u`, and wᵢⱼ = weights[j] · exp(−((uᵢ − uⱼ)/widths[j])²/2). `repeats` is
        from `count_repeats`.
        """
        n, p = X.shape
        y, values = y - self.level, values - self.level
        by_row, by_fit = nudge_sizes(y, self.scale), nudges(2 * n)[n:]
        copies, equal_fits = repeats
        distinct = copies.nonzero()[0]
        table = np.array([u, y, values, slopes, widths, weights * equal_fits, copies, by_row, by_fit])
        table, columns = table.take(distinct, axis=1), X.T.take(distinct, axis=1)
        capacity = self.capacity
        # Successive steps are alike, so start from the last. If all pairs are kept, start from zero:
        # a guess would save nothing, and would stay in any direction that the pairs do not determine.
        guess = _NEXT_STEP * self.change if self.radius < np.inf else np.zeros(p)
        screen = self._screen(table, columns, guess, capacity, _GROWTH * self.radius)
        self.radius, neighbours = screen.radius, screen.mass / n
        singular = screen.radius == np.inf and screen.kept.rank() < p
        for _ in range(_MOST_DOUBLINGS):
            screen = self._approach(table, columns, screen, capacity)
            found = self._finish(table, columns, screen)
            if found is not None:
                self.change = found.coefficients
                return PairStep(found.coefficients, distinct[found.basis], found.inverse, neighbours, singular)
            capacity *= 2
            screen = self._screen(table, columns, screen.change, capacity, np.inf)
        raise SolverError('The step over all pairs of rows did not finish. Use method="profile".')

    def _screen(self, table: Floats, columns: Floats, change: Floats, capacity: int, radius: float) -> _Screen:
        n = columns.shape[1]
        ends, values = np.empty((2, capacity + n), dtype=np.int64), np.empty((2, capacity + n))
        scores, scratch = np.zeros(n), np.empty((2, n))
        state = np.array([radius or np.inf, 0.0, 0.0, 0.0])
        shift = change @ columns
        for part in batches(n, n):
            screen_pairs(table, shift, self.tau, part.start, part.stop, ends, values, scores, scratch, state)
        radius, count, loss, mass = state.tolist()
        kept = _Pairs.of(ends, values, int(count), columns, table[SLOPE], self.tau, radius)
        return _Screen(change, kept, radius, columns @ scores, loss, mass)

    def _approach(self, table: Floats, columns: Floats, screen: _Screen, capacity: int) -> _Screen:
        """Take Newton steps, until the optimum is so near that only kept pairs should change sign."""
        for _ in range(_MOST_NEWTON_STEPS if screen.radius < np.inf else 0):
            kept = screen.kept
            curvature = (kept.rows * kept.density) @ kept.rows.T
            curvature.flat[:: len(curvature) + 1] += curvature.diagonal() == 0
            move = solve(curvature, screen.outside_gradient + kept.gradient, _RIDGE)
            if not extent(move @ columns) > _NEAR * screen.radius:
                break
            trials = (
                self._screen(table, columns, screen.change + t * move, capacity, _GROWTH * screen.radius)
                for t in _BACKTRACK
            )
            better = next((trial for trial in trials if trial.loss < screen.loss), None)
            if better is None:
                break
            screen = better
        return screen

    def _finish(self, table: Floats, columns: Floats, screen: _Screen) -> Vertex | None:
        """Solve on the kept pairs, adding any others that change sign; None if too many do."""
        n = columns.shape[1]
        pairs, outside_gradient, shift = screen.kept, screen.outside_gradient, screen.change @ columns
        room = pairs.rows.shape[1] + n
        added = np.empty(0, dtype=np.int64)
        for _ in range(_MOST_REPAIRS):
            vertex = solve_vertex(pairs.rows, pairs.values[0] * pairs.values[1], self.tau, outside_gradient)
            if vertex is None:
                return None
            move = vertex.coefficients @ columns
            ends, values, count = np.empty((2, room), dtype=np.int64), np.empty((2, room)), 0
            # A move shorter than the radius cannot change the sign of a pair that was not kept.
            for part in batches(n if extent(move) > screen.radius else 0, n):
                count = find_flips(table, shift, move, screen.radius, part.start, part.stop, ends, values, count)
                if count < 0:
                    return None
            keys = ends[0, :count] * n + ends[1, :count]
            new = np.flatnonzero(~np.isin(keys, added)) if count else keys
            if len(new) == 0:
                (i, j), (weights, residuals) = pairs.ends[:, vertex.basis], pairs.values[:, vertex.basis]
                inverse = vertex.inverse * weights
                change = screen.change + inverse @ (residuals - table[NUDGE_I, i] * table[NUDGE_J, j])
                return Vertex(change, np.array([i, j]), inverse)
            ends, values = ends.take(new, axis=1), values.take(new, axis=1)
            flipped = _Pairs.of(ends, values, len(new), columns, table[SLOPE], self.tau, screen.radius)
            pairs, outside_gradient = pairs + flipped, outside_gradient - flipped.gradient
            added = np.append(added, keys[new])
        return None
