"""The map from the user's columns to the design matrix, for training rows and new ones."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pysiqr._engine.structure import Structure
from pysiqr._inputs import misreading, tables
from pysiqr._inputs.formula.coding import FormulaCoding
from pysiqr._inputs.formula.terms import ABSORBED, LINEAR, OFFSET, Part
from pysiqr._inputs.history import with_history
from pysiqr._inputs.lazy_pandas import is_series, pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.tables import refuse_non_finite
from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats
from pysiqr.exceptions import PysiqrWarning


@dataclass(frozen=True)
class Coding:
    """How the training columns were made, so that new rows can be made alike.

    With arrays and linear columns, `arrays` holds the codings of X and of Z, which stand side by side.
    After a selection among arrays, the columns are those `kept` of the `whole`. The data's columns that
    hold times have `clocks`, by name. A binomial response of labels has them as `outcomes`, the failure first.
    Arrays that make no index are marked as `is_linear`.
    """

    p: int
    names: list[Any] | None
    response: str
    omit: bool
    formula: FormulaCoding | None = None
    arrays: tuple[Coding, Coding] | None = None
    whole: Coding | None = None
    kept: tuple[int, ...] = ()
    clocks: dict[Any, Clock] = field(default_factory=dict)
    outcomes: tuple[str, ...] = ()
    is_linear: bool = False

    @classmethod
    def of_formula(cls, formula: FormulaCoding, omit: bool) -> Coding:
        """Describe the design that a formula makes."""
        clocks = {column.name: column.clock for column in formula.sources.values() if column.clock is not None}
        names, response = formula.names, formula.response
        return cls(len(names), names, response.label, omit, formula, clocks=clocks, outcomes=response.levels or ())

    def beside(self, linear: Coding) -> Coding:
        """Describe these columns followed by linear ones."""
        names = None
        if self.names is not None or linear.names is not None:
            parts = zip("xz", (self, linear), strict=True)
            names = [
                name for letter, part in parts for name in part.names or [f"{letter}{k + 1}" for k in range(part.p)]
            ]
            if len(set(names)) < len(names):  # as when both frames number their columns
                names[self.p :] = [f"Z[{name}]" for name in names[self.p :]]
        return Coding(
            self.p + linear.p, names, self.response, self.omit, None, (self, linear), clocks=self.clocks | linear.clocks
        )

    def linear(self) -> Coding:
        """Make every term linear."""
        if (formula := self.formula) is None:
            return replace(self, is_linear=True)
        if any(smooth.by or smooth.options.ends for smooth in formula.smooths):
            raise ValueError(
                "n_indices=0 makes every term a line, which a cyclic s() or one with by is not. Remove it."
            )
        kept = [part for part in formula.parts if part.role in (OFFSET, ABSORBED)]
        terms = sorted({term for part in formula.parts if part not in kept for term in part.terms})
        return replace(self, formula=replace(formula, parts=(Part(LINEAR, tuple(terms)), *kept)))

    @cached_property
    def structure(self) -> Structure:
        """Which columns are in which part of the model."""
        if self.formula:
            return self.formula.structure
        if self.is_linear:
            return Structure((), linear=tuple(range(self.p)))
        return Structure.one_index(*(part.p for part in self.arrays or (self,)))

    @property
    def Z(self) -> Coding | None:
        """The coding of the linear columns, if they are an array of their own."""
        return self.arrays[1] if self.arrays and not self.is_linear else None

    @property
    def columns(self) -> list[Any] | None:
        """The names of the columns that new rows need, if they have names."""
        return self.formula.columns if self.formula else self.names

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The positions of each term's columns. Without a formula, each column is a term."""
        return self.formula.groups if self.formula else tuple((k,) for k in range(self.p))

    @cached_property
    def fixed_columns(self) -> frozenset[int]:
        """The columns of a formula's fixed effects."""
        terms = self.formula.fixed_effects.values() if self.formula else ()
        return frozenset(k for term in terms for k in self.groups[term])

    @property
    def warnings(self) -> tuple[PysiqrWarning, ...]:
        """Warnings about levels that are probably one level, spelt in several ways."""
        if (formula := self.formula) is None:
            return ()
        levels = {variable.label: variable.levels or () for variable in (formula.response, *formula.variables)}
        for name in formula.fixed_effects:  # with those that were dropped for having one row
            variable = formula.fixed_variable(name)
            is_text = any(
                formula.sources[str(column)].kind in ("text", "factor", "ordered") for column in variable.columns
            )
            levels |= {variable.label: (), name: formula.state[variable.node.text] if is_text else ()}
        return tuple(
            warning
            for label, found in levels.items()
            for warning in misreading.spelling_warnings(
                f"The factor {label} has levels",
                misreading.near_duplicate_labels(found),
                "are fitted as separate levels",
            )
        )

    def describe(self, column: int, matrix: str = "X") -> str:
        """Name a column of X, or y as column p, for a message."""
        if column == self.p:
            return "y" if self.response == "y" else f"the response {self.response!r}"
        if self.names is not None:
            return f"column {self.names[column]!r}"
        part = self.arrays[0] if self.arrays else self
        if self.arrays and column >= part.p:
            column, part, matrix = column - part.p, self.arrays[1], "Z"
        return f"column {part.kept[column] if part.whole else column} of {matrix}"

    def new_rows(self, value: Any, Z: Any = None) -> tuple[Floats, pd.Index | None]:
        """Return X for new data, and its row labels. With `omit` or with lags, incomplete rows are NaN.

        As in `Design`, X may be a `CompactMatrix`.
        """
        if tables.is_dask(value) or tables.is_dask(Z):
            raise TypeError(
                "This needs the new rows in memory: only predict is lazy, when X_new is a Dask collection. Call "
                ".compute() first, or map over the partitions."
            )
        if (Z is None) != (self.arrays is None):
            raise TypeError(
                "This fit has linear columns, so pass their new values as Z."
                if Z is None
                else "This fit had no Z. Leave it out."
            )
        if self.arrays is None:
            return self._new_matrix(value, "X_new")
        X, labels = self.arrays[0]._new_matrix(value, "X_new")
        linear, linear_labels = self.arrays[1]._new_matrix(Z, "Z")
        require_same_rows(X, labels, linear, linear_labels)
        return np.hstack([X, linear]), linear_labels if labels is None else labels

    def _new_matrix(self, value: Any, argument: str) -> tuple[Floats, pd.Index | None]:
        """Code one `argument` of new rows, X_new or Z."""
        if self.whole:
            X, labels = self.whole._new_matrix(value, argument)
            return X[:, list(self.kept)], labels
        (table, labels), omit = self._needed_columns(value, argument), self.omit
        advice = f'Drop or fill such rows of {argument}; a fit with na_action="omit" predicts NaN for them'
        if self.formula is None:
            if table is not None and self.names:
                for name, clock in self.clocks.items():
                    table = tables.with_column(table, name, clock.days(table[name], f"Column {name!r} of {argument}"))
            X = tables.as_matrix(value if table is None else table, argument)[0]
            X = X.T if table is None and np.ndim(value) == 1 and len(X) == self.p else X
            if X.shape[1] != self.p:
                raise ValueError(
                    f"{argument} must have {self.p} columns, as {argument[0]} had; got shape {np.shape(value)}."
                )
        elif table is None:
            raise TypeError(
                f"This fit came from a formula, so X_new must be a data frame with {listing(self.formula.columns)}."
            )
        else:
            if lags := self.formula.lags:
                data = tables.as_one_row(value) if is_series(value) and len(table) == 1 else value
                data = table if tables.column_names(data) is None else data
                table, omit = with_history(table, data, lags, self.formula.sources, self.formula.state)[0], True
            X = self.formula.matrix(table, refusal=None if omit else advice, compact=True)
        refuse_non_finite(X, None, partial(self.describe, matrix=argument[0]), labels, omit, advice)
        return X, labels

    def _needed_columns(self, value: Any, argument: str) -> tuple[pd.DataFrame | None, pd.Index | None]:
        """Return the columns in use as a table, or None for an array; and the row labels."""
        wanted, labels = self.columns, tables.row_labels(value)
        table = value if wanted is not None and tables.column_names(value) is not None else tables.as_pandas(value)
        if is_series(table):
            first = wanted[0] if wanted else None
            indexed_by_name = isinstance(first, str) and table.name not in (None, first) and first in table.index
            if len(range(self.p) if wanted is None else wanted) != 1 or indexed_by_name:
                table = tables.as_one_row(table)
                labels = None if labels is None else table.index
            elif wanted:
                table = table.to_frame(wanted[0] if table.name is None else table.name)
        if table is not None and wanted is not None:
            tables.require_columns(table, wanted, argument)
            table = tables.select(table, wanted or (tables.column_names(table) or [])[:1])  # one gives the row count
        return table, labels


