"""The variables behind a design's columns, and the design as it would be if one of them changed.

A numeric variable may hold *jumps*, such as that of ``ifelse(x > 0, 1, 0)``, which no derivative shows. They are found
by evaluation, whatever function makes them. A *step* is a piece of a variable that is piecewise constant, as ``x > 0``.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from pysiqr._inputs import tables
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.formula.functions import READ_TIMES, function_name
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.values import Numbers, vector
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats, spread_positions

# A numerical derivative moves a value by _STEP times its size or the column's spread, whichever is less,
# and by at least _LEAST_STEP times the spread.
_STEP, _LEAST_STEP = 1e-5, 1e-9
_JUMP = 100.0  # a term has a step where its two one-sided differences disagree by this factor
_REMAINDERS = ("np.mod", "np.remainder", "np.fmod", "wrap")
_SAMPLE_ROWS = 300  # show whether a piece is a step, and whether the variable jumps at it
_PERTURBATION = 1e-6  # of a column's range
_BISECTIONS = 32  # find a threshold to 2e-10 of the range, so that a mere bend there changes next to nothing
_LEAST_JUMP = 1e-4  # of the variable's range; this is over the root of that precision, so sqrt at zero is no jump

Setting: TypeAlias = float | Callable[[Floats], Floats]


@dataclass(frozen=True)
class Discrete:
    """A factor, a variable with two values, or a jump.

    `baseline` and each of `values` give its `columns` of X with it at that value: for each row, or once for all.
    Unless it is a jump, it has a `name`, and those values are its `levels`.
    """

    names: list[Any]
    columns: list[int]
    baseline: Callable[[Design], Floats]
    values: Sequence[Callable[[Design], Floats]]
    name: Any = None
    levels: Sequence[Any] = ()


@dataclass(frozen=True)
class Continuous:
    """A numeric variable.

    `derivative` gives that of its `columns` of X, and `at` gives them with it at a value or a function of its `values`.
    A variable of times has a `clock`, and counts in days.
    """

    name: Any
    columns: list[int]
    observed: Floats
    derivative: Callable[[Design], Floats]
    at: Callable[[Setting, Design], Floats]
    values: Callable[[Design], Floats]
    clock: Clock | None = None

    @property
    def names(self) -> list[Any]:
        """The label of its one effect."""
        return [self.name]

    def numbers(self, at: Any) -> Floats:
        """Check the values that a user gave for this variable. Times may also be given as days."""
        column = pd.Series(np.ravel(at) if np.ndim(at) != 1 else at).reset_index(drop=True)
        if self.clock is None or tables.is_numeric(column):
            values = tables.as_numbers(column, "at")
        else:
            values = self.clock.days(tables.plain_column(column), "at")
        if not (len(values) and np.isfinite(values).all()):
            raise ValueError(f"at must hold at least one value, and only finite ones; got {at!r}.")
        return values

    def index(self, values: Floats) -> pd.Index:
        """Label values of this variable: as times, if it holds times."""
        return pd.Index(values if self.clock is None else self.clock.at(values), name=self.name)


Variable: TypeAlias = Continuous | Discrete


def exclusive_variables(variables: Sequence[Variable]) -> set[Any]:
    """Find the variables with a column for each effect, which no other variable enters. Return their first labels."""
    uses = Counter(k for variable in variables for k in variable.columns)
    return {v.names[0] for v in variables if len(v.names) == len(v.columns) and all(uses[k] == 1 for k in v.columns)}


def variables_of(design: Design) -> Iterator[Variable]:
    """Yield each numeric variable, each factor and each jump within a numeric term, in the order of the design."""
    coding, formula, table = design.coding, design.coding.formula, design.table
    if formula is None or table is None:
        yield from (_from_array(design, k, name) for k, name in enumerate(labels_of(coding)))
        return
    (of_variable, of_source), conversions = _entered_columns(formula), _date_conversions(formula)
    factors = {k: _as_factor(formula, table, k) for k in of_variable if formula.variables[k].levels is not None}
    fitted, seen = set(coding.structure.fitted_columns), {source for _, source in factors.values()}
    continuous: dict[Any, tuple[Node, ...]] = {}
    for k, entered in of_variable.items():
        if k in factors:
            yield factors[k][0]
            continue
        node, names = formula.variables[k].node, formula.variables[k].columns
        for name in names:
            if name in seen or fitted.isdisjoint(columns := of_source[name]):
                continue
            seen.add(name)
            nodes = _nodes_of_column(formula, name, conversions)
            if (numbers := _evaluate_numbers(formula, nodes, table)) is not None:
                yield (variable := _as_numeric(formula.only(columns), name, columns, nodes, numbers))
                continuous |= {name: nodes} if isinstance(variable, Continuous) else {}
            elif not any(each.levels and each.columns == (name,) for each in formula.variables):
                levels = list(table[name].dropna().drop_duplicates().sort_values())  # as in I(x * (g == "a"))
                yield _as_discrete(formula, name, levels, [f"{name}{level}" for level in levels], levels)
        if node.args and fitted & set(entered) and not node.calls("lag"):
            for jump in _find_jumps(formula, node, [continuous[name] for name in names if name in continuous], table):
                beside = partial(_columns_beside_jump, formula.only(entered), jump)
                yield Discrete([jump.label], entered, partial(beside, 0), [partial(beside, 1)])


def observed_values(design: Design) -> dict[Any, tuple[Floats, Sequence[str] | None, Clock | None]]:
    """Return each variable's values in the rows, with the levels of a factor and the clock of times."""
    formula, table = design.coding.formula, design.table
    if formula is None or table is None:
        names = enumerate(labels_of(design.coding))
        return {name: (design.X[:, k], None, design.coding.clocks.get(name)) for k, name in names}
    found: dict[Any, tuple[Floats, Sequence[str] | None, Clock | None]] = {}
    for k, variable in enumerate(formula.variables):
        if variable.levels is not None:
            found[variable.label] = formula.level_codes(table, k).astype(np.float64), variable.levels, None
            continue
        for name in variable.columns:
            if (numbers := numbers_of(design, name)) is not None:
                found.setdefault(name, (numbers.data, None, numbers.clock))
    return found


