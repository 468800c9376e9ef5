"""siqr and niwcqr on Dask data, against the same fits in memory."""

import os
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.exceptions import NotAvailableError
from pysiqr.tests.api.test_dask import die_on_fourth_reading

LEVELS = [0.1, 0.5, 0.9]
PROFILE = {"method": "profile", "se_method": "sandwich"}
pytestmark = pytest.mark.usefixtures("small_draw")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    n = 20_000
    data = pd.DataFrame(rng.uniform(-1.7, 1.7, (n, 4)), columns=["a", "b", "z", "t"])
    data = data.assign(g=rng.choice(["x", "y", "z"], n), w=rng.uniform(0.5, 2, n), school=rng.integers(400, size=n))
    u = data.a + 0.5 * data.b + (data.g == "z")
    noise = 0.2 * rng.standard_t(5, n) + 0.1 * rng.normal(size=400)[data.school]
    data["y"] = np.tanh(u / 2) + noise
    data["richer"] = data.y + 0.3 * data.z + 0.3 * np.cos(2 * data.t)
    return data.sort_values("y", ignore_index=True)


def assert_same_fit(fit, expected):
    assert_allclose((fit.beta - expected.beta) / expected.se, 0, atol=0.25)
    assert_allclose(fit.se, expected.se, rtol=0.05)


def test_levels_share_each_reading_and_match_memory(frame):
    readings = []

    def read(block):
        readings.append(len(block))
        return block

    values = frame[["y", "a", "b"]].to_numpy()
    rows = da.from_array(values, (5000, 3)).map_blocks(read, meta=np.empty((0, 0)))
    fits = pysiqr.siqr(rows[:, 0], rows[:, 1:], LEVELS, **PROFILE)
    assert sum(readings) <= (3 + max(fit.iterations for fit in fits.values())) * len(frame)
    expected = pysiqr.siqr(values[:, 0], values[:, 1:], LEVELS, **PROFILE)
    assert_allclose([fits.beta, fits.se], [expected.beta, expected.se], atol=1e-9)
    lazy = fits.predict(rows[:, 1:])
    assert isinstance(lazy, da.Array)
    assert_allclose(lazy.compute(), expected.yhat, atol=1e-8)
    for tau, fit in fits.items():
        assert (fit.residuals < 0).mean().compute() == pytest.approx(tau, abs=0.01)
        assert pytest.approx(expected[tau].MSAE) == fit.MSAE


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + b + g", {"sample_weight": "w", "cluster": "school"}),
        ("richer ~ index(a + b + g) + z + s(t)", {}),
        ("y ~ a + b + g", {"share_direction": True}),
    ],
)
def test_features_match_memory(frame, formula, options):
    lazy = dd.from_pandas(frame, npartitions=5)
    fits, expected = (pysiqr.siqr(formula, data, [0.25, 0.5], **PROFILE, **options) for data in (lazy, frame))
    assert_same_fit(fits, expected)
    effects, wanted = fits.effects(), expected.effects()
    assert_allclose(effects["estimate"], wanted["estimate"], atol=0.02)
    assert_allclose(fits.predict(lazy).compute(), expected.yhat, atol=0.01)
    assert "0.25" in str(fits.summary())


def test_composite_matches_memory(frame):
    lazy = dd.from_pandas(frame, npartitions=5)
    fit, expected = (pysiqr.niwcqr("y ~ a + b + g", data, method="profile") for data in (lazy, frame))
    assert_same_fit(fit, expected)
    assert_allclose(fit.weights, expected.weights, atol=1e-6)
    assert pytest.approx(expected.MAE, rel=1e-4) == fit.MAE
    pd.testing.assert_series_equal(fit.yhat.compute(), expected.yhat, atol=1e-3)


