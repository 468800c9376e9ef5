"""From a `Spec` to a checked `Source`: refuse what cannot be fitted, and leave out the redundant columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NoReturn

import numpy as np

from pysiqr._engine.fitting.selection import Selection
from pysiqr._engine.losses.censoring import Censoring, candidate_splits
from pysiqr._engine.rows import Rows, WhitenedRows, fewest_clusters, parts_of
from pysiqr._engine.structure import Multiplier, Structure
from pysiqr._inference.bootstrap import Bootstrap
from pysiqr._inference.diagnostics import few_clusters
from pysiqr._inference.lags import ROWS_A_LAG
from pysiqr._inputs import data_warnings
from pysiqr._inputs.arguments import ANY_METHOD, MAX_LEVELS, ColumnLimit, check_direction, check_size
from pysiqr._inputs.blocks import ArrayBlocks, Source
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.dask.blocks import DaskBlocks
from pysiqr._inputs.data_warnings import describe_columns
from pysiqr._inputs.design import Design, read_design
from pysiqr._inputs.estimability import Aliases
from pysiqr._inputs.fixed_effects import moments_within
from pysiqr._inputs.formula.learning import MOST_DUMMIES
from pysiqr._inputs.sampling import EVENT
from pysiqr._inputs.spec import Spec
from pysiqr._inputs.tables import times_in_index
from pysiqr._inputs.variables import columns_of, labels_of
from pysiqr._numerics.arrays import Floats, tangent_basis
from pysiqr._numerics.moments import SINGULAR, Moments
from pysiqr._numerics.positive_definite import solve
from pysiqr._numerics.response import Response
from pysiqr._published.checks import start_search
from pysiqr.exceptions import CollinearityWarning, Warnings

_CONSTANT_ULPS = 4  # a column whose range is this many units in the last place is constant
_HUGE, _TINY = 1e100, 1e-100  # between these, sums of squares and their products stay finite
_EXACT_LOADING = 1e-5  # a column with a larger loading takes part in an exact dependence
_LEAST_EVENTS = 10


def read_source(spec: Spec, limit: ColumnLimit = ANY_METHOD) -> tuple[Source, Spec]:
    """Read the rows from wherever they are. Return them and the Spec, whose `weight_type` they can change."""
    source: Source
    if spec.is_on_dask:
        source = DaskBlocks(spec, limit)
    else:
        design = read_design(spec, limit)
        _check_clusters_and_lags(design, spec.lags)
        source = ArrayBlocks(design, spec.n_blocks or 1, spec.n_jobs)
    source = source.recoded(source.coding.linear()) if spec.n_indices == 0 else source
    # The count beside a binomial share is its trials. They make it precise, but they are not copies of the row.
    if spec.response == "logit" and spec.has_frequency_weights and source.total(_count_shares):
        return read_source(spec.changed(weight_type="sampling"), limit)
    return source, spec


def _count_shares(rows: Rows) -> int:
    return int(np.sum((rows.y > 0) & (rows.y < 1)))


def check_source(source: Source, spec: Spec) -> Source:
    """Refuse rows that cannot be fitted, leave out constant and collinear columns, and fill in the `Source`."""
    coding, original_design = source.coding, source.design
    start = check_direction(spec.beta_initial, "beta_initial", len(coding.structure.index_columns), coding.index_names)
    structure = structure_of(coding, spec)  # its refusals need no pass over the rows

    moments, partitions = source.inspect(data_warnings.summarise_partition)
    omitted, n_missing, texts = zip(*partitions, strict=True)
    warnings = data_warnings.label_warnings(texts, coding.formula)
    warnings += original_design.warnings if original_design else ()
    if spec.na_action != "omit":  # whoever asks for that knows that rows are dropped
        warnings = data_warnings.dropped_row_warnings(moments.rows, sum(omitted), sum(n_missing, Counter())) + warnings

    fitted, aliases = coding.structure.fitted_columns, None  # offsets may be anything
    varying = moments if structure.units is None else source.total(partial(moments_within, structure.units))
    kept, collinearity = nonredundant_columns(varying.select(fitted), coding, fitted, refuse=spec.method == "r")
    if collinearity:
        aliases = Aliases.of(coding, varying, kept)
        start = None if start is None else _start_in_kept_columns(start, moments, kept)
        coding = keep_columns(coding, kept)
        source, moments, structure = source.recoded(coding, kept), moments.select(kept), structure_of(coding, spec)

    warnings += collinearity + data_warnings.column_warnings(source, moments)
    _check_response_range(float(moments.low[-1]), float(moments.high[-1]), structure.response)
    _refuse_flat_smooths(source, moments)
    error_warnings = data_warnings.rare_level_warnings(moments, coding) if spec.se_method else ()
    if spec.se_method and spec.cluster is not None:
        error_warnings += data_warnings.cluster_warnings(source, moments)

    lags, censoring = None, None
    if source.design is not None:
        design, lags = source.design.with_lags(spec.lags)
        design, censoring = with_censoring(design, moments)
        source = source if design is source.design else source.in_memory.with_design(design)
    source.moments, source.structure, source.aliases = moments, structure, aliases
    source.original_design, source.start, source.lags, source.censoring = original_design, start, lags, censoring
    source.warnings, source.error_warnings = warnings, error_warnings
    source.dependence = spec.dependence(lags, source.sampled_ids)
    source.bootstrap = Bootstrap(spec.draw_seeds(), spec.n_jobs, source.dependence.resample)
    return source


# Which columns the model has.


def _redundant_columns(moments: Moments, coding: Coding, candidates: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the `candidates` that are constant, and those that are linear combinations of earlier ones.

    Fixed effects count as the earliest, and then the columns of smooth terms, whose curves no line could replace.
    """
    check_size(moments.n, len(candidates))
    magnitude, span = np.maximum(np.abs(moments.low), np.abs(moments.high)), moments.high - moments.low
    is_constant = span <= _CONSTANT_ULPS * np.spacing(magnitude)
    if is_constant[-1]:
        _refuse_constant_response(coding)
    if (extreme := ~is_constant & ((magnitude > _HUGE) | (span < _TINY))).any():
        named = describe_columns(np.array([*candidates, coding.p])[extreme], coding)
        raise ValueError(f"The values of {named} are too large or too small to square. Rescale them.")
    constant = [k for k, flat in zip(candidates, is_constant, strict=False) if flat]
    varying = [k for k in candidates if k not in constant]
    if not varying:
        return constant, []
    null = (moments.select(np.flatnonzero(~is_constant[:-1]).tolist()) if constant else moments).dependences()
    if not null.size:
        return constant, []
    dependent, fixed, smooth = [], coding.fixed_columns, coding.structure.smooths
    for place in sorted(range(len(varying)), key=lambda j: (varying[j] in fixed, varying[j] in smooth, -j)):
        if np.linalg.norm(null[place]) > _EXACT_LOADING:  # go on with the dependences that do without this column
            null = tangent_basis(null[place] / np.linalg.norm(null[place]), null)
            dependent.append(varying[place])
    return constant, sorted(dependent)


