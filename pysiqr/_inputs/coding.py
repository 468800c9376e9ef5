"""The map from the user's columns to the design matrix, for training rows and new ones: a formula's, or arrays'."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np

from pysiqr._engine.structure import Structure
from pysiqr._inputs import tables
from pysiqr._inputs.column_map import ColumnMap
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import describe_response, listing
from pysiqr._inputs.tables import is_frame, is_series
from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats


@dataclass(frozen=True)
class Header:
    """The p columns of X or of Z as they were given: their names if any, and the `Clock` of each that holds times."""

    p: int
    names: list[Any] | None
    clocks: dict[Any, Clock]

    @classmethod
    def of(cls, value: Any) -> Header:
        """Describe an array, or a pandas frame or Series."""
        if not (is_frame(value) or is_series(value)):
            return cls(np.shape(value)[1] if np.ndim(value) == 2 else 1, None, {})
        table = pd.DataFrame(value)
        others = (table.iloc[:, k] for k, dtype in enumerate(table.dtypes) if dtype.kind not in "biuf")
        clocks = {column.name: clock for column in others if (clock := Clock.of(tables.plain_column(column)))}
        return cls(table.shape[1], None if is_series(value) and value.name is None else list(table.columns), clocks)

    def new_rows(self, value: Any, argument: str, omit: bool) -> tuple[Floats, pd.Index | None]:
        """Read one `argument` of new rows, X_new or Z, which must have all these columns."""
        table, labels = tables.new_table(value, self.names, self.p, argument)
        if table is not None and self.names:
            for name, clock in self.clocks.items():
                table = tables.with_column(table, name, clock.days(table[name], f"Column {name!r} of {argument}"))
        X = tables.as_matrix(value if table is None else table, argument)[0]
        X = X.T if table is None and np.ndim(value) == 1 and len(X) == self.p else X
        if X.shape[1] != self.p:
            raise ValueError(
                f"{argument} must have {self.p} columns, as {argument[0]} had; got shape {np.shape(value)}."
            )

        def describe(k: int) -> str:
            return f"column {self.names[k]!r}" if self.names else f"column {k} of {argument[0]}"

        tables.refuse_non_finite(X, None, describe, labels, omit, tables.NEW_ROWS_ADVICE.format(argument))
        return X, labels


@dataclass(frozen=True)
class ArrayCoding:
    """The columns of X and then of any Z, of which the design has those in the `column_map`.

    Its members mean what those of a `Formula` do. X makes one index and Z is linear, unless all `is_linear`.
    """

    X: Header
    Z: Header | None
    response: str
    omit: bool
    column_map: ColumnMap
    outcomes: tuple[str, ...] = ()
    is_linear: bool = False

    formula: ClassVar[None] = None
    fixed_columns: ClassVar[frozenset[int]] = frozenset()

    @classmethod
    def of(cls, X: Any, Z: Any, y_names: list[Any] | None, omit: bool) -> ArrayCoding:
        """Describe a design of all columns of X and any Z. Each is an array, or a pandas frame or Series."""
        index, linear = Header.of(X), None if Z is None else Header.of(Z)
        column_map = ColumnMap(tuple(range(index.p + (linear.p if linear else 0))))
        return cls(index, linear, str(y_names[0]) if y_names else "y", omit, column_map)

    @property
    def p(self) -> int:
        """The number of the design's columns."""
        return len(self.column_map.positions)

    @cached_property
    def names(self) -> list[Any] | None:
        """The names of the design's columns, if X or Z had any."""
        if self.X.names is None and (self.Z is None or self.Z.names is None):
            return None
        of_X = self.X.names or [f"x{k + 1}" for k in range(self.X.p)]
        of_Z = self.Z.names or [f"z{k + 1}" for k in range(self.Z.p)] if self.Z else []
        if not set(of_X).isdisjoint(of_Z):  # as when both frames number their columns
            of_Z = [f"Z[{name}]" for name in of_Z]
        given = of_X + of_Z
        return [given[k] for k in self.column_map.positions]

    @cached_property
    def kept(self) -> tuple[list[int], list[int]]:
        """The design's columns by their positions in X, and in Z."""
        positions, p = self.column_map.positions, self.X.p
        return [k for k in positions if k < p], [k - p for k in positions if k >= p]

    @property
    def index_names(self) -> list[Any] | None:
        """The names of the index's columns, as X had them."""
        if self.is_linear:
            return self.names and []
        return self.X.names and [self.X.names[k] for k in self.kept[0]]

    @property
    def linear_names(self) -> list[Any] | None:
        """The names of the linear columns, as Z had them."""
        if self.is_linear or self.Z is None:
            return self.names and [self.names[k] for k in self.structure.linear]
        return self.Z.names and [self.Z.names[k] for k in self.kept[1]]

    @property
    def columns(self) -> list[Any] | None:
        """The names of the columns that a new X needs, if they have names."""
        return self.X.names

    @property
    def clocks(self) -> dict[Any, Clock]:
        """The clock of each column that holds times."""
        return self.X.clocks | (self.Z.clocks if self.Z else {})

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The positions of each term's columns. Each column is a term."""
        return tuple((k,) for k in range(self.p))

    @cached_property
    def structure(self) -> Structure:
        """The columns of each part of the model."""
        return (
            Structure((), linear=tuple(range(self.p))) if self.is_linear else Structure.one_index(*map(len, self.kept))
        )

    def linear(self) -> ArrayCoding:
        """Make every column linear."""
        return replace(self, is_linear=True)

    def subset(self, kept: Sequence[int], in_index: Collection[int] | None = None) -> ArrayCoding:
        """Keep some columns. `in_index` is ignored, since no column is both in the index and linear."""
        return replace(self, column_map=self.column_map.subset(kept))

    def label(self, name: Any) -> str:
        """Name a variable. Columns without names are x1, x2 and so on, and those of Z are z1, z2 and so on."""
        if self.names is not None or isinstance(name, str):
            return str(name)
        return f"x{name + 1}" if name < self.X.p else f"z{name - self.X.p + 1}"

    def describe(self, column: int) -> str:
        """Name a column of the design, or y as column p, for a message."""
        if column == self.p:
            return describe_response(self.response)
        if self.names is not None:
            return f"column {self.names[column]!r}"
        k = self.column_map.positions[column]
        return f"column {k} of X" if k < self.X.p else f"column {k - self.X.p} of Z"

    def new_rows(self, X_new: Any, Z: Any = None) -> tuple[Floats, pd.Index | None]:
        """Return the design for new data, and its row labels. With `omit`, incomplete rows are NaN."""
        if self.Z is None and Z is not None:
            raise TypeError("This fit had no Z. Leave it out.")
        if self.Z is not None and Z is None:
            raise TypeError("This fit has linear columns, so pass their new values as Z.")
        X, labels = self.X.new_rows(X_new, "X_new", self.omit)
        if self.Z is not None:
            linear, linear_labels = self.Z.new_rows(Z, "Z", self.omit)
            require_same_rows(X, labels, linear, linear_labels)
            X, labels = np.hstack([X, linear]), linear_labels if labels is None else labels
        return X if X.shape[1] == self.p else X[:, list(self.column_map.positions)], labels


