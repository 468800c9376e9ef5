"""The corrected model at some rows: its predictions when columns are changed, and its slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import Rows
from pysiqr._inference.effects.correction import Correction, RegressionAtRows
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import project, with_values
from pysiqr._numerics.response import Support, mean_of, mean_slope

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
    loads : ndarray of shape (n,)
        What each row weighs in the gradients.
    counted : ndarray of shape (n,)
        What multiplies each row's weight. It is 0 where the data cannot show the quantity.
    eligible : float
        The weight of the rows that would count if all could.
    is_contrast : bool
        Whether they compare levels, which may be confined to a few clusters.
    """

    values: Floats
    gradients: Floats
    loads: Floats
    counted: Floats
    eligible: float
    is_contrast: bool = False

    def __add__(self, other: Quantities) -> Quantities:
        loads = np.abs(self.loads) + np.abs(other.loads)
        return replace(self, values=self.values + other.values, gradients=self.gradients + other.gradients, loads=loads)

    def __sub__(self, other: Quantities) -> Quantities:
        return self + replace(other, values=-other.values, gradients=-other.gradients)

    def __len__(self) -> int:
        return len(self.values)


def with_difference(before: Quantities, after: Quantities) -> list[Quantities]:
    """Return both, and their difference."""
    return [before, after, replace(after - before, is_contrast=True)]


