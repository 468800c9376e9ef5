"""Building design matrices from a formula, with the levels, knots and centres of the training rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, product
from math import prod
from typing import Any

import numpy as np

from pysiqr._engine.smooths import SMOOTHS
from pysiqr._engine.structure import Multiplier, SmoothOptions, Structure
from pysiqr._inputs import tables
from pysiqr._inputs.arguments import MAX_LEVELS
from pysiqr._inputs.formula.evaluation import Column, Evaluation, computing, lags_in
from pysiqr._inputs.formula.lags import Lag, has_lag
from pysiqr._inputs.formula.model import Variable, names_in, signs_of
from pysiqr._inputs.formula.syntax import Node, parse, spell_name
from pysiqr._inputs.formula.terms import (
    ABSORBED,
    CYCLIC_BASES,
    INDEX,
    LINEAR,
    OFFSET,
    ROLES,
    SMOOTH,
    Part,
    TermBlock,
    fixed_effect,
    smooth_arguments,
    split_fixed_effects,
)
from pysiqr._inputs.formula.values import (
    Labels,
    Numbers,
    Value,
    as_labels,
    refuse_unseen,
    response_values,
    strings,
    whole_option,
)
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.compact import CompactMatrix, is_worth_compacting

MainEffects = Mapping[Variable, tuple[int, ...]]  # the columns of each term that is a single variable

_CUBIC_SIZE = 4  # the fewest B-splines; mgcv too raises a smaller k
_MOST_FREE_LAGS = 4  # the weights of more are smooth in the lag
_MOST_CURVES = 50  # of one factor


@dataclass(frozen=True)
class SmoothTerm:
    """One curve, along a `column` of the design. `variable` and `by` are as typed; `by` includes a factor's level.

    Such a level has its factor's `baseline`. It `is_difference` from that if the baseline has no curve.
    """

    column: int
    options: SmoothOptions
    variable: str
    by: str | None = None
    baseline: Multiplier | None = None
    is_difference: bool = False

    @property
    def label(self) -> str:
        """Its name, as mgcv has it."""
        return f"{SMOOTH}({self.variable})" + ("" if self.by is None else f":{self.by}")


def _smooth_terms(
    calls: Sequence[tuple[Node | None, Variable]], main_effects: MainEffects, state: Mapping[str, Any]
) -> tuple[SmoothTerm, ...]:
    """List the curves of some smooth terms, each given by its call, if it has options, and its variable.

    If a column has curves for all rows already, a factor's curves are differences from those.
    """
    by_call = [list(_curves(call, variable, main_effects, state)) for call, variable in calls]
    smoothed: set[int] = set()
    for curves in sorted(by_call, key=lambda curves: curves[0].by is not None):
        column, by = curves[0].column, curves[0].options.by
        if column in smoothed and by is None:
            raise ValueError(f"The formula has {curves[0].label} twice, with different options. Keep one.")
        if by is not None and (column in smoothed or not by.is_level):
            curves[:] = [
                replace(curve, options=replace(curve.options, has_line=False), is_difference=by.is_level)
                for curve in curves[by.is_baseline :]
            ]
        else:
            smoothed.add(column)
    return tuple(curve for curves in by_call for curve in curves)


def _curves(
    call: Node | None, variable: Variable, main_effects: MainEffects, state: Mapping[str, Any]
) -> Iterator[SmoothTerm]:
    (column,) = main_effects[variable]
    if call is None:
        yield SmoothTerm(column, SmoothOptions(), variable.label)
        return
    given, arguments = call.args[0], smooth_arguments(call)
    with computing(call):
        evaluation = Evaluation(pd.DataFrame(), {}, {})
        constants = {name: evaluation.constant(node, name) for name, node in arguments.items() if name != "by"}
        options = _options(constants, state.get(variable.node.text) if variable.node != given else None)
    term = SmoothTerm(column, options, given.value if given.kind == "name" else given.text)
    if "by" not in arguments:
        yield term
        return
    multipliers = _multipliers(call, main_effects, column)
    baseline = next((by for _, by in multipliers if by.is_baseline), None)
    for label, by in multipliers:
        yield replace(term, options=replace(options, by=by), by=label, baseline=baseline)


def _options(constants: dict[str, Any], learnt_ends: list[float] | None) -> SmoothOptions:
    kind = "".join(strings(constants["bs"], "bs")) if "bs" in constants else "cc" if "period" in constants else "ps"
    valid = CYCLIC_BASES if "period" in constants else SMOOTHS
    if kind not in valid:
        raise ValueError(f"bs must be one of {listing(valid, len(valid))}")
    size = max(whole_option(constants["k"], "k", 3, MAX_LEVELS), _CUBIC_SIZE) if "k" in constants else None
    ends = [0.0, float(constants["period"].data[0])] if "period" in constants else learnt_ends
    return SmoothOptions(kind, size, None if ends is None else (ends[0], ends[1]), has_line=SMOOTHS[kind].has_line)


def _multipliers(call: Node, main_effects: MainEffects, column: int) -> list[tuple[str, Multiplier]]:
    node = smooth_arguments(call)["by"]
    variable, columns = next((pair for pair in main_effects.items() if pair[0].node == node), (None, ()))
    if variable is None or len(columns) != (len(variable.levels) - 1 if variable.levels else 1) or column in columns:
        raise ValueError(
            f"The by of {call.text} must be a factor or one column of numbers, which is neither constant nor "
            "made of the other terms' columns. Change it, or drop those terms."
        )
    if variable.levels is None:
        return [(variable.label, Multiplier(columns))]
    if len(variable.levels) > _MOST_CURVES:
        raise ValueError(
            f"{call.text} would have {len(variable.levels)} curves; the limit is {_MOST_CURVES}. Merge levels."
        )
    levels = [Multiplier(columns, True, True), *(Multiplier((k,), True) for k in columns)]
    return list(zip(variable.names, levels, strict=True))


@dataclass(frozen=True)
class FormulaTerm:
    """A product of `variables`, by position, with the source `columns` that they read."""

    label: str
    variables: tuple[int, ...]
    columns: tuple[Any, ...]
    blocks: tuple[TermBlock, ...]


@dataclass(frozen=True)
class FormulaCoding:
    """Turns a frame into a design matrix with R's columns and names, less the intercept."""

    text: str
    response: Variable
    variables: tuple[Variable, ...]
    terms: tuple[FormulaTerm, ...]
    sources: dict[str, Column]
    state: dict[str, Any]
    parts: tuple[Part, ...]
    redundant: tuple[int, ...] = ()  # after a selection, columns of the terms that are left out as dependent

    @cached_property
    def columns(self) -> list[Any]:
        """The source columns of the right side."""
        return list(dict.fromkeys(name for variable in self.variables for name in variable.columns))

    @property
    def all_columns(self) -> list[Any]:
        """The source columns of both sides, and those of their earlier values."""
        return [each for column in self.sources.values() for each in self.with_earlier(column.name)]

    @cached_property
    def lags(self) -> list[Lag]:
        """The calls of ``lag``."""
        return lags_in(variable.node for variable in self.variables)

    def lags_of(self, name: Any) -> list[tuple[Lag, int]]:
        """List the calls and the steps by which a source column is lagged."""
        return [(lag, step) for lag in self.lags if str(name) in names_in(lag.variable) for step in lag.steps if step]

    def with_earlier(self, name: Any) -> list[Any]:
        """List a source column and those of its earlier values, all of which a lasting change sets."""
        return [name, *dict.fromkeys(lag.column(str(name), step) for lag, step in self.lags_of(name))]

    @cached_property
    def _term_names(self) -> list[list[str]]:
        places = count()
        return [[name for name in names if next(places) not in self.redundant] for names in self._all_term_names]

    @cached_property
    def _all_term_names(self) -> list[list[str]]:
        names = [variable.names for variable in self.variables]
        return [
            [
                ":".join(parts[::-1])  # the first variable varies fastest
                for block in term.blocks
                for parts in product(*(names[k][first:] for k, first in block[::-1]))
            ]
            for term in self.terms
        ]

    @property
    def names(self) -> list[str]:
        """The names of the design's columns."""
        return [name for names in self._term_names for name in names]

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The positions of each term's columns in the design."""
        ends = np.cumsum([len(names) for names in self._term_names]).tolist()
        return tuple(tuple(range(start, end)) for start, end in zip([0, *ends], ends, strict=False))

    @cached_property
    def structure(self) -> Structure:
        """The columns of each part of the model."""
        found: dict[str, list[tuple[int, ...]]] = {role: [] for role in ROLES}
        for part in self.parts:
            columns = tuple(column for term in part.terms for column in self.groups[term])
            first = self.terms[part.terms[0]]
            if part.role in (SMOOTH, OFFSET) and (len(columns) != 1 or self.variables[first.variables[0]].levels):
                raise TypeError(
                    f"{part.role}({first.label}) needs one column of numbers. Write {first.label} by itself."
                )
            found[part.role].append(columns)
        linear, offsets = (sum(found[role], ()) for role in (LINEAR, OFFSET))
        smooths, options = (
            tuple(smooth.column for smooth in self.smooths),
            tuple(smooth.options for smooth in self.smooths),
        )
        units = found[ABSORBED][0][0] if found[ABSORBED] else None
        return Structure(
            tuple(found[INDEX]),
            smooths,
            linear,
            offsets,
            smooth_options=options,
            units=units,
            signs=self._signs(),
            lags=self._lags(),
        )

    def _signs(self) -> tuple[tuple[int, int], ...]:
        signs: dict[int, int] = {}
        for part in (part for part in self.parts if part.role == INDEX):
            terms = [frozenset(self.variables[k].node for k in self.terms[term].variables) for term in part.terms]
            for term, sign in zip(part.terms, signs_of(part.call, terms), strict=True):
                if signs.setdefault(term, sign) != sign:
                    raise ValueError(
                        f"{self.terms[term].label} is in two indices, and must have the same sign in both."
                    )
        return tuple((column, sign) for term, sign in signs.items() if sign for column in self.groups[term])

    def _lags(self) -> tuple[tuple[tuple[int, int], ...], ...]:
        in_index = {
            column for part in self.parts if part.role == INDEX for k in part.terms for column in self.groups[k]
        }
        lagged = (tuple(each.items()) for each in self.lagged_columns.values() if in_index.issuperset(each))
        return tuple(each for each in lagged if len(each) > _MOST_FREE_LAGS)

    @cached_property
    def lagged_columns(self) -> dict[Lag, dict[int, int]]:
        """For each term that is a ``lag`` of several steps, the step of each of its columns of the design."""
        calls, found = {lag.call: lag for lag in self.lags}, {}
        for term, group, names in zip(self.terms, self.groups, self._term_names, strict=True):
            variable = self.variables[term.variables[0]]
            if len(term.variables) == 1 and variable.node in calls and len(variable.suffixes) > 1:
                steps = dict(zip(variable.names, calls[variable.node].steps, strict=True))
                found[calls[variable.node]] = {column: steps[name] for column, name in zip(group, names, strict=True)}
        return found

    @cached_property
    def fixed_effects(self) -> dict[str, int]:
        """The terms that follow a bar, by the names of their factors."""
        terms = {
            self.variables[term.variables[0]].node: k for k, term in enumerate(self.terms) if len(term.variables) == 1
        }
        return {
            factor.value if factor.kind == "name" else factor.text: terms[node]
            for factor in split_fixed_effects(parse(self.text)[1])[1]
            for node in (fixed_effect(factor, True), fixed_effect(factor, False))
            if node in terms
        }

    def with_terms(self, right: str) -> str:
        """Write the formula with other terms before any bar."""
        factors = " + ".join(factor.text for factor in split_fixed_effects(parse(self.text)[1])[1])
        return f"{self.text.partition('~')[0].strip()} ~ {right}" + f" | {factors}" * bool(factors)

    @property
    def typed_parts(self) -> list[Part]:
        """The parts without the `fixed_effects`."""
        fixed = self.fixed_effects.values()
        parts = (replace(part, terms=tuple(k for k in part.terms if k not in fixed)) for part in self.parts)
        return [part for part in parts if part.terms]

    def fixed_variable(self, name: str) -> Variable:
        """Return the variable that codes a fixed effect."""
        return self.variables[self.terms[self.fixed_effects[name]].variables[0]]

    def fixed_levels(self, name: str) -> Sequence[str]:
        """List the levels of a fixed effect. An absorbed one may have some without rows."""
        variable = self.fixed_variable(name)
        return variable.levels or self.state[variable.node.text]

    @cached_property
    def smooths(self) -> tuple[SmoothTerm, ...]:
        """The smooth terms, with one for each level of a factor given as ``by``."""
        first = [self.variables[term.variables[0]] for term in self.terms]
        main_effects = {first[k]: self.groups[k] for k, term in enumerate(self.terms) if len(term.variables) == 1}
        calls = [(part.call, first[part.terms[0]]) for part in self.parts if part.role == SMOOTH]
        return _smooth_terms(calls, main_effects, self.state)

    def value(self, node: Node, table: pd.DataFrame, held: Mapping[Node, Floats] | None = None) -> Value:
        """Evaluate any piece of the formula, with some nodes `held` at other numbers."""
        return Evaluation(table, self._all_sources, self.state, held).variable(node)

    @cached_property
    def _all_sources(self) -> dict[str, Column]:
        columns = self.sources.values()
        return {str(name): replace(each, name=name) for each in columns for name in self.with_earlier(each.name)}

    def level_codes(self, table: pd.DataFrame, k: int) -> np.ndarray:
        """Return each row's level of factor variable k, by position."""
        return as_labels(self.value(self.variables[k].node, table)).codes_in(self.variables[k].levels or ())

    def moved_matrix(self, table: pd.DataFrame, held: Mapping[Node, Floats]) -> Floats:
        """Return X with some nodes `held`, but the factors as they are. It is NaN where undefined."""
        evaluations = [Evaluation(table, self.sources, self.state, numbers) for numbers in (held, None)]
        values = [evaluations[variable.levels is not None].variable(variable.node) for variable in self.variables]
        for k, value in enumerate(values):
            if isinstance(value, Numbers) and self.variables[k].levels is None:
                values[k] = replace(value, data=np.where(np.isinf(value.data), np.nan, value.data))
        return self._expand(values, np.ones(len(table), dtype=bool), table.index, compact=False)

    def matrix(
        self,
        table: pd.DataFrame,
        forced: Mapping[int, str] | None = None,
        refusal: str | None = None,
        held: Mapping[Node, Floats] | None = None,
        compact: bool = False,
    ) -> Floats:
        """Return X, with NaN in incomplete rows; or given `refusal`, raise on those with that advice.

        `forced` holds factor variables, by position, at one of their levels in every row. If `compact`, a large X
        of mostly zeros is a `CompactMatrix`.
        """
        evaluation = Evaluation(table, self.sources, self.state, held)
        values = [evaluation.variable(variable.node) for variable in self.variables]
        for k, level in (forced or {}).items():
            values[k] = Labels(np.zeros(len(table), dtype=np.int64), [level], True)
        keep = complete_rows(table, self.variables, values, refusal)
        return self._expand(values, keep, table.index, compact, padded=True)

    def responses(self, table: pd.DataFrame) -> Floats:
        """Return y, with NaN where it is missing."""
        return response_values(self.response.label, self.response.levels, self.value(self.response.node, table))

    def trials(self, table: pd.DataFrame) -> Floats:
        """Return the trials of a response ``cbind(successes, failures)``."""
        value = self.value(self.response.node, table)
        assert isinstance(value, Numbers)
        assert value.trials is not None
        return value.trials

    def complete(self, table: pd.DataFrame, allowed: np.ndarray, omit: bool) -> tuple[Floats, Floats, np.ndarray]:
        """Return X, perhaps compact, and y on the `allowed` rows that are complete, and a mask of those rows."""
        evaluation = Evaluation(table, self.sources, self.state, training=True)
        variables = (self.response, *self.variables)
        values = [evaluation.variable(variable.node) for variable in variables]
        keep = complete_rows(table, variables, values, None if omit else tables.OMIT_ADVICE, allowed)
        y = response_values(self.response.label, self.response.levels, values[0])
        return self._expand(values[1:], keep, table.index, compact=True), y[keep], keep

    def term_text(self, term: int) -> str:
        """Write a term as it would be typed in a formula."""
        nodes = (self.variables[k].node for k in self.terms[term].variables)
        return ":".join(spell_name(node.value) if node.kind == "name" else node.text for node in nodes)

    def gaps(self, lost: pd.DataFrame) -> Counter[str]:
        """Count the dropped rows that each column lacks, or else in which a variable is undefined."""
        rows_by_cause: dict[str, np.ndarray] = {}
        absent = tables.missing_cells(lost[self.all_columns])
        for variable in (self.response, *self.variables):
            missing = self.value(variable.node, lost).missing
            causes = {
                repr(name): missing & absent[self.with_earlier(name)].to_numpy().any(axis=1)
                for name in variable.columns
            }
            causes[variable.label] = missing & ~np.any(list(causes.values()), axis=0)
            rows_by_cause |= {name: rows_by_cause.get(name, False) | rows for name, rows in causes.items()}
        return +Counter({name: int(rows.sum()) for name, rows in rows_by_cause.items()})

    def _expand(
        self, values: Sequence[Value], keep: np.ndarray, labels: pd.Index, compact: bool, padded: bool = False
    ) -> Any:
        """Return X on the rows to `keep`; or if `padded` on all rows, with NaN in the others."""
        rows, n = (slice(None) if keep.all() else keep), int(keep.sum())
        coded = [_coded(variable, value, rows, labels) for variable, value in zip(self.variables, values, strict=True)]
        shape = len(keep) if padded else n, self.groups[-1][-1] + 1 + len(self.redundant)
        places, absent = (np.flatnonzero(keep), np.flatnonzero(~keep)) if padded else (np.arange(n), np.arange(0))
        kept = np.delete(np.arange(shape[1]), self.redundant)
        if compact and n and is_worth_compacting(shape, self._cells_a_row):
            whole = self._compact(coded, places, shape)
            whole.dense[:, absent] = whole.values[:, absent] = np.nan
            return whole[:, kept] if self.redundant else whole
        X = np.zeros(shape)
        X[absent] = np.nan
        for products, shown, columns in self._cells(coded, n):
            if columns.ndim == 1 and not len(absent):  # a slice is much faster
                X[:, columns[0] : columns[-1] + 1] = products
            else:
                X[places[shown, None], columns] = products
        return X[:, kept] if self.redundant else X

    def _compact(self, coded: list[np.ndarray], places: Ints, shape: tuple[int, int]) -> CompactMatrix:
        """Return the output of `_cells` as a compact matrix, in the rows at `places`."""
        values, codes = np.zeros((self._cells_a_row, shape[0])), np.zeros((self._cells_a_row, shape[0]), dtype=np.int64)
        is_dense, start = np.zeros(len(codes), dtype=bool), 0
        for products, shown, columns in self._cells(coded, len(places)):
            cells = slice(start, start := start + products.shape[1])
            values[cells, places[shown]], is_dense[cells] = products.T, columns.ndim == 1
            codes[cells, slice(None) if columns.ndim == 1 else places[shown]] = np.atleast_2d(columns).T
        return CompactMatrix.of(shape[1], codes[is_dense, 0], values[is_dense], codes[~is_dense], values[~is_dense])

    @property
    def _cells_a_row(self) -> int:
        """The most cells of a row that are not zero."""
        blocks = (block for term in self.terms for block in term.blocks)
        return sum(prod(len(self.variables[k].suffixes) for k, _ in block) for block in blocks)

    def _cells(self, coded: list[np.ndarray], n: int) -> Iterator[tuple[Floats, Any, np.ndarray]]:
        """Yield the non-zero cells of each block of a term: their values, rows and columns.

        A factor only selects the columns, so no dummies are built. Without one, all rows have the same columns.
        """
        start = 0
        for block in (block for term in self.terms for block in term.blocks):
            products, offsets, width = np.ones((n, 1)), np.zeros(1, dtype=np.int64), 1
            cell, shown = np.zeros(n, dtype=np.int64), np.ones(n, dtype=bool)
            for k, first in block:
                size = len(self.variables[k].levels or self.variables[k].suffixes) - first
                if self.variables[k].levels:
                    cell += width * (coded[k] - first)
                    shown &= coded[k] >= first
                else:
                    products = (coded[k][:, :, None] * products[:, None, :]).reshape(n, size * len(offsets))
                    offsets = (width * np.arange(size)[:, None] + offsets).ravel()
                width *= size
            if any(self.variables[k].levels for k, _ in block):
                yield products[shown], shown, start + cell[shown, None] + offsets
            else:
                yield products, slice(None), start + np.arange(width)
            start += width


