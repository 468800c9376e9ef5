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


def degrees_if_worse(
    rows: WhitenedRows,
    estimate: Estimate,
    profile: Estimate,
    restart: Callable[[], Estimate],
    tau: float,
    harmless: float,
) -> float | None:
    """Return the degrees from the profile fit, if they are beyond the `harmless` and the check loss is clearly worse.

    In a tail a kernel link follows its rows so closely that it can match the profile fit's loss along any direction.
    So the same algorithm's `restart` from the profile direction is a rival too.
    """

    def loss(fit: Estimate) -> float:
        return check_loss(rows.y - fit.model.at_rows.at(rows.X), tau)

    if not (degrees := _degrees_from_profile(rows, estimate.beta, profile)) > harmless:
        return None
    limit = loss(estimate) / _LOSS_RATIO
    return degrees if loss(profile) < limit or loss(restart()) < limit else None


def degrees_if_rejected(
    rows: WhitenedRows, beta: Floats, profile: Estimate, errors: Callable[[], DirectionErrors]
) -> float | None:
    """Return the degrees from the profile fit, if they matter and Wald's test with its `errors` rejects β.

    Skewed columns bias a linear or copula direction by too little for the loss to show, yet no interval covers.
    """
    if not (degrees := _degrees_from_profile(rows, beta, profile)) > HARMLESS_DEGREES:
        return None
    # Copies of a row shrink the errors, unless they share a cluster, but they are no evidence against β.
    found, copies = errors(), profile.solution.fit.batch.repeats if rows.clusters is None else 1.0
    return degrees if wald_rejects(rows, beta, replace(found, cov=found.cov * copies), degrees) else None


def drop_refuted_warning(estimate: AnyEstimate, profile: Estimate) -> AnyEstimate:
    """Drop a kernel fit's warning of a weak index, whose test is only rough, unless the profile fit has it too."""
    refuted = () if _weak_index_warnings(profile) else _weak_index_warnings(estimate)
    return replace(estimate, warnings=tuple(warning for warning in estimate.warnings if warning not in refuted))


def _weak_index_warnings(estimate: Estimate) -> Warnings:
    return tuple(warning for warning in estimate.warnings if isinstance(warning, WeakIndexWarning))


def _degrees_from_profile(rows: WhitenedRows, beta: Floats, profile: Estimate) -> float:
    """Return the angle whose cosine is the two indices' correlation. Neither units nor a far row can move it."""
    if _weak_index_warnings(profile):  # it is no standard then
        return 0.0
    X = start_search(rows).pilot.X
    u, v = (project(X, direction, X.mean(axis=0)) for direction in (beta, profile.beta))
    cosine = abs(u @ v) / (np.linalg.norm(u) * np.linalg.norm(v) or 1.0)
    return float(np.degrees(np.arccos(np.minimum(cosine, 1.0))))


def wald_rejects(rows: WhitenedRows, beta: Floats, profile: DirectionErrors, degrees: float) -> bool:
    """Tell whether β, which is so many degrees from the profile direction, is further than its errors allow."""
    assert profile.linear is not None
    if not np.isfinite(profile.cov).all():
        return degrees >= _UNTESTED_DEGREES
    # In whitened coordinates, perpendicular to the profile direction, where units cannot matter.
    direction, best = rows.direction_of(beta), rows.direction_of(profile.linear[0])
    to_tangent = tangent_basis(best).T @ np.linalg.inv(rows.whitening) * rows.stretch(best)
    gap, cov = direction @ tangent_basis(best), to_tangent @ profile.cov @ to_tangent.T
    return bool(gap @ np.linalg.pinv(cov) @ gap >= scipy.special.chdtri(len(gap), WALD_LEVEL))
