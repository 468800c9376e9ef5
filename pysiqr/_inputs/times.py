"""Dates, times and durations, which count as days. A date's days run from 1 January 1970, as in R."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats

MICROSECONDS_A_DAY = 86_400_000_000  # float64 holds the days of our centuries to about this precision

# With the year first, the day and the month cannot be mistaken for each other.
ISO_DATE = re.compile(r"\s*\d{4}([-/])\d\d?\1\d\d?(?:[T ]\d.*)?\s*")
_OFFSET = r":\d\d(?:\.\d+)?\s*(?:Z|[+-]\d\d(?::?\d\d)?)$"
PARSE_ADVICE = 'Parse the column with pandas.to_datetime and its format, or write as.Date(day, format = "%d/%m/%Y")'

_DATES = {"date", "datetime", "datetime64", "period"}
_DURATIONS = {"timedelta", "timedelta64", "time"}


@dataclass(frozen=True)
class Clock:
    """How a column tells time: by dates, in a time `zone` or in none; or by durations, which include times of day."""

    is_duration: bool = False
    zone: str | None = None

    @classmethod
    def of(cls, column: pd.Series) -> Clock | None:
        """Return the clock of a column whose type holds times, and None for any other."""
        if column.dtype.kind in "biuf":
            return None
        inferred = pd.api.types.infer_dtype(column.dropna() if column.dtype == object else column)
        if inferred not in _DATES:
            return cls(is_duration=True) if inferred in _DURATIONS else None
        zone = getattr(column.dropna().iloc[0], "tzinfo", None) if column.dtype == object else None
        return cls(zone=_zone_name(getattr(column.dtype, "tz", zone)))

    @classmethod
    def of_text(cls, values: pd.Series) -> Clock:
        """Return the clock of ISO dates. Their offsets from UTC may differ, and name no zone."""
        return cls(zone="UTC" if values.astype(str).str.strip().str.contains(_OFFSET).any() else None)

    @property
    def holds(self) -> str:
        """What the column holds, for a message."""
        return "durations" if self.is_duration else "dates"

    def times(self, column: pd.Series, name: str) -> pd.Series:
        """Return times of any type, or their text, in pandas' own type and in this zone."""
        own = Clock.of(column)
        if own is None:
            times = self._parsed(column, name)
        elif own.is_duration != self.is_duration:
            raise TypeError(f"{name} must hold {self.holds}, but holds {own.holds}.")
        else:
            times = _native(column, own)
        if self.is_duration or times.dt.tz is None is self.zone:
            return times
        if times.dt.tz is None:  # of an hour that the clocks repeat, take the first
            return times.dt.tz_localize(self.zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
        return times.dt.tz_localize(None) if self.zone is None else times.dt.tz_convert(self.zone)

    def days(self, column: pd.Series, name: str) -> Floats:
        """Return times as days, with NaN where they are missing. Equal times give equal days in any unit."""
        times = self.times(column, name)
        ticks = (times if self.zone is None else times.dt.tz_convert(None)).to_numpy()
        ticks_a_day = np.timedelta64(1, "D").astype(f"m8[{np.datetime_data(ticks.dtype)[0]}]").astype(np.int64)
        whole, rest = np.divmod(ticks.view(np.int64), ticks_a_day)
        return np.where(np.isnat(ticks), np.nan, whole + rest / ticks_a_day)

    def at(self, days: Floats) -> pd.Index:
        """Invert `days`, to the microsecond."""
        ticks = np.round(np.asarray(days) * MICROSECONDS_A_DAY).astype("timedelta64[us]")
        if self.is_duration:
            return pd.TimedeltaIndex(ticks)
        dates = pd.DatetimeIndex(np.datetime64(0, "us") + ticks)
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def _parsed(self, column: pd.Series, name: str) -> pd.Series:
        """Read ISO dates, or durations such as ``12:30`` and ``3 days``. Each distinct text is read once."""
        codes, distinct = pd.factorize(column)
        text = pd.Series([str(value).strip() for value in distinct], dtype=object)
        if self.is_duration:
            spelt = text.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
            times = pd.to_timedelta(spelt.where(pd.to_numeric(text, errors="coerce").isna()), errors="coerce")
        else:
            zoned = Clock.of_text(text).zone is not None
            readable = text.str.fullmatch(ISO_DATE) & (text.str.contains(_OFFSET) == zoned)
            times = pd.to_datetime(text.where(readable), format="ISO8601", errors="coerce", utc=zoned)
        if len(unread := distinct[(times.isna() & (text != "")).to_numpy(dtype=bool)]):
            advice = 'Write them as "36 hours" or "12:30"' if self.is_duration else "Write them as 2024-01-31"
            raise ValueError(
                f"{name} must hold {self.holds}, but holds {listing(unread, 3)}. {advice}, or parse them first."
            )
        return pd.Series(times.array.take(codes, allow_fill=True), column.index)


def _native(column: pd.Series, clock: Clock) -> pd.Series:
    """Convert Python's objects and pandas' periods. A period is its start."""
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype != object:
        return column
    if clock.is_duration:
        return pd.to_timedelta(column.map(lambda own: str(own) if isinstance(own, datetime.time) else own))
    return pd.to_datetime(column, utc=clock.zone is not None)


def _zone_name(zone: Any) -> str | None:
    """Name a time zone, from whichever library, as pandas reads it back."""
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    return re.sub(r".*zoneinfo/|^tzfile\('|'\)$", "", str(zone))  # dateutil shows the path of the zone's file
