"""The weights of the levels in a composite of check losses. Equation numbers are those of Yang and Jiang."""

import numpy as np
import scipy

from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats

_SILVERMAN, _NORMAL_IQR = 0.9, 1.349  # Silverman's (1986) rule for a density's bandwidth
_LEAST_DENSITY = 1e-3  # of one row's share


def bridge_covariance(levels: Floats) -> Floats:
    """Return Ω, with entries min(τₖ, τₗ) − τₖτₗ."""
    return np.minimum.outer(levels, levels) - np.outer(levels, levels)


def densities(residuals: Floats, levels: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """Return the residuals' quantiles cₖ, and a kernel estimate of the density at each, up to a constant.

    `weights` count rows.
    """
    n = len(residuals) if weights is None else float(weights.sum())
    *quantiles, lower, upper = weighted.interpolated_quantiles(residuals, [*levels, 0.25, 0.75], weights)
    sd = np.sqrt(weighted.total((residuals - weighted.mean(residuals, weights)) ** 2, weights) / (n - 1))
    spread = min(sd, (upper - lower) / _NORMAL_IQR) if upper - lower > 1e-9 * sd else sd
    width = float(_SILVERMAN * spread * n**-0.2) or 1.0
    density = [weighted.mean(np.exp(-0.5 * ((residuals - c) / width) ** 2), weights) for c in quantiles]
    return np.array(quantiles), np.maximum(density, _LEAST_DENSITY / n)


def optimal_weights(residuals: Floats, levels: Floats, row_weights: Floats | None = None) -> Floats:
    """Return the w ≥ 0 that minimises ½wᵀΩw − fᵀw, scaled to sum to one.

    This is (2.6) wherever (2.6) has no negative entry. Negative weights make the loss non-convex.
    """
    root = np.linalg.cholesky(bridge_covariance(levels))
    target = np.linalg.solve(root, densities(residuals, levels, row_weights)[1])
    weights = scipy.optimize.nnls(root.T, target, maxiter=100 * len(levels))[0]
    return weights / weights.sum()
