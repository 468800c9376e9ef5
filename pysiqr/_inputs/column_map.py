"""Which of the user's columns a model has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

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
        The position of each of the model's columns, among those that were read.
    left_out
        For each of the `LISTINGS`, the position and the label of each entry that the model lacks, in order.
    n_candidates, candidate_names
        The columns among which a selection chose; none without one.
    selected, fitted
        The candidates in the chosen terms; and those of them that are not collinear, which the model has.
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

    def subset(self, kept: Sequence[int]) -> ColumnMap:
        """Keep some of the model's columns."""
        return replace(self, positions=tuple(self.positions[k] for k in kept))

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
