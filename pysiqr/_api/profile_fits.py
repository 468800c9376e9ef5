"""Fitting ``method="profile"``, with any censoring and any selection of columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pysiqr._api.job import Job
from pysiqr._api.outcome import Fitted
from pysiqr._api.shared_levels import fit_shared
from pysiqr._api.spec import Spec
from pysiqr._engine.fitting.selection import Selection, select_columns
from pysiqr._engine.losses import Loss, Quantile
from pysiqr._engine.losses.censored import Censored
from pysiqr._engine.losses.censoring import Censoring, candidate_splits
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._inference.bootstrap import Bootstrap, covariance_of
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.empty_index import stand_in
from pysiqr._inference.follow_up import with_follow_up
from pysiqr._inference.profile import ProfileEstimate, Profiler
from pysiqr._inputs.blocks import ArrayBlocks, Source
from pysiqr._inputs.design import Design
from pysiqr._inputs.events import events_of, factor_columns
from pysiqr._inputs.extras import EVENT
from pysiqr._inputs.model_structure import structure_of
from pysiqr._inputs.shared_passes import shared_passes
from pysiqr._inputs.soundness import check_selectable, find_left_out
from pysiqr._inputs.subset import LeftOut, coding_subset, narrowed
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.work import thread_map
from pysiqr._published.checks import start_search
from pysiqr._results.record import Chosen
from pysiqr.exceptions import Warnings


def profile_fits(source: Source, spec: Spec, losses: Sequence[Loss]) -> list[Fitted]:
    """Fit each loss. With selection each has its own columns, and so its own job."""
    if spec.share_direction and (spec.select or (source.design and EVENT in source.design.extras)):
        raise ValueError("share_direction cannot be combined with select or with a censored response. Leave it out.")
    if spec.select:
        return _selected_fits(source, spec, losses)
    return _fitted(Job.of(source, spec), losses)


def _fitted(job: Job, losses: Sequence[Loss], is_empty: bool = False) -> list[Fitted]:
    """Fit all columns; or with `is_empty` only the linear terms, beside an index column that is a placeholder."""
    censoring = None
    if job.source.design and (event := events_of(job.design)) is not None:
        censoring, design = _censored(job.design, event, start_search(job.rows).best().beta)
        job, losses = job.with_design(design), [_under(censoring, loss) for loss in losses]
    profiler = job.profiler(job.start, h=job.spec.h)
    if job.spec.share_direction:
        estimates = fit_shared(job, profiler)
    elif is_empty:
        estimates = [job.without_index(profiler.fit(loss)) for loss in losses]
    elif len(losses) > 1 and job.source.passes_are_slow and job.spec.se_method != "bootstrap":
        estimates = _in_step(job, profiler, losses)
    else:
        estimates = job.with_profile_errors(list(thread_map(profiler.fit, losses, job.threads_for_levels, "quantiles")))
    return [Fitted(job, with_follow_up(e, censoring.follow_up) if censoring else e, "profile") for e in estimates]


def _in_step(job: Job, profiler: Profiler, losses: Sequence[Loss]) -> list[ProfileEstimate]:
    """Fit each loss, with its standard errors, in the same passes over the data."""
    passes = shared_passes(job.source, job.spec.n_jobs)
    profiler = replace(profiler, data=replace(profiler.data, blocks=passes))
    return passes.map(lambda loss: job.with_profile_errors([profiler.fit(loss)])[0], losses)


def _censored(design: Design, event: np.ndarray, beta: Floats | None) -> tuple[Censoring, Design]:
    rows = design.block()
    censoring, outcome = Censoring.of(rows, event, candidate_splits(rows, factor_columns(design), beta))
    return censoring, replace(design, outcome=outcome)


def _under(censoring: Censoring, loss: Loss) -> Loss:
    assert isinstance(loss, Quantile)
    return Censored.at(float(loss.levels[0]), censoring)


def _selected_fits(source: Source, spec: Spec, losses: Sequence[Loss]) -> list[Fitted]:
    """Leave out the redundant columns beside the index. Those in it are the selection's to pass over."""
    design, structure = source.design, source.coding.structure
    assert design is not None
    check_selectable(design, replace(structure_of(design.coding, 1, spec.monotone), response=spec.response))
    outside, left_out, warnings = sorted({*structure.smooths, *structure.linear}), LeftOut(), Warnings()
    if outside:
        moments = source.total(lambda rows: replace(rows, X=rows.X[:, outside]).moments())
        left_out, warnings = find_left_out(moments, design.coding, outside)
    kept = left_out.kept(design.coding.p)
    if left_out:
        design = narrowed(coding_subset(design.coding, kept, kept), kept, design)
    fits = [_selected(design, spec, loss) for loss in losses]
    return [
        replace(fit, job=replace(fit.job.within(kept), left_out=left_out, warnings=warnings + fit.job.warnings))
        for fit in fits
    ]


