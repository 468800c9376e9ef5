"""Simulated mixtures and lagged series, for tests and for the study of weights with structure."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

LAGS = np.arange(22)
LAG_SHAPES = {
    "decay": np.exp(-LAGS / 4),
    "hump": (LAGS + 0.5) * np.exp(-LAGS / 2.5),
    "rebound": np.exp(-LAGS / 2) - 0.25 * np.exp(-(((LAGS - 7) / 4) ** 2)),
}
EXPOSURES = [f"x{k}" for k in range(1, 13)]
MIXTURE = " + ".join(EXPOSURES)
TRUE_SIGNS = np.array([0.4, 0.3, 0.2, 0.1, *[0.0] * 8])
FALSE_SIGNS = np.array([0.4, 0.3, 0.2, 0.1, -0.4, *[0.0] * 7])


def lagged_series(shape, noise, seed, n=3000):
    """Return y = u + 0.3u² + noise, for an index u of variance one in an AR(0.8) series; and the lasting effect."""
    rng, weights = np.random.default_rng(seed), LAG_SHAPES[shape]
    weights = weights / np.sqrt(weights @ 0.8 ** np.abs(LAGS[:, None] - LAGS) @ weights)
    x = lfilter([0.6], [1, -0.8], rng.normal(size=n + LAGS[-1]))
    u = lfilter(weights, [1], x)
    return pd.DataFrame({"x": x, "y": u + 0.3 * u * u + noise * rng.normal(size=len(x))}), weights.sum()


def mixture(weights, seed, n=400, noise=1.0):
    """Return y = u + 0.2u² + noise, for exposures with correlation 0.56. The average effects are the `weights`."""
    rng = np.random.default_rng(seed)
    X = 0.56**0.5 * rng.normal(size=(n, 1)) + 0.44**0.5 * rng.normal(size=(n, len(weights)))
    u = X @ weights
    return pd.DataFrame(X, columns=EXPOSURES).assign(y=u + 0.2 * u * u + noise * rng.normal(size=n))


def direction_error(beta, truth):
    """Return the distance between two directions of length one, whatever their signs."""
    beta, truth = (np.asarray(each) / np.linalg.norm(each) for each in (beta, truth))
    return min(np.linalg.norm(beta - truth), np.linalg.norm(beta + truth))


def holds(table, truth):
    """Mark the intervals of a table that hold the truth."""
    return np.asarray((table.lower <= truth) & (truth <= table.upper))
