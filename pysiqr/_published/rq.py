"""Linear quantile regression, with a sandwich, and the standard errors of R's quantreg (Koenker 2005, section 3.4).

Each of the latter is τ(1 − τ)·H⁻¹JH⁻¹, with J = Σxxᵀ and H = Σf·xxᵀ. They differ in how they estimate f, the density of
a row's noise at the quantile. As in quantreg, a weight multiplies its row of X and of y.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.losses import Quantile
from pysiqr._engine.losses.quantile import QuantileScores, hall_sheather
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import FittedCurve, Linear
from pysiqr._inference import diagnostics
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.estimate import DirectionErrors, Estimate
from pysiqr._inference.sandwich import Scorer, leverages
from pysiqr._numerics.arrays import Floats, block_diagonal, thin
from pysiqr._numerics.linear_quantile import linear_quantile, regress_quantile
from pysiqr._numerics.links import Domain, SplineLink
from pysiqr._numerics.matrices import gram, project
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.smoother import local_spread
from pysiqr._numerics.spline import SplineBasis
from pysiqr._published.copies import mean_row_count
from pysiqr.exceptions import StandardErrorWarning, Warnings

_NORMAL = NormalDist()
_ZERO = np.finfo(np.float64).eps ** 0.5  # quantreg takes a smaller residual for zero
_IQR_OVER_SD = 1.34  # for normal noise, as Silverman rounds it
_ROUNDING = 1e-12  # of the sizes of the terms that make up a fitted value
_TIES_OVER_NOISE = 0.5
_MOST_CROSSED = 0.1  # of the rows may lack a density in "nid" without a warning


@dataclass(frozen=True)
class LineErrors(DirectionErrors):
    """The errors of the slopes, which are not scaled to length one. quantreg's also have their `covariance_root`.

    `resample` gives a sandwich's replicates of the slopes, for a comparison with a level whose errors needed them.
    """

    root: Floats | None = None
    resample: Callable[[], Floats] | None = None


@dataclass(frozen=True, kw_only=True)
class NoInterceptEstimate(Estimate):
    """The line of a formula with ``- 1``. R's coefficients have these `names`, and are ``recoding @ coefficients``."""

    names: tuple[str, ...]
    recoding: Floats


def subtract_offsets(rows: Rows, structure: Structure, moments: Moments | None = None) -> WhitenedRows:
    """Move any offsets, whose columns come last, from X to y. The `moments` of the rows spare a pass over them."""
    if structure.offsets:
        X = np.ascontiguousarray(rows.X[:, structure.fitted_columns])
        rows = replace(rows, X=X, y=rows.y - rows.X[:, structure.offsets].sum(axis=1))
    return WhitenedRows.of(rows, moments and moments.select(structure.fitted_columns))


def solve_line(X: Floats, y: Floats, tau: float, weights: Floats | None, intercept: bool) -> Floats:
    """Return the intercept, which is zero if there is to be none, and the slopes."""
    if intercept:
        return regress_quantile(X, y, tau, weights)
    scale = np.abs(X).mean(axis=0)
    return np.append(0.0, linear_quantile(X / scale, y, tau, weights) / scale)


def fit_line(rows: Rows, tau: float, intercept: bool, offsets: Floats) -> Estimate:
    """Fit the τ-quantile. To the rest of the package it is the index of its slopes, with a link of slope one.

    The rows come from `subtract_offsets`. `offsets` is 1 for each column of the design that is an offset, and else 0.
    """
    coefficients = solve_line(rows.X, rows.y, tau, rows.weights, intercept)
    slopes = coefficients[1:]
    u = project(rows.X, slopes)
    domain = Domain.of(thin(u), None, u.min(), u.max()) if slopes.any() else Domain((-1.0, 1.0))
    basis = SplineBasis(np.array(domain.ends))
    link = SplineLink(basis, coefficients[0] + basis.greville, domain.ends, domain.pivots)
    line = FittedCurve(np.pad(slopes, (0, len(offsets) - len(slopes))), link, df=1.0 + intercept)
    return Estimate(
        model=Model.of((line,), offsets if offsets.any() else None),
        loss=Quantile.at(tau),
        h=math.inf,
        iterations=1,
        converged=True,
        coefficients=coefficients,
    )


