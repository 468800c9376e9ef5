"""A fit corrected on some of its rows, and the effects of its variables there."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from pysiqr._inference.effects.averages import Averager, Averages, Quantities
from pysiqr._inference.effects.columns import Contrast, column_effects
from pysiqr._inference.effects.correction import correct
from pysiqr._inference.estimate import Estimate
from pysiqr._inputs.design import Design
from pysiqr._inputs.formula.smooths import SmoothTerm
from pysiqr._inputs.variables import Continuous, Discrete, labels_of, variables_of
from pysiqr._numerics.weighted import Distribution

Variable: TypeAlias = Continuous | Discrete


@dataclass(frozen=True)
class Corrected:
    """A fit with the rows over which its effects are averaged. `contrasts` are those of its two-valued columns."""

    estimate: Estimate
    design: Design
    contrasts: tuple[Contrast, ...]

    @cached_property
    def columns(self) -> list[int]:
        """The columns that have a coefficient, which an empty index's stand-in has not."""
        structure = self.design.coding.structure
        return structure.fitted_columns if self.estimate.beta.any() else list(structure.linear)

    @property
    def smooths(self) -> Sequence[SmoothTerm]:
        """The smooth terms."""
        return self.design.coding.formula.smooths if self.design.coding.formula else ()

    @cached_property
    def averager(self) -> Averager:
        """Averages over the corrected model."""
        coding, fitted, estimate = self.design.coding, set(self.columns), self.estimate
        groups = [tuple(k for k in group if k in fitted) for group in coding.groups]
        terms = coding.formula.terms if coding.formula else ()
        mains = [group for k, group in enumerate(groups) if group and not (terms and len(terms[k].variables) > 1)]
        rows, groups = self.design.block(), [*filter(None, groups)]
        cycles = {own.column: own.options.ends for own in self.smooths if own.options.ends}
        return Averager(correct(estimate.predictor, estimate.h, estimate.loss, rows, groups, mains, cycles))

    @cached_property
    def variables(self) -> list[Variable]:
        """Those that have an effect."""
        fitted = set(self.columns)
        return [variable for variable in variables_of(self.design) if not fitted.isdisjoint(variable.columns)]

    @cached_property
    def _uses(self) -> Counter[int]:
        return Counter(k for variable in self.variables for k in variable.columns)

    @cached_property
    def _labels(self) -> list[Any]:
        return labels_of(self.design.coding)

    @cached_property
    def _two_valued(self) -> set[int]:
        return {contrast.column for contrast in self.contrasts}

    def has_own_columns(self, variable: Variable) -> bool:
        """Tell whether a variable has a column for each of its effects, which no other variable enters."""
        return len(names_of(variable)) == len(variable.columns) and all(self._uses[k] == 1 for k in variable.columns)

    def is_its_columns(self, variable: Variable) -> bool:
        """Tell whether a variable's effects are just those of its columns, as with a bare column or dummies."""
        return (
            self.has_own_columns(variable)
            and names_of(variable) == [self._labels[k] for k in variable.columns]
            and (len(variable.columns) == 1 or self._two_valued.issuperset(variable.columns))
        )

    def effects(self, variables: Sequence[Variable], averager: Averager, design: Design) -> Averages:
        """Return the effects of some variables, in their order, for the rows of `design` as `averager` takes them."""
        quick = [self.is_its_columns(variable) for variable in variables]
        bare = [k for variable, own in zip(variables, quick, strict=True) if own for k in variable.columns]
        parts, first = [column_effects(averager, bare, self.contrasts)], {True: 0, False: len(bare)}
        places: list[int] = []
        for variable, own in zip(variables, quick, strict=True):
            if not own:
                parts.append(self._effects_of(variable, averager, design))
            count = len(names_of(variable))
            places += range(first[own], first[own] + count)
            first[own] += count
        return Averages.joined(parts).take(places)

    def _effects_of(self, variable: Variable, averager: Averager, design: Design) -> Averages:
        averager = averager_for(variable, averager)
        quantities = Quantities.joined(list(self._quantities(variable, averager, design)))
        return averager.averages(quantities, isinstance(variable, Discrete))

    def _quantities(self, variable: Variable, averager: Averager, design: Design) -> Iterator[Quantities]:
        columns = variable.columns
        if isinstance(variable, Discrete):
            baseline = averager.level(variable.baseline(design), columns)
            yield from (averager.level(code(design), columns) - baseline for code in variable.values)
        elif (change := variable.derivative(design)[:, columns]).any():
            yield averager.slopes(np.array(columns), change).summed()
        else:  # it enters only through steps, so take the change between its quartiles, per unit
            distribution = self.distribution(variable)
            low, high = distribution.quantiles([0.25, 0.75])
            if np.array_equal(variable.at(low, design), variable.at(high, design)):  # no step lies between them
                low, high = distribution.values[[0, -1]]
            at_high, at_low = (averager.level(variable.at(value, design), columns) for value in (high, low))
            yield (at_high - at_low) * (1 / (high - low))

    def distribution(self, variable: Continuous) -> Distribution:
        """Return that of a variable's values in the rows."""
        seen, weights = ~np.isnan(variable.observed), self.design.weights
        return Distribution(variable.observed[seen], None if weights is None else weights[seen])

    def on(self, members: np.ndarray) -> Corrected:
        """Correct the same fit on some of the rows alone."""
        return replace(self, design=self.design.take(np.flatnonzero(members)))


def names_of(variable: Variable) -> list[Any]:
    """Return the labels of a variable's effects."""
    return variable.names if isinstance(variable, Discrete) else [variable.name]


def averager_for(variable: Variable, averager: Averager) -> Averager:
    """Choose the correction that can tell what moving this variable does.

    One that moves a column without another that is a function of it, as x² is of x, leaves the curve on which the
    rows lie. Only the model says what happens there.
    """
    is_torn = len(variable.columns) == 1 and variable.columns[0] in averager.correction.dictionary.concurved
    return averager.without_concurvity if is_torn else averager
