"""A design with only some of its columns: those that were selected, or those that are not redundant."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.formula.coding import FormulaCoding
from pysiqr._inputs.formula.model import names_in
from pysiqr._inputs.formula.parts import INDEX
from pysiqr._inputs.variables import columns_of, labels_of
from pysiqr._numerics.arrays import Floats


@dataclass(frozen=True)
class Gaps:
    """The entries left out of a list of results: their increasing `places` in the full list, and their `labels`."""

    places: tuple[int, ...] = ()
    labels: tuple[Any, ...] = ()

    def filled(self, values: Floats, fill: float) -> Floats:
        """Return the full list of some values, along every axis."""
        for axis in range(values.ndim):
            values = np.insert(values, self._before(values.shape[axis]), fill, axis)
        return values

    def named(self, names: Sequence[Any] | None) -> list[Any] | None:
        """Return the full list of the names, if there are any."""
        if names is None:
            return None
        full = list(names)
        for place, label in zip(self.places, self.labels, strict=True):
            full.insert(place, label)
        return full

    def _before(self, size: int) -> list[int]:
        return [min(place - k, size) for k, place in enumerate(self.places)]


@dataclass(frozen=True)
class LeftOut:
    """The constant and dependent columns that a model does without, by their places in a fit's results.

    Those are all its `columns`, the coefficients of its `index` and of its `linear` terms, and its `effects`.
    """

    columns: Gaps = Gaps()
    index: Gaps = Gaps()
    linear: Gaps = Gaps()
    effects: Gaps = Gaps()

    @classmethod
    def of(cls, coding: Coding, columns: Sequence[int]) -> LeftOut:
        """Describe a whole design without these columns."""
        labels, formula, structure = labels_of(coding), coding.formula, coding.structure
        effects = {labels[k]: k for k in columns}
        if formula is not None:  # an effect belongs to a factor's level, or to a numeric variable with all its columns
            levels = {name for variable in formula.variables if variable.levels for name in variable.names}
            effects = {label: k for label, k in effects.items() if label in levels}
            for name in (name for variable in formula.variables if not variable.levels for name in variable.columns):
                if set(entered := columns_of(coding, name)) <= set(columns):
                    effects[name] = entered[0]

        def gaps(listed: Sequence[int], names: Sequence[Any] | None = None) -> Gaps:
            places = tuple(place for place, k in enumerate(listed) if k in columns)
            return Gaps(places, tuple(names[place] if names else labels[listed[place]] for place in places))

        return cls(
            gaps(range(coding.p)),
            gaps(structure.index_columns),
            gaps(structure.linear, coding.arrays[1].names if coding.arrays else None),
            Gaps(tuple(sorted(effects.values())), tuple(sorted(effects, key=effects.__getitem__))),
        )

    def __bool__(self) -> bool:
        return bool(self.columns.places)

    def kept(self, p: int) -> list[int]:
        """Return the positions of the other columns, among all p."""
        return np.delete(np.arange(p), self.columns.places).tolist()


def narrowed(coding: Coding, kept: list[int], design: Design) -> Design:
    """Keep the columns that a `coding_subset` describes."""
    table = None if design.table is None or coding.formula is None else design.table[coding.formula.all_columns]
    X: Any = _MappedColumns(design.X, kept) if design.is_memory_map else design.X[:, kept]
    return replace(design, X=np.ascontiguousarray(X) if isinstance(X, np.ndarray) else X, coding=coding, table=table)


def coding_subset(coding: Coding, kept: list[int], in_index: Collection[int]) -> Coding:
    """Describe the `kept` columns. Of those that are in an index, only the ones `in_index` stay there."""
    if coding.formula is not None:
        return Coding.of_formula(_formula_subset(coding.formula, kept, in_index), coding.omit)
    if coding.arrays is None:
        return array_subset(coding, kept)
    X, Z = coding.arrays
    parts = array_subset(X, [k for k in kept if k < X.p]), array_subset(Z, [k - X.p for k in kept if k >= X.p])
    return replace(coding, p=len(kept), names=coding.names and [coding.names[k] for k in kept], arrays=parts)


def array_subset(coding: Coding, kept: Sequence[int]) -> Coding:
    """Describe the `kept` columns of an array or a frame, all of whose columns new rows still have."""
    if len(kept) == coding.p:
        return coding
    names = None if coding.names is None else [coding.names[k] for k in kept]
    places = tuple(coding.kept[k] for k in kept) if coding.whole else tuple(kept)
    return replace(coding, p=len(kept), names=names, whole=coding.whole or coding, kept=places)


def _formula_subset(formula: FormulaCoding, kept: list[int], in_index: Collection[int]) -> FormulaCoding:
    used = [k for k, group in enumerate(formula.groups) if set(group) & set(kept)]
    variables = sorted({k for term in used for k in formula.terms[term].variables})
    place = {old: new for new, old in enumerate(variables)}
    terms = tuple(
        replace(
            term,
            variables=tuple(place[k] for k in term.variables),
            blocks=tuple(tuple((place[k], first) for k, first in block) for block in term.blocks),
        )
        for term in (formula.terms[k] for k in used)
    )
    parts = []
    for part in formula.parts:
        remaining = [k for k in part.terms if set(formula.groups[k]) & set(in_index if part.role == INDEX else kept)]
        parts += [replace(part, terms=tuple(map(used.index, remaining)))] if remaining else []
    kept_variables = tuple(formula.variables[k] for k in variables)
    needed = {name for variable in (formula.response, *kept_variables) for name in names_in(variable.node)}
    # `redundant` counts the columns that the terms make, among them any that an earlier subset left out.
    made = replace(formula, redundant=()).groups
    still_made = set(np.delete(np.arange(made[-1][-1] + 1), formula.redundant)[kept].tolist())
    return replace(
        formula,
        variables=kept_variables,
        terms=terms,
        parts=tuple(parts),
        sources={name: column for name, column in formula.sources.items() if name in needed},
        redundant=tuple(
            k for k, column in enumerate(c for term in used for c in made[term]) if column not in still_made
        ),
    )


@dataclass(frozen=True)
class _MappedColumns:
    """Some columns of a memory map. They are picked from each block as it is read, so the file stays on disk."""

    base: np.ndarray
    kept: list[int]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.base), len(self.kept)

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        return np.ascontiguousarray(self.base[rows][:, np.array(self.kept)[columns]])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)
