"""Counts around a fitted mean, whose exposure or trials set their spread: negative binomial and beta-binomial."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy

from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._inference.distribution.base import LEVEL_ROUNDING, pit_cdf
from pysiqr._inference.distribution.cross_fitting import Refitter, out_of_fold
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats

_LEVELS = np.concatenate([[0, 0.005, 0.01, 0.025], np.arange(1, 20) / 20, [0.975, 0.99, 0.995, 1]])
_KOLMOGOROV_CRITICAL = 1.63  # the 1% point of √n times Kolmogorov's distance
_LOG_DISPERSIONS = -12.0, 12.0
_GRID = 256  # means at which a quantile is found first, to bracket those of all rows
_GREATEST_MEAN = 1e12  # whole numbers must stay exact far into the tail
_EM_STEPS = 6  # for counts without their zeros; each about halves the error where the mean is 1

_LOG_PRECISIONS = -3.0, 21.0  # of a beta-binomial: from all or nothing, to the binomial
_CELLS = 300  # a beta-binomial with more likely values than this is tabulated in as many cells
_REACH = 20  # the table ends so many standard deviations, and as many successes, from the mean
_ROUNDING = 1e-12  # of a share


@dataclass(frozen=True)
class NegativeBinomial:
    """Counts of mean μ and variance μ + dispersion · μ^power: NB1, NB2 or, without dispersion, Poisson.

    If `is_truncated`, it has no zeros. `nominal` and `actual` recalibrate it: where the parametric distribution
    function equals ``nominal[k]``, that of the response is ``actual[k]``.
    """

    mean: Model
    dispersion: float
    power: int
    nominal: Floats = field(default_factory=partial(np.array, [0.0, 1.0]))
    actual: Floats = field(default_factory=partial(np.array, [0.0, 1.0]))
    is_truncated: bool = False

    def at(self, X: Floats, trials: Floats | None = None) -> _CountRows:
        """See `ResponseModel.at`."""
        return _CountRows(self, np.minimum(self.mean.at(X), _GREATEST_MEAN))

    def log_zero_probability(self, mean: Floats) -> Floats:
        """Return log P(Y = 0), before any truncation."""
        odds = self.dispersion * mean ** (self.power - 1)
        return -mean * np.log1p(odds) / odds if self.dispersion else -mean

    def log_likelihoods(self, y: Floats, mean: Floats) -> Floats:
        """Return the log probability of each count, before recalibration."""
        zero = self.log_zero_probability(mean)
        if self.dispersion:
            odds = self.dispersion * mean ** (self.power - 1)
            logs = -scipy.special.betaln(mean / odds, y + 1) - np.log(mean / odds + y) - y * np.log1p(1 / odds)
        else:
            logs = y * np.log(mean) - scipy.special.gammaln(y + 1)
        return logs + zero - (np.log(-np.expm1(zero)) if self.is_truncated else 0.0)

    def nominal_cdf(self, k: Floats, mean: Floats) -> Floats:
        """Return P(Y ≤ k) before recalibration, for k = 0, 1, 2, …."""
        odds = self.dispersion * mean ** (self.power - 1)
        if not self.is_truncated:
            if not self.dispersion:
                return scipy.special.pdtr(k, mean)
            return scipy.special.betainc(mean / odds, k + 1, 1 / (1 + odds))
        # The upper tail keeps its digits where nearly all of the mass was at zero.
        if self.dispersion:
            above = scipy.special.betainc(k + 1, mean / odds, odds / (1 + odds))
        else:
            above = scipy.special.pdtrc(k, mean)
        return (k > 0) * (1 + above / np.expm1(self.log_zero_probability(mean)))


@dataclass(frozen=True)
class _CountRows:
    """See `RowDistributions`."""

    model: NegativeBinomial
    mean: Floats

    def cdf(self, y: Floats) -> Floats:
        nominal = self.model.nominal_cdf(np.floor(np.clip(y, 0, _GREATEST_MEAN**2)), self.mean)
        return np.interp(nominal * (y >= 0), self.model.nominal, self.model.actual)

    def quantile(self, q: Floats) -> Floats:
        level = np.interp(q * (1 - LEVEL_ROUNDING), self.model.actual, self.model.nominal)
        if np.ndim(q) or np.count_nonzero(self.mean > 0) <= _GRID:
            return self._search(*np.broadcast_arrays(level, self.mean))
        # A quantile rises with the mean, so most rows need no search.
        grid = np.geomspace(np.nanmin(self.mean), np.nanmax(self.mean), _GRID)
        known, cells = self._search(np.full(_GRID, level), grid), grid[1:-1].searchsorted(self.mean)
        return self._bisect(np.broadcast_to(level, cells.shape), self.mean, known[cells], known[cells + 1])

    def _search(self, level: Floats, mean: Floats) -> Floats:
        """Bracket the quantiles by doubling from the mean, and bisect."""
        low, high = np.full(mean.shape, float(self.model.is_truncated)), np.ceil(mean)
        is_short = np.array(high > 0)
        while is_short.any():
            is_short[is_short] = self.model.nominal_cdf(high[is_short], mean[is_short]) < level[is_short]
            is_short &= high < 1e3 * _GREATEST_MEAN
            low, high = np.where(is_short, high + 1, low), np.where(is_short, 2 * high, high)
        return self._bisect(level, mean, low, high)

    def _bisect(self, level: Floats, mean: Floats, low: Floats, high: Floats) -> Floats:
        while (is_open := low < high).any():
            middle = np.floor((low[is_open] + high[is_open]) / 2)
            reached = self.model.nominal_cdf(middle, mean[is_open]) >= level[is_open]
            low[is_open], high[is_open] = (
                np.where(reached, low[is_open], middle + 1),
                np.where(reached, middle, high[is_open]),
            )
        return low + 0 * mean  # a missing row stays so


def fit_counts(rows: Rows, fitted: Model, is_truncated: bool = False) -> NegativeBinomial:
    """Choose among Poisson, NB1 and NB2 by BIC, with the `fitted` mean held fixed."""
    mean, n = fitted.at(rows.X), rows.effective_rows

    def cost(log_dispersion: float, power: int) -> float:
        trial = NegativeBinomial(fitted, np.exp(log_dispersion), power, is_truncated=is_truncated)
        return -n * weighted.mean(trial.log_likelihoods(rows.y, mean), rows.weights)

    options = [(cost(-np.inf, 1) - np.log(n) / 2, 0.0, 1)]
    for power in 1, 2:
        best = scipy.optimize.minimize_scalar(cost, bounds=_LOG_DISPERSIONS, args=(power,))
        options.append((best.fun, float(np.exp(best.x)), power))
    _, dispersion, power = min(options)
    return NegativeBinomial(fitted, dispersion, power, is_truncated=is_truncated)


def fit_positive_counts(rows: Rows, refitter: Refitter) -> NegativeBinomial:
    """Fit zero-truncated counts by the EM algorithm, in which each row stands for its expected unseen zeros too."""
    counts = fit_counts(rows, refitter.location_regression(Deviance("log")).fit(rows), is_truncated=True)
    for _ in range(_EM_STEPS):
        nonzero = -np.expm1(counts.log_zero_probability(counts.mean.at(rows.X)))
        completed = replace(rows, y=rows.y * nonzero, weights=rows.row_weights / nonzero)
        counts = fit_counts(rows, refitter.location_regression(Deviance("log")).fit(completed), is_truncated=True)
    return counts


def recalibrate(counts: NegativeBinomial, rows: Rows) -> NegativeBinomial:
    """Return the model with its levels corrected, if Kolmogorov's test rejects that its transform F(y) is uniform."""
    y, mean, n = rows.y, counts.mean.at(rows.X), rows.effective_rows
    below, through = counts.nominal_cdf(np.maximum(y - 1, 0), mean) * (y > 0), counts.nominal_cdf(y, mean)
    actual = (n * pit_cdf(below, through, _LEVELS, rows.weights) + _LEVELS) / (n + 1)  # which rises strictly
    departs = np.abs(actual - _LEVELS).max() > _KOLMOGOROV_CRITICAL / np.sqrt(n)
    return replace(counts, nominal=_LEVELS, actual=actual) if departs else counts


