"""From the sum of a model's terms to a value that y can take: its scale, its bounds and its mass points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import UNBOUNDED
from pysiqr._numerics.matrices import row_groups, rows_of

# The scale on which a model is additive: that of y, of its log odds, or of its logarithm.

Response = Literal["identity", "logit", "log"]
RESPONSES: dict[str, Response] = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}  # by family

_LARGEST_LOGIT, _LARGEST_LOG = 30.0, 230.0  # beyond these a probability rounds to 0 or 1, and a mean cannot be squared
_CONTINUITY = 0.5  # added to counts, so that a zero has a logarithm


def mean_of(response: Response, eta: Floats) -> Floats:
    """Return the fitted value for η."""
    if response == "logit":
        return 1 / (1 + np.exp(-np.clip(eta, -_LARGEST_LOGIT, _LARGEST_LOGIT)))
    return np.exp(np.clip(eta, -_LARGEST_LOG, _LARGEST_LOG)) if response == "log" else eta


def mean_slope(response: Response, eta: Floats) -> Floats:
    """Return the derivative of `mean_of`."""
    if response == "identity":
        return np.ones(np.shape(eta))
    mean = mean_of(response, eta)
    return mean * (1 - mean) if response == "logit" else mean


def on_eta_scale(response: Response, y: Floats) -> Floats:
    """Return a finite value on the scale of η for each y, from which residuals for a start can be taken."""
    if response == "logit":
        return np.log((y + _CONTINUITY) / (1 - y + _CONTINUITY))
    return np.log(y + _CONTINUITY) if response == "log" else y


def working_residuals(response: Response, y: Floats, fitted: Floats) -> Floats:
    """Return y less its fitted value, carried to the scale of η by the slope there."""
    if response == "identity":
        return y - fitted
    return (y - fitted) / (fitted * (1 - fitted) if response == "logit" else fitted)


# What the responses show of the bounds of y, and of points on which it has a mass.

SHARED_ROWS = 3  # a value that so many different rows have is no coincidence, and belongs to none of them
_BOUND_SHARE = 0.01  # of the rows, on an extreme of y
_NEAR_ZERO = 1 / 3  # y reaches towards zero if its least size is under this share of its greatest
# Between the bounds, a mass holds this share of the rows, and so many times as many as either neighbouring value.
_MASS_SHARE, _MASS_RATIO = 0.05, 5
_REACHES = 2.0 ** (np.arange(-36, 4) / 3)  # tried in turn, as multiples of the fit's mean distance from a mass
_ROUNDING = 1e-9  # a loss that is smaller by under this share is the same


class Mass(NamedTuple):
    """A fit no further than `below` and `above` from `value` sits on it. At twice that distance it is left alone."""

    value: float
    below: float = 0.0
    above: float = 0.0

    def pull(self, eta: Floats) -> tuple[Floats, Floats]:
        """Return the new values, and their derivatives."""
        gap = eta - self.value
        distance, reach = np.abs(gap), np.where(gap < 0, self.below, self.above)
        moved = self.value + np.copysign(2 * np.maximum(distance - reach, 0.0), gap)
        near = distance <= 2 * reach
        return np.where(near, moved, eta), np.where(near, 2.0 * (distance > reach), 1.0)


@dataclass(frozen=True)
class Support:
    """A map from the sum of a model's terms to a value that y can take. It is continuous and never falls."""

    bounds: tuple[float, float] = UNBOUNDED
    masses: tuple[Mass, ...] = ()

    def hold(self, eta: Floats) -> Floats:
        """Apply the map."""
        for mass in self.masses:
            eta = mass.pull(eta)[0]
        return eta if self.bounds == UNBOUNDED else eta.clip(*self.bounds)

    def slope(self, eta: Floats) -> Floats:
        """Return the map's derivative, which is zero where a fit is held."""
        slope = 1.0 * ((self.bounds[0] < eta) & (eta < self.bounds[1]))
        for mass in self.masses:
            slope *= mass.pull(eta)[1]
        return slope

    def confine(self, ends: Floats) -> Floats:
        """Keep the ends of confidence intervals within the bounds."""
        return ends.clip(*self.bounds)


