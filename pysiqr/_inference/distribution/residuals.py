"""The scale of the held-out residuals as a function of x, and their quantiles once divided by it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from pysiqr._engine.losses import SquaredError
from pysiqr._engine.model import Model
from pysiqr._engine.panel import UnitEffects
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._inference.distribution.cross_fitting import Refitter, constant_model, out_of_fold
from pysiqr._inference.folds import ranked_scores
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.weighted import Distribution

_FLOOR = 0.1  # of the typical residual: keeps the logarithm of one near zero finite
_ROUNDING = 1e-12  # of the size of y; smaller residuals are rounding error
_ROWS_PER_COLUMN, _MOST_COLUMNS = 20, 100  # beyond these, the scale's index combines only the location's indices
_MIN_T_STATISTIC = 2.0  # with which the held-out scale must predict the residuals' sizes
_MOST_POWER = 1.2  # the floor flattens the fit a little, so it may be stretched by this much
_TRIMMED = 0.005  # the share of the rows at each end whose fitted scale is not trusted

NORMAL_SCORES = np.linspace(-6.0, 6.0, 121)  # Φ⁻¹ of the levels at which the residuals' quantiles are kept
# A Pareto tail is fitted to this many rows, within these shares of all.
_TAIL_ROWS, _TAIL_SHARES = 100, (0.005, 0.15)
_PARETO_SHAPES = np.linspace(-0.195, 0.905, 56)  # ξ: never 0, and below 1 so that there is a mean
_PARETO_SCALES = 2.0 ** np.linspace(-3, 2, 101)  # in medians of the excesses
_PRIOR_SHAPE, _PRIOR_SD = 0.05, 0.2  # few rows say little about ξ


@dataclass(frozen=True)
class Scale:
    """exp(`power` · `predictor`), where the predictor is a regression of log|residual| and the power shrinks it.

    Below its `limits` the exponent is constant, and above them the scale grows only linearly.
    """

    predictor: Model
    power: float = 0.0
    limits: tuple[float, float] = (0.0, 0.0)

    def from_predictor(self, values: Floats) -> Floats:
        """Return the scale for values of the predictor."""
        log_sizes = self.power * values
        return np.exp(log_sizes.clip(*self.limits)) * (1 + np.maximum(log_sizes - self.limits[1], 0.0))

    def at(self, X: Floats) -> Floats:
        """Return each row's scale."""
        return self.from_predictor(self.predictor.at(X))

    def times(self, factors: UnitEffects) -> Scale:
        """Multiply by a factor of at least one for each unit of a panel."""
        logs, power, (low, high) = np.log(factors.values), self.power or 1.0, self.limits
        predictor = replace(self.predictor, unit_effects=replace(factors, values=logs / power))
        return Scale(predictor, power, (low + float(np.nanmin(logs)), high + float(np.nanmax(logs))))


def fit_scale(
    rows: Rows, residuals: Floats, rounding: float, folds: Ints, refitter: Refitter, location: Model
) -> tuple[Scale, Floats]:
    """Regress log|residual| on the columns. Return that scale, and each row's held-out value of it.

    The fit is shrunk by as much as held-out rows call for. `rounding` is the residual that a discrete y alone makes.
    """
    sizes, p, n = np.abs(residuals), rows.X.shape[1], rows.effective_rows
    typical = float(Distribution(sizes, rows.weights).quantiles([0.5])[0])
    typical = max(typical, _FLOOR * weighted.mean(sizes, rows.weights), _ROUNDING * np.abs(rows.y).max())
    structure = _scale_structure(refitter.structure)
    if refitter.shares_direction:
        structure = refitter.auxiliary_structure(rows, "identity")
    most_columns = min(n / _ROWS_PER_COLUMN, _MOST_COLUMNS)
    regression = refitter.auxiliary_regression(structure, SquaredError(), location, most_columns)
    if regression.basis is None:
        regression = replace(regression, guess=location.terms[0].beta)

    def log_sizes(floor: Floats | float) -> Rows:
        return replace(rows, y=np.log(sizes / typical + np.maximum(floor, rounding / typical)))

    # A floor keeps the logarithm finite. It follows a first fit, so that it cannot hide the rows of least spread.
    first = log_sizes(_FLOOR)
    second = log_sizes(_FLOOR * np.exp(regression.fit(first).at(rows.X).clip(first.y.min(), first.y.max())))
    models, by_fold = regression.cross_fit(second, folds)
    predicted = out_of_fold(by_fold, folds)
    limits = Distribution(predicted, rows.weights).quantiles([_TRIMMED, 1 - _TRIMMED])
    # The power is the slope of the log sizes on their held-out predictions. Here the floor is constant, since one that
    # followed the fit would favour it.
    x, y = predicted.clip(*limits), log_sizes(_FLOOR**2).y
    x, y = x - weighted.mean(x, rows.weights), y - weighted.mean(y, rows.weights)
    xx, xy, yy = (weighted.mean(product, rows.weights) for product in (x * x, x * y, y * y))
    if not xy * np.sqrt(n) > _MIN_T_STATISTIC * np.sqrt(xx * yy):
        return Scale(constant_model(0.0, p)), np.ones(len(rows))
    power = min(xy / xx, _MOST_POWER)
    whole = models[0] if len(models) == 1 else regression.fit(second)
    scale = Scale(whole.unbounded(), power, (float(power * limits[0]), float(power * limits[1])))
    return scale, scale.from_predictor(predicted)


