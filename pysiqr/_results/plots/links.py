"""Curves along an index, over the rows: each link and smooth term with its bands, and centile charts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pysiqr._inputs.data_warnings import tail_warnings
from pysiqr._inputs.messages import announce
from pysiqr._numerics.arrays import Floats, spread_positions, thin
from pysiqr._numerics.matrices import project
from pysiqr._results.distribution import at_training_rows
from pysiqr._results.plots import BandKind
from pysiqr._results.plots.canvas import (
    MAX_POINTS,
    POINT_ALPHA,
    Canvas,
    Captions,
    curve_colors,
    draw_rows,
    label_x_axis,
    point_area,
    shade,
    use_asinh_if_needed,
)
from pysiqr._results.plots.data import (
    IndexAxis,
    PlotOptions,
    PlottedFit,
    PlottedTerm,
    capitalise,
    central_fit,
    describe_estimand,
    has_room_for_bands,
    rescale_to,
    shown_levels,
)
from pysiqr._results.response_models import paper_band
from pysiqr._results.row_values import PlottedRows

_SCALES = {"identity": "", "logit": "log odds of ", "log": "log mean of "}
_ARROWHEAD = 2  # times a point's area, since it is only an outline
_BAND_POINTS = 40  # of a prediction interval
_FAN_ALPHA = 0.45  # of all bands together, where they overlap at the centre
_THIN, _THICK = 0.8, 2.0  # the widths of a curve, and of the central one
_LABEL_GAP = 0.035  # of the axes' height
_LABEL_OFFSET, _LABEL_MARGIN = (3, 0), 0.06  # in points; and the share of the axis left free for them


class _Panel(NamedTuple):
    """One panel: the `axis_fit` whose `term` gives its axis and points, and its `curves` as (position of fit, term)."""

    axis_fit: PlottedFit
    term: int
    curves: list[tuple[int, int]]


def draw_links(canvas: Canvas, fits: Sequence[PlottedFit], options: PlotOptions) -> Captions:
    """Draw a panel for each term. Levels that share its index share the panel; otherwise each has its own."""
    central, colors = central_fit(fits), curve_colors(options.color, len(fits))
    count = len(central.terms)
    if options.term is not None and options.term >= count:
        raise ValueError(f"term must be below {count}, the number of links and smooth terms; got {options.term}.")
    levels, note = shown_levels(fits)
    panels = [
        panel
        for k in (range(count) if options.term is None else [options.term])
        for panel in _panels(fits, central, k, levels)
    ]
    band = options.band_kind(central.has_other_terms and has_room_for_bands(fits))
    on_one_scale = not any(panel.axis_fit.terms[panel.term].is_coefficient for panel in panels)
    axes = canvas.panels(len(panels), sharey=on_one_scale)
    may_rescale = options.data_points and on_one_scale and not central.is_r_method
    scale = use_asinh_if_needed(axes[0], "y", central.terms[options.term or 0].partial) if may_rescale else ""
    for ax, (axis_fit, k, curves) in zip(axes, panels, strict=True):
        axis = axis_fit.axis(k)
        label_x_axis(ax, axis.label, axis.clock)
        term, smooth = axis_fit.terms[k], axis_fit.smooth(k)
        if len(curves) == 1 < len(fits):
            ax.set_title(axis_fit.label, fontsize="medium")
        elif smooth and smooth.by and len(panels) > 1:
            ax.set_title("Coefficient of " * term.is_coefficient + smooth.by, fontsize="medium", parse_math=False)
        if options.data_points and not term.is_coefficient:
            _draw_observed(ax, axis.x, term, axis_fit.rows, options.point_color, len(panels) > 1)
        if axis_fit is central and k == 0 and options.prediction_interval is not None:
            _draw_prediction_band(ax, axis, central, options.prediction_interval, options.band_color or "tab:blue")
        for level, position in curves:
            _draw_term(ax, axis, fits[level], position, colors[level], band, options)
            if position == 0 and options.bootstrap_interval:
                dashes = options.band_color or (colors[level] if len(fits) > 1 else "blue")
                _draw_bootstrap_band(ax, axis, fits[level], dashes, options)
    marks_censoring = options.data_points and central.rows.censored is not None
    sizes = [len(panel.curves) for panel in panels]
    if max(sizes) > 1 or options.prediction_interval is not None or marks_censoring:
        canvas.level_key([fit.tau for fit in fits], colors)
    note = note if min(sizes) == 1 else ""
    if central.is_r_method:
        return Captions(f"Fitted Quantile Plot{note}", None, "Predicted Y")
    title = capitalise(describe_estimand(fits)) + note + (f"\n{options.percent} {band} band" if band else "")
    response = central.record.coding.response
    if len(panels) == 1 and (smooth := central.smooth(panels[0].term)) and smooth.by:
        label = f"{response} (partial), {smooth.by}" if on_one_scale else f"Coefficient of {smooth.by}"
        return Captions(title, None, label)
    partial = f"{_SCALES[central.model.response]}{response} (partial)"
    return Captions(title, None, (partial if central.has_other_terms else response) + scale)


def _panels(fits: Sequence[PlottedFit], central: PlottedFit, k: int, levels: list[int]) -> list[_Panel]:
    """Lay out the counterparts of the central fit's term k. Only the given `levels` can have a panel of their own."""
    curves = [(level, j) for level, fit in enumerate(fits) if (j := _matching_term(fit, central, k)) is not None]
    shared = [(level, j) for level, j in curves if fits[level].shares_axis(j, central, k)]
    return [
        _Panel(fits[level], j, shared if fits[level] is central else [(level, j)])
        for level, j in curves
        if fits[level] is central or (level in levels and (level, j) not in shared)
    ]


