"""The one rule of ``method="auto"``: when a published algorithm's direction is plainly wrong.

It is wrong if its index lies far from the profile fit's, *and* the data clearly prefer the profile fit. Either
alone is common in sound fits: a weak index wanders, and two links along one index differ in their loss.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from pysiqr._engine.rows import WhitenedRows
from pysiqr._inference.estimate import AnyEstimate, DirectionErrors, Estimate
from pysiqr._numerics.arrays import Floats, check_loss, tangent_basis
from pysiqr._numerics.matrices import project
from pysiqr._published.checks import start_search
from pysiqr.exceptions import Warnings, WeakIndexWarning

WALD_LEVEL = 0.001
HARMLESS_DEGREES = 3.0  # on many rows Wald's test detects any bias, and a smaller one changes nothing
_UNTESTED_DEGREES = 10.0  # the limit where there are no standard errors to test with
# R's digits are given up only for a gross failure: on its own simulations, its errors fall under 12° or over 24°.
# But where the units of y starve its weights, its steps stall anywhere.
R_DEGREES, STALLED_DEGREES = 18.0, 5.0
_LOSS_RATIO = 1.1


def plainly_wrong(
    rows: WhitenedRows, beta: Floats, profile: Estimate, harmless: float, is_worse: Callable[[float], bool]
) -> float | None:
    """Return the degrees between β's index and the profile fit's if β is plainly wrong, and otherwise None.

    ``is_worse(degrees)`` weighs the evidence, and is asked only if they are beyond the `harmless`.
    """
    if _weak(profile):  # it is no standard then
        return None
    degrees = degrees_between(rows, beta, profile.beta)
    return degrees if degrees > harmless and is_worse(degrees) else None


def wrong_by_loss(
    rows: WhitenedRows,
    estimate: Estimate,
    profile: Estimate,
    restart: Callable[[], Estimate],
    tau: float,
    harmless: float,
) -> float | None:
    """Apply `plainly_wrong` with the evidence of the check loss.

    In a tail a kernel link follows its rows so closely that it can match the profile fit's loss along any direction.
    So the same algorithm's `restart` from the profile direction is a rival too.
    """

    def loss(fit: Estimate) -> float:
        return check_loss(rows.y - fit.model.at_rows.at(rows.X), tau)

    def is_worse(_: float) -> bool:
        limit = loss(estimate) / _LOSS_RATIO
        return loss(profile) < limit or loss(restart()) < limit

    return plainly_wrong(rows, estimate.beta, profile, harmless, is_worse)


def wrong_by_test(
    rows: WhitenedRows, beta: Floats, profile: Estimate, errors: Callable[[], DirectionErrors]
) -> float | None:
    """Apply `plainly_wrong` with the evidence of Wald's test.

    Skewed columns bias a linear or copula direction by too little for the loss to show, yet no interval covers.
    """
    # Copies of a row shrink the errors, unless they share a cluster, but they are no evidence against β.
    copies = profile.solution.fit.batch.repeats if rows.clusters is None else 1.0

    def is_worse(degrees: float) -> bool:
        return rejects(rows, beta, replace(found := errors(), cov=found.cov * copies), degrees)

    return plainly_wrong(rows, beta, profile, HARMLESS_DEGREES, is_worse)


def drop_refuted_warning(estimate: AnyEstimate, profile: Estimate) -> AnyEstimate:
    """Let the profile fit say whether the index is weak. A kernel fit's own test of that is only rough."""
    refuted = () if _weak(profile) else _weak(estimate)
    return replace(estimate, warnings=tuple(warning for warning in estimate.warnings if warning not in refuted))


def _weak(estimate: Estimate) -> Warnings:
    return tuple(warning for warning in estimate.warnings if isinstance(warning, WeakIndexWarning))


def degrees_between(rows: WhitenedRows, first: Floats, second: Floats) -> float:
    """Return the angle whose cosine is the two indices' correlation. Neither units nor a far row can move it."""
    X = start_search(rows).pilot.X
    u, v = (project(X, beta, X.mean(axis=0)) for beta in (first, second))
    cosine = abs(u @ v) / (np.linalg.norm(u) * np.linalg.norm(v) or 1.0)
    return float(np.degrees(np.arccos(np.minimum(cosine, 1.0))))


def rejects(rows: WhitenedRows, beta: Floats, profile: DirectionErrors, degrees: float) -> bool:
    """Tell whether β, which is so many degrees from the profile direction, is further than its errors allow."""
    assert profile.linear is not None
    if not np.isfinite(profile.cov).all():
        return degrees >= _UNTESTED_DEGREES
    # In whitened coordinates, perpendicular to the profile direction, where units cannot matter.
    direction, best = rows.direction_of(beta), rows.direction_of(profile.linear[0])
    to_tangent = tangent_basis(best).T @ np.linalg.inv(rows.whitening) * rows.stretch(best)
    gap, cov = direction @ tangent_basis(best), to_tangent @ profile.cov @ to_tangent.T
    return bool(gap @ np.linalg.pinv(cov) @ gap >= scipy.special.chdtri(len(gap), WALD_LEVEL))
