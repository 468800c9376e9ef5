"""The effects over all rows, with all that their tests need once the rows are gone."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysiqr._inference.dependence import Dependence
from pysiqr._inference.effects.averages import Averages
from pysiqr._inference.effects.columns import column_effects, curve_steps, hidden_effects
from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.specification import Specification, specification
from pysiqr._numerics.arrays import Floats
from pysiqr._results.effects.corrected import Corrected, names_of

Places = tuple[int, ...]  # among the estimates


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
    """

    estimates: Estimates
    variables: dict[Any, int]
    column_effects: Floats
    tests: Tests | None

    @property
    def withheld(self) -> np.ndarray:
        """Marks the columns whose effects have no error."""
        lacking = np.isnan(self.estimates.effective_n)
        columns = self.tests.columns if self.tests else [()] * len(self.column_effects)
        return np.array([lacking[list(own)].any() for own in columns])

    def of_columns(self, columns: Collection[int]) -> Estimates:
        """Return what is zero if these columns have no effect."""
        assert self.tests is not None
        return self.estimates.take(sorted({place for k in columns for place in self.tests.columns[k]}))


def overall_effects(corrected: Corrected, dependence: Dependence) -> Effects:
    """Work out the effects of all columns and variables, and what else the tests need."""
    averager, design, columns, contrasts = corrected.averager, corrected.design, corrected.columns, corrected.contrasts
    parts = [column_effects(averager, columns, contrasts)]

    def add(averages: Averages) -> list[int]:
        parts.append(averages)
        return list(range((end := sum(map(len, parts))) - len(averages), end))

    places, variables = {k: place for place, k in enumerate(columns)}, dict[Any, int]()
    restrictions = {k: [place] for k, place in places.items()}
    for variable in corrected.variables:
        is_known = corrected.is_its_columns(variable)
        own = (
            [places[k] for k in variable.columns] if is_known else add(corrected.effects([variable], averager, design))
        )
        variables |= zip(names_of(variable), own, strict=True)
        if corrected.has_own_columns(variable):  # then its test is that of its effects
            restrictions |= {k: [place] for k, place in zip(variable.columns, own, strict=True)}

    restrictions |= {smooth.column: [] for smooth in corrected.smooths}  # their steps stand in for their mean slopes
    steps, components = [], averager.correction.predictor.components
    for smooth, curve in zip(corrected.smooths, [each for each in components if not each.is_index], strict=True):
        steps.append(add(curve_steps(averager, curve, smooth.baseline if smooth.is_difference else None)))
        restrictions[smooth.column] += steps[-1]
        if curve.by is not None and not curve.by.is_baseline:  # it has no effect only if it leaves the curve alone
            is_known = smooth.is_difference or not curve.by.is_level
            own = steps[-1] if is_known else add(curve_steps(averager, curve, smooth.baseline))
            restrictions[curve.by.columns[0]] += own
    for index in (each for each in components if each.is_index):
        if (hidden := hidden_effects(averager, index, contrasts)) is not None:
            for k, place in zip(np.flatnonzero(index.beta).tolist(), add(hidden), strict=True):
                restrictions[k].append(place)

    estimates, p = Averages.joined(parts).estimates(averager.correction.rows, dependence), design.coding.p
    spans, per_unit = {contrast.column: contrast.high - contrast.low for contrast in contrasts}, np.zeros(p)
    per_unit[columns] = [estimates.values[place] / spans.get(k, 1.0) for k, place in places.items()]
    by_column = tuple(tuple(restrictions.get(k, ())) for k in range(p))
    tests = Tests(by_column, tuple(map(tuple, steps)), specification(averager.correction, dependence), len(design.y))
    return Effects(estimates, variables, per_unit, tests)
