"""``rq`` beside the other solvers of linear quantile regression. It needs statsmodels and pyfixest."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm

import pysiqr
from parity_tests.benchmarks.measuring import Table, hardware
from parity_tests.rsession import assign, r

COLUMNS = [f"x{k}" for k in range(10)]
MOST_ROWS = {"quantreg `br`": 10**5}  # its time grows as n²


def rivals(y, X):
    """Return each rival's fit of the median. quantreg gets its matrix ready made."""
    A, frame = np.column_stack([np.ones(len(y)), X]), pd.DataFrame(X, columns=COLUMNS).assign(y=y)
    assign(A=A, y=y)
    formula = "y ~ " + " + ".join(COLUMNS)
    return {
        **{
            f"quantreg `{way}`": partial(r, f'rq.fit(A, y, method = "{way}")$coefficients')
            for way in ("br", "fn", "pfn")
        },
        "statsmodels": lambda: sm.QuantReg(y, A).fit(),
        "pyfixest `pfn`": partial(pyfixest.quantreg, formula, frame, method="pfn", seed=1),
    }


def beside_rivals():
    note = (
        "Seconds of processor time for the median of 10 columns, on one thread: the least of three runs, or one run "
        "if it takes over three seconds. `rq` and quantreg work out standard errors only when asked; the times of "
        f"statsmodels and pyfixest include theirs. {hardware()}"
    )
    table = None
    for n in 10**4, 10**5, 10**6:
        s = pysiqr.datasets.simulate("monotone", n, p=len(COLUMNS))
        works = {"`rq`": partial(pysiqr.rq, s.y, s.X), "`rq` with errors": lambda s=s: pysiqr.rq(s.y, s.X).se}
        times = {
            name: least_time(work) if n <= MOST_ROWS.get(name, n) else np.inf
            for name, work in (works | rivals(s.y, s.X)).items()
        }
        table = table or Table("rq_speed", "rows", *times, "`rq` is faster than the best by", note=note)
        ratio = min(own for name, own in times.items() if name not in works) / times["`rq`"]
        cells = (f"{own:.3g}" if np.isfinite(own) else "not run" for own in times.values())
        table.add(f"{n:,}", *cells, table.check(ratio, "{:.1f} times", low=3 if n >= 10**5 else 0))
    return table


def processor_time(work):
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        work()
    return time.process_time() - start


def least_time(work):
    first = processor_time(work)
    return first if first > 3 else min(first, processor_time(work), processor_time(work))


TABLES = [beside_rivals]
