"""The terms of a model. Each is a function of X in the user's units.

Those that the solver fits also have parameters, on standardised columns, and carry the `Scaling` between the two.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from pysiqr._engine.batch import UNSCALED, Batch, Scaling
from pysiqr._engine.structure import PLAIN_SMOOTH, Multiplier, SmoothOptions
from pysiqr._numerics.arrays import Floats, Ints, tangent_basis, unit, unit_jacobian
from pysiqr._numerics.links import UNBOUNDED, Domain, Lattice, Link, SplineLink
from pysiqr._numerics.matrices import add_by_group
from pysiqr._numerics.spline import Piecewise, SplineBasis, SplinePoints, subtract_spline
from pysiqr._numerics.weighted import Distribution

_FLAT_ENDS = (-1.0, 1.0)


class Term:
    """g(Xβ), for an index or a smooth term.

    Attributes
    ----------
    beta : ndarray of shape (p,)
        Of length one, with zeros for the columns that the term does not use.
    df, share : float
        The link's degrees of freedom, of which a line has two, and its part of the summed variances of all terms.
    by : Multiplier, optional
        What a smooth term's g is multiplied by.
    df_saved : float
        The degrees of freedom that the direction lacks, because weights are smooth in a lag.
    """

    beta: Floats
    link: Link
    is_index: bool
    df: float
    share: float
    by: Multiplier | None
    df_saved: float

    def values(self, X: Floats, u: Floats) -> Floats:
        """Return what the term adds to each row, whose index is u."""
        return self.link.value(u) if self.by is None else self.link.value(u) * self.by.of(X)

    def slopes(self, X: Floats, u: Floats, columns: Ints) -> Floats:
        """Return the derivatives of `values` in some columns, with a row for each of X."""
        slopes = np.outer(self.beta[columns], self.link.slope(u)).T
        if self.by is None:
            return slopes
        return slopes * self.by.of(X)[:, None] + np.outer(self.link.value(u), self.by.slopes(X.shape[1])[columns])

    def as_curve(self) -> FittedCurve:
        """Return the same function without any parameters, so that its direction or its link can be replaced."""
        return FittedCurve(self.beta, self.link, self.is_index, self.df, self.share, self.by, self.df_saved)


@dataclass(frozen=True)
class FittedCurve(Term):
    """A `Term` that is given by its direction and its link: a published method's, or one that was read from a file."""

    beta: Floats
    link: Link
    is_index: bool = True
    df: float = np.nan
    share: float = 1.0
    by: Multiplier | None = None
    df_saved: float = 0.0

    @classmethod
    def flat(cls, eta: float, p: int) -> FittedCurve:
        """Return the constant `eta`, as a link along an index that is always zero."""
        basis = SplineBasis(np.array(_FLAT_ENDS))
        return cls(np.zeros(p), SplineLink(basis, np.full(basis.size, eta), _FLAT_ENDS))


@dataclass(frozen=True)
class Linear:
    """The intercept and the linear terms: coefficients on some rows of `Batch.columns`, the ones first.

    `level` is as in `Spline`.
    """

    columns: Ints
    coefficients: Floats
    scaling: Scaling = field(default=UNSCALED, kw_only=True)
    level: float = field(default=0.0, kw_only=True)

    @classmethod
    def flat(cls, intercept: float = 0.0, columns: Sequence[int] = (), scaling: Scaling = UNSCALED) -> Linear:
        """Return a constant, with slopes of zero on some columns of X."""
        return cls(np.add([-1, *columns], 1), np.append(intercept, np.zeros(len(columns))), scaling=scaling)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.columns)

    @cached_property
    def in_user_units(self) -> tuple[float, Floats | None]:
        """The intercept; and unless that is all, a coefficient for each column of X, to which an offset adds one."""
        scaling = self.scaling
        intercept = scaling.y_centre + scaling.y_scale * float(self.coefficients[0])
        if self.size == 1 and not scaling.offsets:
            return intercept + self.level, None
        slopes = scaling.y_scale * self.on_all(len(scaling.scale) + 1)[1:] / scaling.scale
        intercept -= float(slopes @ scaling.centre)
        slopes[list(scaling.offsets)] += 1.0
        return intercept + self.level, slopes

    def on_all(self, count: int) -> Floats:
        """Return coefficients on all `count` rows of `Batch.columns`."""
        return np.bincount(self.columns, self.coefficients, count).astype(np.float64)

    def values(self, columns: Floats) -> Floats:
        """Return what the term adds to the standardised η. Zeros for other columns are cheaper than a copy of these."""
        return (
            np.full(columns.shape[1], self.coefficients[0]) if self.size == 1 else self.on_all(len(columns)) @ columns
        )

    def penalty(self) -> tuple[Floats, Floats]:
        """Return θ and P, for the penalty ½ΣPⱼθⱼ²."""
        return self.coefficients, np.zeros(self.size)

    def moved(self, step: Floats | float) -> Linear:
        """Add a step in the coefficients."""
        return Linear(self.columns, self.coefficients + step, scaling=self.scaling, level=self.level)


