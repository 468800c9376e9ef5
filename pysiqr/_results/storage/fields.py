"""Values as the file spells them, and their checked reading.

Compiled code trusts the lengths of its arrays, so nothing is read without a check of its type and shape.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pysiqr import exceptions
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats
from pysiqr.exceptions import ModelFileError, PysiqrWarning, Warnings

T = TypeVar("T")
Json = dict[str, Any]

_MOST = 2**63 - 1
_WARNINGS = {
    name: kind for name, kind in vars(exceptions).items() if isinstance(kind, type) and issubclass(kind, PysiqrWarning)
}


def numbers(values: ArrayLike | None) -> Any:
    """Encode a number or an array. JSON has no NaN or infinity, so those become text."""
    if values is None:
        return None
    array = np.asarray(values, dtype=np.float64)
    if np.isfinite(array).all():
        return array.tolist()
    spelt = array.astype(object)
    spelt[np.isnan(array)], spelt[array == np.inf], spelt[array == -np.inf] = "NaN", "Infinity", "-Infinity"
    return spelt.tolist()


def wholes(values: Iterable[Any]) -> list[int]:
    """Encode positions or counts."""
    return [int(value) for value in values]


def whole(value: Any) -> int | None:
    """Encode a count that may be absent."""
    return None if value is None else int(value)


def name(value: Any) -> Any:
    """Encode a column's name, so that it comes back equal."""
    if isinstance(value, np.bool_ | np.integer | np.str_):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float | np.floating):
        return {"number": numbers(value)}
    if isinstance(value, tuple):
        return {"tuple": [name(part) for part in value]}
    if isinstance(value, datetime.date):
        return {"timestamp" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    raise ModelFileError(
        f"Cannot save the column name {value!r}, of type {type(value).__name__}. Rename it to text, and fit again."
    )


def names(values: Iterable[Any] | None) -> list[Any] | None:
    """Encode the columns' names, if they have any."""
    return None if values is None else [name(value) for value in values]


def clock(value: Clock | None) -> Json | None:
    """Encode how a column tells time."""
    return (
        None if value is None else {"duration": value.is_duration, "zone": value.zone, "as_written": value.as_written}
    )


def warnings(found: Warnings) -> list[Json]:
    """Encode warnings."""
    return [{"category": type(warning).__name__, "message": str(warning)} for warning in found]


class Field:
    """A value of the file, with its place for messages. ``field["key"]`` is a member, and iterating gives items."""

    def __init__(self, value: Any, place: str) -> None:
        self._value, self._place = value, place

    def refuse(self, problem: str) -> NoReturn:
        """Raise, naming this field."""
        raise ModelFileError(f"{self._place} {problem}")

    def require(self, condition: Any, expected: str) -> None:
        """Raise unless the field is as `expected`."""
        if not condition:
            self.refuse(f"must be {expected}")

    def __contains__(self, key: str) -> bool:
        return isinstance(self._value, dict) and key in self._value

    def __getitem__(self, key: str) -> Field:
        self.require(key in self, f"an object with the member {key!r}")
        return Field(self._value[key], f"{self._place}.{key}")

    def each(self, least: int = 0, most: int = _MOST) -> list[Field]:
        """Return the items of a list."""
        self.require(isinstance(self._value, list), "a list")
        if not least <= len(self._value) <= most:
            self.refuse(f"cannot have {len(self._value)} items")
        return [Field(value, f"{self._place}[{k}]") for k, value in enumerate(self._value)]

    def optional(self, read: Callable[..., T], *arguments: Any) -> T | None:
        """Return None for null, and otherwise ``read(self, *arguments)``."""
        return None if self._value is None else read(self, *arguments)

    def text(self) -> str:
        """Return a string."""
        self.require(isinstance(self._value, str), "text")
        return self._value

    def texts(self, least: int = 0) -> tuple[str, ...]:
        """Return a list of strings."""
        return tuple(item.text() for item in self.each(least))

    def choice(self, valid: Sequence[T]) -> T:
        """Return one of some strings."""
        self.require(self._value in valid, f"one of {', '.join(map(repr, valid))}")
        return self._value

    def flag(self) -> bool:
        """Return true or false."""
        self.require(isinstance(self._value, bool), "true or false")
        return self._value

    def whole(self, least: int = 0, most: int = _MOST) -> int:
        """Return a whole number."""
        self.require(type(self._value) is int and least <= self._value <= most, f"a whole number, {least} to {most}")
        return self._value

    def positions(self, count: int, least: int = 0) -> tuple[int, ...]:
        """Return increasing positions among `count` things."""
        found = tuple(item.whole(0, count - 1) for item in self.each(least))
        self.require(list(found) == sorted(set(found)), "increasing")
        return found

    def array(self, *shape: int | None, finite: bool = True) -> Floats:
        """Return numbers of this shape, in which None is any length."""
        try:
            values = np.array(self._value, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            self.refuse("must hold numbers")
        fits = values.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, values.shape, strict=False))
        self.require(fits and self._value is not None, f"numbers of shape {shape}" if shape else "a number")
        self.require(not finite or np.isfinite(values).all(), "finite")
        return values

    def number(self, finite: bool = False) -> float:
        """Return one number."""
        return float(self.array(finite=finite))

    def positive(self, below: float = np.inf) -> float:
        """Return a number above zero."""
        self.require(0 < self.number() < below, f"between 0 and {below:g}")
        return self.number()

    def limits(self, finite: bool = False) -> tuple[float, float]:
        """Return a lower and an upper limit."""
        low, high = self.array(2, finite=finite).tolist()
        self.require(low <= high, "a lower and an upper limit")
        return low, high

    def knots(self, distinct: bool) -> Floats:
        """Return sorted numbers that span a range."""
        values = self.array(None)
        rising = values[1:] > values[:-1] if distinct else values[1:] >= values[:-1]
        self.require(len(values) > 1 and rising.all() and values[0] < values[-1], "increasing")
        return values

    def name(self) -> Any:
        """Invert `name`."""
        if "number" in self:
            return self["number"].number()
        if "tuple" in self:
            return tuple(item.name() for item in self["tuple"].each())
        if "timestamp" in self:
            return pd.Timestamp(self["timestamp"].text())
        if "date" in self:
            return datetime.date.fromisoformat(self["date"].text())
        self.require(self._value is None or isinstance(self._value, str | int), "a column's name")
        return self._value

    def names(self, count: int) -> list[Any]:
        """Return so many names."""
        return [item.name() for item in self.each(count, count)]

    def clock(self) -> Clock:
        """Invert `clock`."""
        zone = self["zone"].optional(Field.text)
        try:
            pd.Timestamp(0, tz=zone)
        except (LookupError, OSError, TypeError, ValueError):
            self["zone"].refuse(f"names the time zone {zone!r}, which this machine lacks")
        return Clock(self["duration"].flag(), zone, "as_written" in self and self["as_written"].flag())

    def warnings(self) -> Warnings:
        """Invert `warnings`. A kind that this version lacks becomes the base class."""
        return tuple(
            _WARNINGS.get(item["category"].text(), PysiqrWarning)(item["message"].text()) for item in self.each()
        )
