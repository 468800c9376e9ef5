"""``niwcqr``: a composite quantile direction, by the copula stage or by profiling, and its link."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from pysiqr._methods import diagnostics
from pysiqr._methods.bandwidth import robust_bandwidth, step_bandwidth
from pysiqr._methods.composite import CompositeLoss, composite_link, link_weights, optimal_weights
from pysiqr._methods.copula_index import copula_direction
from pysiqr._methods.descent import Descent, descend, linearise, refit_profile, varied_sample
from pysiqr._methods.estimate import Doubts, Estimate
from pysiqr._methods.rows import Rows
from pysiqr._methods.sandwich import sandwich, sandwich_doubts, total_leverage, unit_covariance, widened_to
from pysiqr._methods.starts import StartSearch
from pysiqr._numerics.arrays import Floats, project, unit
from pysiqr._numerics.links import quantile_curve
from pysiqr.exceptions import DirectionWarning

MAX_LEVELS = 49
MAX_STEPS = 50
LINK_TEST_LEVEL = 0.001
# On many rows the test detects any bias of the copula stage. Below this one it is not worth a warning.
HARMLESS_DEGREES = 3.0


@dataclass(frozen=True, kw_only=True)
class CompositeEstimate(Estimate):
    """An estimate with its levels τₖ, loss weights w, link weights v, and minimum of (2.4)."""

    levels: Floats
    weights: Floats
    link_weights: Floats
    objective: float | None


@dataclass(frozen=True)
class _Profile:
    end: Descent
    loss: CompositeLoss
    h: float


def fit_niwcqr(
    rows: Rows,
    levels: Floats,
    copula: str | None,
    weights: Floats | None,
    h: float | None,
    check_link: bool,
    with_sandwich: bool,
) -> CompositeEstimate:
    """Fit with the named copula stage, or with None by profiling. `weights` None are estimated."""
    rows = rows.sample(len(rows))
    doubts: Doubts = ()
    cov, objective = None, None
    if copula is None:
        profile = _fit_profile(rows, levels, weights, h)
        end, final_weights = profile.end, profile.loss.weights
        refit = partial(refit_profile, rows, end.direction, profile.loss, profile.h, MAX_STEPS)
    else:
        found = copula_direction(rows, levels, copula, weights)
        end, final_weights, objective = (
            Descent(found.direction, found.iterations, found.converged),
            found.weights,
            found.objective,
        )
        refit = partial(_refit_copula, levels, copula, weights)
        if check_link or with_sandwich:
            profile = _fit_profile(rows, levels, weights, None, end.direction)
    beta = unit(rows.whitening @ end.direction)

    if with_sandwich or (copula is not None and check_link):
        basis, tangent_cov = _profile_sandwich(rows, profile)
        best = profile.end.direction
        if copula is not None and check_link:
            doubts += _link_test(end.direction, best, basis, tangent_cov)
        if with_sandwich:
            raw = rows.whitening @ best
            cov = widened_to(rows, beta, unit(raw), unit_covariance(raw, rows.whitening @ basis, tangent_cov))
            doubts += sandwich_doubts(cov)

    u = project(rows.X, beta)
    h = h or robust_bandwidth(u, rows.y, 0.5)
    median = quantile_curve(u, rows.y, 0.5, h).value(u)
    v = link_weights(rows.y - median, levels) if weights is None else np.full(len(levels), 1 / len(levels))
    doubts += diagnostics.convergence(end.converged, end.iterations, "The index may be weak, or its columns discrete.")
    doubts += diagnostics.weak_quantile_index(u, rows.y, median, 0.5, h, len(beta))
    smoother = partial(composite_link, levels=levels, weights=v, h=h)
    return CompositeEstimate(
        beta=beta,
        link=smoother(u, rows.y),
        h=h,
        iterations=end.iterations,
        converged=end.converged,
        smoother=smoother,
        refit=refit,
        doubts=doubts,
        cov=cov,
        levels=levels,
        weights=final_weights,
        link_weights=v,
        objective=objective,
    )


def _fit_profile(rows: Rows, levels: Floats, weights: Floats | None, h: float | None, *starts: Floats) -> _Profile:
    """Descend with equal weights, estimate the weights from the residuals, and descend again."""
    sample = varied_sample(rows)
    direction = StartSearch(sample).best(*starts).direction
    step_h = step_bandwidth(sample, direction, 0.5, h)
    if weights is None:
        loss = CompositeLoss(levels, np.full(len(levels), 1 / len(levels)))
        direction = descend(sample, direction, loss, step_h, MAX_STEPS).direction
        weights = optimal_weights(linearise(sample, direction, loss, step_h).residuals, levels)
    loss = CompositeLoss(levels, weights)
    return _Profile(descend(rows, direction, loss, step_h, MAX_STEPS), loss, step_h)


def _profile_sandwich(rows: Rows, profile: _Profile) -> tuple[Floats, Floats]:
    """Return a basis perpendicular to the profile direction, and the covariance in that basis."""
    local = linearise(rows, profile.end.direction, profile.loss, profile.h)
    score, curvature = profile.loss.score(local.residuals)
    return local.basis, sandwich(local.design, score, curvature, total_leverage(local.design, local.leverage))


def _link_test(direction: Floats, best: Floats, basis: Floats, cov: Floats) -> Doubts:
    """Test the copula direction against the profile one, by Wald's statistic."""
    gap = direction @ basis
    degrees = np.degrees(np.arccos(np.minimum(abs(direction @ best), 1.0)))
    if degrees < HARMLESS_DEGREES:
        return ()
    testable = np.isfinite(cov).all()
    if gap @ np.linalg.pinv(cov) @ gap < scipy.special.chdtri(len(gap), LINK_TEST_LEVEL) if testable else degrees < 10:
        return ()
    message = (
        f"The copula stage does not fit: its direction is {degrees:.0f}° from the one found without a copula, more "
        'than chance allows. A copula cannot represent a link that is not monotone. Use method="profile".'
    )
    return (DirectionWarning(message),)


def _refit_copula(levels: Floats, copula: str, weights: Floats | None, X: Floats, y: Floats) -> tuple[Floats, bool]:
    rows = Rows.of(X, y)
    found = copula_direction(rows, levels, copula, weights)
    return rows.whitening @ found.direction, found.converged
