"""``siqr(method="profile")``: the check loss, minimised in time and memory linear in n."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pysiqr._methods import diagnostics
from pysiqr._methods.bandwidth import robust_bandwidth, step_bandwidth
from pysiqr._methods.descent import descend, linearise, refit_profile, varied_sample
from pysiqr._methods.estimate import Estimate
from pysiqr._methods.losses import QuantileLoss
from pysiqr._methods.rows import Rows
from pysiqr._methods.sandwich import quantile_sandwich, sandwich_doubts, unit_covariance
from pysiqr._methods.starts import Start, StartSearch, pilot_size
from pysiqr._numerics.arrays import Floats, project, unit
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr._numerics.links import MOST_LINK_ROWS, quantile_curve


@dataclass(frozen=True)
class Survey:
    """What the fits of every τ share: the rows, a sample of them, a pilot of that, and a start."""

    rows: Rows
    sample: Rows
    pilot: Rows
    found: Start

    @classmethod
    def of(cls, rows: Rows, start: Floats | None) -> "Survey":
        """Draw the samples and search for a start, with the user's among the candidates."""
        sample = varied_sample(rows)
        pilot = sample.sample(pilot_size(rows.X.shape[1]))
        given = [] if start is None else [rows.direction_of(start)]
        return cls(rows, sample, pilot, StartSearch(pilot).best(*given))


def fit_quantile_profile(
    survey: Survey, tau: float, h: float | None, maxiter: int, tol: float, with_sandwich: bool
) -> Estimate:
    """Converge on the sample, then finish on all rows."""
    rows, sample, loss = survey.rows, survey.sample, QuantileLoss(tau)
    direction = _start(survey.pilot, survey.found, loss)
    step_h = step_bandwidth(sample, direction, tau, h)
    end = descend(sample, direction, loss, step_h, maxiter, tol)
    shrink = (len(sample) / min(len(rows), MOST_LINK_ROWS)) ** 0.2
    every, part = (sample, None) if len(sample) == len(rows) else (rows, sample)
    if part is not None:
        end = descend(rows, end.direction, loss, step_h, maxiter, tol, part)

    raw = rows.whitening @ end.direction
    beta = unit(raw)
    link_h = h or shrink * robust_bandwidth(project(sample.X, beta), sample.y, tau)
    doubts = diagnostics.convergence(end.converged, end.iterations)
    cov = None
    if with_sandwich:
        local = linearise(every, end.direction, loss, step_h, part)
        tangent_cov = quantile_sandwich(local.design, local.residuals, local.u, tau, local.leverage)
        cov = unit_covariance(raw, rows.whitening @ local.basis, tangent_cov)
        del local
    link = quantile_curve(project(every.X, beta), every.y, tau, link_h)
    u = project(sample.X, beta)
    fitted = link.value(u)
    if cov is not None:
        # The sandwich needs a density at the quantile, and a fit that sits on tied values has none.
        cov = cov * np.nan if len(beta) > 1 and np.mean(fitted == sample.y) > 0.1 + len(link.knots) / len(u) else cov
        doubts += sandwich_doubts(cov, len(rows), tau)
    doubts += diagnostics.weak_quantile_index(u, sample.y, fitted, tau, link_h, len(beta))
    return Estimate(
        beta=beta,
        link=link,
        h=link_h,
        iterations=end.iterations,
        converged=end.converged,
        smoother=partial(quantile_curve, tau=tau, h=link_h),
        refit=partial(refit_profile, rows, end.direction, loss, step_h, maxiter),
        doubts=doubts,
        cov=cov,
    )


def _start(pilot: Rows, found: Start, loss: QuantileLoss) -> Floats:
    """Return the search's direction, unless the linear τ-quantile's leads to a lower check loss.

    The search follows the centre of y, and is blind to an index that moves only its spread.
    """
    slopes = regress_quantile(pilot.X, pilot.y, loss.tau)[1:]
    if not slopes.any() or abs(pilot.direction_of(slopes) @ found.direction) > 0.9 or found.unexplained < 0.5:
        return found.direction
    rivals = [found.direction, pilot.direction_of(slopes)]
    h = min(step_bandwidth(pilot, rival, loss.tau, None) for rival in rivals)
    ends = [descend(pilot, rival, loss, h, 5).direction for rival in rivals]
    return min(ends, key=lambda end: loss.along(pilot.index(end), pilot.y, h))
