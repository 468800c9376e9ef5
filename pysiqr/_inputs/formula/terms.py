"""The right side of a formula as a list of terms, by the algebra of R's ``?formula``.

A *variable* is a column or a call, such as ``log(tax)``. A *term* is a set of variables, whose
product it stands for. While they are worked on, terms are bit masks over the variables.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from operator import or_
from typing import NoReturn

from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.limits import MAX_COLUMNS
from pysiqr._inputs.wording import shortened

_MAX_STEPS = 100 * MAX_COLUMNS  # terms formed, counting repeats; it bounds the time

_OPERATORS = ("+", "-", "^", ":", "*", "/", "%in%")

_Terms = dict[int, None]  # a set that keeps its order


def expand_terms(right: Node, dot: Sequence[str]) -> tuple[list[Node], list[tuple[int, ...]]]:
    """Return the variables in order of appearance, and each term's variables by position.

    `dot` names the columns that ``.`` stands for. Terms are in R's order: main effects first.
    The intercept is no term: see `has_intercept`.
    """
    expansion = _Expansion(dot)
    terms = sorted(expansion.terms(right), key=int.bit_count)
    return list(expansion.variables), [tuple(_positions(term)) for term in terms]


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
            _refuse(node.value if node.kind == "unary" else node.text)
        if node.tags[0] not in _OPERATORS:
            _refuse(node.tags[0])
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
            _refuse(node.text)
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
            _refuse(operator)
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
            _refuse(f"^{node.text}")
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


def _refuse(piece: str) -> NoReturn:
    advice = "Put arithmetic inside I(), and `backquotes` around unusual column names."
    if piece == "|":
        advice = (
            "There are no random effects, absorbed effects or instruments: for a group's effects write "
            "+ factor(g). A logical or goes inside I()."
        )
    raise ValueError(f"Cannot use {shortened(piece)!r} between the terms of a formula. {advice}")
