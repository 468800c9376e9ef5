"""All rows, the samples drawn from them, and what the fits of every loss share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import TypeVar

import numpy as np

from pysiqr._engine.batch import CHUNK_ROWS, Batch, Scaling, chunk_rows
from pysiqr._engine.fitting.dependent_rows import groups_of
from pysiqr._engine.fitting.problem import Problem
from pysiqr._engine.fitting.spread import Spread, with_spread
from pysiqr._engine.fitting.starts import pilot_size
from pysiqr._engine.fitting.tuning import MANY_COLUMNS
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Blocks, Rows, WhitenedRows
from pysiqr._engine.structure import Structure
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._numerics.matrices import gram, stored_a_row
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.weighted import FAR_GAP, far_limit

S = TypeVar("S")

SAMPLE_ROWS = 20_000  # the model is chosen and tuned on this many rows
# The sample is cut from a draw of at most this size by the rows' values, so up to here their order is immaterial.
_DRAW_ROWS, _DRAW_CELLS = 100_000, 2_000_000
_BATCH_CHUNKS, _BATCH_CELLS = 8, 200_000  # a batch is as long as it can be while its columns stay in the cache
_NEAR = 0.75  # of the limit on y, which is twice as far out as any other response
TYPICAL = 0.15  # a draw stands in for all rows where its variances are within this share of theirs


@dataclass(frozen=True)
class Data:
    """The rows to fit.

    Attributes
    ----------
    draw : Rows
        All rows or, of very many, some from all over the data.
    problem : Problem
        The sample.
    """

    blocks: Blocks
    moments: Moments
    scaling: Scaling
    draw: WhitenedRows
    problem: Problem

    @classmethod
    def of(cls, blocks: Blocks, moments: Moments, structure: Structure, *starts: Floats, search: bool = True) -> Data:
        """Draw the samples and prepare the search for a start, with the given coefficients among the candidates."""
        p = len(moments.mean) - 1
        sample_size = max(SAMPLE_ROWS, pilot_size(p))
        positions = spread_positions(moments.rows, max(sample_size, min(_DRAW_ROWS, _DRAW_CELLS // p)))
        draw = WhitenedRows.of(blocks.take(positions), moments)
        sample = draw.sample(sample_size)
        scaling = Scaling.of(moments, sample, structure)
        given = tuple(np.append(0.0, start * scaling.scale) for start in starts)
        whitening = draw.whitening * scaling.scale[:, None] if len(sample) == moments.rows else None
        problem = Problem.of(scaling.batch(sample), structure, scaling, given, search, whitening)
        return cls(blocks, moments, scaling, draw, problem)

    def with_structure(self, structure: Structure) -> Data:
        """Prepare the same rows for another model."""
        old = self.problem
        return replace(self, problem=Problem.of(old.batch, structure, old.scaling, old.starts, True))

    def winsorised_for(self, loss: Loss) -> Data:
        """Move absurd responses in, if the loss sees only their side. They would drown every comparison of losses."""
        if not loss.is_robust:
            return self
        batch, scaling, moments = self.problem.batch, self.scaling, self.moments
        limit = far_limit(sizes := np.abs(batch.y))
        extreme = max(moments.high[-1] - scaling.y_centre, scaling.y_centre - moments.low[-1]) / scaling.y_scale
        if sizes.max() <= limit and extreme <= FAR_GAP * limit:
            return self
        scaling = replace(scaling, y_limit=limit)
        problem = replace(self.problem, batch=replace(batch, y=batch.y.clip(-limit, limit)), scaling=scaling)
        return replace(self, scaling=scaling, problem=problem)

    def hides_from(self, model: Model) -> bool:
        """Tell whether a model comes near a response that was moved in, as it does in a rare group of huge values."""
        return self.scaling.y_limit < np.inf and self.total(partial(_count_near, model, self.scaling.y_limit), None) > 0

    @property
    def multiple(self) -> float:
        """How many rows each of the draw stands for."""
        return self.moments.rows / len(self.draw)

    @cached_property
    def drawn(self) -> Batch:
        """The draw, standardised."""
        return self.problem.batch if len(self.problem.batch) == len(self.draw) else self.scaling.batch(self.draw)

    @property
    def cell_key(self) -> Floats:
        """A combination of `Batch.columns` that tells rows apart if they differ in any fitted column."""
        key, columns = np.zeros(len(self.scaling.scale) + 1), np.add(self.problem.structure.fitted_columns, 1)
        key[columns] = np.random.default_rng(0).normal(size=len(columns))
        return key

    @cached_property
    def is_saturated(self) -> bool:
        """Whether the linear regression has a coefficient for each distinct row of the draw, as for crossed factors."""
        size = len(self.problem.structure.line_columns) + 1
        if groups_of(self.cell_key @ self.problem.batch.columns).max() >= size:  # the sample says so sooner
            return False
        return bool(groups_of(self.cell_key @ self.drawn.columns).max() + 1 == size)

    def mean_squares(self) -> Floats | None:
        """Return the mean cross-products of the sample's ``columns``, if they are dear and the moments hold them."""
        batch, scale = self.problem.batch, self.scaling.scale
        is_dear = stored_a_row(batch.columns.T) > MANY_COLUMNS
        if not is_dear or len(batch) < self.moments.rows or batch.weights is not None:
            return None
        squares = np.outer(means := self.scaling.column_means, means)
        squares[1:, 1:] += self.moments.scatter[:-1, :-1] / np.outer(scale, len(batch) * scale)
        return squares

    @cached_property
    def draw_is_typical(self) -> bool:
        """Whether X varies in the draw as in all rows, in every direction. It does not if it misses a rare level."""
        moments = self.draw.moments()
        return self._is_typical(moments.scatter[:-1, :-1] / moments.n)

    @cached_property
    def sample_is_typical(self) -> bool:
        """Whether the same holds for the sample."""
        columns, scale = self.problem.batch.columns, self.scaling.scale
        squares = gram(columns) / columns.shape[1]
        return self._is_typical((squares - np.outer(squares[0], squares[0]))[1:, 1:] * np.outer(scale, scale))

    def _is_typical(self, covariance: Floats) -> bool:
        whole = self.moments.scatter[:-1, :-1] / self.moments.n
        if (np.abs(covariance.diagonal() - whole.diagonal()) > TYPICAL * whole.diagonal()).any():
            return False
        variances = np.linalg.eigvalsh(self.draw.whitening.T @ covariance @ self.draw.whitening)
        return bool(np.abs(variances - 1).max() < TYPICAL)

    def total(self, function: Callable[[Batch], S], spread: Spread | None) -> S:
        """Add up ``function(batch)`` over all rows."""
        if self.multiple == 1:
            return function(with_spread(self.drawn, spread))
        return self.blocks.total(partial(total_of_block, function, self.scaling, spread))


def _count_near(model: Model, limit: float, batch: Batch) -> int:
    outwards = np.sign(batch.y) * model.predict(batch.columns)
    return int(np.count_nonzero((np.abs(batch.y) == limit) & (outwards > _NEAR * limit)))


def total_of_block(function: Callable[[Batch], S], scaling: Scaling, spread: Spread | None, block: Rows) -> S:
    """Add up ``function(batch)`` over a block."""
    return reduce(add, map(function, batches_of(block, scaling, spread)))


def batches_of(block: Rows, scaling: Scaling, spread: Spread | None) -> Iterator[Batch]:
    """Standardise a block, which may be empty, a few rows at a time."""
    size = max(CHUNK_ROWS * min(_BATCH_CELLS // (CHUNK_ROWS * block.X.shape[1]), _BATCH_CHUNKS), chunk_rows(block.X))
    for start in range(0, len(block) or 1, size):
        yield with_spread(scaling.batch(block.take(slice(start, start + size))), spread)
