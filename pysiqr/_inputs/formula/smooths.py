"""The curves that ``s()`` asks for: their options, and one for each level of a factor given as ``by``."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pysiqr._engine.smooths import SMOOTHS
from pysiqr._engine.structure import Multiplier, SmoothOptions
from pysiqr._inputs.arguments import MAX_LEVELS
from pysiqr._inputs.formula.evaluation import computing, constant_of
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.terms import CYCLIC_BASES, SMOOTH, Variable
from pysiqr._inputs.formula.values import integer_option, strings
from pysiqr._inputs.messages import listing

MainEffects = Mapping[Variable, tuple[int, ...]]  # the columns of each term that is a single variable

_CUBIC_SIZE = 4  # the fewest B-splines; mgcv too raises a smaller k
_MOST_CURVES = 50  # of one factor


@dataclass(frozen=True)
class SmoothTerm:
    """One curve, along a `column` of the design. `variable` and `by` are as typed; `by` includes a factor's level.

    A level's curve knows its factor's `baseline`, and `is_difference` from it if the baseline has no curve.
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


def smooth_terms(
    calls: Sequence[tuple[Node | None, Variable]], main_effects: MainEffects, state: Mapping[str, Any]
) -> tuple[SmoothTerm, ...]:
    """List the curves of some smooth terms, each given by its call, if it has options, and its variable.

    If a column has curves for all rows already, a factor's curves are differences from those.
    """
    by_call = [list(_curves_of_call(call, variable, main_effects, state)) for call, variable in calls]
    smoothed: set[int] = set()
    for curves in sorted(by_call, key=lambda curves: curves[0].by is not None):
        column, by = curves[0].column, curves[0].options.by
        if column in smoothed and by is None:
            raise ValueError(f"The formula has {curves[0].label} twice, with different options. Keep one.")
        if by is not None and (column in smoothed or not by.is_level):
            curves[:] = [
                replace(curve, options=replace(curve.options, has_line=False), is_difference=by.is_level)
                for curve in curves[by.is_baseline :]
            ]
        else:
            smoothed.add(column)
    return tuple(curve for curves in by_call for curve in curves)


def _curves_of_call(
    call: Node | None, variable: Variable, main_effects: MainEffects, state: Mapping[str, Any]
) -> Iterator[SmoothTerm]:
    (column,) = main_effects[variable]
    if call is None:
        yield SmoothTerm(column, SmoothOptions(), variable.label)
        return
    given, arguments = call.args[0], call.named
    with computing(call):
        constants = {name: constant_of(node, name) for name, node in arguments.items() if name != "by"}
        options = _read_options(constants, state.get(variable.node.text) if variable.node != given else None)
    term = SmoothTerm(column, options, given.label)
    if "by" not in arguments:
        yield term
        return
    multipliers = _multipliers(call, main_effects, column)
    baseline = next((by for _, by in multipliers if by.is_baseline), None)
    for label, by in multipliers:
        yield replace(term, options=replace(options, by=by), by=label, baseline=baseline)


def _read_options(constants: dict[str, Any], learnt_ends: list[float] | None) -> SmoothOptions:
    kind = "".join(strings(constants["bs"], "bs")) if "bs" in constants else "cc" if "period" in constants else "ps"
    valid = CYCLIC_BASES if "period" in constants else SMOOTHS
    if kind not in valid:
        raise ValueError(f"bs must be one of {listing(valid, len(valid))}")
    size = max(integer_option(constants["k"], "k", 3, MAX_LEVELS), _CUBIC_SIZE) if "k" in constants else None
    ends = [0.0, float(constants["period"].data[0])] if "period" in constants else learnt_ends
    return SmoothOptions(kind, size, None if ends is None else (ends[0], ends[1]), has_line=SMOOTHS[kind].has_line)


def _multipliers(call: Node, main_effects: MainEffects, column: int) -> list[tuple[str, Multiplier]]:
    node = call.named["by"]
    variable, columns = next((pair for pair in main_effects.items() if pair[0].node == node), (None, ()))
    if variable is None or len(columns) != (len(variable.levels) - 1 if variable.levels else 1) or column in columns:
        raise ValueError(
            f"The by of {call.text} must be a factor or one column of numbers, which is neither constant nor "
            "made of the other terms' columns. Change it, or drop those terms."
        )
    if variable.levels is None:
        return [(variable.label, Multiplier(columns))]
    if len(variable.levels) > _MOST_CURVES:
        raise ValueError(
            f"{call.text} would have {len(variable.levels)} curves; the limit is {_MOST_CURVES}. Merge levels."
        )
    levels = [Multiplier(columns, True, True), *(Multiplier((k,), True) for k in columns)]
    return list(zip(variable.names, levels, strict=True))
