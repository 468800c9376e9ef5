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
    errors : ndarray
        Those of `cov`, times `Averages.stretches`; NaN for a contrast that too few clusters bear on.
    variables : dict
        The place of each variable's or level's effect, by its label.
    column_effects : ndarray of shape (p,)
        Per unit of each column of the design.
    restrictions : tuple, optional
        For each column, the places of the estimates that are zero if it has no effect. A file of format 1 has none.
    n_rows : int
        How many rows they rest on.
    steps : tuple
        For each smooth term, the places of the estimates that are zero if it is flat.
    """

    estimates: Floats
    cov: Floats
    errors: Floats
    variables: dict[Any, int]
    column_effects: Floats
    restrictions: tuple[tuple[int, ...], ...] | None
    specification: Specification
    n_rows: int
    steps: tuple[tuple[int, ...], ...] = ()

    @property
    def confined_columns(self) -> list[int]:
        """The columns whose effects have no error."""
        return [k for k, own in enumerate(self.restrictions or ()) if np.isnan(self.errors[list(own)]).any()]

    def no_effect(self, columns: Collection[int], hypothesis: str, dof: float) -> WaldTest:
        """Test that some columns have no effect."""
        assert self.restrictions is not None
        own = sorted({place for k in columns for place in self.restrictions[k]})
        if np.isnan(self.errors[list(own)]).any():
            raise ValueError(
                f"Cannot test that {hypothesis}: a value occurs in so few clusters that their noise cannot be told "
                "from its effect. Use it only as a control, or merge levels."
            )
        # Stretching several errors would make the test depend on a factor's baseline.
        cov = self.cov[np.ix_(own, own)] if len(own) > 1 else np.diag(self.errors[own] ** 2)
        return wald(hypothesis, self.estimates[own], cov, dof)

    def is_flat(self, j: int, dof: float) -> WaldTest:
        """Test that smooth term j is flat."""
        own = list(self.steps[j])
        return wald("the smooth term is flat", self.estimates[own], self.cov[np.ix_(own, own)], dof)
