"""Average effects, overall or by group; the average prediction as a variable moves; and tables of contrasts."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysiqr._inputs.times import Clock
from pysiqr._inputs.variables import Continuous, variables_of
from pysiqr._numerics.arrays import thin
from pysiqr._results.effects.answers import effect_table
from pysiqr._results.effects.tables import row_labels, share_note
from pysiqr._results.plots.canvas import (
    MOST_FOREST_ROWS,
    MOST_PANELS,
    REFERENCE_LINE,
    Canvas,
    Captions,
    curve_colors,
    draw_estimates,
    draw_forest,
    estimate_text,
    label_x_axis,
    name_x_ticks,
    to_axis,
)
from pysiqr._results.plots.data import (
    PlotOptions,
    PlottedFit,
    capitalise,
    choose_shown,
    describe_estimand,
    has_room_for_bands,
)

_TITLE_LETTERS = 30  # that fit over a small panel
_DODGE = 0.3  # of the distance between two places on an axis, shared by the series at each
_RUG_MARKS, _RUG_HEIGHT = 200, 0.03  # the height is a share of the panel's
_OUTCOMES = ["before", "after"]


def draw_effects(canvas: Canvas, fits: Sequence[PlottedFit], options: PlotOptions) -> Captions:
    """Draw a forest plot, or a panel for each variable; of many, for those furthest from zero in standard errors."""
    record = fits[0].record
    if options.by is None and options.at is None:
        tables = [effect_table(fit.record, options.level) for fit in fits]
        # After a selection each level has its own variables, and the others have no effect.
        terms = list(dict.fromkeys(term for table in tables for term in table.index))
        tables = [table.reindex(terms).fillna({"estimate": 0.0}) for table in tables]
    else:
        tables = [fit.result.effects(options.level, by=options.by, at=options.at) for fit in fits]
    conditions = ["group" if name is None else record.label(name) for name in tables[0].index.names[:-1]]
    table = pd.concat(tables, keys=range(len(fits))).reset_index(names=["fit", *range(len(conditions)), "term"])
    is_forest = len(fits) == 1 and not conditions
    z_scores = (table["estimate"] / table["se"]).abs().groupby(table["term"], sort=False).max()
    shown, note = choose_shown(record, z_scores, options.variables, MOST_FOREST_ROWS if is_forest else MOST_PANELS)
    names = [record.label(term) for term in shown]
    has_intervals = bool(options.band_kind(any(fit.record.has_errors for fit in fits)))
    what = "Effects" if is_forest or len(shown) > 1 else f"Effect of {names[0]}"
    details = f"{options.percent} intervals" * has_intervals + note
    title = f"{what} on the {describe_estimand(fits, is_averaged=True)}\n{details.strip()}".strip()
    if is_forest:
        draw_forest(canvas, names, tables[0].loc[shown], curve_colors(options.color or "black", 1)[0], has_intervals)
        return Captions(title, f"Change in {record.coding.response}", "")

    xlabel, clock, groups = _assign_positions(table, fits, conditions, bool(options.at))
    series = list(table.groupby("series", sort=False))
    colors = curve_colors(options.color or (None if conditions else "black"), len(series))
    style = "o" if groups else "o-"
    for ax, term, name in zip(canvas.panels(len(shown)), shown, names, strict=True):
        for (label, rows), color in zip(series, colors, strict=True):
            rows = rows[rows["term"] == term].sort_values("x")
            draw_estimates(ax, rows["x"], rows, style, color, has_intervals, label, options.band_color, bool(groups))
        ax.axhline(0, **REFERENCE_LINE)
        ax.set_title(textwrap.fill(name, _TITLE_LETTERS), fontsize="medium", parse_math=False)
        if conditions:
            label_x_axis(ax, xlabel, clock)
        if groups:
            name_x_ticks(ax, groups)
    if len(series) > 1:
        canvas.legend(outside=True)
    return Captions(title, None if conditions else xlabel, "Effect")


def _assign_positions(
    table: pd.DataFrame, fits: Sequence[PlottedFit], conditions: list[str], has_at: bool
) -> tuple[str, Clock | None, list[str]]:
    """Give each row its ``x`` and ``series``. Return the x axis's label, any clock, and the names of any groups.

    That axis has the values of the last variable of ``at``, or the groups, or else τ.
    """
    if not conditions:
        table["x"], table["series"] = [fits[k].tau for k in table["fit"]], ""
        return "τ", None, []
    last = table[len(conditions) - 1]
    clock = Clock.of(last)
    is_curve = has_at and (clock is not None or last.dtype.kind in "iuf")
    keys = list(range(len(conditions) - is_curve))
    key_names = ", ".join(conditions[: len(keys)])
    groups = [", ".join(map(str, row)) for row in table[keys].to_numpy()]
    levels = [fits[k].label * (len(fits) > 1) for k in table["fit"]]
    if is_curve:
        table["x"] = to_axis(clock.days(last, "at"), clock) if clock else last
        labels = [(level, group and f"{key_names} = {group}") for level, group in zip(levels, groups, strict=True)]
        table["series"] = [", ".join(filter(None, parts)) for parts in labels]
        return conditions[-1], clock, []
    places, distinct = pd.factorize(np.array(groups, dtype=object))
    table["x"], table["series"] = places + _dodge(table["fit"], len(fits)), levels
    return key_names, None, list(distinct)


def _dodge(k: Any, count: int) -> Any:
    """Return how far series k of `count` is moved aside, so that their intervals do not overlap."""
    return _DODGE * ((k + 0.5) / count - 0.5)


def draw_effect_curves(canvas: Canvas, fits: Sequence[PlottedFit], options: PlotOptions) -> Captions:
    """Draw every fit's ``effect_curve`` for the numeric variables; of many, for the first."""
    record, colors = fits[0].record, curve_colors(options.color, len(fits))
    continuous = [
        {each.name: each for each in variables_of(fit.record.sample) if isinstance(each, Continuous)} for fit in fits
    ]
    variables = {name: variable for of_level in continuous for name, variable in of_level.items()}
    if not variables:
        raise ValueError('An effect curve needs a numeric variable with over two values. Use kind="effects".')
    shown, note = choose_shown(record, pd.Series(0.0, list(variables)), options.variables, MOST_PANELS)
    band = options.band_kind(has_room_for_bands(fits))
    for ax, name in zip(canvas.panels(len(shown), sharey=True), shown, strict=True):
        variable = variables[name]
        label_x_axis(ax, record.label(name), variable.clock)
        for fit, of_level, color in zip(fits, continuous, colors, strict=True):
            if name not in of_level:  # a selection left it out at this level
                continue
            curve = fit.result.effect_curve(name, level=options.level).rename(columns={"fit": "estimate"})
            x = to_axis(variable.numbers(curve.index), variable.clock)
            draw_estimates(ax, x, curve, "-", color, bool(band), fit.label, options.band_color)
        if options.data_points:  # a rug, within the range of the curve
            values = to_axis(variable.observed, variable.clock)
            marks = thin(np.sort(values[(values >= x[0]) & (values <= x[-1])]), _RUG_MARKS)
            ax.vlines(marks, 0, _RUG_HEIGHT, [options.point_color], transform=ax.get_xaxis_transform(), linewidth=0.5)
    if len(fits) > 1:
        canvas.level_key([fit.tau for fit in fits], colors)
    title = f"{capitalise(describe_estimand(fits, is_averaged=True))}, averaged over the rows{note}"
    return Captions(title + (f"\n{options.percent} pointwise band" if band else ""), None, record.coding.response)


