"""``method="r"`` beside R."""

from functools import partial

import pysiqr
from parity_tests.benchmarks.measuring import (
    Table,
    boston_arrays,
    hardware,
    seconds,
)
from parity_tests.rsession import HAS_REAL_SIQR, assign, r

R_FIT = "siqr::siqr" if HAS_REAL_SIQR else "plain_siqr"
R_BAND = (
    "pdf(NULL); plot(fit50, bootstrap.interval = TRUE); dev.off()"
    if HAS_REAL_SIQR
    else "plain_band(drop(X %*% fit50$beta), y, fit50$yhat, 0.5)"
)


def r_seconds(code):
    return seconds(lambda: r(f"suppressWarnings({{ {code} }}); NULL"), 1, warm=False)


def speed_against_r():
    peer = "the real siqr package" if HAS_REAL_SIQR else "the R version in r_reference, since siqr is not installed"
    note = (
        f"One thread. R is {peer}, run once. Ours is the mean of two medians of 11 runs, just before and "
        f"just after it, without compilation. {hardware()}"
    )
    table = Table("speed_against_r", "work", "R", "pysiqr", "times faster", note=note)

    def row(work, code, call, target):
        before, theirs, after = seconds(call, 11), r_seconds(code), seconds(call, 11)
        ours = (before + after) / 2
        table.add(work, f"{theirs:,.0f} s", f"{ours:.3g} s", table.check(theirs / ours, "{:,.0f}", target))

    y, X = boston_arrays()
    assign(y=y, X=X)
    for tau in 0.25, 0.5, 0.75:
        row(f"Boston, τ = {tau}", f"fit{100 * tau:.0f} <- {R_FIT}(y, X, {tau})", partial(pysiqr.siqr, y, X, tau), 600)
    row("Boston bootstrap band", f"set.seed(1); {R_BAND}", partial(pysiqr.siqr(y, X).bootstrap_band, 1), 200)
    return table


TABLES = [speed_against_r]
