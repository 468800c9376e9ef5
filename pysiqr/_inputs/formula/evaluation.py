"""Evaluating a parse tree on the rows of one table, whose columns are read as they were on the training rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pysiqr._inputs import tables
from pysiqr._inputs.formula import functions, numpy_functions, operators
from pysiqr._inputs.formula.lags import Lag
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.values import (
    Labels,
    Learner,
    Numbers,
    Value,
    as_labels,
    constant,
    level_label,
    offsets_at,
    successes_and_failures,
    vector,
)
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import shortened
from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats

Kind = Literal["number", "single", "logical", "text", "time", "factor", "ordered"]

_EXACT_INTEGERS = 1e15  # beyond this, 15 digits no longer tell integers apart
# A column of the same name comes first.
CONSTANTS: dict[str, Value | None] = {
    **dict.fromkeys(("TRUE", "T", "True"), constant(1, logical=True)),
    **dict.fromkeys(("FALSE", "F", "False"), constant(0, logical=True)),
    **dict.fromkeys(("NULL", "None")),
    "NA": constant(np.nan, logical=True),
    "NaN": constant(np.nan),
    "Inf": constant(np.inf),
    "pi": constant(np.pi),
    **{name: constant(value) for name, value in numpy_functions.CONSTANTS.items()},
}


@dataclass(frozen=True)
class Column:
    """What a column held in training.

    It is `categorised` if the formula only makes factors of it, and `bare` if it enters an index or the linear
    terms by its name alone. A column of times has their `clock`. Blank text is missing, unless the formula
    tests for it and so the column `keeps_blanks`.
    """

    name: Any
    kind: Kind = "number"
    levels: tuple[str, ...] = ()
    categorised: bool = False
    clock: Clock | None = None
    bare: bool = False
    keeps_blanks: bool = False

    @property
    def holds_labels(self) -> bool:
        """Whether it held text or categories."""
        return self.kind in ("text", "factor", "ordered")

    def read(self, table: pd.DataFrame) -> Value:
        """Return this column of a table, as the kind of value that it was in training."""
        column = tables.plain_column(table[self.name])
        if self.clock is not None:
            return _read_times(column, self.clock, self.name)
        value = _read_column(column, self.name)
        if isinstance(value, Labels) and not self.keeps_blanks:
            labels = [level for level in value.levels if level.strip()]
            value = Labels(value.codes_in(labels), labels, True)
        if self.kind in ("factor", "ordered"):
            return as_labels(value).as_factor(self.levels, self.kind == "ordered")
        if self.kind == "text":
            return as_labels(value)
        if isinstance(value, Labels) or value.clock is not None:
            if value.missing.all():
                return Numbers(np.full(len(column), np.nan), True, self.kind == "logical")
            if self.categorised:
                return value
            raise TypeError(f"{self.name} was numeric in the training data, but is not here. Convert it to numbers.")
        logical = self.kind == "logical"
        if logical and not value.logical and not np.isin(value.data[~value.missing], (0, 1)).all():
            raise TypeError(f"{self.name} was logical in the training data, but is not here. Use True and False.")
        return replace(value, logical=logical, single=value.single or self.kind == "single")


def _kind(column: pd.Series) -> Kind:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "ordered" if column.dtype.ordered else "factor"
    if column.dtype.kind in "iuf":
        return "single" if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 0) == 4 else "number"
    if tables.is_text(column):
        return "text"
    if pd.api.types.infer_dtype(column) == "boolean":
        return "logical"
    return "number" if Clock.of(column) is None else "time"


def _read_column(column: pd.Series, name: Any) -> Value:
    kind = _kind(column)
    if kind in ("factor", "ordered"):
        codes, distinct = column.array.codes, column.array.categories
    elif kind == "text":
        codes, distinct = pd.factorize(column)
    elif kind == "time" and (clock := Clock.of(column)):
        return _read_times(column, clock, name)
    else:
        data = tables.as_numbers(column, f"Column {name!r}")
        large = column.dtype.kind in "iuO" and bool((np.abs(data) >= _EXACT_INTEGERS).any())
        return Numbers(data, True, kind == "logical", single=kind == "single", exact=column if large else None)
    return Labels(codes, (), True).renamed(map(level_label, distinct.tolist()))


def _read_times(column: pd.Series, clock: Clock, name: Any) -> Numbers:
    # A period or a time of day names a level in another way than a date does.
    exact = column if clock.zone is None and Clock.of(column) == clock else None
    days, offsets = clock.read(column, f"Column {name!r}")
    return Numbers(days, True, exact=exact, clock=clock, utc_offsets=offsets)


def with_kind(column: Column, values: pd.Series) -> Column:
    """Record the kind of a column's values, and the clock of any times."""
    kind = _kind(values := tables.plain_column(values))
    return replace(column, kind=kind, clock=Clock.of(values) if kind == "time" else None)


