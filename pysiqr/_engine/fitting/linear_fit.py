"""The linear regression under the same loss: the first start, and the fit that every other must match."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pysiqr._engine.batch import Batch, Scaling
from pysiqr._engine.fitting.all_rows import finish_on_all_rows
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.model_choice import LEAST_GAIN
from pysiqr._engine.fitting.tuning import CONVERGED, MANY_COLUMNS, Stop, refine
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.passes import run_passes
from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Blocks, Rows
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import Linear
from pysiqr._engine.units import linear_part
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.response import on_eta_scale

SHARPENINGS = 4  # the most times that a loss's smoothing is halved


def fit_linear(batch: Batch, columns: Sequence[int], loss: Loss) -> Candidate:
    """Fit the linear regression on some columns."""
    model = Model(Linear.flat(loss.offset(batch.y, batch), columns))
    return refine(Candidate(model, loss, batch))


def exact_linear(linear: Candidate) -> Candidate:
    """Move a linear regression from a smoothed loss's minimum to the plain loss's own."""
    term, batch = linear.model.linear, linear.batch
    step = linear.loss.exact_step(batch.columns[term.columns[1:]], linear.residuals, batch)
    return replace(linear, model=Model(term.moved(step)))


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


# The loss of a fitted model on all rows, beside that of the linear regression.


def losses_beside_linear(
    blocks: Blocks, moments: Moments, fitted: Predictor, structure: Structure, loss: Loss
) -> tuple[float, float]:
    """Return the mean loss of a model, and that of the linear regression on the same columns."""
    structure = Structure((), (), tuple(structure.fitted_columns), structure.offsets, response=structure.response)
    data = Data.of(blocks, moments, structure, search=False)
    fit, scaling = fit_linear(data.sample, structure.linear, loss), data.scaling
    if len(fit.batch) == moments.rows:
        model = (exact := exact_linear(fit)).model.shifted(exact.offset)
    else:  # on so many rows the smoothing of a loss costs next to nothing
        model = (
            solution := run_passes(data.blocks, finish_on_all_rows(data, fit, CONVERGED.maxiter))
        ).fit.model.shifted(solution.offset)
    slopes, level = linear_part(model, scaling, structure)
    line = replace(
        fitted.unbounded(), components=(), linear=slopes, constant=scaling.y_centre + scaling.y_scale * level
    )
    *totals, weight = blocks.total(partial(_sum_losses, (fitted, line), scaling, loss))
    of_model, of_line = (loss.in_units(total / weight, scaling.y_scale) for total in totals)
    return of_model, of_line


def _sum_losses(models: tuple[Predictor, ...], scaling: Scaling, loss: Loss, block: Rows) -> Floats:
    """Return each model's total loss, and then the total weight."""
    if not len(block):
        return np.zeros(len(models) + 1)
    batch, y = scaling.batch(block, with_columns=False), on_eta_scale(scaling.response, block.y)
    totals = [loss.plain_loss((y - model.eta(block.X)) / scaling.y_scale, batch) for model in models]
    return np.array([*totals, batch.total_weight])
