"""The linear-time estimators beside their peers and floors."""

from functools import partial

import numpy as np
import pandas as pd
from pyqreg import QuantReg

import pysiqr
from parity_tests.benchmarks.measuring import (
    BOSTON_FORMULA,
    Table,
    hardware,
    in_turns,
    peak_bytes,
    seconds,
    side_by_side,
    spread,
)
from parity_tests.rsession import assign, r
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr.datasets import simulate
from pysiqr.tests.classical_designs import panel
from pysiqr.tests.support import total_check_loss


def fitter(function, n, p=10, **options):
    sample = simulate("monotone", n, p=p)
    return partial(function, sample.y, sample.X, **options)


def rq(method):
    return r(f'suppressWarnings(rq.fit(A, y, method = "{method}"))$coefficients')


def speed_at_scale():
    note = f"One thread; p = 10 unless stated. Medians of 3 to 21 runs, taken in turn with the peer's. {hardware()}"
    table = Table("speed_at_scale", "work", "pysiqr", "peer or floor", "its time", "ratio", "its range", note=note)

    def row(work, peer, ours, theirs, target, repeats=5):
        runs = in_turns(ours, theirs, repeats=repeats)
        times, ratios = np.median(runs, axis=0), runs[:, 0] / runs[:, 1]
        ratio = table.check(np.median(ratios), "{:.3g}", high=target or np.inf)
        table.add(work, f"{times[0]:.3g} s", peer, f"{times[1]:.3g} s", ratio, spread(ratios))

    for n in (100_000, 1_000_000):
        sample = simulate("monotone", n, p=10)
        y, A = sample.y, np.asfortranarray(np.column_stack([np.ones(n), sample.X]))
        assign(A=A, y=y)
        solvers = {
            "quantreg `pfn`": partial(rq, "pfn"),
            "pyqreg2": partial(QuantReg(y, A).fit_preproc_ipm, 0.5, np.random.default_rng(0)),
        }
        ours = partial(regress_quantile, sample.X, y, 0.5)
        for peer, theirs in solvers.items():
            losses = [total_check_loss(y - A @ solver(), 0.5) for solver in (ours, theirs)]
            if not losses[1] * (1 - 1e-8) <= losses[0] <= losses[1] * (1 + 1e-13):
                raise RuntimeError(f"Our objective and {peer}'s differ: {losses}")
            row(f"linear solver, n = {n:,}", peer, ours, theirs, 1)
    row("`lqr_index`, n = 1,000,000", "quantreg `pfn`", partial(pysiqr.lqr_index, y, sample.X), partial(rq, "pfn"), 3)
    profile = partial(pysiqr.siqr, y, sample.X, method="profile")
    row('`siqr(method="profile")`, n = 1,000,000', "quantreg's linear `fn`", profile, partial(rq, "fn"), 0.06, 3)
    row('`siqr(method="profile")`, n = 1,000,000', "quantreg's linear `pfn`", profile, partial(rq, "pfn"), None, 3)
    composite = partial(pysiqr.niwcqr, y, sample.X, method="profile")
    row('`niwcqr(method="profile")`, n = 1,000,000', "our median fit", composite, profile, 2, 3)

    big = simulate("monotone", 5_000_000, p=10)
    row("`idc_ls`, n = 5,000,000", "one XᵀX", partial(pysiqr.idc_ls, big.y, big.X), lambda: big.X.T @ big.X, 7)
    small = simulate("jiang8", 1000)
    assign(X=small.X, y=small.y)
    np_fit = partial(r, 'npindexbw(xdat = X, ydat = y, ckertype = "epanechnikov")$beta')
    row("`idc_ls`, n = 1,000, p = 3", "np's `npindexbw`", partial(pysiqr.idc_ls, small.y, small.X), np_fit, None, 3)
    small = simulate("monotone", 1000, p=10)
    assign(X=small.X, y=small.y)
    pursuit = partial(r, "ppr(X, y, nterms = 1)$alpha")
    row("`idc_ls`, n = 1,000", "R's `ppr`, one term", partial(pysiqr.idc_ls, small.y, small.X), pursuit, 2, 21)
    for p in (300, 1000):
        wide = simulate("monotone", 5000, p=p)
        assign(X=wide.X, y=wide.y)
        profile, linear = (
            partial(pysiqr.siqr, wide.y, wide.X, method="profile"),
            partial(r, "conquer::conquer(X, y)$coeff"),
        )
        row(f'`siqr(method="profile")`, n = 5,000, p = {p:,}', "R's conquer, linear", profile, linear, 5, 3)
    return table


def whole_answers():
    note = f"One thread; p = 10 unless stated. Medians of 3 runs, taken in turn with the other's. {hardware()}"
    table = Table("whole_answers", "work", "its time", "beside", "ratio", "its range", note=note)

    def row(work, peer, ours, theirs, target):
        runs = in_turns(ours, theirs, repeats=3)
        ratios = runs[:, 0] / runs[:, 1]
        ratio = table.check(np.median(ratios), "{:.2g}", high=target)
        table.add(work, f"{np.median(runs[:, 0]):.2g} s", peer, ratio, spread(ratios, ".2g"))

    sample = simulate("monotone", 1_000_000, p=10)
    assign(X=sample.X, y=sample.y)
    row(
        "a median and its summary, n = 1,000,000",
        'quantreg\'s linear `pfn`, with `summary(se = "nid")`',
        lambda: pysiqr.siqr(sample.y, sample.X, method="profile", n_jobs=1).summary(),
        partial(r, 'suppressWarnings(summary(rq(y ~ X, method = "pfn"), se = "nid"))$coefficients[, 2]'),
        0.2,
    )
    data, terms = panel(950, 20), "y ~ index(a + b) + z"

    def summary(formula):
        return lambda: pysiqr.siqr(formula, data, n_jobs=1).summary()

    for fixed in ("| unit", "+ factor(unit)"):
        work = f"a median of 19,000 rows and its summary, with 950 levels as `{fixed}`".replace("|", r"\|")
        row(work, "the same without them", summary(f"{terms} {fixed}"), summary(terms), 3)
    small = simulate("monotone", 3000, p=10)
    fit = partial(pysiqr.siqr, small.y, small.X, method="profile")
    row("a fit and its first prediction interval, n = 3,000", "the fit", lambda: fit().predict_interval(), fit, 6)
    return table


