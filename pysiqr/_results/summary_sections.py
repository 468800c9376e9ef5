"""What a summary says about a fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import labels_of
from pysiqr._results import coefficients
from pysiqr._results.effects.answers import effect_table, effects_of, is_flat
from pysiqr._results.grid import Grid
from pysiqr._results.number_text import p_value_text, r_format, r_number, style_of
from pysiqr._results.quality import losses
from pysiqr._results.record import Fit
from pysiqr._results.summary import Section, Table
from pysiqr._results.summary_effects import effect_notes
from pysiqr._results.summary_notes import censoring_notes, selection_notes

_LEVEL = 0.95
_TITLES = {"beta": "Coefficients", "estimate": "Estimate", "se": "Std. Error", "lower": "2.5 %", "upper": "97.5 %"}
_DIRECTION = "single index coefficients"
# Dummies passed as Z cannot be told from other columns, so a long list of linear columns is cut short.
_MOST_LINEAR, _FIRST_LINEAR = 40, 20
_SAME_EFFECT = 0.5  # standard errors


def summarise(fit: Fit, heading: str, loss_line: Callable[[], str], digits: int) -> Section:
    """Return one fit's lines. `loss_line` gives that of R's MSAE, or of its counterpart."""
    # R's mean error and the bandwidth say little of a spline link, whose loss and degrees of freedom are shown.
    notes = [
        *([] if fit.estimate.method == "profile" else [loss_line()]),
        f"Model convergence: {str(bool(fit.estimate.converged)).upper()}",
    ]
    if fit.estimate.method == "r" and not fit.has_errors and fit.n_clusters is None and fit.lags is None:
        tables = [_r_direction(fit, digits)]
    else:
        tables = list(_tables(fit, max(digits - 2, 1)))
        notes += _notes(fit)
    notes += [f"({fit.n_omitted} observations deleted due to missingness)"] if fit.n_omitted else []
    return Section(heading, tables, [*notes, *fit.estimate.notes])


def _tables(fit: Fit, digits: int) -> Iterator[Table]:
    linear = coefficients.linear_table(fit, "estimate")
    if fit.has_errors:
        effects = effect_table(fit, _LEVEL)
        yield _estimates(fit, f"average effects on {fit.coding.response}", effects, linear.index, digits)
        # Most linear terms are effects too, and are not listed twice.
        linear = linear[~_are_effects(fit, linear["estimate"], effects.reindex(linear.index))]
    if fit.coding.structure.indices:
        yield _directions(fit, digits)
    if len(linear):
        yield _estimates(fit, "linear coefficients", linear, linear.index, digits)
    if len(terms := coefficients.terms(fit)) > 1:
        columns = {"df": [f"{df:.1f}" for df in terms["df"]], "Share": [f"{share:.1%}" for share in terms["share"]]}
        yield _table("terms", terms.index, columns | _smooth_tests(fit))


def _are_effects(fit: Fit, linear: pd.Series, effects: pd.DataFrame) -> np.ndarray:
    """Mark the linear columns whose coefficient is, near enough, the effect of the same name."""
    averages, structure = effects_of(fit), fit.coding.structure
    if averages.tests is None:
        return np.isclose(linear, effects["estimate"], atol=0)
    is_plain = structure.response == "identity"
    alone = {k: averages.tests.columns[k] for k in structure.linear if is_plain and k not in structure.index_columns}
    labels = labels_of(fit.coding)
    same = [labels[k] for k, own in alone.items() if own == (averages.variables.get(labels[k]),)]
    differs = ((linear - effects["estimate"]).abs() > _SAME_EFFECT * effects["se"]).to_numpy()
    return linear.index.isin([*same, *fit.columns.undefined_effects]) & ~differs


def _smooth_tests(fit: Fit) -> dict[str, list[str]]:
    """Test that each smooth term is flat."""
    formula = fit.coding.formula
    if not (formula and formula.smooths and fit.has_errors and (tests := effects_of(fit).tests)):
        return {}
    cells = dict.fromkeys(coefficients.terms(fit).index, "")
    for j, smooth in zip(range(len(tests.smooths)), formula.smooths, strict=False):
        with suppress(ValueError):  # there are too few clusters for so many restrictions
            cells[smooth.label] = p_value_text(is_flat(fit, j).p_value)
    return {"p-value": list(cells.values())}


def _table(title: str, labels: Iterable[object], columns: Mapping[str, Sequence[str]]) -> Table:
    return Table(title, Grid(["", *columns], [list(zip(map(str, labels), *columns.values(), strict=True))]))


def _omitted(counts: Mapping[str, int]) -> list[str]:
    return [f"({label}: {count} {'row' if count == 1 else 'rows'} not shown)" for label, count in counts.items()]


def _estimates(fit: Fit, title: str, table: pd.DataFrame, linear: pd.Index, digits: int) -> Table:
    """List estimates in the units of y, with whichever of errors, intervals and p-values they have."""
    table, counts = fit.without_fixed_effects(table)
    if len(listed := table.index.intersection(linear, sort=False)) > _MOST_LINEAR:
        table, counts["other linear terms"] = table.drop(listed[_FIRST_LINEAR:]), len(listed) - _FIRST_LINEAR
    styles = [style_of(row["estimate"], row.get("se", np.nan), digits) for _, row in table.iterrows()]
    columns = {_TITLES[name]: list(map(_cell, table[name], styles)) for name in table if name in _TITLES}
    if "p_value" in table:
        columns["p-value"] = list(map(p_value_text, table["p_value"]))
    return replace(_table(title, map(fit.label, table.index), columns), omitted=_omitted(counts))


def _cell(value: float, style: str) -> str:
    return "NaN" if np.isnan(value) else format(value, style)


def _direction_labels(fit: Fit, index: pd.Index) -> Iterable[object]:
    """Name the index's columns, or number them as R does."""
    if fit.beta_names is not None:
        return index
    return [f"[{k + 1},]".rjust(len(str(len(index))) + len("[,]")) for k in range(len(index))]


