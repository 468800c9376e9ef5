"""Estimates with their intervals, one to a line, which leaves room for long names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysiqr._numerics.arrays import Floats
from pysiqr._results.formatting import style_of
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import REFERENCE_LINE

MOST_FOREST_ROWS = 30
_WIDTH, _ROW_HEIGHT, _MARGIN, _LETTER_WIDTH = 6.5, 0.25, 1.6, 0.08  # inches
_DIGITS = 3
_AT_RIGHT: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "xytext": (6, 0), "textcoords": "offset points"}


def draw_forest(canvas: Canvas, names: Sequence[str], values: Floats, half_widths: Floats | None, color: Any) -> None:
    """Print the numbers too, since an effect per small unit is a dot on the zero line."""
    ax = canvas.single((_WIDTH + _LETTER_WIDTH * max(map(len, names)), _MARGIN + _ROW_HEIGHT * len(names)))
    ax.errorbar(values, range(len(names)), xerr=half_widths, fmt="o", markersize=4, color=color)
    ax.axvline(0, **REFERENCE_LINE)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    for k, value in enumerate(values):
        half = np.nan if half_widths is None else half_widths[k]
        style = style_of(value, half, _DIGITS)
        text = f"{value:{style}}" + ("" if np.isnan(half) else f" [{value - half:{style}}, {value + half:{style}}]")
        ax.annotate(text.replace("-", "−"), (1, k), va="center", fontsize="small", **_AT_RIGHT)
