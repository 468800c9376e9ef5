"""All that the iteration may ask of a term."""

from typing import Protocol, Self

from pysiqr._numerics.arrays import Floats, Ints


class TermAtRows(Protocol):
    """A term evaluated at some rows.

    Its *design* has a row for each of its building blocks, such as columns or B-splines. The Jacobian is
    ``to_parameters.T @ design``, but it is far cheaper to map the design's sums than each row.
    """

    @property
    def values(self) -> Floats:
        """What the term adds to η."""

    def fill(self, design: Floats) -> None:
        """Write the design over zeros."""

    def sums(self, factors: Floats) -> Floats:
        """Return ``design @ factors``, without building the design."""

    def add_by_group(self, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
        """Add each row's design times its factor to ``out[group, start:]``."""


class Term(Protocol):
    """One part of η, in standardised units. It is immutable."""

    @property
    def to_parameters(self) -> Floats:
        """The map from the rows of the design to the parameters, with a column for each parameter."""

    @property
    def df(self) -> float:
        """The degrees of freedom that the term adds to a model."""

    def at(self, columns: Floats) -> TermAtRows:
        """Evaluate the term at the rows of `Batch.columns`."""

    def penalty(self) -> tuple[Floats, Floats]:
        """Return θ and P, for the penalty ½ΣPⱼθⱼ²."""

    def moved(self, step: Floats) -> Self:
        """Add a step in the parameters."""

    def step_to(self, other: Self) -> Floats:
        """Invert `moved`."""


def select(columns: Floats, wanted: Ints) -> Floats:
    """Return the sorted rows `wanted`, without a copy if they are the leading ones."""
    return columns[: len(wanted)] if wanted[-1] == len(wanted) - 1 else columns[wanted]
