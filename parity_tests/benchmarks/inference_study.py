"""Intervals, bands and tests under weights, clusters and lags."""

from functools import cache, partial

import numpy as np

import pysiqr
from parity_tests.benchmarks.measuring import Table, covered, in_parallel
from pysiqr.tests.sampling_designs import IDLE, Population

TAUS = [0.25, 0.5, 0.9]
LEVELS = [*TAUS, None]  # None is the mean
DESIGNS = {"informative sampling": "informative", "100 clusters": 100, "AR(0.6)": "series", "20 clusters": 20}
RUNS, STRAIGHT_RUNS, PLAIN_RUNS, POWER_RUNS = 400, 200, 100, 60
COVERAGE, SIZE, WHOLE_LINK = (0.92, 0.98), (0.03, 0.08), (0.9, 1.0)
CURVED, STRAIGHT, ALTERNATIVE = Population(), Population(bend=0), Population(bend=0.3, idle=0.2, fan=0.25)
COUNT = "samples", None
NEW_ROWS = np.array(
    [[0, 0, 0, 0, 0], [1, -1, 0, 1, 0], [-1, -1, 0, 0, 1], [0, 1, 1, 0, -1], [1, 0, 1, 1, 0], [0, -1, -1, 1, 1]]
)


def holds(interval, truth):
    return ((interval.lower <= truth) & (truth <= interval.upper)).to_numpy()


def one_sample(population, design, aware, seed):
    """Fit every level once, and return each outcome by its name and level."""
    y, X, keywords = population.sample(design, seed)
    keywords = keywords if aware else {}
    fits = pysiqr.siqr(y, X, TAUS, method="profile", se_method="sandwich", **keywords)
    found = {("anova", None): fits.anova().p_value < 0.05}
    for tau in LEVELS:
        fit = pysiqr.idc_ls(y, X, **keywords) if tau is None else fits[tau]
        found["wald_test", tau] = fit.wald_test(IDLE).p_value < 0.05
        found["linearity_test", tau] = fit.linearity_test().p_value < 0.05
        if aware and population != ALTERNATIVE:
            band = fit.link_band(simultaneous=True)
            index = band["index"] * np.sign(fit.beta @ population.beta)
            found["band", tau] = holds(band, population.link(index, tau)).all()
        if population == CURVED:
            truth = population.link(NEW_ROWS @ population.beta, tau)
            found["β", tau] = covered(fit, population.beta)
            found["effects", tau] = holds(fit.effects(), population.effects).mean()
            found["predictions", tau] = holds(fit.predict(NEW_ROWS, interval="confidence"), truth).mean()
    return found


@cache
def shares(population, design, runs, aware=True):
    """Return the mean of each outcome, and the number of samples. The tables share these fits."""
    samples = in_parallel(partial(one_sample, population, design, aware), range(runs))
    return {key: np.mean([found[key] for found in samples]) for key in samples[0]} | {COUNT: len(samples)}


def checked(table, design, share, target):
    """Twenty clusters are shown for information, and have no target."""
    return table.check(share, "{:.1%}", *(() if design == 20 else target))


def coverage():
    note = (
        "Coverage of 95% sandwich intervals, averaged over five coefficients, five effects or six new rows. "
        "In brackets, that of a fit without `sample_weight`, `cluster` or `lags`."
    )
    names = "β", "effects", "predictions"
    table = Table("inference_coverage", "design", "samples", "τ", *names, note=note)
    for label, design in DESIGNS.items():
        aware, plain = shares(CURVED, design, RUNS), shares(CURVED, design, PLAIN_RUNS, False)
        for tau in LEVELS:
            cells = (f"{checked(table, design, aware[name, tau], COVERAGE)} ({plain[name, tau]:.0%})" for name in names)
            table.add(label, f"{aware[COUNT]} ({plain[COUNT]})", tau or "mean", *cells)
    return table


def bands():
    note = "How often the 95% band holds the whole link, from end to end of the index."
    table = Table("inference_bands", "design", "link", "samples", *(f"τ = {tau}" for tau in TAUS), "mean", note=note)
    for label, design in DESIGNS.items():
        for link, population, runs in [("curved", CURVED, RUNS), ("straight", STRAIGHT, STRAIGHT_RUNS)]:
            found = shares(population, design, runs)
            cells = (checked(table, design, found["band", tau], WHOLE_LINK) for tau in LEVELS)
            table.add(label, link, found[COUNT], *cells)
    return table


def tests():
    note = (
        "Rejections of a true hypothesis at the 5% level, on 1,000 rows: with a curved or a straight link, or for "
        "`linearity_test` the straight one. The first two are averaged over the three quantiles and the mean, and "
        "`anova` compares those quantiles. In brackets, the power where the link is u + 0.3·sin u, the idle column has "
        "a fifth of the first's coefficient, and the noise is multiplied by 1 + x₁/4."
    )
    table = Table("inference_tests", "design", "samples", "`wald_test`", "`linearity_test`", "`anova`", note=note)

    def rate(test, *studies):
        rates = [np.mean([share for (name, _), share in found.items() if name == test]) for found in studies]
        return np.average(rates, weights=[found[COUNT] for found in studies])

    for label, design in DESIGNS.items():
        both = shares(CURVED, design, RUNS), shares(STRAIGHT, design, STRAIGHT_RUNS)
        power = shares(ALTERNATIVE, design, POWER_RUNS)
        cells = (
            f"{checked(table, design, rate(test, *nulls), SIZE)} ({rate(test, power):.0%})"
            for test, nulls in [("wald_test", both), ("linearity_test", both[1:]), ("anova", both)]
        )
        table.add(label, f"{sum(found[COUNT] for found in both)} ({power[COUNT]})", *cells)
    return table


TABLES = [coverage, bands, tests]
