"""``select=True`` on five active columns among very many."""

import time

import numpy as np

import pysiqr
from parity_tests.benchmarks.measuring import Table, hardware, peak_bytes, replicate
from pysiqr.tests.response_designs import sparse

ROWS, RUNS, RIVAL_RUNS = 300, 40, 20


def selected_median(sample):
    return pysiqr.siqr(sample.y, sample.X, method="profile", select=True)


def error(beta, truth):
    beta = beta / np.linalg.norm(beta)
    return np.linalg.norm(beta * np.sign(beta @ truth) - truth)


def score(link, p, seed):
    sample = sparse(link, ROWS, p, seed)
    found, active = set(selected_median(sample).selected), set() if link == "none" else set(sample.beta.nonzero()[0])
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


def against_conquer():
    from parity_tests.rsession import assign, r  # the other tables need no R

    version = r('loadNamespace("conquer"); packageDescription("conquer")$Version')[0]
    note = (
        f'The monotone link; {RIVAL_RUNS} samples a row, against `conquer.cv.reg(penalty = "scad")` of conquer '
        f"{version}. Error is the mean of ‖β̂ − β‖ at length one, and times are mean CPU seconds. {hardware()}"
    )
    columns = "columns", "error", "conquer's error", "error ratio", "time", "conquer's time", "time ratio"
    table = Table("selection_conquer", *columns, note=note)
    selected_median(sparse("monotone", ROWS, 20, 0))  # compiles
    for p in (200, 1000):
        scores = []
        for seed in range(RIVAL_RUNS):
            sample = sparse("monotone", ROWS, p, seed)
            assign(X=sample.X, y=sample.y, seed=seed)
            start = time.process_time()
            ours = selected_median(sample).beta
            between = time.process_time()
            theirs = r('set.seed(seed); as.vector(conquer::conquer.cv.reg(X, y, penalty = "scad")$coeff.min)[-1]')
            times = between - start, time.process_time() - between
            scores.append([error(ours, sample.beta), error(theirs, sample.beta), *times])
        own, rival, own_time, rival_time = np.mean(scores, axis=0)
        errors = f"{own:.4f}", f"{rival:.4f}", table.check(own / rival, "{:.2f}", high=0.75)
        times = f"{own_time:.2f}", f"{rival_time:.2f}", table.check(own_time / rival_time, "{:.2f}", high=1)
        table.add(f"{p:,}", *errors, *times)
    return table


def memory():
    note = f"One sample with the monotone link. Memory is the peak by tracemalloc, beside the data. {hardware()}"
    columns = "rows × columns", "data", "memory, over the data's", "CPU seconds, traced", "exactly right"
    table, sample, fits = Table("selection_memory", *columns, note=note), sparse("monotone", 10_000, 5000, 0), []
    selected_median(sparse("monotone", ROWS, 20, 0))  # compiles
    start = time.process_time()
    ratio = peak_bytes(lambda: fits.append(selected_median(sample))) / sample.X.nbytes
    right = fits[0].selected == list(sample.beta.nonzero()[0])
    cells = f"{sample.X.nbytes / 1e6:.0f} MB", table.check(ratio, "{:.2f}", high=2)
    table.add("10,000 × 5,000", *cells, f"{time.process_time() - start:.1f}", "yes" if right else "no")
    return table


TABLES = [recovery, against_conquer, memory]
