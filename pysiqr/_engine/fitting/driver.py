"""The profile fit, step by step as the manual's page on the method has it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting import model_choice
from pysiqr._engine.fitting.all_rows import Solution, finish_on_all_rows, through_cell_quantiles, with_unit_effects
from pysiqr._engine.fitting.candidate import CachedHessian, Candidate, fit_spread
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.descent import Sums, descend, sum_batch
from pysiqr._engine.fitting.model_choice import LEAST_GAIN
from pysiqr._engine.fitting.tuning import (
    CONVERGED,
    MANY_COLUMNS,
    NOTABLE,
    Stop,
    refine,
    rough_first_round,
    tuned,
    with_design_effect,
)
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Blocks, Passes, run_passes
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import Linear, Spline
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.work import checkpoint

_NEGLIGIBLE = 5e-3  # `Stop.negligible` where the number of indices is chosen: an R² of 0.999975


def solve(data: Data, loss: Loss, h: float | None = None, stop: Stop = CONVERGED) -> Solution:
    """Return `solve_in_passes`, with passes that serve this fit alone."""
    if not data.structure.terms:
        return solve_linear(data, loss)
    return run_passes(data.blocks, solve_in_passes(data, loss, h, stop))


def solve_in_passes(data: Data, loss: Loss, h: float | None, stop: Stop) -> Passes[Solution]:
    """Choose and tune the model on the sample, then finish on all rows."""
    stop = replace(stop, negligible=_NEGLIGIBLE) if data.structure.choose_count else stop
    linear, fit = _descend_from_linear_fit(data, loss, stop)
    fit = _choose_model(data, linear, fit, stop)
    # What a poor model misses passes for copies of rows, so a better one counts them again.
    while (batch := _recount_copies(data, fit, stop)) is not fit.batch:
        linear = refine(linear.on(batch))
        fit = _choose_model(data, linear, refine(fit.on(batch), stop), stop)
    stop = model_choice.for_each_index(data, fit, stop)
    if h is not None:
        fit = model_choice.with_bandwidth(data, fit, h, stop)

    # Weight a composite loss's levels, and the rows by their spread, unless the linear regression then fits better.
    if (loss := fit.loss.reweighted(fit.residuals, fit.batch)) is not fit.loss:
        fit, linear = (refine(replace(each, loss=loss), stop) for each in (fit, linear))
    rival = LinearRival(linear) if data.structure.contains_line else None
    if (by_spread := _weighted_by_spread(fit, stop)) and not (rival and rival.beats(by_spread)):
        fit = by_spread
    elif rival:
        fit = _sharpen_to_match(rival, fit, stop)
    exact = yield from through_cell_quantiles(data, fit)
    return exact or (yield from finish_on_all_rows(data, _sort_by_importance(fit), stop.maxiter))


def solve_near(data: Data, loss: Loss, beta: Floats, df: float | None = None) -> Solution:
    """Descend from the coefficients `beta` on X alone, whether or not another basin is better.

    Given the link's degrees of freedom `df`, hold the direction there.
    """
    data = data.winsorised_for(loss)
    flat = Candidate(Model(line=Linear.flat(scaling=data.scaling)), loss, data.sample)
    fit = model_choice.along(data, flat, 0, np.append(0.0, beta * data.scaling.scale))
    fit = fit.on(with_design_effect(fit))
    fit = refine(fit if df is None else model_choice.with_df(fit, {0: df}), hold_directions=df is not None)
    return run_passes(data.blocks, finish_on_all_rows(data, fit, CONVERGED.maxiter))


def _descend_from_linear_fit(data: Data, loss: Loss, stop: Stop) -> tuple[Candidate, Candidate]:
    """Fit the linear regression, and descend from it; twice, if the rows turn out to say less than their number."""
    linear = fit_linear(data.sample, data.structure.line_columns, loss, data.mean_squares)
    if not linear.converged:  # a bounded score takes short steps, so it cannot reach a rare group of huge values
        linear = refine(exact_linear(linear))
    fit = refine(rough_first_round(model_choice.straight_links(data, linear)), stop)
    if (batch := with_design_effect(fit)) is fit.batch:
        return linear, fit
    linear = refine(linear.on(batch))
    return linear, refine(rough_first_round(model_choice.straight_links(data, linear)), stop)


def _choose_model(data: Data, linear: Candidate, fit: Candidate, stop: Stop) -> Candidate:
    """Try other starts, add any further indices, and settle how flexible each link may be."""
    fit = model_choice.best_of_starts(data, _sort_by_importance(fit), stop)
    fit = model_choice.with_all_indices(data, linear, fit, stop)
    if data.structure.choose_count:  # the basis grows first, so that no index is added to mend a stiff link
        fit = model_choice.with_enough_indices(data, model_choice.grown(fit, stop), stop)
    stop = model_choice.for_each_index(data, fit, stop)
    fit = model_choice.without_sawteeth(data, linear, model_choice.grown(fit, stop), stop)
    return model_choice.without_chance_bends(data, linear, fit, stop)


def _recount_copies(data: Data, fit: Candidate, stop: Stop) -> Batch:
    """Count copies with a model that is free to follow every row. Return the batch unchanged unless they fell."""
    if fit.batch.repeats <= NOTABLE:
        return fit.batch
    batch = with_design_effect(refine(fit.on(data.sample), stop))
    return batch if NOTABLE * batch.repeats < fit.batch.repeats else fit.batch


def _weighted_by_spread(fit: Candidate, stop: Stop) -> Candidate | None:
    """Fit again with the noisier rows counting for less, if the noise clearly varies along some curve."""
    splines = [term for term in fit.model.splines if term.is_plain]  # only those can take up the spread's offset
    spreads = (fit_spread(term, fit.batch, fit.residuals, fit.loss.least_spread_ratio) for term in splines)
    spread = max(filter(None, spreads), key=lambda spread: spread.explained, default=None)
    return None if spread is None else refine(replace(fit, spread=spread).on(fit.batch), stop)


def _sharpen_to_match(rival: LinearRival, fit: Candidate, stop: Stop) -> Candidate:
    """Smooth the loss less, until the fit matches the linear regression. An index may not do so by new bends."""
    df = {term.origin: term.df for term in fit.model.splines if term.n_turns and term.fixed_df is None}
    for _ in range(SHARPENINGS):
        if not rival.beats(fit):
            break
        fit = sharpened(model_choice.with_df(fit, df, provisional=True), stop)
    return fit


def _sort_by_importance(fit: Candidate) -> Candidate:
    """Put the indices first, by the variance of their links, and then the smooth terms as they were given."""

    def rank(term: Spline) -> tuple[bool, float]:
        if not term.is_index:
            return True, term.origin
        return False, -weighted.variance(term.linearise(fit.batch.columns).values, fit.batch.weights)

    splines = fit.model.splines
    return fit if len(splines) == 1 else replace(fit, model=fit.model.with_terms(sorted(splines, key=rank)))


# The linear regression under the same loss: the first start, and the fit that every other must match.

SHARPENINGS = 4  # the most times that a loss's smoothing is halved


def fit_linear(batch: Batch, columns: Sequence[int], loss: Loss, mean_squares: Floats | None = None) -> Candidate:
    """Fit the linear regression on some columns. With many, `Data.mean_squares` can stand in for their Hessian."""
    line = Linear.flat(loss.offset(batch.y, batch), columns, batch.scaling)
    fit = Candidate(Model(line=line), loss, batch)
    if mean_squares is not None and line.size > MANY_COLUMNS:
        fit = replace(fit, last_hessian=CachedHessian(fit.model, mean_squares[np.ix_(line.columns, line.columns)]))
    return refine(fit)


def exact_linear(linear: Candidate) -> Candidate:
    """Move a linear regression from a smoothed loss's minimum to the plain loss's own."""
    term, batch = linear.model.line, linear.batch
    step = linear.loss.exact_step(batch.columns[term.columns[1:]], linear.residuals, batch)
    return replace(linear, model=Model(line=term.moved(step)))


def sharpened(fit: Candidate, stop: Stop = CONVERGED) -> Candidate:
    """Fit again with half the loss's smoothing, if it has any."""
    loss = fit.loss.sharpened(2.0)
    return fit if loss is fit.loss else refine(replace(fit, loss=loss), stop)


