"""What an expression evaluates to: numbers or labels, one for each row or a constant."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pysiqr._inputs.arguments import MAX_VALUES
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.times import PARSE_ADVICE, Clock
from pysiqr._numerics.arrays import Floats, Ints

if TYPE_CHECKING:
    from pandas import Series

# Converted to float64, a float32 such as 0.1 has more digits than this. A number that someone typed has fewer.
_TYPED_DIGITS = 10
_SUMMER_TIME = 1.01 / 24  # an hour in days, allowing for rounding; offsets further apart belong to different places

CHECK_TYPES = f"Check its columns' types. Does one hold dates as text? {PARSE_ADVICE}"
_PLAIN = 1e15  # smaller whole numbers are written with all their digits
_LOGICAL = ("FALSE", "TRUE")


@dataclass(frozen=True)
class Numbers:
    """A vector, or for rows also a matrix. NaN is missing, logical values are 0 and 1, and times are days."""

    data: Floats
    per_row: bool = False
    logical: bool = False
    suffixes: tuple[str, ...] | None = None  # of a matrix's column names, if not 1, 2, ...
    single: bool = False  # read as float32, and so compared at that precision
    exact: Series | None = None  # the column itself, if float64 would merge or respell its values
    clock: Clock | None = None
    utc_offsets: Floats | None = None  # in days, of times that keep the clock on which they were written

    @property
    def missing(self) -> np.ndarray:
        """Mark the rows with a missing value."""
        is_nan = np.isnan(self.data)
        return is_nan if is_nan.ndim == 1 else np.asarray(is_nan.any(axis=1))


@dataclass(frozen=True)
class Labels:
    """Codes into `levels`, with −1 for missing. Only in a factor does the order of levels count."""

    data: Ints
    levels: Sequence[str]
    per_row: bool = False
    kind: Literal["text", "factor", "ordered"] = "text"
    unseen: int = 0  # how many of the last levels the training data lacked

    @property
    def missing(self) -> np.ndarray:
        """Mark the rows with a missing value."""
        return self.data < 0

    @property
    def is_factor(self) -> bool:
        """Tell a factor, whose order of levels is fixed, from text, whose levels are sorted."""
        return self.kind in ("factor", "ordered")

    def used(self) -> list[str]:
        """List the levels that occur."""
        counts = np.bincount(self.data + 1, minlength=1)[1:]
        return [self.levels[code] for code in np.flatnonzero(counts).tolist()]

    def codes_in(self, levels: Sequence[str]) -> Ints:
        """Return positions in other levels, with −1 where there is none."""
        if list(self.levels) == list(levels[: len(self.levels)]):  # as on the training rows, or without any rows
            return self.data.copy()
        places = {level: place for place, level in enumerate(levels)}
        return np.array([*(places.get(level, -1) for level in self.levels), -1])[self.data]

    def as_factor(self, levels: Sequence[str], ordered: bool) -> Labels:
        """Recode by the training levels. New ones go last, to be refused only if they matter."""
        known = set(levels)
        every = [*levels, *(level for level in self.used() if level not in known)]
        kind: Literal["ordered", "factor"] = "ordered" if ordered else "factor"
        return Labels(self.codes_in(every), every, self.per_row, kind, len(every) - len(levels))

    def renamed(self, names: Iterable[str]) -> Labels:
        """Give the levels new names, merging those that get the same one."""
        given = replace(self, data=self.data.astype(np.int64, copy=False), levels=list(names))
        distinct = list(dict.fromkeys(given.levels))
        return replace(self, data=given.codes_in(distinct), levels=distinct)


Value = Numbers | Labels


@dataclass(frozen=True)
class Learner:
    """A stateful transform: the result of a call that depends on the training rows, such as ``scale(x)``.

    ``summarise(complete)`` reduces one partition, given a mask of its complete rows. `combine`
    turns the partitions' summaries into the state, from which `apply` codes any rows. The state must suit JSON.
    Without `combine`, the summary is the state, and needs all rows at once.
    """

    summarise: Callable[[np.ndarray], Any]
    apply: Callable[[Any], Value]
    combine: Callable[[list[Any]], Any] | None = None


def constant(values: Any, logical: bool = False) -> Numbers:
    """Make a constant vector."""
    return Numbers(np.atleast_1d(np.asarray(values, dtype=np.float64)), logical=logical)


def check_length(length: float, most: int = MAX_VALUES) -> None:
    """Raise before a constant vector grows too long."""
    if not length <= most:
        raise ValueError(f"{length:,.0f} values are beyond the limit of {most:,}")


def collation_key(level: str) -> tuple[str, str]:
    """Order text by its characters, ignoring case, and then lower case first."""
    return level.casefold(), level.swapcase()


def sorted_levels(x: Value, parts: Sequence[Sequence[str]]) -> list[str]:
    """Join the levels found in each partition of `x`, in the order that its kind gives them."""
    found = dict.fromkeys(chain(*parts))  # unlike a set, it keeps each part's order, which makes sorting quick
    if isinstance(x, Numbers):
        if x.clock is not None:
            return sorted(found, key=pd.Timedelta if x.clock.is_duration else str)
        return sorted(found) if x.logical else sorted(found, key=lambda level: (float(level), level))
    return [level for level in x.levels if level in found] if x.is_factor else sorted(found, key=collation_key)


def level_label(value: Any) -> str:
    """Return a level's name, which does not depend on the type: 6 and 6.0 get one, as do a date and its midnight."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating):
        number = float(value) + 0.0  # no negative zero
        if not number.is_integer() and float(f"{number:.{_TYPED_DIGITS}g}") != number == float(np.float32(number)):
            number = float(str(np.float32(number)))
        return f"{number:.15g}"
    if isinstance(value, datetime.datetime | datetime.timedelta):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def as_labels(value: Value, most: int = MAX_VALUES) -> Labels:
    """Turn numbers into text, with the levels in numerical order."""
    if isinstance(value, Labels):
        return value
    codes, distinct = pd.factorize(vector(value) if value.exact is None else value.exact, sort=True)
    if value.clock is not None and value.exact is None:
        distinct = value.clock.at(distinct)
    check_length(len(distinct), most)
    is_float = distinct.dtype.kind == "f" and not value.logical
    if is_float and (np.abs(distinct) < _PLAIN).all() and not (distinct % 1).any():
        return Labels(codes, list(map(str, distinct.astype(np.int64).tolist())), value.per_row)  # far quicker
    names = map(level_label, distinct.astype(bool) if value.logical else distinct)
    return Labels(codes, (), value.per_row).renamed(names)


