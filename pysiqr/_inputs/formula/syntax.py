"""Text to a parse tree, by R's grammar and precedence (``?Syntax``), with a few Python spellings."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NoReturn

from pysiqr._inputs.arguments import MAX_FORMULA_LENGTH, MAX_NESTING
from pysiqr._inputs.messages import shortened

Kind = Literal["number", "string", "name", "call", "unary", "chain"]


@dataclass(frozen=True)
class Node:
    """A piece of a formula. Two nodes are equal if they differ only in spacing and brackets.

    `value` is a literal, a name, a function's name or a unary operator. `tags` holds a call's
    argument names ("" for none), or the operators of a chain such as ``a + b - c``. A chain is
    worked from left to right; being flat, it can be of any length.
    """

    kind: Kind
    value: str = ""
    args: tuple[Node, ...] = ()
    tags: tuple[str, ...] = ()
    text: str = field(default="", compare=False)
    depth: int = field(default=0, compare=False, repr=False)

    @property
    def label(self) -> str:
        """The node as it was typed, less any backquotes around a bare name."""
        return self.value if self.kind == "name" else self.text

    @property
    def named(self) -> dict[str, Node]:
        """A call's named arguments."""
        return {tag: node for tag, node in zip(self.tags, self.args, strict=True) if tag}

    @property
    def unnamed(self) -> list[Node]:
        """A call's other arguments."""
        return [node for tag, node in zip(self.tags, self.args, strict=True) if not tag]

    @property
    def names(self) -> list[str]:
        """The names in it, once each, other than those of functions and of the groups of ``lag``."""
        if self.kind == "name":
            return [self.value]
        groups = self.tags.index("by") if self.is_call("lag") and "by" in self.tags else None
        return list(dict.fromkeys(name for k, node in enumerate(self.args) if k != groups for name in node.names))

    @property
    def has_dot(self) -> bool:
        """Whether it holds a ``.``, which stands for other columns or for an earlier formula."""
        return any(node.kind == "name" and node.text == "." for node in self.walk())

    def is_call(self, *functions: str) -> bool:
        """Tell whether it is a call of one of these functions."""
        return self.kind == "call" and self.value in functions

    def calls(self, *functions: str) -> list[Node]:
        """List the calls of these functions in it."""
        return [node for node in self.walk() if node.is_call(*functions)]

    def walk(self) -> Iterator[Node]:
        """Yield this node and all below it, in reading order."""
        stack = [self]
        while stack:
            node = stack.pop()
            yield node
            stack.extend(reversed(node.args))