def learn_column(parts: Sequence[tuple[Column, pd.Series]]) -> Column:
    """Describe a column from its kind and a sample in each partition. Refuse numbers and dates that were read as text.

    ISO dates held as text are dates, except that by their name alone they are a factor, as in R.
    """
    columns, samples = zip(*([part for part in parts if len(part[1])] or parts[:1]), strict=True)
    column = next((each for each in columns if each.kind == "text"), columns[0])
    categories = _all_categories([sample.cat.categories for sample in samples if sample.dtype == "category"])
    # Stata's reader makes categories of numbers as soon as one of them has a label.
    mixed = 0 < sum(isinstance(category, str) for category in categories) < len(categories)
    if column.kind == "text" or mixed:
        sample, name = pd.concat([sample.astype(object) for sample in samples]), f"Column {column.name!r}"
        if column.bare:
            tables.refuse_misread_dates(sample, name)
        elif tables.holds_iso_dates(sample):
            return replace(column, kind="time", clock=Clock.of_text(sample))
        if not column.categorised:
            tables.refuse_misread_numbers(sample, name)
    labels = dict.fromkeys(map(level_label, categories))
    return replace(column, levels=tuple(label for label in labels if column.keeps_blanks or label.strip()))


def _all_categories(parts: list[pd.Index]) -> list[Any]:
    """Join the partitions' categories: sorted if each is, and otherwise in the order of the fullest."""
    joined = list(dict.fromkeys(value for part in sorted(parts, key=len, reverse=True) for value in part))
    comparable = len({isinstance(value, str) for value in joined}) == 1
    return sorted(joined) if comparable and all(part.is_monotonic_increasing for part in parts) else joined


class Unlearnt(Exception):
    """A call such as ``scale(x)`` has not been fitted to the training rows yet. `Evaluation.pending` holds it."""


