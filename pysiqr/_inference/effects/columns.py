"""What is averaged for a column of the design: its effect, and whatever else is zero if it has none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Multiplier
from pysiqr._engine.terms import Term
from pysiqr._inference.effects.dictionary import MOST_LEVELS, Group, knot_count, knots_of, served_by
from pysiqr._inference.effects.scenarios import Change, CorrectedRows, Quantities
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import Moments

_TURNING = 0.5  # a link turns if its mean slope is under this share of its mean absolute slope
_FEWEST_POINTS, _MOST_POINTS = 3, 9  # at which a smooth term is tested for being flat


@dataclass(frozen=True)
class Contrast:
    """A change in a two-valued column, from `low` to `high`, while the rest of its factor's `levels` are zero."""

    column: int
    low: float
    high: float
    levels: Group

    def of(self, rows: CorrectedRows, known: float = 1.0) -> Quantities:
        """Return the change in the predictions."""
        is_changed = np.equal(self.levels, self.column)
        before, after = (Change(self.levels, is_changed * value) for value in (self.low, self.high))
        return rows.difference(before, after, known)


def with_factors_joined(moments: Moments, groups: Sequence[Group]) -> list[Group]:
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


def contrasts_of(moments: Moments, groups: Sequence[Group]) -> dict[int, Contrast]:
    """List the two-valued columns. Dummies of one term that exclude each other are a factor's levels."""
    found = {}
    for group in groups:
        levels = group if moments.are_levels(group) else ()
        for k in group:
            if moments.two_valued[k] and moments.high[k] > moments.low[k]:
                found[k] = Contrast(k, float(moments.low[k]), float(moments.high[k]), levels or (k,))
    return found


def turning_scale(index: Term, sample: Rows) -> float | None:
    """Return the mean size of a link's slope, if the link turns so that plain effects would cancel."""
    slopes = index.link.slope(sample.X @ index.beta)
    size = weighted.mean(np.abs(slopes), sample.weights)
    return size if abs(weighted.mean(slopes, sample.weights)) < _TURNING * size else None


def weighted_by_slope(index: Term, scale: float, rows: CorrectedRows) -> CorrectedRows:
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
