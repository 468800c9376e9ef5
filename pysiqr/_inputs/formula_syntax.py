"""Reading a formula as R writes it.

As in R, a formula has *variables* (columns and calls, such as ``log(tax)``) joined by term
operators. Variables become Python expressions; formulaic gets the operators, on placeholders.
"""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

_TOKEN = re.compile(
    r"""\s*(`[^`]+`|"[^"]*"|'[^']*'|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?|(?:\w+::)?[\w.]+|%[^%\s]*%|\*\*|[<>=!]=|&&|\|\||\S)"""
)
_OPERATORS = {
    "^": "**",
    "%%": "%",
    "%/%": "//",
    "%in%": "in",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
}
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "pi": "np.pi"}
_TERM_OPERATORS = {"+", "-", "*", ":", "/", "^", "**", "(", ")", "%in%"}


@dataclass(frozen=True)
class Variable:
    """An expression in `columns`, which `code` calls ``_0``, ``_1`` and so on."""

    label: str
    code: str
    columns: tuple[Any, ...]


@dataclass(frozen=True)
class ParsedFormula:
    """The response, the variables in order of appearance, and each term's variables by position."""

    response: Variable
    variables: list[Variable]
    terms: list[tuple[int, ...]]
    from_dot: list[Any]


class _ElementWise(ast.NodeTransformer):
    """R's ``& | ! %in%`` bind like Python's ``and or not in``, but work on whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        return self._call("_all" if isinstance(node.op, ast.And) else "_any", node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return self._call("_not", [node.operand]) if isinstance(node.op, ast.Not) else self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if isinstance(node.ops[0], ast.In):
            return self._call("_in", [node.left, *node.comparators])
        return self.generic_visit(node)

    def _call(self, name: str, arguments: list[ast.expr]) -> ast.Call:
        return ast.Call(ast.Name(name, ast.Load()), [self.visit(argument) for argument in arguments], [])


def _is_name(token: str) -> bool:
    return token[0] == "`" or bool(re.fullmatch(r"(?!\.?\d)[\w.]+(::[\w.]+)?", token))


def _variable(text: str, columns: dict[str, Any]) -> Variable:
    tokens = [token.rpartition("::")[2] if token[0].isalpha() else token for token in _TOKEN.findall(text)]
    used: list[Any] = []
    code = []
    for token, following in zip(tokens, [*tokens[1:], ""], strict=True):
        name = token.strip("`")
        if not _is_name(token):
            code.append(_OPERATORS.get(token) or re.sub(r"(?<=\d)L$", "", token))
        elif token.startswith("np.") and token not in columns:
            code.append(token)
        elif following in ("(", "="):
            code.append(token.replace(".", "_"))
        elif token in {*_CONSTANTS, "True", "False"} and token not in columns:
            code.append(_CONSTANTS.get(token, token))
        else:
            column = columns.get(name, name)
            used += [] if column in used else [column]
            code.append(f"_{used.index(column)}")
    try:
        tree = _ElementWise().visit(ast.parse(" ".join(code), mode="eval"))
    except SyntaxError:
        raise ValueError(
            f"Cannot read {text!r} in the formula. Put `backquotes` around unusual column names."
        ) from None
    return Variable(text.strip("`") if len(tokens) == 1 else text, ast.unparse(tree), tuple(used))


def _split_calls(text: str) -> list[str]:
    """Cut into tokens, keeping each call with its arguments as one."""
    pieces: list[str] = []
    start, depth = 0, 0
    for match in _TOKEN.finditer(text):
        token = match.group(1)
        if depth == 0 and not (token == "(" and pieces and _is_name(pieces[-1])):
            pieces.append(token)
            start = match.start(1)
            continue
        depth += (token == "(") - (token == ")")
        pieces[-1] = text[start : match.end()]
    return pieces


def parse_formula(formula: str, column_names: Sequence[Any]) -> ParsedFormula:
    """Parse ``response ~ terms``. The intercept is ignored, since the link absorbs it."""
    columns = {str(name): name for name in column_names}
    tildes = [match.start(1) for match in _TOKEN.finditer(formula) if match.group(1) == "~"]
    if len(tildes) != 1 or not formula[: tildes[0]].strip():
        raise ValueError(f'A formula must have the form "y ~ x1 + x2"; got {formula!r}.')
    response = _variable(formula[: tildes[0]].strip(), columns)
    variables: dict[tuple[str, tuple[Any, ...]], Variable] = {}

    def placeholder(variable: Variable) -> str:
        key = (variable.code, variable.columns)
        variables.setdefault(key, variable)
        return f"v{list(variables).index(key)}"

    skeleton, from_dot = [], []
    for piece in _split_calls(formula[tildes[0] + 1 :]):
        if piece == ".":
            from_dot = [name for name in column_names if name not in response.columns]
            others = [placeholder(Variable(str(name), "_0", (name,))) for name in from_dot]
            skeleton.append(f"({' + '.join(others) or '1'})")
        elif piece in _TERM_OPERATORS or piece.isdigit():
            skeleton.append(piece)
        elif _is_name(_TOKEN.findall(piece)[0]):
            skeleton.append(placeholder(_variable(piece, columns)))
        else:
            raise ValueError(f"Cannot use {piece!r} between the terms of {formula!r}. Put arithmetic inside I().")
    try:
        parsed: Any = Formula(" ".join(skeleton))
        terms = [
            sorted(int(f.expr.removeprefix("v") if f.expr[0] == "v" else "") for f in t.factors)
            for t in parsed
            if t != "1"
        ]
    except (FormulaicError, ValueError, SyntaxError):
        raise ValueError(
            f"Cannot read the terms of {formula!r}. Join them with + - * : or ^, put arithmetic inside I(), "
            "and put `backquotes` around unusual column names."
        ) from None
    if not terms:
        raise ValueError(f"The formula {formula!r} leaves no covariates. Name at least one after the ~.")
    return ParsedFormula(response, list(variables.values()), [tuple(term) for term in terms], from_dot)
