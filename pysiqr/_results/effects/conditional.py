"""Effects within groups of rows, with variables at given values, and across fits to the same rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from pysiqr._engine.panel import Units
from pysiqr._inference.effects.models import clustered_by
from pysiqr._inference.effects.population import Population
from pysiqr._inference.effects.scenarios import CorrectedRows
from pysiqr._inference.tests import WaldTest
from pysiqr._inputs.blocks import ArrayBlocks, positions_where, sample_size
from pysiqr._inputs.design import Design
from pysiqr._inputs.fixed_effects import within_units
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.scenarios import Scenario
from pysiqr._inputs.tables import without_blanks
from pysiqr._inputs.variables import Continuous, Variable, columns_of, labels_of
from pysiqr._numerics.arrays import Ints, spread_positions
from pysiqr._numerics.matrices import ranges
from pysiqr._results.effects.corrected import Corrected, Questions, View, all_rows
from pysiqr._results.effects.tables import DIFFERENCE, Scale

if TYPE_CHECKING:
    from pandas import MultiIndex

_MOST_GROUPS, _MOST_SETTINGS = 100, 500


@dataclass(frozen=True)
class Groups:
    """Groups of rows: their `levels`, in order, and the fit with each row's position among them as its ``group``."""

    levels: MultiIndex
    whole: Corrected

    @classmethod
    def of_labels(cls, corrected: Corrected, labels: pd.DataFrame) -> Groups:
        """Group the rows in memory by a label in each column. A row that lacks one is in no group."""
        levels = _levels(labels := labels.apply(without_blanks))
        codes, population, source = _codes(levels, labels), corrected.population, corrected.source
        if source is None:
            return cls(levels, corrected.on(Population.of(replace(corrected.sample, group=codes))))
        assert source.design is not None
        source = ArrayBlocks(replace(source.design, group=codes), 1, source.n_jobs)  # type: ignore[attr-defined]
        if (units := population.units) is None:
            positions = spread_positions(population.n, len(population.sample))
        else:
            positions = source.positions_of_units(units, 0.0, Units.of(population.sample.X, units).present)
        grouped = replace(population, total=source.total_of_designs, sample=source.take_design(positions))
        if population.sample.clusters is not None and source.design.clusters is None:  # as in a short panel
            assert corrected.models.units is not None
            grouped = grouped.changed(partial(clustered_by, corrected.models.units))
        return cls(levels, replace(corrected.on(grouped), source=source))

    @classmethod
    def of_variables(cls, corrected: Corrected, names: list[Any]) -> Groups:
        """Group the rows, wherever they are, by variables of the model."""
        read, population = partial(_variables_in, names), corrected.population
        levels = _levels(pd.concat(population.total(lambda block: [read(block).drop_duplicates()])))
        return cls(
            levels, corrected.on(population.changed(lambda block: replace(block, group=_codes(levels, read(block)))))
        )

    def population(self, k: int) -> Population:
        """Return the rows of one group."""
        whole, members = self.whole.population, partial(_in_group, k)
        if self.whole.source is None:
            sample = whole.sample.take(np.flatnonzero(members(whole.sample)))
            return replace(Population.of(sample), members=members)
        if whole.units is not None:  # the sample must keep them whole
            n = whole.total(lambda block: np.count_nonzero(members(block)))
            return replace(whole, sample=whole.sample.take(np.flatnonzero(members(whole.sample))), n=n, members=members)
        positions = positions_where(whole.total, lambda block: np.flatnonzero(members(block)))
        drawn = positions[spread_positions(len(positions), sample_size(self.whole.sample.coding.p))]
        return Population(whole.total, self.whole.source.take_design(drawn), len(positions), members)

    def view(self, k: int) -> View:
        """Return the view that averages over one group."""
        return partial(_over_group, k)


def _variables_in(names: list[Any], block: Design) -> pd.DataFrame:
    if block.table is not None:
        return block.table[names]
    return pd.DataFrame({name: block.X[:, labels_of(block.coding).index(name)] for name in names})


