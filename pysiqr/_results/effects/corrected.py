"""A fit's variables, the corrected model that answers for each, and the averages that are their effects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from pysiqr._engine.panel import Units
from pysiqr._inference.bootstrap import Bootstrap
from pysiqr._inference.dependence import Clustered, Dependence, Independent, Serial
from pysiqr._inference.effects.averages import Question, average
from pysiqr._inference.effects.correction import Correction
from pysiqr._inference.effects.dictionary import MOST_LEVELS, Group
from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.feature_choice import Layout
from pysiqr._inference.effects.models import CorrectedModels, clustered_by, is_short, short_units
from pysiqr._inference.effects.population import Population
from pysiqr._inference.effects.scenarios import OBSERVED, Change, CorrectedRows, Quantities
from pysiqr._inference.estimate import Estimate
from pysiqr._inference.lags import lags_for_averages
from pysiqr._inputs.blocks import Source, with_rare_rows
from pysiqr._inputs.design import Design
from pysiqr._inputs.estimability import Aliases, Estimable
from pysiqr._inputs.formula.smooths import SmoothTerm
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import announce
from pysiqr._inputs.variables import Continuous, Discrete, Variable, exclusive_variables, labels_of, variables_of
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.weighted import Distribution
from pysiqr._results.row_values import extrapolation

_MOST_REGRESSIONS = 10  # more variables with poor overlap share one regression
_LOG_STEP = 1e-5
_FAR_SHARE = 0.1  # of the rows; any scenario takes a few beyond the data

Evaluation = Callable[[CorrectedRows], Sequence[Quantities]]
View = Callable[[CorrectedRows], CorrectedRows]  # picks the rows to average over, or gives them other values


def all_rows(rows: CorrectedRows) -> CorrectedRows:
    """Leave the rows as they are."""
    return rows


@dataclass
class Questions:
    """Collects averages, so that the same passes over the rows serve them all."""

    _asked: dict[tuple[Correction, View, bool], list[tuple[Evaluation, range]]] = field(default_factory=dict)
    _count: int = 0

    def add(
        self, correction: Correction, view: View, evaluation: Evaluation, count: int, sampled: bool = False
    ) -> list[int]:
        """Ask for the means of `count` quantities, and return their places among the estimates."""
        places = range(self._count, self._count + count)
        if count:
            self._asked.setdefault((correction, view, sampled), []).append((evaluation, places))
        self._count += count
        return list(places)

    def listed(self) -> tuple[list[Question], list[int]]:
        """Return the questions, the sampled ones last, and for each place the position of its mean among theirs."""
        self._asked = dict(sorted(self._asked.items(), key=lambda item: item[0][2]))
        questions = [
            Question(correction, partial(_evaluate_all, view, [evaluation for evaluation, _ in asked]), sampled)
            for (correction, view, sampled), asked in self._asked.items()
        ]
        return questions, np.argsort(
            [k for asked in self._asked.values() for _, places in asked for k in places]
        ).tolist()


def _evaluate_all(view: View, evaluations: Sequence[Evaluation], rows: CorrectedRows) -> list[Quantities]:
    rows = view(rows)
    return [quantities for evaluation in evaluations for quantities in evaluation(rows)]


@dataclass(frozen=True)
class Corrected:
    """A fit with the rows over which its effects are averaged.

    Attributes
    ----------
    columns
        Those that have a coefficient, but for fixed effects.
    contrasts
        For each two-valued column, the changes to its low and its high value. The rest of its factor is zero in both.
    source
        All rows, unless the population's sample has them.
    sums_by_unit
        The rows are independent, and have the units of a short panel as clusters only for the sake of the slopes.
    """

    models: CorrectedModels
    columns: list[int]
    contrasts: dict[int, tuple[Change, Change]]
    variables: list[Variable]
    aliases: dict[Any, Estimable]
    dependence: Dependence
    bootstrap: Bootstrap | None
    source: Source | None
    sums_by_unit: bool = False

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        columns: list[int],
        sample: Design,
        source: Source | None,
        moments: Moments,
        aliases: Aliases | None,
        dependence: Dependence,
        bootstrap: Bootstrap | None,
    ) -> Corrected:
        """Prepare for questions, which fit what they need."""
        coding, fitted = sample.coding, set(columns)
        groups = [tuple(k for k in group if k in fitted) for group in coding.groups]
        terms = coding.formula.terms if coding.formula else ()
        mains = [group for k, group in enumerate(groups) if group and not (terms and len(terms[k].variables) > 1)]
        smooths = coding.formula.smooths if coding.formula else ()
        groups = _with_factors_joined(moments, [*filter(None, groups)])
        cycles = {term.column: term.options.ends for term in smooths if term.options.ends}
        lagged = {k for each in coding.formula.lagged_columns.values() for k in each} if coding.formula else ()
        structure = coding.structure
        layout = Layout(groups, mains, cycles, structure.units, dict(structure.signs), lagged, not structure.terms)
        units = short_units(estimate.loss, layout, moments, sample)
        if source is not None:
            needs_all = units and layout.units is None
            sample = (
                source.take_design(np.arange(moments.rows)) if needs_all else with_rare_rows(source, sample, moments)
            )
            source = None if len(sample) == moments.rows else source
        sample = sample.take(slice(None))
        population = Population.of(sample)
        if source is not None:
            population = Population(source.total_of_designs, sample, moments.rows, units=layout.units)
        if sums_by_unit := bool(units and isinstance(dependence, Independent)):
            assert units is not None
            population, dependence = population.changed(partial(clustered_by, units)), Clustered()
        if isinstance(dependence, Independent) and coding.formula and coding.formula.lags and not sample.frequency:
            dependence = Serial(lags_for_averages(max(lag.steps[-1] for lag in coding.formula.lags), moments.rows))
        listed = fitted - coding.fixed_columns
        variables = [variable for variable in variables_of(sample) if not listed.isdisjoint(variable.columns)]
        estimable = aliases.estimable_rows(sample) if aliases else {}
        estimable |= {name: 0.0 for each in variables if _is_absorbed(each, sample) for name in each.names}
        return cls(
            CorrectedModels(estimate.model, estimate.h, estimate.loss, population, layout, units),
            [k for k in columns if k in listed],
            _contrasts_of(moments, groups),
            variables,
            estimable,
            dependence,
            bootstrap and replace(bootstrap, resample=dependence.resample) if source is None else None,
            source,
            sums_by_unit,
        )

    @property
    def population(self) -> Population:
        """The rows."""
        return self.models.population

    @property
    def sample(self) -> Design:
        """The population's sample."""
        assert isinstance(self.population.sample, Design)
        return self.population.sample

    @property
    def smooths(self) -> Sequence[SmoothTerm]:
        """The smooth terms."""
        return self.sample.coding.formula.smooths if self.sample.coding.formula else ()

    @property
    def is_short_panel(self) -> bool:
        """Whether units are absorbed, or a large factor has few rows for each level."""
        layout = self.models.layout
        return layout.units is not None or any(is_short(len(g) + 1, self.population.n) for g in layout.fixed_effects)

    def on(self, population: Population) -> Corrected:
        """Correct the same fit on other rows."""
        return replace(self, models=replace(self.models, population=population))

    def estimates(self, questions: Questions, with_levels: bool = True) -> Estimates:
        """Answer questions, in the order in which they were asked. Those on a large factor's levels can be left NaN."""
        listed, order = questions.listed()
        levels = [question for question in listed if question.sampled and (self.sums_by_unit or not with_levels)]
        rest = listed[: len(listed) - len(levels)]
        found = [average(rest, self.population, self.dependence, self.bootstrap)] if rest else []
        if levels and with_levels:  # a unit's own effect rests on one cluster, and so needs the errors of its rows
            rows = self.population.changed(partial(replace, clusters=None, cluster_ids=None))
            found.append(average(levels, rows, Independent()))
        if (left := len(order) - sum(len(each.values) for each in found)) or not found:
            found.append(Estimates(np.full(left, np.nan), np.zeros((left, left)), np.full(left, np.inf), np.ones(left)))
        return Estimates.joined(found).take(order)

    # Which corrected model answers

    @cached_property
    def _large(self) -> set[int]:
        return {k for group in self.models.layout.fixed_effects for k in group}

    def is_large(self, variable: Variable) -> bool:
        """Tell whether a variable has so many levels that they are fixed effects."""
        return isinstance(variable, Discrete) and self._large.issuperset(variable.columns)

    def has_poor_overlap(self, variable: Variable, view: View = all_rows) -> bool:
        """Tell whether the rows can compare a variable's levels, or its few uneven values, only in part."""
        dictionary = self.models.candidates[0]
        is_uneven = any(dictionary.spacings.get(k) == 0 for k in variable.columns)
        if self.is_large(variable) or not (isinstance(variable, Discrete) or is_uneven):
            return False
        if self.models.layout.is_linear or dictionary.bent.isdisjoint(variable.columns):
            return False
        return self.models.overlap_is_poor(partial(_evaluate_all, view, [self.evaluation(variable)]))

    @cached_property
    def poorly_overlapped(self) -> list[set[int]]:
        """The columns of each variable with poor overlap."""
        return [set(variable.columns) for variable in self.variables if self.has_poor_overlap(variable)]

    def is_by_overlap(self, columns: Sequence[int]) -> bool:
        """Tell whether these are the columns of a variable with poor overlap, or one of those."""
        return any(
            poor == set(columns) or (len(columns) == 1 and columns[0] in poor) for poor in self.poorly_overlapped
        )

    @cached_property
    def _partially_linear(self) -> dict[frozenset[int], Correction]:
        return {}

    def partially_linear(self, columns: Sequence[int]) -> Correction:
        """Return the corrected model in which these columns are linear, with those of the same variables."""
        poor = self.poorly_overlapped
        if len(poor) <= _MOST_REGRESSIONS:
            poor = [] if set(columns) in poor else [each for each in poor if not each.isdisjoint(columns)]
        linear = self.models.tied_to(set(columns).union(*poor))
        if linear not in self._partially_linear:
            self._partially_linear[linear] = self.models.partially_linear(linear, self.sample.coding.structure.offsets)
        return self._partially_linear[linear]

    def correction_over(self, variable: Variable, view: View) -> Correction:
        """Choose the corrected model for a variable's effects over some rows, which may overlap better than all."""
        is_poor = self.is_by_overlap(variable.columns) and self.has_poor_overlap(variable, view)
        return self.correction_for(variable.columns, is_poor)

    def correction_for(self, columns: Sequence[int], by_overlap: bool = True) -> Correction:
        """Choose the corrected model that can tell what moving these columns does.

        To move a column without another that is a function of it, as x² is of x, leaves the curve on which the rows
        lie. Only the model says what happens there.
        """
        if self.models.layout.is_linear:
            return self.models.linear
        if by_overlap and self.is_by_overlap(columns):
            return self.partially_linear(columns)
        is_tied = len(columns) == 1 and columns[0] in self.models.candidates[0].concurved
        return self.models.without_concurvity if is_tied else self.models.full

    # What is averaged

    @cached_property
    def _owners(self) -> set[Any]:
        return exclusive_variables(self.variables)

    def has_own_columns(self, variable: Variable) -> bool:
        """Tell whether a variable has a column for each of its effects, which no other variable enters."""
        return variable.names[0] in self._owners and not callable(self.aliases.get(variable.names[0]))

    @cached_property
    def _labels(self) -> list[Any]:
        return labels_of(self.sample.coding)

    def is_its_columns(self, variable: Variable) -> bool:
        """Tell whether a variable's effects are just those of its columns, as with a bare column or dummies."""
        return (
            self.has_own_columns(variable)
            and variable.names == [self._labels[k] for k in variable.columns]
            and (isinstance(variable, Continuous) != all(k in self.contrasts for k in variable.columns))
        )

    def evaluation(self, variable: Variable) -> Evaluation:
        """Return the function that gives a variable's effects in each row."""
        if self.is_its_columns(variable):
            return self._of_columns(variable.columns)
        estimable = [self.aliases.get(name, 1.0) for name in variable.names]
        differences = partial(_against_baseline, CorrectedRows.difference, variable.columns)
        if isinstance(variable, Discrete):
            return partial(differences, variable.baseline, variable.values, estimable)
        if variable.derivative(self.sample).any():
            return partial(_slope, variable.columns, variable.derivative, estimable[0])
        distribution = self.distribution(variable)  # it enters only through steps: take the change between quartiles
        low, high = distribution.quantiles([0.25, 0.75])
        if np.array_equal(variable.at(low, self.sample), variable.at(high, self.sample)):  # no step lies between them
            low, high = distribution.values[[0, -1]]
        ends = partial(variable.at, low), [partial(variable.at, high)]
        return partial(_per_unit, high - low, partial(differences, *ends, estimable))

    def pairs(self, variable: Variable, by_slope: bool) -> Evaluation:
        """Return the function that gives `CorrectedRows.levels` for each of a variable's changes.

        A numeric variable goes up by one. But `by_slope`, the change is the derivative in its logarithm.
        """
        estimable = [self.aliases.get(name, 1.0) for name in variable.names]
        if isinstance(variable, Discrete):
            return partial(
                _against_baseline, CorrectedRows.levels, variable.columns, variable.baseline, variable.values, estimable
            )
        formula = self.sample.coding.formula
        if by_slope and formula and formula.lags_of(variable.name):  # each lag moves in proportion to its value
            return partial(_log_slope, variable.columns, partial(_proportional, variable.at), _one, estimable[0])
        if by_slope:
            has_logarithm = 0.0 if variable.clock else estimable[0]  # a time has none
            return partial(_log_slope, variable.columns, variable.derivative, variable.values, has_logarithm)
        observed, one_more = (partial(variable.at, partial(np.add, step)) for step in (0.0, 1.0))
        if not np.isfinite(values := one_more(self.sample)).all():
            raise ValueError(
                f"A term of the model is undefined at {variable.name} + 1. Use contrast, with a smaller step."
            )
        self.warn_beyond_the_data([Change(variable.columns, values).applied(self.sample.X)])
        return partial(_against_baseline, CorrectedRows.levels, variable.columns, observed, [one_more], estimable)

    def _of_columns(self, columns: Sequence[int]) -> Evaluation:
        """Return the function that gives each column's slope, or the change over its contrast."""
        evaluations: list[Evaluation] = []
        for (is_contrast, estimable), run in groupby(columns, lambda k: (k in self.contrasts, self._is_estimable(k))):
            same = list(run)
            evaluations.append(
                partial(_column_changes, same, [self.contrasts[k] for k in same], estimable)
                if is_contrast
                else partial(_column_slopes, same, estimable)
            )
        return partial(_evaluate_all, all_rows, evaluations)

    def _is_estimable(self, column: int) -> float:
        return 0.0 if self.aliases.get(self._labels[column]) == 0.0 else 1.0

    def ask_columns(self, questions: Questions, columns: Sequence[int], view: View = all_rows) -> list[int]:
        """Ask for each column's mean slope, or the mean change over its contrast."""
        batches: dict[tuple[Correction, bool], list[int]] = {}
        for k in columns:
            batches.setdefault((self.correction_for([k]), k in self._large), []).append(k)
        places: dict[int, int] = {}
        for (correction, is_large), batch in batches.items():
            found = questions.add(correction, view, self._of_columns(batch), len(batch), is_large)
            places |= zip(batch, found, strict=True)
        return [places[k] for k in columns]

    def ask(self, questions: Questions, variables: Sequence[Variable], view: View = all_rows) -> dict[Any, int]:
        """Ask for the effects of some variables, and return the place of each by its label."""
        bare = [k for variable in variables if self.is_its_columns(variable) for k in variable.columns]
        of_column, places = dict(zip(bare, self.ask_columns(questions, bare, view), strict=True)), dict[Any, int]()
        for variable in variables:
            if self.is_its_columns(variable):
                found = [of_column[k] for k in variable.columns]
            else:
                asked = view, self.evaluation(variable), len(variable.names), self.is_large(variable)
                found = questions.add(self.correction_for(variable.columns), *asked)
            places |= dict(zip(variable.names, found, strict=True))
        return places

    def warn_beyond_the_data(self, designs: Iterable[Floats]) -> None:
        """Warn as `predict` does, if one of some changed samples has many rows beyond the range of an index."""
        fitted = self.models.fitted
        for X in designs:
            outside = np.any(
                [c.link.domain.beyond(u) for c, u in zip(fitted.terms, fitted.indexes(X), strict=True)], axis=0
            )
            if outside.mean() > _FAR_SHARE:
                return announce(extrapolation(outside))

    def distribution(self, variable: Continuous) -> Distribution:
        """Return that of a variable's values in the sample."""
        seen, weights = ~np.isnan(variable.observed), self.sample.weights
        return Distribution(variable.observed[seen], None if weights is None else weights[seen])


