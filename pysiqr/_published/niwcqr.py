"""``niwcqr``: a composite quantile direction, by the copula stage or by profiling, and its link."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.losses import Composite
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._inference import diagnostics
from pysiqr._inference.bootstrap import Refit
from pysiqr._inference.estimate import DirectionErrors, Estimate, on_index
from pysiqr._inference.profile import NearbyRefit
from pysiqr._numerics.arrays import Floats, unit
from pysiqr._numerics.links import quantile_curve
from pysiqr._numerics.matrices import project
from pysiqr._published import checks, verdict
from pysiqr._published.bandwidth import robust_bandwidth
from pysiqr._published.composite import composite_link, link_weights
from pysiqr._published.copula_index import Pieces, copula_direction
from pysiqr.exceptions import DirectionWarning, Warnings

MAX_LEVELS = 49


@dataclass(frozen=True, kw_only=True)
class CompositeEstimate(Estimate):
    """An estimate with its levels τₖ, loss weights w, link weights v, and minimum of (2.4)."""

    levels: Floats
    weights: Floats
    link_weights: Floats
    objective: float | None
    copula: str | None = None


def with_levels(profile: Estimate) -> CompositeEstimate:
    """Describe the levels of ``method="profile"``."""
    fit = profile.solution.fit
    assert isinstance(fit.loss, Composite)
    levels, weights = fit.loss.levels, fit.loss.weights
    v = weights if fit.loss.equal else link_weights(fit.scaled_residuals, levels, fit.batch.counts)
    return CompositeEstimate(**vars(profile), levels=levels, weights=weights, link_weights=v, objective=None)


def fit_by_copula(
    rows: WhitenedRows, levels: Floats, copula: str, equal: bool, h: float | None, pieces: Pieces | None = None
) -> CompositeEstimate:
    """Fit the direction by (2.4), then the link by (2.5) and (2.8). Without `pieces` this is ``method="paper"``."""
    weights = np.full(len(levels), 1 / len(levels)) if equal else None
    found = copula_direction(rows, levels, copula, weights, pieces)
    beta = unit(rows.whitening @ found.direction)
    u = project(rows.X, beta)
    h = h or robust_bandwidth(u, rows.y, 0.5)
    median = quantile_curve(u, rows.y, 0.5, h).value(u)
    v = link_weights(rows.y - median, levels) if weights is None else weights
    smoother = partial(composite_link, levels=levels, weights=v, h=h)
    loss = replace(Composite.at(levels, equal), weights=found.weights)
    pilot = NearbyRefit(rows, pieces.beta, loss) if pieces else None
    advice = "The index may be weak, or its columns discrete."
    return CompositeEstimate(
        model=Model.of_curve(beta, smoother(u, rows.y), rows),
        loss=loss,
        h=h,
        iterations=found.iterations,
        converged=found.converged,
        smoother=partial(on_index, smoother),
        refit=partial(_refit, levels, copula, weights, pieces, pilot),
        warnings=diagnostics.convergence(found.converged, found.iterations, advice)
        + checks.weak_quantile_index(u, rows.y, median, 0.5, h, len(beta)),
        levels=levels,
        weights=found.weights,
        link_weights=v,
        objective=found.objective,
    )


def link_test(rows: WhitenedRows, beta: Floats, profile: DirectionErrors) -> Warnings:
    """Test the copula direction against the profile one, by Wald's statistic."""
    assert profile.linear is not None
    direction, best = rows.direction_of(beta), rows.direction_of(profile.linear[0])
    degrees = float(np.degrees(np.arccos(np.minimum(abs(direction @ best), 1.0))))
    if degrees < verdict.HARMLESS_DEGREES or not verdict.rejects(rows, beta, profile, degrees):
        return ()
    message = (
        f"The copula stage does not fit: its direction is {degrees:.0f}° from the one found without a copula, more "
        'than chance allows. A copula cannot represent a link that is not monotone. Use method="profile".'
    )
    return (DirectionWarning(message),)


def _refit(
    levels: Floats, copula: str, weights: Floats | None, pieces: Pieces | None, pilot: Refit | None, block: Rows
) -> tuple[Floats, bool]:
    """Fit a resample. Pieces that stayed along the first pilot would hold the direction back, so that moves too."""
    rows = WhitenedRows.of(block)
    if pieces and pilot:
        beta = pilot(block)[0]
        pieces = replace(pieces, beta=beta * np.sign(beta @ rows.covariance_with(pieces.beta)))
    found = copula_direction(rows, levels, copula, weights, pieces)
    return rows.whitening @ found.direction, found.converged
