"""A table of contrasts: both adjusted outcomes, or their comparison against the level of a quantile."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pysiqr._results.effects.tables import row_labels, share_note
from pysiqr._results.formatting import style_of
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import REFERENCE_LINE, Captions, curve_colors, sentence, shade

_OUTCOMES = ["before", "after"]
_DODGE = 0.2  # of the distance between the outcomes, shared by the groups
_DIGITS = 3


def draw_scenarios(table: pd.DataFrame, ax: Axes | None, color: Any, **labels: str | None) -> Axes:
    """Draw a line for each group."""
    terms = table.index.get_level_values(-1)
    if "subject" not in table.attrs or len(compared := terms.difference(_OUTCOMES)) != 1 or terms.nunique() != 3:
        raise ValueError('plot draws a whole table from contrast. For effects, use fit.plot(kind="effects").')
    scale, response = compared[0], table.attrs["response"]
    along = next((name for name in ("quantile", "tau") if _count(table, name) > 1), None)
    keys = [k for k, name in enumerate(table.index.names[:-1]) if along is None or name != along]
    names = row_labels(table.index.droplevel([k for k in range(table.index.nlevels) if k not in keys])) if keys else ""
    groups = list(table.assign(term=terms).reset_index(drop=True).assign(group=names).groupby("group", sort=False))
    canvas, colors = Canvas(ax), curve_colors(color or (None if keys else "black"), len(groups))
    ax = canvas.single()
    for k, ((name, rows), each) in enumerate(zip(groups, colors, strict=True)):
        comparison = rows[rows["term"] == scale]
        if along:
            x = table.index.get_level_values(along).to_numpy(np.float64)[comparison.index]
            estimate, lower, upper = comparison[["estimate", "lower", "upper"]].to_numpy()[x.argsort()].T
            ax.plot(np.sort(x), estimate, "o-", markersize=4, color=each, label=name)
            shade(ax, np.sort(x), lower, upper, each)
        else:
            x = np.arange(2) + _DODGE * ((k + 0.5) / len(groups) - 0.5)
            estimate, lower, upper = rows.set_index("term").loc[_OUTCOMES, ["estimate", "lower", "upper"]].to_numpy().T
            ax.plot(x, estimate, "o-", color=each, label=f"{name}: " * bool(name) + _text(scale, comparison.iloc[0]))
            ax.vlines(x, lower, upper, colors=[each])
    if along:
        ax.axhline(float(scale != "difference"), **REFERENCE_LINE)
    else:
        ax.set_xticks([0, 1], _OUTCOMES)
        ax.set_xlim(-0.5, 1.5)
    for text in ax.legend().get_texts() if keys or not along else ():
        text.set_parse_math(False)
    title = f"{response}: {table.attrs['subject']}\n{100 * table.attrs['level']:g}% intervals. {share_note(table)}"
    axes = ("Quantile level", f"{sentence(scale)}, after against before") if along else ("Scenario", response)
    canvas.label(Captions(title.rstrip(". "), *axes), **labels)
    return ax


def _count(table: pd.DataFrame, name: str) -> int:
    return table.index.get_level_values(name).nunique() if name in table.index.names else 0


def _text(scale: str, row: pd.Series) -> str:
    style = style_of(row["estimate"], row["se"], _DIGITS)
    return f"{scale} {row['estimate']:{style}} [{row['lower']:{style}}, {row['upper']:{style}}]".replace("-", "−")
