"""Samples with few rows for each column, which the tests and a study share."""

import numpy as np

import pysiqr
from pysiqr.tests.support import quietly

NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n) - 1,
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
}


def draw(link, noise, n, p, seed):
    """Return y and X, and then new rows with their true medians."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n + 1000, p))
    truth = link(X[:, :3].sum(axis=1) / 3**0.5)
    return truth[:n] + NOISES[noise](rng, n), X[:n], X[n:], truth[n:]


def error_over_the_line(fitter, link, noise, n, p, samples=6):
    errors = []
    for seed in range(samples):
        y, X, new, truth = draw(link, noise, n, p, seed)
        errors.append([np.abs(quietly(fit.predict, new) - truth).mean() for fit in (fitter(y, X), pysiqr.rq(y, X))])
    return np.divide(*np.mean(errors, axis=0))
