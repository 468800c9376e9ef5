"""From a formula's text and the training rows, in memory or in partitions, to a `Formula`.

`read_formula` finds the terms and their columns. `learn` then reads the rows a few times: for the kinds of the
columns, for the state of calls such as ``poly``, from the innermost outwards, and for the levels of the factors.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pysiqr._inputs import tables
from pysiqr._inputs.arguments import LEAST_ROWS, MAX_LEVELS, SPARE_ROWS, ColumnLimit
from pysiqr._inputs.column_map import ColumnMap
from pysiqr._inputs.formula import functions
from pysiqr._inputs.formula.evaluation import (
    CONSTANTS,
    Column,
    Evaluation,
    Unlearnt,
    computing,
    learn_column,
    propagating_names,
    with_kind,
)
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.formula.syntax import Node, parse
from pysiqr._inputs.formula.terms import (
    ABSORBED,
    INDEX,
    LINEAR,
    OFFSET,
    ROLES,
    SMOOTH,
    FormulaTerm,
    Part,
    Variable,
    expand_parts,
    expand_terms,
    fixed_effect,
    plan_blocks,
)
from pysiqr._inputs.formula.values import CHECK_TYPES, Labels, Learner, Value, as_labels, check_outcomes, sorted_levels
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing, shortened

# Lists ``function(table, allowed)`` for each partition. The mask `allowed` is false for rows that are dropped for a
# reason outside the formula.
MapBlocks = Callable[[Callable[[Any, np.ndarray], Any]], Sequence[Any]]

MOST_DUMMIES = 100  # a fixed effect with more levels is absorbed
_ROWS_TO_LEARN = 3  # too few to find levels from; the fit itself needs more
_CALLING_CODE = (
    " A formula cannot see the variables of the calling code: make it a column, or write its value into the formula."
)


def read_formula(
    text: str, data: Any, omit: bool, reserved: Collection[Any] = (), binomial: bool = False
) -> tuple[Formula, Node | None]:
    """Parse a formula and find its columns in the data, without reading rows. Also return the event of any ``Surv``.

    ``.`` leaves out the `reserved` columns. Only a `binomial` response may be ``cbind(successes, failures)``.
    """
    response, right = parse(text)
    available = tables.column_names(data)
    if available is None:
        raise TypeError(f"A formula needs a data frame (pandas, Polars or Arrow); got {type(data).__name__}.")
    by_text = {str(name): name for name in available}
    left_out = {*response.names, *map(str, reserved)}
    if response.calls("lag"):
        raise ValueError(f"lag() goes on the right of the ~. Make {shortened(response.text)} a column first.")
    response, event = _split_surv(response)
    if not text.rstrip().endswith(right.text):  # the right side is in brackets, so refuse a bar: it is a random effect
        expand_terms(right, ())
    mentioned, terms, parts = expand_parts(right, [name for name in by_text if name not in left_out])
    if not terms:
        raise ValueError(f"The formula {shortened(text)!r} leaves no covariates. Name at least one after the ~.")

    for node in (*(response.args if binomial and functions.is_counts(response) else [response]), *mentioned):
        functions.require_known_functions(node)
    names = dict.fromkeys(name for node in (response, *mentioned) for name in node.names)
    wanted = [by_text.get(name, name) for name in names if name in by_text or name not in CONSTANTS]
    tables.require_columns(data, wanted, "The data", "" if by_text.keys().isdisjoint(names) else _CALLING_CODE)
    tables.refuse_duplicates([str(name) for name in available if str(name) in names], "The data")

    used = [mentioned[k] for k in sorted({k for term in terms for k in term})]
    for node in (node for node in (response, *used) if node.kind == "number"):
        raise ValueError(f"{node.text} in the formula must give one value for each row. Remove it.")
    if response in used:
        raise ValueError(
            f"The response {shortened(response.text)} is also a term of {shortened(text)!r}. Remove it on the right."
        )

    bare = {mentioned[k] for part in parts if part.role in (INDEX, LINEAR) for term in part.terms for k in terms[term]}
    sources = _describe_sources([response, *used], by_text, bare)
    typed = {*response.names, *right.names}
    tables.refuse_unnamed(name for name in sources if name not in typed)
    lhs, *variables = (
        Variable(node, tuple(by_text[name] for name in node.names if name in by_text))
        for node in (response, *mentioned)
    )
    products = tuple(FormulaTerm.of(variables, term) for term in terms)
    return Formula(text, lhs, tuple(variables), products, tuple(parts), sources, omit).without_unused(), event


def _describe_sources(variables: list[Node], by_text: dict[str, Any], bare: set[Node]) -> dict[str, Column]:
    """Describe how some variables use each column of the data."""
    categorised: dict[str, bool] = {}
    for node in variables:
        as_labels = any(p.kind == "call" and functions.function_name(p) in functions.TAKE_LABELS for p in node.walk())
        for name in node.names:
            categorised[name] = as_labels and categorised.get(name, True)
    # A formula that tests for blank text, as ifelse(g == "", "none", g) does, means it as a label.
    with_blanks = {name for name, texts in tested_texts(variables).items() if any(map(tables.is_blank, texts))}
    return {
        name: Column(by_text[name], categorised=flag, bare=Node("name", name) in bare, keeps_blanks=name in with_blanks)
        for name, flag in categorised.items()
        if name in by_text
    }


def tested_texts(variables: Iterable[Node]) -> dict[str, set[str]]:
    """Return, by name, the texts that a column is tested for, as in ``a == "yes"`` or ``np.isin(a, [...])``."""
    found: dict[str, set[str]] = {}
    for node in (part for variable in variables for part in variable.walk()):
        if {*node.tags, node.value} & {"==", "!=", "%in%", "np.isin", "np.equal", "np.not_equal"}:
            texts = {part.value for part in node.walk() if part.kind == "string"}
            for name in node.names:
                found.setdefault(name, set()).update(texts)
    return found


def _split_surv(response: Node) -> tuple[Node, Node | None]:
    """Take ``Surv(time, event)`` apart."""
    if not response.is_call("Surv"):
        return response, None
    named, rest = response.named, response.unnamed
    kind = named.pop("type", Node("string", "right"))
    times = [named.pop("time")] if "time" in named else []
    given = [*times, *rest, *named.values()]  # of two arguments, R takes a time2 for the event
    on_the_right = kind.kind == "string" and kind.value != "" and "right".startswith(kind.value)
    if set(named) - {"time2", "event"} or not (times or rest) or len(given) > 2 or not on_the_right:
        raise ValueError(
            f"Cannot use {shortened(response.text)}: only censoring on the right is fitted. Write Surv(time, event)."
        )
    return given[0], given[1] if len(given) == 2 else None


def learn(
    formula: Formula,
    empty: pd.DataFrame,
    map_blocks: MapBlocks,
    limit: ColumnLimit,
    binomial: bool,
    n_partitions: int = 0,
) -> Formula:
    """Return the formula with its columns' kinds, its calls' state and its factors' levels, without building X.

    `empty` is the table without rows. Rows in memory have no partitions. Only a `binomial` response may be a factor.
    """
    formula = replace(formula, sources=_learn_columns(formula, empty, map_blocks, n_partitions))
    formula = _with_fixed_effects(_learn_calls(formula, empty, map_blocks, n_partitions))
    formula = _learn_variables(formula, empty, map_blocks, limit, binomial)
    formula = _sort_terms_by_role(_plan_columns(formula, limit))
    tables.refuse_duplicates(formula.names, "The design matrix")
    return replace(formula, column_map=ColumnMap(tuple(range(formula.p))))


def _require_rows(n: int) -> None:
    if n < _ROWS_TO_LEARN:
        raise ValueError(
            f"Too few rows: only {n} are complete and have a weight above zero. Supply more, or leave out columns "
            "with gaps."
        )


def _learn_columns(
    formula: Formula, empty: pd.DataFrame, map_blocks: MapBlocks, n_partitions: int
) -> dict[str, Column]:
    """Find each column's kind: from its dtype, or for text, categories and objects from its values."""
    columns, untyped = dict(formula.sources), {}
    for name, column in formula.sources.items():
        if (values := tables.plain_column(empty[column.name])).dtype.kind in "biufmM":
            columns[name] = with_kind(column, values)
        else:
            untyped[name] = column
    size = tables.SAMPLE_SIZE // (n_partitions or 1) + 1
    parts = map_blocks(partial(_sample_columns, untyped, size)) if untyped else []
    return columns | {name: learn_column([part[name] for part in parts]) for name in untyped}


