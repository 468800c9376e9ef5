"""The functions on which a fit's residuals are regressed: the model's own, and those that it may have missed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import scipy

from pysiqr._engine.predictor import Component, Predictor
from pysiqr._engine.rows import Rows
from pysiqr._inference.effects.features import Axes, Curves, Features, Lines, Multiplied, NaturalSpline, Projection
from pysiqr._numerics.arrays import Floats, Ints, block_diagonal, midranks
from pysiqr._numerics.matrices import gram
from pysiqr._numerics.positive_definite import solve, symmetric_axes
from pysiqr._numerics.weighted import Distribution

Group = tuple[int, ...]  # the columns of one term
Cycles = Mapping[int, tuple[float, float]]  # the two ends of each column that is cyclic

MOST_LEVELS = 20  # a factor with more is taken for fixed effects
_KNOT_RATE, _MOST_KNOTS = 0.25, 8  # a column's spline has about n to this power knots
_FEW_VALUES = 5
_SCREENED = 2  # features of each column, in `_promise`
_OUTER_SHARE = 0.01  # of the rows lie beyond each end knot of a column's spline
_MOST_CURVES, _MOST_PRODUCTS, _ROWS_A_PRODUCT = 30, 120, 10
_MOST_GRID_VALUES, _WIDEST_GAP = 30, 0.75  # the second in standard deviations
_FAR = 3.0  # standard deviations
_NO_VARIANCE = 1e-9  # as a share of a feature's own
_SORTED_ROWS, _MOST_SWEEPS = 200, 3  # see `_functions_of`


class Kind(IntEnum):
    """What features are for. Each kind has its own prior."""

    MODEL = 0  # they move the model's own parameters
    LINE = 1
    CURVE = 2
    PRODUCT = 3


@dataclass(frozen=True)
class Entry:
    """Features, with the `terms` whose line, curve or product they are."""

    features: Features
    kind: Kind
    terms: tuple[Group, ...] = ()


@dataclass(frozen=True)
class Dictionary:
    """A constant, and then the entries' features. Those of the model come first, the linear terms at their head.

    Attributes
    ----------
    linear : int
        How many features are linear terms.
    concurved : frozenset of int
        Columns that are functions of each other, such as x and x². A curve in one could stand for the others, which
        additive modellers call concurvity.
    units : dict
        The spacing of each column whose values lie on a coarse grid, as years of school do.
    passed_over : int
        How many features of curves were left out for showing too little.
    """

    entries: tuple[Entry, ...]
    linear: int
    concurved: frozenset[int]
    units: Mapping[int, float]
    passed_over: int

    @cached_property
    def places(self) -> list[slice]:
        """Where each entry's features stand."""
        ends = np.cumsum([1, *(entry.features.size for entry in self.entries)])
        return list(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def kinds(self) -> Ints:
        """The `Kind` of each feature."""
        sizes = [entry.features.size for entry in self.entries]
        return np.repeat([Kind.MODEL, *(entry.kind for entry in self.entries)], [1, *sizes])

    @property
    def model_size(self) -> int:
        """How many features are the model's own."""
        return int(np.count_nonzero(self.kinds == Kind.MODEL))

    @cached_property
    def for_spread(self) -> np.ndarray:
        """Marks the features on which the size of the noise may depend: the links' splines, and the columns."""
        wanted = [
            entry.kind == Kind.LINE
            or (entry.kind == Kind.MODEL and isinstance(entry.features, Curves))
            or (k == 0 and 0 < self.linear < MOST_LEVELS)
            for k, entry in enumerate(self.entries)
        ]
        return np.repeat([True, *wanted], [1, *(entry.features.size for entry in self.entries)])

    def values(self, X: Floats) -> Floats:
        """Return the features, with a row for each of X."""
        values, X = np.empty((len(X), len(self.kinds)), order="F"), np.asfortranarray(X)
        values[:, 0] = 1.0
        for entry, place in zip(self.entries, self.places, strict=True):
            values[:, place] = entry.features.values(X)
        return values

    @cached_property
    def _users(self) -> dict[int, list[int]]:
        users: dict[int, list[int]] = {}
        for k, entry in enumerate(self.entries):
            for column in entry.features.columns.tolist():
                users.setdefault(column, []).append(k)
        return users

    def moved_by(self, columns: Sequence[int] | Ints) -> Iterator[tuple[Features, slice]]:
        """Yield the features that depend on any of these columns, with their places."""
        for k in sorted(set().union(*(self._users.get(column, ()) for column in np.asarray(columns).tolist()))):
            yield self.entries[k].features, self.places[k]

    @cached_property
    def bent(self) -> frozenset[int]:
        """The columns in which some feature is not linear."""
        bent = (e.features for e in self.entries if not (isinstance(e.features, Lines) and e.features.index is None))
        return frozenset(column for features in bent for column in features.columns.tolist())

    def without_concurvity(self) -> Dictionary:
        """Leave out the curves of `concurved` columns, so that each of those has an effect of its own."""
        kept = (e for e in self.entries if e.kind != Kind.CURVE or self.concurved.isdisjoint(e.terms[0]))
        return replace(self, entries=tuple(kept), concurved=frozenset())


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


def served_by(component: Component, rows: Rows) -> Rows:
    """Return the rows that a curve bears on."""
    if component.by is None:
        return rows
    own = rows.take(np.flatnonzero(component.by.of(rows.X)))
    return own if len(own) and np.ptp(own.X @ component.beta) else rows


def smoothed(component: Component, rows: Rows, n: float, cycle: tuple[float, float] | None = None) -> NaturalSpline:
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
    predictor: Predictor,
    rows: Rows,
    groups: Sequence[Group],
    mains: Sequence[Group],
    cycles: Cycles,
    n: float,
    scores: Floats,
) -> Dictionary:
    """Choose the features for a fit to rows that say as much as `n` independent ones.

    `groups` are the model's terms, and `mains` those of one variable. Among very many, the rows' `scores` choose
    which get curves, and the fit which get products.
    """
    rows = replace(rows, X=np.asfortranarray(rows.X))  # it is read by columns
    X, shares = rows.X, shares_of(rows)
    axes = {group: each for group in groups if (each := _whitened(X, group, shares)).matrix.size}
    components = [component for component in predictor.components if np.ptp(X @ component.beta) > 0]
    curved = np.any([0 * X[0], *(component.beta for component in components)], axis=0)
    slopes = 0 * X[0] if predictor.linear is None else predictor.linear
    linear = [group for group in axes if slopes[[*group]].any() or not curved[[*group]].any()]
    entries = [Entry(Lines(_joined([axes[group] for group in linear])), Kind.MODEL)] if linear else []
    importance = {group: _variance(X[:, group] @ slopes[[*group]], shares) for group in axes}
    for component in components:
        if not (own := [group for group in axes if component.beta[[*group]].any()]):
            continue
        features, steepness = _moves_of(component, _joined([axes[group] for group in own]), rows, cycles, n)
        entries += [Entry(each, Kind.MODEL) for each in features]
        for group in own:
            importance[group] += _variance(steepness * (X[:, group] @ component.beta[[*group]]), shares)

    for_all_rows = [c for c in components if c.by is None or c.by.is_level]
    alone = {int(np.abs(c.beta).argmax()) for c in for_all_rows if np.count_nonzero(c.beta) == 1}  # they have a curve
    alone |= set(cycles)  # a line or a product in those would not join up
    entries += [Entry(Lines(axes[g]), Kind.LINE, (g,)) for g in axes if g not in linear and alone.isdisjoint(g)]
    mains = [group for group in mains if len(group) < MOST_LEVELS and group in axes and group[0] not in cycles]
    single = [group[0] for group in mains if len(group) == 1]
    curves, derived, concurved, passed_over = _curves_of(single, rows, n, alone, shares * scores)
    mains = sorted((group for group in mains if derived.isdisjoint(group)), key=lambda group: -importance[group])
    products = _products(mains, axes, min(_MOST_PRODUCTS, n / _ROWS_A_PRODUCT))
    entries += curves + _not_spanned(products, list(axes.values()), X, shares)
    return Dictionary(
        tuple(entry for entry in entries if entry.features.size),
        sum(axes[group].matrix.shape[1] for group in linear),
        frozenset(concurved),
        {k: unit for k in single if k not in concurved and k not in cycles and (unit := _unit_of(X[:, k], shares))},
        _SCREENED * passed_over,
    )


