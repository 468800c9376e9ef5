"""A design with only some of its index's columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.formula.coding import FormulaCoding
from pysiqr._inputs.formula.model import names_in
from pysiqr._inputs.formula.parts import INDEX


def subset(design: Design, chosen: Sequence[int]) -> Design:
    """Keep the `chosen` columns of the index, and all other terms. New rows then need only what those use."""
    coding, structure = design.coding, design.coding.structure
    kept = sorted({*chosen, *structure.smooths, *structure.linear, *structure.offsets})
    table = design.table
    if coding.formula is not None:
        coding = Coding.of_formula(_formula_subset(coding.formula, chosen, kept), coding.omit)
        table = None if table is None or coding.formula is None else table[coding.formula.all_columns]
    elif coding.arrays is not None:
        names = None if coding.names is None else [coding.names[k] for k in kept]
        coding = replace(
            coding, p=len(kept), names=names, arrays=(array_subset(coding.arrays[0], chosen), coding.arrays[1])
        )
    else:
        coding = array_subset(coding, chosen)
    X = design.X[:, kept]
    return replace(design, X=X if design.is_compact else np.ascontiguousarray(X), coding=coding, table=table)


def array_subset(coding: Coding, chosen: Sequence[int]) -> Coding:
    """Describe the `chosen` columns of an array or a frame, all of whose columns new rows still have."""
    names = None if coding.names is None else [coding.names[k] for k in chosen]
    return replace(coding, p=len(chosen), names=names, whole=coding, kept=tuple(chosen))


def _formula_subset(formula: FormulaCoding, chosen: Sequence[int], kept: list[int]) -> FormulaCoding:
    used = [k for k, group in enumerate(formula.groups) if set(group) & set(kept)]
    variables = sorted({k for term in used for k in formula.terms[term].variables})
    place = {old: new for new, old in enumerate(variables)}
    terms = tuple(
        replace(
            term,
            variables=tuple(place[k] for k in term.variables),
            blocks=tuple(tuple((place[k], first) for k, first in block) for block in term.blocks),
        )
        for term in (formula.terms[k] for k in used)
    )
    parts = []
    for part in formula.parts:
        own = [k for k in part.terms if part.role != INDEX or set(formula.groups[k]) & set(chosen)]
        parts += [replace(part, terms=tuple(map(used.index, own)))] if own else []
    own_variables = tuple(formula.variables[k] for k in variables)
    needed = {name for variable in (formula.response, *own_variables) for name in names_in(variable.node)}
    columns = [column for k in used for column in formula.groups[k]]
    return replace(
        formula,
        variables=own_variables,
        terms=terms,
        parts=tuple(parts),
        sources={name: column for name, column in formula.sources.items() if name in needed},
        redundant=tuple(k for k, column in enumerate(columns) if column not in kept),
    )
