"""s() with k, period, bs and by, against known curves."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import quietly


def rows(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "w": rng.normal(size=n), "t": rng.uniform(0, 72, n)})
    frame = frame.assign(g=rng.choice(["a", "b", "c"], n), z=rng.normal(3, 1, n), e=0.3 * rng.normal(size=n))
    return frame.assign(base=np.tanh(frame.x + 0.5 * frame.w))


def by_level(d):
    return np.select([d.g == "a", d.g == "b"], [np.sin(d.t / 10), 1 + d.t / 50], 2)


TRUTHS = {
    "s(t, period = 24)": lambda d: np.sin(d.t * np.pi / 12 + 1),
    's(t, bs = "cc")': lambda d: np.cos(d.t * np.pi / 36 + 1),
    "s(t, period = 24) + t": lambda d: np.sin(d.t * np.pi / 12) + d.t / 30,
    "s(t, k = 40)": lambda d: np.sin(d.t / 2.5),
    "s(t, by = g)": by_level,
    "s(t) + s(t, by = g)": by_level,
    "s(t, by = z)": lambda d: d.z * np.sin(d.t / 12),
    "s(t) + s(t, by = z)": lambda d: d.z * np.sin(d.t / 12) + (d.t / 40) ** 2,
    "s(t, period = 24, by = g)": lambda d: (d.g == "b") * np.sin(d.t * np.pi / 12),
}


@pytest.mark.parametrize("term", TRUTHS)
@pytest.mark.parametrize(("function", "index"), [(pysiqr.idc_ls, "index(x + w) + "), (pysiqr.siqr, "")])
def test_the_truth_is_found_and_saved(term, function, index, tmp_path):
    data, new = rows(1200), rows(300, 1).query("1 < t < 71 and abs(x) < 2 and abs(w) < 2")
    truth, expected = (TRUTHS[term](own) + own.base * bool(index) for own in (data, new))
    fit = function(f"y ~ {index}{term}", data.assign(y=truth + data.e))
    table = fit.predict(new, interval="confidence")
    assert np.sqrt(np.mean((table.fit - expected) ** 2)) < 0.085
    assert np.mean((table.lower < expected) & (expected < table.upper)) > 0.8
    fit.save(tmp_path / "fit.json", interval_levels=[])
    loaded = pysiqr.load(tmp_path / "fit.json")
    assert_allclose(loaded.predict(new, interval="confidence"), table)
    assert list(loaded.terms.index) == list(fit.terms.index)
    assert len(fit.plot().figure.axes) == len(fit.terms.drop("linear terms", errors="ignore"))


def test_a_cycle_joins_smoothly_where_there_are_no_rows():
    data = rows(600).assign(t=lambda d: np.floor(d.t) % 24)
    fit = pysiqr.idc_ls("y ~ s(t, period = 24)", data.assign(y=np.sin(data.t * np.pi / 12 + 1) + data.e))
    t = np.array([-0.02, -0.01, 0, 0.01, 0.02])
    around = fit.predict({"t": t})
    assert_allclose(fit.predict({"t": t + 240}), around)
    assert_allclose(np.diff(around, 3), 0, atol=1e-6)
    assert fit.plot().get_xlabel() == "t"


def test_k_caps_the_degrees_of_freedom():
    data = rows(1000).assign(y=lambda d: np.sin(d.t / 2.5) + np.sin(d.t / 15) + d.e)
    df = {k: pysiqr.idc_ls(f"y ~ s(t, k = {k})", data).terms.df.iloc[0] for k in (5, 50)}
    assert 3 < df[5] <= 5 < 25 < df[50]


def test_the_baseline_and_the_units_do_not_matter():
    data = rows(600).assign(y=lambda d: by_level(d) + d.z * np.sin(d.t / 12) + d.e)
    fit = pysiqr.idc_ls("y ~ s(t, by = g) + s(t, by = z)", data)
    assert list(fit.terms.index[:4]) == ["s(t):ga", "s(t):gb", "s(t):gc", "s(t):z"]
    other = pysiqr.idc_ls('y ~ s(I(5 - t / 9), by = relevel(g, "c")) + s(I(5 - t / 9), by = I(z * 1e3))', data)
    assert_allclose(other.yhat, fit.yhat, atol=0.01)


def p_values(fit):
    lines = [line.split() for line in str(fit.summary()).splitlines() if line.startswith("s(")]
    return {line[0]: float(line[-1].lstrip("<")) for line in lines}


def test_each_curve_has_its_own_test():
    data = rows(900).assign(y=lambda d: (d.g == "b") * np.sin(d.t * np.pi / 12) + d.z + d.e)
    fit = pysiqr.idc_ls("y ~ s(t, period = 24, by = g) + s(w, by = z)", data)
    assert {name: p < 0.01 for name, p in p_values(fit).items()} == {
        "s(t):ga": False,
        "s(t):gb": True,
        "s(t):gc": False,
        "s(w):z": False,
    }
    # The levels' curves cross, so on average they do not differ.
    assert fit.wald_test("g").p_value < 1e-6 < 0.01 < fit.effects().p_value["gb"]
    shared = pysiqr.idc_ls("y ~ s(t) + s(t, by = g)", data.assign(y=np.sin(data.t / 12) + data.e))
    assert {name: p < 0.01 for name, p in p_values(shared).items()} == {
        "s(t)": True,
        "s(t):gb": False,
        "s(t):gc": False,
    }


def test_effects_go_through_the_multipliers_and_the_cycle():
    data = rows(1500)
    data["y"] = by_level(data) + data.z * np.sin(data.w) + data.e
    effects = pysiqr.idc_ls("y ~ s(t, by = g) + s(w, by = z)", data).effects()
    truth = {
        "t": np.select([data.g == "a", data.g == "b"], [np.cos(data.t / 10) / 10, 1 / 50], 0).mean(),
        "w": (data.z * np.cos(data.w)).mean(),
        "z": np.sin(data.w).mean(),
        "gb": (by_level(data.assign(g="b")) - by_level(data.assign(g="a"))).mean(),
    }
    assert (np.abs(effects.estimate - pd.Series(truth)) / effects.se).max() < 3
    assert effects.se["gb"] < 0.04
    data["y"] = np.sin(data.t * np.pi / 12) + data.t / 30 + data.e
    slope = (np.cos(data.t * np.pi / 12) * np.pi / 12).mean() + 1 / 30
    trend = pysiqr.idc_ls("y ~ s(t, period = 24) + t", data).effects()
    assert abs(trend.estimate["t"] - slope) < trend.se["t"] < 0.006  # the rows' own slopes alone make it 0.005


def test_a_varying_coefficient_is_drawn_whole():
    data = rows(1000).assign(y=lambda d: d.base + d.z * (2 + np.sin(d.t / 12)) + d.e)
    fit = pysiqr.idc_ls("y ~ index(x + w) + s(t, by = z)", data)
    band = fit.link_band(term=1, simultaneous=True)
    truth = 2 + np.sin(band["index"] / 12)
    assert ((band.lower < truth) & (truth < band.upper)).all()
    assert (band.upper - band.lower).median() < 0.15
    t, drawn = fit.plot(term=1).lines[0].get_data()
    assert_allclose(drawn, 2 + np.sin(t / 12), atol=0.08)


@pytest.mark.parametrize("term", ["s(t, by = g)", 's(t, bs = "cc")'])
def test_many_rows_on_dask_with_weights_and_clusters(term):
    data = rows(24_000).assign(unit=np.arange(24_000) // 10, weight=lambda d: 1 + (d.x > 0))
    data["y"] = (truth := data.base + TRUTHS[term](data)) + data.e
    fit = pysiqr.idc_ls(f"y ~ index(x + w) + {term}", dd.from_pandas(data, 3), cluster="unit", sample_weight="weight")
    assert np.std(fit.predict(data) - truth) < 0.02


def test_prediction_intervals_refit_the_same_terms():
    data, new = (rows(n, seed).assign(y=lambda d: by_level(d) + d.e) for n, seed in ((600, 0), (1000, 1)))
    ends = quietly(pysiqr.idc_ls("y ~ s(t, by = g)", data).predict_interval, new, 0.9)
    assert np.mean((ends.lower < new.y) & (new.y < ends.upper)) == pytest.approx(0.9, abs=0.04)
    assert np.mean(ends.upper - ends.lower) < 1.15


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("s(t, 20)", {}, "each named"),
        ("s(t, df = 4)", {}, "k, bs, period and by"),
        ("s(t, k = 2.5)", {}, "k must be a whole number"),
        ("s(t, k = x)", {}, "k must be a constant"),
        ("s(t, period = 0)", {}, "period must be a positive"),
        ('s(t, bs = "re")', {}, "random effects"),
        ("s(t, by = poly(z, 2))", {}, "factor or one column"),
        ("s(t, by = t)", {}, "factor or one column"),
        ("s(t) + s(t, k = 9)", {}, "twice"),
        ("s(t, by = g) + t", {}, "cannot also be linear"),
        ("s(t, period = 24)", {"monotone": True}, "cannot be monotone"),
        ("index(x + w) + s(t, by = g)", {"select": True}, "cannot search"),
    ],
)
def test_refusals(term, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pysiqr.idc_ls(f"e ~ {term}", rows(200), **options)


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("on_dask", [False, True])
def test_a_level_with_one_value_of_its_curves_variable_is_named(level, on_dask):
    data = rows(400).eval("y = base + e")
    data.loc[data.g == level, "t"] = 7.3
    with pytest.raises(ValueError, match=rf"s\(t\):g{level} cannot be fitted, since t has one value"):
        pysiqr.idc_ls("y ~ index(x + w) + s(t, by = g)", dd.from_pandas(data, 3) if on_dask else data)
