"""All that the package may ask of a kind of dependence."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import Rows
from pysiqr._inference.scorer import RowSource, ScoredRows, Scorer
from pysiqr._numerics.arrays import Floats, Ints

FOLDS = 5


class ScoreSums(Protocol):
    """Products of scores, which add up over blocks of rows."""

    @property
    def total(self) -> Floats:
        """The variance of the scores' sum."""

    def __add__(self, later: Any) -> ScoreSums: ...


class Meat(NamedTuple):
    """The variance of the design's scores, its degrees of freedom, the number of any clusters, and a note on those."""

    variance: Floats
    dof: float = np.inf
    n_clusters: int | None = None
    note: str | None = None


class Dependence(ABC):
    """How to sum influences, draw a resample and deal folds. Any clusters are in the rows themselves."""

    in_time_order: ClassVar[bool] = False

    @abstractmethod
    def total_variance(self, values: Floats, batch: Batch) -> Floats:
        """Return the variance of Σwᵢvᵢ, for values of mean zero with a column for each row of the batch."""

    @abstractmethod
    def resample(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Draw a bootstrap sample."""

    @abstractmethod
    def folds(self, rows: Rows, count: int = FOLDS) -> Ints:
        """Give each row a fold, so that the folds are about independent."""

    @abstractmethod
    def sums(self, rows: ScoredRows, batch: Batch) -> ScoreSums:
        """Return what some neighbouring rows add to a sandwich's meat, in the pass that sums its bread."""

    def meat(self, summed: Floats, scorer: Scorer, source: RowSource, bread: Floats) -> Meat:
        """Finish the meat from the total of `sums`."""
        return Meat(summed)

    def influences(self, scorer: Scorer, batches: Sequence[Batch], of_design: Floats, inverse: Floats) -> Floats:
        """Return ``of_design`` times each row's design and score, corrected for leverage, for `total_variance`.

        `inverse` is the bread's, in the design's coordinates.
        """
        return np.hstack([of_design @ rows.design * rows.score for rows in map(scorer.rows, batches)])