@dataclass(frozen=True)
class BetaBinomial:
    """The share of successes, whose probability in a row is Beta(a, b) with that `mean` and a + b = `precision`."""

    mean: Model
    precision: float

    def at(self, X: Floats, trials: Floats | None = None) -> _ShareRows:
        """Tabulate each row's distribution function; see `ResponseModel.at`."""
        assert trials is not None
        probability, trials = self.mean.at(X), np.where(trials > 0, trials, np.nan)
        variance = trials * probability * (1 - probability) * (self.precision + trials) / (self.precision + 1)
        reach = _REACH * (np.sqrt(variance) + 1)
        low, high = (
            np.floor(trials * probability - reach).clip(0) - 1,
            np.minimum(np.ceil(trials * probability + reach), trials),
        )
        count = int(min(np.nanmax(high - low, initial=1), _CELLS))
        edges, shares = np.tile(low, (count + 1, 1)), np.zeros((count + 1, len(low)))
        for j in range(1, count + 1):  # wide cells lie in the middle, since a beta density may have poles at the ends
            beyond = np.round((high - low - count).clip(0) * (1 - np.cos(np.pi * j / count)) / 2)
            edges[j] = np.minimum(low + j + beyond, high)
            middle = np.minimum((edges[j - 1] + 1 + edges[j]) / 2, high)
            density = np.exp(_beta_binomial_log_pmf(middle, trials, probability, self.precision))
            shares[j] = shares[j - 1] + (edges[j] - edges[j - 1]) * density
        shares /= shares[-1].copy()
        return _ShareRows(trials, edges, shares)


