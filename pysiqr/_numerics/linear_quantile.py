"""Linear quantile regression at any size, at one level or at several with common slopes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, frozen, middle, spread_positions, thin, typical_size
from pysiqr._numerics.jit import kernel
from pysiqr._numerics.matrices import gram
from pysiqr._numerics.positive_definite import solve, solver
from pysiqr._numerics.simplex import Vertex, nudge_sizes, solve_vertex
from pysiqr._numerics.weighted import Distribution
from pysiqr._numerics.work import checkpoint
from pysiqr.exceptions import SolverError

# Exact linear quantile regression at any size, by Portnoy and Koenker's (1997) preprocessing.

SHRINK = 6  # each level starts from the solution on this many times fewer rows
_DIRECT_ROWS, _DIRECT_ROWS_PER_COLUMN = 1500, 100  # up to here the simplex alone is quicker than screening
_KEPT_ERRORS = 3  # rows within about this many standard errors of the sample's fit are kept
_MOST_KEPT = 0.7  # screening saves nothing once it keeps this share of the rows
_REPAIRS = 4  # how often rows of the wrong sign are added, before the share kept is doubled
_RANKED_ROWS = 20_000  # enough to place a quantile of the distances
_NEARLY_EXACT = 1e-4  # residuals under this share of y are solved again, with nudges on their own scale
_FLAT = 1e-13  # a slope under this share of y is rounding error


def linear_quantile(A: Floats, y: Floats, tau: float | Floats, weights: Floats | None = None) -> Floats:
    """Return a vertex θ that minimises Σ wᵢ ρ_τ(yᵢ − Aᵢθ).

    `A` has shape (n, p) and includes any intercept; `tau` may differ by row. Columns of like
    size make the screening sharper, but the answer does not depend on them.
    """
    scale = typical_size(y)
    theta = _solve_nudged(A, y, tau, weights, scale)
    remaining = middle(np.abs(thin(y) - thin(A) @ theta))
    if 0 < remaining < _NEARLY_EXACT * scale:
        residuals = y - A @ theta
        theta = theta + _solve_nudged(
            A, residuals, tau, weights, max(remaining, _NEARLY_EXACT * np.abs(residuals).mean())
        )
    return theta


def regress_quantile(X: Floats, y: Floats, tau: float, weights: Floats | None = None) -> Floats:
    """Return the intercept and slopes of the linear τ-quantile regression of y on X."""
    sample = thin(X)
    centre = sample.mean(axis=0)
    scale = np.abs(sample - centre).mean(axis=0)
    scale[scale == 0] = 1.0
    A = np.empty((len(y), X.shape[1] + 1))
    A[:, 0] = 1.0
    np.subtract(X, centre, out=A[:, 1:])
    A *= np.append(1.0, 1 / scale)
    level = middle(y)
    theta = linear_quantile(A, y - level, tau, weights)
    # On tied y the exact slopes can be zero; rounding error in them would be read as a direction.
    slopes = np.where(np.abs(theta[1:]) > _FLAT * typical_size(y - level), theta[1:] / scale, 0.0)
    return np.append(level + theta[0] - centre @ slopes, slopes)


def _solve_nudged(A: Floats, y: Floats, tau: float | Floats, weights: Floats | None, scale: float) -> Floats:
    nudged = y + nudge_sizes(y, scale)
    if weights is not None:
        A, y, nudged = A * weights[:, None], y * weights, nudged * weights
    vertex = _screen_and_solve(A, nudged, tau)
    return vertex.inverse @ y[vertex.basis]


def _screen_and_solve(A: Floats, y: Floats, tau: float | Floats) -> Vertex:
    """Solve on a sample, keep the rows near that fit, and take the others' signs as known."""

    def levels(rows: Ints) -> float | Floats:
        return tau[rows] if isinstance(tau, np.ndarray) else tau

    n, p = A.shape
    if n > _DIRECT_ROWS + _DIRECT_ROWS_PER_COLUMN * p:
        sample = spread_positions(n, n // SHRINK)
        start = _screen_and_solve(A.take(sample, axis=0), y.take(sample), levels(sample)).coefficients
        residuals, distance = np.empty((2, n))
        _measure(frozen(A), frozen(y), start, residuals, distance)
        negative = residuals < 0
        ranked = np.sort(thin(distance, _RANKED_ROWS))
        share = _KEPT_ERRORS * np.sqrt(p / len(sample))
        while share < _MOST_KEPT:
            near = distance <= ranked[int(share * len(ranked))]
            for _ in range(_REPAIRS):
                checkpoint()
                rows = np.flatnonzero(near)
                score = np.subtract(tau, negative)
                score[rows] = 0.0
                vertex = solve_vertex(A.take(rows, axis=0).T, residuals.take(rows), levels(rows), score @ A)
                if vertex is None:
                    break
                flipped = ((residuals < A @ vertex.coefficients) != negative) & ~near
                if not flipped.any():
                    return Vertex(start + vertex.coefficients, rows[vertex.basis], vertex.inverse)
                if np.count_nonzero(flipped) > len(rows):
                    break
                near |= flipped
            share *= 2
    vertex = solve_vertex(A.T, y, tau, np.zeros(p))
    if vertex is None:
        raise SolverError("The linear quantile fit is numerically singular. Remove nearly dependent columns.")
    return vertex


@kernel
def _measure(A: Floats, y: Floats, theta: Floats, residuals: Floats, distance: Floats) -> None:
    """Fill in each row's residual, and how far θ must move to change its sign."""
    for i in range(len(y)):
        fitted, square = 0.0, 1e-300
        for c in range(len(theta)):
            fitted += A[i, c] * theta[c]
            square += A[i, c] * A[i, c]
        residuals[i] = y[i] - fitted
        distance[i] = abs(residuals[i]) / np.sqrt(square)


# Exact composite quantile regression: an intercept for each level, and slopes in common.

# One slope on over _DIRECT_COMPOSITE_ROWS rows is screened. These set only the speed, since the screening is confirmed.
_DIRECT_COMPOSITE_ROWS = 1000
_NEWTON_STEPS, _COMPOSITE_REPAIRS = 3, 4
_KEPT = 1.0  # times √n: about so many residuals are kept on each side of each level's quantile


def composite_quantile(X: Floats, y: Floats, levels: Floats, weights: Floats, shares: Floats | None = None) -> Floats:
    """Return the aₖ, then the b, that minimise ΣₖΣᵢ sharesₖ·weightsᵢ·ρ_τₖ(yᵢ − aₖ − Xᵢb)."""
    n, K = len(y), len(levels)
    shares = np.ones(K) if shares is None else shares
    if (
        n > _DIRECT_COMPOSITE_ROWS
        and K > 1
        and X.shape[1] == 1
        and (theta := _screened(X, y, levels, weights, shares)) is not None
    ):
        return theta
    rows, level = np.divmod(np.arange(n * K), K)
    return linear_quantile(_stacked(X, K, rows, level), y[rows], levels[level], weights[rows] * shares[level])


def _stacked(X: Floats, K: int, rows: Ints, level: Ints) -> Floats:
    """Return the design for some pairs of a row and a level."""
    return np.hstack([np.eye(K)[level], X[rows]])


def _screened(X: Floats, y: Floats, levels: Floats, weights: Floats, shares: Floats) -> Floats | None:
    """Solve on the residuals near each level's quantile, taking the others' signs as known; None if that fails."""
    n, K = len(y), len(levels)
    nudged = y + nudge_sizes(y, typical_size(y))
    design = np.column_stack([weights, X * weights[:, None]])
    slopes, centres, sparsity = _near_solution(X, nudged, levels, design, shares)
    residuals, reach = nudged - X @ slopes, _KEPT * sparsity / n**0.5
    negative = residuals < centres[:, None]
    near = ((centres - reach)[:, None] <= residuals) & (residuals <= (centres + reach)[:, None])
    totals = shares[:, None] * _scores(levels, negative, design)
    gradient = np.append(totals[:, 0], totals[:, 1:].sum(axis=0))
    for _ in range(_COMPOSITE_REPAIRS):
        level, rows = np.divmod(np.flatnonzero(near), n)
        sizes = weights[rows] * shares[level]
        columns = _stacked(X, K, rows, level).T * sizes
        outside = gradient - columns @ (levels[level] - negative[level, rows])
        vertex = solve_vertex(columns, (residuals[rows] - centres[level]) * sizes, levels[level], outside)
        if vertex is None:
            return None
        change = vertex.coefficients
        flipped = ((residuals - X @ change[K:] < (centres + change[:K])[:, None]) != negative) & ~near
        if not flipped.any():
            rows, level = rows[vertex.basis], level[vertex.basis]
            true = (y[rows] - centres[level] - X[rows] @ slopes) * sizes[vertex.basis]
            return np.append(centres, slopes) + vertex.inverse @ true
        near |= flipped
    return None


def _scores(levels: Floats, negative: np.ndarray, design: Floats) -> Floats:
    """Return each level's scores times the weighted design."""
    return (levels[:, None] - negative) @ design


def _near_solution(X: Floats, y: Floats, levels: Floats, design: Floats, shares: Floats) -> tuple[Floats, ...]:
    """Take Newton steps from least squares. Return the slopes, the intercepts, and one over the density at each."""
    weights, half = design[:, 0], min(levels.min(), 1 - levels.max()) / 2
    mass = weights.sum()
    mean = weights @ X / mass
    gram = (X - mean).T @ design[:, 1:]
    slopes = solve(gram, (y * weights) @ (X - mean))
    sample = Distribution(thin(y - X @ slopes, _DIRECT_COMPOSITE_ROWS), thin(weights, _DIRECT_COMPOSITE_ROWS))
    below, centres, above = sample.quantiles(levels + np.array([[-half], [0], [half]]))
    sparsity = (above - below) / (2 * half)
    for _ in range(_NEWTON_STEPS if sparsity.all() else 0):
        totals = _scores(levels, y - X @ slopes < centres[:, None], design)
        turn = solve(gram, shares @ (totals[:, 1:] - totals[:, :1] * mean)) / (shares @ (1 / sparsity))
        slopes, centres = slopes + turn, centres + sparsity * totals[:, 0] / mass - mean @ turn
    return slopes, centres, sparsity


# Linear quantile regression on many columns, by an interior point method (Portnoy and Koenker 1997).
# The simplex needs more pivots with every column. This takes about ten weighted least squares fits whatever their
# number, but it ends near the minimum and not on a vertex.

_GAP = 1e-6  # of the loss: a bound on how far it is above its minimum
_MOST_STEPS = 60
_FIRST_MARGIN = 0.1  # of the mean absolute residual
_NEARLY = 0.9995  # of the way to a boundary
_SIGNS = np.array([1.0, -1.0])[:, None, None]


@dataclass(frozen=True)
class _Design:
    """An intercept for each of `count` levels, and then `columns` that they share."""

    columns: Floats
    count: int

    def fitted(self, theta: Floats) -> Floats:
        return theta[: self.count, None] + theta[self.count :] @ self.columns

    def least_squares(self, weights: Floats) -> Callable[[Floats], Floats]:
        """Return the weighted regression, for responses with a row for each level."""
        crossed, squares = self.columns @ weights.T, gram(self.columns, np.sqrt(weights.sum(axis=0)))
        divide = solver(np.block([[np.diag(weights.sum(axis=1)), crossed.T], [crossed, squares]]))
        return lambda y: divide(np.append((weights * y).sum(axis=1), self.columns @ (weights * y).sum(axis=0)))


def near_composite_quantile(columns: Floats, y: Floats, levels: Floats, weights: Floats, shares: Floats) -> Floats:
    """Return nearly `composite_quantile`, for an X that is transposed and may be compact.

    Each residual is split into a positive and a negative part. Each part has a slack, which is how far the row's
    score is from its bound on that side. At the minimum, every part or else its slack is zero.
    """
    design = _Design(columns, len(levels))
    theta = np.append(np.quantile(y, levels), np.zeros(len(columns)))
    residuals = y - design.fitted(theta)
    parts = np.maximum(_SIGNS * residuals, 0.0) + _FIRST_MARGIN * np.abs(residuals).mean()
    costs = slacks = np.array([levels, 1 - levels])[..., None] * np.outer(shares, weights)
    for _ in range(_MOST_STEPS):
        checkpoint()
        if not (gap := np.vdot(parts, slacks)) > _GAP * np.vdot(parts, costs):
            break
        step = _newton(design, parts, slacks)
        # Mehrotra's (1992) rule: see how far a step towards no gap would get, and aim for less than that.
        _, of_parts, of_slacks = step(0 * parts)
        left = np.vdot(parts + _room(parts, of_parts) * of_parts, slacks + _room(slacks, of_slacks) * of_slacks)
        of_theta, of_parts, of_slacks = step((left / gap) ** 3 * gap / parts.size - of_parts * of_slacks)
        share = _room(parts, of_parts)
        theta, parts = theta + share * of_theta, parts + share * of_parts
        slacks = slacks + _room(slacks, of_slacks) * of_slacks
    return theta


def _newton(design: _Design, parts: Floats, slacks: Floats) -> Callable[[Floats], tuple[Floats, Floats, Floats]]:
    """Return the changes of θ, the parts and the slacks that would give each product of those two a wanted value."""
    weights = 1 / (parts / slacks).sum(axis=0)
    regress = design.least_squares(weights)

    def step(wanted: Floats) -> tuple[Floats, Floats, Floats]:
        excess = parts - wanted / slacks
        of_theta = regress(excess[0] - excess[1])
        of_slacks = _SIGNS * (weights * (design.fitted(of_theta) - excess[0] + excess[1]))
        return of_theta, -excess - parts / slacks * of_slacks, of_slacks

    return step


def _room(values: Floats, changes: Floats) -> float:
    """Return the share of a change, at most all, that leaves the values positive."""
    return _NEARLY / max(float((-changes / values).max()), _NEARLY)