class LinearRival:
    """Tells whether the linear regression saves a share LEAST_GAIN of a fit's loss, mostly without the exact fit.

    Its loss lies between a floor and that of the smoothed fit. With many columns the exact fit would take longer
    than everything else, so sharper fits narrow that bracket first.
    """

    def __init__(self, linear: Candidate) -> None:
        self._linear, self._sharpenings = linear, SHARPENINGS * (linear.model.size > MANY_COLUMNS)

    @cached_property
    def exact(self) -> Candidate:
        """The linear regression without any smoothing."""
        return exact_linear(self._linear)

    def beats(self, fit: Candidate) -> bool:
        """Compare the plain losses."""
        needed = fit.plain_loss / (1 + LEAST_GAIN)
        while not (self._linear.converged and self._floor() >= needed):
            if self._linear.plain_loss < needed:
                return True
            if not self._sharpenings:
                return self.exact.plain_loss < needed
            self._linear, self._sharpenings = sharpened(self._linear), self._sharpenings - 1
        return False

    def _floor(self) -> float:
        return self._linear.loss.linear_floor(self._linear.residuals, self._linear.batch)


def solve_linear(data: Data, loss: Loss, is_exact: bool = False, tolerance: float = np.inf) -> Solution:
    """Fit the linear terms alone, to all rows, until a step is under any `tolerance` in standard errors.

    If it `is_exact`, the loss is not smoothed. Beyond the sample's rows the smoothing costs next to nothing, and stays.
    """
    fit = fit_linear(data.sample, data.structure.linear, loss)
    solution = run_passes(data.blocks, finish_on_all_rows(data, fit, CONVERGED.maxiter))
    if tolerance < np.inf:
        fit = solution.fit

        def total(model: Model) -> Sums:
            sums = run_passes(data.blocks, data.total(partial(sum_batch, model, fit.loss), None))
            return replace(sums, design_effect=fit.batch.design_effect)

        end = descend(total, fit.model, total(fit.model), CONVERGED.maxiter, tolerance)
        solution = replace(solution, fit=replace(fit, model=end.model), sums=end.sums)
        if data.multiple > 1 and loss.power == 2:  # the intercept is that of all rows now, so the draw must not move it
            solution = replace(solution, drawn_error=solution.fit.offset)
    if is_exact and len(data.sample) == data.moments.rows and data.structure.units is None:
        solution = replace(solution, fit=exact_linear(solution.fit))
    return run_passes(data.blocks, with_unit_effects(solution))


def linear_regression(blocks: Blocks, moments: Moments, structure: Structure, loss: Loss) -> Model:
    """Return the linear regression on all columns of a structure."""
    structure = replace(structure, indices=(), smooths=(), smooth_options=(), linear=tuple(structure.fitted_columns))
    return solve_linear(Data.of(blocks, moments, structure, search=False), loss, is_exact=True).unbounded_model()


# Fitting other quantiles along the directions of one fit.

_RETUNED_AFTER = 3  # steps; a fit that took as many has left the tuning of its start behind
_MOST_ROUNDS = 4
_SETTLED = 0.3  # standard errors, for all of a link's parameters together


def solve_along(leader: Solution, losses: Sequence[Loss], maxiter: int) -> list[Solution]:
    """Fit the links and linear terms under each loss in turn, starting from the one before.

    The directions, the knots, the weighting by spread and any fixed degrees of freedom stay the leader's.
    """
    data, fit = leader.data, leader.fit.on(leader.data.sample)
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
