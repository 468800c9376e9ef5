"""Bandwidths for quantile links."""

from statistics import NormalDist

import numpy as np

from pysiqr._numerics.arrays import Floats, midranks, spread_positions, typical_size
from pysiqr._numerics.links import index_scale
from pysiqr._numerics.smoother import Bins, local_spread
from pysiqr._published.curves import MOST_LINK_ROWS, quantile_curve
from pysiqr._published.dpill import PlugInFailure, dpill
from pysiqr.exceptions import BandwidthWarning, Warnings

_CROSS_VALIDATION_ROWS = 50_000
_CLIP_SDS = 2.5  # residuals are clipped this far out
SD_OVER_MAD = 1.4826  # for normal noise
_MOST_SDS = 8.0  # a quantile this far out already makes the link a line, and further out φ² underflows
RATE = 0.2  # the best bandwidth shrinks as n^(−1/5)
_VANISHING = 1e-6  # a plug-in bandwidth under this many spreads of the index comes from noise-free data


def tau_factor(tau: float) -> float:
    """Return Yu and Jones's (1998) ratio of the τ-quantile's bandwidth to the mean's."""
    normal = NormalDist()
    return float((tau * (1 - tau) / normal.pdf(normal.inv_cdf(tau)) ** 2) ** RATE)


def residual_factor(u: Floats, y: Floats, tau: float, mean_h: float) -> float:
    """Return `tau_factor` with the residuals' own τ-quantile ξ for the normal one: Zhu, Huang and Li's (2.6).

    The residuals are those of the mean's local linear fit with bandwidth `mean_h`, standardised along the index.
    """
    residuals = y - Bins.of(u, y).smooth(mean_h).curve.value(u)
    residuals /= local_spread(u, residuals).value(u)
    xi = np.clip(np.quantile(residuals, tau) / residuals.std(), -_MOST_SDS, _MOST_SDS)
    return float((tau * (1 - tau) / NormalDist().pdf(xi) ** 2) ** RATE)


def robust_bandwidth(u: Floats, y: Floats, tau: float) -> float:
    """Cross-validate on a median fit plus clipped residuals, then allow for τ."""
    sample = spread_positions(len(u), _CROSS_VALIDATION_ROWS)
    shrink = (len(sample) / min(len(u), MOST_LINK_ROWS)) ** RATE
    u, y = u[sample], y[sample]
    if np.ptp(u) == 0:
        return 1.0
    pilot_h = Bins.of(u, midranks(y)).cross_validate()
    median = quantile_curve(u, y, 0.5, pilot_h).value(u)
    limit = _CLIP_SDS * SD_OVER_MAD * typical_size(y - median)
    clipped = np.clip(y - median, -limit, limit)
    # Adding the spread makes the mean of this response follow the τ-quantile, which can bend where
    # the median does not. The extra variance that it brings is divided out again.
    z = NormalDist().inv_cdf(tau)
    bins = Bins.of(u, median + clipped + z * np.sqrt(np.pi / 2) * np.abs(clipped))
    h = bins.cross_validate(weights=bins.trimming_weights)
    return float(h * shrink * tau_factor(tau) / (1 + (np.pi / 2 - 1) * z**2) ** RATE)


def plug_in_bandwidth(u: Floats, y: Floats, tau: float, from_residuals: bool = False) -> tuple[float, Warnings]:
    """Return ``dpill`` times a factor for τ, or the robust bandwidth and a warning where it fails."""
    try:
        with np.errstate(all="ignore"):
            h = dpill(u, y)
        if not _VANISHING * index_scale(u)[1] < h < np.inf:
            raise PlugInFailure("no noise is left to estimate")
    except PlugInFailure as failure:
        message = (
            f"The plug-in bandwidth (dpill) failed: {failure}. "
            "A cross-validated bandwidth was used instead; pass h to choose your own."
        )
        return robust_bandwidth(u, y, tau), (BandwidthWarning(message),)
    return h * (residual_factor(u, y, tau, h) if from_residuals else tau_factor(tau)), ()
