"""What is left of averages once the rows are gone, and the tests that it allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from pysiqr._inference.tests import WaldTest, wald
from pysiqr._numerics.arrays import Floats

_USUAL, _LEAST_DOF = 0.975, 3  # the upper end of the usual interval; with fewer, Student's t has no variance
TOO_FEW = "a value occurs in so few clusters or rows that their noise cannot be told from its effect"


@dataclass(frozen=True)
class Estimates:
    """Some estimates, with their covariance.

    Attributes
    ----------
    effective_n : ndarray
        Satterthwaite's number of rows or clusters behind each error; NaN if they are too few for an error.
    """

    values: Floats
    cov: Floats
    effective_n: Floats

    def errors(self, dof: float) -> Floats:
        """Return the standard errors, raised where so few rows or clusters decide one that it is itself uncertain.

        The usual 95% interval on `dof` degrees of freedom is then as long as Student's on their number
        (Bell and McCaffrey 2002).
        """
        own = np.clip(self.effective_n - 1, _LEAST_DOF, dof)
        return np.sqrt(self.cov.diagonal()) * (scipy.special.stdtrit(own, _USUAL) / scipy.special.stdtrit(dof, _USUAL))

    def take(self, places: Sequence[int]) -> Estimates:
        """Select some."""
        own = list(places)
        return Estimates(self.values[own], self.cov[np.ix_(own, own)], self.effective_n[own])

    def combined(self, matrix: Floats, less: Floats | float = 0.0) -> Estimates:
        """Return ``matrix @ values - less``."""
        effective_n = np.where(matrix != 0, self.effective_n, np.inf).min(axis=1, initial=np.inf)
        return Estimates(matrix @ self.values - less, matrix @ self.cov @ matrix.T, effective_n)

    def test(self, hypothesis: str, dof: float) -> WaldTest:
        """Test that all are zero. Raising several errors would make the test depend on a factor's baseline."""
        if np.isnan(self.effective_n).any():
            raise ValueError(f"Cannot test that {hypothesis}: {TOO_FEW}. Use it only as a control, or merge levels.")
        return wald(hypothesis, self.values, self.cov if len(self.cov) != 1 else np.diag(self.errors(dof) ** 2), dof)

    def test_equal(self, count: int, hypothesis: str, dof: float) -> WaldTest:
        """Test that they are `count` repeats of the same values."""
        steps = np.kron(np.diff(np.eye(count), axis=0), np.eye(len(self.values) // count))
        return self.combined(steps).test(hypothesis, dof)
