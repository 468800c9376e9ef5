"""A distribution function from a few fitted quantiles, for a response that has no predictive distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import Lattice
from pysiqr._numerics.survival import KaplanMeier
from pysiqr._numerics.weighted import Distribution

_KNOTS = 100  # residuals at which each curve is kept
_TIE_BREAK = 1e-9  # of the link's mean slope: well above rounding error, and far below any real difference
_FEW_ZEROS = 0.01  # a larger share of the rows is a mass point
_RISING_WEIGHT = 1e-6  # the weight of a rising curve that is mixed in, since Kaplan and Meier's is flat between events


@dataclass(frozen=True)
class SurvivalCurves:
    """Kaplan–Meier estimates in groups of rows with like fitted quantiles (Beran 1981).

    Each is of y less the fitted quantile, or less the end of follow-up if that comes first.

    Attributes
    ----------
    centres : ndarray of shape (groups,)
        Each group's mean fitted quantile.
    knots, shares : ndarray of shape (m,) and (groups, m)
        Residuals, and each group's distribution function at them.
    least
        Where the distribution function starts from zero.
    """

    centres: Floats
    knots: Floats
    shares: Floats
    least: float

    @classmethod
    def of(cls, rows: Rows, event: np.ndarray, model: Model) -> SurvivalCurves:
        """Estimate them in n^⅓ groups of about equal weight."""
        fitted, weights = model.at(rows.X), rows.row_weights
        residuals = rows.y - np.minimum(fitted, _earliest_end_of_follow_up(model))
        lattice, levels = Lattice.of(residuals, weights), np.linspace(0, 1, _KNOTS)
        quantiles = Distribution(residuals, weights).quantiles(levels)
        knots = np.unique([lattice.below(quantiles[0]), *map(lattice.above, quantiles)])  # a file must show no row
        count = round((weights.sum() if rows.frequency else len(rows)) ** (1 / 3))
        key = _sort_key(model, rows.X, fitted)
        groups = Distribution(key, weights).quantiles(np.arange(1, count) / count).searchsorted(key)
        members = [groups == k for k in np.unique(groups)]
        centres = [weighted.mean(key[group], weights[group]) for group in members]
        shares = [
            1 - KaplanMeier.of(residuals[group], event[group], weights[group]).survival(knots) for group in members
        ]
        is_time = rows.y.min() >= 0 and weighted.mean(1.0 * (rows.y == 0), weights) < _FEW_ZEROS
        return cls(np.array(centres), knots, np.array(shares), 0.0 if is_time else -np.inf)

    def cdf(self, model: Model, X: Floats, y: Floats) -> Floats:
        """Return P(Y ≤ y), interpolated between the groups. The last axis of y runs over the rows."""
        fitted = model.at(X)
        residuals = y - np.minimum(fitted, _earliest_end_of_follow_up(model))
        key = _sort_key(model, X, fitted)
        total = sum(
            np.interp(key, self.centres, unit) * np.interp(residuals, self.knots, shares)
            for unit, shares in zip(np.eye(len(self.centres)), self.shares, strict=True)
        )
        rising = scipy.special.expit(residuals / np.ptp(self.knots))
        return (1 - _RISING_WEIGHT) * total + _RISING_WEIGHT * rising

    def through_quantiles(self, model: Model, X: Floats, quantiles: Floats, levels: Floats, y: Floats) -> Floats:
        """Return `cdf`, recalibrated to pass through each of a row's sorted `quantiles` that lies within follow-up."""
        assert model.follow_up is not None
        n, is_identified = len(y), model.follow_up.at(X) > quantiles.T
        start = self.cdf(model, X, np.full(n, self.least))
        nominal = np.vstack([start, np.where(is_identified, self.cdf(model, X, quantiles.T), 1.0), np.ones(n)])
        actual = np.vstack([np.zeros(n), np.where(is_identified, levels[:, None], 1.0), np.ones(n)])
        left = np.count_nonzero(is_identified & (y >= quantiles.T), axis=0), np.arange(n)
        right = left[0] + 1, left[1]
        width = nominal[right] - nominal[left]
        part = (self.cdf(model, X, y) - nominal[left]) / np.where(width > 0, width, 1.0)
        return (actual[left] + part.clip(0, 1) * (actual[right] - actual[left])) * (y >= self.least)


def _sort_key(model: Model, X: Floats, fitted: Floats) -> Floats:
    """Return the fitted values with ties broken by the index, since the link is flat beyond the end of follow-up."""
    first = model.terms[0]
    ends = np.array(first.link.domain.ends)
    slope = np.diff(first.link.value(ends))[0] / (np.ptp(ends) or 1.0)
    return fitted + _TIE_BREAK * slope * (model.indexes(X)[0] - ends.mean())


def _earliest_end_of_follow_up(model: Model) -> float:
    assert model.follow_up is not None
    return float(model.follow_up.limits.min())


def interpolate_cdf(quantiles: Floats, levels: Floats, y: Floats) -> Floats:
    """Return P(Y ≤ y) for each row, from its sorted `quantiles`, with shape (n, K), at two or more `levels`.

    The normal score Φ⁻¹(P) is linear in y between two quantiles. Beyond an outer one it goes on along the line
    from the middle quantile, which is steadier than that from the next. So a normal response is exact.
    """
    scores, last, rows = scipy.special.ndtri(levels), len(levels) - 1, np.arange(len(y))
    passed = np.count_nonzero(quantiles <= y[:, None], axis=1)
    left = np.where(passed > last, last // 2, np.maximum(passed - 1, 0))
    right = np.where(passed == 0, (last + 1) // 2, np.minimum(passed, last))
    low, high = quantiles[rows, left], quantiles[rows, right]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):  # tied quantiles leave no tail
        share = np.where(y == high, 1.0, (y - low) / (high - low))
    return scipy.special.ndtr(scores[left] + share * (scores[right] - scores[left]))
