"""The share of rows below each fitted quantile, along the index."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pysiqr._numerics.arrays import Floats
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import (
    Captions,
    PlotOptions,
    central_fit,
    curve_colors,
    level_label,
    shown_levels,
    subject,
)
from pysiqr._results.plots.data import PlotData, PlottedRows, equal_groups
from pysiqr._results.plots.index_axis import IndexAxis, axis_of, shares_axis

GROUP_ROWS = 50  # a share of this many rows has a standard error of at most 0.07
MIN_GROUPS, MAX_GROUPS = 2, 20
_SHADING_ALPHA = 0.12
_LEVELS_AT_FULL_DETAIL = 5  # more levels get fewer and larger groups, so that their curves stay apart


def draw_calibration(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
    """Draw the weighted share in groups of neighbouring rows, against τ ± 2 standard errors.

    Levels that share their indices share a panel; otherwise each gets one.
    """
    central, colors = central_fit(fits), curve_colors(options.color, len(fits))
    shared = [level for level, fit in enumerate(fits) if _has_same_indices(fit, central)]
    levels, note = shown_levels(fits) if len(shared) < len(fits) else (shared, "")
    leaders = [level for level in levels if fits[level] is central or level not in shared]
    for ax, leader in zip(canvas.panels(len(leaders), sharey=True), leaders, strict=True):
        shown = shared if fits[leader] is central else [leader]
        _draw_panel(ax, fits[leader], [fits[level] for level in shown], [colors[level] for level in shown])
        if len(shown) == 1 < len(fits):
            ax.set_title(level_label(fits[leader]), fontsize="medium")
    if len(shared) > 1 or len(fits) == 1:
        canvas.key(fits, colors, outside=True)
    title = f"Calibration{note} " if central.like_r else f"Calibration: {subject(fits)}{note}\n"
    return Captions(f"{title}(shaded: ±2 standard errors)", None, "Share of rows below the fit")


def _has_same_indices(fit: PlotData, central: PlotData) -> bool:
    count = len(central.rows.indexes)
    return len(fit.rows.indexes) == count and all(shares_axis(fit, k, central, k) for k in range(count))


def _draw_panel(ax: Axes, leader: PlotData, fits: Sequence[PlotData], colors: Sequence[Any]) -> None:
    # With terms beside the index, only the fitted value orders the rows by the whole model.
    axis = IndexAxis(leader.rows.fitted, "Fitted value") if leader.has_other_terms else axis_of(leader, 0)
    axis.mark(ax)
    size, crowding = _effective_rows(leader.rows), max(len(fits) / _LEVELS_AT_FULL_DETAIL, 1)
    count = int(np.clip(size // (GROUP_ROWS * crowding**2), MIN_GROUPS, MAX_GROUPS))
    for fit, color in zip(fits, colors, strict=True):
        assert fit.tau is not None
        centres, shares = _shares(axis.x, fit.rows, count)
        half_width = 2 * np.sqrt(fit.tau * (1 - fit.tau) * count / size)
        ax.axhspan(fit.tau - half_width, fit.tau + half_width, color=color, alpha=_SHADING_ALPHA, linewidth=0)
        ax.axhline(fit.tau, color=color, linestyle="--", linewidth=1 / crowding**0.5)
        ax.plot(centres, shares, "o-", color=color, markersize=6 / crowding**0.5, label=level_label(fit))
    ax.set_ylim(-0.02, 1.02)


def _effective_rows(rows: PlottedRows) -> float:
    """Count the equally weighted rows that would give as precise a share: Kish's number, for sampling weights."""
    if rows.weights is None:
        return len(rows.y)
    return float(rows.weights.sum() if rows.frequency else rows.weights.sum() ** 2 / (rows.weights @ rows.weights))


def _shares(x: Floats, rows: PlottedRows, count: int) -> tuple[list[float], list[float]]:
    """Split the rows along x into groups of about equal weight. Return each one's middle, and its share below."""
    weights = np.ones(len(x)) if rows.weights is None else rows.weights
    below = (1 - np.sign(rows.y - rows.fitted)) / 2  # a row that the fit passes through counts half
    groups = equal_groups(x, weights, count)
    shares = [float(np.average(below[group], weights=weights[group])) for group in groups]
    return [float(np.median(x[group])) for group in groups], shares