def _coded(variable: Variable, value: Value, rows: np.ndarray | slice, labels: pd.Index) -> np.ndarray:
    """Return a factor's codes or a matrix of numbers, requiring the kind and levels seen in training."""
    if variable.levels is not None:
        text = as_labels(value)
        text = replace(text, data=text.data[rows])
        codes = text.codes_in(variable.levels)
        if (codes < 0).any():
            unseen = replace(text, data=text.data[codes < 0]).used()
            refuse_unseen(f"The factor {variable.label}", unseen, variable.levels)
        return codes
    if isinstance(value, Labels):
        raise TypeError(f"{variable.label} was numeric in the training data, but is not here. Convert it to numbers.")
    data = value.data[rows].reshape(-1, len(variable.suffixes))
    if np.isinf(data).any():  # checked here, since a product with zero would turn it into NaN
        tables.refuse_non_finite(data, None, lambda _: f"column {variable.label!r}", labels[rows])
    return data


def complete_rows(
    table: pd.DataFrame,
    variables: Sequence[Variable],
    values: Sequence[Value],
    refusal: str | None,
    allowed: np.ndarray | bool = True,
) -> np.ndarray:
    """Mark the `allowed` rows in which no variable is missing. Given `refusal`, any other of them is an error."""
    keep = np.ones(len(table), dtype=bool)
    for value in values:
        keep &= ~value.missing
    refused = ~keep & allowed
    if refusal is None or not refused.any():
        return keep & allowed
    faulty = [
        (variable, value.missing) for variable, value in zip(variables, values, strict=True) if value.missing.any()
    ]
    for variable, missing in faulty:
        made = refused & missing & ~tables.missing_cells(table[list(variable.columns)]).to_numpy(dtype=bool).any(axis=1)
        if has_lag(variable.node) and (refused & missing).any():
            rows = listing(table.index[refused & missing], 3)
            raise ValueError(f"Missing values (NaN) in {variable.label}, at row {rows}. {refusal}.")
        if made.any():
            raise ValueError(
                f"Missing values (NaN) in {variable.label}, at row {listing(table.index[made], 3)}, where it is "
                f"undefined for the values given. {refusal}."
            )
    names = dict.fromkeys(name for variable, _ in faulty for name in variable.columns)
    has_gaps = tables.missing_cells(table[refused]).any()
    tables.refuse_missing(table[refused][[name for name in table if name in names or not has_gaps[name]]], refusal)
