"""The one bootstrap. A `Dependence` draws its resamples."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np

from pysiqr._engine.batch import CHUNK_ROWS
from pysiqr._engine.rows import Rows
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import rows_of
from pysiqr._numerics.moments import SINGULAR
from pysiqr._numerics.positive_definite import is_positive_definite
from pysiqr._numerics.rstream import RStream
from pysiqr._numerics.work import thread_map
from pysiqr.exceptions import SolverError, StandardErrorWarning, Warnings

Refit = Callable[[Rows], tuple[Floats, bool]]
Outcome = tuple[Floats, bool] | None  # a replicate's estimate and whether it converged, or None if it failed
Resampler = Callable[[Rows, np.random.Generator], Rows]

_ROWS_PER_COLUMN, _CLEARLY = 4, 100.0  # for `_Degeneracy`: the rows to try, and its margin for rounding
THREAD_ROWS = 2000  # from here on, a replicate spends most of its time in compiled calls
_GROUP_ROWS = 24_000  # replicates step together in groups whose chunks have so many rows in all, to stay in the cache
_GROUP_THREAD_ROWS = 20_000  # on fewer, the calls of a group are so short that threads only wait for Python's lock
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

    def __call__(self, rows: Rows, drawn: Ints | None = None) -> bool:
        """Test all rows, or those at the positions `drawn`."""
        drawn = np.arange(len(rows)) if drawn is None else drawn
        if not len(drawn) or (rows.y[drawn[0]] == rows.y[drawn[-1]] and np.ptp(rows.y[drawn]) == 0):
            return True
        if not self.needed:
            return False
        few = np.asarray(rows_of(rows.X, drawn[:: len(drawn) // (_ROWS_PER_COLUMN * len(self.needed)) + 1]))[
            :, self.needed
        ]
        few -= few.sum(axis=0) / len(few)
        if is_positive_definite(few.T @ few - self.floor):
            return False
        return bool(rows.take(drawn).moments().select(self.needed).dependences().size)


@dataclass(frozen=True)
class Bootstrap:
    """The replicates' seeds, the threads to use, and how to resample."""

    seeds: list[int]
    n_jobs: int
    resample: Resampler

    def of_weights(self, rows: Rows, function: Callable[[Floats], Floats]) -> Floats:
        """Return ``function(weights)`` for each seed, where a row's weight is its total in that resample."""

        def replicate(seed: int) -> Floats:
            return function(drawn_weights(self.resample, rows, np.random.default_rng(seed)))

        return np.array(
            list(thread_map(replicate, self.seeds, self.n_jobs if len(rows) >= THREAD_ROWS else 1, "bootstrap"))
        )

    def run(self, rows: Rows, refit: Refit, size: int, needed: Sequence[int]) -> tuple[Floats, Warnings]:
        """Return ``refit``'s vector for each seed: NaN where it fails, or the `needed` columns are dependent."""
        is_degenerate = _Degeneracy.of(rows, needed)

        def replicate(seed: int) -> Outcome:
            block = self.resample(rows, np.random.default_rng(seed))
            return None if is_degenerate(block) else _attempt(refit, block)

        seeds, n_jobs, outcomes = self.seeds, self.n_jobs, []
        if n_jobs > 1 and len(rows) < THREAD_ROWS:
            start = time.perf_counter()
            outcomes.append(replicate(seeds[0]))
            n_jobs = n_jobs if time.perf_counter() - start > _THREAD_SECONDS else 1
        outcomes += thread_map(replicate, seeds[len(outcomes) :], n_jobs, "bootstrap")
        return _collect(outcomes, size)

    def run_together(
        self,
        rows: Rows,
        step: Callable[[Floats], tuple[Floats, np.ndarray]],
        finish: Callable[[Rows, Floats], tuple[Floats, bool]],
        size: int,
        needed: Sequence[int],
    ) -> tuple[Floats, Warnings]:
        """As `run`, for replicates that step together.

        `step` maps a row of weights for each replicate to its estimate, and whether that converged.
        ``finish(resample, estimate)`` goes on with one that did not.
        """
        is_degenerate, count = _Degeneracy.of(rows, needed), _GROUP_ROWS // min(len(rows), CHUNK_ROWS)
        frequency = rows.frequency or rows.weights is None

        def outcome(weights: Floats, estimate: Floats, converged: bool) -> Outcome:
            if is_degenerate(rows, drawn := np.flatnonzero(weights > 0)):
                return None
            if converged:
                return estimate, True
            return _attempt(finish, replace(rows, weights=weights, frequency=frequency).take(drawn), estimate)

        def group(seeds: list[int]) -> list[Outcome]:
            weights = np.array([drawn_weights(self.resample, rows, np.random.default_rng(seed)) for seed in seeds])
            return list(map(outcome, weights, *step(weights)))

        groups = [self.seeds[k : k + count] for k in range(0, len(self.seeds), count)]
        n_jobs = self.n_jobs if len(rows) >= _GROUP_THREAD_ROWS else 1
        return _collect(list(chain.from_iterable(thread_map(group, groups, n_jobs, "bootstrap"))), size)


def drawn_weights(resample: Resampler, rows: Rows, rng: np.random.Generator) -> Floats:
    """Return each row's total weight in one resample."""
    drawn = resample(rows.along(np.arange(float(len(rows)))), rng)
    return np.bincount(drawn.X[:, 0].astype(np.int64), drawn.weights, len(rows)).astype(np.float64)


def _attempt(refit: Callable[..., tuple[Floats, bool]], *arguments: object) -> Outcome:
    try:
        estimate, converged = refit(*arguments)
    except (SolverError, ValueError):  # the resample breaks a condition of the method
        return None
    return (estimate, converged) if np.isfinite(estimate).all() else None


def _collect(outcomes: list[Outcome], size: int) -> tuple[Floats, Warnings]:
    """Stack the estimates, with NaN for failed ones, and warn of those and of any that did not converge."""
    problems = []
    if lost := outcomes.count(None):
        problems.append(
            f"{lost} of {len(outcomes)} bootstrap replicates could not be fitted and were left out, as happens when a "
            "resample misses a rare level or y is heavily tied. Merge rare levels."
        )
    if unsettled := sum(not outcome[1] for outcome in outcomes if outcome is not None):
        problems.append(
            f"{unsettled} of {len(outcomes)} bootstrap replicates did not converge and were used as they stood. "
            "Raise maxiter."
        )
    vectors = np.array([np.full(size, np.nan) if outcome is None else outcome[0] for outcome in outcomes])
    return vectors, tuple(StandardErrorWarning(problem) for problem in problems)


def covariance_of(replicates: Floats) -> Floats:
    """Return the covariance of the rows that are not NaN."""
    kept = replicates[np.isfinite(replicates).all(axis=1)]
    size = replicates.shape[1]
    return np.atleast_2d(np.cov(kept, rowvar=False)) if len(kept) > 1 and size else np.full((size, size), np.nan)
