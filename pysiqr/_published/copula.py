"""Conditional quantiles of y given X from a copula, with empirical margins."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from pysiqr._engine.rows import Rows
from pysiqr._inference.estimate import Estimate
from pysiqr._numerics.arrays import Floats, Ints, midranks, spread_positions, typical_size
from pysiqr._numerics.matrices import project
from pysiqr._numerics.work import checkpoint
from pysiqr._published.bandwidth import SD_OVER_MAD

_VINE_ROWS = 2000  # pair copulas have at most two parameters, and selecting them is slow
# A piece's fitted values must vary by this many times the noise's variance, in their sum of squares. A wiggle
# that a flat stretch of the link gets from noise has about 1.
_LEAST_EXPLAINED = 10.0
_SPARE_ROWS = 10  # a piece's copula needs this many more rows than columns


def copula_quantiles(X: Floats, y: Floats, levels: Floats, copula: str, pieces: Pieces | None = None) -> Floats:
    """Return each row's quantiles, from one copula or from one for each of the `pieces`."""
    if pieces is not None:
        quantiles = np.empty((len(y), len(levels)))
        for members in pieces.rows_of(X):
            quantiles[members] = copula_quantiles(X[members], y[members], levels, copula)
        return quantiles
    varies = np.ptp(X, axis=0) > 0  # within a piece a dummy may be constant, and so may y
    if not (varies.any() and np.ptp(y)):
        return np.tile(np.quantile(y, levels), (len(y), 1))
    X = X if varies.all() else X[:, varies]
    return gaussian_quantiles(X, y, levels) if copula == "gaussian" else dvine_quantiles(X, y, levels)[0]


def _inverse_margin(y: Floats, probabilities: Iterable[Floats]) -> Floats:
    """Return a column of y's quantiles for each array of probabilities; the i-th smallest y has i/(n + 1)."""
    ordered, columns = np.sort(y), []
    for probability in probabilities:
        place = (probability * (len(y) + 1) - 1).clip(0, len(y) - 1)
        below = np.minimum(place.astype(np.int64), len(y) - 2)
        columns.append(ordered[below] + (place - below) * (ordered[below + 1] - ordered[below]))
    return np.array(columns).T


def gaussian_quantiles(X: Floats, y: Floats, levels: Floats) -> Floats:
    """Return Q[i, k] = F̂⁻¹(Φ(aᵀzᵢ + sΦ⁻¹(τₖ))), from regressing y's normal scores on X's, z."""
    scores = np.empty((X.shape[1] + 1, len(y)))
    for row, column in zip(scores, (*X.T, y), strict=True):
        row[:] = scipy.special.ndtri(midranks(column))
    correlation = np.corrcoef(scores)
    # A column and a monotone function of it have the same scores.
    a = np.linalg.lstsq(correlation[:-1, :-1], correlation[:-1, -1], rcond=1e-10)[0]
    centre, s = a @ scores[:-1], np.sqrt(max(1 - correlation[-1, :-1] @ a, 0.0))
    del scores  # as large as X
    return _inverse_margin(y, (scipy.special.ndtr(centre + s * z) for z in scipy.special.ndtri(levels)))


def vine_library() -> Any:
    """Import pyvinecopulib, or say how to install it."""
    try:
        import pyvinecopulib
    except ModuleNotFoundError:
        raise ImportError(
            'copula="dvine" needs pyvinecopulib. Install it with "pip install pyvinecopulib" (the extra '
            'pysiqr[vine]), or use copula="gaussian".'
        ) from None
    return pyvinecopulib


def dvine_quantiles(X: Floats, y: Floats, levels: Floats) -> tuple[Floats, list[int]]:
    """Return Kraus and Czado's (2017) D-vine quantiles, and the order in which columns joined.

    The response is the first node. A column joins at the far end, if it is the one that most
    improves the AIC of y given the columns, and selection stops when none does.
    """
    pv = vine_library()
    family = pv.BicopFamily
    families = [family.indep, family.gaussian, family.student, family.clayton, family.gumbel, family.frank, family.joe]
    controls = pv.FitControlsBicop(family_set=families, parametric_method="itau", selection_criterion="aic")
    sample = spread_positions(len(y), _VINE_ROWS)

    def pair(first: Floats, second: Floats) -> Floats:
        return np.asfortranarray(np.column_stack([first, second]))

    def extend(chain: list[Floats], column: Floats) -> tuple[list[Floats], Any, Floats]:
        """Join a column to the chain of F(node | all later nodes); y's is first."""
        extended = [column]
        for node in reversed(chain):
            checkpoint()
            given, data = column, pair(node, column)
            copula = pv.Bicop.from_data(np.asfortranarray(data[sample]), controls=controls)
            extended.insert(0, copula.hfunc2(data))
            column = copula.hfunc1(data)
        return extended, copula, given

    remaining = {k: midranks(column) for k, column in enumerate(X.T)}
    chain, steps = [midranks(y)], []
    order: list[int] = []
    while remaining:
        trials = {k: extend(chain, column) for k, column in remaining.items()}
        best = min(trials, key=lambda k: trials[k][1].aic())
        if order and trials[best][1].aic() >= 0:
            break
        chain, copula, given = trials[best]
        order.append(best)
        steps.append((copula, given))
        del remaining[best]

    probabilities = np.tile(levels, (len(y), 1))
    for copula, given in reversed(steps):
        probabilities = np.column_stack([copula.hinv2(pair(level, given)) for level in probabilities.T])
    return _inverse_margin(y, probabilities.T), order


@dataclass(frozen=True)
class Pieces:
    """A pilot direction, and the turning points of its link as the shares of the rows below each.

    A copula can describe only monotone dependence, so each piece between them gets one.
    """

    beta: Floats
    shares: Floats

    @classmethod
    def of(cls, rows: Rows, pilot: Estimate) -> Pieces:
        """Cut at every turn of the pilot's link, then merge the pieces that are too slight or too small."""
        order = np.argsort(project(rows.X, pilot.beta), kind="stable")
        fitted = pilot.model.at(rows.X)[order]
        least = _LEAST_EXPLAINED * (SD_OVER_MAD * typical_size(rows.y[order] - fitted)) ** 2
        moves = np.flatnonzero(np.diff(fitted))
        rises = np.diff(fitted)[moves] > 0
        edges = [0, *(moves[:-1][rises[1:] != rises[:-1]] + 1), len(rows)]

        def explained(start: int, stop: int) -> float:
            enough = stop - start >= len(pilot.beta) + _SPARE_ROWS
            return float((stop - start) * fitted[start:stop].var()) if enough else -1.0

        while len(edges) > 2:
            sums = [explained(*piece) for piece in pairwise(edges)]
            if min(sums) > least:
                break
            k = int(np.argmin(sums))  # its neighbours run the same way, so both its cuts go
            edges = [edge for j, edge in enumerate(edges) if j not in (k, k + 1) or j in (0, len(edges) - 1)]
        return cls(pilot.beta, np.array(edges[1:-1]) / len(rows))

    def __len__(self) -> int:
        return len(self.shares) + 1

    def rows_of(self, X: Floats) -> list[Ints]:
        """Return the positions of each piece's rows."""
        order = np.argsort(project(X, self.beta), kind="stable")
        return np.split(order, np.round(self.shares * len(X)).astype(np.int64))
