"""Exact, unbinned Epanechnikov fits: the sums A(l, s) of Jiang and Peng's equation (7)."""

import numpy as np

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.jit import vector_kernel
from pysiqr._numerics.loops import batches, span, window

_SINGULAR = 1e-16  # a relative determinant at which a window holds one value of u, up to rounding
_NO_WEIGHT = 1e-9  # of the neighbours together, where a row itself weighs one


def kernel_sums(u: Floats, y: Floats, points: Floats, h: float) -> Floats:
    """Return Σw, Σwd, Σwd², Σwy and Σwdy at each point, with d = u − point and w = 1 − (d/h)²."""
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
    values, slopes = lines_of(kernel_sums(u, y - level, points, h), h)
    return level + values, slopes


def lines_of(sums: Floats, h: float) -> tuple[Floats, Floats]:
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
