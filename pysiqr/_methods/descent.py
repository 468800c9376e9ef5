"""The centred Gauss–Newton iteration behind every ``method="profile"``.

With u the index, smooth to get g, g′ and m(u) = E[X | u]; regress the residuals on
D = g′(u)(X − m(u)), perpendicular to the direction; step. Centring by m(u) allows for the link
moving with the direction, so a few steps suffice.
"""

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._methods.losses import Loss
from pysiqr._methods.rows import Rows, tangent_basis
from pysiqr._numerics.arrays import Floats, thin, typical_size
from pysiqr._numerics.binned_design import binned_design, binned_residuals
from pysiqr._numerics.smoother import Bins, local_spread
from pysiqr._numerics.work import checkpoint, track

# Because D is centred, an error in the link has no first-order effect on a step: this many rows
# give a link good enough for any n.
LINK_ROWS = 30_000
MAX_STEP = 0.5
SETTLED = 0.1  # a move of this many standard errors no longer matters


@dataclass(frozen=True)
class Linearisation:
    """The model near one direction: residuals ≈ design @ δ for the direction + basis @ δ."""

    u: Floats
    residuals: Floats
    design: Floats
    basis: Floats
    leverage: Floats


@dataclass(frozen=True)
class Descent:
    """Where an iteration ended."""

    direction: Floats
    iterations: int
    converged: bool


class Stepper:
    """Caps each step, and halves all later ones whenever the way reverses."""

    def __init__(self) -> None:
        self._last: Floats | None = None
        self._damping = 1.0

    def share(self, step: Floats) -> float:
        """Return the share of this step to take."""
        length = float(np.linalg.norm(step))
        if self._last is not None and step @ self._last < -0.25 * length * np.linalg.norm(self._last):
            self._damping /= 2
        self._last = step
        return float(self._damping * MAX_STEP / max(length, MAX_STEP))


def next_is_settled(size: float, last_size: float, n: int) -> bool:
    """Foresee that the step after this one will not matter: on many rows, steps shrink steadily."""
    return n > LINK_ROWS and size < 1 and size**2 < SETTLED * last_size


def turned(direction: Floats, step: Floats) -> Floats:
    """Return direction + step, at unit length."""
    moved = direction + step
    return moved / np.linalg.norm(moved)


def linearise(rows: Rows, direction: Floats, loss: Loss, h: float, sample: Rows | None = None) -> Linearisation:
    """Fit the link at this direction, on `sample` if given, and differentiate the fitted values."""
    u = rows.index(direction)
    bins, place = Bins.with_places(u, rows.y, rows.X, rows.mean)
    smooth = bins.smooth(h)
    checkpoint()
    link_u, link_y = (u, rows.y) if sample is None else (sample.index(direction), sample.y)
    link_bins, link_place = (bins, place) if sample is None else Bins.with_places(link_u, link_y)
    # Left in, the bias would flatten the slopes and so inflate the sandwich. It would also shift the
    # level of a quantile, whose interpolated rows then hold a bootstrap's direction in place.
    link = link_bins.sharpen(loss.link(link_u, link_y, h), h)
    residuals = binned_residuals(u, rows.y, place, bins.position, link)
    slopes = link.slope(bins.position) * bins.trust
    if sample is not None:  # the sample's link says nothing beyond its own range
        slopes[(bins.position < link.knots[0]) | (bins.position > link.knots[-1])] = 0.0
    if loss.robust:
        noise = residuals if sample is None else binned_residuals(link_u, link_y, link_place, link_bins.position, link)
        weights = 1 / local_spread(link_u, noise).value(bins.position)
        slopes *= weights
        residuals *= weights.take(place)
    basis = tangent_basis(direction)
    design = binned_design(rows.X, place, smooth.covariates + rows.mean, slopes, rows.whitening @ basis)
    # Where rows that share an index share their X too, what is left is rounding, not a gradient.
    if np.abs(thin(design)).max(initial=0.0) < 1e-9 * np.abs(slopes).max():
        design[:] = 0.0
    return Linearisation(u, residuals, design, basis, smooth.leverage.take(place))


def descend(
    rows: Rows, direction: Floats, loss: Loss, h: float, maxiter: int, tol: float = 1e-8, sample: Rows | None = None
) -> Descent:
    """Step until the move is a small part of a standard error, or its square is at most `tol`."""
    if len(direction) == 1:
        return Descent(direction, 1, True)
    stepper = Stepper()
    last_size = 0.0
    for iteration in track(range(1, maxiter + 1), maxiter, "steps"):
        local = linearise(rows, direction, loss, h, sample)
        delta = loss.regress(local.design, local.residuals)
        share = stepper.share(local.basis @ delta)
        direction = turned(direction, share * (local.basis @ delta))
        noise = 1.4826 * typical_size(local.residuals) * np.sqrt(len(delta))
        size = share * float(np.linalg.norm(local.design @ delta)) / (noise or 1.0)
        if size < SETTLED or next_is_settled(size, last_size, len(rows)) or share**2 * (delta @ delta) <= tol:
            return Descent(direction, iteration, True)
        last_size = size
        del local  # two designs at once would double the memory
    return Descent(direction, maxiter, False)


def varied_sample(rows: Rows, shuffled: bool = False) -> Rows:
    """Return the rows on which to converge first: a sample, unless it misses all of X's variation."""
    size = max(LINK_ROWS, 100 * rows.X.shape[1])
    sample = replace(rows, X=rows.X[:size], y=rows.y[:size]) if shuffled else rows.sample(size)
    return sample if np.not_equal(sample.X, sample.X[0]).any() else rows


def refit_profile(
    rows: Rows, direction: Floats, loss: Loss, h: float, maxiter: int, X: Floats, y: Floats
) -> tuple[Floats, bool]:
    """Fit a resample from the original estimate, with its bandwidth."""
    rows = replace(rows, X=X, y=y)
    sample = varied_sample(rows, shuffled=True) if len(rows) > LINK_ROWS else None
    end = descend(rows, direction, loss, h, maxiter, sample=sample)
    return rows.whitening @ end.direction, end.converged