def _moves_of(component: Component, axes: Axes, rows: Rows, cycles: Cycles, n: float) -> tuple[list[Features], float]:
    """Return the features that reshape a term's link and turn its direction, and the link's root mean square slope."""
    X, shares, served = rows.X, shares_of(rows), served_by(component, rows)
    index = Projection(np.flatnonzero(component.beta), component.beta[component.beta != 0])
    link = smoothed(component, served, n, None if component.is_index else cycles.get(int(index.columns[0])))
    features: list[Features] = [_link_curves(index, link, served.X, shares_of(served))]
    if (by := component.by) is not None:
        size, columns = float(np.sqrt(shares @ by.of(X) ** 2)) or 1.0, np.array(by.columns)
        factor = Projection(columns, by.slopes(X.shape[1])[columns] / size)
        features = [Multiplied(features[0], factor, by.is_baseline / size)]
    steepness = float(scipy.linalg.norm(np.sqrt(shares) * link.slope(index.value(X))))  # which cannot overflow
    if len(index.columns) > 1 and steepness > 0:
        features.append(Lines(axes, index, link=replace(link, heights=link.heights / steepness)))
    return features, steepness


def _curves_of(
    columns: list[int], rows: Rows, n: float, alone: set[int], scores: Floats
) -> tuple[list[Entry], set[int], set[int], int]:
    """Return the curves of the columns that are not `alone`, `_functions_of`, and how many were passed over."""
    bending = [k for k in columns if _bends_at_all(rows.X[:, k])]
    derived, concurved = _functions_of(rows, bending)
    wanted = [k for k in bending if k not in derived | alone]
    if len(wanted) > _MOST_CURVES:
        wanted.sort(key=lambda k: -_promise(rows.X[:, k], shares_of(rows), scores))
    curves = [Entry(_bends(rows, k, n), Kind.CURVE, ((k,),)) for k in wanted[:_MOST_CURVES]]
    return curves, derived, concurved, len(wanted[_MOST_CURVES:])


