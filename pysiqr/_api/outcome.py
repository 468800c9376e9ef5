"""From a method's estimates to the result that a fitting function returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self, TypeVar

import numpy as np

from pysiqr._api.job import Job
from pysiqr._engine.cluster_ids import fewest_clusters
from pysiqr._engine.rows import Rows
from pysiqr._inference.direction import DirectionErrors
from pysiqr._inference.estimate import Estimate
from pysiqr._inference.joint import Joint
from pysiqr._inference.profile import ProfileEstimate
from pysiqr._inputs.blocks import ArrayBlocks
from pysiqr._inputs.dask.blocks import DaskBlocks
from pysiqr._inputs.extras import cluster_names
from pysiqr._inputs.soundness import tail_warnings
from pysiqr._numerics.matrices import project
from pysiqr._results.collection import QuantileFits
from pysiqr._results.fit import SingleIndexFit
from pysiqr._results.notices import announce
from pysiqr._results.quantile_fit import QuantileFit, share_intervals
from pysiqr._results.record import Fit, FittedRows
from pysiqr._results.refitting import Call
from pysiqr.exceptions import PysiqrWarning, Warnings

AnyFit = TypeVar("AnyFit", bound=SingleIndexFit)
AnyQuantileFit = TypeVar("AnyQuantileFit", bound=QuantileFit)


@dataclass(frozen=True)
class Fitted:
    """One loss's estimate, the rows that it was fitted to, and the method that ran.

    `later` works out standard errors that the method has put off.
    """

    job: Job
    estimate: Estimate
    method: str
    later: Callable[[], tuple[DirectionErrors, Joint]] | None = None
    call: Call | None = None

    def noting(self, note: str, category: type[PysiqrWarning] | None = None) -> Self:
        """Add a line for the summary. Given a `category`, it is a warning too."""
        estimate, warnings = self.estimate, () if category is None else (category(note),)
        estimate = replace(estimate, notes=(*estimate.notes, note), warnings=warnings + estimate.warnings)
        return replace(self, estimate=estimate)

    @property
    def data_warnings(self) -> Warnings:
        """The warnings about the rows."""
        return self.job.warnings + (self.job.error_warnings if self.estimate.joint else ())

    def result(self, kind: type[AnyFit], copula: str | None = None, more: Warnings = (), with_X: bool = True) -> AnyFit:
        """Raise the warnings and any `more`, and return a result of this kind."""
        fit = kind(replace(self.record(kind, more, with_X), copula=copula))
        announce(fit.warnings)
        return fit

    def _rows(self, with_X: bool) -> FittedRows:
        """Return the result's copy of the rows. Of many, it has X only if `with_X`."""
        design, estimate = self.job.design, self.estimate
        source = ArrayBlocks(design, 1, self.job.spec.n_jobs)
        index = source.per_row(lambda X: project(X, estimate.beta))
        return FittedRows(
            Rows(index[:, None], design.y, design.weights, design.frequency, design.clusters, design.cluster_ids),
            design.labels,
            None if estimate.predictor.is_link_alone else source.per_row(estimate.predictor.at),
            self.job.own_copy if self.job.is_small or (with_X and not self._stays_on_disk) else None,
        )

    @property
    def _stays_on_disk(self) -> bool:
        return self.job.source.passes_are_slow and self.method == "profile"

    def record(self, kind: type[SingleIndexFit], more: Warnings, with_X: bool = True) -> Fit:
        """Describe the fit for a result of this kind, with any `more` warnings."""
        job, estimate, spec = self.job, self.estimate, self.job.spec
        pending, se_method = self.later, spec.se_method
        if isinstance(estimate, ProfileEstimate) and estimate.joint is None and job.puts_off_errors:
            pending = job.later_errors(estimate)
        if se_method == "auto":
            se_method = "sandwich" if pending or estimate.joint else None
        ids = job.source.design.cluster_ids if job.source.design and spec.cluster is not None else None
        if isinstance(estimate, ProfileEstimate):  # the engine's own state refers to the caller's data, as refit does
            estimate = Estimate(**{field.name: getattr(estimate, field.name) for field in fields(Estimate)})
        n_clusters = estimate.joint.n_clusters if estimate.joint else None
        rows = None if job.source.design is None else self._rows(with_X)
        copy = rows.design if rows else None
        return Fit(
            function=kind._function,
            estimate=replace(estimate, refit=None, warnings=self.data_warnings + more + estimate.warnings),
            held_rows=rows,
            blocks=job.source if isinstance(job.source, DaskBlocks) else None,
            held_sample=job.sample,
            coding=job.coding,
            structure=job.structure,
            method=self.method,
            se_method=se_method,
            n_obs=job.moments.rows,
            n_omitted=job.source.n_omitted,
            weight_type=None if job.sample.weights is None else spec.sampling.weight_type or "sampling",
            n_clusters=n_clusters if ids is None else fewest_clusters(ids),
            cluster_names=cluster_names(spec.cluster),
            dependence=job.dependence,
            lags=job.lags,
            source=None if job.is_small else job.lasting_source if copy is None else ArrayBlocks(copy, 1, spec.n_jobs),
            moments=job.moments,
            aliases=job.aliases,
            bootstrap=job.bootstrap() if se_method == "bootstrap" else None,
            progress=spec.progress,
            covariances=np.array([job.moments.scatter[:-1, :-1] @ c.beta for c in estimate.predictor.components]),
            given_h=spec.h,
            shares_direction=bool(spec.share_direction),
            chosen=job.chosen,
            left_out=job.left_out,
            pending_errors=pending,
            call=self.call,
        )


def quantile_result(fitted: Sequence[Fitted], kind: type[AnyQuantileFit], *own: Any) -> AnyQuantileFit | QuantileFits:
    """Return one fit or a collection, after raising each warning once, with the levels that it concerns."""
    spec, fits = fitted[0].job.spec, []
    levels: dict[tuple[type, str], list[str]] = {}
    for one, tau in zip(fitted, spec.taus, strict=True):
        tail = tail_warnings(tau, one.job.moments.n)
        fits.append(kind(replace(one.record(kind, tail), tau=tau), *own))
        for warning in tail + one.estimate.warnings:
            levels.setdefault((type(warning), str(warning)), []).append(f"{tau:g}")
    by_level = tuple(
        category(f"At tau = {', '.join(at)}: {text}" if spec.several_taus else text)
        for (category, text), at in levels.items()
    )
    announce(tuple(warning for one in fitted for warning in one.data_warnings) + by_level)
    if all(one.job is fitted[0].job for one in fitted):  # after a selection each level has its own columns
        share_intervals(fits, min(fits, key=lambda fit: abs(fit.tau - 0.5)))
    return QuantileFits(fits) if spec.several_taus else fits[0]
