"""``lag(x, 0:14, by = id)``: what a call asks for, and the columns of earlier values that it reads.

Those columns are added to a table while it is still whole and in order. Any selection of its rows then has its history.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from pysiqr._inputs.arguments import MAX_COLUMNS, MAX_VALUES
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.values import Value, vector

_ARGUMENTS = ("x", "k", "by")


def is_lag(node: Node) -> bool:
    """Tell a call of ``lag``."""
    return node.kind == "call" and node.value == "lag"


def has_lag(node: Node) -> bool:
    """Tell whether a node holds a call of ``lag``."""
    return any(map(is_lag, node.walk()))


@dataclass(frozen=True)
class Lag:
    """A `call` that takes `variable` from some `steps` earlier, within the groups of any column `by`."""

    call: Node
    variable: Node
    steps: tuple[int, ...]
    by: str | None

    @classmethod
    def of(cls, call: Node, constant: Callable[[Node, str], Value]) -> Lag:
        """Check the arguments. `constant` evaluates one."""
        given = {tag: node for tag, node in zip(call.tags, call.args, strict=True) if tag}
        unnamed = (node for tag, node in zip(call.tags, call.args, strict=True) if not tag)
        given |= zip([name for name in _ARGUMENTS[:2] if name not in given], unnamed, strict=False)
        if len(given) < len(call.args) or "x" not in given or not {*given} <= {*_ARGUMENTS}:
            raise TypeError("lag() takes a variable, its lags and a named by, as in lag(x, 0:14, by = id)")
        if has_lag(given["x"]):
            raise ValueError("one lag() cannot hold another; add their lags")
        if "by" in given and given["by"].kind != "name":
            raise TypeError("by must be the name of one column, without quotes")
        steps = np.unique(vector(constant(given["k"], "the lags"))) if "k" in given else np.ones(1)
        if not (0 < len(steps) <= MAX_COLUMNS and ((steps >= 0) & (steps <= MAX_VALUES) & (steps % 1 == 0)).all()):
            raise ValueError(f"the lags must be up to {MAX_COLUMNS:,} whole numbers, none of them negative")
        return cls(call, given["x"], tuple(map(int, steps)), given["by"].value if "by" in given else None)

    def column(self, name: str, step: int) -> str:
        """Name the column that holds another's values from a `step` earlier."""
        return f"lag({name}, {step}{'' if self.by is None else f', by = {self.by}'})" if step else name

    def earlier(self, node: Node, step: int, names: Collection[str]) -> Node:
        """Return a node that reads the columns `names` from a `step` earlier."""
        if node.kind == "name" and node.value in names:
            return replace(node, value=self.column(node.value, step))
        return replace(node, args=tuple(self.earlier(each, step, names) for each in node.args))