@dataclass(frozen=True)
class _ShareRows:
    """See `RowDistributions`. A column of `shares` is one row's distribution function at the counts in `edges`."""

    trials: Floats
    edges: Floats
    shares: Floats

    def cdf(self, y: Floats) -> Floats:
        return _interpolate(np.floor((np.clip(y, -1, 1) + _ROUNDING) * self.trials), self.edges, self.shares)

    def quantile(self, q: Floats) -> Floats:
        count = np.ceil(_interpolate(q * (1 - LEVEL_ROUNDING), self.shares, self.edges))
        return np.maximum(count, self.edges[0] + 1) / self.trials


def _interpolate(x: Floats, xs: Floats, ys: Floats) -> Floats:
    """Do as ``np.interp`` does, with a column of sorted `xs` and of `ys` for each entry along the last axis of x."""
    rows = np.arange(xs.shape[1])
    low, high = np.zeros(np.broadcast(x, rows).shape, dtype=np.int64), np.array(len(xs) - 1)
    for _ in range(len(xs).bit_length()):
        middle = (low + high + 1) // 2
        is_below = xs[middle, rows] < x
        low, high = np.where(is_below, middle, low), np.where(is_below, high, np.maximum(middle - 1, low))
    high = np.minimum(low + 1, len(xs) - 1)
    width = xs[high, rows] - xs[low, rows]
    part = ((x - xs[low, rows]) / np.where(width > 0, width, 1.0)).clip(0, 1)
    return (1 - part) * ys[low, rows] + part * ys[high, rows]


def _beta_binomial_log_pmf(k: Floats, trials: Floats, probability: Floats, precision: float) -> Floats:
    a, b, log_beta = precision * probability, precision * (1 - probability), scipy.special.betaln
    return log_beta(k + a, trials - k + b) - log_beta(a, b) - log_beta(k + 1, trials - k + 1) - np.log1p(trials)


def fit_successes(rows: Rows, trials: Floats, refitter: Refitter) -> BetaBinomial:
    """Fit the precision by maximum likelihood around held-out means, so that it allows for their error too."""
    assert rows.weights is not None  # they are the trials, times any sampling weights
    folds, successes, weights = refitter.folds(rows), np.round(rows.y * trials), rows.weights / trials
    probability = out_of_fold(refitter.location_regression(Deviance("logit")).cross_fit(rows, folds)[1], folds)

    def cost(log_precision: float) -> float:
        return -weighted.mean(_beta_binomial_log_pmf(successes, trials, probability, np.exp(log_precision)), weights)

    return BetaBinomial(refitter.fitted, float(np.exp(scipy.optimize.minimize_scalar(cost, bounds=_LOG_PRECISIONS).x)))
