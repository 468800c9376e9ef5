"""The fitted model, in the user's units. Every method returns one; it predicts, and it is what a file holds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.losses.censoring import FollowUp
from pysiqr._engine.panel import UnitEffects
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Multiplier
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.links import Curve, Domain, Link, SplineLink
from pysiqr._numerics.matrices import project
from pysiqr._numerics.response import Response, mean_of, mean_slope
from pysiqr._numerics.spline import SplineBasis
from pysiqr._numerics.support import Support, bounds_of

_ANY_VALUE = Support()
_FLAT_ENDS = (-1.0, 1.0)
_GRID_ROWS = 50_000  # are enough to place a grid along the index


@dataclass(frozen=True)
class FittedTerm:
    """g(Xβ), for an index or a smooth term.

    Attributes
    ----------
    beta : ndarray of shape (p,)
        Of length one, with zeros for the columns that the term does not use.
    df, share : float
        The link's degrees of freedom, and its part of the summed variances of all terms.
    by : Multiplier, optional
        What a smooth term's g is multiplied by.
    df_saved : float
        The degrees of freedom that the direction lacks, because weights are smooth in a lag.
    """

    beta: Floats
    link: Link
    is_index: bool = True
    df: float = np.nan
    share: float = 1.0
    by: Multiplier | None = None
    df_saved: float = 0.0

    @classmethod
    def flat(cls, eta: float, p: int) -> FittedTerm:
        """Return the constant `eta`, as a link along an index that is always zero."""
        basis = SplineBasis(np.array(_FLAT_ENDS))
        return cls(np.zeros(p), SplineLink(basis, np.full(basis.size, eta), _FLAT_ENDS))

    def values(self, X: Floats, u: Floats) -> Floats:
        """Return what the term adds to each row, whose index is u."""
        return self.link.value(u) if self.by is None else self.link.value(u) * self.by.of(X)

    def slopes(self, X: Floats, u: Floats, columns: Ints) -> Floats:
        """Return the derivatives of `values` in some columns, with a row for each of X."""
        slopes = np.outer(self.beta[columns], self.link.slope(u)).T
        if self.by is None:
            return slopes
        return slopes * self.by.of(X)[:, None] + np.outer(self.link.value(u), self.by.slopes(X.shape[1])[columns])


@dataclass(frozen=True)
class Model:
    """Σₖ gₖ(Xβₖ) + X @ linear, held to the `support` of y. The first link holds the intercept.

    Attributes
    ----------
    components
        The indices, the most important first, then the smooth terms.
    linear : ndarray of shape (p,), optional
        The linear terms' coefficients, and one for each offset.
    response
        The scale of that sum.
    follow_up
        For a censored response, where follow-up ends.
    local_fit
        A kernel method's own curve, which gives its training rows their published values. It is never saved.
    constant
        The intercept, if the first link is multiplied by something and so cannot hold it.
    unit_effects
        Any absorbed fixed effects, which have mean zero and are added to the sum.
    """

    components: tuple[FittedTerm, ...]
    linear: Floats | None = None
    support: Support = _ANY_VALUE
    response: Response = "identity"
    follow_up: FollowUp | None = None
    local_fit: Curve | None = None
    constant: float = 0.0
    unit_effects: UnitEffects | None = None

    @classmethod
    def of_curve(cls, beta: Floats, curve: Curve, rows: Rows) -> Model:
        """Return the model g(Xβ) for a kernel method's fit to some rows."""
        some = rows.thinned(_GRID_ROWS)
        link = curve.tabulated(project(some.X, beta), some.weights)
        return cls((FittedTerm(beta, link),), None, Support(bounds_of(rows.X, rows.y, rows.weights)), local_fit=curve)

    @property
    def at_rows(self) -> Model:
        """The model as it was fitted, for the training rows."""
        return self if self.local_fit is None else Model((FittedTerm(self.components[0].beta, self.local_fit),))

    def unbounded(self) -> Model:
        """Return the plain sum of the terms, which is held at no bound or mass point."""
        return replace(self, support=_ANY_VALUE)

    def indexes(self, X: Floats) -> list[Floats]:
        """Return each Xβₖ."""
        return [project(X, component.beta) for component in self.components]

    @property
    def is_link_alone(self) -> bool:
        """Whether the first link is the whole model."""
        return len(self.components) == 1 and self.linear is None and self.unit_effects is None

    @property
    def link(self) -> Link:
        """The first link: on the scale of y if it is the whole model, and otherwise on that of η."""
        link = self.components[0].link
        is_mapped = self.response != "identity" or self.support != _ANY_VALUE
        return _WholeModel(link, self.support, self.response) if self.is_link_alone and is_mapped else link

    def constant_of(self, component: FittedTerm) -> float:
        """Return the part of a varying coefficient that is a linear term; zero for any other component."""
        by = component.by
        return 0.0 if by is None or by.is_level or self.linear is None else float(self.linear[by.columns[0]])

    def eta(self, X: Floats, indexes: list[Floats] | None = None) -> Floats:
        """Return the sum of the terms as the support holds it, from the `indexes` if they are at hand."""
        terms = [c.values(X, u) for c, u in zip(self.components, indexes or self.indexes(X), strict=True)]
        terms += [] if self.linear is None else [project(X, self.linear) + self.constant]
        terms += [] if self.unit_effects is None else [self.unit_effects.at(X)]
        return self.support.hold(sum(terms[1:], terms[0]))

    def at(self, X: Floats, indexes: list[Floats] | None = None) -> Floats:
        """Predict."""
        return mean_of(self.response, self.eta(X, indexes))

    def slopes(self, X: Floats, change: Floats) -> Floats:
        """Return the derivative of each row's prediction, as X moves along `change`."""
        slopes = np.zeros(len(X)) if self.linear is None else change @ self.linear
        for component, u in zip(self.components, self.indexes(X), strict=True):
            slopes += np.einsum("ij,ij->i", component.slopes(X, u, np.arange(X.shape[1])), change)
        return slopes * self.sensitivity(X)

    def sensitivity(self, X: Floats) -> Floats | float:
        """Return the derivative of each row's prediction in the sum of the terms. It is zero where a row is held."""
        if self.response != "identity":
            return mean_slope(self.response, self.eta(X))
        return 1.0 if self.support == _ANY_VALUE else self.support.slope(self.unbounded().eta(X))


@dataclass(frozen=True)
class _WholeModel:
    """A link that is the whole model, seen on the scale of y. See `Link` for its members."""

    inner: Link
    support: Support
    response: Response

    @property
    def domain(self) -> Domain:
        return self.inner.domain

    def grid(self) -> Floats:
        return self.inner.grid()

    def value(self, u: Floats) -> Floats:
        return mean_of(self.response, self.support.hold(self.inner.value(u)))

    def slope(self, u: Floats) -> Floats:
        eta = self.inner.value(u)
        return mean_slope(self.response, eta) * self.support.slope(eta) * self.inner.slope(u)
