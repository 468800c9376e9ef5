"""All rows, the samples drawn from them, and what the fits of every loss share."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import TypeVar

import numpy as np

from pysiqr._engine.batch import CHUNK_ROWS, Batch, Scaling, chunk_rows
from pysiqr._engine.fitting.candidate import Spread, with_spread
from pysiqr._engine.fitting.starts import StartSearch, pilot_size
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.panel import split_rows
from pysiqr._engine.rows import Blocks, Passes, Rows, WhitenedRows
from pysiqr._engine.smooths import SMOOTHS
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import Index, Spline, lag_curvature
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._numerics.matrices import gram, random_weights, row_groups, rows_of
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.positive_definite import inverse_root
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
    """The rows and the model's structure. Coefficients here are on the rows of `Batch.columns`.

    Attributes
    ----------
    draw : Rows
        All rows or, of very many, a subsample from all over the data.
    sample : Batch
        The draw, or a subsample of it, on which the model is chosen and tuned.
    starts : tuple of ndarray
        Coefficients that join every search for a direction.
    whitenings : dict
        `Spline.whitening` for each set of columns.
    searched : ndarray, optional
        For a single index, the search's best direction, which does not depend on the loss.
    """

    blocks: Blocks
    moments: Moments
    scaling: Scaling
    structure: Structure
    draw: WhitenedRows
    sample: Batch
    starts: tuple[Floats, ...]
    whitenings: dict[tuple[int, ...], Floats]
    searched: Floats | None

    @classmethod
    def of(cls, blocks: Blocks, moments: Moments, structure: Structure, *starts: Floats, search: bool = True) -> Data:
        """Draw the samples and prepare the search for a start, with the given coefficients among the candidates."""
        p = len(moments.mean) - 1
        sample_size = max(SAMPLE_ROWS, pilot_size(p))
        draw_size = max(sample_size, min(_DRAW_ROWS, _DRAW_CELLS // p))
        if structure.units is None:
            draw = WhitenedRows.of(blocks.take(spread_positions(moments.rows, draw_size)), moments)
            sample = draw.sample(sample_size)
        else:
            draw = WhitenedRows.of(blocks.take_units(structure.units, draw_size / moments.rows), moments)
            sample = draw.take_units(structure.units, sample_size / moments.rows)
        scaling = Scaling.of(moments, sample, structure)
        given = tuple(np.append(0.0, start * scaling.scale) for start in starts)
        whitening = draw.whitening * scaling.scale[:, None] if len(sample) == moments.rows else None
        batch = scaling.batch(sample)
        prepared = _prepare_search(batch, structure, given, search, whitening)
        return cls(blocks, moments, scaling, structure, draw, batch, given, *prepared)

    def with_structure(self, structure: Structure) -> Data:
        """Prepare the same rows for another model."""
        whitenings, searched = _prepare_search(self.sample, structure, self.starts, search=True)
        return replace(self, structure=structure, whitenings=whitenings, searched=searched)

    def with_guessed_start(self) -> Data:
        """Replace the search for a lone index by the far quicker `StartSearch.guess`."""
        alpha = np.zeros(len(self.sample.columns))
        for columns in self.structure.indices:
            places, search = np.add(columns, 1), StartSearch(_rows_of(self.sample, columns, self.sample.y))
            alpha[places] = search.guess(*(start[places] for start in self.starts))
        return replace(self, searched=alpha)

    def columns_of(self, origin: int) -> tuple[int, ...]:
        """Return the columns of a term of the structure; beyond its terms, those of a further index."""
        terms = self.structure.terms
        return terms[origin] if origin < len(terms) else self.structure.indices[-1]

    def search(self, origin: int, response: Floats) -> Floats:
        """Search a term's columns for the index that best explains the response."""
        if self.searched is not None and origin < len(self.structure.indices):
            return self.searched
        columns = self.columns_of(origin)
        search = StartSearch(_rows_of(self.sample, columns, response))
        return _best(search, self.sample, columns, self.starts)

    def line(self, origin: int, alpha: Floats, slope: float) -> Spline:
        """Return a curve of the structure, or a further index, with a straight link."""
        structure, columns = self.structure, self.columns_of(origin)
        given = np.append(0, np.add(columns, 1)), alpha, self.whitenings[columns], slope
        if not len(structure.indices) <= origin < len(structure.terms):
            index = Index.line(*given, scaling=self.scaling, origin=origin, monotone=structure.monotone)
            return self._with_options(index, columns)
        options, monotone = (
            structure.options_of(origin - len(structure.indices)),
            structure.monotone and not structure.indices,
        )
        return SMOOTHS[options.kind].line(
            *given, scaling=self.scaling, origin=origin, monotone=monotone, options=options
        )

    def _with_options(self, index: Index, columns: tuple[int, ...]) -> Index:
        """Give an index the smooth lags and the signs of its columns."""
        structure, given = self.structure, dict(self.structure.signs)
        lags = [each for each in structure.lags if all(column in columns for column, _ in each)]
        if lags:
            index = replace(index, curvature=np.vstack([lag_curvature(each, self.scaling.scale) for each in lags]))
        signs = np.bincount(np.add(columns, 1), [given.get(column, 0) for column in columns], len(index.alpha))
        return index.with_signs(signs.astype(np.float64)) if np.count_nonzero(signs) > 1 else index

    def winsorised_for(self, loss: Loss) -> Data:
        """Move absurd responses in, if the loss sees only their side. They would drown every comparison of losses."""
        if not loss.is_robust:
            return self
        batch, scaling, moments = self.sample, self.scaling, self.moments
        limit = far_limit(sizes := np.abs(batch.y))
        extreme = max(moments.high[-1] - scaling.y_centre, scaling.y_centre - moments.low[-1]) / scaling.y_scale
        if sizes.max() <= limit and extreme <= FAR_GAP * limit:
            return self
        sample = replace(batch, y=batch.y.clip(-limit, limit))
        return replace(self, scaling=replace(scaling, y_limit=limit), sample=sample)

    def hides_from(self, model: Model) -> Passes[bool]:
        """Tell whether a model comes near a response that was moved in, as it does in a rare group of huge values."""
        limit = self.scaling.y_limit
        return limit < np.inf and (yield from self.total(partial(_count_near, model, limit), None)) > 0

    @property
    def multiple(self) -> float:
        """How many rows each of the draw stands for."""
        return self.moments.rows / len(self.draw)

    @cached_property
    def drawn(self) -> Batch:
        """The draw, standardised."""
        return self.sample if len(self.sample) == len(self.draw) else self.scaling.batch(self.draw)

    @property
    def mean_squares(self) -> Floats | None:
        """The mean products of the sample's columns, if the moments give them and its rows count alike in a Hessian."""
        sample, scaling, moments = self.sample, self.scaling, self.moments
        if sample.weights is not None or sample.n_units or scaling.response != "identity" or len(sample) < moments.rows:
            return None
        squares = np.outer(scaling.column_means, scaling.column_means)
        squares[1:, 1:] += moments.scatter[:-1, :-1] / np.outer(moments.n * scaling.scale, scaling.scale)
        return squares

    @property
    def cell_key(self) -> Floats:
        """A combination of `Batch.columns` that tells rows apart if they differ in any fitted column."""
        key, columns = np.zeros(len(self.scaling.scale) + 1), np.add(self.structure.fitted_columns, 1)
        key[columns] = random_weights(len(columns))
        return key

    @cached_property
    def is_saturated(self) -> bool:
        """Whether the linear regression has a coefficient for each distinct row of the draw, as for crossed factors."""
        size = len(self.structure.line_columns) + 1
        if self.structure.units is not None or not self.structure.contains_line:
            return False
        first = rows_of(self.sample.columns.T, slice(size + 1))
        if row_groups((first @ self.cell_key)[:, None]).max() >= size:  # a few rows mostly settle it
            return False
        return bool(row_groups((self.cell_key @ self.drawn.columns)[:, None]).max() + 1 == size)

    @cached_property
    def draw_is_typical(self) -> bool:
        """Whether X varies in the draw as in all rows, in every direction. It does not if it misses a rare level."""
        moments = self.draw.moments()
        return self._is_typical(moments.scatter[:-1, :-1] / moments.n)

    @cached_property
    def sample_is_typical(self) -> bool:
        """Whether the same holds for the sample."""
        columns, scale = self.sample.columns, self.scaling.scale
        squares = gram(columns) / columns.shape[1]
        return self._is_typical((squares - np.outer(squares[0], squares[0]))[1:, 1:] * np.outer(scale, scale))

    def _is_typical(self, covariance: Floats) -> bool:
        whole = self.moments.scatter[:-1, :-1] / self.moments.n
        if (np.abs(covariance.diagonal() - whole.diagonal()) > TYPICAL * whole.diagonal()).any():
            return False
        variances = np.linalg.eigvalsh(self.draw.whitening.T @ covariance @ self.draw.whitening)
        return bool(np.abs(variances - 1).max() < TYPICAL) and (self.structure.units is None or self._agree_within)

    @property
    def _agree_within(self) -> bool:
        """Whether X varies within units in the sample as in the draw. The draw is then nearer still to all rows."""
        if 2 * len(self.sample) > len(self.draw):
            return False
        fitted = np.add(self.structure.fitted_columns, 1)
        sample, draw = (gram(each.within(each.columns, 1.0)[fitted]) / len(each) for each in (self.sample, self.drawn))
        root = inverse_root(draw)
        return root is not None and bool(np.abs(np.linalg.eigvalsh(root.T @ sample @ root) - 1).max() < TYPICAL)

    def total(self, function: Callable[[Batch], S], spread: Spread | None) -> Passes[S]:
        """Add up ``function(batch)`` over all rows."""
        if self.multiple == 1:
            return function(with_spread(self.drawn, spread))
        return (yield partial(total_of_block, function, self.scaling, spread))