def _sample_columns(
    columns: dict[str, Column], size: int, table: pd.DataFrame, _: np.ndarray
) -> dict[str, tuple[Column, pd.Series]]:
    values = {name: tables.plain_column(table[column.name]) for name, column in columns.items()}
    return {name: (with_kind(columns[name], each), tables.sample_of(each, size)) for name, each in values.items()}


def _learn_calls(formula: Formula, empty: pd.DataFrame, map_blocks: MapBlocks, n_partitions: int) -> Formula:
    """Add to the `state` what each call learns. Those that wait for no other learn in the same pass."""
    nodes = [variable.node for variable in (formula.lhs, *formula.variables)]
    propagating = set().union(*map(propagating_names, nodes))
    needed = [each.name for name, each in formula.sources.items() if name in propagating and not each.keeps_blanks]
    while pending := _pending_calls(formula, [node for node in nodes if node.args], empty):
        for node, learner in pending.values():
            if n_partitions and learner.combine is None:
                raise ValueError(
                    f"{shortened(node.text)} depends on all rows at once. On Dask data only poly, scale, center and "
                    "factors learn from the rows. Write the value, knots or breaks into the formula, or make it a "
                    "column first."
                )
        calls, learnt = [node for node, _ in pending.values()], {}
        counts, parts = zip(*map_blocks(partial(_summarise_calls, formula, calls, needed)), strict=True)
        _require_rows(sum(counts))
        for text, (node, learner) in pending.items():
            with computing(node):
                summaries = [part[text] for part in parts]
                learnt[text] = summaries[0] if learner.combine is None else learner.combine(summaries)
        formula = replace(formula, state=formula.state | learnt)
    return formula


