"""The joint covariance of directions, links and linear terms, and its way to any prediction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.batch import CHUNK_ROWS, Scaling, offsets_of
from pysiqr._engine.model import Linearisation, Model
from pysiqr._engine.terms import CurveAtRows
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.domain import Domain
from pysiqr._numerics.response import mean_slope
from pysiqr._numerics.spline import SplinePoints

_SMALL_MOVE = 1e-4  # in standard deviations of the columns


@dataclass(frozen=True)
class Joint:
    """A model in the engine's units with the covariance of its parameters θ. It is plain data.

    Attributes
    ----------
    domains : tuple of Domain
        That of each standardised index.
    linearity : tuple
        Wald's statistic that the first link is a line, and its degrees of freedom.
    dof : float
        The degrees of freedom of the variances, which only few clusters or long lags make finite.
    n_clusters, n_replicates : int, optional
        What the covariance rests on.
    more_bias : ndarray of shape (size, bends), optional
        A square root of what `cov` would gain if the true links were rougher than the fitted ones.
    """

    model: Model
    scaling: Scaling
    domains: tuple[Domain, ...]
    cov: Floats
    linearity: tuple[float, int]
    dof: float = np.inf
    n_clusters: int | None = None
    n_replicates: int | None = None
    more_bias: Floats | None = None

    def with_more_bias(self) -> Joint:
        """Widen the covariance for a simultaneous band, which must hold even where the smoothing bias is greatest."""
        return self if self.more_bias is None else replace(self, cov=self.cov + self.more_bias @ self.more_bias.T)

    @property
    def test_dof(self) -> float:
        """The degrees of freedom of the whole covariance, which a test of many restrictions must allow for."""
        return self.dof if self.n_replicates is None else min(self.dof, self.n_replicates - 1)

    def variance(self, gradient: Floats) -> Floats:
        """Return the variance of functions of θ, from their gradients in the columns."""
        return np.maximum(np.einsum("i...,i...->...", self.cov @ gradient, gradient), 0.0)

    def jacobian(self, X: Floats) -> Floats:
        """Return ∂η/∂θ, with a column for each row of X."""
        return self.scaling.y_scale * self._continued(self.scaling.columns(X)).jacobian()

    def _continued(self, columns: Floats) -> Linearisation:
        """Evaluate the model with each link going on along its chords."""
        at = self.model.linearise(columns)
        curves = list(map(_continued_curve, at.curves, self.domains))
        return replace(at, eta=sum((curve.values for curve in curves), at.linear.values), curves=curves)

    def standard_errors(self, X: Floats) -> Floats:
        """Return those of η."""
        parts = (self.variance(self.jacobian(X[k : k + CHUNK_ROWS])) for k in range(0, len(X) or 1, CHUNK_ROWS))
        return np.sqrt(np.concatenate(list(parts)))

    def gradient(self, X: Floats, shares: Floats) -> Floats:
        """Return the gradient of the predictions' weighted sum."""
        return self._gradient(self.scaling.columns(X), offsets_of(X, self.scaling.offsets), shares)

    def _gradient(self, columns: Floats, offsets: Floats | float, shares: Floats) -> Floats:
        at, scaling = self._continued(columns), self.scaling
        return scaling.y_scale * at.gradient(shares * mean_slope(scaling.response, scaling.y_centre + at.eta + offsets))

    def slope_gradient(self, X: Floats, change: Floats, shares: Floats) -> Floats:
        """Return the gradient of the weighted sum of the predictions' derivatives along `change`."""
        columns, move = self.scaling.columns(X), np.vstack([np.zeros(len(X)), (change / self.scaling.scale).T])
        step = _SMALL_MOVE / (np.abs(move).max() or 1.0)
        offsets, moved = (offsets_of(own, self.scaling.offsets) for own in (X, change))
        ahead, behind = (self._gradient(columns + s * move, offsets + s * moved, shares) for s in (step, -step))
        return (ahead - behind) / (2 * step)

    def term_jacobian(self, k: int, index: Floats, beta: Floats, axis: Floats) -> Floats:
        """Return ∂gₖ/∂θ at values of Xβ, for rows that differ from the mean row only along `axis`.

        The first link includes the intercept and the mean of the linear terms. Later ones are taken as
        the difference from their value at the mean row.
        """
        centre = self.scaling.centre
        rows = centre + np.outer(np.append(index, centre @ beta) - centre @ beta, axis / (axis @ beta or 1.0))
        jacobian = self.jacobian(rows)
        _, link, _, turn = self.model.places[k]
        own = np.zeros((len(jacobian), 1))
        own[link.start : turn.stop] = 1.0
        at_mean = jacobian[:, -1:]
        return own * (jacobian[:, :-1] - at_mean) + (at_mean if k == 0 else 0.0)

    def linear_errors(self) -> Floats:
        """Return the standard errors of the linear terms' coefficients."""
        count, columns = self.model.linear.df, self.model.linear.columns[1:] - 1
        return self.scaling.y_scale * np.sqrt(np.abs(self.cov.diagonal()[1:count])) / self.scaling.scale[columns]


@dataclass(frozen=True)
class _ContinuedPoints(SplinePoints):
    """Points whose B-splines go on beyond a domain: `chords` has their slopes there, and `overshoots` the distances."""

    chords: Floats
    overshoots: Floats

    def design(self, out: Floats | None = None) -> Floats:
        out = super().design(out)
        out += self.chords @ self.overshoots
        return out

    def sums(self, factors: Floats) -> Floats:
        return super().sums(factors) + self.chords @ (self.overshoots @ factors)


def _continued_curve(curve: CurveAtRows, domain: Domain) -> CurveAtRows:
    if not (beyond := domain.beyond(curve.index)).any():
        return curve
    basis, coefficients = curve.term.basis, curve.term.coefficients
    held, overshoots = basis.at(curve.index.clip(*domain.ends)), domain.overshoots(curve.index)
    chords = domain.chords(lambda u: basis.at(u).design())
    (values, slopes), lines = held.curve(coefficients), coefficients @ chords
    return replace(
        curve,
        points=_ContinuedPoints(held.pieces, held.cells, held.offsets, chords, overshoots),
        values=values + lines @ overshoots,
        slopes=np.where(beyond, lines @ (overshoots != 0), slopes),
    )
