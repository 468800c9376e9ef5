"""Checks of a fit: its residuals against each variable, and the share of rows below a fitted quantile."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes

from pysiqr._inputs.variables import observed_values
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints, spread_positions
from pysiqr._numerics.response import mean_slope
from pysiqr._results.plots.canvas import (
    MOST_PANELS,
    REFERENCE_LINE,
    Canvas,
    Captions,
    curve_colors,
    draw_rows,
    label_x_axis,
    name_x_ticks,
    to_axis,
    use_asinh_if_needed,
)
from pysiqr._results.plots.data import (
    IndexAxis,
    PlotOptions,
    PlottedFit,
    central_fit,
    choose_shown,
    describe_estimand,
    shown_levels,
)
from pysiqr._results.row_values import PlottedRows

_GROUP_ROWS, _GROUP_TAIL_ROWS, _MOST_GROUPS = 30, 5, 15  # a group has so many rows, and so many beyond a quantile
_JITTER = 0.3  # of the distance between two levels
_QUANTILE_POINTS = 1000
_QUARTILES = np.array([0.25, 0.75])
_SHARE_ROWS = 50  # a share of this many rows has a standard error of at most 0.07
_MOST_SHARES = 20
_SHADING_ALPHA = 0.12
_LEVELS_AT_FULL_DETAIL = 5  # more levels get fewer and larger groups, so that their curves stay apart


def draw_residuals(canvas: Canvas, fits: Sequence[PlottedFit], options: PlotOptions) -> Captions:
    """Draw the central fit's residuals. Each fit's line joins their mean or quantile in groups of rows."""
    central, colors = central_fit(fits), curve_colors(options.color, len(fits))
    record = central.record
    rows = [PlottedRows.of(fit.model, fit.record.sample) for fit in fits]
    if len({len(plotted.y) for plotted in rows}) > 1:
        raise ValueError("These levels keep different samples of the rows. Draw one at a time, as fits[0.5].plot.")
    residuals = [_residuals(plotted, fit) for plotted, fit in zip(rows, fits, strict=True)]
    position = fits.index(central)
    drawn, weights = residuals[position], rows[position].weights

    observed = observed_values(record.sample)
    if options.variables is None and (formula := record.coding.formula):
        # An absorbed unit's number is no measurement, and its residuals are centred by construction.
        observed = {name: values for name, values in observed.items() if name not in formula.fixed_effects}
    shown, note = choose_shown(record, pd.Series(0.0, list(observed)), options.variables, MOST_PANELS - 2)
    covariates: list[tuple[Any, ...]] = [("Fitted value", rows[position].fitted, None, None)]
    covariates += [(record.label(name), *observed[name]) for name in shown]
    *panels, last = canvas.panels(len(covariates) + 1, sharey=True)
    scale = use_asinh_if_needed(last, "y", drawn)
    for ax, (label, values, levels, clock) in zip(panels, covariates, strict=True):
        known, is_factor = ~np.isnan(values), levels is not None  # a factor's values are positions among its levels
        x, known_weights = to_axis(values[known], clock), None if weights is None else weights[known]
        label_x_axis(ax, label if is_factor or clock else label + use_asinh_if_needed(ax, "x", x), clock)
        if levels is not None:
            name_x_ticks(ax, levels)
        if options.data_points:
            jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x)) if is_factor else 0.0
            draw_rows(ax, x + jitter, drawn[known], known_weights, options.point_color, small=True)
        ax.axhline(0, **REFERENCE_LINE)
        for fit, of_fit, color in zip(fits, residuals, colors, strict=True):
            count = None if is_factor else _group_count(len(x), fit.tau)
            points = _summarise_groups(x, of_fit[known], rows[position].row_weights[known], count, fit.tau)
            ax.plot(*points, "o" if is_factor else "o-", color=color, markersize=3, label=fit.label, zorder=3)
    _draw_qq_plot(last, weighted.Distribution(drawn, weights), options.point_color)
    if len(fits) > 1:
        canvas.level_key([fit.tau for fit in fits], colors)
    summary = "mean" if central.tau is None else "quantile"
    title = f"Residuals of the {describe_estimand(fits)}{note}\nTheir {summary} in each group should be near zero"
    label = "Residual" if central.model.response == "identity" else "Pearson residual"
    return Captions(title, None, label + scale)


def _residuals(rows: PlottedRows, fit: PlottedFit) -> Floats:
    """Return y less the fit; for a binomial or Poisson fit, over the standard deviation that the family implies."""
    assert rows.eta is not None
    return (rows.y - rows.fitted) / np.sqrt(mean_slope(fit.model.response, rows.eta))


def _group_count(n: int, tau: float | None) -> int:
    """Return how many groups n rows can fill, each with enough rows for its mean or τ-quantile."""
    size = _GROUP_ROWS if tau is None else max(_GROUP_ROWS, _GROUP_TAIL_ROWS / min(tau, 1 - tau))
    return int(np.clip(n // size, 2, _MOST_GROUPS))


def _summarise_groups(
    x: Floats, values: Floats, weights: Floats, count: int | None, tau: float | None = None
) -> tuple[list[float], list[float]]:
    """Return the median x of `count` groups, or else of each distinct x, and their values' mean or τ-quantile."""
    groups = list(pd.Series(x).groupby(x).indices.values()) if count is None else _equal_groups(x, weights, count)
    if tau is None:
        summaries = [weighted.mean(values[rows], weights[rows]) for rows in groups]
    else:
        summaries = [weighted.Distribution(values[rows], weights[rows]).quantiles([tau])[0] for rows in groups]
    return [float(np.median(x[rows])) for rows in groups], summaries


