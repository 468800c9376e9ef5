"""Learning a formula's coding in a few sweeps over the training rows, in memory or in partitions.

The sweeps find the kinds of the columns, then what calls such as ``poly`` remember, from the
innermost outwards, and last the levels of the factors. One that has nothing to find is skipped.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pysiqr._inputs import misreading, tables
from pysiqr._inputs.arguments import LEAST_ROWS, MAX_LEVELS, SPARE_ROWS, ColumnLimit
from pysiqr._inputs.formula.coding import FormulaCoding, FormulaTerm, complete_rows
from pysiqr._inputs.formula.evaluation import (
    Column,
    ColumnSummary,
    Evaluation,
    Unlearnt,
    computing,
    learn_column,
    propagating_names,
    typed_column,
)
from pysiqr._inputs.formula.factors import sorted_levels
from pysiqr._inputs.formula.model import MatchedFormula, Variable, names_in
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.terms import ABSORBED, LINEAR, OFFSET, ROLES, SMOOTH, Part, fixed_effect, plan_blocks
from pysiqr._inputs.formula.values import CHECK_TYPES, Labels, Value, as_labels, check_outcomes
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing, shortened

if TYPE_CHECKING:
    from pandas import DataFrame

MOST_DUMMIES = 100  # a fixed effect with more levels is absorbed
_ROWS_TO_LEARN = 3  # too few to find levels from; the fit itself needs more


@dataclass(frozen=True)
class TrainingRows:
    """The rows to learn from. `empty` is their table without rows.

    ``sweep(function)`` lists ``function(table, allowed)`` for each partition, where the mask
    `allowed` is false for rows that are dropped for a reason outside the formula.
    """

    empty: DataFrame
    sweep: Callable[[Callable[[pd.DataFrame, np.ndarray], Any]], Sequence[Any]]
    n_partitions: int | None = None  # None for rows in memory


def learn(model: MatchedFormula, rows: TrainingRows, omit: bool, limit: ColumnLimit) -> FormulaCoding:
    """Fix a formula's coding, and count its columns without building them."""
    sources = _learn_columns(model, rows)
    state = _learn_calls(model, sources, rows, omit)
    model, state = _with_fixed_effects(model, state)
    evaluation = Evaluation(rows.empty, sources, state)
    values = [evaluation.variable(node) for node in model.variables]
    outcome = evaluation.variable(model.response)
    response = _variable(model.response, outcome, sources)
    variables = [_variable(node, value, sources) for node, value in zip(model.variables, values, strict=True)]
    limit.check(sum(len(variable.suffixes) for variable in variables), "the formula makes at least")

    factors = [k for k, value in enumerate(values) if isinstance(value, Labels) or value.logical]
    for part in model.parts:
        k = model.terms[part.terms[0]][0]
        if part.role in (SMOOTH, OFFSET) and isinstance(values[k], Labels):
            raise TypeError(
                f"{part.role}({variables[k].label}) needs one column of numbers or dates, not text or a factor. Write "
                f"a factor by itself. {CHECK_TYPES}."
            )
    labelled = [k + 1 for k in factors] + ([0] if model.binomial and isinstance(outcome, Labels) else [])
    if labelled:
        work = partial(_used_levels, (response, *variables), labelled, sources, state, omit)
        counts, found = zip(*rows.sweep(work), strict=True)
        _require_rows(sum(counts))
        if isinstance(outcome, Labels) and model.binomial:
            response = replace(response, levels=tuple(sorted_levels(outcome, [part[-1] for part in found])))
            check_outcomes(response.label, outcome, response.levels or ())
        for k, parts in zip(factors, zip(*found, strict=True), strict=False):
            levels = sorted_levels(values[k], parts)
            if len(levels) == 1 and limit.allows_constants:  # it gets one column of zeros
                levels = [*levels, f"(not {levels[0]})"]
            variables[k] = _with_levels(variables[k], levels, sum(counts))

    sizes = {k: len(variable.levels or variable.suffixes) for k, variable in enumerate(variables)}
    # The limits of the methods come from the search for an index, in which a linear factor has no part.
    curved = {term for part in model.parts if part.role != LINEAR for term in part.terms}
    exempt = {k for k, term in enumerate(model.terms) if k not in curved and set(term) <= set(factors)}
    planned = plan_blocks(model.terms, sizes, set(factors), limit, exempt)
    terms = tuple(
        FormulaTerm(
            ":".join(variables[k].label for k in term),
            term,
            tuple(dict.fromkeys(name for k in term for name in variables[k].columns)),
            blocks,
        )
        for term, blocks in zip(model.terms, planned, strict=True)
    )
    terms, parts = _by_role(terms, model.parts)
    coding = FormulaCoding(model.text, response, tuple(variables), terms, sources, state, parts)
    misreading.refuse_duplicates(coding.names, "The design matrix")
    return coding


