"""Residuals against the fit and against each variable, and their quantile plot."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes

from pysiqr._inputs.times import Clock
from pysiqr._inputs.variables import observed_values
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._numerics.response import mean_slope
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import (
    MOST_PANELS,
    REFERENCE_LINE,
    Captions,
    PlotOptions,
    central_fit,
    curve_colors,
    level_label,
    name_ticks,
    select,
    spread_out,
    subject,
    zero_line,
)
from pysiqr._results.plots.data import PlotData, PlottedRows, equal_groups
from pysiqr._results.plots.index_axis import mark_axis, on_axis
from pysiqr._results.plots.link import draw_rows

_GROUP_ROWS, _GROUP_TAIL_ROWS, _MOST_GROUPS = 30, 5, 15  # a group has so many rows, and so many beyond a quantile
_JITTER = 0.3  # of the distance between two levels
_QUANTILE_POINTS = 1000
_QUARTILES = np.array([0.25, 0.75])


class _Covariate(NamedTuple):
    """What a panel has across. The values of a factor are positions among its `levels`."""

    label: str
    values: Floats
    levels: Sequence[str] | None = None
    clock: Clock | None = None


def draw_residuals(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
    """Draw the central fit's residuals. Each fit's line joins their mean or quantile in groups of rows."""
    central, colors = central_fit(fits), curve_colors(options.color, len(fits))
    design, record = central.record.sample, central.record
    rows = [PlottedRows.of(fit.predictor, fit.record.sample) for fit in fits]
    if len({len(plotted.y) for plotted in rows}) > 1:
        raise ValueError(
            "These levels keep different samples of the rows. Draw one level at a time, as fits[0.5].plot."
        )
    residuals = [_residuals(plotted, fit) for plotted, fit in zip(rows, fits, strict=True)]
    place = [fit is central for fit in fits].index(True)
    drawn, weights = residuals[place], rows[place].weights

    observed = observed_values(design)
    shown, note = select(record, pd.Series(0.0, list(observed)), options.variables, MOST_PANELS - 2)
    covariates = [_Covariate("Fitted value", rows[place].fitted)]
    covariates += [_Covariate(record.label(name), *observed[name]) for name in shown]
    *panels, last = canvas.panels(len(covariates) + 1, sharey=True)
    scale = spread_out(last, "y", drawn)
    for ax, covariate in zip(panels, covariates, strict=True):
        known = ~np.isnan(covariate.values)
        x, known_weights = (
            on_axis(covariate.values[known], covariate.clock),
            None if weights is None else weights[known],
        )
        _mark(ax, covariate, x)
        if options.data_points:
            jitter = 0.0 if covariate.levels is None else np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x))
            draw_rows(ax, x + jitter, drawn[known], known_weights, options.point_color, small=True)
        zero_line(ax)
        for fit, values, color in zip(fits, residuals, colors, strict=True):
            centres, levels = _by_group(x, values[known], known_weights, fit.tau, covariate.levels is not None)
            style = "o-" if covariate.levels is None else "o"
            ax.plot(centres, levels, style, color=color, markersize=3, label=level_label(fit), zorder=3)
    _draw_quantiles(last, weighted.Distribution(drawn, weights), options.point_color)
    if len(fits) > 1:
        canvas.key(fits, colors)
    summary = "mean" if central.tau is None else "quantile"
    title = f"Residuals of the {subject(fits)}{note}\nTheir {summary} in each group should be near zero"
    return Captions(
        title, None, ("Residual" if central.predictor.response == "identity" else "Pearson residual") + scale
    )


def _residuals(rows: PlottedRows, fit: PlotData) -> Floats:
    """Return y less the fit; for a binomial or Poisson fit, over the standard deviation that the family implies."""
    assert rows.eta is not None
    return (rows.y - rows.fitted) / np.sqrt(mean_slope(fit.predictor.response, rows.eta))


def _mark(ax: Axes, covariate: _Covariate, x: Floats) -> None:
    is_plain = covariate.levels is None and covariate.clock is None
    mark_axis(ax, covariate.label + (spread_out(ax, "x", x) if is_plain else ""), covariate.clock)
    if covariate.levels is not None:
        name_ticks(ax, covariate.levels)


def _by_group(
    x: Floats, residuals: Floats, weights: Floats | None, tau: float | None, is_factor: bool
) -> tuple[list[float], list[float]]:
    """Return the middle of each group of rows along x, and its residuals' mean or τ-quantile."""
    weights = np.ones(len(x)) if weights is None else weights
    rows = _GROUP_ROWS if tau is None else max(_GROUP_ROWS, _GROUP_TAIL_ROWS / min(tau, 1 - tau))
    if is_factor:
        groups = list(pd.Series(x).groupby(x).indices.values())
    else:
        groups = equal_groups(x, weights, int(np.clip(len(x) // rows, 2, _MOST_GROUPS)))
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
