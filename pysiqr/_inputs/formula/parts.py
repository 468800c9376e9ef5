"""``index()``, ``s()`` and ``offset()``: which part of the model each term belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pysiqr._inputs.formula.syntax import Node, parse
from pysiqr._inputs.formula.terms import expand_terms
from pysiqr._inputs.wording import shortened

INDEX, SMOOTH, LINEAR, OFFSET = ROLES = ("index", "s", "linear", "offset")
_CALLS = (INDEX, SMOOTH, OFFSET)
_SMOOTH_ARGUMENTS = ("k", "bs", "period", "by")
CYCLIC_BASES = ("cc", "cp")


@dataclass(frozen=True)
class Part:
    """One index, one smooth term, the linear terms or one offset, by the positions of its terms.

    A smooth term with options keeps its `call`.
    """

    role: str
    terms: tuple[int, ...]
    call: Node | None = None


def smooth_arguments(call: Node) -> dict[str, Node]:
    """Return the named arguments of ``s()``."""
    return dict(zip(call.tags[1:], call.args[1:], strict=True))


def _smoothed(call: Node) -> Node:
    """Return the variable of ``s()``. That of a cyclic one is wrapped into its cycle, in new rows too."""
    arguments, variable = smooth_arguments(call), call.args[0]
    if "period" in arguments:
        return parse(f"y ~ wrap({variable.text}, {arguments['period'].text})")[1]
    is_cyclic = "bs" in arguments and arguments["bs"].value in CYCLIC_BASES
    return parse(f"y ~ wrap({variable.text})")[1] if is_cyclic else variable


def expand_parts(right: Node, dot: Sequence[str]) -> tuple[list[Node], list[tuple[int, ...]], list[Part]]:
    """Return variables and terms as `expand_terms` does, and the parts. A term of several parts is listed once."""
    variables, terms = expand_terms(right, dot)
    if not any(map(_is_part, variables)):
        return variables, terms, [Part(INDEX, tuple(range(len(terms))))]

    # With several parts, a dot stands for the columns that are named in none.
    named = {node.value for node in right.walk() if node.kind == "name"}
    rest = [name for name in dot if name not in named]
    outer, terms = expand_terms(right, rest)
    found: list[tuple[str, list[frozenset[Node]], Node | None]] = []
    plain, mentioned = [], [node for node in outer if not _is_part(node)]
    smooths = [outer[k] for term in terms for k in term if outer[k].kind == "call" and outer[k].value == SMOOTH]
    smoothed = {_smoothed(_checked(call, 1)) for call in smooths if "by" not in call.tags}
    for term in terms:
        calls = [outer[k] for k in term if _is_part(outer[k])]
        if not calls:
            plain.append(frozenset(outer[k] for k in term))
            continue
        call = _checked(calls[0], len(term))
        inner, members = expand_terms(call.args[0], rest) if call.value == INDEX else ([_smoothed(call)], [(0,)])
        if not members:
            raise ValueError(f"{shortened(call.text)} holds no terms. Name at least one in it.")
        mentioned += inner
        found.append(
            (call.value, [frozenset(inner[k] for k in each) for each in members], call if call.args[1:] else None)
        )
        if (by := smooth_arguments(call).get("by")) is not None:
            mentioned.append(by)
            if by not in smoothed:  # the curves are centred, so it needs a linear term, unless its curve holds one
                plain.append(frozenset([by]))
    # A curve that stands in for a linear term comes first, since one with `by` cannot hold the intercept.
    multipliers = [[frozenset([smooth_arguments(call)["by"]])] for call in smooths if "by" in call.tags]
    found.sort(key=lambda part: not (part[0] == SMOOTH and part[1] in multipliers))
    if plain:
        found.append((LINEAR if any(role != OFFSET for role, _, _ in found) else INDEX, [*dict.fromkeys(plain)], None))
    if all(role == OFFSET for role, _, _ in found):
        raise ValueError("An offset alone leaves nothing to fit. Name at least one covariate.")

    variables = list(dict.fromkeys(mentioned))
    place = {node: k for k, node in enumerate(variables)}
    distinct = sorted(dict.fromkeys(term for _, members, _ in found for term in members), key=len)
    position = {term: k for k, term in enumerate(distinct)}
    parts = [Part(role, tuple(sorted(position[term] for term in members)), call) for role, members, call in found]
    return variables, [tuple(sorted(place[node] for node in term)) for term in distinct], parts


def _is_part(node: Node) -> bool:
    return node.kind == "call" and node.value in _CALLS


def _checked(call: Node, factors: int) -> Node:
    text = shortened(call.text)
    if factors > 1:
        raise ValueError(f"{text} cannot be in an interaction. Add it with +, and put interactions inside index().")
    named = call.tags[1:]
    basis = smooth_arguments(call).get("bs")
    if call.value == SMOOTH and basis is not None and basis.value in ("re", "fs"):
        raise ValueError(
            f"{text} asks for random effects, which are not fitted. For a group's fixed effects write + factor(g), for "
            "its curves s(t, by = factor(g)), and for standard errors that allow for the groups pass cluster=."
        )
    is_allowed = call.value == SMOOTH and {*named} <= {*_SMOOTH_ARGUMENTS} and len({*named}) == len(named)
    if not call.args or call.tags[0] or (named and not is_allowed):
        advice = {
            INDEX: "Join its terms with +.",
            SMOOTH: "It may be followed by k, bs, period and by, each named. For two variables use index(a + b).",
            OFFSET: "Add several with +.",
        }
        raise ValueError(f"{text} takes one argument. {advice[call.value]}")
    return call
