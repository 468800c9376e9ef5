"""The bootstrap, for the direction and for the link."""

import time
from collections.abc import Callable

import numpy as np

from pysiqr._methods.bandwidth import plug_in_bandwidth
from pysiqr._methods.estimate import Doubts, Estimate, Refit
from pysiqr._methods.rows import Rows
from pysiqr._numerics.arrays import Floats, unit
from pysiqr._numerics.links import LocalCurve, solvable_widths
from pysiqr._numerics.local_quantile import refit_resampled
from pysiqr._numerics.moments import SINGULAR, Moments
from pysiqr._numerics.rstream import RStream
from pysiqr._numerics.work import thread_map, track
from pysiqr.exceptions import SolverError, StandardErrorWarning

Resampler = Callable[[Rows, np.random.Generator], tuple[Floats, Floats]]

_DRAWS_AT_ONCE = 1 << 16
_BAND_WINDOW_ROWS = 1000
# A small, quick replicate mostly holds Python's global lock, and threads would only slow it down.
_THREAD_ROWS, _THREAD_SECONDS = 10_000, 0.01


def replicate_seeds(stream: RStream, n_boot: int) -> list[int]:
    """Draw one seed for each replicate, so that the threads' timing cannot matter."""
    return [int(seed) for seed in stream.runif(n_boot) * 2**32]


def resample_pairs(rows: Rows, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw whole rows with replacement."""
    drawn = rows.take(rng.integers(len(rows), size=len(rows)))
    return drawn.X, drawn.y


def bootstrap_covariance(
    rows: Rows, beta: Floats, refit: Refit, seeds: list[int], n_jobs: int, resample: Resampler = resample_pairs
) -> tuple[Floats, Doubts]:
    """Return the covariance of the unit direction over replicates, each signed to agree with β."""
    direction = rows.direction_of(beta)

    def replicate(seed: int) -> tuple[Floats, bool] | None:
        X, y = resample(rows, np.random.default_rng(seed))
        if np.ptp(y) == 0 or Moments.of(X, y).principal_axes()[0][0] <= SINGULAR:
            return None
        try:
            found, converged = refit(X, y)
        except (SolverError, ValueError):  # the resample breaks a condition of the method
            return None
        if not found.any():
            return None
        found = unit(found)
        # The indexes must correlate positively; the first coefficient's sign may be chance.
        return found * np.copysign(1.0, rows.direction_of(found) @ direction), converged

    outcomes = []
    if n_jobs > 1 and len(rows) < _THREAD_ROWS:
        start = time.perf_counter()
        outcomes.append(replicate(seeds[0]))
        n_jobs = n_jobs if time.perf_counter() - start > _THREAD_SECONDS else 1
    outcomes += thread_map(replicate, seeds[len(outcomes) :], n_jobs, "bootstrap")
    results = [outcome for outcome in outcomes if outcome is not None]
    lost, unsettled = len(seeds) - len(results), sum(not converged for _, converged in results)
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
    if len(results) < 2:
        cov = np.full((len(beta), len(beta)), np.nan)
    else:
        cov = np.atleast_2d(np.cov([found for found, _ in results], rowvar=False))
    if len(beta) > 1 and np.trace(cov) < 1e-24:
        problems.append("Every bootstrap replicate gave the same direction, as on noise-free or heavily tied data.")
    return cov, tuple(StandardErrorWarning(problem) for problem in problems)


def r_band_sd(link: LocalCurve, stream: RStream, n_boot: int) -> tuple[Floats, Doubts]:
    """Return the standard deviations behind R's band, in data order, from R's own draws.

    R resamples all residuals afresh for every row of every replicate: n_boot · n² draws.
    """
    n = len(link.order)
    position = np.argsort(link.order)
    y = link.y[position]
    h, doubts = plug_in_bandwidth(link.knots[position], y, link.tau)
    widths = solvable_widths(link.knots, link.knots, h)
    residuals = y - link.values[position]
    targets = np.tile(position, n_boot)
    batch = _DRAWS_AT_ONCE // n + 1
    starts = range(0, len(targets), batch)
    fits = []
    for start in track(starts, len(starts), "band"):
        part = targets[start : start + batch]
        draws = stream.sample(n, len(part) * n).reshape(len(part), n)
        fits.append(refit_resampled(link.knots, link.order, link.values, residuals, link.tau, widths, part, draws))
    return np.concatenate(fits).reshape(n_boot, n).std(axis=0, ddof=1), doubts


def pairs_band_sd(estimate: Estimate, u: Floats, y: Floats, seeds: list[int]) -> Floats:
    """Return the link's standard deviation at each row, over resampled (index, y) pairs.

    Where a window holds very many rows only a share q of them is drawn, and the result is scaled
    by √q. That keeps the cost flat in n.
    """
    knots, ranked = estimate.link.knots, np.sort(u)
    crowd = np.searchsorted(ranked, knots + estimate.h) - np.searchsorted(ranked, knots - estimate.h)
    share = _BAND_WINDOW_ROWS / np.maximum(crowd, _BAND_WINDOW_ROWS)
    chances = np.cumsum(np.interp(u, knots, share))
    size = round(chances[-1])
    curves = []
    for seed in track(seeds, len(seeds), "band"):
        drawn = np.searchsorted(chances, np.sort(np.random.default_rng(seed).random(size)) * chances[-1])
        if np.ptp(u[drawn]) > 0:
            curves.append(estimate.smoother(u[drawn], y[drawn]).value(knots))
    return np.interp(u, knots, np.std(curves, axis=0, ddof=1) * np.sqrt(share))
