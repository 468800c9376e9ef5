"""Designs that have a classical answer, and that answer. The tests run small cases, and a study the full ones."""

from statistics import NormalDist

import numpy as np
import pandas as pd

import pysiqr
from pysiqr.tests import saturated_models
from pysiqr.tests.real_models import load
from pysiqr.tests.support import quietly


def fit_at(tau, formula, data, **options):
    """Fit a quantile, or with None the mean."""
    if tau is None:
        return quietly(pysiqr.idc_ls, formula, data, **options)
    return quietly(pysiqr.siqr, formula, data, tau, **options)


def effect_of(name, tau, formula, data, **options):
    return quietly(fit_at(tau, formula, data, **options).effects).loc[name]


def covers(effect, truth):
    return bool(effect.lower <= truth <= effect.upper)


def least_squares(data, response, treatment, controls=(), factors=(), cluster=None):
    """Return the treatment's coefficient and its robust error, with Stata's corrections for the degrees of freedom."""
    data = data.dropna(subset=[response, treatment, *controls, *factors])
    dummies = [pd.get_dummies(data[name], drop_first=True) for name in factors]
    others = np.column_stack([np.ones(len(data)), data[list(controls)], *dummies]).astype(float)
    pair = data[[treatment, response]].to_numpy(float)
    x, y = (pair - others @ np.linalg.lstsq(others, pair, rcond=None)[0]).T
    slope, n = x @ y / (x @ x), len(data)
    scores = pd.Series(x * (y - slope * x)).groupby(np.arange(n) if cluster is None else data[cluster].to_numpy()).sum()
    size = 1 + others.shape[1] - (data[cluster].nunique() - 1 if cluster in factors else 0)
    return slope, np.sqrt(len(scores) / (len(scores) - 1) * (n - 1) / (n - size) * (scores**2).sum()) / (x @ x)


def cell_distance(model, tau=None):
    """Return how far the worst effect of a saturated model is from that of its cells, in standard errors."""
    data, cells = saturated_models.frame(model), saturated_models.cells(model, tau)
    effects, distances = quietly(model.fit(tau).effects), []
    for name, *other in ("gh", "hg") if "h" in data else "g":
        wide = cells.assign(other=cells[other[0]] if other else 0).pivot(index="other", columns=name)
        shares = data[other[0]].value_counts(normalize=True)[wide.index].to_numpy() if other else np.ones(1)
        low, high, se = (wide[part].astype(float) for part in ("low", "high", "se"))
        baseline, *levels = low.columns
        for level in levels:
            ends = shares @ (low[level] - high[baseline]), shares @ (high[level] - low[baseline])
            error = np.sqrt(shares**2 @ (se[level] ** 2 + se[baseline] ** 2))
            label = next(label for label in effects.index if label.lower() == f"{name}{level}".lower())
            distances.append(saturated_models.errors_away(effects.estimate[label], *ends, error))
    return float(max(distances))


def peaked(seed, tau, n=8000):
    """Return two groups whose noise has a sharp peak, long tails and unequal scales; and the effect on a quantile."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"d": 1.0 * (rng.uniform(size=n) < 0.4), "x": rng.normal(size=n)})
    noise, quantile = (np.sinh(2 * z) for z in (rng.normal(size=n), NormalDist().inv_cdf(tau)))
    return data.assign(y=data.d + 0.3 * data.x + (1 + 2 * data.d) * noise), 1 + 2 * quantile


def two_by_two(seed, n=2000):
    """Return repeated cross-sections in which ``did`` has an effect of 0.3."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(1.0 * (rng.uniform(size=(n, 2)) < [0.4, 0.5]), columns=["treated", "post"])
    data = data.assign(did=data.treated * data.post, x=rng.normal(size=n) + data.treated / 2)
    return data.assign(y=data.eval("treated + 0.5 * post + 0.3 * did + x") + rng.normal(size=n))


