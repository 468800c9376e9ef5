"""The functions on which a fit's residuals are regressed: the model's own, and those that it may have missed."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy

from pysiqr._engine.batch import Batch
from pysiqr._engine.model import Model
from pysiqr._engine.panel import Units, split_rows
from pysiqr._engine.rows import Rows
from pysiqr._engine.terms import Term
from pysiqr._inference.effects.features import (
    Curves,
    Features,
    FixedEffects,
    Lines,
    Multiplied,
    NaturalSpline,
    Points,
    Products,
    Projection,
)
from pysiqr._numerics.arrays import Floats, Ints, midranks
from pysiqr._numerics.matrices import gram, rows_of, stacked
from pysiqr._numerics.positive_definite import solve, symmetric_axes
from pysiqr._numerics.weighted import Distribution

Group = tuple[int, ...]  # the columns of one term

MOST_LEVELS = 20  # a factor with more is taken for fixed effects
_CHUNK_ROWS = 4096  # the design of so many rows stays in the cache
_KNOT_RATE, _MOST_KNOTS = 0.25, 8  # a column's spline has about n to this power knots
_FEW_VALUES = 5
_SCREENED = 2  # features of each column, in `_curvature_score`
_OUTER_SHARE = 0.01  # of the rows lie beyond each end knot of a column's spline
_MOST_CURVES, _MOST_PRODUCTS, _ROWS_A_PRODUCT = 30, 120, 10
_MOST_GRID_VALUES = 30
_MOST_ISOLATED = 0.02  # of the rows of a grid may lie across a gap of over half its range
_FAR = 3.0  # standard deviations
_NO_VARIANCE = 1e-9  # as a share of a feature's own
_SORTED_ROWS, _MOST_SWEEPS = 200, 3  # see `_functions_of`


class Kind(IntEnum):
    """What features are for. The first three are the model's own, and each of the others has its own prior."""

    LINEAR = 0  # the constant and the linear terms
    SMOOTH = 1
    INDEX = 2  # they reshape a link, or turn its direction
    LINE = 3
    CURVE = 4
    PRODUCT = 5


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
class Block:
    """Features of one kind. Those beyond the model each name the `terms` whose line, curve or product they are."""

    features: Features
    kind: Kind
    terms: Sequence[tuple[Group, ...]] = ()


