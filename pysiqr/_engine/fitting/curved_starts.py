"""Finding a few columns, among very many, along which the response curves.

No single column shows a symmetric link such as u² well, and no linear score shows it at all. So several
columns each start a power iteration on E[y·xxᵀ] that keeps only its largest entries (Yuan and Zhang 2013).
"""

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints, spread_positions

_SEARCHED_ROWS = 2000
_SEEDS = 100  # the columns whose squares follow the response best
_SIZES = (2, 3, 4, 5, 5, 5)  # the entries kept in each iteration
_CLIPPED_TAIL = 0.02
_FARTHEST = 3.0  # standard deviations; a rare dummy's square would otherwise be all that counts


def curved_starts(batch: Batch, residuals: Floats, candidates: Ints, count: int) -> list[tuple[Ints, Floats]]:
    """Return up to `count` sets of `candidates`, which are rows of ``batch.columns``, with coefficients on them."""
    rows = spread_positions(len(batch), _SEARCHED_ROWS)
    shares = np.ones(len(rows)) if batch.weights is None else batch.weights[rows]
    shares, X = shares / shares.sum(), batch.columns[np.ix_(candidates, rows)]
    X -= (X @ shares)[:, None]
    sd = np.sqrt(np.einsum("ij,ij,j->i", X, X, shares))
    if not (sd > 0).any():
        return []
    X /= np.where(sd > 0, sd, np.inf)[:, None]
    np.clip(X, -_FARTHEST, _FARTHEST, out=X)
    y = residuals[rows].clip(
        *weighted.Distribution(residuals[rows], shares).quantiles([_CLIPPED_TAIL, 1 - _CLIPPED_TAIL])
    )
    y = (y - y @ shares) * shares

    curvatures = np.einsum("ij,ij,j->i", X, X, y)
    seeds = np.argsort(-np.abs(curvatures), kind="stable")[: min(_SEEDS, np.count_nonzero(sd))]
    u = X[seeds]
    for size in _SIZES:
        products = (u * y) @ X.T
        chosen = np.argsort(-np.abs(products), axis=1, kind="stable")[:, : min(size, np.count_nonzero(sd))]
        values = np.take_along_axis(products, chosen, axis=1)
        u = np.einsum("sk,skn->sn", values, X[chosen])
        u /= np.maximum(np.sqrt(u**2 @ shares), 1e-300)[:, None]
    strengths = (u**2 @ y) ** 2 / np.maximum(u**4 @ shares - 1, 1e-12)
    found: dict[frozenset[int], tuple[Ints, Floats]] = {}
    for k in np.argsort(-strengths, kind="stable"):
        if len(found) < count and values[k].all() and not any(len(earlier & set(chosen[k])) > 1 for earlier in found):
            found[frozenset(chosen[k])] = candidates[chosen[k]], values[k] / sd[chosen[k]]
    return list(found.values())
