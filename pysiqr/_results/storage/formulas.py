"""A formula's coding. Expressions are kept as text, and go through our own parser again."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import Any, get_args

import numpy as np

from pysiqr._inputs.arguments import MAX_COLUMNS
from pysiqr._inputs.formula.coding import FormulaCoding, FormulaTerm
from pysiqr._inputs.formula.evaluation import CONSTANTS, Column, Kind, Unlearnt
from pysiqr._inputs.formula.functions import is_counts, require_known_functions
from pysiqr._inputs.formula.model import Variable, names_in
from pysiqr._inputs.formula.syntax import Node, parse
from pysiqr._inputs.formula.terms import ROLES, SMOOTH, Part
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._results.storage.fields import Field, Json, clock, name, numbers, wholes


def write_formula(formula: FormulaCoding) -> Json:
    """Encode a formula, with its levels, knots and centres."""
    return {
        "text": formula.text,
        "sources": [_write_column(column) for column in formula.sources.values()],
        "learnt": [{"call": call, **_write_state(state)} for call, state in formula.state.items()],
        "response": _write_variable(formula.response),
        "variables": [_write_variable(variable) for variable in formula.variables],
        "terms": [
            {"variables": wholes(term.variables), "blocks": [[wholes(pair) for pair in block] for block in term.blocks]}
            for term in formula.terms
        ],
        "dropped": wholes(formula.redundant),
        "parts": [
            {"role": part.role, "terms": wholes(part.terms), "call": part.call and part.call.text}
            for part in formula.parts
        ],
    }


def read_formula(field: Field, p: int) -> FormulaCoding:
    """Invert `write_formula`, and require that the formula can make p columns."""
    parse(field["text"].text())
    columns = [_read_column(item) for item in field["sources"].each(1)]
    sources = {str(column.name): column for column in columns}
    variables = tuple(_read_variable(item, sources) for item in field["variables"].each(1))
    terms = tuple(_read_term(item, variables) for item in field["terms"].each(1))
    sizes = [len(variable.names) for variable in variables]
    widths = [prod(sizes[k] - first for k, first in block) for term in terms for block in term.blocks]
    dropped = field["dropped"].positions(sum(widths))
    field["terms"].require(
        sum(widths) == p + len(dropped) <= MAX_COLUMNS and all(widths), f"terms of {p} columns in all"
    )
    parts = tuple(_read_part(item, len(terms)) for item in field["parts"].each(1))
    state = {item["call"].text(): _read_state(item) for item in field["learnt"].each()}
    response = _read_variable(field["response"], sources)
    formula = FormulaCoding(field["text"].text(), response, variables, terms, sources, state, parts, dropped)
    no_rows = pd.DataFrame(
        np.empty((0, len(columns))), columns=pd.Index([c.name for c in columns], tupleize_cols=False)
    )
    try:
        formula.matrix(no_rows)
        formula.responses(no_rows)
    except Unlearnt:
        field["learnt"].refuse("lacks a call of the formula")
    return formula


def _read_part(field: Field, n_terms: int) -> Part:
    text = field["call"].optional(Field.text)
    call = None if text is None else parse(f"y~{text}")[1]
    if call is not None:
        field["call"].require(call.kind == "call" and call.value == SMOOTH and call.args, "a smooth term")
        for argument in call.args:
            require_known_functions(argument)
    return Part(field["role"].choice(ROLES), field["terms"].positions(n_terms, 1), call)


def _write_column(column: Column) -> Json:
    return {
        "name": name(column.name),
        "kind": column.kind,
        "levels": list(column.levels),
        "only_as_factor": bool(column.categorised),
        "clock": clock(column.clock),
        "keeps_blanks": column.keeps_blanks,
        "in_utc": column.in_utc,
    }


def _read_column(field: Field) -> Column:
    kind = field["kind"].choice(get_args(Kind))
    return Column(
        field["name"].name(),
        kind,
        field["levels"].texts(),
        field["only_as_factor"].flag(),
        field["clock"].clock() if kind == "time" else None,
        keeps_blanks="keeps_blanks" not in field or field["keeps_blanks"].flag(),
        in_utc="in_utc" not in field or field["in_utc"].flag(),
    )


def _write_variable(variable: Variable) -> Json:
    node = variable.node
    return {
        "expression": node.text,
        "source": node.value if node.kind == "name" else None,
        "levels": None if variable.levels is None else list(variable.levels),
        "suffixes": list(variable.suffixes),
    }


def _read_variable(field: Field, sources: Mapping[str, Column]) -> Variable:
    text, source = field["expression"].text(), field["source"].optional(Field.text)
    # A column that came in by a dot can have a name that no formula could spell.
    node = parse(f"y~{text}")[1] if source is None else Node("name", source, text=text)
    for part in node.args if is_counts(node) else [node]:
        require_known_functions(part)
    field.require(all(used in sources or used in CONSTANTS for used in names_in(node)), "made of the source columns")
    columns = tuple(sources[used].name for used in names_in(node) if used in sources)
    return Variable(node, columns, field["levels"].optional(Field.texts, 2), field["suffixes"].texts(1))


def _read_term(field: Field, variables: tuple[Variable, ...]) -> FormulaTerm:
    used, blocks = field["variables"].positions(len(variables), 1), []
    for block in field["blocks"].each():
        pairs = [pair.each(2, 2) for pair in block.each(1, len(used))]
        blocks.append(tuple((k.whole(), first.whole(0, 1)) for k, first in pairs))
        block.require(all(k in used for k, _ in blocks[-1]), "made of its term's variables")
    columns = tuple(dict.fromkeys(column for k in used for column in variables[k].columns))
    return FormulaTerm(":".join(variables[k].label for k in used), used, columns, tuple(blocks))


def _write_state(state: Any) -> Json:
    """Encode what a call took from the training rows, under a key for its kind."""
    if isinstance(state, dict):
        return {"centres": numbers(state["center"]), "scales": numbers(state["scale"])}
    if all(isinstance(item, str) for item in state):
        return {"levels": list(state)}
    if isinstance(state[0], dict):
        return {"recurrences": [{"a": numbers(item["a"]), "b": numbers(item["b"])} for item in state]}
    if isinstance(state[0], list):
        return {"level_sets": [list(levels) for levels in state]}
    return {"numbers": numbers(state)}


def _read_state(field: Field) -> Any:
    def listed(item: Field) -> list[float]:
        return item.array(None, finite=False).tolist()

    if "centres" in field:
        return {"center": listed(field["centres"]), "scale": listed(field["scales"])}
    if "levels" in field:
        return list(field["levels"].texts())
    if "recurrences" in field:
        return [{"a": listed(item["a"]), "b": listed(item["b"])} for item in field["recurrences"].each()]
    if "level_sets" in field:
        return [list(levels.texts()) for levels in field["level_sets"].each()]
    return listed(field["numbers"])
