"""The steps that every fitting function takes, from checked rows to what a result holds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from pysiqr._api.common import Options, Request
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.driver import solve_near
from pysiqr._engine.fitting.smoothness import df_of_bandwidth
from pysiqr._engine.rows import Block, Rows
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import FENCE
from pysiqr._inference import empty_index, errors
from pysiqr._inference.bootstrap import Bootstrap, Refit, Resampler
from pysiqr._inference.dependence import Dependence, dependence_of
from pysiqr._inference.direction import DirectionErrors
from pysiqr._inference.effects import contrasts_of
from pysiqr._inference.estimate import AnyEstimate, Estimate
from pysiqr._inference.profile import ProfileEstimate, Profiler
from pysiqr._inputs.blocks import BLOCK_ROWS, ArrayBlocks
from pysiqr._inputs.cluster_checks import cluster_warnings
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.dask.blocks import DaskBlocks
from pysiqr._inputs.design import Design
from pysiqr._inputs.events import refuse_events
from pysiqr._inputs.model_structure import advice_outside, refuse_flat_smooths, structure_of
from pysiqr._inputs.soundness import check_range, rare_levels, tail_warnings
from pysiqr._numerics.arrays import Floats, project
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.work import THREAD_ROWS, thread_map
from pysiqr._results.collection import QuantileFits
from pysiqr._results.interval_view import share_intervals
from pysiqr._results.notices import announce
from pysiqr._results.quantile_fit import QuantileFit
from pysiqr._results.study import Chosen, FittedRows, Study, effect_sample
from pysiqr.exceptions import Warnings

AnyQuantileFit = TypeVar("AnyQuantileFit", bound=QuantileFit)


@dataclass(frozen=True)
class Job:
    """Rows that can be fitted, in memory or on Dask, with their moments and the warnings about them."""

    blocks: ArrayBlocks | DaskBlocks
    structure: Structure
    method: str
    options: Options
    request: Request
    moments: Moments
    lags: int | None
    warnings: Warnings
    chosen: Chosen | None = None

    @classmethod
    def in_memory(
        cls,
        design: Design,
        method: str,
        options: Options,
        request: Request,
        n_blocks: int = 1,
        remedy: str = 'method="profile"',
    ) -> Job:
        """Refuse rows in memory that cannot be fitted. `remedy` names what can fit terms beside the index."""
        if method != "profile" and not design.coding.structure.is_single_index:
            raise ValueError(
                f"This method fits one index and nothing beside it. For s(), offset() or other terms use {remedy}."
            )
        if method != "profile":
            refuse_events(design)
        design = request.sampling.in_memory(design)
        job = cls.of(ArrayBlocks(design, n_blocks, options.n_jobs), method, options, request)
        design, lags = request.sampling.with_lags(design)
        return replace(job, blocks=ArrayBlocks(design, n_blocks, options.n_jobs), lags=lags)

    @classmethod
    def of(cls, blocks: ArrayBlocks | DaskBlocks, method: str, options: Options, request: Request) -> Job:
        """Refuse rows that cannot be fitted."""
        structure = replace(structure_of(blocks.coding, request.n_indices, request.monotone), response=request.response)
        moments, warnings = blocks.inspect()
        check_range(float(moments.low[-1]), float(moments.high[-1]), request.response)
        refuse_flat_smooths(blocks.coding, moments)
        warnings += rare_levels(moments, blocks.coding) if options.se_method else ()
        if options.se_method and request.sampling.clustered:
            warnings += cluster_warnings(blocks, moments, blocks.coding)
        return cls(blocks, structure, method, options, request, moments, None, warnings)

    def with_design(self, design: Design) -> Job:
        """Replace the design by one of the same rows, such as one that also holds their censoring."""
        assert isinstance(self.blocks, ArrayBlocks)
        return replace(self, blocks=ArrayBlocks(design, self.blocks.n_blocks, self.options.n_jobs))

    @property
    def dependence(self) -> Dependence:
        """How the rows depend on each other."""
        return dependence_of(self.request.sampling.clustered, self.lags)

    @property
    def coding(self) -> Coding:
        """How the columns were made."""
        return self.blocks.coding

    @property
    def design(self) -> Design:
        """The rows, which must be in memory."""
        assert isinstance(self.blocks, ArrayBlocks)
        return self.blocks.design

    @cached_property
    def rows(self) -> Rows:
        """All rows at once, with their whitening."""
        return Rows.of(self.design.block(), self.moments)

    @property
    def threads_for_levels(self) -> int:
        """How many of the engine's fits to run at once. Beyond one block, the threads do more good on the blocks."""
        return self.options.n_jobs if THREAD_ROWS <= self.moments.rows <= BLOCK_ROWS else 1

    @cached_property
    def _seeds(self) -> list[int]:
        return self.options.seeds()

    def _bootstrap(self, resampler: Resampler | None = None) -> Bootstrap:
        return Bootstrap(self._seeds, self.options.n_jobs, resampler or self.dependence.resample)

    def profiler(self, *starts: Floats | None, h: float | None = None, maxiter: int = 30, tol: float = 0.0) -> Profiler:
        """Prepare the engine, with the given coefficients of the first columns among its starts."""
        given = (np.pad(start, (0, self.coding.p - len(start))) for start in starts if start is not None)
        data = Data.of(self.blocks, self.moments, self.structure, *given)
        return Profiler(data, self.coding.describe, partial(advice_outside, self.coding), h, maxiter, tol)

    def with_profile_errors(self, estimates: Sequence[ProfileEstimate], maxiter: int = 30) -> list[ProfileEstimate]:
        """Add the standard errors that were asked for to fits of the engine."""

        def add(estimate: ProfileEstimate) -> ProfileEstimate:
            given = estimate.data, estimate.solution, self.dependence
            if self.options.se_method == "sandwich":
                return estimate.with_errors(*errors.sandwich_errors(*given))
            return estimate.with_errors(*errors.bootstrap_errors(*given, self.rows, self._bootstrap(), maxiter))

        if self.options.se_method is None:
            return list(estimates)
        # A bootstrap has its own threads.
        n_jobs = self.threads_for_levels if self.options.se_method == "sandwich" else 1
        return list(thread_map(add, estimates, n_jobs, "standard errors"))

    def without_index(self, estimate: ProfileEstimate) -> ProfileEstimate:
        """Replace a fit by one of its linear terms alone, with the standard errors that were asked for."""
        empty = empty_index.without_index(estimate)
        if self.options.se_method is None:
            return empty
        bootstrap = self._bootstrap() if self.options.se_method == "bootstrap" else None
        return empty_index.with_linear_errors(empty, estimate, self.dependence, self.design.block(), bootstrap)

    def resampled_direction(
        self, rows: Rows, beta: Floats, refit: Refit | None, resampler: Resampler | None = None
    ) -> DirectionErrors:
        """Bootstrap a published method's direction."""
        assert refit is not None
        found, warnings = self._bootstrap(resampler).run(rows, refit, len(beta), range(len(beta)))
        return DirectionErrors.of_replicates(rows, beta, found, warnings)

    @cached_property
    def _unsearched(self) -> Data:
        """The rows as the engine takes them, without its search for a start."""
        return Data.of(self.blocks, self.moments, self.structure, search=False)

    def with_direction_errors(
        self, estimate: AnyEstimate, direction: DirectionErrors, h: float | None = None, data: Data | None = None
    ) -> AnyEstimate:
        """Add a published method's errors of the direction, and those of a link as smooth as its own.

        `h` is the link's bandwidth as a Gaussian kernel's standard deviation, if `estimate.h` is not. `data` spares
        preparing the rows for the engine again.
        """
        data = data or self._unsearched
        u = project(data.draw.X, estimate.beta)
        span = float(np.ptp(u.clip(*(np.median(u) + FENCE * u.std() * np.array([-1, 1])))))
        held = solve_near(data, estimate.family, estimate.beta, df_of_bandwidth(h or estimate.h, span))
        return estimate.with_errors(direction, errors.joint_around(data, held, direction, self.dependence))

    def study(self, estimate: Estimate) -> Study:
        """Describe the data and the method."""
        in_memory, sampling = isinstance(self.blocks, ArrayBlocks), self.request.sampling
        ids = self.design.cluster_ids if in_memory and sampling.clustered else None
        return Study(
            self.coding,
            self.structure,
            self.method,
            self.options.se_method,
            self.moments.rows,
            self.design.n_omitted if isinstance(self.blocks, ArrayBlocks) else self.blocks.n_omitted,
            sampling.weight_type,
            None if ids is None else len(ids),
            self.lags,
            contrasts_of(self.moments, self.coding.groups),
            np.array([self.moments.scatter[:-1, :-1] @ c.beta for c in estimate.predictor.components]),
            self.chosen,
        )

    @cached_property
    def _own_copy(self) -> Design | None:
        """All rows, safe from later changes to the caller's data; None for a large memory map, which stays on disk."""
        if len(self._sample.y) == len(self.design.y):
            return replace(self._sample, labels=self.design.labels)
        return None if self.method == "profile" and self.design.is_memory_map else self.design.detached()

    @cached_property
    def _sample(self) -> Design:
        drawn = self.blocks.drawn if isinstance(self.blocks, DaskBlocks) else self.design
        assert drawn is not None
        return effect_sample(drawn)

    def held(self, estimate: AnyEstimate, with_X: bool = True) -> tuple[AnyEstimate, Study, FittedRows, Design]:
        """Return what a result holds: the design matrix only if `with_X`."""
        assert isinstance(self.blocks, ArrayBlocks)
        design, predictor = self.design, estimate.predictor
        index = self.blocks.per_row(lambda X: project(X, estimate.beta))
        along = Block(index[:, None], design.y, design.weights, design.frequency, design.clusters, design.cluster_ids)
        rows = FittedRows(
            along,
            design.labels,
            None if predictor.is_link_alone else self.blocks.per_row(predictor.at),
            self._own_copy if with_X else None,
        )
        return without_engine(estimate), self.study(estimate), rows, self._sample

    def held_lazily(self, estimate: AnyEstimate) -> tuple[AnyEstimate, Study, DaskBlocks, Design]:
        """Return what a result of Dask data holds."""
        assert isinstance(self.blocks, DaskBlocks)
        return without_engine(estimate), self.study(estimate), self.blocks, self._sample

    def announced(self, estimate: AnyEstimate, more: Warnings = ()) -> AnyEstimate:
        """Raise the warnings about the data and the fit, and record both."""
        warnings = self.warnings + more + estimate.warnings
        announce(warnings)
        return replace(estimate, warnings=warnings)


