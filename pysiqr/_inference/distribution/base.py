"""The interface of a predictive distribution, and the means and scores that follow from its quantile function Q."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Protocol

import numpy as np
import scipy

from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats

# A discrete quantile is sought this much below its level, so that rounding cannot carry cdf(y) on to the next value.
LEVEL_ROUNDING = 1e-11
_LEAST_MASS = 10 * LEVEL_ROUNDING  # a smaller step of the distribution function is no mass point
_MOST_MASSES = 200  # are summed one by one; a distribution with more is as good as continuous
_CELLS, _FARTHEST = 240, 6.0  # the cells of the quadrature are even in the normal score, and so narrow in the tails


class RowDistributions(Protocol):
    """The distribution of the response at each of some rows. Arguments broadcast against them, on their last axis."""

    def quantile(self, q: Floats) -> Floats:
        """Return the least y whose `cdf` is at least q."""

    def cdf(self, y: Floats) -> Floats:
        """Return P(Y ≤ y)."""


class ResponseModel(Protocol):
    """A fitted model of the distribution of y given x. It holds no rows, so it can be saved."""

    def at(self, X: Floats, trials: Floats | None = None) -> RowDistributions:
        """Return the rows' distributions. Only successes out of trials need the `trials`."""


@cache
def quadrature() -> tuple[Floats, Floats]:
    """Return the nodes and weights of a midpoint rule from 0 to 1."""
    edges = scipy.special.ndtr(np.linspace(-_FARTHEST, _FARTHEST, _CELLS + 1))
    return (edges[:-1] + edges[1:]) / 2, np.diff(edges) / np.ptp(edges)


def _integrate_quantiles(
    rows: RowDistributions, function: Callable[[Floats, Floats], Floats], low: Floats | float, high: Floats | float
) -> Floats:
    """Return the mean of ``function(q, Q(q))`` over the levels q from `low` to `high`. It must be linear in q.

    Consecutive mass points from `low` upwards are summed exactly, and the quadrature takes what is left.
    Each step has one value a row, so memory stays linear in the rows.
    """
    total, reached = np.array(0.0), np.asarray(low)
    value = rows.quantile(reached + _LEAST_MASS)
    for _ in range(_MOST_MASSES):
        top = np.minimum(rows.cdf(value), high)
        if not (is_mass := top > reached + 1.01 * _LEAST_MASS).any():
            break
        top = np.where(is_mass, top, reached)
        total, reached = total + (top - reached) * function((reached + top) / 2, value), top
        value = rows.quantile(np.minimum(reached + _LEAST_MASS, 1.0))
    total = total + 0 * function(reached, value)  # which has the result's shape, and its missing rows
    nodes, weights = quadrature()
    for node, weight, edge in zip(nodes, weights, np.cumsum(weights), strict=True):
        level, width = low + (high - low) * node, (high - low) * weight
        left = np.clip(low + (high - low) * edge - reached, 0.0, width)
        if (left > 0).any():
            total = total + left * function(level, np.maximum(rows.quantile(np.asarray(level)), value))
    return total / (high - low)


def mean(rows: RowDistributions) -> Floats:
    """Return each row's mean, ∫Q(q)dq."""
    return _integrate_quantiles(rows, lambda _, value: value, 0.0, 1.0)


def expected_shortfall(rows: RowDistributions, tau: Floats) -> Floats:
    """Return the mean of Q below τ, or above it if τ is over a half."""
    return _integrate_quantiles(
        rows, lambda _, value: value, np.where(tau > 0.5, tau, 0.0), np.where(tau > 0.5, 1.0, tau)
    )


def crps(rows: RowDistributions, y: Floats) -> Floats:
    """Return the continuous ranked probability score, as 2∫ρ_q(y − Q(q))dq with ρ the check loss."""
    return 2 * _integrate_quantiles(rows, lambda q, value: (y - value) * (q - (y < value)), 0.0, 1.0)


def pit_cdf(below: Floats, through: Floats, levels: Floats, weights: Floats | None = None) -> Floats:
    """Return the distribution function of the probability integral transform, at `levels` from 0 to 1.

    `below` and `through` are each row's P(Y < y) and P(Y ≤ y). A row on a mass point is spread evenly between the two
    (Czado, Gneiting and Held 2009). A calibrated model returns about the levels themselves.
    """
    jumps = np.maximum(through - below, np.finfo(float).eps)
    inner = [weighted.mean(((level - below) / jumps).clip(0, 1), weights) for level in levels[1:-1]]
    return np.array([0.0, *inner, 1.0])
