"""A survey's clusters, drawn within strata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import Rows, strata_of
from pysiqr._inference.dependence.base import FOLDS
from pysiqr._inference.dependence.clustered import Clustered, Jackknife, group_sums
from pysiqr._inference.sandwich import Sandwich, Scorer
from pysiqr._numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Stratified(Clustered):
    """Every stratum is in every sample, so only the differences between its clusters count.

    A cluster without rows in the fit was sampled all the same, and counts as a sum of zero. So the errors of a
    subpopulation allow for the chance in its size.

    A cluster that is alone in its stratum counts by its distance from zero, which is the mean of all. That errs on
    the safe side, and is the rule that R's survey package calls "adjust".

    Attributes
    ----------
    strata, sizes
        The sorted codes of the strata, and the number of clusters that were sampled in each.
    has_clusters
        If False, each row is a cluster.
    """

    strata: Ints
    sizes: Ints
    has_clusters: bool = True

    @classmethod
    def of(cls, sampled_ids: Ints, has_clusters: bool = True) -> Stratified:
        """Describe a survey by the distinct ids of all its clusters."""
        return cls(*np.unique(strata_of(sampled_ids), return_counts=True), has_clusters)

    def _placed(self, ids: Ints) -> tuple[Ints, Ints, Ints]:
        """Return each cluster's stratum; and for each such stratum, its clusters among `ids` and in the survey."""
        codes, strata, present = np.unique(strata_of(ids), return_inverse=True, return_counts=True)
        return strata, present, self.sizes[self.strata.searchsorted(codes)]

    def between(self, sums: Floats, ids: Ints, jackknife: Jackknife) -> Sandwich:
        """Centre the sums in each stratum. That also removes the first term of the jackknife."""
        strata, present, sizes = self._placed(ids)
        means, scale = group_sums(sums, strata) * ((sizes > 1) / sizes)[:, None], sizes / np.maximum(sizes - 1, 1)
        centred = sums - means[strata]
        variance = centred.T * scale[strata] @ centred + means.T * (scale * (sizes - present)) @ means
        # Empty clusters add no degrees of freedom, but a single cluster can be compared with them.
        dof = int(np.maximum(present - 1, sizes > 1).sum())
        note = f"Strata: {len(sizes)}"
        if lone := np.count_nonzero(sizes == 1):
            note += f"; {lone} with one cluster, centred at the overall mean"
        if empty := (sizes - present).sum():
            note += f"; {empty} {'clusters' if self.has_clusters else 'rows'} outside the fit count as zeros"
        return Sandwich(variance, max(dof, 1), len(ids) if self.has_clusters else None, note)

    def influences(self, scorer: Scorer, batches: Sequence[Batch], of_design: Floats, inverse: Floats) -> Floats:
        """Take the plain scores."""
        return super().influences(scorer, batches, of_design, 0 * inverse)

    def resample(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Draw one cluster fewer than each stratum has, and weight them up (Rao and Wu 1988)."""
        assert rows.cluster_ids is not None
        strata, present, sizes = self._placed(rows.cluster_ids)
        drawing = np.repeat(np.arange(len(sizes)), sizes - 1)
        ranks = rng.integers(sizes[drawing])  # in the stratum, whose empty clusters come last
        picked = ((np.cumsum(present) - present)[drawing] + ranks)[ranks < present[drawing]]
        factors = np.bincount(picked, minlength=len(strata)) * (sizes / np.maximum(sizes - 1, 1))[strata]
        factors = np.where(sizes[strata] > 1, factors, 2.0 * rng.integers(2, size=len(strata)))[rows.clusters]
        weights = factors if rows.weights is None else factors * rows.weights
        return replace(rows, weights=weights).take(np.flatnonzero(factors))

    def folds(self, rows: Rows, count: int = FOLDS) -> Ints:
        """Deal out whole clusters, stratum by stratum, so that each stratum is spread over the folds."""
        assert rows.cluster_ids is not None
        strata = strata_of(rows.cluster_ids)
        order = np.lexsort((np.random.default_rng(0).permutation(len(strata)), strata))
        return (np.argsort(order) % count)[rows.clusters]