@dataclass(frozen=True)
class CorrectedRows:
    """A corrected model at some rows, which may have been given other values than those in the observed `batch`.

    Attributes
    ----------
    regressions
        Those of the correction, at the batch.
    features : ndarray of shape (features, n)
        Those of the rows.
    members : ndarray or float
        1 for the rows to average over, and 0 for the others.
    multiples : ndarray or float
        Multiplies each row's quantities.
    has_gradients : bool
        If not, they are left at zero, which is quicker.
    """

    correction: Correction
    rows: Rows
    batch: Batch
    regressions: Sequence[RegressionAtRows]
    features: Floats
    members: Floats | float = 1.0
    multiples: Floats | float = 1.0
    has_gradients: bool = True

    @classmethod
    def of(cls, correction: Correction, rows: Rows, has_gradients: bool = True) -> CorrectedRows:
        """Evaluate the correction."""
        batch = correction.batch(rows)
        regressions = [RegressionAtRows(each, batch) for _, each in correction.regressions]
        return cls(correction, rows, batch, regressions, batch.columns, has_gradients=has_gradients)

    def at(self, rows: Rows) -> CorrectedRows:
        """Give the same rows other values. Any units keep their intercepts."""
        return replace(self, rows=rows, features=self.correction.dictionary.design(rows.X))

    @cached_property
    def design(self) -> Floats:
        """The `features`, less the observed means of any units: the derivative of η in the coefficients."""
        if self.batch.units is None:
            return self.features
        within = self.regressions[0].within if self.regressions else self.batch.within(self.batch.columns, 1.0)
        is_observed = self.features is self.batch.columns
        return within if is_observed else within + np.asarray(self.features) - np.asarray(self.batch.columns)

    def times_design(self, coefficients: Floats) -> Floats:
        """Return ``coefficients @ design``. Demeaning the product is quicker than demeaning every feature."""
        values, batch = coefficients @ self.features, self.batch
        if batch.units is None:
            return values
        observed = values if self.features is batch.columns else coefficients @ batch.columns
        weights = batch.weigh(self.regressions[0].derivatives[1]) if self.regressions else batch.row_weights
        demeaned = batch.units.demeaned(np.atleast_2d(observed), weights).reshape(values.shape) + coefficients[..., :1]
        return demeaned if values is observed else demeaned + values - observed

    @cached_property
    def _shift(self) -> Floats:
        """What the correction adds to η, with the new intercepts of any units."""
        correction, batch = self.correction, self.batch
        if batch.units is None or not self.regressions:
            return self.times_design(correction.coefficients)
        first, unit = self.regressions[0], correction.scaling.y_scale
        coefficients = correction.origin + unit * first.regression.coefficients
        intercepts = unit * (batch.y - first.regression.coefficients @ batch.columns - first.residuals)
        return coefficients @ self.features + intercepts + self.times_design(correction.coefficients - coefficients)

    @property
    def X(self) -> Floats:
        """That of the rows."""
        return self.rows.X

    @cached_property
    def _members(self) -> Floats:
        return np.ones(len(self.X)) * self.members

    @cached_property
    def _observed(self) -> tuple[Floats, Floats]:
        return self._eta(self.X, self._shift)

    def _eta(self, X: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """Return η, and 1 for each row where it can move. A row that the model holds stays where it is."""
        model = self.correction.model
        eta = model.unbounded().eta(X)
        free = model.support.slope(eta) > 0
        return np.where(free, eta + shift, model.support.hold(eta)), 1.0 * free

    @cached_property
    def _is_plain(self) -> bool:
        """Whether every prediction is η itself."""
        model = self.correction.model
        return model.response == "identity" and (model.support == Support() or bool(self._observed[1].all()))

    def _quantities(self, values: Floats, gradients: Floats, loads: Floats, counted: Floats) -> Quantities:
        return Quantities(values, gradients, loads, counted, float(self.rows.row_weights @ self._members))

    def counted(self, estimable: Floats | float, columns: Sequence[int] = (), steps: Floats | None = None) -> Floats:
        """Return `Quantities.counted`, for a quantity that is `estimable` in some rows and moves columns by `steps`.

        A partially linear model weights a row by its squared residual in the direction of the step, as least squares
        does (Aronow and Samii 2016). Those are the rows that have others to be compared with.
        """
        counted, overlap = self._members if np.all(estimable) else self._members * estimable, self.correction.overlap
        if overlap is None or steps is None or not overlap[list(columns)].any():
            return counted
        if steps.ndim == 1:
            return counted * self.times_design(steps @ overlap[list(columns)]) ** 2
        return counted * np.einsum("ij,ji->i", steps, self.times_design(overlap[list(columns)])) ** 2

    def is_followed(self, change: Change = OBSERVED) -> Floats | float:
        """Return 1 for the rows whose quantile, after a change, lies well inside any follow-up; else 0."""
        if (follow_up := self.correction.follow_up) is None:
            return 1.0
        fitted, margin = follow_up
        assert fitted.follow_up is not None
        X = change.applied(self.X)
        return 1.0 * (fitted.at(X) + margin < fitted.follow_up.at(X))

    def is_linear_in(self, columns: Sequence[int]) -> bool:
        """Tell whether every row's quantity has one and the same slope in each of these columns."""
        return self.correction.bent.isdisjoint(columns) and np.ndim(self.multiples) == 0 and self._is_plain

    # Predictions

    def level(self, change: Change, counted: Floats, factors: Floats | float = 1.0) -> Quantities:
        """Return the predictions after a change, times any `factors`."""
        correction, X = self.correction, change.applied(self.X)
        moved, features = correction.dictionary.changed(X, change.columns)
        coefficients = np.bincount(moved, correction.coefficients[moved], len(self.features))
        eta, free = self._eta(X, self._shift + coefficients[moved] @ features - coefficients @ self.features)
        response, factors, gradient = correction.model.response, factors * self.multiples, np.zeros(len(self.features))
        loads = self.rows.weigh(counted * factors * free * mean_slope(response, eta))
        if self.has_gradients:
            gradient = self.design @ loads
            gradient[moved] += (
                features @ loads - (gradient if self.batch.units is None else self.features @ loads)[moved]
            )
        return self._quantities((mean_of(response, eta) * factors)[None], gradient[None], loads, counted)

    def _counted_in_both(self, before: Change, after: Change, estimable: Floats | float) -> Floats:
        estimable = estimable * self.is_followed(before) * self.is_followed(after)
        return self.counted(estimable, after.columns, after.values - before.values)

    def levels(self, before: Change, after: Change, estimable: Floats | float = 1.0) -> list[Quantities]:
        """Return the predictions before and after a change of the same columns, and their difference."""
        counted = self._counted_in_both(before, after, estimable)
        return with_difference(self.level(before, counted), self.level(after, counted))

    def difference(self, before: Change, after: Change, estimable: Floats | float = 1.0) -> list[Quantities]:
        """Return the last of `levels`."""
        correction, columns, steps = self.correction, np.asarray(after.columns), after.values - before.values
        model = correction.model
        if model.response != "identity" or model.support != Support():
            return self.levels(before, after, estimable)[2:]
        # Then the unchanged features and terms cancel.
        counted = self._counted_in_both(before, after, estimable)
        ends = [end.applied(self.X) for end in (before, after)]
        (moved, old), (_, new) = (correction.dictionary.changed(X, after.columns) for X in ends)
        values = correction.coefficients[moved] @ new - correction.coefficients[moved] @ old
        if any(term.beta[columns].any() or term.by for term in model.terms):
            values += model.eta(ends[1]) - model.eta(ends[0])
        elif model.linear is not None:
            values += steps @ model.linear[columns]
        loads, gradient = self.rows.weigh(counted * self.multiples), np.zeros(len(correction.coefficients))
        if self.has_gradients:
            gradient[moved] = new @ loads - old @ loads
        found = self._quantities((values * self.multiples)[None], gradient[None], loads, counted)
        return [replace(found, is_contrast=True)]

    def linear_changes(self, columns: Ints, steps: Floats, counted: Floats) -> Quantities:
        """Return what a step in each of some columns changes, if the quantity `is_linear_in` them."""
        correction, linear, loads = self.correction, self.correction.model.linear, self.rows.weigh(counted)
        gradients = correction.dictionary.line_slopes(columns) * steps[:, None]
        values = gradients @ correction.coefficients + (0.0 if linear is None else steps * linear[columns])
        return replace(self._quantities(values[:, None], gradients * loads.sum(), loads, counted), is_contrast=True)

    # Slopes

    def slope(self, columns: Sequence[int], steps: Floats, estimable: Floats | float = 1.0) -> Quantities:
        """Return the predictions' derivative, as the columns move at rates of shape (columns,) or (n, columns)."""
        counted = self.counted(estimable * self.is_followed(), columns, steps)
        first, *others = (self.slopes(np.array([k]), counted, rate) for k, rate in zip(columns, steps.T, strict=True))
        return sum(others, first)

    def slopes(self, columns: Ints, counted: Floats, rate: Floats | float = 1.0) -> Quantities:
        """Return the predictions' derivatives in each of some columns, times a `rate` for each row.

        Between the values of a column on a coarse grid, the rows say nothing of the model's slope. There it is taken
        from one step below to one above.
        """
        found, spacings = self._derivatives(columns, counted, rate), self.correction.dictionary.spacings
        for place, k in enumerate(columns.tolist()):
            if (step := spacings.get(k)) and not self.is_linear_in([k]):
                x, factors = self.X[:, [k]], rate / (2 * step)
                above, below = (self.level(Change([k], x + move), counted, factors) for move in (step, -step))
                found.values[place], found.gradients[place] = (above - below).values, (above - below).gradients
        return found

    def _derivatives(self, columns: Ints, counted: Floats, rate: Floats | float) -> Quantities:
        correction, model, weights = self.correction, self.correction.model, self.rows.weigh(counted)
        factors = rate * self.multiples
        sensitivity: Floats | float = 1.0
        if not self._is_plain:
            eta, free = self._observed
            factors, sensitivity = factors * free, mean_slope(model.response, eta)
        loads = weights * (factors * sensitivity)
        if self.has_gradients:
            slopes, gradients = correction.dictionary.slopes(self.X, columns, correction.coefficients, loads)
        else:
            dictionary, coefficients = correction.collapsed
            slopes = dictionary.slopes(self.X, columns, coefficients, loads)[0]
            gradients = np.zeros((len(columns), len(correction.coefficients)))
        slopes += 0.0 if model.linear is None else model.linear[columns, None]
        for term in model.terms:
            if term.beta[columns].any() or term.by:
                slopes += term.slopes(self.X, project(self.X, term.beta), columns).T
        if model.response != "identity" and self.has_gradients:  # the coefficients move the sensitivity too
            ahead, behind = (mean_slope(model.response, eta + step) for step in (_SMALL_STEP, -_SMALL_STEP))
            gradients += (self.design @ (slopes * (weights * factors * (ahead - behind) / (2 * _SMALL_STEP))).T).T
        slopes *= factors * sensitivity
        return self._quantities(slopes, gradients, loads, counted)
