"""Jiang and Peng's (2023) two estimators: the iterated update (6), and the average (4) of the blocks' own fits.

γ is the direction with first entry 1. The paper never defines the bandwidth ĥ; here it is a block's, rescaled to n.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.losses import SquaredError
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Blocks, Rows, WhitenedRows
from pysiqr._inference import diagnostics
from pysiqr._inference.estimate import Estimate, on_index
from pysiqr._numerics.arrays import Floats, unit
from pysiqr._numerics.links import Curve
from pysiqr._numerics.matrices import project
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.positive_definite import solve
from pysiqr._numerics.smoother import Bins
from pysiqr._numerics.work import thread_map, track
from pysiqr._published import checks
from pysiqr._published.bandwidth import RATE
from pysiqr._published.curves import knots_and_widths
from pysiqr._published.epanechnikov import (
    HALF_WIDTH_IN_SDS,
    BlockFit,
    ichimura,
    kernel_sums,
    least_squares_direction,
    lines_from_sums,
    local_linear,
)
from pysiqr.exceptions import ConvergenceWarning, DirectionWarning, MethodWarning, Warnings

MAX_ROWS = 200_000  # of all rows for the update, and of a block for the average: both take time n²
DEFAULT_BLOCK_ROWS = 1000
# A given bandwidth must be over this share of the rows' spacing, and under this multiple of their range.
_LEAST_SPACINGS, _MOST_SPACINGS = 1e-3, 1e12
_SLOPE_WINDOW = 2.5  # times ĥ
_SLOPE_ROWS = 10  # a window with fewer takes its slope from its neighbours
_BLOCK_ROWS_PER_COLUMN = 10
_UNDERSMOOTHING = -0.05  # the paper's h₁ and h₂ turn ĥ's rate of n^(−1/5) into n^(−1/4)
_ZERO_COEFFICIENT, _ZERO_SLOPE = 1e-8, 1e-10  # on standardised scales; anything smaller is rounding error
_KNOTS_PER_BANDWIDTH = 10
_POINTS_PER_BANDWIDTH, _MOST_POINTS = 32, 2_000_000

# The iterated update.


@dataclass(frozen=True, kw_only=True)
class PaperEstimate(Estimate):
    """An estimate with the bandwidths of the updates, along the index Xγ."""

    h1: float
    h2: float


def fit_idc_paper(
    rows: WhitenedRows,
    n_blocks: int | None,
    start: Floats | None,
    h: float | None,
    rounds: int | None,
    partitions: Partitions | None = None,
) -> PaperEstimate:
    """Start on the first block, then apply update (6) for some `rounds`: by default the paper's least Q.

    `h` is ĥ, along Xβ. Given the `partitions` of Dask data, the `rows` are a sample of them.
    """
    X, y, given = rows.X, rows.y, (start, h, rounds)
    n = partitions.moments.rows if partitions else len(y)
    block = first_block_rows(n, X.shape[1], n_blocks)
    first = partitions.first if partitions else WhitenedRows.of(rows.take(slice(block)))
    if first.whitening.shape[1] == 0 or np.ptp(first.y) == 0:
        raise ValueError(
            'The first block is constant, so it gives no start. Shuffle the rows, or use method="profile".'
        )
    converged, start_h = True, h
    if start is None or start_h is None:
        start, block_h, converged = ichimura(first, start)
        start_h = h or block_h * (block / n) ** RATE
    gamma = _scale_first_to_one(X, start, "The start", "paper")
    _check_bandwidth(h, project(X, unit(start)))
    pilot_h = start_h * float(np.linalg.norm(gamma))
    h1, h2 = pilot_h * n**_UNDERSMOOTHING / math.log(n), pilot_h * n**_UNDERSMOOTHING * math.log(n) ** 2
    rounds = rounds or math.ceil(1 + math.log2(math.log(n) / math.log(block)))
    for _ in track(range(rounds), rounds, "rounds"):
        gamma = partitions.update(gamma, h1, h2) if partitions else update(X, y, gamma, h1, h2)

    warnings = diagnostics.convergence(converged, rounds, 'The start did not settle. Use method="profile".')
    h, cause = h or pilot_h / float(np.linalg.norm(gamma)), "The published update did not reach the optimum"
    link = partitions.curve(unit(gamma), h, _SLOPE_WINDOW * h) if partitions else None
    estimate = _make_estimate(rows, unit(gamma), _paper_link, h, warnings, cause, link)
    estimate = replace(estimate, iterations=rounds, converged=converged, refit=partial(_refit_paper, n_blocks, *given))
    return PaperEstimate(**vars(estimate), h1=h1, h2=h2)


def first_block_rows(n: int, p: int, n_blocks: int | None) -> int:
    """Return the size of the block that gives the start."""
    if (size := n // (n_blocks or _default_blocks(n, p))) > MAX_ROWS:
        raise ValueError(f"The first block is limited to {MAX_ROWS:,} rows; got {size:,}. Use more blocks.")
    return size


def update(X: Floats, y: Floats, gamma: Floats, h1: float, h2: float) -> Floats:
    """Apply equation (6) once. Summing over blocks gives the same result as summing over all rows."""
    u = project(X, gamma)
    slopes = local_linear(u, y, u, h2)[1]
    design = X[:, 1:] * np.where(np.abs(slopes) * u.std() > _ZERO_SLOPE * y.std(), slopes, 0.0)[:, None]
    size = np.linalg.norm(design, axis=0)
    size[size == 0] = 1.0
    change = np.linalg.lstsq(design / size, y - local_linear(u, y, u, h1)[0], rcond=None)[0] / size
    return gamma + np.append(0.0, change)


def _paper_link(u: Floats, y: Floats, h: float) -> Curve:
    knots, _ = knots_and_widths(np.sort(u), h / _KNOTS_PER_BANDWIDTH, 0)
    # A slope needs a wider window than a value does, though not h₂, which spans the whole index.
    return Curve(knots, local_linear(u, y, knots, h)[0], local_linear(u, y, knots, _SLOPE_WINDOW * h)[1])


def _refit_paper(
    n_blocks: int | None, start: Floats | None, h: float | None, rounds: int | None, block: Rows
) -> tuple[Floats, bool]:
    estimate = fit_idc_paper(WhitenedRows.of(block), n_blocks, start, h, rounds)
    return estimate.beta, estimate.converged


# The same on blocks that stay where they are: only their sums (7), Cₘ and Dₘ travel.
# The paper has each block sum its kernel weights at every row of all blocks. Here it does so on a fine grid, between
# whose points ĝ and ĝ′ are interpolated, so that time is linear in the rows.


@dataclass(frozen=True)
class Partitions:
    """All rows, their `moments`, and the `first` block."""

    blocks: Blocks
    moments: Moments
    first: WhitenedRows

    def curve(self, gamma: Floats, h: float, slope_h: float) -> Curve:
        """Return ĝ (3) and ĝ′ (5) along Xγ, each with its bandwidth."""
        index, level = self.blocks.total(partial(_index_moments, gamma)), float(self.moments.mean[-1])
        grids = [(_grid(float(index.low[0]), float(index.high[0]), part), part) for part in (h, slope_h)]
        sums = self.blocks.total(partial(_kernel_sums, gamma, level, grids))
        (grid, _), (slope_grid, _) = grids
        part, for_slopes = np.split(sums, [len(grid)], axis=1)
        near, slope_near = part[0] > 0, for_slopes[0] > 0  # in a gap between rows, nothing is fitted
        slopes = np.interp(grid[near], slope_grid[slope_near], lines_from_sums(for_slopes[:, slope_near], slope_h)[1])
        return Curve(grid[near], level + lines_from_sums(part[:, near], h)[0], slopes)

    def update(self, gamma: Floats, h1: float, h2: float) -> Floats:
        """Apply equation (6) once."""
        products = self.blocks.total(partial(_cross_products, gamma, self.curve(gamma, h1, h2)))
        return gamma + np.append(0.0, solve(products[:-1, :-1], products[:-1, -1])) if len(gamma) > 1 else gamma


def _grid(low: float, high: float, h: float) -> Floats:
    if (count := _POINTS_PER_BANDWIDTH * (high - low) / h) > _MOST_POINTS:
        raise ValueError(
            f'The index spans {(high - low) / h:.2g} bandwidths, too many for method="paper" on Dask data. Check the '
            'columns for extreme values, give a larger h, or use method="profile".'
        )
    return np.linspace(low, high, max(int(count), _POINTS_PER_BANDWIDTH))


def _index_moments(gamma: Floats, block: Rows) -> Moments:
    return Moments.of(project(block.X, gamma)[:, None], block.y)


def _kernel_sums(gamma: Floats, level: float, grids: list[tuple[Floats, float]], block: Rows) -> Floats:
    u = project(block.X, gamma)
    return np.hstack(
        [kernel_sums(u, block.y - level, *grid) if len(u) else np.zeros((5, len(grid[0]))) for grid in grids]
    )


def _cross_products(gamma: Floats, link: Curve, block: Rows) -> Floats:
    """Return Cₘ, bordered by the block's products with its residuals."""
    u = project(block.X, gamma)
    columns = np.column_stack([block.X[:, 1:] * link.slope(u)[:, None], block.y - link.value(u)])
    return columns.T @ columns


