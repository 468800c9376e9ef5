import os
import pickle
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.exceptions import OutlierWarning

FORMULA = "y ~ poly(a, 2) + scale(b) + g + factor(k)"
pytestmark = pytest.mark.usefixtures("small_draw")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    n = 20_000
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(5, 2, n), "k": rng.integers(3, size=n)})
    data["g"] = rng.choice(["x", "y", "z"], n)
    u = data.a + 0.3 * data.a**2 + (data.b - 5) / 2 + (data.g == "z") - 0.5 * (data.k == 1)
    data["y"] = np.tanh(u / 2) + 0.1 * rng.normal(size=n)
    return data.sort_values(["g", "a"], ignore_index=True)  # so that partitions lack levels, and differ in a


def assert_same_fit(fit, expected):
    assert_allclose((fit.beta - expected.beta) / expected.se, 0, atol=0.25)
    assert_allclose(fit.se, expected.se, rtol=0.03)


@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "processes"])
def test_arrays(frame, scheduler):
    X, y = frame[["a", "b"]].to_numpy(), frame.y.to_numpy()
    lazy_X = da.from_array(X, chunks=((0, 9000, 0, 11_000), 1))
    with dask.config.set(scheduler=scheduler, num_workers=1):
        fit = pysiqr.idc_ls(da.from_array(y, chunks=7000), lazy_X)
    expected = pysiqr.idc_ls(y, X)
    assert_allclose(fit.beta, expected.beta, atol=1e-10)
    for lazy, values in [(fit.predict(lazy_X), expected.yhat), (fit.residuals, expected.residuals)]:
        assert isinstance(lazy, da.Array)
        assert_allclose(lazy.compute(), values, atol=1e-9)


@pytest.mark.parametrize("categorical", [False, True])
def test_formula_with_empty_partitions_and_missing_levels(frame, categorical):
    lazy = dd.from_pandas(frame, npartitions=12)
    lazy, kept = lazy[(lazy.a < 0.1) | (lazy.g != "y")], frame[(frame.a < 0.1) | (frame.g != "y")]
    lazy = lazy.astype({"g": "category", "k": "category"}) if categorical else lazy
    assert 0 in lazy.map_partitions(len).compute().to_list()
    fit, expected = pysiqr.idc_ls(FORMULA, lazy), pysiqr.idc_ls(FORMULA, kept)
    pd.testing.assert_series_equal(fit.beta, expected.beta, atol=1e-8)
    for values in (fit.yhat, fit.predict(lazy)):
        assert isinstance(values, dd.Series)
        pd.testing.assert_series_equal(values.compute(), expected.yhat, atol=1e-7)
    # A Dask fit corrects its effects on the rows that it drew.
    assert ((fit.effects().estimate - expected.effects().estimate).abs() < 3 * fit.effects().se).all()
    assert pytest.approx(expected.MSE, rel=1e-3) == fit.MSE


def test_unknown_chunk_sizes_and_a_single_series(frame):
    lazy = dd.from_pandas(frame.rename(columns={"b": "chunks"}), npartitions=3)
    expected = pysiqr.idc_ls(frame.y, frame[["a", "b"]])
    for y, X in [(lazy.y.values, lazy[["a", "chunks"]].values), (lazy.y, lazy[["a", "chunks"]])]:
        fit = pysiqr.idc_ls(y, X)
        assert_allclose([fit.yhat.compute(), fit.predict(X).compute()], [expected.yhat] * 2, atol=1e-9)
    assert_allclose(pysiqr.idc_ls(lazy.y, lazy.a).predict(lazy.a).compute(), pysiqr.idc_ls(frame.y, frame.a).yhat)


def test_y_and_x_cut_from_one_array_share_each_reading(frame):
    readings = []

    def read(block):
        readings.append(len(block))
        return block

    rows = da.from_array(frame[["y", "a", "b"]].to_numpy(), (5000, 3)).map_blocks(read, meta=np.empty((0, 0)))
    fit = pysiqr.idc_ls(rows[:, 0], rows[:, 1:])
    assert sum(readings) == (2 + fit.iterations) * len(frame)


def test_the_result_does_not_hold_the_data():
    sample = pysiqr.datasets.simulate("monotone", 200_000)
    fit = pysiqr.idc_ls(da.from_array(sample.y, 50_000), da.from_array(sample.X, 50_000))
    stored = pickle.dumps(fit)
    assert len(stored) < 100_000
    assert_allclose(pickle.loads(stored).predict(sample.X[:5]), fit.yhat[:5].compute())
    assert len(fit.plot().lines) == 1
    with pytest.raises(ValueError, match="predict"):
        _ = pickle.loads(stored).yhat


def test_a_nan_deep_inside(frame):
    lazy = dd.from_pandas(frame.assign(b=frame.b.mask(frame.index == 15_123)), npartitions=7)
    for arguments in [("y ~ a + b", lazy), (lazy.y, lazy[["a", "b"]])]:
        with pytest.raises(ValueError, match=r"NaN.*'b'.*row 15123.*na_action"):
            pysiqr.idc_ls(*arguments, na_action="fail")
        fit = pysiqr.idc_ls(*arguments, na_action="omit")
        assert (fit.n_obs, fit.n_omitted, len(fit.index.compute())) == (19_999, 1, 19_999)


def test_an_outlier_is_named(frame):
    lazy = dd.from_pandas(frame.assign(b=frame.b.mask(frame.index == 15_123, 1e5)), npartitions=4)
    with pytest.warns(OutlierWarning, match="15123 of partition 3"):
        pysiqr.idc_ls("y ~ a + b", lazy)


def test_refusals(frame):
    lazy = dd.from_pandas(frame, npartitions=3)
    for call, message in [
        (lambda: pysiqr.siqr("y ~ a", lazy, method="r"), 'method="r" needs all rows'),
        (lambda: pysiqr.lqr_index("y ~ a", lazy), "lqr_index needs all rows"),
        (lambda: pysiqr.idc_ls("y ~ a", lazy, method="average"), "all rows in one place"),
        (lambda: pysiqr.idc_ls("y ~ I(a - mean(a))", lazy), "depends on all rows"),
        (lambda: pysiqr.idc_ls(lazy.y.repartition(npartitions=2), lazy[["a"]]), "same partitions"),
        (lambda: pysiqr.idc_ls("y ~ a + b", lazy).predict(lazy[["a"]]), "no column 'b'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def die_on_fourth_reading(partition, folder):
    """Kill the worker that reads the first partition for the fourth time: in a pass of the fit."""
    if len(partition) and partition.index[0] == 0:
        readings = len(os.listdir(folder))
        (folder / str(readings)).touch()
        if readings == 3:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))  # on Windows, SIGTERM is as abrupt
    return partition


def test_cluster_reading_parquet_survives_a_killed_worker(frame, tmp_path):
    dd.from_pandas(frame, npartitions=8).to_parquet(tmp_path / "data")
    (readings := tmp_path / "readings").mkdir()
    formula = "y ~ a + I(a^2) + b + g + factor(k)"
    expected = pysiqr.idc_ls(formula, frame)
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster, Client(cluster):
        lazy = dd.read_parquet(tmp_path / "data")
        assert_same_fit(pysiqr.idc_ls(formula, lazy), expected)
        doomed = lazy.map_partitions(die_on_fourth_reading, readings, meta=lazy._meta)
        assert_same_fit(pysiqr.idc_ls(formula, doomed), expected)
    assert len(os.listdir(readings)) > 4
