"""What releases before format 3 computed in another way, restated so that the models need not know of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysiqr._engine.model import Model
from pysiqr._inputs.formula.functions import READ_TIMES, function_name
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.formula.syntax import Node, parse_side
from pysiqr._inputs.formula.values import Labels
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.response import Support
from pysiqr._published.curves import LocalCurve
from pysiqr._results.row_values import checked_indexes

_TAKE_TIMES = READ_TIMES | {"difftime", "format", "weekdays", "months", "quarters", "cut"}
_UTC = parse_side('"UTC"')


class RangeOfY(Support):
    """Format 1 held predictions within the range of y. The truth may lie beyond, so confidence intervals may too."""

    def confine(self, ends: Floats) -> Floats:
        """Leave the ends as they are."""
        return ends


@dataclass(frozen=True)
class ScaledIntervals:
    """Format 1's prediction intervals: a centre, plus multiples of the residuals' size on either side of it.

    Attributes
    ----------
    below, above
        The models of the logarithm of that size.
    multiples : ndarray of shape (len(levels), 2)
        Those at the two ends of each level's interval.
    bounds, near_bounds
        An end beyond one of the second moves out to the first.
    """

    centre: Model
    below: Model
    above: Model
    levels: Floats
    multiples: Floats
    bounds: tuple[float, float]
    near_bounds: tuple[float, float]

    def __call__(self, X: Floats, level: float) -> tuple[Floats, Floats]:
        """Return the ends, and warn of extrapolation. Between `levels` the multiples are linear in log(1 − level)."""
        multiples = [np.interp(-np.log1p(-level), -np.log1p(-self.levels), side) for side in self.multiples.T]
        centre = self.centre.at(X, checked_indexes([self.centre], X)[0])
        lower, upper = (
            (centre + multiple * np.exp((self.below if multiple < 0 else self.above).at(X))).clip(*self.bounds)
            for multiple in multiples
        )
        (least, most), (low, high) = self.bounds, self.near_bounds
        return np.where(lower < low, least, lower), np.where(upper > high, most, upper)


def local_curve(floor: Floats, **found: Any) -> LocalCurve:
    """Make the link that format 1 kept for a kernel method, without the parts that only fitting needs."""
    unkept = np.empty(0, dtype=np.int64)
    return LocalCurve(**found, order=unkept, floor=floor, widths=floor, pairs=unkept)


def in_utc(formula: Formula, no_rows: pd.DataFrame) -> Formula:
    """Make cycles, and text with an offset, follow UTC and not the local clock, as in formats 1 and 2.

    ``wrap(t, 1)`` becomes ``wrap(as.numeric(t), 1)``, and ``as.Date(text)`` gets ``tz = "UTC"``. Each call keeps its
    text, which names its columns and what it learnt.
    """

    def restated(node: Node) -> Node:
        node = replace(node, args=tuple(map(restated, node.args)))
        if node.kind != "call" or not node.args:
            return node
        name, (first, *rest) = function_name(node), node.args
        if name == "wrap" and rest:
            return replace(node, args=(Node("call", "as.numeric", (first,), ("",), first.text), *rest))
        if name not in _TAKE_TIMES or not _has_offsets(formula, node if name in READ_TIMES else first, first, no_rows):
            return node
        if name not in READ_TIMES:
            return replace(node, args=(Node("call", "as.POSIXct", (first, _UTC), ("", "tz"), first.text), *rest))
        has_zone = len(node.unnamed) > 2 or any(tag.startswith("t") for tag in node.tags)
        return node if has_zone else replace(node, args=(*node.args, _UTC), tags=(*node.tags, "tz"))

    lhs, *variables = (replace(each, node=restated(each.node)) for each in (formula.lhs, *formula.variables))
    parts = tuple(replace(part, call=part.call and restated(part.call)) for part in formula.parts)
    return replace(formula, lhs=lhs, variables=tuple(variables), parts=parts)


def _has_offsets(formula: Formula, call: Node, times: Node, no_rows: pd.DataFrame) -> bool:
    """Tell whether `times` are text that shows offsets from UTC, by its format in the `call` or its known values."""
    columns = [formula.sources[name] for name in times.names if name in formula.sources]
    if columns and not isinstance(formula.value(times, no_rows), Labels):
        return False
    texts = [node.value for node in call.walk() if node.kind == "string"]
    if formats := [text for text in texts if "%" in text]:
        return any("%z" in text for text in formats)
    texts += [level for column in columns for level in column.levels]
    texts += [level for each in formula.variables if each.label in times.names for level in each.levels or ()]
    return Clock.of_text(pd.Series(texts, dtype=object)).zone is not None if texts else bool(columns)


def is_in_utc(formula: Formula) -> bool:
    """Tell whether `in_utc` changed a formula, so that its file must ask for that again."""
    return any(each.node.args and each.node != parse_side(each.node.text) for each in (formula.lhs, *formula.variables))
