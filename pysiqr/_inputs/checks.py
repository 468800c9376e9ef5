"""The one check of a `Source` against a `Spec`: its columns, the model's terms, and any lags or censoring."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from pysiqr._engine.losses.censoring import Censoring, candidate_splits
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._engine.structure import Multiplier, Structure
from pysiqr._inference.bootstrap import Bootstrap
from pysiqr._inputs.arguments import MAX_LEVELS, check_direction
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.estimability import Aliases
from pysiqr._inputs.extras import EVENT
from pysiqr._inputs.fixed_effects import moments_within
from pysiqr._inputs.formula.learning import MOST_DUMMIES
from pysiqr._inputs.soundness import (
    check_range,
    cluster_warnings,
    find_left_out,
    missing_value_codes,
    rare_levels,
    soundness_warnings,
)
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import SINGULAR, Moments
from pysiqr._numerics.positive_definite import solve
from pysiqr._numerics.response import RESPONSES
from pysiqr._published.checks import start_search
from pysiqr.exceptions import MissingDataWarning

_LEAST_EVENTS = 10


def check_source(source: Source, spec: Spec) -> Source:
    """Refuse rows that cannot be fitted, leave out constant and dependent columns, and note what the methods need."""
    coding, as_read, p = source.coding, source.design, len(source.coding.structure.index_columns)
    start = check_direction(spec.beta_initial, "beta_initial", p, coding.names and coding.names[:p])
    structure = structure_of(coding, spec)  # its refusals need no pass over the rows
    moments, warnings = source.inspect()
    if spec.na_action == "omit":  # whoever asks for that knows of the gaps
        warnings = tuple(warning for warning in warnings if not isinstance(warning, MissingDataWarning))

    fitted, aliases = coding.structure.fitted_columns, None  # offsets may be anything
    varying = moments
    if structure.units is not None:
        varying = source.total(partial(moments_within, structure.units))
    columns, collinearity = find_left_out(varying.select(fitted), coding, fitted, refuse=spec.method == "r")
    warnings += coding.warnings + collinearity
    if columns.left_out:
        kept = list(columns.positions)
        aliases, start = Aliases.of(coding, varying, kept), None if start is None else _same_index(start, moments, kept)
        source, moments = source.with_columns(kept), moments.select(kept)
        coding, structure = source.coding, structure_of(source.coding, spec)

    warnings += soundness_warnings(moments, coding, source.label_of) + missing_value_codes(source, moments, coding)
    check_range(float(moments.low[-1]), float(moments.high[-1]), structure.response)
    _refuse_flat_smooths(source, moments)
    error_warnings = rare_levels(moments, coding) if spec.se_method else ()
    if spec.se_method and spec.cluster is not None:
        error_warnings += cluster_warnings(source, moments, coding)

    lags, censoring = None, None
    if source.design is not None:
        design, lags = spec.sampling.with_lags(source.design)
        design, censoring = with_censoring(design, moments)
        source = source if design is source.design else source.in_memory.with_design(design)
    source.moments, source.structure, source.columns, source.aliases = moments, structure, columns, aliases
    source.as_read, source.start, source.lags, source.censoring = as_read, start, lags, censoring
    source.warnings, source.error_warnings = warnings, error_warnings
    source.dependence = spec.sampling.dependence(lags, source.sampled_ids)
    source.bootstrap = Bootstrap(spec.draw_seeds(), spec.n_jobs, source.dependence.resample)
    return source


def _refuse_beside_absorbed(spec: Spec) -> None:
    asked = {
        'se_method="bootstrap"': spec.se_method == "bootstrap",
        "lags": spec.lags is not None,
        "select": spec.select,
        "share_direction": spec.share_direction,
    }
    if refused := [name for name, given in asked.items() if given]:
        raise ValueError(
            f"{refused[0]} cannot be combined with fixed effects of over {MOST_DUMMIES} levels. Leave it out, or for "
            f"up to {MAX_LEVELS:,} levels write + factor(unit) beside index()."
        )


def _same_index(start: Floats, moments: Moments, kept: list[int]) -> Floats | None:
    """Return the coefficients of the `kept` columns whose index is that of `start`; None if it is constant."""
    given = [k for k in kept if k < len(start)]
    beta = solve(moments.scatter[np.ix_(given, given)], moments.scatter[given, : len(start)] @ start)
    return beta if start[moments.high[: len(start)] > moments.low[: len(start)]].any() and beta.any() else None


def structure_of(coding: Coding, spec: Spec) -> Structure:
    """Apply the keywords to the terms, and refuse what no data could identify."""
    count, monotone = None if isinstance(spec.n_indices, str) else spec.n_indices, spec.monotone
    structure = replace(coding.structure, monotone=monotone, response=RESPONSES[spec.family])
    if structure.units is not None:
        _refuse_beside_absorbed(spec)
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
    rows = design.block()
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
