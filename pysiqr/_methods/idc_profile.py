"""``idc_ls(method="profile")``: centred least squares steps, from sums that add up over blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from pysiqr._methods import diagnostics
from pysiqr._methods.descent import LINK_ROWS, SETTLED, Stepper, descend, next_is_settled, refit_profile, turned
from pysiqr._methods.estimate import Estimate
from pysiqr._methods.losses import SquaredLoss
from pysiqr._methods.rows import Rows, tangent_basis
from pysiqr._methods.sandwich import sandwich_doubts, sandwich_of, unit_covariance
from pysiqr._methods.starts import StartSearch, pilot_size
from pysiqr._numerics.arrays import Floats, Ints, spread_positions, unit
from pysiqr._numerics.block_sums import BlockModel, block_sums
from pysiqr._numerics.links import Curve
from pysiqr._numerics.loops import mirror
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.smoother import Bins, Grid
from pysiqr._numerics.work import track

S = TypeVar("S")

MAX_COLUMNS = 500
_FREEZE_BANDWIDTH = 3.0  # once steps are under this many standard errors, so that h cannot cycle


class Blocks(Protocol):
    """Rows that are reached only through sums and a small sample."""

    def total(self, function: Callable[[Floats, Floats], S]) -> S:
        """Add up ``function(X, y)`` over the blocks."""

    def take(self, positions: Ints) -> tuple[Floats, Floats]:
        """Fetch rows by their sorted positions."""


@dataclass(frozen=True, kw_only=True)
class BlockEstimate(Estimate):
    """An estimate with what its results need when the rows are out of reach."""

    mean_slope: float
    squared_error: float
    glimpse: tuple[Floats, Floats]


def fit_idc_profile(
    blocks: Blocks, moments: Moments, start: Floats | None, h: float | None, maxiter: int
) -> BlockEstimate:
    """Converge on a pilot sample, then pass over all blocks until the step is negligible."""
    n, p = moments.n, len(moments.mean) - 1
    pilot = _pilot(blocks, moments)
    direction = StartSearch(pilot, robust=False).best(*([] if start is None else [pilot.direction_of(start)])).direction

    def bandwidth(bins: Bins, for_steps: bool = True) -> float:
        if h is not None:
            return h * pilot.stretch(direction)
        return bins.cross_validate(weights=bins.trust, free=p - 1 if for_steps else 0)[0]

    step_h = bandwidth(Bins.of(pilot.index(direction), pilot.y))
    direction = descend(pilot, direction, SquaredLoss(), step_h, maxiter).direction
    u = pilot.index(direction)
    bins, _ = Bins.with_places(u, pilot.y, pilot.X, pilot.mean)
    grid, level = Grid.around(u, n), float(moments.mean[-1])

    stepper = Stepper()
    settled = SETTLED if n > LINK_ROWS else SETTLED / 3  # passes over few rows are cheap
    size, link_is_from_all_rows = np.inf, len(pilot) == n
    for iteration in track(range(1, maxiter + 1), maxiter, "passes"):
        if size > _FREEZE_BANDWIDTH or iteration <= 2:  # the second is the first to see all rows
            step_h = bandwidth(bins)
        model = BlockModel(pilot.mean, level, pilot.whitening @ direction, grid, _tabulate(bins, step_h, grid, level))
        sums = blocks.total(partial(block_sums, model))
        bins = Bins(grid, sums.bins, (sums.low, sums.high), level)
        basis = tangent_basis(direction)
        to_raw = pilot.whitening @ basis
        gram = mirror(sums.gram)
        bread, score, meat = (
            to_raw.T @ gram[:p, :p] @ to_raw,
            gram[p, :p] @ to_raw,
            to_raw.T @ mirror(sums.meat) @ to_raw,
        )
        delta = np.linalg.lstsq(bread, score, rcond=1e-12)[0]
        share = stepper.share(basis @ delta)
        last_size = size if iteration > 1 else 0.0
        size = share * (abs(float(score @ np.linalg.lstsq(meat, score, rcond=1e-12)[0])) / max(p - 1, 1)) ** 0.5
        converged = link_is_from_all_rows and bool(size < settled or share * np.linalg.norm(delta) < 1e-7)
        # A negligible step is not taken, so that the link and the sandwich belong to the reported β.
        if converged or iteration == maxiter:
            break
        direction, link_is_from_all_rows = turned(direction, share * (basis @ delta)), True
        if converged := next_is_settled(size, last_size, n):
            # This step moves the link negligibly, but can move a row just past its ends.
            farthest = np.maximum(moments.high - moments.mean, moments.mean - moments.low)[:-1]
            slack = float(np.abs(pilot.whitening @ direction - model.direction) @ farthest)
            bins = Bins(grid, sums.bins, (sums.low - slack, sums.high + slack), level)
            break

    raw = pilot.whitening @ direction
    beta = unit(raw)
    scale = float(beta @ raw / (raw @ raw))  # Xβ = scale · u + mean @ β
    link_h = bandwidth(bins, for_steps=False)
    smooth = bins.smooth(link_h)
    step = 1 if scale > 0 else -1
    curve = smooth.curve
    link = Curve(
        (scale * curve.knots + pilot.mean @ beta)[::step], curve.values[::step], (curve.slopes / scale)[::step]
    )
    cov = unit_covariance(raw, to_raw, sandwich_of(bread, meat) * n / (n - p + 1))
    squared_error = bins.squared_error(link_h)
    explained = 1 - squared_error / moments.sd[-1] ** 2
    glimpse = pilot.sample(pilot_size(1))
    return BlockEstimate(
        beta=beta,
        link=link,
        h=link_h * abs(scale),
        iterations=iteration,
        converged=converged,
        smoother=partial(SquaredLoss().link, h=link_h * abs(scale)),
        refit=partial(refit_profile, pilot, direction, SquaredLoss(), step_h, maxiter),
        doubts=diagnostics.convergence(converged, iteration)
        + diagnostics.weak_index(explained, 1.3 * (p + bins.count @ smooth.leverage), n)
        + sandwich_doubts(cov),
        cov=cov,
        mean_slope=float(bins.count @ curve.slope(bins.position) / n / scale),
        squared_error=squared_error,
        glimpse=(glimpse.X @ beta, glimpse.y),
    )


def _pilot(blocks: Blocks, moments: Moments) -> Rows:
    """Draw a fiftieth of the rows, within limits, from all over the data."""
    n, p = moments.n, len(moments.mean) - 1
    size = max(pilot_size(p), min(n // 50, 500_000 // p, 50_000))
    pilot = Rows.of(*blocks.take(spread_positions(n, size)), moments).sample(size)
    if not np.ptp(pilot.X, axis=0).any():
        raise ValueError("X takes one value on nearly every row, so no index can be fitted. Add a continuous column.")
    return pilot


def _tabulate(bins: Bins, h: float, grid: Grid, level: float) -> Floats:
    """Smooth, and list the result for every bin of `grid` in the columns of ``block_sums``."""
    smooth = bins.smooth(h)
    position = np.clip(grid.midpoints(), *bins.ends)
    link = bins.sharpen(smooth.curve, h)
    slope = link.slope(position)
    trust, leverage, *centres = (
        np.interp(position, bins.position, c) for c in (bins.trust, smooth.leverage, *smooth.covariates.T)
    )
    value = link.value(position) - level
    return np.column_stack([position - grid.centre, value, slope, slope * trust, 1 / (1 - leverage), *centres])