def _with_fixed_effects(model: MatchedFormula, state: dict[str, Any]) -> tuple[MatchedFormula, dict[str, Any]]:
    """Absorb the fixed effect with the most levels, if it has many. The others become linear factors."""
    places = {part.terms[0]: model.terms[part.terms[0]][0] for part in model.parts if part.role == ABSORBED}
    if not places:
        return model, state
    counts = {term: len(state[model.variables[k].text]) for term, k in places.items()}
    absorbed = [term for term in [max(counts, key=counts.__getitem__)] if counts[term] > MOST_DUMMIES]
    variables, terms, state = list(model.variables), list(model.terms), dict(state)
    dummies = [term for term in places if term not in absorbed]
    for term in dummies:
        numbered = variables[places[term]]
        factor = fixed_effect(numbered.args[0], False)
        state[factor.text] = state.pop(numbered.text)
        variables[places[term]] = factor
        terms[term] = (variables.index(factor),)  # it may be in a product already
    used = sorted({k for term in terms for k in term})
    linear = tuple(term for part in model.parts if part.role == LINEAR for term in part.terms) + tuple(dummies)
    parts = [part for part in model.parts if part.role not in (LINEAR, ABSORBED)]
    parts += [Part(role, tuple(found)) for role, found in ((LINEAR, linear), (ABSORBED, absorbed)) if found]
    return replace(
        model,
        variables=tuple(variables[k] for k in used),
        terms=tuple(tuple(map(used.index, term)) for term in terms),
        parts=tuple(parts),
    ), state


def _by_role(
    terms: tuple[FormulaTerm, ...], parts: tuple[Part, ...]
) -> tuple[tuple[FormulaTerm, ...], tuple[Part, ...]]:
    """Put the indices' terms first, then the smooth ones, the linear ones and the offsets."""
    ordered = sorted(parts, key=lambda part: ROLES.index(part.role))
    place = {k: new for new, k in enumerate(dict.fromkeys(k for part in ordered for k in part.terms))}
    return tuple(terms[k] for k in place), tuple(
        replace(p, terms=tuple(sorted(place[k] for k in p.terms))) for p in ordered
    )


def _require_rows(n: int) -> None:
    if n < _ROWS_TO_LEARN:
        raise ValueError(
            f"Too few rows: only {n} are complete and have a weight above zero. Supply more, or leave out columns "
            "with gaps."
        )


def _learn_columns(model: MatchedFormula, rows: TrainingRows) -> dict[str, Column]:
    typed = {name: typed_column(column, rows.empty[column.name]) for name, column in model.columns.items()}
    rest = {name: column for name, column in model.columns.items() if typed[name] is None}
    size = misreading.SAMPLE_SIZE // (rows.n_partitions or 1) + 1
    parts = rows.sweep(partial(_summarise_columns, rest, size)) if rest else []
    return {
        name: typed[name] or learn_column(column, [part[name] for part in parts])
        for name, column in model.columns.items()
    }


def _summarise_columns(
    columns: dict[str, Column], size: int, table: pd.DataFrame, _: np.ndarray
) -> dict[str, ColumnSummary]:
    return {name: ColumnSummary.of(table[column.name], size) for name, column in columns.items()}


