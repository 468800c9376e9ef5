"""Rows clustered in two crossed ways, such as by firm and by year."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._engine.rows import Rows, parts_of
from pysiqr._inference.dependence.base import FOLDS
from pysiqr._inference.dependence.clustered import Clustered, Jackknife, group_sums, plain_variance
from pysiqr._inference.sandwich import Sandwich
from pysiqr._numerics.arrays import Floats, Ints

_SINGULAR = 1e-12  # of the greatest eigenvalue


@dataclass(frozen=True)
class TwoWay(Clustered):
    """Rows that share either label may be dependent. The rows' own clusters are the cells, which share both."""

    def between(self, sums: Floats, ids: Ints, jackknife: Jackknife) -> Sandwich:
        """Add the variances of the two ways, less that of the cells (Cameron, Gelbach and Miller 2011)."""
        ways = parts_of(ids)
        one_way = tuple(plain_variance(jackknife(group_sums(sums, way), way)) for way in ways)
        cells = plain_variance(jackknife(sums, np.arange(len(ids))))
        first, second = (int(way.max()) + 1 for way in ways)
        fewer = min(first, second)
        variance = _positive_difference(one_way[0] + one_way[1], cells)
        return Sandwich(variance, fewer - 1, fewer, f"Clusters go two ways: {first} by {second}", one_way)

    def resample(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Draw the clusters of each way by themselves, as in Owen's (2007) pigeonhole bootstrap."""
        draws = np.ones(len(rows), dtype=np.int64)
        for way in _ways(rows):
            count = int(way.max()) + 1
            draws *= np.bincount(rng.integers(count, size=count), minlength=count)[way]
        return rows.take(np.repeat(np.arange(len(rows)), draws))

    def folds(self, rows: Rows, count: int = FOLDS) -> Ints:
        """Deal out whole clusters of the first way."""
        way = _ways(rows)[0]
        return (np.random.default_rng(0).permutation(int(way.max()) + 1) % count)[way]


def _ways(rows: Rows) -> list[Ints]:
    assert rows.cluster_ids is not None
    return [way[rows.clusters] for way in parts_of(rows.cluster_ids)]


def _positive_difference(both: Floats, cells: Floats) -> Floats:
    """Subtract, and raise to zero any variance that this leaves negative, as few clusters can.

    The axes are those along which the cells have unit variance, so that units do not matter.
    """
    size = np.sqrt(np.maximum(cells.diagonal(), 1e-300))
    scale = np.outer(size, size)
    values, axes = np.linalg.eigh(cells / scale)
    known = values > _SINGULAR * values[-1]
    root, inverse = axes[:, known] * np.sqrt(values[known]), axes[:, known] / np.sqrt(values[known])
    ratios, turns = np.linalg.eigh(inverse.T @ ((both - cells) / scale) @ inverse)
    shortfall = root @ turns * np.sqrt(np.maximum(-ratios, 0.0))
    return both - cells + scale * (shortfall @ shortfall.T)
