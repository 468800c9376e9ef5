"""The text of ``fit.summary()``: a heading, some tables, and closing lines. Start at `summarise`.

The numbers come from `statistics` and `effects.answers`, and `formatting` lays them out.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._engine.losses.censoring import Split
from pysiqr._inference.effects.estimates import TOO_FEW
from pysiqr._inference.effects.specification import Addition
from pysiqr._inputs.formula.syntax import spell_name
from pysiqr._inputs.formula.terms import INDEX, LINEAR, SMOOTH
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import abridged
from pysiqr._inputs.variables import labels_of
from pysiqr._published.niwcqr import CompositeEstimate
from pysiqr._results import statistics
from pysiqr._results.effects.answers import brief_effects_of, effect_table, effects_of, is_flat
from pysiqr._results.effects.tables import log_unit, share_text
from pysiqr._results.formatting import (
    Table,
    html,
    html_lines,
    number_format,
    p_value_text,
    r_format,
    r_number,
    without_math,
)
from pysiqr._results.record import Fit
from pysiqr._results.statistics import index_weights, losses

_LEVEL = 0.95
_TITLES = {"beta": "Coefficients", "estimate": "Estimate", "se": "Std. Error", "lower": "2.5 %", "upper": "97.5 %"}
_FAMILIES = {"identity": "Least squares", "logit": "Binomial family", "log": "Poisson family"}
_MEAN_ERRORS = {"idc_ls": "MSE", "niwcqr": "MAE"}
_DIRECTION = "single index coefficients"
# Dummies passed as Z cannot be told from other columns, so a long list of linear columns is cut short.
_MOST_LINEAR, _FIRST_LINEAR = 40, 20
_SAME_EFFECT = 0.5  # standard errors
_MOST_SELECTED_NAMES = 30
_OFTEN_CHOSEN = 0.25  # a column that this share of the replicates chose is worth a mention
_MOST_IN_A_NOTE = 5  # the most that a line lists
# A suggested formula keeps a column in the index beside its new term, if the loss is under this share of a line's.
_USEFUL_LINK = 0.8
_MOST_TERMS = 30  # a longer index is written with a dot
# For each `Reason`: why an effect is averaged over only some rows, and why it is not identified at all.
_REASONS = {
    "overlap": ("Overlap is poor, so rows count as far as they can be compared with rows at the other level", ""),
    "aliased": (
        "In the others, the comparison would reach a combination of values that no row has",
        "The data never change it while the other variables stay as they are",
    ),
    "follow-up": (
        "In the others, the quantile lies near or beyond the end of follow-up",
        "The quantile lies beyond the end of follow-up; use a lower tau",
    ),
}


Block = Table | list[str]  # a table, or the lines of a paragraph


class Summary:
    """What ``fit.summary()`` returns. It prints as text, and renders as HTML in a notebook."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._blocks = list(blocks)

    def __repr__(self) -> str:
        def lines(table: Table) -> list[str]:
            return [f"{table.title}:", *(table.lines() if table.rows else ()), *table.omitted]

        return "\n\n".join("\n".join(lines(block) if isinstance(block, Table) else block) for block in self._blocks)

    def _repr_html_(self) -> str:
        return without_math(
            "".join(html(block) if isinstance(block, Table) else html_lines(block) for block in self._blocks)
        )


def join_summaries(summaries: Iterable[Summary]) -> Summary:
    """Put several summaries one after the other."""
    return Summary(block for summary in summaries for block in summary._blocks)


def heading(fit: Fit) -> str:
    """Say what was estimated."""
    estimate = fit.estimate
    if fit.tau is not None:
        return f"Tau: {r_number(fit.tau)}"
    if isinstance(estimate, CompositeEstimate):
        copula = f", {estimate.copula} copula" if estimate.copula else ""
        return f"Composite quantiles: K = {len(estimate.levels)}{copula}"
    return _FAMILIES[estimate.model.response] if fit.function == "idc_ls" else repr(estimate.loss)