def select(columns: Floats, wanted: Ints) -> Floats:
    """Return the sorted rows `wanted`, without a copy if they are the leading ones."""
    return columns[: len(wanted)] if wanted[-1] == len(wanted) - 1 else columns[wanted]


def sums_of(columns: Floats, wanted: Ints, factors: Floats) -> Floats:
    """Return ``columns[wanted] @ factors``. To sum the other rows too is cheaper than to copy many."""
    return (columns @ factors)[wanted] if len(wanted) > len(columns) / 2 else select(columns, wanted) @ factors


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


# The term that the solver fits.

_FEWEST_SPLINES, _MOST_SPLINES = 8, 24
_NO_MULTIPLE = 1e-9  # a dummy's zero, up to the rounding in standardised columns


def default_size(n: float) -> int:
    """Return the number of B-splines to begin with, which grows at the usual rate of n^(1/5)."""
    return int(min(max(round(4 * n**0.2), _FEWEST_SPLINES), _MOST_SPLINES))


@dataclass(frozen=True)
class Spline(Term):
    """A penalised spline g(u), with u = alpha @ batch.columns, and g a sum of *shapes* that are cubic splines.

    The first `free` shapes cost nothing. The others are *bends*, and the penalty is λ/2 times the sum of their
    squared coefficients. A subclass chooses other shapes in `layout`.

    Attributes
    ----------
    columns : ndarray of int
        The rows of ``batch.columns`` that the index uses, the ones among them.
    alpha : ndarray of shape (p + 1,)
        The standardised index's constant and coefficients.
    whitening : ndarray of shape (p + 1, k)
        Uncorrelated combinations of the columns, of unit variance.
    tangent : ndarray of shape (p + 1, k − 1)
        The ways in which `alpha` can turn while the index keeps its mean and, at first, its spread.
    shapes : ndarray of shape (basis.size, m)
        The B-spline coefficients of each shape.
    theta : ndarray of shape (m,)
        How much g has of each.
    smoothing : float
        λ, under which g has `df` degrees of freedom.
    origin : int
        The term's place in `Structure.terms`, or beyond them for a further index.
    monotone : bool
        The B-spline coefficients may not fall, and so neither can g.
    n_splines, fixed_df : optional
        The size of the basis, and `df`. By default the first follows the number of rows, and the second the data.
    df_is_provisional : bool
        `fixed_df` holds only for the rows at hand, since more rows may show more.
    options : SmoothOptions
        What the user asked for. A term with ``by`` has no constant: that multiple is a linear term.
    level : float
        A constant, in the units of y, that `link` has taken over from other terms. A model's levels add up to zero.
    domain, limits
        Where along u the `link` is known, and the range that it is kept within.
    """

    columns: Ints
    alpha: Floats
    whitening: Floats
    tangent: Floats
    basis: SplineBasis
    shapes: Floats
    theta: Floats
    scaling: Scaling = UNSCALED
    smoothing: float = 0.0
    df: float = 2.0
    origin: int = 0
    monotone: bool = False
    n_splines: int | None = None
    fixed_df: float | None = None
    df_is_provisional: bool = False
    options: SmoothOptions = PLAIN_SMOOTH
    is_index: bool = False
    df_saved: float = 0.0
    share: float = 1.0
    level: float = 0.0
    domain: Domain | None = None
    limits: tuple[float, float] = UNBOUNDED

    free: ClassVar[int] = 1
    has_line: ClassVar[bool] = True  # among its free shapes

    @classmethod
    def line(cls, columns: Ints, alpha: Floats, whitening: Floats, slope: float, **attributes: Any) -> Self:
        """Return slope · u, which is ready to be fitted after `place_knots`."""
        basis, held = SplineBasis(np.array(_FLAT_ENDS)), whitening[:, :0]
        return cls(columns, alpha, whitening, held, basis, basis.greville[:, None], np.array([slope]), **attributes)

    # The term in the user's units.

    @cached_property
    def beta(self) -> Floats:  # type: ignore[override]
        """See `Term`."""
        return unit(self.alpha[1:] / self.scaling.scale)

    @cached_property
    def index_scaling(self) -> Scaling:
        """The scaling that takes Xβ, as the one column, to u. Its scale is negative if the two run opposite ways."""
        scaling, raw = self.scaling, self.alpha[1:] / self.scaling.scale
        scale = np.array([self.beta @ raw / (raw @ raw)])
        centre = scaling.centre @ self.beta - scale * self.alpha[0]
        return Scaling(centre, centre, scale, scaling.y_centre, scaling.y_scale)

    @property
    def index_unit(self) -> float:
        """The change in Xβ for a change of one in u."""
        return float(self.index_scaling.scale[0])

    @cached_property
    def link(self) -> SplineLink:  # type: ignore[override]
        """See `Term`."""
        origin, length, knots = float(self.index_scaling.centre[0]), self.index_unit, self.basis.knots
        domain = (self.domain or Domain((knots[0], knots[-1]))).moved(origin, length)
        coefficients = (self.scaling.y_scale * self.coefficients + self.level).clip(*self.limits)
        coefficients = np.maximum.accumulate(coefficients) if self.monotone else coefficients
        order = slice(None, None, 1 if length > 0 else -1)
        basis = SplineBasis((origin + length * knots)[order].copy())
        return SplineLink(basis, coefficients[order].copy(), domain.ends, domain.pivots)

    @property
    def by(self) -> Multiplier | None:  # type: ignore[override]
        """See `Term`."""
        return self.options.by

    def turning_jacobian(self) -> Floats:
        """Return the derivative of `beta` in the steps along the `tangent`."""
        raw = self.alpha[1:] / self.scaling.scale
        return np.sign(self.index_unit) * unit_jacobian(raw) @ (self.tangent[1:] / self.scaling.scale[:, None])

    # The term on standardised columns, as the solver moves it.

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

    def multiplier(self, columns: Floats) -> Floats | None:
        """Return `by` for each row of data."""
        if (by := self.by) is None:
            return None
        centre, scale = self.scaling.centre, self.scaling.scale
        return np.append(by.of(centre[None]), by.slopes(len(scale)) * scale) @ columns

    def reach(self, low: float, high: float) -> Floats:
        """Return the range of the index on which g is known, given that of the rows."""
        if self.options.ends is None:
            return np.array([low, high])
        return np.sort((np.array(self.options.ends) - self.index_scaling.centre) / self.index_unit)

    @property
    def n_turns(self) -> int:
        """The degrees of freedom of the direction, whether or not it is `held`."""
        return self.whitening.shape[1] - 1

    @cached_property
    def coefficients(self) -> Floats:
        """The B-spline coefficients of g."""
        return self.shapes @ self.theta

    @property
    def design_size(self) -> int:
        """The number of rows of `SplineAtRows.design`."""
        return self.basis.size + (len(self.columns) if self.tangent.shape[1] else 0)

    def in_parameters(self, sums: Floats) -> Floats:
        """Map the last axis from the design's rows to the parameters: `theta`, then steps along the `tangent`."""
        link = sums[..., : len(self.shapes)] @ self.shapes
        if not self.tangent.shape[1]:
            return link
        return np.concatenate([link, sums[..., len(self.shapes) :] @ select(self.tangent, self.columns)], axis=-1)

    def linearise(self, columns: Floats) -> SplineAtRows:
        """Evaluate the term at the rows of `Batch.columns`."""
        index = self.alpha @ columns
        points = self.basis.at(index)
        return SplineAtRows(self, columns, index, points, *points.curve(self.coefficients), self.multiplier(columns))

    def subtract_from(self, values: Floats, X: Floats) -> tuple[SplinePoints, Floats, tuple[float, float]]:
        """Apply `subtract_spline`. On very many rows that is quicker than standardising X for `linearise`."""
        beta = self.alpha[1:] / self.scaling.scale
        return subtract_spline(values, X, self.alpha[0], beta, self.scaling.centre, self.basis, self._piecewise)

    @cached_property
    def _piecewise(self) -> Piecewise:
        knots = self.basis.knots
        return Piecewise.of(knots, self.basis.cubics(self.coefficients), knots[0], knots[-1])

    def penalty(self) -> tuple[Floats, Floats]:
        """See `Linear.penalty`."""
        parameters, weights = np.zeros((2, len(self.theta) + self.tangent.shape[1]))
        parameters[: len(self.theta)], weights[self.free : len(self.theta)] = self.theta, self.smoothing
        return parameters, weights

    def constraints(self) -> tuple[Floats, Floats]:
        """Return A and b, such that a step in the parameters must keep A·step + b ≥ 0."""
        if not self.monotone:
            return np.empty((0, len(self.theta) + self.tangent.shape[1])), np.empty(0)
        rises = np.pad(np.diff(self.shapes, axis=0), ((0, 0), (0, self.tangent.shape[1])))
        return rises, np.maximum(np.diff(self.coefficients), 0.0)

    def moved(self, step: Floats) -> Self:
        """Add a step in the parameters."""
        m = len(self.theta)
        return replace(self, theta=self.theta + step[:m], alpha=self.alpha + self.tangent @ step[m:])

    def step_to(self, other: Self) -> Floats:
        """Invert `moved`."""
        return np.append(other.theta - self.theta, self._tangent_inverse @ (other.alpha - self.alpha))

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
        u = self.alpha @ batch.columns
        distribution = Distribution(u, batch.weights)
        middle, spread = distribution.location_and_scale()
        weights = (np.abs(u - middle) <= FENCE * spread) * batch.row_weights
        weights /= weights.sum()
        means = batch.columns @ weights
        centre = float(self.alpha @ means)
        covariances = batch.columns @ (weights * (u - centre))
        sd = float(np.sqrt(max(float(self.alpha @ covariances), 0.0)))

        alpha = self.alpha / sd
        alpha[0] -= centre / sd
        normal = covariances @ self.whitening
        tangent = tangent_basis(normal / np.linalg.norm(normal), self.whitening)
        tangent[0] -= means @ tangent

        turned = replace(self, alpha=alpha, tangent=tangent)
        rows = batch.effective_rows
        served = None if (factors := self.multiplier(batch.columns)) is None else np.abs(factors) > _NO_MULTIPLE
        if served is not None and served.any() and np.ptp(u[served]):  # the knots follow the rows that the curve serves
            distribution = Distribution(u[served], None if batch.weights is None else batch.weights[served])
            rows *= served.mean()
        size = self.options.size or self.n_splines or default_size(rows)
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
        return replace(self, theta=parameters[1:]), float(parameters[0]) if self.by is None else 0.0

    def span(self) -> float:
        """Return the length of the index over which the link is smoothed, without any far outliers."""
        return float(min(self.basis.knots[-1], FENCE) - max(self.basis.knots[0], -FENCE))


