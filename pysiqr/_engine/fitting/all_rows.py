"""From the fit of a sample to that of all rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Scaling
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.dependent_rows import scaled_up
from pysiqr._engine.fitting.descent import descend, descend_in_passes, tolerances_for_many_rows
from pysiqr._engine.fitting.score_pass import inner_cells, sum_scores
from pysiqr._engine.fitting.smoothness import choose_smoothing, margin_for
from pysiqr._engine.fitting.spread import with_spread
from pysiqr._engine.fitting.sums import Sums, sum_batch
from pysiqr._engine.fitting.tuning import MANY_COLUMNS, STEPS_PER_ROUND
from pysiqr._engine.model import Model
from pysiqr._engine.passes import Passes, run_passes
from pysiqr._engine.rows import Rows
from pysiqr._numerics.arrays import Floats, Ints

_FRESH_HESSIAN_ROWS = 20_000  # a resample with more rows has nearly the Hessian of the data
# Few of the draw's residuals fall within the narrow kernel of a large fit. Its Hessian is less noisy with the kernel
# for this many rows.
_SMOOTH_HESSIAN_ROWS = 2000
_SATURATED = 1e-4, np.inf  # in pooled standard errors, of which a quiet cell's may be a small part


@dataclass(frozen=True)
class Solution:
    """The minimiser of the objective over all rows.

    Attributes
    ----------
    fit : Candidate
        On the rows of the draw.
    sums : Sums
        Over all rows.
    drawn_error : float
        The constant by which the draw would move the fit of all rows, since it is only a sample of them.
    """

    fit: Candidate
    scaling: Scaling
    sums: Sums
    drawn_error: float = 0.0

    @property
    def offset(self) -> float:
        """`Candidate.offset` for all rows."""
        return self.fit.offset - self.drawn_error

    @property
    def ends(self) -> Floats:
        """The range of each index, with shape (curves, 2)."""
        ranges = zip(self.fit.model.curves, self.sums.low, self.sums.high, strict=True)
        return np.array([term.reach(low, high) for term, low, high in ranges]).reshape(-1, 2)

    def refit(self, maxiter: int, block: Rows, start: Model | None = None) -> tuple[Model, bool]:
        """Fit a resample with this solution's tuning, from the solution or another `start`. Tell if it converged."""
        model, loss, spread = start or self.fit.model, self.fit.loss, self.fit.spread
        steps = STEPS_PER_ROUND * maxiter
        if len(block) > _FRESH_HESSIAN_ROWS:
            total = partial(sum_scores, loss=loss, scaling=self.scaling, spread=spread, inner=None, block=block)
            sums = replace(total(model), hessian=self.sums.hessian)
            end = descend(total, model, sums, steps, *tolerances_for_many_rows(model))
            return end.model, end.converged
        batch = with_spread(self.scaling.batch(block), spread)
        total = partial(sum_batch, loss=loss, batch=batch)
        end = descend(total, model, total(model), steps, cheap=partial(total, with_hessian=False))
        return end.model, end.converged


def finish_on_all_rows(data: Data, fit: Candidate, maxiter: int) -> Passes[Solution]:
    """Take a fit of the sample on to the draw and then to all rows, with the loss and λ tuned to their number."""
    sample = fit.batch
    if len(sample) == data.moments.rows:
        return Solution(fit, data.scaling, fit.near_sums())
    repeats, effect = scaled_up(sample, len(data.draw) / len(sample))
    fit = fit.released().on(replace(data.drawn, repeats=repeats, design_effect=effect))
    # One Hessian serves all steps if the rows fitted so far are typical. If they miss a rare level, it will not.
    is_typical = data.draw_is_typical if data.multiple > 1 else data.sample_is_typical
    inner, inner_hessian = _inner_hessian(data, fit) if is_typical else (None, None)

    def descend_on(rows: int) -> Passes[tuple[Candidate, Sums]]:
        repeats, effect = scaled_up(sample, rows / len(sample))
        count = sample.effective_rows * sample.repeats * rows / len(sample)
        loss = fit.loss.for_rows(count / repeats, fit.model.df)

        def sum_at(model: Model, with_hessian: bool, cells: list[Ints] | None = None) -> Passes[Sums]:
            if is_typical:
                sums = yield partial(sum_scores, model, loss, data.scaling, fit.spread, cells)
            elif rows == len(fit.batch):
                sums = sum_batch(model, loss, fit.batch, with_hessian)
            else:
                sums = yield from data.total(partial(sum_batch, model, loss, with_hessian=with_hessian), fit.spread)
            return replace(sums, design_effect=effect)

        sums = yield from sum_at(fit.model, True, inner)
        if inner_hessian is not None:
            sums = replace(sums, hessian=sums.hessian + inner_hessian * sums.curvature)
        model = choose_smoothing(fit.model, sums, margin_for(fit.model, loss, count / effect) * sums.dispersion)
        tolerances = _SATURATED if data.is_saturated else tolerances_for_many_rows(model)
        end = yield from descend_in_passes(sum_at, model, sums, maxiter, *tolerances, model.size > MANY_COLUMNS)
        found = Candidate(end.model, loss, fit.batch, fit.spread, end.sums.dispersion, end.steps + 1, end.converged)
        return replace(found, rivals=fit.rivals), end.sums

    if len(data.draw) > len(sample):
        fit, sums = run_passes(data.draw, descend_on(len(data.draw)))
    if data.multiple == 1:
        return Solution(fit, data.scaling, sums)
    fit, sums = yield from descend_on(data.moments.rows)
    _, score, curvature = fit.loss.evaluate(fit.scaled_residuals, fit.batch)
    weights = fit.batch.row_weights
    return Solution(fit, data.scaling, sums, float(weights @ score / np.sum(weights * curvature)))


def _inner_hessian(data: Data, fit: Candidate) -> tuple[list[Ints], Floats]:
    """Return the `inner_cells`, and the Hessian of the draw's rows in them, over `Sums.curvature`.

    The draw says too little about the tails of an index, so there the first pass sums the rows themselves.
    """
    loss, inner = fit.loss.for_rows(_SMOOTH_HESSIAN_ROWS, fit.model.df), inner_cells(fit.model, data.sample)
    whole = sum_batch(fit.model, loss, fit.batch)
    tails = sum_scores(fit.model, loss, data.scaling, fit.spread, inner, data.draw)
    return inner, (whole.hessian - tails.hessian) / whole.curvature