def staggered(seed, units=50, years=10):
    """Return a panel whose units are treated from different years on, or never, with an effect of 0.5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"unit": np.repeat(np.arange(units), years), "year": np.tile(np.arange(years), units)})
    start, level = rng.integers(2, years + 5, units), rng.normal(size=units)
    data = data.assign(did=1.0 * (data.year >= start[data.unit]), x=rng.normal(size=len(data)) + level[data.unit] / 2)
    return data.assign(y=data.eval("0.5 * did + 0.1 * year + x") + level[data.unit] + rng.normal(size=len(data)))


def short_panel(seed, rows, tau=0.5, unequal=0.0, units=100):
    """Return a panel in which z is null; and a's effect on a quantile, which moves the spread if that is `unequal`."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(units * rows, 2)), columns=["b", "z"])
    unit, level = np.repeat(np.arange(units), rows), rng.normal(size=units)
    data = data.assign(f=unit, a=rng.uniform(-2, 2, len(data)), b=data.b + level[unit] / 2)
    noise = (1 + unequal * data.a) * rng.normal(size=len(data))
    return data.assign(y=data.a + 0.5 * data.b + level[unit] + noise), 1 + unequal * NormalDist().inv_cdf(tau)


def cohort(seed, n=2000):
    """Return times that d shifts by 1.5 and x by 2. Follow-up ends at 10, before about half of the medians."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"d": 1.0 * (rng.uniform(size=n) < 0.5), "x": rng.normal(size=n), "w": rng.uniform(-1, 1, n)})
    time, end = (
        9.25 + 1.5 * data.d + 2 * data.x + data.w / 2 + rng.normal(size=n),
        np.minimum(rng.uniform(4, 40, n), 10),
    )
    return data.assign(time=np.minimum(time, end), event=time <= end)


def kentucky():
    """Return Meyer, Viscusi and Durbin's claims, in which ``afhigh`` is the difference in differences."""
    return load("wooldridge", "injury").query("ky == 1")


def job_training(controls):
    """Return the NSW experiment; or with ``controls="cps"``, its treated men beside the Current Population Survey."""
    experiment = load("causaldata", "nsw_mixtape")
    if controls == "experiment":
        return experiment
    return pd.concat([experiment[experiment.treat == 1], load("causaldata", "cps_mixtape")], ignore_index=True)


EARNINGS = "re78 ~ treat + age + educ + black + hisp + marr + nodegree + re74 + re75"


def two_way_rejections(seed, shocks):
    """Return whether some joint tests reject true hypotheses at 5%, on 40 firms by 40 years."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(1600), 40)

    def draw():
        return rng.normal(size=1600) + shocks * (rng.normal(size=40)[firm] + rng.normal(size=40)[year])

    data = pd.DataFrame({"f": firm, "t": year, "a": draw(), "b": draw(), "g": rng.integers(15, size=1600)})
    data["y"], options = data.a + data.b + draw(), {"cluster": ["f", "t"]}
    mean = fit_at(None, "y ~ index(a + b) + factor(g)", data, **options)
    fits = quietly(pysiqr.siqr, "y ~ a + b", data, np.linspace(0.2, 0.8, 7), **options)
    line = quietly(pysiqr.rq, "y ~ a + b + factor(g)", data, **options)
    tests = mean.wald_test("g"), mean.wald_test("a", by="g"), fits.anova(), fits.anova(["a", "b"]), line.wald_test("g")
    return [test.p_value < 0.05 for test in tests]


def panel(units, years, seed=0, family="gaussian"):
    """Return a shuffled panel whose units' effects go with a and z. z's effect on η is 0.5, or for counts 0.15."""
    rng, n = np.random.default_rng(seed), units * years
    unit, year = np.repeat(np.arange(units), years), np.tile(np.arange(years), units)
    level, (a, b, c) = rng.normal(size=units)[unit], rng.normal(size=(3, n))
    data = pd.DataFrame({"unit": unit, "year": year, "a": a + level, "b": b, "z": 1.0 * (c + level > 0)})
    eta = (u := (data.a + data.b) / 1.4) + np.sin(u) + 0.5 * data.z + level + 0.1 * year
    y = eta + rng.normal(size=n) if family == "gaussian" else rng.poisson(np.exp(0.3 * eta))
    data = data.assign(y=y, w=rng.uniform(0.5, 2, n), region=rng.integers(60, size=n), odd=unit % 2)
    return data.sample(frac=1, random_state=seed)
