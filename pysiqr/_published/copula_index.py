"""Yang and Jiang's non-iterative direction: smooth a copula's quantiles along the index."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy

from pysiqr._engine.losses.composite import optimal_weights
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._inference.estimate import Estimate
from pysiqr._numerics.arrays import Floats, Ints, tangent_basis, typical_size
from pysiqr._numerics.copula import dvine_quantiles, gaussian_quantiles
from pysiqr._numerics.gauss_transform import GaussTransform
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr._numerics.matrices import project
from pysiqr._numerics.work import checkpoint
from pysiqr._published.bandwidth import SD_OVER_MAD

# The monotone pieces of a link. A copula can describe only monotone dependence, so each piece gets its own.

# A piece's fitted values must vary by this many times the noise's variance, in their sum of squares. A wiggle
# that a flat stretch of the link gets from noise has about 1.
_LEAST_SIGNAL = 10.0
_SPARE_ROWS = 10  # a piece's copula needs this many more rows than columns


@dataclass(frozen=True)
class Pieces:
    """A pilot direction, and the turning points of its link as the shares of the rows below each."""

    beta: Floats
    shares: Floats

    @classmethod
    def of(cls, rows: Rows, pilot: Estimate) -> Pieces:
        """Cut at every turn of the pilot's link, then merge the pieces that are too slight or too small."""
        order = np.argsort(project(rows.X, pilot.beta), kind="stable")
        fitted = pilot.model.at(rows.X)[order]
        least = _LEAST_SIGNAL * (SD_OVER_MAD * typical_size(rows.y[order] - fitted)) ** 2
        moves = np.flatnonzero(np.diff(fitted))
        rises = np.diff(fitted)[moves] > 0
        edges = [0, *(moves[:-1][rises[1:] != rises[:-1]] + 1), len(rows)]

        def signal(start: int, stop: int) -> float:
            enough = stop - start >= len(pilot.beta) + _SPARE_ROWS
            return float((stop - start) * fitted[start:stop].var()) if enough else -1.0

        while len(edges) > 2:
            signals = [signal(*piece) for piece in pairwise(edges)]
            if min(signals) > least:
                break
            k = int(np.argmin(signals))  # its neighbours run the same way, so both its cuts go
            edges = [edge for j, edge in enumerate(edges) if j not in (k, k + 1) or j in (0, len(edges) - 1)]
        return cls(pilot.beta, np.array(edges[1:-1]) / len(rows))

    def __len__(self) -> int:
        return len(self.shares) + 1

    def rows_of(self, X: Floats) -> list[Ints]:
        """Return the positions of each piece's rows."""
        order = np.argsort(project(X, self.beta), kind="stable")
        return np.split(order, np.round(self.shares * len(X)).astype(np.int64))


# The direction.

# BFGS needs a smooth loss, so the kink is rounded as in Huber's function: first over the larger of these
# shares of the noise, then over the smaller, which costs about 1e-5 of the minimum.
_ROUNDING = (0.3, 0.01)
_FIRST_GRADIENT, _LAST_GRADIENT = 1e-5, 1e-7  # the gradients at which those two stages stop
_FIRST_STEP = 0.2  # BFGS's first inverse Hessian; small, so that it stays in the start's basin
_NONZERO = 1e-12  # keeps a start from being the zero vector


@dataclass(frozen=True)
class CopulaDirection:
    """The minimiser of (2.4), the weights that it used, and the minimum."""

    direction: Floats
    weights: Floats
    objective: float
    iterations: int
    converged: bool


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


def _quantiles(X: Floats, y: Floats, levels: Floats, copula: str) -> Floats:
    varies = np.ptp(X, axis=0) > 0  # within a piece a dummy may be constant, and so may y
    if not (varies.any() and np.ptp(y)):
        return np.tile(np.quantile(y, levels), (len(y), 1))
    X = X if varies.all() else X[:, varies]
    return gaussian_quantiles(X, y, levels) if copula == "gaussian" else dvine_quantiles(X, y, levels)[0]


def copula_direction(
    rows: WhitenedRows, levels: Floats, copula: str, weights: Floats | None, pieces: Pieces | None = None
) -> CopulaDirection:
    """Minimise (2.4) with the given weights; without them, first with equal ones to estimate them.

    The paper has one copula, and starts from the linear median. Given `pieces`, each has a copula of its own.
    """
    X, y = rows.X, rows.y
    if pieces is None:
        slopes, quantiles = regress_quantile(X, y, 0.5)[1:], _quantiles(X, y, levels, copula)
    else:
        slopes, quantiles = pieces.beta, np.empty((len(y), len(levels)))
        for members in pieces.rows_of(X):
            quantiles[members] = _quantiles(X[members], y[members], levels, copula)
    problem = SmoothedQuantiles(Z := rows.whitened(), y, quantiles, levels)
    del quantiles  # as large as X
    start = rows.direction_of(slopes) if slopes.any() else (y - y.mean()) @ Z + _NONZERO * y.std()
    direction, first_iterations = start / np.linalg.norm(start), 0
    if weights is None:
        equal = np.full(len(levels), 1 / len(levels))
        direction, first_iterations, _ = problem.minimise(direction, equal, _ROUNDING[:1])
        weights = optimal_weights(problem.residuals(direction).mean(axis=1), levels)
    direction, iterations, converged = problem.minimise(direction, weights, _ROUNDING)
    objective = problem.objective(direction, weights)[0]
    return CopulaDirection(direction, weights, objective, first_iterations + iterations, converged)
