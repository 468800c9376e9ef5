"""Chooses the dictionary of a fit: the model's own features, and the curves and products that it may have missed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._engine.terms import Term
from pysiqr._inference.effects.dictionary import (
    MOST_CURVES,
    MOST_KNOTS,
    MOST_LEVELS,
    MOST_PRODUCTS,
    ONE,
    Curve,
    Dictionary,
    Feature,
    Group,
    Kind,
    Line,
)
from pysiqr._numerics.arrays import Floats, Ints, midranks
from pysiqr._numerics.matrices import gram, project, ranges
from pysiqr._numerics.positive_definite import solve, symmetric_axes
from pysiqr._numerics.spline import SplineBasis, SplinePoints
from pysiqr._numerics.weighted import Distribution

_KNOT_RATE = 0.25  # a column's spline has about n to this power knots
_FEW_VALUES, _MOST_GRID_VALUES = 5, 30
_BINS = 4096  # of a column's values are enough to scale its splines
_SCREENED = 2  # features of each column, in `_curvature_score`
_OUTER_SHARE = 0.01  # of the rows lie beyond each end knot of a column's spline
_ROWS_A_PRODUCT = 10
_MOST_ISOLATED = 0.02  # of the rows of a grid may lie across a gap of over half its range
_FAR = 3.0  # standard deviations
_NO_VARIANCE = 1e-9  # as a share of a feature's own
_SORTED_ROWS, _MOST_SWEEPS = 200, 3  # see `_functions_of`


@dataclass(frozen=True)
class Layout:
    """The columns of each term of a model; of the `mains`, which have one variable; and the ends of cyclic columns.

    The `signed` columns are in an index even where their weight is zero. The `lagged` ones are no factor's levels.
    """

    groups: Sequence[Group]
    mains: Sequence[Group]
    cycles: Mapping[int, tuple[float, float]]
    units: int | None = None  # see `Structure.units`
    signed: Collection[int] = ()
    lagged: Collection[int] = ()
    is_linear: bool = False  # the user asked for a linear model, whose effects are its own

    @property
    def fixed_effects(self) -> list[Group]:
        """The terms with very many columns."""
        return [group for group in self.groups if len(group) >= MOST_LEVELS and group[0] not in self.lagged]


@dataclass(frozen=True)
class NaturalSpline:
    """Cubic splines with these `heights` at the knots, one for each column. Beyond the end knots they are lines."""

    knots: Floats
    heights: Floats
    is_cyclic: bool = False  # then the ends join instead

    @classmethod
    def basis(cls, knots: Floats) -> NaturalSpline:
        """Return splines that span all the others on these knots."""
        return cls(knots, np.eye(len(knots)))

    @classmethod
    def cyclic_basis(cls, knots: Floats) -> NaturalSpline:
        """Return splines that span those whose two ends join smoothly."""
        return cls(knots, np.eye(len(knots) - 1)[np.r_[: len(knots) - 1, 0]], True)

    @cached_property
    def _basis(self) -> SplineBasis:
        return SplineBasis(self._place(self.knots))

    @cached_property
    def coefficients(self) -> Floats:
        """The B-spline coefficients, which the heights and one condition for each end settle."""
        basis, widths = self._basis, np.diff(self._basis.knots)
        slopes = SplinePoints(basis.pieces, np.array([1, len(widths)]), np.array([0.0, widths[-1]])).derivative()
        bends = slopes.derivative().design().T
        ends = np.vstack([np.diff(slopes.design()).T, np.diff(bends, axis=0)]) if self.is_cyclic else bends
        conditions = np.vstack([basis.at(basis.knots).design().T, ends / np.abs(ends).max(axis=1, keepdims=True)])
        return np.linalg.inv(conditions)[:, :-2] @ self.heights

    def _place(self, u: Floats) -> Floats:
        # On knots of range one, since a cubic's coefficients can overflow in the data's units.
        return (u - self.knots[0]) / self.span

    @property
    def span(self) -> float:
        """The range of the knots."""
        return float(self.knots[-1] - self.knots[0])

    def _of(self, points: SplinePoints) -> Floats:
        return points.curve(self.coefficients)[0] if self.heights.ndim == 1 else points.design().T @ self.coefficients

    def value(self, u: Floats) -> Floats:
        """Return a row for each u."""
        return self._of(self._basis.at(self._place(u)))

    def slope(self, u: Floats) -> Floats:
        """Return the derivative likewise."""
        return self._of(self._basis.at(self._place(u)).derivative()) / self.span

    def index(self, beta: Floats, centre: Floats) -> Line:
        """Return Xβ, on the scale of `curves`."""
        return Line(np.flatnonzero(beta), beta[beta != 0] / self.span, float(centre @ beta - self.knots[0]) / self.span)

    def curves(self, index: Line, is_step: bool = False) -> list[Curve]:
        """Return the splines as functions of an `index`."""
        cubics = map(self._basis.cubics, np.atleast_2d(self.coefficients.T))
        return [Curve(index, self._basis.knots, each, is_step) for each in cubics]


def dictionary_of(
    model: Model, rows: Rows, layout: Layout, n: float, scores: Callable[[], Floats], additive: Collection[int] = ()
) -> Dictionary:
    """Choose the features for a fit to data that say as much as `n` independent rows, from a sample of the rows.

    Among very many terms, the rows' `scores` choose which get curves, and the fit which get products. Given some
    `additive` columns, it is the dictionary of a partially linear model, which those columns enter only as lines.
    """
    X, shares, large = rows.X, shares_of(rows), layout.fixed_effects
    centre = np.where(ranges(X) > 0, shares @ X, X[0])
    values = {group: np.asarray(X[:, group]) - centre[[*group]] for group in layout.groups if group not in large}
    lines = {group: each for group in values if (each := _whitened(group, values[group], shares))}
    terms = [term for term in model.terms if np.ptp(X @ term.beta) > 0]

    # The model's own features, and how much of its variance each group of columns has.
    slopes = np.zeros(X.shape[1]) if model.linear is None else model.linear
    importance = {group: float(shares @ (values[group] @ slopes[[*group]]) ** 2) for group in lines}
    curved: list[Feature] = []
    for term in terms:
        used = [group for group in lines if term.beta[[*group]].any()]
        features, steepness = _derivatives_of(
            term, [f for group in used for f in lines[group]], rows, centre, layout, n
        )
        for group in used:
            importance[group] += float(shares @ (values[group] @ (steepness * term.beta[[*group]])) ** 2)
        curved += [] if additive and term.is_index else features
    in_curves = Dictionary(centre, tuple(curved)).bent.union(layout.signed)
    in_curves -= {k for term in terms if term.by for k in term.by.columns}
    linear = [group for group in lines if slopes[[*group]].any() or in_curves.isdisjoint(group)]
    features = [Feature(Kind.LINEAR, line) for group in linear for line in lines[group]]
    features += sorted(curved, key=lambda feature: feature.kind)

    # A line for each group of an index. In a cyclic column, a line or a product would not join up.
    for_all_rows = [t for t in terms if (t.by is None or t.by.is_level) and not (additive and t.is_index)]
    has_curve = {int(np.abs(t.beta).argmax()) for t in for_all_rows if np.count_nonzero(t.beta) == 1}.union(
        layout.cycles
    )
    in_index = [group for group in lines if group not in linear and has_curve.isdisjoint(group)]
    features += [Feature(Kind.LINE, line, ONE, (group,)) for group in in_index for line in lines[group]]

    # A curve for each column with more than two values.
    mains = [g for g in layout.mains if g in lines and g[0] not in layout.cycles and set(g).isdisjoint(additive)]
    single = {group[0]: np.ascontiguousarray(X[:, group[0]]) for group in mains if len(group) == 1}
    bending = [k for k, x in single.items() if ((x.min() < x) & (x < x.max())).any()]
    derived, concurved = _functions_of(rows, bending)
    wanted = [k for k in bending if k not in derived | has_curve]
    if len(wanted) > MOST_CURVES:
        weighted_scores = shares * scores()
        wanted.sort(key=lambda k: -_curvature_score(single[k], shares, weighted_scores))
    for k in wanted[:MOST_CURVES]:
        features += _bends(1.0 * (np.arange(X.shape[1]) == k), single[k], rows, centre, n)
    for term in terms if additive else ():  # a curve of dummies could pass for their product
        if np.count_nonzero(beta := term.beta * np.isin(np.arange(X.shape[1]), bending)) > 1:
            features += _bends(beta, project(X, beta), rows, centre, n)

    mains = sorted((group for group in mains if derived.isdisjoint(group)), key=lambda group: -importance[group])
    features += _products(mains, lines, min(MOST_PRODUCTS, n / _ROWS_A_PRODUCT))
    fixed = np.array([k for group in large for k in group], dtype=np.int64)
    squares = gram(X[:, fixed].T, np.sqrt(shares)).diagonal()
    return Dictionary(
        centre,
        tuple(features),
        fixed,
        np.sqrt(np.where(squares > 0, squares, 1.0)),
        frozenset(concurved),
        {k: _spacing(single[k], shares) for k in bending if k not in concurved and _has_few_values(single[k])},
        _SCREENED * len(wanted[MOST_CURVES:]),
        frozenset(k for k in layout.signed if not any(term.beta[k] for term in terms)),
    )


def without_spanned(dictionary: Dictionary, squares: Floats, in_part: bool = False) -> Dictionary:
    """Leave out the curves and products that the model has as columns already: wholly, or even `in_part`."""
    lines, others = np.isin(dictionary.kinds, (Kind.LINEAR, Kind.LINE)), dictionary.kinds >= Kind.CURVE
    if not others.any():
        return dictionary
    crossed = squares[lines][:, others]
    unexplained = squares[others][:, others] - crossed.T @ solve(squares[lines][:, lines], crossed)
    first, dropped = int(others.argmax()), set[int]()
    for (kind, _), places in dictionary.places_by_terms.items():
        if kind >= Kind.CURVE:
            block = np.ix_(*[np.subtract(places, first)] * 2)
            is_spanned = symmetric_axes(unexplained[block])[0] <= _NO_VARIANCE * squares.diagonal()[places].max()
            dropped.update(places if (is_spanned.any() if in_part else is_spanned.all()) else ())
    return dictionary.without(dropped)


def _whitened(group: Group, centred: Floats, shares: Floats) -> list[Line]:
    """Recode a term, so that its units and its baseline cannot matter."""
    return [Line(np.array(group), beta) for beta in _whitening(gram(centred.T, np.sqrt(shares))).T]


def _derivatives_of(
    term: Term, lines: Sequence[Line], rows: Rows, centre: Floats, layout: Layout, n: float
) -> tuple[list[Feature], float]:
    """Return the features that reshape a term's link and turn its direction, and the link's root mean square slope."""
    X, shares, served = rows.X, shares_of(rows), served_by(term, rows)
    link = smoothed(term, served, n, None if term.is_index else layout.cycles.get(int(term.beta.argmax())))
    basis = (NaturalSpline.cyclic_basis if link.is_cyclic else NaturalSpline.basis)(link.knots)
    values, masses = _tally(served.X @ term.beta, shares_of(served))
    design = basis.value(values)
    centred = scipy.linalg.null_space((masses @ design)[None])
    whitened = basis.heights @ centred @ _whitening(gram(centred.T @ design.T, np.sqrt(masses)))

    index, kind, multiplier = link.index(term.beta, centre), Kind.INDEX if term.is_index else Kind.SMOOTH, ONE
    if (by := term.by) is not None:
        size, beta = float(np.sqrt(shares @ by.of(X) ** 2)) or 1.0, by.slopes(X.shape[1])
        multiplier = Line(np.flatnonzero(beta), beta[beta != 0] / size, (by.is_baseline + float(centre @ beta)) / size)
    features = [Feature(kind, curve, multiplier) for curve in replace(basis, heights=whitened).curves(index)]
    steepness = float(scipy.linalg.norm(np.sqrt(shares) * link.slope(X @ term.beta)))  # which cannot overflow
    if len(index.columns) > 1 and steepness > 0:
        (curve,) = replace(link, heights=link.heights / steepness / link.span).curves(index)
        features += [Feature(kind, line, curve.derivative) for line in lines]
    return features, steepness


def _bends(beta: Floats, x: Floats, rows: Rows, centre: Floats, n: float) -> list[Feature]:
    """Return splines of x = Xβ that are uncorrelated with it.

    Their slopes count towards their size, so that the prior is tightest on those whose slopes the rows say least about.
    Between few or uneven values there is no slope to find, so they only allow for the bend; the effect is a line's.
    """
    values, masses = _tally(x, shares := shares_of(rows))
    steps = np.count_nonzero(beta) == 1 and len(values) <= _MOST_GRID_VALUES and not _spacing(x, shares)
    knots = values if steps and len(values) <= _FEW_VALUES else knots_of(x, rows.weights, knot_count(n), _OUTER_SHARE)
    basis = NaturalSpline.basis(knots)
    design, slopes = basis.value(values), basis.slope(values)
    bent = scipy.linalg.null_space(np.array([masses, masses * (values - masses @ values) / np.ptp(values)]) @ design)
    squares = gram(design.T, np.sqrt(masses))
    squares += 0.0 if steps else gram(slopes.T, np.sqrt(masses * _variance(values, masses)))
    index = basis.index(beta, centre)
    curves = NaturalSpline(knots, bent @ _whitening(bent.T @ squares @ bent)).curves(index, bool(steps))
    return [Feature(Kind.CURVE, curve, ONE, (tuple(index.columns.tolist()),)) for curve in curves]


def _products(groups: Sequence[Group], lines: Mapping[Group, list[Line]], room: float) -> list[Feature]:
    """Multiply each term by the earlier ones, for as long as there is room."""
    products: list[Feature] = []
    for k, group in enumerate(groups):
        earlier = [(other, line) for other in groups[:k] for line in lines[other]]
        if len(products) + len(earlier) * len(lines[group]) > room:
            break
        products += [Feature(Kind.PRODUCT, a, b, (other, group)) for b in lines[group] for other, a in earlier]
    return products


def knot_count(n: float) -> int:
    """Return how many knots a spline of one column gets."""
    return int(np.clip(round(n**_KNOT_RATE), 3, MOST_KNOTS))


def knots_of(u: Floats, weights: Floats | None, count: int, outer_share: float = 0.0) -> Floats:
    """Return up to `count` quantiles, which ignore the sign of u. Where ties merge them, distinct values count more."""
    levels = np.linspace(outer_share, 1 - outer_share, count)
    apart = _NO_VARIANCE * float(np.ptp(u))
    knots = _distinct(Distribution(u, weights).quantiles(levels), apart)
    if len(knots) == count:
        return knots
    places = np.unique(np.round((u - np.mean(u[[u.argmin(), u.argmax()]])) / apart), return_inverse=True)[1]
    sizes, values = np.bincount(places, weights), _means_by(places, u)
    capped = np.minimum(sizes, (sizes.sum() - sizes.max()) / count)
    return values if len(values) <= count else _distinct(Distribution(values, capped).quantiles(levels), apart)


def _means_by(places: Ints, x: Floats) -> Floats:
    return np.bincount(places, x) / np.bincount(places)


def _distinct(knots: Floats, apart: float) -> Floats:
    return knots[np.append(True, np.diff(knots) > apart)]


def served_by(term: Term, rows: Rows) -> Rows:
    """Return the rows that a curve bears on."""
    if term.by is None:
        return rows
    served = rows.take(np.flatnonzero(term.by.of(rows.X)))
    return served if len(served) and np.ptp(served.X @ term.beta) else rows


def smoothed(term: Term, rows: Rows, n: float, cycle: tuple[float, float] | None = None) -> NaturalSpline:
    """Return the spline nearest to a link, with one more degree of freedom than the link."""
    u = rows.X @ term.beta
    count = max(round(term.df) + 1, knot_count(n) - 1)
    if cycle is None:
        basis = NaturalSpline.basis(knots_of(u, rows.weights, count))
    else:
        basis = NaturalSpline.cyclic_basis(np.linspace(cycle[0], cycle[1], min(count, len(np.unique(u))) + 1))
    values, masses = _tally(u, shares_of(rows))
    design = basis.value(values)
    weighted = design.T * masses
    return replace(basis, heights=basis.heights @ solve(weighted @ design, weighted @ term.link.value(values)))


def _tally(x: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return the distinct values, or the means of bins of them, and their shares of the rows."""
    values, places = np.unique(x, return_inverse=True)
    if len(values) > _BINS:
        places = places * _BINS // len(values)
        values = _means_by(places, x)
    return values, np.bincount(places, shares).astype(np.float64)


