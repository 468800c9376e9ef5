"""Fits and whole answers beside their peers, and how their time and memory grow."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pysiqr
from parity_tests.benchmarks.measuring import Table, hardware, in_turns, peak_bytes, run_python, spread
from pysiqr.datasets import simulate
from pysiqr.tests.classical_designs import panel

COLUMNS = "work", "its time", "beside", "ratio", "its range"
NOTE = "One thread and ten columns, unless stated. Medians of 3 to 21 runs, taken in turn with the other's."
SCRIPT = """
import pysiqr
boston, formula = pysiqr.datasets.load_boston(), "medv ~ rm + log(tax) + ptratio + log(lstat)"
pysiqr.siqr(formula, boston).summary()
pysiqr.siqr(formula, boston, n_indices="auto").predict_interval()
pysiqr.siqr(formula, boston, se_method="bootstrap", seed=1).se
"""
MOST_GROWTH = 13  # at ten times the size; sorting and the cache add a little
profile = partial(pysiqr.siqr, method="profile", n_jobs=1)


def add_ratio(table, work, peer, ours, theirs, target, repeats=3, net=False):
    """Add a row. If `net`, our work begins with theirs, which does not count."""
    runs = in_turns(ours, theirs, repeats=repeats)
    times = runs[:, 0] - net * runs[:, 1]
    ratio = table.check(np.median(times / runs[:, 1]), "{:.2g}", high=target)
    table.add(work, f"{np.median(times):.2g} s", peer, ratio, spread(times / runs[:, 1], ".2g"))


def speed_at_scale():
    from parity_tests.rsession import assign, r

    table = Table("speed_at_scale", *COLUMNS, note=f"{NOTE} {hardware()}")
    row, s = partial(add_ratio, table), simulate("monotone", 1_000_000, p=10)
    assign(A=np.column_stack([np.ones(len(s.y)), s.X]), y=s.y)
    fn, pfn = (partial(r, f'suppressWarnings(rq.fit(A, y, method = "{way}"))$coefficients') for way in ("fn", "pfn"))
    row("`rq`, n = 1,000,000", "quantreg's `pfn`", partial(pysiqr.rq, s.y, s.X), pfn, 1 / 3)
    for peer, theirs, target in ("fn", fn, 0.07), ("pfn", pfn, 1):
        row("a median, n = 1,000,000", f"quantreg's linear `{peer}`", partial(profile, s.y, s.X), theirs, target)
    s = simulate("monotone", 5000, p=1000)
    assign(X=s.X, y=s.y)
    conquer = partial(r, "conquer::conquer(X, y)$coeff")
    row("a median, n = 5,000, p = 1,000", "R's linear conquer", partial(profile, s.y, s.X), conquer, np.inf)
    s = simulate("monotone", 5_000_000, p=10)
    row("`idc_ls`, n = 5,000,000", "one XᵀX", partial(pysiqr.idc_ls, s.y, s.X), partial(np.matmul, s.X.T, s.X), 8, 5)
    s = simulate("monotone", 1000, p=10)
    assign(X=s.X, y=s.y)
    pursuit = partial(r, "ppr(X, y, nterms = 1)$alpha")
    row("`idc_ls`, n = 1,000", "R's `ppr`, one term", partial(pysiqr.idc_ls, s.y, s.X), pursuit, 3, 21)
    return table


def first_script():
    with tempfile.TemporaryDirectory() as empty:
        run_python(SCRIPT, NUMBA_CACHE_DIR=empty)


def summary(fit, *arguments, **options):
    return fit(*arguments, **options).summary()


def interval(fit):
    return fit().predict_interval()


def whole_answers():
    import pyfixest

    from parity_tests.rsession import assign, r

    table = Table("whole_answers", *COLUMNS, note=f"{NOTE} {hardware()}")
    row, s = partial(add_ratio, table), simulate("monotone", 1_000_000, p=10)
    assign(X=s.X, y=s.y)
    theirs = partial(r, 'suppressWarnings(summary(rq(y ~ X, method = "pfn"), se = "nid"))$coefficients[, 2]')
    peer = 'quantreg\'s linear `pfn`, with `summary(se = "nid")`'
    row("a median and its summary, n = 1,000,000", peer, partial(summary, profile, s.y, s.X), theirs, 0.2)

    median, terms = partial(summary, profile, data=panel(950, 20)), "y ~ index(a + b) + z"
    for fixed in "| unit", "+ factor(unit)":
        work = f"a median of 19,000 rows and its summary, with 950 levels as `{fixed}`".replace("|", r"\|")
        row(work, "the same without them", partial(median, f"{terms} {fixed}"), partial(median, terms), 3)
    data = panel(100_000, 10).sort_index()
    row(
        "a mean and its summary, for 100,000 units by 10 years, clustered by unit",
        "pyfixest's linear `feols`",
        partial(summary, pysiqr.idc_ls, f"{terms} | unit + year", data, cluster="unit", n_jobs=1),
        lambda: pyfixest.feols("y ~ a + b + z | unit + year", data, vcov={"CRV1": "unit"}).tidy(),
        5,
    )

    for link in "monotone", "square":  # the first is the quickest to fit, since it needs no search
        s = simulate(link, 3000, p=10, heteroscedastic=link == "square")
        fit, work = partial(profile, s.y, s.X), f"the first prediction interval, n = 3,000, {link} link"
        row(work, "the fit", partial(interval, fit), fit, 5, 11, net=True)
    s = simulate("monotone", 3000, p=10)
    one, two = (partial(profile, s.y, s.X, se_method="bootstrap", seed=1, n_jobs=count) for count in (1, 2))
    row("a bootstrap of 3,000 rows, on two threads", "on one", two, one, 1 / 1.5, 11)
    work = 'a first script on a machine: a summary, `"auto"`, an interval and a bootstrap'
    row(work, "a later run", first_script, partial(run_python, SCRIPT), 3)
    return table


def grouped(rows, groups):
    s, rng = simulate("monotone", rows, p=5), np.random.default_rng(1)
    data = pd.DataFrame(s.X, columns=list("abcde")).assign(g=rng.integers(groups, size=rows))
    return data.assign(z=1.0 * (rng.random(rows) < 0.5), y=s.y + 0.3 * rng.normal(size=groups)[data.g])


def answers(data, by):
    """Return what a user asks of a fit, in order. Each call may use what the earlier ones have worked out."""
    return {
        "summary": lambda fit: fit.summary(),
        "contrast": lambda fit: fit.contrast({"z": 0}, {"z": 1}, by=by),
        "effects by group": lambda fit: fit.effects(by=by or "z"),
        "curve": lambda fit: fit.effect_curve("a"),
        "prediction intervals": lambda fit: fit.predict_interval(data),
        "`save`": lambda fit: fit.save(Path(tempfile.mkdtemp(), "fit.json")),
    }


def costs(formula, rows, groups, by=None, **options):
    """Return the processor time of the fit and of each answer; and from a second run, the peak memory of each."""
    data, fits = grouped(rows, groups), []
    steps = [lambda: fits.append(profile(formula, data, **options))]
    steps += [partial(lambda call: call(fits[-1]), call) for call in answers(data, by).values()]

    def timed(step):
        start = time.process_time()
        step()
        return time.process_time() - start

    return list(map(timed, steps)), list(map(peak_bytes, steps))


def growth():
    note = (
        "A median of an index of five columns and a dummy, on one thread. Each cell has the processor time and the "
        "peak memory of the call at the larger size, and in brackets how many times those at the smaller one. Calls "
        f"come in this order, and reuse what earlier ones worked out. {hardware()}"
    )
    table = Table("growth", "ten times the", "fit", *answers(None, None), note=note)
    plain = "y ~ index(a + b + c + d + e) + z"
    for label, measure in {
        "rows: 300,000": lambda k: costs(plain, 30_000 * k, 2),
        "rows and clusters: 300,000 and 50,000": lambda k: costs(plain, 30_000 * k, 5000 * k, cluster="g"),
        "rows and absorbed units: 200,000 and 20,000, clustered": lambda k: costs(
            f"{plain} | g", 20_000 * k, 2000 * k, cluster="g"
        ),
        "levels of a factor: 1,000, on 20,000 rows": lambda k: costs(f"{plain} + factor(g)", 20_000, 100 * k),
        "groups of `by`: 100, on 20,000 rows": lambda k: costs(plain, 20_000, 10 * k, by="g"),
    }.items():
        measure(1)  # loads the kernels and libraries
        small, large = np.array(measure(1)), np.array(measure(10))
        times, sizes = ([table.check(x, "{:.1f}×", high=MOST_GROWTH) for x in ratios] for ratios in large / small)
        cells = zip(large[0], times, large[1] / 1e6, sizes, strict=True)
        table.add(label, *("{:.2g} s ({}), {:.0f} MB ({})".format(*cell) for cell in cells))
    return table


TABLES = [whole_answers, speed_at_scale, growth]