def _levels(labels: pd.DataFrame) -> pd.MultiIndex:
    levels = pd.MultiIndex.from_frame(labels.dropna().drop_duplicates().sort_values(list(labels)))
    if not 1 < len(levels) <= _MOST_GROUPS:
        raise ValueError(
            f"by needs from 2 to {_MOST_GROUPS} groups, but {listing(labels)} has {len(levels)} in these rows. "
            "For a numeric variable use at=, or cut it into ranges."
        )
    return levels


def _codes(levels: pd.MultiIndex, labels: pd.DataFrame) -> Ints:
    return levels.get_indexer(pd.MultiIndex.from_frame(labels))


def _in_group(k: int, block: Any) -> np.ndarray:
    return block.group == k


def _over_group(k: int, rows: CorrectedRows) -> CorrectedRows:
    return replace(rows, members=1.0 * _in_group(k, rows.rows))


def settings_of(corrected: Corrected, at: Any) -> list[Scenario]:
    """Check `at`, and list each combination of its values."""
    if not isinstance(at, Mapping) or not at:
        raise TypeError(f'at must map variables to their values, as in at={{"age": [30, 60]}}; got {at!r}.')
    values = {name: list(dict.fromkeys(given if np.ndim(given) else [given])) for name, given in at.items()}
    for name, listed in values.items():
        if not listed or pd.isna(listed).any():
            raise ValueError(f"at must give {name!r} at least one value, and no missing ones; got {at[name]!r}.")
    if (count := np.prod([len(listed) for listed in values.values()])) > _MOST_SETTINGS:
        raise ValueError(f"at gives {count} combinations of values; the limit is {_MOST_SETTINGS}. Use fewer.")
    settings = (dict(zip(values, each, strict=True)) for each in product(*values.values()))
    scenarios = [Scenario.of(setting, corrected.sample, corrected.variables, "at") for setting in settings]
    corrected.warn_beyond_the_data(scenario.applied(corrected.sample).X for scenario in scenarios)
    return scenarios


def _in_scenario(scenario: Scenario | None, view: View, rows: CorrectedRows) -> CorrectedRows:
    assert isinstance(rows.rows, Design)
    return view(rows if scenario is None else rows.at(scenario.applied(rows.rows)))


def _ask(
    questions: Questions,
    whole: Corrected,
    group: Corrected,
    members: View,
    variables: Sequence[Variable],
    at: Scenario | None,
    scale: Scale,
) -> list[int]:
    """Ask for the effects of some variables in a group; or on another `scale`, for what `Scale.compared` takes.

    Each comes from a correction on the group's rows alone. But a variable that does not vary there, such as the one
    that defines the group, has the correction on all rows, averaged over the `members`.
    """
    inside = [variable for variable in variables if group is whole or varies_in(group, variable)]
    view, over_members = partial(_in_scenario, at, all_rows), partial(_in_scenario, at, members)
    plain, places = group.ask(questions, inside, view) if scale.name == "difference" else {}, []
    for variable in variables:
        count, is_large = len(variable.names), whole.is_large(variable)
        if variable.names[0] in plain:
            places += [plain[name] for name in variable.names]
        elif scale.name == "difference":
            correction = whole.correction_over(variable, over_members)
            places += questions.add(correction, over_members, whole.evaluation(variable), count, is_large)
        else:
            is_inside, pairs = (
                any(variable is each for each in inside),
                whole.pairs(variable, scale.name == "elasticity"),
            )
            correction = (
                group.correction_for(variable.columns) if is_inside else whole.correction_over(variable, over_members)
            )
            places += questions.add(correction, view if is_inside else over_members, pairs, 3 * count, is_large)
    return places


def varies_in(group: Corrected, variable: Variable) -> bool:
    """Tell whether a group has several values of a numeric variable, or every level of a factor; within any units."""
    sample, units = group.sample, group.models.layout.units
    if units is not None and not (len(sample) and ranges(within_units(sample.X, units)[:, variable.columns]).all()):
        return False
    if isinstance(variable, Continuous) and sample.table is not None:
        return bool(sample.table[variable.name].nunique() > 1)
    X = sample.X[:, variable.columns]
    if isinstance(variable, Continuous) or group.is_its_columns(variable):
        return bool(ranges(X).all() and (X.shape[1] == 1 or not (X @ np.ones(X.shape[1])).all()))
    return all(np.isclose(code(sample), X).all(axis=1).any() for code in (variable.baseline, *variable.values))


