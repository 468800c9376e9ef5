"""The right side of a formula as a list of terms, by the algebra of R's ``?formula``.

A *variable* is a column or a call, such as ``log(tax)``. A *term* is a set of variables, whose
product it stands for. While they are worked on, terms are bit masks over the variables.

``index()``, ``s()`` and ``offset()`` assign each term to a *part* of the model.

A term's cells split into orthogonal *effects*, one for each subset of its factors: ``g:h`` holds
the constant, g, h and their interaction. A term gets the effects that no earlier term has. Two
effects that differ by one factor merge into one *block*, with a column for every level of it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from operator import or_
from typing import Any, NoReturn

from pysiqr._inputs.arguments import ANY_METHOD, MAX_COLUMNS, ColumnLimit
from pysiqr._inputs.formula.syntax import Node, parse_side
from pysiqr._inputs.messages import shortened

_MAX_STEPS = 100 * MAX_COLUMNS  # terms formed, counting repeats; it bounds the time

_OPERATORS = ("+", "-", "^", ":", "*", "/", "%in%")

_Terms = dict[int, None]  # a set that keeps its order
INDEX, SMOOTH, LINEAR, OFFSET, ABSORBED = ROLES = ("index", "s", "linear", "offset", "absorb")
_CALLS = (INDEX, SMOOTH, OFFSET)
_ARGUMENTS = {INDEX: {"sign"}, SMOOTH: {"k", "bs", "period", "by"}, OFFSET: set()}
CYCLIC_BASES = ("cc", "cp")
# Pairs of a variable and its first column: 1 for a factor without its baseline level, otherwise 0.
TermBlock = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Variable:
    """A column or a call, such as ``log(tax)``, with the source `columns` that it reads.

    A factor has `levels`, the baseline first. Numbers have a suffix for each of their columns.
    """

    node: Node
    columns: tuple[Any, ...]
    levels: tuple[str, ...] | None = None
    suffixes: tuple[str, ...] = ("",)

    @property
    def label(self) -> str:
        """Its name in tables and messages."""
        return self.node.label

    @cached_property
    def names(self) -> list[str]:
        """The design's name for each level, the baseline's too, or for each column."""
        return [self.label + suffix for suffix in self.levels or self.suffixes]


@dataclass(frozen=True)
class FormulaTerm:
    """A product of `variables`, by position, with the source `columns` that they read."""

    label: str
    variables: tuple[int, ...]
    columns: tuple[Any, ...]
    blocks: tuple[TermBlock, ...]

    @classmethod
    def of(
        cls, every: Sequence[Variable], variables: tuple[int, ...], blocks: tuple[TermBlock, ...] = ()
    ) -> FormulaTerm:
        """Multiply some of a formula's variables."""
        columns = tuple(dict.fromkeys(name for k in variables for name in every[k].columns))
        return cls(":".join(every[k].label for k in variables), variables, columns, blocks)


@dataclass(frozen=True)
class Part:
    """One index, one smooth term, the linear terms or one offset, by the positions of its terms.

    A term with options keeps its `call`.
    """

    role: str
    terms: tuple[int, ...]
    call: Node | None = None


def expand_terms(right: Node, dot: Sequence[str]) -> tuple[list[Node], list[tuple[int, ...]]]:
    """Return the variables in order of appearance, and each term's variables by position.

    `dot` names the columns that ``.`` stands for. Terms are in R's order: main effects first.
    The intercept is no term: see `has_intercept`.
    """
    expansion = _Expansion(dot)
    terms = sorted(expansion.terms(right), key=int.bit_count)
    return list(expansion.variables), [tuple(_positions(term)) for term in terms]


def typed_terms(right: Node) -> list[frozenset[Node]]:
    """Return each term's variables, in the order in which the terms were typed."""
    expansion = _Expansion(())
    terms, variables = expansion.terms(right), list(expansion.variables)
    return [frozenset(variables[k] for k in _positions(term)) for term in terms]


def has_intercept(right: Node) -> bool:
    """Tell whether a formula keeps its intercept. As in R, the last 0 or 1 decides. A link absorbs it either way."""
    return [True, *_intercepts(right, True)][-1]