def _prepare_search(
    batch: Batch, structure: Structure, starts: tuple[Floats, ...], search: bool, full_whitening: Floats | None = None
) -> tuple[dict[tuple[int, ...], Floats], Floats | None]:
    """Return `Data.whitenings`; and for a single index, if asked to `search`, its starting direction.

    `full_whitening` is the whitening of all columns, if the batch is centred and that is at hand.
    """
    whitenings: dict[tuple[int, ...], Floats] = {}
    searched = None
    for columns in set(structure.terms):
        is_whole = columns == tuple(range(len(batch.columns) - 1))
        rows, places = _rows_of(batch, columns, batch.y, full_whitening if is_whole else None), np.add(columns, 1)
        if rows.whitening.shape[1] == 0:
            raise ValueError(
                "X takes one value on nearly every row, so no index can be fitted. Add a continuous column."
            )
        found = StartSearch(rows)
        # The pilot has no outliers to distort its whitening, but it may miss a rare level.
        whitening = found.pilot.whitening if found.pilot.whitening.shape[1] == len(columns) else rows.whitening
        if whitening.shape[1] < len(columns):  # so may the sample
            whitening = np.eye(len(columns))
        whitenings[columns] = np.zeros((len(batch.columns), len(columns)))
        whitenings[columns][places] = whitening
        if search and structure.is_single_index:
            searched = _best(found, batch, columns, starts, None if starts else found.plain_slope())
    return whitenings, searched


