"""The size of the noise: exp of a link along an index of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.losses import SquaredError
from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._inference.law.refits import constant, count_of, fit_few_terms, own_fold, without_each
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.weighted import Distribution

_FLOOR = 0.1  # of the typical residual: keeps the logarithm of one near zero finite
_ROUNDS = 2  # the second takes each row's floor from the first, so that it cannot hide the quietest rows
_LEAST_SIZE = 1e-12  # of the size of y; smaller residuals are rounding
_ROWS_A_COLUMN, _MOST_COLUMNS = 20, 100  # beyond these, the index combines only the centre's indices
_LEAST_T = 2.0  # standard errors by which held-out sizes must follow the residuals'
_MOST_POWER = 1.2  # the floor flattens the fit a little, so it may be stretched by this much
_TAIL = 0.005  # the share of the rows at each end whose sizes are not trusted


@dataclass(frozen=True)
class LogSize:
    """`power` times a predictor, held at the first of the `limits`. Beyond the second, the size goes on in a line."""

    predictor: Predictor
    power: float = 0.0
    limits: tuple[float, float] = (0.0, 0.0)

    def size(self, values: Floats) -> Floats:
        """Return the size for values of the predictor."""
        logs = self.power * values
        return np.exp(logs.clip(*self.limits)) * (1 + np.maximum(logs - self.limits[1], 0.0))

    def at(self, X: Floats) -> Floats:
        """Return each row's size."""
        return self.size(self.predictor.at(X))


def fit_size(
    rows: Rows, residuals: Floats, least: float, folds: Ints, structure: Structure, centre: Predictor
) -> tuple[LogSize, Floats]:
    """Regress log|residual| on the columns. Also return each row's size by the fit that has not seen its fold.

    The fit is shrunk by as much as held-out rows call for. `least` is the residual that rounding y alone can make.
    """
    sizes, p, n = np.abs(residuals), rows.X.shape[1], count_of(rows)
    typical = float(Distribution(sizes, rows.weights).quantiles([0.5])[0])
    typical = max(typical, _FLOOR * weighted.mean(sizes, rows.weights), _LEAST_SIZE * np.abs(rows.y).max())
    terms, flat, room = _terms(structure), constant(0.0, p), min(n / _ROWS_A_COLUMN, _MOST_COLUMNS)

    def fit(some: Rows) -> Predictor:
        found = fit_few_terms(some, terms, SquaredError(), centre, room)
        return flat if found is None else found.unbounded()

    local, whole = np.ones(len(rows)), flat
    for _ in range(_ROUNDS):
        logs = replace(rows, y=np.log(sizes / typical + np.maximum(_FLOOR * local, least / typical)))
        whole = fit(logs)
        local = np.exp(whole.at(rows.X).clip(logs.y.min(), logs.y.max()))
    held = own_fold(np.array([own.at(rows.X) for own in without_each(folds, logs, fit)]), folds)
    limits = Distribution(held, rows.weights).quantiles([_TAIL, 1 - _TAIL])
    # The floor follows the fit, so the fit is judged with one that does not.
    x, y = (
        own - weighted.mean(own, rows.weights)
        for own in (held.clip(*limits), np.log(sizes / typical + max(_FLOOR**2, least / typical)))
    )
    xx, xy, yy = (weighted.mean(product, rows.weights) for product in (x * x, x * y, y * y))
    if not xy * np.sqrt(n) > _LEAST_T * np.sqrt(xx * yy):
        return LogSize(flat), np.ones(len(rows))
    power = min(xy / xx, _MOST_POWER)
    model = LogSize(whole, power, (float(power * limits[0]), float(power * limits[1])))
    return model, model.size(held)


def _terms(structure: Structure) -> Structure:
    """Keep the plain smooth terms, such as a season, and put all other columns into one index."""
    plain = [j for j in range(len(structure.smooths)) if structure.options_of(j).by is None]
    smooths = tuple(structure.smooths[j] for j in plain)
    index = tuple(sorted({*structure.fitted_columns, *structure.offsets} - set(smooths)))
    options = tuple(structure.options_of(j) for j in plain)
    return Structure((index,) if index else (), smooths, smooth_options=options)
