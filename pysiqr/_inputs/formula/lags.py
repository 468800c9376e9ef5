"""``lag(x, 0:14, by = id)``: what a call asks for, and the columns of earlier values that it reads.

Those columns are added to a table while it is still whole and in order. Any selection of its rows then has its history.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysiqr._inputs import tables
from pysiqr._inputs.arguments import MAX_COLUMNS, MAX_VALUES
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.values import Value, vector
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats, Ints

_ARGUMENTS = ("x", "k", "by")
_GAP = 1.5  # times the usual step; months and the days of a change to summer time differ by less
_MONDAY, _FRIDAY, _WEEKEND_DAYS = 0, 4, 2


@dataclass(frozen=True)
class Lag:
    """A `call` that takes `variable` from some `steps` earlier, within the groups of any column `by`."""

    call: Node
    variable: Node
    steps: tuple[int, ...]
    by: str | None

    @classmethod
    def of(cls, call: Node, constant: Callable[[Node, str], Value]) -> Lag:
        """Check the arguments. `constant` evaluates one."""
        given = call.named
        given |= zip([name for name in _ARGUMENTS[:2] if name not in given], call.unnamed, strict=False)
        if len(given) < len(call.args) or "x" not in given or not {*given} <= {*_ARGUMENTS}:
            raise TypeError("lag() takes a variable, its lags and a named by, as in lag(x, 0:14, by = id)")
        if given["x"].calls("lag"):
            raise ValueError("one lag() cannot hold another; add their lags")
        if "by" in given and given["by"].kind != "name":
            raise TypeError("by must be the name of one column, without quotes")
        steps = np.unique(vector(constant(given["k"], "the lags"))) if "k" in given else np.ones(1)
        if not (0 < len(steps) <= MAX_COLUMNS and ((steps >= 0) & (steps <= MAX_VALUES) & (steps % 1 == 0)).all()):
            raise ValueError(f"the lags must be up to {MAX_COLUMNS:,} whole numbers, none of them negative")
        return cls(call, given["x"], tuple(map(int, steps)), given["by"].value if "by" in given else None)

    def column(self, name: str, step: int) -> str:
        """Name the column that holds another's values from a `step` earlier."""
        return f"lag({name}, {step}{'' if self.by is None else f', by = {self.by}'})" if step else name

    def earlier(self, node: Node, step: int, names: Collection[str]) -> Node:
        """Return a node that reads the columns `names` from a `step` earlier."""
        if node.kind == "name" and node.value in names:
            return replace(node, value=self.column(node.value, step))
        return replace(node, args=tuple(self.earlier(each, step, names) for each in node.args))


def with_history(
    table: pd.DataFrame, data: Any, lags: Sequence[Lag], sources: Mapping[str, Any], state: Mapping[str, Any]
) -> tuple[pd.DataFrame, np.ndarray, dict[str, list[float]]]:
    """Add earlier values to a table of some columns of the `data`, and mark the rows that have a full history.

    Where the rows have dates, also return each call's calendar: the usual step in days, and 1 if weekends are skipped.
    New rows follow the calendars in `state`. `sources` has the table's name for each name in the formula.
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
            for name in sources.keys() & lag.variable.names:
                added[lag.column(name, step)] = table[sources[name]].reset_index(drop=True).reindex(earlier).array
    return pd.concat([table, pd.DataFrame(added, table.index)], axis=1) if added else table, is_full, calendars


def _dated_columns(data: Any) -> Iterator[tuple[str, pd.Series, Clock]]:
    """Yield the levels of the index that hold times, or else the columns that hold dates."""
    levels = [("the index", *times) for times in tables.times_in_index(tables.row_labels(data))]
    yield from levels
    for name in () if levels else dict.fromkeys(tables.column_names(data) or ()):
        column = tables.select(data, [name]).iloc[:, 0]
        if (clock := tables.clock_of(column)) is not None and not clock.is_duration:
            yield f"column {name!r}", column, clock


def _dates(data: Any, order: Ints, follows: np.ndarray, lag: Lag) -> tuple[Floats, Clock] | None:
    """Return, in this `order`, the first dates that rise within each group. Dates constant in groups are skipped."""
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
    """Mark the rows that follow the one before by the usual time step, and return the calendar."""
    steps, weekdays = np.diff(days), np.zeros(len(days))
    if not clock.is_duration:
        weekdays = clock.at(np.nan_to_num(days)).day_of_week.to_numpy()
    usual, skips_weekends = calendar or [float(np.nanmedian(steps[follows])), float(weekdays.max() <= _FRIDAY)]
    steps -= skips_weekends * _WEEKEND_DAYS * ((weekdays[:-1] == _FRIDAY) & (weekdays[1:] == _MONDAY))
    return follows & (steps <= _GAP * usual), [usual, skips_weekends]