def numbers_of(design: Design, name: Any) -> Numbers | None:
    """Return a column of a formula's data as the numbers or days that the formula makes of it; None for labels."""
    formula = design.coding.formula
    assert formula is not None
    return _evaluate_numbers(formula, _nodes_of_column(formula, name, _date_conversions(formula)), design.table)


def _evaluate_numbers(formula: Formula, nodes: tuple[Node, ...], table: pd.DataFrame) -> Numbers | None:
    value = formula.value(nodes[0], table) if nodes else None
    return value if isinstance(value, Numbers) else None


def clock_of_column(design: Design, column: int) -> Clock | None:
    """Return the clock of a column of X that holds times as they are."""
    coding, name = design.coding, labels_of(design.coding)[column]
    if coding.formula is None or design.table is None:
        return coding.clocks.get(name)
    alone = (each.node for each in coding.formula.variables if each.names == [name])
    return next((getattr(coding.formula.value(node, design.table.iloc[:1]), "clock", None) for node in alone), None)


def _date_conversions(formula: Formula) -> list[Node]:
    calls = (node for variable in formula.variables for node in variable.node.walk() if node.kind == "call")
    return [node for node in calls if function_name(node) in READ_TIMES]


def _nodes_of_column(formula: Formula, name: Any, conversions: list[Node]) -> tuple[Node, ...]:
    """Return the nodes that give a column as numbers: its name, and conversions such as ``as.Date(name)``.

    The same nodes at each lag follow, so that the column's effect is that of a permanent change.
    """
    column = Node("name", str(name))
    is_text = formula.sources[str(name)].holds_labels
    converted = [node for node in conversions if node.args[:1] == (column,)]
    nodes = converted + ([] if is_text else [column])
    earlier = [lag.earlier(node, step, formula.sources) for lag, step in formula.lags_of(name) for node in nodes]
    return tuple(dict.fromkeys(nodes + earlier))


