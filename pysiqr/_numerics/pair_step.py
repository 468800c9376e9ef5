"""The n² step of Wu, Yu and Yu (2010), solved exactly in memory linear in n.

It minimises ΣᵢΣⱼ wᵢⱼ ρ_τ(yᵢ − aⱼ − bⱼ(Xᵢ − Xⱼ)ᵀθ). A pass over the pairs keeps those with the
smallest residuals and folds the rest into a gradient. Newton steps bring θ so near that only kept
pairs change sign; the simplex then finishes on them, and a last pass confirms the signs.
"""

from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, middle, typical_size
from pysiqr._numerics.jit import kernel, vector_kernel
from pysiqr._numerics.loops import FULL_REACH, batches, bell, span, window
from pysiqr._numerics.simplex import Vertex, nudge_sizes, nudges, solve_vertex
from pysiqr.exceptions import SolverError

_BACKTRACK = (1, 0.3, 0.1, 0.03)
_GROWTH = 1.15  # each pass first tries a slightly wider radius than the last one ended with

# Rows of the table that the kernels read: one entry per data row, sorted by index.
_U, _Y, _VALUE, _SLOPE, _WIDTH, _WEIGHT, _NUDGE_I, _NUDGE_J = range(8)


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
    """Some pairs: their (i, j), their (weight, residual), and their rows wᵢⱼbⱼ(Xᵢ − Xⱼ) as columns."""

    ends: Ints
    values: Floats
    rows: Floats

    @classmethod
    def of(cls, ends: Ints, values: Floats, count: int, columns: Floats, slopes: Floats) -> "_Pairs":
        rows = np.empty((len(columns), count))
        _pair_rows(columns, slopes, ends, values, rows)
        return cls(ends[:, :count], values[:, :count], rows)

    def __add__(self, other: "_Pairs") -> "_Pairs":
        ends, values = np.hstack([self.ends, other.ends]), np.hstack([self.values, other.values])
        return _Pairs(ends, values, np.hstack([self.rows, other.rows]))

    def rank(self) -> int:
        lengths = np.linalg.norm(self.rows, axis=1, keepdims=True)
        return int(np.linalg.matrix_rank(self.rows / lengths, tol=1e-7)) if lengths.all() else 0

    def gradient(self, tau: float) -> Floats:
        return self.rows @ (tau - (self.values[1] < 0))


@dataclass(frozen=True)
class _Screen:
    """One pass at θ + change: the pairs kept, the gradient of the others, and the loss of all."""

    change: Floats
    kept: _Pairs
    radius: float
    pull: Floats
    loss: float
    mass: float


