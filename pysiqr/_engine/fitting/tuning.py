"""Rounds of tuning and descent on rows in memory, which choose the knots, each λ and the smoothing of the loss."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.candidate import CachedHessian, Candidate, residual_share
from pysiqr._engine.fitting.descent import SETTLED, Descent, Sums, damped_hessian, descend, objective, sum_batch
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.terms import Index
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import row_groups
from pysiqr._numerics.positive_definite import solve, symmetric_axes

# Choosing each link's λ, and the bandwidth that smooths as much.

LINE_DF = 2.0
# A Gaussian local linear smoother has about 1.3 + 0.41·range/h degrees of freedom (Zhang 2003).
_DF_OFFSET, _DF_PER_WINDOW = 1.3, 0.41
# Bends must earn this much more than REML asks, since the direction can be tuned to the noise. On over
# _FULL_MARGIN_ROWS rows that matters less and less, and so the margin shrinks in proportion.
_MARGIN, _FULL_MARGIN_ROWS = 0.4, 2000
# Very many coefficients can sort the rows to suit a wavy link, which then earns ever more. So the margin grows by this
# times their squared number over that of the rows.
_WIDE_MARGIN = 0.1
_TESTED_BENDS = 4
_LEAST_LAG_DF = 1.0  # of the bends in the weights of lags: a band around a straight line would miss any slight bend
_LOG_GRID = np.linspace(-32.0, 10.0, 127)  # of λ over the greatest curvature of a bend
_INVERSE_GRID = np.exp(-_LOG_GRID)[:, None]


def df_of_bandwidth(h: float, span: float) -> float:
    """Return the degrees of freedom of a local linear smoother over an index of this span."""
    return max(_DF_OFFSET + _DF_PER_WINDOW * span / h, LINE_DF)


def bandwidth_of_df(df: float, span: float) -> float:
    """Invert `df_of_bandwidth`; a line gets the least bandwidth that gives one."""
    return _DF_PER_WINDOW * span / (max(df, LINE_DF) - _DF_OFFSET)


def margin_for(model: Model, loss: Loss, rows: float) -> float:
    """Return the factor on the dispersion for `choose_smoothing`, for so many independent rows."""
    turns = max((term.n_turns for term in model.splines), default=0)
    usual = _MARGIN * (1.0 if loss.follows_heaps else min(_FULL_MARGIN_ROWS / rows, 1.0))
    return 1 + usual + _WIDE_MARGIN * turns**2 / rows


def choose_smoothing(model: Model, sums: Sums, dispersion: float) -> Model:
    """Set each λ by restricted maximum likelihood on the working linear model, or to give the term's `fixed_df`."""
    hessian, score, splines = damped_hessian(model, sums), sums.score - model.penalty()[0], []

    def choose(part: slice, sizes: Floats, costs: Floats, least_df: float, is_fixed: bool) -> tuple[float, float]:
        """Return the λ of the penalty ½λΣ costs·sizes² on some parameters, and their df. Later choices allow for it."""
        curvatures, scores, _ = _profiled(hessian, score, sums, part, sizes, costs)
        top = max(float(curvatures[-1]), 1e-12 * sums.curvature)
        ratios = _INVERSE_GRID * (curvatures / top)
        ratios += 1
        at = float(np.interp(-least_df, (1 / ratios - 1).sum(axis=1), _LOG_GRID)) if least_df or is_fixed else np.inf
        if not is_fixed:
            fits = (1 / ratios) @ (scores * scores / (top * dispersion)) * _INVERSE_GRID[:, 0]
            at = min(at, _least(np.log(ratios) @ np.ones(len(scores)) - fits))
        smoothing = top * math.exp(at)
        hessian.reshape(-1)[:: len(score) + 1][part] = sums.hessian.diagonal()[part] + smoothing * costs
        score[part] = sums.score[part] - smoothing * costs * sizes
        return smoothing, float(curvatures @ (1 / (curvatures + smoothing)))

    for term, _, bends, turn in model.places:
        if isinstance(term, Index) and (count := len(term.rough_turns[0])):
            smoothing, df = choose(slice(turn.stop - count, turn.stop), *term.rough_turns, _LEAST_LAG_DF, False)
            term = replace(term, lag_smoothing=smoothing, df_saved=count - df)
        sizes, free = term.theta[term.free :], 1 + term.free
        smoothing, df = choose(bends, sizes, np.ones(len(sizes)), (term.fixed_df or free) - free, bool(term.fixed_df))
        splines.append(replace(term, smoothing=smoothing, df=free + df))
    return model.with_terms(splines)