def labels_of(coding: Coding) -> list[Any]:
    """Return the columns' names, or else their positions among all that were given."""
    return coding.names or list(coding.column_map.positions)


def columns_of(coding: Coding, name: Any) -> list[int]:
    """Return the design's columns that a variable enters, or those of a term or a column of that name."""
    formula, names = coding.formula, labels_of(coding)
    if formula is not None:
        squeezed = str(name).replace(" ", "")
        variables = {
            k for k, v in enumerate(formula.variables) if name in v.columns or v.label.replace(" ", "") == squeezed
        }
        terms = [
            group
            for term, group in zip(formula.terms, formula.groups, strict=True)
            if variables & set(term.variables)
            or sorted(term.label.replace(" ", "").split(":")) == sorted(squeezed.split(":"))
        ]
        if terms:
            return [column for group in terms for column in group]
    if name in names and not isinstance(name, bool):
        return [names.index(name)]
    known = dict.fromkeys([*formula.columns, *(term.label for term in formula.terms)] if formula else names)
    raise ValueError(f"The model has no variable or term {name!r}. It has {listing(known, 12)}.")


def _entered_columns(formula: Formula) -> tuple[dict[int, list[int]], dict[Any, list[int]]]:
    """List the design's columns that each of the formula's variables enters, and each column of the data."""
    of_variable: dict[int, list[int]] = {}
    of_source: dict[Any, list[int]] = {}
    for term, group in zip(formula.terms, formula.groups, strict=True):
        for k in term.variables:
            of_variable.setdefault(k, []).extend(group)
        for name in {name for k in term.variables for name in formula.variables[k].columns}:
            of_source.setdefault(name, []).extend(group)
    return of_variable, of_source


def _from_array(design: Design, k: int, name: Any) -> Variable:
    """Describe a column of an array."""

    def at(value: Setting, rows: Design) -> Floats:
        return value(rows.X[:, [k]]) if callable(value) else np.array([value])

    values, clock = design.X[:, k], design.coding.clocks.get(name)
    return _discrete_if_binary(Continuous(name, [k], values, lambda _: np.ones(1), at, lambda x: x.X[:, k], clock))


def _as_numeric(terms: Formula, name: Any, columns: list[int], nodes: tuple[Node, ...], numbers: Numbers) -> Variable:
    """Describe a column of the data, which stands in some `terms` as these `nodes`."""

    def values(rows: Design, node: Node = nodes[0]) -> Floats:
        return vector(terms.value(node, rows.table))

    def at(value: Setting, rows: Design) -> Floats:
        held = {node: value(values(rows, node)) if callable(value) else np.full(len(rows), value) for node in nodes}
        return terms.matrix(rows.table, held=held)

    derivative = partial(_derivative, terms, nodes, float(np.nanstd(numbers.data)) or 1.0)
    return _discrete_if_binary(Continuous(name, columns, numbers.data, derivative, at, values, numbers.clock))


def _discrete_if_binary(x: Continuous) -> Variable:
    """Make a variable discrete if it has two values. A time's effect is always per day."""
    low, high = float(np.nanmin(x.observed)), float(np.nanmax(x.observed))
    if x.clock is None and np.isin(x.observed[~np.isnan(x.observed)], (low, high)).all():
        return Discrete(x.names, x.columns, partial(x.at, low), [partial(x.at, high)], x.name, (low, high))
    return x


def _as_factor(formula: Formula, table: pd.DataFrame, k: int) -> tuple[Discrete, Any]:
    """Describe factor k, and return the column of the data that is set to change its level, if any.

    Setting the column moves the other terms that use it too. That needs one value of the column for each level.
    """
    variable = formula.variables[k]
    levels, columns = variable.levels or (), columns_of(formula, variable.label)
    source = variable.columns[0] if len(variable.columns) == 1 else None
    is_alone = source is not None and columns_of(formula, source) == columns
    if source is not None and not is_alone and not formula.lags_of(source):
        distinct = table.drop_duplicates(source)
        if sorted(codes := formula.level_codes(distinct, k)) == list(range(len(levels))):
            values = list(distinct[source].iloc[np.argsort(codes)])
            return _as_discrete(formula, source, values, variable.names, levels), source
    terms = formula.only(columns)

    def at(level: str, rows: Design) -> Floats:
        return terms.matrix(rows.table, forced={variable.node: level})

    baseline, *others = (partial(at, level) for level in levels)
    return Discrete(variable.names[1:], columns, baseline, others, source if is_alone else variable.label, levels), None


