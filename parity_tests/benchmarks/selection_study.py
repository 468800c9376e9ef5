"""``select=True`` on five active columns among very many."""

import pysiqr
from parity_tests.benchmarks.measuring import Table, replicate
from pysiqr.tests.response_designs import sparse

ROWS, RUNS = 300, 40


def score(link, p, seed):
    sample = sparse(link, ROWS, p, seed)
    fit = pysiqr.siqr(sample.y, sample.X, method="profile", select=True)
    found, active = set(fit.selected), set() if link == "none" else set(sample.beta.nonzero()[0])
    return found == active, len(active - found), len(found - active)


def recovery():
    note = (
        f"Medians, n = {ROWS}; {RUNS} samples a row. Five columns are active, neighbours correlate by 0.5, and the "
        "noise is 0.3·t(3). The monotone link is 2u + sin 2u. With no link, the right answer is to select nothing."
    )
    columns = "link", "columns", "exactly right", "active columns lost, mean", "idle columns taken, mean"
    table = Table("selection_recovery", *columns, note=note)
    for link in ("monotone", "u²", "none"):
        for p in (200, 1000):
            right, lost, idle = replicate(score, RUNS, link, p).mean(axis=0)
            table.add(link, f"{p:,}", table.check(right, "{:.1%}", low=0.85), f"{lost:.2f}", f"{idle:.2f}")
    return table


TABLES = [recovery]
