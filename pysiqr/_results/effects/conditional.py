"""Effects within groups of rows, with variables at given values, and along a variable."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from pysiqr._inference.effects.averages import Averager, Averages, Quantities
from pysiqr._inputs import tables
from pysiqr._inputs.design import Design
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import Continuous, labels_of
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats
from pysiqr._results.effects.corrected import Corrected, Variable, averager_for, names_of

_MOST_GROUPS, _MOST_SETTINGS = 100, 500
_CURVE_POINTS, _CURVE_TAIL = 41, 0.01  # an effect curve's grid leaves out this share of the rows at each end
_STEP = 1e-6  # of a variable's spread, for a derivative


def groups_of(labels: pd.Series) -> dict[Any, np.ndarray]:
    """Mark the rows of each level, in the levels' order. Rows without a label are in no group."""
    codes, levels = pd.factorize(labels, sort=True)
    if not 1 < len(levels) <= _MOST_GROUPS:
        raise ValueError(
            f"by needs from 2 to {_MOST_GROUPS} groups, but {labels.name!r} has {len(levels)} in these rows. "
            "For a numeric variable use at=, or cut it into ranges."
        )
    return {level: codes == k for k, level in enumerate(levels)}


def settings_of(corrected: Corrected, at: Any) -> list[dict[Any, Any]]:
    """Check `at`, and list each combination of its values."""
    if not isinstance(at, Mapping) or not at:
        raise TypeError(f'at must map variables to their values, as in at={{"age": [30, 60]}}; got {at!r}.')
    coding = corrected.design.coding
    known = coding.formula.columns if coding.formula else labels_of(coding)
    values = {name: list(dict.fromkeys(own if np.ndim(own) else [own])) for name, own in at.items()}
    for name, own in values.items():
        if name not in known:
            raise ValueError(f"at names {name!r}, which is no variable of the model. It has {listing(known, 12)}.")
        if not own or pd.isna(own).any():
            raise ValueError(f"at must give {name!r} at least one value, and no missing ones; got {at[name]!r}.")
    if (count := np.prod([len(own) for own in values.values()])) > _MOST_SETTINGS:
        raise ValueError(f"at gives {count} combinations of values; the limit is {_MOST_SETTINGS}. Use fewer.")
    return [dict(zip(values, each, strict=True)) for each in product(*values.values())]


def conditional_effects(
    corrected: Corrected,
    variables: Sequence[Variable],
    groups: Mapping[Any, np.ndarray] | None,
    settings: Sequence[Mapping[Any, Any]],
) -> Iterator[tuple[tuple[Any, ...], Averages]]:
    """Yield the effects in each group and at each setting, labelled by the group's level and the setting's values."""
    for level, members in groups.items() if groups else [(None, None)]:
        own = corrected if members is None else corrected.on(members)
        for setting in settings:
            if members is None:
                yield (
                    (*setting.values(),),
                    _effects_at(corrected, corrected.averager, corrected.design, variables, setting),
                )
            else:
                yield (level, *setting.values()), _effects_within(corrected, own, members, variables, setting)


def _effects_within(
    whole: Corrected, own: Corrected, members: np.ndarray, variables: Sequence[Variable], setting: Mapping[Any, Any]
) -> Averages:
    """Take each effect from a correction on the group's rows alone.

    A variable that does not vary in the group, such as the one that defines it, has the correction on all rows instead.
    """
    varies = [_varies(whole, variable, own.design) for variable in variables]
    inside, outside = ([v for v, flag in zip(variables, varies, strict=True) if flag is side] for side in (True, False))
    within = _effects_at(whole, own.averager, own.design, inside, setting).among(np.flatnonzero(members), len(members))
    beyond = _effects_at(whole, replace(whole.averager, members=members), whole.design, outside, setting)
    flags = np.repeat(varies, [len(names_of(variable)) for variable in variables])
    return Averages.joined([within, beyond]).take(np.argsort(np.argsort(~flags, kind="stable")).tolist())


