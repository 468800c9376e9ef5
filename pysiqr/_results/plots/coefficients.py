"""The coefficients with their intervals: side by side for one fit, and against τ for several."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import (
    LEGEND_AT_RIGHT,
    Captions,
    PlotOptions,
    central_fit,
    curve_colors,
    have_errors,
    select,
    shade,
    zero_line,
)
from pysiqr._results.plots.data import PlotData, orientation
from pysiqr._results.plots.forest import MOST_FOREST_ROWS, draw_forest

_MOST_LINES = 10  # matplotlib's colours repeat after this many
_MOST_SLANTED = 12  # more names than this overlap along the bottom, so they go down the side


def draw_coefficients(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
    """Draw each fit's first direction, with the sign that agrees with the central fit's."""
    central = central_fit(fits)
    record, most = central.record, MOST_FOREST_ROWS if len(fits) == 1 else _MOST_LINES
    if not record.coding.structure.indices:
        raise ValueError('This model has no index, so it has no direction to draw. Use kind="effects".')
    # A first coefficient that crosses zero flips a whole direction, which is no change of substance.
    is_signed = record.function == "rq"  # a line's slopes have signs of their own
    signs = [
        1.0 if fit is central or is_signed else orientation(fit.rows.indexes[0], central.rows.indexes[0])
        for fit in fits
    ]
    table = pd.DataFrame([sign * _direction(fit) for sign, fit in zip(signs, fits, strict=True)])
    sizes = table.abs().max()
    shown, note = select(
        record, sizes[sizes > 0] if options.variables is None and sizes.any() else sizes, options.variables, most
    )
    beta, names, half_width = table[shown].to_numpy(), [record.label(name) for name in shown], None
    title = "Coefficients" if is_signed else "Index Coefficients"
    if options.band_or(have_errors(fits)):
        intervals = [fit.result.conf_int(options.level).loc[shown] for fit in fits]
        half_width = np.array([(interval["upper"] - interval["lower"]) / 2 for interval in intervals])
        title += f" with {options.percent} Intervals"
    errors = None if half_width is None else half_width[0]
    if len(fits) == 1 and len(names) > _MOST_SLANTED:
        draw_forest(canvas, names, beta[0], errors, options.color)
        return Captions(title + note, "Coefficient", "")
    ax = canvas.single()
    zero_line(ax)
    if len(fits) == 1:
        ax.errorbar(range(len(names)), beta[0], errors, fmt="o", color=options.color)
        ax.set_xticks(range(len(names)), names, rotation=30, ha="right", parse_math=False)
        return Captions(title + note, "", "Coefficient")

    taus, lines = np.array([fit.tau for fit in fits]), []
    colors = [None] * len(names) if options.color is None else curve_colors(options.color, len(names))
    for k, color in enumerate(colors):
        lines += ax.plot(taus, beta[:, k], marker="o", color=color)
        if half_width is not None:
            shade(ax, taus, beta[:, k] - half_width[:, k], beta[:, k] + half_width[:, k], lines[k].get_color())
    # Names are set afterwards because a legend hides labels that start with an underscore.
    legend = ax.legend(lines, ["name"] * len(names), **LEGEND_AT_RIGHT)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    return Captions(title + note, "τ", "Coefficient")


def _direction(fit: PlotData) -> pd.Series:
    """Return the coefficients without those of the linear terms."""
    coefficients = fit.result.to_frame()["beta"]
    return coefficients.iloc[: len(coefficients) - len(fit.result.linear)]
