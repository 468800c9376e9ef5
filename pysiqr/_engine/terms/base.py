"""All that the iteration may ask of a term."""

from typing import Protocol, Self

from pysiqr._numerics.arrays import Floats, Ints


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
