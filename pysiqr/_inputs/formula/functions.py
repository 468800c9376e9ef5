"""The functions that a formula may call, and R's way of matching their arguments."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from pysiqr._inputs.arguments import MAX_VALUES
from pysiqr._inputs.formula import bases, dates, factors, numpy_functions
from pysiqr._inputs.formula.operators import if_else, sequence
from pysiqr._inputs.formula.summaries import SUMMARIES
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.values import (
    CHECK_TYPES,
    Labels,
    Learner,
    Numbers,
    Value,
    as_labels,
    check_constant,
    check_length,
    constant,
    elementwise,
    integer_option,
    on_one_clock,
    option,
    vector,
    with_clock,
)
from pysiqr._inputs.messages import shortened
from pysiqr._numerics.arrays import Floats

_MOST_DIGITS = 308  # the largest power of ten in float64
_ALL_WHOLE = 2.0**53  # from here on, every float64 is a whole number


def _concatenate(*values: Value | None) -> Value:
    parts = [check_constant(value, "each value of c() or [...]") for value in values if value is not None]
    check_length(sum(len(part.data) for part in parts))
    if all(isinstance(part, Numbers) for part in parts):
        data = np.concatenate([np.empty(0), *(part.data for part in parts)])
        return constant(data, logical=all(part.logical for part in parts))
    texts = [as_labels(part) for part in parts]
    levels: list[str] = []
    codes = []
    for text in texts:
        codes.append(np.where(text.missing, -1, text.data + len(levels)))
        levels += text.levels
    return Labels(np.concatenate(codes), ()).renamed(levels)


def _seq(from_: Value, to: Value, by: Value | None = None, length_out: Value | None = None) -> Numbers:
    start, end = option(from_, "from"), option(to, "to")
    if length_out is not None and by is None:
        return constant(np.linspace(start, end, integer_option(length_out, "length.out", 1, MAX_VALUES)))
    if length_out is not None:
        raise ValueError("give by or length.out, not both")
    steps = sequence(start, end, (1.0 if end >= start else -1.0) if by is None else option(by, "by"))
    return constant(np.clip(steps.data, min(start, end), max(start, end)))


def _unique(x: Value) -> Numbers:
    return constant(list(dict.fromkeys(vector(check_constant(x, "the argument of unique()")))))


def _log(x: Value, base: Value | None = None) -> Numbers:
    def in_base(data: Floats, bases: Floats) -> Floats:
        exact = np.where(bases == 10, np.log10(data), np.log2(data))  # so that log(1000, 10) is 3
        return np.where((bases == 10) | (bases == 2), exact, np.log(data) / np.log(bases))

    return elementwise(np.log, x) if base is None else elementwise(in_base, x, base)


def _round(x: Value, digits: Any = 0, decimals: Any = None) -> Numbers:
    """Take the nearer of the two neighbours as float64 holds them, and on a tie the even one (``?Round``)."""
    places = integer_option(digits if decimals is None else decimals, "digits", -_MOST_DIGITS, _MOST_DIGITS)
    unit = 10.0 ** abs(places)
    grow, shrink = (np.multiply, np.divide) if places >= 0 else (np.divide, np.multiply)

    def nearest(data: Floats) -> Floats:
        scaled = grow(data, unit)
        low, high = shrink(np.floor(scaled), unit), shrink(np.ceil(scaled), unit)
        down = (data - low < high - data) | ((data - low == high - data) & (np.floor(scaled) % 2 == 0))
        return np.where(np.abs(scaled) < _ALL_WHOLE, np.where(down, low, high), data)

    return elementwise(nearest, x)


def _parallel(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Numbers]:
    def extreme(*values: Value, na_rm: Any = False) -> Numbers:
        function = lenient if option(na_rm, "na.rm") else strict
        return elementwise(lambda *arrays: reduce(function, arrays), *values)

    return extreme


def _as_numeric(x: Value, *, units: Value | None = None) -> Numbers:
    if isinstance(x, Numbers):
        if units is not None and not (x.clock and x.clock.is_duration):
            raise TypeError("units go with a duration, such as the difference of two dates")
        return replace(x, logical=False) if x.clock is None else dates.in_units(x, units)
    if x.is_factor:
        raise TypeError("R would give a factor's codes, which depend on the levels present; make the column first")
    try:
        return Numbers(np.array([*map(float, x.levels), np.nan])[x.data], x.per_row)
    except ValueError as error:
        raise ValueError(f"{error}. {CHECK_TYPES}") from None


def _is_na(x: Value) -> Numbers:
    return Numbers(x.missing.astype(np.float64), x.per_row, logical=True)


def _of_numbers(function: Callable[[Floats], Any]) -> Callable[[Value], Numbers]:
    return lambda x: elementwise(function, x)


_SAME_IN_NUMPY = "log2 log10 log1p exp expm1 sqrt abs sign floor trunc sin cos tan sinh cosh tanh"
_ARCS = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

R_FUNCTIONS: dict[str, Callable[..., Value | Learner]] = {
    "I": lambda x: x,
    "c": _concatenate,
    "seq": _seq,
    "unique": _unique,
    "log": _log,
    **{name: _of_numbers(getattr(np, name)) for name in _SAME_IN_NUMPY.split()},
    **{f"a{name}": _of_numbers(getattr(np, f"arc{name}")) for name in _ARCS},
    "ceiling": _of_numbers(np.ceil),
    "round": _round,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "ifelse": if_else,
    "is.na": _is_na,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: elementwise(np.trunc, _as_numeric(x)),
    "as.character": lambda x: replace(as_labels(x), kind="text", unseen=0),
    **dict.fromkeys(("factor", "as.factor", "C"), factors.factor),
    "ordered": factors.ordered,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "cut": factors.cut,
    "poly": bases.poly,
    "scale": bases.scale,
    "center": bases.center,
    "bs": bases.bs,
    "ns": bases.ns,
    "wrap": bases.wrap,
    **SUMMARIES,
    **dates.FUNCTIONS,
}
FUNCTIONS: dict[str, Callable[..., Value | Learner]] = (
    R_FUNCTIONS | numpy_functions.FUNCTIONS | {"absorb": factors.absorb}
)

READ_TIMES = frozenset({"as.Date", "as.POSIXct"})
# These take a column's values as labels, so text that looks like numbers is no mistake in them.
TAKE_LABELS = frozenset(
    {"factor", "as.factor", "C", "ordered", "relevel", "interaction", "as.character", "absorb"} | READ_TIMES
)
# These give times if they are given times.
_KEEP_CLOCK = frozenset(
    {"c", "seq", "unique", "pmin", "pmax", "abs", "floor", "ceiling", "trunc", "round"}
    | {"mean", "median", "quantile", "min", "max", "range"}
)
# These can give a row an answer although its value in an argument is missing.
ABSORB_MISSING = frozenset({"is.na", "ifelse", *SUMMARIES}) | numpy_functions.ABSORB_MISSING

_OTHER_ROWS = "It depends on other rows, so new rows could not be coded alike. Make it a column first"
_ADVICE = {
    **dict.fromkeys(("te", "ti", "lo", "rcs"), "For a smooth term write s(x), or index(a + b) for several variables"),
    **dict.fromkeys(
        ("index", "s", "offset"), "It can only be a term of its own, on the right of the ~ and added with +"
    ),
    "Surv": "It can only be the whole response, as in Surv(time, event) ~ x",
    "cbind": 'It can only be the response cbind(successes, failures) of family="binomial". Join covariates with +',
    "Q": "Put `backquotes` around unusual column names",
    **dict.fromkeys(("L", "shift"), "For an earlier row's value write lag(x, 1)"),
    "lead": f"{_OTHER_ROWS}, as with data['x'].shift(-1)",
    **dict.fromkeys(("diff", "cumsum", "cumprod", "cummax", "cummin", "rank", "rev", "sort", "ave"), _OTHER_ROWS),
    **{f"np.{name}": _OTHER_ROWS for name in ("diff", "cumsum", "cumprod", "roll", "sort", "argsort", "gradient")},
}


def function_name(call: Node) -> str:
    """Return the listed name of a call's function: ``as_factor`` is ``as.factor``."""
    return call.value if call.value.startswith("np.") else call.value.replace("_", ".")