def summarise(fit: Fit, digits: int) -> list[Block]:
    """Return one fit's heading, tables and closing lines."""
    notes = list(_r_notes(fit))
    if fit.estimate.method == "r" and not fit.has_errors and not describe_dependence(fit):
        tables = [_r_direction_table(fit, digits)]  # R's own summary has no more
    else:
        fit = _with_listed_effects(fit) if fit.has_errors else fit
        tables = list(_tables(fit, max(digits - 2, 1)))
        notes += _notes(fit)
    return [[heading(fit)], *tables, [*notes, *dropped_row_notes(fit), *fit.estimate.notes]]


def _with_listed_effects(fit: Fit) -> Fit:
    """Return a copy whose effects omit the levels of large factors, which are slow to compute and are not listed."""
    _ = fit.joint, losses(fit)  # cached before the copy is made, so that the original has them too
    return replace(fit, effects=brief_effects_of(fit))


# The tables


def _tables(fit: Fit, digits: int) -> Iterator[Table]:
    """Yield those that apply of: the effects, the index, the linear coefficients, and the terms."""
    linear = statistics.linear_table(fit, "estimate")
    if fit.has_errors:
        effects = effect_table(fit, _LEVEL)
        yield _estimates_table(fit, f"average effects on {fit.coding.response}", effects, digits, linear.index)
        # Most linear terms are effects too, and are not listed twice.
        linear = linear[~_repeats_an_effect(fit, linear["estimate"], effects.reindex(linear.index))]
    structure, has_one_index = fit.coding.structure, len(statistics.betas(fit)) == 1 and fit.estimate.beta.any()
    if has_one_index and fit.has_errors and fit.estimate.method == "profile" and not structure.contains_line:
        yield _estimates_table(fit, "index weights", index_weights(fit, _LEVEL, 0), digits)
    elif structure.indices:
        yield _directions_table(fit, digits)
    if len(linear):
        yield _estimates_table(fit, "linear coefficients", linear, digits, linear.index)
    if len(terms := statistics.terms(fit)) > 1:
        columns = {"df": [f"{df:.1f}" for df in terms["df"]], "Share": [f"{share:.1%}" for share in terms["share"]]}
        yield Table.of_columns("terms", terms.index, columns | _smooth_p_values(fit))


def _repeats_an_effect(fit: Fit, linear: pd.Series, table: pd.DataFrame) -> np.ndarray:
    """Mark the linear coefficients that are, near enough, the effect of the same name in the `table`."""
    effects, structure, labels = effects_of(fit), fit.coding.structure, labels_of(fit.coding)
    if effects.tests is None:  # then the effects are uncorrected, and equal those coefficients exactly
        return np.isclose(linear, table["estimate"], atol=0)
    # A variable's effect estimates its coefficient if that column is its only term, and is on the scale of y.
    outside_index = set(structure.linear) - set(structure.index_columns) if structure.response == "identity" else ()
    same = [labels[k] for k in outside_index if effects.tests.columns[k] == (effects.variables.get(labels[k]),)]
    listed = fit.without_large_factors(table)[0].reindex(table.index)
    differs = ((linear - listed["estimate"]).abs() > _SAME_EFFECT * listed["se"]).to_numpy()
    return linear.index.astype(object).isin([*same, *fit.columns.undefined_effects]) & ~differs


def _smooth_p_values(fit: Fit) -> dict[str, list[str]]:
    """Return a column of p-values for the table of terms, from the test that each smooth term is flat."""
    formula = fit.coding.formula
    if not (formula and formula.smooths and fit.has_errors and (tests := effects_of(fit).tests)):
        return {}
    cells = dict.fromkeys(statistics.terms(fit).index, "")
    for j, smooth in enumerate(formula.smooths[: len(tests.smooths)]):
        with suppress(ValueError):  # there are too few clusters for so many restrictions
            cells[smooth.label] = p_value_text(is_flat(fit, j).p_value)
    return {"p-value": list(cells.values())}


def _estimates_table(fit: Fit, title: str, table: pd.DataFrame, digits: int, linear: Iterable[Any] = ()) -> Table:
    """List estimates with any errors, intervals and p-values. A long run of `linear` columns is cut short."""
    table, counts = fit.without_large_factors(table)
    if len(listed := table.index.intersection(list(linear), sort=False)) > _MOST_LINEAR:
        table, counts["other linear terms"] = table.drop(listed[_FIRST_LINEAR:]), len(listed) - _FIRST_LINEAR
    styles = [number_format(row["estimate"], row.get("se", np.nan), digits) for _, row in table.iterrows()]
    columns = {_TITLES[name]: list(map(_format_cell, table[name], styles)) for name in table if name in _TITLES}
    if "p_value" in table:
        columns["p-value"] = list(map(p_value_text, table["p_value"]))
    return Table.of_columns(title, map(fit.label, table.index), columns, counts)


