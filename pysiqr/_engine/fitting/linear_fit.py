"""The linear regression under the same loss: the first start, and the fit that every other must match."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.all_rows import finish_on_all_rows, with_unit_effects
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.descent import Sums, descend, sum_batch
from pysiqr._engine.fitting.model_choice import LEAST_GAIN
from pysiqr._engine.fitting.solution import Solution
from pysiqr._engine.fitting.tuning import CONVERGED, MANY_COLUMNS, Stop, refine
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.passes import run_passes
from pysiqr._engine.rows import Blocks
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import Linear
from pysiqr._engine.working_model import WorkingModel
from pysiqr._numerics.moments import Moments

SHARPENINGS = 4  # the most times that a loss's smoothing is halved


def fit_linear(batch: Batch, columns: Sequence[int], loss: Loss) -> Candidate:
    """Fit the linear regression on some columns."""
    model = WorkingModel(Linear.flat(loss.offset(batch.y, batch), columns))
    return refine(Candidate(model, loss, batch))


def exact_linear(linear: Candidate) -> Candidate:
    """Move a linear regression from a smoothed loss's minimum to the plain loss's own."""
    term, batch = linear.model.linear, linear.batch
    step = linear.loss.exact_step(batch.columns[term.columns[1:]], linear.residuals, batch)
    return replace(linear, model=WorkingModel(term.moved(step)))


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

        def total(model: WorkingModel) -> Sums:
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