@dataclass(frozen=True)
class Dictionary:
    """A constant, and then the blocks' features in the order of their kinds.

    Attributes
    ----------
    concurved : frozenset of int
        Columns that are functions of each other, such as x and x². A curve in one could stand for the others, which
        additive modellers call concurvity.
    spacings : dict
        For each column with few values, their spacing if they lie on a grid, as years of school do; otherwise 0.
    passed_over : int
        How many features of curves were left out for showing too little.
    units : int, optional
        See `Structure.units`. Each unit's mean is then taken from the features.
    bound : frozenset of int
        Columns whose weight is held at zero by its sign.
    """

    blocks: tuple[Block, ...] = ()
    concurved: frozenset[int] = frozenset()
    spacings: Mapping[int, float] = field(default_factory=dict)
    passed_over: int = 0
    units: int | None = None
    bound: frozenset[int] = frozenset()

    @cached_property
    def places(self) -> list[slice]:
        """Where each block's features stand."""
        return [slice(*ends) for ends in pairwise(np.cumsum([1, *(block.features.size for block in self.blocks)]))]

    @cached_property
    def kinds(self) -> Ints:
        """The `Kind` of each feature."""
        sizes = [block.features.size for block in self.blocks]
        return np.repeat([Kind.LINEAR, *(block.kind for block in self.blocks)], [1, *sizes])

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def model_size(self) -> int:
        """How many features are the model's own."""
        return int(np.count_nonzero(self.kinds <= Kind.INDEX))

    @cached_property
    def features_by_terms(self) -> dict[tuple[Kind, tuple[Group, ...]], list[int]]:
        """The features of each line, curve and product beyond the model."""
        found: dict[tuple[Kind, tuple[Group, ...]], list[int]] = {}
        for block, place in zip(self.blocks, self.places, strict=True):
            for k, terms in enumerate(block.terms, place.start):
                found.setdefault((block.kind, terms), []).append(k)
        return found

    @property
    def bound_lines(self) -> Ints:
        """The lines of the terms whose columns are all `bound`."""
        lines = ((terms[0], places) for (kind, terms), places in self.features_by_terms.items() if kind == Kind.LINE)
        return np.array([k for group, places in lines if self.bound.issuperset(group) for k in places], dtype=np.int64)

    @cached_property
    def for_spread(self) -> tuple[Dictionary, Ints]:
        """The features on which the size of the noise may depend, and their places: the links' splines and columns."""

        def is_wanted(block: Block) -> bool:
            if block.kind == Kind.LINEAR:
                return block.features.size < MOST_LEVELS
            return block.kind == Kind.LINE or (block.kind <= Kind.INDEX and isinstance(block.features, Curves))

        places = (np.r_[place] for block, place in zip(self.blocks, self.places, strict=True) if is_wanted(block))
        return replace(self, blocks=tuple(filter(is_wanted, self.blocks))), np.concatenate([[0], *places])

    def at(self, X: Floats, weights: Floats | None = None) -> Expansion:
        """Return the features at some rows. The `weights` serve any units' means."""
        units = None if self.units is None else Units.of(X, self.units)
        return Expansion(self, Points(X), units, np.ones(len(X)) if weights is None else weights)

    def squares(self, rows: Rows) -> Floats:
        """Return the features' mean cross-products."""
        shares, parts = shares_of(rows), split_rows(rows.X, self.units, _CHUNK_ROWS)
        squares = (gram(self.at(rows_of(rows.X, part), shares[part]).matrix, np.sqrt(shares[part])) for part in parts)
        return sum(squares, np.zeros((len(self),) * 2))

    @cached_property
    def _columns(self) -> list[set[int]]:
        return [set(block.features.columns.tolist()) for block in self.blocks]

    def moved_by(self, columns: Collection[int]) -> Iterator[tuple[Features, slice]]:
        """Yield the features that depend on any of these columns, with their places."""
        for block, place, used in zip(self.blocks, self.places, self._columns, strict=True):
            if not used.isdisjoint(columns):
                yield block.features, place

    @cached_property
    def bent(self) -> frozenset[int]:
        """The columns in which some feature is not linear."""
        pairs = zip(self.blocks, self._columns, strict=True)
        return frozenset().union(*(used for block, used in pairs if not isinstance(block.features, Lines)))

    def line_slopes(self, columns: Ints) -> Floats:
        """Return the derivatives of the lines among the features in some columns, with shape (columns, features)."""
        slopes = np.zeros((len(columns), len(self)))
        for features, place in self.moved_by(columns.tolist()):
            if isinstance(features, Lines):
                slopes[:, place] = features.gradients(columns)
        return slopes

    def without(self, dropped: Collection[int]) -> Dictionary:
        """Leave out some products, or whole curves, by the places of their features."""
        blocks, is_kept = [], ~np.isin(np.arange(len(self)), list(dropped))
        for block, place in zip(self.blocks, self.places, strict=True):
            if (kept := is_kept[place]).all():
                blocks.append(block)
            elif kept.any() and isinstance(block.features, Products):
                terms = [block.terms[k] for k in np.flatnonzero(kept).tolist()]
                blocks.append(Block(block.features.select(kept), block.kind, terms))
        return replace(self, blocks=tuple(blocks))

    def without_concurvity(self) -> Dictionary:
        """Leave out the curves of `concurved` columns, so that each of those has an effect of its own."""
        curves = (self.features_by_terms.get((Kind.CURVE, ((k,),)), ()) for k in self.concurved)
        return replace(self.without([k for curve in curves for k in curve]), concurved=frozenset())

    def without_spanned(self, squares: Floats, in_part: bool = False) -> Dictionary:
        """Leave out the curves and products that the model has as columns already: wholly, or even `in_part`."""
        lines, others = np.isin(self.kinds, (Kind.LINEAR, Kind.LINE)), self.kinds >= Kind.CURVE
        if not others.any():
            return self
        crossed = squares[lines][:, others]
        unexplained = squares[others][:, others] - crossed.T @ solve(squares[lines][:, lines], crossed)
        first, dropped = int(others.argmax()), []
        for (kind, _), places in self.features_by_terms.items():
            if kind >= Kind.CURVE:
                block = np.ix_(*[np.subtract(places, first)] * 2)
                is_spanned = symmetric_axes(unexplained[block])[0] <= _NO_VARIANCE * squares.diagonal()[places].max()
                dropped += places if (is_spanned.any() if in_part else is_spanned.all()) else []
        return self.without(dropped)


