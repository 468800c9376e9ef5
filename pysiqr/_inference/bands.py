"""Bands around a link: by the bootstrap at a fixed direction, and simultaneous ones."""

from collections.abc import Iterator

import numpy as np

from pysiqr._engine.rows import Rows
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.estimate import Estimate
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import Curve
from pysiqr._numerics.work import track

_WINDOW_ROWS = 1000  # drawn from each window of a kernel smoother
_SPLINE_ROWS = 20_000  # drawn for a spline, whose penalty needs them thinned evenly
_SIMULATIONS = 4000


def pairs_band_sd(estimate: Estimate, rows: Rows, dependence: Dependence, seeds: list[int]) -> Floats:
    """Return the link's standard deviation at each row, over resamples of rows whose one column is the index.

    Of very many plain rows only a share q is drawn, and the result is scaled by √q. That keeps the cost flat in n.
    """
    u, grid = rows.X[:, 0], estimate.link.grid()
    plain = rows.weights is None and rows.clusters is None
    if not plain or not isinstance(estimate.link, Curve):
        share = np.full(len(grid), min(_SPLINE_ROWS / len(u), 1.0) if plain else 1.0)
    else:
        ranked = np.sort(u)
        crowd = np.searchsorted(ranked, grid + estimate.h) - np.searchsorted(ranked, grid - estimate.h)
        share = _WINDOW_ROWS / np.maximum(crowd, _WINDOW_ROWS)
    chances = np.cumsum(np.interp(u, grid, share))

    def resamples() -> Iterator[Rows]:
        for rng in map(np.random.default_rng, track(seeds, len(seeds), "band")):
            if plain:
                yield rows.take(np.searchsorted(chances, np.sort(rng.random(round(chances[-1]))) * chances[-1]))
            else:
                yield dependence.resample(rows, rng)

    curves = [estimate.smoother(drawn).value(grid) for drawn in resamples() if np.ptp(drawn.X) > 0]
    return np.interp(u, grid, np.std(curves, axis=0, ddof=1) * np.sqrt(share))


def simultaneous_multiple(jacobian: Floats, cov: Floats, level: float, dof: float) -> float:
    """Return how many standard errors cover a whole curve at once, by simulating its largest standardised error."""
    joint = jacobian.T @ cov @ jacobian
    if not np.isfinite(joint).all():
        return np.nan
    errors = np.sqrt(np.maximum(joint.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(joint / np.outer(errors, errors))
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T  # the symmetric root has no arbitrary signs
    rng = np.random.default_rng(0)
    largest = np.abs(rng.normal(size=(_SIMULATIONS, len(root))) @ root).max(axis=1)
    if np.isfinite(dof):
        largest /= np.sqrt(rng.chisquare(dof, _SIMULATIONS) / dof)
    return float(np.quantile(largest, level))
