"""Functions of the columns, with their derivatives. A dictionary is a list of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy

from pysiqr._numerics.arrays import Floats, Ints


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
    def _cubics(self) -> scipy.interpolate.CubicSpline:
        # On knots of range one, since a cubic's coefficients can overflow in the data's units.
        ends = "periodic" if self.is_cyclic else "natural"
        return scipy.interpolate.CubicSpline(self._place(self.knots), self.heights, bc_type=ends)

    def _place(self, u: Floats) -> Floats:
        return (u - self.knots[0]) / np.ptp(self.knots)

    def value(self, u: Floats) -> Floats:
        """Return a row for each u."""
        place = self._place(u)
        values, outside = self._cubics(inside := place.clip(0, 1)), place != inside
        values[outside] += (self._cubics(inside[outside], 1).T * (place - inside)[outside]).T
        return values

    def slope(self, u: Floats, order: int = 1) -> Floats:
        """Return the first or the second derivative."""
        return self._cubics(self._place(u).clip(0, 1), order) / np.ptp(self.knots) / np.ptp(self.knots) ** (order - 1)


@dataclass(frozen=True)
class Axes:
    """The linear functions (X[:, columns] − centre) @ matrix."""

    columns: Ints
    centre: Floats
    matrix: Floats

    def _own(self, X: Floats) -> Floats:
        first, last = self.columns[[0, -1]]
        return X[:, first : last + 1] if (np.diff(self.columns) == 1).all() else X[:, self.columns]  # spare a copy

    def values(self, X: Floats) -> Floats:
        """Return a row for each of X."""
        return (self._own(X) - self.centre) @ self.matrix

    def combined(self, X: Floats, coefficients: Floats) -> Floats:
        """Return ``values(X) @ coefficients``, without forming the values."""
        slopes = self.matrix @ coefficients
        return self._own(X) @ slopes - self.centre @ slopes

    def total(self, X: Floats, weights: Floats) -> Floats:
        """Return ``weights @ values(X)`` likewise."""
        return (weights @ self._own(X) - weights.sum() * self.centre) @ self.matrix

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
        return X[:, self.columns] @ self.beta if len(self.columns) < X.shape[1] / 2 else X @ self.slopes(_all(X))

    def slopes(self, columns: Ints) -> Floats:
        """Return the derivatives in some columns of X."""
        return np.bincount(self.columns, self.beta, columns.max(initial=0) + 1).astype(np.float64)[columns]


def _all(X: Floats) -> Ints:
    return np.arange(X.shape[1])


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
        """Return the derivatives of `combined` in some columns, with a row for each of X."""

    def total_slopes(self, X: Floats, weights: Floats, columns: Ints) -> Floats:
        """Return Σᵢ weights[i, j]·∂Dᵢ/∂xⱼ, with a row for each j of some columns."""


@dataclass(frozen=True)
class Curves:
    """`Features` that are splines of one index. If they are `steps`, their slopes count as zero."""

    index: Projection
    splines: NaturalSpline
    steps: bool = False

    def _slopes(self, X: Floats) -> Floats:
        return self.splines.slope(self.index.value(X)) * (not self.steps)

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
        return self.values(X) @ coefficients

    def total(self, X: Floats, weights: Floats) -> Floats:
        """See `Features.total`."""
        return weights @ self.values(X)

    def slopes(self, X: Floats, coefficients: Floats, columns: Ints) -> Floats:
        """See `Features.slopes`."""
        return np.outer(self._slopes(X) @ coefficients, self.index.slopes(columns))

    def total_slopes(self, X: Floats, weights: Floats, columns: Ints) -> Floats:
        """See `Features.total_slopes`."""
        return self.index.slopes(columns)[:, None] * (weights.T @ self._slopes(X))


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
        return np.ones(len(X)) if self.link is None else self.link.slope(index.value(X), 2)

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
        slopes = np.outer(self._factor(X), self.axes.slopes(columns) @ coefficients)
        if self.index is not None:
            along = self._factor_slope(X, self.index) * self.axes.combined(X, coefficients)
            slopes += np.outer(along, self.index.slopes(columns))
        return slopes

    def total_slopes(self, X: Floats, weights: Floats, columns: Ints) -> Floats:
        """See `Features.total_slopes`."""
        totals = (self._factor(X) @ weights)[:, None] * self.axes.slopes(columns)
        if self.index is not None:
            along = weights * self._factor_slope(X, self.index)[:, None]
            totals += self.index.slopes(columns)[:, None] * (along.T @ self.axes.values(X))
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
        along = np.outer(self.inner.combined(X, coefficients), self.index.slopes(columns))
        return self.inner.slopes(X, coefficients, columns) * self._factor(X)[:, None] + along

    def total_slopes(self, X: Floats, weights: Floats, columns: Ints) -> Floats:
        """See `Features.total_slopes`."""
        along = self.index.slopes(columns)[:, None] * (weights.T @ self.inner.values(X))
        return self.inner.total_slopes(X, weights * self._factor(X)[:, None], columns) + along