def _format_cell(value: float, style: str) -> str:
    return "NaN" if np.isnan(value) else format(value, style)


def _direction_labels(fit: Fit, index: pd.Index) -> Iterable[object]:
    """Name the index's columns, or number them as R does."""
    if fit.beta_names is not None:
        return index
    return [f"[{k + 1},]".rjust(len(str(len(index))) + len("[,]")) for k in range(len(index))]


def _r_direction_table(fit: Fit, digits: int) -> Table:
    """List the direction with R's digits."""
    beta = statistics.direction_table(fit)["beta"]
    cells = r_format(beta.to_numpy().round(min(max(digits - 1, 1), 5)), digits)  # R's own rounding
    return Table.of_columns(_DIRECTION, _direction_labels(fit, beta.index), {_TITLES["beta"]: cells})


def _directions_table(fit: Fit, digits: int) -> Table:
    """List the first direction with its errors, and any others beside it."""
    table, betas = statistics.direction_table(fit).rename(columns=_TITLES), statistics.betas(fit).to_numpy()
    if len(betas) > 1:
        table = table.rename(columns={_TITLES["beta"]: "index 1"})
        table = table.assign(**{f"index {k + 1}": betas[k] for k in range(1, len(betas))})
    labels = dict(zip(table.index, _direction_labels(fit, table.index), strict=True))
    if fit.columns.has_selection and fit.se_method == "bootstrap":
        table["Chosen"] = fit.columns.frequency
    unselected = ~betas.any(axis=0) & fit.columns.has_selection
    table, counts = fit.without_large_factors(table[~unselected])
    counts |= {"not selected": int(unselected.sum())} if unselected.any() else {}
    columns = {name: r_format(values, digits) for name, values in table.items()}
    columns |= {"Chosen": [f"{share:.0%}" for share in table["Chosen"]]} if "Chosen" in table else {}
    title = _DIRECTION if len(betas) == 1 else "index coefficients"
    return Table.of_columns(title, map(labels.get, table.index), columns, counts)


# The closing lines


def describe_rows(fit: Fit) -> str:
    """Say how many rows were fitted, and with which weights."""
    return f"{fit.n_obs} rows" + (f", with {fit.weight_type} weights" if fit.weight_type else "")


def describe_dependence(fit: Fit) -> list[str]:
    """Say how many clusters or lags there are, if any."""
    return [f"{count} {unit}" for count, unit in ((fit.n_clusters, "clusters"), (fit.lags, "lags")) if count]


def dropped_row_notes(fit: Fit) -> Iterator[str]:
    """Yield a line for each reason why rows were dropped."""
    if fit.n_omitted:
        yield f"({fit.n_omitted} observations deleted due to missingness)"
    if fit.n_perfect_fit:
        yield f"({fit.n_perfect_fit} observations deleted, as their fixed effects fit them exactly)"


def _r_notes(fit: Fit) -> Iterator[str]:
    """Yield the lines with which R's summary ends. A profile fit shows its loss in place of the mean error."""
    if fit.estimate.method != "profile":
        yield f"Model {_MEAN_ERRORS.get(fit.function, 'MSAE')}: {r_number(statistics.goodness_of_fit(fit).mean_error)}"
    yield f"Model convergence: {str(bool(fit.estimate.converged)).upper()}"