def quantile_result(
    fitted: Sequence[tuple[Job, Estimate]], taus: list[float], several: bool, wrap: Callable[..., AnyQuantileFit]
) -> AnyQuantileFit | QuantileFits:
    """Return one fit or a collection, after raising each warning once, with the levels it concerns."""
    fits = []
    levels: dict[tuple[type, str], list[str]] = {}
    for (job, estimate), tau in zip(fitted, taus, strict=True):
        own = tail_warnings(tau, job.moments.n) + estimate.warnings
        held = job.held_lazily if isinstance(job.blocks, DaskBlocks) else job.held
        fits.append(wrap(*held(replace(estimate, warnings=job.warnings + own)), tau))
        for warning in own:
            levels.setdefault((type(warning), str(warning)), []).append(f"{tau:g}")
    by_level = (kind(f"At tau = {', '.join(at)}: {text}" if several else text) for (kind, text), at in levels.items())
    announce(tuple(warning for job, _ in fitted for warning in job.warnings) + tuple(by_level))
    if all(job is fitted[0][0] for job, _ in fitted):  # after a selection each level has its own columns
        share_intervals(fits, min(fits, key=lambda fit: abs(fit.tau - 0.5)))
    return QuantileFits(fits) if several else fits[0]


def without_engine(estimate: AnyEstimate) -> AnyEstimate:
    """Drop the engine's own state, which refers to the caller's data."""
    if not isinstance(estimate, ProfileEstimate):
        return estimate
    return Estimate(**{field.name: getattr(estimate, field.name) for field in fields(Estimate)})  # type: ignore[return-value]
