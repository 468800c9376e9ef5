"""The average of y under scenarios: two that are compared, or many along a curve."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from pysiqr._inference.effects.averages import average
from pysiqr._inference.effects.correction import Correction
from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.feature_choice import shares_of
from pysiqr._inference.effects.quantiles import PopulationQuantile
from pysiqr._inference.effects.scenarios import OBSERVED, Change, CorrectedRows, Quantities, with_difference
from pysiqr._inference.follow_up import NOTABLE_SHARE
from pysiqr._inputs.design import Design
from pysiqr._inputs.estimability import Aliases, Estimable
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.scenarios import Scenario
from pysiqr._inputs.variables import Continuous, Discrete, Variable
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.weighted import Distribution
from pysiqr._results.effects.conditional import Groups, varies_in
from pysiqr._results.effects.corrected import Corrected, Questions, View, all_rows, estimable_in

_CURVE_POINTS, _CURVE_TAIL = 41, 0.01  # the default grid leaves out this share of the rows at each end
_JOINT_LEVELS = np.arange(1, 20) / 20


@dataclass(frozen=True)
class Levels:
    """Gives the predictions under several scenarios, each of which gives `values` to the same `columns`.

    All count the same rows: those where the comparison is `estimable`, and by their overlap along any `direction`.
    But each may count the rows that follow-up shows by itself.
    """

    columns: Sequence[int]
    values: Sequence[Callable[[Design], Floats]]
    estimable: Sequence[Estimable] = ()
    direction: Floats | None = None
    share_follow_up: bool = True

    def __call__(self, rows: CorrectedRows) -> list[Quantities]:
        """Evaluate them at some rows."""
        assert isinstance(rows.rows, Design)
        changes = [Change(self.columns, values(rows.rows)) for values in self.values]
        followed, estimable = [rows.is_followed(change) for change in changes], np.ones(len(rows.X))
        for each in [estimable_in(each, rows) for each in self.estimable] + (followed if self.share_follow_up else []):
            estimable = estimable * each
        counted = rows.counted(estimable, self.columns, self.direction)
        return [rows.level(change, counted * flags) for change, flags in zip(changes, followed, strict=True)]


def _values_of(scenario: Scenario, columns: Sequence[int], design: Design) -> Floats:
    return scenario.values(design, columns)


def _levels_of(
    corrected: Corrected, scenarios: Sequence[Scenario], aliases: Aliases | None
) -> tuple[Levels, list[Variable]]:
    """Return the levels of some scenarios, and the variables that they move."""
    columns, sample = sorted({k for scenario in scenarios for k in scenario.columns}), corrected.sample
    values = [partial(_values_of, scenario, columns) for scenario in scenarios]
    corrected.warn_beyond_the_data(scenario.applied(sample).X for scenario in scenarios)
    steps = shares_of(sample) @ (values[-1](sample) - values[0](sample))
    estimable = [partial(aliases.is_estimable, scenarios[0], other) for other in scenarios[1:]] if aliases else []
    moved = [
        v
        for v in corrected.variables
        if any(set(v.columns) <= set(each) for s in scenarios for each in s.columns_by_name)
    ]
    return Levels(columns, values, estimable, steps if steps.any() else np.ones(len(columns))), moved


def _correction(corrected: Corrected, moved: Sequence[Variable], levels: Levels, view: View) -> Correction:
    """Choose the corrected model as for an effect."""
    poor = [v for v in moved if corrected.is_by_overlap(v.columns) and corrected.has_poor_overlap(v, view)]
    if poor:
        return corrected.partially_linear([k for variable in poor for k in variable.columns])
    return corrected.correction_for(levels.columns, by_overlap=False)


def contrast(
    corrected: Corrected,
    given: Mapping[str, Any],
    aliases: Aliases | None,
    groups: Groups | None,
    quantiles: Sequence[float] | None,
) -> dict[tuple[Any, ...], Estimates]:
    """Return the averages or the population's quantiles before and after, and their difference, by group and level."""
    for argument, scenario in given.items():
        if not isinstance(scenario, Mapping):
            raise TypeError(f'{argument} must map variables to new values, as in {{"treated": 1}}; got {scenario!r}.')
    scenarios = [Scenario.of(scenario, corrected.sample, corrected.variables, name) for name, scenario in given.items()]
    (levels, moved), whole, found = _levels_of(corrected, scenarios, aliases), groups.whole if groups else corrected, {}
    for k, group in enumerate(groups.levels if groups else [()]):
        source, view = whole, cast(View, all_rows)
        if groups:  # the group's own rows answer, unless they lack a value that the scenarios give
            within = whole.on(groups.population(k))
            source, view = (within, view) if all(varies_in(within, v) for v in moved) else (whole, groups.view(k))
        correction = _correction(source, moved, levels, view)
        if quantiles is None:
            (questions := Questions()).add(correction, view, lambda rows: with_difference(*levels(rows)), 3)
            found[group] = whole.estimates(questions)
        for quantile in quantiles or ():
            found[*group, quantile] = _quantiles(whole, source, correction, view, levels, quantile)
    return found


