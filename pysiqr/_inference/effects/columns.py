"""What is averaged for each column of the design: its effect, and whatever else is zero if it has none."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from pysiqr._engine.predictor import Component
from pysiqr._engine.structure import Multiplier
from pysiqr._inference.effects.averages import Averager, Quantities
from pysiqr._inference.effects.dictionary import knot_count, knots_of, served_by
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import Moments

_TURNING = 0.5  # a link turns if its mean slope is under this share of its mean absolute slope
_MOST_POINTS = 9  # at which a smooth term is tested for being flat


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


def column_effects(averager: Averager, columns: Sequence[int], contrasts: Sequence[Contrast]) -> dict[int, Quantities]:
    """Return each column's slope, or the change over its contrast."""
    if not columns:
        return {}
    slopes = averager.slopes(np.array(columns))
    found = {k: slopes[place] for place, k in enumerate(columns)}
    wanted = [contrast for contrast in contrasts if contrast.column in found]
    X = np.array(averager.correction.rows.X, order="F") if wanted else np.empty((0, 0))
    for changed, own in groupby(wanted, lambda contrast: sorted([contrast.column, *contrast.others])):
        if averager.is_linear_in(changed):
            found |= {contrast.column: found[contrast.column] * (contrast.high - contrast.low) for contrast in own}
            continue
        observed, baseline = X[:, changed], None
        for contrast in own:
            if baseline is None:
                X[:, changed], X[:, contrast.column] = 0.0, contrast.low
                baseline = averager.level(X, changed)
            X[:, contrast.column] = contrast.high
            found[contrast.column] = averager.level(X, changed) - baseline
            X[:, contrast.column] = contrast.low
        X[:, changed] = observed
    return found


def hidden_effects(
    averager: Averager, columns: Sequence[int], contrasts: Sequence[Contrast]
) -> Iterator[tuple[int, Quantities]]:
    """Yield, with their columns, the effects that cancel in a plain average: under a link that turns, by its slope."""
    rows, predictor = averager.correction.rows, averager.correction.predictor
    for component, u in zip(predictor.components, predictor.indexes(rows.X), strict=True):
        own = [k for k in columns if component.beta[k] and component.is_index]
        slopes = component.link.slope(u)
        if abs(weighted.mean(slopes, rows.weights)) < _TURNING * (size := weighted.mean(np.abs(slopes), rows.weights)):
            yield from column_effects(replace(averager, emphasis=slopes / size), own, contrasts).items()


def curve_steps(averager: Averager, component: Component, baseline: Multiplier | None = None) -> Quantities:
    """Return the steps of a smooth term's effect curve, which are zero if it is flat.

    A level's are taken over its own rows, less those over any `baseline`'s. A varying coefficient's are regressed on
    what it multiplies.
    """
    correction, column = averager.correction, int(component.beta.argmax())
    rows, served = correction.rows, served_by(component, correction.rows)

    def over(by: Multiplier) -> Floats:
        values = by.of(rows.X)
        values -= 0.0 if by.is_level else weighted.mean(values, rows.weights)
        return values / (weighted.mean(values**2, rows.weights) or 1.0)

    if component.by is not None:
        averager = replace(averager, emphasis=over(component.by) - (0.0 if baseline is None else over(baseline)))
    count = min(max(round(component.df), knot_count(correction.n) - 1), _MOST_POINTS)
    return _steps(averager, column, knots_of(served.X[:, column], served.weights, count, 0.5 / count))


def _steps(averager: Averager, column: int, points: Floats) -> Quantities:
    X, levels = np.array(averager.correction.rows.X), []
    for point in points:
        X[:, column] = point
        levels.append(averager.level(X, [column]))
    return Quantities.joined([level - levels[0] for level in levels[1:]])
