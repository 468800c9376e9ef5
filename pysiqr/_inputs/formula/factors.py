"""Functions that make factors. Each fixes its levels on the training rows."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np

from pysiqr._inputs.arguments import MAX_DIGITS, MAX_LEVELS, MAX_UNITS, MAX_VALUES
from pysiqr._inputs.formula.dates import by_period, date_names
from pysiqr._inputs.formula.operators import at_precision
from pysiqr._inputs.formula.summaries import training_values
from pysiqr._inputs.formula.values import (
    Labels,
    Learner,
    Numbers,
    Value,
    as_labels,
    check_constant,
    check_length,
    integer_option,
    on_one_clock,
    option,
    refuse_unseen,
    sorted_levels,
    strings,
    vector,
)
from pysiqr._inputs.messages import listing
from pysiqr._numerics.arrays import Floats

_CUT_MARGIN = 0.001  # ?cut: the outer breaks move out by this share of the range
_MOST_LABEL_DIGITS = 12  # ?cut: labels gain digits until they differ


def used_levels(x: Value, most: int = MAX_VALUES) -> list[str]:
    """List the levels that one partition holds."""
    used = as_labels(x, most).used()
    check_length(len(used), most)
    return used


def _with_levels(x: Value, finish: Any) -> Value | Learner:
    """Learn the levels of `x` from every row, complete or not, and pass them to `finish`."""
    if not x.per_row:
        return finish(sorted_levels(x, [used_levels(x)]))
    return Learner(lambda _: used_levels(x), finish, lambda parts: sorted_levels(x, parts))


def factor(
    x: Value, levels: Value | None = None, labels: Value | None = None, exclude: Any = (), ordered: Any = None
) -> Value | Learner:
    """R's ``factor``. Values outside the given `levels` become missing."""
    if exclude is None:
        raise ValueError('missing values cannot be a level. Write ifelse(is.na(g), "missing", g)')
    left_out = strings(exclude, "exclude") if exclude else []
    text = as_labels(x)
    is_ordered = text.kind == "ordered" if ordered is None else bool(option(ordered, "ordered"))

    def finish(found: list[str]) -> Labels:
        kept = [level for level in found if level not in left_out]
        allowed = kept if levels is not None else [level for level in text.levels if level not in left_out]
        coded = Labels(text.codes_in(allowed), allowed, x.per_row).as_factor(kept, is_ordered)
        if labels is None:
            return coded
        refuse_unseen("the factor", coded.levels[len(kept) :], kept)
        names = strings(labels, "labels")
        if len(names) == 1 < len(kept):
            names = [f"{names[0]}{k + 1}" for k in range(len(kept))]
        if len(names) != len(kept):
            raise ValueError(f"it has {len(names)} labels for the {len(kept)} levels {listing(kept, 12)}")
        return coded.renamed(names)

    if levels is None:
        return _with_levels(x, finish)
    return finish(list(dict.fromkeys(strings(levels, "levels"))))


def absorb(x: Value) -> Learner:
    """Give each level of a fixed effect its number among the training levels. A new level is missing."""

    def numbered(levels: list[str]) -> Numbers:
        codes = as_labels(x, MAX_UNITS).codes_in(levels)
        return Numbers(np.where(codes < 0, np.nan, codes), x.per_row)

    return Learner(lambda _: used_levels(x, MAX_UNITS), numbered, lambda parts: sorted_levels(x, parts))


def ordered(x: Value, levels: Value | None = None, labels: Value | None = None) -> Value | Learner:
    """R's ``ordered``."""
    return factor(x, levels, labels, ordered=True)


def relevel(x: Value, ref: Value) -> Value | Learner:
    """Put one level first. A number is a position, as in R; if there is no such position, a level."""
    wanted = strings(ref, "ref")
    if len(wanted) != 1:
        raise ValueError("ref must be one level")

    def finish(levels: Sequence[str]) -> Labels:
        place = float(ref.data[0]) if isinstance(ref, Numbers) and not ref.logical else 0.0
        first = levels[int(place) - 1] if place.is_integer() and 1 <= place <= len(levels) else wanted[0]
        if first not in levels:
            raise ValueError(f"ref = {first!r} is not among the levels, {listing(levels, 12)}")
        return as_labels(x).as_factor([first, *(level for level in levels if level != first)], False)

    if isinstance(x, Labels) and x.is_factor:
        return finish(x.levels[: len(x.levels) - x.unseen])
    return _with_levels(x, finish)