Coding: TypeAlias = ArrayCoding | Formula


def require_same_rows(X: np.ndarray, labels: pd.Index | None, Z: np.ndarray, Z_labels: pd.Index | None) -> None:
    """Raise unless X and Z have the same length, and the same row labels if both have any."""
    if len(Z) != len(X):
        raise ValueError(f"Z has {len(Z)} rows but X has {len(X)}. Their lengths must be the same.")
    tables.require_same_labels(labels, Z_labels, "X and Z", "Z")


def new_responses(coding: Coding, X_new: Any, y: Any, n: int, labels: pd.Index | None) -> Floats:
    """Return y for n rows: as it is given, or else by the formula. A single row may have any number of values."""
    values = _response_by_formula(coding, X_new) if y is None else _response_as_given(y, n, labels)
    if not coding.omit and (missing := np.flatnonzero(np.isnan(values))).size:
        rows = missing if labels is None or len(labels) != len(values) else labels[missing]
        raise ValueError(
            f"Missing values (NaN) in {coding.describe(coding.p)}, at row {listing(rows, 3)}. Drop or fill such rows; "
            'a fit with na_action="omit" gives NaN for them.'
        )
    return values


def _response_by_formula(coding: Coding, X_new: Any) -> Floats:
    if coding.formula is None:
        raise TypeError("This fit has no formula that names its response, so pass the new responses as y.")
    table = tables.as_one_row(X_new) if is_series(X_new) else X_new
    wanted = coding.formula.lhs.columns
    tables.require_columns(table, wanted, "X_new", " Add the response, or pass its values as y.")
    return coding.formula.responses(tables.select(table, wanted))


def _response_as_given(y: Any, n: int, labels: pd.Index | None) -> Floats:
    matrix, y_labels = tables.as_matrix([y] if np.ndim(y) == 0 else y, "y")[0], tables.row_labels(y)
    if matrix.shape[1] != 1 or (n != 1 and len(matrix) != n and np.ndim(y) > 0):
        raise ValueError(f"y must be one value, or one for each of the {n} rows; got shape {np.shape(y)}.")
    if len(matrix) == n:
        tables.require_same_labels(y_labels, labels, "y and X_new", "y")
    values = np.array(matrix[:, 0], dtype=np.float64)
    return values.repeat(n) if np.ndim(y) == 0 else values
