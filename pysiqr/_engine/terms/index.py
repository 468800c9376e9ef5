"""An index, whose weights may have given signs, or be smooth in a lag."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import scipy

from pysiqr._engine.batch import Batch
from pysiqr._engine.terms.curve import CurveTerm
from pysiqr._numerics.arrays import Floats

_AT_BOUND = 1e-7  # a smaller weight in a standardised index is a zero, up to the rounding of a constrained step


def lag_curvature(lags: Sequence[tuple[int, int]], scale: Floats) -> Floats:
    """Return the rows of `Index.curvature` for one variable, given as pairs of a column of X and its lag.

    The curve is taken along log(1 + lag), since effects change faster over the first lags than over the last.
    """
    columns, steps = np.array(lags).T
    gaps, rows = np.diff(np.log1p(steps)), np.zeros((len(lags) - 2, len(scale) + 1))
    slopes = np.diff(np.diag(scale[columns].mean() / scale[columns]), axis=0) / gaps[:, None]
    rows[:, columns + 1] = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
    return rows


@dataclass(frozen=True)
class Index(CurveTerm):
    """A link along a combination of columns, which is estimated too.

    Attributes
    ----------
    signs : ndarray of shape (p + 1,), optional
        The sign that each entry of `beta` must have, or 0.
    curvature : ndarray of shape (k, p + 1), optional
        Maps `beta` to the second differences of the weights of lags. Their sum of squares is penalised.
    lag_smoothing, df_saved : float
        The λ of that penalty, and the degrees of freedom that it takes from the direction.
    """

    signs: Floats | None = None
    curvature: Floats | None = None
    lag_smoothing: float = 0.0
    df_saved: float = 0.0

    is_index: ClassVar[bool] = True

    @property
    def df(self) -> float:
        """See `Term.df`."""
        return super().df - self.df_saved

    def with_signs(self, signs: Floats) -> Self:
        """Move to the nearest index whose weights have these signs, or the opposite ones, for a falling link."""
        columns = self.columns[1:]
        whiten = np.linalg.inv(self.whitening[columns])
        target, nearest = whiten @ self.beta[columns], []
        for side in (signs, -signs):
            bounds = np.where(side[columns] > 0, 0.0, -np.inf), np.where(side[columns] < 0, 0.0, np.inf)
            nearest.append((scipy.optimize.lsq_linear(whiten, target, bounds, method="bvls"), side))
        found, side = min(nearest, key=lambda each: each[0].cost)
        beta = self.beta.copy()
        beta[columns] = found.x
        return replace(self, beta=beta, signs=side)

    def constraints(self) -> tuple[Floats, Floats]:
        """See `CurveTerm.constraints`."""
        rows, slack = super().constraints()
        if self.signs is None or not self.tangent.shape[1]:
            return rows, slack
        bound = (self.signs != 0) & self.tangent.any(axis=1)
        turns = np.pad(self.signs[bound, None] * self.tangent[bound], ((0, 0), (len(self.link), 0)))
        return np.vstack([rows, turns]), np.append(slack, np.abs(self.beta[bound]))

    def moved(self, step: Floats) -> Self:
        """See `Term.moved`."""
        term = super().moved(step)
        if self.signs is None or not self.tangent.shape[1]:
            return term
        return replace(term, beta=np.where((self.signs != 0) & (self.signs * term.beta < _AT_BOUND), 0.0, term.beta))

    def place_knots(self, batch: Batch) -> tuple[Self, float]:
        """See `CurveTerm.place_knots`. The tangent is turned so that the penalty is diagonal, and on its last steps."""
        term, constant = super().place_knots(batch)
        if self.curvature is None:
            return term, constant
        axes = np.linalg.svd(self.curvature @ term.tangent)[2]
        return replace(term, tangent=term.tangent @ axes[::-1].T), constant

    @cached_property
    def rough_turns(self) -> tuple[Floats, Floats]:
        """How far `beta` lies from a smooth one along each penalised step of the tangent, and that step's cost."""
        if self.curvature is None or not self.tangent.shape[1]:
            return np.empty(0), np.empty(0)
        bends = self.curvature @ self.tangent[:, -len(self.curvature) :]
        costs = np.sum(bends * bends, axis=0)
        return self.curvature @ self.beta @ bends / costs, costs

    def penalty(self) -> tuple[Floats, Floats]:
        """See `Term.penalty`."""
        (parameters, weights), (sizes, costs) = super().penalty(), self.rough_turns
        first = len(weights) - len(costs)
        parameters[first:], weights[first:] = sizes, self.lag_smoothing * costs
        return parameters, weights