def _draw_qq_plot(ax: Axes, residuals: weighted.Distribution, color: Any) -> None:
    """Draw the quantiles against the normal distribution's, with the line through the quartiles, as R's qqline."""
    n = len(residuals.values)
    ranks = np.union1d(spread_positions(n, _QUANTILE_POINTS), np.r_[: min(n, 20), max(n - 20, 0) : n])
    shares = (ranks + 0.5) / n
    normal = scipy.special.ndtri(shares)
    ax.scatter(normal, residuals.quantiles(shares), s=4, color=color, linewidths=0)
    line = np.polyfit(scipy.special.ndtri(_QUARTILES), residuals.quantiles(_QUARTILES), 1)
    ax.plot(normal, np.polyval(line, normal), **REFERENCE_LINE)
    ax.set_xlabel("Normal quantile")


def draw_calibration(canvas: Canvas, fits: Sequence[PlottedFit], options: PlotOptions) -> Captions:
    """Draw the weighted share in groups of neighbouring rows, against τ ± 2 standard errors.

    Levels that share their indices share a panel; otherwise each gets one.
    """
    central, colors = central_fit(fits), curve_colors(options.color, len(fits))
    shared = [level for level, fit in enumerate(fits) if _has_same_indices(fit, central)]
    levels, note = shown_levels(fits) if len(shared) < len(fits) else (shared, "")
    axis_fits = [level for level in levels if fits[level] is central or level not in shared]
    for ax, axis_fit in zip(canvas.panels(len(axis_fits), sharey=True), axis_fits, strict=True):
        shown = shared if fits[axis_fit] is central else [axis_fit]
        _draw_shares(ax, fits[axis_fit], [fits[level] for level in shown], [colors[level] for level in shown])
        if len(shown) == 1 < len(fits):
            ax.set_title(fits[axis_fit].label, fontsize="medium")
    if len(shared) > 1 or len(fits) == 1:
        canvas.level_key([fit.tau for fit in fits], colors, outside=True)
    title = f"Calibration{note} " if central.is_r_method else f"Calibration: {describe_estimand(fits)}{note}\n"
    return Captions(f"{title}(shaded: ±2 standard errors)", None, "Share of rows below the fit")


def _has_same_indices(fit: PlottedFit, central: PlottedFit) -> bool:
    count = len(central.rows.indexes)
    return len(fit.rows.indexes) == count and all(fit.shares_axis(k, central, k) for k in range(count))


def _draw_shares(ax: Axes, axis_fit: PlottedFit, fits: Sequence[PlottedFit], colors: Sequence[Any]) -> None:
    """Draw one panel, along the axis of its `axis_fit`."""
    # With terms beside the index, only the fitted value orders the rows by the whole model.
    axis = IndexAxis(axis_fit.rows.fitted, "Fitted value") if axis_fit.has_other_terms else axis_fit.axis(0)
    label_x_axis(ax, axis.label, axis.clock)
    size, crowding = axis_fit.rows.effective_rows, max(len(fits) / _LEVELS_AT_FULL_DETAIL, 1)
    count = int(np.clip(size // (_SHARE_ROWS * crowding**2), 2, _MOST_SHARES))
    for fit, color in zip(fits, colors, strict=True):
        assert fit.tau is not None
        below = (1 - np.sign(fit.rows.y - fit.rows.fitted)) / 2  # a row that the fit passes through counts half
        centres, shares = _summarise_groups(axis.x, below, fit.rows.row_weights, count)
        half_width = 2 * np.sqrt(fit.tau * (1 - fit.tau) * count / size)
        ax.axhspan(fit.tau - half_width, fit.tau + half_width, color=color, alpha=_SHADING_ALPHA, linewidth=0)
        ax.axhline(fit.tau, color=color, linestyle="--", linewidth=1 / crowding**0.5)
        ax.plot(centres, shares, "o-", color=color, markersize=6 / crowding**0.5, label=fit.label)
    ax.set_ylim(-0.02, 1.02)


def _equal_groups(x: Floats, weights: Floats, count: int) -> list[Ints]:
    """Split the rows along x into at most so many groups of about equal weight. Tied rows stay together."""
    order = np.argsort(x)
    middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    cuts = middles.searchsorted(np.arange(1, count) / count).clip(min=1)
    ends = x[order].searchsorted(x[order][cuts - 1], "right")
    return [group for group in np.split(order, np.unique(ends)) if len(group)]
