"""Basis functions of the columns, with their derivatives. A dictionary is a list of blocks of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, block_diagonal
from pysiqr._numerics.matrices import is_compact, standardised_columns
from pysiqr._numerics.spline import SplineBasis, SplinePoints

T = TypeVar("T")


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


class Points:
    """Some rows of X, in the user's units, with whatever features have worked out for them already."""

    def __init__(self, X: Floats) -> None:
        self.X = X if is_compact(X) else np.asfortranarray(X)  # it is read by columns
        self._found: dict[Callable[[Points], Any], Any] = {}

    def once(self, function: Callable[[Points], T]) -> T:
        """Return ``function(self)``."""
        if function not in self._found:
            self._found[function] = function(self)
        return self._found[function]


class Features(Protocol):
    """Some functions D(x) of a row."""

    @property
    def columns(self) -> Ints:
        """The columns of X that they depend on."""

    @property
    def size(self) -> int:
        """Their number."""

    def design(self, rows: Points) -> Floats:
        """Return D, with shape (size, n)."""

    def values(self, rows: Points, coefficients: Floats) -> Floats:
        """Return ``coefficients @ D``, without forming D."""

    def sums(self, rows: Points, weights: Floats) -> Floats:
        """Return ``D @ weights``, without forming D."""

    def slopes(self, rows: Points, coefficients: Floats, columns: Ints) -> Floats:
        """Return the derivatives of `values` in some columns, with shape (columns, n) or (columns, 1)."""

    def slope_sums(self, rows: Points, weights: Floats, columns: Ints) -> Floats:
        """Return Σᵢ weights[j, i]·∂Dᵢ/∂xⱼ for each j of some columns, with shape (columns, size)."""


def _entries(known: Ints, values: Floats, wanted: Ints) -> Floats:
    """Look up the values of the `wanted` columns among those of the `known` ones. Any other has zeros."""
    places = np.full(max(wanted.max(initial=0), known.max()) + 1, -1)
    places[known] = np.arange(len(known))
    return (values[places[wanted]].T * (places[wanted] >= 0)).T


def _are_few(columns: Ints, X: Floats) -> bool:
    """Tell whether picking these columns out is quicker than multiplying all."""
    return len(columns) < X.shape[1] / 2


@dataclass(frozen=True, eq=False)
class Projection:
    """The one linear function X[:, columns] @ beta + shift."""

    columns: Ints
    beta: Floats
    shift: float = 0.0

    @classmethod
    def of(cls, beta: Floats, shift: float = 0.0) -> Projection:
        """Take coefficients for all columns, of which some are not zero."""
        return cls(np.flatnonzero(beta), beta[beta != 0], shift)

    def value(self, rows: Points) -> Floats:
        """Return it for each row."""
        X = rows.X
        if len(self.columns) == 1:
            return X[:, self.columns[0]] * self.beta[0] + self.shift
        if _are_few(self.columns, X):
            return X[:, self.columns] @ self.beta + self.shift
        return X @ self.slopes(np.arange(X.shape[1])) + self.shift

    def slopes(self, columns: Ints) -> Floats:
        """Return the derivatives in some columns of X."""
        return _entries(self.columns, self.beta, columns)