def _notes(fit: Fit) -> Iterator[str]:
    """Yield the lines under the tables: the method, the design, the loss, how to read the effects, and warnings."""
    if fit.estimate.method == "profile":
        size = f"{statistics.degrees_of_freedom(fit):.1f} degrees of freedom"
    else:
        size = f"bandwidth {r_number(fit.estimate.h, 4)}"
    yield f"Method: {fit.estimate.method}; {describe_rows(fit)}; {size}"
    if fixed := statistics.fixed_effects(fit):
        yield f"Fixed effects: {', '.join(f'{name} ({len(values)} levels)' for name, values in fixed.items())}"
    if levels := fit.coding.outcomes:
        success = repr(levels[1]) if len(levels) == 2 else f"anything but {levels[0]!r}"
        yield f"Success: {fit.coding.response} is {success}"
    dependence = describe_dependence(fit)
    if fit.has_errors:
        effects = effects_of(fit)
        is_sandwich = effects.tests is not None and not effects.estimates.is_resampled
        exception = ", and sandwich for the effects" if is_sandwich and fit.se_method != "sandwich" else ""
        yield "; ".join([f"Standard errors: {fit.se_method}{exception}", *dependence])
    elif dependence:
        yield f"Dependence: {dependence[0]}"
    yield from (*_selection_notes(fit), *_censoring_notes(fit))
    loss, linear_loss = losses(fit)
    yield f"{fit.loss_name}: {r_number(loss, 4)}; linear model: {r_number(linear_loss, 4)}"
    if fit.has_errors:
        yield from (*_unit_notes(fit), *_effect_notes(fit))
    yield from (f"Warning: {warning}" for warning in fit.estimate.warnings if str(warning) not in fit.estimate.notes)


def _selection_notes(fit: Fit) -> Iterator[str]:
    """Say what was selected, and what the standard errors make of that."""
    if not (columns := fit.columns).has_selection:
        return
    terms: dict[Any, bool] = {}
    for term, added, _ in columns.path:  # in the order of each term's last step
        terms.pop(term, None)
        terms[term] = added
    names = [fit.candidate_label(term) for term, added in terms.items() if added]
    count = f"Selected {len(columns.selected)} of {len(fit.beta)} columns"
    yield f"{count}: {_name_list(names)}" if names else count
    if fit.se_method == "sandwich":
        yield "Standard errors take the selection as given, so they are too small where it was a close call"
    elif fit.se_method == "bootstrap":
        yield "The index coefficients' errors repeat the selection in each replicate; the effects' take it as given"
        shares = pd.Series(columns.frequency, columns.candidate_names)
        shares = shares.drop(shares.index[list(columns.selected)]).sort_values(ascending=False, kind="stable")
        if often := [f"{fit.candidate_label(name)} {p:.0%}" for name, p in shares[shares >= _OFTEN_CHOSEN].items()]:
            yield f"Left out, but often chosen in the replicates: {_name_list(often)}"


def _censoring_notes(fit: Fit) -> Iterator[str]:
    """Say how many rows are censored, and what that depends on."""
    if fit.model.follow_up is None:
        return
    n, count = fit.n_obs, fit.model.follow_up.n_censored
    yield "Censored on the right" + ("" if count is None else f": {count} of {n} rows ({count / n:.0%})")
    causes = " and ".join(_censoring_variable(fit, split) for split in fit.model.follow_up.splits)
    yield f"The censoring was found to depend on {causes or 'neither a factor nor the index'}"


def _censoring_variable(fit: Fit, split: Split) -> str:
    """Name what the censoring depends on: the index, a column or a term."""
    if split.is_index:
        return "the index"
    columns, coding = np.flatnonzero(split.beta), fit.coding
    if coding.formula is None or len(columns) == 1:
        return fit.label(labels_of(coding)[columns[0]])
    return next(
        term.label for term, group in zip(coding.formula.terms, coding.groups, strict=True) if columns[0] in group
    )


def _name_list(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_SELECTED_NAMES} more" if len(names) > _MOST_SELECTED_NAMES else ""
    return ", ".join(names[:_MOST_SELECTED_NAMES]) + more


