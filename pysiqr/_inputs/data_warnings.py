"""Warnings about the data: dropped rows, doubtful labels, collinearity, outliers, rare levels and few clusters."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from pysiqr._engine.rows import Rows, ways_of
from pysiqr._inference.diagnostics import dummy_indices
from pysiqr._inference.effects.dictionary import MOST_LEVELS
from pysiqr._inputs import tables
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.formula.learning import tested_texts
from pysiqr._inputs.formula.model import Formula
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import abridged, listing
from pysiqr._inputs.sampling import group_kind
from pysiqr._numerics.arrays import Floats, Ints, spread_positions
from pysiqr._numerics.moments import NEARLY_SINGULAR, Moments
from pysiqr._numerics.response import SHARED_ROWS
from pysiqr.exceptions import (
    CollinearityWarning,
    ExtremeQuantileWarning,
    LevelSpellingWarning,
    MissingDataWarning,
    MissingLabelWarning,
    OutlierWarning,
    StandardErrorWarning,
    Warnings,
)

# A value is an outlier when it lies this many sd from the other rows, and holds this share of the variance.
_OUTLIER_SDS, _OUTLIER_SHARE = 7.0, 1 / 3
# Codes such as 997 to 999 take at most 3% of a column's range and 15% of its rows. The rest span a quarter of it.
_CODE_SPAN, _CODED_SHARE, _REST_SPAN = 0.03, 0.15, 0.25
_RARE_ROWS = 4  # a level with no more rows has no usable standard error
_LEAST_TAIL_ROWS = 5  # expected beyond a quantile
_NEAR_LOADING = 0.1  # a column takes part in a near dependence if its loading is over this share of the largest
_NAMED_COLUMNS, _NAMED_LEVELS, _NAMED_FAULTS = 20, 10, 5  # the most that a message lists
_EXAMINED_ROWS = 20_000
_MOST_LOST = 0.1  # the share of the rows that may be dropped without a warning
# Clusters are too unequal if their effective number is below _FEWEST_EFFECTIVE, and below 1 / _UNEQUAL of their count.
_FEWEST_EFFECTIVE, _UNEQUAL = 10, 3
_FEW_CLUSTERS = 3  # a dummy whose value occurs in no more clusters has no usable standard error
# Single letters, and genotypes such as Aa, A/a and AaBb, are told apart by case on purpose.
_CASE_MATTERS = re.compile(r"[a-z]|(?:([a-z])/?\1 ?)+", re.IGNORECASE)

Texts = dict[tuple[str, str], set[str]]  # labels, under ("extra", its key) or ("column", its name)


def summarise_partition(design: Design) -> tuple[int, Counter[str], Texts]:
    """Count the incomplete rows and each column's missing values, and collect labels that may be misspelt or mean NA.

    Of a formula's column all labels are kept if the formula tests it for one, and otherwise only codes such as NA.
    """
    formula, groups = design.coding.formula, {key: values for key, values in design.extras.items() if group_kind(key)}
    texts = {
        ("extra", key): _distinct_labels(pd.Series(x)) if x.dtype.kind in "OU" else set() for key, x in groups.items()
    }
    if formula is not None and design.table is not None:
        for name, tested in _text_columns(formula).items():
            found = _distinct_labels(design.table[formula.sources[name].name])
            texts["column", name] = {text for text in found if tested or text.strip() in tables.MISSING_CODES}
    return design.n_omitted - design.n_without_history, design.n_missing, texts


def dropped_row_warnings(n: int, omitted: int, n_missing: Counter[str]) -> Warnings:
    """Warn if many rows were `omitted` beside the n that are left."""
    if omitted <= _MOST_LOST * (given := n + omitted):
        return ()
    message = (
        f"{omitted:,} of {given:,} rows ({omitted / given:.0%}) were dropped for missing values, in "
        f"{tables.list_missing(n_missing)}. The rest may not be typical. Fill the gaps, leave out those columns, "
        'or accept the loss with na_action="omit".'
    )
    return (MissingDataWarning(message),)


def label_warnings(parts: Sequence[Texts], formula: Formula | None) -> Warnings:
    """Warn of labels that may be one label in several spellings, or a code for a missing value."""
    texts, found = {key: set[str]().union(*(part[key] for part in parts)) for key in parts[0]}, Warnings()
    for kind, labels in ((group_kind(key), labels) for (role, key), labels in texts.items() if role == "extra"):
        groups = _near_duplicate_labels(labels)
        found += _spelling_warnings(f"The {kind} have labels", groups, f"count as separate {kind}")
        found += _missing_label_warnings(f"The {kind} include", labels)
    if formula is None:
        return found
    for name, written in _text_columns(formula).items():
        found += _missing_label_warnings(f"Column {name!r} holds", texts["column", name] - written)
        groups = _near_duplicate_labels(texts["column", name] | written)
        missed = [group for group in groups if not written.isdisjoint(group) and not written.issuperset(group)]
        found += _spelling_warnings(f"Column {name!r} and the formula have values", missed, "do not match")
    levels: dict[str, Sequence[str]] = {each.label: each.levels or () for each in (formula.lhs, *formula.variables)}
    for name in formula.fixed_effects:  # with the singletons that were dropped
        variable = formula.fixed_variable(name)
        levels |= {variable.label: (), name: formula.state[variable.node.text] if formula.is_text(variable) else ()}
    for label, groups in ((label, _near_duplicate_labels(each)) for label, each in levels.items() if each):
        found += _spelling_warnings(f"The factor {label} has levels", groups, "are fitted as separate levels")
    return found


def _near_duplicate_labels(levels: Iterable[str]) -> list[list[str]]:
    """Group the levels that differ only in case, spaces, Unicode form or a final stop or comma."""
    spellings = {level: _standard_spelling(level) for level in levels}
    counts, groups = Counter(spellings.values()), dict[str, list[str]]()
    for level, spelling in spellings.items():
        if counts[spelling] > 1:
            groups.setdefault(spelling, []).append(level)
    return sorted(map(sorted, groups.values()))


def _standard_spelling(level: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", level).split())
    text = text.rstrip(".,;: ") or text
    folded = text.casefold()
    return text if folded != text and _CASE_MATTERS.fullmatch(text) else folded


def _missing_label_warnings(subject: str, labels: Iterable[str]) -> Warnings:
    """Warn of labels such as NA, which may stand for missing values."""
    codes = sorted(label for label in labels if label.strip() in tables.MISSING_CODES)
    message = (
        f"{subject} the text {listing(codes)} as a label. Some programs write that for a missing value, and Polars "
        "reads it as text. If it is missing, say so when reading the file: null_values in Polars, na_values in "
        "pandas. If it is not, rename the label."
    )
    return (MissingLabelWarning(message),) if codes else ()


def _spelling_warnings(subject: str, groups: list[list[str]], consequence: str) -> Warnings:
    """Warn of any groups from `_near_duplicate_labels`."""
    quoted = "; ".join(" and ".join(map(ascii, group)) for group in groups[:_NAMED_FAULTS])
    message = (
        f"{subject} that differ only in case, spaces, final punctuation or Unicode form: {quoted}. They "
        f"{consequence}. If they are one, spell them alike."
    )
    return (LevelSpellingWarning(message),) if groups else ()


def _distinct_labels(column: pd.Series) -> set[str]:
    return set(map(str, tables.plain_column(column).dropna().unique().tolist()))


def _text_columns(formula: Formula) -> dict[str, set[str]]:
    """Return each column of text or categories, with any texts that the formula tests it for."""
    tested = tested_texts(variable.node for variable in (formula.lhs, *formula.variables))
    return {name: tested.get(name, set()) for name, column in formula.sources.items() if column.holds_labels}


def column_warnings(source: Source, moments: Moments) -> Warnings:
    """Warn of nearly collinear columns, of outliers, of an index of dummies alone, and of codes such as 999."""
    coding, fitted = source.coding, source.coding.structure.fitted_columns
    of_fitted = moments.select(fitted) if len(fitted) < coding.p else moments  # offsets come last, and may be anything
    return (
        _collinearity_warnings(of_fitted, coding)
        + _outlier_warnings(source, of_fitted)
        + dummy_indices(source, moments, coding.structure)
        + _numeric_code_warnings(source, moments)
    )


def _collinearity_warnings(moments: Moments, coding: Coding) -> Warnings:
    if not (vectors := moments.dependences(NEARLY_SINGULAR)).size:
        return ()
    involved = np.flatnonzero(np.abs(vectors[:, 0]) > _NEAR_LOADING * np.abs(vectors[:, 0]).max())
    named = describe_columns(involved, coding)
    return (CollinearityWarning(f"Nearly dependent columns: {named}. Their coefficients are unstable; remove one."),)


def describe_columns(positions: Iterable[int], coding: Coding) -> str:
    """Name some columns for a message."""
    return abridged([coding.describe(k) for k in positions], _NAMED_COLUMNS, ", ")


def _outlier_warnings(source: Source, moments: Moments) -> Warnings:
    n, mean, low, high = moments.n, moments.mean[:-1], moments.low[:-1], moments.high[:-1]
    squares = np.diag(moments.scatter)[:-1]
    farthest = np.where(high - mean > mean - low, high, low)
    contribution = (farthest - mean) ** 2 * n / (n - 1)
    far = contribution > _OUTLIER_SDS**2 * (squares - contribution) / (n - 2)
    outlying = far & (contribution > _OUTLIER_SHARE * squares) & ~moments.two_valued
    found = [
        f"row {listing([source.label_of(k, farthest[k])])} has {farthest[k]:.6g} in {source.coding.describe(k)}"
        for k in np.flatnonzero(outlying)[:_NAMED_FAULTS]
    ]
    message = f"Extreme values can steer the direction: {'; '.join(found)}. Check those rows, or transform the column."
    return (OutlierWarning(message),) if found else ()


def _numeric_code_warnings(source: Source, moments: Moments) -> Warnings:
    """Warn of a few rows that share an extreme far from all others, as a code such as 999 for "unknown" does.

    That takes a pass over the rows, which is made only if some column's mean lies near one end of its range.
    """
    coding, low, high, mean = source.coding, moments.low[:-1], moments.high[:-1], moments.mean[:-1]
    far, near = np.where(high - mean > mean - low, [high, low], [low, high])
    is_lopsided = np.abs(mean - near) < (_REST_SPAN + _CODED_SHARE) * (high - low)
    is_dummy = moments.two_valued | ((near == 0) & (far == 1))  # the second may have some imputed values
    columns = np.intersect1d(np.flatnonzero(is_lopsided & ~is_dummy), coding.structure.fitted_columns)
    if not len(columns):
        return ()
    coded, between = source.total(partial(_count_far_rows, columns, near[columns], far[columns]))
    share = coded / moments.rows
    steers = share * (far - mean)[columns] ** 2 > _OUTLIER_SHARE * moments.sd[columns] ** 2
    is_code = (between == 0) & (coded >= SHARED_ROWS) & (share <= _CODED_SHARE) & steers
    found = [
        f"{coding.describe(k)} has {count} rows at or near {far[k]:.6g}"
        for k, count in zip(columns[is_code][:_NAMED_FAULTS], coded[is_code], strict=False)
    ]
    message = (
        f"Extreme values can steer the fit: {'; '.join(found)}, far from all others. If that is a code for a missing "
        "value, replace it by NaN; otherwise transform the column."
    )
    return (OutlierWarning(message),) if found else ()


def _count_far_rows(columns: Ints, near: Floats, far: Floats, block: Rows) -> Ints:
    """Count, for each column, the rows at its `far` end, and those between them and the bulk of the rows."""
    places = (np.asarray(block.X[:, columns]) - near) / (far - near)
    coded = np.count_nonzero(places > 1 - _CODE_SPAN, axis=0)
    return np.array([coded, np.count_nonzero(places > _REST_SPAN, axis=0) - coded])


def rare_level_warnings(moments: Moments, coding: Coding) -> Warnings:
    """Warn of a dummy's value, or a factor's baseline, that has too few rows for a standard error."""
    n, span = moments.n, moments.high - moments.low
    high_rows = np.round(n * (moments.mean - moments.low) / np.where(span > 0, span, 1.0))
    dummies = np.intersect1d(np.flatnonzero(moments.two_valued), coding.structure.fitted_columns)
    linear = set(coding.structure.linear)
    # Fixed effects are only controls, and β does not depend on their errors.
    absorbed = {k for group in coding.groups if len(group) >= MOST_LEVELS and linear.issuperset(group) for k in group}
    counts = {coding.describe(int(k)): min(high_rows[k], n - high_rows[k]) for k in dummies if k not in absorbed}
    for group in coding.groups:
        if len(group) > 1 and absorbed.isdisjoint(group) and moments.are_levels(group):
            counts[f"the baseline level of {describe_columns(np.array(group), coding)}"] = (
                n - high_rows[list(group)].sum()
            )
    rare = [f"{name} ({count:.0f})" for name, count in counts.items() if count <= _RARE_ROWS]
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


def cluster_warnings(source: Source, moments: Moments) -> Warnings:
    """Warn if a few clusters dominate the fit, or a dummy. Their residuals are then too small to show their noise."""
    coding, rows = source.coding, source.take(spread_positions(moments.rows, _EXAMINED_ROWS))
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
    confined = [
        coding.describe(k) for group in terms for k in group if count > _FEW_CLUSTERS and _is_in_few_clusters(rows, k)
    ]
    if confined:
        named = abridged(confined, _NAMED_FAULTS)
        problems.append(
            f"Some dummies take one of their values in at most {_FEW_CLUSTERS} clusters: {named}. The noise of those "
            "cannot be told from their effects, which get no interval or p-value. Use them only as controls, or merge "
            "levels."
        )
    return tuple(map(StandardErrorWarning, problems))


def _are_fixed_effects(rows: Rows, dummies: tuple[int, ...]) -> bool:
    """Tell whether some dummies give most clusters a level of their own, and so are only controls."""
    assert rows.clusters is not None
    if len(dummies) <= _FEW_CLUSTERS:
        return False
    levels = rows.X[:, dummies] @ np.arange(1, len(dummies) + 1)
    return any(len(np.unique(levels)) > len(np.unique(way)) / 2 for way in ways_of(rows.clusters, rows.cluster_ids))


def _is_in_few_clusters(rows: Rows, column: int) -> bool:
    assert rows.clusters is not None
    first = rows.X[:, column] == rows.X[0, column]
    sides = rows.clusters[first], rows.clusters[~first]
    return any(len(side) > _RARE_ROWS and np.count_nonzero(np.bincount(side)) <= _FEW_CLUSTERS for side in sides)