def large_factor():
    note = f"One thread; 200,000 rows, and an index of 10 columns. Medians of 5 runs, taken in turns. {hardware()}"
    columns = "fit", "without the factor", "with a linear factor of 1,000 levels", "ratio", "peak memory"
    table = Table("large_factor", *columns, note=note)
    sample, rng = simulate("monotone", 200_000, p=10), np.random.default_rng(1)
    plain, codes = pd.DataFrame(sample.X).add_prefix("x"), rng.integers(1000, size=200_000)
    formula = f"y ~ index({' + '.join(plain)})"
    data = plain.assign(y=sample.y + 0.3 * rng.normal(size=1000)[codes], g=pd.Categorical(codes))
    for function in (pysiqr.siqr, pysiqr.idc_ls):
        works = [partial(function, formula + more, data) for more in ("", " + g")]
        without, whole = side_by_side(*works)
        ratio, memory = table.check(whole / without, "{:.1f}", high=5), peak_bytes(works[1])
        table.add(f"`{function.__name__}`", f"{without:.2f} s", f"{whole:.2f} s", ratio, f"{memory / 1e6:.0f} MB")
    return table


def growth():
    note = f"One thread, p = 10. Memory is the peak that a fit allocates, over the size of X and y. {hardware()}"
    table = Table("growth", "fit", "rows", "time", "over a tenth of the rows", "memory", note=note)
    for label, function, options, sizes, most_memory in [
        ('`siqr(method="profile")`', pysiqr.siqr, {"method": "profile"}, (10**6, 10**7), 3),
        ('`niwcqr(method="paper")`', pysiqr.niwcqr, {"method": "paper"}, (10**5,), 16 / 3),
        ('`niwcqr(method="profile")`', pysiqr.niwcqr, {"method": "profile"}, (10**6,), 3),
    ]:
        for n in sizes:
            works = [fitter(function, rows, **options) for rows in (n // 10, n)]
            tenth, whole = side_by_side(*works, repeats=3)
            memory = table.check(peak_bytes(works[1]) / (88 * n), "{:.1f}×", high=most_memory)
            table.add(label, f"{n:,}", f"{whole:.3g} s", table.check(whole / tenth, "{:.1f}×", high=12), memory)
    wide = fitter(pysiqr.siqr, 10**6, 50, method="profile")
    table.add(
        '`siqr(method="profile")`, p = 50',
        "1,000,000",
        f"{seconds(wide, 3):.3g} s",
        "",
        f"{peak_bytes(wide) / 408e6:.1f}×",
    )
    boston = seconds(partial(pysiqr.niwcqr, BOSTON_FORMULA, pysiqr.datasets.load_boston()))
    table.add("`niwcqr` on Boston", 506, table.check(boston, "{:.3g} s", high=0.3), "", "")
    return table


def threads():
    note = f"Medians of 3 runs. Every pair of results was identical. {hardware()}"
    table = Table("threads", "work", "one thread", "two", "times faster", "its range", note=note)
    bootstrap, taus = {"se_method": "bootstrap", "seed": 1}, {"tau": [0.2, 0.4, 0.6, 0.8]}
    for label, work in {
        '`siqr(method="profile")`, 40 replicates, n = 100,000': fitter(
            pysiqr.siqr, 100_000, method="profile", n_boot=40, **bootstrap
        ),
        '`siqr(method="profile")`, four τ, n = 500,000': fitter(pysiqr.siqr, 500_000, method="profile", **taus),
        '`siqr(method="profile")`, four τ, n = 3,000': fitter(pysiqr.siqr, 3000, method="profile", **taus),
        '`siqr(method="r")`, four τ, n = 3,000': fitter(pysiqr.siqr, 3000, 3, method="r", maxiter=10, **taus),
        "`idc_ls`, n = 20,000,000": fitter(pysiqr.idc_ls, 20_000_000),
        "`idc_ls`, n = 5,000,000": fitter(pysiqr.idc_ls, 5_000_000),
        '`siqr(method="r")`, 40 replicates, n = 500': fitter(pysiqr.siqr, 500, 3, method="r", n_boot=40, **bootstrap),
        '`siqr(method="profile")`, 200 replicates, n = 3,000': fitter(pysiqr.siqr, 3000, method="profile", **bootstrap),
    }.items():
        if not np.array_equal(work(n_jobs=1).to_frame(), work(n_jobs=2).to_frame()):
            raise RuntimeError(f"Threads changed the result of {label}.")
        runs = in_turns(partial(work, n_jobs=1), partial(work, n_jobs=2), repeats=3)
        (one, two), ratios = np.median(runs, axis=0), runs[:, 0] / runs[:, 1]
        table.add(label, f"{one:.3g} s", f"{two:.3g} s", table.check(np.median(ratios), "{:.2f}", 1.7), spread(ratios))
    return table


TABLES = [whole_answers, speed_at_scale, large_factor, growth, threads]
