"""A centile chart: quantile curves that never cross, on one axis, each with its number."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from pysiqr._numerics.arrays import Floats
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import Captions, PlotOptions, central_fit, curve_colors, level_label, spread_out
from pysiqr._results.plots.data import PlotData
from pysiqr._results.plots.index_axis import axis_of
from pysiqr._results.plots.link import draw_rows

_FAN_ALPHA = 0.45  # of all bands together, where they overlap at the centre
_THIN, _THICK = 0.8, 2.0  # the widths of a curve, and of the central one
_LABEL_GAP = 0.035  # of the axes' height
_LABEL_OFFSET, _LABEL_MARGIN = (3, 0), 0.06  # in points; and the share of the axis left free for them


def draw_centiles(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
    """Draw the curves as ``predict`` gives them, and shade between each and its opposite."""
    central = central_fit(fits)
    _require_one_axis(fits, central)
    ax, axis, term = canvas.single(), axis_of(central, 0), central.terms[0]
    axis.mark(ax)
    scale = spread_out(ax, "y", term.partial) if options.data_points else ""
    if options.data_points:
        draw_rows(ax, axis.x, term.partial, central.rows.weights, options.point_color, small=True)
    grid = np.unique(np.concatenate([fit.terms[0].link.grid() for fit in fits]))
    x, *curves = axis.curves(term.index, grid, *np.sort([fit.terms[0].link.value(grid) for fit in fits], axis=0))
    colors, pairs = curve_colors("tab:blue" if options.color is None else options.color, len(fits)), len(fits) // 2
    for k in range(pairs):
        fill = options.band_color or colors[pairs]
        ax.fill_between(x, curves[k], curves[-1 - k], color=fill, alpha=_FAN_ALPHA / (pairs + 1), linewidth=0)
    for fit, curve, color in zip(fits, curves, colors, strict=True):
        ax.plot(x, curve, color=color, linewidth=_THICK if fit is central else _THIN, label=level_label(fit), zorder=3)
    ax.margins(x=_LABEL_MARGIN)
    _number(ax, float(x[-1]), np.array(curves)[:, -1], [fit.tau or 0.0 for fit in fits], central.tau or 0.0)
    response = central.record.coding.response
    return Captions(f"Centiles of {response}", None, response + scale)


def _require_one_axis(fits: Sequence[PlotData], central: PlotData) -> None:
    if len(fits) < 2:
        raise ValueError('kind="centiles" needs several quantiles. Fit with a list of tau.')
    if any(fit.has_other_terms for fit in fits):
        raise ValueError(
            'kind="centiles" needs one link as the whole model. Put every term in the index, or use kind="fit".'
        )
    if not all(np.array_equal(fit.terms[0].index, central.terms[0].index) for fit in fits):
        raise ValueError(
            'kind="centiles" needs one axis, but each level has its own direction. Fit with method="profile" and '
            "share_direction=True."
        )


def _number(ax: Axes, x: float, heights: Floats, taus: list[float], centre: float) -> None:
    """Label the curves' right ends: the central one, then from the outside in, as long as there is room."""
    on_page = ax.yaxis.get_transform().transform
    gap, placed = _LABEL_GAP * np.ptp(on_page(np.array(ax.get_ylim()))), list[float]()
    for height, tau in sorted(
        zip(heights, taus, strict=True), key=lambda pair: (pair[1] != centre, -abs(pair[1] - centre))
    ):
        if all(np.ptp(on_page(np.array([height, other]))) >= gap for other in placed):
            placed.append(height)
            ax.annotate(
                f"{100 * tau:g}", (x, height), _LABEL_OFFSET, textcoords="offset points", va="center", size="small"
            )
