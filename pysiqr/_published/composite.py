"""Weighted composite quantile regression: the link and its weights.

Equation numbers are those of Yang and Jiang.
"""

import numpy as np
import scipy

from pysiqr._engine.losses.composite import bridge_covariance, densities
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.linear_quantile import composite_quantile
from pysiqr._numerics.links import Curve, fewest_rows, held_near, knots_and_widths
from pysiqr._numerics.loops import SHORT_SUPPORT
from pysiqr._numerics.work import track

# The most Σ|v| of the link's weights. Smooth noise needs about 1.2; tied residuals can ask for hundreds.
_MOST_AMPLIFICATION = 3.0
_CONSTRAINT_WEIGHT = 1e4  # nnls takes no equality constraints, so they enter as rows of this weight
_DEPENDENT = 1e-10  # on tied residuals the two constraints are one


def quantile_levels(K: int) -> Floats:
    """Return τₖ = k/(K + 1)."""
    return np.arange(1, K + 1) / (K + 1)


def link_weights(residuals: Floats, levels: Floats, row_weights: Floats | None = None) -> Floats:
    """Return (2.8): the least-variance v with Σv = 1 and Σvₖcₖ = 0, so that Σvₖaₖ is the mean.

    If the mean lies outside the cₖ, only negative weights could give it, so the nearest cₖ is used.
    Large weights of both signs would throw the link far from the data, so then v is kept non-negative.
    """
    quantiles, density = densities(residuals - weighted.mean(residuals, row_weights), levels, row_weights)
    offsets = quantiles - np.clip(0.0, quantiles[0], quantiles[-1])
    constraints = np.column_stack([np.ones(len(levels)), offsets / (np.abs(residuals).mean() or 1.0)])
    covariance = bridge_covariance(levels) / np.outer(density, density)
    solved = np.linalg.solve(covariance, constraints)
    weights = solved @ np.linalg.pinv(constraints.T @ solved, rcond=_DEPENDENT)[:, 0]
    if np.abs(weights).sum() > _MOST_AMPLIFICATION or not np.isclose(weights.sum(), 1):
        root = np.linalg.cholesky(covariance / covariance.max()).T
        stacked = np.vstack([_CONSTRAINT_WEIGHT * constraints.T, root])
        weights = scipy.optimize.nnls(stacked, np.eye(len(stacked))[0], maxiter=100 * len(levels))[0]
    return weights / weights.sum()


def local_composite(
    u: Floats, y: Floats, levels: Floats, point: float, h: float, weights: Floats | float = 1.0
) -> Floats:
    """Solve (2.5) at one point: return an intercept for each level, then their common slope."""
    z = (u - point) / h
    centre = y[len(y) // 2]
    theta = composite_quantile(z[:, None], y - centre, levels, weights * np.exp(-z * z / 2))
    return np.append(theta[:-1] + centre, theta[-1] / h)


def composite_link(
    u: Floats, y: Floats, levels: Floats, weights: Floats, h: float, row_weights: Floats | None = None
) -> Curve:
    """Fit ĝ = Σvₖaₖ at knots, with wider windows where rows are few."""
    order = np.argsort(u)
    u, y, counts = u[order], y[order], np.ones(len(u)) if row_weights is None else row_weights[order]
    knots, widths = knots_and_widths(u, h, fewest_rows(float(levels.mean()), len(u)))
    fits = np.empty((len(knots), len(levels) + 1))
    for k in track(range(len(knots)), len(knots), "link"):
        near = slice(*np.searchsorted(u, knots[k] + np.array([-1, 1]) * SHORT_SUPPORT * widths[k]))
        fits[k] = local_composite(u[near], y[near], levels, knots[k], widths[k], counts[near])
    return held_near(y, knots, fits[:, :-1] @ weights, fits[:, -1])
