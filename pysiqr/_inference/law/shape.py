"""The law of the standardised residuals, as a table of their quantiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from pysiqr._inference.folds import ranked_scores
from pysiqr._numerics.arrays import Floats

SCORES = np.linspace(-6.0, 6.0, 121)  # Φ⁻¹ of the table's levels
# A Pareto tail is fitted to this many rows, within these shares of all.
_TAIL_ROWS, _TAIL_SHARES = 100, (0.005, 0.15)
_PARETO_SHAPES = np.linspace(-0.195, 0.905, 56)  # ξ: never 0, and below 1 so that there is a mean
_PARETO_SCALES = 2.0 ** np.linspace(-3, 2, 101)  # in medians of the excesses
_PRIOR_SHAPE, _PRIOR_SD = 0.05, 0.2  # few rows say little about ξ


@dataclass(frozen=True)
class Shape:
    """The `values` of a quantile function at the levels Φ(SCORES), between which it is linear in the score."""

    values: Floats

    @classmethod
    def of(cls, residuals: Floats, weights: Floats | None, n: float) -> Shape:
        """Take the quantiles of n rows' residuals, and generalised Pareto tails where they become few."""
        share, levels = float(np.clip(_TAIL_ROWS / n, *_TAIL_SHARES)), scipy.special.ndtr(SCORES)
        values, is_far = ranked_scores(residuals, weights, (n + 1) * levels, n), levels < share
        values[is_far] = _lower_tail(residuals, weights, n, share, levels[is_far])
        values[is_far[::-1]] = -_lower_tail(-residuals, weights, n, share, levels[is_far])[::-1]
        return cls(np.maximum.accumulate(values))

    def quantile(self, q: Floats) -> Floats:
        """Return the quantiles."""
        return np.interp(scipy.special.ndtri(q), SCORES, self.values)

    def cdf(self, residuals: Floats) -> Floats:
        """Invert `quantile`."""
        return scipy.special.ndtr(np.interp(residuals, self.values, SCORES, left=-np.inf, right=np.inf))


def _lower_tail(residuals: Floats, weights: Floats | None, n: float, share: float, levels: Floats) -> Floats:
    """Return the quantiles at `levels` below `share`, by the Pareto law of the greatest penalised likelihood."""
    threshold = ranked_scores(residuals, weights, [(n + 1) * share], n)[0]
    beyond = residuals < threshold
    if not beyond.any():
        return np.full(len(levels), threshold)
    excess = threshold - residuals[beyond]
    counts = np.ones(len(excess)) if weights is None else weights[beyond]
    counts = counts * min(share * n, len(excess)) / counts.sum()
    shapes, scales = np.meshgrid(_PARETO_SHAPES, _PARETO_SCALES * np.median(excess))
    with np.errstate(invalid="ignore", divide="ignore"):  # NaN where a row lies beyond the law's end
        logs = np.log1p((shapes / scales)[..., None] * excess) @ counts
    cost = counts.sum() * np.log(scales) + (1 + 1 / shapes) * logs + ((shapes - _PRIOR_SHAPE) / _PRIOR_SD) ** 2 / 2
    best = np.nanargmin(cost)
    shape, scale = shapes.flat[best], scales.flat[best]
    return threshold - scale * ((levels / share) ** -shape - 1) / shape
