"""The monotone pieces of a link. A copula can describe only monotone dependence, so each piece gets its own."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pysiqr._engine.rows import Rows
from pysiqr._inference.estimate import Estimate
from pysiqr._numerics.arrays import Floats, Ints, typical_size
from pysiqr._numerics.matrices import project
from pysiqr._published.bandwidth import SD_OVER_MAD

# A piece's fitted values must vary by this many times the noise's variance, in their sum of squares. A wiggle
# that a flat stretch of the link gets from noise has about 1.
_LEAST_SIGNAL = 10.0
_SPARE_ROWS = 10  # a piece's copula needs this many more rows than columns


@dataclass(frozen=True)
class Pieces:
    """A pilot direction, and the turning points of its link as the shares of the rows below each."""

    beta: Floats
    shares: Floats

    @classmethod
    def of(cls, rows: Rows, pilot: Estimate) -> Pieces:
        """Cut at every turn of the pilot's link, then merge the pieces that are too slight or too small."""
        order = np.argsort(project(rows.X, pilot.beta), kind="stable")
        fitted = pilot.predictor.at(rows.X)[order]
        least = _LEAST_SIGNAL * (SD_OVER_MAD * typical_size(rows.y[order] - fitted)) ** 2
        moves = np.flatnonzero(np.diff(fitted))
        rises = np.diff(fitted)[moves] > 0
        edges = [0, *(moves[:-1][rises[1:] != rises[:-1]] + 1), len(rows)]

        def signal(start: int, stop: int) -> float:
            enough = stop - start >= len(pilot.beta) + _SPARE_ROWS
            return float((stop - start) * fitted[start:stop].var()) if enough else -1.0

        while len(edges) > 2:
            signals = [signal(*piece) for piece in pairwise(edges)]
            if min(signals) > least:
                break
            k = int(np.argmin(signals))  # its neighbours run the same way, so both its cuts go
            edges = [edge for j, edge in enumerate(edges) if j not in (k, k + 1) or j in (0, len(edges) - 1)]
        return cls(pilot.beta, np.array(edges[1:-1]) / len(rows))

    def __len__(self) -> int:
        return len(self.shares) + 1

    def rows_of(self, X: Floats) -> list[Ints]:
        """Return the positions of each piece's rows."""
        order = np.argsort(project(X, self.beta), kind="stable")
        return np.split(order, np.round(self.shares * len(X)).astype(np.int64))