_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
      | (?P<string>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')
      | (?P<unclosed>["'].*)
      | (?P<name>`[^`]+`|[\w.]++(?:::[\w.]+)?)
      | (?P<symbol>%(?:[/*]?|[A-Za-z]++)%|\*\*|[<>=!]=|&&|\|\||//|\S)
      | (?P<end>\Z)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", '"': '"', "'": "'"}

_OR, _AND, _NOT, _COMPARE, _ADD, _MULTIPLY, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_PRECEDENCE = {
    "|": _OR,
    "&": _AND,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), _COMPARE),
    **dict.fromkeys(("+", "-"), _ADD),
    **dict.fromkeys(("*", "/", "%"), _MULTIPLY),  # a lone % is Python's, and binds as it does there
    **dict.fromkeys(("%%", "%/%", "%in%"), _SPECIAL),
    ":": _RANGE,
    "^": _POWER,
}
_SYNONYMS = {"**": "^", "&&": "&", "||": "|"}
_ADVICE = {
    "[": "Indexing is not supported: make that a column first.",
    "$": "Write the column's name alone: variables come from the data frame.",
    "=": "To compare, write ==.",
    "//": "For integer division, write %/%.",
    "%*%": "There is no matrix product: write the sum out.",
    "~": 'A formula must have the form "y ~ x1 + x2".',
}
_GENERAL_ADVICE = (
    "Join terms with + - * : or ^, put arithmetic inside I(), and put `backquotes` around unusual column names."
)


def _unescape(match: re.Match[str]) -> str:
    code = match.group(1)
    return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPED.get(code, match.group())


class _Parser:
    """Precedence climbing over the tokens of one formula."""

    def __init__(self, text: str) -> None:
        self.text, self.position, self.nesting = text, 0, 0
        self.tokens = list(_TOKEN.finditer(text))
        self.symbols = [_SYNONYMS.get(token.group(), token.group()) for token in self.tokens]

    @property
    def token(self) -> re.Match[str]:
        return self.tokens[self.position]

    @property
    def next(self) -> str:
        return self.symbols[self.position]

    def accept(self, symbol: str) -> bool:
        found = self.next == symbol
        self.position += found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.fail()

    def fail(self, advice: str = "") -> NoReturn:
        found = f"unexpected {shortened(self.next)!r} at character {self.token.start() + 1}"
        raise ValueError(
            f"Cannot read the formula {shortened(self.text)!r}: {found if self.next else 'it ends too soon'}. "
            + (advice or _ADVICE.get(self.next, _GENERAL_ADVICE))
        )

    def node(self, start: int, kind: Kind, value: str, args: list[Node], tags: list[str]) -> Node:
        depth = 1 + max((arg.depth for arg in args), default=-1)
        _check_nesting(depth)
        text = self.text[start : self.tokens[self.position - 1].end()]
        return Node(kind, value, tuple(args), tuple(tags), text, depth)

    def expression(self, loosest: int = _OR) -> Node:
        """Read operands joined by operators that bind at least as tightly as `loosest`."""
        _check_nesting(self.nesting)
        self.nesting += 1
        start = self.token.start()
        left = self.operand()
        while (level := _PRECEDENCE.get(self.next, 0)) >= loosest:
            args, operators = [left], list[str]()
            while _PRECEDENCE.get(self.next) == level:
                if operators and level == _COMPARE:
                    self.fail("Join two comparisons with &, as in a < x & x < b.")
                operators.append(self.next)
                self.position += 1
                args.append(self.expression(level if level == _POWER else level + 1))  # ^ groups to the right
            left = self.node(start, "chain", "", args, operators)
        self.nesting -= 1
        return left

    def operand(self) -> Node:
        kind, text, start = self.token.lastgroup, self.next, self.token.start()
        if kind in ("symbol", "unclosed", "end") and text not in ("-", "+", "!", "(", "["):
            self.fail()
        self.position += 1
        if kind == "number":
            return self.node(start, "number", repr(float(text.removesuffix("L"))), [], [])
        if kind == "string":
            return self.node(start, "string", _ESCAPE.sub(_unescape, text[1:-1]), [], [])
        if kind == "name":
            name = text[1:-1] if text[0] == "`" else text.rpartition("::")[2]
            if not self.accept("("):
                return self.node(start, "name", name, [], [])
            return self.node(start, "call", name, *self.arguments(")"))
        if text in "([":
            args, tags = self.arguments(")" if text == "(" else "]")
            if text == "(" and tags == [""]:
                return args[0]
            return self.node(start, "call", "c", args, tags)  # Python's [6, 7] and (6, 7)
        inner = self.expression(_NOT if text == "!" else _SIGN)
        return self.node(start, "unary", text, [inner], [])

    def arguments(self, closer: str) -> tuple[list[Node], list[str]]:
        args, tags = [], []
        while not self.accept(closer):
            named = self.token.lastgroup == "name" and self.symbols[self.position + 1] == "="
            tags.append(self.next.strip("`") if named else "")
            self.position += 2 * named
            args.append(self.expression())
            if self.next != closer:
                self.expect(",")
        return args, tags


def _check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise ValueError(
            f"The formula nests brackets, calls or signs beyond the limit of {MAX_NESTING} deep. "
            "Compute the inner part as a column first."
        )


def parse(formula: str) -> tuple[Node, Node]:
    """Return the two sides of ``response ~ terms``."""
    if len(formula) > MAX_FORMULA_LENGTH:
        raise ValueError(
            f"The formula has {len(formula):,} characters, beyond the limit of {MAX_FORMULA_LENGTH:,}. "
            'Write "y ~ ." for all other columns.'
        )
    parser = _Parser(formula)
    if parser.symbols.count("~") != 1 or parser.next == "~":
        raise ValueError(f'A formula must have the form "y ~ x1 + x2"; got {shortened(formula)!r}.')
    response = parser.expression()
    parser.expect("~")
    terms = parser.expression()
    parser.expect("")
    return response, terms


def parse_side(text: str) -> Node:
    """Parse one side of a formula, or one variable."""
    return parse(f"y ~ {text}")[1]


def spell_name(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def with_dots_as(node: Node, replacement: Node) -> str:
    """Return a node's text with each dot replaced, in brackets unless its meaning is safe without them."""

    def replaced(match: re.Match[str]) -> str:
        if match.group() != ".":
            return match.group()
        before, after = node.text[: match.start()].rstrip()[-1:], node.text[match.end() :].lstrip()[:1]
        is_safe = replacement.kind not in ("chain", "unary") or (before in "(," and after in "),")
        return replacement.text if is_safe else f"({replacement.text})"

    return _TOKEN.sub(replaced, node.text)
