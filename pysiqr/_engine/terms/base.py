"""All that the iteration may ask of a term, and the linear term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import add_by_group

# All that the iteration may ask of a term.


class TermAtRows(Protocol):
    """A term evaluated at some rows.

    Its *design* has a row for each of its building blocks, such as columns or B-splines. `Term.in_parameters`
    maps it to the Jacobian, but it is far cheaper to map the design's sums than each row.
    """

    @property
    def values(self) -> Floats:
        """What the term adds to η."""

    def design(self, factors: Floats | None) -> list[Floats]:
        """Return the blocks of the design, with each row of data times any factor."""

    def sums(self, factors: Floats) -> Floats:
        """Return ``design @ factors``, without building the design."""

    def add_by_group(self, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
        """Add each row's design times its factor to ``out[group, start:]``."""


class Term(Protocol):
    """One part of η, in standardised units. It is immutable."""

    @property
    def design_size(self) -> int:
        """The number of rows of the design."""

    @property
    def df(self) -> float:
        """The degrees of freedom that the term adds to a model."""

    def at(self, columns: Floats) -> TermAtRows:
        """Evaluate the term at the rows of `Batch.columns`."""

    def in_parameters(self, sums: Floats) -> Floats:
        """Map derivatives from the rows of the design to the parameters, along the last axis."""

    def penalty(self) -> tuple[Floats, Floats]:
        """Return θ and P, for the penalty ½ΣPⱼθⱼ²."""

    def moved(self, step: Floats) -> Self:
        """Add a step in the parameters."""

    def step_to(self, other: Self) -> Floats:
        """Invert `moved`."""


def select(columns: Floats, wanted: Ints) -> Floats:
    """Return the sorted rows `wanted`, without a copy if they are the leading ones."""
    return columns[: len(wanted)] if wanted[-1] == len(wanted) - 1 else columns[wanted]


def sums_of(columns: Floats, wanted: Ints, factors: Floats) -> Floats:
    """Return ``columns[wanted] @ factors``. To sum the other rows too is cheaper than to copy many."""
    return (columns @ factors)[wanted] if len(wanted) > len(columns) / 2 else select(columns, wanted) @ factors


# The intercept, and the columns that enter linearly.


@dataclass(frozen=True)
class Linear:
    """A `Term` without a penalty: coefficients on some rows of ``batch.columns``, the ones first."""

    columns: Ints
    coefficients: Floats

    @classmethod
    def flat(cls, level: float = 0.0, columns: Sequence[int] = ()) -> Linear:
        """Return a constant, with slopes of zero on some columns of X."""
        return cls(np.add([-1, *columns], 1), np.append(level, np.zeros(len(columns))))

    @property
    def design_size(self) -> int:
        """See `Term.design_size`."""
        return len(self.columns)

    @property
    def df(self) -> int:
        """See `Term.df`."""
        return len(self.columns)

    def at(self, columns: Floats) -> LinearAtRows:
        """See `Term.at`."""
        if self.df == 1:
            return LinearAtRows(np.full(columns.shape[1], self.coefficients[0]), columns, self.columns)
        # Zeros for the other columns are cheaper than a copy of these.
        return LinearAtRows(self.on_all(len(columns)) @ columns, columns, self.columns)

    def on_all(self, count: int) -> Floats:
        """Return coefficients on all `count` rows of ``batch.columns``."""
        return np.bincount(self.columns, self.coefficients, count).astype(np.float64)

    def in_parameters(self, sums: Floats) -> Floats:
        """See `Term.in_parameters`."""
        return sums

    def penalty(self) -> tuple[Floats, Floats]:
        """See `Term.penalty`."""
        return self.coefficients, np.zeros(self.df)

    def moved(self, step: Floats | float) -> Linear:
        """See `Term.moved`."""
        return Linear(self.columns, self.coefficients + step)

    def step_to(self, other: Linear) -> Floats:
        """See `Term.step_to`."""
        return other.coefficients - self.coefficients


@dataclass(frozen=True)
class LinearAtRows:
    """`TermAtRows` whose design is the `wanted` rows of `columns`."""

    values: Floats
    columns: Floats
    wanted: Ints

    def design(self, factors: Floats | None) -> list[Floats]:
        """See `TermAtRows.design`."""
        design = select(self.columns, self.wanted)
        return [design if factors is None else design * factors]

    def sums(self, factors: Floats) -> Floats:
        """See `TermAtRows.sums`."""
        return sums_of(self.columns, self.wanted, factors)

    def add_by_group(self, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
        """See `TermAtRows.add_by_group`."""
        add_by_group(select(self.columns, self.wanted), factors, groups, out, start)
