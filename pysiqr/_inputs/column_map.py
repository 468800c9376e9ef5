"""Which of the user's columns a model has, and the design that holds only those."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pysiqr._engine.fitting.selection import Selection
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.formula.coding import FormulaCoding
from pysiqr._inputs.formula.model import names_in
from pysiqr._inputs.formula.terms import INDEX
from pysiqr._inputs.variables import columns_of, labels_of
from pysiqr._numerics.arrays import Floats

# The lists in a fit's results: all columns, the coefficients of the index and of the linear terms, and the effects.
LISTINGS = ("columns", "index", "linear", "effects")


@dataclass(frozen=True)
class ColumnMap:
    """Which of the user's columns the model has, and how to list its results by all of them.

    Constant and dependent columns are left out first. Then ``select=True`` chooses among the index's other columns.

    Attributes
    ----------
    positions
        Those of the model's columns, among the columns that were read.
    left_out
        For each of the `LISTINGS`, the increasing places and the labels of the entries that the model lacks.
    n_candidates, candidate_names
        The columns among which a selection chose; none without one.
    selected, fitted
        The candidates of the chosen terms; and of those, the ones that do not depend on others, which the model has.
    path
        Each step's term, whether it was added, and the criterion after it.
    frequency, resampled_columns, resampled_cov
        From a bootstrap: how often each candidate was chosen, and the covariance of β on those that ever were.
    """

    positions: tuple[int, ...] = ()
    left_out: dict[str, list[tuple[int, Any]]] = field(default_factory=dict)
    n_candidates: int = 0
    candidate_names: list[Any] | None = None
    selected: tuple[int, ...] = ()
    fitted: tuple[int, ...] = ()
    path: tuple[tuple[Any, bool, float], ...] = ()
    frequency: Floats | None = None
    resampled_columns: tuple[int, ...] = ()
    resampled_cov: Floats | None = None

    @classmethod
    def without(cls, coding: Coding, columns: Sequence[int]) -> ColumnMap:
        """Describe a whole design without these columns."""
        positions = tuple(np.delete(np.arange(coding.p), list(columns)).tolist())
        if not columns:
            return cls(positions)
        labels, formula, structure = labels_of(coding), coding.formula, coding.structure
        effects = {labels[k]: k for k in columns}
        if formula is not None:  # an effect belongs to a factor's level, or to a numeric variable with all its columns
            levels = {name for variable in formula.variables if variable.levels for name in variable.names}
            effects = {label: k for label, k in effects.items() if label in levels}
            for name in (name for variable in formula.variables if not variable.levels for name in variable.columns):
                if set(entered := columns_of(coding, name)) <= set(columns):
                    effects[name] = entered[0]

        def lacking(listed: Sequence[int], names: Sequence[Any] | None = None) -> list[tuple[int, Any]]:
            return [(place, names[place] if names else labels[k]) for place, k in enumerate(listed) if k in columns]

        left_out = {
            "columns": lacking(range(coding.p)),
            "index": lacking(structure.index_columns),
            "linear": lacking(structure.linear, coding.Z.names if coding.Z else None),
            "effects": [(effects[label], label) for label in sorted(effects, key=effects.__getitem__)],
        }
        return cls(positions, left_out)

    def with_selection(self, coding: Coding, selection: Selection, kept: Sequence[int]) -> ColumnMap:
        """Add a selection among the columns of `coding`, after which the model has those `kept`."""
        p = len(coding.structure.index_columns)
        names = coding.arrays[0].names if coding.arrays else coding.names and coding.names[:p]
        labels = [term.label for term in coding.formula.terms] if coding.formula else names or range(p)
        return replace(
            self,
            positions=tuple(self.positions[k] for k in kept),
            n_candidates=p,
            candidate_names=names,
            selected=tuple(k for group in selection.groups for k in coding.groups[group]),
            fitted=selection.columns,
            path=tuple((labels[step.group], step.added, float(step.criterion)) for step in selection.path),
        )

    @property
    def has_selection(self) -> bool:
        """Whether ``select=True`` chose the columns."""
        return self.n_candidates > 0

    @property
    def undefined_effects(self) -> list[Any]:
        """The labels of the effects whose columns were all left out."""
        return [label for _, label in self.left_out.get("effects", ())]

    def for_candidates(self, values: Floats, columns: Sequence[int] | None = None) -> Floats:
        """Spread a vector or matrix of the `fitted` columns, or these, over all candidates. The others get 0."""
        columns = self.fitted if columns is None else columns
        spread = np.zeros((self.n_candidates,) * values.ndim)
        spread[np.ix_(*[columns] * values.ndim)] = values[(slice(len(columns)),) * values.ndim]
        return spread

    def all_values(self, listing: str, values: Floats, fill: float = 0.0) -> Floats:
        """Insert `fill`, along every axis, for the entries of a listing that were left out."""
        places = [place - k for k, (place, _) in enumerate(self.left_out.get(listing, ()))]
        for axis, size in enumerate(values.shape):
            values = np.insert(values, [min(place, size) for place in places], fill, axis)
        return values

    def all_names(self, listing: str, names: Sequence[Any] | None) -> list[Any] | None:
        """Insert the labels of the entries that were left out, if the others have names."""
        if names is None:
            return None
        full = list(names)
        for place, label in self.left_out.get(listing, ()):
            full.insert(place, label)
        return full


def keep_columns(coding: Coding, kept: list[int], design: Design) -> Design:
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
