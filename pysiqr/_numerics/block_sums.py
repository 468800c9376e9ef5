"""One least squares pass over a block of rows, reduced to sums whose size does not depend on n."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.jit import vector_kernel
from pysiqr._numerics.loops import TILE, add_gram
from pysiqr._numerics.smoother import X0, Grid, add_to_bin, bin_number

# Columns of the model's table, one row a bin; m(u) follows them.
POSITION, VALUE, SLOPE, TRUSTED_SLOPE, INFLATION, M0 = range(6)


@dataclass(frozen=True)
class BlockModel:
    """What a block must know: the index (X − mean) @ direction, and the last link, by bin."""

    mean: Floats
    level: float
    direction: Floats
    grid: Grid
    table: Floats


@dataclass(frozen=True)
class BlockSums:
    """Binned sums for the next link, and the lower triangles of [D r]ᵀ[D r] and Σr²DDᵀ."""

    bins: Floats
    gram: Floats
    meat: Floats
    low: float
    high: float

    def __add__(self, other: BlockSums) -> BlockSums:
        ends = min(self.low, other.low), max(self.high, other.high)
        return BlockSums(self.bins + other.bins, self.gram + other.gram, self.meat + other.meat, *ends)


def block_sums(model: BlockModel, X: Floats, y: Floats) -> BlockSums:
    """Sum one block, with D = g′(u)(X − m(u)) and r = y − g(u)."""
    p, grid = X.shape[1], model.grid
    bins, gram, meat = np.zeros((grid.size, X0 + p)), np.zeros((p + 1, p + 1)), np.zeros((p, p))
    # Arrays that crossed a network may be read-only, which would compile the kernel again.
    mean, direction, table = np.array(model.mean), np.array(model.direction), np.array(model.table)
    tile = np.empty((p + 2, TILE))
    low, high = _sum_rows(X, y - model.level, mean, direction, grid.centre, grid.scale, table, tile, bins, gram, meat)
    return BlockSums(bins, gram, meat, low + grid.centre, high + grid.centre)


@vector_kernel
def _sum_rows(
    X: Floats,
    y: Floats,
    mean: Floats,
    direction: Floats,
    centre: float,
    scale: float,
    table: Floats,
    tile: Floats,
    bins: Floats,
    gram: Floats,
    meat: Floats,
) -> tuple[float, float]:
    n, p = X.shape
    low, high = np.inf, -np.inf
    for start in range(0, n, TILE):
        width = min(TILE, n - start)
        for t in range(width):
            i = np.uint64(start + t)
            d = -centre
            for c in range(p):
                d += (X[i, c] - mean[c]) * direction[c]
            tile[p, t] = d
        for t in range(width):
            i, d = np.uint64(start + t), tile[p, t]
            low, high = min(low, d), max(high, d)
            b = bin_number(d, scale, len(bins))
            add_to_bin(bins, b, d, y[i])
            slope = table[b, TRUSTED_SLOPE]
            for c in range(p):
                x = X[i, c] - mean[c]
                bins[b, X0 + c] += x
                tile[c, t] = slope * (x - table[b, M0 + c])
            tile[p, t] = y[i] - table[b, VALUE] - table[b, SLOPE] * (d - table[b, POSITION])
            tile[p + 1, t] = tile[p, t] * table[b, INFLATION]
        add_gram(tile, width, gram)
        for c in range(p):
            for t in range(width):
                tile[c, t] *= tile[p + 1, t]
        add_gram(tile, width, meat)
    return low, high
