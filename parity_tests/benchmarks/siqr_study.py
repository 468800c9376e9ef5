"""Where one index is the truth: how often each method finds it, and when a line is better."""

from functools import partial
from itertools import product

import numpy as np

import pysiqr
from parity_tests.benchmarks.measuring import Table, in_parallel, replicate
from pysiqr.datasets import simulate
from pysiqr.tests import few_rows_designs
from pysiqr.tests.support import error

METHODS = "r", "auto", "profile"
RUNS, WRONG = 100, 0.3
LINKS = {"0": np.zeros_like, "u/2": lambda u: u / 2, "1.5 tanh 2u": lambda u: 1.5 * np.tanh(2 * u), "u²": np.square}
FEW_ROWS_RUNS = 20


def errors_of(design, n, tau, seed):
    s = simulate(design, n, seed=seed)
    return [error(pysiqr.siqr(s.y, s.X, tau, method=method).beta, s.beta) for method in METHODS]


def basins():
    note = (
        f"{RUNS} samples a row, as arrays. A direction is wrong if ‖β̂ − β‖ is over {WRONG}. The last column is the "
        "ratio of the medians of that error."
    )
    columns = '`"r"` is wrong', "the default is", '`"profile"` is', 'error of `"profile"` over that of `"r"`'
    table = Table("siqr_basins", "design", "n", "τ", *columns, note=note)
    cases = [*product(("sine_bump", "setting3", "square", "oscillating"), [300], (0.5, 0.9)), ("setting3", 100, 0.9)]
    for design, n, tau in cases:
        errors = replicate(errors_of, RUNS, design, n, tau)
        (r, default, profile), median = (errors > WRONG).mean(axis=0), np.median(errors, axis=0)
        wrong = table.check(profile, "{:.0%}", high=0.02 if n > 100 else 1)
        table.add(
            design, n, tau, f"{r:.0%}", f"{default:.0%}", wrong, table.check(median[2] / median[0], "{:.2f}", high=1.1)
        )
    return table


def over_the_line(case):
    (n, p), noise = case
    profile = partial(pysiqr.siqr, method="profile")
    return [few_rows_designs.error_over_the_line(profile, link, noise, n, p, FEW_ROWS_RUNS) for link in LINKS.values()]


def few_rows():
    note = (
        "The mean absolute error of the fitted median on new rows, over that of linear quantile regression. X is "
        f"standard normal, u is an index of three of its columns, and a cell has {FEW_ROWS_RUNS} samples."
    )
    table = Table("siqr_few_rows", "rows", "columns", "noise", *LINKS, note=note)
    cases = list(product([(100, 10), (300, 30)], few_rows_designs.NOISES))
    for ((n, p), noise), ratios in zip(cases, in_parallel(over_the_line, cases), strict=True):
        table.add(n, p, noise, *(f"{ratio:.2f}" for ratio in ratios))
    return table


TABLES = [basins, few_rows]
