"""The one bootstrap. A `Dependence` draws its resamples."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from pysiqr._engine.rows import Rows
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import SINGULAR
from pysiqr._numerics.positive_definite import is_positive_definite
from pysiqr._numerics.rstream import RStream
from pysiqr._numerics.work import thread_map
from pysiqr.exceptions import SolverError, StandardErrorWarning, Warnings

Refit = Callable[[Rows], tuple[Floats, bool]]
Resampler = Callable[[Rows, np.random.Generator], Rows]

_ROWS_A_COLUMN, _CLEARLY = 4, 100.0  # for `_Degeneracy`: the rows to try, and its margin for rounding
THREAD_ROWS = 2000  # from here on, a replicate spends most of its time in compiled calls
_THREAD_SECONDS = 0.01  # a replicate that takes longer is worth a thread, even on few rows


def replicate_seeds(stream: RStream, n_boot: int) -> list[int]:
    """Draw one seed for each replicate, so that the threads' timing cannot matter."""
    return [int(seed) for seed in stream.runif(n_boot) * 2**32]


@dataclass(frozen=True)
class _Degeneracy:
    """Tells whether a resample has a constant y, or `needed` columns that are dependent. A few rows mostly show not."""

    needed: list[int]
    floor: Floats

    @classmethod
    def of(cls, rows: Rows, needed: Sequence[int]) -> Self:
        """Bound any resample's sums of squares by the columns' ranges."""
        count = rows.weights.sum() if rows.frequency and rows.weights is not None else len(rows)
        ranges = np.ptp(rows.X, axis=0)[list(needed)] if needed else np.empty(0)
        return cls(list(needed), np.diag(_CLEARLY * SINGULAR * count * ranges**2))

    def __call__(self, block: Rows) -> bool:
        if not len(block) or (block.y[0] == block.y[-1] and np.ptp(block.y) == 0):
            return True
        if not self.needed:
            return False
        few = block.X[:: len(block) // (_ROWS_A_COLUMN * len(self.needed)) + 1, self.needed]
        few -= few.sum(axis=0) / len(few)
        if is_positive_definite(few.T @ few - self.floor):
            return False
        return bool(block.moments().select(self.needed).dependences().size)


@dataclass(frozen=True)
class Bootstrap:
    """The replicates' seeds, the threads to use, and how to resample."""

    seeds: list[int]
    n_jobs: int
    resample: Resampler

    def with_copies_merged(self) -> Self:
        """Give a row that is drawn several times their total weight instead, which leaves a third fewer rows."""
        return replace(self, resample=partial(_merged, self.resample))

    def of_weights(self, rows: Rows, function: Callable[[Floats], Floats]) -> Floats:
        """Return ``function(weights)`` for each seed, where a row's weight is its total in that resample."""

        def replicate(seed: int) -> Floats:
            return function(_drawn_weights(self.resample, rows, np.random.default_rng(seed)))

        return np.array(
            list(thread_map(replicate, self.seeds, self.n_jobs if len(rows) >= THREAD_ROWS else 1, "bootstrap"))
        )

    def run(self, rows: Rows, refit: Refit, size: int, needed: Sequence[int]) -> tuple[Floats, Warnings]:
        """Return ``refit``'s vector for each seed: NaN where it fails, or the `needed` columns are dependent."""
        is_degenerate = _Degeneracy.of(rows, needed)

        def replicate(seed: int) -> tuple[Floats, bool] | None:
            block = self.resample(rows, np.random.default_rng(seed))
            if is_degenerate(block):
                return None
            try:
                return refit(block)
            except (SolverError, ValueError):  # the resample breaks a condition of the method
                return None

        seeds, n_jobs, outcomes = self.seeds, self.n_jobs, []
        if n_jobs > 1 and len(rows) < THREAD_ROWS:
            start = time.perf_counter()
            outcomes.append(replicate(seeds[0]))
            n_jobs = n_jobs if time.perf_counter() - start > _THREAD_SECONDS else 1
        outcomes += thread_map(replicate, seeds[len(outcomes) :], n_jobs, "bootstrap")
        outcomes = [outcome if outcome is not None and np.isfinite(outcome[0]).all() else None for outcome in outcomes]
        lost, unsettled = outcomes.count(None), sum(not outcome[1] for outcome in outcomes if outcome is not None)
        problems = []
        if lost:
            problems.append(
                f"{lost} of {len(seeds)} bootstrap replicates could not be fitted and were left out, as happens when a "
                "resample misses a rare level or y is heavily tied. Merge rare levels."
            )
        if unsettled:
            problems.append(
                f"{unsettled} of {len(seeds)} bootstrap replicates did not converge and were used as they stood. "
                "Raise maxiter."
            )
        vectors = np.array([np.full(size, np.nan) if outcome is None else outcome[0] for outcome in outcomes])
        return vectors, tuple(StandardErrorWarning(problem) for problem in problems)


def _drawn_weights(resample: Resampler, rows: Rows, rng: np.random.Generator) -> Floats:
    drawn = resample(rows.along(np.arange(float(len(rows)))), rng)
    return np.bincount(drawn.X[:, 0].astype(np.int64), drawn.weights, len(rows)).astype(np.float64)


def _merged(resample: Resampler, rows: Rows, rng: np.random.Generator) -> Rows:
    weights = _drawn_weights(resample, rows, rng)
    return replace(rows, weights=weights, frequency=rows.frequency or rows.weights is None).take(weights.nonzero()[0])


def covariance_of(replicates: Floats) -> Floats:
    """Return the covariance of the rows that are not NaN."""
    kept = replicates[np.isfinite(replicates).all(axis=1)]
    size = replicates.shape[1]
    return np.atleast_2d(np.cov(kept, rowvar=False)) if len(kept) > 1 and size else np.full((size, size), np.nan)
