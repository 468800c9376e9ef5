"""Refitting a solution for a bootstrap, with the knots and smoothness that it has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.fitting.candidate import Spread, with_spread
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.descent import LEAST_CURVATURE, MAX_TURN, damped_hessian, descend, sum_batch
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._engine.terms import CurveTerm, Linear
from pysiqr._engine.terms.base import select
from pysiqr._engine.units import IndexUnits
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import Domain, SplineLink
from pysiqr._numerics.positive_definite import solver

# Refitting a solution to many bootstrap resamples at once.
# Each replicate is a row of weights. All use the Hessian of the original fit, so a Newton step of them all takes a few
# matrix products. A replicate for which that Hessian is too poor is left to `descend`.

_MOST_STEPS = 10
_SETTLED = 0.1  # standard errors, for the typical parameter. So short a step is still taken, and is the last.


class Replicates:
    """The rows and the factored Hessian that all replicates of one solution share."""

    def __init__(self, solution: Solution, rows: Rows) -> None:
        model, sums = solution.fit.model, solution.sums
        self._model, self._loss, self._weight_unit = model, solution.fit.loss, solution.scaling.weight_unit
        self._chunks = list(with_spread(solution.scaling.batch(rows), solution.fit.spread).chunks())
        self._solve = solver(damped_hessian(model, sums))
        self._least_decrement = _SETTLED**2 * model.size * sums.dispersion / sums.design_effect

    def step(self, weights: Floats) -> tuple[Floats, np.ndarray]:
        """Return the change in the parameters under each row of `weights`, and whether it has converged."""
        model, count = self._model, len(weights)
        changes, converged = np.zeros((count, model.size)), np.zeros(count, dtype=bool)
        if any(term.monotone for term in model.curves):  # each constrained step is a programme of its own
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


# Fitting a solution's first link again to other responses, as a bootstrap band does.

_MOST_LINK_STEPS = 30


@dataclass(frozen=True)
class LinkSmoother:
    """Fits the first link again, with the same knots and smoothness, up to a constant that does not vary."""

    term: CurveTerm
    intercept: float
    units: IndexUnits
    domain: Domain
    y_centre: float
    y_scale: float
    loss: Loss
    spread: Spread | None

    @classmethod
    def of(cls, data: Data, solution: Solution, link: SplineLink) -> LinkSmoother:
        """Keep what a refit needs. The term's λ is that for rows of total weight one."""
        scaling, term, spread = solution.scaling, solution.fit.model.curves[0], solution.fit.spread
        units, smoothing = IndexUnits.of(term, scaling), term.smoothing / (data.drawn.total_weight * data.multiple)
        held = replace(term, beta=np.array([0.0, 1.0]), whitening=np.empty((2, 0)), tangent=np.empty((2, 0)))
        coefficients = link.coefficients[:: 1 if units.length > 0 else -1]
        intercept = float(np.mean((coefficients - scaling.y_centre) / scaling.y_scale - term.coefficients))
        spread = spread if spread is not None and spread.origin == term.origin else None
        held = replace(held, smoothing=smoothing)
        domain = link.domain.moved(-units.origin / units.length, 1 / units.length)
        return cls(held, intercept, units, domain, scaling.y_centre, scaling.y_scale, solution.fit.loss, spread)

    def __call__(self, rows: Rows) -> SplineLink:
        """Fit to rows whose one column is Xβ, and whose response is net of any other terms."""
        u = (rows.X[:, 0] - self.units.origin) / self.units.length
        y, spread = (rows.y - self.y_centre) / self.y_scale, self.spread.along(u) if self.spread else None
        batch = Batch(np.array([np.ones(len(u)), u]), y, rows.weights, rows.frequency, spread)
        term = replace(self.term, smoothing=self.term.smoothing * batch.total_weight)
        model = Model(Linear.flat(self.intercept), (term,))
        total = partial(sum_batch, loss=self.loss, batch=batch)
        model = descend(total, model, total(model), _MOST_LINK_STEPS).model
        coefficients = self.y_centre + self.y_scale * (model.linear.coefficients[0] + model.curves[0].coefficients)
        return self.units.link(term, coefficients, self.domain)
