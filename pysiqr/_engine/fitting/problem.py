"""A sample in memory, with what the fits of every loss to it share."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.batch import Batch, Scaling
from pysiqr._engine.fitting.starts import StartSearch
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import SMOOTHS, CurveTerm, Index
from pysiqr._numerics.arrays import Floats


@dataclass(frozen=True)
class Problem:
    """The sample and the model's structure. Coefficients here are on the rows of ``batch.columns``.

    Attributes
    ----------
    scaling : Scaling
        The columns' units, in which a bandwidth and a smooth term's options are given.
    starts : tuple of ndarray
        Coefficients that join every search.
    whitenings : dict
        `CurveTerm.whitening` for each set of columns.
    searched : ndarray, optional
        For a single index, the search's best, which does not depend on the loss.
    """

    batch: Batch
    structure: Structure
    scaling: Scaling
    starts: tuple[Floats, ...]
    whitenings: dict[tuple[int, ...], Floats]
    searched: Floats | None

    @classmethod
    def of(
        cls,
        batch: Batch,
        structure: Structure,
        scaling: Scaling,
        starts: tuple[Floats, ...],
        search: bool,
        full_whitening: Floats | None = None,
    ) -> Problem:
        """Whiten each term's columns and, for a single index and if asked, search for its start.

        `full_whitening` is the whitening of all columns, if the batch is centred and that is at hand.
        """
        whitenings: dict[tuple[int, ...], Floats] = {}
        searched = None
        for columns in set(structure.terms):
            is_whole = columns == tuple(range(len(scaling.scale)))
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
        return cls(batch, structure, scaling, starts, whitenings, searched)

    @property
    def scale(self) -> Floats:
        """The unit of each column."""
        return self.scaling.scale

    def columns_of(self, origin: int) -> tuple[int, ...]:
        """Return the columns of a term of the structure; beyond its terms, those of a further index."""
        terms = self.structure.terms
        return terms[origin] if origin < len(terms) else self.structure.indices[-1]

    def search(self, origin: int, response: Floats) -> Floats:
        """Search a term's columns for the index that best explains the response."""
        if self.searched is not None:
            return self.searched
        columns = self.columns_of(origin)
        search = StartSearch(_rows_of(self.batch, columns, response))
        return _best(search, self.batch, columns, self.starts)

    def line(self, origin: int, beta: Floats, slope: float) -> CurveTerm:
        """Return a curve of the structure, or a further index, with a straight link."""
        structure, columns = self.structure, self.columns_of(origin)
        given = np.append(0, np.add(columns, 1)), beta, self.whitenings[columns], slope, origin
        if not len(structure.indices) <= origin < len(structure.terms):
            return Index.line(*given, structure.monotone)
        options, centre, scale = structure.options_of(origin - len(structure.indices)), self.scaling.centre, self.scale
        term = SMOOTHS[options.kind].line(*given, structure.monotone and not structure.indices)
        if options.ends is not None:
            term = replace(term, ends=(np.array(options.ends) - centre[columns[0]]) / scale[columns[0]])
        if (by := options.by) is not None:
            term = replace(term, by=np.append(by.of(centre[None]), by.slopes(len(scale)) * scale))
        return replace(term, fixed_size=options.size)


def _rows_of(batch: Batch, columns: tuple[int, ...], response: Floats, whitening: Floats | None = None) -> WhitenedRows:
    is_whole = columns == tuple(range(len(batch.columns) - 1))  # then a slice spares a copy
    X = batch.columns[slice(1, None) if is_whole else np.add(columns, 1)].T
    if whitening is None:
        return WhitenedRows.of(Rows(X, response, batch.weights, batch.frequency))
    return WhitenedRows(X, response, batch.weights, batch.frequency, mean=np.zeros(len(columns)), whitening=whitening)


def _best(
    search: StartSearch, batch: Batch, columns: tuple[int, ...], starts: tuple[Floats, ...], slope: Floats | None = None
) -> Floats:
    beta, places = np.zeros(len(batch.columns)), np.add(columns, 1)
    beta[places] = search.best(*(start[places] for start in starts)).beta if slope is None else slope
    return beta
