"""A whole descent in one compiled call, which frees the GIL. `_engine.fitting.descent` has the same steps in Python."""

from typing import NamedTuple

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.jit import vector_kernel
from pysiqr._numerics.model_sums import LossForm, ModelForm, Room, RowsForm, sum_rows
from pysiqr._numerics.positive_definite import LEAST_DIAGONAL, RIDGE

MAX_TURN = 0.5  # the most that a whitened direction moves in a step: about 27°
MAX_HALVINGS = 12
# A step that turns less, and promises under this share of the loss, leaves the Hessian nearly as it was.
SHORT_TURN, SHORT_GAIN = 0.03, 0.01
LEAST_CURVATURE = 0.2  # of the predicted one, as in Powell's safeguard
ROUNDING = 1e-11  # of the objective: a step that promises less may fail to lower it, even at the minimum


_WITH, _WITHOUT = np.True_, np.False_  # a Hessian. Not literals, for each of which Numba would compile the pass again


class Rules(NamedTuple):
    """The penalty ½ΣPⱼθⱼ², where each direction starts and stops among the parameters θ, and when to stop."""

    parameters: Floats
    penalty: Floats
    turns: Ints
    max_steps: int
    tolerance: float
    least_dispersion: float
    design_effect: float


class State(NamedTuple):
    """The `moves` of the parameters so far, and what `sum_rows` gave there."""

    moves: Floats
    totals: Floats
    score: Floats
    hessian: Floats


@vector_kernel
def _dot(one: Floats, other: Floats, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += one[k] * other[k]
    return total


@vector_kernel
def _solve(matrix: Floats, right: Floats, root: Floats, out: Floats) -> None:
    """Solve by the Cholesky `root`, with the ridge of `positive_definite.solve`."""
    for a in range(len(out)):
        for b in range(a):
            root[a, b] = (matrix[a, b] - _dot(root[a], root[b], b)) / root[b, b]
        diagonal = max(matrix[a, a], LEAST_DIAGONAL)
        root[a, a] = np.sqrt(max(diagonal - _dot(root[a], root[a], a), 0.0) + RIDGE * diagonal)
        out[a] = (right[a] - _dot(root[a], out, a)) / root[a, a]
    for a in range(len(out) - 1, -1, -1):
        out[a] /= root[a, a]
        for b in range(a):
            out[b] -= root[a, b] * out[a]


@vector_kernel
def _gradient(rules: Rules, state: State, out: Floats) -> float:
    """Write the penalised score, and return the objective."""
    objective = state.totals[0]
    for a in range(len(out)):
        parameter = rules.parameters[a] + state.moves[a]
        out[a] = state.score[a] - rules.penalty[a] * parameter
        objective += rules.penalty[a] * parameter * parameter / 2
    return objective


@vector_kernel
def descend_rows(
    rows: RowsForm,
    loss: LossForm,
    model: ModelForm,
    start: Floats,
    room: Room,
    rules: Rules,
    state: State,
    is_summed: bool,
    trial: State,
    vectors: Floats,
    matrices: Floats,
) -> tuple[int, bool]:
    """Lower the objective from the coefficients `start`, and leave the end in `state`.

    Returns the number of steps, and whether they converged. With `is_summed`, `state` holds the sums at the start.
    The other arrays are written over.
    """
    size, damped, root = len(state.moves), matrices[0], matrices[1]
    coefficients, score, change, step = vectors[0], vectors[1, :size], vectors[2, :size], vectors[3, :size]
    for r in range(len(start)):
        coefficients[r] = start[r]
    steps, is_fresh = 0, True
    while True:
        if is_fresh and (steps or not is_summed):
            sum_rows(rows, loss, model, coefficients, room, _WITH, state.totals, state.score, state.hessian)
        before = _gradient(rules, state, score)
        dispersion = rules.design_effect * max(state.totals[1] / state.totals[2], rules.least_dispersion)
        if is_fresh:
            for a in range(size):
                for b in range(a):
                    damped[a, b] = state.hessian[a, b]
                damped[a, a] = state.hessian[a, a] + rules.penalty[a]
            for k in range(len(rules.turns)):
                for a in range(rules.turns[k, 0], rules.turns[k, 1]):
                    damped[a, a] += dispersion
        _solve(damped, score, root, step)
        promise, turn = _dot(step, score, size), 0.0
        settled = promise < rules.tolerance**2 * dispersion
        if settled or steps == rules.max_steps:
            return steps, settled
        for k in range(len(rules.turns)):
            own = step[rules.turns[k, 0] : rules.turns[k, 1]]
            turn = max(turn, np.sqrt(_dot(own, own, len(own))))
        share, after = MAX_TURN / max(MAX_TURN, turn), before
        for _ in range(MAX_HALVINGS):
            for a in range(size):
                trial.moves[a] = state.moves[a] + share * step[a]
            for r in range(model.design_size):
                coefficients[r] = start[r]
                for a in range(size):
                    coefficients[r] += model.to_design[a, r] * trial.moves[a]
            sum_rows(rows, loss, model, coefficients, room, _WITHOUT, trial.totals, trial.score, trial.hessian)
            after = _gradient(rules, trial, change)
            if after < before:
                break
            share /= 2
        if not after < before:
            return steps, promise < ROUNDING * abs(before)

        steps += 1
        is_fresh = steps < rules.max_steps and (turn > SHORT_TURN or promise > SHORT_GAIN * state.totals[0])
        for a in range(size):
            state.moves[a], state.score[a], change[a] = trial.moves[a], trial.score[a], score[a] - change[a]
        for k in range(len(state.totals)):
            state.totals[k] = trial.totals[k]
        dispersion = rules.design_effect * max(state.totals[1] / state.totals[2], rules.least_dispersion)
        if 2 * (before - after) < rules.tolerance**2 * dispersion:
            return steps, True
        found = share * _dot(change, step, size)
        if not is_fresh and found > LEAST_CURVATURE * share * share * promise > 0:  # the update of BFGS
            for a in range(size):
                for b in range(a + 1):
                    damped[a, b] += change[a] * change[b] / found - score[a] * score[b] / promise