@contextmanager
def computing(node: Node) -> Iterator[None]:
    """Name the piece of the formula in any error, and let NaN and Inf arise silently."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Cannot compute {shortened(node.text)} in the formula: {str(error).rstrip('.')}.") from None


class Evaluation:
    """Evaluates nodes on one table.

    `state` holds what each call learnt, under the call's text. A node that is `held` is not computed, but set to
    those numbers. In `training`, the formula is also checked against the rows.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        columns: Mapping[str, Column],
        state: Mapping[str, Any],
        held: Mapping[Node, Floats] | None = None,
        training: bool = False,
    ) -> None:
        self.table, self.columns, self.state, self.held, self.training = table, columns, state, held or {}, training
        self.pending: dict[str, tuple[Node, Learner]] = {}
        self._read: dict[str, Value] = {}

    def variable(self, node: Node) -> Value:
        """Return a value for each row."""
        if node.kind == "number":  # a saved file has one in place of a column that was not selected
            return Numbers(np.full(len(self.table), float(node.value)), True)
        for name in node.names:
            if name in self.columns and name not in self._read:
                self._read[name] = self.columns[name].read(self.table)
        with computing(node):
            value = self.value(node)
        if value is None or not value.per_row:
            raise ValueError(f"{shortened(node.text)} in the formula must give one value for each row. Remove it.")
        return value

    def value(self, node: Node) -> Value | None:
        """Return the value of any node whose columns have been read; None for NULL."""
        value = self._compute(node)
        if self.held and node in self.held and isinstance(value, Numbers):
            offsets = offsets_at(value, self.held[node])
            return replace(value, data=self.held[node], single=False, exact=None, utc_offsets=offsets)
        return value

    def _compute(self, node: Node) -> Value | None:
        if node.kind == "number":
            return constant(float(node.value))
        if node.kind == "string":
            return Labels(np.zeros(1, dtype=np.int64), [node.value])
        if node.kind == "name":
            return self._read[node.value] if node.value in self._read else CONSTANTS[node.value]
        if node.kind == "unary":
            return operators.UNARY[node.value](_operand(self.value(node.args[0])))
        if node.kind == "chain":
            operands = map(_operand, self._values(node.args))
            value = next(operands)
            for operator, right in zip(node.tags, operands, strict=True):
                if self.training and operator in operators.ORDERINGS:
                    operators.require_safe_order(value, right)
                value = operators.BINARY[operator](value, right)
            return value
        if node.is_call("lag"):
            return self._lagged_value(Lag.of(node, constant_of))
        if functions.is_counts(node):
            return successes_and_failures(*map(_operand, self._values(node.args)))
        name = functions.function_name(node)
        values = list(self._values(node.args, lists=name in numpy_functions.TAKE_LISTS))
        result = functions.call(name, node.tags, values)
        if not isinstance(result, Learner):
            return result
        if node.text not in self.state:
            self.pending[node.text] = node, result
            raise Unlearnt
        return result.apply(self.state[node.text])

    def _lagged_value(self, lag: Lag) -> Value:
        """Evaluate a variable on the columns of earlier values. A table without rows needs none."""
        for name in self.columns.keys() & lag.variable.names:
            for earlier in (lag.column(name, step) for step in lag.steps if step):
                column = replace(self.columns[name], name=earlier) if len(self.table) else self.columns[name]
                self._read[earlier] = column.read(self.table)
        values = [_operand(self.value(lag.earlier(lag.variable, step, self.columns))) for step in lag.steps]
        if len(values) == 1 or not values[0].per_row:
            return values[0]
        if isinstance(values[0], Labels):
            raise TypeError("a factor takes one lag at a time, as in lag(g, 1) + lag(g, 2)")
        return Numbers(np.column_stack([*map(vector, values)]), True, suffixes=tuple(map(str, lag.steps)))

    def _values(self, nodes: Sequence[Node], lists: bool = False) -> Iterator[Value | None]:
        """Evaluate in turn. With `lists`, a list such as ``[a, b]`` may hold columns."""
        for k, node in enumerate(nodes):
            try:
                if lists and node.is_call("c"):
                    yield numpy_functions.as_list([_operand(item) for item in self._values(node.args)])
                else:
                    yield self.value(node)
            except Unlearnt:
                for later in nodes[k + 1 :]:  # so that calls side by side learn in the same pass
                    with suppress(Unlearnt):
                        list(self._values([later], lists))
                raise


def constant_of(node: Node, name: str) -> Value:
    """Evaluate an argument that may use no column."""
    if not CONSTANTS.keys() >= {*node.names}:
        raise ValueError(f"{name} must be a constant, written into the formula")
    return _operand(Evaluation(pd.DataFrame(), {}, {}).value(node))


def lags_in(variables: Iterable[Node]) -> list[Lag]:
    """List the calls of ``lag`` in some variables."""
    found = []
    for call in (node for variable in variables for node in variable.calls("lag")):
        with computing(call):
            found.append(Lag.of(call, constant_of))
    return found


def _operand(value: Value | None) -> Value:
    if value is None:
        raise TypeError("NULL stands where a value is needed")
    return value


def propagating_names(node: Node) -> set[str]:
    """Return the names whose missing values always make this node missing."""
    if node.kind == "name":
        return {node.value}
    args = node.args
    if node.kind == "call":
        name = functions.function_name(node)
        if name in ("ifelse", "np.where") and node.tags[:1] == ("",):
            args = args[:1]  # only the test
        elif (
            name in functions.ABSORB_MISSING
            or node.is_call("lag")
            or name.startswith("np.nan")
            or any(tag.startswith("na") for tag in node.tags)
        ):
            args = ()
    elif node.kind == "chain" and operators.ABSORB_MISSING.intersection(node.tags):
        args = ()
    return set().union(*map(propagating_names, args))