def _as_discrete(formula: Formula, name: Any, values: list[Any], names: list[str], levels: Sequence[Any]) -> Discrete:
    """Describe a column of the data by some of its values, the baseline first, with their `names` and `levels`."""
    terms = formula.only(columns := columns_of(formula, name))

    def at(value: Any, rows: Design) -> Floats:
        table: pd.DataFrame = rows.table
        for column in terms.with_lagged_columns(name):
            table = tables.with_column(table, column, pd.Series(value, table.index, table[name].dtype).array)
        return terms.matrix(table)

    baseline, *others = (partial(at, value) for value in values)
    return Discrete(names[1:], columns, baseline, others, name, tuple(levels))


def _columns_beside_jump(terms: Formula, jump: Jump, side: int, design: Design) -> Floats:
    return terms.perturbed_matrix(design.table, {jump.variable: jump.sides(design.table)[side]})


def _derivative(terms: Formula, nodes: tuple[Node, ...], spread: float, design: Design) -> Floats:
    """Differentiate the design numerically, with its factors held. Steps count as flat, and so do undefined slopes."""
    table = design.table
    values = {node: vector(terms.value(node, table)) for node in nodes}
    x, X = values[nodes[0]], terms.matrix(table)
    for other in values.values():  # a lagged variable may be missing now, and its smallest value sets the step
        x = np.where(np.isnan(x) | (np.abs(other) < np.abs(x)), other, x)
    step = np.where(x == 0, _STEP * spread, np.maximum(_STEP * np.minimum(np.abs(x), spread), _LEAST_STEP * spread))
    ahead, behind = (
        (terms.perturbed_matrix(table, {node: values[node] + move for node in nodes}) - X) / (x + move - x)[:, None]
        for move in (step, -step)
    )
    smaller = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
    jumps = np.abs(ahead - behind) * spread > _JUMP * np.abs(smaller) * spread + _JUMP * X.std(axis=0)
    return np.nan_to_num(np.where(jumps, smaller, (ahead + behind) / 2), nan=0.0, posinf=0.0, neginf=0.0)


# Jumps.


@dataclass(frozen=True)
class Jump:
    """A `variable` that jumps with a `step` in it, as a column moves. The column stands in the formula as `nodes`.

    The `probes` are values of the column that bracket a step's threshold. If the variable is itself a
    step with two `values`, those are the two sides in every row, as they would be for a logical variable.
    """

    formula: Formula
    variable: Node
    step: Node
    nodes: tuple[Node, ...]
    probes: tuple[float, ...]
    values: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        """Its name among the effects."""
        return self.variable.text if self.step == self.variable else f"{self.step.text} in {self.variable.text}"

    def sides(self, table: pd.DataFrame) -> tuple[Floats, Floats]:
        """Return the variable in each row where the step is lower and where it is higher, just beside a threshold."""
        if self.values is not None:
            return np.full(len(table), self.values[0]), np.full(len(table), self.values[1])
        step_at, variable_at = (
            partial(_value_at, self.formula, node, self.nodes, table) for node in (self.step, self.variable)
        )
        near = far = x = vector(self.formula.value(self.nodes[0], table))
        height = step_at(x)
        for probe in self.probes:
            far = np.where((far == x) & (np.abs(step_at(np.full(len(x), probe)) - height) > 0), probe, far)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            same = step_at(middle) == height
            near, far = np.where(same, middle, near), np.where(same, far, middle)
        near, far = 2 * near - far, 2 * far - near  # clear of the threshold itself, where sign() has a third value
        rises = step_at(far) > step_at(near)
        low, high = variable_at(np.where(rises, near, far)), variable_at(np.where(rises, far, near))
        defined = np.isfinite(low + high).reshape(len(x), -1).all(axis=1)
        low[~defined] = high[~defined] = variable_at(x)[~defined]
        return low, high


