"""A penalised spline along an index or along one column."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from pysiqr._engine.batch import Batch, Scaling
from pysiqr._engine.rows import tangent_basis
from pysiqr._engine.terms.base import select, sums_of
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.links import Domain, Lattice, SplineLink
from pysiqr._numerics.matrices import add_by_group
from pysiqr._numerics.spline import SplineBasis, SplinePoints
from pysiqr._numerics.weighted import Distribution

# Where a curve may bend.

FENCE = 8.0  # an index value this many spreads from the centre is an outlier
_KNOT_TAIL = 0.002  # the share of rows at each end that has no say in where the inner knots lie
_WIDE_GAP = 2.5  # times the usual distance between knots
_TIED = 1e-9  # of the range: nearer values differ by rounding


def spread_knots(index: Distribution, size: int) -> Floats:
    """Average an even grid and a grid of quantiles, for `size` B-splines. The even one keeps knots apart on ties."""
    shares, (middle, spread) = np.arange(size - 2) / (size - 3), index.location_and_scale()
    quantiles = index.quantiles(_KNOT_TAIL + (1 - 2 * _KNOT_TAIL) * shares)
    quantiles = quantiles.clip(middle - FENCE * spread, middle + FENCE * spread)
    low, high = index.values[0], index.values[-1]
    if quantiles[-1] - quantiles[0] < _TIED * (high - low):
        return low + (high - low) * shares
    knots = (quantiles + quantiles[0] + (quantiles[-1] - quantiles[0]) * shares) / 2
    knots[0], knots[-1] = low, high
    return knots


def corners_among_rows(values: Floats, knots: Floats) -> Floats | None:
    """If the sorted `values` have a gap that is wide beside the `knots`' spacing, return values to bend at instead.

    Nothing holds a spline in place across such a gap, so it would swing there to fit the rows beside it.
    """
    gaps = np.flatnonzero(np.diff(values) > _WIDE_GAP * np.median(np.diff(knots)))
    if not len(gaps):
        return None
    tied = _TIED * (values[-1] - values[0])
    distinct = _distinct(values, tied)
    evenly = distinct[np.linspace(0, len(distinct) - 1, len(knots) + 2).round().astype(np.int64)]
    corners = _distinct(np.sort(np.concatenate([evenly, values[gaps], values[gaps + 1]])), tied)
    if len(distinct) > len(evenly):  # these are rows' own values and not doses, and a saved file must not show them
        lattice = Lattice(0.0, 1.0)
        inner = np.array([lattice.above(corner) if corner > 0 else lattice.below(corner) for corner in corners[1:-1]])
        corners = np.unique([corners[0], *inner[(corners[0] < inner) & (inner < corners[-1])], corners[-1]])
    return corners if len(corners) > 2 else None


def knots_around(corners: Floats) -> Floats:
    """Return knots for a broken line, each of whose corners is rounded half the way to its nearer neighbour."""
    gaps = np.diff(corners)
    reach = np.minimum(gaps[:-1], gaps[1:]) / 2
    knots = np.sort(np.concatenate([corners, corners[1:-1] - reach, corners[1:-1] + reach]))
    return _distinct(knots, reach.min() / 2)


def widened(knots: Floats) -> Floats:
    """Move the end knots of a standardised index just off its outermost rows, which a saved file must not show."""
    lattice = Lattice(0.0, 1.0)
    return np.concatenate([[lattice.below(knots[0])], knots[1:-1], [lattice.above(knots[-1])]])


def ramps(basis: SplineBasis, corners: Floats) -> Floats:
    """Return the B-spline coefficients of the line, then for each corner of a ramp that rises away from zero.

    Every ramp costs the same, so where rows are sparse and corners far apart, the curve is stiffer.
    """
    points = basis.greville
    return np.column_stack([points, np.maximum((points[:, None] - corners) * np.where(corners < 0, -1.0, 1.0), 0.0)])


def _distinct(values: Floats, tied: float) -> Floats:
    return values[np.diff(values, prepend=-np.inf) > tied]


# The term.

_FEWEST_SPLINES, _MOST_SPLINES = 8, 24
_NO_MULTIPLE = 1e-9  # a dummy's zero, up to the rounding in standardised columns


def default_size(n: float) -> int:
    """Return the number of B-splines to begin with, which grows at the usual rate of n^(1/5)."""
    return int(min(max(round(4 * n**0.2), _FEWEST_SPLINES), _MOST_SPLINES))


@dataclass(frozen=True)
class CurveTerm:
    """The `Term` g(u), with u = beta @ batch.columns, and g a sum of *shapes* that are cubic splines.

    The first `free` shapes cost nothing. The others are *bends*, and the penalty is λ/2 times the sum of their
    squared coefficients. A subclass chooses other shapes in `layout`.

    Attributes
    ----------
    columns : ndarray of int
        The rows of ``batch.columns`` that the index uses, the ones among them.
    beta : ndarray of shape (p + 1,)
        The index's constant and coefficients.
    whitening : ndarray of shape (p + 1, k)
        Uncorrelated combinations of the columns, of unit variance.
    tangent : ndarray of shape (p + 1, k − 1)
        The ways in which `beta` can turn while the index keeps its mean and, at first, its spread.
    shapes : ndarray of shape (basis.size, m)
        The B-spline coefficients of each shape.
    link : ndarray of shape (m,)
        How much g has of each.
    smoothing, link_df : float
        λ, and the degrees of freedom of g under it, of which a line has two.
    origin : int
        The term's place in `Structure.terms`, or beyond them for a further index.
    monotone : bool
        The B-spline coefficients may not fall, and so neither can g.
    n_splines, fixed_df : optional
        The size of the basis, and `link_df`. By default the first follows the number of rows, and the second the data.
    df_is_provisional : bool
        `fixed_df` holds only for the rows at hand, since more rows may show more.
    fixed_size : int, optional
        The size that the user asked for, which overrides `n_splines`.
    by : ndarray of shape (p + 1,), optional
        g is multiplied by ``by @ batch.columns``. It then has no constant: that multiple is a linear term.
    ends : ndarray of shape (2,), optional
        The range that the basis must span, on the one row of ``batch.columns`` that the term uses.
    """

    columns: Ints
    beta: Floats
    whitening: Floats
    tangent: Floats
    basis: SplineBasis
    shapes: Floats
    link: Floats
    smoothing: float = 0.0
    link_df: float = 2.0
    origin: int = 0
    monotone: bool = False
    n_splines: int | None = None
    fixed_df: float | None = None
    df_is_provisional: bool = False
    fixed_size: int | None = None
    by: Floats | None = None
    ends: Floats | None = None

    is_index: ClassVar[bool] = False
    free: ClassVar[int] = 1
    has_line: ClassVar[bool] = True  # among its free shapes

    @classmethod
    def line(
        cls, columns: Ints, beta: Floats, whitening: Floats, slope: float, origin: int = 0, monotone: bool = False
    ) -> Self:
        """Return slope · u, which is ready to be fitted after `place_knots`."""
        basis = SplineBasis(np.array([-1.0, 1.0]))
        shapes, link = basis.greville[:, None], np.array([slope])
        return cls(columns, beta, whitening, whitening[:, :0], basis, shapes, link, origin=origin, monotone=monotone)

    def layout(self, index: Distribution, size: int) -> tuple[SplineBasis, Floats]:
        """Return a basis of about `size` B-splines along the standardised index, and the shapes: a line, then ramps."""
        knots = spread_knots(index, size)
        # The rows of an index move as it turns, and so do its gaps.
        corners = None if self.n_turns else corners_among_rows(index.values, knots)
        basis = SplineBasis(widened(knots if corners is None else knots_around(corners)))
        return basis, ramps(basis, (basis.greville if corners is None else corners)[1:-1])

    @property
    def is_plain(self) -> bool:
        """Whether the term is g(u) alone, and can take any smooth shape."""
        return self.by is None and self.has_line

    def reach(self, low: float, high: float) -> Floats:
        """Return the range of the index on which g is known, given that of the rows."""
        return np.array([low, high]) if self.ends is None else np.sort(self.beta[0] + self.beta[1:].sum() * self.ends)

    @property
    def n_turns(self) -> int:
        """The degrees of freedom of the direction, whether or not it is `held`."""
        return self.whitening.shape[1] - 1

    @property
    def df(self) -> float:
        """See `Term.df`. The constant in g is the model's."""
        return self.n_turns + self.link_df - 1

    @cached_property
    def coefficients(self) -> Floats:
        """The B-spline coefficients of g."""
        return self.shapes @ self.link

    @property
    def design_size(self) -> int:
        """See `Term.design_size`."""
        return self.basis.size + (len(self.columns) if self.tangent.shape[1] else 0)

    def in_parameters(self, sums: Floats) -> Floats:
        """See `Term.in_parameters`. The parameters are `link`, then steps along the `tangent`."""
        link = sums[..., : len(self.shapes)] @ self.shapes
        if not self.tangent.shape[1]:
            return link
        return np.concatenate([link, sums[..., len(self.shapes) :] @ select(self.tangent, self.columns)], axis=-1)

    def at(self, columns: Floats) -> CurveAtRows:
        """See `Term.at`."""
        index = self.beta @ columns
        points, factor = self.basis.at(index), None if self.by is None else self.by @ columns
        return CurveAtRows(self, columns, index, points, *points.curve(self.coefficients), factor)

    def penalty(self) -> tuple[Floats, Floats]:
        """See `Term.penalty`."""
        parameters, weights = np.zeros((2, len(self.link) + self.tangent.shape[1]))
        parameters[: len(self.link)], weights[self.free : len(self.link)] = self.link, self.smoothing
        return parameters, weights

    def constraints(self) -> tuple[Floats, Floats]:
        """Return A and b, such that a step in the parameters must keep A·step + b ≥ 0."""
        if not self.monotone:
            return np.empty((0, len(self.link) + self.tangent.shape[1])), np.empty(0)
        rises = np.pad(np.diff(self.shapes, axis=0), ((0, 0), (0, self.tangent.shape[1])))
        return rises, np.maximum(np.diff(self.coefficients), 0.0)

    def moved(self, step: Floats) -> Self:
        """See `Term.moved`."""
        m = len(self.link)
        return replace(self, link=self.link + step[:m], beta=self.beta + self.tangent @ step[m:])

    def step_to(self, other: Self) -> Floats:
        """See `Term.step_to`."""
        return np.append(other.link - self.link, self._tangent_inverse @ (other.beta - self.beta))

    @cached_property
    def _tangent_inverse(self) -> Floats:
        return np.linalg.pinv(self.tangent)

    def held(self) -> Self:
        """Fix the direction, until the next `place_knots`."""
        return replace(self, tangent=self.tangent[:, :0])

    def place_knots(self, batch: Batch) -> tuple[Self, float]:
        """Standardise the index, and place the knots along it.

        Returns nearly the same function less a constant, and that constant.
        """
        u = self.beta @ batch.columns
        distribution = Distribution(u, batch.weights)
        middle, spread = distribution.location_and_scale()
        weights = (np.abs(u - middle) <= FENCE * spread) * batch.row_weights
        weights /= weights.sum()
        means = batch.columns @ weights
        centre = float(self.beta @ means)
        covariances = batch.columns @ (weights * (u - centre))
        sd = float(np.sqrt(max(float(self.beta @ covariances), 0.0)))

        beta = self.beta / sd
        beta[0] -= centre / sd
        normal = covariances @ self.whitening
        tangent = tangent_basis(normal / np.linalg.norm(normal), self.whitening)
        tangent[0] -= means @ tangent

        turned = replace(self, beta=beta, tangent=tangent)
        rows = batch.effective_rows
        served = None if self.by is None else np.abs(self.by @ batch.columns) > _NO_MULTIPLE
        if served is not None and served.any() and np.ptp(u[served]):  # the knots follow the rows that the curve serves
            distribution = Distribution(u[served], None if batch.weights is None else batch.weights[served])
            rows *= served.mean()
        size = self.fixed_size or self.n_splines or default_size(rows)
        basis, shapes = turned.layout(distribution.standardised(centre, sd), size)
        coefficients = basis.interpolate(self.basis.at(centre + sd * basis.greville).curve(self.coefficients)[0])
        return replace(turned, basis=basis, shapes=shapes).with_coefficients(coefficients)

    def with_coefficients(self, coefficients: Floats) -> tuple[Self, float]:
        """Return the term nearest to these B-spline coefficients less a constant, and that constant."""
        coefficients = np.maximum.accumulate(coefficients) if self.monotone else coefficients
        shapes = np.column_stack([np.ones(len(coefficients)), self.shapes])
        if shapes.shape[1] == len(coefficients):
            parameters = np.linalg.solve(shapes, coefficients)
        else:
            parameters = np.linalg.lstsq(shapes, coefficients, rcond=None)[0]
        return replace(self, link=parameters[1:]), float(parameters[0]) if self.by is None else 0.0

    def link_in_units(self, scaling: Scaling, coefficients: Floats, domain: Domain) -> SplineLink:
        """Return the spline with these B-spline coefficients, on a `domain` of u, as a function of the user's Xβ."""
        along = scaling.along(self.beta)
        origin, length = float(along.centre[0]), float(along.scale[0])
        order, domain = slice(None, None, 1 if length > 0 else -1), domain.moved(origin, length)
        basis = SplineBasis((origin + length * self.basis.knots)[order].copy())
        coefficients = np.maximum.accumulate(coefficients) if self.monotone else coefficients
        return SplineLink(basis, coefficients[order].copy(), domain.ends, domain.pivots)

    def span(self) -> float:
        """Return the length of the index over which the link is smoothed, without any far outliers."""
        return float(min(self.basis.knots[-1], FENCE) - max(self.basis.knots[0], -FENCE))


