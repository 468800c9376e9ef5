"""The effects over all rows, with all that their tests need once the rows are gone."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Multiplier
from pysiqr._engine.terms import Term
from pysiqr._inference.effects.averages import means_of
from pysiqr._inference.effects.correction import Correction
from pysiqr._inference.effects.dictionary import Dictionary
from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.feature_choice import knot_count, knots_of, served_by
from pysiqr._inference.effects.scenarios import Change, CorrectedRows, Quantities
from pysiqr._inference.effects.specification import Specification, specification
from pysiqr._inference.estimate import ParameterCovariance
from pysiqr._inputs.variables import Variable
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._results.effects.corrected import Corrected, Questions, all_rows

_TURNING = 0.5  # a link turns if its mean slope is under this share of its mean absolute slope
_FEWEST_POINTS, _MOST_POINTS = 3, 9  # at which a smooth term is tested for being flat

Places = tuple[int, ...]  # among the estimates
Reason = Literal["overlap", "aliased", "follow-up"]


@dataclass(frozen=True)
class Tests:
    """The estimates that are zero if a column has no effect, and if a smooth term is flat; and what the model misses.

    Attributes
    ----------
    columns, smooths
        `Places` for each column of the design, and for each smooth term.
    n_rows : int
        How many rows the estimates rest on.
    """

    columns: tuple[Places, ...]
    smooths: tuple[Places, ...]
    specification: Specification
    n_rows: int


@dataclass(frozen=True)
class Effects:
    """Corrected averages.

    Attributes
    ----------
    variables : dict
        The place of each variable's or level's effect among the `estimates`, by its label.
    column_effects : ndarray of shape (p,)
        Per unit of each column of the design.
    tests : Tests, optional
        A file of format 1 has none, and its effects are its model's own.
    reasons : dict
        Why an effect speaks for only some of the rows, or for none, by its label.
    """

    estimates: Estimates
    variables: dict[Any, int]
    column_effects: Floats
    tests: Tests | None
    reasons: dict[Any, Reason] = field(default_factory=dict)

    @property
    def withheld(self) -> np.ndarray:
        """Marks the columns whose effects have no error."""
        lacking = np.isnan(self.estimates.effective_n)
        columns = self.tests.columns if self.tests else [()] * len(self.column_effects)
        return np.array([lacking[list(places)].any() for places in columns])

    def of_columns(self, columns: Collection[int]) -> Estimates:
        """Return what is zero if these columns have no effect."""
        assert self.tests is not None
        return self.estimates.take(sorted({place for k in columns for place in self.tests.columns[k]}))


def overall_effects(corrected: Corrected, with_levels: bool) -> Effects:
    """Work out the effects of all columns and variables, and what else the tests need; see `Corrected.estimates`."""
    questions, models, sample = Questions(), corrected.models, corrected.sample
    of_column = dict(zip(corrected.columns, corrected.ask_columns(questions, corrected.columns), strict=True))
    restrictions, variables = {k: [place] for k, place in of_column.items()}, dict[Any, int]()
    for variable in corrected.variables:
        if corrected.is_its_columns(variable):
            variables |= zip(variable.names, map(of_column.__getitem__, variable.columns), strict=True)
        else:
            variables |= corrected.ask(questions, [variable])
        if corrected.has_own_columns(variable):  # then its test is that of its effects
            restrictions |= {k: [variables[name]] for k, name in zip(variable.columns, variable.names, strict=True)}

    def ask(steps: CurveSteps) -> list[int]:
        return questions.add(corrected.correction_for([steps.column]), all_rows, steps, len(steps.points) - 1)

    restrictions |= {smooth.column: [] for smooth in corrected.smooths}  # their steps stand in for their mean slopes
    steps, components = [], models.full.model.terms
    for smooth, curve in zip(corrected.smooths, [each for each in components if not each.is_index], strict=True):
        steps.append(ask(CurveSteps.of(curve, sample, models.n, smooth.baseline if smooth.is_difference else None)))
        restrictions[smooth.column] += steps[-1]
        if curve.by is not None and not curve.by.is_baseline:  # it has no effect only if it leaves the curve alone
            is_known = smooth.is_difference or not curve.by.is_level
            restrictions[curve.by.columns[0]] += (
                steps[-1] if is_known else ask(CurveSteps.of(curve, sample, models.n, smooth.baseline))
            )
    for index in (each for each in components if each.is_index):
        if (scale := _turning_scale(index, sample)) is not None:
            columns = [k for k in np.flatnonzero(index.beta).tolist() if not corrected.is_by_overlap([k])]
            places = corrected.ask_columns(questions, columns, partial(_weighted_by_slope, index, scale))
            for k, place in zip(columns, places, strict=True):
                restrictions[k].append(place)

    estimates, p = corrected.estimates(questions, with_levels), sample.coding.p
    spans, per_unit = (
        {k: (high.values - low.values).sum() for k, (low, high) in corrected.contrasts.items()},
        np.zeros(p),
    )
    per_unit[corrected.columns] = [estimates.values[place] / spans.get(k, 1.0) for k, place in of_column.items()]
    missed = specification(models.full, models.population, corrected.dependence)
    by_column = tuple(tuple(restrictions.get(k, ())) for k in range(p))
    tests = Tests(by_column, tuple(map(tuple, steps)), missed, models.population.n)
    return Effects(estimates, variables, per_unit, tests, reasons_of(corrected, estimates, variables))


def reasons_of(corrected: Corrected, estimates: Estimates, places: dict[Any, int]) -> dict[Any, Reason]:
    """Say why effects speak for fewer than all rows."""

    def reason(variable: Variable, name: Any) -> Reason:
        if name in corrected.aliases:
            return "aliased"
        if corrected.is_by_overlap(variable.columns) and estimates.shares[places[name]] > 0:
            return "overlap"
        return "follow-up"

    named = ((variable, name) for variable in corrected.variables for name in variable.names)
    return {name: reason(variable, name) for variable, name in named if estimates.shares[places[name]] < 1}


def _turning_scale(index: Term, sample: Rows) -> float | None:
    """Return the mean size of a link's slope, if the link turns so that plain effects would cancel."""
    slopes = index.link.slope(sample.X @ index.beta)
    size = weighted.mean(np.abs(slopes), sample.weights)
    return size if abs(weighted.mean(slopes, sample.weights)) < _TURNING * size else None


