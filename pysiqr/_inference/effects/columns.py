"""What is averaged for each column of the design: its effect, and whatever else is zero if it has none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from pysiqr._engine.predictor import Component
from pysiqr._engine.structure import Multiplier
from pysiqr._inference.effects.averages import Averager, Averages, Quantities
from pysiqr._inference.effects.dictionary import knot_count, knots_of, served_by
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.compact import compacted
from pysiqr._numerics.matrices import ranges, with_values
from pysiqr._numerics.moments import Moments

_TURNING = 0.5  # a link turns if its mean slope is under this share of its mean absolute slope
_FEWEST_POINTS, _MOST_POINTS = 3, 9  # at which a smooth term is tested for being flat


@dataclass(frozen=True)
class Contrast:
    """A change in a two-valued column, from `low` to `high`, while the rest of its factor's `levels` are zero."""

    column: int
    low: float
    high: float
    levels: tuple[int, ...]


def contrasts_of(moments: Moments, groups: Sequence[Sequence[int]]) -> tuple[Contrast, ...]:
    """List the two-valued columns. Dummies of one term that exclude each other are a factor's levels."""
    found = []
    for group in groups:
        levels = tuple(group) if moments.are_levels(group) else ()
        found += [
            Contrast(k, float(moments.low[k]), float(moments.high[k]), levels or (k,))
            for k in group
            if moments.two_valued[k] and moments.high[k] > moments.low[k]
        ]
    return tuple(found)


def column_effects(averager: Averager, columns: Sequence[int], contrasts: Sequence[Contrast]) -> Averages:
    """Return each column's mean slope, or the mean change over its contrast."""
    concurved = averager.correction.dictionary.concurved
    plain, others = [k for k in columns if k not in concurved], [k for k in columns if k in concurved]
    found = _column_effects(averager, plain, contrasts)
    if not others:
        return found
    rest = _column_effects(averager.without_concurvity, others, contrasts)
    return Averages.joined([found, rest]).take([(plain + others).index(k) for k in columns])


def _column_effects(averager: Averager, columns: list[int], contrasts: Sequence[Contrast]) -> Averages:
    places = {k: place for place, k in enumerate(columns)}
    found, wanted = averager.slopes(np.array(columns, dtype=np.int64)), [c for c in contrasts if c.column in places]
    X = compacted(averager.X) if wanted else averager.X

    for changed, own in groupby(wanted, lambda contrast: contrast.levels):
        if averager.is_linear_in(changed):
            for contrast in own:
                found.put(places[contrast.column], found[places[contrast.column]] * (contrast.high - contrast.low))
            continue
        baseline = None
        for contrast in own:
            is_own = np.equal(changed, contrast.column)
            baseline = baseline or averager.level(with_values(X, changed, is_own * contrast.low), changed)
            level = averager.level(with_values(X, changed, is_own * contrast.high), changed)
            found.put(places[contrast.column], level - baseline)
    averages = averager.averages(found, np.isin(columns, [contrast.column for contrast in wanted]).tolist())
    # These rows can be a sample that has missed a rare level.
    is_constant = ranges(averager.correction.rows.X)[columns] == 0
    return replace(averages, effective_n=np.where(is_constant, np.nan, averages.effective_n))


def hidden_effects(averager: Averager, index: Component, contrasts: Sequence[Contrast]) -> Averages | None:
    """Return an index's effects weighted by its link's slope, if that turns so that plain ones would cancel."""
    slopes, weights = index.link.slope(averager.X @ index.beta), averager.correction.rows.weights
    if abs(weighted.mean(slopes, weights)) >= _TURNING * (size := weighted.mean(np.abs(slopes), weights)):
        return None
    return column_effects(replace(averager, multiples=slopes / size), np.flatnonzero(index.beta).tolist(), contrasts)


def curve_steps(averager: Averager, smooth: Component, baseline: Multiplier | None = None) -> Averages:
    """Return the steps of a smooth term's effect curve, which are zero if it is flat.

    A level's are taken over its own rows, less those over any `baseline`'s. A varying coefficient's are regressed on
    what it multiplies.
    """
    correction, column = averager.correction, int(smooth.beta.argmax())
    rows, served = correction.rows, served_by(smooth, correction.rows)

    def over(by: Multiplier) -> Floats:
        values = by.of(rows.X)
        values -= 0.0 if by.is_level else weighted.mean(values, rows.weights)
        return values / (weighted.mean(values**2, rows.weights) or 1.0)

    averager = averager.without_concurvity if column in correction.dictionary.concurved else averager
    if smooth.by is not None:
        averager = replace(averager, multiples=over(smooth.by) - (0.0 if baseline is None else over(baseline)))
    count = min(max(round(smooth.df), knot_count(correction.n) - 1, _FEWEST_POINTS), _MOST_POINTS)
    X, levels = np.array(rows.X), []
    for point in knots_of(served.X[:, column], served.weights, count, 0.5 / count):
        X[:, column] = point
        levels.append(averager.level(X, [column]))
    return averager.averages(Quantities.joined([level - levels[0] for level in levels[1:]]))
