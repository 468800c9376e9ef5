"""Whether a design can be fitted at all, and the warnings about its columns, outliers and clusters."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from pysiqr._engine.rows import Blocks, Rows, ways_of
from pysiqr._engine.structure import Structure
from pysiqr._inference.effects.dictionary import MOST_LEVELS
from pysiqr._inputs.arguments import check_size
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.column_map import ColumnMap
from pysiqr._inputs.design import Design
from pysiqr._inputs.messages import abridged, listing
from pysiqr._numerics.arrays import Floats, Ints, spread_positions, tangent_basis
from pysiqr._numerics.moments import NEARLY_SINGULAR, Moments
from pysiqr._numerics.response import SHARED_ROWS, Response
from pysiqr.exceptions import (
    CollinearityWarning,
    ExtremeQuantileWarning,
    IdentificationWarning,
    OutlierWarning,
    StandardErrorWarning,
    Warnings,
)

# A value is an outlier when it lies this many sd from the other rows, and holds this share of the variance.
OUTLIER_SDS, OUTLIER_SHARE = 7.0, 1 / 3
# Codes such as 997 to 999 take at most 3% of a column's range and 15% of its rows. The rest span a quarter of it.
_CODE_SPAN, _CODED_SHARE, _REST_SPAN = 0.03, 0.15, 0.25
RARE_ROWS = 4  # a level with no more rows has no usable standard error
_LEAST_TAIL_ROWS = 5  # expected beyond a quantile
_CONSTANT_ULPS = 4  # a column whose range is this many units in the last place is constant
_HUGE, _TINY = 1e100, 1e-100  # between these, sums of squares and their products stay finite
_EXACT_LOADING = 1e-5  # a column with a larger loading takes part in an exact dependence
_NEAR_LOADING = 0.1  # and in a near one, if its loading is over this share of the largest
_NAMED_COLUMNS, _NAMED_LEVELS, _NAMED_OUTLIERS = 20, 10, 5  # the most that a message lists
_EXAMINED_ROWS = 20_000
# Clusters are too unequal if they count as fewer equal ones than this, and than their number over _UNEQUAL.
_FEWEST_EFFECTIVE, _UNEQUAL = 10, 3
_CONFINED = 3  # a dummy whose value occurs in no more clusters has no usable standard error
_NAMED_DUMMIES = 5  # the most that a message lists


def _redundant_columns(moments: Moments, coding: Coding, candidates: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the `candidates` that are constant, and those that depend on earlier ones. Raise if none can be fitted.

    A smooth term's column counts as earlier than all others, since its curve is more than they could replace.
    Fixed effects are earlier still.
    """
    check_size(moments.n, len(candidates))
    magnitude, span = np.maximum(np.abs(moments.low), np.abs(moments.high)), moments.high - moments.low
    is_constant = span <= _CONSTANT_ULPS * np.spacing(magnitude)
    if is_constant[-1]:
        _refuse_constant_response(coding)
    if (extreme := ~is_constant & ((magnitude > _HUGE) | (span < _TINY))).any():
        named = _columns(np.array([*candidates, coding.p])[extreme], coding)
        raise ValueError(f"The values of {named} are too large or too small to square. Rescale them.")
    constant = [k for k, flat in zip(candidates, is_constant, strict=False) if flat]
    varying = [k for k in candidates if k not in constant]
    if not varying:
        return constant, []
    null = (moments.select(np.flatnonzero(~is_constant[:-1]).tolist()) if constant else moments).dependences()
    dependent, fixed = [], coding.fixed_columns
    for place in sorted(
        range(len(varying)), key=lambda j: (varying[j] in fixed, varying[j] in coding.structure.smooths, -j)
    ):
        if np.linalg.norm(null[place]) > _EXACT_LOADING:  # go on with the dependences that do without this column
            null = tangent_basis(null[place] / np.linalg.norm(null[place]), null)
            dependent.append(varying[place])
    return constant, sorted(dependent)