def _has_few_values(x: Floats) -> bool:
    return all(len(np.unique(part)) <= _MOST_GRID_VALUES for part in (x[:_SORTED_ROWS], x))  # the first spares a sort


def _spacing(x: Floats, shares: Floats) -> float:
    """Return the usual gap between a column's few values, if they are even enough to stand for a slope; else 0."""
    values, masses = _tally(x, shares)
    gaps = np.diff(values)
    gap = float(Distribution(gaps, masses[1:] + masses[:-1]).quantiles([0.5])[0])
    below = masses[: gaps.argmax() + 1].sum()
    is_even = gaps.max() <= gaps.sum() / 2 or min(below, 1 - below) <= _MOST_ISOLATED
    return gap if len(values) > _FEW_VALUES and is_even else 0.0


def _curvature_score(x: Floats, shares: Floats, scores: Floats) -> float:
    """Return what the square and the cube of a column explain of the weighted scores, beyond its line."""
    z = ((x - shares @ x) / np.sqrt(_variance(x, shares))).clip(-_FAR, _FAR)
    powers = np.array([np.ones(len(z)), z, z * z, z * z * z])
    squares, totals = (powers * shares) @ powers.T, powers @ scores
    return float(totals @ solve(squares, totals, _NO_VARIANCE) - totals[:2] @ solve(squares[:2, :2], totals[:2]))


