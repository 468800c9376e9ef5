"""Average effects on the prediction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Block
from pysiqr._inference.dependence import dependence_of
from pysiqr._inference.joint import Joint
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.response import mean_of


@dataclass(frozen=True)
class Contrast:
    """A change in a two-valued column, from `low` to `high`, while its factor's `others` are zero."""

    column: int
    low: float
    high: float
    others: tuple[int, ...]


def contrasts_of(moments: Moments, groups: Sequence[Sequence[int]]) -> tuple[Contrast, ...]:
    """List the two-valued columns. Dummies of one term that exclude each other are a factor's levels."""
    found = []
    for group in groups:
        levels = tuple(group) if moments.are_levels(group) else ()
        found += [
            Contrast(k, float(moments.low[k]), float(moments.high[k]), tuple(j for j in levels if j != k))
            for k in group
            if moments.two_valued[k] and moments.high[k] > moments.low[k]
        ]
    return tuple(found)


def column_effects(predictor: Predictor, rows: Block, contrasts: Sequence[Contrast]) -> Floats:
    """Return each column's mean slope, or its contrast's mean change per unit."""
    X, indexes, components = rows.X, predictor.indexes(rows.X), predictor.components
    linear, sensitivity = (
        np.zeros(X.shape[1]) if predictor.linear is None else predictor.linear,
        predictor.sensitivity(X),
    )
    effects = linear * weighted.mean(np.broadcast_to(sensitivity, len(X)), rows.weights)
    for component, u in zip(components, indexes, strict=True):
        effects += weighted.mean(component.link.slope(u) * sensitivity, rows.weights) * component.beta
    linear_part = X @ linear if contrasts else 0.0
    for contrast in contrasts:
        changed = [contrast.column, *contrast.others]
        if np.all(sensitivity == 1) and not any(component.beta[changed].any() for component in components):
            continue  # its coefficient is its effect
        means = []
        for value in (contrast.high, contrast.low):
            moves = np.eye(len(changed))[0] * value - X[:, changed]
            moved = [u + moves @ component.beta[changed] for component, u in zip(components, indexes, strict=True)]
            eta = replace(predictor.unbounded(), linear=None).eta(X, moved) + linear_part + moves @ linear[changed]
            eta = predictor.support.hold(eta)
            means.append(weighted.mean(mean_of(predictor.response, eta), rows.weights))
        effects[contrast.column] = (means[0] - means[1]) / (contrast.high - contrast.low)
    return effects


@dataclass(frozen=True)
class Average:
    """A quantity for each row, and the gradient of its mean in the parameters."""

    values: Floats
    gradient: Floats

    def __sub__(self, other: Average) -> Average:
        return Average(self.values - other.values, self.gradient - other.gradient)


@dataclass(frozen=True)
class Averager:
    """Averages predictions and their slopes over some rows, with standard errors if there is a `joint`."""

    predictor: Predictor
    joint: Joint | None
    rows: Block

    @cached_property
    def _shares(self) -> Floats:
        weights = np.ones(len(self.rows)) if self.rows.weights is None else self.rows.weights
        return weights / weights.sum()

    def level(self, X: Floats) -> Average:
        """Average the predictions for the rows, recoded as X."""
        return Average(self.predictor.at(X), self.joint.gradient(X, self._shares) if self.joint else np.empty(0))

    def slope(self, change: Floats) -> Average:
        """Average the derivatives along `change`."""
        X = self.rows.X
        gradient = self.joint.slope_gradient(X, change, self._shares) if self.joint else np.empty(0)
        return Average(self.predictor.slopes(X, change), gradient)

    def estimate(self, average: Average) -> tuple[float, float]:
        """Return the mean and its standard error, which allows for the parameters and for the sampling of the rows."""
        rows, mean = self.rows, float(average.values @ self._shares)
        if self.joint is None:
            return mean, np.nan
        batch = Batch.of_weights(rows)
        sampling = (
            dependence_of(rows.clusters is not None, None).total_variance((average.values - mean)[None], batch)[0, 0]
            / batch.total_weight**2
        )
        return mean, float(np.sqrt(self.joint.variance(average.gradient) + sampling))
