"""Wu, Yu and Yu's (2010) iteration: as R's siqr package runs it, and as it was published.

The two differ in the weights of the step over all pairs, and in when the bandwidth is chosen.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.losses import Quantile
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._inference import diagnostics
from pysiqr._inference.bootstrap import Refit
from pysiqr._inference.estimate import Estimate, on_index
from pysiqr._inference.profile import NearbyRefit
from pysiqr._numerics.arrays import Floats, extent, unit
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr._numerics.loops import neighbour_distances
from pysiqr._numerics.matrices import project
from pysiqr._numerics.rstream import RStream
from pysiqr._numerics.work import track
from pysiqr._published import checks
from pysiqr._published.bandwidth import plug_in_bandwidth
from pysiqr._published.curves import LocalCurve, distinct_values, local_curve, solvable_widths
from pysiqr._published.local_quantile import kernel_mass, refit_resampled
from pysiqr._published.pair_step import PairSolver, PairStep, count_repeats
from pysiqr.exceptions import UnitsWarning, Warnings

MAX_ROWS = 20_000
_QUANTREG_TOLERANCE = np.finfo(np.float64).eps ** (2 / 3)
_ISOLATED = 5.0  # a neighbour within this many bandwidths always weighs more than that tolerance
_LEAST_SLOPE = 1e-100  # keeps the window of a flat local line finite
_VANISHED = 1e-9  # an index that shrinks to this share of its range is zero
# R's weights are degenerate if a row keeps under _FEW_NEIGHBOURS while the link's slope is over _STEEP,
# or a share _ALL_NEIGHBOURS of all rows while it is under _FLAT.
_FEW_NEIGHBOURS, _STEEP, _ALL_NEIGHBOURS, _FLAT = 0.5, 10.0, 0.98, 0.05
# A replicate's start smooths the check loss this many times less than usual. These methods do not smooth it
# at all, and a smoother start varies too little.
_START_SHARPNESS = 4.0


@dataclass(frozen=True)
class _LastIteration:
    """Where the iteration stopped. `theta` is β before scaling, and `neighbours` is as in `PairStep`."""

    beta: Floats
    theta: Floats
    iterations: int
    settled: bool
    neighbours: float
    warnings: Warnings


def fit_backfit(
    rows: WhitenedRows,
    tau: float,
    start: Floats | None,
    h: float | None,
    maxiter: int,
    tol: float,
    as_published: bool = False,
    check: bool = True,
) -> Estimate:
    """Fit ``siqr(method="r")``, or with `as_published` ``method="paper"``.

    With `check`, warn of a direction that may be poor. A caller that judges the direction itself needs no such guess.
    """
    X, y = rows.X, rows.y
    beta = unit(_linear_start(rows, tau) if start is None else start)
    warnings: Warnings = ()
    if h is None and not as_published:
        h, warnings = plug_in_bandwidth(project(X, beta), y, tau)
    last = _iterate(X, y, tau, beta, h, maxiter, tol, as_published)
    u = project(X, last.beta)
    if h is None:
        h, warnings = plug_in_bandwidth(u, y, tau)
    link = local_curve(u, y, tau, h)

    # R reports failure whenever the last permitted iteration ran, even if it settled.
    converged = last.settled if as_published else last.iterations < maxiter
    warnings = (warnings or last.warnings) + checks.sparse_window_warnings(link)
    warnings += diagnostics.convergence(converged, last.iterations, 'Raise maxiter, or use method="profile".')
    if check:
        warnings += () if as_published or len(beta) == 1 else _units_warnings(last.neighbours, link)
        warnings += checks.direction_warnings(rows, last.beta, tau, "The iteration ended in a poor direction")
    warnings += checks.weak_quantile_warnings(link.knots, link.y, link.values, tau, h, len(beta))
    nearby = NearbyRefit(rows, last.beta, replace(Quantile.at(tau), sharpness=_START_SHARPNESS))
    return Estimate(
        model=Model.of_curve(last.beta, link, rows),
        loss=Quantile.at(tau),
        h=h,
        iterations=last.iterations,
        converged=converged,
        smoother=partial(on_index, partial(local_curve, tau=tau, h=h)),
        refit=partial(_refit, nearby, tau, h, maxiter, tol, as_published),
        warnings=warnings,
        coefficients=last.theta,
    )


def _linear_start(rows: WhitenedRows, tau: float) -> Floats:
    """Return R's start: the linear quantile's slopes, with the first made positive."""
    slopes = regress_quantile(rows.X, rows.y, tau)[1:]
    if not slopes.any():  # heavily tied y: R divides by zero here
        return checks.start_search(rows).best().beta
    slopes[0] = abs(slopes[0])
    return slopes


def _iterate(
    X: Floats, y: Floats, tau: float, beta: Floats, h: float | None, maxiter: int, tol: float, as_published: bool
) -> _LastIteration:
    """Alternate between the local lines along Xβ, and the quantile regression over all pairs of rows for β."""
    centred = X - X.mean(axis=0)
    solver, repeats = PairSolver(y, len(beta), tau), count_repeats(X, y)
    warnings: Warnings = ()
    for iteration in track(range(1, maxiter + 1), maxiter, "iterations"):  # noqa: B007 (read after the loop)
        u = project(X, beta)
        bandwidth, fallback = plug_in_bandwidth(u, y, tau) if h is None else (h, ())
        warnings = warnings or fallback
        link = local_curve(u, y, tau, bandwidth)
        if as_published:
            slopes, widths, weights = link.slopes, link.widths, 1 / kernel_mass(link.knots, link.widths)
        else:
            slopes, weights = slopes_as_in_r(link), np.ones(len(y))
            widths = bandwidth / np.maximum(np.abs(slopes), _LEAST_SLOPE)
        step = solver.solve(
            centred.take(link.order, axis=0),
            link.y,
            link.knots,
            link.values,
            slopes,
            widths,
            weights,
            repeats[:, link.order],
        )
        # On a singular step R stops with an error. Its minimiser rests on a pair or two, so keep β instead.
        theta = beta if step.singular else _refined_theta(X, beta, link, step)
        # A step to θ = 0, possible on tied y, has no direction.
        vanished = extent(centred @ theta) <= _VANISHED * (link.knots[-1] - link.knots[0])
        previous, beta = beta, beta if vanished else unit(theta)
        settled = bool(((beta - previous) ** 2).sum() <= tol)
        if settled:
            break
    return _LastIteration(beta, theta, iteration, settled, step.neighbours, warnings)


def _refined_theta(X: Floats, beta: Floats, link: LocalCurve, step: PairStep) -> Floats:
    """Return the step's θ, refined once in extended precision where the platform has it.

    An iteration that does not converge can amplify rounding a hundred million times. R's own rounding
    then uses up much of the tolerance of 1e-7, and ours must not add to it.
    """
    i, j = step.basis
    rows = np.array([i, j, *link.pairs[j].T])  # each pair, and the two rows that its local line passes through
    X, y, theta = X[link.order[rows]].astype(np.longdouble), link.y[rows].astype(np.longdouble), beta + step.change
    u = X @ beta
    slopes = (y[3] - y[2]) / (u[3] - u[2])
    residuals = y[0] - y[2] - slopes * (u[1] - u[2] + (X[0] - X[1]) @ theta)
    return theta + step.inverse @ residuals.astype(np.float64)


def slopes_as_in_r(link: LocalCurve) -> Floats:
    """Zero the slope of a row whose neighbours all weigh less than quantreg's pivot tolerance."""
    if (link.knots[1:] - link.knots[:-1]).max() <= _ISOLATED * link.h:
        return link.slopes
    _, gap = neighbour_distances(*distinct_values(link.knots), link.knots, 0)
    z = gap / link.h
    is_isolated = (z > _ISOLATED) & (gap * np.exp(-z * z / 2) / np.sqrt(2 * np.pi) < _QUANTREG_TOLERANCE)
    return np.where(is_isolated, 0.0, link.slopes)


