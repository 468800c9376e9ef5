"""Checks of a fit: its residuals against each variable, and the share of rows below a fitted quantile."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes

from pysiqr._inputs.times import Clock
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
    mark_axis,
    name_ticks,
    on_axis,
    spread_out,
)
from pysiqr._results.plots.data import IndexAxis, PlotData, PlotOptions, central_fit, select, shown_levels, subject
from pysiqr._results.row_values import PlottedRows

_GROUP_ROWS, _GROUP_TAIL_ROWS, _MOST_GROUPS = 30, 5, 15  # a group has so many rows, and so many beyond a quantile
_JITTER = 0.3  # of the distance between two levels
_QUANTILE_POINTS = 1000
_QUARTILES = np.array([0.25, 0.75])
_SHARE_ROWS = 50  # a share of this many rows has a standard error of at most 0.07
_MOST_SHARES = 20
_SHADING_ALPHA = 0.12
_LEVELS_AT_FULL_DETAIL = 5  # more levels get fewer and larger groups, so that their curves stay apart


class _Covariate(NamedTuple):
    """What a panel has across. The values of a factor are positions among its `levels`."""

    label: str
    values: Floats
    levels: Sequence[str] | None = None
    clock: Clock | None = None


def draw_residuals(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
    """Draw the central fit's residuals. Each fit's line joins their mean or quantile in groups of rows."""
    central, colors = central_fit(fits), curve_colors(options.color, len(fits))
    record = central.record
    rows = [PlottedRows.of(fit.model, fit.record.sample) for fit in fits]
    if len({len(plotted.y) for plotted in rows}) > 1:
        raise ValueError("These levels keep different samples of the rows. Draw one at a time, as fits[0.5].plot.")
    residuals = [_residuals(plotted, fit) for plotted, fit in zip(rows, fits, strict=True)]
    place = fits.index(central)
    drawn, weights = residuals[place], rows[place].weights

    observed = observed_values(record.sample)
    if options.variables is None and (formula := record.coding.formula):
        # An absorbed unit's number is no measurement, and its residuals are centred by construction.
        observed = {name: values for name, values in observed.items() if name not in formula.fixed_effects}
    shown, note = select(record, pd.Series(0.0, list(observed)), options.variables, MOST_PANELS - 2)
    covariates = [_Covariate("Fitted value", rows[place].fitted)]
    covariates += [_Covariate(record.label(name), *observed[name]) for name in shown]
    *panels, last = canvas.panels(len(covariates) + 1, sharey=True)
    scale = spread_out(last, "y", drawn)
    for ax, covariate in zip(panels, covariates, strict=True):
        known = ~np.isnan(covariate.values)
        x = on_axis(covariate.values[known], covariate.clock)
        known_weights = None if weights is None else weights[known]
        is_plain = covariate.levels is None and covariate.clock is None
        mark_axis(ax, covariate.label + (spread_out(ax, "x", x) if is_plain else ""), covariate.clock)
        if covariate.levels is not None:
            name_ticks(ax, covariate.levels)
        if options.data_points:
            jitter = 0.0 if covariate.levels is None else np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x))
            draw_rows(ax, x + jitter, drawn[known], known_weights, options.point_color, small=True)
        ax.axhline(0, **REFERENCE_LINE)
        for fit, values, color in zip(fits, residuals, colors, strict=True):
            centres, levels = _by_group(x, values[known], known_weights, fit.tau, covariate.levels is not None)
            style = "o-" if covariate.levels is None else "o"
            ax.plot(centres, levels, style, color=color, markersize=3, label=fit.label, zorder=3)
    _draw_quantiles(last, weighted.Distribution(drawn, weights), options.point_color)
    if len(fits) > 1:
        canvas.key([fit.tau for fit in fits], colors)
    summary = "mean" if central.tau is None else "quantile"
    title = f"Residuals of the {subject(fits)}{note}\nTheir {summary} in each group should be near zero"
    label = "Residual" if central.model.response == "identity" else "Pearson residual"
    return Captions(title, None, label + scale)


def _residuals(rows: PlottedRows, fit: PlotData) -> Floats:
    """Return y less the fit; for a binomial or Poisson fit, over the standard deviation that the family implies."""
    assert rows.eta is not None
    return (rows.y - rows.fitted) / np.sqrt(mean_slope(fit.model.response, rows.eta))


def _by_group(
    x: Floats, residuals: Floats, weights: Floats | None, tau: float | None, is_factor: bool
) -> tuple[list[float], list[float]]:
    """Return the middle of each group of rows along x, and its residuals' mean or τ-quantile."""
    weights = np.ones(len(x)) if weights is None else weights
    rows = _GROUP_ROWS if tau is None else max(_GROUP_ROWS, _GROUP_TAIL_ROWS / min(tau, 1 - tau))
    if is_factor:
        groups = list(pd.Series(x).groupby(x).indices.values())
    else:
        groups = _equal_groups(x, weights, int(np.clip(len(x) // rows, 2, _MOST_GROUPS)))
    distributions = [weighted.Distribution(residuals[group], weights[group]) for group in groups]
    means = (weighted.mean(residuals[group], weights[group]) for group in groups)
    levels = list(means) if tau is None else [float(each.quantiles([tau])[0]) for each in distributions]
    return [float(np.median(x[group])) for group in groups], levels


def _draw_quantiles(ax: Axes, residuals: weighted.Distribution, color: Any) -> None:
    """Draw the quantiles against the normal distribution's, with the line through the quartiles, as R's qqline."""
    n = len(residuals.values)
    ranks = np.union1d(spread_positions(n, _QUANTILE_POINTS), np.r_[: min(n, 20), max(n - 20, 0) : n])
    shares = (ranks + 0.5) / n
    normal = scipy.special.ndtri(shares)
    ax.scatter(normal, residuals.quantiles(shares), s=4, color=color, linewidths=0)
    line = np.polyfit(scipy.special.ndtri(_QUARTILES), residuals.quantiles(_QUARTILES), 1)
    ax.plot(normal, np.polyval(line, normal), **REFERENCE_LINE)
    ax.set_xlabel("Normal quantile")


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
        _draw_shares(ax, fits[leader], [fits[level] for level in shown], [colors[level] for level in shown])
        if len(shown) == 1 < len(fits):
            ax.set_title(fits[leader].label, fontsize="medium")
    if len(shared) > 1 or len(fits) == 1:
        canvas.key([fit.tau for fit in fits], colors, outside=True)
    title = f"Calibration{note} " if central.like_r else f"Calibration: {subject(fits)}{note}\n"
    return Captions(f"{title}(shaded: ±2 standard errors)", None, "Share of rows below the fit")


def _has_same_indices(fit: PlotData, central: PlotData) -> bool:
    count = len(central.rows.indexes)
    return len(fit.rows.indexes) == count and all(fit.shares_axis(k, central, k) for k in range(count))


def _draw_shares(ax: Axes, leader: PlotData, fits: Sequence[PlotData], colors: Sequence[Any]) -> None:
    # With terms beside the index, only the fitted value orders the rows by the whole model.
    axis = IndexAxis(leader.rows.fitted, "Fitted value") if leader.has_other_terms else leader.axis(0)
    mark_axis(ax, axis.label, axis.clock)
    size, crowding = _effective_rows(leader.rows), max(len(fits) / _LEVELS_AT_FULL_DETAIL, 1)
    count = int(np.clip(size // (_SHARE_ROWS * crowding**2), 2, _MOST_SHARES))
    for fit, color in zip(fits, colors, strict=True):
        assert fit.tau is not None
        centres, shares = _shares(axis.x, fit.rows, count)
        half_width = 2 * np.sqrt(fit.tau * (1 - fit.tau) * count / size)
        ax.axhspan(fit.tau - half_width, fit.tau + half_width, color=color, alpha=_SHADING_ALPHA, linewidth=0)
        ax.axhline(fit.tau, color=color, linestyle="--", linewidth=1 / crowding**0.5)
        ax.plot(centres, shares, "o-", color=color, markersize=6 / crowding**0.5, label=fit.label)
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
    groups = _equal_groups(x, weights, count)
    shares = [float(np.average(below[group], weights=weights[group])) for group in groups]
    return [float(np.median(x[group])) for group in groups], shares


def _equal_groups(x: Floats, weights: Floats, count: int) -> list[Ints]:
    """Split the rows along x into at most so many groups of about equal weight. Tied rows stay together."""
    order = np.argsort(x)
    middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    cuts = middles.searchsorted(np.arange(1, count) / count).clip(min=1)
    ends = x[order].searchsorted(x[order][cuts - 1], "right")
    return [group for group in np.split(order, np.unique(ends)) if len(group)]