@dataclass(frozen=True)
class Expansion:
    """A dictionary's design at some rows, with shape (features, n). Its product with a vector needs no `matrix`."""

    dictionary: Dictionary
    points: Points
    units: Units | None
    weights: Floats
    __array_ufunc__ = None  # so that NumPy leaves ``array @ expansion`` to this class

    def __len__(self) -> int:
        return len(self.dictionary)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the `matrix`."""
        return len(self), len(self.weights)

    @cached_property
    def matrix(self) -> Floats:
        """The design itself, which dummies keep compact."""
        blocks = (block.features.design(self.points) for block in self.dictionary.blocks)
        design = stacked([np.ones((1, len(self.weights))), *blocks])
        return design if self.units is None else self.units.within(design, self.weights)

    def __rmatmul__(self, coefficients: Floats) -> Floats:
        if coefficients.ndim > 1 or "matrix" in vars(self):
            return coefficients @ self.matrix
        values = np.zeros(len(self.weights))
        for block, place in zip(self.dictionary.blocks, self.dictionary.places, strict=True):
            values += block.features.values(self.points, coefficients[place]) if coefficients[place].any() else 0.0
        if (units := self.units) is not None:
            values -= units.sums(units.leverages(self.weights) * values)[units.places]
        return values + coefficients[0]

    def __matmul__(self, factors: Floats) -> Floats:
        if factors.ndim > 1 or "matrix" in vars(self):
            return self.matrix @ factors
        total, units = factors.sum(), self.units
        factors = (
            factors if units is None else factors - units.leverages(self.weights) * units.sums(factors)[units.places]
        )
        return np.concatenate(
            [[total], *(block.features.sums(self.points, factors) for block in self.dictionary.blocks)]
        )


def with_matrix(batch: Batch) -> Batch:
    """Form the design of a batch whose columns are an `Expansion`."""
    return replace(batch, columns=batch.columns.matrix) if isinstance(batch.columns, Expansion) else batch


def most_features(p: int) -> int:
    """Return about how many features p columns can get."""
    return 2 * p + min(p, _MOST_CURVES) * (_MOST_KNOTS - 2) + min(p * (p - 1) // 2, _MOST_PRODUCTS)


def knot_count(n: float) -> int:
    """Return how many knots a spline of one column gets."""
    return int(np.clip(round(n**_KNOT_RATE), 3, _MOST_KNOTS))


def knots_of(u: Floats, weights: Floats | None, count: int, outer_share: float = 0.0) -> Floats:
    """Return up to `count` quantiles, which ignore the sign of u. Where ties merge them, distinct values count more."""
    levels = np.linspace(outer_share, 1 - outer_share, count)
    apart = _NO_VARIANCE * float(np.ptp(u))
    knots = _distinct(Distribution(u, weights).quantiles(levels), apart)
    if len(knots) == count:
        return knots
    values, places = np.unique(np.round((u - np.mean(u[[u.argmin(), u.argmax()]])) / apart), return_inverse=True)
    sizes = np.bincount(places, weights)
    values = np.bincount(places, u) / np.bincount(places)
    capped = np.minimum(sizes, (sizes.sum() - sizes.max()) / count)
    return values if len(values) <= count else _distinct(Distribution(values, capped).quantiles(levels), apart)


def _distinct(knots: Floats, apart: float) -> Floats:
    return knots[np.append(True, np.diff(knots) > apart)]


def served_by(component: Term, rows: Rows) -> Rows:
    """Return the rows that a curve bears on."""
    if component.by is None:
        return rows
    served = rows.take(np.flatnonzero(component.by.of(rows.X)))
    return served if len(served) and np.ptp(served.X @ component.beta) else rows


def smoothed(component: Term, rows: Rows, n: float, cycle: tuple[float, float] | None = None) -> NaturalSpline:
    """Return the spline nearest to a link, with one more degree of freedom than the link."""
    u = rows.X @ component.beta
    count = max(round(component.df) + 1, knot_count(n) - 1)
    if cycle is None:
        basis = NaturalSpline.basis(knots_of(u, rows.weights, count))
    else:
        basis = NaturalSpline.cyclic_basis(np.linspace(cycle[0], cycle[1], min(count, len(np.unique(u))) + 1))
    design = basis.value(u)
    weighted = design.T * shares_of(rows)
    return replace(basis, heights=basis.heights @ solve(weighted @ design, weighted @ component.link.value(u)))


def dictionary_of(
    predictor: Model, rows: Rows, layout: Layout, n: float, scores: Floats, additive: Collection[int] = ()
) -> Dictionary:
    """Choose the features for a fit to data that say as much as `n` independent rows, from a sample of the rows.

    Among very many terms, the rows' `scores` choose which get curves, and the fit which get products. Given some
    `additive` columns, it is the dictionary of a partially linear model, which those columns enter only as lines.
    """
    X, shares, large = rows.X, shares_of(rows), layout.fixed_effects
    lines = {g: each for g in layout.groups if g not in large and (each := _whitened(X, g, shares)).size}
    components = [component for component in predictor.terms if np.ptp(X @ component.beta) > 0]
    slopes = np.zeros(X.shape[1]) if predictor.linear is None else predictor.linear
    importance = {group: _variance(X[:, group] @ slopes[[*group]], shares) for group in lines}
    model_blocks: list[Block] = []
    for component in components:
        used = [group for group in lines if component.beta[[*group]].any()]
        blocks, steepness = _derivatives_of(component, [lines[group] for group in used], rows, layout, n)
        for group in used:
            importance[group] += _variance(steepness * (X[:, group] @ component.beta[[*group]]), shares)
        model_blocks += [] if additive and component.is_index else blocks

    curved = {k for block in model_blocks for k in block.features.columns.tolist()}.union(layout.signed)
    multipliers = {k for component in components if component.by for k in component.by.columns}
    linear = [g for g in lines if slopes[[*g]].any() or (curved - multipliers).isdisjoint(g)]
    for_all_rows = [c for c in components if (c.by is None or c.by.is_level) and not (additive and c.is_index)]
    smoothed_columns = {int(np.abs(c.beta).argmax()) for c in for_all_rows if np.count_nonzero(c.beta) == 1}
    smoothed_columns |= set(layout.cycles)  # a line or a product in those would not join up
    in_index = [group for group in lines if group not in linear and smoothed_columns.isdisjoint(group)]

    mains = [g for g in layout.mains if g in lines and g[0] not in layout.cycles and set(g).isdisjoint(additive)]
    single = {group[0]: X[:, group[0]] for group in mains if len(group) == 1}
    bending = [k for k, x in single.items() if ((x.min() < x) & (x < x.max())).any()]
    derived, concurved = _functions_of(rows, bending)
    wanted = [k for k in bending if k not in derived | smoothed_columns]
    if len(wanted) > _MOST_CURVES:
        wanted.sort(key=lambda k: -_curvature_score(single[k], shares, shares * scores))
    curves = [_curve(Projection(np.array([k]), np.ones(1)), rows, n) for k in wanted[:_MOST_CURVES]]
    for component in components if additive else ():  # a curve of dummies could pass for their product
        if np.count_nonzero(beta := component.beta * np.isin(np.arange(X.shape[1]), bending)) > 1:
            curves.append(_curve(Projection.of(beta), rows, n))
    mains = sorted((group for group in mains if derived.isdisjoint(group)), key=lambda group: -importance[group])

    blocks = [Block(_fixed_effects(X, group, shares), Kind.LINEAR) for group in large]
    blocks += [Block(Lines.joined([lines[group] for group in linear]), Kind.LINEAR)] if linear else []
    blocks += sorted(model_blocks, key=lambda block: block.kind)
    if in_index:
        terms = [(group,) for group in in_index for _ in range(lines[group].size)]
        blocks.append(Block(Lines.joined([lines[group] for group in in_index]), Kind.LINE, terms))
    blocks += curves + _products(mains, lines, min(_MOST_PRODUCTS, n / _ROWS_A_PRODUCT))
    spacings = {k: _spacing(single[k], shares) for k in bending if k not in concurved and _has_few_values(single[k])}
    passed_over = _SCREENED * len(wanted[_MOST_CURVES:])
    bound = frozenset(k for k in layout.signed if not any(component.beta[k] for component in components))
    return Dictionary(
        tuple(b for b in blocks if b.features.size), frozenset(concurved), spacings, passed_over, layout.units, bound
    )


def _derivatives_of(
    component: Term, lines: Sequence[Lines], rows: Rows, layout: Layout, n: float
) -> tuple[list[Block], float]:
    """Return the features that reshape a term's link and turn its direction, and the link's root mean square slope."""
    X, shares, served, index = rows.X, shares_of(rows), served_by(component, rows), Projection.of(component.beta)
    link = smoothed(component, served, n, None if component.is_index else layout.cycles.get(int(index.columns[0])))
    curves, kind = _link_curves(index, link, served), Kind.INDEX if component.is_index else Kind.SMOOTH
    blocks = [Block(curves, kind)]
    if (by := component.by) is not None:
        size = float(np.sqrt(shares @ by.of(X) ** 2)) or 1.0
        blocks = [Block(Multiplied(curves, Projection.of(by.slopes(X.shape[1]) / size, by.is_baseline / size)), kind)]
    steepness = float(scipy.linalg.norm(np.sqrt(shares) * link.slope(index.value(Points(X)))))  # which cannot overflow
    if len(index.columns) > 1 and lines and steepness > 0:
        blocks.append(
            Block(Multiplied(Lines.joined(lines), index, replace(link, heights=link.heights / steepness)), kind)
        )
    return blocks, steepness


def _has_few_values(x: Floats) -> bool:
    return all(len(np.unique(part)) <= _MOST_GRID_VALUES for part in (x[:_SORTED_ROWS], x))  # the first spares a sort


def _spacing(x: Floats, shares: Floats) -> float:
    """Return the usual gap between a column's few values, if they are even enough to stand for a slope; else 0."""
    values, places = np.unique(x, return_inverse=True)
    masses, gaps = np.bincount(places, shares).astype(np.float64), np.diff(values)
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


