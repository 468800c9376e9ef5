"""One population, sampled in several ways, with the true values of what a fit estimates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal, special, stats

NOISE = 0.5
WITHIN_CLUSTERS, OVER_TIME = 0.5, 0.6  # the correlations, of each covariate and of the noise
DUMMY, NULL = 3, 4


@dataclass(frozen=True)
class Population:
    """y = u + bend·sin(u) + noise, for an index u of three normal columns, a dummy, and a column of size `null`.

    With `fan`, the noise grows with the first column, so that the quantiles have different directions.
    """

    bend: float = 1.0
    null: float = 0.0
    fan: float = 0.0

    @cached_property
    def beta(self):
        beta = np.array([1, 2, 2, 1.5, self.null])
        return beta / np.linalg.norm(beta)

    def link(self, u, tau=None):
        return u + self.bend * np.sin(u) + (0.0 if tau is None else NOISE * stats.norm.ppf(tau))

    @cached_property
    def effects(self):
        """E cos(a + v) = cos(a)·exp(−var(v)/2) for normal v, and likewise for the sine."""
        step = self.beta[DUMMY]
        damping = self.bend * np.exp(-(1 - step**2) / 2)
        effects = self.beta * (1 + damping * (1 + np.cos(step)) / 2)
        effects[DUMMY] = step + damping * np.sin(step)
        return effects

    def sample(self, design, seed, n=1000):
        """Return y, X and the keywords that describe the design, which is a name or a number of clusters."""
        rng, keywords = np.random.default_rng(seed), {}
        Z = rng.normal(size=(n, 6))
        if design == "informative":  # the chance of a row depends on its noise, and on that times the first column
            Z = rng.normal(size=(3 * n, 6))
            chance = 0.2 + 0.8 * special.expit(Z[:, -1] * (1 + Z[:, 0]))
            kept = np.flatnonzero(rng.random(len(Z)) < chance)[:n]
            Z, keywords = Z[kept], {"sample_weight": 1 / chance[kept]}
        elif design == "series":
            Z[1:] *= np.sqrt(1 - OVER_TIME**2)
            Z, keywords = signal.lfilter([1], [1, -OVER_TIME], Z, axis=0), {"lags": "auto"}
        elif design != "independent":
            shares = rng.lognormal(sigma=0.6, size=design)
            labels = np.repeat(np.arange(design), 1 + rng.multinomial(n - design, shares / shares.sum()))
            shared = rng.normal(size=(design, 6))[labels]
            Z, keywords = np.sqrt(WITHIN_CLUSTERS) * shared + np.sqrt(1 - WITHIN_CLUSTERS) * Z, {"cluster": labels}
        X, noise = Z[:, :-1].copy(), Z[:, -1]
        X[:, DUMMY] = X[:, DUMMY] > 0
        return self.link(X @ self.beta) + NOISE * noise * np.maximum(1 + self.fan * X[:, 0], 0.1), X, keywords