def is_counts(node: Node) -> bool:
    """Tell ``cbind(successes, failures)``, which can only be a whole response."""
    return node.is_call("cbind") and len(node.args) == 2


def require_known_functions(variable: Node) -> None:
    """Raise if a variable calls a function that is not listed."""
    for node in variable.walk():
        if node.kind == "call" and function_name(node) not in FUNCTIONS and not node.is_call("lag"):
            advice = f"Compute it as a column first, or use one of: {', '.join(sorted([*R_FUNCTIONS, 'lag']))}"
            if node.value.startswith("np."):
                advice = (
                    "Of NumPy, only summaries and what works row by row are available. Compute it as a column first"
                )
            raise ValueError(
                f"The formula calls an unknown function, {shortened(node.value)!r}, in {shortened(variable.text)}. "
                f"{_ADVICE.get(node.value, advice)}."
            )


@cache
def _signature(name: str) -> inspect.Signature:
    return inspect.signature(FUNCTIONS[name])


def call(name: str, tags: Sequence[str], values: Sequence[Value | None]) -> Value | Learner:
    """Call a listed function."""
    if name not in _KEEP_CLOCK:
        return _matched_call(name, tags, values)
    given, clock = on_one_clock(*(value for value in values if value is not None))
    converted = iter(given)
    result = _matched_call(name, tags, [None if value is None else next(converted) for value in values])

    def timed(value: Value) -> Value:
        return with_clock(value, clock, given) if isinstance(value, Numbers) else value

    if isinstance(result, Learner):
        return replace(result, apply=lambda state: timed(result.apply(state)))
    return timed(result)


