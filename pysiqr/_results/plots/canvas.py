"""How things are drawn: axes and panels, their scales and keys, the rows, and estimates with their intervals."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap, ListedColormap, is_color_like, to_rgba
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator, StrMethodFormatter

from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats, thin
from pysiqr._results.formatting import number_format

REFERENCE_LINE: dict[str, Any] = {"color": "grey", "linewidth": 0.8}
MOST_PANELS, MOST_FOREST_ROWS = 12, 30  # unless the user names more
MAX_POINTS = 10_000  # more rows than this are drawn as a density
POINT_ALPHA = 0.6
_BAND_ALPHA = 0.2
_PANEL_INCHES, _MARGIN_INCHES = (3.0, 2.4), 0.8
_FOREST_WIDTH, _ROW_HEIGHT, _FOREST_MARGIN, _LETTER_WIDTH = 6.5, 0.25, 1.6, 0.08  # inches
_PANEL_TICKS, _DATE_TICKS = 5, (3, 7)  # the latter are the fewest and the most
_MOST_IN_LEGEND, _MOST_KEY_TICKS = 7, 10  # more levels get a colour bar
_MOST_NAMED_TICKS, _TICK_LETTERS, _LETTERS_ACROSS = 12, 16, 28  # that fit under a small panel
_LAST_COLOR = 0.8  # the colour map ends in a yellow that is hard to see on white
_BULK, _LEAST_FILLED = (0.1, 0.9), 1 / 12  # an axis is rescaled if the rows between these quantiles fill less of it
_MOST_POWERS = 4  # of ten that are ticked, on each side of zero
_SD_PER_MEDIAN_SIZE = 1.48  # of normal residuals
_MARGIN = 0.04  # of the axis, at each end
_MAX_LARGE_POINTS = 1000
_LARGE_POINT, _SMALL_POINT = 14, 4  # areas, in points squared
_WEIGHTED_AREAS = 0.2, 6.0  # the least and the most, as multiples of the average row's
_CELLS, _FAINTEST_CELL = 80, 0.15  # of a density: its cells across, and the opacity of the emptiest
_DIGITS = 3


class Captions(NamedTuple):
    """A plot's default labels. With `x` None, each panel keeps its own."""

    title: str
    x: str | None
    y: str


class Canvas:
    """The user's axes or, once something is drawn, those of a new figure."""

    def __init__(self, ax: Axes | None) -> None:
        self._given = ax
        self._figure: Figure | None = None
        self._columns = 1
        self.axes: list[Axes] = []

    def _new_figure(self, inches: tuple[float, float] | None) -> Figure:
        import matplotlib.pyplot as plt  # a user who passes axes may not want pyplot's global state

        self._figure = plt.figure(figsize=inches, layout="constrained")
        return self._figure

    def single(self, inches: tuple[float, float] | None = None) -> Axes:
        """Return one axes. A new figure has this size."""
        self.axes = [self._given or self._new_figure(inches).add_subplot()]
        return self.axes[0]

    def panels(self, count: int, sharey: bool = False) -> list[Axes]:
        """Return a grid of panels. The user's axes become the first, and the grid fills the place they had."""
        if count == 1:
            return [self.single()]
        self._columns = columns = count if count <= 3 else math.ceil(math.sqrt(count))  # up to three go in a row
        rows = math.ceil(count / columns)
        if self._given is None:
            width, height = np.multiply(_PANEL_INCHES, (columns, rows)) + _MARGIN_INCHES
            figure = self._new_figure((width, height))
            grid: Any = figure.add_gridspec(rows, columns)
            first = figure.add_subplot(grid[0])
        elif (place := self._given.get_subplotspec()) is not None:
            first, grid = self._given, place.subgridspec(rows, columns)
            first.set_subplotspec(grid[0])
        else:
            raise ValueError(
                f"This plot has {count} panels, and ax is not a subplot that could be divided. "
                "Leave ax out, or choose one panel with term= or variables=."
            )
        self.axes = [first]
        self.axes += [first.figure.add_subplot(grid[k], sharey=first if sharey else None) for k in range(1, count)]
        for ax in self.axes:
            ax.xaxis.set_major_locator(MaxNLocator(_PANEL_TICKS, steps=[1, 2, 5, 10]))
        return self.axes

    def level_key(self, taus: Sequence[float | None], colors: Sequence[Any], outside: bool = False) -> None:
        """Say which colour is which level: in a legend or, for many, in a colour bar."""
        if len(taus) <= _MOST_IN_LEGEND:
            self.legend(outside or len(self.axes) > 1)
            return
        scale = ScalarMappable(BoundaryNorm(np.arange(len(taus) + 1) - 0.5, len(taus)), ListedColormap(colors))
        bar = self.axes[0].figure.colorbar(scale, ax=self.axes)
        bar.set_label("τ", rotation=0)
        ticks = range(0, len(taus), math.ceil(len(taus) / _MOST_KEY_TICKS))
        bar.set_ticks(list(ticks), labels=[f"{taus[k]:g}" for k in ticks])
        bar.minorticks_off()

    def legend(self, outside: bool) -> None:
        """List whatever has a label in any panel, as plain text; if `outside`, to the right of the first row."""
        drawn = {label: each for ax in self.axes for each, label in zip(*ax.get_legend_handles_labels(), strict=True)}
        place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if outside else {}
        for text in self.axes[self._columns - 1].legend(drawn.values(), drawn.keys(), **place).get_texts():
            text.set(text=text.get_text().strip(), parse_math=False)

    def label(
        self, default: Captions, title: str | None = None, xlabel: str | None = None, ylabel: str | None = None
    ) -> Axes:
        """Set the user's labels or else the plot's own, as plain text. Return the first axes."""
        heading = default.title if title is None else title
        if len(self.axes) > 1 and self._figure is not None:
            self._figure.suptitle(heading, parse_math=False)
        elif len(self.axes) == 1:
            self.axes[0].set_title(heading, parse_math=False)
        elif title is not None:  # the user's figure may have a title of its own, so it goes over the first panel's
            self.axes[0].set_title(f"{title}\n{self.axes[0].get_title()}".strip(), parse_math=False)
        if (x := default.x if xlabel is None else xlabel) is not None:
            for ax in self.axes[-self._columns :] if default.x is not None else self.axes:
                ax.set_xlabel(x, parse_math=False)
        for ax in self.axes[:: self._columns]:
            ax.set_ylabel(default.y if ylabel is None else ylabel, parse_math=False)
        return self.axes[0]


