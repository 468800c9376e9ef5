"""``rq`` beside the other solvers of linear quantile regression. It needs statsmodels and pyfixest."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm

import pysiqr
from parity_tests.benchmarks.measuring import Table, hardware, seconds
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
        "Seconds for the median of 10 columns, on one thread: the least of three runs, or one run of a rival taking "
        "over a second. `rq` and quantreg work out standard errors only when asked; the times of statsmodels and "
        f"pyfixest include theirs. {hardware()}"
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
        ratio = min(time for name, time in times.items() if name not in works) / times["`rq`"]
        cells = (f"{time:.3g}" if np.isfinite(time) else "not run" for time in times.values())
        table.add(f"{n:,}", *cells, table.check(ratio, "{:.1f} times", low=3 if n >= 10**5 else 0))
    return table


def least_time(work):
    with warnings.catch_warnings(action="ignore"):
        first = seconds(work, 1, warm=False)
        return first if first > 1 else min(first, *(seconds(work, 1, warm=False) for _ in range(2)))


TABLES = [beside_rivals]
