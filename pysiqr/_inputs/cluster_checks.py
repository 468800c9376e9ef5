"""Designs in which clustered errors are far too small, however many clusters there are."""

import numpy as np

from pysiqr._engine.cluster_ids import ways_of
from pysiqr._engine.rows import Blocks, Rows
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.soundness import RARE_ROWS
from pysiqr._inputs.wording import abridged
from pysiqr._numerics.arrays import spread_positions
from pysiqr._numerics.moments import Moments
from pysiqr.exceptions import StandardErrorWarning, Warnings

_EXAMINED_ROWS = 20_000
# Clusters are too unequal if they count as fewer equal ones than this, and than their number over _UNEQUAL.
_FEWEST_EFFECTIVE, _UNEQUAL = 10, 3
_CONFINED = 3  # a dummy whose value occurs in no more clusters has no usable standard error
_NAMED = 5  # the most that a message lists


def cluster_warnings(blocks: Blocks, moments: Moments, coding: Coding) -> Warnings:
    """Warn where a few clusters carry the whole fit, or a dummy. The fit absorbs their noise, so no score shows it."""
    rows = blocks.take(spread_positions(moments.rows, _EXAMINED_ROWS))
    assert rows.clusters is not None
    sizes = np.bincount(rows.clusters, rows.weights)
    shares = sizes / sizes.sum()
    count, effective = np.count_nonzero(sizes), 1 / (shares @ shares)
    problems = []
    if effective < min(_FEWEST_EFFECTIVE, count / _UNEQUAL):
        problems.append(
            f"The clusters differ so much in size that they count as about {effective:.0f}; the largest is "
            f"{shares.max():.0%} of the data. Standard errors can be far too small. Use smaller clusters, if you can."
        )
    dummies = set(np.flatnonzero(moments.two_valued).tolist()) & set(coding.structure.fitted_columns)
    terms = [group for group in coding.groups if dummies.issuperset(group) and not _are_fixed_effects(rows, group)]
    confined = [coding.describe(k) for group in terms for k in group if count > _CONFINED and _is_confined(rows, k)]
    if confined:
        named = abridged(confined, _NAMED)
        problems.append(
            f"Some dummies take one of their values in at most {_CONFINED} clusters: {named}. The noise of those "
            "cannot be told from their effects, which get no interval or p-value. Use them only as controls, or merge "
            "levels."
        )
    return tuple(map(StandardErrorWarning, problems))


def _are_fixed_effects(rows: Rows, dummies: tuple[int, ...]) -> bool:
    """Tell whether some dummies give most clusters a level of their own. Nobody reads their effects."""
    assert rows.clusters is not None
    if len(dummies) <= _CONFINED:
        return False
    levels = rows.X[:, dummies] @ np.arange(1, len(dummies) + 1)
    return any(len(np.unique(levels)) > len(np.unique(way)) / 2 for way in ways_of(rows.clusters, rows.cluster_ids))


def _is_confined(rows: Rows, column: int) -> bool:
    assert rows.clusters is not None
    first = rows.X[:, column] == rows.X[0, column]
    sides = rows.clusters[first], rows.clusters[~first]
    return any(len(side) > RARE_ROWS and np.count_nonzero(np.bincount(side)) <= _CONFINED for side in sides)
