"""Fitting ``method="profile"``, with any censoring and any selection of columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pysiqr._api.common import Options, Request
from pysiqr._api.job import Job
from pysiqr._engine.fitting.selection import Selection, select_columns
from pysiqr._engine.losses import Loss, Quantile
from pysiqr._engine.losses.censored import Censored
from pysiqr._engine.losses.censoring import Censoring, candidate_splits
from pysiqr._engine.rows import Block
from pysiqr._engine.structure import Structure
from pysiqr._inference.bootstrap import Bootstrap, covariance_of
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.empty_index import stand_in
from pysiqr._inference.estimate import Estimate
from pysiqr._inference.follow_up import with_follow_up
from pysiqr._inference.profile import ProfileEstimate
from pysiqr._inputs.design import Design
from pysiqr._inputs.events import events_of, factor_columns
from pysiqr._inputs.model_structure import structure_of
from pysiqr._inputs.shared_passes import shared_passes
from pysiqr._inputs.soundness import check_selectable
from pysiqr._inputs.subset import subset
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.work import thread_map
from pysiqr._published.checks import start_search
from pysiqr._results.study import Chosen
from pysiqr.exceptions import Warnings


@dataclass(frozen=True)
class Plan:
    """The checked arguments of a fitting function."""

    options: Options
    request: Request
    start: Floats | None = None
    h: float | None = None
    maxiter: int = 30
    tol: float = 0.0
    n_blocks: int = 1


def profile_fits(design: Design, families: Sequence[Loss], plan: Plan) -> list[tuple[Job, Estimate]]:
    """Fit each loss. With selection each has its own columns, and so its own job."""
    if plan.request.select:
        return [_selected(design, family, plan) for family in families]
    job, estimates = _fitted(design, families, plan)
    return [(job, estimate) for estimate in estimates]


def fits_in_step(job: Job, families: Sequence[Loss], plan: Plan) -> list[ProfileEstimate]:
    """Fit each loss, with its standard errors, in the same passes over the data."""
    passes = shared_passes(job.blocks, plan.options.n_jobs)
    profiler = job.profiler(plan.start, h=plan.h, maxiter=plan.maxiter, tol=plan.tol)
    profiler = replace(profiler, data=replace(profiler.data, blocks=passes))
    return passes.map(lambda family: job.with_profile_errors([profiler.fit(family)])[0], families)


def _fitted(
    design: Design, families: Sequence[Loss], plan: Plan, is_empty: bool = False
) -> tuple[Job, Sequence[Estimate]]:
    """Fit all columns; or with `is_empty` only the linear terms, beside an index column that is a placeholder."""
    job, censoring = Job.in_memory(design, "profile", plan.options, plan.request, plan.n_blocks), None
    if (event := events_of(job.design)) is not None:
        censoring, design = _censored(job.design, event, start_search(job.rows).best().beta)
        job, families = job.with_design(design), [_under(censoring, family) for family in families]
    elif len(families) > 1 and design.is_memory_map and plan.options.se_method != "bootstrap":
        return job, fits_in_step(job, families, plan)  # each pass may read the disk
    profiler = job.profiler(plan.start, h=plan.h, maxiter=plan.maxiter, tol=plan.tol)
    fitted = list(thread_map(profiler.fit, families, job.threads_for_levels, "quantiles"))
    estimates = list(map(job.without_index, fitted)) if is_empty else job.with_profile_errors(fitted, plan.maxiter)
    return job, [with_follow_up(estimate, censoring.follow_up) if censoring else estimate for estimate in estimates]


def _censored(design: Design, event: np.ndarray, beta: Floats | None) -> tuple[Censoring, Design]:
    rows = design.block()
    censoring, outcome = Censoring.of(rows, event, candidate_splits(rows, factor_columns(design), beta))
    return censoring, replace(design, outcome=outcome)


def _under(censoring: Censoring, family: Loss) -> Loss:
    assert isinstance(family, Quantile)
    return Censored.at(float(family.levels[0]), censoring)


def _selected(whole: Design, family: Loss, plan: Plan) -> tuple[Job, Estimate]:
    """Choose the columns, then fit them as if they had been given."""
    request, groups = plan.request, whole.coding.groups
    structure = replace(structure_of(whole.coding, 1, request.monotone), response=request.response)
    design = request.sampling.in_memory(whole)
    check_selectable(design, structure)
    if plan.start is not None:
        raise ValueError("select=True finds its own columns, so it cannot honour beta_initial. Leave it out.")
    design, searching = request.sampling.with_lags(design, searchable=False)[0], family
    if (event := events_of(design)) is not None:
        censoring, design = _censored(design, event, None)
        searching = _under(censoring, family)
    selection = select_columns(design.block(), structure, groups, searching)

    if selection.columns or structure.smooths:
        start = selection.beta if selection.columns else None
        job, (estimate,) = _fitted(subset(whole, selection.columns), [family], replace(plan, start=start))
    else:
        narrow = subset(whole, (stand_in(design.block(), structure),))
        job, (estimate,) = _fitted(narrow, [family], plan, is_empty=True)
    chosen = Chosen.of(whole.coding, selection)
    if not selection.columns:
        estimate = replace(estimate, warnings=(chosen.nothing(), *estimate.warnings))
    if plan.options.se_method == "bootstrap":
        chosen, warnings = _reselected(chosen, design, structure, searching, selection, plan.options, job.dependence)
        estimate = replace(estimate, warnings=estimate.warnings + warnings)
    return replace(job, chosen=chosen), estimate


def _reselected(
    chosen: Chosen,
    design: Design,
    structure: Structure,
    family: Loss,
    selection: Selection,
    options: Options,
    dependence: Dependence,
) -> tuple[Chosen, Warnings]:
    """Repeat the selection on resamples. A column that a replicate leaves out has the coefficient zero there."""
    groups, p = design.coding.groups, chosen.p

    def replicate(rows: Block) -> tuple[Floats, bool]:
        """Return p coefficients, then p flags of the chosen columns."""
        found, vector = select_columns(rows, structure, groups, family), np.zeros(2 * p)
        vector[list(found.columns)] = found.beta / (np.linalg.norm(found.beta) or 1.0)
        vector[[p + column for group in found.groups for column in groups[group]]] = 1.0
        return vector, True

    bootstrap = Bootstrap(options.seeds(), options.n_jobs, dependence.resample)
    vectors, warnings = bootstrap.run(design.block(), replicate, 2 * p, ())
    vectors = vectors[np.isfinite(vectors[:, 0])]
    # Each replicate's direction gets the sign under which its index rises with the fit's.
    ever = np.flatnonzero(vectors[:, :p].any(axis=0))
    X = design.X[:, ever]
    u = design.X[:, list(selection.columns)] @ selection.beta
    betas = vectors[:, ever] * np.copysign(1.0, vectors[:, ever] @ ((u - u.mean()) @ X))[:, None]
    frequency = vectors[:, p:].mean(axis=0) if len(vectors) else np.full(p, np.nan)
    return replace(
        chosen, frequency=frequency, resampled_columns=tuple(ever.tolist()), resampled_cov=covariance_of(betas)
    ), warnings
