"""The rows' order in time, and the earlier values that ``lag()`` reads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pysiqr._inputs import tables
from pysiqr._inputs.formula.evaluation import Column
from pysiqr._inputs.formula.lags import Lag
from pysiqr._inputs.formula.model import names_in
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.misreading import holds_iso_dates, sample_of
from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats, Ints

_GAP = 1.5  # times the usual step; months and the days of a change to summer time differ by less
_MONDAY, _FRIDAY, _WEEKEND_DAYS = 0, 4, 2


def clock_of(column: pd.Series) -> Clock | None:
    """Return the clock of a column of times or of ISO dates, and None for any other."""
    clock = Clock.of(column)
    if clock is None and column.dtype.kind == "O" and holds_iso_dates(sample := sample_of(column)):
        return Clock.of_text(sample)
    return clock


def index_levels(labels: pd.Index | None) -> list[pd.Series]:
    """Return each level of the rows' labels."""
    return [] if labels is None else [pd.Series(labels.get_level_values(k)) for k in range(labels.nlevels)]


def with_history(
    table: pd.DataFrame, data: Any, lags: Sequence[Lag], sources: Mapping[str, Column], state: Mapping[str, Any]
) -> tuple[pd.DataFrame, np.ndarray, dict[str, list[float]]]:
    """Add earlier values to a table of some columns of the `data`, and mark the rows that have a full history.

    Where the rows have dates, also return each call's calendar: the usual step in days, and 1 if weekends are skipped.
    New rows follow the calendars in `state`.
    """
    added, is_full, calendars = {}, np.ones(len(table), dtype=bool), {}
    for lag in lags:
        groups = np.zeros(len(table), dtype=np.int64)
        if lag.by is not None:
            by = next((name for name in tables.column_names(data) or () if str(name) == lag.by), lag.by)
            tables.require_columns(data, [by], "The data")
            groups = pd.factorize(tables.without_blanks(tables.select(data, [by])[by]))[0]
        order = np.argsort(groups, kind="stable")
        follows = (np.diff(groups[order]) == 0) & (groups[order][1:] >= 0)
        if (dates := _dates(data, order, follows, lag)) is not None:
            follows, calendars[lag.call.text] = _without_gaps(*dates, follows, state.get(lag.call.text))
        rows = np.arange(len(table))
        depth = rows - np.maximum.accumulate(rows * np.append(True, ~follows))  # of each row in its unbroken run
        is_full[order] &= depth >= lag.steps[-1]
        for step in filter(None, lag.steps):
            earlier = np.full(len(table), -1)
            earlier[order[depth >= step]] = order[rows[depth >= step] - step]
            for name in sources.keys() & names_in(lag.variable):
                added[lag.column(name, step)] = table[sources[name].name].reset_index(drop=True).reindex(earlier).array
    return pd.concat([table, pd.DataFrame(added, table.index)], axis=1) if added else table, is_full, calendars


def _dated_columns(data: Any) -> Iterator[tuple[str, pd.Series, Clock]]:
    """Yield the levels of the index that hold times, or else the columns that hold dates."""
    levels = [
        ("the index", level, clock) for level in index_levels(tables.row_labels(data)) if (clock := clock_of(level))
    ]
    yield from levels
    for name in () if levels else dict.fromkeys(tables.column_names(data) or ()):
        column = tables.select(data, [name]).iloc[:, 0]
        if (clock := clock_of(column)) is not None and not clock.is_duration:
            yield f"column {name!r}", column, clock


def _dates(data: Any, order: Ints, follows: np.ndarray, lag: Lag) -> tuple[Floats, Clock] | None:
    """Return in this `order` the dates that rise within each group. Those that never change there are no such dates."""
    refused = []
    for name, column, clock in _dated_columns(data):
        days = clock.days(column, name)[order]
        steps = np.diff(days)[follows]
        steps = steps[~np.isnan(steps)]
        if steps.any() and (steps > 0).all():
            return days, clock
        refused += [name] * bool(steps.any())
    if refused:
        within = "" if lag.by is None else f" within each {lag.by}"
        panel = " For a panel, name its units, as in lag(x, 1, by = id)." if lag.by is None else ""
        raise ValueError(
            f"{lag.call.text} needs one row for each time, earliest first, but {refused[0]} is not in order{within}. "
            f"Sort the rows; if they are in order by another time, make that the index, or drop this one.{panel}"
        )
    return None


def _without_gaps(
    days: Floats, clock: Clock, follows: np.ndarray, calendar: list[float] | None
) -> tuple[np.ndarray, list[float]]:
    """Mark the rows that follow the one before by the usual step, and return the calendar."""
    steps, weekdays = np.diff(days), np.zeros(len(days))
    if not clock.is_duration:
        weekdays = clock.at(np.nan_to_num(days)).day_of_week.to_numpy()
    usual, skips_weekends = calendar or [float(np.nanmedian(steps[follows])), float(weekdays.max() <= _FRIDAY)]
    steps -= skips_weekends * _WEEKEND_DAYS * ((weekdays[:-1] == _FRIDAY) & (weekdays[1:] == _MONDAY))
    return follows & (steps <= _GAP * usual), [usual, skips_weekends]
