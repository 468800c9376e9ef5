"""Prediction intervals from two quantile links along the median's direction (Zhu, Huang and Li 2012)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pysiqr._engine.losses import Quantile
from pysiqr._engine.rows import Block, Rows
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.folds import held_out_scores, ranked_scores
from pysiqr._inference.profile import NearbyRefit
from pysiqr._numerics.arrays import Floats, project, unit
from pysiqr._numerics.links import Curve
from pysiqr._published.two_step import (
    LinkRule,
    as_sampled,
    in_order,
    knot_link,
    linear_direction,
    paper_link,
    refit_linear,
)
from pysiqr.exceptions import Warnings


@dataclass(frozen=True)
class Band:
    """Two quantile links along one direction, each moved outwards by `margin`."""

    beta: Floats
    lower: Curve
    upper: Curve
    margin: float = 0.0
    warnings: Warnings = ()

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the ends, which never cross."""
        low, high = np.sort([self.lower.value(u), self.upper.value(u)], axis=0)
        margin = np.maximum(self.margin, (low - high) / 2)
        return low - margin, np.maximum(high + margin, low - margin)


def prediction_band(
    rows: Rows, level: float, rule: LinkRule, calibrate: bool, dependence: Dependence, near: Floats | None
) -> Band:
    """Fit the (1 ∓ level)/2 quantiles along the median's direction: the linear one, or the engine's `near` this one.

    Calibration refits without each of five folds, scores the held-out rows by how far they fall
    outside, and widens by the ⌈(n + 1)·level⌉-th score (Romano, Patterson and Candès 2019).
    """
    rows = in_order(as_sampled(rows))
    refit = partial(refit_linear, 0.5) if near is None else NearbyRefit(rows, near, Quantile.at(0.5))
    beta = linear_direction(rows, 0.5, check=False).beta if near is None else unit(refit(rows)[0])
    u = project(rows.X, beta)
    taus = (1 - level) / 2, (1 + level) / 2
    (h_low, warnings), (h_high, _) = (rule.bandwidth(u, rows, tau) for tau in taus)
    smoother = knot_link if calibrate else paper_link

    def band(along: Block, margin: float = 0.0) -> Band:
        return Band(beta, smoother(along, taus[0], h_low), smoother(along, taus[1], h_high), margin, warnings)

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
    return band(rows.along(u), float(ranked_scores(scores, rows.weights, [math.ceil((n + 1) * level)], n)[0]))