def _quantiles(
    whole: Corrected, source: Corrected, like: Correction, view: View, levels: Levels, level: float
) -> Estimates:
    """Return the population's quantile under each scenario."""
    rows, found = view(CorrectedRows.of(like, source.sample)), []
    observed = rows.level(OBSERVED, rows.counted(1.0)).values[0]
    for k, predicted in enumerate(levels(rows)):
        # If a scenario only shifted each row, this would be the answer.
        weights = predicted.counted * (1.0 if source.sample.weights is None else source.sample.weights)
        start = Distribution(source.sample.y + predicted.values[0] - observed, weights).quantiles([level])[0]
        share = partial(_one_level, view, levels, k)
        found.append(PopulationQuantile.of(level, float(start), source.models, like, share, whole.population))
    shares = average([each.question for each in found], whole.population, whole.dependence, whole.bootstrap)
    quantiles = shares.combined(-np.diag([each.sparsity for each in found]), np.array([each.value for each in found]))
    return replace(quantiles, shares=shares.shares).combined(np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]]))


def _one_level(view: View, levels: Levels, k: int, rows: CorrectedRows) -> list[Quantities]:
    return [replace(each, is_contrast=True) for each in replace(levels, values=[levels.values[k]])(view(rows))]


def effect_curve(corrected: Corrected, names: Any, at: Any, aliases: Aliases | None) -> tuple[pd.Index, Estimates]:
    """Return some values of a variable, or quantile levels of several, and the average prediction at each."""
    by_name = {variable.name: variable for variable in corrected.variables if variable.name is not None}
    for name in names if isinstance(names, list) else [names]:
        if name not in by_name:
            raise ValueError(f"An effect curve needs variables of the model: {listing(by_name, 12)}; got {name!r}.")
    if isinstance(names, list):
        index, scenarios = _through_quantiles(corrected, [by_name[name] for name in names], at)
        levels = _levels_of(corrected, scenarios, aliases)[0]
    elif isinstance(variable := by_name[names], Discrete):
        index, levels = _over_levels(corrected, variable, at)
    else:
        index, levels = _along(corrected, variable, at)
    is_discrete = not isinstance(names, list) and isinstance(by_name[names], Discrete)
    correction, questions = corrected.correction_for(levels.columns, by_overlap=is_discrete), Questions()
    questions.add(correction, all_rows, replace(levels, share_follow_up=False, direction=None), len(index))
    estimates = corrected.estimates(questions)
    # To leave out the rows beyond follow-up would change the population along the curve.
    is_shown = (estimates.shares >= 1 - NOTABLE_SHARE) | (correction.follow_up is None)
    return index, replace(estimates, values=np.where(is_shown, estimates.values, np.nan))


def _along(corrected: Corrected, variable: Continuous, at: Any) -> tuple[pd.Index, Levels]:
    if at is None:
        distribution = corrected.distribution(variable)
        distinct, (low, high) = np.unique(distribution.values), distribution.quantiles([_CURVE_TAIL, 1 - _CURVE_TAIL])
        values = distinct if len(distinct) <= _CURVE_POINTS else np.linspace(low, high, _CURVE_POINTS)
    else:
        values = variable.numbers(at)
    levels, sample = (
        Levels(variable.columns, [partial(variable.at, float(value)) for value in values]),
        corrected.sample,
    )
    for value, code in zip(values, levels.values, strict=True):
        if not np.isfinite(code(sample)).all():
            raise ValueError(
                f"A term of the model is undefined at {variable.name} = {value:g}. Pass other values as at."
            )
    if at is not None:
        corrected.warn_beyond_the_data(
            Change(variable.columns, code(sample)).applied(sample.X) for code in levels.values
        )
    return variable.index(values), levels


def _over_levels(corrected: Corrected, variable: Discrete, at: Any) -> tuple[pd.Index, Levels]:
    if corrected.is_large(variable):
        raise ValueError(f"{variable.name} has too many levels for a curve. effects() has a row for each.")
    codes = dict(zip(variable.levels, [variable.baseline, *variable.values], strict=True))
    wanted = list(codes) if at is None else [level if level in codes else str(level) for level in np.ravel(at).tolist()]
    if not wanted or not codes.keys() >= set(wanted):
        raise ValueError(f"at must hold values of {variable.name}, which are {listing(codes, 12)}; got {at!r}.")
    estimable = [corrected.aliases[name] for name in variable.names if name in corrected.aliases]
    return pd.Index(wanted, name=variable.name), Levels(variable.columns, [codes[level] for level in wanted], estimable)


def _through_quantiles(corrected: Corrected, variables: Sequence[Variable], at: Any) -> tuple[pd.Index, list[Scenario]]:
    numeric = [variable for variable in variables if isinstance(variable, Continuous)]
    if not variables or len(numeric) < len(variables):
        raise ValueError(
            "Variables are moved together through their quantiles, so each must be numeric with over two values. For "
            "others, use contrast."
        )
    shares = _JOINT_LEVELS if at is None else np.ravel(at)
    if not (len(shares) and shares.dtype.kind in "fiu" and ((shares >= 0) & (shares <= 1)).all()):
        raise ValueError(f"For several variables, at holds levels of their quantiles, from 0 to 1; got {at!r}.")
    values = {variable.name: corrected.distribution(variable).quantiles(shares) for variable in numeric}
    settings = (dict(zip(values, each, strict=True)) for each in zip(*values.values(), strict=True))
    return pd.Index(shares, name="quantile"), [Scenario.of(s, corrected.sample, numeric, "at") for s in settings]
