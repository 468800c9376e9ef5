"""Evaluating a parse tree on the rows of one table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._inputs.formula import functions, numpy_functions, operators, responses
from pysiqr._inputs.formula.columns import Column
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.values import Labels, Learner, Numbers, Value, constant, offsets_at
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.wording import shortened
from pysiqr._numerics.arrays import Floats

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
        self._in_utc = any(column.in_utc for column in columns.values())

    def variable(self, node: Node) -> Value:
        """Return a value for each row."""
        if node.kind == "number":  # a saved file has one in place of a column that was not selected
            return Numbers(np.full(len(self.table), float(node.value)), True)
        for name in (part.value for part in node.walk() if part.kind == "name"):
            if name in self.columns and name not in self._read:
                self._read[name] = self.columns[name].read(self.table)
        with computing(node):
            value = self._value(node)
        if value is None or not value.per_row:
            raise ValueError(f"{shortened(node.text)} in the formula must give one value for each row. Remove it.")
        return value

    def constant(self, node: Node, name: str) -> Value:
        """Return an argument that may use no column."""
        if any(part.kind == "name" and part.value not in CONSTANTS for part in node.walk()):
            raise ValueError(f"{name} must be a constant, written into the formula")
        return _operand(self._value(node))

    def _value(self, node: Node) -> Value | None:
        value = self._computed(node)
        if self.held and node in self.held and isinstance(value, Numbers):
            offsets = offsets_at(value, self.held[node])
            return replace(value, data=self.held[node], single=False, exact=None, utc_offsets=offsets)
        return value

    def _computed(self, node: Node) -> Value | None:
        if node.kind == "number":
            return constant(float(node.value))
        if node.kind == "string":
            return Labels(np.zeros(1, dtype=np.int64), [node.value])
        if node.kind == "name":
            return self._read[node.value] if node.value in self.columns else CONSTANTS[node.value]
        if node.kind == "unary":
            return operators.UNARY[node.value](_operand(self._value(node.args[0])))
        if node.kind == "chain":
            operands = map(_operand, self._each(node.args))
            value = next(operands)
            for operator, right in zip(node.tags, operands, strict=True):
                if self.training and operator in operators.ORDERINGS:
                    operators.require_safe_order(value, right)
                value = operators.BINARY[operator](value, right)
            return value
        if functions.is_counts(node):
            return responses.successes_and_failures(*map(_operand, self._each(node.args)))
        name = functions.function_name(node)
        values = list(self._each(node.args, lists=name in numpy_functions.TAKE_LISTS))
        if self._in_utc:
            values = [_in_utc(value, name == "wrap" and len(values) > 1) for value in values]
        result = functions.call(name, node.tags, values)
        if not isinstance(result, Learner):
            return result
        if node.text not in self.state:
            self.pending[node.text] = node, result
            raise Unlearnt
        return result.apply(self.state[node.text])

    def _each(self, nodes: Sequence[Node], lists: bool = False) -> Iterator[Value | None]:
        """Evaluate in turn. With `lists`, a list such as ``[a, b]`` may hold columns."""
        for k, node in enumerate(nodes):
            try:
                if lists and node.kind == "call" and node.value == "c":
                    yield numpy_functions.as_list([_operand(item) for item in self._each(node.args)])
                else:
                    yield self._value(node)
            except Unlearnt:
                for later in nodes[k + 1 :]:  # so that calls side by side learn in the same sweep
                    with suppress(Unlearnt):
                        list(self._each([later], lists))
                raise


def _in_utc(value: Value | None, is_cycle: bool) -> Value | None:
    """Hide an argument's local clock from a function; see `Column.in_utc`."""
    if isinstance(value, Labels):
        return replace(value, in_utc=True)
    return replace(value, clock=None) if value is not None and is_cycle else value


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
            or name.startswith("np.nan")
            or any(tag.startswith("na") for tag in node.tags)
        ):
            args = ()
    elif node.kind == "chain" and operators.ABSORB_MISSING.intersection(node.tags):
        args = ()
    return set().union(*map(propagating_names, args))
