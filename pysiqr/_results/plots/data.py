"""What is drawn: the plot's options, each fit's terms and their axes, and the choice of levels and variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from pysiqr._inputs.arguments import as_list, check_choice, check_count, check_flag, check_fraction
from pysiqr._inputs.formula.smooths import SmoothTerm
from pysiqr._inputs.messages import listing
from pysiqr._inputs.times import Clock
from pysiqr._inputs.variables import clock_of_column, labels_of
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import Link
from pysiqr._numerics.response import working_residuals
from pysiqr._results.plots import BandKind, PlotKind
from pysiqr._results.plots.canvas import MOST_PANELS, to_axis
from pysiqr._results.record import Fit
from pysiqr._results.row_values import PlottedRows, even_positions, transformed_covariate, variables_behind

_MOST_BANDS = 5  # more would hide each other, so they are drawn only on request
_SAME_INDEX = 1e-6  # in standard deviations: rounding alone
_LONGEST_LABEL = 36  # characters that fit under a small panel
_CURVE_POINTS = 1000


@dataclass
class PlotOptions:
    """The keywords of ``pysiqr.plot`` that say what to draw, and in which colours."""

    data_points: bool
    bootstrap_interval: bool
    seed: int | None = None
    kind: PlotKind = "fit"
    prediction_interval: float | None = None
    n_boot: int = 100
    color: Any = None
    point_color: Any = "grey"
    band_color: Any = None
    band: BandKind | bool | None = None
    level: float = 0.95
    variables: Any = None
    term: int | None = None
    by: Any = None
    at: Mapping[Any, Any] | None = None

    def __post_init__(self) -> None:
        check_choice(self.kind, "kind", get_args(PlotKind))
        check_flag(self.data_points, "data_points")
        check_flag(self.bootstrap_interval, "bootstrap_interval")
        self.band = check_choice(self.band, "band", (None, True, False, *get_args(BandKind)))
        self.level = check_fraction(self.level, "level")
        if self.prediction_interval is not None:
            self.prediction_interval = check_fraction(self.prediction_interval, "prediction_interval")
        self.term = None if self.term is None else check_count(self.term, "term", 0)
        self.variables = None if self.variables is None else as_list(self.variables)
        if self.variables == []:
            raise ValueError("variables is empty. Name at least one, or leave it out.")

    def band_kind(self, default: bool) -> BandKind | None:
        """Return the kind of confidence band to draw, if any."""
        band = default if self.band is None else self.band
        return band if isinstance(band, str) else "pointwise" if band else None

    @property
    def percent(self) -> str:
        """The confidence level, for a label."""
        return f"{100 * self.level:g}%"


@dataclass(frozen=True)
class PlottedTerm:
    """A link or smooth term, with its partial residuals.

    Attributes
    ----------
    index, partial : ndarray
        The rows' index values, and their residuals plus the term and its `shift`.
    shift : float
        The mean of the other terms, which puts the curve on the scale of their sum. For a varying coefficient, which
        `is_coefficient`, it is the linear part.
    served : ndarray of bool or slice
        The rows in which the term's ``by`` is not zero.
    """

    link: Link
    is_index: bool
    index: Floats
    partial: Floats
    shift: float
    applies_to: np.ndarray | slice
    is_coefficient: bool = False


@dataclass(frozen=True)
class IndexAxis:
    """An axis on which the rows lie at `x`: along an index or, if `is_covariate`, the one variable behind it."""

    x: Floats
    label: str
    is_covariate: bool = False
    clock: Clock | None = None

    def curves(self, index: Floats, u: Floats, *values: Floats) -> list[Floats]:
        """Return the x and each y of some curves, whose `values` are given at the sorted points `u` of an index."""
        if not self.is_covariate:
            return [rescale_to(u, index, self.x), *values]
        distinct = np.unique(self.x, return_index=True)[1]
        kept = distinct[even_positions(len(distinct), _CURVE_POINTS)]
        return [self.x[kept], *(np.interp(index[kept], u, curve) for curve in values)]


class PlottedFit:
    """One fit, as the plots see it. Its `result` is the `SingleIndexFit`, which this layer cannot import."""

    def __init__(self, result: Any, record: Fit) -> None:
        self.result, self.record, self.model, self.tau = result, record, record.model, record.tau
        self.label = "fit" if self.tau is None else f"τ = {self.tau:g}"  # in a legend
        self.is_r_method = record.estimate.method == "r"  # its plots keep R's axis and labels
        self.has_other_terms = not self.model.is_link_alone

    def smooth(self, k: int) -> SmoothTerm | None:
        """Return the formula's description of term k, unless that is an index."""
        formula, terms = self.record.coding.formula, self.model.terms
        return None if formula is None or terms[k].is_index else formula.smooths[k - len(terms)]

    @cached_property
    def rows(self) -> PlottedRows:
        """The rows to draw."""
        return self.record.plotted_rows()

    @cached_property
    def terms(self) -> list[PlottedTerm]:
        """Each link and smooth term."""
        rows, model, found = self.rows, self.model.at_rows, []
        if model.is_link_alone:
            return [PlottedTerm(model.link, model.terms[0].is_index, rows.indexes[0], rows.y, 0.0, slice(None))]
        residuals = working_residuals(model.response, rows.y, rows.fitted)
        for term, u, by in zip(model.terms, rows.indexes, rows.multipliers, strict=False):
            values, applies_to = term.link.value(u), slice(None) if by is None or not by.any() else by != 0
            others = (rows.fitted if rows.eta is None else rows.eta) - values
            shift = weighted.mean(others[applies_to], None if rows.weights is None else rows.weights[applies_to])
            is_coefficient = term.by is not None and not term.by.is_level
            shift = model.constant_of(term) if is_coefficient else shift
            partial = residuals + values + shift
            found.append(PlottedTerm(term.link, term.is_index, u, partial, shift, applies_to, is_coefficient))
        return found

    def axis(self, k: int) -> IndexAxis:
        """Return the axis of term k."""
        record, term, index = self.record, self.model.terms[k], self.rows.indexes[k]
        if self.is_r_method:
            return IndexAxis(index, "Single Index")
        smooth = self.smooth(k)
        if (covariate := self.rows.covariate) is not None and not (smooth and smooth.options.ends):
            name = str(transformed_covariate(self.model, record.coding))
            return IndexAxis(to_axis(covariate.data, covariate.clock), name, True, covariate.clock)
        columns = np.flatnonzero(term.beta).tolist()
        if not columns:
            raise ValueError(
                'Nothing was selected or n_indices is 0, so this fit has no link to draw. Use kind="effects".'
            )
        if len(columns) == 1:
            clock = clock_of_column(self.record.sample, columns[0])
            label = smooth.variable if smooth else record.label(labels_of(record.coding)[columns[0]])
            return IndexAxis(to_axis(index, clock), label, clock=clock)
        name = f"Index {k + 1}" if sum(each.is_index for each in self.model.terms) > 1 else "Index"
        variables = [record.label(source) for source in variables_behind(term, record.coding)]
        label = f"{name} of {', '.join(variables)}"
        return IndexAxis(index, label if len(label) <= _LONGEST_LABEL else f"{name} of {len(variables)} variables")

    def shares_axis(self, j: int, other: PlottedFit, k: int) -> bool:
        """Tell whether term j is a curve along the axis of another fit's term k."""
        if self.rows.covariate is not None and other.rows.covariate is not None:
            return np.array_equal(self.rows.covariate.data, other.rows.covariate.data)
        index, target = self.rows.indexes[j], other.rows.indexes[k]  # where nothing was selected, the first is all zero
        return not index.any() or bool(
            np.abs(rescale_to(index, index, target) - target).max() <= _SAME_INDEX * target.std()
        )


