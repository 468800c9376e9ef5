"""What is averaged for each column of the design: its effect, and whatever else is zero if it has none."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from pysiqr._inference.effects.averages import Averager, Quantities
from pysiqr._inference.effects.dictionary import knot_count, knots_of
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
    """Yield, with their columns, the effects that would cancel in a plain average.

    Under a link that turns, these are the effects weighted by its slope. Under a smooth term, they are the steps
    of its effect curve, which then stand in for its mean slope.
    """
    correction = averager.correction
    rows, predictor = correction.rows, correction.predictor
    for component, u in zip(predictor.components, predictor.indexes(rows.X), strict=True):
        own = [k for k in columns if component.beta[k]]
        if own and not component.is_index:
            count = min(max(round(component.df), knot_count(correction.n) - 1), _MOST_POINTS)
            yield own[0], _steps(averager, own[0], knots_of(rows.X[:, own[0]], rows.weights, count, 0.5 / count))
            continue
        slopes = component.link.slope(u)
        if abs(weighted.mean(slopes, rows.weights)) < _TURNING * (size := weighted.mean(np.abs(slopes), rows.weights)):
            yield from column_effects(replace(averager, emphasis=slopes / size), own, contrasts).items()


def _steps(averager: Averager, column: int, points: Floats) -> Quantities:
    X, levels = np.array(averager.correction.rows.X), []
    for point in points:
        X[:, column] = point
        levels.append(averager.level(X, [column]))
    return Quantities.joined([level - levels[0] for level in levels[1:]])
