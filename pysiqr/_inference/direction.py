"""The sampling error of a direction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._inference.bootstrap import covariance_of
from pysiqr._numerics.arrays import Floats
from pysiqr.exceptions import StandardErrorWarning, Warnings

_NO_VARIANCE = 1e-24


@dataclass(frozen=True)
class DirectionErrors:
    """How β at length one varies, in forms that can be carried to any other scaling.

    Attributes
    ----------
    cov : ndarray of shape (p, p)
        The covariance to report.
    linear : pair of ndarray, optional
        A direction and a covariance around it, from a sandwich. If that direction is another estimator's,
        its distance adds to the error.
    replicates : ndarray of shape (B, p), optional
        From a bootstrap, with NaN for lost ones.
    influence : callable, optional
        Maps rows to each one's effect on β, with shape (p, n).
    """

    cov: Floats
    linear: tuple[Floats, Floats] | None = None
    replicates: Floats | None = None
    influence: Callable[[Rows], Floats] | None = None
    warnings: Warnings = ()

    @classmethod
    def of_replicates(cls, rows: WhitenedRows, beta: Floats, found: Floats, warnings: Warnings) -> DirectionErrors:
        """Scale each replicate to length one, signed so that its index agrees with β's."""
        with np.errstate(invalid="ignore"):
            found = found / np.linalg.norm(found, axis=1, keepdims=True)
        # The first coefficient's sign may be chance.
        found *= np.copysign(1.0, found @ (rows.covariance_with(beta)))[:, None]
        cov = covariance_of(found)
        if np.count_nonzero(beta) > 1 and np.trace(cov) < _NO_VARIANCE:
            message = "Every bootstrap replicate gave the same direction, as on noise-free or heavily tied data."
            warnings += (StandardErrorWarning(message),)
        return cls(cov, replicates=found, warnings=warnings)

    def around(self, rows: WhitenedRows, beta: Floats) -> DirectionErrors:
        """Serve another estimator's β, widened by the distance between the two.

        That distance is uncorrelated with an efficient estimator's error (Hausman 1978) and includes
        any bias, so the sum estimates the mean squared error.
        """
        assert self.linear is not None
        efficient = self.linear[0]
        gap = beta - efficient * np.copysign(1.0, efficient @ rows.covariance_with(beta))
        return DirectionErrors(self.cov + np.outer(gap, gap), self.linear, warnings=self.warnings)

    def in_coordinates(self, to_coordinates: Floats) -> Floats:
        """Return the covariance of all but the first coordinate, scaled so that all have length one.

        The first coordinate must be that along the estimate, and the coordinates about orthonormal.
        """
        if self.replicates is not None:
            points = self.replicates @ to_coordinates.T
            return covariance_of(points[:, 1:] / np.linalg.norm(points, axis=1, keepdims=True))
        assert self.linear is not None
        point = to_coordinates @ self.linear[0]
        jacobian = (unit_jacobian(point) @ to_coordinates)[1:]
        gap = point[1:] / np.linalg.norm(point)
        return jacobian @ self.linear[1] @ jacobian.T + np.outer(gap, gap)


def unit_jacobian(vector: Floats) -> Floats:
    """Return the derivative of vector/‖vector‖."""
    length = np.linalg.norm(vector)
    return (np.eye(len(vector)) - np.outer(vector, vector) / length**2) / length