def find_left_out(
    moments: Moments, coding: Coding, candidates: Sequence[int], refuse: bool = False
) -> tuple[ColumnMap, Warnings]:
    """Leave out the redundant `candidates`, with a warning. Raise if told to, or if an index has no other columns.

    The `moments` are those of the `candidates` alone.
    """
    constant, dependent = _redundant_columns(moments, coding, candidates)
    if not (constant or dependent):
        return ColumnMap.without(coding, ()), ()
    causes = {f"constant{_within(coding)}": constant, "linearly dependent on other columns (collinear)": dependent}
    found = "; and as ".join(f"{cause}: {_columns(columns, coding)}" for cause, columns in causes.items() if columns)
    if any(set(index) <= {*constant, *dependent} for index in coding.structure.indices or coding.structure.terms[:1]):
        raise ValueError(f"An index has no column left once these are removed as {found}. Check the columns.")
    if refuse:
        raise ValueError(
            f'As in R, method="r" needs these removed, as {found}. The link absorbs the intercept, so of a full set '
            "of dummies leave one out. The other methods leave such columns out by themselves."
        )
    warning = CollinearityWarning(f"Left out as {found}. Their coefficients are 0, and their effects undefined.")
    return ColumnMap.without(coding, sorted(constant + dependent)), (warning,)


def soundness_warnings(moments: Moments, coding: Coding, find_row: Callable[[int, float], Any]) -> Warnings:
    """Warn of near dependence, of an index of dummies, and of outliers.

    ``find_row(column, value)`` returns the label of the first row that holds the value.
    """
    fitted = coding.structure.fitted_columns
    if len(fitted) < coding.p:  # offsets come last, and may be anything
        moments, coding = moments.select(fitted), replace(coding, p=len(fitted))
    vectors = moments.dependences(NEARLY_SINGULAR)
    warnings: Warnings = ()
    if vectors.size:
        involved = np.flatnonzero(np.abs(vectors[:, 0]) > _NEAR_LOADING * np.abs(vectors[:, 0]).max())
        message = (
            f"Nearly dependent columns: {_columns(involved, coding)}. Their coefficients are unstable; remove one."
        )
        warnings += (CollinearityWarning(message),)
    if any(len(index) > 1 and moments.two_valued[list(index)].all() for index in coding.structure.indices):
        message = (
            "The index's columns are all discrete, with two values each, and those alone do not identify β: many "
            "directions order the rows alike. The fitted values and effects() hold, so read those."
        )
        warnings += (IdentificationWarning(message),)
    return warnings + _outliers(moments, coding, find_row)


def _refuse_constant_response(coding: Coding) -> NoReturn:
    raise ValueError(
        f"There is nothing to fit: {coding.describe(coding.p)} is constant{_within(coding)}. Check the response."
    )


def _within(coding: Coding) -> str:
    """Name any absorbed factor, within whose levels the columns were compared."""
    formula, units = coding.formula, coding.structure.units
    names = [name for name, term in formula.fixed_effects.items() if units in formula.groups[term]] if formula else []
    return "".join(f" within each level of {name}" for name in names)


def _columns(positions: Iterable[int], coding: Coding) -> str:
    return abridged([coding.describe(k) for k in positions], _NAMED_COLUMNS, ", ")


def _outliers(moments: Moments, coding: Coding, find_row: Callable[[int, float], Any]) -> Warnings:
    n, mean, low, high = moments.n, moments.mean[:-1], moments.low[:-1], moments.high[:-1]
    squares = np.diag(moments.scatter)[:-1]
    farthest = np.where(high - mean > mean - low, high, low)
    contribution = (farthest - mean) ** 2 * n / (n - 1)
    far = contribution > OUTLIER_SDS**2 * (squares - contribution) / (n - 2)
    outlying = far & (contribution > OUTLIER_SHARE * squares) & ~moments.two_valued
    found = [
        f"row {listing([find_row(k, farthest[k])])} has {farthest[k]:.6g} in {coding.describe(k)}"
        for k in np.flatnonzero(outlying)[:_NAMED_OUTLIERS]
    ]
    message = f"Extreme values can steer the direction: {'; '.join(found)}. Check those rows, or transform the column."
    return (OutlierWarning(message),) if found else ()