def numbers(value: Value | None) -> Floats:
    """Return the numbers of a value that must not be text."""
    if isinstance(value, Numbers):
        return value.data
    if value is None:
        raise TypeError("NULL stands where numbers are needed")
    raise TypeError(f"it uses text or a factor where numbers are needed. {CHECK_TYPES}")


def local_times(x: Numbers) -> pd.DatetimeIndex:
    """Return the dates and hours that times show: as they were written, or else in their zone."""
    assert x.clock is not None
    if x.utc_offsets is None:
        return x.clock.at(vector(x)).tz_localize(None)
    return Clock().at(vector(x)) + Clock(is_duration=True).at(x.utc_offsets)


def local_days(x: Numbers) -> Numbers:
    """Return `local_times` as dates without a zone."""
    return Numbers(Clock().days(pd.Series(local_times(x)), "it"), x.per_row, clock=Clock())


def offsets_at(x: Numbers, days: Floats) -> Floats | None:
    """Return each row's offset from UTC if its time were `days`, with the summer time of the nearest observed row."""
    if x.utc_offsets is None or x.missing.all():
        return x.utc_offsets
    order = np.argsort(x.data)[: np.count_nonzero(~x.missing)]
    nearest = x.utc_offsets[order[np.searchsorted((x.data[order[1:]] + x.data[order[:-1]]) / 2, days)]]
    return np.where(np.abs(nearest - x.utc_offsets) > _SUMMER_TIME, x.utc_offsets, nearest)


def with_clock(result: Numbers, clock: Clock | None, sources: Iterable[Value]) -> Numbers:
    """Mark a result as times, with the offsets from UTC of the first of its `sources` that has them."""
    offsets = (x.utc_offsets for x in sources if isinstance(x, Numbers) and x.data.shape == result.data.shape)
    return replace(result, clock=clock, utc_offsets=next((found for found in offsets if found is not None), None))


def _lacks_zone(value: Value) -> bool:
    if isinstance(value, Numbers):
        return value.clock == Clock()
    return Clock.of_text(pd.Series(value.levels, dtype=object)).zone is None


def on_one_clock(*values: Value) -> tuple[list[Value], Clock | None]:
    """Where any value is a time, read text as times too, and dates without a zone by the local clock of the others."""
    if any(getattr(x, "utc_offsets", None) is not None for x in values) and any(map(_lacks_zone, values)):
        values = tuple(local_days(x) if isinstance(x, Numbers) and x.utc_offsets is not None else x for x in values)
    clocks = [value.clock for value in values if isinstance(value, Numbers) and value.clock is not None]
    if not clocks:
        return list(values), None
    clock = min(clocks, key=lambda clock: (clock.is_duration, clock.zone is None))

    def converted(value: Value) -> Value:
        if isinstance(value, Labels):
            days = np.append(clock.days(pd.Series(value.levels, dtype=object), "its text"), np.nan)[value.data]
        elif value.clock == Clock() and clock.zone is not None:
            days = clock.days(pd.Series(value.clock.at(vector(value))), "it")
        else:
            return value
        return Numbers(days, value.per_row, clock=clock)

    return list(map(converted, values)), clock


