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
from pysiqr._numerics.spline import derivative_of

Group = tuple[int, ...]  # the columns of one term

MOST_LEVELS = 20  # a factor with more is taken for fixed effects
MOST_CURVES, MOST_KNOTS, MOST_PRODUCTS = 30, 8, 120
_TILE = 1024  # so many points stay in the fastest cache


def most_features(p: int) -> int:
    """Return about how many features p columns can get."""
    return 2 * p + min(p, MOST_CURVES) * (MOST_KNOTS - 2) + min(p * (p - 1) // 2, MOST_PRODUCTS)


@dataclass(frozen=True, eq=False)
class Line:
    """The function (X − centre)[:, columns] @ beta + shift, with the centre of its dictionary."""

    columns: Ints
    beta: Floats
    shift: float = 0.0

    @property
    def index(self) -> Line:
        """The line itself."""
        return self

    @property
    def derivative(self) -> Line:
        """Its slope in its index."""
        return ONE


@dataclass(frozen=True, eq=False)
class Curve:
    """A continuous piecewise cubic of an index. All curves of one index have the same knots.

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

    @cached_property
    def derivative(self) -> Curve:
        """Its slope in its index."""
        return replace(self, cubics=derivative_of(self.cubics) * (not self.is_step))


Function = Line | Curve
ONE = Line(np.empty(0, dtype=np.int64), np.empty(0), 1.0)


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

    @property
    def is_single(self) -> bool:
        """Whether the second function is the constant one."""
        return not len(self.second.columns)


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
        is_single = [each.is_single and each.kind <= Kind.LINE for each in self.features]
        places = np.flatnonzero(is_single) + self._start
        is_linear = self.kinds[places] == Kind.LINEAR
        return np.append(0, places if is_linear.sum() < MOST_LEVELS else places[~is_linear])

    @cached_property
    def lines(self) -> Ints:
        """The places of the whitened columns."""
        return np.flatnonzero([each.is_single and isinstance(each.first, Line) for each in self.features]) + self._start

    @cached_property
    def bent(self) -> frozenset[int]:
        """The columns in which some feature is not linear."""
        curved = (each for each in self.features if not each.is_single or isinstance(each.first, Curve))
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
            runs.setdefault((each.first.index, each.second), []).append((each, coefficient))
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
    def _products(self) -> tuple[_Functions, Ints]:
        """The functions that the features need, and the triples of rows for `_multiply_rows`.

        A function that is a feature by itself is evaluated straight into its row of the design.
        """
        features = self.features if len(self.fixed) else (Feature(Kind.LINEAR, ONE), *self.features)
        in_place = {each.first: row for row, each in enumerate(features) if each.is_single}
        products = {row: (each.first, each.second) for row, each in enumerate(features) if not each.is_single}
        functions = _Functions([f for pair in products.values() for f in pair], self.centre, in_place, len(features))
        triples = [(functions.rows[first], functions.rows[second], row) for row, (first, second) in products.items()]
        return functions, np.array(triples, dtype=np.int64).reshape(-1, 3)

    def design(self, X: Floats) -> Floats:
        """Return all features, with shape (size, n)."""
        functions, triples = self._products
        _multiply_rows(triples, values := functions.at(X))
        if not len(self.fixed):
            return values[: len(self)]
        fixed = standardised_columns(X, np.zeros(len(self.fixed)), self.fixed_scales, self.fixed)
        return stacked([fixed, values[: len(self.features)]])

    @cached_property
    def _parts(self) -> dict[frozenset[int], tuple[Ints, Dictionary]]:
        return {}

    def depending_on(self, columns: Sequence[int] | Ints) -> tuple[Ints, Dictionary]:
        """Return a part of the dictionary that has all features that depend on some columns, and its places."""
        if (key := frozenset(np.asarray(columns).tolist())) not in self._parts:
            indices = {f.index for each in self.features for f in (each.first, each.second)}
            moved = {index for index in indices if not key.isdisjoint(index.columns.tolist())}
            numbered = enumerate(self.features, self._start)
            kept = {place: each for place, each in numbered if each.first.index in moved or each.second.index in moved}
            fixed = slice(0 if key.isdisjoint(self.fixed.tolist()) else None)
            part = Dictionary(self.centre, tuple(kept.values()), self.fixed[fixed], self.fixed_scales[fixed])
            self._parts[key] = np.array([*range(part._start), *kept]), part
        return self._parts[key]

    def changed(self, X: Floats, columns: Sequence[int]) -> tuple[Ints, Floats]:
        """Return the places of the part `depending_on` some columns, and the features there."""
        places, part = self.depending_on(columns)
        return places, part.design(X)

    def fixed_slopes(self, columns: Sequence[int] | Ints) -> Floats:
        """Return the derivatives of the fixed effects in some columns, with shape (columns, size)."""
        slopes = np.zeros((len(columns), len(self)))
        rows, places = np.nonzero(np.equal.outer(columns, self.fixed))
        slopes[rows, 1 + places] = 1 / self.fixed_scales[places]
        return slopes

    def line_slopes(self, columns: Sequence[int] | Ints) -> Floats:
        """Return the features' derivatives in some columns that are not `bent`, with shape (columns, size)."""
        slopes, indices = self.fixed_slopes(columns), [each.first.index for each in self.features]
        slopes[:, self._start :] = _betas(indices, len(self.centre))[:, columns].T
        return slopes

    @cached_property
    def _product_rule(self) -> tuple[_Functions, Ints, Ints, Floats]:
        """Split the features' derivatives into parts: one function's slope in its index, times the other function.

        Return the functions, the triples for `_add_products`, each part's place, and the β of each index.
        """
        parts = [
            (place, moved, other)
            for place, each in enumerate(self.features, self._start)
            for moved, other in ((each.first, each.second), (each.second, each.first))
            if len(moved.columns)
        ]
        functions = _Functions([f for _, moved, other in parts for f in (moved.derivative, other)], self.centre)
        indices = {index: k for k, index in enumerate(dict.fromkeys(moved.index for _, moved, _ in parts))}
        triples = [(functions.rows[f.derivative], functions.rows[other], indices[f.index]) for _, f, other in parts]
        places = np.array([place for place, _, _ in parts], dtype=np.int64)
        return functions, np.array(triples, dtype=np.int64).reshape(-1, 3), places, _betas(indices, len(self.centre))

    def slopes(self, X: Floats, columns: Ints, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Differentiate in each of some columns.

        Return the derivatives of ``coefficients @ design`` in each row, and the weighted sums of the features' own.
        """
        kept, part = self.depending_on(columns)
        functions, triples, places, betas = part._product_rule
        places, betas, gradients = kept[places], betas[:, columns], self.fixed_slopes(columns)
        is_moved = betas[triples[:, 2]].any(axis=1)
        triples, places = triples[is_moved], places[is_moved]
        by_index, sums = np.zeros((len(betas), len(X))), np.empty(len(places))
        _add_products(functions.at(X), triples, coefficients[places], np.array(weights), by_index, sums)
        slopes = np.empty((len(columns), len(X)))
        lines = np.ascontiguousarray(np.column_stack([gradients @ coefficients, betas.T]))
        _combine_rows(by_index, lines, np.arange(len(columns)), slopes)
        gradients *= weights.sum()
        np.add.at(gradients.T, places, betas[triples[:, 2]] * sums[:, None])
        return slopes, gradients


class _Functions:
    """Evaluates some functions and their indices, each into one of the `rows` of an array.

    Those `in_place` have their rows already. The others get theirs from `start` on.
    """

    def __init__(
        self, functions: Sequence[Function], centre: Floats, in_place: Mapping[Function, int] = {}, start: int = 0
    ) -> None:
        wanted = dict.fromkeys([*in_place, *functions])
        others = [each for each in wanted | dict.fromkeys(f.index for f in wanted) if each not in in_place]
        self.rows = {**in_place, **{each: row for row, each in enumerate(others, start)}}
        self._size = start + len(others)
        lines = [each for each in self.rows if isinstance(each, Line)]
        betas = _betas(lines, len(centre))
        self._columns = np.flatnonzero(betas.any(axis=0))
        self._centre = centre[self._columns]
        shifts = [each.shift for each in lines]
        self._lines = np.ascontiguousarray(np.column_stack([shifts, betas[:, self._columns]])), self._rows_of(lines)
        by_index: dict[Line, list[Curve]] = {}
        for each in wanted:
            if isinstance(each, Curve):
                by_index.setdefault(each.index, []).append(each)
        self._curves = [
            (self.rows[index], same[0].knots, np.array([each.cubics for each in same]), self._rows_of(same))
            for index, same in by_index.items()
        ]

    def _rows_of(self, functions: Sequence[Function]) -> Ints:
        return np.array([self.rows[each] for each in functions], dtype=np.int64)

    def at(self, X: Floats) -> Floats:
        """Return the array, with a column for each row of X."""
        values = np.empty((self._size, len(X)))
        columns = standardised_columns(X, self._centre, np.ones(len(self._centre)), self._columns)
        _combine_rows(np.ascontiguousarray(columns)[1:], *self._lines, values)
        for index, knots, cubics, rows in self._curves:
            _fill_curves(values[index], knots, cubics, rows, values)
        return values


def _betas(lines: Collection[Line], p: int) -> Floats:
    """Return the coefficients of some lines on all p columns, with a row for each line."""
    betas = np.zeros((len(lines), p))
    for row, line in zip(betas, lines, strict=True):
        row[line.columns] = line.beta
    return betas


@vector_kernel
def _combine_rows(columns: Floats, betas: Floats, rows: Ints, out: Floats) -> None:
    """Write ``betas[:, 0] + betas[:, 1:] @ columns`` to some `rows`. Most betas are zero."""
    for k in range(len(betas)):
        target = out[rows[k]]
        for i in range(len(target)):
            target[i] = betas[k, 0]
        for j in range(len(columns)):
            beta = betas[k, j + 1]
            for i in range(len(target) if beta else 0):
                target[i] += beta * columns[j, i]


@vector_kernel
def _fill_curves(u: Floats, knots: Floats, cubics: Floats, rows: Ints, out: Floats) -> None:
    """Write each curve to its row, as the sum of its rises over the cells. Unlike a search, that vectorises."""
    first, last = knots[0], knots[-1]
    for start in range(0, len(u), _TILE):
        points = u[start : start + _TILE]
        for k in range(len(rows)):
            target = out[rows[k], start : start + _TILE]
            height, left, right = cubics[k, 0, 0], cubics[k, 0, 1], cubics[k, -1, 1]
            for i in range(len(points)):
                target[i] = height + left * min(points[i] - first, 0.0) + right * max(points[i] - last, 0.0)
            for cell in range(1, len(knots)):
                low, high = knots[cell - 1], knots[cell]
                a, b, c = cubics[k, cell, 1], cubics[k, cell, 2], cubics[k, cell, 3]
                for i in range(len(points)):
                    t = min(max(points[i], low), high) - low
                    target[i] += t * (a + t * (b + t * c))


@vector_kernel
def _multiply_rows(triples: Ints, out: Floats) -> None:
    """For each (a, b, c), write ``out[a] * out[b]`` to ``out[c]``."""
    for k in range(len(triples)):
        first, second, target = out[triples[k, 0]], out[triples[k, 1]], out[triples[k, 2]]
        for i in range(len(target)):
            target[i] = first[i] * second[i]


@vector_kernel
def _add_products(values: Floats, triples: Ints, factors: Floats, weights: Floats, out: Floats, sums: Floats) -> None:
    """For each (a, b, c), add its factor times ``values[a] * values[b]`` to ``out[c]``, and take its weighted sum."""
    for k in range(len(triples)):
        first, second, target = values[triples[k, 0]], values[triples[k, 1]], out[triples[k, 2]]
        factor, total = factors[k], 0.0
        for i in range(len(weights)):
            product = first[i] * second[i]
            target[i] += factor * product
            total += weights[i] * product
        sums[k] = total
