"""The average prediction as one variable moves, with a panel for each variable."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pysiqr._inputs.variables import Continuous, variables_of
from pysiqr._numerics.arrays import Floats, thin
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import (
    MOST_PANELS,
    Captions,
    PlotOptions,
    curve_colors,
    level_label,
    select,
    sentence,
    shade,
    subject,
    suits_bands,
)
from pysiqr._results.plots.data import PlotData
from pysiqr._results.plots.index_axis import mark_axis, on_axis

_RUG_MARKS, _RUG_HEIGHT = 200, 0.03  # the height is a share of the panel's


def draw_effect_curves(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
    """Draw every fit's ``effect_curve`` for the numeric variables; of many, for the first."""
    record, colors = fits[0].record, curve_colors(options.color, len(fits))
    continuous = [
        {each.name: each for each in variables_of(fit.record.sample) if isinstance(each, Continuous)} for fit in fits
    ]
    variables = {name: variable for of_level in continuous for name, variable in of_level.items()}
    if not variables:
        raise ValueError('An effect curve needs a numeric variable with over two values. Use kind="effects".')
    shown, note = select(record, pd.Series(0.0, list(variables)), options.variables, MOST_PANELS)
    band = options.band_or(suits_bands(fits))
    for ax, name in zip(canvas.panels(len(shown), sharey=True), shown, strict=True):
        variable = variables[name]
        mark_axis(ax, record.label(name), variable.clock)
        for fit, of_level, color in zip(fits, continuous, colors, strict=True):
            if name not in of_level:  # a selection left it out at this level
                continue
            curve = fit.result.effect_curve(name, level=options.level)
            x = on_axis(variable.numbers(curve.index), variable.clock)
            ax.plot(x, curve["fit"].to_numpy(), color=color, label=level_label(fit))
            if band:
                shade(ax, x, curve["lower"].to_numpy(), curve["upper"].to_numpy(), options.band_color or color)
        if options.data_points:
            _draw_rug(ax, on_axis(variable.observed, variable.clock), x, options.point_color)
    if len(fits) > 1:
        canvas.key(fits, colors)
    title = f"{sentence(subject(fits, is_averaged=True))}, averaged over the rows{note}" + (
        f"\n{options.percent} pointwise band" if band else ""
    )
    return Captions(title, None, record.coding.response)


def _draw_rug(ax: Axes, values: Floats, grid: Floats, color: object) -> None:
    """Mark where the rows lie, within the range of the curve."""
    marks = thin(np.sort(values[(values >= grid[0]) & (values <= grid[-1])]), _RUG_MARKS)
    ax.vlines(marks, 0, _RUG_HEIGHT, transform=ax.get_xaxis_transform(), colors=[color], linewidth=0.5)  # type: ignore[list-item]
