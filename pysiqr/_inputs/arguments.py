"""Limits on the input, and checks of the arguments that are not data.

Each limit lies well beyond real use. Each check returns its value in the one form that the package takes.
"""

from __future__ import annotations

import difflib
import functools
import inspect
import math
import numbers
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar, cast

import numpy as np

from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.tables import is_series
from pysiqr._numerics.arrays import Floats

MAX_COLUMNS = 10_000  # of any design, and so also the terms of a formula
MAX_FORMULA_LENGTH = 250_000  # characters: room to name every column
MAX_NESTING = 100  # keeps every walk of a parse tree inside Python's recursion limit
MAX_LEVELS = 1000  # of a factor; also the intervals of cut() and the knots of a spline
MAX_UNITS = 1_000_000  # the levels of the one factor whose fixed effects are absorbed
MAX_DEGREE = 100  # of a polynomial or a spline
MAX_VALUES = 100_000  # in a constant such as 1:10, and the distinct values that factor() will sort
MAX_REPLICATES = 100_000
MAX_TAUS = 10_000
MAX_DIGITS = 22  # of a printed number, as in R
LEVEL_DECIMALS = 9  # quantile levels that agree to this many decimals are one level
SAME_LEVEL = 10.0**-LEVEL_DECIMALS
LEAST_ROWS, SPARE_ROWS = 10, 5  # a fit needs this many rows, and this many more than columns
_ROUNDING_ERROR = 1e-13  # above what a thousand additions of a step can accumulate
T = TypeVar("T")

SEED_LIMIT = 2**31  # R's integers lie below this
F = TypeVar("F", bound=Callable[..., Any])

_ADVICE_FOR_R_KEYWORDS = {
    "weights": "Row weights are sample_weight=.",
    "newdata": "Fit first, then pass new rows as the first argument of fit.predict.",
    "subset": "Select the rows first, as in data[data.age > 30].",
    "formula": 'The formula is the first argument, as text: "y ~ a + b".',
    "x": "The covariates are X, in upper case.",
    "Y": "The response is y, in lower case.",
    "offset": "Write offset(...) in the formula.",
    "start": "A start is beta_initial=.",
    "se": 'Standard errors are asked for when fitting, with se_method="sandwich" or "bootstrap"; rq also has "nid", '
    '"iid" and "ker". For a fit that you have, use fit.update(se_method=...).',
    "se_fit": 'Use interval="confidence", which gives a column se.',
    "type": "Predictions are on the scale of y; fit.index and fit.link give the index and its link.",
    "contrasts": "Factors have treatment contrasts. Change a baseline with relevel() in the formula.",
}


@dataclass(frozen=True)
class ColumnLimit:
    """The most columns that a `method` takes, with `advice` for more; and whether it takes a factor of one level.

    The time of a fit grows with the cube of its columns, or faster.
    """

    most: int = MAX_COLUMNS
    method: str = "pysiqr"
    advice: str = "Select or combine columns first."
    allows_constants: bool = True

    def check(self, p: int, source: str = "X has") -> None:
        """Raise if `p` columns are too many."""
        if p > self.most:
            raise ValueError(f"{self.method} takes at most {self.most:,} columns; {source} {p:,}. {self.advice}")


ANY_METHOD = ColumnLimit()


def least_rows(p: int) -> int:
    """Return the fewest rows that a fit of p columns needs."""
    return max(LEAST_ROWS, p + SPARE_ROWS)


def check_size(n: int, p: int) -> None:
    """Raise if there are too few rows."""
    least = least_rows(p)
    if n < least:
        raise ValueError(
            f"Too few rows: {n} for {p} columns, where at least {least} are needed. Supply more rows, or "
            'choose among the columns with method="profile" and select=True.'
        )


def plain_level(tau: Any) -> Any:
    """Return the short decimal that `tau` equals up to rounding error, as 0.3 for 0.1 + 0.2; or else `tau` itself."""
    if not isinstance(tau, float):
        return tau
    short = round(float(tau), LEVEL_DECIMALS)
    return short if abs(short - tau) < _ROUNDING_ERROR * abs(tau) else tau


def _as_real(value: Any) -> float | None:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def _bad_value(value: Any, message: str) -> Exception:
    is_text = isinstance(value, str | bytes) or value is None
    return (TypeError if is_text else ValueError)(f"{message}; got {value!r}.")


def as_list(value: Any) -> list[Any]:
    """Return the items of an argument that may be one name, or several."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def check_choice(value: Any, name: str, valid: Sequence[T]) -> T:
    """Require one of the listed options."""
    for option in valid:
        if value is option or (isinstance(value, str) and value == option):
            return option
    raise ValueError(f"{name} must be one of {', '.join(map(repr, valid))}; got {value!r}.")


def check_flag(value: Any, name: str) -> bool:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise _bad_value(value, f"{name} must be True or False")
    return bool(value)


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Require a whole number; 30.0 will do, as it does in R."""
    number = _as_real(value)
    if number is None or not number.is_integer() or number < least:
        raise _bad_value(value, f"{name} must be a whole number, at least {least}")
    return int(number)


