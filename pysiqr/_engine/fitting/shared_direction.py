"""Fitting other quantiles along the directions of one fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pysiqr._engine.fitting.all_rows import Solution, finish_on_all_rows
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.dependent_rows import with_design_effect
from pysiqr._engine.fitting.descent import descend
from pysiqr._engine.fitting.sums import sum_batch
from pysiqr._engine.fitting.tuning import tuned
from pysiqr._engine.losses import Loss
from pysiqr._engine.passes import run_passes
from pysiqr._numerics.work import checkpoint

_RETUNED_AFTER = 3  # steps; a fit that took as many has left the tuning of its start behind
_MOST_ROUNDS = 4
_SETTLED = 0.3  # standard errors, for all of a link's parameters together


def solve_along(data: Data, leader: Solution, losses: Sequence[Loss], maxiter: int) -> list[Solution]:
    """Fit the links and linear terms under each loss in turn, starting from the one before.

    The directions, the knots, the weighting by spread and any fixed degrees of freedom stay the leader's.
    """
    fit = leader.fit.on(data.sample)
    fit, solutions = replace(fit, model=fit.model.held(), batch=with_design_effect(fit)), []
    for loss in losses:
        checkpoint()
        fit = replace(fit, loss=loss)
        fit = _refit(replace(fit, model=fit.with_quantile_shift(fit.offset)), maxiter)
        solutions.append(run_passes(data.blocks, finish_on_all_rows(data, fit, maxiter)))
    return solutions


def _refit(fit: Candidate, maxiter: int) -> Candidate:
    """Tune the loss and λ, and descend. From a neighbouring level's fit, once is enough."""
    steps = 0
    for _ in range(_MOST_ROUNDS):
        fit, sums = tuned(fit)
        end = descend(partial(sum_batch, loss=fit.loss, batch=fit.batch), fit.model, sums, maxiter, _SETTLED)
        steps += end.steps
        fit = replace(fit, model=end.model, iterations=max(steps, 1), converged=end.converged)
        if end.steps < _RETUNED_AFTER:
            break
    return fit
