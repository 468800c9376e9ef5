"""The accuracy and the intervals of ``siqr(method="profile")``."""

from functools import partial
from itertools import product

import numpy as np

import pysiqr
from parity_tests.benchmarks.measuring import Table, covered, replicate
from pysiqr.datasets import simulate
from pysiqr.tests import few_rows_designs
from pysiqr.tests.support import error

profile = partial(pysiqr.siqr, method="profile")
COVERAGE = 0.92, 0.98  # what counts as holding the 95% level
NOISES = {"normal": {}, "t(3)": {"noise": "t3"}, "heteroscedastic": {"heteroscedastic": True}}


def both_errors(design, options, tau, seed):
    s = simulate(design, seed=seed, **({"n": 400} | options))
    return [error(pysiqr.siqr(s.y, s.X, tau, method=method).beta, s.beta) for method in ("profile", "r")]


def basins():
    note = (
        "n = 400 unless stated, 200 samples a row, default starts. "
        "Error is ‖β̂ − β‖; over 0.3 counts as the wrong basin."
    )
    columns = "wrong basin", 'wrong basin, `"r"`', "median error", 'over that of `"r"`'
    table = Table("siqr_basins", "design", "τ", *columns, note=note)
    cases = [(design, design, {}, (0.5, 0.9), 0.01) for design in ("sine_bump", "setting3", "square", "oscillating")]
    cases += [
        ("exponential, heteroscedastic", "exponential", {"heteroscedastic": True}, (0.5, 0.9), 0.01),
        ("zhu, Cauchy noise, n = 500", "zhu", {"n": 500, "noise": "cauchy"}, (0.5,), 0.05),
    ]
    for label, design, options, taus, most_wrong in cases:
        for tau in taus:
            errors = replicate(both_errors, 200, design, options, tau)
            wrong, median = (errors > 0.3).mean(axis=0), np.median(errors, axis=0)
            ratio = table.check(median[0] / median[1], "{:.2f}", high=1.1)
            table.add(
                label,
                tau,
                table.check(wrong[0], "{:.1%}", high=most_wrong),
                f"{wrong[1]:.1%}",
                f"{median[0]:.4f}",
                ratio,
            )
    return table


def coverage_of(options, n, noise, tau, seed):
    s = simulate(("monotone", "sine_bump", "exponential")[seed % 3], n, seed=seed, **NOISES[noise])
    return covered(pysiqr.siqr(s.y, s.X, tau, seed=seed, **options), s.beta)


def coverage():
    note = (
        "Coverage of 95% intervals, over all coefficients. n = 800; the samples take turns among three "
        "links. Sandwich: 600 samples a cell. Bootstrap: 240 samples of 60 replicates."
    )
    table = Table("siqr_coverage", "standard errors", "τ", *NOISES, note=note)
    for se_method, runs, taus in [
        ("sandwich", 600, (0.05, 0.1, 0.5, 0.9, 0.95)),
        ("bootstrap", 240, (0.1, 0.5, 0.9)),
    ]:
        for tau in taus:
            options = {"method": "profile", "se_method": se_method, "n_boot": 60}
            shares = [replicate(coverage_of, runs, options, 800, noise, tau).mean() for noise in NOISES]
            table.add(se_method, tau, *(table.check(share, "{:.1%}", *COVERAGE) for share in shares))
    return table


def backfit_coverage():
    note = (
        "Coverage of 95% bootstrap intervals at the median: n = 200, 90 samples of 30 replicates, started at (1, 1, …)."
    )
    table = Table("siqr_backfit_coverage", "method", "coverage", note=note)
    for method in ("r", "paper"):
        table.add(f'`"{method}"`', f"{replicate(backfit_covered, 90, method).mean():.1%}")
    return table


def backfit_covered(method, seed):
    s = simulate(("monotone", "sine_bump", "setting3")[seed % 3], 200, seed=seed)
    options = {"method": method, "se_method": "bootstrap", "n_boot": 30, "seed": seed}
    return covered(pysiqr.siqr(s.y, s.X, beta_initial=np.ones(len(s.beta)), **options), s.beta)


def few_rows(samples=20):
    note = (
        "The mean absolute error of the fitted median on new rows, over that of linear quantile regression. X is "
        f"standard normal, u is an index of three of its columns, and a cell has {samples} samples."
    )
    links = {"0": np.zeros_like, "u/2": lambda u: u / 2, "1.5 tanh 2u": lambda u: 1.5 * np.tanh(2 * u), "u²": np.square}
    table = Table("siqr_few_rows", "rows", "columns", "noise", *links, note=note)
    for (n, p), noise in product([(100, 5), (100, 10), (300, 30), (1000, 50), (1000, 200)], few_rows_designs.NOISES):
        ratios = (few_rows_designs.error_over_the_line(profile, link, noise, n, p, samples) for link in links.values())
        table.add(f"{n:,}", p, noise, *(f"{ratio:.2f}" for ratio in ratios))
    return table


TABLES = [basins, few_rows, coverage, backfit_coverage]