@dataclass(frozen=True, eq=False)
class Lines:
    """The `Features` (X[:, columns] − centre) @ matrix."""

    columns: Ints
    centre: Floats
    matrix: Floats

    @classmethod
    def joined(cls, parts: Sequence[Lines]) -> Lines:
        """Put the lines of different columns in one block."""
        columns, centre = np.concatenate([p.columns for p in parts]), np.concatenate([p.centre for p in parts])
        return cls(columns, centre, block_diagonal([part.matrix for part in parts]))

    @property
    def size(self) -> int:
        """See `Features.size`."""
        return self.matrix.shape[1]

    def design(self, rows: Points) -> Floats:
        """See `Features.design`."""
        return self.matrix.T @ (np.asarray(rows.X[:, self.columns]) - self.centre).T

    def values(self, rows: Points, coefficients: Floats) -> Floats:
        """See `Features.values`."""
        slopes = self.matrix @ coefficients
        return Projection(self.columns, slopes, -float(self.centre @ slopes)).value(rows)

    def sums(self, rows: Points, weights: Floats) -> Floats:
        """See `Features.sums`. Several rows of weights give as many rows of sums."""
        totals = (
            weights @ rows.X[:, self.columns]
            if _are_few(self.columns, rows.X)
            else (weights @ rows.X)[..., self.columns]
        )
        return (totals - weights.sum(axis=-1, keepdims=True) * self.centre) @ self.matrix

    def gradients(self, columns: Ints) -> Floats:
        """Return the derivatives of the features in some columns, with shape (columns, size)."""
        return _entries(self.columns, self.matrix, columns)

    def slopes(self, rows: Points, coefficients: Floats, columns: Ints) -> Floats:
        """See `Features.slopes`."""
        return _entries(self.columns, self.matrix @ coefficients, columns)[:, None]

    def slope_sums(self, rows: Points, weights: Floats, columns: Ints) -> Floats:
        """See `Features.slope_sums`."""
        return weights.sum(axis=1, keepdims=True) * self.gradients(columns)


class FixedEffects(Lines):
    """`Lines` with a diagonal matrix and a centre of zero, whose design stays as compact as X is."""

    def design(self, rows: Points) -> Floats:
        """See `Features.design`."""
        return standardised_columns(rows.X[:, self.columns], self.centre, 1 / self.matrix.diagonal())[1:]


@dataclass(frozen=True, eq=False)
class Curves:
    """`Features` that are splines of one index. If they are `steps`, their slopes count as zero."""

    index: Projection
    splines: NaturalSpline
    steps: bool = False

    def _located(self, rows: Points) -> SplinePoints:
        return self.splines.at(rows.once(self.index.value))

    def _chain_rule(self, columns: Ints) -> Floats:
        """Return what turns a derivative of the B-splines into those in some columns."""
        return self.index.slopes(columns)[:, None] * (not self.steps) / self.splines.span

    @property
    def columns(self) -> Ints:
        """See `Features.columns`."""
        return self.index.columns

    @property
    def size(self) -> int:
        """See `Features.size`."""
        return self.splines.heights.shape[1]

    def design(self, rows: Points) -> Floats:
        """See `Features.design`."""
        return self.splines.coefficients.T @ rows.once(self._located).design()

    def values(self, rows: Points, coefficients: Floats) -> Floats:
        """See `Features.values`."""
        return rows.once(self._located).curve(self.splines.coefficients @ coefficients)[0]

    def sums(self, rows: Points, weights: Floats) -> Floats:
        """See `Lines.sums`."""
        sums = (
            rows.once(self._located).sums(weights)
            if weights.ndim == 1
            else weights @ rows.once(self._located).design().T
        )
        return sums @ self.splines.coefficients

    def slopes(self, rows: Points, coefficients: Floats, columns: Ints) -> Floats:
        """See `Features.slopes`."""
        return self._chain_rule(columns) * rows.once(self._located).curve(self.splines.coefficients @ coefficients)[1]

    def slope_sums(self, rows: Points, weights: Floats, columns: Ints) -> Floats:
        """See `Features.slope_sums`."""
        slopes = rows.once(self._located).derivative()
        sums = slopes.sums(weights[0])[None] if len(weights) == 1 else weights @ slopes.design().T
        return self._chain_rule(columns) * (sums @ self.splines.coefficients)


