"""All that effects and their tests need, once the rows are gone."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysiqr._inference.effects.specification import Specification
from pysiqr._inference.tests import WaldTest, wald
from pysiqr._numerics.arrays import Floats


@dataclass(frozen=True)
class Effects:
    """Corrected averages with their covariance.

    Attributes
    ----------
    confined : frozenset of int
        The places of contrasts that so few clusters bear on that they have no usable error.
    variables : dict
        The place of each variable's or level's effect, by its label.
    column_effects : ndarray of shape (p,)
        Per unit of each column of the design.
    restrictions : tuple, optional
        For each column, the places of the estimates that are zero if it has no effect. A file of format 1 has none.
    n_rows : int
        How many rows they rest on.
    """

    estimates: Floats
    cov: Floats
    confined: frozenset[int]
    variables: dict[Any, int]
    column_effects: Floats
    restrictions: tuple[tuple[int, ...], ...] | None
    specification: Specification
    n_rows: int

    @property
    def errors(self) -> Floats:
        """The standard errors."""
        return np.where(np.isin(np.arange(len(self.cov)), [*self.confined]), np.nan, np.sqrt(self.cov.diagonal()))

    @property
    def confined_columns(self) -> list[int]:
        """The columns whose effects are `confined`."""
        return [k for k, own in enumerate(self.restrictions or ()) if self.confined.intersection(own)]

    def no_effect(self, columns: Collection[int], hypothesis: str, dof: float) -> WaldTest:
        """Test that some columns have no effect."""
        assert self.restrictions is not None
        own = sorted({place for k in columns for place in self.restrictions[k]})
        if self.confined.intersection(own):
            raise ValueError(
                f"Cannot test that {hypothesis}: a value occurs in so few clusters that their noise cannot be told "
                "from its effect. Use it only as a control, or merge levels."
            )
        return wald(hypothesis, self.estimates[own], self.cov[np.ix_(own, own)], dof)