def bounds_of(
    X: Floats, y: Floats, weights: Floats | None, extremes: tuple[float, float] | None = None
) -> tuple[float, float]:
    """Return what y cannot pass: an extreme that many rows share, or zero if y comes near it from one side.

    `extremes` are those of all responses, if these rows are a sample.
    """

    def lower(y: Floats, least: float, most: float) -> float:
        on_it = y == least
        if weighted.mean(1.0 * on_it, weights) >= _BOUND_SHARE and is_shared(X, on_it):
            return least
        return 0.0 if 0 <= least <= _NEAR_ZERO * most else -np.inf

    low, high = extremes or (float(y.min()), float(y.max()))
    return lower(y, low, high), 0.0 - lower(-y, -high, -low)


def is_shared(X: Floats, has_value: np.ndarray) -> bool:
    """Tell whether SHARED_ROWS different rows have a value. Copies of one row show nothing."""
    rows = np.flatnonzero(has_value)
    return len(rows) >= SHARED_ROWS and int(row_groups(rows_of(X, rows)).max()) + 1 >= SHARED_ROWS


def frequent_values(y: Floats, weights: Floats | None, ratio: float = 0.0) -> Floats:
    """Return the values that hold a mass of the rows, and `ratio` times as many as either neighbouring value."""
    values, counts = np.unique(y, return_counts=True)
    shares = counts / len(y) if weights is None else np.bincount(values.searchsorted(y), weights) / weights.sum()
    beside = np.pad(shares, 1)
    return values[(shares >= _MASS_SHARE) & (shares >= ratio * np.maximum(beside[:-2], beside[2:]))]


def mass_points(X: Floats, y: Floats, weights: Floats | None, bounds: tuple[float, float]) -> Floats:
    """Return the bounds that rows lie on, and the values between that stand out as the zeros of a change do."""
    found = np.union1d(frequent_values(y, weights, _MASS_RATIO), bounds)
    return found[[is_shared(X, y == value) for value in found]]


def with_masses(
    support: Support, points: Floats, eta: Floats, weights: Floats | None, loss: Callable[[Floats], float], df: float
) -> Support:
    """Let each point draw in as much of a quantile's fit as lowers its loss.

    A smoothed loss and a smooth link leave the fit a little off a mass that the quantile sits on. `eta` is the fit
    at some rows, `loss` gives the unsmoothed loss of fitted values there, and `df` is the fit's degrees of freedom
    over the number of rows.
    """
    gaps = np.diff(points, prepend=-np.inf, append=np.inf)
    for k, value in enumerate(map(float, points)):
        mass, fitted = Mass(value), support.hold(eta)
        reaches = _REACHES * weighted.mean(np.abs(fitted - value), weights)
        least = _ROUNDING * reaches[-1] * (np.abs(eta - value) < _ROUNDING * reaches[-1]).any()  # for an exact fit
        for side, gap, bound in zip(("below", "above"), gaps[k : k + 2], support.bounds, strict=True):
            if value != bound:  # a mass's pull ends halfway to the next
                tried = [mass._replace(**{side: float(reach)}) for reach in (least, *reaches[reaches <= gap / 4])]
                losses = np.array([loss(trial.pull(fitted)[0]) for trial in tried])
                mass = tried[np.argmax(losses <= losses.min() + _ROUNDING * abs(losses.min()))]
        held = mass.pull(fitted)[0]
        # By Akaike's criterion, what is left of the fit may be only chance.
        if weighted.mean(1.0 * (held == value), weights) > 0.5 and loss(0 * held + value) <= loss(held) * np.exp(df):
            return replace(support, masses=(Mass(value, np.inf, np.inf),))
        if mass.below or mass.above:
            support = replace(support, masses=(*support.masses, mass))
    return support
