"""The model's structure, from the formula or the arrays and the keywords."""

from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import MOST_INDICES, Multiplier, Structure
from pysiqr._inputs.arguments import check_count, check_direction, check_flag
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.formula.parts import INDEX, LINEAR
from pysiqr._inputs.formula.syntax import spell_name
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import SINGULAR, Moments


def check_terms(n_indices: Any, monotone: Any) -> tuple[int | None, bool]:
    """Return the number of indices, which is None if it is to be chosen, and whether links are monotone."""
    is_auto = isinstance(n_indices, str) and n_indices == "auto"
    count = None if is_auto else check_count(n_indices, 'n_indices (or "auto")')
    if count is not None and count > MOST_INDICES:
        raise ValueError(f"n_indices must be at most {MOST_INDICES}; got {count}.")
    return count, check_flag(monotone, "monotone")


def structure_of(coding: Coding, count: int | None, monotone: bool) -> Structure:
    """Apply the keywords to the terms, and refuse what no data could identify."""
    structure = replace(coding.structure, monotone=monotone)
    if both := sorted(structure.lined_smooths & {*structure.linear}):
        raise ValueError(
            f"A smooth term includes a line, so {coding.describe(both[0])} cannot also be linear. Drop one."
        )
    if (
        monotone
        and not structure.indices
        and any(options.by or not options.has_line for options in structure.smooth_options)
    ):
        raise ValueError("A smooth term that is cyclic, or has by, cannot be monotone. Leave out monotone=True.")
    for index in structure.indices:
        if set(index) <= {*structure.linear, *structure.lined_smooths}:
            names = ", ".join(map(coding.describe, index))
            raise ValueError(
                f"Every column of an index ({names}) also has a term of its own, so their effects cannot be told "
                "apart. Keep at least one in the index alone."
            )
    if count == 1:
        return structure
    if len(structure.indices) != 1:
        raise ValueError(
            f"n_indices repeats the one index of a model, but this formula has {len(structure.indices)}. "
            "Write one index(), or leave out n_indices."
        )
    if count is not None and count > len(structure.indices[0]):
        raise ValueError(f"n_indices={count} is more than the index's {len(structure.indices[0])} columns. Use fewer.")
    return replace(structure, indices=structure.indices * (count or 1), choose_count=count is None)


def check_start(beta_initial: Any, coding: Coding) -> Floats | None:
    """Require None, or a coefficient for each column of the indices, which come first."""
    p = len(coding.structure.index_columns)
    return check_direction(beta_initial, "beta_initial", p, coding.names and coding.names[:p])


def refuse_flat_smooths(source: Source, moments: Moments) -> None:
    """Raise if a smooth term's column has only two values, or only one in the rows of a curve with ``by``."""
    coding = source.coding
    for column in coding.structure.smooths:
        if moments.two_valued[column]:
            raise ValueError(
                f"A smooth term needs over two values, but {coding.describe(column)} has two. Drop the s()."
            )
    # A baseline level may have no curve listed, but the other levels' curves are then differences from it.
    smooths = coding.formula.smooths if coding.formula else ()
    curves = {(curve.column, curve.options.by): (curve.label, curve) for curve in smooths if curve.options.by}
    for curve in smooths:
        if curve.baseline:
            curves.setdefault((curve.column, curve.baseline), (f"The baseline level of s({curve.variable})", curve))
    if curves:
        count, total, squares = source.total(partial(_weighted_powers, list(curves), moments.mean)).T
        for label, curve in compress(curves.values(), count * squares - total**2 <= SINGULAR * count * squares):
            raise ValueError(
                f"{label} cannot be fitted, since {curve.variable} has one value in its rows. Merge the level with "
                "another, drop its rows, or leave out by."
            )


def _weighted_powers(curves: list[tuple[int, Multiplier]], centre: Floats, rows: Rows) -> Floats:
    """Return for each curve the sums of 1, t and t² over the rows, weighted by the square of its multiplier."""
    powers = {k: np.vander(rows.X[:, k] - centre[k], 3, increasing=True) for k in {column for column, _ in curves}}
    return np.array([by.of(rows.X) ** 2 @ powers[column] for column, by in curves])


def advice_outside(coding: Coding, columns: list[int]) -> str:
    """Say how to fit these columns as linear terms beside the index."""
    formula = coding.formula
    if formula is None:
        return "Pass such columns as Z, so that they enter linearly."

    def text(term: int) -> str:
        nodes = [formula.variables[k].node for k in formula.terms[term].variables]
        return ":".join(spell_name(node.value) if node.kind == "name" else node.text for node in nodes)

    moved = [term for term, group in enumerate(formula.groups) if set(group) & set(columns)]
    pieces, linear = [], []
    for part in formula.parts:
        kept = [text(term) for term in part.terms if part.role != INDEX or term not in moved]
        if part.role == LINEAR:
            linear = kept
        elif part.call is not None:
            pieces.append(part.call.text)
        elif kept:
            pieces.append(f"{part.role}({' + '.join(kept)})")
    left = formula.text.partition("~")[0].strip()
    right = " + ".join(dict.fromkeys([*pieces, *linear, *map(text, moved)]))
    return f'Use the formula "{left} ~ {right}".'