def _level_bandwidth(tau: float, n: int) -> float:
    """Return Hall and Sheather's h, halved until τ ± h lies within 0 and 1."""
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
    intercept: bool

    def residuals(self, coefficients: Floats) -> Floats:
        """Return the residuals times the weights."""
        return self.weights * (self.y - coefficients[0] - self.X @ coefficients[1:])

    def line(self, tau: float) -> Floats:
        """Return the intercept and the slopes at another level."""
        return solve_line(self.X, self.y, tau, self.weights if np.ptp(self.weights) else None, self.intercept)


def _iid(rows: WeightedRows, coefficients: Floats, tau: float) -> Floats:
    """One density for all rows, from the slope of the ordered residuals nearest zero (Koenker and Bassett 1982)."""
    residuals, n, size = rows.residuals(coefficients), len(rows.y), rows.X.shape[1] + rows.intercept
    zeros = np.count_nonzero(np.abs(residuals) < _ZERO)
    ranks = zeros + np.arange(max(size + 1, math.ceil(n * hall_sheather(tau, n))) + 1)
    if ranks[-1] >= n:
        return np.zeros(n)
    nearest = np.sort(residuals[np.argsort(np.abs(residuals), kind="stable")[ranks]])
    sparsity = regress_quantile((ranks[:, None] + 1.0) / (n - size), nearest, 0.5)[1]
    return np.full(n, 1 / sparsity if sparsity else 0.0)


def _nid(rows: WeightedRows, coefficients: Floats, tau: float) -> Floats:
    """Each row's own density, from the gap between its quantiles at τ ± h (Hendricks and Koenker 1992)."""
    h = _level_bandwidth(tau, len(rows.y))
    change = rows.line(tau + h) - rows.line(tau - h)
    return np.maximum(2 * h / (rows.weights * (change[0] + rows.X @ change[1:]) - _ZERO), 0.0)


def _ker(rows: WeightedRows, coefficients: Floats, tau: float) -> Floats:
    """Put a Gaussian kernel at each residual (Powell 1991)."""
    residuals, h = rows.residuals(coefficients), _level_bandwidth(tau, len(rows.y))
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
    mean = rows.X.mean(axis=0)
    design = np.column_stack([np.ones(len(rows.y)), rows.X - mean]) if rows.intercept else rows.X
    # In the coordinates where J is the identity, no unit of a column can spoil the inverse.
    axes, triangle = np.linalg.qr(design * rows.weights[:, None])
    hessian = (axes.T * density) @ axes
    if np.linalg.matrix_rank(hessian, hermitian=True) < len(hessian):
        message = (
            f'The "{kind}" standard errors are undefined (NaN), as when many y are tied. Use se_method="bootstrap".'
        )
        return np.full((len(coefficients), len(hessian)), np.nan), (StandardErrorWarning(message),)
    warnings: Warnings = ()
    if kind == "nid" and (crossed := np.mean(density == 0)) > _MOST_CROSSED:
        message = f'Neighbouring quantiles cross in {crossed:.0%} of the rows, so the "nid" errors are unreliable.'
        warnings = (StandardErrorWarning(f'{message} Use se_method="bootstrap".'),)
    root = np.linalg.solve(triangle, np.linalg.inv(hessian))
    return root if rows.intercept else np.vstack([mean @ root, root]), warnings


def _exact_residuals(rows: Rows, coefficients: Floats) -> Floats:
    """Return the residuals, with zeros for the rows on the line, so that rounding cannot give those a sign."""
    residuals = rows.y - coefficients[0] - project(rows.X, coefficients[1:])
    terms = abs(coefficients[0]) + np.abs(rows.X).max(axis=0) @ np.abs(coefficients[1:])
    return np.where(np.abs(residuals) <= _ROUNDING * terms, 0.0, residuals)


