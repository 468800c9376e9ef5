"""Linear quantile regression, with the standard errors of R's quantreg (Koenker 2005, section 3.4).

Each of those is τ(1 − τ)·H⁻¹JH⁻¹, with J = Σxxᵀ and H = Σf·xxᵀ. They differ in how they estimate f, the density of
a row's noise at the quantile. As in quantreg, a weight multiplies its row of X and of y.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from pysiqr._engine.losses import Quantile
from pysiqr._engine.losses.density import hall_sheather
from pysiqr._engine.predictor import Component, Predictor
from pysiqr._engine.rows import Rows
from pysiqr._inference.direction import DirectionErrors
from pysiqr._inference.estimate import Estimate
from pysiqr._numerics.arrays import Floats, thin
from pysiqr._numerics.domain import Domain
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr._numerics.links import SplineLink
from pysiqr._numerics.matrices import project
from pysiqr._numerics.spline import SplineBasis
from pysiqr.exceptions import NotAvailableError, StandardErrorWarning, Warnings

_NORMAL = NormalDist()
_ZERO = np.finfo(np.float64).eps ** 0.5  # quantreg takes a smaller residual for zero
_IQR_OVER_SD = 1.34  # for normal noise, as Silverman rounds it
_LINE_DF = 2.0
_MOST_CROSSED = 0.1  # of the rows may lack a density in "nid" without a warning


@dataclass(frozen=True)
class LineErrors(DirectionErrors):
    """The errors of the slopes, which are not scaled to length one. quantreg's also have their `covariance_root`."""

    root: Floats | None = None


def fit_line(rows: Rows, tau: float) -> Estimate:
    """Fit the τ-quantile. To the rest of the package it is the index of its slopes, with a link of slope one."""
    coefficients = regress_quantile(rows.X, rows.y, tau, rows.weights)
    slopes = coefficients[1:]
    u = project(rows.X, slopes)
    domain = Domain.of(thin(u), None, u.min(), u.max()) if slopes.any() else Domain((-1.0, 1.0))
    basis = SplineBasis(np.array(domain.ends))
    link = SplineLink(basis, coefficients[0] + basis.greville, domain.ends, domain.pivots)
    return Estimate(
        predictor=Predictor((Component(slopes, link, df=_LINE_DF),)),
        loss=Quantile.at(tau),
        h=math.inf,
        iterations=1,
        converged=True,
        smoother=_has_no_link,
        coefficients=coefficients,
    )


def _has_no_link(_: Rows) -> SplineLink:
    raise NotAvailableError("A line has no link to resample. Use link_band(), or predict(interval='confidence').")


def _within_levels(tau: float, n: int) -> float:
    h = hall_sheather(tau, n)
    while h > min(tau, 1 - tau):
        h /= 2
    return h


@dataclass(frozen=True)
class WeightedRows:
    """Rows with the weights as the user gave them, since quantreg's tolerance for zero is not relative."""

    X: Floats
    y: Floats
    weights: Floats

    def residuals(self, coefficients: Floats) -> Floats:
        """Return them, times the weights."""
        return self.weights * (self.y - coefficients[0] - self.X @ coefficients[1:])

    def line(self, tau: float) -> Floats:
        """Return the intercept and the slopes at another level."""
        return regress_quantile(self.X, self.y, tau, self.weights if np.ptp(self.weights) else None)


def _iid(rows: WeightedRows, coefficients: Floats, tau: float) -> Floats:
    """One density for all rows, from the slope of the ordered residuals nearest zero (Koenker and Bassett 1982)."""
    residuals, (n, size) = rows.residuals(coefficients), (len(rows.y), len(coefficients))
    zeros = np.count_nonzero(np.abs(residuals) < _ZERO)
    ranks = zeros + np.arange(max(size + 1, math.ceil(n * hall_sheather(tau, n))) + 1)
    if ranks[-1] >= n:
        return np.zeros(n)
    nearest = np.sort(residuals[np.argsort(np.abs(residuals), kind="stable")[ranks]])
    sparsity = regress_quantile((ranks[:, None] + 1.0) / (n - size), nearest, 0.5)[1]
    return np.full(n, 1 / sparsity if sparsity else 0.0)


def _nid(rows: WeightedRows, coefficients: Floats, tau: float) -> Floats:
    """Each row's own density, from the gap between its quantiles at τ ± h (Hendricks and Koenker 1992)."""
    h = _within_levels(tau, len(rows.y))
    change = rows.line(tau + h) - rows.line(tau - h)
    return np.maximum(2 * h / (rows.weights * (change[0] + rows.X @ change[1:]) - _ZERO), 0.0)


def _ker(rows: WeightedRows, coefficients: Floats, tau: float) -> Floats:
    """Put a Gaussian kernel at each residual (Powell 1991)."""
    residuals, h = rows.residuals(coefficients), _within_levels(tau, len(rows.y))
    spread = min(float(residuals.std(ddof=1)), float(np.ptp(np.quantile(residuals, [0.25, 0.75]))) / _IQR_OVER_SD)
    if not (width := (_NORMAL.inv_cdf(tau + h) - _NORMAL.inv_cdf(tau - h)) * spread):
        return np.zeros(len(residuals))
    return np.exp(-((residuals / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))


DENSITIES: dict[str, Callable[[WeightedRows, Floats, float], Floats]] = {"iid": _iid, "nid": _nid, "ker": _ker}


def covariance_root(rows: WeightedRows, coefficients: Floats, tau: float, kind: str) -> tuple[Floats, Warnings]:
    """Return R = H⁻¹J^½ for the intercept at the mean row, and the slopes. Two levels have the covariance Ω·R₁R₂ᵀ.

    It is NaN where the densities leave H singular.
    """
    density = DENSITIES[kind](rows, coefficients, tau)
    design = np.column_stack([np.ones(len(rows.y)), rows.X - rows.X.mean(axis=0)]) * rows.weights[:, None]
    # In the coordinates where J is the identity, no unit of a column can spoil the inverse.
    axes, triangle = np.linalg.qr(design)
    hessian = (axes.T * density) @ axes
    if np.linalg.matrix_rank(hessian, hermitian=True) < len(hessian):
        message = (
            f'The "{kind}" standard errors are undefined (NaN), as when many y are tied. Use se_method="bootstrap".'
        )
        return np.full(hessian.shape, np.nan), (StandardErrorWarning(message),)
    warnings: Warnings = ()
    if kind == "nid" and (crossed := np.mean(density == 0)) > _MOST_CROSSED:
        message = f'Neighbouring quantiles cross in {crossed:.0%} of the rows, so the "nid" errors are unreliable.'
        warnings = (StandardErrorWarning(f'{message} Use se_method="bootstrap".'),)
    return np.linalg.solve(triangle, np.linalg.inv(hessian)), warnings