@dataclass(frozen=True)
class SplineAtRows:
    """A `Spline` at some rows: each one's index u, its place among the knots, g(u), g′(u) and any multiplier.

    The *design* is B(u) times that `factor`, then g′(u)·X. `Spline.in_parameters` maps it to the Jacobian, but it is
    far cheaper to map the design's sums than each row.
    """

    term: Spline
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
        """What the term adds to the standardised η."""
        return self._times(self.heights)

    def design(self, factors: Floats | None) -> list[Floats]:
        """Return the blocks of the design, with each row of data times any factor."""
        splines = self.points.design(self.factor if factors is None else self._times(factors))
        if not self.term.tangent.shape[1]:
            return [splines]
        slopes = self.slopes if factors is None else self.slopes * factors
        return [splines, select(self.columns, self.term.columns) * slopes]

    def sums(self, factors: Floats) -> Floats:
        """Return ``design @ factors``, without building the design."""
        splines = self.points.sums(self._times(factors))
        if not self.term.tangent.shape[1]:
            return splines
        return np.concatenate([splines, sums_of(self.columns, self.term.columns, self.slopes * factors)])

    def add_by_group(self, factors: Floats, groups: Ints, out: Floats, start: int) -> None:
        """Add each row's design times its factor to ``out[group, start:]``."""
        self.points.add_by_group(self._times(factors), groups, out, start)
        if self.term.tangent.shape[1]:
            columns = select(self.columns, self.term.columns)
            add_by_group(columns, self.slopes * factors, groups, out, start + self.term.basis.size)

    def second_derivatives(self, factors: Floats) -> Floats:
        """Return Σfᵢ·∂²g(uᵢ)/∂θ∂θᵀ. Only turning the direction makes g other than linear in its parameters."""
        term, m = self.term, len(self.term.theta)
        total = np.zeros((m + term.tangent.shape[1],) * 2)
        if term.tangent.shape[1]:
            columns, tangent = select(self.columns, term.columns), select(term.tangent, term.columns)
            slopes = self.points.derivative()
            total[m:, :m] = tangent.T @ (columns @ slopes.design(factors).T) @ term.shapes
            total[:m, m:] = total[m:, :m].T
            total[m:, m:] = tangent.T @ (columns * (factors * slopes.curve(term.coefficients)[1]) @ columns.T) @ tangent
        return total


