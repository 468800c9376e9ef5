"""``select=True``: choose the index's columns for each loss, and fit them as if they had been given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pysiqr._engine.fitting.selection import Selection, select_columns, stand_in
from pysiqr._engine.rows import Rows
from pysiqr._inference.bootstrap import Bootstrap, covariance_of
from pysiqr._inference.estimate import Estimate
from pysiqr._inputs.blocks import ArrayBlocks, Source
from pysiqr._inputs.checks import (
    check_selectable,
    check_source,
    keep_columns,
    nonredundant_columns,
    structure_of,
    with_censoring,
    with_selection,
)
from pysiqr._inputs.column_map import ColumnMap
from pysiqr._inputs.design import Design
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.arrays import Floats
from pysiqr.exceptions import Warnings, WeakIndexWarning

FitFunction = Callable[[Source, Spec], Sequence[Estimate]]


def select_and_fit(source: ArrayBlocks, spec: Spec, fit: FitFunction) -> list[tuple[Source, Estimate]]:
    """Return the estimate for each loss, with the checked rows of the columns that were chosen for it."""
    # Leave out the redundant columns outside the index. The selection itself skips those inside it.
    coding = source.coding
    check_selectable(source.design, structure_of(coding, spec))
    warnings = Warnings()
    if outside := sorted({*coding.structure.smooths, *coding.structure.linear}):
        moments = source.total(lambda rows: replace(rows, X=rows.X[:, outside]).moments())
        kept, warnings = nonredundant_columns(moments, coding, outside)
        source = source.recoded(keep_columns(coding, kept), kept) if warnings else source
    return [_fit_level(source, spec.changed(tau=tau), fit, warnings) for tau in spec.taus]


def _fit_level(whole: ArrayBlocks, spec: Spec, fit: FitFunction, warnings: Warnings) -> tuple[Source, Estimate]:
    """Choose the columns for one loss, then fit them as if they had been given."""
    coding, structure = whole.coding, structure_of(whole.coding, spec)
    design, censoring = with_censoring(whole.design.with_lags(spec.lags, searchable=False)[0], None)
    select = partial(select_columns, structure=structure, groups=coding.groups, loss=spec.losses(censoring)[0])
    selection = select(rows := design.dense_rows())

    in_index = selection.columns if selection.columns or structure.smooths else (stand_in(rows, structure),)
    kept = sorted({*in_index, *structure.smooths, *structure.linear, *structure.offsets})
    source = check_source(whole.recoded(with_selection(coding, selection, kept, in_index), kept), spec)
    source.start, source.warnings = selection.beta if selection.columns else None, warnings + source.warnings
    (estimate,) = fit(source, spec)

    warnings = estimate.warnings
    if not selection.columns:
        message = (
            f"Nothing was selected: none of the {source.columns.n_candidates} columns explains more than the best of "
            "so many would on pure noise. Every coefficient of the index is 0."
        )
        warnings = (WeakIndexWarning(message), *warnings)
    if spec.se_method == "bootstrap":
        bootstrap = replace(source.bootstrap, seeds=spec.draw_seeds())
        columns, more = _bootstrap_selection(source.columns, design, select, selection, bootstrap)
        source.coding = replace(source.coding, column_map=columns)
        warnings += more
    return source, replace(estimate, warnings=warnings)


def _bootstrap_selection(
    columns: ColumnMap, design: Design, select: Callable[[Rows], Selection], selection: Selection, bootstrap: Bootstrap
) -> tuple[ColumnMap, Warnings]:
    """Repeat the selection on resamples. A column that a replicate leaves out has the coefficient zero there."""
    groups, p = design.coding.groups, columns.n_candidates

    def replicate(rows: Rows) -> tuple[Floats, bool]:
        """Return p coefficients, then p flags of the chosen columns."""
        found, vector = select(rows), np.zeros(2 * p)
        vector[list(found.columns)] = found.beta / (np.linalg.norm(found.beta) or 1.0)
        vector[[p + column for group in found.groups for column in groups[group]]] = 1.0
        return vector, True

    vectors, warnings = bootstrap.run(design.dense_rows(), replicate, 2 * p, ())
    vectors = vectors[np.isfinite(vectors[:, 0])]
    # Each replicate's direction gets the sign under which its index rises with the fit's.
    ever = np.flatnonzero(vectors[:, :p].any(axis=0))
    X = np.asarray(design.X[:, ever])
    u = np.asarray(design.X[:, list(selection.columns)]) @ selection.beta
    betas = vectors[:, ever] * np.copysign(1.0, vectors[:, ever] @ ((u - u.mean()) @ X))[:, None]
    frequency = vectors[:, p:].mean(axis=0) if len(vectors) else np.full(p, np.nan)
    return replace(
        columns, frequency=frequency, resampled_columns=tuple(ever.tolist()), resampled_cov=covariance_of(betas)
    ), warnings
