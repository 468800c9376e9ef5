"""Linear hypotheses about effects, such as ``"a = b"`` and ``"a + 2 * b - c = 3"``."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.tests import WaldTest, critical_value
from pysiqr._inputs.messages import listing
from pysiqr._numerics.arrays import Floats

_LEVEL = 0.95


def sides_of(text: Any) -> list[str]:
    """Split text at each ``=`` that stands outside brackets. Text without one has a single side."""
    sides, depth = [""], 0
    for letter in text if isinstance(text, str) else "":
        depth += (letter in "([") - (letter in ")]")
        if letter == "=" and depth <= 0:
            sides.append("")
        else:
            sides[-1] += letter
    return [side.strip() for side in sides if side.strip() or len(sides) == 1]


def equations_test(estimates: Estimates, places: Mapping[str, int], equations: Sequence[str], dof: float) -> WaldTest:
    """Test some equations. `places` are those of the effects, by their labels."""
    sides = [[_weights(text, places, len(estimates.values)) for text in sides_of(equation)] for equation in equations]
    rows = np.vstack([np.diff(each, axis=0) for each in sides])
    if not rows[:, :-1].any(axis=1).all():
        raise ValueError(f"Each equation must set an effect equal to a number or to another; got {listing(equations)}.")
    test = _combined(estimates, rows).test(" and ".join(equations), dof)
    if len(rows) > 1:
        return test
    left = _combined(estimates, sides[0][0][None])
    estimate, se = float(left.values[0]), float(left.errors(dof)[0])
    margin = critical_value(_LEVEL, dof) * se
    return replace(test, estimate=estimate, se=se, lower=estimate - margin, upper=estimate + margin)


def _combined(estimates: Estimates, rows: Floats) -> Estimates:
    found = estimates.combined(rows[:, :-1])
    return replace(found, values=found.values + rows[:, -1])


def _weights(text: str, places: Mapping[str, int], size: int) -> Floats:
    """Return the weight of each estimate in a linear expression, and then its constant."""
    squeezed = {label.replace(" ", ""): place for label, place in places.items()}
    labels = "|".join(" *".join(map(re.escape, label)) for label in sorted(squeezed, key=len, reverse=True))
    # Labels such as factor(g)b are no names in Python, so their places stand in for them.
    pattern = rf"`?(?<![\w.])({labels})(?![\w.])`?"
    expression = re.sub(pattern, lambda match: f"_{places.get(match[1], squeezed[match[1].replace(' ', '')])}", text)
    constant = np.arange(size + 1) == size

    def value(node: ast.expr) -> Floats:
        match node:
            case ast.Name(name) if re.fullmatch(r"_\d+", name) and int(name[1:]) < size:
                return 1.0 * (np.arange(size + 1) == int(name[1:]))
            case ast.Constant(int(number) | float(number)):
                return constant * float(number)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -value(operand) if isinstance(sign, ast.USub) else value(operand)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                return value(left) - value(right) if isinstance(sign, ast.Sub) else value(left) + value(right)
            case ast.BinOp(left, ast.Mult(), right) if not value(left)[:-1].any():
                return value(left)[-1] * value(right)
            case ast.BinOp(left, ast.Mult() | ast.Div() as operator, right) if not value(right)[:-1].any():
                return value(left) * float(value(right)[-1]) ** (-1 if isinstance(operator, ast.Div) else 1)
        raise SyntaxError

    try:
        weights = value(ast.parse(expression, mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError, RecursionError):
        weights = np.full(1, np.nan)
    if not np.isfinite(weights).all():
        raise ValueError(
            f"Each side of = must be a sum of terms, each a number or one of the effects {listing(places, 12)}, or "
            f"such an effect times a number; got {text!r}."
        )
    return weights
