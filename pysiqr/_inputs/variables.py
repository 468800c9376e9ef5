"""The variables behind a design's columns, and the design as it would be if one of them changed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from pysiqr._inputs import tables
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.formula.functions import READ_TIMES, function_name
from pysiqr._inputs.formula.jumps import Jump, jumps_of
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.formula.syntax import Node
from pysiqr._inputs.formula.values import Numbers, vector
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.times import Clock
from pysiqr._numerics.arrays import Floats

# A numerical derivative moves a value by _STEP times its size or the column's spread, whichever is less,
# and by at least _LEAST_STEP times the spread.
_STEP, _LEAST_STEP = 1e-5, 1e-9
_JUMP = 100.0  # a term has a step where its two one-sided differences disagree by this factor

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
    values: list[Callable[[Design], Floats]]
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


def owns_its_columns(variables: Sequence[Variable]) -> set[Any]:
    """Find the variables with a column for each effect, which no other variable enters. Return their first labels."""
    uses = Counter(k for variable in variables for k in variable.columns)
    return {v.names[0] for v in variables if len(v.names) == len(v.columns) and all(uses[k] == 1 for k in v.columns)}


def variables_of(design: Design) -> Iterator[Variable]:
    """Yield each numeric variable, each factor and each jump within a numeric term, in the order of the design."""
    coding = design.coding
    formula, table = coding.formula, design.table
    if formula is None or table is None:
        for k, name in enumerate(labels_of(coding)):
            yield _numeric(
                name,
                [k],
                design.X[:, k],
                _unit_step,
                partial(_column_at, k),
                partial(_column, k),
                coding.clocks.get(name),
            )
        return
    used = list(dict.fromkeys(k for term in formula.terms for k in term.variables))
    factors = {k: _factor(design, k) for k in used if formula.variables[k].levels is not None}
    fitted, seen = set(coding.structure.fitted_columns), {source for _, source in factors.values()}
    continuous: dict[Any, tuple[Node, ...]] = {}
    (of_variable, of_source), readers = _entered_columns(formula), _time_readers(formula)
    for k in used:
        if k in factors:
            yield factors[k][0]
            continue
        for name in formula.variables[k].columns:
            if name in seen or fitted.isdisjoint(columns := of_source[name]):
                continue
            seen.add(name)
            nodes = _nodes_of(formula, name, readers)
            if (
                numbers := _numbers(formula, nodes, table)
            ) is None:  # text inside a numeric term, as in I(x * (g == "a"))
                yield from _text(design, name, columns)
                continue
            terms = formula.only(columns)
            derivative = partial(_derivative, terms, nodes, float(np.nanstd(numbers.data)) or 1.0)
            variable = _numeric(
                name,
                columns,
                numbers.data,
                derivative,
                partial(_at, terms, nodes),
                partial(_values, formula, nodes[0]),
                numbers.clock,
            )
            continuous |= {name: nodes} if isinstance(variable, Continuous) else {}
            yield variable
        node, columns = formula.variables[k].node, of_variable[k]
        if node.args and fitted & set(columns) and not node.calls("lag"):
            moving = [continuous[name] for name in formula.variables[k].columns if name in continuous]
            for jump in jumps_of(formula, node, moving, table):
                beside = partial(_beside, formula.only(columns), jump)
                yield Discrete([jump.label], columns, partial(beside, 0), [partial(beside, 1)])


def observed_values(design: Design) -> dict[Any, tuple[Floats, Sequence[str] | None, Clock | None]]:
    """Return each variable's values in the rows, with any levels that they number and any clock."""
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
    formula, table = _formula_and_table(design)
    return _numbers(formula, _nodes_of(formula, name, _time_readers(formula)), table)


def _numbers(formula: Formula, nodes: tuple[Node, ...], table: pd.DataFrame) -> Numbers | None:
    value = formula.value(nodes[0], table) if nodes else None
    return value if isinstance(value, Numbers) else None


def clock_of_column(design: Design, column: int) -> Clock | None:
    """Return the clock of a column of X that holds times as they are."""
    coding, name = design.coding, labels_of(design.coding)[column]
    if coding.formula is None or design.table is None:
        return coding.clocks.get(name)
    alone = (each.node for each in coding.formula.variables if each.names == [name])
    return next((getattr(coding.formula.value(node, design.table.iloc[:1]), "clock", None) for node in alone), None)


def _time_readers(formula: Formula) -> list[Node]:
    calls = (node for variable in formula.variables for node in variable.node.walk() if node.kind == "call")
    return [node for node in calls if function_name(node) in READ_TIMES]


def _nodes_of(formula: Formula, name: Any, readers: list[Node]) -> tuple[Node, ...]:
    """Return the nodes that stand for a column as numbers: its name, and calls that only read it as times.

    They are followed by the same at each lag, so that its effect is that of a lasting change.
    """
    column = Node("name", str(name))
    is_text = formula.sources[str(name)].holds_labels
    converted = [node for node in readers if node.args[:1] == (column,)]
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


