"""y = location(x) + scale(x) · e, where e has the distribution of the standardised held-out residuals.

For ratings and small counts that sum is a latent variable, which thresholds cut into values as in an ordinal model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from pysiqr._engine.fitting.data import SAMPLE_ROWS
from pysiqr._engine.losses import Loss, Quantile, SquaredError
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.model import Model
from pysiqr._engine.panel import UnitEffects, Units
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._inference.distribution.base import LEVEL_ROUNDING, quadrature
from pysiqr._inference.distribution.cross_fitting import Refitter, constant_model, count_parameters, out_of_fold
from pysiqr._inference.folds import ranked_scores
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints, spread_positions
from pysiqr._numerics.response import is_shared
from pysiqr._numerics.weighted import Distribution

_POOLED_ROWS = 1000  # are enough to place the cuts between a discrete response's values
_WINSOR_LEVEL = 0.9  # residuals are compared up to this quantile of their sizes
_SMALL_RESIDUALS, _NEGLIGIBLE_RESIDUALS = 0.05, 1e-3  # mean absolute residuals, over the mean absolute deviation of y
_LEAST_TIES = 0.02  # in a discrete response, the chance that two rows have one value
_SHARED, _SHARED_IF_WHOLE = 0.9, 0.5  # of its rows, on values that several have
_STEP_ROUNDING = 1e-9  # of a step
_LEAST_VARIANCE = 0.05  # of the noise's; a residual with less is that of a row which nearly has its unit to itself


@dataclass(frozen=True)
class LocationScale:
    """The location is the mean of the `locations`. Any `thresholds` make y discrete, and it is clipped to `bounds`."""

    locations: tuple[Model, ...]
    scale: Scale
    residuals: ResidualQuantiles
    thresholds: Thresholds | None
    bounds: tuple[float, float]

    def at(self, X: Floats, trials: Floats | None = None) -> _LocationScaleRows:
        """See `ResponseModel.at`."""
        location = np.asarray(sum(part.at(X) for part in self.locations)) / len(self.locations)
        return _LocationScaleRows(self, location, self.scale.at(X))


@dataclass(frozen=True)
class _LocationScaleRows:
    """See `RowDistributions`."""

    model: LocationScale
    location: Floats
    scale: Floats

    def quantile(self, q: Floats) -> Floats:
        thresholds = self.model.thresholds
        latent = self.location + self.scale * self.model.residuals.quantile(
            q * (1 - LEVEL_ROUNDING) if thresholds else q
        )
        return (thresholds.response(latent) if thresholds else latent).clip(*self.model.bounds)

    def cdf(self, y: Floats) -> Floats:
        low, high = self.model.bounds
        with np.errstate(invalid="ignore"):  # an infinite y beyond an infinite cut
            latent = y if self.model.thresholds is None else self.model.thresholds.greatest_latent(y)
        inner = self.model.residuals.cdf((latent - self.location) / self.scale)
        return np.where(y < low, 0.0, np.where(y >= high, 1.0, inner)) + 0 * self.location  # a missing row stays so


def fit_location_scale(rows: Rows, refitter: Refitter, bounds: tuple[float, float]) -> LocationScale:
    """Fit the location, then the scale of its held-out residuals, then the quantiles of those over their scale."""
    values, folds, n = _discrete_values(rows), refitter.folds(rows), rows.effective_rows

    # The location
    regression = refitter.location_regression(_location_loss(rows, refitter, is_discrete=values is not None))
    locations, by_fold = regression.cross_fit(rows, folds)
    predicted = out_of_fold(by_fold, folds)
    # A line, or a kernel fit with a given h, stays the location itself. The folds then only measure its error.
    if refitter.is_line or (refitter.h is not None and refitter.fitted.local_fit is not None):
        can_reuse = refitter.is_central and values is None
        locations = [refitter.fitted if can_reuse else regression.fit(rows)]
        predicted += locations[0].at(rows.X) - by_fold.mean(axis=0)

    # The scale
    rounding = 0.0 if values is None else _least_gap(values) / 2
    scale, scales = _fit_scale(rows, rows.y - predicted, rounding, folds, refitter, locations[0])

    # The distribution of e
    errors = (rows.y - predicted) / scales * _prediction_error_factor(n, refitter.shared_df)
    if len(locations) > 1:
        errors *= _averaging_factor(errors, by_fold / scales, folds, rows.weights)
    residuals = ResidualQuantiles.of(errors, rows.weights, n)
    if refitter.is_line:  # with an intercept, half of the rows lie below it, and so it is the median exactly
        median = Distribution((rows.y - locations[0].at(rows.X)) / scales, rows.weights).quantiles([0.5])
        residuals = ResidualQuantiles(residuals.values - residuals.quantile(np.array(0.5)) + median)

    # For a discrete response, the thresholds on the latent variable, whose distribution is pooled over the rows
    thresholds = None
    if values is not None:
        some, (levels, shares) = spread_positions(len(rows), _POOLED_ROWS), quadrature()
        latent = predicted[some] + scales[some] * residuals.quantile(levels)[:, None]
        pooled = Distribution(latent.ravel(), np.outer(shares, rows.row_weights[some]).ravel())
        thresholds = Thresholds.of(values, rows, n, pooled, bounds)
    return LocationScale(tuple(locations), scale, residuals, thresholds, bounds)


def _location_loss(rows: Rows, refitter: Refitter, is_discrete: bool) -> Loss:
    """Return the loss of the median, or that of the mean where the family or the data call for it."""
    if refitter.structure.response != "identity":
        return Deviance(refitter.structure.response)
    if is_discrete or _is_noise_free(rows, refitter):  # the median of a few values moves in jumps
        return SquaredError()
    return Quantile.at(0.5)


def fit_panel(rows: Rows, refitter: Refitter, bounds: tuple[float, float]) -> LocationScale:
    """Fit the distribution of a further row of a unit whose level is absorbed.

    The location is the mean, so the level of a unit of T rows is an average, and needs no folds. A residual has
    1 − 1/T of the noise's variance, and a new row's error has 1 + 1/T.
    """
    column, location = refitter.structure.units, refitter.location_regression(SquaredError()).fit(rows)
    assert column is not None
    units, weights = Units.of(rows.X, column), rows.row_weights
    leverages = units.leverages(weights) / (weights if rows.frequency else 1.0)
    level_variances = units.sums(units.leverages(weights) * leverages)
    variances = 1 - 2 * leverages + level_variances[units.places]
    residuals = (rows.y - location.at(rows.X)) / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    residuals *= _prediction_error_factor(
        rows.effective_rows - len(units.present), count_parameters(location, refitter.structure)
    )

    some = replace(rows, y=residuals).take(np.flatnonzero(variances > _LEAST_VARIANCE)).thinned(SAMPLE_ROWS)
    scale, scales = _fit_scale(some, some.y, 0.0, refitter.folds(some), refitter, location)
    factors = np.full(units.present[-1] + 1, np.nan)
    factors[units.present] = np.sqrt(1 + level_variances)
    quantiles = ResidualQuantiles.of(some.y / scales, some.weights, some.effective_rows)
    return LocationScale((location,), scale.times(UnitEffects(column, factors)), quantiles, None, bounds)


def _prediction_error_factor(n: float, df: float) -> float:
    """Return √((n + df)/(n − df)): the size of a new row's error over a residual's, after fitting df parameters."""
    return float(np.sqrt((n + df) / max(n - df, n / 2)))


def _is_noise_free(rows: Rows, refitter: Refitter) -> bool:
    """Tell whether least squares fit almost exactly. The mean is then the median, and far quicker to search for."""

    def leaves_under(share: float, fitted: Model) -> bool:
        left, spread = (np.abs(rows.y - centre) for centre in (fitted.at(rows.X), np.median(rows.y)))
        return weighted.mean(left - share * spread, rows.weights) <= 0

    is_worth_trying = refitter.structure.choose_count and leaves_under(_SMALL_RESIDUALS, refitter.fitted)
    return is_worth_trying and leaves_under(
        _NEGLIGIBLE_RESIDUALS, refitter.location_regression(SquaredError()).fit(rows)
    )


def _averaging_factor(residuals: Floats, fold_predictions: Floats, folds: Ints, weights: Floats | None) -> float:
    """Return the size of the error of the fold models' mean, over that of one fold model's.

    One model's error is the mean's, plus its departure from the mean. Adding such departures once more shows how much
    they add. They are taken among the models that were fitted to a row, so that they do not depend on its residual.
    """
    others = np.array(
        [out_of_fold(fold_predictions, (folds + k) % len(fold_predictions)) for k in range(1, len(fold_predictions))]
    )
    most = Distribution(np.abs(residuals), weights).quantiles([_WINSOR_LEVEL])[0]
    once, twice = (np.minimum(np.abs(e), most) for e in (residuals, residuals + others - others.mean(axis=0)))
    return min(weighted.mean(once, weights) / weighted.mean(twice.mean(axis=0), weights), 1.0) if most else 1.0


def _discrete_values(rows: Rows) -> Floats | None:
    """Return the values of a discrete response that several different rows share; None for a continuous one."""
    values, places = np.unique(rows.y, return_inverse=True)
    shares = np.bincount(places, rows.weights) / rows.total_weight
    if shares @ shares < _LEAST_TIES:
        return None
    shared = np.bincount(places) > 1
    shared[shared] = [is_shared(rows.X, rows.y == value) for value in values[shared]]
    needed = _SHARED if (values % 1).any() else _SHARED_IF_WHOLE
    return values[shared] if shared.sum() > 1 and shares[shared].sum() >= needed else None


@dataclass(frozen=True)
class Thresholds:
    """y is ``values[k]`` for a latent value up to ``cuts[k + 1]``. Beyond the outer cuts it moves by even steps."""

    values: Floats
    cuts: Floats

    @classmethod
    def of(cls, values: Floats, rows: Rows, n: float, latent: Distribution, bounds: tuple[float, float]) -> Thresholds:
        """Place the cuts so that each value gets its share of the n rows, whose latent values pool to `latent`."""
        half = _least_gap(values) / 2
        edges = np.concatenate([[values[0] - half], (values[:-1] + values[1:]) / 2, [values[-1] + half]])
        shares = np.array([weighted.mean(1.0 * (rows.y <= edge), rows.weights) for edge in edges])
        cuts = latent.quantiles((n * shares + 0.5) / (n + 1))  # which leaves room for values that were not seen
        cuts[[0, -1]] = np.where(values[[0, -1]] == bounds, [-np.inf, np.inf], cuts[[0, -1]])
        return cls(values, cuts)

    def response(self, latent: Floats) -> Floats:
        """Return the value of y for each latent value."""
        step, inner = _least_gap(self.values), self.values[self.cuts[1:-1].searchsorted(latent)]
        return inner + step * (
            np.ceil(np.maximum(latent - self.cuts[-1], 0.0) / step)
            - np.ceil(np.maximum(self.cuts[0] - latent, 0.0) / step)
        )

    def greatest_latent(self, y: Floats) -> Floats:
        """Return the greatest latent value whose response is at most y."""
        step = _least_gap(self.values)
        y = y + _STEP_ROUNDING * step
        above = np.floor(np.maximum(y - self.values[-1], 0.0) / step)
        below = np.floor(np.maximum(self.values[0] - y, 0.0) / step)
        return self.cuts[self.values.searchsorted(y, "right")] + step * (above - below)


def _least_gap(values: Floats) -> float:
    return float(np.diff(values).min())


# The scale of the held-out residuals as a function of x, and their quantiles once divided by it.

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


def _fit_scale(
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
