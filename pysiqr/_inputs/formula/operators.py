"""R's operators on whole columns: logical values count as 0 and 1, and missing values propagate."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pysiqr._inputs.formula.dates import subtract
from pysiqr._inputs.formula.values import (
    Labels,
    Numbers,
    Value,
    as_labels,
    broadcast,
    check_constant,
    check_length,
    collation_key,
    constant,
    elementwise,
    numbers,
    on_one_clock,
    option,
    refuse_unseen,
    with_clock,
)
from pysiqr._inputs.messages import listing
from pysiqr._inputs.times import PARSE_ADVICE
from pysiqr._numerics.arrays import Floats

_RANGE_FUZZ = 1e-10  # as in ?seq: lets 0.1 * 30 reach 3

# These can give an answer although an operand is missing: NA & FALSE is FALSE.
ABSORB_MISSING = frozenset({"&", "|", "%in%"})
ORDERINGS = frozenset({"<", "<=", ">", ">="})

_SORTS_AS_TEXT = re.compile(r"\D*|\d{4}-\d\d(?:-\d\d)?")  # text without digits, or an ISO month or day


def at_precision(values: tuple[Value, ...], data: Floats) -> Floats:
    """Round to float32 if any of the values was read as such, so that its 0.1 equals a typed 0.1."""
    single = any(isinstance(value, Numbers) and value.single for value in values)
    return data.astype(np.float32) if single else data


def _add(left: Value, right: Value) -> Numbers:
    (left, right), clock = on_one_clock(left, right)
    return with_clock(elementwise(np.add, left, right), clock, (left, right))


def _subtract(left: Value, right: Value) -> Numbers:
    (left, right), clock = on_one_clock(left, right)
    if all(isinstance(side, Numbers) and side.clock and not side.clock.is_duration for side in (left, right)):
        return subtract(left, right)
    return with_clock(elementwise(np.subtract, left, right), clock, (left, right))


def require_safe_order(left: Value, right: Value) -> None:
    """Raise if two texts are to be ordered by their digits, which puts 10 before 9, and 31/12 after 15/01."""
    if isinstance(left, Labels) and isinstance(right, Labels) and not (left.is_factor or right.is_factor):
        unsafe = [level for side in (left, right) for level in side.used() if not _SORTS_AS_TEXT.fullmatch(level)]
        if unsafe:
            raise TypeError(
                f"text with digits in it ({listing(unsafe, 3)}) has no safe order. {PARSE_ADVICE}; if it holds no "
                "dates, parse it as numbers or make it an ordered factor"
            )


def _compare(test: np.ufunc, left: Value, right: Value) -> Numbers:
    (left, right), _ = on_one_clock(left, right)
    if isinstance(left, Labels) or isinstance(right, Labels):
        left, right = _ranks(left, right, by_order=test not in (np.equal, np.not_equal))
    both = (left, right)

    def compare(a: Floats, b: Floats) -> Floats:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, test(at_precision(both, a), at_precision(both, b)))

    return elementwise(compare, left, right, logical=True)


def _ranks(left: Value, right: Value, by_order: bool) -> tuple[Numbers, Numbers]:
    """Replace labels by numbers that compare as they do."""
    sides = as_labels(left), as_labels(right)
    order = list(dict.fromkeys([*sides[0].levels, *sides[1].levels]))
    if by_order:
        ordered = [side for side in sides if side.kind == "ordered"]
        if any(side.kind == "factor" for side in sides):
            raise TypeError("the factor has no order. Use == or %in%, or make it an ordered factor")
        if ordered:
            order, *others = [list(side.levels[: len(side.levels) - side.unseen]) for side in ordered]
            if others and others[0] != order:
                raise ValueError("the two ordered factors have different levels")
            for side in sides:
                outside = [level for level in side.used() if level not in order]
                if outside and not side.per_row:
                    raise ValueError(f"{listing(outside)} is not among the levels, {listing(order, 12)}")
                refuse_unseen("the ordered factor", outside, order)
        elif isinstance(left, Numbers) or isinstance(right, Numbers):
            raise TypeError(
                "it orders text against numbers. Check its columns' types; a date must be a date, not a count"
            )
        else:
            order.sort(key=collation_key)
    first, second = (Numbers(np.where(side.missing, np.nan, side.codes_in(order)), side.per_row) for side in sides)
    return first, second


def _and(a: Floats, b: Floats) -> Floats:
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def _not(a: Floats) -> Floats:
    return np.where(np.isnan(a), np.nan, a == 0)


def _or(a: Floats, b: Floats) -> Floats:
    return _not(_and(_not(a), _not(b)))


def is_in(x: Value, choices: Value) -> Numbers:
    """R's ``%in%``, which is never missing: a missing value matches only NA."""
    (x, choices), _ = on_one_clock(x, check_constant(choices, "the right side of %in%"))
    if isinstance(x, Numbers) and isinstance(choices, Numbers):
        found = np.isin(at_precision((x,), x.data), at_precision((x,), choices.data))
        missing = np.isnan(x.data)
    else:
        found, missing = as_labels(x).codes_in(as_labels(choices).used()) >= 0, x.missing
    return Numbers((found | (missing & choices.missing.any())).astype(np.float64), x.per_row, logical=True)


