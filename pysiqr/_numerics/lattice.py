"""Points along an index that do not follow its rows.

A fit keeps these in place of rows' own index values, from each of which a whole row of X could be worked out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats

_STEPS = 256  # to one spread, near the centre
_LATTICE_STEPS = 64  # the same, for a grid on which a curve is drawn
_LATTICE_TAIL = 0.05  # this share of the rows at each end is pulled in, so that outliers cannot widen the steps
_LATTICE_TIED = 1e-9  # of the range: a smaller spread is rounding


@dataclass(frozen=True)
class Lattice:
    """The points centre + spread · sinh(t), for evenly spaced t: as far out as any outlier, in few steps."""

    centre: float
    spread: float

    @classmethod
    def of(cls, u: Floats, weights: Floats | None) -> Lattice:
        """Take the centre and the spread from all rows together, so that they follow the units and sign of u."""
        inner = u.clip(*weighted.Distribution(u, weights).quantiles([_LATTICE_TAIL, 1 - _LATTICE_TAIL]))
        inner = inner if np.ptp(inner) > _LATTICE_TIED * np.ptp(u) else u
        centre = weighted.mean(inner, weights)
        return cls(centre, weighted.mean(np.abs(inner - centre), weights) or 1.0)

    def above(self, value: float) -> float:
        """Return the next point up."""
        return float(self._point((math.floor(_STEPS * self._place(value) + 0.5) + 0.5) / _STEPS))

    def below(self, value: float) -> float:
        """Return the next point down."""
        return float(self._point((math.ceil(_STEPS * self._place(value) - 0.5) - 0.5) / _STEPS))

    def grid(self, low: float, high: float) -> Floats:
        """Return points from `low` to `high`, close enough to interpolate a link."""
        first, last = self._place(low), self._place(high)
        inner = self._point(
            np.linspace(first, last, round((last - first) * _STEPS) * _LATTICE_STEPS // _STEPS + 2)[1:-1]
        )
        return np.concatenate([[low], inner, [high]])

    def _place(self, value: float) -> float:
        return math.asinh((value - self.centre) / self.spread)

    def _point(self, place: Floats | float) -> Floats:
        return self.centre + self.spread * np.sinh(place)
