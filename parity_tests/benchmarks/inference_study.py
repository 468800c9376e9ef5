"""Intervals, bands and tests under weights, clusters and lags; and intervals for other responses and methods."""

from functools import partial

import numpy as np

import pysiqr
from parity_tests.benchmarks.measuring import Table, covered, replicate
from pysiqr.datasets import simulate
from pysiqr.tests.response_designs import DIRECTION, censored, discrete
from pysiqr.tests.sampling_designs import NULL, Population

TAUS = [0.25, 0.5, 0.9]
DESIGNS = {"informative sampling": "informative", "100 clusters": 100, "AR(0.6)": "series", "20 clusters": 20}
RUNS, OTHER_RUNS = 120, 100
COVERAGE, SIZE, WHOLE_LINK = (0.92, 0.98), (0.02, 0.08), (0.9, 1.0)
OUTCOMES = {
    "β": COVERAGE,
    "effects": COVERAGE,
    "predictions": COVERAGE,
    "the band of the whole link": WHOLE_LINK,
    "`wald_test`": SIZE,
    "`anova`": SIZE,
}
POPULATION = Population()
NEW_ROWS = np.array(
    [[0, 0, 0, 0, 0], [1, -1, 0, 1, 0], [-1, -1, 0, 0, 1], [0, 1, 1, 0, -1], [1, 0, 1, 1, 0], [0, -1, -1, 1, 1]]
)


def holds(interval, truth):
    return ((interval.lower <= truth) & (truth <= interval.upper)).to_numpy()


def one_sample(design, seed):
    """Return each of the OUTCOMES, as a mean over the quantiles and the mean."""
    y, X, keywords = POPULATION.sample(design, seed)
    fits, found = pysiqr.siqr(y, X, TAUS, method="profile", se_method="sandwich", **keywords), []
    for tau in *TAUS, None:
        fit = pysiqr.idc_ls(y, X, **keywords) if tau is None else fits[tau]
        band, at_new_rows = fit.link_band(simultaneous=True), POPULATION.link(NEW_ROWS @ POPULATION.beta, tau)
        found.append(
            [
                covered(fit, POPULATION.beta),
                holds(fit.effects(), POPULATION.effects).mean(),
                holds(fit.predict(NEW_ROWS, interval="confidence"), at_new_rows).mean(),
                holds(band, POPULATION.link(band["index"] * np.sign(fit.beta @ POPULATION.beta), tau)).all(),
                fit.wald_test(NULL).p_value < 0.05,
            ]
        )
    return *np.mean(found, axis=0), fits.anova().p_value < 0.05


def coverage():
    note = (
        f"Coverage of 95% intervals, and rejections of a true hypothesis at 5%, in {RUNS} samples a row. Each is a "
        "mean over τ = 0.25, 0.5 and 0.9 and the fit of the mean, but `anova` compares those quantiles."
    )
    table = Table("inference_coverage", "design", *OUTCOMES, note=note)
    for label, design in DESIGNS.items():
        shares = zip(replicate(one_sample, RUNS, design).mean(axis=0), OUTCOMES.values(), strict=True)
        # Twenty clusters are shown for information, and have no target.
        table.add(label, *(table.check(share, "{:.1%}", *(() if design == 20 else target)) for share, target in shares))
    return table


def on_design(function, design, n, options, seed):
    s = simulate(design, n, seed=seed, heteroscedastic=function is pysiqr.siqr)
    return covered(function(s.y, s.X, seed=seed, **{"se_method": "sandwich"} | options), s.beta)


def on_censored(depends_on, seed):
    data = censored(600, 0.5, seed, depends_on)
    return covered(pysiqr.siqr("Surv(time, event) ~ a + b + g", data, se_method="sandwich"), DIRECTION)


def on_discrete(kind, family, seed):
    y, X, beta = discrete(kind, 1000, seed, kind == "counts")
    return covered(pysiqr.idc_ls(y, X, family=family), beta)


def directions():
    note = (
        f"Coverage of 95% intervals, over all entries of β, in {OTHER_RUNS} samples a row. Errors are the sandwich's "
        "unless stated. The noise of the uncensored `siqr` fits grows along the index."
    )
    table = Table("direction_coverage", "fit", "n", "coverage", note=note)
    quantile, profile = partial(on_design, pysiqr.siqr, "sine_bump", 800), {"method": "profile"}
    bootstrap = profile | {"se_method": "bootstrap", "n_boot": 60}
    for label, n, function in [
        *(
            (f'`siqr(method="profile")`, τ = {tau}', 800, partial(quantile, profile | {"tau": tau}))
            for tau in (0.5, 0.95)
        ),
        ("the same at τ = 0.9, by the bootstrap", 800, partial(quantile, bootstrap | {"tau": 0.9})),
        ("a median, half of it censored", 600, partial(on_censored, None)),
        ("the same, where censoring depends on a factor", 600, partial(on_censored, "g")),
        ("`idc_ls`, binary with curved log odds", 1000, partial(on_discrete, "curved", "binomial")),
        ("`idc_ls`, negative binomial counts", 1000, partial(on_discrete, "counts", "poisson")),
        ("`niwcqr`, on its paper's model", 200, partial(on_design, pysiqr.niwcqr, "yang", 200, {})),
        ("`lqr_index`, a monotone link", 200, partial(on_design, pysiqr.lqr_index, "monotone", 200, {})),
        ("`lqr_index`, a symmetric link", 200, partial(on_design, pysiqr.lqr_index, "square", 200, {})),
    ]:
        table.add(label, f"{n:,}", table.check(replicate(function, OTHER_RUNS).mean(), "{:.1%}", *COVERAGE))
    return table


TABLES = [coverage, directions]
