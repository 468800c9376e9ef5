"""Censored quantiles, and the binomial and Poisson families."""

import numpy as np

import pysiqr
from parity_tests.benchmarks.measuring import Table, covered, replicate
from pysiqr.tests.response_designs import DIRECTION, censored, discrete
from pysiqr.tests.support import error

CENSORED_RUNS, FAMILY_RUNS = 100, 150


def censored_score(share, depends_on, tau, seed):
    data = censored(600, share, seed, depends_on)
    fit = pysiqr.siqr("Surv(time, event) ~ a + b + g", data, tau, method="profile", se_method="sandwich")
    naive = pysiqr.siqr("time ~ a + b + g", data, tau, method="profile") if seed < CENSORED_RUNS // 10 else None
    below = np.nan if naive is None else np.mean(data.true < naive.yhat)
    return np.mean(data.true < fit.yhat), below, covered(fit, DIRECTION), bool(fit.warnings)


def censoring():
    note = (
        f"n = 600, link 5 + u + sin u; {CENSORED_RUNS} samples a row, a tenth of them for the fit that ignores "
        "censoring. Censoring times are exponential, and where they depend on the factor, three times as long at "
        "one level. Coverage is of 95% sandwich intervals for β."
    )
    columns = "censored", "censoring", "τ", "true times below the fit", "if censoring is ignored", "coverage", "warned"
    table = Table("censored_quantiles", *columns, note=note)
    for share, tau in ((0.3, 0.5), (0.5, 0.5)):
        for depends_on, name in ((None, "independent"), ("g", "by a factor")):
            below, naive, coverage, warned = np.nanmean(
                replicate(censored_score, CENSORED_RUNS, share, depends_on, tau), axis=0
            )
            shares = table.check(below, "{:.1%}", tau - 0.015, tau + 0.015), f"{naive:.1%}"
            table.add(f"{share:.0%}", name, tau, *shares, table.check(coverage, "{:.1%}", 0.92, 0.98), f"{warned:.0%}")
    return table


def family_score(kind, overdispersed, seed):
    y, X, beta = discrete(kind, 1000, seed, overdispersed)
    fit = pysiqr.idc_ls(y, X, family="poisson" if kind == "counts" else "binomial")
    return error(fit.beta, beta), covered(fit, beta), bool(fit.warnings)


def families():
    note = f"n = 1,000; {FAMILY_RUNS} samples a row. Error is ‖β̂ − β‖. Coverage is of 95% sandwich intervals for β."
    table = Table("family_coverage", "response", "mean error", "coverage", "warned", note=note)
    for name, *design in (
        ("binary, logistic link", "logistic", False),
        ("binary, curved log odds", "curved", False),
        ("Poisson counts", "counts", False),
        ("negative binomial counts", "counts", True),
    ):
        mean, coverage, warned = replicate(family_score, FAMILY_RUNS, *design).mean(axis=0)
        table.add(name, f"{mean:.4f}", table.check(coverage, "{:.1%}", 0.92, 0.98), f"{warned:.0%}")
    return table


TABLES = [censoring, families]
