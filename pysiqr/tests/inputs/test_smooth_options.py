"""Smooth terms with ``by``, and the options of mgcv that are not fitted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": rng.uniform(0, 6, 600), "z": rng.normal(1, 1, 600), "g": np.resize(list("abc"), 600)})
    frame["truth"] = 3 + np.sin(frame.t) * frame.z + frame.z**2
    return frame.assign(y=frame.truth + 0.2 * rng.normal(size=600))


@pytest.mark.parametrize("fitter", [pysiqr.idc_ls, pysiqr.siqr])
@pytest.mark.parametrize("terms", ["s(t, by = z) + s(z)", "s(z, k = 12) + s(t, by = z) + s(t) + g"])
def test_a_multiplier_can_have_a_curve(data, fitter, terms, tmp_path):
    fit = fitter(f"y ~ {terms}", data)
    assert np.sqrt(np.mean((fit.yhat - data.truth) ** 2)) < 0.06
    assert fit.effects().estimate["z"] == pytest.approx(np.mean(np.sin(data.t) + 2 * data.z), abs=0.05)
    band = fit.link_band(term=1)
    assert np.std(band.fit - np.sin(band["index"])) < 0.05
    fit.save(tmp_path / "fit.json", interval_levels=[])
    assert_allclose(pysiqr.load(tmp_path / "fit.json").predict(data), fit.yhat)


def test_an_ordered_by_is_like_any_factor(data):
    ordered = data.assign(g=pd.Categorical(data.g, ordered=True))
    assert list(pysiqr.idc_ls("y ~ s(t, by = g)", ordered).terms.index[:3]) == ["s(t):ga", "s(t):gb", "s(t):gc"]
    assert list(pysiqr.idc_ls("y ~ s(t) + s(t, by = g)", ordered).terms.index[:3]) == ["s(t)", "s(t):gb", "s(t):gc"]


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("terms", ["s(t, by = g)", "s(t) + s(t, by = g)", "s(t, period = 6, by = g)"])
def test_a_level_needs_several_values(data, level, terms):
    with pytest.raises(ValueError, match=f"(g{level}|baseline level of s.t.) cannot be fitted, since t has one value"):
        pysiqr.idc_ls(f"y ~ {terms}", data.assign(t=data.t.mask(data.g == level, 2.5)))


def test_so_does_a_dummy(data):
    with pytest.raises(ValueError, match=r"s\(t\):z cannot be fitted"):
        pysiqr.idc_ls("y ~ s(t, by = z)", data.assign(t=data.t.mask(data.g == "a", 2.5), z=1.0 * (data.g == "a")))


@pytest.mark.parametrize("term", ['s(g, bs = "re")', 's(z, bs = "re")', 's(t, g, bs = "fs")'])
def test_random_effects_are_refused(data, term):
    with pytest.raises(ValueError, match=r"random effects.*factor\(g\).*cluster="):
        pysiqr.idc_ls(f"y ~ t + {term}", data)
