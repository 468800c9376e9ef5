"""The loss of a fitted model on all rows, beside that of the linear regression."""

from dataclasses import replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Scaling
from pysiqr._engine.fitting.all_rows import finish_on_all_rows
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.linear_fit import exact_linear, fit_linear
from pysiqr._engine.fitting.tuning import CONVERGED
from pysiqr._engine.losses import Loss
from pysiqr._engine.passes import run_passes
from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Blocks, Rows
from pysiqr._engine.structure import Structure
from pysiqr._engine.units import linear_part
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.response import on_eta_scale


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