def _whitened(X: Floats, group: Group, shares: Floats) -> Lines:
    """Recode a term, so that its units and its baseline cannot matter."""
    values = np.asarray(X[:, group])
    centre = np.where(np.ptp(values, axis=0) > 0, shares @ values, values[0])
    return Lines(np.array(group), centre, _whitening(gram((values - centre).T, np.sqrt(shares))))


def _fixed_effects(X: Floats, group: Group, shares: Floats) -> FixedEffects:
    """Scale the columns of a large term to a mean square of one."""
    squares = gram(X[:, group].T, np.sqrt(shares)).diagonal()
    return FixedEffects(np.array(group), np.zeros(len(group)), np.diag(np.where(squares > 0, squares, 1.0) ** -0.5))


def _link_curves(index: Projection, link: NaturalSpline, rows: Rows) -> Curves:
    """Return whitened splines of an index."""
    basis, shares = (NaturalSpline.cyclic_basis if link.is_cyclic else NaturalSpline.basis)(link.knots), shares_of(rows)
    design = basis.value(index.value(Points(rows.X)))
    centred = scipy.linalg.null_space((shares @ design)[None])
    whitening = _whitening(gram(centred.T @ design.T, np.sqrt(shares)))
    return Curves(index, replace(basis, heights=basis.heights @ centred @ whitening))


