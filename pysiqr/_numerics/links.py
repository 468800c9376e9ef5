"""Estimated link functions: their domains and their values."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, spread_positions, thin
from pysiqr._numerics.loops import SHORT_SUPPORT, neighbour_distances
from pysiqr._numerics.spline import ORDER, Piecewise, SplineBasis, derivative_of
from pysiqr._numerics.weighted import NORMAL_90_PERCENT_RANGE, Distribution, interpolated_quantiles

# Points along an index that do not follow its rows.
# A fit keeps these in place of rows' own index values, from each of which a whole row of X could be worked out.

_STEPS = 256  # to one spread, near the centre
_LATTICE_STEPS = 64  # the same, for a grid on which a curve is drawn
_LATTICE_TAIL = 0.05  # this share of the rows at each end is pulled in, so that outliers cannot widen the steps
_LATTICE_TIED = 1e-9  # of the range: a smaller spread is rounding


@dataclass(frozen=True)
class Lattice:
    """The points centre + spread · sinh(t), for evenly spaced t: as far out as any outlier, in few steps."""

    centre: float
    spread: float

    @classmethod
    def of(cls, u: Floats, weights: Floats | None) -> Lattice:
        """Take the centre and the spread from all rows together, so that they follow the units and sign of u."""
        inner = u.clip(*weighted.Distribution(u, weights).quantiles([_LATTICE_TAIL, 1 - _LATTICE_TAIL]))
        inner = inner if np.ptp(inner) > _LATTICE_TIED * np.ptp(u) else u
        centre = weighted.mean(inner, weights)
        return cls(centre, weighted.mean(np.abs(inner - centre), weights) or 1.0)

    def above(self, value: float) -> float:
        """Return the next point up."""
        return float(self._point((math.floor(_STEPS * self._place(value) + 0.5) + 0.5) / _STEPS))

    def below(self, value: float) -> float:
        """Return the next point down."""
        return float(self._point((math.ceil(_STEPS * self._place(value) - 0.5) - 0.5) / _STEPS))

    def grid(self, low: float, high: float) -> Floats:
        """Return points from `low` to `high`, close enough to interpolate a link."""
        first, last = self._place(low), self._place(high)
        inner = self._point(
            np.linspace(first, last, round((last - first) * _STEPS) * _LATTICE_STEPS // _STEPS + 2)[1:-1]
        )
        return np.concatenate([[low], inner, [high]])

    def _place(self, value: float) -> float:
        return math.asinh((value - self.centre) / self.spread)

    def _point(self, place: Floats | float) -> Floats:
        return self.centre + self.spread * np.sinh(place)


# Where a link is known, and the lines along which it goes on beyond.

UNBOUNDED = (-np.inf, np.inf)
# A line follows the link's chord over this share of the rows. The tangent at an end rests on too few of them.
_OUTER_SHARE = 0.25
_RANGE_SLACK, _ROUNDING = 1e-9, 1e-14  # shares of the domain's length, and of the size of its ends


@dataclass(frozen=True)
class Domain:
    """The `ends` of an index, and for each the `pivots` at which its chord begins. Infinite ones give flat lines."""

    ends: tuple[float, float]
    pivots: tuple[float, float] = UNBOUNDED

    @classmethod
    def of(cls, u: Floats, weights: Floats | None, low: float, high: float) -> Domain:
        """Place the points by some rows, given the least and the greatest index of all."""
        lattice = Lattice.of(u, weights)

        def quantile(chosen: np.ndarray, level: float, otherwise: float) -> float:
            chosen_weights = None if weights is None else weights[chosen]
            return float(Distribution(u[chosen], chosen_weights).quantiles([level])[0]) if chosen.any() else otherwise

        # Rows that are tied at an end do not count, since they would leave the chord no length.
        lower = quantile(u > lattice.above(low), _OUTER_SHARE, high)
        upper = quantile(u < lattice.below(high), 1 - _OUTER_SHARE, low)
        return cls((lattice.below(low), lattice.above(high)), (lattice.above(lower), lattice.below(upper)))

    def chords(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return the slopes of a function's two chords, along its last axis."""
        ends, pivots = np.array(self.ends), np.array(self.pivots)
        return (function(ends) - function(pivots.clip(*ends))) / (ends - pivots)

    def overshoots(self, u: Floats) -> Floats:
        """Return how far each value lies past the lower end, as a negative number, and past the upper one."""
        return np.array([np.minimum(u - self.ends[0], 0.0), np.maximum(u - self.ends[1], 0.0)])

    def beyond(self, u: Floats) -> np.ndarray:
        """Mark the index values outside the ends by more than rounding."""
        low, high = self.ends
        slack = _RANGE_SLACK * (high - low) + _ROUNDING * max(abs(low), abs(high))
        return (u < low - slack) | (u > high + slack)

    def moved(self, origin: float, length: float) -> Domain:
        """Return the domain of origin + length · u."""
        points = origin + length * np.array([self.ends, self.pivots])
        (low, high), (lower, upper) = points[:, :: 1 if length > 0 else -1].tolist()
        return Domain((low, high), (lower, upper))