# An index whose weights may have given signs, or be smooth in a lag.

_AT_BOUND = 1e-7  # a smaller weight in a standardised index is a zero, up to the rounding of a constrained step


def lag_curvature(lags: Sequence[tuple[int, int]], scale: Floats) -> Floats:
    """Return the rows of `Index.curvature` for one variable, given as pairs of a column of X and its lag.

    The curve is taken along log(1 + lag), since effects change faster over the first lags than over the last.
    """
    columns, steps = np.array(lags).T
    gaps, rows = np.diff(np.log1p(steps)), np.zeros((len(lags) - 2, len(scale) + 1))
    slopes = np.diff(np.diag(scale[columns].mean() / scale[columns]), axis=0) / gaps[:, None]
    rows[:, columns + 1] = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
    return rows


@dataclass(frozen=True)
class Index(Spline):
    """A link along a combination of columns, which is estimated too.

    Attributes
    ----------
    signs : ndarray of shape (p + 1,), optional
        The sign that each entry of `alpha` must have, or 0.
    curvature : ndarray of shape (k, p + 1), optional
        Maps `alpha` to the second differences of the weights of lags. Their sum of squares is penalised.
    lag_smoothing : float
        The λ of that penalty.
    """

    signs: Floats | None = None
    curvature: Floats | None = None
    lag_smoothing: float = 0.0
    is_index: bool = True

    def with_signs(self, signs: Floats) -> Self:
        """Move to the nearest index whose weights have these signs, or the opposite ones, for a falling link."""
        columns = self.columns[1:]
        whiten = np.linalg.inv(self.whitening[columns])
        target, nearest = whiten @ self.alpha[columns], []
        for side in (signs, -signs):
            bounds = np.where(side[columns] > 0, 0.0, -np.inf), np.where(side[columns] < 0, 0.0, np.inf)
            nearest.append((scipy.optimize.lsq_linear(whiten, target, bounds, method="bvls"), side))
        found, side = min(nearest, key=lambda each: each[0].cost)
        alpha = self.alpha.copy()
        alpha[columns] = found.x
        return replace(self, alpha=alpha, signs=side)

    def constraints(self) -> tuple[Floats, Floats]:
        """See `Spline.constraints`."""
        rows, slack = super().constraints()
        if self.signs is None or not self.tangent.shape[1]:
            return rows, slack
        bound = (self.signs != 0) & self.tangent.any(axis=1)
        turns = np.pad(self.signs[bound, None] * self.tangent[bound], ((0, 0), (len(self.theta), 0)))
        return np.vstack([rows, turns]), np.append(slack, np.abs(self.alpha[bound]))

    def moved(self, step: Floats) -> Self:
        """See `Spline.moved`."""
        term = super().moved(step)
        if self.signs is None or not self.tangent.shape[1]:
            return term
        return replace(term, alpha=np.where((self.signs != 0) & (self.signs * term.alpha < _AT_BOUND), 0.0, term.alpha))

    def place_knots(self, batch: Batch) -> tuple[Self, float]:
        """See `Spline.place_knots`. The tangent is turned so that the penalty is diagonal, and on its last steps."""
        term, constant = super().place_knots(batch)
        if self.curvature is None:
            return term, constant
        axes = np.linalg.svd(self.curvature @ term.tangent)[2]
        return replace(term, tangent=term.tangent @ axes[::-1].T), constant

    @cached_property
    def rough_turns(self) -> tuple[Floats, Floats]:
        """How far `alpha` lies from a smooth one along each penalised step of the tangent, and that step's cost."""
        if self.curvature is None or not self.tangent.shape[1]:
            return np.empty(0), np.empty(0)
        bends = self.curvature @ self.tangent[:, -len(self.curvature) :]
        costs = np.sum(bends * bends, axis=0)
        return self.curvature @ self.alpha @ bends / costs, costs

    def penalty(self) -> tuple[Floats, Floats]:
        """See `Linear.penalty`."""
        (parameters, weights), (sizes, costs) = super().penalty(), self.rough_turns
        first = len(weights) - len(costs)
        parameters[first:], weights[first:] = sizes, self.lag_smoothing * costs
        return parameters, weights