def _find_jumps(
    formula: Formula, variable: Node, columns: Sequence[tuple[Node, ...]], table: pd.DataFrame
) -> Iterator[Jump]:
    """Yield the jumps of a variable as each of some columns moves. A column is given as the nodes that stand for it."""
    sample = table.iloc[spread_positions(len(table), _SAMPLE_ROWS)]
    for step in dict.fromkeys(_find_steps(formula, variable, columns, sample)):
        heights = vector(formula.value(step, table))
        low, high = float(np.nanmin(heights)), float(np.nanmax(heights))
        least = _LEAST_JUMP * np.ptp(formula.value(variable, table).data, axis=0)
        is_dummy = step == variable and np.isin(heights, (low, high)).all()
        for nodes in _columns_used_by(step, columns) if low < high else ():
            x = vector(formula.value(nodes[0], table))
            probes = x[[np.nanargmin(heights), np.nanargmax(heights), np.nanargmin(x), np.nanargmax(x)]]
            jump = Jump(formula, variable, step, nodes, tuple(probes))
            below, above = jump.sides(sample)
            if (np.abs(above - below) > least).any():
                yield replace(jump, values=(low, high)) if is_dummy else jump
                break


def _columns_used_by(node: Node, columns: Sequence[tuple[Node, ...]]) -> list[tuple[Node, ...]]:
    return [nodes for nodes in columns if not set(nodes).isdisjoint(node.walk())]


def _value_at(formula: Formula, node: Node, nodes: tuple[Node, ...], table: pd.DataFrame, x: Floats) -> Floats:
    return np.array(formula.value(node, table, dict.fromkeys(nodes, x)).data, dtype=np.float64)


def _find_steps(
    formula: Formula, node: Node, columns: Sequence[tuple[Node, ...]], sample: pd.DataFrame
) -> Iterator[Node]:
    """Yield the largest pieces of a node that are steps."""
    used = _columns_used_by(node, columns)
    if not used or node in used[0]:
        return
    try:
        value = formula.value(node, sample)
    except ValueError:  # a summary such as mean(x) is one number, and a list of columns is no value at all
        value = None
    is_vector = isinstance(value, Numbers) and value.data.ndim == 1
    if is_vector and all(_is_constant_nearby(formula, node, nodes, sample) for nodes in used):
        yield node
        return
    for part in (*node.args, *_hidden_quotients(formula, node)):
        yield from _find_steps(formula, part, columns, sample)


def _hidden_quotients(formula: Formula, node: Node) -> Iterator[Node]:
    """Yield the steps that a node's remainders hide: ``x %% 7`` jumps with ``x %/% 7``."""
    # A cyclic term is continuous where its variable wraps around.
    cycles = (formula.first_variable(part.terms[0]).node for part in formula.parts if part.call is not None)
    is_cycle = node.is_call("wrap") and node in cycles
    is_call = node.is_call(*_REMAINDERS) and len(node.args) == 2 and not is_cycle
    operators = ("%%",) if is_call else node.tags if node.kind == "chain" else ()
    for k, operator in enumerate(operators):
        if operator in ("%%", "%"):
            args, tags = node.args[: k + 2], (*operators[:k], "%/%")
            first, *rest = (f"({arg.text})" if arg.kind == "chain" else arg.text for arg in args)
            yield Node("chain", "", args, tags, first + "".join(map(" {} {}".format, tags, rest)))


def _is_constant_nearby(formula: Formula, node: Node, nodes: tuple[Node, ...], sample: pd.DataFrame) -> bool:
    """Tell whether a node stays as it is in every row, on at least one side, as a column moves a little."""
    x = vector(formula.value(nodes[0], sample))
    delta = _PERTURBATION * (np.nanmax(x) - np.nanmin(x))
    here, ahead, behind = (_value_at(formula, node, nodes, sample, x + move) for move in (0, delta, -delta))
    return bool(((ahead == here) | (behind == here) | np.isnan(here)).all())