# Estimated link functions.

_MANY_POINTS = 20_000  # from here a table of buckets beats NumPy's search, with the same result
_GRID_STEPS = 12  # between two knots of a spline
_WINDOW_ROWS, _WINDOW_TAIL_ROWS = 10, 5  # a widened window holds this many rows, and this many beyond the quantile
_INSIDE = 0.95  # a value that a window must hold lies within this share of its support
_OVERSHOOT = 0.1  # a link may leave the range of y by this share of it
_PRECISION = 2.0**-12  # of a table's values and slopes, as a share of their range
_FLAT = 1e-9  # of that range: neighbouring values that differ by less are one value


class Link(Protocol):
    """A fitted link."""

    @property
    def domain(self) -> Domain:
        """The range of the index in the training data."""

    def grid(self) -> Floats:
        """Return sorted index values, from end to end, between which the link is nearly straight."""

    def value(self, u: Floats) -> Floats:
        """Return g(u)."""

    def slope(self, u: Floats) -> Floats:
        """Return g′(u)."""


class ContinuedLink(ABC):
    """A link that is fitted within its domain, and goes on along its chords."""

    @property
    @abstractmethod
    def domain(self) -> Domain:
        """See `Link.domain`."""

    @abstractmethod
    def _value_within(self, u: Floats) -> Floats:
        """Return g at the point of the domain that is nearest to u."""

    @abstractmethod
    def _slope_within(self, u: Floats) -> Floats:
        """Return g′ there."""

    @cached_property
    def end_slopes(self) -> Floats:
        """The slopes of the lines below and above the domain."""
        return np.zeros(2) if np.isinf(self.domain.pivots).all() else self.domain.chords(self._value_within)

    def value(self, u: Floats) -> Floats:
        """See `Link.value`."""
        values = self._value_within(u)
        for end, slope, is_past in zip(self.domain.ends, self.end_slopes, (np.less, np.greater), strict=True):
            if slope and (past := is_past(u, end)).any():
                values[past] += slope * (u[past] - end)
        return values

    def slope(self, u: Floats) -> Floats:
        """See `Link.slope`."""
        lines = np.where(u < self.domain.ends[0], *self.end_slopes)
        return np.where(self.domain.beyond(u), lines, self._slope_within(u))


@dataclass(frozen=True)
class SplineLink(ContinuedLink):
    """A cubic spline. `ends` and `pivots` are those of its `Domain`."""

    basis: SplineBasis
    coefficients: Floats
    ends: tuple[float, float]
    pivots: tuple[float, float] = UNBOUNDED

    @property
    def domain(self) -> Domain:
        """See `Link.domain`."""
        return Domain(self.ends, self.pivots)

    def grid(self) -> Floats:
        """See `Link.grid`."""
        knots = np.union1d(self.basis.knots[1:-1].clip(*self.ends), self.ends)
        return np.append(np.linspace(knots[:-1], knots[1:], _GRID_STEPS, endpoint=False).T, knots[-1])

    def _value_within(self, u: Floats) -> Floats:
        return self._pieces.at(u, self._scaled[1])

    def _slope_within(self, u: Floats) -> Floats:
        scale = self._scaled[1]
        return replace(self._pieces, cubics=derivative_of(self._pieces.cubics)).at(u, scale) * scale

    def design(self, u: Floats) -> Floats:
        """Return the derivative of g(u) in each coefficient, with shape (coefficients, n)."""
        (basis, scale), domain = self._scaled, self.domain

        def within(points: Floats) -> Floats:
            return basis.at(points.clip(*self.ends) * scale).design()

        return within(u) + domain.chords(within) @ domain.overshoots(u)

    @cached_property
    def _pieces(self) -> Piecewise:
        basis, scale = self._scaled
        return Piecewise.of(basis.knots, basis.cubics(self.coefficients), self.ends[0] * scale, self.ends[1] * scale)

    @cached_property
    def _scaled(self) -> tuple[SplineBasis, float]:
        """The basis on knots of range near one, since a cubic's coefficients can overflow in the data's units."""
        scale = 2.0 ** -math.frexp(np.ptp(self.basis.knots))[1]  # a power of two, so that it adds no rounding
        return SplineBasis(self.basis.knots * scale), scale


