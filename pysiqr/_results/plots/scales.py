"""Axes that stay legible where a few far values would crush the rest, as in medical spending."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter

from pysiqr._numerics.arrays import Floats, thin

_BULK, _CRUSHED = (0.1, 0.9), 1 / 12  # the rows between these quantiles are crushed on this share of an axis, or less
_MOST_TICKS = 4  # on each side of zero
_MARGIN = 0.04  # of the axis, at each end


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
