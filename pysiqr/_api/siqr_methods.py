"""The methods of ``siqr``, and how ``"auto"`` chooses among them."""

from dataclasses import replace
from functools import cache, partial

from pysiqr._api.job import Job
from pysiqr._api.methods import Method, Published
from pysiqr._api.outcome import Fitted
from pysiqr._api.profile_fits import profile_fits
from pysiqr._api.spec import Spec
from pysiqr._engine.losses import Quantile
from pysiqr._inference.estimate import Estimate
from pysiqr._inference.profile import ProfileEstimate
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.limits import COLUMN_LIMITS
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.work import thread_map
from pysiqr._published import verdict
from pysiqr._published.backfit import MAX_ROWS, fit_backfit, may_stall
from pysiqr._published.checks import start_search
from pysiqr.exceptions import BandwidthWarning, MethodWarning

_FOR_R = 'For the numbers of R\'s default call, use method="r".'


def _profile(source: Source, spec: Spec) -> list[Fitted]:
    return profile_fits(source, spec, [Quantile.at(tau) for tau in spec.taus])


def _backfit(source: Source, spec: Spec) -> list[Fitted]:
    job, method = Job.of(source, spec), "paper" if spec.method == "paper" else "r"
    fit = partial(
        fit_backfit,
        job.rows,
        start=job.start,
        h=spec.h,
        maxiter=spec.maxiter,
        tol=spec.tol,
        as_published=method == "paper",
    )
    estimates = list(thread_map(fit, spec.taus, spec.n_jobs, "quantiles"))
    return [Fitted(job, job.with_resampled_errors(estimate), method) for estimate in estimates]


def _auto(source: Source, spec: Spec) -> list[Fitted]:
    """Run R's algorithm on a call that R could make, and the profile fit on any other."""
    if not METHODS["r"].can_fit(source, spec):
        return _profile(source, spec)
    if spec.has_formula:
        return [fitted.noting('For the numbers of R\'s siqr, use method="r".') for fitted in _profile(source, spec)]
    if spec.beta_initial is not None or spec.h is not None:  # the user has taken R's controls
        return _backfit(source, spec)
    return _checked_r(Job.of(source, spec))


def _checked_r(job: Job) -> list[Fitted]:
    """Run R's algorithm. Where it is plainly wrong, run it from the profile fit's direction, or return that fit."""
    spec, rows, profiler = job.spec, job.rows, cache(job.profiler)
    run_r = partial(fit_backfit, rows, h=None, maxiter=spec.maxiter, tol=spec.tol, check=False)

    def fit_level(tau: float) -> Fitted:
        first = run_r(tau, start=None)
        # Most sound fits are known for what they are without a profile fit, which takes as long as R's.
        if job.coding.p == 1 or (not may_stall(rows, first) and start_search(rows).is_near_best(first.beta)):
            return Fitted(job, first, "r")
        profile = profiler().fit(Quantile.at(tau))
        restart = cache(partial(run_r, tau, start=profile.beta))

        def wrong_by(estimate: Estimate) -> float | None:
            harmless = verdict.STALLED_DEGREES if may_stall(rows, estimate) else verdict.R_DEGREES
            return verdict.wrong_by_loss(rows, estimate, profile, restart, tau, harmless)

        if (degrees := wrong_by(first)) is None:
            return Fitted(job, verdict.upheld(first, profile), "r")
        failure = f"R's algorithm, from its own start, ends {degrees:.0f}° from a direction that fits clearly better."
        second = restart()
        stops_in_r = any(isinstance(warning, BandwidthWarning) for warning in second.warnings)
        if stops_in_r or wrong_by(second) is not None:
            fitted, news = Fitted(job, profile, "profile"), 'It fails from that one too, so this is method="profile".'
        else:
            call = _r_call(job, tau, profile.beta)
            fitted, news = (
                Fitted(job, verdict.upheld(second, profile), "r"),
                f"It was started again from there, as in R's {call}.",
            )
        return fitted.noting(f"{failure} {news} {_FOR_R}", MethodWarning)

    def with_errors(fitted: Fitted) -> Fitted:
        if isinstance(fitted.estimate, ProfileEstimate):
            return replace(fitted, estimate=job.with_profile_errors([fitted.estimate])[0])
        return replace(fitted, estimate=job.with_resampled_errors(fitted.estimate))

    return list(map(with_errors, list(thread_map(fit_level, spec.taus, spec.n_jobs, "quantiles"))))


def _r_call(job: Job, tau: float, start: Floats) -> str:
    """Write the call that gives this fit in R. Its iteration magnifies rounding, so the start has every digit."""
    spec, numbers = job.spec, ", ".join(map(repr, start.tolist()))
    X = f"X[, -c({', '.join(str(k + 1) for k in job.left_out.columns.places)})]" if job.left_out else "X"
    return f"siqr(y, {X}, tau = {tau!r}, beta.initial = c({numbers}), maxiter = {spec.maxiter}, tol = {spec.tol!r})"


_ANY = COLUMN_LIMITS["siqr", "profile"]
METHODS = {
    "auto": Method(_auto, _ANY),
    "r": Published(_backfit, COLUMN_LIMITS["siqr", "r"], MAX_ROWS, takes=()),
    "paper": Published(_backfit, COLUMN_LIMITS["siqr", "paper"], MAX_ROWS, takes=()),
    "profile": Method(_profile, _ANY),
}
