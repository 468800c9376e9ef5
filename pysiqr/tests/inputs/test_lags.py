"""``lag()`` reads earlier rows, and a lagged variable has the one effect of a lasting change."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr


def panel(units=4, times=120):
    rng, n = np.random.default_rng(0), units * times
    data = pd.DataFrame({"id": np.repeat(list("abcdefgh")[:units], times), "x": rng.lognormal(0, 0.5, n)})
    data["date"] = np.tile(pd.date_range("2020-01-01", periods=times), units)
    data["z"], data["g"] = rng.normal(size=n), rng.choice(["u", "v"], n)
    data["y"] = data.x + 0.5 * data.groupby("id").x.shift(1).fillna(1) + data.z + rng.normal(0, 0.3, n)
    return data


def shifted(data, lags):
    return data.assign(**{f"x{k}": data.groupby("id").x.shift(k) for k in lags})


@pytest.mark.parametrize("order", [["id", "date"], ["date", "id"]])
@pytest.mark.parametrize("na_action", [None, "fail"])
def test_lags_are_the_shifted_columns(order, na_action):
    data = panel(8, 15).sort_values(order)
    fit = pysiqr.idc_ls("y ~ lag(log(x), 0:2, by = id) + z", data, na_action=na_action)
    plain = pysiqr.idc_ls("y ~ log(x0) + log(x1) + log(x2) + z", shifted(data, range(3)).dropna())
    assert (fit.n_obs, fit.n_omitted, fit.warnings) == (104, 16, ())
    assert_allclose(fit.beta, plain.beta)
    assert_allclose(fit.predict(data), plain.predict(shifted(data, range(3))))


def test_one_effect_is_that_of_a_lasting_change(tmp_path):
    data = panel()
    fit = pysiqr.idc_ls("y ~ lag(x, 0:2, by = id) + z", data)
    effects = fit.effects()
    assert list(effects.index) == ["x", "z"]
    assert effects.estimate["x"] == pytest.approx(1.5, abs=3 * effects.se["x"])
    for before, after in [({"x": 1.0}, {"x": 1.5}), ({}, {"x": lambda x: x + 0.5})]:
        assert fit.contrast(before, after).estimate.iloc[-1] == pytest.approx(0.75, abs=0.1)
    fit.save(tmp_path / "fit.json")
    loaded = pysiqr.load(tmp_path / "fit.json")
    assert_allclose(loaded.predict(data), fit.predict(data))
    assert_allclose(loaded.effects(), effects)


def test_a_response_and_a_factor_can_be_lagged():
    data = panel(1)
    fit = pysiqr.siqr("y ~ lag(y) + lag(g, 2) + x + z", data=data)
    assert list(fit.effects().index) == ["y", "lag(g, 2)v", "x", "z"]
    tomorrow = data.tail(3).assign(y=[1.0, 2.0, np.nan])
    assert np.isnan(fit.predict(tomorrow)).tolist() == [True, True, False]


def test_a_link_is_drawn_along_the_lagged_values():
    data = panel()
    fit = pysiqr.idc_ls("y ~ s(lag(x, 1, by = id))", data)
    assert fit.plot().get_xlabel() == "lag(x, 1, by = id)"
    plt.close("all")
    assert np.isnan(fit.predict(data.iloc[5])).all()


@pytest.mark.parametrize("frequency", ["h", "D", "B", "W", "MS"])
@pytest.mark.parametrize("as_index", [False, True])
def test_no_lag_crosses_a_gap(frequency, as_index):
    data = panel(1).assign(date=pd.date_range("2020-01-01", periods=120, freq=frequency)).drop(index=50)
    data = data.set_index("date") if as_index else data
    fit = pysiqr.idc_ls("y ~ lag(x, 0:2) + z", data)
    assert np.flatnonzero(np.isnan(fit.predict(data))).tolist() == [0, 1, 50, 51]
    assert np.isnan(fit.predict(data.iloc[::7])).all()


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("lag(x, 1)", lambda data: data, "not in order.*by = id"),
        ("lag(x, 1, by = id)", lambda data: data[::-1], "not in order within each id"),
        ("lag(x, 1, by = id)", lambda data: dd.from_pandas(data, 2), "in memory"),
        ("lag(x, 1, by = unit)", lambda data: data, "unit"),
        ("lag(x, 200, by = id)", lambda data: data, "fewer lags"),
        ("lag(x, -1)", lambda data: data, "negative"),
        ("lag(x, z)", lambda data: data, "constant"),
        ("lag(lag(x))", lambda data: data, "add their lags"),
        ("lag(x, 1, id)", lambda data: data, "named by"),
        ("lag(g, 1:2, by = id)", lambda data: data, "one lag at a time"),
    ],
)
def test_refusals(term, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pysiqr.idc_ls(f"y ~ {term} + z", change(panel()))