def _selected(whole: Design, spec: Spec, loss: Loss) -> Fitted:
    """Choose the columns, then fit them as if they had been given."""
    structure = replace(structure_of(whole.coding, 1, spec.monotone), response=spec.response)
    design, searching = spec.sampling.with_lags(whole, searchable=False)[0], loss
    if (event := events_of(design)) is not None:
        censoring, design = _censored(design, event, None)
        searching = _under(censoring, loss)
    selection = select_columns(design.block(), structure, whole.coding.groups, searching)

    is_empty = not (selection.columns or structure.smooths)
    columns = (stand_in(design.block(), structure),) if is_empty else selection.columns
    kept = sorted({*columns, *structure.smooths, *structure.linear, *structure.offsets})
    narrow = narrowed(coding_subset(whole.coding, kept, columns), kept, whole)
    job = Job.of(ArrayBlocks(narrow, spec.n_blocks or 1, spec.n_jobs), spec).within(kept)
    (fitted,) = _fitted(replace(job, start=selection.beta if selection.columns else None), [loss], is_empty)
    chosen = Chosen.of(whole.coding, selection)
    warnings = (() if selection.columns else (chosen.nothing(),)) + fitted.estimate.warnings
    if spec.se_method == "bootstrap":
        chosen, more = _reselected(chosen, design, structure, searching, selection, spec, job.dependence)
        warnings += more
    return replace(fitted, job=replace(fitted.job, chosen=chosen), estimate=replace(fitted.estimate, warnings=warnings))


def _reselected(
    chosen: Chosen,
    design: Design,
    structure: Structure,
    loss: Loss,
    selection: Selection,
    spec: Spec,
    dependence: Dependence,
) -> tuple[Chosen, Warnings]:
    """Repeat the selection on resamples. A column that a replicate leaves out has the coefficient zero there."""
    groups, p = design.coding.groups, chosen.p

    def replicate(rows: Rows) -> tuple[Floats, bool]:
        """Return p coefficients, then p flags of the chosen columns."""
        found, vector = select_columns(rows, structure, groups, loss), np.zeros(2 * p)
        vector[list(found.columns)] = found.beta / (np.linalg.norm(found.beta) or 1.0)
        vector[[p + column for group in found.groups for column in groups[group]]] = 1.0
        return vector, True

    bootstrap = Bootstrap(spec.seeds(), spec.n_jobs, dependence.resample)
    vectors, warnings = bootstrap.run(design.block(), replicate, 2 * p, ())
    vectors = vectors[np.isfinite(vectors[:, 0])]
    # Each replicate's direction gets the sign under which its index rises with the fit's.
    ever = np.flatnonzero(vectors[:, :p].any(axis=0))
    X = np.asarray(design.X[:, ever])
    u = np.asarray(design.X[:, list(selection.columns)]) @ selection.beta
    betas = vectors[:, ever] * np.copysign(1.0, vectors[:, ever] @ ((u - u.mean()) @ X))[:, None]
    frequency = vectors[:, p:].mean(axis=0) if len(vectors) else np.full(p, np.nan)
    return replace(
        chosen, frequency=frequency, resampled_columns=tuple(ever.tolist()), resampled_cov=covariance_of(betas)
    ), warnings