# Axes


def to_axis(days: Floats, clock: Clock | None) -> Floats:
    """Return where values lie on an axis: dates move from days since 1970 to matplotlib's epoch."""
    return days if clock is None or clock.is_duration else days + date2num(np.datetime64(0, "D"))


def label_x_axis(ax: Axes, label: str, clock: Clock | None) -> None:
    """Label a horizontal axis, and tick it in dates if it holds them."""
    ax.set_xlabel(f"{label} (days)" if clock is not None and clock.is_duration else label, parse_math=False)
    if clock is not None and not clock.is_duration:
        zone = clock.at(np.zeros(1)).tz
        locator = AutoDateLocator(zone, *_DATE_TICKS)
        ax.xaxis_date(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))


def name_x_ticks(ax: Axes, names: Sequence[str]) -> None:
    """Name the positions 0, 1, 2, … of a horizontal axis, unless they are too many to read."""
    ax.set_xlim(-0.5, len(names) - 0.5)
    short = [name[:_TICK_LETTERS] for name in names] if len(names) <= _MOST_NAMED_TICKS else []
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len("  ".join(short)) > _LETTERS_ACROSS else {}
    ax.set_xticks(range(len(short)), short, parse_math=False, **slant)


def use_asinh_if_needed(ax: Axes, which: str, values: Floats) -> str:
    """If the values need it, make the "x" or "y" axis linear near zero and logarithmic beyond.

    Call this before drawing. It returns a note for the axis's label.
    """
    finite = values[np.isfinite(values)]
    low, high, sample = finite.min(), finite.max(), thin(finite)
    bulk, sizes = np.quantile(sample, _BULK), np.abs(sample[sample != 0])
    # A logarithm does nothing for values that lie far from zero, beside their range.
    if (
        not len(sizes)
        or np.ptp(bulk) >= _LEAST_FILLED * (high - low)
        or np.median(sizes) >= _LEAST_FILLED * (high - low)
    ):
        return ""
    first, last = np.floor(np.log10([np.median(sizes), max(-low, high)]))
    width = 10.0**first / 2
    if bulk[0] < 0 < bulk[1]:  # a linear part under their spread would open a gap in the middle of residuals
        width = _SD_PER_MEDIAN_SIZE * np.median(sizes)
        first = np.round(np.log10(width))
    powers = 10.0 ** np.arange(first, last + 1, np.ceil(max(last - first + 1, 1) / _MOST_POWERS))
    axis = getattr(ax, f"{which}axis")
    getattr(ax, f"set_{which}scale")("asinh", linear_width=width)
    axis.set_major_locator(FixedLocator([*-powers[::-1], 0, *powers]))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())
    getattr(ax, f"set_{which}margin")(_MARGIN)
    return " (log-like scale)"


# Estimates and rows


def curve_colors(color: Any, count: int) -> list[Any]:
    """Return a colour for each of `count` curves."""
    if color is None:
        return ["red"] if count == 1 else list(colormaps["plasma"](np.linspace(0, _LAST_COLOR, count)))
    colors = [color] * count if is_color_like(color) else list(color)
    if len(colors) != count or not all(map(is_color_like, colors)):
        raise ValueError(f"color must be one colour, or a list of {count}; got {color!r}.")
    return colors


