"""What a fit hands to the plots. Fits import this file, so it must not import matplotlib."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from pysiqr._engine.model import Model
from pysiqr._engine.terms import Term
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.formula.coding import SmoothTerm
from pysiqr._inputs.formula.values import Numbers
from pysiqr._inputs.variables import labels_of, numbers_of
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.links import Link
from pysiqr._numerics.response import mean_of, working_residuals
from pysiqr._results.record import Fit

PlotKind = Literal[
    "fit", "coefficients", "weights", "calibration", "effects", "effect_curve", "centiles", "path", "residuals"
]
BandKind = Literal["pointwise", "simultaneous"]
_RIBBON_POINTS = 40
_SAME_INDEX = 1e-6  # in standard deviations: rounding alone


def orientation(index: Floats, target: Floats) -> float:
    """Return −1 if two indices of the rows run in opposite directions, and otherwise 1."""
    return float(np.copysign(1.0, (index - index.mean()) @ (target - target.mean())))


def aligned(u: Floats, index: Floats, target: Floats) -> Floats:
    """Map values of one index of the rows to the mean, spread and sign of another, so that they share an axis."""
    if index is target:
        return u
    return target.mean() + orientation(index, target) * target.std() / (index.std() or 1.0) * (u - index.mean())


def same_index(index: Floats, target: Floats) -> bool:
    """Tell whether two indices of the rows differ only in origin, unit and sign."""
    return bool(np.abs(aligned(index, index, target) - target).max() <= _SAME_INDEX * target.std())


def equal_groups(x: Floats, weights: Floats, count: int) -> list[Ints]:
    """Split the rows along x into at most so many groups of about equal weight. Tied rows stay together."""
    order = np.argsort(x)
    middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    cuts = middles.searchsorted(np.arange(1, count) / count).clip(min=1)
    ends = x[order].searchsorted(x[order][cuts - 1], "right")
    return [group for group in np.split(order, np.unique(ends)) if len(group)]


def outline(x: Floats, most: int) -> Ints:
    """Return the positions of at most so many distinct values, in order, from the least to the greatest."""
    first = np.unique(x, return_index=True)[1]
    return first[np.unique(np.linspace(0, len(first) - 1, most).round().astype(np.int64))]


@dataclass(frozen=True)
class Ribbon:
    """A lower and an upper curve at the sorted points `u`.

    It may have a direction of its own: `index` holds the rows' index values along that direction.
    """

    u: Floats
    lower: Floats
    upper: Floats
    index: Floats | None = None

    @classmethod
    def of_rows(cls, index: Floats, lower: Floats, upper: Floats) -> Ribbon:
        """Average rows' intervals in short stretches of the index, since their widths follow another one."""
        u = np.linspace(index.min(), index.max(), _RIBBON_POINTS)
        stretch = np.rint(np.interp(index, u, np.arange(len(u)))).astype(np.int64)
        counts = np.bincount(stretch)
        u, lower, upper = (
            np.bincount(stretch, values)[counts > 0] / counts[counts > 0] for values in (index, lower, upper)
        )
        return cls(u, lower, upper)


@dataclass(frozen=True)
class PlottedRows:
    """The rows, or a sample of them, with the index of each link and smooth term.

    `covariate` holds the values of `transformed_covariate`, if there is one. `eta` is the sum of
    the terms, which is needed where it is not the fitted value, as in a binomial model. `multipliers` holds
    each term's ``by``.
    """

    indexes: list[Floats]
    y: Floats
    fitted: Floats
    weights: Floats | None
    frequency: bool
    covariate: Numbers | None = None
    eta: Floats | None = None
    censored: np.ndarray | None = None
    multipliers: Sequence[Floats | None] = (None,)

    @classmethod
    def of(cls, predictor: Model, design: Design) -> PlottedRows:
        """Evaluate a model on some rows."""
        rows, name = design.block(), transformed_covariate(predictor, design.coding)
        covariate = None if name is None else numbers_of(design, name)
        covariate = covariate if covariate is not None and np.isfinite(covariate.data).all() else None
        indexes = predictor.indexes(rows.X)
        eta = predictor.eta(rows.X, indexes)
        fitted = mean_of(predictor.response, eta)
        by = [None if component.by is None else component.by.of(rows.X) for component in predictor.terms]
        return cls(indexes, rows.y, fitted, rows.weights, rows.frequency, covariate, eta, design.censored, by)


