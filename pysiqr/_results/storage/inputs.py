"""How new rows become the columns of the design."""

from dataclasses import replace

from pysiqr._inputs.arguments import MAX_COLUMNS
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.column_map import array_subset
from pysiqr._results.storage.fields import Field, Json, clock, name, names, wholes
from pysiqr._results.storage.formulas import read_formula, write_formula


def write_inputs(coding: Coding) -> Json:
    """Encode a formula, or the columns of X and of Z."""
    x, z = coding.arrays or (coding, None)
    return {
        "response": coding.response,
        "outcomes": None if coding.formula else list(coding.outcomes),
        "columns": int(coding.p),
        "names": names(coding.names),
        "omit_incomplete": bool(coding.omit),
        "X": None if coding.formula else _write_columns(x),
        "Z": None if z is None else _write_columns(z),
        "formula": None if coding.formula is None else write_formula(coding.formula),
    }


def read_inputs(field: Field) -> Coding:
    """Invert `write_inputs`."""
    p = field["columns"].whole(1, MAX_COLUMNS)
    labels = field["names"].optional(Field.names, p)
    response, omit = field["response"].text(), field["omit_incomplete"].flag()
    if formula := field["formula"].optional(read_formula, p):
        field["names"].require(labels == formula.names, "the formula's columns")
        return Coding.of_formula(formula, omit)
    coding = _read_columns(field["X"], response, omit)
    linear = field["Z"].optional(_read_columns, response, omit)
    coding = coding if linear is None else coding.beside(linear)
    field.require(coding.p == p, f"inputs of {p} columns")
    return replace(coding, names=labels, outcomes=field["outcomes"].texts() if "outcomes" in field else ())


def _write_columns(coding: Coding) -> Json:
    given = coding.whole or coding
    return {
        "count": int(given.p),
        "names": names(given.names),
        "kept": None if coding.whole is None else wholes(coding.kept),
        "times": [{"name": name(key), "clock": clock(value)} for key, value in given.clocks.items()],
    }


def _read_columns(field: Field, response: str, omit: bool) -> Coding:
    p = field["count"].whole(1, MAX_COLUMNS)
    times = field["times"].each()
    clocks = {item["name"].name(): item["clock"].clock() for item in times}
    given = Coding(p, field["names"].optional(Field.names, p), response, omit, clocks=clocks)
    field.require(given.names is None or set(clocks) <= set(given.names), "made of named columns")
    kept = field["kept"].optional(Field.positions, p)
    return given if kept is None else array_subset(given, kept)