def interaction(*factors: Value, drop: Any = False, sep: Value | None = None, lex_order: Any = False) -> Learner:
    """One factor of all combinations. Those that never occur get no column, whatever `drop` says."""
    option(drop, "drop")
    joint = "." if sep is None else "".join(strings(sep, "sep"))
    step = 1 if option(lex_order, "lex.order") else -1  # by default the first factor varies fastest
    if not factors or not all(x.per_row for x in factors):
        raise ValueError("its arguments must be columns")

    def combine(parts: list[list[list[str]]]) -> list[list[str]]:
        return [sorted_levels(x, found) for x, found in zip(factors, zip(*parts, strict=True), strict=True)]

    def apply(levels: list[list[str]]) -> Labels:
        coded = [as_labels(x).as_factor(known, False) for x, known in zip(factors, levels, strict=True)][::step]
        check_length(prod(len(x.levels) for x in coded))
        codes = np.zeros(len(coded[0].data), dtype=np.int64)
        for x in coded:
            codes = np.where((codes < 0) | x.missing, -1, codes * len(x.levels) + x.data)
        names = (joint.join(cell[::step]) for cell in product(*(x.levels for x in coded)))
        return Labels(codes, (), True, "factor").renamed(names)

    return Learner(lambda _: [used_levels(x) for x in factors], apply, combine)


def cut(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Any = False,
    right: Any = None,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> Value | Learner:
    """R's ``cut``. One number of `breaks` is a count of equal intervals over the training range.

    Dates can also be cut by a period such as "month". Their intervals hold their start, and are named by it.
    """
    if isinstance(breaks, Labels) and len(breaks.data) == 1:
        return factor(by_period(x, breaks), labels=labels, ordered=ordered_result)
    (x, breaks), clock = on_one_clock(x, breaks)
    data, calendar = vector(x), None if clock is None or clock.is_duration else clock
    closed = bool(option(include_lowest, "include.lowest"))
    on_right = calendar is None if right is None else bool(option(right, "right"))
    digits = integer_option(dig_lab, "dig.lab", 1, MAX_DIGITS)

    def finish(points: Sequence[float]) -> Value:
        edges = np.sort(points)
        if len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
            raise ValueError(f"its breaks must all differ; got {listing(edges)}. Wrap them in unique()")
        values, bounds = at_precision((x,), data), at_precision((x,), edges)
        codes = np.searchsorted(bounds, values, side="left" if on_right else "right") - 1
        if closed:
            codes[values == bounds[0 if on_right else -1]] = 0 if on_right else len(edges) - 2
        codes[codes == len(edges) - 1] = -1  # above the last break, or missing
        if isinstance(labels, Numbers) and labels.logical and labels.data.tolist() == [0]:
            return Numbers(np.where(codes < 0, np.nan, codes + 1), x.per_row)
        if labels is not None:
            names = strings(labels, "labels")
        elif calendar is not None:
            names = date_names(calendar.at(edges[:-1]))
        else:
            names = _interval_names(edges, digits, on_right, closed)
        if len(names) != len(edges) - 1:
            raise ValueError(f"it has {len(names)} labels for {len(edges) - 1} intervals")
        coded = Labels(codes, (), x.per_row, "factor").renamed(names)
        return replace(coded, kind="ordered") if option(ordered_result, "ordered_result") else coded

    if len(vector(check_constant(breaks, "breaks"))) != 1:
        return finish(vector(breaks).tolist())
    count = integer_option(breaks, "the number of intervals", 2, MAX_LEVELS)

    def equal_intervals(complete: np.ndarray) -> list[float]:
        seen = training_values(x, complete)
        edges = np.linspace(seen.min(), seen.max(), count + 1)
        edges[[0, -1]] += np.array([-1, 1]) * _CUT_MARGIN * np.ptp(seen)
        if calendar is not None and not on_right and not (seen % 1).any():  # start each at its first whole day
            edges = np.append(seen.min(), np.ceil(edges[1:]))
        return edges.tolist()

    return Learner(equal_intervals, finish)


def _interval_names(edges: Floats, digits: int, on_right: bool, closed: bool) -> list[str]:
    infinity = " Inf" if edges[0] == -np.inf else "Inf"  # R pads it to the width of -Inf
    for shown in range(digits, max(digits, _MOST_LABEL_DIGITS) + 1):
        ends = [f"{edge + 0.0:.{shown}g}".replace("-inf", "-Inf").replace("inf", infinity) for edge in edges]
        if all(low != high for low, high in pairwise(ends)):
            break
    else:
        return [f"Range_{k}" for k in range(1, len(edges))]
    names = [f"({low},{high}]" if on_right else f"[{low},{high})" for low, high in pairwise(ends)]
    if closed:
        outer = 0 if on_right else -1
        names[outer] = f"[{names[outer][1:-1]}]"
    return names
