"""The axes of a plot: one, or a grid of panels, with their labels and their key."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pysiqr._results.plots.common import LEGEND_AT_RIGHT, Captions
from pysiqr._results.plots.data import PlotData

_PANEL_INCHES, _MARGIN_INCHES = (3.0, 2.4), 0.8
_PANEL_TICKS = 5
_MOST_IN_LEGEND = 7  # more levels get a colour bar
_MOST_KEY_TICKS = 10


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

    @property
    def right(self) -> Axes:
        """The last panel of the first row, beside which a legend goes."""
        return self.axes[self._columns - 1]

    def key(self, fits: Sequence[PlotData], colors: Sequence[Any], outside: bool = False) -> None:
        """Say which colour is which level: in a legend or, for many, in a colour bar."""
        if len(fits) > _MOST_IN_LEGEND:
            scale = ScalarMappable(BoundaryNorm(np.arange(len(fits) + 1) - 0.5, len(fits)), ListedColormap(colors))
            bar = self.axes[0].figure.colorbar(scale, ax=self.axes)
            bar.set_label("τ", rotation=0)
            ticks = range(0, len(fits), math.ceil(len(fits) / _MOST_KEY_TICKS))
            bar.set_ticks(list(ticks), labels=[f"{fits[k].tau:g}" for k in ticks])
            bar.minorticks_off()
        elif outside or len(self.axes) > 1:
            lines = {
                label: line for ax in self.axes for line, label in zip(*ax.get_legend_handles_labels(), strict=True)
            }
            self.right.legend(lines.values(), lines.keys(), **LEGEND_AT_RIGHT)
        else:
            self.axes[0].legend()

    def label(self, default: Captions, title: str | None, xlabel: str | None, ylabel: str | None) -> None:
        """Set the user's labels or else the plot's own, as plain text."""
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
