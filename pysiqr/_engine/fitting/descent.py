"""The one iteration: Gauss–Newton steps on all parameters at once, halved until the objective falls."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pysiqr._engine.fitting.sums import Sums
from pysiqr._engine.model import Model
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.positive_definite import solve

MAX_TURN = 0.5  # the most that a whitened direction moves in a step: about 27°
MAX_HALVINGS = 12
_EACH_PARAMETER, _EACH_COEFFICIENT = 0.5, 0.1
_LEAST_CURVATURE = 0.2  # of the predicted one, as in Powell's safeguard
_ROUNDING = 1e-11  # of the objective: a step that promises less may fail to lower it, even at the minimum
_DUAL_RIDGE = 1e-8  # relative; on a straight link all constraints are one, and the dual is singular


@dataclass(frozen=True)
class Tolerance:
    """The lengths, in standard errors, of a whole step and of its directions' part that no longer matter."""

    step: float = 0.1
    turn: float = np.inf

    @classmethod
    def for_many_rows(cls, model: Model) -> Tolerance:
        """Where a pass is dear, allow a small part of a standard error for each parameter, not for all together."""
        directions = max(sum(term.tangent.shape[1] for term in model.curves), 1)
        return cls(_EACH_PARAMETER * model.size**0.5, _EACH_COEFFICIENT * directions**0.5)


@dataclass(frozen=True)
class Descent:
    """Where steps ended, and the sums there."""

    model: Model
    sums: Sums
    steps: int
    converged: bool


def objective(model: Model, sums: Sums) -> float:
    """Return the penalised loss."""
    return sums.value + model.roughness()


def damped_hessian(model: Model, sums: Sums) -> Floats:
    """Return the objective's Hessian, damped so that a direction that the data leave open stays put."""
    diagonal = model.penalty()[1]
    for place in model.places:
        diagonal[place.turn] = sums.dispersion
    hessian = sums.hessian.copy()
    hessian.flat[:: len(diagonal) + 1] += diagonal
    return hessian


def _keeping_links_monotone(model: Model, hessian: Floats, score: Floats) -> Floats:
    """Return the Newton step, or the best one after which no monotone link's coefficients fall."""
    step, rows, slack = solve(hessian, score), [], []
    for term, link, _, _ in model.places:
        if term.monotone:
            rows.append(np.zeros((term.basis.size - 1, len(step))))
            rows[-1][:, link] = np.diff(term.shapes, axis=0)
            slack.append(np.maximum(np.diff(term.coefficients), 0.0))
    if not rows:
        return step
    constraints = np.vstack(rows)
    gaps = constraints @ step + np.concatenate(slack)
    if gaps.min() >= 0:
        return step
    # The dual of this quadratic programme is a non-negative least squares problem.
    responses = solve(hessian, constraints.T)
    dual = constraints @ responses
    root = np.linalg.cholesky(dual + np.diag(_DUAL_RIDGE * dual.diagonal()))
    return step + responses @ scipy.optimize.nnls(root.T, -np.linalg.solve(root, gaps), maxiter=100 * len(gaps))[0]


def _secant_update(hessian: Floats, step: Floats, change: Floats) -> Floats:
    """Return the BFGS update, unless the change of the gradient is too small for a convex loss."""
    predicted = hessian @ step
    if not change @ step > _LEAST_CURVATURE * (predicted @ step) > 0:
        return hessian
    factors = np.array([change / (change @ step), -predicted / (predicted @ step)])
    return hessian + factors.T @ np.array([change, predicted])


def descend(total: Callable[[Model], Sums], model: Model, sums: Sums, max_steps: int, tolerance: Tolerance) -> Descent:
    """Lower the objective from `model`, at which the sums are `sums`. No step can raise it.

    Where ``total`` spares itself the Hessian, that of `sums` is kept, and the steps correct it as in BFGS.
    It has not converged if no part of a step lowers the objective, though the step promised more than rounding.
    """
    hessian = sums.hessian
    for steps in range(max_steps + 1):
        score = sums.score - model.penalty()[0]
        step = _keeping_links_monotone(model, damped_hessian(model, replace(sums, hessian=hessian)), score)
        turns = [place.turn for place in model.places]
        # Both are squared lengths in standard errors, times the dispersion.
        whole, turning = step @ score, sum(step[turn] @ sums.hessian[turn, turn] @ step[turn] for turn in turns)
        settled = bool(whole < tolerance.step**2 * sums.dispersion and turning < tolerance.turn**2 * sums.dispersion)
        if settled or steps == max_steps:
            break
        step *= MAX_TURN / max([MAX_TURN, *(float(np.linalg.norm(step[turn])) for turn in turns)])
        before = objective(model, sums)
        for halvings in range(MAX_HALVINGS):
            trial = model.moved(step / 2**halvings)
            trial_sums = total(trial)
            if objective(trial, trial_sums) < before:
                break
        else:
            return Descent(model, sums, steps, bool(whole < _ROUNDING * abs(before)))
        if trial_sums.hessian.size:
            model, sums, hessian = trial, trial_sums, trial_sums.hessian
        else:
            hessian = _secant_update(hessian, step / 2**halvings, sums.score - trial_sums.score)
            model, sums = trial, replace(trial_sums, hessian=sums.hessian)
        if 2 * (before - objective(model, sums)) < min(tolerance.step, tolerance.turn) ** 2 * sums.dispersion:
            return Descent(model, sums, steps + 1, True)
    return Descent(model, sums, steps, settled)
