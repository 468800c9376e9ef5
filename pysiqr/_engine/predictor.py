"""A fitted model in the data's own units. It is plain data, and all that a prediction needs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.losses.censoring import FollowUp
from pysiqr._numerics.arrays import Floats, project
from pysiqr._numerics.links import UNBOUNDED, Link, SplineLink
from pysiqr._numerics.response import Response, ResponseLink, mean_of, mean_slope


@dataclass(frozen=True)
class Component:
    """g(Xβ), for an index or a smooth term.

    Attributes
    ----------
    beta : ndarray of shape (p,)
        Of length one, with zeros for the columns that are not its own.
    df, share : float
        The link's degrees of freedom, and its part of the summed variances of all terms.
    """

    beta: Floats
    link: Link
    is_index: bool = True
    df: float = np.nan
    share: float = 1.0


@dataclass(frozen=True)
class Predictor:
    """Σₖ gₖ(Xβₖ) + X @ linear, kept within `bounds`. The first link holds the intercept.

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
    """

    components: tuple[Component, ...]
    linear: Floats | None = None
    bounds: tuple[float, float] | None = None
    response: Response = "identity"
    follow_up: FollowUp | None = None

    @classmethod
    def of(cls, beta: Floats, link: Link) -> Predictor:
        """Return the model g(Xβ)."""
        return cls((Component(beta, link),))

    def unbounded(self) -> Predictor:
        """Return the same model, no longer kept within the range of y."""
        components = tuple(
            replace(c, link=replace(c.link, bounds=UNBOUNDED)) if isinstance(c.link, SplineLink) else c
            for c in self.components
        )
        return replace(self, components=components, bounds=None)

    def indexes(self, X: Floats) -> list[Floats]:
        """Return each Xβₖ."""
        return [project(X, component.beta) for component in self.components]

    @property
    def is_link_alone(self) -> bool:
        """Whether the first link is the whole model."""
        return len(self.components) == 1 and self.linear is None

    @property
    def link(self) -> Link:
        """The first link: on the scale of y if it is the whole model, and otherwise on that of η."""
        link = self.components[0].link
        return ResponseLink(link, self.response) if self.is_link_alone and self.response != "identity" else link

    def eta(self, X: Floats, indexes: list[Floats] | None = None) -> Floats:
        """Return the sum of the terms, from the `indexes` if they are at hand."""
        first, *others = (c.link.value(u) for c, u in zip(self.components, indexes or self.indexes(X), strict=True))
        values = sum(others, first) if self.linear is None else sum(others, first + project(X, self.linear))
        return values if self.bounds is None else values.clip(*self.bounds)

    def at(self, X: Floats, indexes: list[Floats] | None = None) -> Floats:
        """Predict."""
        return mean_of(self.response, self.eta(X, indexes))

    def slopes(self, X: Floats, change: Floats) -> Floats:
        """Return the derivative of each row's prediction, as X moves along `change`."""
        slopes = np.zeros(len(X)) if self.linear is None else change @ self.linear
        for component, u in zip(self.components, self.indexes(X), strict=True):
            slopes += component.link.slope(u) * (change @ component.beta)
        return slopes * self.sensitivity(X)

    def sensitivity(self, X: Floats) -> Floats | float:
        """Return the derivative of each row's prediction in the sum of the terms."""
        if self.response != "identity":
            return mean_slope(self.response, self.eta(X))
        return 1.0 if self.bounds is None else 1.0 - np.isin(self.eta(X), self.bounds)