# The average.


def fit_idc_average(
    rows: WhitenedRows, n_blocks: int | None, start: Floats | None, h: float | None, n_jobs: int = 1
) -> Estimate:
    """Take the mean (4) of the blocks' own γ. Any `start` joins each block's search; `h` serves only the link.

    Small blocks can settle in different local minima, whose mean is no minimum at all. If it fits worse than the
    linear regression, that regression's direction takes its place.
    """
    n_blocks = n_blocks or _default_blocks(*rows.X.shape)
    gamma, fits = _average(rows, n_blocks, start, n_jobs)
    u, slopes = project(rows.X, unit(gamma)), _linear_slopes(rows)[0]
    _check_bandwidth(h, u)
    width = h or float(np.median([fit.h for fit in fits]) / n_blocks**RATE)
    link = _average_link(u, rows.y, width)
    if np.mean((rows.y - link.value(u)) ** 2) > np.var(rows.y - project(rows.X, slopes)):
        return _fit_linear_direction(rows, unit(slopes), h, n_blocks)
    warnings = _opposed_block_warnings(rows, gamma, fits)
    if unsettled := sum(not fit.converged for fit in fits):
        warnings += (ConvergenceWarning(f'{unsettled} of {n_blocks} blocks did not converge. Use method="profile".'),)
    cause = "The average of the blocks' directions is not the optimum"
    estimate = _make_estimate(rows, unit(gamma), _average_link, width, warnings, cause, link)
    return replace(estimate, converged=not unsettled, refit=partial(_refit_average, n_blocks, start))


