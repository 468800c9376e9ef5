"""`Formula`: builds the design matrix of any rows, with the levels, knots and centres of the training rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np

from pysiqr._engine.structure import Structure
from pysiqr._inputs import tables
from pysiqr._inputs.column_map import ColumnMap
from pysiqr._inputs.formula.evaluation import Column, Evaluation, computing, constant_of, lags_in
from pysiqr._inputs.formula.lags import Lag, with_history
from pysiqr._inputs.formula.smooths import SmoothTerm, smooth_terms
from pysiqr._inputs.formula.syntax import Node, parse, spell_name
from pysiqr._inputs.formula.terms import (
    ABSORBED,
    INDEX,
    LINEAR,
    OFFSET,
    SMOOTH,
    FormulaTerm,
    Part,
    Variable,
    fixed_effect,
    split_fixed_effects,
    typed_terms,
)
from pysiqr._inputs.formula.values import Labels, Numbers, Value, as_labels, refuse_unseen, response_values, vector
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import describe_response, listing
from pysiqr._inputs.tables import is_series
from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import CompactMatrix, is_worth_compacting

_MOST_FREE_LAGS = 4  # with more lags than this, their coefficients are smoothed along the lag


@dataclass(frozen=True)
class Formula:
    """Turns a frame into a design matrix with R's columns and names, less the intercept.

    Attributes
    ----------
    lhs, variables
        The response, and what the `terms` multiply.
    parts
        The role of each term in the model.
    sources
        The columns of the data, by their names in the formula.
    omit
        Whether an incomplete row is dropped, or gives NaN. Otherwise it is an error.
    state
        What each call such as ``scale(x)`` learnt from the training rows, by its text.
    redundant
        The terms' columns that the design lacks, because they were collinear or not selected.
    """

    text: str
    lhs: Variable
    variables: tuple[Variable, ...]
    terms: tuple[FormulaTerm, ...]
    parts: tuple[Part, ...]
    sources: dict[str, Column]
    omit: bool
    state: dict[str, Any] = field(default_factory=dict)
    redundant: tuple[int, ...] = ()
    column_map: ColumnMap = field(default_factory=ColumnMap)

    # The columns of the data

    @property
    def formula(self) -> Formula:
        """The formula itself. An `ArrayCoding` has None here."""
        return self

    @property
    def response(self) -> str:
        """The response's name."""
        return self.lhs.label

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The labels of a binomial response, the failure first."""
        return self.lhs.levels or ()

    @property
    def clocks(self) -> dict[Any, Clock]:
        """The clock of each column that holds times."""
        return {column.name: column.clock for column in self.sources.values() if column.clock is not None}

    @cached_property
    def columns(self) -> list[Any]:
        """The source columns of the right side."""
        return list(dict.fromkeys(name for variable in self.variables for name in variable.columns))

    @property
    def all_columns(self) -> list[Any]:
        """The source columns of both sides, with their lagged columns."""
        return [each for column in self.sources.values() for each in self.with_lagged_columns(column.name)]

    @cached_property
    def lags(self) -> list[Lag]:
        """The calls of ``lag``."""
        return lags_in(variable.node for variable in self.variables)

    def is_text(self, variable: Variable) -> bool:
        """Tell whether a variable reads any column of text or categories."""
        return any(self.sources[str(name)].holds_labels for name in variable.columns)

    def lags_of(self, name: Any) -> list[tuple[Lag, int]]:
        """List the calls and the steps by which a source column is lagged."""
        return [(lag, step) for lag in self.lags if str(name) in lag.variable.names for step in lag.steps if step]

    def with_lagged_columns(self, name: Any) -> list[Any]:
        """List a source column and its lagged columns, all of which a permanent change sets."""
        return [name, *dict.fromkeys(lag.column(str(name), step) for lag, step in self.lags_of(name))]

    def with_history(self, table: pd.DataFrame, data: Any) -> tuple[pd.DataFrame, np.ndarray, dict[str, list[float]]]:
        """Add the earlier values that the lags read to a table of some columns of the `data`; see `with_history`."""
        return with_history(table, data, self.lags, {k: column.name for k, column in self.sources.items()}, self.state)

    # The columns of the design

    @cached_property
    def _all_names(self) -> list[list[str]]:
        """The names of each term's columns, the `redundant` among them."""
        return [
            [
                ":".join(parts[::-1])  # the first variable varies fastest
                for block in term.blocks
                for parts in product(*(self.variables[k].names[first:] for k, first in block[::-1]))
            ]
            for term in self.terms
        ]

    @cached_property
    def _term_of(self) -> Ints:
        """The term of each column, the `redundant` among them."""
        return np.repeat(np.arange(len(self.terms)), [len(names) for names in self._all_names])

    @cached_property
    def _kept_columns(self) -> Ints:
        return np.delete(np.arange(len(self._term_of)), self.redundant)

    @property
    def p(self) -> int:
        """The number of the design's columns."""
        return len(self._kept_columns)

    @cached_property
    def names(self) -> list[str]:
        """The names of the design's columns."""
        every = [name for names in self._all_names for name in names]
        return [every[k] for k in self._kept_columns]

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The positions of each term's columns in the design."""
        starts = np.searchsorted(self._term_of[self._kept_columns], np.arange(len(self.terms) + 1))
        return tuple(tuple(range(start, end)) for start, end in pairwise(starts))

    @property
    def index_names(self) -> list[str]:
        """The names of the indices' columns, which come first."""
        return self.names[: len(self.structure.index_columns)]

    @property
    def linear_names(self) -> list[str]:
        """The names of the linear columns."""
        return [self.names[k] for k in self.structure.linear]

    def label(self, name: Any) -> str:
        """Name a variable for a table or a plot."""
        return str(name)

    def describe(self, column: int) -> str:
        """Name a column of X, or y as column p, for a message."""
        return describe_response(self.response) if column == self.p else f"column {self.names[column]!r}"

    def only(self, columns: Sequence[int]) -> Formula:
        """Return a formula that builds only these sorted columns, and evaluates only their variables."""
        wanted = self._kept_columns[list(columns)]
        places = {term: place for place, term in enumerate(np.unique(self._term_of[wanted]).tolist())}
        parts = (replace(part, terms=tuple(places[k] for k in part.terms if k in places)) for part in self.parts)
        made = np.flatnonzero(np.isin(self._term_of, list(places)))
        return replace(
            self,
            terms=tuple(self.terms[k] for k in places),
            parts=tuple(part for part in parts if part.terms),
            redundant=tuple(np.flatnonzero(~np.isin(made, wanted)).tolist()),
        ).without_unused()

    def subset(self, kept: Sequence[int], in_index: Collection[int] | None = None) -> Formula:
        """Keep some columns. Of those that are in an index, only the ones `in_index` stay there."""
        stays = set(kept if in_index is None else in_index)
        parts = (
            replace(part, terms=tuple(k for k in part.terms if part.role != INDEX or stays & {*self.groups[k]}))
            for part in self.parts
        )
        return replace(self, parts=tuple(parts), column_map=self.column_map.subset(kept)).only(kept)

    def without_unused(self) -> Formula:
        """Drop the variables that no term has, and the columns of the data that only they read."""
        places = {k: place for place, k in enumerate(sorted({k for term in self.terms for k in term.variables}))}
        variables = tuple(self.variables[k] for k in places)
        terms = (
            replace(
                term,
                variables=tuple(places[k] for k in term.variables),
                blocks=tuple(tuple((places[k], first) for k, first in block) for block in term.blocks),
            )
            for term in self.terms
        )
        needed = {name for variable in (self.lhs, *variables) for name in variable.node.names}
        sources = {name: column for name, column in self.sources.items() if name in needed}
        return replace(self, variables=variables, terms=tuple(terms), sources=sources)

    # The parts of the model

    def linear(self) -> Formula:
        """Make every term linear."""
        if any(smooth.by or smooth.options.ends for smooth in self.smooths):
            raise ValueError(
                "n_indices=0 makes every term a line, which a cyclic s() or one with by is not. Remove it."
            )
        kept = [part for part in self.parts if part.role in (OFFSET, ABSORBED)]
        terms = sorted({term for part in self.parts if part not in kept for term in part.terms})
        return replace(self, parts=(Part(LINEAR, tuple(terms)), *kept))

    def _columns_in(self, role: str) -> tuple[tuple[int, ...], ...]:
        """Return the columns of each part that has this role."""
        parts = (part for part in self.parts if part.role == role)
        return tuple(tuple(column for term in part.terms for column in self.groups[term]) for part in parts)

    def first_variable(self, term: int) -> Variable:
        """Return a term's first variable, which in a main effect is its only one."""
        return self.variables[self.terms[term].variables[0]]

    @cached_property
    def _main_effects(self) -> dict[Node, int]:
        return {self.first_variable(k).node: k for k, term in enumerate(self.terms) if len(term.variables) == 1}

    @cached_property
    def structure(self) -> Structure:
        """The columns of each part of the model."""
        for part in (part for part in self.parts if part.role in (SMOOTH, OFFSET)):
            if len(self.groups[k := part.terms[0]]) != 1 or self.first_variable(k).levels:
                label = self.terms[k].label
                raise TypeError(f"{part.role}({label}) needs one column of numbers. Write {label} by itself.")
        indices = self._columns_in(INDEX)
        lags = (steps for steps in self.lagged_columns.values() if steps.keys() <= set().union(*indices))
        return Structure(
            indices,
            tuple(smooth.column for smooth in self.smooths),
            sum(self._columns_in(LINEAR), ()),
            sum(self._columns_in(OFFSET), ()),
            smooth_options=tuple(smooth.options for smooth in self.smooths),
            units=next((columns[0] for columns in self._columns_in(ABSORBED)), None),
            signs=self._sign_constraints(),
            lags=tuple(tuple(steps.items()) for steps in lags if len(steps) > _MOST_FREE_LAGS),
        )

    def _sign_constraints(self) -> tuple[tuple[int, int], ...]:
        signs: dict[int, int] = {}
        for part in (part for part in self.parts if part.role == INDEX):
            terms = [frozenset(self.variables[k].node for k in self.terms[term].variables) for term in part.terms]
            for term, sign in zip(part.terms, signs_of(part.call, terms), strict=True):
                if signs.setdefault(term, sign) != sign:
                    raise ValueError(
                        f"{self.terms[term].label} is in two indices, and must have the same sign in both."
                    )
        return tuple((column, sign) for term, sign in signs.items() if sign for column in self.groups[term])

    @cached_property
    def smooths(self) -> tuple[SmoothTerm, ...]:
        """The smooth terms, with one for each level of a factor given as ``by``."""
        calls = [(part.call, self.first_variable(part.terms[0])) for part in self.parts if part.role == SMOOTH]
        main_effects = {self.first_variable(k): self.groups[k] for k in self._main_effects.values()}
        return smooth_terms(calls, main_effects, self.state) if calls else ()

    @cached_property
    def lagged_columns(self) -> dict[Lag, dict[int, int]]:
        """For each term that is a ``lag`` of several steps, the step of each of its columns of the design."""
        lags, found = {lag.call: lag for lag in self.lags}, {}
        for node, term in self._main_effects.items():
            if node in lags and len((variable := self.first_variable(term)).suffixes) > 1:
                steps = dict(zip(variable.names, lags[node].steps, strict=True))
                found[lags[node]] = {column: steps[self.names[column]] for column in self.groups[term]}
        return found

    @cached_property
    def _fixed_effect_factors(self) -> list[Node]:
        return split_fixed_effects(parse(self.text)[1])[1]

    @cached_property
    def fixed_effects(self) -> dict[str, int]:
        """The position of each term after ``|``, by the name of its factor."""
        return {
            factor.label: self._main_effects[node]
            for factor in self._fixed_effect_factors
            for node in (fixed_effect(factor, True), fixed_effect(factor, False))
            if node in self._main_effects
        }

    @cached_property
    def fixed_columns(self) -> frozenset[int]:
        """The columns of the `fixed_effects`."""
        return frozenset(k for term in self.fixed_effects.values() for k in self.groups[term])

    def fixed_variable(self, name: str) -> Variable:
        """Return the variable that codes a fixed effect."""
        return self.first_variable(self.fixed_effects[name])

    def fixed_levels(self, name: str) -> Sequence[str]:
        """List the levels of a fixed effect. An absorbed one may have some without rows."""
        variable = self.fixed_variable(name)
        return variable.levels or self.state[variable.node.text]

    @property
    def typed_parts(self) -> list[Part]:
        """The parts without the `fixed_effects`."""
        fixed = self.fixed_effects.values()
        parts = (replace(part, terms=tuple(k for k in part.terms if k not in fixed)) for part in self.parts)
        return [part for part in parts if part.terms]

    def term_text(self, term: int) -> str:
        """Write a term as it would be typed in a formula."""
        nodes = (self.variables[k].node for k in self.terms[term].variables)
        return ":".join(spell_name(node.value) if node.kind == "name" else node.text for node in nodes)

    def with_terms(self, right: str) -> str:
        """Write the formula with other terms, and the same response and fixed effects."""
        factors = " + ".join(factor.text for factor in self._fixed_effect_factors)
        return f"{self.text.partition('~')[0].strip()} ~ {right}" + f" | {factors}" * bool(factors)

    # Values in some rows

    def new_rows(self, X_new: Any, Z: Any = None) -> tuple[Floats, pd.Index | None]:
        """Return X, perhaps compact, for new data, and its row labels. With `omit` or lags, incomplete rows are NaN."""
        if Z is not None:
            raise TypeError("This fit had no Z. Leave it out.")
        table, labels = tables.new_table(X_new, self.columns, len(self.columns), "X_new")
        if table is None:
            raise TypeError(
                f"This fit came from a formula, so X_new must be a data frame with {listing(self.columns)}."
            )
        if self.lags:
            data = tables.as_one_row(X_new) if is_series(X_new) and len(table) == 1 else X_new
            table = self.with_history(table, table if tables.column_names(data) is None else data)[0]
        omit, advice = self.omit or bool(self.lags), tables.NEW_ROWS_ADVICE.format("X_new")
        X = self.matrix(table, refusal=None if omit else advice, compact=True)
        tables.refuse_non_finite(X, None, self.describe, labels, omit, advice)
        return X, labels

    def value(self, node: Node, table: pd.DataFrame, held: Mapping[Node, Floats] | None = None) -> Value:
        """Evaluate any piece of the formula, with some nodes `held` at other numbers."""
        return Evaluation(table, self._all_sources, self.state, held).variable(node)

    @cached_property
    def _all_sources(self) -> dict[str, Column]:
        columns = self.sources.values()
        return {str(name): replace(each, name=name) for each in columns for name in self.with_lagged_columns(each.name)}

    def level_codes(self, table: pd.DataFrame, k: int) -> np.ndarray:
        """Return each row's level of factor variable k, by position."""
        return as_labels(self.value(self.variables[k].node, table)).codes_in(self.variables[k].levels or ())

    def perturbed_matrix(self, table: pd.DataFrame, held: Mapping[Node, Floats]) -> Floats:
        """Return X with some nodes `held` at other numbers, but the factors unchanged. It is NaN where undefined."""
        evaluations = [Evaluation(table, self.sources, self.state, numbers) for numbers in (held, None)]
        values = [evaluations[variable.levels is not None].variable(variable.node) for variable in self.variables]
        for k, value in enumerate(values):
            if isinstance(value, Numbers) and self.variables[k].levels is None:
                values[k] = replace(value, data=np.where(np.isinf(value.data), np.nan, value.data))
        return self._build_matrix(values, np.ones(len(table), dtype=bool), table.index, compact=False)

    def matrix(
        self,
        table: pd.DataFrame,
        forced: Mapping[Node, str] | None = None,
        refusal: str | None = None,
        held: Mapping[Node, Floats] | None = None,
        compact: bool = False,
    ) -> Floats:
        """Return X, with NaN in incomplete rows; or given `refusal`, raise on those with that advice.

        `forced` holds factor variables at one of their levels in every row. If `compact`, a large X of
        mostly zeros is a `CompactMatrix`.
        """
        evaluation = Evaluation(table, self.sources, self.state, held)
        zeros = np.zeros(len(table), dtype=np.int64)
        levels = {node: Labels(zeros, [level], True) for node, level in (forced or {}).items()}
        values = [levels[v.node] if v.node in levels else evaluation.variable(v.node) for v in self.variables]
        keep = _complete_rows(table, self.variables, values, refusal)
        return self._build_matrix(values, keep, table.index, compact, padded=True)

    def responses(self, table: pd.DataFrame) -> Floats:
        """Return y, with NaN where it is missing."""
        return response_values(self.lhs.label, self.lhs.levels, self.value(self.lhs.node, table))

    def trials(self, table: pd.DataFrame) -> Floats:
        """Return the trials of a response ``cbind(successes, failures)``."""
        return vector(self.value(Node("chain", "", self.lhs.node.args, ("+",), self.lhs.node.text), table))

    def training_values(self, table: pd.DataFrame, allowed: np.ndarray) -> tuple[list[Value], np.ndarray]:
        """Return the response and then each variable in all rows, and mark the `allowed` rows that are complete."""
        evaluation, variables = Evaluation(table, self.sources, self.state, training=True), (self.lhs, *self.variables)
        values = [evaluation.variable(variable.node) for variable in variables]
        return values, _complete_rows(table, variables, values, None if self.omit else tables.OMIT_ADVICE, allowed)

    def training_matrix(self, table: pd.DataFrame, allowed: np.ndarray) -> tuple[Floats, Floats, np.ndarray]:
        """Return X, perhaps compact, and y on the `allowed` rows that are complete, and a mask of those rows."""
        values, keep = self.training_values(table, allowed)
        y = response_values(self.lhs.label, self.lhs.levels, values[0])
        return self._build_matrix(values[1:], keep, table.index, compact=True), y[keep], keep

    def count_missing(self, dropped: pd.DataFrame) -> Counter[str]:
        """Count the dropped rows that each column lacks, or else in which a variable is undefined."""
        rows_by_cause: dict[str, np.ndarray] = {}
        absent = tables.missing_cells(dropped[self.all_columns])
        for variable in (self.lhs, *self.variables):
            missing = self.value(variable.node, dropped).missing
            causes = {
                repr(name): missing & absent[self.with_lagged_columns(name)].to_numpy().any(axis=1)
                for name in variable.columns
            }
            causes[variable.label] = missing & ~np.any(list(causes.values()), axis=0)
            rows_by_cause |= {name: rows_by_cause.get(name, False) | rows for name, rows in causes.items()}
        return +Counter({name: int(rows.sum()) for name, rows in rows_by_cause.items()})

    def _build_matrix(
        self, values: Sequence[Value], keep: np.ndarray, labels: pd.Index, compact: bool, padded: bool = False
    ) -> Any:
        """Return X on the rows to `keep`; or if `padded` on all rows, with NaN in the others."""
        rows, n = (slice(None) if keep.all() else keep), int(keep.sum())
        coded = [_encode(variable, value, rows, labels) for variable, value in zip(self.variables, values, strict=True)]
        shape = len(keep) if padded else n, len(self._term_of)
        places, absent = (np.flatnonzero(keep), np.flatnonzero(~keep)) if padded else (np.arange(n), np.arange(0))
        if compact and n and is_worth_compacting(shape, self._row_nonzeros):
            whole = self._build_compact(coded, places, shape)
            whole.dense[:, absent] = whole.values[:, absent] = np.nan
            return whole[:, self._kept_columns] if self.redundant else whole
        X = np.zeros(shape)
        X[absent] = np.nan
        for products, nonzero_rows, columns in self._nonzero_cells(coded, n):
            if columns.ndim == 1 and not len(absent):  # a slice is much faster
                X[:, columns[0] : columns[-1] + 1] = products
            else:
                X[places[nonzero_rows, None], columns] = products
        return X[:, self._kept_columns] if self.redundant else X

    def _build_compact(self, coded: list[np.ndarray], places: Ints, shape: tuple[int, int]) -> CompactMatrix:
        """Return the output of `_nonzero_cells` as a compact matrix, in the rows at `places`."""
        values = np.zeros((self._row_nonzeros, shape[0]))
        codes = np.zeros(values.shape, dtype=np.int64)
        is_dense, start = np.zeros(len(codes), dtype=bool), 0
        for products, nonzero_rows, columns in self._nonzero_cells(coded, len(places)):
            cells = slice(start, start := start + products.shape[1])
            values[cells, places[nonzero_rows]], is_dense[cells] = products.T, columns.ndim == 1
            codes[cells, slice(None) if columns.ndim == 1 else places[nonzero_rows]] = np.atleast_2d(columns).T
        return CompactMatrix.of(shape[1], codes[is_dense, 0], values[is_dense], codes[~is_dense], values[~is_dense])

    @property
    def _row_nonzeros(self) -> int:
        """The most cells of a row that are not zero."""
        blocks = (block for term in self.terms for block in term.blocks)
        return sum(prod(len(self.variables[k].suffixes) for k, _ in block) for block in blocks)

    def _nonzero_cells(self, coded: list[np.ndarray], n: int) -> Iterator[tuple[Floats, Any, np.ndarray]]:
        """Yield the non-zero cells of each block of a term: their values, rows and columns.

        A factor only selects the columns, so no dummies are built. Without one, all rows have the same columns.
        """
        start = 0
        for block in (block for term in self.terms for block in term.blocks):
            products, offsets, width = np.ones((n, 1)), np.zeros(1, dtype=np.int64), 1
            cell, nonzero_rows = np.zeros(n, dtype=np.int64), np.ones(n, dtype=bool)
            for k, first in block:
                size = len(self.variables[k].levels or self.variables[k].suffixes) - first
                if self.variables[k].levels:
                    cell += width * (coded[k] - first)
                    nonzero_rows &= coded[k] >= first
                else:
                    products = (coded[k][:, :, None] * products[:, None, :]).reshape(n, size * len(offsets))
                    offsets = (width * np.arange(size)[:, None] + offsets).ravel()
                width *= size
            if any(self.variables[k].levels for k, _ in block):
                yield products[nonzero_rows], nonzero_rows, start + cell[nonzero_rows, None] + offsets
            else:
                yield products, slice(None), start + np.arange(width)
            start += width


def _encode(variable: Variable, value: Value, rows: np.ndarray | slice, labels: pd.Index) -> np.ndarray:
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


def _complete_rows(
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
        if variable.node.calls("lag") and (refused & missing).any():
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


def signs_of(index: Node | None, terms: Collection[frozenset[Node]]) -> list[int]:
    """Return the sign that a call of ``index`` gives each of some of its terms, or 0 where it is free."""
    if index is None or len(index.args) == 1:
        return [0] * len(terms)
    with computing(index):
        signs = vector(constant_of(index.args[1], "sign")).tolist()
        if not {*signs} <= {1, -1, 0}:
            raise ValueError("each sign must be 1, -1 or 0")
        if len(signs) == 1:
            return [int(signs[0])] * len(terms)
        if index.args[0].has_dot:
            raise ValueError("a dot takes one sign for all its columns; to give several, name the terms")
        typed = typed_terms(index.args[0])
        if len(signs) != len(typed):
            raise ValueError(f"sign must be one number, or one for each of the {len(typed)} terms")
    return [int(signs[typed.index(term)]) for term in terms]
