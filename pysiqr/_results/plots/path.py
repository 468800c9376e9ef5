"""The path of ``select=True``: the criterion after each term was added or dropped."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import (
    MOST_PANELS,
    REFERENCE_LINE,
    Captions,
    PlotOptions,
    curve_colors,
    level_label,
    subject,
)
from pysiqr._results.plots.data import PlotData

_WIDTH, _STEP_HEIGHT, _MARGIN, _LEAST_HEIGHT = 6.4, 0.18, 1.3, 3.2  # in inches
_MOST_NAMED = 60  # steps in a figure of one path; more names would overlap
_MOST_NAMED_IN_PANEL = 16


def draw_path(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
    """Draw a panel for each fit, with the steps from the top down."""
    if len(fits) > MOST_PANELS:
        raise ValueError(f'kind="path" draws at most {MOST_PANELS} levels. Choose one, as in fits[0.5].plot(...).')
    steps = len(fits[0].result.selection_path)
    color = curve_colors(options.color or "black", 1)[0]
    if len(fits) == 1:
        height = max(_STEP_HEIGHT * min(steps, _MOST_NAMED) + _MARGIN, _LEAST_HEIGHT)
        _draw_steps(canvas.single((_WIDTH, height)), fits[0], color, _MOST_NAMED)
        canvas.axes[0].legend(loc="lower right")
    else:
        for ax, fit in zip(canvas.panels(len(fits)), fits, strict=True):
            _draw_steps(ax, fit, color, _MOST_NAMED_IN_PANEL)
            ax.set_title(level_label(fit), fontsize="medium")
    return Captions(f"Selection for the {subject(fits)}", "Extended BIC, less that of no term", "Step")


def _draw_steps(ax: Axes, fit: PlotData, color: object, most_named: int) -> None:
    path = fit.result.selection_path
    criteria, steps = np.append(0.0, path["criterion"]), np.arange(len(path) + 1)
    ax.plot(criteria, steps, "o-", color=color, markersize=4, linewidth=1)
    ax.axvline(criteria[-1], linestyle="--", label="selected", **REFERENCE_LINE)
    if len(path) <= most_named:
        signs = np.where(path["action"] == "add", "+", "−")
        names = [f"{sign} {fit.record.candidate_label(term)}" for sign, term in zip(signs, path["term"], strict=True)]
        ax.set_yticks(steps, ["no term", *names], fontsize="small", parse_math=False)
    ax.invert_yaxis()
