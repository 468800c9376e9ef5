"""What is left of averages once the rows are gone, and the tests that it allows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from pysiqr._inference.tests import WaldTest, joint_test, wald
from pysiqr._numerics.arrays import Floats, block_diagonal

_USUAL, _LEAST_DOF = 0.975, 3  # the upper end of the usual interval; with fewer, Student's t has no variance
TOO_FEW = "a value occurs in so few clusters or rows that their noise cannot be told from its effect"


@dataclass(frozen=True)
class Estimates:
    """Some estimates, with their covariance.

    Attributes
    ----------
    effective_n : ndarray
        Satterthwaite's number of rows or clusters behind each error; NaN if they are too few for an error.
    shares : ndarray
        The effective share of the rows that each speaks for.
    one_way : tuple of ndarray
        Under two-way clusters, the covariance under each way alone.
    dof : float
        The degrees of freedom that few bootstrap replicates leave the covariance.
    """

    values: Floats
    cov: Floats
    effective_n: Floats
    shares: Floats
    one_way: tuple[Floats, ...] = ()
    dof: float = np.inf

    @classmethod
    def joined(cls, parts: Sequence[Estimates]) -> Estimates:
        """Put independent sets of estimates one after another. Only the first can have two-way clusters."""
        if len(parts) == 1:
            return parts[0]
        values, sizes, shares = map(
            np.concatenate, zip(*((p.values, p.effective_n, p.shares) for p in parts), strict=True)
        )
        others = [part.cov for part in parts[1:]]
        cov, *one_way = (block_diagonal([each, *others]) for each in (parts[0].cov, *parts[0].one_way))
        return cls(values, cov, sizes, shares, tuple(one_way), parts[0].dof)

    @property
    def is_resampled(self) -> bool:
        """Whether the covariance comes from a bootstrap."""
        return bool(np.isfinite(self.dof))

    def errors(self, dof: float) -> Floats:
        """Return the standard errors, raised where so few rows or clusters decide one that it is itself uncertain.

        The usual 95% interval on `dof` degrees of freedom is then as long as Student's on their number
        (Bell and McCaffrey 2002).
        """
        fewer = np.clip(np.minimum(self.effective_n - 1, self.dof), _LEAST_DOF, dof)
        errors = np.where(np.isnan(self.values), np.nan, np.sqrt(self.cov.diagonal()))
        return errors * (scipy.special.stdtrit(fewer, _USUAL) / scipy.special.stdtrit(dof, _USUAL))

    def take(self, places: Sequence[int]) -> Estimates:
        """Select some."""
        kept = np.array(places, dtype=np.int64)
        cov, *one_way = (each.take(kept, axis=0).take(kept, axis=1) for each in (self.cov, *self.one_way))
        return Estimates(self.values[kept], cov, self.effective_n[kept], self.shares[kept], tuple(one_way), self.dof)

    def combined(self, gradients: Floats, values: Floats | None = None) -> Estimates:
        """Return the linear combinations ``gradients @ self.values``; or by the delta method, other `values`."""
        is_used = gradients != 0
        effective_n, shares = (
            np.where(is_used, each, np.inf).min(axis=1, initial=np.inf) for each in (self.effective_n, self.shares)
        )
        if values is None:
            values = np.where(is_used, gradients * self.values, 0.0).sum(axis=1)
        cov, *one_way = (gradients @ np.nan_to_num(each) @ gradients.T for each in (self.cov, *self.one_way))
        cov[(is_used & np.isnan(self.cov.diagonal())).any(axis=1)] = np.nan
        return Estimates(values, cov, effective_n, np.minimum(shares, 1.0), tuple(one_way), self.dof)

    def test(self, hypothesis: str, dof: float) -> WaldTest:
        """Test that all are zero. Raising several errors would make the test depend on a factor's baseline."""
        if np.isnan(self.values).any():
            raise ValueError(f"Cannot test that {hypothesis}: the data do not identify it. The summary says why.")
        if np.isnan(self.effective_n).any():
            raise ValueError(f"Cannot test that {hypothesis}: {TOO_FEW}. Use it only as a control, or merge levels.")
        if len(self.values) == 1:
            return wald(hypothesis, self.values, np.diag(self.errors(dof) ** 2), dof)
        return joint_test(hypothesis, self.values, [self.cov, *self.one_way], min(dof, self.dof))

    def test_equal(self, count: int, hypothesis: str, dof: float) -> WaldTest:
        """Test that they are `count` repeats of the same values."""
        steps = np.kron(np.diff(np.eye(count), axis=0), np.eye(len(self.values) // count))
        return self.combined(steps).test(hypothesis, dof)
