"""Warnings about the fits of the published methods, whose links are kernel smoothers."""

import numpy as np

from pysiqr._engine.fitting.starts import RIGHT_BASIN, StartSearch
from pysiqr._engine.rows import WhitenedRows
from pysiqr._inference.diagnostics import weak_index
from pysiqr._numerics.arrays import Floats, check_loss, thin, typical_size
from pysiqr._numerics.links import index_scale
from pysiqr._numerics.matrices import project
from pysiqr._numerics.smoother import Bins
from pysiqr._published.bandwidth import robust_bandwidth
from pysiqr._published.curves import LocalCurve, quantile_curve
from pysiqr.exceptions import DirectionWarning, SparseDataWarning, Warnings

_MOST_ROWS = 100_000
_OUTLIER_SPREADS = 5.0
_CLEAR_FIT = 0.3  # a share of the loss that is no accident, however few the rows
_KERNEL_DF = 1.5  # a margin on a kernel fit's degrees of freedom, whose statistic is only roughly χ²
_BETTER_LOSS = 0.8  # another direction must leave at most this share of the cross-validated loss
_SAME_DIRECTION = 0.995  # a cosine, about 6°


def sparse_window_warnings(link: LocalCurve, harmless: float = 0.0) -> Warnings:
    """Warn if over a `harmless` share of the windows had to be widened to reach a second value of the index."""
    count = np.count_nonzero(link.widths > link.floor)
    message = (
        f"{count} of {len(link.knots)} rows have no neighbour within 8 bandwidths along the index. Their windows "
        "were widened, and the link there follows single rows. Transform heavy-tailed columns, or use a larger h."
    )
    return (SparseDataWarning(message),) if count > harmless * len(link.knots) else ()


def weak_index_warnings(explained: float, df: float, n: int) -> Warnings:
    """Apply `weak_index` to the share of the loss that a kernel fit explains."""
    return () if explained > _CLEAR_FIT else weak_index(explained, n * explained, _KERNEL_DF * df)


def weak_quantile_warnings(u: Floats, y: Floats, fitted: Floats, tau: float, h: float, p: int) -> Warnings:
    """Apply `weak_index_warnings` to the check loss."""
    n = len(y)
    u, y, fitted = (thin(values, _MOST_ROWS) for values in (u, y, fitted))
    rank = min(int(tau * len(y)), len(y) - 1)
    flat = y - np.partition(y, rank)[rank]
    # Far outliers add the same to both losses, and would hide any gain.
    limit = _OUTLIER_SPREADS * (index_scale(fitted)[1] + typical_size(flat))
    gain = check_loss(flat, tau) - check_loss(y - fitted, tau)
    explained = gain / (check_loss(np.clip(flat, -limit, limit), tau) or 1.0)
    if explained > _CLEAR_FIT:
        return ()
    bins = Bins.of(u, y)
    return weak_index_warnings(explained, p - 1 + bins.count @ bins.smooth(h).leverage, n)


def start_search(rows: WhitenedRows) -> StartSearch:
    """Return the start search, without ordering all of very many rows."""
    return StartSearch(rows.thinned(_MOST_ROWS))


def direction_warnings(rows: WhitenedRows, beta: Floats, tau: float, cause: str, remedy: str = "siqr") -> Warnings:
    """Warn when the start search cuts the cross-validated loss by over 20%, in another direction."""
    if len(beta) == 1:
        return ()
    search = start_search(rows)
    if search.is_near_best(beta):
        return ()
    unexplained = search.polish(beta, 0).unexplained
    # A direction that explains most of the variance is in the right basin, if not at its bottom.
    other = search.polish(beta, 1) if unexplained < RIGHT_BASIN else search.best(beta)
    cosine = abs(rows.direction_of(other.beta) @ rows.direction_of(beta))
    if other.unexplained > _BETTER_LOSS * unexplained or cosine > _SAME_DIRECTION:
        return ()
    # The search follows the centre of y. This quantile may rightly have a direction of its own.
    pilot = search.pilot
    if np.ptp(project(pilot.X, beta)) > 0:
        indexes = [pilot.index(pilot.direction_of(coefficients)) for coefficients in (other.beta, beta)]
        h = robust_bandwidth(indexes[0], pilot.y, tau)
        their_loss, our_loss = (check_loss(pilot.y - quantile_curve(u, pilot.y, tau, h).value(u), tau) for u in indexes)
        if their_loss > our_loss:
            return ()
    message = (
        f"{cause}: a direction {np.degrees(np.arccos(cosine)):.0f}° away has "
        f'{1 - other.unexplained / unexplained:.0%} less cross-validated loss. Use {remedy}(method="profile").'
    )
    return (DirectionWarning(message),)