def _pending_calls(formula: Formula, nodes: list[Node], table: pd.DataFrame) -> dict[str, tuple[Node, Learner]]:
    """Evaluate some nodes as far as the `state` allows, and return the calls that must learn next."""
    evaluation = Evaluation(table, formula.sources, formula.state)
    for node in nodes:
        with suppress(Unlearnt):
            evaluation.variable(node)
    return evaluation.pending


def _summarise_calls(
    formula: Formula, calls: list[Node], needed: list[Any], table: pd.DataFrame, allowed: np.ndarray
) -> tuple[int, dict[str, Any]]:
    complete, summaries = allowed & ~tables.missing_cells(table[needed]).to_numpy(dtype=bool).any(axis=1), {}
    if not formula.omit and not complete[allowed].all():
        tables.refuse_missing(table[needed][allowed], tables.OMIT_ADVICE)
    for node in calls:  # one at a time, since each holds its arguments in all rows
        learner = _pending_calls(formula, [node], table)[node.text][1]
        with computing(node):
            summaries[node.text] = learner.summarise(complete)
    return int(complete.sum()), summaries


def _with_fixed_effects(formula: Formula) -> Formula:
    """Absorb the fixed effect with the most levels, if it has many. The others become linear factors."""
    fixed = {part.terms[0]: formula.first_variable(part.terms[0]) for part in formula.parts if part.role == ABSORBED}
    if not fixed:
        return formula
    counts = {term: len(formula.state[variable.node.text]) for term, variable in fixed.items()}
    absorbed = [term for term in [max(counts, key=counts.__getitem__)] if counts[term] > MOST_DUMMIES]
    variables, terms, state = list(formula.variables), list(formula.terms), dict(formula.state)
    dummies = [term for term in fixed if term not in absorbed]
    for term in dummies:
        factor = replace(fixed[term], node=fixed_effect(fixed[term].node.args[0], False))
        state[factor.node.text] = state.pop(fixed[term].node.text)
        variables[terms[term].variables[0]] = factor
        terms[term] = FormulaTerm.of(variables, (variables.index(factor),))  # it may be in a product already
    linear = [term for part in formula.parts if part.role == LINEAR for term in part.terms] + dummies
    parts = [part for part in formula.parts if part.role not in (LINEAR, ABSORBED)]
    parts += [Part(role, tuple(found)) for role, found in ((LINEAR, linear), (ABSORBED, absorbed)) if found]
    return replace(
        formula, variables=tuple(variables), terms=tuple(terms), parts=tuple(parts), state=state
    ).without_unused()


