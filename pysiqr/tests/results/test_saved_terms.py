"""Absorbed effects, signed weights, smooth lags and linear models give the same answers once saved and loaded."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import pysiqr
from pysiqr.tests.support import quietly

UNITS, PERIODS = 300, 5


def panel():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(UNITS), PERIODS)
    level, (a, b, z, noise) = rng.normal(size=UNITS)[unit], rng.normal(size=(4, len(unit)))
    data = pd.DataFrame({"f": unit, "t": np.tile(np.arange(PERIODS), UNITS), "a": a + level, "b": b, "z": z})
    eta = np.sin(data.a + b) + data.a + b + z / 2 + level + data.t / 10
    return data.assign(y=eta + noise, k=rng.poisson(np.exp(eta / 3 - 1)))


@pytest.mark.parametrize(
    ("function", "response", "options"),
    [(pysiqr.idc_ls, "y", {}), (pysiqr.idc_ls, "k", {"family": "poisson", "cluster": "f"}), (pysiqr.siqr, "y", {})],
)
def test_absorbed_effects_are_kept(function, response, options, tmp_path):
    data = panel()
    fit = quietly(function, f"{response} ~ index(a + b) + z | f + t", data, **options)
    quietly(fit.save, tmp_path / "fit")
    loaded = pysiqr.load(tmp_path / "fit")
    assert_series_equal(quietly(loaded.predict, data), quietly(fit.predict, data), check_exact=True)
    assert_frame_equal(loaded.effects(), fit.effects())
    for name in ("f", "t"):
        assert_series_equal(loaded.fixed_effects[name], fit.fixed_effects[name])
    assert str(loaded.summary()) == str(fit.summary())
    assert ("fit them exactly" in str(loaded.summary())) == (response == "k")
    assert loaded.aic == fit.aic


@pytest.mark.parametrize("formula", ["y ~ index(a + b + z, sign = c(1, 1, -1))", "y ~ lag(b, 0:9) + z"])
def test_signs_and_smooth_lags_are_kept(formula, tmp_path):
    data = panel()
    data["y"] += 2 * data.b.rolling(10, min_periods=1).mean()
    fit = quietly(pysiqr.idc_ls, formula, data)
    quietly(fit.save, tmp_path / "fit")
    loaded = pysiqr.load(tmp_path / "fit")
    assert_series_equal(quietly(loaded.predict, data), quietly(fit.predict, data), check_exact=True)
    assert_frame_equal(loaded.index_weights(), fit.index_weights())
    assert (loaded.df, loaded.aic) == (fit.df, fit.aic)
    assert str(loaded.summary()) == str(fit.summary())


@pytest.mark.parametrize("function", [pysiqr.idc_ls, pysiqr.siqr])
@pytest.mark.parametrize("inputs", ["y ~ a + b + factor(t)", "y ~ a + z | f + t", "X", "X and Z"])
def test_a_linear_model_is_kept(function, inputs, tmp_path):
    data = panel()
    response, X = (inputs, data) if "~" in inputs else (data.y, data[["a", "b"]])
    Z = {"Z": data[["z"]]} if inputs == "X and Z" else {}
    fit = quietly(function, response, X, n_indices=0, **Z)
    quietly(fit.save, tmp_path / "fit")
    loaded = pysiqr.load(tmp_path / "fit")
    assert_series_equal(loaded.predict(X, **Z), fit.predict(X, **Z), check_exact=True)
    assert_series_equal(loaded.linear, fit.linear)
    assert_series_equal(loaded.linear_se, fit.linear_se)
    assert_frame_equal(loaded.effects(), fit.effects())
    assert str(loaded.summary()) == str(fit.summary())
