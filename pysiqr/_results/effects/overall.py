"""The effects over all rows, with all that their tests need once the rows are gone."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np

from pysiqr._inference.effects.columns import CurveSteps, turning_scale, weighted_by_slope
from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.specification import Specification, specification
from pysiqr._inputs.variables import Variable
from pysiqr._numerics.arrays import Floats
from pysiqr._results.effects.corrected import Corrected, Questions, all_rows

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


def overall_effects(corrected: Corrected) -> Effects:
    """Work out the effects of all columns and variables, and what else the tests need."""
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
    steps, components = [], models.full.predictor.terms
    for smooth, curve in zip(corrected.smooths, [each for each in components if not each.is_index], strict=True):
        steps.append(ask(CurveSteps.of(curve, sample, models.n, smooth.baseline if smooth.is_difference else None)))
        restrictions[smooth.column] += steps[-1]
        if curve.by is not None and not curve.by.is_baseline:  # it has no effect only if it leaves the curve alone
            is_known = smooth.is_difference or not curve.by.is_level
            restrictions[curve.by.columns[0]] += (
                steps[-1] if is_known else ask(CurveSteps.of(curve, sample, models.n, smooth.baseline))
            )
    for index in (each for each in components if each.is_index):
        if (scale := turning_scale(index, sample)) is not None:
            columns = [k for k in np.flatnonzero(index.beta).tolist() if not corrected.is_by_overlap([k])]
            places = corrected.ask_columns(questions, columns, partial(weighted_by_slope, index, scale))
            for k, place in zip(columns, places, strict=True):
                restrictions[k].append(place)

    estimates, p = corrected.estimates(questions), sample.coding.p
    spans, per_unit = {k: contrast.high - contrast.low for k, contrast in corrected.contrasts.items()}, np.zeros(p)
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