def has_steep_link(rows: WhitenedRows, estimate: Estimate) -> bool:
    """Tell whether the link is so steep, in the data's units, that R's weights leave a row few neighbours."""
    return bool(np.median(np.abs(estimate.link.slope(project(rows.X, estimate.beta)))) > _STEEP)


def _units_warnings(neighbours: float, link: LocalCurve) -> Warnings:
    """Warn when R's weights φ(bⱼ(uᵢ − uⱼ)/h) leave a row next to no neighbours, or do not localise."""
    steepness = np.median(np.abs(link.slopes))
    if neighbours < _FEW_NEIGHBOURS and steepness > _STEEP:
        problem = "large against the index that almost every pair of rows has no weight"
    elif neighbours > _ALL_NEIGHBOURS * (len(link.knots) - 1) and 0 < steepness < _FLAT:
        problem = "small against the index that all pairs of rows weigh the same"
    else:
        return ()
    message = f'R\'s algorithm depends on units, and y is so {problem}. Rescale y, or use method="profile".'
    return (UnitsWarning(message),)


def _refit(
    nearby: Refit, tau: float, h: float, maxiter: int, tol: float, as_published: bool, block: Rows
) -> tuple[Floats, bool]:
    """Fit a resample, from a start that has already moved with it.

    These uncentred steps stall near where they start: from β itself, the spread of the replicates
    was as little as a third of the true one. From the linear start, some land in another basin.
    """
    last = _iterate(block.X, block.y, tau, unit(nearby(block)[0]), h, maxiter, tol, as_published)
    return last.beta, last.settled


# The band that R's ``plot`` draws.

_DRAWS_AT_ONCE = 1 << 21


def r_band_sd(link: LocalCurve, stream: RStream, n_boot: int) -> tuple[Floats, Warnings]:
    """Return the standard deviations behind R's band, in data order, from R's own draws.

    R resamples all residuals afresh for every row of every replicate: n_boot · n² draws.
    """
    n = len(link.order)
    position = np.argsort(link.order)
    y = link.y[position]
    h, warnings = plug_in_bandwidth(link.knots[position], y, link.tau)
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
    return np.concatenate(fits).reshape(n_boot, n).std(axis=0, ddof=1), warnings
