"""Yang and Jiang's (2019) non-iterative weighted composite quantile regression. Equation numbers are theirs.

1. Take each row's conditional quantiles from a copula.
2. For any direction, smooth them along its index (2.3).
3. Choose the direction that minimises their weighted check loss (2.4).
4. Fit the link by local composite quantile regression (2.5), with the weights (2.8).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from pysiqr._engine.losses import Composite
from pysiqr._engine.losses.composite import bridge_covariance, densities, optimal_weights
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._inference import diagnostics
from pysiqr._inference.bootstrap import Refit
from pysiqr._inference.estimate import DirectionErrors, Estimate, on_index
from pysiqr._inference.profile import NearbyRefit
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, tangent_basis, typical_size, unit
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr._numerics.matrices import project
from pysiqr._numerics.work import checkpoint
from pysiqr._published import checks, verdict
from pysiqr._published.bandwidth import robust_bandwidth
from pysiqr._published.copula import Pieces, copula_quantiles
from pysiqr._published.curves import composite_link, quantile_curve
from pysiqr._published.gauss_transform import GaussTransform
from pysiqr.exceptions import DirectionWarning, Warnings

MAX_LEVELS = 49
# BFGS needs a smooth loss, so the kink is rounded as in Huber's function: first over the larger of these
# shares of the noise, then over the smaller, which costs about 1e-5 of the minimum.
_ROUNDING = (0.3, 0.01)
_FIRST_GRADIENT, _LAST_GRADIENT = 1e-5, 1e-7  # the gradients at which those two stages stop
_FIRST_STEP = 0.2  # BFGS's first inverse Hessian; small, so that it stays in the start's basin
_NONZERO = 1e-12  # keeps a start from being the zero vector
# The most Σ|v| of the link's weights. Smooth noise needs about 1.2; tied residuals can ask for hundreds.
_MOST_AMPLIFICATION = 3.0
_CONSTRAINT_WEIGHT = 1e4  # nnls takes no equality constraints, so they enter as rows of this weight
_DEPENDENT = 1e-10  # on tied residuals the two constraints are one


@dataclass(frozen=True, kw_only=True)
class CompositeEstimate(Estimate):
    """An estimate with its levels τₖ, loss weights w, link weights v, and minimum of (2.4)."""

    levels: Floats
    weights: Floats
    link_weights: Floats
    objective: float | None
    copula: str | None = None


def quantile_levels(K: int) -> Floats:
    """Return τₖ = k/(K + 1)."""
    return np.arange(1, K + 1) / (K + 1)


def fit_by_copula(
    rows: WhitenedRows, levels: Floats, copula: str, equal: bool, h: float | None, pieces: Pieces | None = None
) -> CompositeEstimate:
    """Fit the direction by (2.4), then the link by (2.5) and (2.8). Without `pieces` this is ``method="paper"``."""
    weights = np.full(len(levels), 1 / len(levels)) if equal else None
    found = copula_direction(rows, levels, copula, weights, pieces)
    beta = unit(rows.whitening @ found.direction)
    u = project(rows.X, beta)
    h = h or robust_bandwidth(u, rows.y, 0.5)
    median = quantile_curve(u, rows.y, 0.5, h).value(u)
    v = link_weights(rows.y - median, levels) if weights is None else weights
    smoother = partial(composite_link, levels=levels, weights=v, h=h)
    loss = replace(Composite.at(levels, equal), weights=found.weights)
    pilot = NearbyRefit(rows, pieces.beta, loss) if pieces else None
    advice = "The index may be weak, or its columns discrete."
    return CompositeEstimate(
        model=Model.of_curve(beta, smoother(u, rows.y), rows),
        loss=loss,
        h=h,
        iterations=found.iterations,
        converged=found.converged,
        smoother=partial(on_index, smoother),
        refit=partial(_refit, levels, copula, weights, pieces, pilot),
        warnings=diagnostics.convergence(found.converged, found.iterations, advice)
        + checks.weak_quantile_warnings(u, rows.y, median, 0.5, h, len(beta)),
        levels=levels,
        weights=found.weights,
        link_weights=v,
        objective=found.objective,
    )


@dataclass(frozen=True)
class CopulaDirection:
    """The minimiser of (2.4), the weights that it used, and the minimum."""

    direction: Floats
    weights: Floats
    objective: float
    iterations: int
    converged: bool


def copula_direction(
    rows: WhitenedRows, levels: Floats, copula: str, weights: Floats | None, pieces: Pieces | None
) -> CopulaDirection:
    """Minimise (2.4) with the given weights; without them, first with equal ones to estimate them.

    The paper starts from the linear median. With `pieces`, their pilot direction is the start.
    """
    X, y = rows.X, rows.y
    slopes = regress_quantile(X, y, 0.5)[1:] if pieces is None else pieces.beta
    problem = SmoothedQuantiles(Z := rows.whitened(), y, copula_quantiles(X, y, levels, copula, pieces), levels)
    start = rows.direction_of(slopes) if slopes.any() else (y - y.mean()) @ Z + _NONZERO * y.std()
    direction, first_iterations = start / np.linalg.norm(start), 0
    if weights is None:
        equal = np.full(len(levels), 1 / len(levels))
        direction, first_iterations, _ = problem.minimise(direction, equal, _ROUNDING[:1])
        weights = optimal_weights(problem.residuals(direction).mean(axis=1), levels)
    direction, iterations, converged = problem.minimise(direction, weights, _ROUNDING)
    objective = problem.objective(direction, weights)[0]
    return CopulaDirection(direction, weights, objective, first_iterations + iterations, converged)


def _refit(
    levels: Floats, copula: str, weights: Floats | None, pieces: Pieces | None, pilot: Refit | None, block: Rows
) -> tuple[Floats, bool]:
    """Fit a resample. Pieces that stayed along the first pilot would hold the direction back, so that moves too."""
    rows = WhitenedRows.of(block)
    if pieces and pilot:
        beta = pilot(block)[0]
        pieces = replace(pieces, beta=beta * np.sign(beta @ rows.covariance_with(pieces.beta)))
    found = copula_direction(rows, levels, copula, weights, pieces)
    return rows.whitening @ found.direction, found.converged


class SmoothedQuantiles:
    """The objective (2.4) as a function of the whitened direction."""

    def __init__(self, Z: Floats, y: Floats, quantiles: Floats, levels: Floats) -> None:
        self.Z, self.levels = Z, levels
        self.h = len(y) ** (-1 / 3)
        centre = np.median(y)
        self.y = y - centre
        self._columns = np.ones((len(y), len(levels) + 1))
        np.subtract(quantiles, centre, out=self._columns[:, :-1])

    def residuals(self, direction: Floats) -> Floats:
        """Return yᵢ − Ĥₖ(uᵢ), with Ĥ the Nadaraya–Watson smoother (2.3)."""
        transform = GaussTransform(self.Z @ direction, self.h)
        smoother, residuals = transform.of(self._columns), np.empty((len(self.y), len(self.levels)))
        for part, rows in transform.parts():
            sums = transform.at(smoother, part)
            residuals[rows] = (self.y[rows] - sums[:-1] / sums[-1]).T
        return residuals

    def objective(self, direction: Floats, weights: Floats, rounding: float = 0.0) -> tuple[float, Floats]:
        """Return the objective, with |r| replaced by Huber's function, and its gradient."""
        transform = GaussTransform(self.Z @ direction, self.h)
        smoother, adjoint_moments = transform.of(self._columns), transform.no_moments(len(self.levels) + 1)
        value, row_gradient, slopes = 0.0, np.empty(len(self.y)), transform.derivatives(smoother)
        for part, rows in transform.parts():
            sums = transform.at(smoother, part)
            inverse_mass = 1 / sums[-1]
            smooth = sums[:-1] * inverse_mass
            residuals = self.y[rows] - smooth
            sign = (residuals * (1 / rounding)).clip(-1, 1) if rounding else np.sign(residuals)
            score = (sign + (2 * self.levels - 1)[:, None]) * (weights / 2)[:, None]
            value += np.vdot(score, residuals) - rounding / 4 * np.einsum("ki,ki->k", sign, sign) @ weights
            # A row's index moves its own fit, and through its kernel weight its neighbours' fits.
            adjoint = np.vstack([score, -np.einsum("ki,ki->i", score, smooth)]) * inverse_mass
            row_gradient[rows] = np.einsum("ki,ki->i", adjoint, transform.at(slopes, part))
            transform.add(adjoint_moments, part, adjoint)
        slopes = transform.derivatives(transform.polynomials(adjoint_moments))
        for part, rows in transform.parts():
            row_gradient[rows] += np.einsum("ik,ki->i", self._columns.take(rows, axis=0), transform.at(slopes, part))
        return float(value) / len(row_gradient), -(row_gradient @ self.Z) / len(row_gradient)

    def minimise(self, start: Floats, weights: Floats, roundings: tuple[float, ...]) -> tuple[Floats, int, bool]:
        """Return the nearest minimiser, the optimiser's iterations, and whether it settled."""
        noise = typical_size(self.residuals(start)[:, len(weights) // 2]) or 1.0
        basis = tangent_basis(start)
        if basis.shape[1] == 0:
            return start, 1, True

        def scaled(delta: Floats, rounding: float) -> tuple[float, Floats]:
            checkpoint()
            moved = start + basis @ delta
            length = np.linalg.norm(moved)
            value, gradient = self.objective(moved / length, weights, rounding * noise)
            gradient -= moved * (gradient @ moved) / length**2
            return value / noise, gradient @ basis / (length * noise)

        delta, iterations = np.zeros(basis.shape[1]), 0
        for rounding in roundings:
            options = {
                "gtol": _LAST_GRADIENT if rounding == _ROUNDING[-1] else _FIRST_GRADIENT,
                "hess_inv0": _FIRST_STEP * np.eye(len(delta)),
            }
            result = scipy.optimize.minimize(scaled, delta, (rounding,), "BFGS", jac=True, options=options)
            delta, iterations = result.x, iterations + result.nit
        moved = start + basis @ delta
        # Status 2 is a line search that rounding error stopped: the minimum, as near as it can be told.
        return moved / np.linalg.norm(moved), iterations, result.status in (0, 2)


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


def as_composite(profile: Estimate) -> CompositeEstimate:
    """Add the levels and their weights to an estimate of ``method="profile"``."""
    fit = profile.solution.fit
    assert isinstance(fit.loss, Composite)
    levels, weights = fit.loss.levels, fit.loss.weights
    v = weights if fit.loss.equal else link_weights(fit.scaled_residuals, levels, fit.batch.counts)
    return CompositeEstimate(**vars(profile), levels=levels, weights=weights, link_weights=v, objective=None)


def copula_warnings(rows: WhitenedRows, beta: Floats, profile: DirectionErrors) -> Warnings:
    """Warn if Wald's test rejects the copula's direction, against the profile fit's."""
    assert profile.linear is not None
    direction, best = rows.direction_of(beta), rows.direction_of(profile.linear[0])
    degrees = float(np.degrees(np.arccos(np.minimum(abs(direction @ best), 1.0))))
    if degrees < verdict.HARMLESS_DEGREES or not verdict.wald_rejects(rows, beta, profile, degrees):
        return ()
    message = (
        f"The copula stage does not fit: its direction is {degrees:.0f}° from the one found without a copula, more "
        'than chance allows. A copula cannot represent a link that is not monotone. Use method="profile".'
    )
    return (DirectionWarning(message),)
