"""Effects of many rows rest on all of them: in memory, from a memory map and on Dask."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr._inputs import blocks
from pysiqr.tests.classical_designs import fit_at
from pysiqr.tests.support import quietly

N = 24_000
FORMULA = "y ~ index(a + log(b)) + t"


def frame():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(size=N), "b": rng.uniform(1, 4, N), "id": np.arange(N) // 100})
    data["t"] = 1.0 * (rng.uniform(size=N) < 0.4)
    return data.assign(y=data.a + data.b * (1 + data.t) + 0.3 * data.a**2 + rng.normal(size=N))


def shrink(monkeypatch):
    """Make the sample and the blocks small, so that N rows count as many."""
    monkeypatch.setattr(blocks, "_SAMPLE_ROWS", 3000)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 10_000)


def assert_alike(found, whole):
    pd.testing.assert_index_equal(found.index, whole.index)
    assert (np.abs(found.iloc[:, 0] - whole.iloc[:, 0]) < 0.5 * whole.se).all()
    assert_allclose(found.se, whole.se, rtol=0.1)


def answers(fit):
    return [
        fit.effects(),
        fit.effects(by="t"),
        fit.effect_curve("a", [0, 1]),
        fit.contrast({"t": 0}, {"t": 1}, by="t"),
        fit.contrast({}, {"b": lambda b: 1.1 * b}, quantile=0.25),
    ]


@pytest.mark.parametrize(
    ("tau", "options", "on_dask"),
    [
        (None, {}, False),
        (0.75, {"cluster": "id"}, False),
        (None, {"lags": 3}, False),
        (0.5, {}, True),
        (None, {"cluster": "id"}, True),
    ],
)
def test_passes_give_the_answers_of_the_whole(tau, options, on_dask, monkeypatch):
    data = frame()
    whole = fit_at(tau, FORMULA, data, **options)
    expected = answers(whole)
    shrink(monkeypatch)
    fit = fit_at(tau, FORMULA, dd.from_pandas(data, npartitions=3) if on_dask else data, **options)
    for found, table in zip(answers(fit), expected, strict=True):
        assert_alike(found, table)
    assert fit.specification_test().statistic == pytest.approx(whole.specification_test().statistic, rel=0.2)
    assert (fit.loss, fit.linear_loss) == pytest.approx((whole.loss, whole.linear_loss), rel=1e-4)
    assert "rest on" not in str(fit.summary())


def test_a_memory_map_and_labels_for_each_row(tmp_path, monkeypatch):
    data = frame()
    np.save(tmp_path / "X.npy", data[["a", "b", "t"]].to_numpy())
    X, y, labels = np.load(tmp_path / "X.npy", mmap_mode="r"), data.y.to_numpy(), data.id.to_numpy() % 3
    expected = pysiqr.idc_ls(y, X).effects(by=labels)
    shrink(monkeypatch)
    assert_alike(pysiqr.idc_ls(y, X).effects(by=labels), expected)


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_dummy_that_the_sample_misses(on_dask, monkeypatch):
    shrink(monkeypatch)
    data = frame()
    for start in range(20):  # find rows outside the sample
        rare = np.isin(np.arange(N), np.arange(start, N, N // 12))
        data = data.assign(r=1.0 * rare, z=data.y + 3 * rare)
        fit = fit_at(None, "z ~ index(a + b + t) + r", dd.from_pandas(data, npartitions=3) if on_dask else data)
        if not fit._record.sample.X[:, 3].any():
            break
    else:
        pytest.fail("Every sample had the dummy.")
    effect = fit.effects().loc["r"]
    assert abs(effect.estimate - 3) < 3 * effect.se < 1.5


@pytest.mark.parametrize(
    ("n", "tau", "sample_quantile_sd"), [(20_000, 0.5, 1.253), (20_000, 0.9, 1.709), (200_000, 0.5, 1.253)]
)
def test_a_rare_level_has_the_error_of_its_sample_quantile(n, tau, sample_quantile_sd):
    ratios = []
    for seed in range(120_000 // n + 2):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.normal(size=(n, 2)), np.arange(n) % (n // 100) == 7])
        errors = pysiqr.siqr(X.sum(axis=1) + rng.normal(size=n), X, tau=tau, method="profile").effects().se
        ratios.append(errors.to_numpy() * np.sqrt([n, n, 100]) / sample_quantile_sd)
    assert np.mean(ratios, axis=0)[:2] == pytest.approx(1, abs=0.05)
    # Hall and Sheather's window holds 42 of 100 rows at the median, and 15 at 0.9: the classical error is that noisy.
    classical_noise = np.sqrt(2 / np.pi / (42 if tau == 0.5 else 15))
    assert np.abs(np.log(np.array(ratios)[:, 2])).mean() < 1.5 * classical_noise


def test_a_large_factor_invents_no_effects(monkeypatch):
    shrink(monkeypatch)
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(60_000, 6))).add_prefix("x").assign(f=rng.integers(150, size=60_000))
    truth = data.x0 + data.x1 + rng.normal(size=150)[data.f]
    data["y"] = truth + rng.normal(size=len(data))
    fit = fit_at(0.98, "y ~ index(x0 + x1) + x2 + x3 + x4 + x5 + factor(f)", data)
    effects = quietly(fit.effects)
    assert effects.p_value[2:6].min() > 0.002
    assert_allclose(effects.se[:6], 2.89 / len(data) ** 0.5, rtol=0.25)  # that of a sample quantile
    assert effects.se[6:].median() == pytest.approx(2.89 * (2 / 400) ** 0.5, rel=0.3)
    assert fit.linear_loss == pytest.approx(fit.loss, rel=0.01)


def test_a_large_X_is_not_copied_and_must_not_change(monkeypatch):
    shrink(monkeypatch)
    data = frame()
    X = data[["a", "b"]].to_numpy().copy()
    fit, other = (pysiqr.idc_ls(data.y.to_numpy(), X) for _ in range(2))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(other)).effects(), other.effects())
    X[12_345, 0] += 0.01
    with pytest.raises(ValueError, match="changed since"):
        fit.effects()


def test_long_passes_show_progress(monkeypatch, capsys):
    shrink(monkeypatch)
    fit = fit_at(None, FORMULA, frame(), progress=True)
    monkeypatch.setattr("pysiqr._numerics.work.QUIET_SECONDS", 0.0)
    fit.effects()
    assert "blocks" in capsys.readouterr().err
