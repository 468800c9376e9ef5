"""Threads, forks, interruption, progress and compilation."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
from numpy.testing import assert_array_equal

import pysiqr
from pysiqr._numerics import work
from pysiqr.tests.support import ESTIMATORS


def direction(seed):
    sample = pysiqr.datasets.simulate("monotone", 200, seed=seed)
    estimator = list(ESTIMATORS.values())[seed % len(ESTIMATORS)]
    return estimator.function(
        sample.y, sample.X, se_method="bootstrap", n_boot=3, seed=1, n_jobs=2, **estimator.options
    ).cov


@pytest.mark.filterwarnings("ignore::pysiqr.exceptions.PysiqrWarning", "ignore:.*fork:DeprecationWarning")
def test_threads_and_forks_give_the_serial_answer():
    expected = [direction(seed) for seed in range(16)]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(direction, range(16))), expected)
    # Windows has no fork, and the system libraries of macOS do not survive one.
    with multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn").Pool(2) as pool:
        assert_array_equal(pool.map_async(direction, range(16)).get(120), expected)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_ends_a_fit_and_its_threads(n_jobs):
    # Load the kernels first: an interrupt that arrives within one of LLVM's callbacks is not raised as such.
    pysiqr.precompile()
    sample = pysiqr.datasets.simulate("square", 20_000)  # an hour's work, if it is not interrupted
    # Raised in another thread, the signal does not wake a waiting main thread. Nor does Ctrl-C on Windows.
    timer = threading.Timer(1.0, signal.raise_signal, (signal.SIGINT,))
    before = set(threading.enumerate())
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            pysiqr.siqr(sample.y, sample.X, tau=[0.3, 0.6], se_method="bootstrap", n_jobs=n_jobs)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    ("progress", "terminal", "wait", "shown"),
    [
        (True, False, 0, True),
        (None, True, 0, True),
        (None, False, 0, False),
        (False, True, 0, False),
        (True, True, 99, False),
    ],
)
def test_progress_bar(base, capsys, monkeypatch, progress, terminal, wait, shown):
    monkeypatch.setattr(work, "QUIET_SECONDS", wait)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    pysiqr.lqr_index(base.y, base.X, se_method="bootstrap", n_boot=5, progress=progress)
    assert ("bootstrap" in capsys.readouterr().err) == shown


def test_each_kernel_has_one_signature(base):
    for estimator in ESTIMATORS.values():
        for X in (base.X, base.X.astype("float32"), base.X[:, :1]):
            fit = estimator(base.y, X, h=1, se_method="bootstrap", n_boot=2)
            fit.bootstrap_band(n_boot=2)
    modules = [module for name, module in sys.modules.items() if name.startswith("pysiqr._")]
    kernels = [value for module in modules for value in vars(module).values() if numba.extending.is_jitted(value)]
    # Helpers of a line or two are inlined, and Numba specialises them on literal arguments.
    counts = {k.__name__: len(k.signatures) for k in kernels if k.__name__ not in ("span", "bell", "clear")}
    assert {name: count for name, count in counts.items() if count > 1} == {}
    assert sum(counts.values()) > 10


def test_compiling_is_announced_once_and_then_cached(tmp_path):
    command = [sys.executable, "-c", "import pysiqr; pysiqr.generate_data(5)"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.run(command, env=environment, capture_output=True, text=True, check=True) for _ in range(2)]
    assert [run.stderr.count("compiling") for run in runs] == [1, 0]


@pytest.mark.parametrize(("n_jobs", "each"), [(2, 1), (4, 2)])
def test_nested_work_shares_the_threads(n_jobs, each):
    def threads_used(_):
        together = threading.Barrier(each)  # which breaks unless so many run at once

        def thread(_):
            together.wait(10)
            return threading.get_ident()

        return len(set(work.thread_map(thread, range(40), n_jobs, "inner")))

    assert list(work.thread_map(threads_used, range(2), n_jobs, "outer")) == [each, each]
