"""Three quantiles, and the mean, of 100 million rows that exist only a partition at a time."""

import os
import pickle
import time
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import pysiqr
from parity_tests.benchmarks.measuring import Table, hardware
from pysiqr._inputs.dask.blocks import DaskBlocks

ROWS, PARTITION, WORKERS = 100_000_000, 500_000, 2
EFFECT_ROWS = 20_000_000
BETA = np.array([1, 2, 2, 0, 0, 0, 0, 0, 0, 0]) / 3
FITS = {
    "`siqr`, τ = 0.1, 0.5 and 0.9": (
        pysiqr.siqr,
        {"tau": [0.1, 0.5, 0.9], "method": "profile", "se_method": "sandwich"},
    ),
    "`idc_ls`": (pysiqr.idc_ls, {}),
}
MOST_READINGS = 5


def partition(block_id=None):
    rows = np.random.default_rng(block_id[0]).normal(size=(PARTITION, 11))
    u = rows[:, 1:] @ BETA
    rows[:, 0] = u + np.sin(u) + 0.5 * rows[:, 0]
    return rows


def peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def all_rows(n=ROWS):
    return da.map_blocks(partition, chunks=((PARTITION,) * (n // PARTITION), (11,)), meta=np.empty((0, 0)))


def local_cluster():
    options = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": "1GB", "host": "127.0.0.1"}
    return LocalCluster(dashboard_address="127.0.0.1:0", **options)


def dask():
    rows, total, sent = all_rows(), DaskBlocks.total, []

    def watched(blocks, function):
        sums = total(blocks, function)
        sent.append((len(pickle.dumps(function)), len(pickle.dumps(sums))))
        return sums

    with local_cluster() as cluster, Client(cluster) as client:
        processes = client.run(os.getpid)
        with mock.patch.object(DaskBlocks, "total", watched):
            client.run(pysiqr.precompile)
            columns = []
            for function, options in FITS.values():
                sent.clear()
                start = time.perf_counter()
                fit = function(rows[:, 0], rows[:, 1:], **options)
                columns.append((fit, time.perf_counter() - start, len(sent), *np.max(sent, axis=0)))
        start = time.perf_counter()
        rows.sum().compute()
        reading = time.perf_counter() - start
        if client.run(os.getpid) != processes:
            raise RuntimeError("A worker was restarted, so it had passed its memory limit.")
        peak = max(client.run(peak_megabytes).values())

    note = (
        f"{ROWS:,} rows in partitions of {PARTITION:,} × 10, on two workers of one thread and 1 GB each. Generating "
        f"the rows once takes {reading:.0f} s, and a worker's memory peaks at {peak:.0f} MB. The projections are to a "
        f"billion rows, 88 GB, on 100 workers. {hardware()}"
    )
    table = Table("dask", "measure", *FITS, note=note)
    cells = [
        {
            "time of the fit": f"{took:.0f} s",
            "readings of the data, with the moments and the draw": table.check(2 + passes, "{}", high=MOST_READINGS),
            "largest error, in standard errors": table.check(
                np.abs(np.asarray((fit.beta - BETA) / fit.se)).max(), "{:.1f}", high=4
            ),
            "sent to each worker in a pass, at most": f"{out / 1000:.0f} kB",
            "sums from each partition in a pass, at most": f"{back / 1000:.0f} kB",
            "projected traffic, at most": f"{passes * (10**9 / PARTITION * back + 100 * out) / 1e6:.0f} MB",
            "projected time, if it scales perfectly": f"{took * 10**9 / ROWS * WORKERS / 100:.0f} s",
        }
        for fit, took, passes, out, back in columns
    ]
    for measure in cells[0]:
        table.add(measure, *(column[measure] for column in cells))
    return table


def dask_effects():
    rows, total = all_rows(EFFECT_ROWS), DaskBlocks.total_of_designs
    with local_cluster() as cluster, Client(cluster) as client:
        fit = pysiqr.idc_ls(rows[:, 0], rows[:, 1:])
        with mock.patch.object(DaskBlocks, "total_of_designs", autospec=True, side_effect=total) as readings:
            start = time.perf_counter()
            effects, took = fit.effects(), time.perf_counter() - start
        peak = max(client.run(peak_megabytes).values())
    # An average slope varies with the noise, and with the slopes 1 + cos u of the rows that were drawn.
    slope, variance = 1 + np.exp(-0.5), (1 + np.exp(-2)) / 2 - np.exp(-1)
    ratios = effects.se / np.sqrt((0.25 + variance * BETA**2) / EFFECT_ROWS)
    columns = (
        "time",
        "readings",
        "errors over those in theory",
        "largest error, in standard errors",
        "a worker's memory",
    )
    table = Table("dask_effects", *columns, note=f"`effects()` of `idc_ls` on {EFFECT_ROWS:,} such rows. {hardware()}")
    misses = np.abs((effects.estimate - slope * BETA) / effects.se).max()
    cells = f"{ratios.min():.2f}–{table.check(ratios.max(), '{:.2f}', high=1.1)}", table.check(misses, "{:.1f}", high=4)
    table.add(f"{took:.0f} s", readings.call_count, *cells, f"{peak:.0f} MB")
    return table


TABLES = [dask, dask_effects]
