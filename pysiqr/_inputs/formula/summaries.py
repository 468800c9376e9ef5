"""Summaries of a column, such as ``mean(x)``. Each keeps its training value for new rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pysiqr._inputs.formula.values import (
    Learner,
    Value,
    check_constant,
    constant,
    integer_option,
    numbers,
    option,
    vector,
)
from pysiqr._numerics.arrays import Floats

# R's quantile types 1 to 9, in NumPy's names (Hyndman and Fan 1996).
_QUANTILE_TYPES = (
    "inverted_cdf",
    "averaged_inverted_cdf",
    "closest_observation",
    "interpolated_inverted_cdf",
    "hazen",
    "weibull",
    "linear",
    "median_unbiased",
    "normal_unbiased",
)
_MAD_CONSTANT = 1.4826  # makes it the standard deviation of a normal sample


def drop_missing(data: Floats) -> Floats:
    """Drop missing values, and refuse infinite ones."""
    if np.isinf(data).any():
        raise ValueError("it meets an infinite value (Inf). Drop or correct such rows; log(0) is a common cause")
    return data[~np.isnan(data)]


def training_values(x: Value, complete: np.ndarray) -> Floats:
    """Return a column's values on the complete rows, of which there must be some."""
    if not x.per_row:
        raise ValueError("its first argument must be a column")
    seen = drop_missing(vector(x)[complete])
    if len(seen) == 0:
        raise ValueError("all its values are missing")
    return seen


def summary(statistic: Callable[[Floats], Any], *values: Value, na_rm: Any = False) -> Value | Learner:
    """Pool values into a statistic: over the complete rows, or with `na_rm` over all rows."""
    every_row = bool(option(na_rm, "na.rm"))
    arrays = [numbers(value) for value in values]

    def summarise(complete: np.ndarray | slice) -> list[float]:
        parts = [a[complete] if v.per_row and not every_row else a for v, a in zip(values, arrays, strict=True)]
        pooled = np.concatenate([np.empty(0), *(part.ravel() for part in parts)])
        pooled = pooled[~np.isnan(pooled)]
        if len(pooled) == 0:
            raise ValueError("it summarises values that are all missing")
        return np.ravel(statistic(pooled)).astype(np.float64).tolist()

    if any(value.per_row for value in values):
        return Learner(summarise, constant)
    return constant(summarise(slice(None)))


def sample_quantiles(data: Floats, probs: Floats) -> Floats:
    """Interpolate between order statistics at 1 + (n − 1)p, rounding as R does so that ties fall alike."""
    ordered, place = np.sort(data), 1 + (len(data) - 1) * probs
    low, high, share = ordered[np.floor(place).astype(int) - 1], ordered[np.ceil(place).astype(int) - 1], place % 1
    return np.where(low == high, low, (1 - share) * low + share * high)


def quantile(
    x: Value, probs: Value | None = None, na_rm: Any = False, names: Any = True, type: Any = 7
) -> Value | Learner:
    """R's ``quantile``."""
    option(names, "names")
    levels = np.linspace(0, 1, 5) if probs is None else vector(check_constant(probs, "probs"))
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError("probs must lie between 0 and 1")
    method: Any = _QUANTILE_TYPES[integer_option(type, "type", 1, len(_QUANTILE_TYPES)) - 1]
    if method == "linear":
        return summary(lambda data: sample_quantiles(data, levels), x, na_rm=na_rm)
    return summary(lambda data: np.quantile(data, levels, method=method), x, na_rm=na_rm)


def _of_one(statistic: Callable[[Floats], Any]) -> Callable[..., Value | Learner]:
    return lambda x, *, na_rm=False: summary(statistic, x, na_rm=na_rm)


def _of_many(statistic: Callable[[Floats], Any]) -> Callable[..., Value | Learner]:
    return lambda *values, na_rm=False: summary(statistic, *values, na_rm=na_rm)


def _variance(data: Floats) -> float:
    return float(np.var(data, ddof=1)) if len(data) > 1 else np.nan


# Sums are taken in extended precision, so that x > mean(x) is false for a value that is the mean.
SUMMARIES: dict[str, Callable[..., Value | Learner]] = {
    "mean": _of_one(lambda data: data.mean(dtype=np.longdouble)),
    "median": _of_one(np.median),
    "sd": _of_one(lambda data: np.sqrt(_variance(data))),
    "var": _of_one(_variance),
    "IQR": _of_one(lambda data: np.diff(sample_quantiles(data, np.array([0.25, 0.75])))),
    "mad": _of_one(lambda data: _MAD_CONSTANT * np.median(np.abs(data - np.median(data)))),
    "sum": _of_many(lambda data: data.sum(dtype=np.longdouble)),
    "min": _of_many(np.min),
    "max": _of_many(np.max),
    "range": _of_many(lambda data: [data.min(), data.max()]),
    "quantile": quantile,
}
