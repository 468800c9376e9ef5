"""Every ``method="profile"``: the engine's solution as an `Estimate`, with the warnings about it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pysiqr._engine.fitting.all_rows import Solution, with_unit_effects
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.driver import solve_along, solve_in_passes, solve_linear, solve_near
from pysiqr._engine.fitting.refits import refit, refit_link
from pysiqr._engine.fitting.tuning import Stop, bandwidth_of_df
from pysiqr._engine.losses import Loss
from pysiqr._engine.rows import Passes, Rows, WhitenedRows
from pysiqr._engine.structure import Structure
from pysiqr._inference import diagnostics
from pysiqr._inference.estimate import Estimate
from pysiqr._numerics.arrays import Floats

_LINEAR_TOLERANCE = 1e-5  # in standard errors: a linear model should have the digits of any other program


def fit_profile(
    rows: Data,
    loss: Loss,
    h: float | None,
    stop: Stop,
    describe: Callable[[int], str],
    advise: Callable[[list[int]], str],
) -> Passes[Estimate]:
    """Fit one loss, settle what the data do not identify, and add the warnings about the result.

    ``describe(k)`` names column k for a message, and ``advise(columns)`` says how to take columns out of the index.
    """
    solver = partial(solve_in_passes, loss=loss, h=h, stop=stop)
    solution, warnings = yield from diagnostics.identified(rows.winsorised_for(loss), solver, describe)
    if (yield from solution.data.hides_from(solution.fit.model)):
        solution, warnings = yield from diagnostics.identified(rows, solver, describe)
    solution = yield from with_unit_effects(solution)
    data, term = solution.data, solution.fit.model.splines[0]
    estimate = _estimate_of(solution, h, term.span() * abs(term.index_unit))
    terms = estimate.model.terms
    warnings += estimate.warnings + diagnostics.separation(data, estimate.model, describe)
    warnings += diagnostics.cut_into_pieces(data.draw.X, terms, data.moments, describe, advise)
    warnings += diagnostics.sawtooth(data.draw.X, terms, describe, advise)
    if data.structure.is_single_index:
        warnings += diagnostics.weak_solution(solution)
    else:
        warnings += diagnostics.weak_indices(solution, describe)
    return replace(estimate, warnings=warnings)


def fit_regression(rows: Data, loss: Loss, describe: Callable[[int], str]) -> Estimate:
    """Fit a model of linear terms alone."""
    solution = solve_linear(rows, loss, is_exact=True, tolerance=_LINEAR_TOLERANCE)
    fit, model = solution.fit, solution.unbounded_model()
    warnings = diagnostics.convergence(fit.converged, fit.iterations) + diagnostics.separation(rows, model, describe)
    return Estimate(
        model=model,
        loss=fit.loss,
        h=np.inf,
        iterations=fit.iterations,
        converged=fit.converged,
        warnings=warnings,
        solved=solution,
    )


def fit_along(leader: Estimate, losses: Sequence[Loss], h: float | None, maxiter: int) -> list[Estimate]:
    """Fit other losses along the leader's directions. The warnings about those hold for all."""
    span, estimates = leader.h / bandwidth_of_df(leader.model.terms[0].df, 1.0), []
    for solution in solve_along(leader.solution, losses, maxiter):
        estimate = _estimate_of(solution, h, span)
        warnings = leader.warnings + (estimate.warnings if leader.converged else ())
        estimates.append(replace(estimate, converged=estimate.converged and leader.converged, warnings=warnings))
    return estimates


def _estimate_of(solution: Solution, h: float | None, span: float) -> Estimate:
    """Describe a solution. `span` is the range of its first index."""
    data, fit, model = solution.data, solution.fit, solution.model()
    first = model.splines[0]
    return Estimate(
        model=model,
        loss=fit.loss,
        h=h or bandwidth_of_df(first.df, span),
        iterations=fit.iterations,
        converged=fit.converged,
        smoother=partial(refit_link, first, fit.loss, fit.spread, data.drawn.total_weight * data.multiple),
        warnings=diagnostics.convergence(fit.converged, fit.iterations),
        solved=solution,
    )


@dataclass(frozen=True)
class NearbyRefit:
    """Refits resamples by the engine, in the basin of another estimator's β."""

    rows: WhitenedRows
    beta: Floats
    loss: Loss

    @cached_property
    def _solution(self) -> Solution:
        data = Data.of(self.rows, self.rows.moments(), Structure.one_index(len(self.beta)), search=False)
        return solve_near(data, self.loss, self.beta)

    def __call__(self, block: Rows) -> tuple[Floats, bool]:
        """Return the resample's direction, and whether it converged."""
        model, converged = refit(self._solution, self._solution.fit.model, block, Stop.maxiter)
        return model.splines[0].beta, converged


def without_index(estimate: Estimate) -> Estimate:
    """Fit the same rows and loss without the index. The `solution` then has no link."""
    solution = solve_linear(estimate.solution.data, estimate.loss)
    return replace(estimate, model=solution.model(), solved=solution, warnings=(), converged=solution.fit.converged)
