"""Effects and their tests: on real rows where one index is not the truth, where it is, and their cost."""

import tempfile
import time
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import pysiqr
from parity_tests.benchmarks.measuring import Table, hardware, in_parallel, peak_bytes
from pysiqr.tests.inference import populations
from pysiqr.tests.inference.populations import REAL, fit_at, holds, population
from pysiqr.tests.support import quietly

LEVELS = (None, 0.5, 0.9)  # None is the mean
# Each level has its own truth, with these knots for the splines of its columns.
KNOTS = {None: (0, 0.2, 0.4, 0.6, 0.8, 1), 0.5: (0.02, 0.26, 0.5, 0.74, 0.98), 0.9: (0, 1 / 3, 2 / 3, 1)}
ROWS, RUNS, SIMULATED_RUNS = 2000, 30, 150
POOR = 0.7


def level_name(tau):
    return "mean" if tau is None else f"τ = {tau}"


def seed_of(tau, run):
    return 10_000 + run + round(1000 * (tau or 0))


def on_population(name, tau, run):
    """Return which intervals hold the truth; and in odd runs, whether the idle column is found each way."""
    truth, idle = population(name, KNOTS[tau]), run % 2
    fit = fit_at(tau, *truth.sample(ROWS, seed_of(tau, run), idle))
    table, p = quietly(fit.effects), len(truth.effects)
    return holds(table[:p], truth.effects), [table.p_value[p] < 0.05, fit.wald_test(p).p_value < 0.05] if idle else None


def coverage():
    note = (
        f"Each of {len(REAL)} data sets gives a population for each row of the table: its real X, with a truth that is "
        "an additive fit to the real y plus all products of two columns, and that fit's residuals as noise. "
        f"There are {RUNS} samples of {ROWS:,} rows from each. Half of them have a further column, with no effect "
        "but a correlation of 0.7 with what a line misses of the truth. Intervals are of 95%, and tests at 5%."
    )
    columns = "intervals that cover", f"effects covered under {POOR:.0%}", "idle column: by effect", "by `wald_test`"
    table = Table("effects_coverage", "fit", *columns, note=note)
    for tau in LEVELS:
        runs = [in_parallel(partial(on_population, name, tau), range(RUNS)) for name in REAL]
        shares = np.concatenate([np.mean([held for held, _ in own], axis=0) for own in runs])
        sizes = np.mean([found for own in runs for _, found in own if found], axis=0)
        poor = f"{table.check(np.sum(shares < POOR), '{}', high=len(shares) / 20)} of {len(shares)}"
        rates = (table.check(size, "{:.1%}", high=0.08) for size in sizes)
        table.add(level_name(tau), table.check(shares.mean(), "{:.1%}", 0.92), poor, *rates)
    return table


def on_one_index(design, tau, run):
    """Return the squared errors of the corrected effects and of the model's own, the coverage, and a rejection."""
    y, X, truth = design(seed_of(tau, run))
    fit = fit_at(tau, y, X)
    table, own = quietly(fit.effects), fit.link(fit.index, derivative=True).mean() * fit.beta
    errors = (np.mean((estimates - truth) ** 2) for estimates in (table.estimate, own))
    return *errors, holds(table, truth).mean(), fit.specification_test().p_value < 0.05


def one_index():
    note = (
        f"{SIMULATED_RUNS} samples of 1,000 rows of y = u + sin u + noise, where u is an index of 3 normal columns. "
        "The noise has a standard deviation of 0.5, or of exp(u), which varies fiftyfold. The error is the root mean "
        "square over that of the model's own average slopes."
    )
    columns = "noise", "fit", "error", "95% intervals that cover", "`specification_test` rejects at 5%"
    table = Table("effects_one_index", *columns, note=note)
    cases = [("even", tau, populations.one_index) for tau in LEVELS]
    for noise, tau, design in cases + [("uneven", tau, partial(populations.uneven_noise, tau)) for tau in (0.1, 0.9)]:
        new, old, held, size = np.mean(in_parallel(partial(on_one_index, design, tau), range(SIMULATED_RUNS)), axis=0)
        ratio = table.check(np.sqrt(new / old), "{:.2f}", high=1.1)
        table.add(
            noise, level_name(tau), ratio, table.check(held, "{:.1%}", 0.9), table.check(size, "{:.1%}", high=0.08)
        )
    return table


@cache
def wide(p, n=5000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    u = data.iloc[:, :5].sum(axis=1) / 2
    return data.assign(y=u + np.sin(u) + rng.normal(size=n))


def cost():
    note = (
        "5,000 rows, or for many levels of τ 1,000. Medians of 3 runs, but one run of a call that takes over 10 s. "
        f"Memory is the peak that the call allocates. {hardware()}"
    )
    table = Table("effects_cost", "call", "model", "fit", "the call over the fit", "memory", note=note)
    rng, path = np.random.default_rng(1), Path(tempfile.mkdtemp(), "fit.json")
    units = rng.integers(490, size=5000)
    panel = wide(2).assign(unit=units, y=wide(2).y + 0.3 * rng.normal(size=490)[units])
    calls = {
        "summary()": lambda fit: fit.summary(),
        "anova()": lambda fit: fit.anova(),
        "save": lambda fit: fit.save(path),
    }

    def add(call, model, fitting, most=3):
        def timed():
            start = time.perf_counter()
            fit, middle = quietly(fitting), time.perf_counter()
            quietly(calls[call], fit)
            return middle - start, time.perf_counter() - middle

        memory, runs = peak_bytes(partial(quietly, calls[call], quietly(fitting))), [timed()]
        fit, asking = np.median(runs + [timed() for _ in range(2 * (runs[0][1] < 10))], axis=0)
        ratio = table.check(asking / fit, "{:.2g}", high=most)
        table.add(f"`{call}`", model, f"{fit:.2f} s", ratio, f"{memory / 1e6:,.0f} MB")

    for p in (200, 1000):
        add("summary()", f"{p:,} columns", partial(pysiqr.siqr, "y ~ .", wide(p)))
    add("save", "490 levels in the index", partial(pysiqr.siqr, "y ~ x0 + x1 + factor(unit)", panel))
    for call, count in product(("anova()", "save"), (100, 1000)):
        levels = partial(pysiqr.siqr, "y ~ .", wide(3, 1000), np.linspace(0.1, 0.9, count))
        add(call, f"{count:,} levels of τ", levels, np.inf)
    return table


TABLES = [coverage, one_index, cost]