def _learn_variables(
    formula: Formula, empty: pd.DataFrame, map_blocks: MapBlocks, limit: ColumnLimit, binomial: bool
) -> Formula:
    """Find the levels of each factor, in the complete rows, and the columns of each numeric variable."""
    evaluation = Evaluation(empty, formula.sources, formula.state)
    *values, outcome = (evaluation.variable(variable.node) for variable in (*formula.variables, formula.lhs))
    lhs, variables = formula.lhs, list(map(_with_suffixes, formula.variables, values))
    limit.check(sum(len(variable.suffixes) for variable in variables), "the formula makes at least")
    for part in (part for part in formula.parts if part.role in (SMOOTH, OFFSET)):
        if isinstance(values[k := formula.terms[part.terms[0]].variables[0]], Labels):
            raise TypeError(
                f"{part.role}({variables[k].label}) needs one column of numbers or dates, not text or a factor. Write "
                f"a factor by itself. {CHECK_TYPES}."
            )
    factors = [k for k, value in enumerate(values) if isinstance(value, Labels) or value.logical]
    if labelled := [k + 1 for k in factors] + ([0] if binomial and isinstance(outcome, Labels) else []):
        counts, found = zip(*map_blocks(partial(_used_levels, formula, labelled)), strict=True)
        _require_rows(sum(counts))
        if binomial and isinstance(outcome, Labels):
            lhs = replace(lhs, levels=tuple(sorted_levels(outcome, [part[-1] for part in found])))
            check_outcomes(lhs.label, outcome, lhs.levels or ())
        for k, parts in zip(factors, zip(*found, strict=True), strict=False):
            variables[k] = _with_levels(variables[k], sorted_levels(values[k], parts), sum(counts), limit)
    return replace(formula, lhs=lhs, variables=tuple(variables))


def _with_suffixes(variable: Variable, value: Value) -> Variable:
    if isinstance(value, Labels) or value.data.ndim == 1 or (width := value.data.shape[1]) == 1:
        return variable
    return replace(variable, suffixes=value.suffixes or tuple(map(str, range(1, width + 1))))


def _used_levels(
    formula: Formula, factors: list[int], table: pd.DataFrame, allowed: np.ndarray
) -> tuple[int, list[list[str]]]:
    """Count a partition's complete rows, and list the levels of some variables, of which the response is the first."""
    (values, keep), variables, found = formula.training_values(table, allowed), (formula.lhs, *formula.variables), []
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


def _with_levels(variable: Variable, levels: list[str], n: int, limit: ColumnLimit) -> Variable:
    if len(levels) == 1 and limit.allows_constants:  # it gets one column of zeros
        levels = [*levels, f"(not {levels[0]})"]
    if len(levels) < 2:
        raise ValueError(
            f"The factor {variable.label} is constant: it has only the level {listing(levels)}. Remove it."
        )
    _check_levels(variable, len(levels), min(MAX_LEVELS, max(n - SPARE_ROWS, LEAST_ROWS)))
    return replace(variable, levels=tuple(levels))


def _plan_columns(formula: Formula, limit: ColumnLimit) -> Formula:
    """Choose each term's contrasts, so that no term repeats the columns of an earlier one."""
    terms = [term.variables for term in formula.terms]
    sizes = {k: len(variable.levels or variable.suffixes) for k, variable in enumerate(formula.variables)}
    factors = {k for k, variable in enumerate(formula.variables) if variable.levels}
    # The limits of the methods come from the search for an index, in which a linear factor has no part.
    nonlinear = {term for part in formula.parts if part.role != LINEAR for term in part.terms}
    exempt = {k for k, term in enumerate(terms) if k not in nonlinear and set(term) <= factors}
    blocks = zip(formula.terms, plan_blocks(terms, sizes, factors, limit, exempt), strict=True)
    return replace(formula, terms=tuple(replace(term, blocks=each) for term, each in blocks))


def _sort_terms_by_role(formula: Formula) -> Formula:
    """Put the indices' terms first, then the smooth ones, the linear ones and the offsets."""
    ordered = sorted(formula.parts, key=lambda part: ROLES.index(part.role))
    places = {k: place for place, k in enumerate(dict.fromkeys(k for part in ordered for k in part.terms))}
    parts = tuple(replace(part, terms=tuple(sorted(places[k] for k in part.terms))) for part in ordered)
    return replace(formula, terms=tuple(formula.terms[k] for k in places), parts=parts)
