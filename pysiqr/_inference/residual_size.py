"""How far the response falls from a fit, below it and above it, as smooth functions of the fit's indices."""

from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.descent import damped_hessian
from pysiqr._engine.fitting.smoothness import choose_smoothing, margin_for
from pysiqr._engine.fitting.sums import sum_batch
from pysiqr._engine.losses import SquaredError
from pysiqr._engine.model import Model
from pysiqr._engine.predictor import Component, Predictor
from pysiqr._engine.rows import Block
from pysiqr._engine.terms import CurveTerm, Linear, Smooth
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, project
from pysiqr._numerics.lattice import Lattice
from pysiqr._numerics.links import SplineLink
from pysiqr._numerics.positive_definite import solve
from pysiqr._numerics.spline import SplineBasis
from pysiqr._numerics.weighted import Distribution

_SPLINES = 8
_TAIL = 0.025  # the size is constant over this share of rows at each end of an index
# These keep the logarithm of a residual near zero finite: shares of the fitted size, and of the typical residual.
_LOCAL_FLOOR, _GLOBAL_FLOOR = 0.2, 0.005
_ROWS_A_TERM = 40  # a side with fewer rows than this for each index borrows those of the other side
_FEWEST_ROWS = 20  # with fewer than this for each index on both sides together, the size is constant
_ROUNDS = 4  # each sets the floor and the smoothness by the one before
_ON_THE_FIT = 1e-8  # of the typical residual: a quantile passes through some rows, which are on neither side
_LEAST_SIZE = 1e-12  # of the size of y; smaller residuals are rounding


def log_sizes(centre: Predictor, rows: Block) -> tuple[Predictor, Predictor]:
    """Regress log|residual| on each index and on the linear part: for the rows below the fit, and for those above.

    The logarithm keeps the size positive, and lets heavy tails do no harm.
    """
    # Where most responses share one value the fit runs along them, and their residuals say nothing about the size.
    tied = rows.y == np.median(rows.y)
    if len(rows) / 2 < tied.sum() < len(rows):
        rows = rows.take(np.flatnonzero(~tied))
    residuals = rows.y - centre.at(rows.X)
    sizes = np.abs(residuals)
    typical = max(Distribution(sizes, rows.weights).quantiles([0.75])[0], _LEAST_SIZE * np.abs(rows.y).max()) or 1.0
    sizes = sizes / typical + _GLOBAL_FLOOR

    directions = [c.beta for c in centre.components] + ([] if centre.linear is None else [centre.linear])
    count = Batch.of_weights(rows).effective_rows
    axes = [axis for beta in directions if (axis := _Axis(beta, rows)).length > 0]
    if not axes or count < _FEWEST_ROWS * len(axes):
        level = np.full(4, np.log(typical) + weighted.mean(np.log(sizes), rows.weights))
        flat = Predictor.of(directions[0], SplineLink(SplineBasis(np.array([0.0, 1.0])), level, (0.0, 1.0)))
        return flat, flat
    columns = np.array([np.ones(len(rows)), *(axis.values for axis in axes)])
    weights = rows.weights if rows.weights is None or rows.frequency else rows.weights / rows.weights.mean()
    lines = (
        replace(Smooth.line(np.array([0, k]), unit, unit[:, None], 0.0, k), n_splines=_SPLINES)
        for k, unit in enumerate(np.eye(len(columns)))
        if k
    )
    start = Model(Linear.flat(), tuple(lines))
    whole = Batch(columns, sizes, weights, rows.frequency)
    start = start.laid(whole)

    def fit(side: np.ndarray) -> Predictor:
        batch = Batch(columns[:, side], sizes[side], None if weights is None else weights[side], rows.frequency)
        own = side.any() and batch.effective_rows >= _ROWS_A_TERM * len(axes)
        model = _smooth(start, batch if own else whole)
        levels = [np.log(typical) + model.linear.coefficients[0], *[0.0] * (len(axes) - 1)]
        return Predictor(tuple(map(_Axis.component, axes, model.curves, levels)))

    return fit(residuals < -_ON_THE_FIT * typical), fit(residuals > _ON_THE_FIT * typical)


class _Axis:
    """An index without its far ends, carried to the range from 0 to 1."""

    def __init__(self, beta: Floats, rows: Block) -> None:
        index = project(rows.X, beta)
        low, high = Distribution(index, rows.weights).quantiles([_TAIL, 1 - _TAIL])
        if low < high:
            lattice = Lattice.of(index, rows.weights)
            low, high = lattice.below(low), lattice.above(high)
        self.beta, self.ends, self.length = beta, (float(low), float(high)), float(high - low)
        self.values = (index.clip(low, high) - low) / (self.length or 1.0)

    def component(self, term: CurveTerm, level: float) -> Component:
        """Return a term along this axis, plus a constant, as a function of the index itself."""
        knots = self.ends[0] + self.length * (term.basis.knots - term.beta[0]) / term.beta[term.origin]
        return Component(self.beta, SplineLink(SplineBasis(knots), term.coefficients + level, self.ends))


def _smooth(model: Model, sizes: Batch) -> Model:
    """Fit the logarithm of the batch's y."""
    model = model.shifted(weighted.mean(np.log(sizes.y), sizes.weights))
    for _ in range(_ROUNDS):
        batch = replace(sizes, y=np.log(sizes.y + _LOCAL_FLOOR * np.exp(model.predict(sizes.columns))))
        sums = sum_batch(model, SquaredError(), batch)
        model = choose_smoothing(model, sums, margin_for(SquaredError(), 1) * sums.dispersion)
        model = model.moved(solve(damped_hessian(model, sums), sums.score - model.penalty()[0]))
    return model
