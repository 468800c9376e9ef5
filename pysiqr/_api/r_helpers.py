"""R's small companions to the fit: ``set.seed``, ``lprq0`` and ``lprq``."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._inputs.arguments import MAX_VALUES, check_count, check_fraction, check_number, check_seed
from pysiqr._inputs.design import design_from_columns
from pysiqr._inputs.messages import announce
from pysiqr._inputs.tables import as_matrix, refuse_non_finite
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.rstream import GLOBAL_STREAM, fresh_seed
from pysiqr._published.curves import solvable_widths
from pysiqr._published.local_quantile import local_quantiles
from pysiqr.exceptions import ExtrapolationWarning, SparseDataWarning


def set_seed(seed: int | None) -> None:
    """Set the package's random stream, as R's ``set.seed`` sets R's.

    NumPy's generators are not touched.

    Parameters
    ----------
    seed : int or None
        None starts afresh from the operating system's entropy.

    Examples
    --------
    >>> import pysiqr
    >>> pysiqr.set_seed(1)
    >>> float(pysiqr.generate_data(1).X[0, 0].round(7))  # set.seed(1); runif(1)
    0.2655087
    """
    checked = check_seed(seed)
    GLOBAL_STREAM.reseed(fresh_seed() if checked is None else checked)


@dataclass(frozen=True)
class LocalFit:
    """What `lprq0` returns. ``fit["fv"]`` works as well as ``fit.fv``.

    Attributes
    ----------
    x0, fv, dv : float or ndarray
        The point, the fitted value there, and the slope.
    """

    x0: float | Floats
    fv: float | Floats
    dv: float | Floats

    def __getitem__(self, name: str) -> float | Floats:
        return vars(self)[name]


def lprq0(x: ArrayLike, y: ArrayLike, h: float, tau: float = 0.5, x0: ArrayLike | None = None) -> LocalFit:
    """Fit a local linear quantile: minimise Σ φ((xᵢ − x0)/h) ρ_τ(yᵢ − a − b(xᵢ − x0)).

    Parameters
    ----------
    x, y : array_like of shape (n,)
        The covariate and the response.
    h : float
        Standard deviation of the Gaussian kernel.
    tau : float, default 0.5
        The quantile level.
    x0 : float or array_like
        Where to fit; required. Where the window holds fewer than two values of x it is widened, with a warning.

    Returns
    -------
    LocalFit
        With `x0`, the value `fv` (a) and the slope `dv` (b).

    Examples
    --------
    >>> import pysiqr
    >>> pysiqr.lprq0([1, 2, 3, 4, 5], [2, 4, 6, 8, 100], h=1, tau=0.5, x0=2.5)
    LocalFit(x0=2.5, fv=5.0, dv=2.0)
    """
    if x0 is None:
        raise TypeError("lprq0 needs x0, the point at which to fit, as in lprq0(x, y, h, x0=0.5).")
    h, tau = check_number(h, "h"), check_fraction(tau, "tau")
    design = design_from_columns(y, x, omit=False)
    refuse_non_finite(design.X, design.y, design.coding.describe, design.labels, advice="Drop such rows")
    points = as_matrix(np.ravel(x0), "x0")[0][:, 0].astype(np.float64)
    if design.coding.p != 1 or len(np.unique(design.X)) < 2:
        raise ValueError("x must be one column with at least two distinct values. For several columns, use siqr.")
    if not np.isfinite(points).all():
        raise ValueError(f"x0 must be finite; got {x0!r}.")
    order = np.argsort(design.X[:, 0], kind="stable")
    u = design.X[order, 0].astype(np.float64)
    widths = solvable_widths(u, points, h)
    if (widths > h).any():
        announce((SparseDataWarning("Fewer than two values of x lie within 8 h of x0, so the window was widened."),))
    if ((points < u[0] - h) | (points > u[-1] + h)).any():
        announce(
            (ExtrapolationWarning("x0 lies over a bandwidth beyond the data. The local line is extended, as in R."),)
        )
    fits = points, *local_quantiles(u, design.y[order], tau, points, widths)
    return LocalFit(*(part.reshape(np.shape(x0)) if np.ndim(x0) else float(part[0]) for part in fits))


@dataclass(frozen=True)
class LocalCurveFit:
    """What `lprq` returns. ``fit["fv"]`` works as well as ``fit.fv``.

    Attributes
    ----------
    xx, fv, dv : ndarray of shape (m,)
        The points, the fitted values there, and the slopes.
    """

    xx: Floats
    fv: Floats
    dv: Floats

    def __getitem__(self, name: str) -> Floats:
        return vars(self)[name]


def lprq(x: ArrayLike, y: ArrayLike, h: float, tau: float = 0.5, m: int = 50) -> LocalCurveFit:
    """Fit a local linear quantile curve, as quantreg's ``lprq`` does: `lprq0` at points that span x evenly.

    Parameters
    ----------
    x, y : array_like of shape (n,)
        The covariate and the response.
    h : float
        Standard deviation of the Gaussian kernel.
    tau : float, default 0.5
        The quantile level.
    m : int, default 50
        Number of points, at most 100,000.

    Returns
    -------
    LocalCurveFit
        With the points `xx`, the values `fv` and the slopes `dv`.

    Examples
    --------
    >>> import pysiqr
    >>> pysiqr.lprq([1, 2, 3, 4, 5], [2, 4, 6, 8, 10], h=1, m=3).fv
    array([ 2.,  6., 10.])
    """
    if check_count(m, "m") > MAX_VALUES:
        raise ValueError(f"m is beyond the limit of {MAX_VALUES:,}; got {m:,}. Fit fewer points, and interpolate.")
    values = as_matrix(x, "x")[0]
    known = values[np.isfinite(values)]  # lprq0 names any other value
    xx = np.linspace(known.min(), known.max(), int(m)) if known.size else np.zeros(1)
    fit = lprq0(x, y, h, tau, xx)
    return LocalCurveFit(xx, np.asarray(fit.fv), np.asarray(fit.dv))
