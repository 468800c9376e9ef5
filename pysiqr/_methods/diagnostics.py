"""Tests of a finished fit. Each returns the warnings that it found."""

import numpy as np

from pysiqr._methods.bandwidth import robust_bandwidth
from pysiqr._methods.estimate import Doubts
from pysiqr._methods.losses import QuantileLoss
from pysiqr._methods.rows import Rows
from pysiqr._methods.starts import StartSearch, pilot_size
from pysiqr._numerics.arrays import Floats, check_loss, thin, typical_size
from pysiqr._numerics.links import LocalCurve, index_scale
from pysiqr._numerics.smoother import Bins
from pysiqr.exceptions import ConvergenceWarning, DirectionWarning, SparseDataWarning, WeakIndexWarning


def convergence(converged: bool, iterations: int, advice: str = "Raise maxiter.") -> Doubts:
    """Warn of an iteration that ran out."""
    return () if converged else (ConvergenceWarning(f"The fit did not converge in {iterations} iterations. {advice}"),)


def sparse_rows(link: LocalCurve) -> Doubts:
    """Warn of rows whose window had to be widened."""
    count = np.count_nonzero(link.widths > link.h)
    message = (
        f"{count} of {len(link.knots)} rows have no neighbour within 8 bandwidths along the index. Their windows "
        "were widened, and the link there follows single rows. Transform heavy-tailed columns, or use a larger h."
    )
    return (SparseDataWarning(message),) if count else ()


def weak_index(explained: float, parameters: float, n: int) -> Doubts:
    """Warn when the share of the loss explained is negligible, or what a search finds in noise."""
    if explained > max(0.01, min(3 * (parameters + 2) / n, 0.3)):
        return ()
    message = (
        f"The index explains {max(explained, 0):.1%} of the loss, little or no more than it would on pure noise. "
        "The direction may mean nothing: check the columns, or collect more rows."
    )
    return (WeakIndexWarning(message),)


def weak_quantile_index(u: Floats, y: Floats, fitted: Floats, tau: float, h: float, p: int) -> Doubts:
    """Apply `weak_index` to the check loss."""
    n = len(y)
    u, y, fitted = (thin(values, 100_000) for values in (u, y, fitted))
    rank = min(int(tau * len(y)), len(y) - 1)
    flat = y - np.partition(y, rank)[rank]
    # Far outliers add the same to both losses, and would hide any gain.
    limit = 5 * (index_scale(fitted)[1] + typical_size(flat))
    gain = check_loss(flat, tau) - check_loss(y - fitted, tau)
    explained = gain / (check_loss(np.clip(flat, -limit, limit), tau) or 1.0)
    bins = Bins.of(u, y)
    return weak_index(explained, p + bins.count @ bins.smooth(h).leverage, n)


def wrong_direction(rows: Rows, beta: Floats, tau: float, cause: str, remedy: str = "siqr") -> Doubts:
    """Warn when the start search cuts the cross-validated loss by over 20%, in another direction."""
    p = len(beta)
    if p == 1:
        return ()
    pilot = rows.sample(pilot_size(p))
    search, direction = StartSearch(pilot), rows.direction_of(beta)
    ours = search.polish(direction, 0).unexplained
    # A direction that explains most of the variance is in the right basin, if not at its bottom.
    rival = search.polish(direction, 2) if ours < 0.3 else search.best(direction)
    cosine = abs(rival.direction @ direction)
    if rival.unexplained > 0.8 * ours or cosine > 0.995:
        return ()
    # The search follows the centre of y. This quantile may rightly have a direction of its own.
    u_ours, u_rival = pilot.index(direction), pilot.index(rival.direction)
    if np.ptp(u_ours) > 0:
        h = robust_bandwidth(u_rival, pilot.y, tau)
        loss = QuantileLoss(tau)
        if loss.along(u_rival, pilot.y, h) > loss.along(u_ours, pilot.y, h):
            return ()
    message = (
        f"{cause}: a direction {np.degrees(np.arccos(cosine)):.0f}° away has "
        f'{1 - rival.unexplained / ours:.0%} less cross-validated loss. Use {remedy}(method="profile").'
    )
    return (DirectionWarning(message),)
