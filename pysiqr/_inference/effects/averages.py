"""Averages of a corrected model over its rows, each with every row's influence on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from pysiqr._engine.batch import Batch
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.effects.correction import Correction, by_cluster, is_free
from pysiqr._inference.effects.dictionary import shares_of
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.response import mean_of, mean_slope

_USUAL, _LEAST_DOF = 0.975, 3  # the upper end of the usual interval; with fewer, Student's t has no variance
_SMALL_STEP = 1e-5  # in η, for the second derivative of the mean


@dataclass(frozen=True)
class Quantities:
    """Some quantities for each row, as a column each, and the gradients of their weighted means in the correction."""

    values: Floats
    gradients: Floats

    def __sub__(self, other: Quantities) -> Quantities:
        return Quantities(self.values - other.values, self.gradients - other.gradients)

    def __mul__(self, factor: float) -> Quantities:
        return Quantities(self.values * factor, self.gradients * factor)

    def __len__(self) -> int:
        return self.values.shape[1]

    def __getitem__(self, k: int) -> Quantities:
        return Quantities(self.values[:, k : k + 1], self.gradients[:, k : k + 1])

    def summed(self) -> Quantities:
        """Add them up into one."""
        return Quantities(self.values.sum(axis=1, keepdims=True), self.gradients.sum(axis=1, keepdims=True))

    @classmethod
    def joined(cls, parts: Sequence[Quantities]) -> Quantities:
        """Put them side by side."""
        return cls(np.hstack([part.values for part in parts]), np.hstack([part.gradients for part in parts]))


@dataclass(frozen=True)
class Averages:
    """Estimates whose errors are weighted sums over the rows. Those from any fits to the same rows can be joined.

    Attributes
    ----------
    influences : ndarray of shape (estimates, n)
        What each row adds to each error, for each unit of its weight.
    prior_variances : ndarray of shape (estimates, estimates)
        The covariance of the biases of shrinking, under the prior that the penalty stands for (Nychka 1988).
    evidence : ndarray of shape (estimates,)
        How many rows or clusters of equal say each error is estimated from.
    """

    values: Floats
    influences: Floats
    prior_variances: Floats
    evidence: Floats

    def stretches(self, dof: float) -> Floats:
        """Return what each error must be multiplied by, since one that few rows or clusters decide is itself uncertain.

        The usual 95% interval on `dof` degrees of freedom is then as long as Student's on their number
        (Bell and McCaffrey 2002).
        """
        own = np.clip(self.evidence - 1, _LEAST_DOF, dof)
        return scipy.special.stdtrit(own, _USUAL) / scipy.special.stdtrit(dof, _USUAL)

    def covariance(self, rows: Batch, dependence: Dependence) -> Floats:
        """Sum the influences as any scores are summed."""
        return dependence.total_variance(self.influences, rows) + self.prior_variances


@dataclass(frozen=True)
class Averager:
    """Averages a corrected model's predictions and slopes. `emphasis` multiplies the weight of each row."""

    correction: Correction
    emphasis: Floats | float = 1.0

    @cached_property
    def _shares(self) -> Floats:
        return shares_of(self.correction.rows)

    @cached_property
    def _shift(self) -> Floats:
        return self.correction.design @ self.correction.coefficients

    @cached_property
    def _at_rows(self) -> tuple[Floats, Floats]:
        return self._corrected(self.correction.rows.X, self._shift)

    def _corrected(self, X: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """Return η, and one for each row where it can move. A row that the model holds stays where it is."""
        predictor = self.correction.predictor
        free, eta = is_free(predictor, X), predictor.unbounded().eta(X)
        return np.where(free, eta + shift, predictor.support.hold(eta)), 1.0 * free

    def is_linear_in(self, columns: Sequence[int]) -> bool:
        """Tell whether every row's prediction has one and the same slope in each of these columns."""
        correction = self.correction
        is_plain = correction.predictor.response == "identity" and self._at_rows[1].all()
        return bool(is_plain) and correction.dictionary.bent.isdisjoint(columns)

    def level(self, X: Floats, changed: Sequence[int]) -> Quantities:
        """Return the predictions for the rows, recoded as X, which differs from them in the `changed` columns."""
        correction, response = self.correction, self.correction.predictor.response
        coefficients, moved = correction.coefficients, list(correction.dictionary.moved_by(changed))
        shift = self._shift.copy()
        for features, place in moved:
            shift += features.combined(X, coefficients[place]) - correction.design[:, place] @ coefficients[place]
        eta, free = self._corrected(X, shift)
        weights = self._shares * self.emphasis * free * mean_slope(response, eta)
        gradient = weights @ correction.design
        for features, place in moved:
            gradient[place] = features.total(X, weights)
        return Quantities((mean_of(response, eta) * self.emphasis)[:, None], gradient[:, None])

    def slopes(self, columns: Ints, changes: Floats | float = 1.0) -> Quantities:
        """Return the predictions' derivatives in some columns, times their `changes` in each row."""
        correction, predictor, X = self.correction, self.correction.predictor, self.correction.rows.X
        eta, free = self._at_rows
        factors = np.broadcast_to((free * self.emphasis)[:, None] * changes, (len(X), len(columns)))
        sensitivity = mean_slope(predictor.response, eta)[:, None]
        weights = factors * (sensitivity * self._shares[:, None])

        slopes, gradients = np.zeros(factors.shape), np.zeros((len(correction.coefficients), len(columns)))
        slopes += 0.0 if predictor.linear is None else predictor.linear[columns]
        for component, u in zip(predictor.components, predictor.indexes(X), strict=True):
            slopes += component.slopes(X, u, columns)
        for features, place in correction.dictionary.moved_by(columns):
            own = np.flatnonzero(np.isin(columns, features.columns))
            slopes[:, own] += features.slopes(X, correction.coefficients[place], columns[own])
            gradients[place, own] = features.total_slopes(X, weights[:, own], columns[own]).T
        slopes *= factors
        if predictor.response != "identity":
            ahead, behind = (mean_slope(predictor.response, eta + step) for step in (_SMALL_STEP, -_SMALL_STEP))
            gradients += correction.design.T @ (slopes * (self._shares * (ahead - behind) / (2 * _SMALL_STEP))[:, None])
        return Quantities(slopes * sensitivity, gradients)

    def averages(self, quantities: Quantities) -> Averages:
        """Take the means. A row moves one by its score in the correction, and by its own value.

        Both go into one influence, since they are correlated where the model is wrong.
        """
        rows, end = self.correction.rows, self.correction.end
        means, total = self._shares @ quantities.values, Batch.of_weights(rows).total_weight
        influences = (quantities.values - means).T / total
        if end is None:
            return Averages(means, influences, np.zeros((len(means), len(means))), np.full(len(means), np.inf))
        residuals, batch = end.residuals, end.residuals.batch
        moves = residuals.unit * end.solve(quantities.gradients)
        pulls = moves.T @ end.design.T
        noise = end.curvatures * (1.0 if batch.spread is None else batch.spread**residuals.loss.power)
        evidence = _evidence(pulls**2 * noise, batch)
        pulls *= end.left_out_scores / (total * self._shares[residuals.free].sum())
        influences[:, residuals.free] += pulls
        prior = (moves.T * end.penalty) @ moves * (end.dispersion / (batch.effective_rows * batch.repeats))
        return Averages(means, influences, prior, evidence)


def _evidence(says: Floats, batch: Batch) -> Floats:
    """Return Satterthwaite's count of rows or clusters, from what each row would add to each of some variances."""
    says = says / np.maximum(says.max(axis=1, keepdims=True), 1e-300)
    copies: Floats | float = 1.0
    if batch.clusters is not None:
        says = (by_cluster(batch, batch.row_weights**2) @ says.T).T
    elif batch.frequency:
        copies = batch.row_weights
    else:
        says *= batch.row_weights**2
    totals, squares = (says * copies).sum(axis=1), (says**2 * copies).sum(axis=1)
    return np.divide(totals**2, squares, out=np.full(len(says), np.inf), where=squares > 0)