def missing_value_codes(blocks: Blocks, moments: Moments, coding: Coding) -> Warnings:
    """Warn of a few rows that share an extreme far from all others, as a code such as 999 for "unknown" does.

    That takes a pass over the rows, but only if some column's mean is so far from an extreme.
    """
    low, high, mean = moments.low[:-1], moments.high[:-1], moments.mean[:-1]
    far, near = np.where(high - mean > mean - low, [high, low], [low, high])
    is_lopsided = np.abs(mean - near) < (_REST_SPAN + _CODED_SHARE) * (high - low)
    is_dummy = moments.two_valued | ((near == 0) & (far == 1))  # the second may have some imputed values
    columns = np.intersect1d(np.flatnonzero(is_lopsided & ~is_dummy), coding.structure.fitted_columns)
    if not len(columns):
        return ()
    coded, between = blocks.total(partial(_count_far_rows, columns, near[columns], far[columns]))
    share = coded / moments.rows
    steers = share * (far - mean)[columns] ** 2 > OUTLIER_SHARE * moments.sd[columns] ** 2
    is_code = (between == 0) & (coded >= SHARED_ROWS) & (share <= _CODED_SHARE) & steers
    found = [
        f"{coding.describe(k)} has {count} rows at or near {far[k]:.6g}"
        for k, count in zip(columns[is_code][:_NAMED_OUTLIERS], coded[is_code], strict=False)
    ]
    message = (
        f"Extreme values can steer the fit: {'; '.join(found)}, far from all others. If that is a code for a missing "
        "value, replace it by NaN; otherwise transform the column."
    )
    return (OutlierWarning(message),) if found else ()


def _count_far_rows(columns: Ints, near: Floats, far: Floats, block: Rows) -> Ints:
    """Count, for each column, the rows at its `far` end and those in the gap before them."""
    places = (np.asarray(block.X[:, columns]) - near) / (far - near)
    coded = np.count_nonzero(places > 1 - _CODE_SPAN, axis=0)
    return np.array([coded, np.count_nonzero(places > _REST_SPAN, axis=0) - coded])


def rare_levels(moments: Moments, coding: Coding) -> Warnings:
    """Warn of a dummy's value, or a factor's baseline, that has too few rows for a standard error."""
    n, span = moments.n, moments.high - moments.low
    high_rows = np.round(n * (moments.mean - moments.low) / np.where(span > 0, span, 1.0))
    dummies = np.intersect1d(np.flatnonzero(moments.two_valued), coding.structure.fitted_columns)
    linear = set(coding.structure.linear)
    # Nobody reads fixed effects, and β does not depend on their errors.
    absorbed = {k for group in coding.groups if len(group) >= MOST_LEVELS and linear.issuperset(group) for k in group}
    counts = {coding.describe(int(k)): min(high_rows[k], n - high_rows[k]) for k in dummies if k not in absorbed}
    for group in coding.groups:
        if len(group) > 1 and absorbed.isdisjoint(group) and moments.are_levels(group):
            counts[f"the baseline level of {_columns(np.array(group), coding)}"] = n - high_rows[list(group)].sum()
    rare = [f"{name} ({count:.0f})" for name, count in counts.items() if count <= RARE_ROWS]
    message = (
        f"Some levels have very few rows: {abridged(rare, _NAMED_LEVELS)}. Their standard "
        "errors, and any that depend on them, are unreliable. Merge rare levels."
    )
    return (StandardErrorWarning(message),) if rare else ()


def tail_warnings(tau: float, n: int) -> Warnings:
    """Warn when fewer than five rows are expected beyond the quantile."""
    expected = n * min(tau, 1 - tau)
    message = (
        f"Only {expected:.2g} of {n} rows are expected beyond the {tau:g} quantile, too few to place it. "
        "Use a tau nearer 0.5, or more rows."
    )
    too_few = expected < _LEAST_TAIL_ROWS and not math.isclose(expected, _LEAST_TAIL_ROWS)  # 50 * (1 - 0.9) < 5
    return (ExtremeQuantileWarning(message),) if too_few else ()


