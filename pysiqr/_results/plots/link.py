"""The rows, each link and smooth term, and their bands."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba

from pysiqr._numerics.arrays import Floats, spread_positions, thin
from pysiqr._results.plots.canvas import Canvas
from pysiqr._results.plots.common import (
    Captions,
    PlotOptions,
    central_fit,
    curve_colors,
    even_edges,
    level_label,
    sentence,
    shade,
    shown_levels,
    spread_out,
    subject,
    suits_bands,
)
from pysiqr._results.plots.data import BandKind, PlotData, PlottedRows, PlottedTerm, aligned
from pysiqr._results.plots.index_axis import IndexAxis, axis_of, shares_axis

MAX_POINTS = 10_000  # more rows than this are drawn as a density
MAX_LARGE_POINTS = 1000
_LARGE_POINT, _SMALL_POINT = 14, 4  # areas, in points squared
_POINT_ALPHA = 0.6
_CELLS, _FAINTEST_CELL = 80, 0.15  # of a density: its cells across, and the opacity of the emptiest
_SCALES = {"identity": "", "logit": "log odds of ", "log": "log mean of "}
_WEIGHTED_AREAS = 0.2, 6.0  # the least and the most, as multiples of the average row's


class _Panel(NamedTuple):
    """The fit and its term that give the axis and the points; and the level and term of each curve, by position."""

    leader: PlotData
    term: int
    curves: list[tuple[int, int]]


def draw_links(canvas: Canvas, fits: Sequence[PlotData], options: PlotOptions) -> Captions:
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
    band = options.band_or(central.has_other_terms and suits_bands(fits))
    on_one_scale = not any(panel.leader.terms[panel.term].is_coefficient for panel in panels)
    axes = canvas.panels(len(panels), sharey=on_one_scale)
    may_spread = options.data_points and on_one_scale and not central.like_r
    scale = spread_out(axes[0], "y", central.terms[0].partial) if may_spread else ""
    for ax, (leader, k, curves) in zip(axes, panels, strict=True):
        axis = axis_of(leader, k)
        axis.mark(ax)
        term, smooth = leader.terms[k], leader.smooth(k)
        if len(curves) == 1 < len(fits):
            ax.set_title(level_label(leader), fontsize="medium")
        elif smooth and smooth.by and len(panels) > 1:
            ax.set_title("Coefficient of " * term.is_coefficient + smooth.by, fontsize="medium", parse_math=False)
        if options.data_points and not term.is_coefficient:
            _draw_observed(ax, axis.x, term, leader.rows, options.point_color, len(panels) > 1)
        if leader is central and k == 0 and options.prediction_interval is not None:
            _draw_prediction_band(ax, axis, central, options.prediction_interval, options.band_color or "tab:blue")
        for level, position in curves:
            _draw_term(ax, axis, fits[level], position, colors[level], band, options)
            if position == 0 and options.bootstrap_interval:
                dashes = options.band_color or (colors[level] if len(fits) > 1 else "blue")
                _draw_bootstrap_band(ax, axis, fits[level], dashes, options)
    marks_censoring = options.data_points and central.rows.censored is not None
    sizes = [len(panel.curves) for panel in panels]
    if max(sizes) > 1 or options.prediction_interval is not None or marks_censoring:
        canvas.key(fits, colors)
    note = note if min(sizes) == 1 else ""
    if central.like_r:
        return Captions(f"Fitted Quantile Plot{note}", None, "Predicted Y")
    title = sentence(subject(fits)) + note + (f"\n{options.percent} {band} band" if band else "")
    response = central.record.coding.response
    if len(panels) == 1 and (smooth := central.smooth(panels[0].term)) and smooth.by:
        return Captions(
            title, None, f"{response} (partial), {smooth.by}" if on_one_scale else f"Coefficient of {smooth.by}"
        )
    partial = f"{_SCALES[central.predictor.response]}{response} (partial)"
    return Captions(title, None, (partial if central.has_other_terms else response) + scale)


def _panels(fits: Sequence[PlotData], central: PlotData, k: int, levels: list[int]) -> list[_Panel]:
    """Lay out the counterparts of the central fit's term k. Only the given `levels` can have a panel of their own."""
    curves = [(level, j) for level, fit in enumerate(fits) if (j := _matching_term(fit, central, k)) is not None]
    shared = [(level, j) for level, j in curves if shares_axis(fits[level], j, central, k)]
    return [
        _Panel(fits[level], j, shared if fits[level] is central else [(level, j)])
        for level, j in curves
        if fits[level] is central or (level in levels and (level, j) not in shared)
    ]


def _matching_term(fit: PlotData, central: PlotData, k: int) -> int | None:
    """Find a fit's counterpart of the central fit's term k. Each level orders its indices by its own importance."""
    if fit is central:
        return k
    target = central.terms[k]
    if not target.is_index:  # every level has the same smooth terms, after its indices
        return k + len(fit.terms) - len(central.terms)

    def closeness(j: int) -> float:
        index = fit.terms[j].index
        return float(aligned(index, index, target.index) @ target.index)  # rises with the correlation's size

    alike = [j for j, term in enumerate(fit.terms) if term.is_index]
    return max(alike, key=closeness, default=None)


