"""Independent rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.rows import Rows, response_order
from pysiqr._inference.dependence.base import FOLDS, Dependence
from pysiqr._inference.scorer import ScoredRows
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import gram, row_groups

_MOST_SINGLE_DRAWS = 10**7  # of repeated rows; more are drawn as counts
_ROWS_PER_FOLD = 10  # with fewer different rows than this, the data are a table of counts, and copies are parted


@dataclass(frozen=True)
class Squares:
    """`ScoreSums` of independent rows: Σsᵢsᵢᵀ."""

    total: Floats

    @classmethod
    def of(cls, values: Floats, factors: Floats | float, batch: Batch) -> Squares:
        """Sum the scores ``factors * values``, which have a column for each row, under the batch's weights."""
        return cls(gram(values, factors * root(batch.variance_weights)))

    def __add__(self, later: Squares) -> Squares:
        return Squares(self.total + later.total)


@dataclass(frozen=True)
class Independent(Dependence):
    """Each row is drawn by itself, and so is each of the repeats that a frequency weight counts."""

    def influence_sums(self, values: Floats, batch: Batch) -> Squares:
        """See `Dependence.influence_sums`."""
        return Squares.of(values, 1.0, batch)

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

    def sums(self, rows: ScoredRows, batch: Batch) -> Squares:
        """See `Dependence.sums`."""
        return Squares.of(rows.design, rows.score, batch)