def _varies(corrected: Corrected, variable: Variable, design: Design) -> bool:
    """Tell whether some rows have several values of a numeric variable, or every level of a factor."""
    X = design.block().X[:, variable.columns]
    if isinstance(variable, Continuous):
        return design.table[variable.name].nunique() > 1 if design.table is not None else bool(np.ptp(X) > 0)
    if corrected.is_its_columns(variable):
        return bool(np.ptp(X, axis=0).all() and (X.shape[1] == 1 or not X.any(axis=1).all()))
    codings = (code(design)[:, variable.columns] for code in (variable.baseline, *variable.values))
    return all(np.isclose(coding, X).all(axis=1).any() for coding in codings)


def _effects_at(
    corrected: Corrected, averager: Averager, design: Design, variables: Sequence[Variable], setting: Mapping[Any, Any]
) -> Averages:
    if setting:
        numbers = {v.name: v.numbers([setting[v.name]])[0] for v in _continuous(corrected) if v.name in setting}
        design = _with_values(corrected, design, setting, numbers)
        averager = replace(averager, recoded=design.block().X)
        variables = [
            replace(v, derivative=partial(_derivative_at, v, numbers[v.name]))
            if isinstance(v, Continuous) and v.name in numbers
            else v
            for v in variables
        ]
    return corrected.effects(variables, averager, design)


def _continuous(corrected: Corrected) -> list[Continuous]:
    return [variable for variable in corrected.variables if isinstance(variable, Continuous)]


def _with_values(corrected: Corrected, design: Design, setting: Mapping[Any, Any], numbers: dict[Any, float]) -> Design:
    """Give some variables one value in every row. The numeric ones among them have these `numbers`."""
    formula, table = design.coding.formula, design.table
    if formula is None or table is None:
        X = np.array(design.block().X)
        for name, value in setting.items():
            X[:, labels_of(design.coding).index(name)] = numbers.get(
                name, tables.as_numbers(pd.Series([value]), "at")[0]
            )
    else:
        as_observed = {
            v.name: v.index(np.array([numbers[v.name]]))[0] for v in _continuous(corrected) if v.name in numbers
        }
        for name, value in {**setting, **as_observed}.items():
            table = tables.with_column(table, name, value)
        X = formula.matrix(table)
    if not np.isfinite(X).all():
        raise ValueError(f"A term of the model is undefined at {dict(setting)}. Pass other values as at.")
    return replace(design, X=X, table=table)


def _derivative_at(variable: Continuous, value: float, design: Design) -> Floats:
    """Differentiate the design where a variable has one value in every row. At a step, take the flatter side."""
    step = _STEP * float(np.nanstd(variable.observed))
    ahead, behind = ((variable.at(value + move, design) - design.X[:]) / move for move in (step, -step))
    return np.nan_to_num(np.where(np.abs(ahead) < np.abs(behind), ahead, behind))


def effect_curve(corrected: Corrected, name: Any, at: Any) -> tuple[pd.Index, Averages]:
    """Return some values of a numeric variable, and the average prediction with it at each."""
    continuous = {variable.name: variable for variable in _continuous(corrected)}
    if name not in continuous:
        raise ValueError(
            f"An effect curve needs a numeric variable with over two values: {listing(continuous, 12)}; got {name!r}."
        )
    variable = continuous[name]
    if at is None:
        distribution = corrected.distribution(variable)
        distinct, (low, high) = np.unique(distribution.values), distribution.quantiles([_CURVE_TAIL, 1 - _CURVE_TAIL])
        values = distinct if len(distinct) <= _CURVE_POINTS else np.linspace(low, high, _CURVE_POINTS)
    else:
        values = variable.numbers(at)
    averager, levels = averager_for(variable, corrected.averager), []
    for value in values:
        X = variable.at(float(value), corrected.design)
        if not np.isfinite(X).all():
            raise ValueError(f"A term of the model is undefined at {name} = {value:g}. Pass other values as at.")
        levels.append(averager.level(X, variable.columns))
    return variable.index(values), averager.averages(Quantities.joined(levels))