def _rows_of(batch: Batch, columns: tuple[int, ...], response: Floats, whitening: Floats | None = None) -> WhitenedRows:
    is_whole = columns == tuple(range(len(batch.columns) - 1))  # then a slice spares a copy
    X = batch.columns[slice(1, None) if is_whole else np.add(columns, 1)].T
    if whitening is None:
        return WhitenedRows.of(Rows(X, response, batch.weights, batch.frequency))
    return WhitenedRows(X, response, batch.weights, batch.frequency, mean=np.zeros(len(columns)), whitening=whitening)


def _best(
    search: StartSearch, batch: Batch, columns: tuple[int, ...], starts: tuple[Floats, ...], slope: Floats | None = None
) -> Floats:
    alpha, places = np.zeros(len(batch.columns)), np.add(columns, 1)
    alpha[places] = search.best(*(start[places] for start in starts)).beta if slope is None else slope
    return alpha


def _count_near(model: Model, limit: float, batch: Batch) -> int:
    outwards = np.sign(batch.y) * model.linearise(batch.columns).eta
    return int(np.count_nonzero((np.abs(batch.y) == limit) & (outwards > _NEAR * limit)))


def total_of_block(function: Callable[[Batch], S], scaling: Scaling, spread: Spread | None, block: Rows) -> S:
    """Add up ``function(batch)`` over a block."""
    return reduce(add, map(function, batches_of(block, scaling, spread)))


def batches_of(block: Rows, scaling: Scaling, spread: Spread | None) -> Iterator[Batch]:
    """Standardise a block, which may be empty, a few rows at a time."""
    size = max(CHUNK_ROWS * min(_BATCH_CELLS // (CHUNK_ROWS * block.X.shape[1]), _BATCH_CHUNKS), chunk_rows(block.X))
    for part in split_rows(block.X, scaling.units, size):
        yield with_spread(scaling.batch(block.take(part)), spread)