def vector(value: Value | None) -> Floats:
    """Return numbers that must be one column."""
    data = numbers(value)
    if data.ndim == 2 and data.shape[1] != 1:
        raise ValueError("it uses several columns where one is needed")
    return data.ravel()


def check_constant(value: Any, name: str) -> Any:
    """Return an argument, unless it differs between rows or is NULL."""
    if value is None or value.per_row:
        raise ValueError(f"{name} must be a constant, not a column or NULL")
    return value


def option(value: Any, name: str) -> float:
    """Return an argument that must be one number. A Python default passes as it is."""
    if isinstance(value, int | float):
        return value
    data = numbers(check_constant(value, name))
    if len(data) != 1 or np.isnan(data[0]):
        raise ValueError(f"{name} must be one number")
    return float(data[0])


def integer_option(value: Any, name: str, least: int, most: int) -> int:
    """Return an argument that must be a whole number within limits."""
    number = float(option(value, name))
    if not (number.is_integer() and least <= number <= most):
        raise ValueError(f"{name} must be a whole number from {least} to the limit of {most:,}; got {number:g}")
    return int(number)


def strings(value: Value, name: str) -> list[str]:
    """Return a constant as text, less its missing values."""
    labels = as_labels(check_constant(value, name))
    return [labels.levels[code] for code in labels.data if code >= 0]


def broadcast(values: Sequence[Value], arrays: Sequence[np.ndarray]) -> tuple[list[np.ndarray], bool]:
    """Broadcast the values' arrays to one shape, and tell whether the result has one value a row."""
    per_row = any(value.per_row for value in values)
    if per_row and any(not value.per_row and len(value.data) != 1 for value in values):
        raise ValueError("a column meets several constants, which R would recycle along the rows. To match, use %in%")
    if any(array.ndim == 2 for array in arrays):
        arrays = [array if array.ndim == 2 else array[:, None] for array in arrays]
    return list(np.broadcast_arrays(*arrays)), per_row


def elementwise(function: Callable[..., Any], *values: Value, logical: bool = False) -> Numbers:
    """Apply a function of numbers row by row."""
    arrays, per_row = broadcast(values, [numbers(value) for value in values])
    suffixes = next((value.suffixes for value in values if isinstance(value, Numbers) and value.suffixes), None)
    return Numbers(np.asarray(function(*arrays), dtype=np.float64), per_row, logical, suffixes)


def refuse_unseen(name: str, unseen: Sequence[str], known: Sequence[str]) -> None:
    """Raise if new rows hold levels that the training data lacked."""
    if unseen:
        raise ValueError(
            f"{name} has the level {listing(unseen)}, not seen in the training data. "
            f"Drop those rows, or use one of {listing(known, 12)}."
        )


def successes_and_failures(successes: Value, failures: Value) -> Numbers:
    """Evaluate ``cbind(successes, failures)`` as the share of successes. No trials give 0."""
    (k, rest), per_row = broadcast([successes, failures], [vector(successes), vector(failures)])
    if (bad := (k < 0) | (rest < 0) | np.isinf(k + rest)).any():
        raise ValueError(
            f"successes and failures must be finite and not negative; got {k[bad][0]:g} and {rest[bad][0]:g}. "
            "Check those rows"
        )
    return Numbers(np.where(k + rest == 0, 0.0, k / (k + rest)), per_row)


def check_outcomes(label: str, value: Labels, levels: Sequence[str]) -> None:
    """Raise unless a binomial response's levels say what a failure is. In a factor it is the first, as in R."""
    if len(levels) != 2 and not (value.is_factor and len(levels) > 2):
        raise ValueError(
            f"The response {label} must have two values, a failure and a success; got {listing(levels)}. "
            f'Say which is the success, as in I({label} == "{levels[-1]}").'
        )


def response_values(label: str, levels: Sequence[str] | None, value: Value) -> Floats:
    """Return the response as numbers. Of a binomial response's `levels`, the first is 0 and the others are 1."""
    if levels is None and isinstance(value, Labels) and value.levels and set(value.levels) <= set(_LOGICAL):
        levels = _LOGICAL
    if levels is not None:
        text = as_labels(value)
        return np.where(text.missing, np.nan, text.codes_in(levels[:1]) < 0)
    if isinstance(value, Numbers) and value.data.shape[1:] in ((), (1,)):
        return value.data.ravel()
    raise TypeError(
        f"The response {label} must be one column of numbers. Convert it first or, for two outcomes, use "
        'idc_ls(family="binomial").'
    )
