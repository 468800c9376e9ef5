"""The linear regression under the same loss: the first start, and the fit that every other must match."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pysiqr._engine.batch import Batch, Scaling
from pysiqr._engine.fitting.tuning import Fit, Schedule, plain_loss, refine
from pysiqr._engine.losses import Composite, Family, Quantile, SmoothedCheck
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Block
from pysiqr._engine.structure import Structure
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.composite_quantile import composite_quantile
from pysiqr._numerics.response import on_eta_scale

_SLACK = 1.01  # smoothing and weighting may cost this much of the plain loss, against the linear fit
# The exact quantile regression is bracketed before it is solved if it has more than _SOME_COLUMNS. With more than
# _MANY_COLUMNS, the kernel is also halved up to _NARROWINGS times, each of which tightens the bracket.
_SOME_COLUMNS, _MANY_COLUMNS, _NARROWINGS = 10, 100, 4
_COMPOSITE_FLOOR = 0.8  # of a composite's smoothed linear fit, whose loss the exact one seldom cuts by so much
_MOST_STACKED_CELLS = 200_000


def fit_linear(batch: Batch, columns: Sequence[int], family: Family) -> Fit:
    """Fit the linear regression on some columns, under the same loss."""
    coefficients = np.zeros(len(columns) + 1)
    coefficients[0] = family.offset(batch.y, batch)
    return refine(batch, Fit(Model(np.add([-1, *columns], 1), coefficients), family), Schedule(0))


def exact_linear(batch: Batch, linear: Fit) -> Fit:
    """Move a linear regression from a smoothed check loss's minimum to the check loss's own."""
    family = linear.family
    if not isinstance(family, Quantile | Composite):
        return linear
    levels, shares = (values[family.weights > 0] for values in (family.levels, family.weights))
    K, n, slopes = len(levels), len(batch), batch.columns[linear.model.linear_columns[1:]].T
    if isinstance(family, Composite) and K * n * (K + slopes.shape[1]) > _MOST_STACKED_CELLS:
        return linear  # on so many rows the smoothing costs next to nothing
    weights = np.ones(n) if batch.weights is None else batch.weights
    change = composite_quantile(slopes, linear.residuals(batch), levels, weights, shares)
    coefficients = linear.model.linear + np.append(change[:K].mean(), change[K:])
    return replace(linear, model=replace(linear.model, linear=coefficients))


class LinearRival:
    """Tells whether a loss is as low as the linear regression's, mostly without the slow exact fit."""

    def __init__(self, batch: Batch, linear: Fit) -> None:
        self._batch, self._linear, self._narrowed = batch, linear, linear
        self._narrowings = _NARROWINGS if isinstance(linear.family, Quantile) and self._size > _MANY_COLUMNS else 0

    @property
    def _size(self) -> int:
        return len(self._linear.model.linear)

    @cached_property
    def exact(self) -> Fit:
        """The linear regression without any smoothing."""
        return exact_linear(self._batch, self._linear)

    def is_matched_by(self, loss: float) -> bool:
        """Compare a plain loss."""
        while loss > _SLACK * self._floor():
            if not self._narrowings:
                return loss <= _SLACK * plain_loss(self._batch, self.exact)
            if loss > _SLACK * plain_loss(self._batch, self._narrowed):
                return False
            self._narrowed, self._narrowings = sharpened(self._batch, self._narrowed, Schedule(0)), self._narrowings - 1
        return True

    def _floor(self) -> float:
        """Bound the exact loss from below: a smoothed quantile regression's scores are feasible in its dual."""
        batch, linear = self._batch, self._narrowed
        if isinstance(linear.family, Composite):
            return _COMPOSITE_FLOOR * plain_loss(batch, linear)
        if not (isinstance(linear.family, Quantile) and linear.converged and self._size > _SOME_COLUMNS):
            return 0.0
        residuals = linear.residuals(batch)
        return weighted.total(linear.family.evaluate(residuals, batch)[1] * residuals, batch.weights)


def sharpened(batch: Batch, fit: Fit, schedule: Schedule) -> Fit:
    """Fit a smoothed check loss again, with half the kernel's width."""
    assert isinstance(fit.family, SmoothedCheck)
    return refine(batch, replace(fit, family=replace(fit.family, sharpness=2 * fit.family.sharpness)), schedule)


def losses_beside_linear(rows: Block, eta: Floats, structure: Structure, family: Family) -> tuple[float, float]:
    """Return the mean loss of some fitted η, and that of the linear regression on the same columns."""
    scaling = Scaling.of(rows.moments(), rows, structure)
    batch, squared = scaling.batch(rows), not isinstance(family, SmoothedCheck)
    linear = plain_loss(batch, exact_linear(batch, fit_linear(batch, structure.fitted_columns, family)))
    own = family.plain_loss((on_eta_scale(structure.response, rows.y) - eta) / scaling.y_scale, batch)
    unit = (2 * scaling.y_scale**2 if squared else scaling.y_scale) / batch.total_weight
    return own * unit, linear * unit
