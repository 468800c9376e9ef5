"""Which effects are estimable, when aliased (collinear) columns were left out of a model.

An empty cell of an interaction is one cause, and a variable that is constant within the levels of a factor another.
A comparison is estimable in a row if its change in the design keeps each of those dependences (Searle 1971).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.scenarios import Scenario
from pysiqr._inputs.variables import Discrete, columns_of, exclusive_variables, labels_of, variables_of
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.positive_definite import solve

# 1 where a comparison is estimable and 0 where not: for each row, or for all.
Estimable = Callable[[Any], Floats | float] | float

_ROUNDING = 1e-5  # of a column's standard deviation


@dataclass(frozen=True)
class Aliases:
    """A model's `coding` with its aliased columns put back, and the linear dependences that made them so.

    X @ `dependences` is constant in the data. A variable that was left out whole is no part of the model, as in R.
    """

    coding: Coding
    dependences: Floats

    @classmethod
    def of(cls, coding: Coding, moments: Moments, kept: list[int]) -> Aliases | None:
        """Describe a whole design, of which the model has the `kept` columns; None if there is nothing to check."""
        if (formula := coding.formula) is None:
            return None
        terms, is_kept = list(zip(formula.terms, formula.groups, strict=True)), set(kept)
        present = {k for term, group in terms if not is_kept.isdisjoint(group) for k in term.variables}
        aliased = [
            k
            for term, group in terms
            if present.issuperset(term.variables)
            and (len(term.variables) > 1 or formula.variables[term.variables[0]].levels or is_kept.isdisjoint(group))
            for k in group
            if k not in is_kept
        ]
        if not aliased:
            return None
        fitted = [k for k in kept if k not in (*coding.structure.offsets, coding.structure.units)]
        dependences = np.zeros((coding.p, len(aliased)))
        dependences[aliased] = np.eye(len(aliased))
        dependences[fitted] = -solve(moments.scatter[np.ix_(fitted, fitted)], moments.scatter[np.ix_(fitted, aliased)])
        dependences /= np.where(moments.high > moments.low, moments.sd, 1.0)[aliased]
        columns = sorted(kept + aliased)
        return cls(coding.subset(columns), dependences[columns])

    def estimable_rows(self, sample: Design) -> dict[Any, Estimable]:
        """Return, by label, the rows in which each effect is estimable. Effects that always are have no entry."""
        variables = list(variables_of(replace(sample, coding=self.coding)))
        exclusive, labels, found = exclusive_variables(variables), labels_of(self.coding), dict[Any, Estimable]()
        for variable in variables:
            dependences = self.dependences[variable.columns]
            if not isinstance(variable, Discrete):
                size = np.nanstd(variable.observed)
                found[variable.name] = partial(_is_estimable, dependences * size, variable.derivative, None)
            elif variable.names[0] in exclusive and variable.names == [labels[k] for k in variable.columns]:
                found |= dict(zip(variable.names, 1.0 * (np.abs(dependences).max(axis=1) < _ROUNDING), strict=True))
            else:
                checks = (partial(_is_estimable, dependences, value, variable.baseline) for value in variable.values)
                found |= dict(zip(variable.names, checks, strict=True))
        return {
            label: estimable
            for label, estimable in found.items()
            if not np.all(estimable(sample) if callable(estimable) else estimable)
        }

    def is_estimable(self, before: Scenario, after: Scenario, rows: Design) -> Floats | float:
        """Return 1 for the rows in which the change between two scenarios is estimable, and 0 for the others."""
        columns = sorted({k for name in (*before.given, *after.given) for k in columns_of(self.coding, name)})
        new, old = (partial(scenario.values, columns=columns) for scenario in (after, before))
        return _is_estimable(self.dependences[columns], new, old, replace(rows, coding=self.coding)) if columns else 1.0


def _is_estimable(
    dependences: Floats, after: Callable[[Design], Floats], before: Callable[[Design], Floats] | None, rows: Design
) -> Floats:
    steps = after(rows) if before is None else after(rows) - before(rows)
    return 1.0 * (np.abs(steps @ dependences).max(axis=-1) < _ROUNDING)
