"""Counts around a fitted mean, so that the exposure sets their spread."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Rows
from pysiqr._inference.law.refits import count_of
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats

_LEVELS = np.concatenate([[0, 0.005, 0.01, 0.025], np.arange(1, 20) / 20, [0.975, 0.99, 0.995, 1]])
_MISFIT = 1.63  # the 1% point of √n times Kolmogorov's distance
_LOG_DISPERSIONS = -12.0, 12.0
_GRID = 256  # means at which a quantile is found first, to bracket those of all rows
_GREATEST_MEAN = 1e12  # whole numbers must stay exact far into the tail


@dataclass(frozen=True)
class CountLaw:
    """A negative binomial of variance μ + dispersion · μ^power; with no dispersion, Poisson's law.

    Where its distribution function is at the `nominal` levels, that of the response is at the `actual` ones.
    """

    mean: Predictor
    dispersion: float
    power: int
    nominal: Floats
    actual: Floats
    log_size: None = None

    def at(self, X: Floats) -> CountsAtRows:
        """See `Law.at`."""
        return CountsAtRows(self, np.minimum(self.mean.at(X), _GREATEST_MEAN))

    def nominal_cdf(self, k: Floats, mean: Floats) -> Floats:
        """Return the negative binomial's P(Y ≤ k), for whole k from zero."""
        if not self.dispersion:
            return scipy.special.pdtr(k, mean)
        odds = self.dispersion * mean ** (self.power - 1)
        return scipy.special.betainc(mean / odds, k + 1, 1 / (1 + odds))


@dataclass(frozen=True)
class CountsAtRows:
    """See `LawAtRows`."""

    law: CountLaw
    mean: Floats

    def cdf(self, y: Floats) -> Floats:
        """See `LawAtRows.cdf`."""
        nominal = self.law.nominal_cdf(np.floor(np.clip(y, 0, _GREATEST_MEAN**2)), self.mean)
        return np.interp(nominal * (y >= 0), self.law.nominal, self.law.actual)

    def quantile(self, q: Floats) -> Floats:
        """See `LawAtRows.quantile`."""
        level = np.interp(q, self.law.actual, self.law.nominal)
        if np.ndim(q) or np.count_nonzero(self.mean > 0) <= _GRID:
            return self._search(*np.broadcast_arrays(level, self.mean))
        # A quantile rises with the mean, so most rows need no search of their own.
        grid = np.geomspace(np.nanmin(self.mean), np.nanmax(self.mean), _GRID)
        known, cells = self._search(np.full(_GRID, level), grid), grid[1:-1].searchsorted(self.mean)
        return self._bisect(np.broadcast_to(level, cells.shape), self.mean, known[cells], known[cells + 1])

    def _search(self, level: Floats, mean: Floats) -> Floats:
        """Start from Cantelli's bounds on a quantile."""
        sd, level = np.sqrt(mean + self.law.dispersion * mean**self.law.power), np.minimum(level, np.nextafter(1, 0))
        odds = np.sqrt(level / (1 - level))
        return self._bisect(level, mean, np.floor(np.maximum(mean - sd / odds, 0.0)), np.ceil(mean + sd * odds))

    def _bisect(self, level: Floats, mean: Floats, low: Floats, high: Floats) -> Floats:
        high = np.minimum(high, 1e3 * _GREATEST_MEAN)
        while (is_open := low < high).any():
            middle = np.floor((low[is_open] + high[is_open]) / 2)
            reached = self.law.nominal_cdf(middle, mean[is_open]) >= level[is_open]
            low[is_open], high[is_open] = (
                np.where(reached, low[is_open], middle + 1),
                np.where(reached, middle, high[is_open]),
            )
        return low + 0 * mean  # a missing row stays so


def fit_counts(rows: Rows, fitted: Predictor) -> CountLaw:
    """Choose the variance by Schwarz's criterion, and correct the levels if the rows clearly depart from them."""
    y, mean, n = rows.y, fitted.at(rows.X), count_of(rows)

    def cost(log_dispersion: float, power: int) -> float:
        odds = np.exp(log_dispersion) * mean ** (power - 1)
        size = mean / odds
        logs = -scipy.special.betaln(size, y + 1) - np.log(size + y) + y * np.log(odds) - (size + y) * np.log1p(odds)
        return -n * weighted.mean(logs, rows.weights)

    poisson = -n * weighted.mean(y * np.log(mean) - mean - scipy.special.gammaln(y + 1), rows.weights)
    options = [(poisson - np.log(n) / 2, 0.0, 1)]
    for power in 1, 2:
        best = scipy.optimize.minimize_scalar(cost, bounds=_LOG_DISPERSIONS, args=(power,))
        options.append((best.fun, float(np.exp(best.x)), power))
    law = CountLaw(fitted, *min(options)[1:], np.array([0.0, 1.0]), np.array([0.0, 1.0]))

    # A count's level is spread evenly over its own step of the distribution function (Czado, Gneiting and Held 2009).
    below, through = law.nominal_cdf(np.maximum(y - 1, 0), mean) * (y > 0), law.nominal_cdf(y, mean)
    steps = np.maximum(through - below, np.finfo(float).eps)
    inner = [weighted.mean(((level - below) / steps).clip(0, 1), rows.weights) for level in _LEVELS[1:-1]]
    actual = (n * np.array([0.0, *inner, 1.0]) + _LEVELS) / (n + 1)  # which rises strictly
    return (
        replace(law, nominal=_LEVELS, actual=actual) if np.abs(actual - _LEVELS).max() > _MISFIT / np.sqrt(n) else law
    )
