"""Choosing and fitting the law that a response calls for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pysiqr._engine.fitting.data import SAMPLE_ROWS
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.law.base import Law
from pysiqr._inference.law.counts import fit_counts
from pysiqr._inference.law.masses import MassLaw
from pysiqr._inference.law.refits import constant, count_of, fit_few_terms
from pysiqr._inference.law.scaled import fit_scaled
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.support import bounds_of, mass_points

# A mass gets a fit of its own if it and the other rows both have this share and number. Else a bound collects it.
_MASS_SHARE, _MASS_ROWS = 0.05, 20
_MOST_RATINGS = 12  # with no more values than this, none of them stands apart
_ROWS_A_COLUMN = 10  # on the rarer side of a mass
_OFF_THE_MASS = 1e-3  # of the other rows' mean distance from it


def fit_law(rows: Rows, fitted: Predictor, structure: Structure, dependence: Dependence) -> Law:
    """Fit the law of y under the terms of a `fitted` model, whatever its loss was."""
    bounds, rows = bounds_of(rows.X, rows.y, rows.weights), rows.thinned(SAMPLE_ROWS)
    if fitted.response == "log" and not (rows.y % 1).any():
        return fit_counts(rows, fitted)
    is_rating = len(np.unique(rows.y)) <= _MOST_RATINGS
    points = np.empty(0) if is_rating else mass_points(rows.X, rows.y, rows.weights, bounds)
    return _with_masses(rows, points, fitted, structure, dependence, bounds)


def _with_masses(
    rows: Rows,
    points: Floats,
    fitted: Predictor,
    structure: Structure,
    dependence: Dependence,
    bounds: tuple[float, float],
) -> Law:
    """Take off the largest mass among the `points`, if it is large, and go on with the other rows."""
    share, value = max(
        ((weighted.mean(1.0 * (rows.y == own), rows.weights), float(own)) for own in points), default=(0, 0)
    )
    rarer = min(share, 1 - share) * count_of(rows)
    if share < _MASS_SHARE or rarer < _MASS_ROWS:
        return fit_scaled(rows, fitted, structure, dependence, bounds)

    # The offsets are on the scale of y, so for the odds they are ordinary columns.
    linear = tuple(sorted({*structure.linear, *(k for k in structure.offsets if np.ptp(rows.X[:, k]))}))
    terms = replace(structure, linear=linear, offsets=(), choose_count=False, monotone=False, response="logit")
    on_it = replace(rows, y=1.0 * (rows.y == value))
    chance = fit_few_terms(on_it, terms, Deviance("logit"), fitted, rarer / _ROWS_A_COLUMN)
    chance = chance or replace(constant(np.log(share / (1 - share)), rows.X.shape[1]), response="logit")

    rest = rows.take(np.flatnonzero(rows.y != value))
    gap = _OFF_THE_MASS * weighted.mean(np.abs(rest.y - value), rest.weights)
    own = bounds_of(rest.X, rest.y, rest.weights)
    low = max(own[0], value + gap) if value == bounds[0] else bounds[0]
    high = min(own[1], value - gap) if value == bounds[1] else bounds[1]
    return MassLaw(value, chance, _with_masses(rest, points, fitted, structure, dependence, (low, high)))
