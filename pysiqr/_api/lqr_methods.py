"""The methods of ``lqr_index``. They differ only in the first step, the direction."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial

from pysiqr._api.job import Job
from pysiqr._api.methods import Published
from pysiqr._api.outcome import Fitted
from pysiqr._api.spec import Spec
from pysiqr._engine.losses import Quantile
from pysiqr._engine.rows import WhitenedRows
from pysiqr._inference.direction import DirectionErrors
from pysiqr._inference.profile import NearbyRefit, ProfileEstimate
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.extras import WEIGHT
from pysiqr._inputs.limits import COLUMN_LIMITS
from pysiqr._numerics.work import thread_map
from pysiqr._published import two_step
from pysiqr._published.copies import as_sampled, written_out
from pysiqr._published.verdict import upheld, wrong_by_test

_STRAY_ROWS = 0.01  # real data often have this share of rows far out along the index, and the fit is none the worse


@dataclass(frozen=True)
class _Direction:
    """A first step, the method that it belongs to, any `profile` fit that gave or checked it, and any `note` on why."""

    step: two_step.FirstStep
    method: str = "paper"
    profile: ProfileEstimate | None = None
    note: str | None = None


def _two_steps(source: Source, spec: Spec) -> list[Fitted]:
    job, rule, taus = Job.of(source, spec), two_step.LinkRule(spec.h, spec.bandwidth), spec.taus
    as_given = as_sampled(job.rows, bool(job.lags))
    rows, profiler = two_step.in_order(as_given), cache(job.profiler)

    def first_step(tau: float) -> _Direction:
        linear = two_step.linear_direction(rows, tau, check=spec.method == "paper")
        if spec.method == "paper" or (spec.method == "auto" and job.coding.p == 1):
            return _Direction(linear)
        profile, note = profiler().fit(Quantile.at(tau)), None
        if spec.method == "auto":
            if (degrees := wrong_by_test(rows, linear.beta, profile, lambda: job.sandwich(profile)[0])) is None:
                return _Direction(linear, "paper", profile)
            note = (
                f"The linear direction is {degrees:.0f}° from the profile fit's, more than chance allows, so the link "
                'follows the profile fit\'s. For the published numbers, use method="paper".'
            )
        return _Direction(replace(linear, beta=profile.beta, warnings=profile.warnings), "profile", profile, note)

    shared = spec.shares_direction
    directions = list(thread_map(first_step, [0.5] if shared else taus, spec.n_jobs, "directions"))
    errors = [_errors(job, as_given if job.lags else rows, direction, rule) for direction in directions]

    def second_step(k: int) -> Fitted:
        direction, own = directions[0 if shared else k], errors[0 if shared else k]
        estimate = two_step.fit_two_step(
            rows, direction.step, taus[k], rule, 0.0 if spec.method == "paper" else _STRAY_ROWS
        )
        estimate = upheld(estimate, direction.profile) if direction.profile else estimate
        estimate = estimate if own is None else job.with_direction_errors(estimate, own)
        fitted = Fitted(job, estimate, direction.method)
        return fitted.noting(direction.note) if direction.note else fitted

    return list(thread_map(second_step, range(len(taus)), spec.n_jobs, "quantiles"))


def _errors(job: Job, rows: WhitenedRows, direction: _Direction, rule: two_step.LinkRule) -> DirectionErrors | None:
    step, se_method = direction.step, job.spec.se_method
    profile = direction.profile if direction.method == "profile" else None
    if se_method is None:
        return None
    if se_method == "sandwich":
        return job.sandwich(profile)[0] if profile else two_step.linear_sandwich(rows, step, job.dependence)
    resampler = None
    if se_method == "residual_bootstrap":
        predictor, rows = two_step.fit_two_step(rows, step, step.tau, rule).predictor, written_out(rows)
        resampler = partial(two_step.resample_residuals, predictor.at_rows.at(rows.X))
    refit = NearbyRefit(rows, step.beta, Quantile.at(step.tau)) if profile else partial(two_step.refit_linear, step.tau)
    return job.resampled_direction(rows, step.beta, refit, resampler)


_TWO_STEPS = Published(
    _two_steps, COLUMN_LIMITS["lqr_index", None], takes=("sandwich", WEIGHT, "share_direction"), function="lqr_index"
)
METHODS = dict.fromkeys(("auto", "paper", "profile"), _TWO_STEPS)