def check_range(low: float, high: float, response: Response) -> None:
    """Raise if y is outside its family's range."""
    if response == "logit" and (low < 0 or high > 1):
        raise ValueError(
            f'family="binomial" needs y between 0 and 1, but it runs from {low:g} to {high:g}. Code the outcomes '
            "as 0 and 1; for successes out of several trials, give their share, and the trials as sample_weight."
        )
    if response == "log" and low < 0:
        raise ValueError(
            f'family="poisson" needs y of zero or more, but it goes down to {low:g}. Use family="gaussian".'
        )


def check_selectable(design: Design, structure: Structure) -> None:
    """Refuse what selection cannot start from. Its columns may be constant, dependent or more than the rows."""
    if len(structure.indices) != 1:
        raise ValueError(
            f"select=True chooses the columns of one index, but the model has {len(structure.indices)}. "
            "Write one index()."
        )
    if any(options.by for options in structure.smooth_options):
        raise ValueError("select=True cannot search beside a smooth term with by. Select without it, then add it.")
    check_size(design.count, len(structure.linear) + len(structure.smooths) + 1)
    design.require_finite()
    if np.ptp(design.y) == 0:
        _refuse_constant_response(design.coding)
    candidates = sorted(set(structure.indices[0]) - set(structure.linear))
    if not np.ptp(np.asarray(design.X), axis=0)[candidates].any():
        raise ValueError("Every column of the index is constant, so there is nothing to select. Check the columns.")
    check_range(float(design.y.min()), float(design.y.max()), structure.response)


def cluster_warnings(blocks: Blocks, moments: Moments, coding: Coding) -> Warnings:
    """Warn where a few clusters carry the whole fit, or a dummy. The fit absorbs their noise, so no score shows it."""
    rows = blocks.take(spread_positions(moments.rows, _EXAMINED_ROWS))
    assert rows.clusters is not None
    sizes = np.bincount(rows.clusters, rows.weights)
    shares = sizes / sizes.sum()
    count, effective = np.count_nonzero(sizes), 1 / (shares @ shares)
    problems = []
    if effective < min(_FEWEST_EFFECTIVE, count / _UNEQUAL):
        problems.append(
            f"The clusters differ so much in size that they count as about {effective:.0f}; the largest is "
            f"{shares.max():.0%} of the data. Standard errors can be far too small. Use smaller clusters, if you can."
        )
    dummies = set(np.flatnonzero(moments.two_valued).tolist()) & set(coding.structure.fitted_columns)
    terms = [group for group in coding.groups if dummies.issuperset(group) and not _are_fixed_effects(rows, group)]
    confined = [coding.describe(k) for group in terms for k in group if count > _CONFINED and _is_confined(rows, k)]
    if confined:
        named = abridged(confined, _NAMED_DUMMIES)
        problems.append(
            f"Some dummies take one of their values in at most {_CONFINED} clusters: {named}. The noise of those "
            "cannot be told from their effects, which get no interval or p-value. Use them only as controls, or merge "
            "levels."
        )
    return tuple(map(StandardErrorWarning, problems))


def _are_fixed_effects(rows: Rows, dummies: tuple[int, ...]) -> bool:
    """Tell whether some dummies give most clusters a level of their own. Nobody reads their effects."""
    assert rows.clusters is not None
    if len(dummies) <= _CONFINED:
        return False
    levels = rows.X[:, dummies] @ np.arange(1, len(dummies) + 1)
    return any(len(np.unique(levels)) > len(np.unique(way)) / 2 for way in ways_of(rows.clusters, rows.cluster_ids))


def _is_confined(rows: Rows, column: int) -> bool:
    assert rows.clusters is not None
    first = rows.X[:, column] == rows.X[0, column]
    sides = rows.clusters[first], rows.clusters[~first]
    return any(len(side) > RARE_ROWS and np.count_nonzero(np.bincount(side)) <= _CONFINED for side in sides)