def _matching_term(fit: PlottedFit, central: PlottedFit, k: int) -> int | None:
    """Find a fit's counterpart of the central fit's term k. Each level orders its indices by its own importance."""
    if fit is central:
        return k
    target = central.terms[k]
    if not target.is_index:  # every level has the same smooth terms, after its indices
        return k + len(fit.terms) - len(central.terms)

    def closeness(j: int) -> float:
        index = fit.terms[j].index
        return float(rescale_to(index, index, target.index) @ target.index)  # rises with the correlation's size

    alike = [j for j, term in enumerate(fit.terms) if term.is_index]
    return max(alike, key=closeness, default=None)


def _draw_term(
    ax: Axes, axis: IndexAxis, fit: PlottedFit, k: int, color: Any, band: BandKind | None, options: PlotOptions
) -> None:
    """Draw the curve of term k, with any confidence band."""
    term = fit.terms[k]
    grid = term.link.grid()
    if not term.index.any():  # nothing was selected at this level, so its fit is flat along the whole axis
        ax.axhline(term.link.value(grid)[0] + term.shift, color=color, label=fit.label, zorder=3)
        return
    grid = grid if isinstance(term.applies_to, slice) else grid[_within_range(grid, term.index[term.applies_to])]
    curve = axis.curves(term.index, grid, term.link.value(grid) + term.shift)
    ax.plot(*curve, color=color, label=fit.label, zorder=3)
    if band:
        table = fit.result.link_band(options.level, band == "simultaneous", k)
        table = table if isinstance(term.applies_to, slice) else table[_within_range(table["index"].to_numpy(), grid)]
        u, lower, upper = table[["index", "lower", "upper"]].to_numpy().T
        shift = 0.0 if term.is_coefficient else term.shift  # a coefficient's band already has it
        x, lower, upper = axis.curves(term.index, u, lower + shift, upper + shift)
        shade(ax, x, lower, upper, options.band_color or color)


def _within_range(points: Floats, values: Floats) -> np.ndarray:
    """Mark the sorted points within the range of some values, and the next one at each end."""
    first, last = points.searchsorted(values.min(), "right") - 1, points.searchsorted(values.max())
    return (first <= np.arange(len(points))) & (np.arange(len(points)) <= last)


def _draw_bootstrap_band(ax: Axes, axis: IndexAxis, fit: PlottedFit, color: Any, options: PlotOptions) -> None:
    term = fit.terms[0]
    table = fit.result.bootstrap_band(options.seed, options.n_boot).sort_values("index", kind="stable")
    band = np.column_stack([table["index"], table["upper"] - table["fit"]])
    u, margin = np.vstack([thin(band[:-1], MAX_POINTS), band[-1]]).T.copy()
    centre = term.link.value(u) + term.shift  # the table's own centre includes each row's other terms
    x, *ends = axis.curves(term.index, u, centre - margin, centre + margin)
    ax.plot(x, np.column_stack(ends), color=color, linestyle="--", linewidth=1, zorder=2)