def _with_factors_joined(moments: Moments, groups: Sequence[Group]) -> list[Group]:
    """Join long runs of single dummies that exclude each other, as fixed effects in an array are."""
    runs: list[list[Group]] = []
    for group in groups:
        run = [k for each in runs[-1] for k in each] if runs and len(runs[-1][0]) == len(group) == 1 else []
        if run and moments.are_levels([run[0], *group]) and moments.are_levels([run[-1], *group]):
            runs[-1].append(group)
        else:
            runs.append([group])
    joined = ((run, sum(run, ())) for run in runs)
    return [
        g for run, whole in joined for g in ([whole] if len(run) >= MOST_LEVELS and moments.are_levels(whole) else run)
    ]


def _contrasts_of(moments: Moments, groups: Sequence[Group]) -> dict[int, tuple[Change, Change]]:
    """See `Corrected.contrasts`. Dummies of one term that exclude each other are a factor's levels."""
    found: dict[int, tuple[Change, Change]] = {}
    for group in groups:
        if moments.are_levels(group):
            baseline = Change(group, np.zeros(len(group)))
            found |= {k: (baseline, Change(group, row)) for k, row in zip(group, np.eye(len(group)), strict=True)}
            continue
        for k in group:
            if moments.two_valued[k] and moments.high[k] > moments.low[k]:
                found[k] = Change((k,), moments.low[[k]]), Change((k,), moments.high[[k]])
    return found


