"""Refitting a solution for a bootstrap, with the knots and smoothness that it has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.all_rows import Solution, sum_scores
from pysiqr._engine.fitting.candidate import Spread, with_spread
from pysiqr._engine.fitting.descent import (
    LEAST_CURVATURE,
    MAX_TURN,
    damping,
    descend,
    sum_batch,
    tolerances_for_many_rows,
)
from pysiqr._engine.fitting.tuning import STEPS_PER_ROUND
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._engine.terms import Linear, Spline, select
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import UNBOUNDED, SplineLink
from pysiqr._numerics.positive_definite import solver

_FRESH_HESSIAN_ROWS = 20_000  # a resample with more rows has nearly the Hessian of the data


def refit(solution: Solution, start: Model, block: Rows, maxiter: int) -> tuple[Model, bool]:
    """Fit one resample with the solution's tuning, and tell whether that converged."""
    loss, spread, scaling = solution.fit.loss, solution.fit.spread, solution.data.scaling
    steps = STEPS_PER_ROUND * maxiter
    if len(block) > _FRESH_HESSIAN_ROWS:
        total = partial(sum_scores, loss=loss, scaling=scaling, spread=spread, inner=None, block=block)
        sums = replace(total(start), hessian=solution.sums.hessian)
        end = descend(total, start, sums, steps, *tolerances_for_many_rows(start))
    else:
        total = partial(sum_batch, loss=loss, batch=with_spread(scaling.batch(block), spread))
        end = descend(total, start, total(start), steps, cheap=partial(total, with_hessian=False))
    return end.model, end.converged


# Refitting a solution to many bootstrap resamples at once.
# Each replicate is a row of weights. All use the Hessian of the original fit, so a Newton step of them all takes a few
# matrix products. A replicate for which that Hessian is too poor is left to `descend`.

_MOST_STEPS = 10
_SETTLED = 0.1  # standard errors, for the typical parameter. So short a step is still taken, and is the last.


class Replicates:
    """The rows and the factored Hessian that all replicates of one solution share."""

    def __init__(self, solution: Solution, rows: Rows) -> None:
        model, sums = solution.fit.model, solution.sums
        self._model, self._loss, self._weight_unit = model, solution.fit.loss, solution.data.scaling.weight_unit
        self._chunks = list(with_spread(solution.data.scaling.batch(rows), solution.fit.spread).chunks())
        self._solve = solver(sums.hessian, penalty=damping(model, sums))
        self._least_decrement = _SETTLED**2 * model.size * sums.dispersion / sums.design_effect

    def step(self, weights: Floats) -> tuple[Floats, np.ndarray]:
        """Return the change in the parameters under each row of `weights`, and whether it has converged."""
        model, count = self._model, len(weights)
        changes, converged = np.zeros((count, model.size)), np.zeros(count, dtype=bool)
        if model.is_constrained:  # each constrained step is a programme of its own
            return changes, converged
        weights = weights if self._weight_unit == 1 else weights / self._weight_unit
        objectives, scores = self._evaluate(_sum_at_fit, changes, weights)
        steps, active = self._solve(scores.T).T.copy(), np.arange(count)
        for _ in range(_MOST_STEPS):
            active = active[np.linalg.norm(steps[active][:, model.turning], axis=1) < MAX_TURN]
            if not len(active):
                break
            values, new_scores = self._evaluate(_sum_replicates, changes[active] + steps[active], weights[active])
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

    def _evaluate(
        self, sum_chunk: Callable[..., tuple[Floats, Floats]], changes: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Return each replicate's penalised loss and its score."""
        parameters, penalty = self._model.penalised[0] + changes, self._model.penalised[1]
        values, scores, start = parameters**2 @ penalty / 2, -parameters * penalty, 0
        for chunk in self._chunks:
            part = weights[:, start : start + len(chunk)]
            value, score = sum_chunk(self._model, self._loss, chunk, changes, part)
            values, scores, start = values + value, scores + score, start + len(chunk)
        return values, scores


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)


def _sum_at_fit(model: Model, loss: Loss, batch: Batch, changes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return `_sum_replicates` where the `changes` are zero, so that one design serves all."""
    at = model.linearise(batch.columns)
    values, scores, _ = loss.evaluate(batch.standardise(batch.y - at.eta), batch)
    return weights @ values, model.sum_in_parameters((at.design(batch.standardise(scores)) @ weights.T).T)


def _sum_replicates(model: Model, loss: Loss, batch: Batch, changes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return `Sums.value` and `Sums.score` of ``model.moved(change)``, for each row of `changes` and `weights`."""
    count, linear_columns = len(changes), select(batch.columns, model.line.columns)
    intercepts_and_slopes = model.line.coefficients + changes[:, : model.line.size]
    residuals = batch.y - (intercepts_and_slopes @ linear_columns if model.line.size > 1 else intercepts_and_slopes)
    splines = []
    for term, link, _, turn in model.places:
        points = term.basis.at(((term.alpha + changes[:, turn] @ term.tangent.T) @ batch.columns).ravel())
        heights, slopes = points.curves((term.theta + changes[:, link]) @ term.shapes.T)
        by = term.multiplier(batch.columns)
        residuals -= heights if by is None else heights * by
        splines.append((term, points, slopes, by))

    outcome = None if batch.outcome is None else np.tile(batch.outcome, (count, 1))
    stacked = replace(batch, y=np.tile(batch.y, count), outcome=outcome, weights=None, spread=None)
    values, scores, _ = loss.evaluate(batch.standardise(residuals).ravel(), stacked)
    factors = batch.standardise(weights * scores.reshape(count, -1))

    sums: list[Floats] = [(linear_columns @ factors.T).T]
    for term, points, slopes, by in splines:
        sums.append(points.sums_by_row(factors if by is None else factors * by))
        if term.tangent.shape[1]:
            sums.append((batch.columns @ (slopes * factors).T)[term.columns].T)
    return _dots(values.reshape(count, -1), weights), model.sum_in_parameters(np.hstack(sums))


# Fitting a solution's first link again to other responses, as a bootstrap band does.

_MOST_LINK_STEPS = 30


def refit_link(term: Spline, loss: Loss, spread: Spread | None, total_weight: float, rows: Rows) -> SplineLink:
    """Fit a finished term's link again, with the same knots and smoothness, up to a constant that does not vary.

    The one column of the rows is Xβ, and their response is net of any other terms. The fit had this `total_weight`.
    """
    scaling, alpha, fixed = term.index_scaling, np.array([0.0, 1.0]), np.empty((2, 0))
    spread = replace(spread, alpha=alpha) if spread is not None and spread.origin == term.origin else None
    batch = with_spread(scaling.batch(rows), spread)
    smoothing = term.smoothing * batch.total_weight / total_weight
    held = replace(term, alpha=alpha, whitening=fixed, tangent=fixed, smoothing=smoothing)
    start = Model((held,), Linear.flat((term.level - scaling.y_centre) / scaling.y_scale, scaling=scaling))
    total = partial(sum_batch, loss=loss, batch=batch)
    end = descend(total, start, total(start), _MOST_LINK_STEPS).model
    return replace(term, theta=end.splines[0].theta, level=end.constant, limits=UNBOUNDED).link
