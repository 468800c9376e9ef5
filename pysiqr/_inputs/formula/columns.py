"""Columns of a frame as values, read on any rows as they were on the training rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pysiqr._inputs import misreading, tables
from pysiqr._inputs.formula.values import Labels, Numbers, Value, as_labels, level_label
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.times import Clock

Kind = Literal["number", "single", "logical", "text", "time", "factor", "ordered"]

_EXACT_INTEGERS = 1e15  # beyond this, 15 digits no longer tell integers apart


@dataclass(frozen=True)
class Column:
    """What a column held in training.

    It is `categorised` if the formula only makes factors of it, and `bare` if it enters an index or the linear
    terms by its name alone. A column of times has their `clock`. Blank text is missing, unless it `keeps_blanks`.
    """

    name: Any
    kind: Kind = "number"
    levels: tuple[str, ...] = ()
    categorised: bool = False
    clock: Clock | None = None
    bare: bool = False
    keeps_blanks: bool = False
    in_utc: bool = False  # cycles, and text with offsets, follow UTC: so in files of formats 1 and 2

    def read(self, table: pd.DataFrame) -> Value:
        """Return this column of a table, as the kind of value that it was in training."""
        column = tables.plain_column(table[self.name])
        if self.clock is not None:
            return _times(column, self.clock, self.name)
        value = _read(column, _kind(column), self.name)
        if isinstance(value, Labels) and not self.keeps_blanks:
            labels = [level for level in value.levels if level.strip()]
            value = Labels(value.codes_in(labels), labels, True)
        if self.kind in ("factor", "ordered"):
            return as_labels(value).as_factor(self.levels, self.kind == "ordered")
        if self.kind == "text":
            return as_labels(value)
        if isinstance(value, Labels) or value.clock is not None:
            if value.missing.all():
                return Numbers(np.full(len(column), np.nan), True, self.kind == "logical")
            if self.categorised:
                return value
            raise TypeError(f"{self.name} was numeric in the training data, but is not here. Convert it to numbers.")
        logical = self.kind == "logical"
        if logical and not value.logical and not np.isin(value.data[~value.missing], (0, 1)).all():
            raise TypeError(f"{self.name} was logical in the training data, but is not here. Use True and False.")
        return replace(value, logical=logical, single=value.single or self.kind == "single")


def _kind(column: pd.Series) -> Kind:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "ordered" if column.dtype.ordered else "factor"
    if pd.api.types.infer_dtype(column) == "boolean":
        return "logical"
    if Clock.of(column) is not None:
        return "time"
    if tables.is_text(column):
        return "text"
    return "single" if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 0) == 4 else "number"


def _read(column: pd.Series, kind: Kind, name: Any) -> Value:
    if kind in ("factor", "ordered"):
        codes, distinct = column.array.codes, column.array.categories
    elif kind == "text":
        codes, distinct = pd.factorize(column)
    elif (clock := Clock.of(column)) is not None:
        return _times(column, clock, name)
    else:
        data = tables.as_numbers(column, f"Column {name!r}")
        large = column.dtype.kind in "iuO" and bool((np.abs(data) >= _EXACT_INTEGERS).any())
        return Numbers(data, True, kind == "logical", single=kind == "single", exact=column if large else None)
    return Labels(codes, (), True).renamed(map(level_label, distinct.tolist()))


def _times(column: pd.Series, clock: Clock, name: Any) -> Numbers:
    # A period or a time of day names a level in another way than a date does.
    exact = column if clock.zone is None and Clock.of(column) == clock else None
    days, offsets = clock.read(column, f"Column {name!r}")
    return Numbers(days, True, exact=exact, clock=clock, utc_offsets=offsets)


@dataclass(frozen=True)
class ColumnSummary:
    """One partition's view of a column: its kind, its categories, and some of its values."""

    kind: Kind
    categories: pd.Index | None
    head: pd.Series
    clock: Clock | None

    @classmethod
    def of(cls, column: pd.Series, size: int) -> ColumnSummary:
        """Summarise a column, keeping `size` values that are not missing."""
        column = tables.plain_column(column)
        categories = column.array.categories if isinstance(column.dtype, pd.CategoricalDtype) else None
        return cls(_kind(column), categories, misreading.sample_of(column, size), Clock.of(column))


def typed_column(column: Column, empty: pd.Series) -> Column | None:
    """Describe a column from its type alone, or return None if that needs its values."""
    empty = tables.plain_column(empty)
    return replace(column, kind=_kind(empty), clock=Clock.of(empty)) if empty.dtype.kind in "biufmM" else None


def learn_column(column: Column, parts: Sequence[ColumnSummary]) -> Column:
    """Describe a column from its partitions, refusing numbers and dates that were read as text.

    ISO dates held as text are dates, except that by their name alone they are a factor, as in R.
    """
    parts = [part for part in parts if len(part.head)] or parts[:1]
    kind = "text" if any(part.kind == "text" for part in parts) else parts[0].kind
    categories = _all_categories([part.categories for part in parts if part.categories is not None])
    # Stata's reader makes categories of numbers as soon as one of them has a label.
    mixed = 0 < sum(isinstance(category, str) for category in categories) < len(categories)
    if kind == "text" or mixed:
        sample, name = pd.concat([part.head for part in parts]), f"Column {column.name!r}"
        if column.bare:
            misreading.refuse_misread_dates(sample, name)
        elif misreading.holds_iso_dates(sample):
            return replace(column, kind="time", clock=Clock.of_text(sample))
        if not column.categorised:
            misreading.refuse_misread_numbers(sample, name)
    levels = tuple(
        level for level in dict.fromkeys(map(level_label, categories)) if column.keeps_blanks or level.strip()
    )
    return replace(column, kind=kind, levels=levels, clock=parts[0].clock if kind == "time" else None)


def _all_categories(parts: list[pd.Index]) -> list[Any]:
    """Join the partitions' categories: sorted if each is, and otherwise in the order of the fullest."""
    joined = list(dict.fromkeys(value for part in sorted(parts, key=len, reverse=True) for value in part))
    comparable = len({isinstance(value, str) for value in joined}) == 1
    return sorted(joined) if comparable and all(part.is_monotonic_increasing for part in parts) else joined
