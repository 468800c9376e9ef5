"""Choosing how far rows in time order depend on each other."""

from dataclasses import replace

import numpy as np

from pysiqr._engine.fitting.starts import StartSearch
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._numerics.arrays import midranks
from pysiqr._numerics.matrices import project
from pysiqr._numerics.smoother import Bins

ROWS_A_LAG = 5  # there must be at least this many
EXAMINED_ROWS = 50_000
_BARTLETT_CONSTANT = 1.1447
_MOST_CORRELATION = 0.97


def automatic_lags(first: Rows, n: int) -> int:
    """Apply Andrews's (1991) rule for n rows to the autocorrelation of the ranks of y, net of a rough fit."""
    u = project(first.X, StartSearch(WhitenedRows.of(replace(first, weights=None))).best().beta)
    residuals = ranks = midranks(first.y)
    if np.ptp(u) > 0:
        bins = Bins.of(u, ranks)
        residuals = ranks - bins.smooth(bins.cross_validate()).curve.value(u)
    residuals = residuals - residuals.mean()
    rho = min(abs(float(residuals[1:] @ residuals[:-1])) / (float(residuals @ residuals) or 1.0), _MOST_CORRELATION)
    return min(int(_BARTLETT_CONSTANT * (n * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3)), n // ROWS_A_LAG)


def lags_for_averages(longest: int, n: int) -> int:
    """Return how far an average must allow for dependence, in a model whose columns reach back by `longest` rows.

    Neighbouring rows share their history, so their effects are correlated even where the noise is not.
    """
    return max(min(longest + round(n ** (1 / 3)), n // ROWS_A_LAG), 1)