def _draw_prediction_band(ax: Axes, axis: IndexAxis, fit: PlottedFit, level: float, color: Any) -> None:
    record = fit.record
    if record.function == "lqr_index":  # two links, along a direction of their own
        band = paper_band(record, level)
        announce(band.warnings + tail_warnings((1 - level) / 2, record.n_obs))
        index, u = project(record.design.X, band.beta), np.union1d(band.lower.knots, band.upper.knots)
        lower, upper = band.at(u)
    else:  # the rows' intervals, averaged in short stretches of the index, since their widths follow another one
        index, u = fit.terms[0].index, fit.model.indexes(record.sample.X)[0]
        stretch = np.rint(np.interp(u, (u.min(), u.max()), (0, _BAND_POINTS - 1)))
        rows = pd.DataFrame(np.column_stack([u, at_training_rows(record, record.sample).interval(level)]))
        u, lower, upper = rows.groupby(stretch).mean().to_numpy().T
    x, lower, upper = axis.curves(index, u, lower, upper)
    shade(ax, x, lower, upper, color, f"{100 * level:g}% prediction interval")


def _draw_observed(ax: Axes, x: Floats, term: PlottedTerm, rows: PlottedRows, color: Any, small: bool) -> None:
    """Draw a term's rows. A censored one is an arrowhead, since its true value lies somewhere above."""
    applies_to = np.arange(len(x))[term.applies_to]
    seen = applies_to if rows.censored is None else applies_to[~rows.censored[applies_to]]
    draw_rows(ax, x[seen], term.partial[seen], None if rows.weights is None else rows.weights[seen], color, small)
    if rows.censored is not None:
        marked = applies_to[rows.censored[applies_to]]
        marked, area = (
            marked[spread_positions(len(marked), MAX_POINTS)],
            _ARROWHEAD * point_area(len(applies_to), small),
        )
        y = term.partial[marked]
        ax.scatter(x[marked], y, area, "tab:blue", marker="2", alpha=POINT_ALPHA, linewidths=0.7, label="censored")


def draw_centiles(canvas: Canvas, fits: Sequence[PlottedFit], options: PlotOptions) -> Captions:
    """Draw the curves as ``predict`` gives them, and shade between each and its opposite."""
    central = central_fit(fits)
    _require_one_axis(fits, central)
    ax, axis, term = canvas.single(), central.axis(0), central.terms[0]
    label_x_axis(ax, axis.label, axis.clock)
    scale = use_asinh_if_needed(ax, "y", term.partial) if options.data_points else ""
    if options.data_points:
        draw_rows(ax, axis.x, term.partial, central.rows.weights, options.point_color, small=True)
    grid = np.unique(np.concatenate([fit.terms[0].link.grid() for fit in fits]))
    x, *curves = axis.curves(term.index, grid, *np.sort([fit.terms[0].link.value(grid) for fit in fits], axis=0))
    colors, pairs = curve_colors("tab:blue" if options.color is None else options.color, len(fits)), len(fits) // 2
    for k in range(pairs):
        fill = options.band_color or colors[pairs]
        ax.fill_between(x, curves[k], curves[-1 - k], color=fill, alpha=_FAN_ALPHA / (pairs + 1), linewidth=0)
    for fit, curve, color in zip(fits, curves, colors, strict=True):
        ax.plot(x, curve, color=color, linewidth=_THICK if fit is central else _THIN, label=fit.label, zorder=3)
    ax.margins(x=_LABEL_MARGIN)
    _label_centiles(ax, float(x[-1]), np.array(curves)[:, -1], [fit.tau or 0.0 for fit in fits], central.tau or 0.0)
    response = central.record.coding.response
    return Captions(f"Centiles of {response}", None, response + scale)


def _require_one_axis(fits: Sequence[PlottedFit], central: PlottedFit) -> None:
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


def _label_centiles(ax: Axes, x: float, heights: Floats, taus: list[float], centre: float) -> None:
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