def _intercepts(node: Node, is_added: bool) -> Iterator[bool]:
    if node.kind == "number":
        yield is_added == (float(node.value) == 1)
    elif node.kind == "unary":
        yield from _intercepts(node.args[0], is_added == (node.value == "+"))
    elif node.kind == "chain" and node.tags[0] in ("+", "-"):
        for sign, term in zip(("+", *node.tags), node.args, strict=True):
            yield from _intercepts(term, is_added == (sign == "+"))


def _positions(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


class _Expansion:
    def __init__(self, dot: Sequence[str]) -> None:
        self.dot, self.steps = dot, 0
        self.variables: dict[Node, int] = {}

    @cached_property
    def dot_terms(self) -> list[int]:
        return [self.variable(Node("name", name, text=name)) for name in self.dot]

    def terms(self, node: Node) -> _Terms:
        if node.kind == "name" and node.text == ".":
            return self.add({}, self.dot_terms)
        if node.kind in ("name", "call"):
            return {self.variable(node): None}
        if node.kind == "number" and float(node.value) in (0, 1):
            return {}
        if node.kind == "unary" and node.value != "!":
            return self.join({}, node.value, node.args[0])
        if node.kind != "chain":
            _refuse_operator(node.value if node.kind == "unary" else node.text)
        if node.tags[0] not in _OPERATORS:
            _refuse_operator(node.tags[0])
        terms = self.terms(node.args[0]) if node.tags[0] in "+-" else self.operand(node.args[0])
        for operator, right in zip(node.tags, node.args[1:], strict=True):
            terms = self.join(terms, operator, right)
        return terms

    def variable(self, node: Node) -> int:
        if len(self.variables) > 2 * MAX_COLUMNS:
            _refuse_size()
        return 1 << self.variables.setdefault(node, len(self.variables))

    def operand(self, node: Node) -> _Terms:
        """Expand one side of a product, where a number or a sign can only be meant as arithmetic."""
        if node.kind in ("number", "unary"):
            _refuse_operator(node.text)
        return self.terms(node)

    def join(self, left: _Terms, operator: str, node: Node) -> _Terms:
        while operator in "+-" and node.kind == "unary" and node.value != "!":  # a + -b is a - b
            operator, node = "+" if operator == node.value else "-", node.args[0]
        if operator == "+":
            return self.add(left, self.terms(node))
        if operator == "-":
            for term in self.terms(node):
                left.pop(term, None)
            return left
        if operator == "^":
            return self.power(left, node)
        if operator not in _OPERATORS:
            _refuse_operator(operator)
        right = self.operand(node)
        if operator == ":":
            return self.product(left, right)
        if operator == "*":
            products = self.product(left, right)
            return self.add(self.add(left, right), products)
        if operator == "/":
            return self.add(left, self.product([reduce(or_, left, 0)], right))
        return self.product(left, {reduce(or_, right, 0): None})

    def power(self, base: _Terms, node: Node) -> _Terms:
        if node.kind != "number" or not float(node.value).is_integer() or float(node.value) < 1:
            _refuse_operator(f"^{node.text}")
        terms = base
        for _ in range(min(int(float(node.value)), len(base)) - 1):  # higher powers add nothing
            terms = self.product(base, terms)
        return terms

    def product(self, left: Iterable[int], right: _Terms) -> _Terms:
        return self.add({}, (a | b for a in left for b in right))

    def add(self, terms: _Terms, more: Iterable[int]) -> _Terms:
        for term in more:
            terms[term] = None
            self.steps += 1
            if len(terms) > MAX_COLUMNS or self.steps > _MAX_STEPS:
                _refuse_size()
        return terms


def _refuse_size() -> NoReturn:
    raise ValueError(
        f"The formula expands beyond the limit of {MAX_COLUMNS:,} terms. Lower the power, or name fewer interactions."
    )


def _refuse_operator(piece: str) -> NoReturn:
    advice = "Put arithmetic inside I(), and `backquotes` around unusual column names."
    if piece == "|":
        advice = (
            "There are no random effects or instruments. For a group's fixed effects write + factor(g), or put them "
            "last, after one bar, as in y ~ x | firm + year. A logical or goes inside I()."
        )
    raise ValueError(f"Cannot use {shortened(piece)!r} between the terms of a formula. {advice}")


def _smooth_variable(call: Node) -> Node:
    """Return the variable of ``s()``. For a cyclic basis it is wrapped into one period, in new rows too."""
    arguments, variable = call.named, call.args[0]
    if "period" in arguments:
        return parse_side(f"wrap({variable.text}, {arguments['period'].text})")
    is_cyclic = "bs" in arguments and arguments["bs"].value in CYCLIC_BASES
    return parse_side(f"wrap({variable.text})") if is_cyclic else variable


def split_fixed_effects(right: Node) -> tuple[Node, list[Node]]:
    """Take ``terms | firm + year`` apart. Two factors that are joined by ``^`` or ``:`` make one."""
    if right.kind != "chain" or right.tags != ("|",):
        return right, []
    terms, after = right.args
    factors = []
    for node in after.args if after.kind == "chain" and set(after.tags) == {"+"} else [after]:
        if node.kind == "chain" and set(node.tags) <= {"^", ":"}:
            node = parse_side(f"interaction({', '.join(each.text for each in node.args)})")
        while node.is_call("factor", "as.factor", "C") and len(node.args) == 1:
            node = node.args[0]
        if node.kind not in ("name", "call") or node.text == "." or node.is_call(*_CALLS):
            raise ValueError(f"Cannot use {shortened(node.text)!r} after |. Name factors, as in y ~ x | firm + year.")
        factors.append(node)
    return terms, list(dict.fromkeys(factors))


def fixed_effect(factor: Node, is_absorbed: bool) -> Node:
    """Return the variable that codes a fixed effect: by a number for each level, or by dummies."""
    return parse_side(f"{ABSORBED if is_absorbed else 'factor'}({factor.text})")


def expand_parts(right: Node, dot: Sequence[str]) -> tuple[list[Node], list[tuple[int, ...]], list[Part]]:
    """Return variables and terms as `expand_terms` does, and the parts. A term of several parts is listed once.

    Each fixed effect is a part of its own, until the number of its levels is known.
    """
    right, factors = split_fixed_effects(right)
    named = {node.value for factor in factors for node in factor.walk() if node.kind == "name"}
    variables, terms, parts = _expand_parts(right, [name for name in dot if name not in named])
    for factor in factors if terms else ():
        if any(
            (variables.index(node),) in terms for node in (factor, fixed_effect(factor, False)) if node in variables
        ):
            raise ValueError(f"{factor.text} is both a term and a fixed effect. Keep one.")
        parts.append(Part(ABSORBED, (len(terms),)))
        terms.append((len(variables),))
        variables.append(fixed_effect(factor, True))
    return variables, terms, parts


def _expand_parts(right: Node, dot: Sequence[str]) -> tuple[list[Node], list[tuple[int, ...]], list[Part]]:
    """Expand the side before any bar. Terms outside ``index()`` and ``s()`` are linear; without those, the index."""
    variables, terms = expand_terms(right, dot)
    if not any(node.is_call(*_CALLS) for node in variables):
        return variables, terms, [Part(INDEX, tuple(range(len(terms))))]

    # With several parts, a dot stands for the columns that are named in none.
    named = {node.value for node in right.walk() if node.kind == "name"}
    rest = [name for name in dot if name not in named]
    outer, terms = expand_terms(right, rest)
    found: list[tuple[str, list[frozenset[Node]], Node | None]] = []
    plain, mentioned = [], [node for node in outer if not node.is_call(*_CALLS)]
    smooths = [outer[k] for term in terms for k in term if outer[k].is_call(SMOOTH)]
    smoothed = {_smooth_variable(_check_part_call(call, 1)) for call in smooths if "by" not in call.tags}
    for term in terms:
        calls = [outer[k] for k in term if outer[k].is_call(*_CALLS)]
        if not calls:
            plain.append(frozenset(outer[k] for k in term))
            continue
        call = _check_part_call(calls[0], len(term))
        inner, members = expand_terms(call.args[0], rest) if call.value == INDEX else ([_smooth_variable(call)], [(0,)])
        if not members:
            raise ValueError(f"{shortened(call.text)} holds no terms. Name at least one in it.")
        mentioned += inner
        found.append(
            (call.value, [frozenset(inner[k] for k in each) for each in members], call if call.args[1:] else None)
        )
        if (by := call.named.get("by")) is not None:
            mentioned.append(by)
            if by not in smoothed:  # the curves are centred, so it needs a linear term, unless its curve holds one
                plain.append(frozenset([by]))
    # A curve that stands in for a linear term comes first, since one with `by` cannot hold the intercept.
    multipliers = [[frozenset([call.named["by"]])] for call in smooths if "by" in call.tags]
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


def _check_part_call(call: Node, factors: int) -> Node:
    text = shortened(call.text)
    if factors > 1:
        raise ValueError(f"{text} cannot be in an interaction. Add it with +, and put interactions inside index().")
    named = call.tags[1:]
    basis = call.named.get("bs")
    if call.value == SMOOTH and basis is not None and basis.value in ("re", "fs"):
        raise ValueError(
            f"{text} asks for random effects, which are not fitted. For a group's fixed effects write + factor(g), for "
            "its curves s(t, by = factor(g)), and for standard errors that allow for the groups pass cluster=."
        )
    is_allowed = {*named} <= _ARGUMENTS[call.value] and len({*named}) == len(named)
    if not call.args or call.tags[0] or (named and not is_allowed):
        advice = {
            INDEX: "Join its terms with +. They may be followed by sign, as in index(a + b, sign = 1).",
            SMOOTH: "It may be followed by k, bs, period and by, each named. For two variables use index(a + b).",
            OFFSET: "Add several with +.",
        }
        raise ValueError(f"{text} takes one argument. {advice[call.value]}")
    return call


def plan_blocks(
    terms: Sequence[tuple[int, ...]], sizes: Mapping[int, int], factors: set[int], limit: ColumnLimit, exempt: set[int]
) -> list[tuple[TermBlock, ...]]:
    """Return each term's blocks, counting columns first. `sizes` holds each variable's levels or width.

    The terms at the `exempt` positions count only towards the limit of every method.
    """
    source = "the formula makes at least"
    for position, term in enumerate(terms):
        (ANY_METHOD if position in exempt else limit).check(prod(sizes[k] for k in term) - 1, source)
    spanned: set[TermBlock] = {()}
    effects, p, counted = [], 0, 0
    for position, term in enumerate(terms):
        effects.append(_new_effects(tuple((k, int(k in factors)) for k in term), spanned))
        width = sum(prod(sizes[k] - first for k, first in effect) for effect in effects[-1])
        p, counted = p + width, counted + width * (position not in exempt)
        limit.check(counted, source)
        ANY_METHOD.check(p, source)
    return [_merge_effects(term) for term in effects]


def blocks_without_intercept(terms: Sequence[tuple[int, ...]], factors: set[int]) -> list[tuple[TermBlock, ...]]:
    """Return each term's blocks where no intercept spans the constant, so that the first factor keeps its baseline."""
    spanned: set[TermBlock] = set()
    return [_merge_effects(_new_effects(tuple((k, int(k in factors)) for k in term), spanned)) for term in terms]


def _without_one_factor(block: TermBlock) -> list[tuple[int, TermBlock]]:
    return [(at, block[:at] + block[at + 1 :]) for at, (_, first) in enumerate(block) if first]


def _new_effects(whole: TermBlock, spanned: set[TermBlock]) -> list[TermBlock]:
    """List a term's effects that are not yet spanned, smallest first, and mark them as spanned."""
    found, stack = [], [whole]
    while stack:
        effect = stack.pop()
        if effect not in spanned:
            spanned.add(effect)
            found.append(effect)
            stack += [smaller for _, smaller in _without_one_factor(effect)]
    return sorted(found, key=lambda effect: (len(effect), effect))


def _merge_effects(effects: list[TermBlock]) -> tuple[TermBlock, ...]:
    blocks: dict[TermBlock, int] = {}  # with the order of their making
    for made, block in enumerate(effects):
        while partners := [(blocks[rest], at, rest) for at, rest in _without_one_factor(block) if rest in blocks]:
            _, at, rest = min(partners)
            del blocks[rest]
            block = (*block[:at], (block[at][0], 0), *block[at + 1 :])
        blocks[block] = made
    return tuple(sorted(blocks, key=len))
