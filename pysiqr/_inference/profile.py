"""Every ``method="profile"``: the engine's solution, with its covariance and its warnings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.driver import solve, solve_near
from pysiqr._engine.fitting.link_refit import LinkSmoother
from pysiqr._engine.fitting.shared_direction import solve_along
from pysiqr._engine.fitting.smoothness import bandwidth_of_df
from pysiqr._engine.fitting.tuning import Stop
from pysiqr._engine.losses import Loss
from pysiqr._engine.rows import OneBlock, Rows, WhitenedRows
from pysiqr._engine.structure import Structure
from pysiqr._engine.units import IndexUnits, predictor_of
from pysiqr._inference import diagnostics, identification
from pysiqr._inference.estimate import Estimate
from pysiqr._inference.separation import separation
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import SplineLink


@dataclass(frozen=True, kw_only=True)
class ProfileEstimate(Estimate):
    """An estimate with the engine's own solution, and the data as they were prepared for it."""

    solution: Solution
    data: Data


@dataclass(frozen=True)
class Profiler:
    """Fits any loss to one set of rows.

    ``describe(k)`` names column k for a message, and ``outside(columns)`` says how to take columns out of the index.
    """

    data: Data
    describe: Callable[[int], str]
    outside: Callable[[list[int]], str]
    h: float | None = None
    maxiter: int = 30
    tol: float = 0.0

    def fit(self, loss: Loss) -> ProfileEstimate:
        """Fit, settle what the data do not identify, and judge the result."""
        solver = partial(solve, loss=loss, h=self.h, stop=Stop(self.maxiter, self.tol))
        data, solution, warnings = identification.identified(self.data.winsorised_for(loss), solver, self.describe)
        if data.hides_from(solution.fit.model):
            data, solution, warnings = identification.identified(self.data, solver, self.describe)
        fit, predictor = solution.fit, predictor_of(data, solution)
        term, link = fit.model.curves[0], predictor.components[0].link
        assert isinstance(link, SplineLink)
        warnings += diagnostics.convergence(fit.converged, fit.iterations)
        warnings += separation(data, predictor, self.describe)
        warnings += identification.cut_into_pieces(
            data.draw.X, predictor.components, data.moments, self.describe, self.outside
        )
        warnings += identification.sawtooth(data.draw.X, predictor.components, self.describe, self.outside)
        if data.problem.structure.is_single_index:
            weak = diagnostics.weak_solution(data, solution)
        else:
            weak = diagnostics.idle_indices(data.problem, solution, self.describe)
        return ProfileEstimate(
            predictor=predictor,
            loss=fit.loss,
            h=self.h or bandwidth_of_df(term.link_df, term.span() * abs(IndexUnits.of(term, data.scaling).length)),
            iterations=fit.iterations,
            converged=fit.converged,
            smoother=LinkSmoother.of(data, solution, link),
            warnings=warnings + weak,
            solution=solution,
            data=data,
        )

    def along(self, leader: ProfileEstimate, families: Sequence[Loss]) -> list[ProfileEstimate]:
        """Fit other losses along the leader's directions. What is doubtful about those holds for all."""
        data, estimates = leader.data, []
        span = leader.h / bandwidth_of_df(leader.solution.fit.model.curves[0].link_df, 1.0)
        for solution in solve_along(data, leader.solution, families, self.maxiter):
            fit, predictor = solution.fit, predictor_of(data, solution)
            link = predictor.components[0].link
            assert isinstance(link, SplineLink)
            own = diagnostics.convergence(fit.converged, fit.iterations) if leader.converged else ()
            estimates.append(
                replace(
                    leader,
                    predictor=predictor,
                    loss=fit.loss,
                    h=self.h or bandwidth_of_df(fit.model.curves[0].link_df, span),
                    iterations=fit.iterations,
                    converged=fit.converged and leader.converged,
                    smoother=LinkSmoother.of(data, solution, link),
                    warnings=leader.warnings + own,
                    solution=solution,
                )
            )
        return estimates


@dataclass(frozen=True)
class NearbyRefit:
    """Refits resamples by the engine, in the basin of another estimator's β."""

    rows: WhitenedRows
    beta: Floats
    loss: Loss

    @cached_property
    def _solution(self) -> Solution:
        data = Data.of(OneBlock(self.rows), self.rows.moments(), Structure.one_index(len(self.beta)), search=False)
        return solve_near(data, self.loss, self.beta)

    def __call__(self, block: Rows) -> tuple[Floats, bool]:
        """Return the resample's direction, and whether it converged."""
        model, converged = self._solution.refit(Stop.maxiter, block)
        return model.curves[0].beta[1:] / self._solution.scaling.scale, converged
