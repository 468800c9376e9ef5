"""Means and scores of any law, as integrals of its quantile function."""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy

from pysiqr._inference.law.base import LawAtRows
from pysiqr._numerics.arrays import Floats

_CELLS, _FARTHEST = 240, 6.0  # the cells are even in the normal score, and so are narrow in the tails


@cache
def nodes() -> tuple[Floats, Floats]:
    """Return levels, and their weights in an integral from 0 to 1."""
    edges = scipy.special.ndtr(np.linspace(-_FARTHEST, _FARTHEST, _CELLS + 1))
    return (edges[:-1] + edges[1:]) / 2, np.diff(edges) / np.ptp(edges)


def _integral(function: Callable[[Floats], Floats]) -> Floats:
    """Take one level at a time, so that memory stays linear in the rows."""
    return np.asarray(sum(weight * function(level) for level, weight in zip(*nodes(), strict=True)))


def mean(law: LawAtRows) -> Floats:
    """Return ∫Q(q)dq."""
    return _integral(law.quantile)


def expected_shortfall(law: LawAtRows, tau: Floats) -> Floats:
    """Return the mean of Q below τ, or above it if τ is over a half."""
    return _integral(lambda u: law.quantile(np.where(tau > 0.5, 1 - (1 - tau) * u, tau * u)))


def crps(law: LawAtRows, y: Floats) -> Floats:
    """Return 2∫ρ_q(y − Q(q))dq, which equals ∫(F(t) − 1[y ≤ t])²dt."""

    def check_loss(q: Floats) -> Floats:
        gap = y - law.quantile(q)
        return gap * (q - (gap < 0))

    return 2 * _integral(check_loss)
