"""Choosing each link's λ, and the bandwidth that smooths as much."""

from dataclasses import replace

import numpy as np

from pysiqr._engine.fitting.descent import damped_hessian
from pysiqr._engine.fitting.sums import Sums
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.positive_definite import solve

LINE_DF = 2.0
# A Gaussian local linear smoother has about 1.3 + 0.41·range/h degrees of freedom (Zhang 2003).
_DF_OFFSET, _DF_PER_WINDOW = 1.3, 0.41
# Bends must earn this much more than REML asks, since the direction can be tuned to the noise. On over
# _FULL_MARGIN_ROWS rows that matters less and less, and so the margin shrinks in proportion.
_MARGIN, _FULL_MARGIN_ROWS = 0.4, 2000
_TESTED_BENDS = 4
_LOG_GRID = np.linspace(-32.0, 10.0, 127)  # of λ over the greatest curvature of a bend
_GRID = np.exp(_LOG_GRID)


def df_of_bandwidth(h: float, span: float) -> float:
    """Return the degrees of freedom of a local linear smoother over an index of this span."""
    return max(_DF_OFFSET + _DF_PER_WINDOW * span / h, LINE_DF)


def bandwidth_of_df(df: float, span: float) -> float:
    """Invert `df_of_bandwidth`; a line gets the least bandwidth that gives one."""
    return _DF_PER_WINDOW * span / (max(df, LINE_DF) - _DF_OFFSET)


def margin_for(loss: Loss, rows: float) -> float:
    """Return the factor on the dispersion for `choose_smoothing`, for so many independent rows."""
    return 1 + _MARGIN * (1.0 if loss.follows_heaps else min(_FULL_MARGIN_ROWS / rows, 1.0))


def choose_smoothing(model: Model, sums: Sums, dispersion: float) -> Model:
    """Set each λ by restricted maximum likelihood on the working linear model, or to give the term's `fixed_df`."""
    for k, term in enumerate(model.curves):
        curvatures, scores, _ = _working_model(model, sums, k)
        top, free = max(curvatures[-1], 1e-12 * sums.curvature), 1 + term.free
        ratios = curvatures / (top * _GRID)[:, None]
        if term.fixed_df is None:
            fits = (scores**2 / (1 + ratios)).sum(axis=1) / (top * _GRID)
            place = _least(np.log1p(ratios).sum(axis=1) - fits / dispersion)
        else:
            place = float(np.interp(free - term.fixed_df, -(ratios / (1 + ratios)).sum(axis=1), _LOG_GRID))
        smoothing = float(top * np.exp(place))
        df = free + float(np.sum(curvatures / (curvatures + smoothing)))
        model = model.with_curve(replace(term, smoothing=smoothing, link_df=df))
    return model


def smoothest_bends(model: Model, sums: Sums, k: int) -> tuple[Floats, Floats]:
    """Return contrasts of the score for the few best determined shapes of link k, and their values at a line."""
    curvatures, scores, contrasts = _working_model(model, sums, k)
    best = _best_determined(curvatures)
    return contrasts[:, best], scores[best]


def bend_statistic(model: Model, sums: Sums, k: int) -> float:
    """Return the score statistic, times the dispersion, that the smoothest bends of link k are zero."""
    curvatures, scores, _ = _working_model(model, sums, k)
    best = _best_determined(curvatures)
    return float(np.sum(scores[best] ** 2 / curvatures[best]))


def _best_determined(curvatures: Floats) -> np.ndarray:
    return np.flatnonzero(curvatures > 1e-9 * curvatures[-1])[-_TESTED_BENDS:]


def _working_model(model: Model, sums: Sums, k: int) -> tuple[Floats, Floats, Floats]:
    """Profile out all parameters but the bends of link k, and turn those to their principal axes.

    Returns their curvatures, their scores where they are zero, and the contrasts of the whole score that give those.
    """
    term, _, bends, _ = model.places[k]
    hessian, score = damped_hessian(model, sums), sums.score - model.penalty()[0]
    hessian[bends, bends], score[bends], own = sums.hessian[bends, bends], sums.score[bends], term.link[term.free :]
    others = np.r_[: bends.start, bends.stop : len(score)]
    rows = hessian[others]
    contrasts = np.zeros((len(score), len(own)))
    contrasts[bends], contrasts[others] = np.eye(len(own)), -solve(rows[:, others], rows[:, bends])
    curvature = hessian[bends] @ contrasts
    values, vectors = np.linalg.eigh(curvature)
    scores = (score @ contrasts + curvature @ own) @ vectors
    known = values > 1e-14 * hessian[bends, bends].trace()  # the rest is rounding
    return values * known, scores * known, contrasts @ vectors


def _least(criterion: Floats) -> float:
    """Locate the minimum over _LOG_GRID, by a parabola through its neighbours so that it moves smoothly."""
    k = int(np.argmin(criterion))
    if k in (0, len(criterion) - 1) or np.ptp(criterion) == 0:
        return float(_LOG_GRID[k if np.ptp(criterion) else -1])
    left, middle, right = criterion[k - 1 : k + 2]
    return float(_LOG_GRID[k] + (_LOG_GRID[1] - _LOG_GRID[0]) * (left - right) / (2 * (left - 2 * middle + right)))