def test_linear_columns_predict_lazily(frame):
    lazy, index = dd.from_pandas(frame, npartitions=3), ["a", "b"]
    fits = pysiqr.siqr(lazy.richer, lazy[index], [0.25, 0.5], Z=lazy.z, method="profile")
    expected = fits.predict(frame[index], Z=frame.z)
    pd.testing.assert_frame_equal(fits.predict(lazy[index], Z=lazy.z).compute(), expected)
    assigned = lazy.assign(q=fits[0.5].predict(lazy, Z=lazy[["z"]])).compute()
    assert_allclose(assigned.q, fits[0.5].yhat.compute())
    X, Z = da.from_array(frame[index].to_numpy(), (len(frame) - 1, 1)), da.from_array(frame.z.to_numpy(), 3000)
    assert_allclose(fits.predict(X, Z=Z).compute(), expected)
    assert_allclose(fits.predict(X[Z > 0], Z=Z.rechunk(X.chunks[:1])[Z > 0]).compute(), expected[frame.z > 0])
    with pytest.raises(TypeError, match="pass their new values as Z"):
        fits.predict(X)
    with pytest.raises(TypeError, match="both be Dask arrays"):
        fits.predict(X, Z=lazy.z)


def test_series_are_named_as_in_memory(frame):
    lazy = dd.from_pandas(frame, npartitions=2)
    fit, expected = (pysiqr.idc_ls(data.richer, data.a, Z=data.z * data.t) for data in (lazy, frame))
    assert list(fit.beta.index) == ["a"]
    pd.testing.assert_index_equal(fit.effects().index, expected.effects().index)


def test_a_pickle_and_a_file_hold_no_rows(frame, tmp_path):
    fits = pysiqr.siqr("y ~ a + b + g", dd.from_pandas(frame, npartitions=3), [0.25, 0.75], **PROFILE)
    stored = pickle.dumps(fits)
    assert len(stored) < frame[["y", "a", "b"]].to_numpy().nbytes / 2
    pd.testing.assert_frame_equal(pickle.loads(stored).predict(frame[:5]), fits.predict(frame[:5]))
    fits.save(tmp_path / "fits.json")
    pd.testing.assert_frame_equal(pysiqr.load(tmp_path / "fits.json").predict(frame[:5]), fits.predict(frame[:5]))


def test_what_needs_all_rows_is_refused(frame):
    lazy = dd.from_pandas(frame, npartitions=3)
    for options in [{"se_method": "bootstrap"}, {"lags": 2}, {"select": True}, {"event": "w"}]:
        with pytest.raises(ValueError, match=f"{next(iter(options))}.* needs all rows in one place"):
            pysiqr.siqr("y ~ a + b", lazy, method="profile", **options)
    with pytest.raises(ValueError, match='"paper" needs all rows'):
        pysiqr.niwcqr("y ~ a + b", lazy, method="paper")
    fits = pysiqr.siqr("y ~ a + b + g", lazy, [0.25, 0.75], **PROFILE)
    with pytest.raises(NotAvailableError, match=r"rows in memory.*For anova"):
        fits.anova()
    with pytest.raises(NotAvailableError, match=r"Use fits\.predict\(data\)"):
        fits.predict()


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failed_pass_ends_every_level(frame, error):
    readings, last = [], []

    def read(rows):
        readings.append(1)
        if [len(readings)] == last:
            raise error("the disk is gone")
        return rows

    lazy = dd.from_pandas(frame, npartitions=1)
    lazy = lazy.map_partitions(read, meta=lazy._meta)
    pysiqr.siqr("y ~ a + b + g", lazy, LEVELS, method="profile")
    last.append(2 * len(readings))  # the second fit's last pass, which its levels share
    with pytest.raises(error, match="disk is gone"):
        pysiqr.siqr("y ~ a + b + g", lazy, LEVELS, method="profile")


def test_cluster_reading_sorted_parquet_survives_a_killed_worker(frame, tmp_path):
    dd.from_pandas(frame, npartitions=6).to_parquet(tmp_path / "data")
    (readings := tmp_path / "readings").mkdir()
    expected = pysiqr.siqr("y ~ a + b + g", frame.sample(frac=1, random_state=0), LEVELS, **PROFILE)
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster, Client(cluster):
        lazy = dd.read_parquet(tmp_path / "data")
        doomed = lazy.map_partitions(die_on_fourth_reading, readings, meta=lazy._meta)
        fits = pysiqr.siqr("y ~ a + b + g", doomed, LEVELS, **PROFILE)
    assert_allclose((fits.beta - expected.beta) / expected.se, 0, atol=0.25)
    assert len(os.listdir(readings)) > 4