def sources(component: Term, coding: Coding) -> list[Any]:
    """Name the variables behind a link: columns of the data, or else of X."""
    columns = np.flatnonzero(component.beta).tolist()
    if coding.formula is None:
        labels = labels_of(coding)
        return [labels[k] for k in columns]
    terms = zip(coding.formula.terms, coding.groups, strict=True)
    return list(dict.fromkeys(name for term, group in terms if set(group) & set(columns) for name in term.columns))


def transformed_covariate(predictor: Model, coding: Coding) -> Any:
    """Name the one variable behind a model's only link, as in ``y ~ poly(x, 2)``, unless it is the index itself."""
    first, *others = predictor.terms
    if others or first.by or coding.formula is None or len(names := sources(first, coding)) != 1:
        return None
    if coding.formula.lags_of(names[0]):  # the link follows its earlier values
        return None
    return None if [coding.formula.names[k] for k in np.flatnonzero(first.beta)] == names else names[0]


@dataclass(frozen=True)
class PlottedTerm:
    """A link or smooth term, raised by the mean of the other terms so that it lies on the scale of their sum.

    Attributes
    ----------
    index, partial : ndarray
        The rows' index values, and their residuals plus the raised term.
    shift : float
        The mean of the other terms. A varying coefficient has its linear part instead.
    served : ndarray of bool or slice
        The rows that the curve serves.
    """

    link: Link
    is_index: bool
    index: Floats
    partial: Floats
    shift: float
    served: np.ndarray | slice
    is_coefficient: bool = False


@dataclass(frozen=True)
class PlotData:
    """One fit, as the plots see it. Rows and bands are functions, so that only those drawn are computed.

    Attributes
    ----------
    result
        The public result, of which only public members are read. Its class is above this module.
    plotted_rows
        Returns the rows, or raises if the fit holds none.
    prediction_band
        Maps a level to the prediction interval.
    """

    result: Any
    record: Fit
    plotted_rows: Callable[[], PlottedRows]
    prediction_band: Callable[[float], Ribbon]

    @property
    def predictor(self) -> Model:
        """The model."""
        return self.record.estimate.model

    @property
    def tau(self) -> float | None:
        """The level, for a fit of a quantile."""
        return self.record.tau

    @property
    def like_r(self) -> bool:
        """Whether the plots keep R's axis and labels."""
        return self.result.method == "r"

    @property
    def has_other_terms(self) -> bool:
        """Whether there is anything beside the first link."""
        return not self.predictor.is_link_alone

    def smooth(self, k: int) -> SmoothTerm | None:
        """Return the formula's description of term k, unless that is an index."""
        formula, components = self.record.coding.formula, self.predictor.terms
        return None if formula is None or components[k].is_index else formula.smooths[k - len(components)]

    @cached_property
    def rows(self) -> PlottedRows:
        """The rows to draw."""
        return self.plotted_rows()

    @cached_property
    def terms(self) -> list[PlottedTerm]:
        """Each link and smooth term."""
        rows, predictor, found = self.rows, self.predictor.at_rows, []
        if predictor.is_link_alone:
            return [PlottedTerm(predictor.link, predictor.terms[0].is_index, rows.indexes[0], rows.y, 0.0, slice(None))]
        residuals = working_residuals(predictor.response, rows.y, rows.fitted)
        for component, u, by in zip(predictor.terms, rows.indexes, rows.multipliers, strict=False):
            values, served = component.link.value(u), slice(None) if by is None or not by.any() else by != 0
            others = (rows.fitted if rows.eta is None else rows.eta) - values
            shift = weighted.mean(others[served], None if rows.weights is None else rows.weights[served])
            is_coefficient = component.by is not None and not component.by.is_level
            shift = predictor.constant_of(component) if is_coefficient else shift
            partial = residuals + values + shift
            found.append(PlottedTerm(component.link, component.is_index, u, partial, shift, served, is_coefficient))
        return found
