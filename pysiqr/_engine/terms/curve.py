"""One term of the model: an index, and a penalised spline along it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import tangent_basis
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.spline import SplineBasis
from pysiqr._numerics.weighted import Distribution

FENCE = 8.0  # an index value this many spreads from the centre is an outlier
_KNOT_TAIL = 0.002  # the share of rows at each end that has no say in where the inner knots lie
_FEWEST_SPLINES, _MOST_SPLINES = 8, 24


def default_size(n: float) -> int:
    """Return the number of B-splines to begin with, which grows at the usual rate of n^(1/5)."""
    return int(min(max(round(4 * n**0.2), _FEWEST_SPLINES), _MOST_SPLINES))


@dataclass(frozen=True)
class Term:
    """g(u), with u = beta @ batch.columns and g a cubic spline that is zero near the centre.

    The link's parameters are its slope at the centre, then its *bends*: the changes of slope
    from one B-spline coefficient to the next. The penalty is λ/2 times the bends' sum of squares,
    so a line is free.

    Attributes
    ----------
    columns : ndarray of int
        The rows of ``batch.columns`` that the index uses, the ones among them.
    beta : ndarray of shape (p + 1,)
        The index's constant and coefficients.
    whitening : ndarray of shape (p + 1, k)
        Uncorrelated combinations of the columns, of unit variance.
    tangent : ndarray of shape (p + 1, k − 1)
        The ways in which `beta` can turn while the index keeps its mean and, at first, its spread.
    to_spline : ndarray of shape (m, m − 1)
        Maps `link` to B-spline coefficients.
    link : ndarray of shape (m − 1,)
        The slope and the bends.
    smoothing : float
        λ.
    origin : int
        The term's place in `Structure.terms`, or beyond them for a further index.
    monotone : bool
        The B-spline coefficients may not fall, and so neither can the link.
    """

    columns: Ints
    beta: Floats
    whitening: Floats
    tangent: Floats
    basis: SplineBasis
    to_spline: Floats
    link: Floats
    smoothing: float = 0.0
    origin: int = 0
    monotone: bool = False

    @classmethod
    def line(
        cls, columns: Ints, beta: Floats, whitening: Floats, slope: float, origin: int = 0, monotone: bool = False
    ) -> Term:
        """Return slope · u, which is ready to be fitted once it is `reknotted`."""
        basis = SplineBasis(np.array([-1.0, 1.0]))
        return cls(
            columns,
            beta,
            whitening,
            whitening[:, :0],
            basis,
            _to_spline(basis),
            np.array([slope, 0.0, 0.0]),
            0.0,
            origin,
            monotone,
        )

    @property
    def size(self) -> int:
        """The number of parameters: those of the link, then those of the direction."""
        return len(self.link) + self.tangent.shape[1]

    @property
    def coefficients(self) -> Floats:
        """The link's B-spline coefficients."""
        return self.to_spline @ self.link

    @cached_property
    def tangent_inverse(self) -> Floats:
        """Maps a change in `beta` back to a step."""
        return np.linalg.pinv(self.tangent)

    def moved(self, step: Floats) -> Term:
        """Add a step in the parameters."""
        m = len(self.link)
        return replace(self, link=self.link + step[:m], beta=self.beta + self.tangent @ step[m:])

    def held(self) -> Term:
        """Fix the direction."""
        return replace(self, tangent=self.tangent[:, :0])

    def reknotted(self, batch: Batch, size: int) -> tuple[Term, float]:
        """Standardise the index, and lay `size` B-splines along it.

        Returns nearly the same function less a constant, and that constant.
        """
        u = self.beta @ batch.columns
        distribution = Distribution(u, batch.weights)
        middle, spread = distribution.location_and_scale()
        weights = (np.abs(u - middle) <= FENCE * spread) * (1.0 if batch.weights is None else batch.weights)
        weights /= weights.sum()
        means = batch.columns @ weights
        centre = float(self.beta @ means)
        covariances = batch.columns @ (weights * (u - centre))
        sd = float(np.sqrt(max(float(self.beta @ covariances), 0.0)))
        beta = self.beta / sd
        beta[0] -= centre / sd

        normal = covariances @ self.whitening
        tangent = tangent_basis(normal / np.linalg.norm(normal), self.whitening)
        tangent[0] -= means @ tangent

        knots = _place_knots(distribution, middle - FENCE * spread, middle + FENCE * spread, size)
        basis = SplineBasis((knots - centre) / sd)
        coefficients = basis.interpolate(self.basis.at(centre + sd * basis.greville).curve(self.coefficients)[0])
        term = replace(self, beta=beta, tangent=tangent, basis=basis, to_spline=_to_spline(basis))
        return term.with_coefficients(coefficients)

    def with_coefficients(self, coefficients: Floats) -> tuple[Term, float]:
        """Return the term with these B-spline coefficients less a constant, and that constant."""
        coefficients = np.maximum.accumulate(coefficients) if self.monotone else coefficients
        parameters = np.linalg.solve(np.column_stack([np.ones(len(coefficients)), self.to_spline]), coefficients)
        return replace(self, link=parameters[1:]), float(parameters[0])

    def values(self, columns: Floats) -> Floats:
        """Return g(u) for each row."""
        return self.basis.at(self.beta @ columns).curve(self.coefficients)[0]

    def span(self) -> float:
        """Return the length of the index over which the link is smoothed, without any far outliers."""
        return float(min(self.basis.knots[-1], FENCE) - max(self.basis.knots[0], -FENCE))


def _place_knots(index: Distribution, lowest: float, highest: float, size: int) -> Floats:
    """Average an even grid and a grid of quantiles. The even one keeps knots apart on tied values."""
    shares = np.arange(size - 2) / (size - 3)
    quantiles = index.quantiles(_KNOT_TAIL + (1 - 2 * _KNOT_TAIL) * shares).clip(lowest, highest)
    low, high = index.values[0], index.values[-1]
    if quantiles[-1] - quantiles[0] < 1e-9 * (high - low):
        return low + (high - low) * shares
    knots = (quantiles + quantiles[0] + (quantiles[-1] - quantiles[0]) * shares) / 2
    knots[0], knots[-1] = low, high
    return knots


def _to_spline(basis: SplineBasis) -> Floats:
    """Return the line, then for each bend a ramp that rises away from the centre.

    Every bend costs the same, so where rows are sparse and knots far apart, the link is stiffer.
    """
    points = basis.greville
    corners = points[1:-1]
    ramps = np.maximum((points[:, None] - corners) * np.where(corners < 0, -1.0, 1.0), 0.0)
    return np.column_stack([points, ramps])
