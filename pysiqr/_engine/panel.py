"""Absorbed fixed effects: an intercept for each unit of a panel, which is profiled out instead of being a parameter.

One column of X numbers the units. Every batch, block and sample holds whole units, so its sums need no others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import less_group_means

_GOLDEN = (5**0.5 - 1) / 2  # its multiples fall evenly between 0 and 1, whatever the pattern of the units' numbers
_MOST_STEPS, _SETTLED = 60, 1e-7  # the second in standardised units
_GROWTH = 3.0  # of a step, over the one before
_LEAST_WEIGHT = 1e-300

Derivatives = Callable[[Floats], tuple[Floats, Floats]]  # the rows' weighted scores and curvatures, given their shifts


@dataclass(frozen=True)
class Units:
    """The unit of each of some rows, by its number among all units."""

    codes: Ints

    @classmethod
    def of(cls, X: Floats, column: int) -> Units:
        """Read them from their column."""
        return cls(np.asarray(X[:, column]).astype(np.int64))

    @cached_property
    def _distinct(self) -> tuple[Ints, Ints]:
        low = self.codes.min() if len(self.codes) else 0
        is_present = np.bincount(self.codes - low) > 0
        return np.flatnonzero(is_present) + low, (np.cumsum(is_present) - 1)[self.codes - low]

    @property
    def present(self) -> Ints:
        """The numbers of the units that have rows here, in order."""
        return self._distinct[0]

    @property
    def places(self) -> Ints:
        """Each row's place among those."""
        return self._distinct[1]

    def sums(self, values: Floats) -> Floats:
        """Add up a value for each row, by unit."""
        return np.bincount(self.places, values).astype(np.float64, copy=False)

    def means(self, values: Floats, weights: Floats) -> Floats:
        """Return each unit's weighted mean."""
        return self.sums(values * weights) / np.maximum(self.sums(weights), _LEAST_WEIGHT)

    def any(self, marks: np.ndarray) -> np.ndarray:
        """Mark all rows of each unit that has a marked one."""
        found = np.zeros(len(self.present), dtype=bool)
        found[self.places[marks]] = True
        return found[self.places]

    def of_one_row(self, values: np.ndarray) -> np.ndarray:
        """Give all rows of a unit the values of one of them."""
        one = np.empty(len(self.present), dtype=np.int64)
        one[self.places] = np.arange(len(values))
        return values.take(one[self.places], axis=0)

    def leverages(self, weights: Floats) -> Floats:
        """Return each row's share of its unit's weight."""
        return weights / np.maximum(self.sums(weights), _LEAST_WEIGHT)[self.places]

    def demeaned(self, values: Floats, weights: Floats) -> Floats:
        """Take each unit's weighted mean from values of shape (k, n)."""
        return less_group_means(np.asarray(values), self.leverages(weights), self.places, len(self.present))

    def within(self, design: Floats, weights: Floats) -> Floats:
        """Demean all rows of a design but the first, which holds the ones."""
        centred = self.demeaned(design, weights)
        centred[0] = design[0]
        return centred

    def intercepts(self, derivatives: Derivatives, start: Floats, longest_step: float) -> Floats:
        """Find the shift of each unit at which its scores add up to zero, by secant steps within a bracket.

        A check loss is flat between its rows, so a step may grow only so fast. Once the root is bracketed, a step
        that does not shrink gives way to bisection.
        """
        shifts, low, high = start, np.full(len(start), -np.inf), np.full(len(start), np.inf)
        score, curvature = map(self.sums, derivatives(shifts[self.places]))
        step = (score / np.maximum(curvature, _LEAST_WEIGHT)).clip(-longest_step, longest_step)
        for _ in range(_MOST_STEPS):
            if not (is_open := np.abs(step) >= _SETTLED).any():
                break
            low, high = np.where(score > 0, shifts, low), np.where(score < 0, shifts, high)
            shifts, before = shifts + step * is_open, score
            score = self.sums(derivatives(shifts[self.places])[0])
            length = np.abs(step * score) / np.maximum(np.sign(step) * (before - score), _LEAST_WEIGHT)
            gap = np.abs(np.where(score > 0, high, low) - shifts)  # to the far side of the root
            length = np.where(np.isfinite(gap) & (length > np.minimum(gap, np.abs(step)) / 2), gap / 2, length)
            step = (
                np.sign(score) * np.minimum(length, np.where(np.isfinite(gap), gap, _GROWTH * np.abs(step))) * is_open
            )
            step = step.clip(-longest_step, longest_step)
        return shifts

    def in_sample(self, share: float) -> np.ndarray:
        """Mark the rows of about this share of all units. A smaller sample lies within a larger one."""
        turns = self.codes * _GOLDEN
        return turns - np.floor(turns) < share


def split_rows(X: Floats, units: int | None, size: int) -> list[slice] | list[Ints]:
    """Cut rows into parts of about `size`, none of which divides a unit. No rows give one empty part."""
    if units is None or len(X) <= size:
        return [slice(start, start + size) for start in range(0, len(X) or 1, size)]
    codes = Units.of(X, units).codes
    order = None if (np.diff(codes) >= 0).all() else codes.argsort(kind="stable")
    codes = codes if order is None else codes[order]
    parts = [slice(*ends) for ends in pairwise([*np.unique(codes.searchsorted(codes[::size])).tolist(), len(X)])]
    return parts if order is None else [order[part] for part in parts]


@dataclass(frozen=True)
class UnitEffects:
    """The intercept of each unit that a `column` of X numbers. It is NaN for one without rows."""

    column: int
    values: Floats

    def at(self, X: Floats) -> Floats:
        """Return each row's, or NaN for a row of no known unit."""
        return self._padded.take(np.fmin(np.asarray(X[:, self.column]), len(self.values)).astype(np.int64), mode="clip")

    @cached_property
    def _padded(self) -> Floats:
        return np.append(self.values, np.nan)
