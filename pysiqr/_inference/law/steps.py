"""Ratings and counts, as a continuous response that is cut into steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._engine.rows import Rows
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import project
from pysiqr._numerics.support import SHARED_ROWS
from pysiqr._numerics.weighted import Distribution

_LEAST_TIES = 0.02  # the chance that two rows have one value
_SHARED, _SHARED_IF_WHOLE = 0.9, 0.5  # of the rows, on values that several have
_ROUNDING = 1e-9  # of a step


def discrete_values(rows: Rows) -> Floats | None:
    """Return the values that several different rows have, if y takes so few that its ties matter."""
    values, places = np.unique(rows.y, return_inverse=True)
    shares = np.bincount(places, rows.weights) / weighted.total(np.ones(len(rows)), rows.weights)
    if shares @ shares < _LEAST_TIES:
        return None
    marks = project(
        rows.X, np.asarray(np.random.default_rng(0).random(rows.X.shape[1]))
    )  # equal only for copies of a row
    shared = np.bincount(np.unique(np.column_stack([places, marks]), axis=0)[:, 0].astype(np.int64)) >= SHARED_ROWS
    needed = _SHARED if (values % 1).any() else _SHARED_IF_WHOLE
    return values[shared] if shared.sum() > 1 and shares[shared].sum() >= needed else None


@dataclass(frozen=True)
class Steps:
    """y is ``values[k]`` for a latent value up to ``cuts[k + 1]``. Beyond the outer cuts it moves by even steps."""

    values: Floats
    cuts: Floats

    @classmethod
    def of(cls, values: Floats, rows: Rows, n: float, latent: Distribution, bounds: tuple[float, float]) -> Steps:
        """Place the cuts so that each value gets its share of the n rows, whose latent values pool to `latent`."""
        half = step_of(values) / 2
        edges = np.concatenate([[values[0] - half], (values[:-1] + values[1:]) / 2, [values[-1] + half]])
        shares = np.array([weighted.mean(1.0 * (rows.y <= edge), rows.weights) for edge in edges])
        cuts = latent.quantiles((n * shares + 0.5) / (n + 1))  # which leaves room for values that were not seen
        cuts[[0, -1]] = np.where(values[[0, -1]] == bounds, [-np.inf, np.inf], cuts[[0, -1]])
        return cls(values, cuts)

    def response(self, latent: Floats) -> Floats:
        """Return y."""
        step, inner = step_of(self.values), self.values[self.cuts[1:-1].searchsorted(latent)]
        return inner + step * (
            np.ceil(np.maximum(latent - self.cuts[-1], 0.0) / step)
            - np.ceil(np.maximum(self.cuts[0] - latent, 0.0) / step)
        )

    def limit(self, y: Floats) -> Floats:
        """Return the greatest latent value whose response is at most y."""
        step = step_of(self.values)
        y = y + _ROUNDING * step
        above = np.floor(np.maximum(y - self.values[-1], 0.0) / step)
        below = np.floor(np.maximum(self.values[0] - y, 0.0) / step)
        return self.cuts[self.values.searchsorted(y, "right")] + step * (above - below)


def step_of(values: Floats) -> float:
    """Return the least gap between the values."""
    return float(np.diff(values).min())