@dataclass(frozen=True)
class Curve(ContinuedLink):
    """A link known at sorted knots, and linear between them."""

    knots: Floats
    values: Floats
    slopes: Floats
    pivots: tuple[float, float] = field(default=UNBOUNDED, kw_only=True)

    @property
    def domain(self) -> Domain:
        """See `Link.domain`."""
        return Domain((float(self.knots[0]), float(self.knots[-1])), self.pivots)

    def grid(self) -> Floats:
        """See `Link.grid`."""
        return self.knots

    def _value_within(self, u: Floats) -> Floats:
        if np.ndim(u) != 1 or len(u) < _MANY_POINTS:
            return np.interp(u, self.knots, self.values)
        lines, steps = np.zeros((len(self.knots) + 1, ORDER)), np.diff(self.knots)
        lines[1:, 0] = self.values
        np.divide(np.diff(self.values), steps, out=lines[1:-1, 1], where=steps > 0)
        return Piecewise.of(self.knots, lines, *self.domain.ends).at(u)

    def _slope_within(self, u: Floats) -> Floats:
        return np.interp(u, self.knots, self.slopes)

    def tabulated(self, u: Floats, weights: Floats | None) -> Curve:
        """Return nearly the same curve on a grid that does not follow the rows, whose index is `u`, and continue it."""
        domain = Domain.of(u, weights, *self.domain.ends)
        grid = Lattice.of(u, weights).grid(*domain.ends)
        values, slopes = (_blurred(np.interp(grid, self.knots, at_knots)) for at_knots in (self.values, self.slopes))
        return Curve(grid, values, slopes, pivots=domain.pivots)


def _blurred(values: Floats) -> Floats:
    """Drop the last digits, except where the curve is flat, as it is along a mass point.

    A local quantile's line passes through rows, so exact values would give away where those lines cross.
    """
    size = float(np.ptp(values))
    if not size > 0:
        return values
    centre, step = values.mean(), _PRECISION * size
    # Beyond its rows a curve is flat too, so the steps at the ends do not count.
    is_level = np.pad(np.abs(np.diff(values[1:-1])) < _FLAT * size, 2)
    return np.where(is_level[:-1] | is_level[1:], values, centre + step * np.round((values - centre) / step))


def index_scale(u: Floats) -> tuple[float, float]:
    """Return a centre and a spread that outliers do not move; the spread is the sd if u is normal."""
    sample = np.sort(thin(u))
    low, high = sample[len(sample) // 20], sample[-1 - len(sample) // 20]
    return float(low + high) / 2, float(
        (high - low) / NORMAL_90_PERCENT_RANGE if high - low > 1e-9 * (sample[-1] - sample[0]) else u.std()
    )


def fewest_rows(tau: float, n: int) -> int:
    """Return how many rows a window should hold at this level."""
    return min(max(_WINDOW_ROWS, math.ceil(_WINDOW_TAIL_ROWS / min(tau, 1 - tau) - 1e-9)), max(n // 2, 2))


def window_floor(places: Floats, counts: Floats, points: Floats, k: int) -> Floats:
    """Return the least width at each point: half the way to its k-th row, and enough for two distinct values."""
    kth, second = neighbour_distances(places, counts, points, k)
    return np.maximum(kth / 2, second / (_INSIDE * SHORT_SUPPORT))


def widened_range(low: float, high: float) -> tuple[float, float]:
    """Return what a link may reach among its rows, given the range of y."""
    return low - _OVERSHOOT * (high - low), high + _OVERSHOOT * (high - low)


# Finding a link that rises and falls between the neighbouring values of a discrete column.

_SAWTOOTH_ROWS = 2000
_FEWEST_VALUES, _MOST_VALUES = 3, 100
_MISMATCH = 0.7  # a sine passes this when a step of the column is over about a third of its period
_WINDING = 2.0  # of the link's total variation over its range; that of a U is at most this
_SAWTOOTH_TAIL = 0.02


def may_wind(coefficients: Floats) -> bool:
    """Tell whether a spline can turn more than once. It turns no more often than its B-spline coefficients."""
    rises = coefficients[1:] > coefficients[:-1]
    return int(np.count_nonzero(rises[1:] != rises[:-1])) > 1


def sawtooth_columns(columns: Floats, beta: Floats, u: Floats, link: Callable[[Floats], Floats]) -> list[int]:
    """Return the rows of `columns` for which the link's slope says little about the change over one step.

    `u` is the index, with the coefficients `beta`. The link is then a shape that repeats at each of the
    column's values, and so a disguised term in the other columns.
    """
    low, high = interpolated_quantiles(u, [_SAWTOOTH_TAIL, 1 - _SAWTOOTH_TAIL], None)
    curve = link(np.linspace(low, high, _SAWTOOTH_ROWS))
    if not np.abs(np.diff(curve)).sum() > _WINDING * np.ptp(curve):
        return []
    rows = np.argsort(u)[spread_positions(len(u), _SAWTOOTH_ROWS)]  # so that their order does not matter
    found, u, nudge = [], u[rows].clip(low, high), (high - low) / _SAWTOOTH_ROWS
    slopes = (link(u + nudge) - link(u - nudge)) / (2 * nudge)
    for k in np.flatnonzero(beta):
        values = np.unique(columns[k, rows])
        if _FEWEST_VALUES <= len(values) <= _MOST_VALUES:
            step = abs(beta[k]) * np.median(np.diff(values))
            above, below = np.minimum(u + step, high), np.maximum(u - step, low)
            secants = (link(above) - link(below)) / (above - below)
            if np.linalg.norm(slopes - secants) > _MISMATCH * np.linalg.norm(slopes):
                found.append(int(k))
    return found
