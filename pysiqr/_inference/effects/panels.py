"""Quantiles beside fixed effects, where each unit has few rows.

A unit's level then sits on one of its rows. Its residual of zero passes for a high density, and the unit's other scores
are no longer independent. So the Hessian is the smoothed loss's own, and the scores are summed by unit.

Nor can a few rows show a far quantile: the slopes are those of a level nearer the median. That matters where the spread
depends on the columns. The slopes move in proportion to the noise's quantile, so they are carried on along the line
from those of the median.
"""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist
from typing import TypeVar

import numpy as np
import scipy

from pysiqr._engine.losses import Loss, SmoothedCheck
from pysiqr._engine.panel import Units
from pysiqr._engine.rows import Rows
from pysiqr._inference.effects.correction import Correction
from pysiqr._inference.effects.dictionary import Group
from pysiqr._inference.effects.feature_choice import Layout
from pysiqr._inference.effects.population import Population
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import level_codes
from pysiqr._numerics.moments import Moments

AnyRows = TypeVar("AnyRows", bound=Rows)

_SHORT = 30  # rows a unit, on average
# With fewer of a unit's rows beyond the quantile, a narrow kernel holds too few pairs of rows, and is widened.
_ROWS_BEYOND, _MOST_WIDENING = 1.5, 3.0
_SIMULATED_ROWS, _BISECTIONS = 40_000, 25
_MOST_EXTRAPOLATION = 3.0  # two rows a unit show nothing but the median


def is_short(levels: int, n: int) -> bool:
    """Tell whether n rows are few for so many levels of a factor."""
    return n <= _SHORT * levels


def short_units(loss: Loss, layout: Layout, moments: Moments, sample: Rows) -> Group | None:
    """Return the columns that tell the units, if the loss has kinks and the rows are a short panel."""
    if not isinstance(loss, SmoothedCheck):
        return None
    if layout.units is not None:
        return (layout.units,) if is_short(len(Units.of(sample.X, layout.units).present), len(sample)) else None
    factors = [g for g in layout.fixed_effects if is_short(len(g) + 1, moments.rows) and moments.are_levels(g)]
    return max(factors, key=len, default=None)


def clustered_by(units: Group, rows: AnyRows) -> AnyRows:
    """Give the rows their units as clusters."""
    found = Units(level_codes(rows.X, units))
    return replace(rows, clusters=found.places, cluster_ids=found.present)


def fit_short_panel(unfitted: Correction, loss: Loss, population: Population, n: float, units: Group) -> Correction:
    """Fit the correction of a short panel."""
    assert isinstance(loss, SmoothedCheck)
    sizes = np.bincount(clustered_by(units, population.sample).clusters)  # type: ignore[arg-type]
    if loss.level is not None:
        beyond = sizes[sizes > 0].mean() * min(loss.level, 1 - loss.level)
        loss = loss.sharpened(float(np.clip(beyond / _ROWS_BEYOND, 1 / _MOST_WIDENING, 1.0)))
    correction = unfitted.fitted(loss, population, n, is_panel=True)
    if loss.level in (None, 0.5):
        return correction
    median = unfitted.fitted(replace(loss, levels=np.array([0.5])), population, n, is_panel=True)
    fitted, central = correction.regressions[0][1], median.regressions[0][1]
    assert isinstance(fitted.loss, SmoothedCheck)
    factor = _extrapolation(fitted.loss, sizes[sizes > 1])
    step = factor * (correction.coefficients - median.coefficients)
    step[0] -= step @ fitted.hessian[0] / fitted.hessian[0, 0]  # the slopes move, and not the level
    regressions = (1 + factor, fitted), (-factor, central)
    return replace(correction, coefficients=correction.coefficients + step, regressions=regressions)


def _extrapolation(loss: SmoothedCheck, sizes: np.ndarray) -> float:
    """Return how much further from the median the τ-quantile lies than the one whose slopes are fitted, as a share.

    The latter is the mean noise of the rows, weighted by their part in the Hessian. It is worked out for normal noise.
    """
    if not len(sizes):
        return 0.0
    sizes = np.resize(np.sort(sizes), len(sizes) * (_SIMULATED_ROWS // sizes.sum() + 1))
    unit = np.repeat(np.arange(len(sizes)), sizes)
    noise: Floats = scipy.special.ndtri((np.random.default_rng(0).permutation(len(unit)) + 0.5) / len(unit))
    loss = replace(loss, width=loss.width / loss.scale * float(np.sqrt(1 - 1 / sizes.mean())))
    low, high = np.full((2, len(sizes)), 2 * noise.max() + 6 * loss.width) * [[-1], [1]]
    for _ in range(_BISECTIONS):
        levels = (low + high) / 2
        _, scores, curvatures = loss.derivatives(noise - levels[unit])
        rises = np.bincount(unit, scores) > 0
        low, high = np.where(rises, levels, low), np.where(rises, high, levels)
    weights = curvatures * (1 - curvatures / np.maximum(np.bincount(unit, curvatures), 1e-300)[unit])
    fitted = weights @ noise / weights.sum()
    return float(np.clip(NormalDist().inv_cdf(float(loss.levels[0])) / fitted - 1, 0.0, _MOST_EXTRAPOLATION))