def smoothest_bends(model: Model, sums: Sums, k: int) -> tuple[Floats, Floats]:
    """Return contrasts of the score for the few best determined shapes of link k, and their values at a line."""
    curvatures, scores, contrasts = _working_model(model, sums, k)
    best = _best_determined(curvatures)
    return contrasts[:, best], scores[best]


def bend_statistic(model: Model, sums: Sums, k: int) -> float:
    """Return the score statistic, times the dispersion, that the smoothest bends of link k are zero."""
    curvatures, scores, _ = _working_model(model, sums, k)
    best = _best_determined(curvatures)
    return float(np.sum(scores[best] ** 2 / curvatures[best]))


def _best_determined(curvatures: Floats) -> np.ndarray:
    return np.flatnonzero(curvatures > 1e-9 * curvatures[-1])[-_TESTED_BENDS:]


def _working_model(model: Model, sums: Sums, k: int) -> tuple[Floats, Floats, Floats]:
    """Profile out all parameters but the bends of link k, and turn those to their principal axes.

    Returns their curvatures, their scores where they are zero, and the contrasts of the whole score that give those.
    """
    hessian, score = damped_hessian(model, sums), sums.score - model.penalty()[0]
    term, _, bends, _ = model.places[k]
    sizes = term.theta[term.free :]
    curvatures, scores, (contrasts, axes) = _profiled(hessian, score, sums, bends, sizes, np.ones(len(sizes)))
    return curvatures, scores, contrasts @ axes


def _profiled(
    hessian: Floats, score: Floats, sums: Sums, bends: slice, sizes: Floats, costs: Floats
) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
    """Return `_working_model` from the penalised Hessian and score, with its contrasts as two factors.

    The `bends` are any parameters, of these `sizes`. They are rescaled so that their `costs` in the penalty are equal.
    """
    identity, roots = np.eye(len(sizes)), np.sqrt(costs)
    others, right = hessian.copy(), -hessian[:, bends]
    others[bends], others[:, bends] = 0.0, 0.0
    others[bends, bends] = right[bends] = identity
    contrasts = solve(others, right)
    contrasts[bends] = identity  # without the solver's ridge
    curvature, score = sums.hessian[bends] @ contrasts, score.copy()
    score[bends] = sums.score[bends]
    values, axes = symmetric_axes(curvature / np.outer(roots, roots))
    scores = (score @ contrasts + curvature @ sizes) / roots @ axes
    known = values > 1e-14 * (sums.hessian.diagonal()[bends] / costs).sum()  # the rest is rounding
    return values * known, scores * known, (contrasts, axes)


def _least(criterion: Floats) -> float:
    """Locate the minimum over _LOG_GRID, by a parabola through its neighbours so that it moves smoothly."""
    k = int(criterion.argmin())
    if k in (0, len(criterion) - 1):
        return float(_LOG_GRID[k if np.ptp(criterion) else -1])
    left, middle, right = criterion[k - 1 : k + 2].tolist()
    return float(_LOG_GRID[k] + (_LOG_GRID[1] - _LOG_GRID[0]) * (left - right) / (2 * (left - 2 * middle + right)))


# Rounds of tuning and descent on rows in memory.

STEPS_PER_ROUND = 3
# With more columns than this, or a large design, the O(np²) Hessian is summed once a round, which then has more steps.
MANY_COLUMNS, _LARGE_DESIGN, _CHEAP_STEPS_PER_ROUND = 100, 240, 10
TUNING_ROUNDS = 8  # after these the tuning is fixed, so that it cannot cycle
_TUNED = 1.0  # a round that moves the fit by fewer standard errors ends the tuning
_TUNED_PER_PARAMETER = 0.2  # with many columns, the same for the typical parameter, not for all together
_ROUGH = 0.5  # while tuning goes on, shorter steps than this many standard errors are not worth taking


