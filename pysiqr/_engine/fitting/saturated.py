"""A saturated model has a coefficient for each cell of rows that share X. Its quantile fit needs no smoothing."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.fitting.basins import straight_links
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.dependent_rows import scaled_up
from pysiqr._engine.fitting.sums import sum_batch
from pysiqr._engine.fitting.tuning import tuned
from pysiqr._engine.model import Model
from pysiqr._engine.passes import Passes
from pysiqr._engine.terms import Linear
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import row_groups, rows_of
from pysiqr._numerics.weighted import Distribution

_ROUNDING = 1e-9  # of a standardised value


def through_cell_quantiles(data: Data, fit: Candidate) -> Passes[Solution | None]:
    """Take a fit of the sample to each cell's quantile of all rows. Return None unless it is a saturated quantile."""
    if fit.loss.level is None or not data.is_saturated:
        return None
    drawn, key = data.drawn, data.cell_key
    found = key @ drawn.columns
    cells = row_groups(found[:, None])
    first = np.unique(cells, return_index=True)[1]
    values = [np.unique(drawn.y[cells == cell]) for cell in range(len(first))]
    weights = yield from data.total(partial(_tally, key, found[first], values), None)
    if weights[-1]:
        return None
    by_cell = zip(values, np.split(weights, np.cumsum([len(y) for y in values])), strict=False)
    quantiles = [Distribution(*cell).quantiles([fit.loss.level])[0] for cell in by_cell]

    line = Linear.flat(0.0, data.structure.line_columns)
    design = np.asarray(rows_of(drawn.columns.T, first))[:, line.columns]
    line = line.moved(np.linalg.lstsq(design, quantiles, rcond=None)[0])
    straight = straight_links(data, replace(fit, model=Model(line)))
    if len(straight.model.curves) < len(fit.model.curves):
        return None
    sample = fit.batch
    repeats, effect = scaled_up(sample, len(drawn) / len(sample))
    fit = tuned(straight.on(replace(drawn, repeats=repeats, design_effect=effect)).place_knots())[0]
    repeats, effect = scaled_up(sample, data.moments.rows / len(sample))
    loss = fit.loss.for_rows(fit.batch.effective_rows * fit.batch.repeats * data.multiple / repeats, fit.model.df)
    sums = yield from data.total(partial(sum_batch, fit.model, loss), fit.spread)
    sums = replace(sums, design_effect=effect)
    fit = replace(fit, loss=loss, dispersion=fit.dispersion_of(sums), converged=True)
    return Solution(fit, data.scaling, sums, drawn_error=fit.offset)


def _tally(key: Floats, keys: Floats, values: list[Floats], batch: Batch) -> Floats:
    """Return the weight of the rows nearest to each of the `values` of their cell; and last, of those in no cell.

    Its size does not depend on the number of rows, and for the rows that gave the values it loses nothing.
    """
    found = key @ batch.columns
    cells = _nearest(keys, found)
    tallies = [
        np.bincount(_nearest(y, batch.y[cells == cell]), batch.row_weights[cells == cell], len(y))
        for cell, y in enumerate(values)
    ]
    return np.append(np.concatenate(tallies), batch.row_weights @ (np.abs(found - keys[cells]) > _ROUNDING))


def _nearest(points: Floats, values: Floats) -> np.ndarray:
    return ((points[1:] + points[:-1]) / 2).searchsorted(values)