def _unit_of(x: Floats, shares: Floats) -> float:
    """Return the usual gap between a column's values, if they are few but near enough to stand for a slope; else 0."""
    if len(np.unique(x[:_SORTED_ROWS])) > _MOST_GRID_VALUES:  # which spares sorting all rows
        return 0.0
    if not _FEW_VALUES < len(values := np.unique(x)) <= _MOST_GRID_VALUES:
        return 0.0
    masses = np.bincount(values.searchsorted(x), shares).astype(np.float64)
    gap = float(Distribution(np.diff(values), masses[1:] + masses[:-1]).quantiles([0.5])[0])
    return gap if gap <= _WIDEST_GAP * np.sqrt(_variance(x, shares)) else 0.0


def _bends_at_all(x: Floats) -> bool:
    return bool(((x.min() < x) & (x < x.max())).any())


def _promise(x: Floats, shares: Floats, scores: Floats) -> float:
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


def _whitened(X: Floats, group: Group, shares: Floats) -> Axes:
    """Recode a term, so that its units and its baseline cannot matter."""
    values = X[:, group]
    centre = np.where(np.ptp(values, axis=0) > 0, shares @ values, values[0])
    return Axes(np.array(group), centre, _whitening(gram((values - centre).T, np.sqrt(shares))))


