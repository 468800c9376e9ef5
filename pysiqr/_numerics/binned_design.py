"""The row-by-row part of a Gauss–Newton step, for a link that is tabulated by bin."""

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, frozen
from pysiqr._numerics.jit import kernel
from pysiqr._numerics.links import Curve

_CHUNK = 1 << 17  # values at once: they stay in the cache between centring and rotating


def binned_residuals(u: Floats, y: Floats, place: Ints, position: Floats, link: Curve) -> Floats:
    """Return y less the link's tangent at each row's bin, which for row i is at ``position[place[i]]``."""
    residuals = np.empty(len(u))
    _subtract_lines(
        frozen(u), frozen(y), place, np.array([position, link.value(position), link.slope(position)]), residuals
    )
    return residuals


@kernel
def _subtract_lines(u: Floats, y: Floats, place: Ints, lines: Floats, residuals: Floats) -> None:
    for i in range(len(u)):
        b = np.uint64(place[i])
        residuals[i] = y[i] - lines[1, b] - lines[2, b] * (u[i] - lines[0, b])


def binned_design(X: Floats, place: Ints, centres: Floats, slopes: Floats, rotation: Floats) -> Floats:
    """Return the rows slopes[b] · (Xᵢ − centres[b]) @ rotation, with b = place[i]."""
    n, p = X.shape
    size = _CHUNK // p
    design, centred = np.empty((n, rotation.shape[1])), np.empty((min(size, n), p))
    centres = np.ascontiguousarray(centres)
    for start in range(0, n, size):
        part = slice(start, start + size)
        _centre(frozen(X[part]), place[part], centres, slopes, centred)
        np.matmul(centred[: n - start], rotation, out=design[part])
    return design


@kernel
def _centre(X: Floats, place: Ints, centres: Floats, slopes: Floats, centred: Floats) -> None:
    for i in range(len(X)):
        b = np.uint64(place[i])
        slope = slopes[b]
        for c in range(X.shape[1]):
            centred[i, c] = slope * (X[i, c] - centres[b, c])