def _curve(index: Projection, rows: Rows, n: float) -> Block:
    """Return splines of a column, or of an index, that are uncorrelated with it.

    Their slopes count towards their size, so that the prior is tightest on those whose slopes the rows say least about.
    Between few or uneven values there is no slope to find, so they only allow for the bend; the effect is a line's.
    """
    x, shares = index.value(Points(rows.X)), shares_of(rows)
    values, places = np.unique(x, return_inverse=True)
    masses = np.bincount(places, shares).astype(np.float64)
    steps = len(index.columns) == 1 and len(values) <= _MOST_GRID_VALUES and not _spacing(x, shares)
    knots = values if steps and len(values) <= _FEW_VALUES else knots_of(x, rows.weights, knot_count(n), _OUTER_SHARE)
    basis = NaturalSpline.basis(knots)
    design, slopes = basis.value(values), basis.slope(values)
    bent = scipy.linalg.null_space(np.array([masses, masses * (values - masses @ values) / np.ptp(values)]) @ design)
    squares = gram(design.T, np.sqrt(masses))
    squares += 0.0 if steps else gram(slopes.T, np.sqrt(masses * _variance(values, masses)))
    curves = Curves(index, NaturalSpline(knots, bent @ _whitening(bent.T @ squares @ bent)), steps)
    return Block(curves, Kind.CURVE, [(tuple(index.columns.tolist()),)] * curves.size)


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


def _products(terms: Sequence[Group], lines: Mapping[Group, Lines], room: float) -> list[Block]:
    """Multiply each term by the earlier ones, for as long as there is room."""
    owners: list[Group] = []  # of each line so far
    pairs: list[tuple[int, int]] = []
    for term in terms:
        more = [(i, j) for j in range(len(owners), len(owners) + lines[term].size) for i in range(len(owners))]
        if len(pairs) + len(more) > room:
            break
        owners, pairs = owners + [term] * lines[term].size, pairs + more
    if not pairs:
        return []
    products = Products(Lines.joined([lines[term] for term in dict.fromkeys(owners)]), np.array(pairs).T)
    return [Block(products, Kind.PRODUCT, [(owners[i], owners[j]) for i, j in pairs])]
