"""Linear quantile regression on many columns, by an interior point method (Portnoy and Koenker 1997).

The simplex needs more pivots with every column. This takes about ten weighted least squares fits whatever their
number, but it ends near the minimum and not on a vertex.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import gram
from pysiqr._numerics.positive_definite import solver
from pysiqr._numerics.work import checkpoint

_GAP = 1e-6  # of the loss: a bound on how far it is above its minimum
_MOST_STEPS = 60
_FIRST_MARGIN = 0.1  # of the mean absolute residual
_NEARLY = 0.9995  # of the way to a boundary
_SIGNS = np.array([1.0, -1.0])[:, None, None]


@dataclass(frozen=True)
class _Design:
    """An intercept for each of `count` levels, and then `columns` that they share."""

    columns: Floats
    count: int

    def fitted(self, theta: Floats) -> Floats:
        return theta[: self.count, None] + theta[self.count :] @ self.columns

    def least_squares(self, weights: Floats) -> Callable[[Floats], Floats]:
        """Return the weighted regression, for responses with a row for each level."""
        crossed, squares = self.columns @ weights.T, gram(self.columns, np.sqrt(weights.sum(axis=0)))
        divide = solver(np.block([[np.diag(weights.sum(axis=1)), crossed.T], [crossed, squares]]))
        return lambda y: divide(np.append((weights * y).sum(axis=1), self.columns @ (weights * y).sum(axis=0)))


def near_composite_quantile(columns: Floats, y: Floats, levels: Floats, weights: Floats, shares: Floats) -> Floats:
    """Return nearly `composite_quantile`, for an X that is transposed and may be compact.

    Each residual is split into a positive and a negative part. Each part has a slack, which is how far the row's
    score is from its bound on that side. At the minimum, every part or else its slack is zero.
    """
    design = _Design(columns, len(levels))
    theta = np.append(np.quantile(y, levels), np.zeros(len(columns)))
    residuals = y - design.fitted(theta)
    parts = np.maximum(_SIGNS * residuals, 0.0) + _FIRST_MARGIN * np.abs(residuals).mean()
    costs = slacks = np.array([levels, 1 - levels])[..., None] * np.outer(shares, weights)
    for _ in range(_MOST_STEPS):
        checkpoint()
        if not (gap := np.vdot(parts, slacks)) > _GAP * np.vdot(parts, costs):
            break
        step = _newton(design, parts, slacks)
        # Mehrotra's (1992) rule: see how far a step towards no gap would get, and aim for less than that.
        _, of_parts, of_slacks = step(0 * parts)
        left = np.vdot(parts + _room(parts, of_parts) * of_parts, slacks + _room(slacks, of_slacks) * of_slacks)
        of_theta, of_parts, of_slacks = step((left / gap) ** 3 * gap / parts.size - of_parts * of_slacks)
        share = _room(parts, of_parts)
        theta, parts = theta + share * of_theta, parts + share * of_parts
        slacks = slacks + _room(slacks, of_slacks) * of_slacks
    return theta


def _newton(design: _Design, parts: Floats, slacks: Floats) -> Callable[[Floats], tuple[Floats, Floats, Floats]]:
    """Return the changes of θ, the parts and the slacks that would give each product of those two a wanted value."""
    weights = 1 / (parts / slacks).sum(axis=0)
    regress = design.least_squares(weights)

    def step(wanted: Floats) -> tuple[Floats, Floats, Floats]:
        excess = parts - wanted / slacks
        of_theta = regress(excess[0] - excess[1])
        of_slacks = _SIGNS * (weights * (design.fitted(of_theta) - excess[0] + excess[1]))
        return of_theta, -excess - parts / slacks * of_slacks, of_slacks

    return step


def _room(values: Floats, changes: Floats) -> float:
    """Return the share of a change, at most all, that leaves the values positive."""
    return _NEARLY / max(float((-changes / values).max()), _NEARLY)