def _effect_notes(fit: Fit) -> Iterator[str]:
    """Say which effects have no errors, how many rows they rest on, and what would fit clearly better."""
    if (tests := effects_of(fit).tests) is None:
        return
    table = fit.without_large_factors(effect_table(fit, _LEVEL))[0]
    if without_errors := [fit.label(name) for name in table.index[table["se"].isna() & table["estimate"].notna()]]:
        yield f"No interval or p-value for {abridged(without_errors, _MOST_IN_A_NOTE)}: {TOO_FEW}"
    reasons = effects_of(fit).reasons
    for reason, (of_some, of_none) in _REASONS.items():
        shares = table["share_of_rows"][[reasons.get(name) == reason for name in table.index]]
        if partial := [f"{fit.label(name)} ({share_text(share)})" for name, share in shares[shares > 0].items()]:
            yield f"Effects for some of the rows only: {abridged(partial, _MOST_IN_A_NOTE)}. {of_some}"
        if unknown := [fit.label(name) for name in shares.index[shares == 0]]:
            yield f"Not identified, and so NaN: {abridged(unknown, _MOST_IN_A_NOTE)}. {of_none}"
    if tests.n_rows < fit.n_obs:
        yield f"Effects and their errors rest on {tests.n_rows} rows from all over the data"
    if (test := tests.specification.test) and (additions := tests.specification.additions):
        p_value = f"p = {p_value_text(test.p_value)}".replace("= <", "< ")
        misses = f"The model misses something (specification test, {p_value})"
        if not fit.structure.terms:
            yield f"{misses}. With an index, the effects would allow for that"
            return
        yield f"{misses}. The effects allow for that; the predictions do not"
        frame = "" if fit.coding.formula else "with the columns in a data frame, "
        yield f"To catch it, {frame}try: {_suggested_formula(fit, additions)}"


def _unit_notes(fit: Fit) -> Iterator[str]:
    """Say what the effects are in and per unit of, where logarithms or quantiles could mislead."""
    if fit.tau is not None:
        yield f"The effects are on the conditional {fit.tau:g} quantile. For the population's, see contrast(quantile=)"
    if (formula := fit.coding.formula) is None:
        return
    logged = [str(name) for each in formula.variables if log_unit(each.node) for name in each.columns]
    units = [f"in units of {fit.coding.response}"] if log_unit(formula.lhs.node) else []
    if logged := [name for name in dict.fromkeys(logged) if name in effects_of(fit).variables]:
        units += [f"per unit of {abridged(logged, _MOST_IN_A_NOTE)}, not of the logarithm"]
    if units:
        yield f'The effects are {", and ".join(units)}. For per cent changes, see effects(scale="elasticity")'


def _suggested_formula(fit: Fit, additions: Sequence[Addition]) -> str:
    """Write the formula that adds each curve, line or product which the specification test found missing."""
    coding, structure = fit.coding, fit.coding.structure
    if formula := coding.formula:
        texts = [formula.term_text(k) for k in range(len(formula.terms))]
        parts = [(part.role, list(part.terms), part.call) for part in formula.typed_parts]
    else:
        left, *texts = map(spell_name, [coding.response, *map(fit.label, labels_of(coding))])
        parts = [(INDEX, list(structure.index_columns), None), (LINEAR, list(structure.linear), None)]
    term_of = {column: k for k, group in enumerate(coding.groups) for column in group}
    # The terms that become a curve or a line outside the index, and whether it is a curve.
    moved = {term_of[each.columns[0]]: each.is_curve for each in additions if len(each.columns) == 1}
    outside_index = moved.keys() | {k for role, terms, _ in parts if role != INDEX for k in terms}
    pieces, (loss, linear_loss) = [], losses(fit)
    for role, terms, call in parts:
        keeps_all = role != LINEAR and (role != INDEX or loss < _USEFUL_LINK * linear_loss)
        kept = [texts[k] for k in terms if keeps_all or k not in moved]
        if role == INDEX and len(only_in_index := [k for k in terms if k not in outside_index]) < 2:
            pieces += [texts[k] for k in only_in_index]  # the other terms leave the index nothing to do
        elif role == LINEAR:
            pieces += kept
        elif call is not None:
            pieces.append(call.text)
        elif kept:
            pieces.append(f"{role}({'.' if len(kept) > _MOST_TERMS else ' + '.join(kept)})")
    pieces += [f"{SMOOTH}({texts[k]})" if is_curve else texts[k] for k, is_curve in sorted(moved.items())]
    pieces += [
        ":".join(texts[term_of[k]] for k in np.sort(each.columns)) for each in additions if len(each.columns) > 1
    ]
    right = " + ".join(dict.fromkeys(pieces))
    return formula.with_terms(right) if formula else f"{left} ~ {right}"
