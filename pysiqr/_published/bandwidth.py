"""Bandwidths for quantile links."""

import math
from statistics import NormalDist

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints, midranks, spread_positions, typical_size
from pysiqr._numerics.links import index_scale
from pysiqr._numerics.smoother import Bins, local_spread
from pysiqr._published.curves import MOST_LINK_ROWS, quantile_curve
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


# The direct plug-in bandwidth of Ruppert, Sheather and Wand (1995), with KernSmooth's digits.

_GRID = 401
# Second derivatives are averaged without the outer 5% of the grid on each side.
_INTERIOR = slice(20, _GRID - 20)
# Beyond this condition number a local fit is rounding noise, in R as here.
_MAX_CONDITION = 1e13
# The documented defaults of KernSmooth's dpill: trim = 0.01, divisor = 20 and blockmax = 5.
_ROWS_PER_TRIMMED, _ROWS_PER_BLOCK, _MOST_BLOCKS = 100, 20, 5
_KERNEL_SUPPORT = 4  # in bandwidths
_QUARTIC = 4
_WELL_CONDITIONED = 1e-5  # normal equations with a greater ratio of eigenvalues keep eleven digits
_NO_NOISE = 1e-24  # a mean square of standardised residuals that is only rounding error


class PlugInFailure(ArithmeticError):
    """The data do not determine the plug-in bandwidth; the message says why."""


def dpill(x: Floats, y: Floats) -> float:
    """Return the bandwidth for Gaussian local linear regression of y on x.

    Raises
    ------
    PlugInFailure
        On gaps, heavy ties, noise-free data and tiny samples.
    """
    cut = len(x) // _ROWS_PER_TRIMMED
    kept = np.argsort(x, kind="stable")[cut : len(x) - cut]
    x, y = x[kept], y[kept]
    n, extent = len(x), x[-1] - x[0]
    if n <= 5 or extent == 0 or np.ptp(y) == 0:
        raise PlugInFailure("too few distinct values")
    x = (x - x[0]) / extent
    y = (y - y.mean()) / y.std()
    counts, totals = _bin_linearly(x, y)
    pilot_variance, theta24 = _blocked_quartics(x, y)

    constant = 3 / 8 if theta24 < 0 else 15 / 16
    h = (constant * pilot_variance / (math.sqrt(math.pi) * abs(theta24) * n)) ** (1 / 7)
    coefficients, _, _ = _local_polynomials(counts, totals, h, 3, _INTERIOR)
    theta22 = (2 * coefficients[:, 2] / h**2) ** 2 @ counts[_INTERIOR] / n

    constant = 4 * (1 / 2 + 2 * math.sqrt(2) - 4 / math.sqrt(3)) / math.sqrt(2 * math.pi)
    h = (constant * (pilot_variance / (theta22 * n)) ** 2) ** (1 / 9)
    coefficients, hat, hat_squared = _local_polynomials(counts, totals, h, 1, slice(None))
    fitted = coefficients[:, 0]
    variance = (y @ y - fitted @ (2 * totals - fitted * counts)) / (n - (2 * hat - hat_squared) @ counts)
    if not variance > 0:
        raise PlugInFailure("no noise is left to estimate")
    return float(extent * (variance / (2 * math.sqrt(math.pi) * theta22 * n)) ** (1 / 5))


