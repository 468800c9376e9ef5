"""What the kinds of plot share: options, words, colours, the choice of variables, and the scales of axes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter

from pysiqr._inputs.messages import listing
from pysiqr._numerics.arrays import Floats, thin
from pysiqr._results.plots.data import BandKind, PlotData
from pysiqr._results.record import Fit

SHADING_ALPHA = 0.2
REFERENCE_LINE: dict[str, Any] = {"color": "grey", "linewidth": 0.8}
LEGEND_AT_RIGHT: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
MOST_PANELS = 12  # unless the user names more
TITLE_LETTERS = 30  # that fit over a small panel
_MOST_NAMED_TICKS, _TICK_LETTERS, _LETTERS_ACROSS = 12, 16, 28  # that fit under one
_MOST_BANDS = 5  # more would hide each other, so they are drawn only on request
_LAST_COLOR = 0.8  # the colour map ends in a yellow that is hard to see on white
_BULK, _CRUSHED = (0.1, 0.9), 1 / 12  # the rows between these quantiles are crushed on this share of an axis, or less
_MOST_TICKS = 4  # on each side of zero
_MARGIN = 0.04  # of the axis, at each end


@dataclass(frozen=True, kw_only=True)
class PlotOptions:
    """The keywords of ``pysiqr.plot`` that say what to draw, and in which colours."""

    data_points: bool
    bootstrap_interval: bool
    seed: int | None
    prediction_interval: float | None
    n_boot: int
    color: Any
    point_color: Any
    band_color: Any
    band: BandKind | bool | None
    level: float
    variables: list[Any] | None
    term: int | None
    by: Any
    at: Mapping[Any, Any] | None

    def band_or(self, default: bool) -> BandKind | None:
        """Return the kind of confidence band to draw, if any."""
        band = default if self.band is None else self.band
        return band if isinstance(band, str) else "pointwise" if band else None

    @property
    def percent(self) -> str:
        """The confidence level, for a label."""
        return f"{100 * self.level:g}%"


class Captions(NamedTuple):
    """A plot's default labels. With `x` None, each panel keeps its own."""

    title: str
    x: str | None
    y: str


def central_fit(fits: Sequence[PlotData]) -> PlotData:
    """Return the fit whose level is nearest the median."""
    return min(fits, key=lambda fit: 0.0 if fit.tau is None else abs(fit.tau - 0.5))


def shown_levels(fits: Sequence[PlotData]) -> tuple[list[int], str]:
    """Return the positions of the levels that get a panel each, and a note for the title if those are not all."""
    central = [fit is central_fit(fits) for fit in fits].index(True)
    spread = np.linspace(0, len(fits) - 1, min(len(fits), MOST_PANELS)).round().astype(np.int64)
    spread[np.abs(spread - central).argmin()] = central
    return spread.tolist(), "" if len(spread) == len(fits) else f" ({len(spread)} of {len(fits)} levels)"


def have_errors(fits: Sequence[PlotData]) -> bool:
    """Tell whether every fit has standard errors."""
    return all(fit.record.has_errors for fit in fits)


def suits_bands(fits: Sequence[PlotData]) -> bool:
    """Tell whether every fit's curve can have a confidence band without crowding the plot."""
    return have_errors(fits) and len(fits) <= _MOST_BANDS


def level_label(fit: PlotData) -> str:
    """Name a fit in a legend."""
    return "fit" if fit.tau is None else f"τ = {fit.tau:g}"


def subject(fits: Sequence[PlotData], is_averaged: bool = False) -> str:
    """Say what was estimated, for a title. A quantile that `is_averaged` could pass for the population's."""
    response, quantile = fits[0].record.coding.response, "conditional quantile" if is_averaged else "quantile"
    if len(fits) > 1:
        return f"{quantile}s of {response}"
    return f"mean of {response}" if fits[0].tau is None else f"{quantile} of {response} at {level_label(fits[0])}"


