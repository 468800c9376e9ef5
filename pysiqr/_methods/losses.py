"""The losses that the profile iteration can minimise."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from pysiqr._numerics.arrays import Floats, check_loss
from pysiqr._numerics.linear_quantile import linear_quantile
from pysiqr._numerics.links import Curve, quantile_curve
from pysiqr._numerics.smoother import Bins


class Loss(Protocol):
    """A loss knows how to smooth and how to regress.

    Under a `robust` loss, rows are weighted by the inverse of the residuals' spread along the index.
    """

    robust: ClassVar[bool]

    def link(self, u: Floats, y: Floats, h: float) -> Curve:
        """Smooth y along the index."""

    def regress(self, design: Floats, residuals: Floats) -> Floats:
        """Regress the residuals on the design, through the origin."""


def least_squares(design: Floats, response: Floats) -> Floats:
    """Regress through the origin on a well-scaled design, with zero in undetermined directions."""
    return np.linalg.lstsq(design.T @ design, response @ design, rcond=1e-12)[0]


@dataclass(frozen=True)
class SquaredLoss:
    """Least squares."""

    robust: ClassVar[bool] = False

    def link(self, u: Floats, y: Floats, h: float) -> Curve:
        """Smooth y along the index."""
        return Bins.of(u, y).smooth(h).curve

    def regress(self, design: Floats, residuals: Floats) -> Floats:
        """Regress the residuals on the design, through the origin."""
        return least_squares(design, residuals)


@dataclass(frozen=True)
class QuantileLoss:
    """The check loss at level τ, minimised exactly."""

    tau: float
    robust: ClassVar[bool] = True

    def link(self, u: Floats, y: Floats, h: float) -> Curve:
        """Smooth y along the index."""
        return quantile_curve(u, y, self.tau, h)

    def regress(self, design: Floats, residuals: Floats) -> Floats:
        """Regress the residuals on the design, through the origin."""
        return linear_quantile(design, residuals, self.tau)

    def along(self, u: Floats, y: Floats, h: float) -> float:
        """Return the mean loss about the link fitted along `u`."""
        return check_loss(y - self.link(u, y, h).value(u), self.tau)
