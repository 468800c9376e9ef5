"""Score statistics for terms that might join an index, and Wald statistics for those that might leave it.

Terms are given by their places in ``batch.columns``.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._numerics.arrays import Floats, Ints

_DEPENDENT = 1e-8  # a column with less of its variance left by the others adds nothing
_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix that is only rounding
_TINY = 1e-300  # keeps a constant column from dividing by zero


class ScoreTest:
    """Rao's test of adding any of a batch's columns to a fit's last index, or linearly if it has none.

    Each column enters as x·g′(u), less its regression on the fit's Jacobian. All are scored in a few
    products with the batch, which is never copied.
    """

    def __init__(self, batch: Batch, fit: Candidate, has_index: bool) -> None:
        at, weights = fit.model.linearise(fit.batch.columns), batch.row_weights
        score = fit.loss.evaluate(fit.residuals, batch)[1]
        # So a rare dummy's statistic does not hang on where its few residuals fall.
        curvature = fit.loss.expected_curvature(fit.residuals, batch)
        factors = np.sqrt(weights * curvature)
        self._batch, self._basis = batch, _hat_basis(at.jacobian() * factors, fit.model.penalty()[1])
        self._slopes = factors * at.curves[-1].slopes if has_index else factors
        score = score * weights / factors
        self._score = score - self._basis.T @ (self._basis @ score)

        self._explained = batch.columns @ (self._basis * self._slopes).T
        self._totals = batch.columns @ (self._slopes * self._score)
        self._squares = _row_squares(batch.columns, self._slopes**2)
        variances = self._score**2 / weights if batch.frequency else self._score**2
        observed = _row_squares(batch.columns, self._slopes**2 * variances) / np.maximum(self._squares, _TINY)
        # The observed variance keeps one wild residual from choosing its row's dummy.
        self._dispersions = np.maximum(fit.dispersion, batch.repeats * observed)
        left = self._squares - np.einsum("ij,ij->i", self._explained, self._explained)
        singles = self._totals**2 / np.maximum(self._dispersions * left, _TINY)
        self._singles = np.where(left > _DEPENDENT * self._squares, singles, -np.inf)

    def statistic(self, term: Ints) -> tuple[float, int]:
        """Return a term's χ² and its degrees of freedom. It is −∞ if the fit already spans the term."""
        if len(term) == 1:
            return self._singles[term[0]], 1
        rows, explained = self._batch.columns[term] * self._slopes, self._explained[term]
        values, axes = np.linalg.eigh(rows @ rows.T - explained @ explained.T)
        known = values > _DEPENDENT * self._squares[term].max()
        totals = self._totals[term] / np.sqrt(self._dispersions[term]) @ axes[:, known]
        return np.sum(totals**2 / values[known]) if known.any() else -np.inf, int(known.sum())

    def design_effect(self, term: Ints) -> float:
        """Return how many times the clusters multiply the variance of a term's score, beyond what copies do."""
        batch = self._batch
        if batch.clusters is None:
            return 1.0
        rows = batch.columns[term] * self._slopes
        scores = (rows - rows @ self._basis.T @ self._basis) * self._score
        by_row = np.sum(scores**2 / batch.weights if batch.frequency and batch.weights is not None else scores**2)
        by_cluster = max(sum(np.sum(np.bincount(way, row) ** 2) for row in scores) for way in batch.ways)
        return max(float(by_cluster / (batch.repeats * by_row or 1.0)), 1.0)


def wald_statistics(fit: Candidate, terms: Sequence[Ints]) -> Floats:
    """Return the χ² of dropping each term from a fit's last index."""
    batch, model, index = fit.batch, fit.model, fit.model.curves[-1]
    at, turn = model.linearise(batch.columns), model.places[-1].turn
    design = at.jacobian() * np.sqrt(fit.loss.evaluate(batch.y - at.eta, batch)[2]) * root(batch.weights)
    inverse = np.linalg.pinv(design @ design.T + np.diag(model.penalty()[1]), hermitian=True)
    cov = fit.dispersion * index.tangent @ inverse[turn, turn] @ index.tangent.T
    return np.array(
        [index.beta[term] @ np.linalg.lstsq(cov[np.ix_(term, term)], index.beta[term], rcond=None)[0] for term in terms]
    )


def independent_columns(known: Floats, batch: Batch, term: Ints) -> Ints:
    """Return the columns of a term that add to the span of the `known` ones, and of each other."""
    basis, found = np.linalg.qr(known.T)[0].T, []
    for column in term:
        values = batch.columns[column]
        rest = values - basis.T @ (basis @ values)
        if rest @ rest > _DEPENDENT * (values @ values) > 0:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
            found.append(column)
    return np.array(found, dtype=np.int64)


def _row_squares(rows: Floats, weights: Floats) -> Floats:
    return np.einsum("ij,ij,j->i", rows, rows, weights)


def _hat_basis(design: Floats, penalty: Floats) -> Floats:
    """Return rows B such that BᵀB is the hat matrix of a penalised regression on the rows of `design`."""
    information = design @ design.T + np.diag(penalty)
    size = np.sqrt(np.maximum(information.diagonal(), _TINY))
    values, axes = np.linalg.eigh(information / np.outer(size, size))
    known = values > _SINGULAR
    return (axes[:, known] / np.sqrt(values[known])).T / size @ design
