"""Timers, seeded replication, and tables whose figures are checked against their targets."""

import os
import platform
import statistics
import subprocess
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

import pysiqr
from pysiqr.exceptions import PysiqrWarning

BOSTON_FORMULA = "medv ~ rm + log(tax) + ptratio + log(lstat)"
MISSED = " **(missed)**"


class Table:
    def __init__(self, name, *columns, note=""):
        self.name, self.columns, self.note = name, columns, note
        self.rows, self.missed = [], 0

    def add(self, *cells):
        self.rows.append([str(cell) for cell in cells])

    def check(self, value, style, low=-np.inf, high=np.inf):
        """Format a figure, and mark it for the console if it is outside its target."""
        met = low <= value <= high
        self.missed += not met
        return style.format(value) + ("" if met else MISSED)

    def markdown(self):
        rows = [self.columns, ["---"] * len(self.columns), *self.rows]
        return "".join(f"| {' | '.join(row)} |\n" for row in rows) + (f"\n{self.note}\n" if self.note else "")


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.processor())
    vectors = ", AVX-512" if any("avx512f" in line for line in lines) else ""
    return f"Hardware: {name}{vectors}, {os.cpu_count()} cores; Python {platform.python_version()}."


def seconds(work, repeats=5, warm=True):
    """Return the median time of `work`, after one run that compiles."""
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times[warm:])


def in_turns(*works, repeats=5):
    """Return a row of times for each repeat, taking turns so that a busy spell of the machine slows all alike."""
    return np.array([[seconds(work, 1, warm=False) for work in works] for _ in range(repeats + 1)][1:])


def spread(ratios, style=".3g"):
    """Format the range of some ratios."""
    return f"{min(ratios):{style}}–{max(ratios):{style}}"


def peak_bytes(work):
    """Return the most memory that `work` holds at once. Kernels allocate nothing themselves."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run_python(program, **environment):
    command = [sys.executable, "-W", "ignore", "-c", program]
    return subprocess.run(command, env=os.environ | environment, check=True, capture_output=True, text=True).stdout


@cache
def _pool():
    return ProcessPoolExecutor(initializer=warnings.simplefilter, initargs=("ignore", PysiqrWarning))


def in_parallel(function, items):
    """Return ``function(item)`` for each item, for work whose cost differs much between items."""
    return list(_pool().map(function, items))


def replicate(function, runs, *arguments):
    """Return ``function(*arguments, seed)`` for seeds 0, 1, ..., as one array with a row for each."""
    return np.array(list(_pool().map(partial(function, *arguments), range(runs), chunksize=5)))


def covered(fit, truth):
    """Return the share of the 95% intervals that hold the true coefficients."""
    interval, truth = fit.conf_int(), truth * np.sign(fit.beta @ truth)
    return np.mean((interval.lower <= truth) & (truth <= interval.upper))


def boston_arrays():
    boston = pysiqr.datasets.load_boston()
    X = np.column_stack([boston.rm, np.log(boston.tax), boston.ptratio, np.log(boston.lstat)])
    return (boston.medv - boston.medv.mean()).to_numpy(), X