def sequence(start: float, end: float, step: float) -> Numbers:
    """Count from `start` towards `end`."""
    steps = (end - start) / step if end != start else 0.0
    if steps < 0:
        raise ValueError("the step has the wrong sign")
    check_length(steps + 1)
    return constant(start + step * np.arange(int(steps + _RANGE_FUZZ) + 1))


def _range(left: Value, right: Value) -> Numbers:
    if left.per_row or right.per_row:
        raise ValueError("inside a call, a:b counts from a to b. For a product write *, and for factors interaction()")
    start, end = option(left, "the start of a range"), option(right, "the end of a range")
    return sequence(start, end, 1.0 if end >= start else -1.0)


def if_else(test: Value, yes: Value, no: Value) -> Value:
    """Choose row by row. A factor gives its labels, where R would give its codes."""
    (yes, no), clock = on_one_clock(yes, no)
    if isinstance(yes, Numbers) and isinstance(no, Numbers):
        chosen = elementwise(lambda t, a, b: np.where(np.isnan(t), np.nan, np.where(t, a, b)), test, yes, no)
        return with_clock(replace(chosen, logical=yes.logical and no.logical), clock, (yes, no))
    sides = as_labels(yes), as_labels(no)
    levels = list(dict.fromkeys([*sides[0].levels, *sides[1].levels]))
    (t, a, b), per_row = broadcast([test, *sides], [numbers(test), *(side.codes_in(levels) for side in sides)])
    if t.ndim != 1:
        raise ValueError("it uses several columns where one is needed")
    return Labels(np.where(np.isnan(t), -1, np.where(t, a, b)), levels, per_row)


UNARY: dict[str, Callable[[Value], Value]] = {
    "-": partial(elementwise, np.negative),
    "+": partial(elementwise, np.positive),
    "!": partial(elementwise, _not, logical=True),
}

BINARY: dict[str, Callable[[Value, Value], Value]] = {
    "+": _add,
    "-": _subtract,
    "*": partial(elementwise, np.multiply),
    "/": partial(elementwise, np.divide),
    "^": partial(elementwise, np.power),
    "%%": partial(elementwise, np.mod),
    "%": partial(elementwise, np.mod),
    "%/%": partial(elementwise, np.floor_divide),
    "==": partial(_compare, np.equal),
    "!=": partial(_compare, np.not_equal),
    "<": partial(_compare, np.less),
    "<=": partial(_compare, np.less_equal),
    ">": partial(_compare, np.greater),
    ">=": partial(_compare, np.greater_equal),
    "&": partial(elementwise, _and, logical=True),
    "|": partial(elementwise, _or, logical=True),
    "%in%": is_in,
    ":": _range,
}