def _matched_call(name: str, tags: Sequence[str], values: Sequence[Value | None]) -> Value | Learner:
    """Match arguments as R does: by name or its unique start, and then the rest in order."""
    function, parameters = FUNCTIONS[name], _signature(name).parameters
    unnamed = [value for tag, value in zip(tags, values, strict=True) if not tag]
    pairs = [(tag, value) for tag, value in zip(tags, values, strict=True) if tag]
    if isinstance(function, partial):  # NumPy's functions keep Python's rules
        return function(*unnamed, **dict(pairs))
    keys = [key for key, parameter in parameters.items() if parameter.kind != parameter.VAR_POSITIONAL]
    usage = f"{name}() takes {', '.join(key.strip('_').replace('_', '.') for key in keys) or 'no named arguments'}"
    named: dict[str, Value | None] = {}
    for tag, value in pairs:
        spelt = tag.replace(".", "_").lower()
        matches = [spelt] if spelt in keys else [key for key in keys if key.startswith(spelt)]
        if len(matches) != 1 or matches[0] in named:
            raise TypeError(f"the argument {tag!r} is unknown or repeated; {usage}")
        named[matches[0]] = value
    if len(keys) == len(parameters):
        free = [key for key in keys if key not in named and parameters[key].kind != inspect.Parameter.KEYWORD_ONLY]
        if len(unnamed) > len(free):
            raise TypeError(f"it has too many arguments; {usage}")
        named, unnamed = named | dict(zip(free, unnamed, strict=False)), []
    absent = [key for key in keys if named.get(key) is None and parameters[key].default is inspect.Parameter.empty]
    if absent or any(value is None for value in unnamed):
        raise TypeError(f"an argument is missing or NULL; {usage}")
    return function(*unnamed, **named)