@dataclass(frozen=True)
class Stop:
    """When to stop.

    Attributes
    ----------
    maxiter : int
        After so many rounds.
    tol : float
        Once a round's squared change of the direction is at most this.
    settled : float
        Once a step is shorter than so many standard errors.
    negligible : float
        Once the residuals are this small beside the deviations of y. Without noise, any gain would be significant.
    """

    maxiter: int = 30
    tol: float = 0.0
    settled: float = SETTLED
    negligible: float = 0.0

    def is_negligible(self, fit: Candidate) -> bool:
        """Tell whether the loss that a fit leaves is `negligible`."""
        return self.negligible > 0 and fit.plain_loss < self.negligible**fit.loss.power * fit.flat_loss


CONVERGED = Stop()


def refine(fit: Candidate, stop: Stop = CONVERGED, hold_directions: bool = False) -> Candidate:
    """Tune the knots, the loss and λ to the fit, take a few steps under them, and repeat."""
    tuning = True
    is_fixed = not (fit.model.splines or fit.loss.has_tuning)  # as in linear least squares
    for iteration in range(1, stop.maxiter + 1):
        if tuning:
            fit, sums = tuned(fit.place_knots(hold_directions))
        else:
            sums = fit.sums() if fit.model.splines else fit.near_sums()
        if not _is_narrow(fit) and (fit.model.splines or not fit.near_hessian):
            fit = replace(fit, last_hessian=CachedHessian(fit.model, sums.hessian / sums.curvature))
        end = _descend(fit, sums, max(_ROUGH * (tuning and not is_fixed), stop.settled))
        moved = np.sqrt(2 * max(objective(fit.model, sums) - objective(end.model, end.sums), 0.0) / fit.dispersion)
        if is_fixed:
            fit, tuning = replace(fit, dispersion=fit.dispersion_of(end.sums)), False
        elif tuning and moved < (_TUNED if _is_narrow(fit) else _TUNED_PER_PARAMETER * fit.model.size**0.5):
            end, tuning = _descend(replace(fit, model=end.model), end.sums, stop.settled), False
        is_stuck = not (tuning or end.converged or end.steps)
        is_still = iteration > 1 and not is_stuck and _turn(fit.model, end.model) <= stop.tol
        converged = (end.converged and not tuning) or is_still
        hessian = None if _is_narrow(fit) else fit.last_hessian and fit.last_hessian.moved_to(end.model)
        fit = replace(fit, model=end.model, iterations=iteration, converged=converged, last_hessian=hessian)
        tuning = tuning and iteration < TUNING_ROUNDS
        if iteration >= TUNING_ROUNDS and stop.is_negligible(fit):
            return replace(fit, converged=True)
        if converged or is_stuck:
            break
    return fit


def rough_first_round(fit: Candidate) -> Candidate:
    """Give a wide index with a straight link one rough round, which needs no sums over pairs of its columns.

    The ways in which it can turn are whitened, so their Hessian is nearly the squared slope times the identity.
    """
    if all(term.n_turns <= MANY_COLUMNS for term in fit.model.splines):
        return fit
    fit, held = tuned(fit.place_knots(hold_directions=True))
    fit = fit.place_knots()
    sums, links = fit.sums(with_hessian=False), ~fit.model.turning
    diagonal = np.zeros(fit.model.size)
    for term, _, _, turn in fit.model.places:
        diagonal[turn] = term.theta[0] ** 2 * sums.curvature
    hessian = np.diag(diagonal)
    hessian[np.ix_(links, links)] = held.hessian
    return replace(fit, model=_descend(fit, replace(sums, hessian=hessian), _ROUGH).model)


def _is_narrow(fit: Candidate) -> bool:
    return len(fit.batch.columns) <= MANY_COLUMNS and fit.model.design_starts[-1] <= _LARGE_DESIGN


def _descend(fit: Candidate, sums: Sums, tolerance: float) -> Descent:
    """Take one round's steps."""
    total = partial(sum_batch, loss=fit.loss, batch=fit.batch)
    cheap = partial(total, with_hessian=False)
    if not _is_narrow(fit):
        kept = None if fit.model.splines else fit.near_hessian  # without a penalty, its factors serve every round
        divide = None if kept is None else lambda right: kept.divide(right) / sums.curvature
        return descend(cheap, fit.model, sums, _CHEAP_STEPS_PER_ROUND, tolerance, divide=divide)
    return descend(total, fit.model, sums, STEPS_PER_ROUND, tolerance, cheap=cheap)


