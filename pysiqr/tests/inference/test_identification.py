"""Terms that are refused, the rules for what the data leave open, and the warnings about the number of indices.

The package's warnings are errors here, so a fit outside ``quietly`` also shows that none is raised.
"""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.exceptions import IdentificationWarning, WeakIndexWarning
from pysiqr.tests.real_models import load
from pysiqr.tests.support import ESTIMATORS, quietly, said
from pysiqr.tests.term_designs import largest_angle, surface


@pytest.fixture(params=[pysiqr.siqr, pysiqr.idc_ls, pysiqr.niwcqr])
def fitter(request):
    return lambda *arguments, **options: quietly(request.param, *arguments, method="profile", **options)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(500, 5)), columns=["a", "b", "c", "z", "e"])
    return data.assign(d=rng.integers(2, size=500), g=rng.choice(list("pqr"), 500), y=data.a + data.b + 0.3 * data.e)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(a) + a", {}, "'a' cannot also be linear"),
        ("index(a + b) + a + s(b)", {}, "Every column of an index .*'a'.*'b'"),
        ("s(d)", {}, "'d' has two"),
        ("s(g)", {}, "needs one column of numbers"),
        ("a + offset(g)", {}, "needs one column of numbers"),
        ("s(a, b)", {}, "takes one argument"),
        ("s(a):d", {}, "cannot be in an interaction"),
        ("index(a + s(b))", {}, "only be a term of its own"),
        ("index(1) + a", {}, "holds no terms"),
        ("offset(a)", {}, "nothing to fit"),
        ("s(a)", {"n_indices": 2}, "this formula has 0"),
        ("index(a + b) + index(c + z)", {"n_indices": "auto"}, "this formula has 2"),
        ("a + b", {"n_indices": 3}, "more than the index's 2 columns"),
        ("a + b", {"n_indices": 9}, "at most 8"),
        ("a + b", {"n_indices": "many"}, "n_indices"),
        ("a + b", {"monotone": "rising"}, "monotone"),
        ("a + b", {"Z": np.ones(500)}, "Z goes with arrays"),
    ],
)
def test_refusals(data, terms, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pysiqr.idc_ls(f"y ~ {terms}", data, **options)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if "profile" not in name and "auto" not in name])
def test_published_methods_refuse(data, name):
    for terms in ("index(a + b) + z", "s(a)", "a + b + offset(z)", "index(a + b) + index(c + z)"):
        with pytest.raises(ValueError, match='method="profile"'):
            ESTIMATORS[name](f"y ~ {terms}", data)
    for options in ({"Z": data.z}, {"n_indices": 2}, {"monotone": True}) if name != "lqr_index" else ():
        with pytest.raises(ValueError, match=f'cannot honour {next(iter(options))}. Use method="profile"'):
            ESTIMATORS[name](data.y, data[["a", "b"]], **options)


def test_a_straight_index_gives_up_its_linear_column(fitter, data):
    fit = fitter("y ~ index(a + b + c) + a", data, se_method="sandwich")
    assert re.search("is a line.*fitted without column 'a'", said(fit, IdentificationWarning))
    assert fit.beta["a"] == 0
    assert fit.linear["a"] == pytest.approx(1, abs=0.05)
    assert_allclose(fit.effects().estimate, [1, 1, 0], atol=0.05)


def test_a_curved_index_keeps_its_linear_column(fitter, data):
    fit = fitter("y ~ index(a + b + c) + a", data.assign(y=np.sin(data.a + data.b) + 2 * data.a + 0.3 * data.e))
    assert not fit.warnings
    assert fit.linear["a"] == pytest.approx(2, abs=0.1)


def test_an_index_that_merges_with_a_smooth_term_keeps_its_own_columns(fitter, data):
    fit = fitter("y ~ index(a + b) + s(a)", data.assign(y=data.a**2 + 3 * data.a + 0.2 * data.b + 0.3 * data.e))
    assert "fitted without column 'a'" in said(fit, IdentificationWarning)
    assert fit.marginal_effects()["b"] == pytest.approx(0.2, abs=0.05)


def test_of_two_indices_that_merge_the_lesser_gives_up_the_shared_columns(data):
    curved = data.assign(y=np.exp(data.a + data.b) + 0.3 * data.e)
    fit = quietly(pysiqr.idc_ls, "y ~ index(a + b + c) + index(a + b + z)", curved)
    assert re.search("same direction.*fitted without column 'a', column 'b'", said(fit, IdentificationWarning))
    assert_allclose(fit.betas[["a", "b"]], [[0.5**0.5, 0.5**0.5], [0, 0]], atol=0.01)


