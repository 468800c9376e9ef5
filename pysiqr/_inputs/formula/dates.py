"""R's functions of dates and times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._inputs.formula.values import Labels, Numbers, Value, as_labels, local_times, on_one_clock, strings, vector
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.times import MICROSECONDS_A_DAY, Clock, written_offsets

_UNITS_A_DAY = {"secs": 86_400, "mins": 1440, "hours": 24, "days": 1, "weeks": 1 / 7}
_PERIODS = {"hour": "h", "day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}  # in pandas' names


def _look_up(value: Value, name: str, table: dict[str, Any]) -> Any:
    """Look up an option, which may be singular or plural."""
    found = [entry for key, entry in table.items() if strings(value, name) in ([key], [key + "s"], [key.rstrip("s")])]
    if not found:
        raise ValueError(f"{name} must be one of {listing(table)}")
    return found[0]


def as_time(x: Value, format: Value | None = None, tz: Value | None = None, origin: Value | None = None) -> Numbers:
    """R's ``as.POSIXct``. Text is read as ISO dates unless it has a `format`. Numbers are seconds since `origin`."""
    zone = None if tz is None else "".join(strings(tz, "tz"))
    if isinstance(x, Numbers) and x.clock is not None and not x.clock.is_duration:
        if zone is None:
            return replace(x, exact=None)
        if x.clock.zone is not None:
            return Numbers(x.data, x.per_row, clock=Clock(zone=zone))
        times = pd.Series(x.clock.at(vector(x)))
        return Numbers(Clock(zone=zone).days(times, "it"), x.per_row, clock=Clock(zone=zone))
    if isinstance(x, Numbers) and format is None:
        if origin is None:
            raise TypeError('it is given numbers, not dates. If they count from a day, add origin = "1970-01-01"')
        days = vector(as_time(origin)) + vector(x) / _UNITS_A_DAY["secs"]
        return Numbers(days, x.per_row, clock=Clock(zone=zone))
    labels = as_labels(x)
    times = text = pd.Series(labels.levels, dtype=object).str.strip()
    if format is not None:
        pattern = "".join(strings(format, "format"))
        times = pd.to_datetime(text, format=pattern, errors="coerce", utc="%z" in pattern)
        if len(unread := text[times.isna() & (text != "")]):
            raise ValueError(f"{listing(unread, 3)} is not a date of the format {pattern!r}. Correct either")
    has_offsets = Clock.of_text(text).zone is not None if format is None else "%z" in pattern
    clock = Clock(zone=zone or ("UTC" if has_offsets else (Clock.of(times) or Clock()).zone))
    days = np.append(clock.days(times, "its argument"), np.nan)[labels.data]
    if zone is not None or not has_offsets:
        return Numbers(days, x.per_row, clock=clock)
    offsets = np.append(Clock(is_duration=True).days(written_offsets(text), "it"), np.nan)[labels.data]
    return Numbers(days, x.per_row, clock=clock, utc_offsets=offsets)


def as_date(x: Value, format: Value | None = None, tz: Value | None = None, origin: Value | None = None) -> Numbers:
    """R's ``as.Date``: the day on the local calendar. Numbers are days since `origin`."""
    if isinstance(x, Numbers) and x.clock is None and format is None:
        x = replace(x, data=x.data * _UNITS_A_DAY["secs"])
    dates = local_times(as_time(x, format, tz, origin)).normalize()
    return Numbers(Clock().days(pd.Series(dates), "it"), x.per_row, clock=Clock())


def subtract(left: Value, right: Value) -> Numbers:
    """Return the duration between two times, free of the rounding in their days."""
    (end, start), _ = on_one_clock(left, right)
    days = np.round((vector(end) - vector(start)) * MICROSECONDS_A_DAY) / MICROSECONDS_A_DAY
    return Numbers(days, left.per_row or right.per_row, clock=Clock(is_duration=True))


def in_units(x: Numbers, units: Value | None) -> Numbers:
    """Return a duration as plain numbers."""
    return Numbers(x.data * (1 if units is None else _look_up(units, "units", _UNITS_A_DAY)), x.per_row)


def difftime(time1: Value, time2: Value, *, units: Value | None = None) -> Numbers:
    """R's ``difftime``, in days unless it has other `units`."""
    duration = subtract(as_time(time1) if isinstance(time1, Labels) else time1, time2)
    return duration if units is None else in_units(duration, units)


def format_dates(x: Value, format: Value) -> Labels:
    """R's ``format`` of a date, by the codes of ``strftime``."""
    return _label_dates(x, lambda dates: dates.strftime("".join(strings(format, "format"))))


def _label_dates(x: Value, names: Any) -> Labels:
    codes, distinct = pd.factorize(local_times(as_time(x)))
    return Labels(codes, (), x.per_row).renamed(names(distinct))


def by_period(x: Value, unit: Value) -> Labels:
    """Label each date by the start of its week, month or other period, as R's ``cut`` does. Weeks start on Monday."""
    period = _look_up(unit, "breaks", _PERIODS)
    return _label_dates(x, lambda dates: date_names(dates.to_period(period).start_time))


def date_names(dates: Sequence[Any]) -> list[str]:
    """Spell dates without their zone, and without the time if it is midnight."""
    return [f"{date:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00") for date in dates]


FUNCTIONS: dict[str, Any] = {
    "as.Date": as_date,
    "as.POSIXct": as_time,
    "difftime": difftime,
    "format": format_dates,
    # In English whatever the locale, so that a saved fit finds its levels anywhere.
    "weekdays": lambda x: _label_dates(x, lambda dates: dates.day_name()),
    "months": lambda x: _label_dates(x, lambda dates: dates.month_name()),
    "quarters": lambda x: _label_dates(x, lambda dates: (f"Q{quarter}" for quarter in dates.quarter)),
}