def _learn_calls(model: MatchedFormula, sources: dict[str, Column], rows: TrainingRows, omit: bool) -> dict[str, Any]:
    nodes = [model.response, *model.variables]
    propagating = set().union(*map(propagating_names, nodes))
    needed = [column.name for name, column in sources.items() if name in propagating and not column.keeps_blanks]
    state: dict[str, Any] = {}
    while nodes := [node for node in nodes if node.args]:
        evaluation, waiting = Evaluation(rows.empty, sources, state), []
        for node in nodes:
            try:
                evaluation.variable(node)
            except Unlearnt:
                waiting.append(node)
        if not (nodes := waiting):
            break
        calls = [node for node, _ in evaluation.pending.values()]
        for node, learner in evaluation.pending.values():
            if rows.n_partitions and learner.combine is None:
                raise ValueError(
                    f"{shortened(node.text)} depends on all rows at once. On Dask data only poly, scale, center and "
                    "factors learn from the rows. Write the value, knots or breaks into the formula, or make it a "
                    "column first."
                )
        counts, parts = zip(*rows.sweep(partial(_summarise_calls, calls, needed, sources, state, omit)), strict=True)
        _require_rows(sum(counts))
        for text, (node, learner) in evaluation.pending.items():
            with computing(node):
                summaries = [part[text] for part in parts]
                state = state | {text: summaries[0] if learner.combine is None else learner.combine(summaries)}
    return state


def _summarise_calls(
    calls: list[Node],
    needed: list[Any],
    sources: dict[str, Column],
    state: dict[str, Any],
    omit: bool,
    table: pd.DataFrame,
    allowed: np.ndarray,
) -> tuple[int, dict[str, Any]]:
    complete = tables.complete_rows(table[needed], omit, allowed)
    evaluation, summaries = Evaluation(table, sources, state), {}
    for node in calls:
        with suppress(Unlearnt):
            evaluation.variable(node)
        with computing(node):
            summaries[node.text] = evaluation.pending.pop(node.text)[1].summarise(complete)
    return int(complete.sum()), summaries


def _variable(node: Node, value: Value, sources: dict[str, Column]) -> Variable:
    variable = Variable(node, tuple(sources[name].name for name in names_in(node) if name in sources))
    if isinstance(value, Labels):
        return variable
    width = value.data.shape[1] if value.data.ndim == 2 else 1
    return (
        variable if width == 1 else replace(variable, suffixes=value.suffixes or tuple(map(str, range(1, width + 1))))
    )


def _used_levels(
    variables: tuple[Variable, ...],
    factors: list[int],
    sources: dict[str, Column],
    state: dict[str, Any],
    omit: bool,
    table: pd.DataFrame,
    allowed: np.ndarray,
) -> tuple[int, list[list[str]]]:
    """Count a partition's complete rows, and list the levels of some variables, of which the response is the first."""
    evaluation = Evaluation(table, sources, state, training=True)
    values = [evaluation.variable(variable.node) for variable in variables]
    keep = complete_rows(table, variables, values, None if omit else tables.OMIT_ADVICE, allowed)
    found = []
    for k in factors:
        with computing(variables[k].node):
            labels = as_labels(values[k])
        found.append(replace(labels, data=labels.data[keep]).used())
        _check_levels(variables[k], len(found[-1]), MAX_LEVELS)
    return int(keep.sum()), found


def _check_levels(variable: Variable, count: int, most: int) -> None:
    if count > most:
        raise ValueError(
            f"The factor {variable.label} has {count} levels, too many to fit; the limit here is {most:,}. "
            "Merge them, or remove it."
        )


def _with_levels(variable: Variable, levels: list[str], n: int) -> Variable:
    if len(levels) < 2:
        raise ValueError(
            f"The factor {variable.label} is constant: it has only the level {listing(levels)}. Remove it."
        )
    _check_levels(variable, len(levels), min(MAX_LEVELS, max(n - SPARE_ROWS, LEAST_ROWS)))
    return replace(variable, levels=tuple(levels))
