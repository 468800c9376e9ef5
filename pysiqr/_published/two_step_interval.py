"""Prediction intervals from two quantile links along the median's direction (Zhu, Huang and Li 2012)."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.losses import Quantile
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.folds import held_out_scores, ranked_scores
from pysiqr._inference.profile import NearbyRefit
from pysiqr._numerics.arrays import Floats, unit
from pysiqr._numerics.domain import UNBOUNDED
from pysiqr._numerics.links import Curve
from pysiqr._numerics.matrices import project
from pysiqr._numerics.support import bounds_of
from pysiqr._published.two_step import LinkRule, in_order, knot_link, linear_direction, paper_link, refit_linear
from pysiqr.exceptions import Warnings


@dataclass(frozen=True)
class Band:
    """Two quantile links along one direction, each moved outwards by `margin`, within the `bounds` of y."""

    beta: Floats
    lower: Curve
    upper: Curve
    margin: float = 0.0
    warnings: Warnings = ()
    bounds: tuple[float, float] = UNBOUNDED

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the ends, which never cross."""
        within = u.clip(*self.lower.domain.ends)
        # Beyond the data both ends go on with their mean slope, since two lines could meet.
        onward = sum(curve.value(u) - curve.value(within) for curve in (self.lower, self.upper)) / 2
        low, high = np.sort([self.lower.value(within), self.upper.value(within)], axis=0) + onward
        margin = np.maximum(self.margin, (low - high) / 2)
        return (low - margin).clip(*self.bounds), np.maximum(high + margin, low - margin).clip(*self.bounds)


def prediction_band(
    rows: WhitenedRows, level: float, rule: LinkRule, calibrate: bool, dependence: Dependence, near: Floats | None
) -> Band:
    """Fit the (1 ∓ level)/2 quantiles along the median's direction: the linear one, or the engine's `near` this one.

    Calibration refits without each of five folds, scores the held-out rows by how far they fall
    outside, and widens by the ⌈(n + 1)·level⌉-th score (Romano, Patterson and Candès 2019).
    """
    rows = replace(in_order(rows), frequency=False)  # copies of a row are held out together
    refit = partial(refit_linear, 0.5) if near is None else NearbyRefit(rows, near, Quantile.at(0.5))
    beta = linear_direction(rows, 0.5, check=False).beta if near is None else unit(refit(rows)[0])
    u = project(rows.X, beta)
    taus = (1 - level) / 2, (1 + level) / 2
    (h_low, warnings), (h_high, _) = (rule.bandwidth(u, rows, tau) for tau in taus)
    smoother = knot_link if calibrate else paper_link

    def band(along: Rows) -> Band:
        return Band(beta, smoother(along, taus[0], h_low), smoother(along, taus[1], h_high), 0.0, warnings)

    if not calibrate:
        return band(rows.along(u))

    def score(held: np.ndarray) -> Floats:
        rest = rows.take(np.flatnonzero(~held))
        slopes = refit(rest)[0]
        index = project(rows.X, unit(slopes)) if slopes.any() else u
        # The bandwidths are lengths along the full fit's index, so this one gets the same spread.
        index = index * (u.std() / index.std())
        low, high = band(rest.along(index[~held]) if np.ptp(index[~held]) > 0 else rows.along(index)).at(index[held])
        return np.maximum(low - rows.y[held], rows.y[held] - high)

    n, scores = len(rows), held_out_scores(dependence.folds(rows), score)
    margin = float(ranked_scores(scores, rows.weights, [math.ceil((n + 1) * level)], n)[0])
    fitted = band(rows.along(u))
    lower, upper = (curve.tabulated(u, rows.weights) for curve in (fitted.lower, fitted.upper))
    return Band(beta, lower, upper, margin, warnings, bounds_of(rows.X, rows.y, rows.weights))
