"""One least squares pass over a block of rows, reduced to sums whose size does not depend on n."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, frozen
from pysiqr._numerics.jit import vector_kernel
from pysiqr._numerics.loops import TILE, add_gram, load_tile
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
    tile, numbers = np.empty((p + 3, TILE)), np.empty(TILE, dtype=np.int64)
    low, high = _sum_rows(
        X, frozen(y), model.level, mean, direction, grid.centre, grid.scale, table, tile, numbers, bins, gram, meat
    )
    return BlockSums(bins, gram, meat, low + grid.centre, high + grid.centre)


@vector_kernel
def _sum_rows(
    X: Floats,
    y: Floats,
    level: float,
    mean: Floats,
    direction: Floats,
    centre: float,
    scale: float,
    table: Floats,
    tile: Floats,
    numbers: Ints,
    bins: Floats,
    gram: Floats,
    meat: Floats,
) -> tuple[float, float]:
    n, p = X.shape
    low, high = np.inf, -np.inf
    for start in range(0, n, TILE):
        width = min(TILE, n - start)
        load_tile(X, start, width, mean, tile)
        for t in range(width):
            tile[p, t] = -centre
        for c in range(p):
            for t in range(width):
                tile[p, t] += tile[c, t] * direction[c]
        for t in range(width):
            numbers[t] = bin_number(tile[p, t], scale, len(bins))
        for t in range(width):
            d, b, response = tile[p, t], np.uint64(numbers[t]), y[np.uint64(start + t)] - level
            low, high = min(low, d), max(high, d)
            add_to_bin(bins, b, d, response)
            tile[p, t] = response - table[b, VALUE] - table[b, SLOPE] * (d - table[b, POSITION])
            tile[p + 1, t] = tile[p, t] * table[b, INFLATION]
            tile[p + 2, t] = table[b, TRUSTED_SLOPE]
        for c in range(p):
            for t in range(width):
                b, x = np.uint64(numbers[t]), tile[c, t]
                bins[b, X0 + c] += x
                tile[c, t] = tile[p + 2, t] * (x - table[b, M0 + c])
        add_gram(tile, width, gram)
        for c in range(p):
            for t in range(width):
                tile[c, t] *= tile[p + 1, t]
        add_gram(tile, width, meat)
    return low, high
