"""Counterfactual rows: the data as they would be if some variables had other values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysiqr._inputs import tables
from pysiqr._inputs.design import Design
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.variables import Continuous, Variable, columns_of, labels_of
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import with_values

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Scenario:
    """New values for some variables, as they were `given` and as they are `set` in the rows.

    Each is a value, or a function of the variable's array. `columns_by_name` lists the design's columns that each
    enters, and `argument` is the keyword that passed them.
    """

    given: dict[Any, Any]
    set: dict[Any, Any]
    columns_by_name: list[list[int]]
    argument: str

    @property
    def columns(self) -> list[int]:
        """The columns that it changes."""
        return sorted({k for columns in self.columns_by_name for k in columns})

    @classmethod
    def of(cls, given: Mapping[Any, Any], sample: Design, variables: Sequence[Variable], argument: str) -> Scenario:
        """Check what a user passed as some `argument`."""
        coding, values = sample.coding, dict(given)
        known = coding.formula.columns if coding.formula else labels_of(coding)
        numeric = {variable.name: variable for variable in variables if isinstance(variable, Continuous)}
        for name, value in given.items():
            if name not in known:
                raise ValueError(
                    f"{argument} names {name!r}, which is no variable of the model. It has {listing(known, 12)}."
                )
            if coding.structure.units in columns_of(coding, name):
                raise ValueError(f"{argument} cannot change {name!r}, whose fixed effects are absorbed. Leave it out.")
            if callable(value):
                continue
            if np.ndim(value) or pd.isna(value):
                raise ValueError(f"{argument} must give {name!r} one value or a function of its array; got {value!r}.")
            if name in numeric:
                number = numeric[name].numbers([value])
                values[name] = numeric[name].index(number)[0] if coding.formula else number[0]
            elif coding.formula is None:
                values[name] = tables.as_numbers(pd.Series([value]), argument)[0]
        scenario = cls(dict(given), values, [columns_of(coding, name) for name in given], argument)
        if any(map(callable, given.values())):  # blocks of rows must agree, wherever they were cut
            some = slice(len(sample) // 2 + 1)
            part, whole = (
                scenario.values(sample.take(some), scenario.columns),
                scenario.values(sample, scenario.columns),
            )
            if not np.allclose(part, whole[some], rtol=_ROUNDING, atol=0):
                raise ValueError(
                    f"A function in {argument} must act on each row alone. Work out any mean or quantile beforehand."
                )
        return scenario

    def _new(self, name: Any, old: Any) -> Any:
        if not callable(value := self.set[name]):
            return value
        if np.shape(new := value(np.array(old))) not in ((), (len(old),)):
            raise ValueError(f"The function for {name!r} must return a value for each row; got shape {np.shape(new)}.")
        return new if np.ndim(new) == 0 else np.asarray(new)

    def table(self, design: Design) -> pd.DataFrame:
        """Return a formula's data with the new values, at every lag."""
        assert design.coding.formula is not None
        table: pd.DataFrame = design.table
        for name in self.set:
            for column in design.coding.formula.with_lagged_columns(name):
                table = tables.with_column(table, column, self._new(name, table[column]))
        return table

    def values(self, design: Design, columns: Sequence[int]) -> Floats:
        """Return some increasing columns of the design, among them all that change, with shape (n, columns)."""
        if design.coding.formula is None or not columns:
            values, labels = np.array(design.X[:, columns]), labels_of(design.coding)
            for name in self.set:
                place = list(columns).index(labels.index(name))
                values[:, place] = self._new(name, values[:, place])
        else:
            values = design.coding.formula.only(columns).matrix(self.table(design))
        if not np.isfinite(values).all():
            raise ValueError(f"A term of the model is undefined at {self.given}. Pass other values as {self.argument}.")
        return values

    def applied(self, design: Design) -> Design:
        """Return the changed rows."""
        if not self.set:
            return design
        X = with_values(design.X, self.columns, self.values(design, self.columns))
        return replace(design, X=X, table=None if design.table is None else self.table(design))
