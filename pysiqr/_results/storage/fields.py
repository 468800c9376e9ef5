"""The kinds of field that a file has. Each kind knows both how a value is written and how it is read.

Compiled code trusts the lengths of its arrays, so nothing is read without a check of its type and shape.
"""

from __future__ import annotations

import datetime
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter, itemgetter
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pysiqr._inputs.lazy_pandas import pd
from pysiqr._numerics.arrays import Floats
from pysiqr.exceptions import ModelFileError

Json = dict[str, Any]
Earlier = Mapping[str, Any]  # the attributes read so far, of an object and then of those around it
Size = int | str | Callable[[Earlier], int]  # text names an earlier attribute, which is a count or has a length

_MOST = 2**63 - 1
_REQUIRED = object()
_OWNER = ""  # the attribute of a `group`, whose members belong to the object around it


class Stored(NamedTuple):
    """A value of the file, with its place for messages."""

    value: Any
    place: str
    earlier: Earlier = MappingProxyType({})

    def refuse(self, problem: str) -> NoReturn:
        """Raise, naming this place."""
        raise ModelFileError(f"{self.place} {problem}")

    def require(self, condition: Any, expected: str) -> Any:
        """Return the value, if it is as `expected`."""
        return self.value if condition else self.refuse(f"must be {expected}")

    def has(self, key: str) -> bool:
        """Tell whether this is an object with that member."""
        return isinstance(self.value, dict) and key in self.value

    def member(self, key: str) -> Stored:
        """Return a member that must be there."""
        value = self.require(self.has(key), f"an object with the member {key!r}")[key]
        return Stored(value, f"{self.place}.{key}", self.earlier)

    def size(self, size: Size) -> int:
        """Return the number that a size stands for here."""
        found = self.earlier[size] if isinstance(size, str) else size(self.earlier) if callable(size) else size
        return len(found) if hasattr(found, "__len__") else found


@dataclass(frozen=True)
class Field:
    """How a value is written and read. The other attributes say where it stands in a `record`."""

    write: Callable[[Any], Any]
    read: Callable[[Stored], Any]
    attribute: str | None = None
    get: Callable[[Any], Any] | None = None
    default: Any = _REQUIRED
    is_inline: bool = False

    def of(self, attribute: str | None = None, get: Callable[[Any], Any] | None = None) -> Field:
        """Name the attribute, if the key is not its name; or say how to `get` what is written from its owner."""
        return replace(self, attribute=attribute, get=get)

    def if_absent(self, default: Any) -> Field:
        """Read older files, which lack this member, as if they held `default`. It may be a function of `Earlier`."""
        return replace(self, default=default)

    def inline(self) -> Field:
        """Put this object's members among those of the object around it."""
        return replace(self, is_inline=True)

    def or_null(self, is_present: Callable[[Any], Any] = lambda value: value is not None) -> Field:
        """Allow null, which is read as None."""
        return replace(
            self,
            write=lambda value: self.write(value) if is_present(value) else None,
            read=lambda stored: None if stored.value is None else self.read(stored),
        )

    def then(self, finish: Callable[[Any, Earlier], Any]) -> Field:
        """Pass what is read through a function, which may raise `ValueError`."""

        def read(stored: Stored) -> Any:
            value = self.read(stored)
            try:
                return finish(value, stored.earlier)
            except ValueError as error:
                stored.refuse(f"cannot be used: {error}")

        return replace(self, read=read)

    def via(self, to_stored: Callable[[Any], Any], from_stored: Callable[[Any], Any]) -> Field:
        """Store another form of the value."""
        return replace(self, write=lambda value: self.write(to_stored(value))).then(lambda x, _: from_stored(x))

    def where(self, holds: Callable[[Any, Earlier], Any], expected: str) -> Field:
        """Refuse a value of which something does not hold."""

        def read(stored: Stored) -> Any:
            stored.require(holds(value := self.read(stored), stored.earlier), expected)
            return value

        return replace(self, read=read)


# Objects and lists.


def record(make: Callable[..., Any], /, **members: Field) -> Field:
    """Return the field of an object with these members, in the order of reading. `make` gets their attributes."""
    attributes = {key: key if field.attribute is None else field.attribute for key, field in members.items()}

    def write(owner: Any) -> Json:
        written: Json = {}
        for key, field in members.items():
            get = field.get or (itemgetter if isinstance(owner, dict) else attrgetter)(attributes[key])
            value = field.write(get(owner))
            written |= value if field.is_inline else {key: value}
        return written

    def read(stored: Stored) -> Json:
        found: Json = {}
        stored = stored._replace(earlier=ChainMap(found, stored.earlier))  # type: ignore[arg-type]
        for key, field in members.items():
            if field.default is not _REQUIRED and isinstance(stored.value, dict) and not stored.has(key):
                default = field.default(stored.earlier) if callable(field.default) else field.default
                stored = stored._replace(value=stored.value | {key: default})
            value = field.read(stored if field.is_inline else stored.member(key))
            found |= (value or {}) if attributes[key] == _OWNER else {attributes[key]: value}
        return found

    return Field(write, read).then(lambda found, _: make(**found))


def group(**members: Field) -> Field:
    """Return the field of an object whose members are attributes of the object around it."""
    return record(dict, **members).of(_OWNER, lambda owner: owner)


def row(**members: Field) -> Field:
    """Return the field of a tuple, which is stored as an object."""
    return record(dict, **members).via(lambda x: dict(zip(members, x, strict=True)), lambda x: tuple(x.values()))


def under(key: str, field: Field) -> Field:
    """Return the field of a value that is stored as the one member of an object."""
    return row(**{key: field}).via(lambda value: [value], itemgetter(0))