def shares_of(rows: Rows) -> Floats:
    """Return the weights, with sum one."""
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    return weights / weights.sum()


def _variance(values: Floats, shares: Floats) -> float:
    return float(shares @ (values - shares @ values) ** 2)


def _whitening(squares: Floats) -> Floats:
    """Return the matrix that turns these covariances into the identity. Dependent variables get no column."""
    scale = np.sqrt(np.where(squares.diagonal() > 0, squares.diagonal(), 1.0))
    variances, axes = symmetric_axes(squares / np.outer(scale, scale))
    kept = variances > _NO_VARIANCE
    return axes[:, kept] / np.sqrt(variances[kept]) / scale[:, None]


def _functions_of(rows: Rows, columns: list[int]) -> tuple[set[int], set[int]]:
    """Find the columns that are functions of another, as x² is of x; and those together with the others.

    Along rows sorted by x, such a column sweeps through its ranks only a few times. Of two that are functions of each
    other, the more skewed is taken as derived.
    """
    if len(columns) < 2:
        return set(), set()
    X = np.asarray(rows.thinned(_SORTED_ROWS).X[:, columns])
    ranks = np.column_stack([midranks(x) for x in X.T])
    ranks = (ranks - ranks.min(axis=0)) / np.where(np.ptp(ranks, axis=0) > 0, np.ptp(ranks, axis=0), np.nan)
    # Ties are broken alike whatever the order of the rows, and not along any column.
    shuffled = np.sin(len(X) * np.nansum(ranks, axis=1))
    sweeps = np.array([np.abs(np.diff(ranks[np.lexsort((shuffled, x))], axis=0)).sum(axis=0) for x in X.T])
    follows = (sweeps <= _MOST_SWEEPS) & ~np.eye(len(columns), dtype=bool)  # [i, j]: j is a function of i
    skew = np.abs(((X - X.mean(axis=0)) ** 3).mean(axis=0)) / np.maximum(X.std(axis=0), 1e-100) ** 3
    rank = skew.argsort().argsort()
    derived = (follows & (~follows.T | (rank[:, None] < rank))).any(axis=0)
    return set(np.compress(derived, columns).tolist()), set(
        np.compress((follows | follows.T).any(axis=0), columns).tolist()
    )