def sentence(text: str) -> str:
    """Capitalise the first letter alone, since a variable's name may follow."""
    return text[:1].upper() + text[1:]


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
    ax.fill_between(x, lower, upper, color=color, alpha=SHADING_ALPHA, linewidth=0, label=label)


def name_ticks(ax: Axes, names: Sequence[str]) -> None:
    """Name the positions 0, 1, 2, … of a horizontal axis, unless they are too many to read."""
    ax.set_xlim(-0.5, len(names) - 0.5)
    short = [name[:_TICK_LETTERS] for name in names] if len(names) <= _MOST_NAMED_TICKS else []
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len("  ".join(short)) > _LETTERS_ACROSS else {}
    ax.set_xticks(range(len(short)), short, parse_math=False, **slant)


def zero_line(ax: Axes) -> None:
    """Mark the value that means no effect."""
    ax.axhline(0, **REFERENCE_LINE)


def select(record: Fit, importance: pd.Series, asked: Sequence[Any] | None, most: int) -> tuple[list[Any], str]:
    """Return the names to draw, and words for the title if some are left out.

    They are those `asked` for, where a factor stands for its levels. By default they are the `most`
    important ones in the model's order, without fixed effects; of equal ones, the first.
    """
    known = importance.index
    if asked is not None:
        return list(dict.fromkeys(row for name in asked for row in _rows_of(record, name, known))), ""
    listed = record.without_fixed_effects(importance)[0]
    listed = listed if len(listed) else importance
    kept = np.sort(np.argsort(-listed.fillna(0).to_numpy(), kind="stable")[:most])
    return list(listed.index[kept]), f" ({len(kept)} of {len(known)} shown)" if len(kept) < len(known) else ""


def _rows_of(record: Fit, name: Any, known: pd.Index) -> list[Any]:
    formula = record.coding.formula
    rows = [row for row in known if name in (row, record.label(row))]
    for variable in formula.variables if formula and not rows else ():
        if name == variable.label or variable.columns == (name,):
            rows += [row for row in (variable.label, *variable.names) if row in known]
    if not rows:
        raise ValueError(f"variables holds {name!r}, which this plot cannot draw. It has {listing(known, 12)}.")
    return rows


def spread_out(ax: Axes, which: str, values: Floats) -> str:
    """If the values need it, make the "x" or "y" axis linear near zero and logarithmic beyond.

    Call this before drawing. It returns a note for the axis's label.
    """
    finite = values[np.isfinite(values)]
    low, high, sample = finite.min(), finite.max(), thin(finite)
    bulk, sizes = np.quantile(sample, _BULK), np.abs(sample[sample != 0])
    # A logarithm does nothing for values that lie far from zero, beside their range.
    if not len(sizes) or np.ptp(bulk) >= _CRUSHED * (high - low) or np.median(sizes) >= _CRUSHED * (high - low):
        return ""
    first, last = np.floor(np.log10([np.median(sizes), max(-low, high)]))
    powers = 10.0 ** np.arange(first, last + 1, np.ceil((last - first + 1) / _MOST_TICKS))
    axis = getattr(ax, f"{which}axis")
    getattr(ax, f"set_{which}scale")("asinh", linear_width=powers[0] / 2)
    axis.set_major_locator(FixedLocator([*-powers[::-1], 0, *powers]))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())
    getattr(ax, f"set_{which}margin")(_MARGIN)
    return " (log-like scale)"


def even_edges(ax: Axes, which: str, values: Floats, cells: int) -> Floats:
    """Cut the range of some values into cells that look equally wide on an axis."""
    scale = getattr(ax, f"{which}axis").get_transform()
    low, high = np.array([values.min(), values.max()]) + (0.0 if np.ptp(values) else np.array([-0.5, 0.5]))
    first, last = scale.transform(np.array([low, high]))
    edges = scale.inverted().transform(np.linspace(first, last, cells + 1))
    return np.concatenate([[low], edges[1:-1], [high]])