def list_of(item: Field, least: Size = 0, most: Size = _MOST, into: Callable[[Any], Any] = tuple) -> Field:
    """Return the field of a list."""

    def read(stored: Stored) -> Any:
        values = stored.require(isinstance(stored.value, list), "a list")
        if not stored.size(least) <= len(values) <= stored.size(most):
            stored.refuse(f"cannot have {len(values)} items")
        return into(item.read(Stored(x, f"{stored.place}[{k}]", stored.earlier)) for k, x in enumerate(values))

    return Field(lambda values: [item.write(value) for value in values], read)


Case = tuple[type | Callable[[Any], Any], Field]  # the class of some values or a test for them, and their field


def _case_of(value: Any, cases: Mapping[str, Case]) -> str:
    return next(
        key for key, (test, _) in cases.items() if (isinstance(value, test) if isinstance(test, type) else test(value))
    )


def by_kind(**cases: Case) -> Field:
    """Return the field of an object whose member ``kind`` names its case. A value takes the first that fits."""
    return Field(
        lambda value: {"kind": (key := _case_of(value, cases))} | cases[key][1].write(value),
        lambda stored: cases[choice(tuple(cases)).read(stored.member("kind"))][1].read(stored),
    )


def by_member(**cases: Case) -> Field:
    """Return the field of an object that has a member of its case's name. The last case takes all others."""
    return Field(
        lambda value: cases[_case_of(value, cases)][1].write(value),
        lambda stored: cases[next(filter(stored.has, cases), list(cases)[-1])][1].read(stored),
    )


# Text and whole numbers.

TEXT = Field(lambda text: text, lambda stored: stored.require(isinstance(stored.value, str), "text"))
FLAG = Field(bool, lambda stored: stored.require(isinstance(stored.value, bool), "true or false"))


def choice(valid: Sequence[Any]) -> Field:
    """Return the field of one of some strings."""
    expected = f"one of {', '.join(map(repr, valid))}"
    return Field(TEXT.write, lambda stored: stored.require(stored.value in valid, expected))


def integer(least: int = 0, most: int = _MOST) -> Field:
    """Return the field of a whole number."""
    expected = f"a whole number, {least} to {most}"
    return Field(int, lambda x: x.require(type(x.value) is int and least <= x.value <= most, expected))


def position(count: Size) -> Field:
    """Return the field of a position among `count` things."""
    return Field(int, lambda stored: integer(0, stored.size(count) - 1).read(stored))


def positions(count: Size, least: int = 0) -> Field:
    """Return the field of increasing positions."""
    return list_of(position(count), least).where(lambda found, _: list(found) == sorted(set(found)), "increasing")


# Numbers.


def _write_numbers(values: Any) -> Any:
    """JSON has no NaN or infinity, so those become text."""
    array = np.asarray(values, dtype=np.float64)
    if np.isfinite(array).all():
        return array.tolist()
    written = array.astype(object)
    written[np.isnan(array)], written[array == np.inf], written[array == -np.inf] = "NaN", "Infinity", "-Infinity"
    return written.tolist()


def array(*sizes: Size | None, finite: bool = True) -> Field:
    """Return the field of numbers of this shape, in which None is any length."""

    def read(stored: Stored) -> Floats:
        shape = tuple(None if size is None else stored.size(size) for size in sizes)
        try:
            values = np.empty((0, 0)) if shape == (0, 0) else np.array(stored.value, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            stored.refuse("must hold numbers")
        fits = values.ndim == len(shape) and all(n in (None, m) for n, m in zip(shape, values.shape, strict=False))
        stored.require(fits and stored.value is not None, f"numbers of shape {shape}" if shape else "a number")
        stored.require(not finite or np.isfinite(values).all(), "finite")
        return values

    return Field(_write_numbers, read)


NUMBER = array(finite=False).via(float, float)
FINITE = array().via(float, float)
POSITIVE = NUMBER.where(lambda x, _: 0 < x < np.inf, "positive")
FRACTION = NUMBER.where(lambda x, _: 0 < x < 1, "between 0 and 1")
PAIR = array(2, finite=False).then(lambda pair, _: tuple(pair.tolist()))
LIMITS = PAIR.where(lambda x, _: x[0] <= x[1], "a lower and an upper limit")
FINITE_LIMITS = LIMITS.where(lambda x, _: np.isfinite(x).all(), "finite")
SORTED = array(None).where(lambda x, _: len(x) > 1 and (x[1:] >= x[:-1]).all() and x[0] < x[-1], "increasing")
INCREASING = SORTED.where(lambda x, _: (x[1:] > x[:-1]).all(), "increasing")


# A column's name, which must come back equal.


def _write_name(name: Any) -> Any:
    name = name.item() if isinstance(name, np.bool_ | np.integer | np.str_) else name
    if name is None or isinstance(name, str | int):
        return name
    if isinstance(name, float | np.floating | tuple | datetime.date):
        return _OTHER_NAME.write(name)
    raise ModelFileError(
        f"Cannot save the column name {name!r}, of type {type(name).__name__}. Rename it to text, and fit again."
    )


def _read_name(stored: Stored) -> Any:
    if isinstance(stored.value, dict):
        return _OTHER_NAME.read(stored)
    return stored.require(stored.value is None or isinstance(stored.value, str | int), "a column's name")


NAME = Field(_write_name, _read_name)
_OTHER_NAME = by_member(
    tuple=(tuple, under("tuple", list_of(NAME))),
    timestamp=(datetime.datetime, under("timestamp", TEXT.via(lambda x: x.isoformat(), lambda x: pd.Timestamp(x)))),
    date=(datetime.date, under("date", TEXT.via(datetime.date.isoformat, datetime.date.fromisoformat))),
    number=(object, under("number", NUMBER)),
)
