"""Effects by group or at given values, with a panel for each variable."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pysiqr._inputs.times import Clock
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import (
    LEGEND_AT_RIGHT,
    MOST_PANELS,
    TITLE_LETTERS,
    Captions,
    PlotOptions,
    curve_colors,
    level_label,
    name_ticks,
    select,
    shade,
    subject,
    zero_line,
)
from pysiqr._results.plots.data import PlotData
from pysiqr._results.plots.index_axis import mark_axis, on_axis

_DODGE = 0.4  # of the distance between two groups, shared by the levels of τ


def draw_contrasts(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
    """Draw ``effects(by=, at=)``. The last variable of `at` runs along the axis if numeric; else the groups do."""
    record = fits[0].record
    tables = [fit.result.effects(options.level, by=options.by, at=options.at) for fit in fits]
    *conditions, _ = tables[0].index.names
    whole = pd.concat(tables, keys=range(len(fits))).reset_index(
        drop=False, names=["fit", *range(len(conditions)), "term"]
    )
    z_scores = (whole["estimate"] / whole["se"]).abs().groupby(whole["term"], sort=False).max()
    shown, note = select(record, z_scores, options.variables, MOST_PANELS)

    last = whole[len(conditions) - 1]
    clock = Clock.of(last)
    is_curve = bool(options.at) and (clock is not None or last.dtype.kind in "iuf")
    keys = list(range(len(conditions) - is_curve))
    whole["group"] = [", ".join(map(str, row)) for row in whole[keys].to_numpy()]
    groups = list(dict.fromkeys(whole["group"]))
    if is_curve:
        whole["x"] = on_axis(clock.days(last, "at"), clock) if clock else last
        series = [(k, group) for k in range(len(fits)) for group in groups]
    else:
        dodges = _DODGE * ((np.arange(len(fits)) + 0.5) / len(fits) - 0.5)
        whole["x"] = whole["group"].map(groups.index) + dodges[whole["fit"]]
        whole["group"], series = "", [(k, "") for k in range(len(fits))]
    colors, band = curve_colors(options.color, len(series)), bool(options.band_or(True))
    key_names = ", ".join(str(name or "group") for name in conditions[: len(keys)])

    axes = canvas.panels(len(shown))
    for ax, name in zip(axes, shown, strict=True):
        for (k, group), color in zip(series, colors, strict=True):
            points = whole[(whole["term"] == name) & (whole["fit"] == k) & (whole["group"] == group)].sort_values("x")
            label = ", ".join(
                filter(None, [level_label(fits[k]) * (len(fits) > 1), group and f"{key_names} = {group}"])
            )
            _draw_series(ax, points, is_curve, band, color, label)
        zero_line(ax)
        ax.set_title(textwrap.fill(record.label(name), TITLE_LETTERS), fontsize="medium", parse_math=False)
        mark_axis(ax, record.label(conditions[-1]) if is_curve else key_names, clock if is_curve else None)
        if not is_curve:
            name_ticks(ax, groups)
    if len(series) > 1:
        for text in canvas.right.legend(*axes[0].get_legend_handles_labels(), **LEGEND_AT_RIGHT).get_texts():
            text.set_parse_math(False)
    title = (
        f"Effects on the {subject(fits, is_averaged=True)}"
        if len(shown) > 1
        else f"Effect of {record.label(shown[0])} on the {subject(fits, is_averaged=True)}"
    )
    return Captions(f"{title}\n{f'{options.percent} intervals' * band}{note}".strip(), None, "Effect")


def _draw_series(ax: Axes, rows: pd.DataFrame, is_curve: bool, band: bool, color: Any, label: str) -> None:
    x, estimate, lower, upper = rows[["x", "estimate", "lower", "upper"]].to_numpy(dtype=np.float64).T
    ax.plot(x, estimate, "o-" if is_curve else "o", markersize=4, color=color, label=label)
    if band and is_curve and len(x) > 1:
        shade(ax, x, lower, upper, color)
    elif band:
        ax.vlines(x, lower, upper, colors=[color])