def nonredundant_columns(
    moments: Moments, coding: Coding, candidates: Sequence[int], refuse: bool = False
) -> tuple[list[int], Warnings]:
    """List all columns but the constant and dependent `candidates`, with a warning if there are any of those.

    With `refuse`, or if an index would lose all its columns, raise instead. The `moments` are the candidates' alone.
    """
    constant, dependent = _redundant_columns(moments, coding, candidates)
    kept = np.delete(np.arange(coding.p), constant + dependent).tolist()
    if not (constant or dependent):
        return kept, ()
    causes = {f"constant{_in_levels(coding)}": constant, "linearly dependent on other columns (collinear)": dependent}
    found = "; and as ".join(f"{cause}: {describe_columns(each, coding)}" for cause, each in causes.items() if each)
    if any(set(index) <= {*constant, *dependent} for index in coding.structure.indices or coding.structure.terms[:1]):
        raise ValueError(f"An index has no column left once these are removed as {found}. Check the columns.")
    if refuse:
        raise ValueError(
            f'As in R, method="r" needs these removed, as {found}. The link absorbs the intercept, so of a full set '
            "of dummies leave one out. The other methods leave such columns out by themselves."
        )
    warning = CollinearityWarning(f"Left out as {found}. Their coefficients are 0, and their effects undefined.")
    return kept, (warning,)


def _refuse_constant_response(coding: Coding) -> NoReturn:
    raise ValueError(
        f"There is nothing to fit: {coding.describe(coding.p)} is constant{_in_levels(coding)}. Check the response."
    )


def _in_levels(coding: Coding) -> str:
    """Return ``" within each level of g"`` for a message, if the fixed effects of g are absorbed."""
    formula, units = coding.formula, coding.structure.units
    names = [name for name, term in formula.fixed_effects.items() if units in formula.groups[term]] if formula else []
    return "".join(f" within each level of {name}" for name in names)


