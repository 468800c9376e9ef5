"""Bandwidths for quantile links."""

from statistics import NormalDist

import numpy as np

from pysiqr._methods.estimate import Doubts
from pysiqr._methods.rows import Rows
from pysiqr._numerics.arrays import Floats, midranks, spread_positions, typical_size
from pysiqr._numerics.dpill import PlugInFailure, dpill
from pysiqr._numerics.links import MOST_LINK_ROWS, index_scale, quantile_curve
from pysiqr._numerics.smoother import Bins, local_spread
from pysiqr.exceptions import BandwidthWarning

# Under a robust loss, the direction is estimated best with a smoother link than the one that predicts best.
DIRECTION_FACTOR = 1.25
_CROSS_VALIDATION_ROWS = 50_000


def tau_factor(tau: float) -> float:
    """Return Yu and Jones's (1998) ratio of the τ-quantile's bandwidth to the mean's."""
    normal = NormalDist()
    return float((tau * (1 - tau) / normal.pdf(normal.inv_cdf(tau)) ** 2) ** 0.2)


def robust_bandwidth(u: Floats, y: Floats, tau: float, free: int = 0) -> float:
    """Cross-validate on a median fit plus clipped residuals, then allow for τ.

    `free` counts the parameters of a direction that is being fitted with this bandwidth.
    """
    sample = spread_positions(len(u), _CROSS_VALIDATION_ROWS)
    shrink = (len(sample) / min(len(u), MOST_LINK_ROWS)) ** 0.2
    u, y = u[sample], y[sample]
    if np.ptp(u) == 0:
        return 1.0
    pilot_h, _ = Bins.of(u, midranks(y)).cross_validate(free=free)
    median = quantile_curve(u, y, 0.5, pilot_h).value(u)
    limit = 2.5 * 1.4826 * typical_size(y - median)
    clipped = np.clip(y - median, -limit, limit)
    # Adding the spread makes the mean of this response follow the τ-quantile, which can bend where
    # the median does not. The extra variance that it brings is divided out again.
    z = NormalDist().inv_cdf(tau)
    bins = Bins.of(u, median + clipped + z * np.sqrt(np.pi / 2) * np.abs(clipped))
    h, _ = bins.cross_validate(weights=bins.trust, free=free)
    if free:
        # Steps weigh rows by the inverse spread, so their link must be good where the noise is low. That
        # may only narrow h: a few end rows can carry most of the weight, and ask for a straight line.
        weights = bins.trust / local_spread(u, y - median).value(bins.position) ** 2
        h = min(h, bins.cross_validate(weights=weights / weights.max(), free=free)[0])
    return float(h * shrink * tau_factor(tau) / (1 + (np.pi / 2 - 1) * z**2) ** 0.2)


def step_bandwidth(rows: Rows, direction: Floats, tau: float, h: float | None) -> float:
    """Return the bandwidth for estimating the direction, along the whitened index; `h` is the user's."""
    if h is not None:
        return h * rows.stretch(direction)
    return DIRECTION_FACTOR * robust_bandwidth(rows.index(direction), rows.y, tau, len(direction) - 1)


def plug_in_bandwidth(u: Floats, y: Floats, tau: float) -> tuple[float, Doubts]:
    """Return ``dpill`` times the τ factor, or the robust bandwidth and a warning where it fails."""
    try:
        with np.errstate(all="ignore"):
            h = dpill(u, y)
        if not 1e-6 * index_scale(u)[1] < h < np.inf:
            raise PlugInFailure("no noise is left to estimate")
    except PlugInFailure as failure:
        message = (
            f"The plug-in bandwidth (dpill) failed: {failure}. "
            "A cross-validated bandwidth was used instead; pass h to choose your own."
        )
        return robust_bandwidth(u, y, tau), (BandwidthWarning(message),)
    return h * tau_factor(tau), ()