def _average(rows: WhitenedRows, n_blocks: int, start: Floats | None, n_jobs: int) -> tuple[Floats, list[BlockFit]]:
    """Return the mean γ of consecutive blocks, whose sizes differ by one row at most, and each block's fit."""
    edges = np.arange(n_blocks + 1) * len(rows) // n_blocks
    if (size := np.diff(edges).max()) > MAX_ROWS:
        raise ValueError(
            f'method="average" takes time in proportion to the square of a block\'s rows, and is limited to '
            f"{MAX_ROWS:,} in each; got {size:,}. Use more blocks."
        )

    def fit_block(m: int) -> BlockFit:
        block, name = WhitenedRows.of(rows.take(slice(edges[m], edges[m + 1]))), f"Block {m + 1} of {n_blocks}"
        # A coefficient that a block cannot estimate would enter the mean as zero.
        if block.whitening.shape[1] < rows.X.shape[1] or np.ptp(block.y) == 0:
            raise ValueError(
                f"{name} cannot estimate every coefficient: in it, y or a column is constant, or columns are "
                'dependent. Shuffle the rows, use fewer blocks, or use method="profile".'
            )
        fit = least_squares_direction(block, start)
        return fit._replace(coefficients=_scale_first_to_one(block.X, fit.coefficients, name, "average"))

    fits = list(thread_map(fit_block, range(n_blocks), n_jobs, "blocks"))
    return np.mean([fit.coefficients for fit in fits], axis=0), fits


def _opposed_block_warnings(rows: WhitenedRows, gamma: Floats, fits: list[BlockFit]) -> Warnings:
    """Warn of blocks whose index falls as the average's rises, so that their γ cancel those of the others."""
    covariances = rows.covariance_with(gamma)
    count = sum(fit.coefficients @ covariances < 0 for fit in fits)
    message = (
        f"In {count} of {len(fits)} blocks the direction points against the average, as happens when the first "
        "coefficient, by which each is divided, is near zero. Put a column with a clear effect first, use fewer "
        'blocks, or use idc_ls(method="profile").'
    )
    return (DirectionWarning(message),) if count else ()


