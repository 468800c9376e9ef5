"""The features on which a fit's residuals are regressed, and their values and derivatives at some rows.

Every feature is a line, a curve along a line, or the product of two of those.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.jit import vector_kernel
from pysiqr._numerics.matrices import stacked, standardised_columns
from pysiqr._numerics.spline import ORDER, locate

Group = tuple[int, ...]  # the columns of one term

MOST_LEVELS = 20  # a factor with more is taken for fixed effects
MOST_CURVES, MOST_KNOTS, MOST_PRODUCTS = 30, 8, 120


def most_features(p: int) -> int:
    """Return about how many features p columns can get."""
    return 2 * p + min(p, MOST_CURVES) * (MOST_KNOTS - 2) + min(p * (p - 1) // 2, MOST_PRODUCTS)


@dataclass(frozen=True, eq=False)
class Line:
    """The function (X − centre)[:, columns] @ beta + shift, with the centre of its dictionary."""

    columns: Ints
    beta: Floats
    shift: float = 0.0


@dataclass(frozen=True, eq=False)
class Curve:
    """A piecewise cubic of an index. All curves of one index have the same knots.

    Attributes
    ----------
    cubics : ndarray of shape (knots + 1, 4)
        As `SplineBasis.cubics` gives them.
    is_step : bool
        Its derivative counts as zero.
    """

    index: Line
    knots: Floats
    cubics: Floats
    is_step: bool = False

    @property
    def columns(self) -> Ints:
        """Those that it depends on."""
        return self.index.columns


Function = Line | Curve
ONE = Line(np.empty(0, dtype=np.int64), np.empty(0), 1.0)


def derivative_of(cubics: Floats) -> Floats:
    """Differentiate polynomials, whose coefficients lie along the last axis."""
    return cubics @ np.diag(np.arange(1.0, ORDER), -1)


class Kind(IntEnum):
    """What features are for. The first three are the model's own, and each of the others has its own prior."""

    LINEAR = 0  # the constant and the linear terms
    SMOOTH = 1
    INDEX = 2  # they reshape a link, or turn its direction
    LINE = 3
    CURVE = 4
    PRODUCT = 5


class Feature(NamedTuple):
    """The product of two functions. One beyond the model names the `terms` whose line, curve or product it is."""

    kind: Kind
    first: Function
    second: Function = ONE
    terms: tuple[Group, ...] = ()


