"""Reading inputs: random formulas against R, the cost of a refusal, and Dask frames that are shuffled."""

import re
import tempfile
from contextlib import ExitStack

import dask
import dask.dataframe as dd
from distributed import Client, LocalCluster

import pysiqr
from parity_tests import formula_comparison
from parity_tests.benchmarks.measuring import Table, hardware, peak_bytes, seconds
from pysiqr._inputs.design import read_design
from pysiqr.tests.inputs import test_dask_pairing as pairing
from pysiqr.tests.inputs.test_limits import OVERSIZED

REPEATS = 10


def formulas():
    counts, gaps, fitted = formula_comparison.compare(formula_comparison.FULL)
    note = (
        f"Where R's matrix is matched, the largest relative difference is {max(gaps):.1g}. Every tenth row, "
        "coded alone, equals its row of the design; predicted alone, it equals its fitted value in all "
        f"{fitted:,} designs that can be fitted."
    )
    table = Table("formulas", "result", f"of {counts.total():,} formulas", note=note)
    for name, count in counts.most_common():
        table.add(name, f"{count:,}")
    return table


def refusals():
    def refused(call, message):
        try:
            call()
        except ValueError as error:
            if re.search(message, str(error)):
                return
            raise
        raise AssertionError("The input was not refused.")

    frame = pairing.FRAME
    works = {f"refused: {name}": lambda case=case: refused(*case) for name, case in OVERSIZED.items()}
    for name, terms in {"`(a + b + c)^15`": "(a + b + c)^15", "600 terms in one `I()`": f"I(a{' + b' * 599})"}.items():
        works[f"read: {name}"] = lambda terms=terms: read_design(f"y ~ {terms}", frame, None, "fail")
    table = Table("refusals", "input", "time", "peak memory allocated", note=hardware())
    for name, work in works.items():
        took, peak = seconds(work, 1, warm=False), peak_bytes(work)
        table.add(
            name, table.check(1000 * took, "{:.1f} ms", high=2000), table.check(peak / 1e6, "{:.2f} MB", high=300)
        )
    return table


def dask_pairing():
    expected = pysiqr.idc_ls(pairing.FRAME.y, pairing.FRAME[["a", "b"]])
    note = "Runs in which the fit, and its lazy results assigned back to the frame, equal those in memory."
    table = Table("dask_pairing", "scheduler", *pairing.STEPS, note=note)
    for scheduler in ("four threads", "two worker processes"):
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            dd.from_pandas(pairing.FRAME, npartitions=5).to_parquet(folder, write_index=False)
            if scheduler == "four threads":
                stack.enter_context(dask.config.set(scheduler="threads", num_workers=4))
            else:
                options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1"}
                stack.enter_context(
                    Client(stack.enter_context(LocalCluster(dashboard_address="127.0.0.1:0", **options)))
                )
            right = [
                sum(agrees(step(dd.read_parquet(folder)), expected, repeat % 2) for repeat in range(REPEATS))
                for step in pairing.STEPS.values()
            ]
        table.add(scheduler, *(table.check(count, f"{{}} of {REPEATS}", low=REPEATS) for count in right))
    return table


def agrees(lazy, expected, as_formula):
    try:
        pairing.check_pairing(lazy, expected, as_formula)
    except AssertionError:
        return False
    return True


TABLES = [formulas, refusals, dask_pairing]
