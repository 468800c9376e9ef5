"""The columns of an index: their coefficients, their weights, and the steps by which they were selected."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pysiqr._results.plots.canvas import (
    MOST_FOREST_ROWS,
    MOST_PANELS,
    REFERENCE_LINE,
    Canvas,
    Captions,
    curve_colors,
    draw_estimates,
    draw_forest,
    forest_inches,
    name_y_ticks,
)
from pysiqr._results.plots.data import (
    PlotOptions,
    PlottedFit,
    central_fit,
    choose_shown,
    describe_estimand,
    has_room_for_bands,
    orientation,
)
from pysiqr._results.statistics import rises_with_weights

_MOST_LINES = 10  # matplotlib's colours repeat after this many
_MOST_SLANTED = 12  # more names than this overlap along the bottom, so they go down the side
_BAR_SPACE, _BAR_ALPHA = 0.7, 0.4  # the levels share this part of the distance between two columns
_MOST_LINES_EACH = 3  # that one column's bars take together
_FEWEST_BARS = 4  # the axis has room for so many, or else a lone bar would fill it
_WIDTH, _STEP_HEIGHT, _MARGIN, _LEAST_HEIGHT = 6.4, 0.18, 1.3, 3.2  # in inches
_MOST_NAMED = 60  # steps in a figure of one path; more names would overlap
_MOST_NAMED_IN_PANEL = 16


def draw_coefficients(canvas: Canvas, fits: Sequence[PlottedFit], options: PlotOptions) -> Captions:
    """Draw each fit's first direction, with the sign that agrees with the central fit's."""
    central = central_fit(fits)
    record, most = central.record, MOST_FOREST_ROWS if len(fits) == 1 else _MOST_LINES
    if not record.coding.structure.indices:
        raise ValueError('This model has no index, so it has no direction to draw. Use kind="effects".')
    # A first coefficient that crosses zero flips a whole direction, which is no change of substance.
    is_signed = record.function == "rq"  # a line's slopes have signs of their own
    signs = [
        1.0 if fit is central or is_signed else orientation(fit.rows.indexes[0], central.rows.indexes[0])
        for fit in fits
    ]
    table = pd.DataFrame([sign * _direction(fit) for sign, fit in zip(signs, fits, strict=True)])
    sizes = table.abs().max()
    sizes = sizes[sizes > 0] if options.variables is None and sizes.any() else sizes
    shown, note = choose_shown(record, sizes, options.variables, most)
    beta, names, margins = table[shown].to_numpy(), [record.label(name) for name in shown], np.array(np.nan)
    title = "Coefficients" if is_signed else "Index Coefficients"
    if has_intervals := bool(options.band_kind(all(fit.record.has_errors for fit in fits))):
        margins = np.array(
            [np.ptp(fit.result.conf_int(options.level).loc[shown].to_numpy(), axis=1) / 2 for fit in fits]
        )
        title += f" with {options.percent} Intervals"
    ends = {"estimate": beta, "lower": beta - margins, "upper": beta + margins}

    if len(fits) == 1:
        rows = pd.DataFrame({name: values[0] for name, values in ends.items()})
        if len(names) > _MOST_SLANTED:
            draw_forest(canvas, names, rows, options.color, has_intervals)
            return Captions(title + note, "Coefficient", "")
        (ax := canvas.single()).axhline(0, **REFERENCE_LINE)
        draw_estimates(ax, range(len(names)), rows, "o", options.color, has_intervals, bars=True)
        ax.set_xticks(range(len(names)), names, rotation=30, ha="right", parse_math=False)
        return Captions(title + note, "", "Coefficient")

    (ax := canvas.single()).axhline(0, **REFERENCE_LINE)
    colors = [None] * len(names) if options.color is None else curve_colors(options.color, len(names))
    for k, (name, color) in enumerate(zip(names, colors, strict=True)):
        rows = pd.DataFrame({end: values[:, k] for end, values in ends.items()})
        # A legend would hide a label that starts with an underscore. It strips the space.
        draw_estimates(ax, [fit.tau for fit in fits], rows, "o-", color, has_intervals, f" {name}")
    canvas.legend(outside=True)
    return Captions(title + note, "τ", "Coefficient")


def _direction(fit: PlottedFit) -> pd.Series:
    """Return the coefficients without those of the linear terms."""
    coefficients = fit.result.to_frame()["beta"]
    return coefficients.iloc[: len(coefficients) - len(fit.result.linear)]


def draw_weights(canvas: Canvas, fits: Sequence[PlottedFit], options: PlotOptions) -> Captions:
    """Draw a curve with a band for each lagged variable, and bars with intervals for all other columns."""
    central, term, has_intervals = (
        central_fit(fits),
        options.term or 0,
        bool(options.band_kind(has_room_for_bands(fits))),
    )
    record, formula = central.record, central.record.coding.formula
    tables = [fit.result.index_weights(options.level, term) for fit in fits]
    weights = tables[fits.index(central)].estimate
    asked = weights.index if options.variables is None else choose_shown(record, weights, options.variables, 0)[0]
    curves = {
        lag.variable.text: pd.Series(steps.values(), record.names_of(list(steps)))
        for lag, steps in (formula.lagged_columns.items() if formula else ())
        if set(record.names_of(list(steps)) or ()) <= set(asked)
    }
    rest = weights[asked].drop([name for steps in curves.values() for name in steps.index])
    shown, note = choose_shown(record, rest.abs(), None, MOST_FOREST_ROWS if options.variables is None else len(rest))
    order = rest[shown].sort_values(ascending=False).index
    names, colors = [record.label(name) for name in order], curve_colors(options.color, len(fits))
    if curves:
        axes = canvas.panels(len(curves) + bool(names))
    else:  # each further level's bar takes half a line
        lines_each = max(min((len(fits) + 1) / 2, _MOST_LINES_EACH), _FEWEST_BARS / len(names))
        axes = [canvas.single(forest_inches(names, lines_each))]

    for ax, (name, steps) in zip(axes, curves.items(), strict=False):
        if ax is not axes[0]:
            ax.sharey(axes[0])
        ax.axhline(0, **REFERENCE_LINE)
        ax.set_xlabel(f"Lag of {name}", parse_math=False)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        for fit, table, color in zip(fits, tables, colors, strict=True):
            rows = table.reindex(steps.index)
            draw_estimates(ax, steps, rows, ".-", color, has_intervals, fit.label, options.band_color)
    if names:
        ax, height = axes[-1], _BAR_SPACE / len(fits)
        for k, (fit, table, color) in enumerate(zip(fits, tables, colors, strict=True)):
            rows, places = table.reindex(order), np.arange(len(order)) + height * (k - (len(fits) - 1) / 2)
            ax.barh(places, rows.estimate, height, alpha=_BAR_ALPHA, color=color, label=fit.label)
            if has_intervals:  # in the bar's colour, which a weight of zero has no bar to show
                ax.hlines(places, rows.lower, rows.upper, colors=[color])
        name_y_ticks(ax, names)
        spare = max(_FEWEST_BARS - len(names), 0) / 2
        ax.set(xlabel="Weight", ylim=(len(names) - 0.5 + spare, -0.5 - spare))
    if len(fits) > 1:
        canvas.level_key([fit.tau for fit in fits], colors, outside=True)
    title = "Index Weights" + (f" with {options.percent} Intervals" if has_intervals else "")
    trends = {"rises" if rises_with_weights(fit.record, term) else "falls" for fit in fits}
    if len(trends) == 1:
        note += f"\nOver the middle rows, {record.coding.response} {trends.pop()} with the weighted sum"
    return Captions(title + note, None, "Weight" if curves else "")


def draw_path(canvas: Canvas, fits: Sequence[PlottedFit], options: PlotOptions) -> Captions:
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
            ax.set_title(fit.label, fontsize="medium")
    return Captions(f"Selection for the {describe_estimand(fits)}", "Extended BIC, less that of no term", "Step")


def _draw_steps(ax: Axes, fit: PlottedFit, color: object, most_named: int) -> None:
    """Draw the criterion after each step, and name the steps unless they are too many."""
    path = fit.result.selection_path
    criteria, steps = np.append(0.0, path["criterion"]), np.arange(len(path) + 1)
    ax.plot(criteria, steps, "o-", color=color, markersize=4, linewidth=1)
    ax.axvline(criteria[-1], linestyle="--", label="selected", **REFERENCE_LINE)
    if len(path) <= most_named:
        signs = np.where(path["action"] == "add", "+", "−")
        names = [f"{sign} {fit.record.candidate_label(term)}" for sign, term in zip(signs, path["term"], strict=True)]
        ax.set_yticks(steps, ["no term", *names], fontsize="small", parse_math=False)
    ax.invert_yaxis()