def _r_direction(fit: Fit, digits: int) -> Table:
    beta = coefficients.direction_table(fit)["beta"]
    cells = r_format(beta.to_numpy().round(min(max(digits - 1, 1), 5)), digits)  # R's own rounding
    return _table(_DIRECTION, _direction_labels(fit, beta.index), {_TITLES["beta"]: cells})


def _directions(fit: Fit, digits: int) -> Table:
    """List the first direction with its errors, and any others beside it."""
    table, betas = coefficients.direction_table(fit).rename(columns=_TITLES), coefficients.betas(fit).to_numpy()
    if len(betas) > 1:
        table = table.rename(columns={_TITLES["beta"]: "index 1"})
        table = table.assign(**{f"index {k + 1}": betas[k] for k in range(1, len(betas))})
    labels = dict(zip(table.index, _direction_labels(fit, table.index), strict=True))
    if fit.columns.has_selection and fit.se_method == "bootstrap":
        table["Chosen"] = fit.columns.frequency
    unselected = ~betas.any(axis=0) & fit.columns.has_selection
    table, counts = fit.without_fixed_effects(table[~unselected])
    counts |= {"not selected": int(unselected.sum())} if unselected.any() else {}
    columns = {name: r_format(values, digits) for name, values in table.items()}
    columns |= {"Chosen": [f"{share:.0%}" for share in table["Chosen"]]} if "Chosen" in table else {}
    title = _DIRECTION if len(betas) == 1 else "index coefficients"
    return replace(_table(title, map(labels.get, table.index), columns), omitted=_omitted(counts))


def _notes(fit: Fit) -> Iterator[str]:
    weights = f", with {fit.weight_type} weights" if fit.weight_type else ""
    size = (
        f"{coefficients.degrees_of_freedom(fit):.1f} degrees of freedom"
        if fit.estimate.method == "profile"
        else f"bandwidth {r_number(fit.estimate.h, 4)}"
    )
    yield f"Method: {fit.estimate.method}; {fit.n_obs} rows{weights}; {size}"
    if levels := fit.coding.outcomes:
        success = repr(levels[1]) if len(levels) == 2 else f"anything but {levels[0]!r}"
        yield f"Success: {fit.coding.response} is {success}"
    dependence = [f"{count} {unit}" for count, unit in ((fit.n_clusters, "clusters"), (fit.lags, "lags")) if count]
    if fit.has_errors:
        averages = effects_of(fit)
        is_mixed = fit.se_method != "sandwich" and averages.tests is not None and not averages.estimates.is_resampled
        yield "; ".join([f"Standard errors: {fit.se_method}{', and sandwich for the effects' * is_mixed}", *dependence])
    elif dependence:
        yield f"Dependence: {dependence[0]}"
    yield from (*selection_notes(fit), *censoring_notes(fit))
    yield f"{fit.loss_name}: {r_number(losses(fit)[0], 4)}; linear model: {r_number(losses(fit)[1], 4)}"
    yield from effect_notes(fit) if fit.has_errors else ()
    yield from (f"Warning: {warning}" for warning in fit.estimate.warnings if str(warning) not in fit.estimate.notes)
