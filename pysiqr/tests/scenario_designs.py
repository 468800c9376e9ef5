"""Confounded data whose truth is no single index, with the true contrasts and a doubly robust estimator of each."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import pysiqr
from pysiqr.tests.support import quietly

TERMS = "t + a + b + c"
UNTREATED, TREATED = {"t": 0}, {"t": 1}
SHIFT = {"a": lambda x: x + 0.3, "b": lambda x: x + 0.3}
_POPULATION = 2_000_000


def covariates(seed, n):
    rng = np.random.default_rng(seed)
    a, e, c = rng.normal(size=(3, n))
    data = pd.DataFrame({"a": a, "b": 0.6 * a + 0.8 * e, "c": c, "days": rng.uniform(1, 5, n)})
    data["p"] = special.expit(0.6 * a - 0.4 * c + 0.2 * (c**2 - 1))
    return data.assign(t=1.0 * (rng.uniform(size=n) < data.p)), rng


def design(data):
    """Return the columns in which the truth is linear."""
    a, b, c, t = (data[name].to_numpy() for name in "abct")
    return np.column_stack([np.ones(len(a)), t, a, b, np.sin(c), a * b, t * a])


COEFFICIENTS = np.array([-0.5, 0.6, 0.4, 0.3, 0.7, 0.15, 0.3])
MEANS = {"gaussian": lambda eta: eta, "binomial": special.expit, "poisson": lambda eta: np.exp(eta / 2)}


def mean_of(family, data):
    return MEANS[family](design(data) @ COEFFICIENTS) * (data.days.to_numpy() if family == "poisson" else 1.0)


def sample(family, seed, n=2000):
    data, rng = covariates(seed, n)
    mean = mean_of(family, data)
    draw = {"gaussian": rng.normal, "binomial": lambda p: rng.binomial(1, p), "poisson": rng.poisson}[family]
    return data.assign(y=draw(mean))


def changed(data, scenario):
    return data.assign(**{k: value(data[k]) if callable(value) else 1.0 * value for k, value in scenario.items()})


def compared(before, after, scale):
    if scale == "odds":
        return np.exp(special.logit(after) - special.logit(before))
    return after / before if scale == "ratio" else after - before


def fit_to(family, data):
    offset = " + offset(log(days))" * (family == "poisson")
    return quietly(pysiqr.idc_ls, f"y ~ index({TERMS}){offset}", data, family=family)


@dataclass(frozen=True)
class Case:
    """A contrast. With `treated`, it is over the treated rows."""

    family: str
    scale: str = "difference"
    treated: bool = False
    shifted: bool = False
    quantile: float | None = None

    @property
    def scenarios(self):
        return ({}, SHIFT) if self.shifted else (UNTREATED, TREATED)

    def estimate(self, fit):
        options = {"scale": self.scale, "quantile": self.quantile, "by": "t" if self.treated else None}
        return quietly(fit.contrast, *self.scenarios, **options).loc[(1, self.scale) if self.treated else self.scale]

    @cache  # noqa: B019
    def truth(self):
        data, rng = covariates(0, _POPULATION)
        means = [mean_of(self.family, changed(data[data.t == 1] if self.treated else data, s)) for s in self.scenarios]
        if self.quantile is None:
            return compared(*map(np.mean, means), self.scale)
        noise = rng.normal(size=len(data))
        return compared(*(np.quantile(mean + noise, self.quantile) for mean in means), self.scale)

    @cache  # noqa: B019
    def doubly_robust_error(self, n):
        """Return the standard error of the augmented weighting estimator that is given the true models."""
        data = sample(self.family, 1, _POPULATION // 4)
        t, p, y, a, b = (data[name].to_numpy() for name in "tpyab")
        if self.shifted:  # the ratio of the densities of the shifted and the observed covariates
            density = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).pdf
            moved = data.assign(a=a - 0.3)
            chance = special.expit(special.logit(p) - 0.18)
            ratio = density(np.column_stack([moved.a, b - 0.3])) / density(np.column_stack([a, b]))
            weights = [np.ones(len(t)), ratio * np.where(t, chance / p, (1 - chance) / (1 - p))]
        else:
            weights = [(1 - t) / (1 - p), t / p]
        counted = t / t.mean() if self.treated else np.ones(len(t))
        weights = [weight * p / t.mean() for weight in weights] if self.treated else weights
        influences, observed = [], mean_of(self.family, data)
        for scenario, weight in zip(self.scenarios, weights, strict=True):
            mean = mean_of(self.family, changed(data, scenario))
            if self.quantile is None:
                level = np.mean(counted * mean)
                slope = {"difference": 1.0, "ratio": 1 / level, "odds": 1 / (level * (1 - level))}[self.scale]
                influences.append(slope * (counted * (mean - level) + weight * (y - observed)))
            else:
                q = np.quantile(mean + y - observed, self.quantile)
                share = stats.norm.cdf(q - mean) - self.quantile + weight * ((y <= q) - stats.norm.cdf(q - observed))
                influences.append(-share / stats.norm.pdf(q - mean).mean())
        return np.std(influences[1] - influences[0]) / n**0.5 * (1.0 if self.scale == "difference" else self.truth())


CASES = {
    "a difference": Case("gaussian"),
    "an effect on the treated": Case("gaussian", treated=True),
    "a joint shift of two exposures": Case("gaussian", shifted=True),
    **{f"the population's {q} quantile": Case("gaussian", quantile=q) for q in (0.1, 0.5, 0.9)},
    "a risk ratio": Case("binomial", "ratio"),
    "an odds ratio": Case("binomial", "odds"),
    "a rate ratio, with an offset": Case("poisson", "ratio"),
}
ELASTICITY = -0.8


def demand(seed, n=2000):
    """Return sales whose elasticity in the price differs by income, and is ELASTICITY on average."""
    rng = np.random.default_rng(seed)
    income, season, noise, shock = rng.normal(size=(4, n))
    log_price = 0.15 * (income + np.sin(season)) + 0.2 * shock
    log_sales = (ELASTICITY + 0.3 * income) * log_price + 0.3 * income + 0.4 * np.sin(season) + 0.3 * noise
    return pd.DataFrame({"price": np.exp(log_price), "income": income, "season": season, "sales": np.exp(log_sales)})


DEMAND_ERROR = (0.3**2 / 0.2**2 + 0.3**2) ** 0.5  # of the efficient estimator, times the root of the rows