def check_replicates(n_boot: Any) -> int:
    """Require a number of bootstrap replicates."""
    count = check_count(n_boot, "n_boot", 2)
    if count > MAX_REPLICATES:
        raise ValueError(f"n_boot is beyond the limit of {MAX_REPLICATES:,}; got {count:,}. A few thousand are plenty.")
    return count


def check_number(value: Any, name: str, allow_zero: bool = False) -> float:
    """Require one positive finite number."""
    number = _as_real(value)
    if number is None or not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        raise _bad_value(value, f"{name} must be one {'non-negative' if allow_zero else 'positive'} finite number")
    return number


def check_fraction(value: Any, name: str) -> float:
    """Require one number strictly between 0 and 1."""
    number = _as_real(value)
    if number is None or not 0 < number < 1:
        raise _bad_value(value, f"{name} must lie strictly between 0 and 1 (write 0.9 for 90%)")
    return number


def check_taus(tau: Any) -> tuple[list[float], bool]:
    """Return the quantile levels in increasing order, and whether a list of them was given."""
    if isinstance(tau, str) or not np.iterable(tau):
        return [check_fraction(tau, "tau")], False
    given = list(islice(tau, MAX_TAUS + 1))
    if len(given) > MAX_TAUS:
        raise ValueError(f"tau holds more levels than the limit of {MAX_TAUS:,}. Fit a coarser grid, and interpolate.")
    levels = sorted(check_fraction(level, "tau") for level in given)
    if not levels or np.any(np.diff(levels) < SAME_LEVEL):
        raise ValueError(f"A list of tau must hold at least one level, and none twice; got {tau!r}.")
    return levels, True


def check_seed(seed: Any) -> int | None:
    """Require None, or an integer that R's ``set.seed`` accepts."""
    number = _as_real(seed)
    if seed is not None and (number is None or not number.is_integer() or abs(number) >= SEED_LIMIT):
        raise _bad_value(seed, "seed must be None, or a whole number within ±2,147,483,647 as in R")
    return None if number is None else int(number)


def check_jobs(n_jobs: Any) -> int:
    """Return the number of threads: None is one, and −1 is every core."""
    if n_jobs is None:
        return 1
    if _as_real(n_jobs) == -1:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return check_count(n_jobs, "n_jobs (or -1 for every core)")


def check_direction(
    values: Any, name: str, p: int | None = None, columns: Sequence[Any] | None = None
) -> Floats | None:
    """Require None, or a finite vector that is not all zero. A Series is matched by name."""
    if values is None:
        return None
    if is_series(values) and columns is not None and not isinstance(values.index, pd.RangeIndex):
        if len(values) != len(columns) or set(values.index) != set(columns):
            raise ValueError(f"{name} is labelled {list(values.index)}, but the columns are {list(columns)}.")
        values = values[list(columns)]
    try:
        if np.iscomplexobj(values):
            raise TypeError
        vector = np.atleast_1d(np.array(values, dtype=np.float64).squeeze())
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a vector of real numbers; got {values!r}.") from None
    if vector.ndim != 1 or (p is not None and len(vector) != p):
        order = " For a bandwidth, write h=; the siqr paper lists h first, but its package does not."
        raise ValueError(
            f"{name} must hold one number for each of the {p or 'p'} columns of X; got shape {vector.shape}."
            + (order if name == "beta_initial" and np.ndim(values) == 0 else "")
        )
    if not np.isfinite(vector).all() or not vector.any():
        raise ValueError(f"{name} must be finite and not all zero; got {vector.tolist()}.")
    return vector


def explaining_r_habits(function: F) -> F:
    """Refuse a keyword that the signature lacks. One that R has is answered with its counterpart."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def explained(*arguments: Any, **keywords: Any) -> Any:
        for name in (name for name in keywords if name not in known):
            plain = name.replace(".", "_")
            advice = f"Dots become underscores: {plain}." if plain in known else _ADVICE_FOR_R_KEYWORDS.get(plain)
            if advice is not None:
                raise TypeError(f"{function.__name__}() has no argument {name!r}. {advice}")
            hint = "".join(f". Did you mean {close!r}?" for close in difflib.get_close_matches(name, known, 1))
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}{hint}")
        return function(*arguments, **keywords)

    return cast(F, explained)


def refuse_paper_order(beta_initial: Any, h: Any) -> None:
    """Raise if `h` holds a direction. The siqr paper prints the two arguments in the other order."""
    if isinstance(h, list | tuple | np.ndarray) and len(np.shape(h)) == 1 and len(h) > 1 and np.size(beta_initial) == 1:
        raise TypeError(
            "h must be one positive number; got several. The siqr paper lists the arguments as (tau, h, beta.initial); "
            "its package and pysiqr take (tau, beta_initial, h). Pass both by name."
        )
