"""Rows in memory or in a memory map, served in blocks to a pool of threads."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np

from pysiqr._inputs.design import Design
from pysiqr._inputs.soundness import check_size, check_soundness
from pysiqr._methods.estimate import Doubts
from pysiqr._numerics.arrays import Floats, Ints, frozen, project
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.work import thread_map

S = TypeVar("S")

BLOCK_ROWS = 1 << 17  # the most that is converted, or kept from Ctrl-C, at once


class ArrayBlocks:
    """Cuts a design into at least `n_blocks` blocks. The cuts never depend on `n_jobs`."""

    def __init__(self, design: Design, n_blocks: int, n_jobs: int) -> None:
        self.design, self.n_jobs = design, n_jobs
        n, p = design.X.shape
        count = max(n_blocks, -(-n // (BLOCK_ROWS // -(-p // 32))))
        self._slices = [slice(k * n // count, (k + 1) * n // count) for k in range(count)]

    def total(self, function: Callable[[Floats, Floats], S]) -> S:
        """Add up ``function(X, y)`` over the blocks."""
        X, y = self.design.X, self.design.y
        sums = thread_map(lambda part: function(frozen(X[part]), y[part]), self._slices, self.n_jobs, "blocks")
        return reduce(add, sums)

    def index(self, beta: Floats) -> Floats:
        """Return Xβ."""
        index = np.empty(len(self.design.y))

        def fill(part: slice) -> None:
            index[part] = project(self.design.X[part], beta)

        list(thread_map(fill, self._slices, self.n_jobs, "index"))
        return index

    def take(self, positions: Ints) -> tuple[Floats, Floats]:
        """Fetch rows by position."""
        return frozen(self.design.X[positions]), self.design.y[positions]

    def inspect(self) -> tuple[Moments, Doubts]:
        """Refuse data that cannot be fitted; return the moments and any warnings."""
        design = self.design
        check_size(*design.X.shape)
        moments = self.total(Moments.of)
        if not np.isfinite(moments.mean).all():
            design.require_finite()
        return moments, check_soundness(moments, design.coding, design.label_of)
