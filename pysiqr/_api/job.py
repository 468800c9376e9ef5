"""Rows that were found fit for a Spec, and the steps that all methods take on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pysiqr._api.spec import Spec
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.driver import solve_near
from pysiqr._engine.fitting.smoothness import df_of_bandwidth
from pysiqr._engine.rows import WhitenedRows
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import FENCE
from pysiqr._inference import empty_index, errors
from pysiqr._inference.bootstrap import Bootstrap, Refit, Resampler
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.direction import DirectionErrors
from pysiqr._inference.estimate import AnyEstimate
from pysiqr._inference.joint import Joint
from pysiqr._inference.profile import ProfileEstimate, Profiler
from pysiqr._inputs.blocks import ArrayBlocks, Source, sample_size
from pysiqr._inputs.cluster_checks import cluster_warnings
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.design import Design
from pysiqr._inputs.estimability import Aliases
from pysiqr._inputs.model_structure import advice_outside, check_start, refuse_flat_smooths, structure_of
from pysiqr._inputs.soundness import check_range, find_left_out, missing_value_codes, rare_levels, soundness_warnings
from pysiqr._inputs.subset import LeftOut
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._numerics.matrices import project
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.positive_definite import solve
from pysiqr._numerics.work import THREAD_ROWS, thread_map
from pysiqr._results.record import Chosen
from pysiqr.exceptions import MissingDataWarning, Warnings


@dataclass(frozen=True)
class Job:
    """Rows that can be fitted, with their moments and the warnings about them.

    Attributes
    ----------
    start
        `beta_initial`, checked against the columns.
    columns
        The positions of the model's columns among those that were read.
    lags
        Their number, once "auto" is settled.
    error_warnings
        Those about the rows that matter only to standard errors.
    """

    source: Source
    spec: Spec
    structure: Structure
    moments: Moments
    start: Floats | None
    warnings: Warnings
    error_warnings: Warnings
    left_out: LeftOut
    columns: list[int]
    lags: int | None = None
    chosen: Chosen | None = None
    aliases: Aliases | None = None

    @classmethod
    def of(cls, source: Source, spec: Spec) -> Job:
        """Refuse rows that cannot be fitted, and leave out constant and dependent columns."""
        start = check_start(spec.beta_initial, source.coding)
        structure_of(source.coding, spec.index_count, spec.monotone)  # its refusals need no pass over the rows
        moments, warnings = source.inspect()
        if spec.na_action == "omit":  # whoever asks for that knows of the gaps
            warnings = tuple(warning for warning in warnings if not isinstance(warning, MissingDataWarning))
        fitted = source.coding.structure.fitted_columns  # offsets may be anything
        left_out, more = find_left_out(moments.select(fitted), source.coding, fitted, refuse=spec.method == "r")
        warnings += source.coding.warnings + more
        kept = left_out.kept(source.coding.p)
        aliases = Aliases.of(source.coding, moments, kept) if left_out else None
        if left_out:
            start = None if start is None else _same_index(start, moments, kept)
            source, moments = source.with_columns(kept), moments.select(kept)
        coding = source.coding
        structure = replace(structure_of(coding, spec.index_count, spec.monotone), response=spec.response)
        warnings += soundness_warnings(moments, coding, source.label_of) + missing_value_codes(source, moments, coding)
        check_range(float(moments.low[-1]), float(moments.high[-1]), spec.response)
        refuse_flat_smooths(source, moments)
        error_warnings = rare_levels(moments, coding) if spec.se_method else ()
        if spec.se_method and spec.cluster is not None:
            error_warnings += cluster_warnings(source, moments, coding)
        job = cls(source, spec, structure, moments, start, warnings, error_warnings, left_out, kept, aliases=aliases)
        if spec.lags is None:
            return job
        design, lags = spec.sampling.with_lags(job.design)
        return replace(job.with_design(design), lags=lags)

    def within(self, kept: list[int]) -> Job:
        """Record that the columns it was given were those `kept` of some others."""
        return replace(self, columns=[kept[k] for k in self.columns])

    def with_design(self, design: Design) -> Job:
        """Replace the design by one of the same rows, such as one that also holds their censoring."""
        return replace(self, source=self._source_of(design))

    def _source_of(self, design: Design) -> Source:
        return ArrayBlocks(design, self.spec.n_blocks or 1, self.spec.n_jobs)

    @property
    def coding(self) -> Coding:
        """How the columns were made."""
        return self.source.coding

    @property
    def design(self) -> Design:
        """The rows. Whatever needs them in one place was refused on reading, if they are not."""
        assert self.source.design is not None
        return self.source.design

    @cached_property
    def dependence(self) -> Dependence:
        """How the rows depend on each other."""
        return self.spec.sampling.dependence(self.lags, self.source.sampled_ids)

    @cached_property
    def rows(self) -> WhitenedRows:
        """All rows at once, with their whitening."""
        return WhitenedRows.of(self.design.block(), self.moments)

    @cached_property
    def sample(self) -> Design:
        """A copy of all rows or, of very many, of some from all over the data."""
        rows = self.source.at_hand
        return rows.take(spread_positions(len(rows), sample_size(self.coding.p)))

    @cached_property
    def lasting_source(self) -> Source:
        """All rows, without a copy of X."""
        design = self.source.design
        return (
            self.source
            if design is None or design.table is None
            else self._source_of(replace(design, table=design.table.copy()))
        )

    @cached_property
    def own_copy(self) -> Design:
        """All rows, safe from later changes to the caller's data."""
        return replace(self.sample, labels=self.design.labels) if self.is_small else self.design.detached()

    @property
    def is_small(self) -> bool:
        """Whether the `sample` is all rows, so that `own_copy` costs nothing."""
        return self.source.design is not None and len(self.sample.y) == self.moments.rows

    @property
    def threads_for_levels(self) -> int:
        """How many of the engine's fits to run at once."""
        return self.spec.n_jobs if self.moments.rows >= THREAD_ROWS else 1

    @cached_property
    def _seeds(self) -> list[int]:
        return self.spec.seeds()

    def bootstrap(self, resampler: Resampler | None = None) -> Bootstrap:
        """Return the bootstrap that was asked for. All levels share its seeds."""
        return Bootstrap(self._seeds, self.spec.n_jobs, resampler or self.dependence.resample)

    def profiler(self, *starts: Floats | None, h: float | None = None) -> Profiler:
        """Prepare the engine, with the given coefficients of the first columns among its starts."""
        given = (np.pad(start, (0, self.coding.p - len(start))) for start in starts if start is not None)
        data, spec = Data.of(self.source, self.moments, self.structure, *given), self.spec
        return Profiler(data, self.coding.describe, partial(advice_outside, self.coding), h, spec.maxiter, spec.tol)

    def sandwich(self, estimate: ProfileEstimate) -> tuple[DirectionErrors, Joint]:
        """Return the sandwich errors of a fit of the engine."""
        return errors.sandwich_errors(estimate, self.dependence)

    def profile_errors(self, estimate: ProfileEstimate) -> tuple[DirectionErrors, Joint]:
        """Return the errors of a fit of the engine: by the bootstrap if that was asked for, or by the sandwich."""
        if self.spec.se_method != "bootstrap":
            return self.sandwich(estimate)
        return errors.bootstrap_errors(estimate, self.dependence, self.rows, self.bootstrap(), self.spec.maxiter)

    @property
    def puts_off_errors(self) -> bool:
        """Whether the engine's errors wait until they are needed: nobody asked for them, and the fit keeps its rows."""
        spec = self.spec
        independent = not spec.sampling.clustered and spec.lags is None
        return spec.se_method == "auto" and independent and not (spec.share_direction or self.source.passes_are_slow)

    def with_profile_errors(self, estimates: Sequence[ProfileEstimate]) -> list[ProfileEstimate]:
        """Add the standard errors that are wanted now to fits of the engine."""
        if self.spec.se_method is None or self.puts_off_errors:
            return list(estimates)
        n_jobs = 1 if self.spec.se_method == "bootstrap" else self.threads_for_levels  # a bootstrap has its own threads
        return list(thread_map(lambda e: e.with_errors(*self.profile_errors(e)), estimates, n_jobs, "standard errors"))

    def later_errors(self, estimate: ProfileEstimate) -> partial[tuple[DirectionErrors, Joint]]:
        """Return a function that works out the sandwich, from the fit's own copy of the rows."""
        data = replace(estimate.data, blocks=self._source_of(self.own_copy))
        return partial(_sandwich_with_warnings, replace(estimate, data=data), self.dependence, self.error_warnings)

    def without_index(self, estimate: ProfileEstimate) -> ProfileEstimate:
        """Replace a fit by one of its linear terms alone, with the standard errors that were asked for."""
        empty = empty_index.without_index(estimate)
        if self.spec.se_method is None:
            return empty
        bootstrap = self.bootstrap() if self.spec.se_method == "bootstrap" else None
        return empty_index.with_linear_errors(empty, self.dependence, self.design.block(), bootstrap)

    def resampled_direction(
        self, rows: WhitenedRows, beta: Floats, refit: Refit | None, resampler: Resampler | None = None
    ) -> DirectionErrors:
        """Bootstrap a published method's direction."""
        assert refit is not None
        found, warnings = self.bootstrap(resampler).run(rows, refit, len(beta), range(len(beta)))
        return DirectionErrors.of_replicates(rows, beta, found, warnings)

    @cached_property
    def _unsearched(self) -> Data:
        """The rows as the engine takes them, without its search for a start."""
        return Data.of(self.source, self.moments, self.structure, search=False)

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
        held = solve_near(data, estimate.loss, estimate.beta, df_of_bandwidth(h or estimate.h, span))
        return estimate.with_errors(direction, errors.joint_around(data, held, direction, self.dependence))

    def with_resampled_errors(self, estimate: AnyEstimate, h: float | None = None) -> AnyEstimate:
        """Bootstrap a published method by its own `refit`, if a bootstrap was asked for."""
        if self.spec.se_method != "bootstrap":
            return estimate
        direction = self.resampled_direction(self.rows, estimate.beta, estimate.refit)
        return self.with_direction_errors(estimate, direction, h)


def _same_index(start: Floats, moments: Moments, kept: list[int]) -> Floats | None:
    """Return the coefficients of the `kept` columns whose index is that of `start`; None if it is constant."""
    own = [k for k in kept if k < len(start)]
    beta = solve(moments.scatter[np.ix_(own, own)], moments.scatter[own, : len(start)] @ start)
    return beta if start[moments.high[: len(start)] > moments.low[: len(start)]].any() and beta.any() else None


def _sandwich_with_warnings(
    estimate: ProfileEstimate, dependence: Dependence, warnings: Warnings
) -> tuple[DirectionErrors, Joint]:
    direction, joint = errors.sandwich_errors(estimate, dependence)
    return replace(direction, warnings=warnings + direction.warnings), joint
