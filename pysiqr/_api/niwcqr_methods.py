"""The methods of ``niwcqr``, and how ``"auto"`` chooses among them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

from pysiqr._api.job import Job
from pysiqr._api.methods import Method, Published
from pysiqr._api.outcome import Fitted
from pysiqr._api.profile_fits import profile_fits
from pysiqr._api.spec import Spec
from pysiqr._engine.losses import Composite
from pysiqr._inference.profile import ProfileEstimate
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.events import refuse_events
from pysiqr._inputs.limits import COLUMN_LIMITS
from pysiqr._numerics.copula import vine_library
from pysiqr._published.composite import quantile_levels
from pysiqr._published.niwcqr import fit_by_copula, link_test, with_levels
from pysiqr._published.pieces import Pieces
from pysiqr._published.verdict import upheld, wrong_by_test

_FOR_PAPER = 'For the published numbers, use method="paper".'


def _loss(spec: Spec) -> Composite:
    return Composite.at(quantile_levels(spec.K), spec.weights == "equal" or spec.K == 1)


def _profile(source: Source, spec: Spec) -> list[Fitted]:
    if source.design:
        refuse_events(source.design)
    return [
        replace(fitted, estimate=with_levels(fitted.estimate)) for fitted in profile_fits(source, spec, [_loss(spec)])
    ]


def _auto(source: Source, spec: Spec) -> list[Fitted]:
    return (_by_copula if METHODS["piecewise"].can_fit(source, spec) else _profile)(source, spec)


def _by_copula(source: Source, spec: Spec) -> list[Fitted]:
    """Run the copula stage. The profile fit gives it its pieces, its sandwich, and the test of its direction."""
    if spec.copula == "dvine":
        vine_library()
    job, loss = Job.of(source, spec), _loss(spec)
    rows = job.rows.by_response()
    profile: Callable[[], ProfileEstimate]
    if spec.method == "paper":
        estimate, count = fit_by_copula(rows, loss.levels, spec.copula, loss.equal, spec.h), 1
        profile = cache(lambda: job.profiler(estimate.beta).fit(loss))
    else:
        profile = cache(lambda: job.profiler().fit(loss))
        pieces = Pieces.of(rows, profile())
        count = len(pieces) if job.coding.p > 1 else 1  # one column leaves no direction to find
        estimate = fit_by_copula(rows, loss.levels, spec.copula, loss.equal, spec.h, pieces if count > 1 else None)
    sandwich = cache(lambda: job.sandwich(profile()))

    if spec.check_link and spec.method != "auto":
        estimate = replace(estimate, warnings=link_test(rows, estimate.beta, sandwich()[0]) + estimate.warnings)
    elif spec.check_link and (degrees := wrong_by_test(rows, estimate.beta, profile(), lambda: sandwich()[0])):
        (instead,) = job.with_profile_errors([profile() if spec.h is None else job.profiler(h=spec.h).fit(loss)])
        note = f"The copula's direction is {degrees:.0f}° from the profile fit's, more than chance allows, so this is"
        return [Fitted(job, with_levels(instead), "profile").noting(f"{note} the profile fit. {_FOR_PAPER}")]

    estimate = upheld(estimate, profile()) if spec.method == "auto" else estimate
    if spec.se_method == "sandwich":
        estimate = job.with_direction_errors(estimate, sandwich()[0].around(rows, estimate.beta), data=profile().data)
    estimate = job.with_resampled_errors(estimate)
    if count == 1:
        return [Fitted(job, estimate, "paper" if spec.method == "auto" else spec.method)]
    note = f"The link has {count} monotone pieces, and each has its own copula. {_FOR_PAPER}"
    return [Fitted(job, estimate, "piecewise").noting(note)]


_ANY, _COPULA = COLUMN_LIMITS["niwcqr", "profile"], Published(_by_copula, COLUMN_LIMITS["niwcqr", "paper"])
METHODS = {"auto": Method(_auto, _ANY), "paper": _COPULA, "piecewise": _COPULA, "profile": Method(_profile, _ANY)}
