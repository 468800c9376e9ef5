"""An index's weights: bars with intervals, and for each lagged variable a curve with a band."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pysiqr._results.index_weights import index_weights
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import (
    REFERENCE_LINE,
    Captions,
    PlotOptions,
    central_fit,
    curve_colors,
    level_label,
    select,
    shade,
    suits_bands,
    zero_line,
)
from pysiqr._results.plots.data import PlotData
from pysiqr._results.plots.forest import MOST_FOREST_ROWS

_BAR_SPACE = 0.8  # of the distance between two columns' bars, which the levels share


def draw_weights(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
    """Draw a panel for each lagged variable, and one for all other columns."""
    central = central_fit(fits)
    record, formula, has_band = central.record, central.record.coding.formula, bool(options.band_or(suits_bands(fits)))
    tables = [index_weights(fit.record, options.level, options.term or 0) for fit in fits]
    weights = tables[[fit is central for fit in fits].index(True)].estimate
    asked = weights.index if options.variables is None else select(record, weights, options.variables, 0)[0]
    curves = {
        lag.variable.text: pd.Series(steps.values(), record.names_of(list(steps)))
        for lag, steps in (formula.lagged_columns.items() if formula else ())
        if set(record.names_of(list(steps)) or ()) <= set(asked)
    }
    rest = weights[asked].drop([name for steps in curves.values() for name in steps.index])
    shown, note = select(record, rest.abs(), None, MOST_FOREST_ROWS if options.variables is None else len(rest))
    colors, axes = curve_colors(options.color, len(fits)), canvas.panels(len(curves) + bool(shown))

    for ax, (name, steps) in zip(axes, curves.items(), strict=False):
        zero_line(ax)
        ax.set_xlabel(f"Lag of {name}", parse_math=False)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        for fit, table, color in zip(fits, (table.reindex(steps.index) for table in tables), colors, strict=True):
            ax.plot(steps, table.estimate, marker=".", color=color, label=level_label(fit))
            if has_band:
                shade(ax, steps.to_numpy(), table.lower, table.upper, options.band_color or color)
    if shown:
        order = rest[shown].sort_values(ascending=False).index
        for k, (fit, table, color) in enumerate(zip(fits, tables, colors, strict=True)):
            _draw_bars(axes[-1], table.reindex(order), k, len(fits), has_band, color=color, label=level_label(fit))
        axes[-1].set_yticks(range(len(order)), [record.label(name) for name in order], parse_math=False)
        axes[-1].set(ylim=(len(order) - 0.5, -0.5), xlabel="Weight")
        axes[-1].axvline(0, **REFERENCE_LINE)
    if len(fits) > 1:
        canvas.key(fits, colors)
    title = "Index Weights" + (f" with {options.percent} Intervals" if has_band else "")
    return Captions(title + note, None, "Weight" if curves else "")


def _draw_bars(ax: Axes, table: pd.DataFrame, k: int, count: int, has_intervals: bool, **style: Any) -> None:
    """Draw the bars of level k of `count`."""
    height = _BAR_SPACE / count
    places = np.arange(len(table)) + height * (k - (count - 1) / 2)
    ax.barh(places, table.estimate, height, alpha=0.6, **style)
    if has_intervals:
        ax.hlines(places, table.lower, table.upper, color="black", linewidth=1)
