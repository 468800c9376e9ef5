"""All that the package may ask of a kind of dependence, and independent rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.rows import Rows, response_order
from pysiqr._inference.scorer import ScoredRows, Scorer
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import gram, row_groups

# All that the package may ask of a kind of dependence.

FOLDS = 5


class ScoreSums(Protocol):
    """Products of scores, which add up over blocks of rows."""

    @property
    def total(self) -> Floats:
        """The variance of the scores' sum."""

    def __add__(self, later: Any) -> ScoreSums: ...


class Meat(NamedTuple):
    """The variance of the design's scores, its degrees of freedom, the number of any clusters, and a note on those.

    Under two-way clusters, `one_way` holds the variance under each way alone.
    """

    variance: Floats
    dof: float = np.inf
    n_clusters: int | None = None
    note: str | None = None
    one_way: tuple[Floats, ...] = ()


class Dependence(ABC):
    """How to sum influences, draw a resample and deal folds. Any clusters are in the rows themselves."""

    in_time_order: ClassVar[bool] = False
    is_clustered: ClassVar[bool] = False

    @abstractmethod
    def influence_sums(self, values: Floats, batch: Batch) -> Any:
        """Return what some neighbouring rows add to `variances`. The values have a column for each, and mean zero."""

    def variances(self, sums: Any) -> list[Floats]:
        """Return the variance of Σwᵢvᵢ, from the total of `influence_sums`; then that under each of two ways alone."""
        return [sums.total]

    @abstractmethod
    def resample(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Draw a bootstrap sample."""

    @abstractmethod
    def folds(self, rows: Rows, count: int = FOLDS) -> Ints:
        """Give each row a fold, so that the folds are about independent."""

    @abstractmethod
    def sums(self, rows: ScoredRows, batch: Batch) -> ScoreSums:
        """Return what some neighbouring rows add to a sandwich's meat, in the pass that sums its bread."""

    def meat(
        self, summed: Floats, scorer: Scorer, drawn: Batch, multiple: float, bread: Floats, by_cluster: Any
    ) -> Meat:
        """Finish the meat from the total of `sums`. The other arguments are those of `Sandwich.of`."""
        return Meat(summed)

    def influences(self, scorer: Scorer, batches: Sequence[Batch], of_design: Floats, inverse: Floats) -> Floats:
        """Return ``of_design`` times each row's design and score, corrected for leverage, for `influence_sums`.

        `inverse` is the bread's, in the design's coordinates.
        """
        return np.hstack([of_design @ rows.design * rows.score for rows in map(scorer.rows, batches)])


# Independent rows.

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
