"""The part of NumPy that a formula can reach: what works row by row, summaries, and constants.

The lists are closed, so that nothing reads a file, writes to an array or mixes rows.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from pysiqr._inputs.formula.operators import BINARY, UNARY, if_else, is_in
from pysiqr._inputs.formula.summaries import summary
from pysiqr._inputs.formula.values import (
    Learner,
    Numbers,
    Value,
    broadcast,
    check_constant,
    check_length,
    constant,
    elementwise,
    numbers,
    option,
    vector,
)

CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf, "np.nan": np.nan, "np.euler_gamma": np.euler_gamma}

_UFUNCS = {
    name: function
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and function.signature is None and function.nout == 1
}
# These give an answer for NaN. Any other function's answer is missing where an argument is.
_READ_MISSING = frozenset({"isnan", "isfinite", "fmin", "fmax", "nan_to_num"})
ABSORB_MISSING = frozenset(f"np.{name}" for name in (*_READ_MISSING, "where", "select", "isin"))

# The parameters that a formula may give, in NumPy's order. Those marked * may be columns.
_ROW_BY_ROW = {
    "round": "*a decimals",
    "around": "*a decimals",
    "clip": "*a *a_min *a_max",
    "digitize": "*x bins right",
    "searchsorted": "a *v side",
    "interp": "*x xp fp left right period",
    "polyval": "p *x",
    "isclose": "*a *b rtol atol",
    "nan_to_num": "*x copy nan posinf neginf",
    "sinc": "*x",
    "i0": "*x",
    "real": "*val",
    "isposinf": "*x",
    "isneginf": "*x",
    "fix": "*x",
    "array": "*object",
    "asarray": "*a",
    **dict.fromkeys(("float64", "float32", "int64", "int32", "int_", "bool_"), "*x"),
}
_SUMMARIES = {
    **dict.fromkeys(("mean", "median", "average", "sum", "prod", "min", "max", "amin", "amax", "ptp"), "a axis"),
    **dict.fromkeys(("std", "var"), "a axis dtype out ddof"),
    **dict.fromkeys(("quantile", "percentile"), "a q axis out overwrite_input method"),
}


def _as_python_value(value: Value | None, name: str) -> Any:
    """Return a constant as Python would have written it."""
    if value is None:
        return None
    check_constant(value, name)
    if not isinstance(value, Numbers):
        return value.levels[value.data[0]]
    if len(value.data) != 1 or name in ("a", "bins", "xp", "fp", "p"):
        return value.data
    number = float(value.data[0])
    return int(number) if number.is_integer() else number


def _row_by_row(function: Callable[..., Any], name: str, *values: Value) -> Numbers:
    answers_logical = []

    def apply(*arrays: np.ndarray) -> np.ndarray:
        answer = np.asarray(function(*arrays))
        answers_logical.append(answer.dtype == bool)
        return answer if name in _READ_MISSING else np.where(np.isnan(arrays).any(axis=0), np.nan, answer)

    result = elementwise(apply, *values)
    return Numbers(result.data, result.per_row, answers_logical[0], result.suffixes)


def _ufunc(name: str, /, *values: Value, **named: Value) -> Numbers:
    function = _UFUNCS[name]
    if named or len(values) != function.nin:  # one more would be the array to write to
        raise TypeError(f"np.{name} takes {function.nin} argument{'s' * (function.nin > 1)}, without names")
    kind: type = np.float64
    if not any(types.startswith("d") for types in function.types):  # bitwise operations
        kind = bool if all(isinstance(value, Numbers) and value.logical for value in values) else np.int64
    return _row_by_row(lambda *arrays: function(*(array.astype(kind) for array in arrays)), name, *values)


def _bind(name: str, parameters: list[str], args: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
    given = dict(zip(parameters, args, strict=False))
    if len(args) > len(parameters) or not set(named) <= set(parameters) - set(given):
        raise TypeError(f"in a formula, np.{name} takes only {', '.join(parameters)}")
    return given | named


def _listed_function(name: str, /, *args: Value | None, **named: Value | None) -> Numbers:
    marked = _ROW_BY_ROW[name].split()
    parameters = [parameter.lstrip("*") for parameter in marked]
    given = _bind(name, parameters, args, named)
    columns = {key: value for key, value in given.items() if f"*{key}" in marked and value is not None}
    options = {key: _as_python_value(value, key) for key, value in given.items() if key not in columns}

    def call(*arrays: np.ndarray) -> Any:
        every = options | {key: array.copy() for key, array in zip(columns, arrays, strict=True)}
        leading = [every.pop(key) for key in parameters[: len(args)]]
        return getattr(np, name)(*leading, **every)

    return _row_by_row(call, name, *columns.values())


def _summary(name: str, /, *args: Value, **named: Value) -> Value | Learner:
    plain = name.removeprefix("nan")
    given = _bind(name, _SUMMARIES[plain].split(), args, named)
    if "a" not in given or given.keys() & {"dtype", "out", "overwrite_input"}:
        raise TypeError(f"in a formula, np.{name} takes a column, and no dtype, out or overwrite_input")
    x = given.pop("a")
    options = {key: _as_python_value(value, key) for key, value in given.items()}
    axis = options.pop("axis", None)
    if axis is None or (axis == 0 and x.data.ndim == 1):
        return summary(partial(getattr(np, plain), **options), x, na_rm=name != plain)
    if x.data.ndim == 1 or axis != (0 if isinstance(x, _ColumnList) else 1) or np.ndim(options.get("q", 0)):
        raise ValueError("it must give one number, or one for each row, as np.mean([a, b], axis=0) does")
    known = ~np.isnan(x.data).all(axis=1)
    values = np.full(len(known), np.nan)
    if known.any():
        values[known] = getattr(np, name)(x.data[known], axis=1, **options)
    return Numbers(values, True)


def _arange(*bounds: Value) -> Numbers:
    given = [option(bound, "each argument") for bound in bounds]
    start, stop, step = [0, *given, 1] if len(given) == 1 else [*given, 1][:3]
    check_length((stop - start) / step)
    return constant(np.arange(start, stop, step))


def _linspace(start: Value, stop: Value, num: Any = 50) -> Numbers:
    check_length(option(num, "num"))
    return constant(np.linspace(option(start, "start"), option(stop, "stop"), int(option(num, "num"))))


class _ColumnList(Numbers):
    """A list of columns such as ``[a, b]``, held as a matrix. NumPy's axis 0 runs along the list."""


