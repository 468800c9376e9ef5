"""Tables and tests of effects by group, at given values, and across fits to the same rows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pysiqr._inference.dependence import Dependence
from pysiqr._inference.effects.averages import Averages
from pysiqr._inference.tests import WaldTest
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import columns_of
from pysiqr._inputs.wording import listing
from pysiqr._results.effects.conditional import conditional_effects, groups_of, settings_of
from pysiqr._results.effects.corrected import Corrected, Variable, names_of
from pysiqr._results.effects.tables import estimate_table


def conditional_tables(
    corrected: Corrected, by: pd.Series | None, at: Any, level: float, dependence: Dependence, dof: float
) -> tuple[dict[tuple[Any, ...], pd.DataFrame], list[Any]]:
    """Return a table of effects for each group and setting, by its labels; and what those labels are values of."""
    groups, settings = None if by is None else groups_of(by), [{}] if at is None else settings_of(corrected, at)
    labels, rows = _labels(corrected.variables), corrected.design.block()
    tables = {
        key: estimate_table(averages.estimates(rows, dependence), labels, level, dof)
        for key, averages in conditional_effects(corrected, corrected.variables, groups, settings)
    }
    return tables, [*([] if by is None else [by.name]), *settings[0]]


def same_within(
    corrected: Corrected, names: Sequence[Any], by: pd.Series | None, at: Any, dependence: Dependence, dof: float
) -> WaldTest:
    """Test that some effects are the same in each group, and at each setting."""
    groups, settings = None if by is None else groups_of(by), [{}] if at is None else settings_of(corrected, at)
    variables, places = _named(corrected, names)
    parts = [averages.take(places) for _, averages in conditional_effects(corrected, variables, groups, settings)]
    if len(parts) < 2:
        raise ValueError(f"To compare effects, at must give at least two values; got {at!r}.")
    where = [
        *([] if by is None else [f"in each group of {by.name!r}"]),
        *(f"at each value of {k!r}" for k in settings[0]),
    ]
    estimates = Averages.joined(parts).estimates(corrected.design.block(), dependence)
    return estimates.test_equal(len(parts), _sameness(names, " and ".join(where)), dof)


def same_across(fits: Iterable[Corrected], names: Sequence[Any], dependence: Dependence, dof: float) -> WaldTest:
    """Test that some effects are the same at each level of τ."""
    parts = []
    for corrected in fits:
        variables, places = _named(corrected, names)
        parts.append(corrected.effects(variables, corrected.averager, corrected.design).take(places))
    estimates = Averages.joined(parts).estimates(corrected.design.block(), dependence)
    return estimates.test_equal(len(parts), _sameness(names, "at each level of tau"), dof)


def _sameness(names: Sequence[Any], where: str) -> str:
    return f"{listing(names)} {'has the same effect' if len(names) == 1 else 'have the same effects'} {where}"


def _labels(variables: Sequence[Variable]) -> list[Any]:
    return [name for variable in variables for name in names_of(variable)]


def _named(corrected: Corrected, names: Sequence[Any]) -> tuple[list[Variable], list[int]]:
    """Return the variables that have these effects, and the places of those among theirs. A factor names all of its."""
    wanted, known = set(), _labels(corrected.variables)
    for name in names:
        if name in known:
            wanted.add(name)
            continue
        columns = sorted(columns_of(corrected.design.coding, name))
        if not (own := [variable for variable in corrected.variables if sorted(variable.columns) == columns]):
            raise ValueError(f"{name!r} has no effect of its own. The effects are {listing(known, 12)}.")
        wanted.update(_labels(own))
    if not wanted:
        raise ValueError(f"Name at least one of the effects {listing(known, 12)}.")
    variables = [variable for variable in corrected.variables if not wanted.isdisjoint(names_of(variable))]
    return variables, np.flatnonzero([label in wanted for label in _labels(variables)]).tolist()