def _bin_linearly(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Share each row of x in [0, 1] between its two grid points; return counts and sums of y."""
    position = x * (_GRID - 1)
    left = np.minimum(position.astype(np.int64), _GRID - 2)
    share = position - left

    def binned(values: Floats | float) -> Floats:
        return np.add(np.bincount(left, values * (1 - share), _GRID), np.bincount(left + 1, values * share, _GRID))

    return binned(1.0), binned(y)


def _blocked_quartics(x: Floats, y: Floats) -> tuple[float, float]:
    """Return the noise variance and the mean of m″m⁗, from the blocks that Mallows' Cp prefers."""
    n = len(x)
    most = max(min(n // _ROWS_PER_BLOCK, _MOST_BLOCKS), 1)
    # Every way of cutting the rows gets its own copy of them, so that all blocks are fitted at once.
    starts = np.array([(k - 1) * n + block * (n // k) for k in range(1, most + 1) for block in range(k)])
    fits = _quartics(np.tile(x, most), np.tile(y, most), starts)
    squares, products = (np.bincount(starts // n, values) for values in fits)
    if not squares.min() > _NO_NOISE * n:
        raise PlugInFailure("no noise is left to estimate")
    parameters = 5 * np.arange(1, most + 1)
    best = np.argmin(squares / squares[-1] * (n - 5 * most) + 2 * parameters)
    if not abs(products[best]) > 0:
        raise PlugInFailure("heavy ties along the index")
    return squares[best] / (n - parameters[best]), products[best] / n


def _quartics(x: Floats, y: Floats, starts: Ints) -> tuple[Floats, Floats]:
    """Return for each block a quartic's residual sum of squares, and its sum of m″m⁗ (NaN if not determined)."""
    sizes = np.diff(starts, append=len(x))
    half = (x[starts + sizes - 1] - x[starts]) / 2
    half[half == 0] = 1.0
    powers = _powers((x - x[starts].repeat(sizes)) / half.repeat(sizes) - 1, 2 * _QUARTIC)
    design, sums = powers[: _QUARTIC + 1], np.add.reduceat(powers, starts, axis=1)
    grams, totals = sums.T[:, _hankel(_QUARTIC)], np.add.reduceat(design * y, starts, axis=1).T
    values = np.linalg.eigvalsh(grams)
    doubtful, determined = values[:, 0] < _WELL_CONDITIONED * values[:, -1], np.ones(len(starts), dtype=bool)
    grams[doubtful] = np.eye(_QUARTIC + 1)
    c = np.linalg.solve(grams, totals[:, :, None])[:, :, 0]
    for k in np.flatnonzero(doubtful):
        rows = slice(starts[k], starts[k] + sizes[k])
        c[k], _, rank, _ = np.linalg.lstsq(design[:, rows].T, y[rows], rcond=None)
        determined[k] = rank > _QUARTIC
    residuals = y - np.einsum("ij,ji->j", design, c.repeat(sizes, axis=0))
    curvature = 2 * c[:, 2] * sums[0] + 6 * c[:, 3] * sums[1] + 12 * c[:, 4] * sums[2]
    return np.add.reduceat(residuals**2, starts), np.where(determined, 24 * c[:, 4] * curvature / half**6, np.nan)


def _powers(z: Floats, highest: int) -> Floats:
    """Return a row for each power from zero."""
    powers = np.ones((highest + 1, len(z)))
    for k in range(highest):
        np.multiply(powers[k], z, out=powers[k + 1])
    return powers


def _hankel(degree: int) -> Ints:
    """Return the power that each entry of a polynomial's Gram matrix sums."""
    return np.add.outer(np.arange(degree + 1), np.arange(degree + 1))


def _local_polynomials(
    counts: Floats, totals: Floats, h: float, degree: int, where: slice
) -> tuple[Floats, Floats, Floats]:
    """Fit polynomials in (x − grid point)/h, with a Gaussian kernel cut at 4h.

    Returns the coefficients and, for a line, the diagonals of S and SSᵀ, for the smoother matrix S; all are
    zero at grid points without data, which carry no weight later.
    """
    radius = int(min(_KERNEL_SUPPORT * h * (_GRID - 1), _GRID - 1))
    z = np.arange(-radius, radius + 1) / (h * (_GRID - 1))
    weights = np.exp(-z * z / 2)
    powers = _powers(z, 2 * degree) * weights

    def local_sums(values: Floats, kernels: Floats) -> Floats:
        padded = np.concatenate([np.zeros(radius), values, np.zeros(radius)])
        return np.array([np.correlate(padded, kernel)[where] for kernel in kernels]).T

    occupied = counts[where] > 0
    support = local_sums(np.sign(counts), np.ones((1, len(z))))
    if support.min() == 0 or support[occupied].min() <= degree:
        raise PlugInFailure("gaps along the index")
    hankel = _hankel(degree)
    moments = local_sums(counts, powers)[occupied][:, hankel]
    try:
        inverse = np.linalg.inv(moments)
    except np.linalg.LinAlgError:
        raise PlugInFailure("gaps along the index") from None
    if not np.abs(np.einsum("gii,gii->gi", inverse, moments)).max() < _MAX_CONDITION:
        raise PlugInFailure("gaps along the index")

    coefficients = np.zeros((len(occupied), degree + 1))
    hat, hat_squared = np.zeros((2, len(occupied)))
    responses = local_sums(totals, powers[: degree + 1])[occupied]
    coefficients[occupied] = np.einsum("gij,gj->gi", inverse, responses)
    if degree == 1:
        squared = local_sums(counts, powers * weights)[occupied][:, hankel]
        hat[occupied] = inverse[:, 0, 0]
        hat_squared[occupied] = np.einsum("gi,gij,gj->g", inverse[:, 0], squared, inverse[:, 0])
    return coefficients, hat, hat_squared
