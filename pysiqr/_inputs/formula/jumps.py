"""Jumps inside numeric variables, such as that of ``ifelse(x > 0, 1, 0)``, which no derivative shows.

They are found by evaluation, whatever function makes them. A *step* is a piece of a variable that is piecewise constant
in the columns, such as ``x > 0``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.values import Numbers, vector
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._numerics.arrays import Floats, spread_positions

_REMAINDERS = ("np.mod", "np.remainder", "np.fmod", "wrap")
_SAMPLE_ROWS = 300  # show whether a piece is a step, and whether the variable jumps at it
_PERTURBATION = 1e-6  # of a column's range
_BISECTIONS = 32  # find a threshold to 2e-10 of the range, so that a mere bend there changes next to nothing
_LEAST_JUMP = 1e-4  # of the variable's range; this is over the root of that precision, so sqrt at zero is no jump


@dataclass(frozen=True)
class Jump:
    """A `variable` that jumps with a `step` in it, as a column moves. The column stands in the formula as `nodes`.

    The column is known to cross a threshold of the step between some of the `probes`. If the variable is itself a
    step with two `values`, those are the two sides in every row, as they would be for a logical variable.
    """

    formula: Formula
    variable: Node
    step: Node
    nodes: tuple[Node, ...]
    probes: tuple[float, ...]
    values: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        """Its name among the effects."""
        return self.variable.text if self.step == self.variable else f"{self.step.text} in {self.variable.text}"

    def sides(self, table: pd.DataFrame) -> tuple[Floats, Floats]:
        """Return the variable in each row where the step is lower and where it is higher, just beside a threshold."""
        if self.values is not None:
            return np.full(len(table), self.values[0]), np.full(len(table), self.values[1])
        step_at, variable_at = (
            partial(_at, self.formula, node, self.nodes, table) for node in (self.step, self.variable)
        )
        near = far = x = vector(self.formula.value(self.nodes[0], table))
        height = step_at(x)
        for probe in self.probes:
            far = np.where((far == x) & (np.abs(step_at(np.full(len(x), probe)) - height) > 0), probe, far)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            same = step_at(middle) == height
            near, far = np.where(same, middle, near), np.where(same, far, middle)
        near, far = 2 * near - far, 2 * far - near  # clear of the threshold itself, where sign() has a third value
        rises = step_at(far) > step_at(near)
        low, high = variable_at(np.where(rises, near, far)), variable_at(np.where(rises, far, near))
        defined = np.isfinite(low + high).reshape(len(x), -1).all(axis=1)
        low[~defined] = high[~defined] = variable_at(x)[~defined]
        return low, high


def jumps_of(
    formula: Formula, variable: Node, columns: Sequence[tuple[Node, ...]], table: pd.DataFrame
) -> Iterator[Jump]:
    """Yield the jumps of a variable as each of some columns moves. A column is given as the nodes that stand for it."""
    sample = table.iloc[spread_positions(len(table), _SAMPLE_ROWS)]
    for step in dict.fromkeys(_steps(formula, variable, columns, sample)):
        heights = vector(formula.value(step, table))
        low, high = float(np.nanmin(heights)), float(np.nanmax(heights))
        least = _LEAST_JUMP * np.ptp(formula.value(variable, table).data, axis=0)
        is_dummy = step == variable and np.isin(heights, (low, high)).all()
        for nodes in _columns_in(step, columns) if low < high else ():
            x = vector(formula.value(nodes[0], table))
            probes = x[[np.nanargmin(heights), np.nanargmax(heights), np.nanargmin(x), np.nanargmax(x)]]
            jump = Jump(formula, variable, step, nodes, tuple(probes))
            below, above = jump.sides(sample)
            if (np.abs(above - below) > least).any():
                yield replace(jump, values=(low, high)) if is_dummy else jump
                break


def _columns_in(node: Node, columns: Sequence[tuple[Node, ...]]) -> list[tuple[Node, ...]]:
    return [nodes for nodes in columns if not set(nodes).isdisjoint(node.walk())]


def _at(formula: Formula, node: Node, nodes: tuple[Node, ...], table: pd.DataFrame, x: Floats) -> Floats:
    return np.array(formula.value(node, table, dict.fromkeys(nodes, x)).data, dtype=np.float64)


def _steps(formula: Formula, node: Node, columns: Sequence[tuple[Node, ...]], sample: pd.DataFrame) -> Iterator[Node]:
    """Yield the largest pieces of a node that are steps."""
    used = _columns_in(node, columns)
    if not used or node in used[0]:
        return
    try:
        value = formula.value(node, sample)
    except ValueError:  # a summary such as mean(x) is one number, and a list of columns is no value at all
        value = None
    is_vector = isinstance(value, Numbers) and value.data.ndim == 1
    if is_vector and all(_is_constant_nearby(formula, node, nodes, sample) for nodes in used):
        yield node
        return
    for part in (*node.args, *_quotients(formula, node)):
        yield from _steps(formula, part, columns, sample)


def _quotients(formula: Formula, node: Node) -> Iterator[Node]:
    """Yield the steps that a node's remainders hide: ``x %% 7`` jumps with ``x %/% 7``."""
    # The ends of a cyclic term join, so its variable is no sawtooth.
    cycles = (formula.first_variable(part.terms[0]).node for part in formula.parts if part.call is not None)
    is_cycle = node.is_call("wrap") and node in cycles
    is_call = node.is_call(*_REMAINDERS) and len(node.args) == 2 and not is_cycle
    operators = ("%%",) if is_call else node.tags if node.kind == "chain" else ()
    for k, operator in enumerate(operators):
        if operator in ("%%", "%"):
            args, tags = node.args[: k + 2], (*operators[:k], "%/%")
            first, *rest = (f"({arg.text})" if arg.kind == "chain" else arg.text for arg in args)
            yield Node("chain", "", args, tags, first + "".join(map(" {} {}".format, tags, rest)))


def _is_constant_nearby(formula: Formula, node: Node, nodes: tuple[Node, ...], sample: pd.DataFrame) -> bool:
    """Tell whether a node stays as it is in every row, on at least one side, as a column moves a little."""
    x = vector(formula.value(nodes[0], sample))
    delta = _PERTURBATION * (np.nanmax(x) - np.nanmin(x))
    here, ahead, behind = (_at(formula, node, nodes, sample, x + move) for move in (0, delta, -delta))
    return bool(((ahead == here) | (behind == here) | np.isnan(here)).all())