def tuned(fit: Candidate) -> tuple[Candidate, Sums]:
    """Tune the loss and each λ. Also return the sums under that loss."""
    batch = fit.batch
    if fit.loss.has_tuning:
        fit = replace(fit, loss=fit.loss.tuned(fit.scaled_residuals, batch, fit.df))
    sums = fit.near_sums()
    dispersion = fit.dispersion_of(sums)
    margin = margin_for(fit.model, fit.loss, batch.effective_rows * batch.repeats / batch.design_effect)
    return replace(fit, model=choose_smoothing(fit.model, sums, margin * dispersion), dispersion=dispersion), sums


def _turn(before: Model, after: Model) -> float:
    """Return the squared change of the directions, or infinity if none can move."""
    pairs = zip(before.splines, after.splines, strict=True)
    changes = [float(np.sum((old.alpha - new.alpha) ** 2)) for old, new in pairs if old.tangent.shape[1]]
    return sum(changes) if changes else np.inf


# How much less than their number some rows say about a link's shape, because they are copies or in clusters.

NOTABLE = 1.2  # a smaller design effect is not worth fitting again for


def with_design_effect(fit: Candidate) -> Batch:
    """Measure the `repeats` and the `design_effect` of a fit's batch. Return it unchanged unless they are notable."""
    batch = fit.batch
    scores = fit.loss.evaluate(fit.residuals, batch)[1]
    repeats = repeats_of(batch, scores, fit.df)
    effect = max(repeats, _of_clusters(fit, scores))
    return replace(batch, repeats=repeats, design_effect=effect) if effect > NOTABLE else batch


def repeats_of(batch: Batch, scores: Floats, df: float) -> float:
    """Return how many copies of a row stand for one observation, from the scores of a fit with `df` degrees of freedom.

    Copies, or a count, may be one observation many times over, as with survey weights. Or they may be many
    observations that happen to agree, as in a table of counts. In such a table the scores cancel within each
    *cell* of rows that share X, and otherwise they do not. So this is the design effect of the cells, but
    never more than that of the copies, since the cells also show what the model misses.
    """
    if not batch.frequency and len(np.unique(batch.y)) == len(batch):
        return 1.0
    cells = row_groups(batch.columns.T)
    copies = row_groups(batch.y[:, None], cells)
    of_cells = _inflation(scores, cells, batch) / residual_share(df, cells.max() + 1)
    return max(min(_inflation(scores, copies, batch), of_cells), 1.0)


def scaled_up(batch: Batch, multiple: float) -> tuple[float, float]:
    """Return the `repeats` and the `design_effect` of all rows, of which the batch is one in `multiple`.

    A sample thins clusters and copies, but not the count that each row carries.
    """
    counted = weighted.mean(batch.row_weights, batch.weights) if batch.frequency else 1.0
    kept = min(counted, batch.repeats)
    return kept + (batch.repeats - kept) * multiple, kept + (batch.design_effect - kept) * multiple


def _of_clusters(fit: Candidate, scores: Floats) -> float:
    """Return the design effect of the clusters on the scores of the smoothest bends."""
    batch, model = fit.batch, fit.model
    if batch.clusters is None or not model.splines:
        return 1.0
    sums = fit.sums()
    contrasts = np.hstack([smoothest_bends(model, sums, k)[0] for k in range(len(model.splines))])
    bends = (model.to_parameters @ contrasts).T @ batch.within(model.linearise(batch.columns).design(), 1.0)
    return max(float(np.mean([_inflation(bend * scores, way, batch) for bend in bends] or [1])) for way in batch.ways)


def _inflation(scores: Floats, groups: Ints, batch: Batch) -> float:
    """Return the variance of the scores' total if groups of rows are independent, over that if single rows are."""
    sums = np.bincount(groups, batch.weigh(scores))
    return float(sums @ sums) / (weighted.squares(scores, batch.variance_weights) or 1.0)