def has_many_ties(rows: Rows, coefficients: Floats, tau: float) -> bool:
    """Tell whether so many rows lie on the line that it moves from sample to sample in jumps.

    A line passes through one row for each coefficient. Further ones are ties, and matter once they rival the
    binomial noise in the number of rows below it, which is what moves it.
    """
    size = len(coefficients)
    ties = np.count_nonzero(_exact_residuals(rows, coefficients) == 0) - size
    return bool(ties > _TIES_OVER_NOISE * math.sqrt(len(rows) * tau * (1 - tau) * size))


# The sandwich, which allows for clusters, strata and lags.


@dataclass(frozen=True)
class LineSandwich:
    """The sandwich of a linear quantile: of its value at the mean row, and then of some combinations of its slopes.

    `influence` is for those combinations. The rest is as in `Sandwich`.
    """

    cov: Floats
    warnings: Warnings
    influence: Callable[[Rows], Floats] | None = None
    dof: float = np.inf
    n_clusters: int | None = None
    note: str | None = None


def line_sandwich(
    rows: WhitenedRows,
    coefficients: Floats,
    tau: float,
    dependence: Dependence,
    of_slopes: Floats,
    intercept: bool = True,
) -> LineSandwich:
    """Return the covariance of Zhu, Huang and Li's Theorem 2. It is NaN if ties leave the residuals no density.

    Without an `intercept`, the line was held to pass through the origin.
    """
    p, effective = len(coefficients) - 1, replace(rows, frequency=False).effective_rows
    if not (coefficients[1:].any() and (found := _scorer(rows, coefficients, tau))):
        cov = np.full((p + 1, p + 1), np.nan)
        return LineSandwich(cov, diagnostics.sandwich_warnings(cov, p, effective, tau))
    scorer, batch = found
    sandwich = dependence.sandwich(scorer, replace(batch, cluster_ids=rows.cluster_ids), np.zeros(p + 1))
    to_shown, inverse = block_diagonal([np.ones((1, 1)), of_slopes @ rows.whitening]), np.linalg.pinv(sandwich.bread)
    if intercept:
        cov = to_shown @ sandwich.covariance() @ to_shown.T
    else:  # the value at the mean row follows from the slopes
        free = np.linalg.qr(np.vstack([rows.mean @ rows.whitening, np.eye(p)]))[0]
        inverse = free @ np.linalg.pinv(free.T @ sandwich.bread @ free) @ free.T
        cov = to_shown @ inverse @ sandwich.meat @ inverse @ to_shown.T
    influence = partial(_influence, coefficients, tau, rows.mean, rows.whitening, to_shown[1:], inverse, dependence)
    warnings = diagnostics.sandwich_warnings(cov, p, effective, tau)
    return LineSandwich(cov, warnings, influence, sandwich.dof, sandwich.n_clusters, sandwich.note)


def _scorer(rows: WhitenedRows, coefficients: Floats, tau: float) -> tuple[Scorer, Batch] | None:
    """Write the linear fit as a model of its own residuals, and estimate their density along the index."""
    u = project(rows.X, coefficients[1:])
    residuals, columns = _exact_residuals(rows, coefficients), np.vstack([np.ones(len(u)), rows.whitened().T])
    plain = Batch(
        columns, residuals, rows.weights, rows.frequency, clusters=rows.clusters, repeats=mean_row_count(rows)
    )
    inverse = np.linalg.pinv(gram(columns, root(rows.weights)), hermitian=True)
    batch = replace(plain, spread=local_spread(u, residuals).value(u))
    scores = QuantileScores.of(tau, batch.standardise(residuals), leverages(columns, inverse, plain), batch)
    model = Model(line=Linear.flat(0.0, range(len(columns) - 1)))
    return None if scores is None else (Scorer(model, scores, inverse, weighted=False), batch)


def _influence(
    coefficients: Floats,
    tau: float,
    mean: Floats,
    whitening: Floats,
    to_shown: Floats,
    inverse: Floats,
    dependence: Dependence,
    block: Rows,
) -> Floats:
    """Return the influence function of some combinations of the slopes, given the fit's mean and whitening."""
    found = _scorer(replace(WhitenedRows.of(block), mean=mean, whitening=whitening), coefficients, tau)
    assert found is not None
    return dependence.influences(found[0], [found[1]], to_shown @ inverse, inverse)
