"""Least squares on one block of rows, with an exact Epanechnikov kernel. Equation numbers are Jiang and Peng's."""

from typing import NamedTuple

import numpy as np
import scipy

from pysiqr._engine.rows import WhitenedRows
from pysiqr._numerics.arrays import Floats, tangent_basis
from pysiqr._numerics.jit import vector_kernel
from pysiqr._numerics.loops import batches, span, window
from pysiqr._numerics.smoother import Bins
from pysiqr._numerics.work import checkpoint
from pysiqr._published import checks
from pysiqr._published.copies import without_copies

_SINGULAR = 1e-16  # a relative determinant at which a window holds one value of u, up to rounding
_NO_WEIGHT = 1e-9  # of the neighbours together, where a row itself weighs one
HALF_WIDTH_IN_SDS = 5**0.5  # a window of half-width √5·h has the variance of a Gaussian one of width h
_FIRST_LOG_H_STEP, _FIRST_DELTA = -0.4, 0.03  # the size of Nelder and Mead's first simplex
_LOG_H_RANGE = -4, 2  # around the cross-validated bandwidth
_PARAMETER_TOLERANCE, _LOSS_TOLERANCE, _EVALUATIONS_PER_PARAMETER = 1e-3, 1e-6, 400
_LEAST_SQUARES_TOLERANCE = 1e-7  # of the loss and of δ, far below their sampling errors


def kernel_sums(u: Floats, y: Floats, points: Floats, h: float) -> Floats:
    """Return (7): Σw, Σwd, Σwd², Σwy and Σwdy at each point, with d = u − point and w = 1 − (d/h)²."""
    order = np.argsort(u)
    u, y, points = u[order], y[order], np.array(points)
    sums = np.empty((len(points), 5))
    for part in batches(len(points), len(u)):
        _sum_windows(u, y, points[part], h, sums[part])
    return sums.T


@vector_kernel
def _sum_windows(u: Floats, y: Floats, points: Floats, h: float, sums: Floats) -> None:
    inverse = 1 / (h * h)
    for j in range(len(points)):
        point = points[j]
        low, high = window(u, point, h)
        s0, s1, s2, t0, t1 = 0.0, 0.0, 0.0, 0.0, 0.0
        for i in span(low, high):
            d = u[i] - point
            w = 1 - d * d * inverse
            s0 += w
            s1 += w * d
            s2 += w * d * d
            t0 += w * y[i]
            t1 += w * d * y[i]
        sums[j, 0], sums[j, 1], sums[j, 2], sums[j, 3], sums[j, 4] = s0, s1, s2, t0, t1


def local_linear(u: Floats, y: Floats, points: Floats, h: float) -> tuple[Floats, Floats]:
    """Return ĝ (3) and ĝ′ (5) at points among `u`; a window with one value of u gives its mean."""
    level = y.mean()
    values, slopes = lines_from_sums(kernel_sums(u, y - level, points, h), h)
    return level + values, slopes


def lines_from_sums(sums: Floats, h: float) -> tuple[Floats, Floats]:
    """Return the value and the slope of each local line, from its `kernel_sums`."""
    s0, s1, s2, t0, t1 = sums
    determinant = s0 * s2 - s1 * s1
    slopes = np.divide(
        s0 * t1 - s1 * t0, determinant, out=np.zeros(len(s0)), where=determinant > _SINGULAR * (s0 * h) ** 2
    )
    return (t0 - slopes * s1) / s0, slopes


def ichimura_objective(u: Floats, y: Floats, h: float) -> float:
    """Return the mean squared leave-one-out error of the local constant fit.

    A row with no neighbour within h is predicted by the mean of y.
    """
    y = y - y.mean()
    s0, _, _, t0, _ = kernel_sums(u, y, u, h)
    others = np.divide(t0 - y, s0 - 1, out=np.zeros(len(y)), where=s0 - 1 > _NO_WEIGHT)
    return float(np.mean((y - others) ** 2))


class BlockFit(NamedTuple):
    """A direction of any length, and the kernel's half-width along that direction at length one."""

    coefficients: Floats
    h: float
    converged: bool


class _TangentSpace:
    """Directions as steps δ perpendicular to a start; y standardised; and the half-width cross-validated there."""

    def __init__(self, rows: WhitenedRows, start: Floats) -> None:
        self.rows, self.origin = rows, rows.direction_of(start)
        self.basis, self.y = tangent_basis(self.origin), (rows.y - rows.y.mean()) / rows.y.std()
        self.width = HALF_WIDTH_IN_SDS * Bins.of(rows.index(self.origin), self.y).cross_validate()

    def direction(self, delta: Floats) -> Floats:
        direction = self.origin + self.basis[:, : len(delta)] @ delta
        return direction / np.linalg.norm(direction)

    def index(self, delta: Floats) -> Floats:
        checkpoint()
        return self.rows.index(self.direction(delta))

    def fit(self, delta: Floats, width: float, converged: bool) -> BlockFit:
        direction = self.direction(delta)
        return BlockFit(self.rows.whitening @ direction, width / self.rows.stretch(direction), bool(converged))


def ichimura(rows: WhitenedRows, start: Floats | None) -> BlockFit:
    """Minimise Ichimura's (1993) objective over the bandwidth and, without `start`, the direction."""
    rows = without_copies(rows)
    space = _TangentSpace(rows, checks.start_search(rows).best().beta if start is None else start)

    def width(log_ratio: float) -> float:
        return float(space.width * np.exp(np.clip(log_ratio, *_LOG_H_RANGE)))

    def objective(parameters: Floats) -> float:
        return ichimura_objective(space.index(parameters[1:]), space.y, width(parameters[0]))

    # The objective has kinks wherever a row enters a window, so no gradient method settles on it.
    steps = np.diag([_FIRST_LOG_H_STEP, *[_FIRST_DELTA] * (space.basis.shape[1] if start is None else 0)])
    options = {
        "initial_simplex": np.vstack([np.zeros(len(steps)), steps]),
        "xatol": _PARAMETER_TOLERANCE,
        "fatol": _LOSS_TOLERANCE,
        "maxfev": _EVALUATIONS_PER_PARAMETER * len(steps),
    }
    result = scipy.optimize.minimize(objective, np.zeros(len(steps)), method="Nelder-Mead", options=options)
    fit = space.fit(result.x[1:], width(result.x[0]), result.success)
    return fit if start is None else fit._replace(coefficients=start)


def least_squares_direction(rows: WhitenedRows, start: Floats | None) -> BlockFit:
    """Minimise (2), the squared residuals of the local linear fit (3), from the best start of the search.

    The bandwidth stays the same multiple of the index's standard deviation, so that a step cannot buy a rougher fit.
    """
    rows = without_copies(rows)
    search = checks.start_search(rows)
    space = _TangentSpace(rows, (search.best() if start is None else search.best(start)).beta)

    def residuals(delta: Floats) -> Floats:
        u = space.index(delta)
        return space.y - local_linear(u, space.y, u, space.width)[0]

    if not len(delta := np.zeros(space.basis.shape[1])):
        return space.fit(delta, space.width, True)
    result = scipy.optimize.least_squares(
        residuals, delta, ftol=_LEAST_SQUARES_TOLERANCE, xtol=_LEAST_SQUARES_TOLERANCE
    )
    return space.fit(result.x, space.width, result.success)