def _is_absorbed(variable: Variable, sample: Design) -> bool:
    """Tell whether a variable is constant within absorbed units, though its products with others are not."""
    formula, column = sample.coding.formula, sample.coding.structure.units
    if formula is None or column is None or sample.table is None:
        return False
    names = [each.columns for each in formula.variables if each.label == variable.name] or [(variable.name,)]
    codes = (pd.factorize(sample.table[name])[0] for name in names[0] if name in sample.table)
    return all([(each == Units.of(sample.X, column).of_one_row(each)).all() for each in codes] or [False])


def estimable_in(estimable: Estimable, rows: CorrectedRows) -> Floats | float:
    """Return 1 for the rows in which a comparison is estimable, and 0 for the others."""
    return estimable(rows.rows) if callable(estimable) else estimable


def _against_baseline(
    compare: Callable[[CorrectedRows, Change, Change, Floats | float], list[Quantities]],
    columns: Sequence[int],
    baseline: Callable[[Any], Floats],
    values: Sequence[Callable[[Any], Floats]],
    estimable: Sequence[Estimable],
    rows: CorrectedRows,
) -> list[Quantities]:
    before, found = Change(columns, baseline(rows.rows)), []
    for value, each in zip(values, estimable, strict=True):
        found += compare(rows, before, Change(columns, value(rows.rows)), estimable_in(each, rows))
    return found


