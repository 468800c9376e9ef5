"""The least squares directions that Jiang and Peng's estimators fit to one block of rows."""

from typing import NamedTuple

import numpy as np
import scipy

from pysiqr._engine.rows import WhitenedRows, tangent_basis
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.epanechnikov import ichimura_objective, local_linear
from pysiqr._numerics.smoother import Bins
from pysiqr._numerics.work import checkpoint
from pysiqr._published import checks
from pysiqr._published.copies import without_copies

HALF_WIDTH_IN_SDS = 5**0.5  # of the Epanechnikov kernel
_FIRST_LOG_H_STEP, _FIRST_TURN = -0.4, 0.03  # the size of Nelder and Mead's first simplex
_LOG_H_RANGE = -4, 2  # around the cross-validated bandwidth
_PARAMETER_TOLERANCE, _LOSS_TOLERANCE, _EVALUATIONS_A_PARAMETER = 1e-3, 1e-6, 400
_LEAST_SQUARES_TOLERANCE = 1e-7  # of the loss and of the turn, far below their sampling errors


class BlockFit(NamedTuple):
    """A direction of any length, and the kernel's half-width along that direction at length one."""

    coefficients: Floats
    h: float
    converged: bool


def ichimura(rows: WhitenedRows, start: Floats | None) -> BlockFit:
    """Minimise Ichimura's (1993) objective over the bandwidth and, without `start`, the direction."""
    rows = without_copies(rows)
    origin = rows.direction_of(checks.start_search(rows).best().beta if start is None else start)
    basis = tangent_basis(origin)[:, : None if start is None else 0]
    y = (rows.y - rows.y.mean()) / rows.y.std()
    # An Epanechnikov window of half-width √5·h has the variance of a Gaussian one of width h.
    first_h = HALF_WIDTH_IN_SDS * Bins.of(rows.index(origin), y).cross_validate()

    def unpack(parameters: Floats) -> tuple[Floats, float]:
        direction = origin + basis @ parameters[1:]
        return direction / np.linalg.norm(direction), float(first_h * np.exp(np.clip(parameters[0], *_LOG_H_RANGE)))

    def objective(parameters: Floats) -> float:
        checkpoint()
        direction, h = unpack(parameters)
        return ichimura_objective(rows.index(direction), y, h)

    # The objective has kinks wherever a row enters a window, so no gradient method settles on it.
    steps = np.diag(np.append(_FIRST_LOG_H_STEP, np.full(basis.shape[1], _FIRST_TURN)))
    simplex = np.vstack([np.zeros(len(steps)), steps])
    options = {
        "initial_simplex": simplex,
        "xatol": _PARAMETER_TOLERANCE,
        "fatol": _LOSS_TOLERANCE,
        "maxfev": _EVALUATIONS_A_PARAMETER * len(steps),
    }
    result = scipy.optimize.minimize(objective, simplex[0], method="Nelder-Mead", options=options)
    direction, h = unpack(result.x)
    coefficients = rows.whitening @ direction if start is None else start
    return BlockFit(coefficients, h / rows.stretch(direction), bool(result.success))


def least_squares_direction(rows: WhitenedRows, start: Floats | None) -> BlockFit:
    """Minimise (2), the squared residuals of the local linear fit (3), from the best start of the search.

    The bandwidth is cross-validated at that start. It then stays the same multiple of the index's standard
    deviation, so that turning the index cannot buy a rougher fit.
    """
    rows = without_copies(rows)
    search = checks.start_search(rows)
    origin = rows.direction_of((search.best() if start is None else search.best(start)).beta)
    basis, y = tangent_basis(origin), (rows.y - rows.y.mean()) / rows.y.std()
    width = HALF_WIDTH_IN_SDS * Bins.of(rows.index(origin), y).cross_validate()

    def turned(turn: Floats) -> Floats:
        direction = origin + basis @ turn
        return direction / np.linalg.norm(direction)

    def residuals(turn: Floats) -> Floats:
        checkpoint()
        u = rows.index(turned(turn))
        return y - local_linear(u, y, u, width)[0]

    direction, converged = origin, True
    if basis.size:
        tolerances = dict.fromkeys(("ftol", "xtol"), _LEAST_SQUARES_TOLERANCE)
        result = scipy.optimize.least_squares(residuals, np.zeros(basis.shape[1]), **tolerances)
        direction, converged = turned(result.x), bool(result.success)
    return BlockFit(rows.whitening @ direction, width / rows.stretch(direction), converged)
