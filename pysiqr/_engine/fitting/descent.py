"""The sums of one pass over the rows, and the Gauss–Newton descent that steps from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import scipy

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Passes, run_passes, without_pass
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, plus_diagonal
from pysiqr._numerics.matrices import gram
from pysiqr._numerics.positive_definite import Solver, solve, solver
from pysiqr._numerics.work import checkpoint


@dataclass(frozen=True)
class Sums:
    """What a pass over rows adds up. Its size does not depend on n.

    With scores ψ = −∂loss/∂η, curvatures c, weights w and the Jacobian J.

    Attributes
    ----------
    value, score, hessian
        Σw·loss, ΣwψJ and ΣwcJJᵀ. The last is empty if it was not summed.
    score_variance, curvature
        The variance of Σwψ, and Σwc.
    low, high
        The range of each index.
    least_dispersion, design_effect
        The loss's and the batch's.
    """

    value: float
    score: Floats
    hessian: Floats
    score_variance: float
    curvature: float
    low: Floats
    high: Floats
    least_dispersion: float
    design_effect: float

    @classmethod
    def of_rows(
        cls,
        loss: Loss,
        batch: Batch,
        values: Floats,
        score: Floats,
        curvature: Floats | float,
        gradient: Floats,
        hessian: Floats | None,
        ends: list[tuple[float, float]],
    ) -> Sums:
        """Sum what `Loss.evaluate` gave for each row."""
        weights = batch.weights
        return cls(
            weighted.total(values, weights),
            gradient,
            np.zeros((0, 0)) if hessian is None else hessian,
            weighted.squares(score, batch.variance_weights),
            curvature * batch.total_weight if isinstance(curvature, float) else weighted.total(curvature, weights),
            np.array([low for low, _ in ends]),
            np.array([high for _, high in ends]),
            loss.least_dispersion,
            batch.design_effect,
        )

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.value + other.value,
            self.score + other.score,
            self.hessian + other.hessian,
            self.score_variance + other.score_variance,
            self.curvature + other.curvature,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.least_dispersion,
            self.design_effect,
        )

    @property
    def dispersion(self) -> float:
        """φ, such that twice a fall in the loss, over φ, is on the scale of a χ² statistic."""
        return self.design_effect * max(self.score_variance / self.curvature, self.least_dispersion)


def sum_batch(model: Model, loss: Loss, batch: Batch, with_hessian: bool = True) -> Sums:
    """Sum the loss and its derivatives over rows in memory. The Hessian takes most of the time."""
    if not with_hessian:
        return _sum_chunk(model, loss, batch, False)
    sums = reduce(add, (_sum_chunk(model, loss, chunk, True) for chunk in batch.chunks()))
    return replace(sums, hessian=model.in_parameters(sums.hessian))


def _sum_chunk(model: Model, loss: Loss, batch: Batch, with_hessian: bool) -> Sums:
    checkpoint()
    at = model.linearise(batch.columns)
    residuals = loss.net_of_units(batch.y - at.eta, batch)
    values, score, curvature = loss.evaluate(batch.standardise(residuals), batch)
    gradient, hessian = at.gradient(batch.standardise(batch.weigh(score))), None
    if with_hessian:
        roots: Floats | float = batch.standardise(np.sqrt(curvature) * root(batch.weights))
        if batch.units is not None:
            curvatures = batch.standardise(batch.standardise(curvature * np.ones(len(batch))))
            hessian = gram(batch.within(at.design(), curvatures), roots)
        else:
            hessian = gram(at.design(), roots) if isinstance(roots, float) else gram(at.design(roots))
    ends = [(curve.index.min(initial=np.inf), curve.index.max(initial=-np.inf)) for curve in at.splines]
    return Sums.of_rows(loss, batch, values, score, curvature, gradient, hessian, ends)


# The one iteration: Gauss–Newton steps on all parameters at once, halved until the objective falls.

Total = Callable[[Model], Sums]

SETTLED = 0.1  # a step of fewer standard errors no longer matters
MAX_TURN = 0.5  # the most that a whitened direction moves in a step: about 27°
MAX_HALVINGS = 12
# A step that turns less, and predicts a gain under this share of the loss, leaves the Hessian nearly as it was.
SHORT_TURN, SHORT_GAIN = 0.03, 0.01
LEAST_CURVATURE = 0.2  # of the predicted one, as in Powell's safeguard
ROUNDING = 1e-11  # of the objective: a step that predicts less may fail to lower it, even at the minimum
_EACH_PARAMETER, _EACH_COEFFICIENT = 0.5, 0.1
_DUAL_RIDGE = 1e-8  # relative; on a straight link all constraints are one, and the dual is singular


def tolerances_for_many_rows(model: Model) -> tuple[float, float]:
    """Return the two tolerances of `descend` where passes are slow: for each parameter, not for all together."""
    directions = max(sum(term.tangent.shape[1] for term in model.splines), 1)
    return _EACH_PARAMETER * model.size**0.5, _EACH_COEFFICIENT * directions**0.5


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


def damping(model: Model, sums: Sums) -> Floats:
    """Return the diagonal that the penalty adds to the Hessian, with enough more to hold an unidentified direction."""
    diagonal = model.penalty()[1]
    for place in model.places:
        diagonal[place.turn] += sums.dispersion
    return diagonal


def damped_hessian(model: Model, sums: Sums) -> Floats:
    """Return the objective's Hessian, with its `damping`."""
    return plus_diagonal(sums.hessian, damping(model, sums))