class PairSolver:
    """Solves the step for one data set, carrying the radius and the last step between iterations."""

    def __init__(self, n: int, p: int, tau: float) -> None:
        self.tau = tau
        # Each local fit interpolates two pairs, so 2n residuals are zero at the start.
        self.capacity = int(n * (3 + 0.75 * p) * max(1.0, n / 500) ** 0.5) + 1000
        self.radius = np.inf
        self.change: Floats = np.zeros(p)

    def solve(
        self, X: Floats, y: Floats, u: Floats, values: Floats, slopes: Floats, widths: Floats, weights: Floats
    ) -> PairStep:
        """Take the step from the θ whose index is `u`.

        Rows are sorted by `u`, and wᵢⱼ = weights[j] · exp(−((uᵢ − uⱼ)/widths[j])²/2).
        """
        n, p = X.shape
        level = middle(y)
        by_row, by_fit = nudge_sizes(y - level, typical_size(y - level)), nudges(2 * n)[n:]
        table = np.array([u, y - level, values - level, slopes, widths, weights, by_row, by_fit])
        columns = np.ascontiguousarray(X.T)
        capacity = self.capacity
        # Successive steps are much alike. Without screening a guess saves nothing, and on so few pairs
        # it could linger in directions that they do not determine.
        guess = 0.8 * self.change if self.radius < np.inf else np.zeros(p)
        screen = self._screen(table, columns, guess, capacity, _GROWTH * self.radius)
        self.radius, neighbours = screen.radius, screen.mass / n
        singular = screen.radius == np.inf and screen.kept.rank() < p
        for _ in range(40):
            screen = self._approach(table, columns, screen, capacity)
            found = self._finish(table, columns, screen)
            if found is not None:
                self.change = found.coefficients
                return PairStep(found.coefficients, found.basis, found.inverse, neighbours, singular)
            capacity *= 2
            screen = self._screen(table, columns, screen.change, capacity, np.inf)
        raise SolverError('The step over all pairs of rows did not finish. Use method="profile".')

    def _screen(self, table: Floats, columns: Floats, change: Floats, capacity: int, radius: float) -> _Screen:
        n = columns.shape[1]
        ends, values = np.empty((2, capacity + n), dtype=np.int64), np.empty((2, capacity + n))
        forces, scratch = np.zeros(n), np.empty((2, n))
        state = np.array([radius or np.inf, 0.0, 0.0, 0.0])
        shift = change @ columns
        for part in batches(n, n):
            _screen_pairs(table, shift, self.tau, part.start, part.stop, ends, values, forces, scratch, state)
        radius, count, loss, mass = state
        kept = _Pairs.of(ends, values, int(count), columns, table[_SLOPE])
        return _Screen(change, kept, radius, columns @ forces, loss, mass)

    def _approach(self, table: Floats, columns: Floats, screen: _Screen, capacity: int) -> _Screen:
        """Take Newton steps, until the optimum seems within the kept pairs' reach."""
        for _ in range(40 if screen.radius < np.inf else 0):
            kept, (weights, residuals) = screen.kept, screen.kept.values
            band = screen.radius * np.abs(table[_SLOPE])[kept.ends[1]]
            # Interpolated pairs are a spike at zero, not part of the density that sets the curvature.
            density = (np.abs(residuals) > 1e-4 * band) / (2 * band * weights)
            curvature = (kept.rows * density) @ kept.rows.T
            curvature += np.diag(1e-10 * np.diag(curvature) + (np.diag(curvature) == 0))
            move = np.linalg.solve(curvature, screen.pull + kept.gradient(self.tau))
            if not np.ptp(move @ columns) > 3 * screen.radius:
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
        pairs, pull, shift = screen.kept, screen.pull, screen.change @ columns
        room = pairs.rows.shape[1] + n
        added = np.empty(0, dtype=np.int64)
        for _ in range(6):
            vertex = solve_vertex(pairs.rows, pairs.values[0] * pairs.values[1], self.tau, pull)
            if vertex is None:
                return None
            move = vertex.coefficients @ columns
            ends, values, count = np.empty((2, room), dtype=np.int64), np.empty((2, room)), 0
            for part in batches(n if np.ptp(move) > screen.radius else 0, n):  # or no folded residual can reach zero
                count = _find_flips(table, shift, move, screen.radius, part.start, part.stop, ends, values, count)
                if count < 0:
                    return None
            keys = ends[0, :count] * n + ends[1, :count]
            new = np.flatnonzero(~np.isin(keys, added)) if count else keys
            if len(new) == 0:
                (i, j), (weights, residuals) = pairs.ends[:, vertex.basis], pairs.values[:, vertex.basis]
                inverse = vertex.inverse * weights
                change = screen.change + inverse @ (residuals - table[_NUDGE_I, i] * table[_NUDGE_J, j])
                return Vertex(change, np.array([i, j]), inverse)
            flipped = _Pairs.of(ends.take(new, axis=1), values.take(new, axis=1), len(new), columns, table[_SLOPE])
            pairs, pull, added = pairs + flipped, pull - flipped.gradient(self.tau), np.append(added, keys[new])
        return None


