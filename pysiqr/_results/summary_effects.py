"""A summary's closing lines about its effects: what they rest on, and what the model misses."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pysiqr._inference.effects.estimates import TOO_FEW
from pysiqr._inference.effects.specification import Addition
from pysiqr._inputs.formula.coding import FormulaCoding
from pysiqr._inputs.formula.parts import INDEX, LINEAR, SMOOTH
from pysiqr._inputs.variables import labels_of
from pysiqr._inputs.wording import abridged
from pysiqr._results.effects.answers import effect_table, effects_of
from pysiqr._results.number_text import p_value_text
from pysiqr._results.quality import losses
from pysiqr._results.record import Fit

_NAMED = 5  # the most that a line lists
# A column that gets its own term stays in the index too, if the link brings the loss under this share of a line's.
_WORKING_LINK = 0.8
_MOST_TERMS = 30  # a longer index is written with a dot
# Why an effect speaks for only some rows, and why for none.
_REASONS = {
    "overlap": ("Overlap is poor, so rows count as far as they can be compared with rows at the other level", ""),
    "uneven": ("The values are few and uneven, so the effect is the slope of a line through them", ""),
    "aliased": (
        "In the others, the comparison would reach a combination of values that no row has",
        "The data never change it while the other variables stay as they are",
    ),
    "follow-up": (
        "In the others, the quantile lies near or beyond the end of follow-up",
        "The quantile lies beyond the end of follow-up; use a lower tau",
    ),
}


def effect_notes(fit: Fit) -> Iterator[str]:
    """Say which effects have no errors, how many rows they rest on, and what would fit clearly better."""
    if (tests := effects_of(fit).tests) is None:
        return
    table = fit.without_fixed_effects(effect_table(fit, 0.95))[0]
    if confined := [fit.label(name) for name in table.index[table["se"].isna() & table["estimate"].notna()]]:
        yield f"No interval or p-value for {abridged(confined, _NAMED)}: {TOO_FEW}"
    reasons = effects_of(fit).reasons
    for reason, (of_some, of_none) in _REASONS.items():
        shares = table["share_of_rows"][[reasons.get(name) == reason for name in table.index]]
        if partial := [f"{fit.label(name)} ({_share_text(share)})" for name, share in shares[shares > 0].items()]:
            yield f"Effects for some of the rows only: {abridged(partial, _NAMED)}. {of_some}"
        if unknown := [fit.label(name) for name in shares.index[shares == 0]]:
            yield f"Not identified, and so NaN: {abridged(unknown, _NAMED)}. {of_none}"
    if tests.n_rows < fit.n_obs:
        yield f"Effects and their errors rest on {tests.n_rows} rows from all over the data"
    if (test := tests.specification.test) and (additions := tests.specification.additions):
        yield (
            f"The model misses something (specification test, p {_relation(test.p_value)}). The effects allow for "
            "that; the predictions do not"
        )
        frame = "" if fit.coding.formula else "with the columns in a data frame, "
        yield f"To catch it, {frame}try: {_formula_with(fit, additions)}"


def _share_text(share: float) -> str:
    return f"{100 * min(share, 0.99):.2g}%"


def _relation(p_value: float) -> str:
    text = p_value_text(p_value)
    return text.replace("<", "< ") if text.startswith("<") else f"= {text}"


def _formula_with(fit: Fit, additions: Sequence[Addition]) -> str:
    """Write the model with each addition as a term of its own."""
    coding, structure = fit.coding, fit.coding.structure
    if formula := coding.formula:
        left, texts = (
            formula.text.partition("~")[0].strip(),
            [_term_text(formula, k) for k in range(len(formula.terms))],
        )
        parts = [(part.role, list(part.terms), part.call) for part in formula.parts]
    else:
        left, *texts = map(_quoted, [coding.response, *map(fit.label, labels_of(coding))])
        parts = [(INDEX, list(structure.index_columns), None), (LINEAR, list(structure.linear), None)]
    term_of = {column: k for k, group in enumerate(coding.groups) for column in group}
    moved = {term_of[each.columns[0]]: each.is_curve for each in additions if len(each.columns) == 1}
    pieces = []
    has_own_term = moved.keys() | {k for role, terms, _ in parts if role != INDEX for k in terms}
    for role, terms, call in parts:
        stays = role == INDEX and losses(fit)[0] < _WORKING_LINK * losses(fit)[1]
        kept = [texts[k] for k in terms if stays or k not in moved or role not in (INDEX, LINEAR)]
        if role == INDEX and len(alone := [k for k in terms if k not in has_own_term]) < 2:
            pieces += [texts[k] for k in alone]  # the other terms leave the index nothing to do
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
    return f"{left} ~ {' + '.join(dict.fromkeys(pieces))}"


def _term_text(formula: FormulaCoding, k: int) -> str:
    nodes = (formula.variables[variable].node for variable in formula.terms[k].variables)
    return ":".join(_quoted(node.value) if node.kind == "name" else node.text for node in nodes)


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
