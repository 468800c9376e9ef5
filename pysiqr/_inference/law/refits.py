"""The engine's fits behind a law, to all rows and without each fold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.driver import solve
from pysiqr._engine.losses import Loss
from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import OneBlock, Rows
from pysiqr._engine.structure import Structure
from pysiqr._engine.units import predictor_of
from pysiqr._inference.dependence import Dependence, Independent
from pysiqr._inference.dependence.base import FOLDS
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.links import SplineLink
from pysiqr._numerics.spline import SplineBasis
from pysiqr._numerics.work import track

# Each fold of a series is this many stretches. One long stretch could hold a season that the others lack.
_STRETCHES = 10
_LEAST_ROWS = 6  # of a fit


def deal_folds(rows: Rows, dependence: Dependence) -> Ints:
    """Give each row a fold. Ignore clusters or periods that have their own effects, since new rows share them."""
    folds = dependence.folds(rows, FOLDS * _STRETCHES) % FOLDS if dependence.in_time_order else dependence.folds(rows)
    unseen = 0
    for k in np.unique(folds) if rows.clusters is not None and np.ptp(folds) else ():
        held, rest = rows.X[folds == k], rows.X[folds != k]
        constant = np.ptp(rest, axis=0) == 0
        unseen += int((held[:, constant] != rest[0, constant]).any(axis=1).sum())
    folds = Independent().folds(rows) if unseen > len(rows) / 2 or not np.ptp(folds) else folds
    return np.unique(folds, return_inverse=True)[1]


def fit_terms(rows: Rows, structure: Structure, loss: Loss) -> Predictor | None:
    """Fit some terms, unless the rows leave one of them nothing to follow."""
    varies = np.ptp(rows.X, axis=0) > 0
    if len(rows) < _LEAST_ROWS or not np.ptp(rows.y) or not all(varies[list(term)].any() for term in structure.terms):
        return None
    data = Data.of(OneBlock(rows), rows.moments(), structure)
    return predictor_of(data, solve(data, loss))


def fit_few_terms(rows: Rows, structure: Structure, loss: Loss, guide: Predictor, room: float) -> Predictor | None:
    """Fit as `fit_terms` does if there is `room` for so many columns, and else one index of the `guide`'s indices."""
    if len(structure.fitted_columns) <= room:
        return fit_terms(rows, structure, loss)
    directions = np.array([c.beta for c in guide.components] + ([] if guide.linear is None else [guide.linear]))
    one_index = replace(Structure.one_index(len(directions)), response=structure.response)
    found = fit_terms(replace(rows, X=rows.X @ directions.T), one_index, loss)
    return found and replace(found, components=tuple(replace(c, beta=c.beta @ directions) for c in found.components))


def without_each(folds: Ints, rows: Rows, fit: Callable[[Rows], Predictor]) -> list[Predictor]:
    """Return a fit for each fold, which has not seen it."""
    count = int(folds.max()) + 1
    return [fit(rows.take(np.flatnonzero(folds != k))) for k in track(range(count), count, "folds")]


def constant(value: float, p: int) -> Predictor:
    """Return the model of p columns that ignores them."""
    basis = SplineBasis(np.array([-1.0, 1.0]))
    return Predictor.of(np.zeros(p), SplineLink(basis, np.full(basis.size, value), (-1.0, 1.0)))


def count_of(rows: Rows) -> float:
    """Return how many equally weighted rows would say as much."""
    return Batch.of_weights(rows).effective_rows


def own_fold(values: Floats, folds: Ints) -> Floats:
    """Pick from each column the value of that row's fold."""
    return values[folds, np.arange(len(folds))]
