"""Jiang and Peng's Steps 3 and 4 on blocks that stay where they are: only their sums (7), Cₘ and Dₘ travel.

The paper has each block sum its kernel weights at every row of all blocks. Here it does so on a fine grid, between
whose points ĝ and ĝ′ are interpolated, so that time is linear in the rows.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pysiqr._engine.rows import Blocks, Rows, WhitenedRows
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.epanechnikov import kernel_sums, lines_of
from pysiqr._numerics.links import Curve
from pysiqr._numerics.matrices import project
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.positive_definite import solve

_POINTS_A_BANDWIDTH, _MOST_POINTS = 32, 2_000_000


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
        slopes = np.interp(grid[near], slope_grid[slope_near], lines_of(for_slopes[:, slope_near], slope_h)[1])
        return Curve(grid[near], level + lines_of(part[:, near], h)[0], slopes)

    def update(self, gamma: Floats, h1: float, h2: float) -> Floats:
        """Apply equation (6) once."""
        products = self.blocks.total(partial(_products, gamma, self.curve(gamma, h1, h2)))
        return gamma + np.append(0.0, solve(products[:-1, :-1], products[:-1, -1])) if len(gamma) > 1 else gamma


def _grid(low: float, high: float, h: float) -> Floats:
    if (count := _POINTS_A_BANDWIDTH * (high - low) / h) > _MOST_POINTS:
        raise ValueError(
            f'The index spans {(high - low) / h:.2g} bandwidths, too many for method="paper" on Dask data. Check the '
            'columns for extreme values, give a larger h, or use method="profile".'
        )
    return np.linspace(low, high, max(int(count), _POINTS_A_BANDWIDTH))


def _index_moments(gamma: Floats, block: Rows) -> Moments:
    return Moments.of(project(block.X, gamma)[:, None], block.y)


def _kernel_sums(gamma: Floats, level: float, grids: list[tuple[Floats, float]], block: Rows) -> Floats:
    u = project(block.X, gamma)
    return np.hstack(
        [kernel_sums(u, block.y - level, *grid) if len(u) else np.zeros((5, len(grid[0]))) for grid in grids]
    )


def _products(gamma: Floats, link: Curve, block: Rows) -> Floats:
    """Return Cₘ, bordered by the block's products with its residuals."""
    u = project(block.X, gamma)
    columns = np.column_stack([block.X[:, 1:] * link.slope(u)[:, None], block.y - link.value(u)])
    return columns.T @ columns