def _cells(
    corrected: Corrected, groups: Groups | None, settings: Sequence[Scenario]
) -> Iterator[tuple[tuple[Any, ...], Corrected, View, Scenario | None]]:
    """Yield each group at each setting: its labels, the fit on its rows, the view of its members, and the setting."""
    for k, level in enumerate(groups.levels if groups else [()]):
        group, members = (groups.whole.on(groups.population(k)), groups.view(k)) if groups else (corrected, all_rows)
        for at in [*settings] if settings else [None]:
            yield (*level, *(at.given.values() if at else ())), group, members, at


def conditional_tables(
    corrected: Corrected, groups: Groups | None, settings: Sequence[Scenario], scale: Scale, level: float, dof: float
) -> dict[tuple[Any, ...], pd.DataFrame]:
    """Return a table of effects for each group and setting, by their labels."""
    variables, whole, tables = corrected.variables, groups.whole if groups else corrected, {}
    are_slopes = np.array(
        [isinstance(v, Continuous) and scale.name == "elasticity" for v in variables for _ in v.names]
    )
    for key, group, members, at in _cells(corrected, groups, settings):
        places = _ask(questions := Questions(), whole, group, members, variables, at, scale)
        estimates = whole.estimates(questions).take(places)
        estimates = estimates if scale.name == "difference" else scale.compared(estimates, are_slopes)
        tables[key] = scale.table(estimates, _labels(variables), level, dof)
    return tables


def same_within(
    corrected: Corrected, names: Sequence[Any], groups: Groups | None, settings: Sequence[Scenario], dof: float
) -> WaldTest:
    """Test that some effects are the same in each group, and at each setting."""
    (variables, labels), questions = _named(corrected, names), Questions()
    whole, wanted = groups.whole if groups else corrected, [label in labels for label in _labels(variables)]
    cells = [
        np.compress(wanted, _ask(questions, whole, group, members, variables, at, DIFFERENCE))
        for _, group, members, at in _cells(corrected, groups, settings)
    ]
    if len(cells) < 2:
        raise ValueError(f"To compare effects, at must give at least two values; got {settings[0].given!r}.")
    where = [f"in each group of {listing(groups.levels.names)}"] if groups else []
    where += [f"at each value of {name!r}" for name in (settings[0].given if settings else ())]
    estimates = whole.estimates(questions).take(np.concatenate(cells).tolist())
    return estimates.test_equal(len(cells), _sameness(names, " and ".join(where)), dof)


def same_across(fits: Sequence[Corrected], names: Sequence[Any], dof: float) -> WaldTest:
    """Test that some effects are the same at each level of τ."""
    questions, places = Questions(), []
    for corrected in fits:
        variables, labels = _named(corrected, names)
        asked = corrected.ask(questions, variables)
        places += [asked[label] for label in labels]
    estimates = fits[0].estimates(questions).take(places)
    return estimates.test_equal(len(fits), _sameness(names, "at each level of tau"), dof)


def _sameness(names: Sequence[Any], where: str) -> str:
    return f"{listing(names)} {'has the same effect' if len(names) == 1 else 'have the same effects'} {where}"


def _labels(variables: Sequence[Variable]) -> list[Any]:
    return [name for variable in variables for name in variable.names]


def _named(corrected: Corrected, names: Sequence[Any]) -> tuple[list[Variable], list[Any]]:
    """Return the variables that have these effects, and the effects' labels. A factor names all of its."""
    wanted, known = set(), _labels(corrected.variables)
    for name in names:
        if name in known:
            wanted.add(name)
            continue
        columns = sorted(columns_of(corrected.sample.coding, name))
        if not (owners := [variable for variable in corrected.variables if sorted(variable.columns) == columns]):
            raise ValueError(f"{name!r} has no effect of its own. The effects are {listing(known, 12)}.")
        wanted.update(_labels(owners))
    if not wanted:
        raise ValueError(f"Name at least one of the effects {listing(known, 12)}.")
    variables = [variable for variable in corrected.variables if not wanted.isdisjoint(variable.names)]
    return variables, [label for label in known if label in wanted]