def keep_columns(coding: Coding, kept: list[int]) -> Coding:
    """Keep some columns, and record in the column map where results list the others. A selection has its own list."""
    if coding.column_map.has_selection:
        return coding.subset(kept)
    labels, formula, structure = labels_of(coding), coding.formula, coding.structure
    others = set(range(coding.p)).difference(kept)
    effects = {labels[k]: k for k in sorted(others)}
    if formula is not None:  # an effect belongs to a factor's level, or to a numeric variable with all its columns
        levels = {name for variable in formula.variables if variable.levels for name in variable.names}
        effects = {label: k for label, k in effects.items() if label in levels}
        for name in (name for variable in formula.variables if not variable.levels for name in variable.columns):
            if set(entered := columns_of(coding, name)) <= others:
                effects[name] = entered[0]

    def left_out_of(listed: Sequence[int], names: Sequence[Any] | None = None) -> list[tuple[int, Any]]:
        return [(place, names[place] if names else labels[k]) for place, k in enumerate(listed) if k in others]

    left_out = {
        "columns": left_out_of(range(coding.p)),
        "index": left_out_of(structure.index_columns),
        "linear": left_out_of(structure.linear, coding.linear_names),
        "effects": [(effects[label], label) for label in sorted(effects, key=effects.__getitem__)],
    }
    return replace(coding, column_map=replace(coding.column_map, left_out=left_out)).subset(kept)


def with_selection(coding: Coding, selection: Selection, kept: list[int], in_index: Collection[int]) -> Coding:
    """Keep the columns that a selection leaves, of which some stay `in_index`, and record its choice in the map."""
    p, names = len(coding.structure.index_columns), coding.index_names
    labels = [term.label for term in coding.formula.terms] if coding.formula else names or range(p)
    column_map = replace(
        coding.column_map,
        n_candidates=p,
        candidate_names=names,
        selected=tuple(k for group in selection.groups for k in coding.groups[group]),
        fitted=selection.columns,
        path=tuple((labels[step.group], step.added, float(step.criterion)) for step in selection.path),
    )
    return replace(coding, column_map=column_map).subset(kept, in_index)


def _start_in_kept_columns(start: Floats, moments: Moments, kept: list[int]) -> Floats | None:
    """Return the coefficients of the `kept` columns that give the same index as `start`; None if that is constant."""
    given = [k for k in kept if k < len(start)]
    beta = solve(moments.scatter[np.ix_(given, given)], moments.scatter[given, : len(start)] @ start)
    return beta if start[moments.high[: len(start)] > moments.low[: len(start)]].any() and beta.any() else None


# The model's terms and its response.


def _check_response_range(low: float, high: float, response: Response) -> None:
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
    """Refuse a model that selection cannot fit. Its columns may be constant, collinear or more than the rows."""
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
    _check_response_range(float(design.y.min()), float(design.y.max()), structure.response)


def structure_of(coding: Coding, spec: Spec) -> Structure:
    """Apply `n_indices`, `monotone` and `family` to the terms, and refuse a model that no data could identify."""
    count, monotone = None if isinstance(spec.n_indices, str) else spec.n_indices, spec.monotone
    structure = replace(coding.structure, monotone=monotone, response=spec.response)
    refused = spec.first_used('se_method="bootstrap"', "lags", "select", "share_direction")
    if refused and structure.units is not None:
        raise ValueError(
            f"{refused} cannot be combined with fixed effects of over {MOST_DUMMIES} levels. Leave it out, or for "
            f"up to {MAX_LEVELS:,} levels write + factor(unit) beside index()."
        )
    if both := sorted(structure.lined_smooths & {*structure.linear}):
        raise ValueError(
            f"A smooth term includes a line, so {coding.describe(both[0])} cannot also be linear. Drop one."
        )
    if (
        monotone
        and not structure.indices
        and any(options.by or not options.has_line for options in structure.smooth_options)
    ):
        raise ValueError("A smooth term that is cyclic, or has by, cannot be monotone. Leave out monotone=True.")
    for index in structure.indices:
        if set(index) <= {*structure.linear, *structure.lined_smooths}:
            names = ", ".join(map(coding.describe, index))
            raise ValueError(
                f"Every column of an index ({names}) also has a term of its own, so their effects cannot be told "
                "apart. Keep at least one in the index alone."
            )
    if count == 0 and (monotone or spec.h or spec.beta_initial is not None or spec.share_direction):
        raise ValueError("n_indices=0 fits no link, so leave out monotone, h, beta_initial and share_direction.")
    if count in (0, 1):
        return structure
    if len(structure.indices) != 1:
        raise ValueError(
            f"n_indices repeats the one index of a model, but this formula has {len(structure.indices)}. "
            "Write one index(), or leave out n_indices."
        )
    if count is not None and count > len(structure.indices[0]):
        raise ValueError(f"n_indices={count} is more than the index's {len(structure.indices[0])} columns. Use fewer.")
    return replace(structure, indices=structure.indices * (count or 1), choose_count=count is None)


