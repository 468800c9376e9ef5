"""The options of ``s()``, and the smooth terms that they stand for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from pysiqr._engine.structure import Multiplier, SmoothOptions
from pysiqr._engine.terms import SMOOTHS
from pysiqr._inputs.formula.evaluation import Evaluation, computing
from pysiqr._inputs.formula.parts import CYCLIC_BASES, SMOOTH, Part, smooth_arguments
from pysiqr._inputs.formula.values import strings, whole_option
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.limits import MAX_LEVELS
from pysiqr._inputs.wording import listing

if TYPE_CHECKING:
    from pysiqr._inputs.formula.coding import FormulaCoding

_CUBIC_SIZE = 4  # the fewest B-splines; mgcv too raises a smaller k
_MOST_CURVES = 50  # of one factor


@dataclass(frozen=True)
class SmoothTerm:
    """One curve, along a `column` of the design. `variable` and `by` are as typed; `by` includes a factor's level.

    Such a level has its factor's `baseline`. It `is_difference` from that if the baseline has no curve of its own.
    """

    column: int
    options: SmoothOptions
    variable: str
    by: str | None = None
    baseline: Multiplier | None = None
    is_difference: bool = False

    @property
    def label(self) -> str:
        """Its name, as mgcv has it."""
        return f"{SMOOTH}({self.variable})" + ("" if self.by is None else f":{self.by}")


def smooth_terms(formula: FormulaCoding) -> tuple[SmoothTerm, ...]:
    """List a formula's curves. If a column has curves for all rows already, a factor's are differences from those."""
    parts = [part for part in formula.parts if part.role == SMOOTH]
    curves = [list(_curves(formula, part)) for part in parts]
    served: set[int] = set()
    for own in sorted(curves, key=lambda own: own[0].by is not None):
        column, by = own[0].column, own[0].options.by
        if column in served and by is None:
            raise ValueError(f"The formula has {own[0].label} twice, with different options. Keep one.")
        if by is not None and (column in served or not by.is_level):
            own[:] = [
                replace(each, options=replace(each.options, has_line=False), is_difference=by.is_level)
                for each in own[by.is_baseline :]
            ]
        else:
            served.add(column)
    return tuple(curve for own in curves for curve in own)


def _curves(formula: FormulaCoding, part: Part) -> Iterator[SmoothTerm]:
    (column,), variable = formula.groups[part.terms[0]], formula.variables[formula.terms[part.terms[0]].variables[0]]
    if part.call is None:
        yield SmoothTerm(column, SmoothOptions(), variable.label)
        return
    given, arguments = part.call.args[0], smooth_arguments(part.call)
    with computing(part.call):
        evaluation = Evaluation(pd.DataFrame(), {}, {})
        constants = {name: evaluation.constant(node, name) for name, node in arguments.items() if name != "by"}
        options = _options(constants, formula.state.get(variable.node.text) if variable.node != given else None)
    term = SmoothTerm(column, options, given.value if given.kind == "name" else given.text)
    if "by" not in arguments:
        yield term
        return
    multipliers = _multipliers(formula, part, column)
    baseline = next((by for _, by in multipliers if by.is_baseline), None)
    for label, by in multipliers:
        yield replace(term, options=replace(options, by=by), by=label, baseline=baseline)


def _options(constants: dict[str, Any], learnt_ends: list[float] | None) -> SmoothOptions:
    kind = "".join(strings(constants["bs"], "bs")) if "bs" in constants else "cc" if "period" in constants else "ps"
    valid = CYCLIC_BASES if "period" in constants else SMOOTHS
    if kind not in valid:
        raise ValueError(f"bs must be one of {listing(valid, len(valid))}")
    size = max(whole_option(constants["k"], "k", 3, MAX_LEVELS), _CUBIC_SIZE) if "k" in constants else None
    ends = [0.0, float(constants["period"].data[0])] if "period" in constants else learnt_ends
    return SmoothOptions(kind, size, None if ends is None else (ends[0], ends[1]), has_line=SMOOTHS[kind].has_line)


def _multipliers(formula: FormulaCoding, part: Part, column: int) -> list[tuple[str, Multiplier]]:
    assert part.call is not None
    node = smooth_arguments(part.call)["by"]
    alone = [k for k, term in enumerate(formula.terms) if [formula.variables[j].node for j in term.variables] == [node]]
    variable = formula.variables[formula.terms[alone[0]].variables[0]] if alone else None
    columns = formula.groups[alone[0]] if alone else ()
    if variable is None or len(columns) != (len(variable.levels) - 1 if variable.levels else 1) or column in columns:
        raise ValueError(
            f"The by of {part.call.text} must be a factor or one column of numbers, which is neither constant nor "
            "made of the other terms' columns. Change it, or drop those terms."
        )
    if variable.levels is None:
        return [(variable.label, Multiplier(columns))]
    if len(variable.levels) > _MOST_CURVES:
        raise ValueError(
            f"{part.call.text} would have {len(variable.levels)} curves; the limit is {_MOST_CURVES}. Merge levels."
        )
    levels = [Multiplier(columns, True, True), *(Multiplier((k,), True) for k in columns)]
    return list(zip(variable.names, levels, strict=True))
