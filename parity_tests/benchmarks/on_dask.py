"""A mean and its effects, from 100 million rows that exist only a partition at a time."""

import os
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import pysiqr
from parity_tests.benchmarks.measuring import Table, hardware

ROWS, PARTITION, WORKERS = 100_000_000, 500_000, 2
BETA = np.array([1, 2, 2, 0, 0, 0, 0, 0, 0, 0]) / 3


def partition(log, block_id=None):
    with open(log, "a") as file:  # so that readings are counted where they happen
        file.write(".")
    rows = np.random.default_rng(block_id[0]).normal(size=(PARTITION, 11))
    u = rows[:, 1:] @ BETA
    rows[:, 0] = u + np.sin(u) + 0.5 * rows[:, 0]
    return rows


def peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def local_cluster():
    options = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": "1GB", "host": "127.0.0.1"}
    return LocalCluster(dashboard_address="127.0.0.1:0", **options)


def dask():
    log, count = Path(tempfile.mkdtemp(), "readings"), ROWS // PARTITION
    rows = da.map_blocks(partition, str(log), chunks=((PARTITION,) * count, (11,)), meta=np.empty((0, 0)))

    def measured(work):
        log.write_text("")
        start, result = time.perf_counter(), work()
        return result, f"{time.perf_counter() - start:.0f} s", len(log.read_text()) / count

    with local_cluster() as cluster, Client(cluster) as client:
        processes = client.run(os.getpid)
        reading = measured(rows.sum().compute)[1]
        fit, fit_time, fit_readings = measured(lambda: pysiqr.idc_ls(rows[:, 0], rows[:, 1:]))
        effects, effects_time, effects_readings = measured(fit.effects)
        if client.run(os.getpid) != processes:
            raise RuntimeError("A worker was restarted, so it had passed its memory limit.")
        peak = max(client.run(peak_megabytes).values())

    note = (
        f"`idc_ls` on {ROWS:,} rows in partitions of {PARTITION:,} × 10, with two workers of one thread and 1 GB each. "
        f"Generating the rows once takes {reading}, and a worker's memory peaks at {peak:.0f} MB. {hardware()}"
    )
    columns = "time", "readings of the data", "largest error, in standard errors", "errors over those in theory"
    table = Table("dask", "", *columns, note=note)
    miss = table.check(np.abs((fit.beta - BETA) / fit.se).max(), "{:.1f}", high=4)
    table.add("the fit", fit_time, table.check(fit_readings, "{:.2g}", high=5), miss, "")
    # An average slope varies with the noise, and with the slopes 1 + cos u of the rows that were drawn.
    slope, variance = 1 + np.exp(-0.5), (1 + np.exp(-2)) / 2 - np.exp(-1)
    ratios = effects.se / np.sqrt((0.25 + variance * BETA**2) / ROWS)
    miss = table.check(np.abs((effects.estimate - slope * BETA) / effects.se).max(), "{:.1f}", high=4)
    ratio = f"{ratios.min():.2f}–{table.check(ratios.max(), '{:.2f}', high=1.1)}"
    table.add("`effects()`", effects_time, f"{effects_readings:.2g}", miss, ratio)
    return table


TABLES = [dask]