def _average_link(u: Floats, y: Floats, h: float) -> Curve:
    # Knots are placed from both ends, so that the sign of the index cannot matter.
    up, down = (knots_and_widths(np.sort(sign * u), h / _KNOTS_PER_BANDWIDTH, 0)[0] for sign in (1, -1))
    knots = np.union1d(up, -down)
    values, slopes = local_linear(u, y, knots, h)
    # A line through a few close rows can have any slope, which would swamp the average effects.
    dense = np.ptp(np.sort(u).searchsorted([knots - h, knots + h]), axis=0) >= _SLOPE_ROWS
    return Curve(knots, values, np.interp(knots, knots[dense], slopes[dense]) if dense.any() else slopes)


def _refit_average(n_blocks: int, start: Floats | None, block: Rows) -> tuple[Floats, bool]:
    gamma, fits = _average(WhitenedRows.of(block), n_blocks, start, 1)
    return gamma, all(fit.converged for fit in fits)


def _linear_slopes(block: Rows) -> tuple[Floats, bool]:
    """Return the least squares slopes, which always converge."""
    rows = WhitenedRows.of(block)
    return rows.whitening @ np.linalg.lstsq(rows.whitened(), rows.y - rows.y.mean(), rcond=None)[0], True


def _fit_linear_direction(rows: WhitenedRows, beta: Floats, h: float | None, n_blocks: int) -> Estimate:
    """Fit the link along the linear regression's direction, in place of an average that fitted worse."""
    u = project(rows.X, beta)
    h = h or HALF_WIDTH_IN_SDS * u.std() * Bins.of((u - u.mean()) / u.std(), rows.y / rows.y.std()).cross_validate()
    warning = MethodWarning(
        f"The average over {n_blocks} blocks fitted worse than the linear regression, so the link was fitted along "
        "that regression's direction instead. Use fewer blocks, put a column with a clear effect first, or use "
        'method="profile".'
    )
    estimate = _make_estimate(
        rows, beta, _average_link, float(h), (warning,), "The linear direction is not the optimum"
    )
    return replace(estimate, refit=_linear_slopes)


# What both share.


def _default_blocks(n: int, p: int) -> int:
    return max(n // max(DEFAULT_BLOCK_ROWS, _BLOCK_ROWS_PER_COLUMN * p), 1)


def _scale_first_to_one(X: Floats, coefficients: Floats, whose: str, method: str) -> Floats:
    if abs(coefficients[0]) * X[:, 0].std() <= _ZERO_COEFFICIENT * project(X, coefficients).std():
        raise ValueError(
            f'{whose}\'s first coefficient is zero, but method="{method}" fixes it at 1. Put another column first.'
        )
    return coefficients / coefficients[0]


def _check_bandwidth(h: float | None, u: Floats) -> None:
    spacing = float(np.ptp(u)) / len(u)
    if h is not None and not _LEAST_SPACINGS * spacing <= h <= _MOST_SPACINGS * spacing * len(u):
        raise ValueError(
            f"h={h:g} is out of all proportion to the index, whose rows lie about {spacing:.2g} apart over a range of "
            f"{spacing * len(u):.2g}. Give h in units of the index, or leave it out."
        )


def _make_estimate(
    rows: WhitenedRows,
    beta: Floats,
    smooth: Callable[..., Curve],
    h: float,
    warnings: Warnings,
    cause: str,
    link: Curve | None = None,
) -> Estimate:
    """Fit the link (3) unless it is given, and check the fit. A warning of a better direction names this `cause`."""
    u = project(rows.X, beta)
    link = link or smooth(u, rows.y, h)
    explained = 1 - np.mean((rows.y - link.value(u)) ** 2) / rows.y.var()
    warnings += checks.direction_warnings(rows, beta, 0.5, cause, "idc_ls")
    warnings += checks.weak_index_warnings(explained, len(beta) + float(np.ptp(u)) / h, len(u))
    model, smoother = Model.of_curve(beta, link, rows), partial(on_index, partial(smooth, h=h))
    return Estimate(
        model=model, loss=SquaredError(), h=h, iterations=1, converged=True, smoother=smoother, warnings=warnings
    )
