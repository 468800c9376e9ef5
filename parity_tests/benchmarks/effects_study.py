"""Effects and their tests, on real rows where one index is not the truth."""

from functools import partial

import numpy as np

from parity_tests.benchmarks.measuring import Table, in_parallel
from pysiqr.tests.inference.populations import REAL, fit_at, holds, population
from pysiqr.tests.support import quietly

LEVELS = (None, 0.5, 0.9)  # None is the mean
# Each level has its own truth, with these knots for the splines of its columns.
KNOTS = {None: (0, 0.2, 0.4, 0.6, 0.8, 1), 0.5: (0.02, 0.26, 0.5, 0.74, 0.98), 0.9: (0, 1 / 3, 2 / 3, 1)}
ROWS, RUNS = 2000, 30
POOR = 0.7


def level_name(tau):
    return "mean" if tau is None else f"τ = {tau}"


def seed_of(tau, run):
    return 10_000 + run + round(1000 * (tau or 0))


def on_population(name, tau, run):
    """Return which intervals hold the truth; and in odd runs, whether the null column is found each way."""
    truth, null = population(name, KNOTS[tau]), run % 2
    fit = fit_at(tau, *truth.sample(ROWS, seed_of(tau, run), null))
    table, p = quietly(fit.effects), len(truth.effects)
    return holds(table[:p], truth.effects), [table.p_value[p] < 0.05, fit.wald_test(p).p_value < 0.05] if null else None


def coverage():
    note = (
        f"Each of {len(REAL)} data sets gives a population for each row of the table: its real X, with a truth that is "
        "an additive fit to the real y plus all products of two columns, and that fit's residuals as noise. "
        f"There are {RUNS} samples of {ROWS:,} rows from each. Half of them have a further column, with no effect "
        "but a correlation of 0.7 with what a line misses of the truth. Intervals are of 95%, and tests at 5%."
    )
    columns = "intervals that cover", f"effects covered under {POOR:.0%}", "null column: by effect", "by `wald_test`"
    table = Table("effects_coverage", "fit", *columns, note=note)
    for tau in LEVELS:
        runs = [in_parallel(partial(on_population, name, tau), range(RUNS)) for name in REAL]
        shares = np.concatenate([np.mean([held for held, _ in own], axis=0) for own in runs])
        sizes = np.mean([found for own in runs for _, found in own if found], axis=0)
        poor = f"{table.check(np.sum(shares < POOR), '{}', high=len(shares) / 20)} of {len(shares)}"
        rates = (table.check(size, "{:.1%}", high=0.08) for size in sizes)
        table.add(level_name(tau), table.check(shares.mean(), "{:.1%}", 0.92), poor, *rates)
    return table


TABLES = [coverage]
