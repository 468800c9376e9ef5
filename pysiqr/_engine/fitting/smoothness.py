"""Choosing each link's λ, and the bandwidth that smooths as much."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pysiqr._engine.fitting.descent import damped_hessian
from pysiqr._engine.fitting.sums import Sums
from pysiqr._engine.losses import Family, SmoothedCheck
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


def df_of_bandwidth(h: float, span: float) -> float:
    """Return the degrees of freedom of a local linear smoother over an index of this span."""
    return max(_DF_OFFSET + _DF_PER_WINDOW * span / h, LINE_DF)


def bandwidth_of_df(df: float, span: float) -> float:
    """Invert `df_of_bandwidth`; a line gets the least bandwidth that gives one."""
    return _DF_PER_WINDOW * span / (max(df, LINE_DF) - _DF_OFFSET)


def rows_for_margin(family: Family, rows: float) -> float:
    """Return the `rows` for `choose_smoothing`. A quantile keeps the full margin, or it would follow heaps in y."""
    return _FULL_MARGIN_ROWS if isinstance(family, SmoothedCheck) else rows


def choose_smoothing(
    model: Model, sums: Sums, dispersion: float, wanted: Mapping[int, float], rows: float = _FULL_MARGIN_ROWS
) -> tuple[Model, list[float]]:
    """Set each λ by restricted maximum likelihood on the working linear model, or to give the `wanted` df.

    Also returns each link's degrees of freedom, of which a line has two.
    """
    dfs, inflation = [], 1 + _MARGIN * min(_FULL_MARGIN_ROWS / rows, 1.0)
    for k, term in enumerate(model.terms):
        curvatures, scores, _ = _working_model(model, sums, k)
        top = max(curvatures[-1], 1e-12 * sums.curvature)
        ratios = curvatures / (top * np.exp(_LOG_GRID))[:, None]
        if (df := wanted.get(term.origin)) is None:
            fits = (scores**2 / (1 + ratios)).sum(axis=1) / (top * np.exp(_LOG_GRID))
            place = _least(np.log1p(ratios).sum(axis=1) - fits / (inflation * dispersion))
        else:
            place = float(np.interp(LINE_DF - df, -(ratios / (1 + ratios)).sum(axis=1), _LOG_GRID))
        smoothing = float(top * np.exp(place))
        model = _with_smoothing(model, k, smoothing)
        dfs.append(LINE_DF + float(np.sum(curvatures / (curvatures + smoothing))))
    return model, dfs


def _with_smoothing(model: Model, k: int, smoothing: float) -> Model:
    terms = list(model.terms)
    terms[k] = replace(terms[k], smoothing=smoothing)
    return replace(model, terms=tuple(terms))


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
    model = _with_smoothing(model, k, 0.0)
    term, bends, _ = list(model.places())[k]
    hessian, score = damped_hessian(model, sums), sums.score - model.penalty()[0]
    others = np.r_[: bends.start, bends.stop : len(score)]
    rows = hessian[others]
    contrasts = np.zeros((len(score), len(term.link) - 1))
    contrasts[bends], contrasts[others] = np.eye(len(term.link) - 1), -solve(rows[:, others], rows[:, bends])
    curvature = hessian[bends] @ contrasts
    values, vectors = np.linalg.eigh(curvature)
    scores = (score @ contrasts + curvature @ term.link[1:]) @ vectors
    known = values > 1e-14 * hessian[bends, bends].trace()  # the rest is rounding
    return values * known, scores * known, contrasts @ vectors


def _least(criterion: Floats) -> float:
    """Locate the minimum over _LOG_GRID, by a parabola through its neighbours so that it moves smoothly."""
    k = int(np.argmin(criterion))
    if k in (0, len(criterion) - 1) or np.ptp(criterion) == 0:
        return float(_LOG_GRID[k if np.ptp(criterion) else -1])
    left, middle, right = criterion[k - 1 : k + 2]
    return float(_LOG_GRID[k] + (_LOG_GRID[1] - _LOG_GRID[0]) * (left - right) / (2 * (left - 2 * middle + right)))
