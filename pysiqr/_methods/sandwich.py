"""Sandwich covariances, and their conversion to the unit-length β."""

from statistics import NormalDist

import numpy as np

from pysiqr._methods.estimate import Doubts
from pysiqr._methods.rows import Rows
from pysiqr._numerics.arrays import Floats, thin
from pysiqr._numerics.smoother import MAX_LEVERAGE, local_spread
from pysiqr.exceptions import StandardErrorWarning

_CHUNK = 16_384


def weighted_gram(design: Floats, weights: Floats) -> Floats:
    """Return Σ wᵢDᵢDᵢᵀ, without a second copy of the design."""
    parts = (slice(start, start + _CHUNK) for start in range(0, len(design), _CHUNK))
    return sum(((design[part].T * weights[part]) @ design[part] for part in parts), np.zeros((1, 1)))


def sandwich_of(bread: Floats, meat: Floats) -> Floats:
    """Return bread⁻¹ · meat · bread⁻¹; all NaN if the data leave a direction undetermined."""
    values = np.linalg.eigvalsh(bread)
    if len(values) and not values[0] > 1e-13 * values[-1]:
        return np.full(bread.shape, np.nan)
    inverse = np.linalg.inv(bread)
    return inverse @ meat @ inverse


def total_leverage(design: Floats, smoother_leverage: Floats | float) -> Floats:
    """Return each row's hat value in the design, plus that in the smoother."""
    inverse = np.linalg.pinv(design.T @ design, hermitian=True)
    parts = (design[start : start + _CHUNK] for start in range(0, len(design), _CHUNK))
    hat = np.concatenate([np.einsum("ij,ij->i", part @ inverse, part) for part in parts])
    return np.minimum(hat + smoother_leverage, MAX_LEVERAGE)


def sandwich(design: Floats, score: Floats, curvature: Floats, leverage: Floats) -> Floats:
    """Return A⁻¹[Σ(ψᵢ/(1 − λᵢ))²DᵢDᵢᵀ]A⁻¹ with A = Σψ′ᵢDᵢDᵢᵀ, for scores ψ and leverages λ."""
    return sandwich_of(weighted_gram(design, curvature), weighted_gram(design, (score / (1 - leverage)) ** 2))


def quantile_sandwich(
    design: Floats,
    residuals: Floats,
    u: Floats,
    tau: float,
    smoother_leverage: Floats | float,
    link_fitted: bool = True,
) -> Floats:
    """Return Powell's sandwich, with Hall and Sheather's bandwidth scaled to the spread along u.

    Unless the link was fitted, the quantile may be misspecified, and the rows' own scores are used.
    """
    n = len(residuals)
    leverage = total_leverage(design, smoother_leverage)
    spread = local_spread(u, residuals).value(u)
    normal = NormalDist()
    z = normal.inv_cdf(tau)
    reach = (normal.inv_cdf(0.975) ** 2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)
    standard, score = residuals / spread, tau - (residuals < 0)
    # Smoothing bias can leave other than τ of the rows below the fit; the density is needed at zero.
    below = float(np.clip(np.mean(residuals < 0), tau / 2, (1 + tau) / 2))
    reach = min(reach, 0.7 * below, 0.7 * (1 - below))
    # On the normal scale the difference quotient is free of the curvature of the tails.
    normal_width = (normal.inv_cdf(below + reach) - normal.inv_cdf(below - reach)) * normal.pdf(normal.inv_cdf(below))

    def width(values: Floats) -> float:
        return float(np.ptp(np.quantile(thin(values, 100_000), [below - reach, below + reach])))

    # The fit drew each residual towards zero, by about its leverage times ψ/f. Undoing that keeps
    # the interpolated rows from passing for a high density.
    standard += leverage / (1 - leverage) * score * width(standard) / normal_width
    window = width(standard)
    if not window > 1e-9:
        return np.full((design.shape[1],) * 2, np.nan)
    # The narrow window sets the density's level; a wider kernel, which is less noisy, its pattern.
    pattern = np.exp(-0.5 * (standard / (0.75 * window)) ** 2) + 0.05
    density = pattern / pattern.mean() * normal_width / (window * spread)
    return sandwich(design, np.full(n, np.sqrt(below * (1 - below))) if link_fitted else score, density, leverage)


def unit_covariance(raw: Floats, to_raw: Floats, cov: Floats) -> Floats:
    """Return the covariance of raw/‖raw‖, where `raw` varies as ``to_raw @ δ`` and δ has `cov`."""
    length = np.linalg.norm(raw)
    jacobian = (np.eye(len(raw)) - np.outer(raw, raw) / length**2) @ to_raw / length
    return jacobian @ cov @ jacobian.T


def widened_to(rows: Rows, beta: Floats, efficient: Floats, cov: Floats) -> Floats:
    """Add an estimator's distance from the efficient one to the efficient one's covariance.

    The distance is uncorrelated with the efficient estimator's error (Hausman 1978) and includes
    any bias, so the sum estimates the mean squared error.
    """
    gap = beta - efficient * np.copysign(1.0, rows.direction_of(beta) @ rows.direction_of(efficient))
    return cov + np.outer(gap, gap)


def sandwich_doubts(cov: Floats, n: float = np.inf, tau: float = 0.5) -> Doubts:
    """Warn where the sandwich is undefined, or was measured to cover too little."""
    if not np.isfinite(cov).all():
        problem = "are undefined (NaN) here: ties or discrete columns leave the loss without curvature"
    elif not 0.15 - 1e-9 <= tau <= 0.85 + 1e-9 or n * min(tau, 1 - tau) < 10 * len(cov):
        problem = "can be too small with so few rows beyond the quantile"
    else:
        return ()
    return (StandardErrorWarning(f'Sandwich standard errors {problem}. Use se_method="bootstrap".'),)
