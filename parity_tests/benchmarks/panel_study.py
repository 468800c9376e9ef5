"""The cost of absorbed fixed effects, beside pyfixest's linear fit."""

import tempfile
from pathlib import Path

import pyfixest

import pysiqr
from parity_tests.benchmarks.measuring import Table, hardware, peak_bytes, side_by_side
from pysiqr.tests.classical_designs import panel

YEARS = 10


def row(units):
    data, path = panel(units, YEARS).sort_index(), Path(tempfile.mkdtemp(), "fit.json")

    def theirs():
        return pyfixest.feols("y ~ a + b + z | unit + year", data, vcov={"CRV1": "unit"}).tidy()

    def ours():
        return pysiqr.idc_ls("y ~ index(a + b) + z | unit + year", data, cluster="unit", n_jobs=1)

    linear, fit, summary = side_by_side(theirs, ours, lambda: ours().summary(), repeats=3)
    ours().save(path)
    return summary, fit / linear, summary / linear, peak_bytes(lambda: ours().summary()), path.stat().st_size


def cost():
    note = (
        f"`idc_ls` with an index of two columns, a dummy, and fixed effects of units and of {YEARS} years, "
        "clustered by unit, on one thread. Ratios are over `pyfixest.feols` with the same terms, all linear; "
        "medians of 3 runs. "
        f"Memory is the peak that the call allocates. {hardware()}"
    )
    columns = "units", "fit and summary", "fit over pyfixest", "fit and summary over pyfixest", "memory", "saved file"
    table = Table("panel_cost", *columns, note=note)
    for units in (10_000, 100_000):
        time, fit, summary, memory, size = row(units)
        cells = f"{fit:.1f}", table.check(summary, "{:.1f}", high=5), table.check(memory / 1e6, "{:.0f} MB", high=1000)
        table.add(f"{units:,}", f"{time:.1f} s", *cells, f"{size / 1e6:.1f} MB")
    return table


TABLES = [cost]
