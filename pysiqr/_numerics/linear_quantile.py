"""Exact linear quantile regression at any size, by Portnoy and Koenker's (1997) preprocessing."""

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, frozen, middle, spread_positions, thin, typical_size
from pysiqr._numerics.jit import kernel
from pysiqr._numerics.simplex import Vertex, nudge_sizes, solve_vertex
from pysiqr._numerics.work import checkpoint
from pysiqr.exceptions import SolverError

SHRINK = 6  # each level starts from the solution on this many times fewer rows


def linear_quantile(A: Floats, y: Floats, tau: float | Floats, weights: Floats | None = None) -> Floats:
    """Return a vertex θ that minimises Σ wᵢ ρ_τ(yᵢ − Aᵢθ).

    `A` has shape (n, p) and includes any intercept; `tau` may differ by row. Columns of like
    size make the screening sharper, but the answer does not depend on them.
    """
    scale = typical_size(y)
    theta = _solve_nudged(A, y, tau, weights, scale)
    remaining = middle(np.abs(thin(y) - thin(A) @ theta))
    if 0 < remaining < 1e-4 * scale:  # a nearly perfect fit, against which the nudges were not small
        residuals = y - A @ theta
        theta = theta + _solve_nudged(A, residuals, tau, weights, max(remaining, 1e-4 * np.abs(residuals).mean()))
    return theta


def regress_quantile(X: Floats, y: Floats, tau: float) -> Floats:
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
    theta = linear_quantile(A, y - level, tau)
    # On tied y a flat fit is exact, and rounding must not pass for a direction.
    slopes = np.where(np.abs(theta[1:]) > 1e-13 * typical_size(y - level), theta[1:] / scale, 0.0)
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
    if n > 1500 + 100 * p:
        sample = spread_positions(n, n // SHRINK)
        start = _screen_and_solve(A.take(sample, axis=0), y.take(sample), levels(sample)).coefficients
        residuals, distance = np.empty((2, n))
        _measure(frozen(A), frozen(y), start, residuals, distance)
        negative = residuals < 0
        ranked = np.sort(thin(distance, 20_000))
        # About three standard errors of the sample's fit, as a share of the rows.
        share = 3 * np.sqrt(p / len(sample))
        while share < 0.7:
            near = distance <= ranked[int(share * len(ranked))]
            for _ in range(4):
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