def with_last_step(end: Descent) -> tuple[Model, Sums]:
    """Take the step that was too short to be worth a pass. The directions stay, and with them each index's range."""
    model, sums, free = end.model, end.sums, ~end.model.turning
    if model.is_constrained:
        return model, sums
    step = np.zeros(model.size)
    step[free] = solve(damped_hessian(model, sums)[np.ix_(free, free)], (sums.score - model.penalty()[0])[free])
    return model.moved(step), replace(sums, score=sums.score - sums.hessian @ step)


class _Inverse:
    """Solves with a Hessian that is factored once, and then corrected by the steps as in BFGS (Nocedal 1980)."""

    def __init__(self, divide: Solver) -> None:
        self._solve = divide
        self._pairs: list[tuple[Floats, Floats]] = []

    def correct(self, step: Floats, change: Floats, predicted: float) -> None:
        """Take in the score's `change` over a step, unless it is too small for a convex loss."""
        if (found := change @ step) > LEAST_CURVATURE * predicted > 0:
            self._pairs.append((step / found**0.5, change / found**0.5))

    def __call__(self, right: Floats) -> Floats:
        shares = []
        for step, change in reversed(self._pairs):
            shares.append(step @ right)
            right = right - np.multiply.outer(change, shares[-1])
        solution = self._solve(right)
        for step, change in self._pairs:
            solution = solution + np.multiply.outer(step, shares.pop() - change @ solution)
        return solution


def _constrained_step(model: Model, inverse: _Inverse, score: Floats) -> Floats:
    """Return the Newton step, or the best one after which links stay monotone and weights keep their signs."""
    step = inverse(score)
    if not model.is_constrained:
        return step
    rows, slack = zip(*(term.constraints() for term in model.splines), strict=True)
    constraints = np.pad(scipy.linalg.block_diag(*rows), ((0, 0), (model.line.size, 0)))
    gaps = constraints @ step + np.concatenate(slack)
    if (gaps >= 0).all():
        return step
    # The dual of this quadratic programme is a non-negative least squares problem.
    responses = inverse(constraints.T)
    dual = constraints @ responses
    root = np.linalg.cholesky(dual + np.diag(_DUAL_RIDGE * dual.diagonal()))
    return step + responses @ scipy.optimize.nnls(root.T, -np.linalg.solve(root, gaps), maxiter=100 * len(gaps))[0]


def descend(
    total: Total,
    model: Model,
    sums: Sums,
    max_steps: int,
    tolerance: float = SETTLED,
    turn_tolerance: float = np.inf,
    cheap: Total | None = None,
    divide: Solver | None = None,
) -> Descent:
    """Return `descend_in_passes`, where the totals are plain functions."""

    def sum_at(trial: Model, with_hessian: bool) -> Passes[Sums]:
        return without_pass(total(trial) if with_hessian or cheap is None else cheap(trial))

    steps = descend_in_passes(sum_at, model, sums, max_steps, tolerance, turn_tolerance, cheap is not None, divide)
    return run_passes(None, steps)


def descend_in_passes(
    sum_at: Callable[[Model, bool], Passes[Sums]],
    model: Model,
    sums: Sums,
    max_steps: int,
    tolerance: float,
    turn_tolerance: float,
    skips_hessians: bool,
    divide: Solver | None = None,
) -> Passes[Descent]:
    """Lower the objective from `model`, at which the sums are `sums`. No step can raise it.

    It stops once a step is under `tolerance` standard errors, and its directions' part under `turn_tolerance`. It has
    not converged if no part of a step lowers the objective, though the Newton decrement is more than rounding.

    ``sum_at(model, with_hessian)`` gives the sums. With `skips_hessians`, short steps, halved ones and the last ask for
    no Hessian. Where the sums have none, the one before is updated by BFGS. Any `divide` solves with the first Hessian.
    """
    turns = [place.turn for place in model.places]
    inverse = _Inverse(divide or solver(sums.hessian, penalty=damping(model, sums)))
    score, before = sums.score - model.penalty()[0], objective(model, sums)
    for steps in range(max_steps + 1):
        step = _constrained_step(model, inverse, score)
        newton_decrement = float(step @ score)  # a squared length in standard errors, times the dispersion
        settled = newton_decrement < tolerance**2 * sums.dispersion and (
            turn_tolerance == np.inf
            or sum(step[part] @ sums.hessian[part, part] @ step[part] for part in turns)
            < turn_tolerance**2 * sums.dispersion
        )
        if settled or steps == max_steps:
            break
        turn = max((float(step[part] @ step[part]) for part in turns), default=0.0) ** 0.5
        is_long = steps + 1 < max_steps and (turn > SHORT_TURN or newton_decrement > SHORT_GAIN * sums.value)
        share = MAX_TURN / max(MAX_TURN, turn)
        for halvings in range(MAX_HALVINGS):
            trial = model.moved(share * step)
            trial_sums = yield from sum_at(trial, not skips_hessians or (is_long and not halvings))
            if (after := objective(trial, trial_sums)) < before:
                break
            share /= 2
        else:
            return Descent(model, sums, steps, bool(newton_decrement < ROUNDING * abs(before)))
        if skips_hessians and is_long and halvings:
            trial_sums = yield from sum_at(trial, True)
        is_fresh = trial_sums.hessian.size > 0
        model, sums = trial, trial_sums if is_fresh else replace(trial_sums, hessian=sums.hessian)
        if 2 * (before - after) < min(tolerance, turn_tolerance) ** 2 * sums.dispersion:
            return Descent(model, sums, steps + 1, True)
        last, score, before = score, sums.score - model.penalty()[0], after
        if is_fresh:
            inverse = _Inverse(solver(sums.hessian, penalty=damping(model, sums)))
        else:
            inverse.correct(share * step, last - score, share**2 * newton_decrement)
    return Descent(model, sums, steps, bool(settled))