def _scale_structure(structure: Structure) -> Structure:
    """Keep the plain smooth terms, such as a season, and put all other columns into one index."""
    plain = [j for j in range(len(structure.smooths)) if structure.options_of(j).by is None]
    smooths = tuple(structure.smooths[j] for j in plain)
    index = tuple(sorted({*structure.fitted_columns, *structure.offsets} - set(smooths)))
    options = tuple(structure.options_of(j) for j in plain)
    return Structure((index,) if index else (), smooths, smooth_options=options)


@dataclass(frozen=True)
class ResidualQuantiles:
    """A quantile function, as its `values` at the levels Φ(NORMAL_SCORES). Between those it is linear in the score."""

    values: Floats

    @classmethod
    def of(cls, residuals: Floats, weights: Floats | None, n: float) -> ResidualQuantiles:
        """Take the empirical quantiles of n rows' residuals, with a generalised Pareto distribution for each tail."""
        share, levels = float(np.clip(_TAIL_ROWS / n, *_TAIL_SHARES)), scipy.special.ndtr(NORMAL_SCORES)
        values, is_far = ranked_scores(residuals, weights, (n + 1) * levels, n), levels < share
        values[is_far] = _pareto_lower_tail(residuals, weights, n, share, levels[is_far])
        values[is_far[::-1]] = -_pareto_lower_tail(-residuals, weights, n, share, levels[is_far])[::-1]
        return cls(np.maximum.accumulate(values))

    def quantile(self, q: Floats) -> Floats:
        """Return the residual at each level q."""
        return np.interp(scipy.special.ndtri(q), NORMAL_SCORES, self.values)

    def cdf(self, residuals: Floats) -> Floats:
        """Return the level of each residual."""
        return scipy.special.ndtr(np.interp(residuals, self.values, NORMAL_SCORES, left=-np.inf, right=np.inf))


def _pareto_lower_tail(residuals: Floats, weights: Floats | None, n: float, share: float, levels: Floats) -> Floats:
    """Return the quantiles at `levels` below `share`, from a Pareto tail fitted by penalised likelihood."""
    threshold = ranked_scores(residuals, weights, [(n + 1) * share], n)[0]
    beyond = residuals < threshold
    if not beyond.any():
        return np.full(len(levels), threshold)
    excess = threshold - residuals[beyond]
    counts = np.ones(len(excess)) if weights is None else weights[beyond]
    counts = counts * min(share * n, len(excess)) / counts.sum()
    shapes, scales = np.meshgrid(_PARETO_SHAPES, _PARETO_SCALES * np.median(excess))
    with np.errstate(invalid="ignore", divide="ignore"):  # NaN where a row lies beyond the tail's end
        logs = np.log1p((shapes / scales)[..., None] * excess) @ counts
    cost = counts.sum() * np.log(scales) + (1 + 1 / shapes) * logs + ((shapes - _PRIOR_SHAPE) / _PRIOR_SD) ** 2 / 2
    best = np.nanargmin(cost)
    shape, scale = shapes.flat[best], scales.flat[best]
    return threshold - scale * ((levels / share) ** -shape - 1) / shape
