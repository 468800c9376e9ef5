"""The direct plug-in bandwidth of Ruppert, Sheather and Wand (1995), with KernSmooth's digits."""

import math

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints

GRID = 401
# Second derivatives are averaged without the outer 5% of the grid on each side.
INTERIOR = slice(20, GRID - 20)
# Beyond this condition number a local fit is rounding noise, in R as here.
MAX_CONDITION = 1e13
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
    coefficients, _, _ = _local_polynomials(counts, totals, h, 3, INTERIOR)
    theta22 = (2 * coefficients[:, 2] / h**2) ** 2 @ counts[INTERIOR] / n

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
    position = x * (GRID - 1)
    left = np.minimum(position.astype(np.int64), GRID - 2)
    share = position - left

    def binned(values: Floats | float) -> Floats:
        return np.add(np.bincount(left, values * (1 - share), GRID), np.bincount(left + 1, values * share, GRID))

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
    radius = int(min(_KERNEL_SUPPORT * h * (GRID - 1), GRID - 1))
    z = np.arange(-radius, radius + 1) / (h * (GRID - 1))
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
    if not np.abs(np.einsum("gii,gii->gi", inverse, moments)).max() < MAX_CONDITION:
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
