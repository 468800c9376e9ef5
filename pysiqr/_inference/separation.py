"""Finding binary and count responses that a model can fit only with an infinite coefficient."""

from collections.abc import Callable

import numpy as np

from pysiqr._engine.fitting.data import Data
from pysiqr._engine.predictor import Predictor
from pysiqr.exceptions import SeparationWarning, Warnings


def separation(data: Data, predictor: Predictor, describe: Callable[[int], str]) -> Warnings:
    """Warn if the fit parts the zeros from the ones, or if a dummy marks rows that all lie at an edge of the range."""
    if predictor.response == "identity":
        return ()
    X, y = data.draw.X, data.draw.y
    edges = [y == 0, y == 1] if predictor.response == "logit" else [y == 0]
    eta = predictor.eta(X)
    if (
        len(edges) == 2
        and np.any(edges, axis=0).all()
        and eta[edges[0]].max(initial=-np.inf) < eta[edges[1]].min(initial=np.inf)
    ):
        cause = "The fit separates the zeros from the ones perfectly"
    else:
        # On a sample, a rare level can look constant by chance.
        dummies = np.flatnonzero(data.moments.two_valued & (np.ptp(X, axis=0) > 0) & (data.multiple == 1))
        marking = [
            describe(int(k))
            for k in dummies
            if any(
                edge[X[:, k] == value].all() for edge in edges for value in (data.moments.low[k], data.moments.high[k])
            )
        ]
        if not marking:
            return ()
        cause = (
            f"There is separation: y is at the edge of its range in all rows that share a value of {', '.join(marking)}"
        )
    message = (
        f"{cause}, so the best fit lies at infinity. The numbers given are finite, but overstate how sure the fit is, "
        "and their standard errors do not hold. Drop or merge the columns that give y away, or add rows."
    )
    return (SeparationWarning(message),)
