"""A survey's clusters, drawn within strata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.cluster_ids import parts_of
from pysiqr._engine.rows import Rows
from pysiqr._inference.dependence.base import FOLDS, Meat
from pysiqr._inference.dependence.clustered import Clustered, Jackknife, group_sums
from pysiqr._inference.scorer import Scorer
from pysiqr._numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Stratified(Clustered):
    """Every stratum is in every sample, so only the differences between its clusters count.

    A cluster that is alone in its stratum counts by its distance from zero, which is the mean of all. That errs on
    the safe side, and is the rule that R's survey package calls "adjust". Without `has_clusters`, each row is one.
    """

    has_clusters: bool = True

    def between(self, sums: Floats, ids: Ints, jackknife: Jackknife) -> Meat:
        """Centre the sums in each stratum. That also removes the first term of the jackknife."""
        strata = parts_of(ids)[0]
        sizes = np.bincount(strata)
        others = np.maximum(sizes - 1, 1)
        centred = sums - (group_sums(sums, strata) * ((sizes > 1) / sizes)[:, None])[strata]
        lone = int(np.count_nonzero(sizes == 1))
        note = f"Strata: {len(sizes)}" + (f"; {lone} with one cluster, centred at the overall mean" if lone else "")
        variance = centred.T * (sizes / others)[strata] @ centred
        return Meat(variance, max(len(ids) - len(sizes), 1), len(ids) if self.has_clusters else None, note)

    def influences(self, scorer: Scorer, batches: Sequence[Batch], of_design: Floats, inverse: Floats) -> Floats:
        """Take the plain scores."""
        return super().influences(scorer, batches, of_design, 0 * inverse)

    def resample(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Draw one cluster fewer than each stratum has, and weight them up (Rao and Wu 1988)."""
        strata = _strata(rows)
        sizes, order = np.bincount(strata), np.argsort(strata, kind="stable")
        drawing = np.repeat(np.arange(len(sizes)), sizes - 1)
        picked = order[(np.cumsum(sizes) - sizes)[drawing] + rng.integers(sizes[drawing])]
        factors = np.bincount(picked, minlength=len(strata)) * (sizes / np.maximum(sizes - 1, 1))[strata]
        factors = np.where(sizes[strata] > 1, factors, 2.0 * rng.integers(2, size=len(strata)))[rows.clusters]
        weights = factors if rows.weights is None else factors * rows.weights
        return replace(rows, weights=weights).take(np.flatnonzero(factors))

    def folds(self, rows: Rows, count: int = FOLDS) -> Ints:
        """Deal out whole clusters, stratum by stratum, so that each stratum is spread over the folds."""
        strata = _strata(rows)
        order = np.lexsort((np.random.default_rng(0).permutation(len(strata)), strata))
        return (np.argsort(order) % count)[rows.clusters]


def _strata(rows: Rows) -> Ints:
    assert rows.cluster_ids is not None
    return parts_of(rows.cluster_ids)[0]
