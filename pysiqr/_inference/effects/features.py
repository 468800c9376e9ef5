"""Functions of the columns, with their derivatives. A dictionary is a list of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.spline import SplineBasis, SplinePoints


@dataclass(frozen=True)
class NaturalSpline:
    """Cubic splines with these `heights` at the knots, one for each column. Beyond the end knots they are lines."""

    knots: Floats
    heights: Floats
    is_cyclic: bool = False  # then the ends join instead

    @classmethod
    def basis(cls, knots: Floats) -> NaturalSpline:
        """Return splines that span all the others on these knots."""
        return cls(knots, np.eye(len(knots)))

    @classmethod
    def cyclic_basis(cls, knots: Floats) -> NaturalSpline:
        """Return splines that span those whose two ends join smoothly."""
        return cls(knots, np.eye(len(knots) - 1)[np.r_[: len(knots) - 1, 0]], True)

    @cached_property
    def _basis(self) -> SplineBasis:
        return SplineBasis(self._place(self.knots))

    @cached_property
    def coefficients(self) -> Floats:
        """The B-spline coefficients, which the heights and one condition for each end settle."""
        basis, widths = self._basis, np.diff(self._basis.knots)
        slopes = SplinePoints(basis.pieces, np.array([1, len(widths)]), np.array([0.0, widths[-1]])).derivative()
        bends = slopes.derivative().design().T
        ends = np.vstack([np.diff(slopes.design()).T, np.diff(bends, axis=0)]) if self.is_cyclic else bends
        conditions = np.vstack([basis.at(basis.knots).design().T, ends / np.abs(ends).max(axis=1, keepdims=True)])
        return np.linalg.inv(conditions)[:, :-2] @ self.heights

    def _place(self, u: Floats) -> Floats:
        # On knots of range one, since a cubic's coefficients can overflow in the data's units.
        return (u - self.knots[0]) / self.span

    @property
    def span(self) -> float:
        """The range of the knots."""
        return float(self.knots[-1] - self.knots[0])

    def at(self, u: Floats) -> SplinePoints:
        """Find the points among the B-splines, whose derivatives are per `span`."""
        return self._basis.at(self._place(u))

    def _of(self, points: SplinePoints) -> Floats:
        return points.curve(self.coefficients)[0] if self.heights.ndim == 1 else points.design().T @ self.coefficients

    def value(self, u: Floats) -> Floats:
        """Return a row for each u."""
        return self._of(self.at(u))

    def slope(self, u: Floats) -> Floats:
        """Return the derivative likewise."""
        return self._of(self.at(u).derivative()) / self.span

    def bend(self, u: Floats) -> Floats:
        """Return the second derivative likewise."""
        return self._of(self.at(u).derivative().derivative()) / self.span / self.span


@dataclass(frozen=True)
class Axes:
    """The linear functions (X[:, columns] − centre) @ matrix."""

    columns: Ints
    centre: Floats
    matrix: Floats

    @cached_property
    def _selection(self) -> Ints | slice:
        is_run = (np.diff(self.columns) == 1).all()
        return slice(self.columns[0], self.columns[-1] + 1) if is_run else self.columns  # a slice spares a copy

    def values(self, X: Floats) -> Floats:
        """Return a row for each of X."""
        return (self.matrix.T @ (X[:, self._selection] - self.centre).T).T  # each function's values lie together

    def combined(self, X: Floats, coefficients: Floats) -> Floats:
        """Return ``values(X) @ coefficients``, without forming the values."""
        slopes = self.matrix @ coefficients
        return Projection(self.columns, slopes).value(X) - self.centre @ slopes

    def total(self, X: Floats, weights: Floats) -> Floats:
        """Return ``weights @ values(X)`` likewise."""
        totals = weights @ X[:, self._selection] if _are_few(self.columns, X) else (weights @ X)[..., self.columns]
        return (totals - weights.sum(axis=-1, keepdims=True) * self.centre) @ self.matrix

    def slopes(self, columns: Ints) -> Floats:
        """Return the derivatives in some columns of X, with a row for each."""
        slopes = np.zeros((max(columns.max(initial=0), self.columns.max()) + 1, self.matrix.shape[1]))
        slopes[self.columns] = self.matrix
        return slopes[columns]


@dataclass(frozen=True)
class Projection:
    """The one linear function X[:, columns] @ beta."""

    columns: Ints
    beta: Floats

    def value(self, X: Floats) -> Floats:
        """Return it for each row."""
        return X[:, self.columns] @ self.beta if _are_few(self.columns, X) else X @ self.slopes(np.arange(X.shape[1]))

    def slopes(self, columns: Ints) -> Floats:
        """Return the derivatives in some columns of X."""
        return np.bincount(self.columns, self.beta, columns.max(initial=0) + 1).astype(np.float64)[columns]


def _are_few(columns: Ints, X: Floats) -> bool:
    """Tell whether picking these columns out is quicker than multiplying all."""
    return len(columns) < X.shape[1] / 2


class Features(Protocol):
    """Some functions D(x) of a row."""

    @property
    def columns(self) -> Ints:
        """The columns of X that they depend on."""

    @property
    def size(self) -> int:
        """Their number."""

    def values(self, X: Floats) -> Floats:
        """Return D, with a row for each of X."""

    def combined(self, X: Floats, coefficients: Floats) -> Floats:
        """Return ``D @ coefficients``."""

    def total(self, X: Floats, weights: Floats) -> Floats:
        """Return ``weights @ D``."""

    def slopes(self, X: Floats, coefficients: Floats, columns: Ints) -> Floats:
        """Return the derivatives of `combined` in some columns, with a row for each column."""

    def total_slopes(self, X: Floats, weights: Floats, columns: Ints) -> Floats:
        """Return Σᵢ weights[j, i]·∂Dᵢ/∂xⱼ, with a row for each j of some columns."""


@dataclass(frozen=True)
class Curves:
    """`Features` that are splines of one index. If they are `steps`, their slopes count as zero."""

    index: Projection
    splines: NaturalSpline
    steps: bool = False

    def _at(self, X: Floats) -> SplinePoints:
        return self.splines.at(self.index.value(X))

    def _chain(self, columns: Ints) -> Floats:
        """Return what turns a derivative of the B-splines into those in some columns."""
        return self.index.slopes(columns) * (not self.steps) / self.splines.span

    @property
    def columns(self) -> Ints:
        """See `Features.columns`."""
        return self.index.columns

    @property
    def size(self) -> int:
        """See `Features.size`."""
        return self.splines.heights.shape[1]

    def values(self, X: Floats) -> Floats:
        """See `Features.values`."""
        return self.splines.value(self.index.value(X))

    def combined(self, X: Floats, coefficients: Floats) -> Floats:
        """See `Features.combined`."""
        return self._at(X).curve(self.splines.coefficients @ coefficients)[0]

    def total(self, X: Floats, weights: Floats) -> Floats:
        """See `Features.total`."""
        return self._at(X).sums(weights) @ self.splines.coefficients

    def slopes(self, X: Floats, coefficients: Floats, columns: Ints) -> Floats:
        """See `Features.slopes`."""
        return np.outer(self._chain(columns), self._at(X).curve(self.splines.coefficients @ coefficients)[1])

    def total_slopes(self, X: Floats, weights: Floats, columns: Ints) -> Floats:
        """See `Features.total_slopes`."""
        return self._chain(columns)[:, None] * (
            weights @ self._at(X).derivative().design().T @ self.splines.coefficients
        )


@dataclass(frozen=True)
class Lines:
    """`Features` that are linear in some columns, each times one factor.

    The factor is one; or an `index` plus `shift`; or the slope of a `link` along that index.
    """

    axes: Axes
    index: Projection | None = None
    shift: float = 0.0
    link: NaturalSpline | None = None

    @cached_property
    def columns(self) -> Ints:
        """See `Features.columns`."""
        return self.axes.columns if self.index is None else np.union1d(self.axes.columns, self.index.columns)

    @property
    def size(self) -> int:
        """See `Features.size`."""
        return self.axes.matrix.shape[1]

    def _factor(self, X: Floats) -> Floats:
        if self.index is None:
            return np.ones(len(X))
        return self.index.value(X) + self.shift if self.link is None else self.link.slope(self.index.value(X))

    def _factor_slope(self, X: Floats, index: Projection) -> Floats:
        return np.ones(len(X)) if self.link is None else self.link.bend(index.value(X))

    def values(self, X: Floats) -> Floats:
        """See `Features.values`."""
        return self.axes.values(X) * self._factor(X)[:, None]

    def combined(self, X: Floats, coefficients: Floats) -> Floats:
        """See `Features.combined`."""
        return self.axes.combined(X, coefficients) * self._factor(X)

    def total(self, X: Floats, weights: Floats) -> Floats:
        """See `Features.total`."""
        return self.axes.total(X, weights * self._factor(X))

    def slopes(self, X: Floats, coefficients: Floats, columns: Ints) -> Floats:
        """See `Features.slopes`."""
        slopes = np.outer(self.axes.slopes(columns) @ coefficients, self._factor(X))
        if self.index is not None:
            along = self._factor_slope(X, self.index) * self.axes.combined(X, coefficients)
            slopes += np.outer(self.index.slopes(columns), along)
        return slopes

    def total_slopes(self, X: Floats, weights: Floats, columns: Ints) -> Floats:
        """See `Features.total_slopes`."""
        totals = (weights @ self._factor(X))[:, None] * self.axes.slopes(columns)
        if self.index is not None:
            along = self.axes.total(X, weights * self._factor_slope(X, self.index))
            totals += self.index.slopes(columns)[:, None] * along
        return totals


@dataclass(frozen=True)
class Multiplied:
    """`Features` that are other ones times `index` plus `shift`, as a smooth term is by its ``by``."""

    inner: Features
    index: Projection
    shift: float

    @cached_property
    def columns(self) -> Ints:
        """See `Features.columns`."""
        return np.union1d(self.inner.columns, self.index.columns)

    @property
    def size(self) -> int:
        """See `Features.size`."""
        return self.inner.size

    def _factor(self, X: Floats) -> Floats:
        return self.index.value(X) + self.shift

    def values(self, X: Floats) -> Floats:
        """See `Features.values`."""
        return self.inner.values(X) * self._factor(X)[:, None]

    def combined(self, X: Floats, coefficients: Floats) -> Floats:
        """See `Features.combined`."""
        return self.inner.combined(X, coefficients) * self._factor(X)

    def total(self, X: Floats, weights: Floats) -> Floats:
        """See `Features.total`."""
        return self.inner.total(X, weights * self._factor(X))

    def slopes(self, X: Floats, coefficients: Floats, columns: Ints) -> Floats:
        """See `Features.slopes`."""
        along = np.outer(self.index.slopes(columns), self.inner.combined(X, coefficients))
        return self.inner.slopes(X, coefficients, columns) * self._factor(X) + along

    def total_slopes(self, X: Floats, weights: Floats, columns: Ints) -> Floats:
        """See `Features.total_slopes`."""
        along = self.index.slopes(columns)[:, None] * (weights @ self.inner.values(X))
        return self.inner.total_slopes(X, weights * self._factor(X), columns) + along