def test_two_straight_indices_are_one(fitter, data):
    fit = fitter("y ~ a + b + c", data, n_indices=2)
    assert "was left out" in said(fit, IdentificationWarning)
    assert_allclose(fit.betas, [[0.5**0.5, 0.5**0.5, 0]], atol=0.03)


def test_two_close_indices_that_make_an_interaction_stay():
    for seed in range(8):
        fit = pysiqr.idc_ls(*surface("x₁/(0.5 + (x₂ + 1.5)²)", 400, seed), n_indices=2)
        assert largest_angle(fit.betas, 2) < 20


def test_two_smooth_terms_of_one_variable(fitter, data):
    assert "'a' and column 'exp(-a)'" in said(fitter("y ~ s(a) + s(exp(-a))", data), IdentificationWarning)
    assert not fitter("y ~ s(a) + s(b)", data).warnings


def test_the_warning_of_pieces_shows_a_formula_that_fits(fitter):
    days = load("fpp2", "elecdaily").rename(columns={"WorkDay": "work day"})
    advice = said(fitter("Demand ~ Temperature + `work day`", days), IdentificationWarning)
    fit = fitter(re.search('Use the formula "(.*)"', advice)[1], days, se_method="sandwich")
    assert not fit.warnings
    slopes = fit.link(np.linspace(fit.index.min(), fit.index.max(), 200)[1:-1], derivative=True)
    assert slopes[0] < 0 < slopes[-1]
    assert np.count_nonzero(np.diff(slopes > 0)) == 1
    assert fit.linear.iloc[0] == pytest.approx(35, abs=2)
    assert "as Z" in said(fitter(days.Demand, days[["Temperature", "work day"]]), IdentificationWarning)


def test_one_index_is_not_enough(fitter):
    y, X = surface("x₁² + 2 sin x₂", 1000, 0)
    assert fitter(y, X).specification_test().p_value < 1e-6
    assert not fitter(y, X, n_indices=2).warnings
    assert not fitter(*surface("x₁ + sin 2x₁", 1000, 0)).warnings


def test_a_null_index(fitter, data):
    data = data.assign(y=np.sin(data.a + data.b) + 0.3 * data.e)
    message = said(fitter("y ~ index(c + z) + index(a + b)", data), WeakIndexWarning)
    assert message.startswith("Index 2, of column 'c', column 'z', adds")
    assert "'a'" not in message
    assert "The index, of column 'c'" in said(fitter("y ~ index(c + z) + a + b", data), WeakIndexWarning)


def test_null_fixed_effects_do_not_make_an_index_weak(data):
    data = data.assign(y=0.25 * (data.a + data.b) + data.e, unit=np.arange(500) % 100)
    assert not pysiqr.idc_ls("y ~ index(a + b) + factor(unit)", data).warnings


def lagged_dummy(lags, x):
    weights = np.exp(-np.arange(lags) / 3)
    y = np.convolve(x, weights)[: len(x)] ** 2 + 0.5 * np.random.default_rng(1).normal(size=len(x))
    return f"y ~ index(lag(x, 0:{lags - 1}))", pd.DataFrame({"x": x, "y": y}), weights / np.linalg.norm(weights)


@pytest.mark.parametrize("lags", [4, 12])
def test_lags_of_a_dummy_have_patterns_enough(lags):
    formula, days, weights = lagged_dummy(lags, 1.0 * (np.random.default_rng(0).random(2000) < 0.3))
    assert_allclose(pysiqr.idc_ls(formula, days).beta, weights, atol=0.04)


def test_lags_of_events_that_never_overlap_are_the_levels_of_a_factor():
    formula, days, _ = lagged_dummy(4, 1.0 * (np.arange(2000) % 10 == 0))
    assert "do not identify β" in said(quietly(pysiqr.idc_ls, formula, days), IdentificationWarning)


@pytest.mark.parametrize("terms", ["a + b + c + z", "index(a + b + c + z) + d"])
def test_an_index_that_is_significant_in_the_linear_regression_is_not_weak(data, terms):
    design = np.column_stack([np.ones(500), data[["a", "b", "c", "z", "d"]]])
    noise, u = (
        part - design[:, k] @ np.linalg.lstsq(design[:, k], part, rcond=None)[0]
        for part, k in [(data.e, slice(None)), (data.a + data.b, [0, 5])]
    )

    def with_chi2(statistic):
        return data.assign(y=noise / noise.std() + u * (statistic / (u @ u)) ** 0.5)

    assert not pysiqr.idc_ls(f"y ~ {terms}", with_chi2(15.0)).warnings  # p = 0.005, on 4 df
    assert said(quietly(pysiqr.idc_ls, f"y ~ {terms}", with_chi2(9.0)), WeakIndexWarning)
