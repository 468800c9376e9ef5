"""Weighted composite quantile regression: its weights, its smoothed loss and its link.

Equation numbers are those of Yang and Jiang.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from pysiqr._methods.losses import least_squares
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.linear_quantile import linear_quantile
from pysiqr._numerics.links import Curve, fewest_rows, held_near, knots_and_widths, quantile_curve
from pysiqr._numerics.loops import SHORT_REACH
from pysiqr._numerics.smoother import Bins
from pysiqr._numerics.work import track

# The most Σ|v| of the link's weights. Smooth noise needs about 1.2; tied residuals can ask for hundreds.
_MOST_AMPLIFICATION = 3.0


def quantile_levels(K: int) -> Floats:
    """Return τₖ = k/(K + 1)."""
    return np.arange(1, K + 1) / (K + 1)


def _bridge_covariance(levels: Floats) -> Floats:
    return np.minimum.outer(levels, levels) - np.outer(levels, levels)


def _quantiles_and_width(residuals: Floats, levels: Floats) -> tuple[Floats, float]:
    """Return the residuals' quantiles cₖ, and Silverman's bandwidth for their density."""
    *quantiles, lower, upper = np.quantile(residuals, [*levels, 0.25, 0.75])
    sd = residuals.std(ddof=1)
    spread = min(sd, (upper - lower) / 1.349) if upper - lower > 1e-9 * sd else sd
    return np.array(quantiles), float(0.9 * spread * len(residuals) ** -0.2) or 1.0


def _densities(residuals: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Return the quantiles cₖ, and a kernel estimate of the density at each, up to a constant."""
    quantiles, width = _quantiles_and_width(residuals, levels)
    density = np.array([np.exp(-0.5 * ((residuals - c) / width) ** 2).mean() for c in quantiles])
    return quantiles, np.maximum(density, 1e-3 / len(residuals))


def optimal_weights(residuals: Floats, levels: Floats) -> Floats:
    """Return the w ≥ 0 that minimises ½wᵀΩw − fᵀw, scaled to sum to one.

    This is (2.6) wherever (2.6) has no negative entry. Negative weights make the loss non-convex.
    """
    root = np.linalg.cholesky(_bridge_covariance(levels))
    weights = scipy.optimize.nnls(
        root.T, np.linalg.solve(root, _densities(residuals, levels)[1]), maxiter=100 * len(levels)
    )[0]
    return weights / weights.sum()


def link_weights(residuals: Floats, levels: Floats) -> Floats:
    """Return (2.8): the least-variance v with Σv = 1 and Σvₖcₖ = 0, so that Σvₖaₖ is the mean.

    If the mean lies outside the cₖ, no sound v reaches it, and the nearest cₖ stands in for it.
    Large weights of both signs would throw the link far from the data, so then v is kept non-negative.
    """
    quantiles, density = _densities(residuals - residuals.mean(), levels)
    offsets = quantiles - np.clip(0.0, quantiles[0], quantiles[-1])
    constraints = np.column_stack([np.ones(len(levels)), offsets / (np.abs(residuals).mean() or 1.0)])
    covariance = _bridge_covariance(levels) / np.outer(density, density)
    solved = np.linalg.solve(covariance, constraints)
    weights = solved @ np.linalg.pinv(constraints.T @ solved, rcond=1e-10)[:, 0]
    if np.abs(weights).sum() > _MOST_AMPLIFICATION or not np.isclose(weights.sum(), 1):
        root = np.linalg.cholesky(covariance / covariance.max()).T
        stacked = np.vstack([1e4 * constraints.T, root])  # the constraints, as rows that outweigh the rest
        weights = scipy.optimize.nnls(stacked, np.eye(len(stacked))[0], maxiter=100 * len(levels))[0]
    return weights / weights.sum()


def local_composite(u: Floats, y: Floats, levels: Floats, point: float, h: float) -> Floats:
    """Solve (2.5) at one point: return an intercept for each level, then their common slope."""
    z = (u - point) / h
    K = len(levels)
    design = np.column_stack([np.tile(np.eye(K), (len(u), 1)), np.repeat(z, K)])
    centre = y[len(y) // 2]
    theta = linear_quantile(design, np.repeat(y - centre, K), np.tile(levels, len(u)), np.repeat(np.exp(-z * z / 2), K))
    return np.append(theta[:-1] + centre, theta[-1] / h)


def composite_link(u: Floats, y: Floats, levels: Floats, weights: Floats, h: float) -> Curve:
    """Fit ĝ = Σvₖaₖ at knots, with wider windows where rows are few."""
    order = np.argsort(u)
    u, y = u[order], y[order]
    knots, widths = knots_and_widths(u, h, fewest_rows(0.5, len(u)))
    fits = np.empty((len(knots), len(levels) + 1))
    for k in track(range(len(knots)), len(knots), "link"):
        near = slice(*np.searchsorted(u, knots[k] + np.array([-1, 1]) * SHORT_REACH * widths[k]))
        fits[k] = local_composite(u[near], y[near], levels, knots[k], widths[k])
    return held_near(y, knots, fits[:, :-1] @ weights, fits[:, -1])


@dataclass(frozen=True)
class CompositeLoss:
    """Σwₖρ_τₖ(r − cₖ), smoothed at the density bandwidth b so that Newton steps apply."""

    levels: Floats
    weights: Floats
    robust: ClassVar[bool] = True

    def score(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Return ψ(r) = Σwₖ[τₖ − Φ((cₖ − r)/b)], centred, and its derivative."""
        quantiles, width = _quantiles_and_width(residuals, self.levels)
        score, curvature = np.zeros((2, len(residuals)))
        for weight, quantile in zip(self.weights, quantiles, strict=True):
            if weight > 0:
                z = (residuals - quantile) / width
                score += weight * scipy.special.ndtr(z)
                curvature += weight * np.exp(-z * z / 2)
        return score - score.mean(), curvature / (width * np.sqrt(2 * np.pi))

    def link(self, u: Floats, y: Floats, h: float) -> Curve:
        """Start from the local median, and twice smooth Huber's working response g + ψ/mean ψ′."""
        curve = quantile_curve(u, y, 0.5, h)
        for _ in range(2):
            fitted = curve.value(u)
            score, curvature = self.score(y - fitted)
            curve = Bins.of(u, fitted + score / curvature.mean()).smooth(h).curve
        return curve

    def regress(self, design: Floats, residuals: Floats) -> Floats:
        """Return the step (DᵀD)⁻¹Dᵀψ / mean ψ′."""
        score, curvature = self.score(residuals)
        return least_squares(design, score / curvature.mean())