def as_list(items: list[Value]) -> Numbers:
    """Evaluate a list of numbers, or of columns."""
    if not any(item.per_row for item in items):
        return constant(np.concatenate([np.empty(0), *map(vector, items)]))
    arrays, _ = broadcast(items, [vector(item) for item in items])
    return _ColumnList(np.column_stack(arrays), True)


def _column_stack(tup: Value) -> Numbers:
    if not isinstance(tup, _ColumnList):
        raise TypeError("it takes a list of columns")
    return Numbers(tup.data, True)


def _reduce(name: str, array: Value, /) -> Numbers:
    columns = _column_stack(array).data.T
    return reduce(partial(_ufunc, name), (Numbers(column, True) for column in columns))


def _select(condlist: Value, choicelist: Value, default: Value | None = None) -> Value:
    tests = _column_stack(condlist).data.T
    choices = [Numbers(np.atleast_1d(choice), choicelist.per_row) for choice in numbers(choicelist).T]
    result = constant(0) if default is None else default
    for test, choice in reversed(list(zip(tests, choices, strict=True))):
        result = if_else(Numbers(test, True), choice, result)
    return result


def _isin(element: Value, test_elements: Value, *, invert: Any = False) -> Value:
    found = is_in(element, test_elements)
    return UNARY["!"](found) if option(invert, "invert") else found


_REDUCTIONS = {f"np.{name}.reduce": partial(_reduce, name) for name, function in _UFUNCS.items() if function.nin == 2}
_SUMMARY_FUNCTIONS = {
    f"np.{name}": partial(_summary, name) for plain in _SUMMARIES for name in (plain, f"nan{plain}") if name in vars(np)
}
FUNCTIONS: dict[str, Callable[..., Value | Learner]] = {
    **{f"np.{name}": partial(_ufunc, name) for name in _UFUNCS},
    **{f"np.{name}": partial(_listed_function, name) for name in _ROW_BY_ROW},
    **_REDUCTIONS,
    **_SUMMARY_FUNCTIONS,
    "np.where": if_else,
    "np.isin": _isin,
    "np.select": _select,
    "np.equal": lambda x1, x2: BINARY["=="](x1, x2),  # these two also take text
    "np.not_equal": lambda x1, x2: BINARY["!="](x1, x2),
    "np.arange": _arange,
    "np.linspace": _linspace,
    "np.column_stack": _column_stack,
}
TAKE_LISTS = frozenset({"np.column_stack", "np.select", *_REDUCTIONS, *_SUMMARY_FUNCTIONS})
