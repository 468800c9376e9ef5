"""Exact composite quantile regression: an intercept for each level, and slopes in common."""

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, thin, typical_size
from pysiqr._numerics.linear_quantile import linear_quantile
from pysiqr._numerics.positive_definite import solve
from pysiqr._numerics.simplex import nudge_sizes, solve_vertex
from pysiqr._numerics.weighted import Distribution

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
