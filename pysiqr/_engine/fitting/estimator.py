"""From the fit of a sample to that of all rows, and from there to the data's own units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Scaling
from pysiqr._engine.fitting.basins import along
from pysiqr._engine.fitting.data import Data, with_spread
from pysiqr._engine.fitting.descent import Tolerance, descend
from pysiqr._engine.fitting.sample_fit import SampleFit, fit_sample, with_df
from pysiqr._engine.fitting.score_pass import inner_cells, sum_scores
from pysiqr._engine.fitting.smoothness import choose_smoothing, rows_for_margin
from pysiqr._engine.fitting.spread import Spread
from pysiqr._engine.fitting.sums import Sums, sum_batch
from pysiqr._engine.fitting.tuning import STEPS_A_ROUND, Fit, Schedule, refine
from pysiqr._engine.losses import Family
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Block, Blocks, OneBlock
from pysiqr._engine.terms import default_size
from pysiqr._numerics.arrays import Floats

_FRESH_HESSIAN_ROWS = 20_000  # a larger resample has nearly the Hessian of the data
# Few of the draw's residuals fall within the narrow kernel of a large fit. Its Hessian is less noisy with the kernel
# for this many rows.
_SMOOTH_HESSIAN_ROWS = 2000


@dataclass(frozen=True)
class Solution:
    """The minimiser of the objective over all rows."""

    fit: Fit
    scaling: Scaling
    spread: Spread | None
    sums: Sums
    plain_dispersion: float

    @property
    def ends(self) -> Floats:
        """The range of each index, with shape (terms, 2)."""
        return np.column_stack([self.sums.low, self.sums.high])

    def refit(self, maxiter: int, block: Block) -> tuple[Model, bool]:
        """Fit a resample, from this solution and with its tuning."""
        model, family = self.fit.model, self.fit.family
        if len(block) <= _FRESH_HESSIAN_ROWS:
            total = partial(sum_batch, family=family, batch=with_spread(self.scaling.batch(block), self.spread))
            end = descend(total, model, total(model), STEPS_A_ROUND * maxiter, Tolerance())
        else:
            total = partial(
                sum_scores, family=family, scaling=self.scaling, spread=self.spread, inner=None, block=block
            )
            sums = replace(total(model), hessian=self.sums.hessian)
            end = descend(total, model, sums, STEPS_A_ROUND * maxiter, Tolerance.for_many_rows(model))
        return end.model, end.converged


def solve(data: Data, family: Family, h: float | None, maxiter: int, tol: float) -> Solution:
    """Choose and tune the model on the sample, then finish on all rows."""
    schedule = Schedule(default_size(data.effective_rows), maxiter=maxiter, tol=tol)
    return finish(data, fit_sample(data.problem, family, schedule, h))


def solve_near(data: Data, family: Family, beta: Floats, df: float | None = None) -> Solution:
    """Descend from the coefficients `beta` on X alone, whether or not another basin is better.

    Given the link's degrees of freedom `df`, hold the direction there.
    """
    problem, schedule = data.problem, Schedule(default_size(data.effective_rows))
    if df is not None:
        schedule = with_df(replace(schedule, hold_directions=True), problem.batch, {0: df})
    flat = Fit(Model(np.zeros(1, dtype=np.int64), np.zeros(1)), family)
    fit = refine(problem.batch, along(problem, flat, 0, np.append(0.0, beta * problem.scale), schedule), schedule)
    return finish(data, SampleFit(fit, None, schedule, fit.dispersion))


class _DrawnHessian:
    """The Hessian of any number of rows, from the draw.

    The draw says too little about the tails of an index, so there the first pass sums the rows themselves.
    """

    def __init__(self, data: Data, fit: Fit, spread: Spread | None) -> None:
        drawn, family = with_spread(data.drawn, spread), fit.family.for_rows(_SMOOTH_HESSIAN_ROWS, fit.df)
        self._reading = data.scaling, spread, inner_cells(fit.model, data.problem.batch)
        whole, tails = sum_batch(fit.model, family, drawn), sum_scores(fit.model, family, *self._reading, data.draw)
        self._inner = (whole.hessian - tails.hessian) / whole.curvature

    def first_pass(self, blocks: Blocks, model: Model, family: Family) -> Sums:
        """Sum over the blocks."""
        sums = blocks.total(partial(sum_scores, model, family, *self._reading))
        return replace(sums, hessian=sums.hessian + self._inner * sums.curvature)


def finish(data: Data, found: SampleFit) -> Solution:
    """Descend on the draw, then on all rows, with the loss and λ tuned to their number."""
    fit, spread, schedule = found.fit, found.spread, found.schedule
    drawn = with_spread(data.drawn, spread)
    if len(drawn) == len(data.problem.batch) and data.multiple == 1:
        return Solution(fit, data.scaling, spread, sum_batch(fit.model, fit.family, drawn), found.plain_dispersion)
    # One Hessian serves all steps if the rows fitted so far are typical. If they miss a rare level, it will not.
    is_typical = data.draw_is_typical if data.multiple > 1 else data.sample_is_typical
    hessian = _DrawnHessian(data, fit, spread) if is_typical else None

    def descend_on(blocks: Blocks, rows: int) -> tuple[Fit, Sums]:
        effective_rows = data.effective_rows * rows / data.moments.rows
        family = fit.family.for_rows(effective_rows, fit.df)

        def total(model: Model) -> Sums:
            if hessian is not None:
                return blocks.total(partial(sum_scores, model, family, data.scaling, spread, None))
            if rows == len(drawn):
                return sum_batch(model, family, drawn)
            return data.total(partial(sum_batch, model, family), spread)

        sums = total(fit.model) if hessian is None else hessian.first_pass(blocks, fit.model, family)
        # A sample thins the clusters, and with them the design effect.
        effect = 1 + (schedule.design_effect - 1) * rows / len(data.problem.batch)
        count = rows_for_margin(family, effective_rows / effect)
        model, link_df = choose_smoothing(fit.model, sums, effect * sums.dispersion, schedule.df, count)
        end = descend(total, model, sums, schedule.maxiter, Tolerance.for_many_rows(model))
        dispersion = effect * end.sums.dispersion
        return Fit(end.model, family, tuple(link_df), dispersion, end.steps + 1, end.converged), end.sums

    if len(drawn) > len(data.problem.batch):
        fit, sums = descend_on(OneBlock(data.draw), len(drawn))
    if data.multiple > 1:
        fit, sums = descend_on(data.blocks, data.moments.rows)
    return Solution(fit, data.scaling, spread, sums, found.plain_dispersion)
