"""Average effects: a forest plot for one fit, and for several a panel for each variable against τ."""

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysiqr._results.effects.answers import effect_table
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import (
    MOST_PANELS,
    TITLE_LETTERS,
    Captions,
    PlotOptions,
    curve_colors,
    select,
    shade,
    subject,
    zero_line,
)
from pysiqr._results.plots.contrasts import draw_contrasts
from pysiqr._results.plots.data import PlotData
from pysiqr._results.plots.forest import MOST_FOREST_ROWS, draw_forest


def draw_effects(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
    """Draw the effects; of many, those furthest from zero in standard errors."""
    if options.by is not None or options.at is not None:
        return draw_contrasts(canvas, fits, options)
    record, tables = fits[0].record, [effect_table(fit.record, options.level) for fit in fits]
    # After a selection each level has its own variables, and the others have no effect.
    rows = list(dict.fromkeys(row for table in tables for row in table.index))
    tables = [table.reindex(rows).fillna({"estimate": 0.0}) for table in tables]
    z_scores = pd.DataFrame([(table["estimate"] / table["se"]).abs() for table in tables]).max()
    shown, note = select(record, z_scores, options.variables, MOST_FOREST_ROWS if len(fits) == 1 else MOST_PANELS)
    names = [record.label(name) for name in shown]
    band = bool(options.band_or(any(fit.record.has_errors for fit in fits)))
    color = curve_colors(options.color or "black", 1)[0]
    title = f"Effects on the {subject(fits, is_averaged=True)}"
    details = (f"{options.percent} intervals" if band else "") + note
    if len(fits) == 1:
        estimate, upper = tables[0].loc[shown][["estimate", "upper"]].to_numpy().T
        draw_forest(canvas, names, estimate, upper - estimate if band else None, color)
        return Captions(f"{title}\n{details.strip()}".strip(), f"Change in {record.coding.response}", "")

    taus = np.array([fit.tau for fit in fits])
    for ax, row, name in zip(canvas.panels(len(shown)), shown, names, strict=True):
        estimate, lower, upper = np.array([table.loc[row][["estimate", "lower", "upper"]] for table in tables]).T
        ax.plot(taus, estimate, marker="o", markersize=3, color=color)
        if band:
            shade(ax, taus, lower, upper, options.band_color or color)
        zero_line(ax)
        ax.set_title(textwrap.fill(name, TITLE_LETTERS), fontsize="medium", parse_math=False)
    title = title if len(shown) > 1 else f"Effect of {names[0]} on the {subject(fits, is_averaged=True)}"
    return Captions(f"{title}\n{details.strip()}".strip(), "τ", "Effect")
