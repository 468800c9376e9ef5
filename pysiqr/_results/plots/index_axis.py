"""The horizontal axis of a link, which fits of several levels may share."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from pysiqr._inputs.times import Clock
from pysiqr._inputs.variables import clock_of_column, labels_of
from pysiqr._numerics.arrays import Floats
from pysiqr._results.plots.data import PlotData, aligned, outline, same_index, sources, transformed_covariate

_LONGEST_LABEL = 36  # characters that fit under a small panel
_CURVE_POINTS = 1000
_DATE_TICKS = 3, 7  # the fewest and the most


def on_axis(days: Floats, clock: Clock | None) -> Floats:
    """Return where values lie on an axis. For dates that is in matplotlib's days."""
    return days if clock is None or clock.is_duration else days + date2num(np.datetime64(0, "D"))


def mark_axis(ax: Axes, label: str, clock: Clock | None) -> None:
    """Label a horizontal axis, and tick it in dates if it holds them."""
    ax.set_xlabel(f"{label} (days)" if clock is not None and clock.is_duration else label, parse_math=False)
    if clock is not None and not clock.is_duration:
        zone = clock.at(np.zeros(1)).tz
        locator = AutoDateLocator(zone, *_DATE_TICKS)
        ax.xaxis_date(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))


@dataclass(frozen=True)
class IndexAxis:
    """An axis on which the rows lie at `x`: along an index or, if `is_covariate`, the one variable behind it."""

    x: Floats
    label: str
    is_covariate: bool = False
    clock: Clock | None = None

    def mark(self, ax: Axes) -> None:
        """Label and tick this axis."""
        mark_axis(ax, self.label, self.clock)

    def curves(self, index: Floats, u: Floats, *values: Floats) -> list[Floats]:
        """Place curves given at the sorted points `u` of an index. Return their positions, then each of them."""
        if not self.is_covariate:
            return [aligned(u, index, self.x), *values]
        kept = outline(self.x, _CURVE_POINTS)
        return [self.x[kept], *(np.interp(index[kept], u, curve) for curve in values)]


def axis_of(fit: PlotData, k: int) -> IndexAxis:
    """Return the axis for a fit's term k."""
    record, component, index = fit.record, fit.predictor.terms[k], fit.rows.indexes[k]
    if fit.like_r:
        return IndexAxis(index, "Single Index")
    smooth = fit.smooth(k)
    if (covariate := fit.rows.covariate) is not None and not (smooth and smooth.options.ends):
        name = str(transformed_covariate(fit.predictor, record.coding))
        return IndexAxis(on_axis(covariate.data, covariate.clock), name, True, covariate.clock)
    columns = np.flatnonzero(component.beta).tolist()
    if not columns:
        raise ValueError('Nothing was selected or n_indices is 0, so this fit has no link to draw. Use kind="effects".')
    if len(columns) == 1:
        clock = clock_of_column(fit.record.sample, columns[0])
        label = smooth.variable if smooth else record.label(labels_of(record.coding)[columns[0]])
        return IndexAxis(on_axis(index, clock), label, clock=clock)
    name = f"Index {k + 1}" if sum(each.is_index for each in fit.predictor.terms) > 1 else "Index"
    variables = [record.label(source) for source in sources(component, record.coding)]
    label = f"{name} of {', '.join(variables)}"
    return IndexAxis(index, label if len(label) <= _LONGEST_LABEL else f"{name} of {len(variables)} variables")


def shares_axis(fit: PlotData, j: int, other: PlotData, k: int) -> bool:
    """Tell whether one fit's term j is a curve along the axis of another's term k."""
    if fit.rows.covariate is not None and other.rows.covariate is not None:
        return np.array_equal(fit.rows.covariate.data, other.rows.covariate.data)
    index = fit.rows.indexes[j]
    return not index.any() or same_index(index, other.rows.indexes[k])  # where nothing was selected, the fit is flat
