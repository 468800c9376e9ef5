"""Rounds of tuning and descent on rows in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.fitting.candidate import Candidate, CachedHessian
from pysiqr._engine.fitting.descent import SETTLED, Descent, descend, objective
from pysiqr._engine.fitting.smoothness import choose_smoothing, margin_for
from pysiqr._engine.fitting.sums import Sums, sum_batch
from pysiqr._engine.model import Model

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
    is_fixed = not (fit.model.curves or fit.loss.has_tuning)  # as in linear least squares
    for iteration in range(1, stop.maxiter + 1):
        if tuning:
            fit, sums = tuned(fit.place_knots(hold_directions))
        else:
            sums = fit.sums() if fit.model.curves else fit.near_sums()
        if not _is_narrow(fit) and (fit.model.curves or not fit.near_hessian):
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
    if all(term.n_turns <= MANY_COLUMNS for term in fit.model.curves):
        return fit
    fit, held = tuned(fit.place_knots(hold_directions=True))
    fit = fit.place_knots()
    sums, links = fit.sums(with_hessian=False), ~fit.model.turning
    diagonal = np.zeros(fit.model.size)
    for term, _, _, turn in fit.model.places:
        diagonal[turn] = term.link[0] ** 2 * sums.curvature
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
        kept = None if fit.model.curves else fit.near_hessian  # without a penalty, its factors serve every round
        divide = None if kept is None else lambda right: kept.divide(right) / sums.curvature
        return descend(cheap, fit.model, sums, _CHEAP_STEPS_PER_ROUND, tolerance, divide=divide)
    return descend(total, fit.model, sums, STEPS_PER_ROUND, tolerance, cheap=cheap)


def tuned(fit: Candidate) -> tuple[Candidate, Sums]:
    """Tune the loss and each λ. Also return the sums under that loss."""
    batch = fit.batch
    if fit.loss.has_tuning:
        fit = replace(fit, loss=fit.loss.tuned(fit.scaled_residuals, batch, fit.model.df))
    sums = fit.near_sums()
    dispersion = fit.dispersion_of(sums)
    margin = margin_for(fit.model, fit.loss, batch.effective_rows * batch.repeats / batch.design_effect)
    return replace(fit, model=choose_smoothing(fit.model, sums, margin * dispersion), dispersion=dispersion), sums


def _turn(before: Model, after: Model) -> float:
    """Return the squared change of the directions, or infinity if none can move."""
    pairs = zip(before.curves, after.curves, strict=True)
    changes = [float(np.sum((old.beta - new.beta) ** 2)) for old, new in pairs if old.tangent.shape[1]]
    return sum(changes) if changes else np.inf
