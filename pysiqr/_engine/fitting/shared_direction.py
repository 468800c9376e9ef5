"""Fitting other quantiles along the directions of one fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.data import Data, with_spread
from pysiqr._engine.fitting.descent import Tolerance, descend
from pysiqr._engine.fitting.design_effect import design_effect
from pysiqr._engine.fitting.estimator import Solution, finish
from pysiqr._engine.fitting.sample_fit import SampleFit
from pysiqr._engine.fitting.smoothness import choose_smoothing
from pysiqr._engine.fitting.spread import Spread
from pysiqr._engine.fitting.sums import sum_batch
from pysiqr._engine.fitting.tuning import Fit, Schedule
from pysiqr._engine.losses import Family
from pysiqr._engine.model import Model
from pysiqr._numerics.work import checkpoint

_RETUNED_AFTER = 3  # steps; a fit that took as many has left the tuning of its start behind
_MOST_ROUNDS = 4
_SETTLED = 0.3  # standard errors, for all of a link's parameters together


def solve_along(
    data: Data, leader: Solution, families: Sequence[Family], maxiter: int, fixed_df: bool
) -> list[Solution]:
    """Fit the links and linear terms under each loss in turn, starting from the one before.

    The directions, the knots and the weighting by spread stay the leader's, and with `fixed_df` the smoothness too.
    """
    batch, fit = with_spread(data.problem.batch, leader.spread), leader.fit
    df = {term.origin: own for term, own in zip(fit.model.terms, fit.link_df, strict=True) if fixed_df}
    schedule = Schedule(0, df, design_effect(data.problem.batch, fit), maxiter)
    fit, solutions = replace(fit, model=fit.model.held()), []
    for family in families:
        checkpoint()
        offset = family.offset(batch.standardise(fit.residuals(batch)), batch)
        fit = _refit(batch, replace(fit, model=_raised(fit.model, leader.spread, offset), family=family), schedule)
        solutions.append(finish(data, SampleFit(fit, leader.spread, schedule, leader.plain_dispersion)))
    return solutions


def _raised(model: Model, spread: Spread | None, offset: float) -> Model:
    """Add a multiple of the spread to η."""
    if spread is None:
        return model.shifted(offset)
    k, term = next((k, term) for k, term in enumerate(model.terms) if term.origin == spread.origin)
    term, constant = term.with_coefficients(term.coefficients + offset * spread.along(term.basis.greville))
    return replace(model, terms=(*model.terms[:k], term, *model.terms[k + 1 :])).shifted(constant)


def _refit(batch: Batch, fit: Fit, schedule: Schedule) -> Fit:
    """Tune the loss and λ, and descend. From a neighbouring level's fit, once is enough."""
    steps = 0
    for _ in range(_MOST_ROUNDS):
        family = fit.family.tuned(batch.standardise(fit.residuals(batch)), batch, fit.df)
        total = partial(sum_batch, family=family, batch=batch)
        sums = total(fit.model)
        dispersion = schedule.dispersion(sums, fit.df, batch)
        model, link_df = choose_smoothing(fit.model, sums, dispersion, schedule.df)
        end = descend(total, model, sums, schedule.maxiter, Tolerance(_SETTLED))
        steps += end.steps
        fit = Fit(end.model, family, tuple(link_df), dispersion, max(steps, 1), end.converged)
        if end.steps < _RETUNED_AFTER:
            break
    return fit
