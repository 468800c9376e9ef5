"""``siqr(share_direction=True)``: one level gives the directions, and the others only fit links along them."""

from dataclasses import replace

import numpy as np

from pysiqr._api.job import Job
from pysiqr._engine.losses import Quantile
from pysiqr._inference import diagnostics
from pysiqr._inference.errors import joint_following
from pysiqr._inference.profile import ProfileEstimate, Profiler
from pysiqr._inputs.limits import SAME_LEVEL
from pysiqr._numerics.work import thread_map


def fit_shared(job: Job, profiler: Profiler) -> list[ProfileEstimate]:
    """Fit the sorted levels along the median's directions; if all lie to one side of it, along the nearest level's."""
    taus = job.spec.taus
    centre = float(np.clip(0.5, taus[0], taus[-1]))
    at_centre = [tau for tau in taus if abs(tau - centre) < SAME_LEVEL][:1]  # np.arange gives 0.5 only up to rounding
    centre = at_centre[0] if at_centre else centre
    leader = profiler.fit(Quantile.at(centre))
    # Each level starts from its neighbour, so both sides are fitted outwards.
    below = profiler.along(leader, [Quantile.at(tau) for tau in reversed(taus) if tau < centre])[::-1]
    above = profiler.along(leader, [Quantile.at(tau) for tau in taus if tau > centre])
    (leader,) = job.with_profile_errors([leader])

    def with_errors(estimate: ProfileEstimate) -> ProfileEstimate:
        if leader.joint is None or leader.direction_errors is None:
            return estimate
        joint = joint_following(estimate, leader, job.dependence)
        own = diagnostics.sandwich_warnings(
            joint.cov,
            len(leader.beta),
            estimate.solution.fit.batch.effective_rows * estimate.data.multiple,
            estimate.loss.level,
        )
        direction = leader.direction_errors
        return estimate.with_errors(replace(direction, warnings=own or direction.warnings), joint)

    others = list(thread_map(with_errors, below + above, job.spec.n_jobs, "standard errors"))
    return others[: len(below)] + [leader] * len(at_centre) + others[len(below) :]
