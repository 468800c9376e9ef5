"""Choosing each link's λ, and the bandwidth that smooths as much."""

import math
from dataclasses import replace

import numpy as np

from pysiqr._engine.fitting.descent import damped_hessian
from pysiqr._engine.fitting.sums import Sums
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model, Place
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.positive_definite import solve, symmetric_axes

LINE_DF = 2.0
# A Gaussian local linear smoother has about 1.3 + 0.41·range/h degrees of freedom (Zhang 2003).
_DF_OFFSET, _DF_PER_WINDOW = 1.3, 0.41
# Bends must earn this much more than REML asks, since the direction can be tuned to the noise. On over
# _FULL_MARGIN_ROWS rows that matters less and less, and so the margin shrinks in proportion.
_MARGIN, _FULL_MARGIN_ROWS = 0.4, 2000
# Very many coefficients can sort the rows to suit a wavy link, which then earns ever more. So the margin grows by this
# times their squared number over that of the rows.
_WIDE_MARGIN = 0.1
_TESTED_BENDS = 4
_LOG_GRID = np.linspace(-32.0, 10.0, 127)  # of λ over the greatest curvature of a bend
_INVERSE_GRID = np.exp(-_LOG_GRID)[:, None]


def df_of_bandwidth(h: float, span: float) -> float:
    """Return the degrees of freedom of a local linear smoother over an index of this span."""
    return max(_DF_OFFSET + _DF_PER_WINDOW * span / h, LINE_DF)


def bandwidth_of_df(df: float, span: float) -> float:
    """Invert `df_of_bandwidth`; a line gets the least bandwidth that gives one."""
    return _DF_PER_WINDOW * span / (max(df, LINE_DF) - _DF_OFFSET)


def margin_for(model: Model, loss: Loss, rows: float) -> float:
    """Return the factor on the dispersion for `choose_smoothing`, for so many independent rows."""
    turns = max((term.n_turns for term in model.curves), default=0)
    usual = _MARGIN * (1.0 if loss.follows_heaps else min(_FULL_MARGIN_ROWS / rows, 1.0))
    return 1 + usual + _WIDE_MARGIN * turns**2 / rows


def choose_smoothing(model: Model, sums: Sums, dispersion: float) -> Model:
    """Set each λ by restricted maximum likelihood on the working linear model, or to give the term's `fixed_df`."""
    hessian, score, curves = damped_hessian(model, sums), sums.score - model.penalty()[0], []
    for place in model.places:
        term, bends = place.term, place.bends
        curvatures, scores, _ = _profiled(hessian, score, sums, place)
        top, free = max(float(curvatures[-1]), 1e-12 * sums.curvature), 1 + term.free
        ratios = _INVERSE_GRID * (curvatures / top)
        ratios += 1
        if term.fixed_df is None:
            fits = (1 / ratios) @ (scores * scores / (top * dispersion)) * _INVERSE_GRID[:, 0]
            at = _least(np.log(ratios) @ np.ones(len(scores)) - fits)
        else:
            at = float(np.interp(free - term.fixed_df, (1 / ratios - 1).sum(axis=1), _LOG_GRID))
        smoothing = top * math.exp(at)
        df = free + float(curvatures @ (1 / (curvatures + smoothing)))
        curves.append(replace(term, smoothing=smoothing, link_df=df))
        if len(curves) < len(model.curves):  # the later links are chosen under this λ
            diagonal = hessian.reshape(-1)[:: len(score) + 1]
            diagonal[bends] = sums.hessian.diagonal()[bends] + smoothing
            score[bends] = sums.score[bends] - smoothing * term.link[term.free :]
    return model.with_curves(curves)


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
    hessian, score = damped_hessian(model, sums), sums.score - model.penalty()[0]
    curvatures, scores, (contrasts, axes) = _profiled(hessian, score, sums, model.places[k])
    return curvatures, scores, contrasts @ axes


def _profiled(hessian: Floats, score: Floats, sums: Sums, place: Place) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
    """Return `_working_model` from the penalised Hessian and score, with its contrasts as two factors."""
    term, _, bends, _ = place
    sizes, identity = term.link[term.free :], np.eye(bends.stop - bends.start)
    others, right = hessian.copy(), -hessian[:, bends]
    others[bends], others[:, bends] = 0.0, 0.0
    others[bends, bends] = right[bends] = identity
    contrasts = solve(others, right)
    contrasts[bends] = identity  # without the solver's ridge
    curvature, score = sums.hessian[bends] @ contrasts, score.copy()
    score[bends] = sums.score[bends]
    values, axes = symmetric_axes(curvature)
    scores = (score @ contrasts + curvature @ sizes) @ axes
    known = values > 1e-14 * sums.hessian[bends, bends].trace()  # the rest is rounding
    return values * known, scores * known, (contrasts, axes)


def _least(criterion: Floats) -> float:
    """Locate the minimum over _LOG_GRID, by a parabola through its neighbours so that it moves smoothly."""
    k = int(criterion.argmin())
    if k in (0, len(criterion) - 1):
        return float(_LOG_GRID[k if np.ptp(criterion) else -1])
    left, middle, right = criterion[k - 1 : k + 2].tolist()
    return float(_LOG_GRID[k] + (_LOG_GRID[1] - _LOG_GRID[0]) * (left - right) / (2 * (left - 2 * middle + right)))