def _refuse_flat_smooths(source: Source, moments: Moments) -> None:
    """Raise if a smooth term's column has only two values, or only one in the rows of a curve with ``by``."""
    coding = source.coding
    for column in coding.structure.smooths:
        if moments.two_valued[column]:
            raise ValueError(
                f"A smooth term needs over two values, but {coding.describe(column)} has two. Drop the s()."
            )
    # A baseline level may have no curve listed, but the other levels' curves are then differences from it.
    smooths = coding.formula.smooths if coding.formula else ()
    curves = {(curve.column, curve.options.by): (curve.label, curve) for curve in smooths if curve.options.by}
    for curve in smooths:
        if curve.baseline:
            curves.setdefault((curve.column, curve.baseline), (f"The baseline level of s({curve.variable})", curve))
    if curves:
        count, total, squares = source.total(partial(_weighted_powers, list(curves), moments.mean)).T
        for label, curve in compress(curves.values(), count * squares - total**2 <= SINGULAR * count * squares):
            raise ValueError(
                f"{label} cannot be fitted, since {curve.variable} has one value in its rows. Merge the level with "
                "another, drop its rows, or leave out by."
            )


def _weighted_powers(curves: list[tuple[int, Multiplier]], centre: Floats, rows: Rows) -> Floats:
    """Return for each curve the sums of 1, t and t² over the rows, weighted by the square of its multiplier."""
    powers = {k: np.vander(rows.X[:, k] - centre[k], 3, increasing=True) for k in {column for column, _ in curves}}
    return np.array([by.of(rows.X) ** 2 @ powers[column] for column, by in curves])


# Censoring.


def with_censoring(design: Design, moments: Moments | None) -> tuple[Design, Censoring | None]:
    """Fit the model of any censoring, and give the rows their weights under it.

    Given the `moments`, the censoring may depend on a first guess at the index as well as on factors.
    """
    if EVENT not in design.extras:
        return design, None
    event = design.extras[EVENT] == 1
    count = design.weights @ event if design.frequency and design.weights is not None else event.sum()
    if count < _LEAST_EVENTS:
        raise ValueError(
            f"Only {count:.0f} rows have an event, where at least {_LEAST_EVENTS} are needed. Check that the event is "
            "true where y was observed, not where it was censored."
        )
    if event.all():
        return design, None
    rows = design.dense_rows()
    beta = None if moments is None else start_search(WhitenedRows.of(rows, moments)).best().beta
    censoring, outcome = Censoring.of(rows, event, candidate_splits(rows, _factor_columns(design), beta))
    return replace(design, outcome=outcome), censoring


def _factor_columns(design: Design) -> list[list[int]]:
    """List the dummies of each factor, and each other column that has two values. Censoring may depend on them."""
    found = []
    for group in map(list, design.coding.groups):
        X = np.asarray(design.X[:, group])
        low, high = X.min(axis=0), X.max(axis=0)
        dummies = ((low == X) | (high == X)).all(axis=0) & (high > low)
        if dummies.all() and ((high == X).sum(axis=1) <= 1).all():
            found.append(group)
        else:
            found += [[column] for column, dummy in zip(group, dummies, strict=True) if dummy]
    return found


# Clusters and lags.


def _check_clusters_and_lags(design: Design, lags: int | str | None) -> None:
    """Refuse clusters that leave nothing to estimate errors from, and `lags` that do not suit the rows."""
    sampled = design.sampled_ids
    if sampled is not None and len(sampled) > 1 and parts_of(sampled)[0].max() + 1 == len(sampled):
        raise ValueError(
            "Every stratum holds a single cluster, which leaves nothing to compare it with. Check that cluster and "
            "strata are not swapped, or join the strata in pairs."
        )
    if design.cluster_ids is not None and len(design.cluster_ids):
        few_clusters(fewest_clusters(design.cluster_ids))
    if lags:
        _require_time_order(design)
    if isinstance(lags, int) and lags > (most := len(design) // ROWS_A_LAG):
        raise ValueError(f'lags={lags} is too many for {len(design)} rows. Use at most {most}, or "auto".')


def _row_times(design: Design) -> dict[str, Floats]:
    """Return the times that label the rows, or else the model's columns of dates, in days."""
    if in_index := times_in_index(design.labels):
        level, clock = in_index[-1]
        return {"the index": clock.days(level, "The index")}
    coding = design.coding
    names = coding.formula.columns if coding.formula else coding.names or []
    clocks = {name: clock for name, clock in coding.clocks.items() if name in names and not clock.is_duration}
    if design.table is not None:
        return {f"column {name!r}": clock.days(design.table[name], name) for name, clock in clocks.items()}
    return {f"column {name!r}": design.X[:, names.index(name)] for name in clocks}


def _require_time_order(design: Design) -> None:
    """Raise if the rows have times, and follow none of them forwards or backwards."""
    times = _row_times(design)
    steps = [np.diff(days[~np.isnan(days)]) for days in times.values()]
    if steps and not any((step >= 0).all() or (step <= 0).all() for step in steps):
        raise ValueError(
            f"lags needs the rows in the order of time, but {next(iter(times))} is not in order. Sort the rows, with "
            "sort_index() or sort_values(); if they are in order by another time, make that the index. For a panel, "
            "use cluster instead."
        )
