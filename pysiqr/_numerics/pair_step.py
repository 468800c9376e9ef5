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
from pysiqr._numerics.simplex import nudge_sizes, nudges, solve_vertex
from pysiqr.exceptions import SolverError

# Rows of the table that the kernels read: one entry per data row, sorted by index.
_U, _Y, _VALUE, _SLOPE, _WIDTH, _WEIGHT, _NUDGE_I, _NUDGE_J = range(8)


@dataclass(frozen=True)
class PairStep:
    """The change of θ, and the mean total weight that a row gives to the other rows."""

    change: Floats
    neighbours: float


@dataclass(frozen=True)
class _Screen:
    """The pairs kept by one pass, the gradient of the others, and the loss of all."""

    i: Ints
    j: Ints
    weights: Floats
    residuals: Floats
    radius: float
    pull: Floats
    loss: float
    mass: float


class PairSolver:
    """Solves the step for one data set, carrying the screening radius between iterations."""

    def __init__(self, n: int, p: int, tau: float) -> None:
        self.tau = tau
        # Each local fit interpolates two pairs, so 2n residuals are zero at the start.
        self.capacity = int(n * (4 + 1.5 * p) * max(1.0, n / 500) ** 0.5) + 1000
        self.radius = np.inf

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
        change = np.zeros(p)
        capacity = self.capacity
        screen = self._screen(table, X, change, capacity, 2 * self.radius)
        self.radius, neighbours = screen.radius, screen.mass / n
        for _ in range(40):
            for _ in range(6):
                rows = (columns[:, screen.i] - columns[:, screen.j]) * (slopes[screen.j] * screen.weights)
                move = self._newton_move(screen, rows, slopes[screen.j], X)
                if move is None:
                    break
                for shrink in (1.0, 0.25):
                    trial = self._screen(table, X, change + shrink * move, capacity, 1.5 * screen.radius)
                    if trial.loss < screen.loss:
                        change, screen = change + shrink * move, trial
                        break
                else:
                    break
            exact = self._finish(table, columns, change, screen)
            if exact is not None:
                return PairStep(exact, neighbours)
            capacity *= 2
            screen = self._screen(table, X, change, capacity, np.inf)
        raise SolverError('The step over all pairs of rows did not finish. Use method="profile".')

    def _screen(self, table: Floats, X: Floats, change: Floats, capacity: int, radius: float) -> _Screen:
        n = len(X)
        pairs, kept = np.empty((2, capacity + n), dtype=np.int64), np.empty((2, capacity + n))
        forces, scratch = np.zeros(n), np.empty((3, n))
        state = np.array([radius or np.inf, 0.0, 0.0, 0.0])
        shift = X @ change
        for part in batches(n, n):
            _screen_pairs(table, shift, self.tau, part.start, part.stop, pairs, kept, forces, scratch, state)
        radius, count, loss, mass = state
        size = int(count)
        return _Screen(pairs[0, :size], pairs[1, :size], kept[0, :size], kept[1, :size], radius, forces @ X, loss, mass)

    def _newton_move(self, screen: _Screen, rows: Floats, slopes: Floats, X: Floats) -> Floats | None:
        """Estimate the way to the optimum; None when it is within the kept pairs' reach."""
        if np.isinf(screen.radius):
            return None
        gradient = screen.pull + rows @ (self.tau - (screen.residuals < 0))
        band = screen.radius * np.abs(slopes)
        # Interpolated pairs are a spike at zero, not part of the density that sets the curvature.
        density = (np.abs(screen.residuals) > 1e-4 * band) / (2 * band * screen.weights)
        move = np.linalg.lstsq((rows * density) @ rows.T, gradient, rcond=1e-12)[0]
        return move if np.ptp(X @ move) > 1.5 * screen.radius else None

    def _finish(self, table: Floats, columns: Floats, change: Floats, screen: _Screen) -> Floats | None:
        """Solve on the kept pairs, adding any others that change sign; None if too many do."""
        n = columns.shape[1]
        slopes, shift = table[_SLOPE], change @ columns
        i, j, weights, residuals, pull = screen.i, screen.j, screen.weights, screen.residuals, screen.pull
        rows = (columns[:, i] - columns[:, j]) * (slopes[j] * weights)
        flipped, found = np.empty((2, len(i) + n), dtype=np.int64), np.empty((2, len(i) + n))
        for _ in range(6):
            vertex = solve_vertex(rows, residuals * weights, self.tau, pull)
            if vertex is None:
                return None
            move = vertex.coefficients @ columns
            count = 0
            if np.ptp(move) > screen.radius:  # otherwise no folded residual can reach zero
                for part in batches(n, n):
                    count = _find_flips(table, shift, move, screen.radius, part.start, part.stop, flipped, found, count)
                    if count < 0:
                        return None
            added = slice(len(screen.i), None)
            new = np.flatnonzero(~np.isin(flipped[0, :count] * n + flipped[1, :count], i[added] * n + j[added]))
            if len(new) == 0:
                bi, bj = i[vertex.basis], j[vertex.basis]
                exact = residuals[vertex.basis] - table[_NUDGE_I, bi] * table[_NUDGE_J, bj]
                return change + vertex.inverse @ (exact * weights[vertex.basis])
            (new_i, new_j), (new_weights, new_residuals) = flipped[:, new], found[:, new]
            new_rows = (columns[:, new_i] - columns[:, new_j]) * (slopes[new_j] * new_weights)
            pull = pull - new_rows @ (self.tau - (new_residuals < 0))
            i, j, rows = np.append(i, new_i), np.append(j, new_j), np.hstack([rows, new_rows])
            weights, residuals = np.append(weights, new_weights), np.append(residuals, new_residuals)
        return None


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