def _numeric(
    name: Any,
    columns: list[int],
    values: Floats,
    derivative: Callable[[Design], Floats],
    at: Callable[[Setting, Design], Floats],
    read: Callable[[Design], Floats],
    clock: Clock | None,
) -> Variable:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if clock is None and np.isin(values[~np.isnan(values)], (low, high)).all():  # a time's effect is always per day
        return Discrete([name], columns, partial(at, low), [partial(at, high)], name, (low, high))
    return Continuous(name, columns, values, derivative, at, read, clock)


def _factor(design: Design, k: int) -> tuple[Discrete, Any]:
    """Describe factor k, and return the column of the data that is set to change its level, if any.

    Setting the column moves the other terms that use it too. That needs one value of the column for each level.
    """
    formula, table = _formula_and_table(design)
    variable = formula.variables[k]
    assert variable.levels is not None
    terms = formula.only(columns := columns_of(design.coding, variable.label))
    coders: list[Callable[[Design], Floats]] = [partial(_with_level, terms, k, level) for level in variable.levels]
    source = variable.columns[0] if len(variable.columns) == 1 else None
    if source is not None and columns_of(design.coding, source) != columns and not formula.lags_of(source):
        distinct = table.drop_duplicates(source)
        codes = formula.level_codes(distinct, k)
        if sorted(codes) == list(range(len(variable.levels))):
            terms = formula.only(columns := columns_of(design.coding, source))
            coders = [partial(_with_value, terms, source, distinct[source].iloc[row]) for row in np.argsort(codes)]
            return Discrete(variable.names[1:], columns, coders[0], coders[1:], source, variable.levels), source
    name = source if source is not None and columns_of(design.coding, source) == columns else variable.label
    return Discrete(variable.names[1:], columns, coders[0], coders[1:], name, variable.levels), None


def _text(design: Design, name: Any, columns: list[int]) -> Iterator[Discrete]:
    formula, table = _formula_and_table(design)
    if not any(variable.levels and variable.columns == (name,) for variable in formula.variables):
        baseline, *others = table[name].dropna().drop_duplicates().sort_values()
        code = partial(_with_value, formula.only(columns), name)
        yield Discrete(
            [f"{name}{v}" for v in others],
            columns,
            partial(code, baseline),
            [partial(code, v) for v in others],
            name,
            (baseline, *others),
        )


def _formula_and_table(design: Design) -> tuple[Formula, pd.DataFrame]:
    assert design.coding.formula is not None
    return design.coding.formula, design.table


def _unit_step(design: Design) -> Floats:
    return np.ones(1)


def _column(k: int, design: Design) -> Floats:
    return design.X[:, k]


def _column_at(k: int, value: Setting, design: Design) -> Floats:
    return value(design.X[:, [k]]) if callable(value) else np.array([value])


def _values(formula: Formula, node: Node, design: Design) -> Floats:
    return vector(formula.value(node, design.table))


def _with_level(terms: Formula, k: int, level: str, design: Design) -> Floats:
    return terms.matrix(design.table, forced={k: level})


def _with_value(terms: Formula, name: Any, value: Any, design: Design) -> Floats:
    table = _formula_and_table(design)[1]
    values = pd.Series(value, table.index, table[name].dtype).array
    for column in terms.with_earlier(name):
        table = tables.with_column(table, column, values)
    return terms.matrix(table)


def _at(terms: Formula, nodes: tuple[Node, ...], value: Setting, design: Design) -> Floats:
    def moved(node: Node) -> Floats:
        return value(_values(terms, node, design)) if callable(value) else np.full(len(design), value)

    return terms.matrix(design.table, held={node: moved(node) for node in nodes})


def _beside(terms: Formula, jump: Jump, side: int, design: Design) -> Floats:
    return terms.moved_matrix(design.table, {jump.variable: jump.sides(design.table)[side]})


def _derivative(terms: Formula, nodes: tuple[Node, ...], spread: float, design: Design) -> Floats:
    """Differentiate the design numerically, with its factors held. Steps count as flat, and so do undefined slopes."""
    table = design.table
    values = {node: vector(terms.value(node, table)) for node in nodes}
    x, X = values[nodes[0]], terms.matrix(table)
    for other in values.values():  # a lagged variable may be missing now, and its smallest value sets the step
        x = np.where(np.isnan(x) | (np.abs(other) < np.abs(x)), other, x)
    step = np.where(x == 0, _STEP * spread, np.maximum(_STEP * np.minimum(np.abs(x), spread), _LEAST_STEP * spread))
    ahead, behind = (
        (terms.moved_matrix(table, {node: values[node] + move for node in nodes}) - X) / (x + move - x)[:, None]
        for move in (step, -step)
    )
    smaller = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
    jumps = np.abs(ahead - behind) * spread > _JUMP * np.abs(smaller) * spread + _JUMP * X.std(axis=0)
    return np.nan_to_num(np.where(jumps, smaller, (ahead + behind) / 2), nan=0.0, posinf=0.0, neginf=0.0)
