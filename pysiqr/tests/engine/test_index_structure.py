"""Weights that have a sign, or are smooth in the lag."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.exceptions import NotAvailableError
from pysiqr.tests.structure_designs import (
    EXPOSURES,
    FALSE_SIGNS,
    LAG_SHAPES,
    LAGS,
    MIXTURE,
    TRUE_SIGNS,
    direction_error,
    holds,
    lagged_series,
    mixture,
)

SIGNED = f"y ~ index({MIXTURE}, sign = 1)"


def test_a_straight_link_gives_non_negative_least_squares():
    data = mixture(FALSE_SIGNS, 0)
    X, y = data[EXPOSURES] - data[EXPOSURES].mean(), data.y - data.y.mean()
    expected = scipy.optimize.nnls(X.to_numpy(), y.to_numpy())[0] * X.std()
    weights = pysiqr.idc_ls(SIGNED, data, h=1e4).index_weights()
    assert_allclose(weights.estimate, expected / expected.sum(), atol=2e-3)
    assert weights.estimate["x5"] == weights.lower["x5"] == 0 < weights.upper["x5"]


@pytest.mark.parametrize(
    ("function", "response", "options"),
    [
        (pysiqr.idc_ls, "I(-y)", {"monotone": True}),
        (pysiqr.idc_ls, "I(y > 0)", {"family": "binomial", "sample_weight": np.arange(1, 401), "cluster": "town"}),
        (pysiqr.idc_ls, "y", {"se_method": "bootstrap", "n_boot": 20, "seed": 1}),
        (pysiqr.siqr, "y", {"tau": 0.3}),
        (pysiqr.niwcqr, "y", {}),
    ],
)
def test_each_term_keeps_its_sign(function, response, options):
    data = mixture(FALSE_SIGNS, 1).assign(town=np.arange(400) // 5)
    fit = function(f"{response} ~ index(x3 + x1 + x2 + x5 + x6, sign = c(-1, 1, 1, 0, -1))", data=data, **options)
    weights = fit.index_weights()
    assert weights.estimate.abs().sum() == pytest.approx(1)
    assert weights.estimate["x3"] == weights.upper["x3"] == 0 > weights.lower["x3"]
    assert weights.estimate["x1"] > 0 > weights.estimate["x5"]
    assert fit.update(". ~ . - x1").formula.endswith("index(x3 + x2 + x5 + x6, sign = c(-1, 1, 0, -1))")


def test_signs_ignore_units_order_and_partitions():
    data = mixture(TRUE_SIGNS, 2)
    expected = pysiqr.idc_ls(SIGNED, data).index_weights()
    other = pysiqr.idc_ls(f"y ~ index({' + '.join(EXPOSURES[::-1])}, sign = 1)", data.assign(x1=data.x1 * 1e4)[::-1])
    assert_allclose(other.index_weights().loc[EXPOSURES], expected, atol=2e-3)
    assert_allclose(pysiqr.idc_ls(SIGNED, dd.from_pandas(data, 3)).index_weights(), expected, atol=2e-3)


def test_a_false_sign_is_seen_and_leaves_the_effects_right():
    fit = pysiqr.idc_ls(SIGNED, mixture(FALSE_SIGNS, 3))
    assert fit.index_weights().estimate["x5"] == 0
    assert holds(fit.effects(), FALSE_SIGNS)[4]
    assert fit.specification_test().p_value < 0.01
    assert pysiqr.idc_ls(SIGNED, mixture(TRUE_SIGNS, 3)).specification_test().p_value > 0.05


@pytest.mark.parametrize("direction", [1, -1])
def test_free_weights_make_the_link_rise(direction):
    data = mixture(FALSE_SIGNS, 4, n=2000)
    fit = pysiqr.idc_ls(direction * data.y, data[EXPOSURES[:5]] * [1, 10, 1, 1, 1])
    assert holds(fit.index_weights(0.99), direction * FALSE_SIGNS[:5] / 1.4).all()


def test_a_second_index_has_weights():
    data = mixture(TRUE_SIGNS, 5, n=1500)
    data["y"] += np.tanh(0.75 * data.x7 + 0.25 * data.x8)
    fit = pysiqr.idc_ls("y ~ index(x1 + x2 + x3 + x4, sign = 1) + index(x7 + x8)", data)
    weights = fit.index_weights(0.99, term=1)
    assert list(weights.index) == ["x7", "x8"]
    assert holds(weights, [0.75, 0.25]).all()
    assert weights.se.between(0.02, 0.15).all()


@pytest.mark.parametrize("function", [pysiqr.idc_ls, pysiqr.siqr])
def test_many_lags_are_smooth(function):
    (data, lasting), truth = lagged_series("hump", 1.0, 0), LAG_SHAPES["hump"]
    fit = function("y ~ lag(x, 0:21)", data=data)
    free = function("y ~ " + " + ".join(f"lag(x, {k})" for k in LAGS), data=data)
    assert direction_error(fit.beta, truth) < direction_error(free.beta, truth) / 3
    assert holds(fit.index_weights(), truth / truth.sum()).mean() > 0.8
    assert holds(fit.effects(0.99), lasting).all()
    assert fit.df < free.df - 12


def test_a_lasting_effect_allows_for_the_series_dependence():
    # It is the mean of lasting · (1 + 0.6u), and the long-run standard deviation of u is 3 · lasting.
    data, lasting = lagged_series("decay", 0.1, 2)
    se = pysiqr.idc_ls("y ~ lag(x, 0:21)", data).effects().se["x"]
    assert se == pytest.approx(0.6 * 3 * lasting**2 / 3000**0.5, rel=0.25)


def test_an_elasticity_scales_every_lag():
    data = lagged_series("decay", 0.1, 1, n=600)[0]
    data = data.assign(x=np.exp(data.x), y=np.exp(data.x.rolling(3).mean() / 2 + data.y / 1000))
    fit = pysiqr.idc_ls("y ~ lag(log(x), 0:2)", data)
    assert fit.effects(scale="elasticity").estimate["x"] == pytest.approx(0.5, abs=0.02)


def test_levels_are_saved_and_drawn(tmp_path):
    data = mixture(TRUE_SIGNS, 6).assign(x=lambda rows: rows.x1.rolling(2).mean())
    fits = pysiqr.siqr("y ~ index(lag(x, 0:6) + x2 + x3, sign = 1)", data=data, tau=[0.3, 0.6])
    fits.save(tmp_path / "fits.json")
    loaded = pysiqr.load(tmp_path / "fits.json")
    assert_allclose(loaded.index_weights(), fits.index_weights())
    assert str(loaded[0.3].summary()) == str(fits[0.3].summary())
    curve, bars = fits.plot(kind="weights").figure.axes
    weights = fits[0.6].index_weights().estimate
    assert_allclose(curve.lines[-1].get_xydata(), np.column_stack([range(7), weights[:7]]))
    assert_allclose(sorted(bar.get_width() for bar in bars.containers[-1]), sorted(weights[7:]))
    plt.close("all")
    with pytest.raises(TypeError, match="in memory"):
        fits.predict(dd.from_pandas(data, 2))


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("index(x1 + x2, sign = 2)", {}, "1, -1 or 0"),
        ("index(x1 + x2, sign = c(1, 1, 1))", {}, "each of the 2 terms"),
        ("index(., sign = c(1, 0))", {}, "name the terms"),
        ("index(x1 + x2, 1)", {}, "followed by sign"),
        ("index(x1 + x2, sign = 1) + index(x2 + x3)", {}, "same sign in both"),
        ("index(x1 + x2, sign = 1)", {"method": "paper"}, "profile"),
        ("lag(x1, 0:9)", {"method": "paper"}, "profile"),
    ],
)
def test_refusals(right, options, message):
    with pytest.raises(ValueError, match=message):
        pysiqr.idc_ls(f"y ~ {right}", mixture(TRUE_SIGNS, 0), **options)


def test_a_model_without_an_index_has_no_weights():
    with pytest.raises(NotAvailableError, match="no index"):
        pysiqr.idc_ls("y ~ s(x1)", mixture(TRUE_SIGNS, 0)).index_weights()
