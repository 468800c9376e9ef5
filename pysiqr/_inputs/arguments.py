"""Checks of the arguments that are not data. Each returns the value in its one internal form."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from pysiqr._inputs.lazy_pandas import is_series, pd
from pysiqr._inputs.limits import MAX_REPLICATES, MAX_TAUS, SAME_LEVEL
from pysiqr._numerics.arrays import Floats

T = TypeVar("T")

SEED_LIMIT = 2**31  # R's integers lie below this


def _real(value: Any) -> float | None:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def _refusal(value: Any, message: str) -> Exception:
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
        raise _refusal(value, f"{name} must be True or False")
    return bool(value)


def check_count(value: Any, name: str, least: int = 1) -> int:
    """Require a whole number; 30.0 will do, as it does in R."""
    number = _real(value)
    if number is None or not number.is_integer() or number < least:
        raise _refusal(value, f"{name} must be a whole number, at least {least}")
    return int(number)


def check_replicates(n_boot: Any) -> int:
    """Require a number of bootstrap replicates."""
    count = check_count(n_boot, "n_boot", 2)
    if count > MAX_REPLICATES:
        raise ValueError(f"n_boot is beyond the limit of {MAX_REPLICATES:,}; got {count:,}. A few thousand are plenty.")
    return count


def check_number(value: Any, name: str, allow_zero: bool = False) -> float:
    """Require one positive finite number."""
    number = _real(value)
    if number is None or not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        raise _refusal(value, f"{name} must be one {'non-negative' if allow_zero else 'positive'} finite number")
    return number


def check_fraction(value: Any, name: str) -> float:
    """Require one number strictly between 0 and 1."""
    number = _real(value)
    if number is None or not 0 < number < 1:
        raise _refusal(value, f"{name} must lie strictly between 0 and 1 (write 0.9 for 90%)")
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
    number = _real(seed)
    if seed is not None and (number is None or not number.is_integer() or abs(number) >= SEED_LIMIT):
        raise _refusal(seed, "seed must be None, or a whole number within ±2,147,483,647 as in R")
    return None if number is None else int(number)


def check_jobs(n_jobs: Any) -> int:
    """Return the number of threads: None is one, and −1 is every core."""
    if n_jobs is None:
        return 1
    if _real(n_jobs) == -1:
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