@dataclass(frozen=True, eq=False)
class Dictionary:
    """A constant, any fixed effects, and then the `features` in the order of their kinds.

    Attributes
    ----------
    centre : ndarray of shape (p,)
        Is taken from X, so that a far origin costs no digits.
    fixed, fixed_scales : ndarray
        The columns of very large terms, which stay as compact as X is, and what each is divided by.
    concurved : frozenset of int
        Columns that are functions of each other, such as x and x². A curve in one could stand for the others, which
        additive modellers call concurvity.
    spacings : dict
        For each column with few values, their spacing if they lie on a grid, as years of school do; otherwise 0.
    passed_over : int
        How many features of curves were left out for showing too little.
    bound : frozenset of int
        Columns whose weight is held at zero by its sign.
    """

    centre: Floats
    features: tuple[Feature, ...] = ()
    fixed: Ints = field(default_factory=lambda: ONE.columns)
    fixed_scales: Floats = field(default_factory=lambda: np.empty(0))
    concurved: frozenset[int] = frozenset()
    spacings: Mapping[int, float] = field(default_factory=dict)
    passed_over: int = 0
    bound: frozenset[int] = frozenset()

    @property
    def _start(self) -> int:
        """The place of the first of the `features`."""
        return 1 + len(self.fixed)

    def __len__(self) -> int:
        return self._start + len(self.features)

    @property
    def width(self) -> int:
        """How many numbers a row of the design takes. Its fixed effects are compact."""
        return len(self.features) + min(self._start, MOST_LEVELS)

    @cached_property
    def kinds(self) -> Ints:
        """The `Kind` at each place."""
        return np.array([Kind.LINEAR] * self._start + [feature.kind for feature in self.features], dtype=np.int64)

    @property
    def model_size(self) -> int:
        """How many features are the model's own."""
        return int(np.count_nonzero(self.kinds <= Kind.INDEX))

    @cached_property
    def places_by_terms(self) -> dict[tuple[Kind, tuple[Group, ...]], list[int]]:
        """The places of each line, curve and product beyond the model."""
        found: dict[tuple[Kind, tuple[Group, ...]], list[int]] = {}
        for place, feature in enumerate(self.features, self._start):
            if feature.terms:
                found.setdefault((feature.kind, feature.terms), []).append(place)
        return found

    @property
    def bound_lines(self) -> Ints:
        """The lines of the terms whose columns are all `bound`."""
        lines = ((terms[0], places) for (kind, terms), places in self.places_by_terms.items() if kind == Kind.LINE)
        return np.array([k for group, places in lines if self.bound.issuperset(group) for k in places], dtype=np.int64)

    @cached_property
    def for_spread(self) -> Ints:
        """The places of the features on which the size of the noise may depend: the links' splines and the columns."""
        is_single = [each.second is ONE and each.kind <= Kind.LINE for each in self.features]
        places = np.flatnonzero(is_single) + self._start
        is_linear = self.kinds[places] == Kind.LINEAR
        return np.append(0, places if is_linear.sum() < MOST_LEVELS else places[~is_linear])

    @cached_property
    def lines(self) -> Ints:
        """The places of the whitened columns."""
        return (
            np.flatnonzero([each.second is ONE and isinstance(each.first, Line) for each in self.features])
            + self._start
        )

    @cached_property
    def bent(self) -> frozenset[int]:
        """The columns in which some feature is not linear."""
        curved = (each for each in self.features if each.second is not ONE or isinstance(each.first, Curve))
        functions = {function for each in curved for function in (each.first, each.second)}
        return frozenset(k for function in functions for k in function.columns.tolist())

    def without(self, places: Collection[int]) -> Dictionary:
        """Leave out the features at some places."""
        kept = (each for place, each in enumerate(self.features, self._start) if place not in places)
        return replace(self, features=tuple(kept)) if places else self

    def without_concurvity(self) -> Dictionary:
        """Leave out the curves of `concurved` columns, so that each of those has an effect of its own."""
        curves = (self.places_by_terms.get((Kind.CURVE, ((k,),)), ()) for k in self.concurved)
        return replace(self.without({k for curve in curves for k in curve}), concurved=frozenset())

    def collapsed(self, coefficients: Floats) -> tuple[Dictionary, Floats]:
        """Return fewer features, and coefficients for the same sum: the curves of each index are added up."""
        runs: dict[tuple[Line, Function], list[tuple[Feature, float]]] = {}
        for each, coefficient in zip(self.features, coefficients[self._start :], strict=True):
            runs.setdefault((_index_of(each.first), each.second), []).append((each, coefficient))
        features, kept = [], [*coefficients[: self._start]]
        for run in runs.values():
            feature, coefficient = run[0]
            if isinstance(feature.first, Curve):
                cubics = np.sum([each.first.cubics * factor for each, factor in run], axis=0)  # type: ignore[union-attr]
                feature, coefficient = feature._replace(first=replace(feature.first, cubics=cubics)), 1.0
            features.append(feature)
            kept.append(coefficient)
        return replace(self, features=tuple(features)), np.array(kept)

    # Values and derivatives

    @cached_property
    def _pairs(self) -> Ints:
        """The numbers of the two `_functions` at each place, with shape (size, 2). Fixed effects have zeros."""
        numbers = self._functions.numbers
        pairs = [(numbers[each.first], numbers[each.second]) for each in self.features]
        return np.array([(0, 0)] * self._start + pairs, dtype=np.int64)

    @cached_property
    def _functions(self) -> _Functions:
        return _Functions([f for each in self.features for f in (each.first, each.second)], self.centre)

    def _moved(self, columns: Sequence[int] | Ints) -> np.ndarray:
        """Mark those of the `_pairs` that depend on any of some columns."""
        return np.count_nonzero(self._functions.index_slopes(columns), axis=1)[self._functions.indices[self._pairs]] > 0

    def _values(self, X: Floats, places: Ints, with_fixed: bool) -> Floats:
        """Return the features at some places; `with_fixed`, after the constant and the fixed effects."""
        pairs, functions = self._pairs[places], self._functions
        # A function that is a feature by itself is written straight to its place, and the others below.
        is_single, is_hidden = pairs[:, 1] == 0, functions.marked(pairs, functions.indices[pairs])
        is_hidden[pairs[is_single, 0]] = False
        rows = _numbered(is_hidden, len(places))
        rows[pairs[is_single, 0]] = np.flatnonzero(is_single)
        out = np.empty((len(places) + is_hidden.sum(), len(X)))
        functions.fill(X, rows, out)
        _multiply_rows(np.column_stack([rows[pairs], np.arange(len(places))])[~is_single], out)
        if not with_fixed:
            return out[: len(places)]
        fixed = standardised_columns(X[:, self.fixed], np.zeros(len(self.fixed)), self.fixed_scales)
        return stacked([fixed, out[: len(places)]])

    def design(self, X: Floats) -> Floats:
        """Return all features, with shape (size, n)."""
        return self._values(X, np.arange(self._start if len(self.fixed) else 0, len(self)), bool(len(self.fixed)))

    def changed(self, X: Floats, columns: Sequence[int]) -> tuple[Ints, Floats]:
        """Return places that include all features that depend on some columns, and the features there."""
        places, with_fixed = np.flatnonzero(self._moved(columns).any(axis=1)), np.isin(columns, self.fixed).any()
        return np.r_[: self._start * with_fixed, places], self._values(X, places, bool(with_fixed))

    def fixed_slopes(self, columns: Sequence[int] | Ints) -> Floats:
        """Return the derivatives of the fixed effects in some columns, with shape (columns, size)."""
        slopes = np.zeros((len(columns), len(self)))
        slopes[:, 1 : self._start] = np.equal.outer(columns, self.fixed) / self.fixed_scales
        return slopes

    def line_slopes(self, columns: Sequence[int] | Ints) -> Floats:
        """Return the features' derivatives in some columns that are not `bent`, with shape (columns, size)."""
        functions = self._functions
        return self.fixed_slopes(columns) + functions.index_slopes(columns)[functions.indices[self._pairs[:, 0]]].T

    def slopes(self, X: Floats, columns: Ints, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Differentiate in each of some columns.

        Return the derivatives of ``coefficients @ design`` in each row, and the weighted sums of the features' own.
        """
        functions, gradients = self._functions, self.fixed_slopes(columns)
        betas = functions.index_slopes(columns)
        # By the product rule, a feature has a part for each of its two functions that moves.
        places, sides = np.nonzero(self._moved(columns))
        moved, others = self._pairs[places, sides], self._pairs[places, 1 - sides]
        rows = _numbered(functions.marked(others, functions.indices[others], functions.indices[moved]))
        rate_rows = _numbered(functions.marked(moved))
        values, rates = (np.empty((each.max() + 1, len(X))) for each in (rows, rate_rows))
        functions.fill(X, rows, values, (rate_rows, rates))
        indices, targets = np.unique(functions.indices[moved], return_inverse=True)
        by_index, sums = np.zeros((len(indices), len(X))), np.empty(len(places))
        triples = np.column_stack([rate_rows[moved], rows[others], targets])
        _add_products(rates, values, triples, coefficients[places], np.array(weights), by_index, sums)
        slopes = betas[indices].T @ by_index
        slopes += (gradients @ coefficients)[:, None]
        gradients *= weights.sum()
        np.add.at(gradients.T, places, betas[functions.indices[moved]] * sums[:, None])
        return slopes, gradients


class _Functions:
    """Evaluates some functions together. They are `listed` from the constant on: the lines, then the curves by index.

    `indices` has the number of each one's index; a line is its own.
    """

    def __init__(self, functions: Sequence[Function], centre: Floats) -> None:
        lines = dict.fromkeys([ONE, *map(_index_of, functions)])
        curves: dict[Line, list[Curve]] = {}
        for each in dict.fromkeys(functions):
            if isinstance(each, Curve):
                curves.setdefault(each.index, []).append(each)
        self.listed: list[Function] = [*lines, *(each for same in curves.values() for each in same)]
        self.numbers = {function: k for k, function in enumerate(self.listed)}
        self.indices = np.array([self.numbers[_index_of(each)] for each in self.listed])
        self._curves = [(same[0], np.stack([each.cubics for each in same], axis=1)) for same in curves.values()]
        self._columns = np.unique(np.concatenate([line.columns for line in lines]))
        self._centre = centre[self._columns]
        self._betas = np.zeros((len(lines), 1 + len(self._columns)))  # on a constant, and those columns
        for row, line in zip(self._betas, lines, strict=True):
            row[0], row[1 + self._columns.searchsorted(line.columns)] = line.shift, line.beta

    def index_slopes(self, columns: Sequence[int] | Ints) -> Floats:
        """Return the derivative of each index in some columns of X."""
        places = self._columns.searchsorted(columns)
        is_read = np.append(self._columns, -1)[places] == np.asarray(columns)
        return self._betas[:, (1 + places) * is_read] * is_read

    def marked(self, *numbers: Ints) -> np.ndarray:
        """Mark the functions with these numbers."""
        marks = np.zeros(len(self.listed), dtype=bool)
        marks[np.concatenate([each.ravel() for each in numbers])] = True
        return marks

    def fill(self, X: Floats, rows: Ints, values: Floats, rates: tuple[Ints, Floats] | None = None) -> None:
        """Write the functions to their `rows` of `values`, and their slopes in their indices to any `rates`.

        One whose row is −1 is not wanted. The index of a wanted one must be wanted too.
        """
        read = X if len(self._columns) == X.shape[1] else X[:, self._columns]
        columns = standardised_columns(np.asarray(read), self._centre, np.ones(len(self._centre)))
        _combine_rows(columns, self._betas, rows, values)
        if rates is not None:
            rates[1][: np.count_nonzero(rates[0][: len(self._betas)] >= 0)] = 1.0
        cells, offsets = np.empty(len(X), dtype=np.int64), np.empty(len(X))
        for first, cubics in self._curves:
            if (index := rows[self.numbers[first.index]]) >= 0:
                numbers = slice(self.numbers[first], self.numbers[first] + cubics.shape[1])
                locate(values[index], first.knots, cells, offsets)
                _fill_cubics(cubics, cells, offsets, rows[numbers], values)
                if rates is not None:
                    derivatives = derivative_of(cubics) * (not first.is_step)
                    _fill_cubics(derivatives, cells, offsets, rates[0][numbers], rates[1])


def _numbered(marks: np.ndarray, start: int = 0) -> Ints:
    """Count the marked entries from `start`, and give the others −1."""
    return np.where(marks, np.cumsum(marks) - 1 + start, -1)


def _index_of(function: Function) -> Line:
    return function.index if isinstance(function, Curve) else function


@vector_kernel
def _combine_rows(columns: Floats, betas: Floats, rows: Ints, out: Floats) -> None:
    """Write ``betas @ columns`` to some `rows`. Most betas are zero."""
    for k in range(len(betas)):
        if rows[k] >= 0:
            target = out[rows[k]]
            for i in range(len(target)):
                target[i] = betas[k, 0]
            for j in range(1, len(columns)):
                beta = betas[k, j]
                for i in range(len(target) if beta else 0):
                    target[i] += beta * columns[j, i]


@vector_kernel
def _fill_cubics(cubics: Floats, cells: Ints, offsets: Floats, rows: Ints, out: Floats) -> None:
    for k in range(len(rows)):
        if rows[k] >= 0:
            target = out[rows[k]]
            for i in range(len(cells)):
                c, t = np.uint64(cells[i]), offsets[i]
                target[i] = cubics[c, k, 0] + t * (cubics[c, k, 1] + t * (cubics[c, k, 2] + t * cubics[c, k, 3]))


@vector_kernel
def _multiply_rows(triples: Ints, out: Floats) -> None:
    """For each (a, b, c), write ``out[a] * out[b]`` to ``out[c]``."""
    for k in range(len(triples)):
        first, second, target = out[triples[k, 0]], out[triples[k, 1]], out[triples[k, 2]]
        for i in range(len(target)):
            target[i] = first[i] * second[i]


@vector_kernel
def _add_products(
    left: Floats, right: Floats, triples: Ints, factors: Floats, weights: Floats, out: Floats, sums: Floats
) -> None:
    """For each (a, b, c), add its factor times ``left[a] * right[b]`` to ``out[c]``, and take its weighted sum."""
    for k in range(len(triples)):
        first, second, target = left[triples[k, 0]], right[triples[k, 1]], out[triples[k, 2]]
        factor, total = factors[k], 0.0
        for i in range(len(weights)):
            target[i] += factor * first[i] * second[i]
            total += weights[i] * first[i] * second[i]
        sums[k] = total
