"""``method="r"`` beside R."""

import tempfile
from functools import partial

import numpy as np

import pysiqr
from parity_tests.benchmarks.measuring import (
    Table,
    boston_arrays,
    hardware,
    in_turns,
    peak_bytes,
    run_python,
    seconds,
    side_by_side,
    spread,
)
from parity_tests.rsession import HAS_REAL_SIQR, assign, r

R_FIT = "siqr::siqr" if HAS_REAL_SIQR else "plain_siqr"
R_BAND = (
    "pdf(NULL); plot(fit50, bootstrap.interval = TRUE); dev.off()"
    if HAS_REAL_SIQR
    else "plain_band(drop(X %*% fit50$beta), y, fit50$yhat, 0.5)"
)


TAUS, TURNS = (0.25, 0.5, 0.75), 3


def r_seconds(code):
    return seconds(lambda: r(f"suppressWarnings({{ {code} }}); NULL"), 1, warm=False)


def speed_against_r():
    peer = "the real siqr package" if HAS_REAL_SIQR else "the R version in r_reference, since siqr is not installed"
    note = (
        f"R is {peer}. Medians of {TURNS} turns, each of one run in R and the median of 3 to 41 here, without "
        f"compilation. R's time for the study is extrapolated from its first fit, by iterations. {hardware()}"
    )
    columns = "work, one thread unless stated", "R", "pysiqr", "times faster", "its range"
    table = Table("speed_against_r", *columns, note=note)

    def row(work, turns, target):
        (theirs, ours), ratios = np.median(turns, axis=0), np.divide(*np.transpose(turns))
        ratio = table.check(np.median(ratios), "{:,.0f}", target)
        table.add(work, f"{theirs:,.0f} s", f"{ours:.3g} s", ratio, spread(ratios, ",.0f"))

    y, X = boston_arrays()
    assign(y=y, X=X)
    alone, together = {tau: [] for tau in TAUS}, []
    for _ in range(TURNS):
        for tau in TAUS:
            theirs = r_seconds(f"fit{100 * tau:.0f} <- {R_FIT}(y, X, {tau})")
            alone[tau].append((theirs, seconds(partial(pysiqr.siqr, y, X, tau), 41)))
        ours = seconds(partial(pysiqr.siqr, y, X, TAUS, n_jobs=2), 21)
        together.append((sum(turns[-1][0] for turns in alone.values()), ours))
    for tau, turns in alone.items():
        row(f"Boston, τ = {tau}", turns, 750)
    row("the three, on two threads", together, 1200)
    band = partial(pysiqr.siqr(y, X).bootstrap_band, 1)
    row("Boston bootstrap band", [(r_seconds(f"set.seed(1); {R_BAND}"), seconds(band, 9)) for _ in range(TURNS)], 200)

    data = pysiqr.generate_data(400, ncopy=200, seed=1)

    def study():
        return [pysiqr.siqr(Y, data.X, beta_initial=[2, 1, 0]).iterations for Y in data.Y]

    iterations, first = study(), f"{R_FIT}(Y, X, beta.initial = c(2, 1, 0))"
    assign(X=data.X, Y=data.Y[0])
    turns = [(r_seconds(first) * sum(iterations) / iterations[0], seconds(study, 3, False)) for _ in range(TURNS)]
    row("the paper's study, 200 fits at n = 400", turns, 500)
    return table


def growth_of_method_r():
    table = Table("growth_of_method_r", "measure", "figure", note=hardware())

    def ten_iterations(n):
        data = pysiqr.generate_data(n, seed=1)
        return lambda: pysiqr.siqr(data.Y, data.X, beta_initial=[2, 1, 0], maxiter=10, tol=0).iterations

    small, large = ten_iterations(500), ten_iterations(5000)
    times = side_by_side(small, large) / [small(), large()]
    table.add("time per iteration, n = 5,000 over n = 500", table.check(times[1] / times[0], "{:.0f}×", high=110))
    table.add(
        "working memory, n = 5,000 over n = 500",
        table.check(peak_bytes(large) / peak_bytes(small), "{:.1f}×", high=12),
    )
    fit = "import pysiqr; d = pysiqr.generate_data({}, seed=1); pysiqr.siqr(d.Y, d.X)"
    status = run_python(fit.format(5000) + "; print(open('/proc/self/status').read())")
    megabytes = int(status.split("VmHWM:")[1].split()[0]) / 1000
    table.add("peak memory of a whole process, n = 5,000", table.check(megabytes, "{:.0f} MB", high=500))
    return table


def start_up():
    note = f"Whole processes that import pysiqr and fit 50 rows: the median of 5, and the range. {hardware()}"
    table = Table("start_up", "fit", "first on a machine", "in each later process", note=note)
    for label, call in {
        "`siqr`": "siqr(d.Y, d.X)",
        '`siqr(method="profile")`': "siqr(d.Y, d.X, method='profile')",
        "`idc_ls`": "idc_ls(d.Y, d.X)",
        "`idc_ls` with a bootstrap": "idc_ls(d.Y, d.X, se_method='bootstrap', seed=1)",
    }.items():
        program = f"import pysiqr; d = pysiqr.generate_data(50, seed=1); pysiqr.{call}"
        runs = in_turns(partial(run_uncached, program), partial(run_python, program)).T
        cells = [
            f"{table.check(np.median(times), '{:.1f} s', high=most)} ({spread(times, '.1f')})"
            for times, most in zip(runs, (8, 1.5), strict=True)
        ]
        table.add(label, *cells)
    return table


def run_uncached(program):
    with tempfile.TemporaryDirectory() as empty:
        run_python(program, NUMBA_CACHE_DIR=empty)


TABLES = [speed_against_r, growth_of_method_r, start_up]
