"""The kinds of smooth term."""

from typing import ClassVar

import numpy as np
import scipy

from pysiqr._engine.terms import Spline
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.spline import SplineBasis
from pysiqr._numerics.weighted import Distribution


class Smooth(Spline):
    """A curve along one column."""


class Cyclic(Smooth):
    """A periodic cubic spline on even knots. The penalty sums squared second differences around the circle.

    That penalty is diagonal in sines and cosines of the coefficients, so those are the shapes.
    Only a constant costs nothing.
    """

    free: ClassVar[int] = 0
    has_line: ClassVar[bool] = False

    def layout(self, index: Distribution, size: int) -> tuple[SplineBasis, Floats]:
        """Return `size` periodic B-splines, spelt in the usual ones, and a wave of each frequency."""
        low, high = self.reach(index.values[0], index.values[-1])
        knots = low + (high - low) * np.arange(-3, size + 4) / size
        frequencies, is_sine = np.arange(2, size + 1) // 2, np.arange(2, size + 1) % 2
        waves = np.cos(2 * np.pi * np.outer(np.arange(size + 3), frequencies) / size - is_sine * np.pi / 2)
        waves /= np.linalg.norm(waves[:size], axis=0) * (2 - 2 * np.cos(2 * np.pi * frequencies / size))
        basis = SplineBasis(knots[3:-3].copy())
        return basis, basis.interpolate(scipy.interpolate.BSpline(knots, waves, 3)(basis.greville))


# The kinds of smooth term, by the value of ``bs`` in ``s()``. mgcv's usual bases all stand for the one plain spline.
SMOOTHS: dict[str, type[Smooth]] = {**dict.fromkeys(("ps", "tp", "cr"), Smooth), **dict.fromkeys(("cc", "cp"), Cyclic)}
