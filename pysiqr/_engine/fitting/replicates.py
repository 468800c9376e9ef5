"""Refitting a solution to many bootstrap resamples at once.

Each replicate is a row of weights. All use the Hessian of the original fit, so a Newton step of them all takes a few
matrix products. A replicate for which that Hessian is too poor is left to `descend`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.fitting.descent import LEAST_CURVATURE, MAX_TURN, damped_hessian
from pysiqr._engine.fitting.spread import with_spread
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._engine.terms.base import select
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.positive_definite import solver

_MOST_STEPS = 10
_SETTLED = 0.1  # standard errors, for the typical parameter. So short a step is still taken, and is the last.


class Replicates:
    """The rows and the factored Hessian that all replicates of one solution share."""

    def __init__(self, solution: Solution, rows: Rows) -> None:
        model, loss, sums = solution.fit.model, solution.fit.loss, solution.sums
        batch = with_spread(solution.scaling.batch(rows), solution.fit.spread)
        self._model, self._loss, self._chunks, self._at = (
            model,
            loss,
            list(batch.chunks()),
            model.linearise(batch.columns),
        )
        self._values, scores, _ = loss.evaluate(batch.standardise(batch.y - self._at.eta), batch)
        self._scores, self._weight_unit = batch.standardise(scores), solution.scaling.weight_unit
        self._solve = solver(damped_hessian(model, sums))
        self._least_decrement = _SETTLED**2 * model.size * sums.dispersion / sums.design_effect

    def step(self, weights: Floats) -> tuple[Floats, np.ndarray]:
        """Return the change in the parameters under each row of `weights`, and whether it has converged."""
        model, count = self._model, len(weights)
        changes, converged = np.zeros((count, model.size)), np.zeros(count, dtype=bool)
        if any(term.monotone for term in model.curves):  # each constrained step is a programme of its own
            return changes, converged
        weights = weights if self._weight_unit == 1 else weights / self._weight_unit
        objectives = weights @ self._values + model.roughness()
        scores = np.array([self._at.gradient(row * self._scores) for row in weights]) - model.penalty()[0]
        steps, active = self._solve(scores.T).T.copy(), np.arange(count)
        for _ in range(_MOST_STEPS):
            active = active[np.linalg.norm(steps[active][:, model.turning], axis=1) < MAX_TURN]
            if not len(active):
                break
            values, new_scores = self._evaluate(changes[active] + steps[active], weights, active)
            fell = values < objectives[active]
            steps[active[~fell]] /= 2
            moved, new_scores = active[fell], new_scores[fell]
            changes[moved] += steps[moved]
            steps[moved] = self._next_steps(steps[moved], scores[moved] - new_scores, new_scores)
            objectives[moved], scores[moved] = values[fell], new_scores
            converged[moved] = _dots(steps[moved], new_scores) < self._least_decrement
            active = active[~converged[active]]
        return changes + steps * converged[:, None], converged

    def _next_steps(self, steps: Floats, score_changes: Floats, scores: Floats) -> Floats:
        """Return Newton steps, with the Hessian corrected by each replicate's last step as in BFGS."""
        curvatures = _dots(steps, score_changes)
        is_convex = curvatures > LEAST_CURVATURE * _dots(steps, scores + score_changes)
        inverses = 1 / np.where(is_convex & (curvatures > 0), curvatures, np.inf)
        shares = inverses * _dots(steps, scores)
        plain = self._solve((scores - shares[:, None] * score_changes).T).T
        return plain + (shares - inverses * _dots(score_changes, plain))[:, None] * steps

    def _evaluate(self, changes: Floats, weights: Floats, active: Ints) -> tuple[Floats, Floats]:
        """Return the penalised loss and its score, for the `active` rows of `weights`."""
        parameters, penalty = self._model.penalised[0] + changes, self._model.penalised[1]
        values, scores, start = parameters**2 @ penalty / 2, -parameters * penalty, 0
        for chunk in self._chunks:
            part = weights[active, start : start + len(chunk)]
            value, score = _sum_replicates(self._model, self._loss, chunk, changes, part)
            values, scores, start = values + value, scores + score, start + len(chunk)
        return values, scores


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)


def _sum_replicates(model: Model, loss: Loss, batch: Batch, changes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return `Sums.value` and `Sums.score` of ``model.moved(change)``, for each row of `changes` and `weights`."""
    count, linear_columns = len(changes), select(batch.columns, model.linear.columns)
    intercepts_and_slopes = model.linear.coefficients + changes[:, : model.linear.df]
    residuals = batch.y - (intercepts_and_slopes @ linear_columns if model.linear.df > 1 else intercepts_and_slopes)
    curves = []
    for term, link, _, turn in model.places:
        points = term.basis.at(((term.beta + changes[:, turn] @ term.tangent.T) @ batch.columns).ravel())
        heights, slopes = points.curves((term.link + changes[:, link]) @ term.shapes.T)
        by = None if term.by is None else term.by @ batch.columns
        residuals -= heights if by is None else heights * by
        curves.append((term, points, slopes, by))

    outcome = None if batch.outcome is None else np.tile(batch.outcome, (count, 1))
    stacked = replace(batch, y=np.tile(batch.y, count), outcome=outcome, weights=None, spread=None)
    values, scores, _ = loss.evaluate(batch.standardise(residuals).ravel(), stacked)
    factors = batch.standardise(weights * scores.reshape(count, -1))

    sums: list[Floats] = [(linear_columns @ factors.T).T]
    for term, points, slopes, by in curves:
        sums.append(points.sums_by_row(factors if by is None else factors * by))
        if term.tangent.shape[1]:
            sums.append((batch.columns @ (slopes * factors).T)[term.columns].T)
    return _dots(values.reshape(count, -1), weights), model.sum_in_parameters(np.hstack(sums))