def orientation(index: Floats, target: Floats) -> float:
    """Return −1 if two indices of the rows run in opposite directions, and otherwise 1."""
    return float(np.copysign(1.0, (index - index.mean()) @ (target - target.mean())))


def rescale_to(u: Floats, index: Floats, target: Floats) -> Floats:
    """Map values of one index of the rows to the mean, spread and sign of another, so that they share an axis."""
    if index is target:
        return u
    return target.mean() + orientation(index, target) * target.std() / (index.std() or 1.0) * (u - index.mean())


def central_fit(fits: Sequence[PlottedFit]) -> PlottedFit:
    """Return the fit whose level is nearest the median."""
    return min(fits, key=lambda fit: 0.0 if fit.tau is None else abs(fit.tau - 0.5))


def shown_levels(fits: Sequence[PlottedFit]) -> tuple[list[int], str]:
    """Return the positions of the levels that get a panel each, and a note for the title if those are not all."""
    central, spread = fits.index(central_fit(fits)), even_positions(len(fits), MOST_PANELS)
    spread[np.abs(spread - central).argmin()] = central
    return spread.tolist(), "" if len(spread) == len(fits) else f" ({len(spread)} of {len(fits)} levels)"


def has_room_for_bands(fits: Sequence[PlottedFit]) -> bool:
    """Tell whether every fit's curve can have a confidence band without crowding the plot."""
    return all(fit.record.has_errors for fit in fits) and len(fits) <= _MOST_BANDS


def describe_estimand(fits: Sequence[PlottedFit], is_averaged: bool = False) -> str:
    """Say what was estimated, for a title. A quantile that `is_averaged` could pass for the population's."""
    response, quantile = fits[0].record.coding.response, "conditional quantile" if is_averaged else "quantile"
    if len(fits) > 1:
        return f"{quantile}s of {response}"
    return f"mean of {response}" if fits[0].tau is None else f"{quantile} of {response} at {fits[0].label}"


def capitalise(text: str) -> str:
    """Capitalise the first letter alone, since a variable's name may follow."""
    return text[:1].upper() + text[1:]


def choose_shown(record: Fit, importance: pd.Series, asked: Sequence[Any] | None, most: int) -> tuple[list[Any], str]:
    """Return the names to draw, and words for the title if some are left out.

    They are those `asked` for, where a factor stands for its levels. By default they are the `most`
    important ones in the model's order, without fixed effects; of equal ones, the first.
    """
    known = importance.index
    if asked is not None:
        return list(dict.fromkeys(row for name in asked for row in _rows_of(record, name, known))), ""
    listed = record.without_large_factors(importance)[0]
    listed = listed if len(listed) else importance
    kept = np.sort(np.argsort(-listed.fillna(0).to_numpy(), kind="stable")[:most])
    return list(listed.index[kept]), f" ({len(kept)} of {len(known)} shown)" if len(kept) < len(known) else ""


def _rows_of(record: Fit, name: Any, known: pd.Index) -> list[Any]:
    formula = record.coding.formula
    rows = [row for row in known if name in (row, record.label(row))]
    for variable in formula.variables if formula and not rows else ():
        if name == variable.label or variable.columns == (name,):
            rows += [row for row in (variable.label, *variable.names) if row in known]
    if not rows:
        raise ValueError(f"variables holds {name!r}, which this plot cannot draw. It has {listing(known, 12)}.")
    return rows
