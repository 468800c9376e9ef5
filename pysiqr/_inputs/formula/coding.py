"""A formula with all that it learnt from the training rows. Every field is plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, product
from typing import Any

import numpy as np

from pysiqr._engine.structure import Structure
from pysiqr._inputs import gaps
from pysiqr._inputs.formula.columns import Column
from pysiqr._inputs.formula.contrasts import Block
from pysiqr._inputs.formula.evaluation import Evaluation
from pysiqr._inputs.formula.parts import INDEX, LINEAR, OFFSET, SMOOTH, Part
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.values import Labels, Numbers, Value, as_labels, refuse_unseen
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats


@dataclass(frozen=True)
class Variable:
    """A column or a call, such as ``log(tax)``, with the source `columns` that it reads.

    A factor has `levels`, the baseline first. Numbers have a suffix for each of their columns.
    """

    node: Node
    columns: tuple[Any, ...]
    levels: tuple[str, ...] | None = None
    suffixes: tuple[str, ...] = ("",)

    @property
    def label(self) -> str:
        """The variable as it was typed, less any backquotes around a bare name."""
        return self.node.value if self.node.kind == "name" else self.node.text

    @property
    def names(self) -> list[str]:
        """The design's name for each level, the baseline's too, or for each column."""
        return [self.label + suffix for suffix in self.levels or self.suffixes]


@dataclass(frozen=True)
class Term:
    """A product of `variables`, by position, with the source `columns` that they read."""

    label: str
    variables: tuple[int, ...]
    columns: tuple[Any, ...]
    blocks: tuple[Block, ...]


@dataclass(frozen=True)
class FormulaCoding:
    """Turns a frame into a design matrix with R's columns and names, less the intercept."""

    text: str
    response: Variable
    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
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
        """The source columns of both sides."""
        return [column.name for column in self.sources.values()]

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
        found: dict[str, list[tuple[int, ...]]] = {role: [] for role in (INDEX, SMOOTH, LINEAR, OFFSET)}
        for part in self.parts:
            columns = tuple(column for term in part.terms for column in self.groups[term])
            first = self.terms[part.terms[0]]
            if part.role in (SMOOTH, OFFSET) and (len(columns) != 1 or self.variables[first.variables[0]].levels):
                raise TypeError(
                    f"{part.role}({first.label}) needs one column of numbers. Write {first.label} by itself."
                )
            found[part.role].append(columns)
        smooths, linear, offsets = (sum(found[role], ()) for role in (SMOOTH, LINEAR, OFFSET))
        return Structure(tuple(found[INDEX]), smooths, linear, offsets)

    def value(self, node: Node, table: pd.DataFrame, held: Mapping[Node, Floats] | None = None) -> Value:
        """Evaluate any piece of the formula, with some nodes `held` at other numbers."""
        return Evaluation(table, self.sources, self.state, held).variable(node)

    def level_codes(self, table: pd.DataFrame, k: int) -> np.ndarray:
        """Return each row's level of factor variable k, by position."""
        return as_labels(self.value(self.variables[k].node, table)).codes_in(self.variables[k].levels or ())

    def moved_matrix(self, table: pd.DataFrame, held: Mapping[Node, Floats]) -> Floats:
        """Return X with some nodes `held`, but the factors as they are. It is NaN where undefined."""
        evaluations = [Evaluation(table, self.sources, self.state, own) for own in (held, None)]
        values = [evaluations[variable.levels is not None].variable(variable.node) for variable in self.variables]
        for k, value in enumerate(values):
            if isinstance(value, Numbers) and self.variables[k].levels is None:
                values[k] = replace(value, data=np.where(np.isinf(value.data), np.nan, value.data))
        return self._expand(values, np.ones(len(table), dtype=bool), table.index)

    def matrix(
        self,
        table: pd.DataFrame,
        forced: Mapping[int, str] | None = None,
        refusal: str | None = None,
        held: Mapping[Node, Floats] | None = None,
    ) -> Floats:
        """Return X, with NaN in incomplete rows; or given `refusal`, raise on those with that advice.

        `forced` holds factor variables, by position, at one of their levels in every row.
        """
        evaluation = Evaluation(table, self.sources, self.state, held)
        values = [evaluation.variable(variable.node) for variable in self.variables]
        for k, level in (forced or {}).items():
            values[k] = Labels(np.zeros(len(table), dtype=np.int64), [level], True)
        keep = complete_rows(table, self.variables, values, refusal)
        coded = self._expand(values, keep, table.index)
        if keep.all():
            return coded
        X = np.full((len(table), coded.shape[1]), np.nan)
        X[keep] = coded
        return X

    def responses(self, table: pd.DataFrame) -> Floats:
        """Return y, with NaN where it is missing."""
        return response_values(self.response, self.value(self.response.node, table))

    def complete(self, table: pd.DataFrame, allowed: np.ndarray, omit: bool) -> tuple[Floats, Floats, np.ndarray]:
        """Return X and y on the `allowed` rows that are complete, and a mask of those rows."""
        evaluation = Evaluation(table, self.sources, self.state, training=True)
        variables = (self.response, *self.variables)
        values = [evaluation.variable(variable.node) for variable in variables]
        keep = complete_rows(table, variables, values, None if omit else gaps.OMIT_ADVICE, allowed)
        return self._expand(values[1:], keep, table.index), response_values(self.response, values[0])[keep], keep

    def _expand(self, values: Sequence[Value], keep: np.ndarray, labels: pd.Index) -> Floats:
        """Multiply out the terms. A factor places a row's numbers, so no dummies are ever built."""
        rows = slice(None) if keep.all() else keep
        coded = [_coded(variable, value, rows, labels) for variable, value in zip(self.variables, values, strict=True)]
        n = int(keep.sum())
        X, start = np.zeros((n, self.groups[-1][-1] + 1 + len(self.redundant))), 0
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
                at = np.flatnonzero(shown)
                X[at[:, None], start + cell[at, None] + offsets] = products[at]
            else:
                X[:, start : start + width] = products
            start += width
        return np.delete(X, self.redundant, axis=1) if self.redundant else X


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
    if np.isinf(data).any():  # told now, since a product with zero would turn it into NaN
        gaps.refuse_non_finite(data, None, lambda _: f"column {variable.label!r}", labels[rows])
    return data


def response_values(response: Variable, value: Value) -> Floats:
    """Return the response as one column of numbers."""
    if not isinstance(value, Numbers):
        if value.levels and set(value.levels) <= {"FALSE", "TRUE"}:
            return np.where(value.missing, np.nan, value.codes_in(["FALSE", "TRUE"]))
    elif value.data.shape[1:] in ((), (1,)):
        return value.data.ravel()
    raise TypeError(f"The response {response.label} must be one column of numbers. Convert it first.")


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
        made = refused & missing & ~table[list(variable.columns)].isna().to_numpy(dtype=bool).any(axis=1)
        if made.any():
            raise ValueError(
                f"Missing values (NaN) in {variable.label}, at row {listing(table.index[made], 3)}, where it is "
                f"undefined for the values given. {refusal}."
            )
    names = dict.fromkeys(name for variable, _ in faulty for name in variable.columns)
    faulty_rows = table[refused]
    gaps.refuse_missing(
        faulty_rows[[name for name in table if name in names or faulty_rows[name].notna().all()]], refusal
    )