def draw_contrast(canvas: Canvas, table: pd.DataFrame, color: Any) -> Captions:
    """Draw a line for each group: between both adjusted outcomes, or of their comparison against a quantile's level."""
    index, terms = table.index, table.index.get_level_values(-1)
    if "subject" not in table.attrs or len(compared := terms.difference(_OUTCOMES)) != 1 or terms.nunique() != 3:
        raise ValueError('plot draws a whole table from contrast. For effects, use fit.plot(kind="effects").')
    scale, response = compared[0], table.attrs["response"]
    varying = [name for name in ("quantile", "tau") if name in index.names and index.unique(name).size > 1]
    along = [index.names.index(name) for name in varying[:1]]
    has_groups = index.nlevels > len(along) + 1
    names = row_labels(index.droplevel([*along, index.nlevels - 1])) if has_groups else ""
    placed = table.set_axis(terms).assign(group=names, x=index.get_level_values(along[0]) if along else np.nan)
    groups = list(placed.groupby("group", sort=False))
    ax, colors = canvas.single(), curve_colors(color or (None if has_groups else "black"), len(groups))
    for k, ((name, rows), each) in enumerate(zip(groups, colors, strict=True)):
        if along:
            rows = rows.loc[[scale]].sort_values("x")
            draw_estimates(ax, rows["x"], rows, "o-", each, True, name)
        else:
            text = (
                f"{name}: " * bool(name) + f"{scale} {estimate_text(*rows.loc[scale, ['estimate', 'lower', 'upper']])}"
            )
            draw_estimates(
                ax, np.arange(2) + _dodge(k, len(groups)), rows.loc[_OUTCOMES], "o-", each, True, text, bars=True
            )
    if has_groups or not along:
        canvas.legend(outside=False)
    title = f"{response}: {table.attrs['subject']}\n{100 * table.attrs['level']:g}% intervals. {share_note(table)}"
    if along:
        ax.axhline(float(scale != "difference"), **REFERENCE_LINE)
        return Captions(title.rstrip(". "), "Quantile level", f"{capitalise(scale)}, after against before")
    name_x_ticks(ax, _OUTCOMES)
    return Captions(title.rstrip(". "), "Scenario", response)
