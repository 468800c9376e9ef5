"""The corrected model at some rows: its predictions when columns are changed, and its slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import Rows
from pysiqr._inference.effects.correction import Correction
from pysiqr._inference.effects.dictionary import Expansion
from pysiqr._inference.effects.features import Points
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import with_values
from pysiqr._numerics.response import mean_of, mean_slope

_SMALL_STEP = 1e-5  # in η, for the second derivative of the mean


class Change(NamedTuple):
    """New values for some columns of X: one for each column, or with shape (n, columns) one for each row too."""

    columns: Sequence[int]
    values: Floats

    def applied(self, X: Floats) -> Floats:
        """Return a changed copy of X."""
        return with_values(X, self.columns, self.values) if len(self.columns) else X


OBSERVED = Change((), np.empty(0))


@dataclass(frozen=True)
class Quantities:
    """Some quantities for each row, which are to be averaged.

    Attributes
    ----------
    values : ndarray of shape (k, n) or (k, 1)
    gradients : ndarray of shape (k, features)
        Those of their weighted sums, in the coefficients of the correction.
    counted : ndarray of shape (n,)
        What multiplies each row's weight. It is 0 where the data cannot show the quantity.
    eligible : float
        The weight of the rows that would count if all could.
    is_contrast : bool
        Whether they compare levels, which may be confined to a few clusters.
    """

    values: Floats
    gradients: Floats
    counted: Floats
    eligible: float
    is_contrast: bool = False

    def __sub__(self, other: Quantities) -> Quantities:
        return replace(self, values=self.values - other.values, gradients=self.gradients - other.gradients)

    def __len__(self) -> int:
        return len(self.values)


def with_difference(before: Quantities, after: Quantities) -> list[Quantities]:
    """Return both, and their difference."""
    return [before, after, replace(after - before, is_contrast=True)]


@dataclass(frozen=True)
class CorrectedRows:
    """A corrected model at some rows.

    Attributes
    ----------
    design, shift
        The correction's features, and what it adds to η.
    members : ndarray or float
        1 for the rows to average over, and 0 for the others.
    multiples : ndarray or float
        Multiplies each row's quantities.
    has_gradients : bool
        If not, they are left at zero, which is quicker.
    origin : CorrectedRows, optional
        The same rows with their observed values, from which any units' means come.
    """

    correction: Correction
    rows: Rows
    X: Floats
    design: Expansion
    shift: Floats
    members: Floats | float = 1.0
    multiples: Floats | float = 1.0
    has_gradients: bool = True
    origin: CorrectedRows | None = None

    @classmethod
    def of(cls, correction: Correction, rows: Rows, batch: Batch | None = None) -> CorrectedRows:
        """Evaluate the correction, from its `batch` if that is at hand."""
        batch = correction.batch(rows) if batch is None else batch
        return cls(correction, rows, rows.X, cast(Expansion, batch.columns), correction.shift(batch))

    def at(self, rows: Rows) -> CorrectedRows:
        """Give the same rows other values. Any units keep their intercepts."""
        design = replace(self.correction.dictionary, units=None).at(rows.X)
        shift, origin = self.correction.coefficients @ design, None if self.design.units is None else self
        if origin is not None:
            shift += self.shift - self.correction.coefficients @ self._uncentred
        return CorrectedRows(self.correction, rows, rows.X, design, shift, 1.0, 1.0, self.has_gradients, origin)

    @cached_property
    def _uncentred(self) -> Expansion:
        return replace(self.design, units=None)

    def _centring(self, weights: Floats) -> Floats | float:
        """Return what the means of any units add to ``D @ weights``."""
        if (origin := self.origin or self).design.units is None:
            return 0.0
        return origin.design @ weights - origin._uncentred @ weights

    @cached_property
    def _weights(self) -> Floats:
        return np.ones(len(self.X)) if self.rows.weights is None else self.rows.weights

    @cached_property
    def _members(self) -> Floats:
        return np.ones(len(self.X)) * self.members

    @cached_property
    def _observed(self) -> tuple[Floats, Floats]:
        return self._eta(self.X, self.shift)

    def _eta(self, X: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """Return η, and 1 for each row where it can move. A row that the model holds stays where it is."""
        predictor = self.correction.predictor
        eta = predictor.unbounded().eta(X)
        free = predictor.support.slope(eta) > 0
        return np.where(free, eta + shift, predictor.support.hold(eta)), 1.0 * free

    def _quantities(self, values: Floats, gradients: Floats, counted: Floats) -> Quantities:
        return Quantities(values, gradients, counted, float(self._weights @ self._members))

    def counted(self, known: Floats | float, columns: Sequence[int] = (), steps: Floats | None = None) -> Floats:
        """Return `Quantities.counted`, for a quantity that is `known` in some rows and moves some columns by `steps`.

        A partially linear model weights a row by its squared residual in the direction of the step, as least squares
        does (Aronow and Samii 2016). Those are the rows that have others to be compared with.
        """
        counted, overlap = self._members if np.all(known) else self._members * known, self.correction.overlap
        if overlap is None or steps is None or not overlap[list(columns)].any():
            return counted
        if steps.ndim == 1:
            return counted * (steps @ overlap[list(columns)] @ (self.origin or self).design) ** 2
        return counted * np.einsum("ij,ji->i", steps, overlap[list(columns)] @ (self.origin or self).design) ** 2

    def is_linear_in(self, columns: Sequence[int]) -> bool:
        """Tell whether every row's prediction has one and the same slope in each of these columns."""
        predictor = self.correction.predictor
        is_plain = predictor.response == "identity" and self._observed[1].all()
        return bool(is_plain) and self.correction.bent.isdisjoint(columns)

    def level(self, change: Change, counted: Floats, factors: Floats | float = 1.0) -> Quantities:
        """Return the predictions after a change, times any `factors`."""
        correction, response, X = self.correction, self.correction.predictor.response, change.applied(self.X)
        shift, moved, points = self.shift, list(correction.dictionary.moved_by(change.columns)), Points(X)
        for features, place in moved:
            coefficients = correction.coefficients[place]
            shift = shift + features.values(points, coefficients) - features.values(self.design.points, coefficients)
        eta, free = self._eta(X, shift)
        factors = factors * self.multiples
        gradient: Floats = np.zeros(len(self.design))
        if self.has_gradients:
            weights = self._weights * counted * factors * free * mean_slope(response, eta)
            gradient = (self.design if self.design.units is None else self._uncentred) @ weights
            for features, place in moved:
                gradient[place] = features.sums(points, weights)
            gradient += self._centring(weights)
        return self._quantities((mean_of(response, eta) * factors)[None], gradient[None], counted)

    def levels(self, before: Change, after: Change, known: Floats | float = 1.0) -> list[Quantities]:
        """Return the predictions before and after a change of the same columns, and their difference."""
        counted = self.counted(
            known * self.is_followed(before) * self.is_followed(after), after.columns, after.values - before.values
        )
        return with_difference(self.level(before, counted), self.level(after, counted))

    def difference(self, before: Change, after: Change, known: Floats | float = 1.0) -> Quantities:
        """Return the change in the predictions between two sets of values for the same columns."""
        columns, steps = after.columns, after.values - before.values
        counted = self.counted(known * self.is_followed(before) * self.is_followed(after), columns, steps)
        if steps.ndim == 1 and np.ndim(self.multiples) == 0 and self.is_linear_in(columns):
            moved, linear = np.flatnonzero(steps), self.correction.predictor.linear
            changed = np.asarray(columns)[moved]
            gradient = steps[moved] @ self.correction.dictionary.line_slopes(changed)
            value = gradient @ self.correction.coefficients + (
                0.0 if linear is None else steps[moved] @ linear[changed]
            )
            found = self._quantities(np.full((1, 1), value), gradient[None] * (self._weights @ counted), counted)
        else:
            found = self.level(after, counted) - self.level(before, counted)
        return replace(found, is_contrast=True)

    def is_followed(self, change: Change = OBSERVED) -> Floats | float:
        """Return 1 for the rows whose quantile, after a change, lies well inside any follow-up; else 0."""
        if (follow_up := self.correction.follow_up) is None:
            return 1.0
        fitted, margin = follow_up
        assert fitted.follow_up is not None
        X = change.applied(self.X)
        return 1.0 * (fitted.at(X) + margin < fitted.follow_up.at(X))

    def slope(self, columns: Sequence[int], steps: Floats, known: Floats | float = 1.0) -> Quantities:
        """Return the predictions' derivative, as the columns move at rates of shape (columns,) or (n, columns)."""
        counted = self.counted(known * self.is_followed(), columns, steps)
        found = self.slopes(np.array(columns, dtype=np.int64), counted, np.atleast_2d(steps).T)
        return replace(found, values=found.values.sum(axis=0)[None], gradients=found.gradients.sum(axis=0)[None])

    def slopes(self, columns: Ints, counted: Floats, rates: Floats | float = 1.0) -> Quantities:
        """Return the predictions' derivatives in each of some columns, times their `rates` in each row.

        Between the values of a column on a coarse grid, the rows say nothing of the model's slope. There it is taken
        from one step below to one above.
        """
        rates = np.broadcast_to(rates, (len(columns), len(self.X)))
        found, spacings = self._derivatives(columns, counted, rates), self.correction.dictionary.spacings
        for place, k in enumerate(columns.tolist()):
            if (step := spacings.get(k)) and not self.is_linear_in([k]):
                x, factors = self.X[:, [k]], rates[place] / (2 * step)
                above, below = (self.level(Change([k], x + move), counted, factors) for move in (step, -step))
                found.values[place], found.gradients[place] = (above - below).values, (above - below).gradients
        return found

    def _derivatives(self, columns: Ints, counted: Floats, rates: Floats) -> Quantities:
        correction, predictor = self.correction, self.correction.predictor
        points = self.design.points
        eta, free = self._observed
        factors, sensitivity = rates * (free * self.multiples), mean_slope(predictor.response, eta)
        weights, places = factors * (sensitivity * self._weights * counted), np.full(self.X.shape[1], -1)
        places[columns] = np.arange(len(columns))

        slopes, gradients = np.zeros(factors.shape), np.zeros((len(columns), len(correction.coefficients)))
        slopes += 0.0 if predictor.linear is None else predictor.linear[columns, None]
        for component, u in zip(predictor.terms, predictor.indexes(self.X), strict=True):
            slopes += component.slopes(self.X, u, columns).T
        for features, place in correction.dictionary.moved_by(columns.tolist()):
            used = (used := places[features.columns])[used >= 0]
            slopes[used] += features.slopes(points, correction.coefficients[place], columns[used])
            if self.has_gradients:
                gradients[used, place] = features.slope_sums(points, weights[used], columns[used])
        slopes *= factors
        if predictor.response != "identity":
            ahead, behind = (mean_slope(predictor.response, eta + step) for step in (_SMALL_STEP, -_SMALL_STEP))
            bends = slopes * (self._weights * counted * (ahead - behind) / (2 * _SMALL_STEP))
            for gradient, each in zip(gradients, bends, strict=True) if self.has_gradients else ():
                gradient += self.design @ each + (self._centring(each) if self.origin else 0.0)
            slopes *= sensitivity
        return self._quantities(slopes, gradients, counted)
