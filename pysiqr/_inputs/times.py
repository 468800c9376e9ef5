"""Dates, times and durations, which count as days. A date's days run from 1 January 1970, as in R."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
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
    """The type of a column of times: dates, with or without a time `zone`; or durations, including times of day.

    If `as_written`, a time with an offset from UTC keeps the date and hour that it shows. The `zone` then serves only
    for times that show no local hour. Otherwise every time is converted to the `zone`.
    """

    is_duration: bool = False
    zone: str | None = None
    as_written: bool = field(default=True, compare=False)

    @classmethod
    def of(cls, column: pd.Series) -> Clock | None:
        """Return the clock of a column whose type holds times, and None for any other."""
        if column.dtype.kind in "biuf":
            return None
        inferred = pd.api.types.infer_dtype(column.dropna() if column.dtype == object else column)
        if inferred not in _DATES:
            return cls(is_duration=True) if inferred in _DURATIONS else None
        if column.dtype != object:
            zone = getattr(column.dtype, "tz", None)
            return cls(zone=_zone_name(zone), as_written=zone is None)
        zone = getattr(column.dropna().iloc[0], "tzinfo", None)  # a fixed offset may differ from row to row
        return cls(zone=_zone_name(zone), as_written=zone is None or zone.utcoffset(None) is not None)

    @classmethod
    def of_text(cls, values: pd.Series) -> Clock:
        """Return the clock of ISO dates. Its zone is their least offset from UTC, which is standard time."""
        text = values.astype(str).str.strip()
        offsets = written_offsets(text[text.str.contains(_OFFSET)])
        return cls(zone=str(datetime.timezone(offsets.min())) if len(offsets) else None)

    @property
    def holds(self) -> str:
        """What the column holds, for a message."""
        return "durations" if self.is_duration else "dates"

    def days(self, column: pd.Series, name: str) -> Floats:
        """Return times as days, with NaN where they are missing. Those of a zone count from midnight in UTC."""
        return self.read(column, name)[0]

    def read(self, column: pd.Series, name: str) -> tuple[Floats, Floats | None]:
        """Return times of any type, or their text, as `days`; and their offsets from UTC, if `as_written`."""
        found = Clock.of(column)
        if found is not None and found.is_duration != self.is_duration:
            raise TypeError(f"{name} must hold {self.holds}, but holds {found.holds}.")
        times, offsets = self._parse_text(column, name) if found is None else _to_pandas_times(column, found)
        if self.is_duration:
            return _as_days(times), None
        if self.zone is None:
            local = times.dt.tz_localize(None)
            return _as_days(local + offsets if self.as_written and offsets is not None else local), None
        if times.dt.tz is None:  # of an hour that the clocks repeat, take the first
            times = times.dt.tz_localize(self.zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
        utc = times.dt.tz_convert(None)
        if not self.as_written:
            return _as_days(utc), None
        if offsets is None:  # a column in UTC has lost its local hours, as when Polars parses offsets
            local = times.dt.tz_convert(self.zone) if _zone_name(times.dt.tz) == "UTC" else times
            offsets = local.dt.tz_localize(None) - utc
        return _as_days(utc), _as_days(offsets)

    def at(self, days: Floats) -> pd.Index:
        """Invert `days`, to the microsecond."""
        ticks = np.round(np.asarray(days) * MICROSECONDS_A_DAY).astype("timedelta64[us]")
        if self.is_duration:
            return pd.TimedeltaIndex(ticks)
        dates = pd.DatetimeIndex(np.datetime64(0, "us") + ticks)
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def _parse_text(self, column: pd.Series, name: str) -> tuple[pd.Series, pd.Series | None]:
        """Read durations such as ``12:30`` and ``3 days``, or ISO dates: those with offsets as UTC and the offsets."""
        codes, distinct = pd.factorize(column)
        text = pd.Series([str(value).strip() for value in distinct], dtype=object)
        zoned = not self.is_duration and bool(text.str.contains(_OFFSET).any())
        if self.is_duration:
            spelt = text.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
            times = pd.to_timedelta(spelt.where(pd.to_numeric(text, errors="coerce").isna()), errors="coerce")
        else:
            readable = text.str.fullmatch(ISO_DATE) & (text.str.contains(_OFFSET) == zoned)
            times = pd.to_datetime(text.where(readable), format="ISO8601", errors="coerce", utc=zoned)
        if len(unread := distinct[(times.isna() & (text != "")).to_numpy(dtype=bool)]):
            advice = 'Write them as "36 hours" or "12:30"' if self.is_duration else "Write them as 2024-01-31"
            raise ValueError(
                f"{name} must hold {self.holds}, but holds {listing(unread, 3)}. {advice}, or parse them first."
            )

        def by_row(values: pd.Series) -> pd.Series:
            return pd.Series(values.array.take(codes, allow_fill=True), column.index)

        return by_row(times), by_row(written_offsets(text)) if zoned else None


def written_offsets(text: pd.Series) -> pd.Series:
    """Return the offsets from UTC with which some times are written, such as ``+10:00``, ``-0530`` or ``Z``."""
    sign, hours, minutes = text.str.extract(r".*(?:([+-])(\d\d)(?::?(\d\d)|$)|Z)").to_numpy(object, na_value="0").T
    in_minutes = np.where(sign == "-", -1, 1) * (60 * hours.astype(int) + minutes.astype(int))
    return pd.Series(in_minutes.astype("m8[m]").astype("m8[s]"), text.index)


def _as_days(times: pd.Series) -> Floats:
    """Count durations, or times without a zone. Equal times give equal days in any unit."""
    ticks = times.to_numpy()
    ticks_a_day = np.timedelta64(1, "D").astype(f"m8[{np.datetime_data(ticks.dtype)[0]}]").astype(np.int64)
    whole, rest = np.divmod(ticks.view(np.int64), ticks_a_day)
    return np.where(np.isnat(ticks), np.nan, whole + rest / ticks_a_day)


def _to_pandas_times(column: pd.Series, clock: Clock) -> tuple[pd.Series, pd.Series | None]:
    """Convert Python's objects, and periods to their starts. Times in several zones give UTC and their offsets."""
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time, None
    if column.dtype != object:
        return column, None
    if clock.is_duration:
        return pd.to_timedelta(column.map(lambda time: str(time) if isinstance(time, datetime.time) else time)), None
    if clock.zone is None:
        return pd.to_datetime(column), None
    offsets = [time.utcoffset() if getattr(time, "tzinfo", None) else datetime.timedelta() for time in column]
    return pd.to_datetime(column, utc=True), pd.Series(pd.to_timedelta(offsets), column.index)


def _zone_name(zone: Any) -> str | None:
    """Name a time zone, from whichever library, as pandas reads it back."""
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    return re.sub(r".*zoneinfo/|^tzfile\('|'\)$", "", str(zone))  # dateutil shows the path of the zone's file
