"""All that the package may ask of a kind of dependence, and independent rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, ClassVar

import numpy as np

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.rows import Parts, Responses, Rows, response_order
from pysiqr._inference.sandwich import Sandwich, ScoredRows, Scorer
from pysiqr._numerics.arrays import Floats, Ints, plus_diagonal
from pysiqr._numerics.matrices import gram, row_groups

FOLDS = 5


class Dependence(ABC):
    """How to sum influences, draw a resample and deal folds. Any clusters are in the rows themselves."""

    in_time_order: ClassVar[bool] = False
    is_clustered: ClassVar[bool] = False

    @abstractmethod
    def influence_sums(self, values: Floats, batch: Responses) -> Any:
        """Return what some neighbouring rows add to `variances`. The values have a column for each, and mean zero."""

    def variances(self, sums: Any) -> list[Floats]:
        """Return the variance of Σwᵢvᵢ, from the total of `influence_sums`; then that under each of two ways alone."""
        return [sums]

    @abstractmethod
    def resample(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Draw a bootstrap sample."""

    @abstractmethod
    def folds(self, rows: Rows, count: int = FOLDS) -> Ints:
        """Give each row a fold, so that the folds are about independent."""

    def sums(self, rows: ScoredRows, batch: Batch) -> Any:
        """Return what some neighbouring rows add to a sandwich's meat, in the pass that sums its bread."""
        return sum_squares(rows.design, rows.score, batch)

    def meat(
        self, sums: Any, scorer: Scorer, drawn: Batch, multiple: float, bread: Floats, by_cluster: Any
    ) -> Sandwich:
        """Return the variance of the design's scores, from `sums` over all rows. The rest is as in `sandwich`."""
        return Sandwich(sums)

    def sum_bread_and_meat(self, scorer: Scorer, batch: Batch) -> Parts:
        """Return ΣwcDDᵀ for the design D, and `sums`."""

        def of_chunk(chunk: Batch) -> Parts:
            rows = scorer.rows(chunk)
            return Parts([gram(rows.design, np.sqrt(rows.curvature) * root(chunk.weights)), self.sums(rows, chunk)])

        return reduce(add, map(of_chunk, batch.chunks()))

    def sandwich(
        self,
        scorer: Scorer,
        drawn: Batch,
        penalty: Floats,
        multiple: float = 1.0,
        totals: Parts | None = None,
        by_cluster: Any = None,
    ) -> Sandwich:
        """Sum over the rows `drawn`, each of which stands for a `multiple` of rows.

        `totals` and `by_cluster` are `sum_bread_and_meat` and the clusters' scores, if all rows were read for them.
        """
        curvature, sums = totals or self.sum_bread_and_meat(scorer, drawn)
        if totals is None and multiple > 1:
            curvature, sums = multiple * curvature, multiple * sums
        bread = plus_diagonal(scorer.model.in_parameters(curvature), penalty)
        found = self.meat(sums, scorer, drawn, multiple, bread, by_cluster)
        return replace(found, meat=scorer.model.in_parameters(found.meat), bread=bread)

    def influences(self, scorer: Scorer, batches: Sequence[Batch], of_design: Floats, inverse: Floats) -> Floats:
        """Return ``of_design`` times each row's design and score, corrected for leverage, for `influence_sums`.

        `inverse` is the bread's, in the design's coordinates.
        """
        return np.hstack([of_design @ rows.design * rows.score for rows in map(scorer.rows, batches)])


# Independent rows.

_MOST_SINGLE_DRAWS = 10**7  # of repeated rows; more are drawn as counts
_ROWS_PER_FOLD = 10  # with fewer different rows than this, the data are a table of counts, and copies are parted


def sum_squares(values: Floats, factors: Floats | float, rows: Responses) -> Floats:
    """Return Σsᵢsᵢᵀ for the scores ``factors * values``, which have a column for each row, under the rows' weights."""
    return gram(values, factors * root(rows.variance_weights))


@dataclass(frozen=True)
class Independent(Dependence):
    """Each row is drawn by itself, and so is each of the repeats that a frequency weight counts."""

    def influence_sums(self, values: Floats, batch: Responses) -> Floats:
        """See `Dependence.influence_sums`."""
        return sum_squares(values, 1.0, batch)

    def resample(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Draw rows with replacement."""
        n = len(rows)
        if rows.weights is None or not rows.frequency:
            return rows.take(rng.integers(n, size=n))
        ends = np.cumsum(rows.weights)
        total = int(ends[-1])
        if total <= _MOST_SINGLE_DRAWS:  # the very draws that the repeated rows would get
            counts = np.bincount(ends.searchsorted(rng.integers(total, size=total), "right"), minlength=n)
        else:
            counts = rng.multinomial(total, rows.weights / total)
        return replace(rows, weights=counts.astype(np.float64)).take(np.flatnonzero(counts))

    def folds(self, rows: Rows, count: int = FOLDS) -> Ints:
        """Deal out rows, in an order that does not depend on theirs. Copies of a row go together."""
        order = response_order(rows.X, rows.y)
        is_new = np.diff(row_groups(rows.X, rows.y)[order], prepend=-1) != 0
        is_new |= is_new.sum() < count * _ROWS_PER_FOLD
        fold = np.empty(len(rows), dtype=np.int64)
        fold[order] = (np.random.default_rng(0).permutation(is_new.sum()) % count)[np.cumsum(is_new) - 1]
        return fold