def require_same_rows(X: np.ndarray, labels: pd.Index | None, Z: np.ndarray, Z_labels: pd.Index | None) -> None:
    """Raise unless X and Z have the same length, and the same row labels if both have any."""
    if len(Z) != len(X):
        raise ValueError(f"Z has {len(Z)} rows but X has {len(X)}. Their lengths must be the same.")
    tables.require_same_labels(labels, Z_labels, "X and Z", "Z")


def new_responses(coding: Coding, X_new: Any, y: Any, n: int, labels: pd.Index | None) -> Floats:
    """Return y for n rows: as it is given, or else by the formula. A single row may have any number of values."""
    values = _by_formula(coding, X_new) if y is None else _as_given(y, n, labels)
    if not coding.omit and (gaps := np.flatnonzero(np.isnan(values))).size:
        rows = gaps if labels is None or len(labels) != len(values) else labels[gaps]
        raise ValueError(
            f"Missing values (NaN) in {coding.describe(coding.p)}, at row {listing(rows, 3)}. Drop or fill such rows; "
            'a fit with na_action="omit" gives NaN for them.'
        )
    return values


def _by_formula(coding: Coding, X_new: Any) -> Floats:
    if coding.formula is None:
        raise TypeError("This fit has no formula that names its response, so pass the new responses as y.")
    table = tables.as_one_row(X_new) if is_series(X_new) else X_new
    wanted = coding.formula.response.columns
    tables.require_columns(table, wanted, "X_new", " Add the response, or pass its values as y.")
    return coding.formula.responses(tables.select(table, wanted))


def _as_given(y: Any, n: int, labels: pd.Index | None) -> Floats:
    matrix, y_labels = tables.as_matrix([y] if np.ndim(y) == 0 else y, "y")[0], tables.row_labels(y)
    if matrix.shape[1] != 1 or (n != 1 and len(matrix) != n and np.ndim(y) > 0):
        raise ValueError(f"y must be one value, or one for each of the {n} rows; got shape {np.shape(y)}.")
    if len(matrix) == n:
        tables.require_same_labels(y_labels, labels, "y and X_new", "y")
    values = np.array(matrix[:, 0], dtype=np.float64)
    return values.repeat(n) if np.ndim(y) == 0 else values