def _weighted_by_slope(index: Term, scale: float, rows: CorrectedRows) -> CorrectedRows:
    """Multiply each row's quantities by a link's slope, so that those on both sides of a turn add up."""
    return replace(rows, multiples=index.link.slope(rows.X @ index.beta) / scale)


@dataclass(frozen=True)
class CurveSteps:
    """The steps of a smooth term's effect curve, which are zero if it is flat.

    A level's are taken over its own rows, less those over any baseline's. A varying coefficient's are regressed on what
    it multiplies. So each row counts by the sum, over the `multipliers`, of (value − centre)·factor.
    """

    column: int
    points: Floats
    multipliers: tuple[tuple[Multiplier, float, float], ...]

    @classmethod
    def of(cls, smooth: Term, sample: Rows, n: float, baseline: Multiplier | None = None) -> CurveSteps:
        """Choose the points, for data that say as much as n independent rows."""
        column, served, multipliers = int(smooth.beta.argmax()), served_by(smooth, sample), []
        for by, sign in ((smooth.by, 1.0), (baseline, -1.0)):
            if by is not None:
                centre = 0.0 if by.is_level else weighted.mean(by.of(sample.X), sample.weights)
                square = weighted.mean((by.of(sample.X) - centre) ** 2, sample.weights)
                multipliers.append((by, centre, sign / (square or 1.0)))
        count = min(max(round(smooth.df), knot_count(n) - 1, _FEWEST_POINTS), _MOST_POINTS)
        return cls(column, knots_of(served.X[:, column], served.weights, count, 0.5 / count), tuple(multipliers))

    def __call__(self, rows: CorrectedRows) -> list[Quantities]:
        """Return the change from the first point to each other one."""
        factors = (
            sum((by.of(rows.X) - centre) * factor for by, centre, factor in self.multipliers)
            if self.multipliers
            else 1.0
        )
        counted = rows.counted(rows.is_followed())
        first, *others = (rows.level(Change([self.column], np.array([x])), counted, factors) for x in self.points)
        return [level - first for level in others]


def line_effects(
    corrected: Corrected, joint: ParameterCovariance | None, overall: Effects, is_clustered: bool
) -> Effects:
    """Return each slope, and then each variable's average of them, with the fit's own errors.

    The corrected effects over all rows have the specification test, and know which clusters are too few.
    """
    fitted, p = corrected.models.fitted, corrected.sample.coding.p
    slopes = fitted.terms[0].beta + (0.0 if fitted.linear is None else fitted.linear)
    columns = Dictionary(np.zeros(p), fixed=np.arange(p), fixed_scales=np.ones(p))
    line = Correction.of(Model.of((), slopes), corrected.sample).with_features(columns)
    questions, places = Questions(), dict[Any, int]()
    for variable in corrected.variables:
        asked = questions.add(line, all_rows, corrected.evaluation(variable), len(variable.names))
        places |= {name: p + place for name, place in zip(variable.names, asked, strict=True)}
    (means,) = means_of(questions.listed()[0], corrected.population)

    covariances = [joint.cov, *joint.one_way] if joint else [np.full((p + 1, p + 1), np.nan)]
    cov, *one_way = (each[1:, 1:] for each in covariances)
    effective_n = np.where(overall.withheld & is_clustered, np.nan, np.inf)
    estimates = Estimates(slopes, cov, effective_n, np.ones(p), tuple(one_way))
    estimates = estimates.combined(np.vstack([np.eye(p), means.gradients[:, 1:]]))
    shares = np.append(np.ones(p), means.shares)
    estimates = replace(estimates, values=np.where(shares > 0, estimates.values, np.nan), shares=shares)
    tests = overall.tests and replace(overall.tests, columns=tuple((k,) for k in range(p)))
    reasons: dict[Any, Reason] = {name: reason for name, reason in overall.reasons.items() if reason == "aliased"}
    return Effects(estimates, places, fitted.terms[0].beta, tests, reasons)