@dataclass(frozen=True, eq=False)
class Products:
    """`Features` that are products of two of some `lines`. `pairs` has shape (2, size)."""

    lines: Lines
    pairs: Ints

    @property
    def columns(self) -> Ints:
        """See `Features.columns`."""
        return self.lines.columns[self.lines.matrix[:, np.unique(self.pairs)].any(axis=1)]

    @property
    def size(self) -> int:
        """See `Features.size`."""
        return self.pairs.shape[1]

    def select(self, kept: np.ndarray) -> Products:
        """Keep the marked products."""
        return replace(self, pairs=self.pairs[:, kept])

    def _quadratic_form(self, coefficients: Floats) -> Floats:
        form = np.zeros((self.lines.size,) * 2)
        form[*self.pairs] = coefficients
        return form + form.T

    def design(self, rows: Points) -> Floats:
        """See `Features.design`."""
        z, design = rows.once(self.lines.design), np.empty((self.size, len(rows.X)))
        for out, first, second in zip(design, *self.pairs, strict=True):  # which spares two copies of the design
            np.multiply(z[first], z[second], out=out)
        return design

    def values(self, rows: Points, coefficients: Floats) -> Floats:
        """See `Features.values`."""
        z = rows.once(self.lines.design)
        return np.einsum("ij,ij->j", self._quadratic_form(coefficients) @ z, z) / 2

    def sums(self, rows: Points, weights: Floats) -> Floats:
        """See `Features.sums`."""
        z = rows.once(self.lines.design)
        return (z * weights @ z.T)[*self.pairs]

    def slopes(self, rows: Points, coefficients: Floats, columns: Ints) -> Floats:
        """See `Features.slopes`."""
        return self.lines.gradients(columns) @ self._quadratic_form(coefficients) @ rows.once(self.lines.design)

    def slope_sums(self, rows: Points, weights: Floats, columns: Ints) -> Floats:
        """See `Features.slope_sums`."""
        gradients, sums, (first, second) = self.lines.gradients(columns), self.lines.sums(rows, weights), self.pairs
        return gradients[:, first] * sums[:, second] + gradients[:, second] * sums[:, first]


@dataclass(frozen=True, eq=False)
class Multiplied:
    """`Features` that are other ones times a factor: an `index`, or the slope of a `link` along that index."""

    inner: Lines | Curves
    index: Projection
    link: NaturalSpline | None = None

    @cached_property
    def columns(self) -> Ints:
        """See `Features.columns`."""
        return np.union1d(self.inner.columns, self.index.columns)

    @property
    def size(self) -> int:
        """See `Features.size`."""
        return self.inner.size

    def _factor(self, rows: Points) -> Floats:
        return rows.once(self.index.value) if self.link is None else self.link.slope(rows.once(self.index.value))

    def _factor_slope(self, rows: Points) -> Floats | float:
        return 1.0 if self.link is None else self.link.bend(rows.once(self.index.value))

    def design(self, rows: Points) -> Floats:
        """See `Features.design`."""
        return self.inner.design(rows) * rows.once(self._factor)

    def values(self, rows: Points, coefficients: Floats) -> Floats:
        """See `Features.values`."""
        return self.inner.values(rows, coefficients) * rows.once(self._factor)

    def sums(self, rows: Points, weights: Floats) -> Floats:
        """See `Features.sums`."""
        return self.inner.sums(rows, weights * rows.once(self._factor))

    def slopes(self, rows: Points, coefficients: Floats, columns: Ints) -> Floats:
        """See `Features.slopes`."""
        along = np.outer(
            self.index.slopes(columns), rows.once(self._factor_slope) * self.inner.values(rows, coefficients)
        )
        return self.inner.slopes(rows, coefficients, columns) * rows.once(self._factor) + along

    def slope_sums(self, rows: Points, weights: Floats, columns: Ints) -> Floats:
        """See `Features.slope_sums`."""
        along = self.index.slopes(columns)[:, None] * self.inner.sums(rows, weights * rows.once(self._factor_slope))
        return self.inner.slope_sums(rows, weights * rows.once(self._factor), columns) + along
