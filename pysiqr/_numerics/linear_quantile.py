"""Exact linear quantile regression at any size, by Portnoy and Koenker's (1997) preprocessing."""

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, frozen, middle, spread_positions, thin, typical_size
from pysiqr._numerics.jit import kernel
from pysiqr._numerics.simplex import Vertex, nudge_sizes, solve_vertex
from pysiqr._numerics.work import checkpoint
from pysiqr.exceptions import SolverError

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
