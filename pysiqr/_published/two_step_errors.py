"""Pointwise standard errors of the two-step link: Zhu, Huang and Li's (2012) Theorem 3.

    Var Ĝ(z) = τ(1 − τ) · σ²(z)/f²(ξ) · ν₀/(n h f(z))

The last factor is the limit of Σᵢ lᵢ(z)², where lᵢ(z) is row i's weight in a local linear fit at z. The sum
itself is used, since it also holds at the ends of the index, in widened windows and with sampling weights.
"""

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.losses.density import QuantileScores
from pysiqr._engine.rows import Block
from pysiqr._inference.scorer import MAX_LEVERAGE
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import MOST_LINK_ROWS, Link, LocalCurve, fewest_rows, knots_and_widths
from pysiqr._numerics.smoother import local_spread
from pysiqr._numerics.work import checkpoint

_WINDOW = 9.0  # bandwidths; a widened window has its second value of the index within eight
_ROUNDING = 1e-12  # of the largest response


def link_errors(rows: Block, link: Link, tau: float, h: float) -> tuple[Floats, Floats] | None:
    """Return sorted knots and the link's standard error at each, or None if the residuals are tied at the quantile.

    The rows' one column is the index.
    """
    if rows.weights is None:  # only so many rows entered the link
        rows = rows.thinned(MOST_LINK_ROWS)
    rows = rows.take(np.argsort(rows.X[:, 0], kind="stable"))
    u, weights = rows.X[:, 0].copy(), np.ones(len(rows)) if rows.weights is None else rows.weights
    if isinstance(link, LocalCurve):
        knots, first = np.unique(link.knots, return_index=True)
        widths = link.widths[first]
    else:
        knots, widths = knots_and_widths(u, h, fewest_rows(tau, len(u)))
    squares, own = np.transpose([_local_weights(u, weights, *window) for window in zip(knots, widths, strict=True)])

    residuals = rows.y - link.value(u)
    # The fit passes through some rows, above all where they are sparse. Those say nothing of the spread.
    free = np.abs(residuals) > _ROUNDING * np.abs(rows.y).max()
    residuals[~free] = 0.0
    if len(np.unique(u[free])) < 2:
        return None
    # One pass flattens a spread that varies many times over, and a second pass on what is left restores it.
    first_pass = local_spread(u[free], residuals[free])
    second_pass = local_spread(u[free], residuals[free] / first_pass.value(u[free]))
    spread, spread_at_knots = (first_pass.value(at) * second_pass.value(at) for at in (u, knots))
    leverage = np.minimum(weights * np.interp(u, knots, own), MAX_LEVERAGE)
    scores = QuantileScores.of(tau, residuals / spread, leverage, Batch(np.empty(0), rows.y, rows.weights))
    if scores is None:
        return None
    return knots, np.sqrt(tau * (1 - tau) * squares) * spread_at_knots / scores.typical_curvature


def _local_weights(u: Floats, weights: Floats, point: float, h: float) -> tuple[float, float]:
    """Return Σlᵢ² of the Gaussian local linear fit at a point, and the l of a row of weight one that lies there."""
    checkpoint()
    near = slice(*np.searchsorted(u, [point - _WINDOW * h, point + _WINDOW * h]))
    z = (u[near] - point) / h
    kernel = weights[near] * np.exp(-z * z / 2)
    mass = kernel.sum()
    centre = kernel @ z / mass
    tilt = centre / (kernel @ (z - centre) ** 2 or np.inf)
    shares = kernel * (1 / mass - tilt * (z - centre))
    return float(shares @ shares), float(1 / mass + tilt * centre)