def _log_slope(
    columns: Sequence[int],
    derivative: Callable[[Any], Floats],
    values: Callable[[Any], Floats],
    estimable: Estimable,
    rows: CorrectedRows,
) -> list[Quantities]:
    (slope,) = _slope(columns, derivative, estimable, replace(rows, multiples=np.nan_to_num(values(rows.rows))))
    return [rows.level(OBSERVED, slope.counted), slope, slope]


def _proportional(at: Callable[[Any, Any], Floats], rows: Any) -> Floats:
    """Return the derivative of a variable's columns in its logarithm."""
    above, below = (at(partial(np.multiply, 1 + step), rows) for step in (_LOG_STEP, -_LOG_STEP))
    return (above - below) / (2 * _LOG_STEP)


def _one(rows: Any) -> Floats:
    return np.ones(len(rows))


def _per_unit(length: float, evaluation: Evaluation, rows: CorrectedRows) -> list[Quantities]:
    found = evaluation(replace(rows, multiples=np.full(len(rows.X), 1 / length)))
    return [replace(each, is_contrast=False) for each in found]


def _slope(
    columns: Sequence[int], derivative: Callable[[Any], Floats], estimable: Estimable, rows: CorrectedRows
) -> list[Quantities]:
    return [rows.slope(columns, derivative(rows.rows), estimable_in(estimable, rows))]


def _column_slopes(columns: Sequence[int], estimable: float, rows: CorrectedRows) -> list[Quantities]:
    if rows.correction.overlap is None:  # then all count the same rows
        return [rows.slopes(np.array(columns), rows.counted(estimable * rows.is_followed()))]
    return [rows.slope([k], np.ones(1), estimable) for k in columns]


def _column_changes(
    columns: Sequence[int], contrasts: Sequence[tuple[Change, Change]], estimable: float, rows: CorrectedRows
) -> list[Quantities]:
    correction, moved = rows.correction, set().union(*{tuple(after.columns) for _, after in contrasts})
    if correction.overlap is None and correction.follow_up is None and rows.is_linear_in([*moved]):
        steps = np.array([(after.values - before.values).sum() for before, after in contrasts])
        return [rows.linear_changes(np.array(columns), steps, rows.counted(estimable))]
    return [each for contrast in contrasts for each in rows.difference(*contrast, estimable)]