class Smooth(CurveTerm):
    """A curve along one column."""


@dataclass(frozen=True)
class CurveAtRows:
    """`TermAtRows` with each row's index u, its place among the knots, g(u) and g′(u).

    The design is B(u) times any `factor`, which is the term's ``by``; then g′(u)·X.
    """

    term: CurveTerm
    columns: Floats
    index: Floats
    points: SplinePoints
    heights: Floats
    slopes: Floats
    factor: Floats | None = None

    def _times(self, values: Floats) -> Floats:
        return values if self.factor is None else values * self.factor

    @property
    def values(self) -> Floats:
        """See `TermAtRows.values`."""
        return self._times(self.heights)

    def design(self, factors: Floats | None) -> list[Floats]:
        """See `TermAtRows.design`."""
        splines = self.points.design(self.factor if factors is None else self._times(factors))
        if not self.term.tangent.shape[1]:
            return [splines]
        slopes = self.slopes if factors is None else self.slopes * factors
        return [splines, select(self.columns, self.term.columns) * slopes]

    def sums(self, factors: Floats) -> Floats:
        """See `TermAtRows.sums`."""
        splines = self.points.sums(self._times(factors))
        if not self.term.tangent.shape[1]:
            return splines
        return np.concatenate([splines, sums_of(self.columns, self.term.columns, self.slopes * factors)])

    def add_by_group(self, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
        """See `TermAtRows.add_by_group`."""
        self.points.add_by_group(self._times(factors), groups, out, start)
        if self.term.tangent.shape[1]:
            columns = select(self.columns, self.term.columns)
            add_by_group(columns, self.slopes * factors, groups, out, start + self.term.basis.size)

    def second_derivatives(self, factors: Floats) -> Floats:
        """Return Σfᵢ·∂²g(uᵢ)/∂θ∂θᵀ. Only turning the direction makes g other than linear in its parameters."""
        term, m = self.term, len(self.term.link)
        total = np.zeros((m + term.tangent.shape[1],) * 2)
        if term.tangent.shape[1]:
            columns, tangent = select(self.columns, term.columns), select(term.tangent, term.columns)
            slopes = self.points.derivative()
            total[m:, :m] = tangent.T @ (columns @ slopes.design(factors).T) @ term.shapes
            total[:m, m:] = total[m:, :m].T
            total[m:, m:] = tangent.T @ (columns * (factors * slopes.curve(term.coefficients)[1]) @ columns.T) @ tangent
        return total