def shade(ax: Axes, x: Floats, lower: Floats, upper: Floats, color: Any, label: str | None = None) -> None:
    """Shade a band."""
    ax.fill_between(x, lower, upper, color=color, alpha=_BAND_ALPHA, linewidth=0, label=label)


def draw_estimates(
    ax: Axes,
    x: Any,
    table: pd.DataFrame,
    style: str,
    color: Any,
    has_intervals: bool,
    label: str | None = None,
    band_color: Any = None,
    bars: bool = False,
) -> None:
    """Draw a table's ``estimate`` in one of matplotlib's styles, such as "o-", and intervals as a band or `bars`."""
    x, (estimate, lower, upper) = np.asarray(x), table[["estimate", "lower", "upper"]].to_numpy(np.float64).T
    (line,) = ax.plot(x, estimate, style, markersize=4, color=color, label=label)
    if has_intervals and len(x) > 1 and not bars:
        shade(ax, x, lower, upper, band_color or line.get_color())
    elif has_intervals:
        ax.vlines(x, lower, upper, colors=[line.get_color()])


def draw_forest(canvas: Canvas, names: Sequence[str], table: pd.DataFrame, color: Any, has_intervals: bool) -> None:
    """Draw an estimate on each line. Print the numbers too, since an effect per small unit is a dot on zero."""
    ax = canvas.single(forest_inches(names))
    (dots,) = ax.plot(table["estimate"].to_numpy(), range(len(names)), "o", markersize=4, color=color)
    if has_intervals:
        ax.hlines(range(len(names)), table["lower"], table["upper"], colors=[dots.get_color()])
    name_y_ticks(ax, names)
    for k, (estimate, lower, upper) in enumerate(table[["estimate", "lower", "upper"]].to_numpy()):
        text = estimate_text(estimate, lower, upper) if has_intervals else estimate_text(estimate)
        ax.annotate(text, (1, k), (6, 0), ("axes fraction", "data"), "offset points", va="center", fontsize="small")


def forest_inches(names: Sequence[str], lines_each: float = 1) -> tuple[float, float]:
    """Return the size of a figure with these names down its side."""
    return _FOREST_WIDTH + _LETTER_WIDTH * max(map(len, names)), _FOREST_MARGIN + _ROW_HEIGHT * lines_each * len(names)


def name_y_ticks(ax: Axes, names: Sequence[str]) -> None:
    """Name the positions 0, 1, 2, … of a vertical axis from the top down, and mark zero on the other."""
    ax.axvline(0, **REFERENCE_LINE)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)


def estimate_text(estimate: float, lower: float = math.nan, upper: float = math.nan) -> str:
    """Write an estimate, and any interval."""
    style = number_format(estimate, (upper - lower) / 2, _DIGITS)
    interval = "" if math.isnan(lower) else f" [{lower:{style}}, {upper:{style}}]"
    return f"{estimate:{style}}{interval}".replace("-", "−")


def point_area(n: int, small: bool) -> float:
    """Return the area of a point among n, which are `small` in a panel."""
    return _SMALL_POINT if small or n > _MAX_LARGE_POINTS else _LARGE_POINT


def draw_rows(ax: Axes, x: Floats, y: Floats, weights: Floats | None, color: Any, small: bool) -> None:
    """Draw the rows as points whose areas follow their weights or, if they are many, as a density."""
    if len(x) <= MAX_POINTS:
        area = point_area(len(x), small)
        areas = area if weights is None else area * (weights / weights.mean()).clip(*_WEIGHTED_AREAS)
        ax.scatter(x, y, s=areas, color=color, alpha=POINT_ALPHA, linewidths=0)
    else:
        shades = LinearSegmentedColormap.from_list("rows", [to_rgba(color, _FAINTEST_CELL), to_rgba(color, 1.0)])
        edges = _even_edges(ax.xaxis, x), _even_edges(ax.yaxis, y)
        density = np.ma.masked_equal(np.histogram2d(x, y, edges, weights=weights)[0].T, 0)
        mesh = ax.pcolormesh(*edges, density, cmap=shades, norm="log", rasterized=True)
        mesh.sticky_edges.x.clear()  # so that the axes keep their margins
        mesh.sticky_edges.y.clear()


def _even_edges(axis: Axis, values: Floats) -> Floats:
    """Cut the range of some values into cells that look equally wide on an axis."""
    scale = axis.get_transform()
    low, high = np.array([values.min(), values.max()]) + (0.0 if np.ptp(values) else np.array([-0.5, 0.5]))
    first, last = scale.transform(np.array([low, high]))
    edges = scale.inverted().transform(np.linspace(first, last, _CELLS + 1))
    return np.concatenate([[low], edges[1:-1], [high]])