@kernel
def _pair_rows(columns: Floats, slopes: Floats, ends: Ints, values: Floats, rows: Floats) -> None:
    for k in range(rows.shape[1]):
        i, j = np.uint64(ends[0, k]), np.uint64(ends[1, k])
        for c in range(len(columns)):
            rows[c, k] = values[0, k] * slopes[j] * (columns[c, i] - columns[c, j])


@kernel
def _residual(y: float, value: float, slope: float, gap: float, nudge: float) -> float:
    """Strict arithmetic, so that both passes see the same residual to the last bit."""
    return ((y - value) - slope * gap) + nudge


@vector_kernel
def _screen_pairs(
    table: Floats,
    shift: Floats,
    tau: float,
    start: int,
    stop: int,
    pairs: Ints,
    kept: Floats,
    forces: Floats,
    scratch: Floats,
    state: Floats,
) -> None:
    """Keep pairs with |residual| ≤ radius·|bⱼ|, and add the others' gradient to `forces`.

    The gradient is forces @ X: row and column sums stand in for a loop over covariates. `state`
    carries the radius, the number kept, the loss and the weight between calls.
    """
    u, y, nudge = table[_U], table[_Y], table[_NUDGE_I]
    weights, residuals = scratch[0], scratch[1]
    radius, count, loss, mass = state[0], int(state[1]), state[2], state[3]
    for j in range(start, stop):
        slope, value, nudge_j, uj, shift_j = table[_SLOPE, j], table[_VALUE, j], table[_NUDGE_J, j], u[j], shift[j]
        inverse_width, scale = 1 / table[_WIDTH, j], table[_WEIGHT, j]
        low, high = window(u, uj, FULL_REACH * table[_WIDTH, j])
        for i in span(low, high):
            weights[i] = scale * bell((u[i] - uj) * inverse_width)
        weights[j] = 0.0
        band = radius * abs(slope)
        total = 0.0
        for i in span(low, high):
            r = _residual(y[i], value, slope, (u[i] - uj) + (shift[i] - shift_j), nudge[i] * nudge_j)
            force = weights[i] * (tau - 1 if r < 0 else tau)
            loss += force * r
            mass += weights[i]
            residuals[i] = r
            force = slope * force if abs(r) > band else 0.0
            forces[i] += force
            total += force
        forces[j] -= total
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
            radius, count = _narrow(table[_SLOPE], tau, radius, count, pairs, kept, forces)
    state[0], state[1], state[2], state[3] = radius, count, loss, mass


@kernel
def _narrow(
    slopes: Floats, tau: float, radius: float, count: int, pairs: Ints, kept: Floats, forces: Floats
) -> tuple[float, int]:
    """Shrink the radius to the mean distance of the kept pairs, and fold those now outside."""
    total = 0.0
    for k in range(count):
        total += abs(kept[1, k] / slopes[pairs[1, k]])
    radius = min(1.3 * total / count, 0.7 * radius)
    size = 0
    for k in range(count):
        i, j, weight, r = pairs[0, k], pairs[1, k], kept[0, k], kept[1, k]
        if abs(r) <= radius * abs(slopes[j]):
            pairs[0, size], pairs[1, size], kept[0, size], kept[1, size] = i, j, weight, r
            size += 1
        else:
            force = slopes[j] * weight * (tau - 1 if r < 0 else tau)
            forces[i] += force
            forces[j] -= force
    return radius, size


@kernel
def _find_flips(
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
    u, y, nudge = table[_U], table[_Y], table[_NUDGE_I]
    for j in range(start, stop):
        slope, value, nudge_j, uj, shift_j = table[_SLOPE, j], table[_VALUE, j], table[_NUDGE_J, j], u[j], shift[j]
        low, high = window(u, uj, FULL_REACH * table[_WIDTH, j])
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
                found[0, count], found[1, count] = table[_WEIGHT, j] * bell((u[i] - uj) / table[_WIDTH, j]), r
                count += 1
    return count