def _draw_term(
    ax: Axes, axis: IndexAxis, fit: PlotData, k: int, color: Any, band: BandKind | None, options: PlotOptions
) -> None:
    term = fit.terms[k]
    grid = term.link.grid()
    if not term.index.any():  # nothing was selected at this level, so its fit is flat along the whole axis
        ax.axhline(term.link.value(grid)[0] + term.shift, color=color, label=level_label(fit), zorder=3)
        return
    grid = grid if isinstance(term.served, slice) else grid[_among(grid, term.index[term.served])]
    curve = axis.curves(term.index, grid, term.link.value(grid) + term.shift)
    ax.plot(*curve, color=color, label=level_label(fit), zorder=3)
    if band:
        table = fit.result.link_band(options.level, band == "simultaneous", k)
        table = table if isinstance(term.served, slice) else table[_among(table["index"].to_numpy(), grid)]
        u, lower, upper = table[["index", "lower", "upper"]].to_numpy().T
        shift = 0.0 if term.is_coefficient else term.shift  # a coefficient's band already has it
        x, lower, upper = axis.curves(term.index, u, lower + shift, upper + shift)
        shade(ax, x, lower, upper, options.band_color or color)


def _among(points: Floats, values: Floats) -> np.ndarray:
    """Mark the sorted points within the range of some values, and the next one at each end."""
    first, last = points.searchsorted(values.min(), "right") - 1, points.searchsorted(values.max())
    return (first <= np.arange(len(points))) & (np.arange(len(points)) <= last)


def _draw_bootstrap_band(ax: Axes, axis: IndexAxis, fit: PlotData, color: Any, options: PlotOptions) -> None:
    term, table = (
        fit.terms[0],
        fit.result.bootstrap_band(options.seed, options.n_boot).sort_values("index", kind="stable"),
    )
    band = np.column_stack([table["index"], table["upper"] - table["fit"]])
    u, margin = np.vstack([thin(band[:-1], MAX_POINTS), band[-1]]).T.copy()
    centre = term.link.value(u) + term.shift  # the table's own centre includes each row's other terms
    x, *ends = axis.curves(term.index, u, centre - margin, centre + margin)
    ax.plot(x, np.column_stack(ends), color=color, linestyle="--", linewidth=1, zorder=2)


def _draw_prediction_band(ax: Axes, axis: IndexAxis, fit: PlotData, level: float, color: Any) -> None:
    ribbon = fit.prediction_band(level)
    index = fit.terms[0].index if ribbon.index is None else ribbon.index
    x, lower, upper = axis.curves(index, ribbon.u, ribbon.lower, ribbon.upper)
    shade(ax, x, lower, upper, color, f"{100 * level:g}% prediction interval")


def _draw_observed(ax: Axes, x: Floats, term: PlottedTerm, rows: PlottedRows, color: Any, small: bool) -> None:
    """Draw a term's rows. A censored one is an arrowhead, since its true value lies somewhere above."""
    x, y, weights = (
        x[term.served],
        term.partial[term.served],
        None if rows.weights is None else rows.weights[term.served],
    )
    if rows.censored is None:
        draw_rows(ax, x, y, weights, color, small)
        return
    seen, marked = ~rows.censored[term.served], np.flatnonzero(rows.censored[term.served])
    marked = marked[spread_positions(len(marked), MAX_POINTS)]
    draw_rows(ax, x[seen], y[seen], None if weights is None else weights[seen], color, small)
    area = 2 * _SMALL_POINT if small or len(x) > MAX_LARGE_POINTS else _LARGE_POINT
    ax.scatter(x[marked], y[marked], area, "tab:blue", marker="2", alpha=_POINT_ALPHA, linewidths=0.7, label="censored")


def draw_rows(ax: Axes, x: Floats, y: Floats, weights: Floats | None, color: Any, small: bool) -> None:
    """Draw the rows as points whose areas follow their weights or, if they are many, as a density."""
    if len(x) <= MAX_POINTS:
        area = _SMALL_POINT if small or len(x) > MAX_LARGE_POINTS else _LARGE_POINT
        areas = area if weights is None else area * (weights / weights.mean()).clip(*_WEIGHTED_AREAS)
        ax.scatter(x, y, s=areas, color=color, alpha=_POINT_ALPHA, linewidths=0)
    else:
        shades = LinearSegmentedColormap.from_list("rows", [to_rgba(color, _FAINTEST_CELL), to_rgba(color, 1.0)])
        edges = even_edges(ax, "x", x, _CELLS), even_edges(ax, "y", y, _CELLS)
        density = np.ma.masked_equal(np.histogram2d(x, y, edges, weights=weights)[0].T, 0)
        mesh = ax.pcolormesh(*edges, density, cmap=shades, norm="log", rasterized=True)
        mesh.sticky_edges.x.clear()  # so that the axes keep their margins
        mesh.sticky_edges.y.clear()