def _joined(axes: Sequence[Axes]) -> Axes:
    return Axes(
        np.concatenate([own.columns for own in axes]),
        np.concatenate([own.centre for own in axes]),
        block_diagonal([own.matrix for own in axes]),
    )


def _link_curves(index: Projection, link: NaturalSpline, X: Floats, shares: Floats) -> Curves:
    """Return whitened splines of an index."""
    basis = (NaturalSpline.cyclic_basis if link.is_cyclic else NaturalSpline.basis)(link.knots)
    design = basis.value(index.value(X))
    centred = scipy.linalg.null_space((shares @ design)[None])
    return Curves(
        index, replace(basis, heights=basis.heights @ centred @ _whitening(gram(centred.T @ design.T, np.sqrt(shares))))
    )


def _bends(rows: Rows, column: int, n: float) -> Curves:
    """Return splines of a column that are uncorrelated with it.

    Their slopes count towards their size, so that the prior is tightest on those whose slopes the rows say least about.
    Between very few values there is no slope to find, so they only allow for the bend, and the effect is a line's.
    """
    x, shares = rows.X[:, column], shares_of(rows)
    values, places = np.unique(x, return_inverse=True)
    masses, steps = np.bincount(places, shares).astype(np.float64), len(values) <= _FEW_VALUES
    knots = values if steps else knots_of(x, rows.weights, knot_count(n), _OUTER_SHARE)
    basis = NaturalSpline.basis(knots)
    design, slopes = basis.value(values), basis.slope(values)
    bent = scipy.linalg.null_space(np.array([masses, masses * (values - masses @ values) / np.ptp(values)]) @ design)
    squares = gram(design.T, np.sqrt(masses))
    squares += 0.0 if steps else gram(slopes.T, np.sqrt(masses * _variance(values, masses)))
    whitening = _whitening(bent.T @ squares @ bent)
    return Curves(Projection(np.array([column]), np.ones(1)), NaturalSpline(knots, bent @ whitening), steps)


def _functions_of(rows: Rows, columns: list[int]) -> tuple[set[int], set[int]]:
    """Find the columns that are functions of another, as x² is of x; and those together with the others.

    Along rows sorted by x, such a column sweeps through its ranks only a few times. Of two that are functions of each
    other, the more skewed is taken as derived.
    """
    X = rows.thinned(_SORTED_ROWS).X[:, columns]
    if len(columns) < 2:
        return set(), set()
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


def _products(terms: Sequence[Group], axes: dict[Group, Axes], room: float) -> list[Entry]:
    """Multiply each term by the earlier ones, for as long as there is room."""
    entries: list[Entry] = []
    for k, term in enumerate(terms):
        own = axes[term]
        more = [
            Entry(
                Lines(axes[other], Projection(own.columns, beta), float(-own.centre @ beta)),
                Kind.PRODUCT,
                (other, term),
            )
            for other in terms[:k]
            for beta in own.matrix.T
        ]
        if (size := sum(entry.features.size for entry in more)) > room:
            break
        entries, room = entries + more, room - size
    return entries


def _not_spanned(entries: list[Entry], axes: list[Axes], X: Floats, shares: Floats) -> list[Entry]:
    """Leave out products that the model has as columns already."""
    if not entries:
        return entries
    known = np.column_stack([np.ones(len(X)), _joined(axes).values(X)])
    values = np.vstack([entry.features.values(X).T for entry in entries])
    weighted = known.T * shares
    crossed, squares = weighted @ values.T, np.einsum("ij,ij,j->i", values, values, shares)
    is_new = squares - np.sum(crossed * solve(weighted @ known, crossed), axis=0) > _NO_VARIANCE * squares
    starts = np.cumsum([0, *(entry.features.size for entry in entries[:-1])])
    return [entry for entry, new in zip(entries, np.logical_or.reduceat(is_new, starts), strict=True) if new]
