"""A predictive distribution: its fan chart, its calibration and its spread."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter, DateLocator

from pysiqr._inference.distribution.base import pit_cdf
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._results.plots.canvas import REFERENCE_LINE, Canvas, Captions, draw_rows

_COLOR, _ALPHA = "tab:blue", 0.22
_FAN_INCHES, _FAN_ROWS = (9.0, 4.0), 2000
_BINS = 10


def draw_fan(
    given: Axes | None, along: Any, median: Floats, bands: dict[float, Floats], y: Floats | None, response: str
) -> Axes:
    """Shade each of the `bands`, narrowest first. Without `along`, the rows are ranked by their median."""
    ax = (canvas := Canvas(given)).single(_FAN_INCHES)
    order = (
        np.lexsort([*(ends[:, 1] for ends in bands.values()), median])
        if along is None
        else np.argsort(np.asarray(along))
    )
    shown = spread_positions(len(order), _FAN_ROWS)
    x, rows = shown + 1 if along is None else np.asarray(along)[order[shown]], order[shown]
    if len(rows) == 1 and along is None:  # one row needs a width
        x, rows = np.array([0.5, 1.5]), rows.repeat(2)
    for k, (level, ends) in enumerate(bands.items()):
        ax.fill_between(x, ends[rows, 0], ends[rows, 1], step="mid", color=_COLOR, alpha=_ALPHA, linewidth=0)
        # The key shows a band as it looks, under the wider ones.
        ax.fill_between(
            x[:0], [], color=_COLOR, alpha=1 - (1 - _ALPHA) ** (len(bands) - k), linewidth=0, label=f"{100 * level:g}%"
        )
    ax.step(x, median[rows], where="mid", color=_COLOR, linewidth=1, label="median")
    if y is not None:
        ax.scatter(x, y[rows], s=8, color="black", linewidths=0, label="observed", zorder=3)
    ax.legend(loc="upper left", ncols=len(bands) + 2, fontsize="small")
    if isinstance(ticks := ax.xaxis.get_major_locator(), DateLocator):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ticks))
    ax.margins(x=0, y=0.12)
    name = "Rows, ranked by their median" if along is None else str(getattr(along, "name", None) or "")
    return canvas.label(Captions(f"Predictive distribution of {response}", name, response))


def draw_pit(given: Axes | None, below: Floats, through: Floats) -> Axes:
    """Draw the histogram of F(y). A row on a mass is spread evenly over its jump, from `below` to `through`."""
    ax = (canvas := Canvas(given)).single()
    known, edges = np.isfinite(through), np.linspace(0, 1, _BINS + 1)
    shares = pit_cdf(below[known], through[known], edges)
    ax.bar(edges[:-1], _BINS * np.diff(shares), 1 / _BINS, align="edge", color=_COLOR, alpha=0.6, edgecolor="white")
    margin = 2 * np.sqrt((_BINS - 1) / known.sum())
    ax.axhspan(
        max(1 - margin, 0), 1 + margin, color="grey", alpha=_ALPHA, linewidth=0, label="chance: ± 2 standard errors"
    )
    ax.axhline(1, **REFERENCE_LINE)
    ax.set_xlim(0, 1)
    ax.legend(loc="lower center")
    return canvas.label(
        Captions("Probability integral transform", "Predicted probability of at most the observed y", "Density")
    )


def draw_spread(given: Axes | None, index: Floats, spread: Floats, response: str) -> Axes:
    """Draw each row's interquartile range against the spread's index."""
    ax = (canvas := Canvas(given)).single()
    known = np.isfinite(spread)
    draw_rows(ax, index[known], spread[known], None, _COLOR, small=False)
    ax.set_ylim(bottom=0)
    return canvas.label(Captions(f"Spread of {response}", "Index of the spread", "Interquartile range"))
