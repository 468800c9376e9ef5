"""The check loss convolved with a kernel (He, Pan, Tan and Zhou 2023), alone or in a weighted sum."""

import numpy as np

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.jit import vector_kernel

# The triweight kernel is close to the Gaussian, but its integrals are polynomials, which vectorise.
# It ends this many standard deviations from its centre.
TRIWEIGHT_SUPPORT = 3.0


def smoothed_check(residuals: Floats, levels: Floats, weights: Floats, centres: Floats, width: float) -> Floats:
    """Return Σₖ wₖρ_τₖ(r − cₖ) and its first two derivatives, with shape (3, n).

    `width` is the standard deviation of the kernel.
    """
    out = np.zeros((3, len(residuals)))
    for tau, weight, centre in zip(levels, weights, centres, strict=True):
        if weight > 0:
            add_level(residuals, tau, weight, centre, TRIWEIGHT_SUPPORT * width, out)
    return out


@vector_kernel
def add_level(residuals: Floats, tau: float, weight: float, centre: float, radius: float, out: Floats) -> None:
    """Add one level's part of `smoothed_check` to `out`."""
    inverse = 1 / radius
    for i in range(len(residuals)):
        r = residuals[i] - centre
        t = min(max(r * inverse, -1.0), 1.0)
        s = t * t
        sign = t * (35 - s * (35 - s * (21 - 5 * s))) * (1 / 16)
        score = tau - 0.5 + 0.5 * sign
        square = (1 - s) * (1 - s)
        out[0, i] += weight * (r * score + radius * (35 / 256) * square * square)
        out[1, i] += weight * score
        out[2, i] += weight * inverse * (35 / 32) * square * (1 - s)
