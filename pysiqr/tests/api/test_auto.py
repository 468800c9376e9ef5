"""``method="auto"``: the published algorithm wherever it is right, and a right answer wherever it is not."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pysiqr
from pysiqr.datasets import simulate
from pysiqr.exceptions import DirectionWarning, MethodWarning, OutlierWarning
from pysiqr.tests.support import degrees, error, printed_start, quietly, said

FUNCTIONS = [pysiqr.siqr, pysiqr.niwcqr, pysiqr.lqr_index]
TRUTHS = {"setting1": np.ones(3) / 3**0.5, "setting3": np.array([1, 2]) / 5**0.5}
B = np.array([1, 2, -1]) / 6**0.5
BUMP = pysiqr.generate_data(200, seed=1)  # its link is symmetric, so the linear start says nothing


def exponential(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(400, 3))
    return np.exp(X @ B) + 0.3 * rng.normal(size=400), X


@pytest.mark.parametrize("setting", TRUTHS)
def test_siqr_is_r_exactly_where_r_is_right(setting):
    rescued = 0
    for data in (pysiqr.generate_data(100, setting=setting, seed=seed) for seed in range(48, 62)):
        r, default = quietly(pysiqr.siqr, data.Y, data.X, method="r"), quietly(pysiqr.siqr, data.Y, data.X)
        assert degrees(default.beta, TRUTHS[setting]) < 17
        assert not said(default, DirectionWarning)
        if degrees(r.beta, TRUTHS[setting]) < 17:
            assert_array_equal(default.yhat, r.yhat)
            assert str(default.summary()) == str(r.summary())
            assert not said(default, MethodWarning)
        else:
            rescued += 1
            assert 'method="r"' in said(default, MethodWarning)
    assert rescued


def test_a_restart_prints_the_call_that_gives_its_digits():
    with pytest.warns(MethodWarning, match=r"siqr\(y, X, tau = 0.5, beta.initial = c\("):
        fit = pysiqr.siqr(BUMP.Y, BUMP.X)
    again = pysiqr.siqr(BUMP.Y, BUMP.X, beta_initial=printed_start(fit))
    assert (fit.method, fit.se_method) == ("r", None)
    assert_array_equal(fit.yhat, again.yhat)
    assert str(fit.summary()) == f"{again.summary()}\n{said(fit, MethodWarning)}"


def test_the_printed_call_leaves_out_redundant_columns():
    fit = quietly(pysiqr.siqr, BUMP.Y, np.column_stack([np.ones(200), BUMP.X]))
    assert "siqr(y, X[, -c(1)], tau" in said(fit, MethodWarning)
    assert len(printed_start(fit)) == 3


@pytest.mark.parametrize("controls", [{"h": 0.1}, {"beta_initial": [1, -1, 0]}])
def test_rs_own_controls_are_obeyed(controls):
    fit, r = (quietly(pysiqr.siqr, BUMP.Y, BUMP.X, method=method, **controls) for method in ("auto", "r"))
    assert_array_equal(fit.yhat, r.yhat)
    assert list(map(str, fit.warnings)) == list(map(str, r.warnings))


@pytest.mark.parametrize(
    "options", [{"se_method": "sandwich"}, {"monotone": True}, {"sample_weight": np.arange(100) + 50}, {"select": True}]
)
def test_an_option_that_r_lacks_means_the_profile_fit(base, options):
    fit, named = (pysiqr.siqr(base.y, base.X, method=method, **options) for method in ("auto", "profile"))
    assert fit.method == "profile"
    assert_array_equal([fit.beta, fit.se], [named.beta, named.se])


def test_so_do_a_formula_and_many_rows(base):
    fit = pysiqr.siqr("y ~ .", pd.DataFrame(base.X, columns=list("abc")).assign(y=base.y))
    assert (fit.method, fit.se_method) == ("profile", "sandwich")
    assert 'method="r"' in str(fit.summary())
    many = simulate("monotone", 20_001)
    assert pysiqr.siqr(many.y, many.X).method == "profile"


def test_errors_that_are_put_off_are_those_of_the_rows_as_they_were(base):
    expected = pysiqr.siqr(base.y, base.X, method="profile", se_method="sandwich").se
    fit = pysiqr.siqr(base.y, base.X, method="profile")
    base.X[:], base.y[:] = 0, 0
    assert_array_equal(fit.se, expected)
    assert pysiqr.siqr(BUMP.Y, BUMP.X, method="profile", se_method=None).se_method is None


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_symmetric_link(function, tmp_path):
    fit = quietly(function, BUMP.Y, BUMP.X)
    assert degrees(fit.beta, TRUTHS["setting1"]) < 4
    assert function is pysiqr.siqr or not fit.warnings
    fit.save(tmp_path / "fit.json")
    loaded = pysiqr.load(tmp_path / "fit.json")
    assert loaded.method == {"siqr": "r", "niwcqr": "piecewise", "lqr_index": "profile"}[function.__name__]
    assert re.search(r'use method="(r|paper)"', str(loaded.summary()))


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("column", range(3))
def test_a_typing_error_in_x(function, column, tmp_path):
    y, X = exponential(column)
    X[5, column] = 9999
    fit = quietly(function, y, pd.DataFrame(X, index=[f"patient {k}" for k in range(400)]))
    assert degrees(fit.beta, B) < 4
    assert "patient 5" in said(fit, OutlierWarning)
    fit.save(tmp_path / "fit.json", interval_levels=[])
    assert said(pysiqr.load(tmp_path / "fit.json"), OutlierWarning).count("9999") == 0
    assert "patient" not in (tmp_path / "fit.json").read_text()


def test_units_that_stall_r():
    fits = [quietly(pysiqr.siqr, 100 * y, X) for y, X in map(exponential, range(6))]
    assert max(degrees(fit.beta, B) for fit in fits) < 6


def test_where_r_fails_twice_the_profile_fit_is_returned():
    data = pysiqr.generate_data(100, setting="setting3", seed=1059)
    fit = quietly(pysiqr.siqr, data.Y, data.X)
    assert fit.method == "profile"
    assert 'method="profile"' in said(fit, MethodWarning)
    assert str(fit.summary()).count("R's algorithm") == 1
    assert_array_equal(fit.se, pysiqr.siqr(data.Y, data.X, method="profile").se)


def test_skewed_columns_do_not_bias_lqr_index():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.lognormal(size=10_000), rng.normal(size=10_000), rng.exponential(size=10_000)])
    y = np.tanh(X @ B) + 0.3 * rng.normal(size=10_000)
    fit, paper = (quietly(pysiqr.lqr_index, y, X, se_method="sandwich", method=way) for way in ("auto", "paper"))
    assert np.abs((fit.beta - B) / fit.se).max() < 3 < np.abs((paper.beta - B) / paper.se).max()
    assert_array_equal(fit.rqfit.coefficients, paper.rqfit.coefficients)


@pytest.mark.parametrize("function", [pysiqr.niwcqr, pysiqr.lqr_index])
@pytest.mark.parametrize("design", ["monotone", "exponential"])
def test_on_a_monotone_link_the_default_is_the_paper(function, design):
    for s in (simulate(design, 300, seed=seed) for seed in range(3)):
        fit, paper = function(s.y, s.X), quietly(function, s.y, s.X, method="paper")
        assert fit.method == "paper"
        assert_array_equal(fit.yhat, paper.yhat)


def test_a_copula_for_each_piece_fits_the_papers_model():
    samples = [simulate("yang", 200, seed=seed) for seed in range(12)]
    fits = [pysiqr.niwcqr(s.y, s.X, se_method=None) for s in samples]
    assert {(fit.method, fit.copula) for fit in fits} == {("piecewise", "gaussian")}
    assert np.mean([error(fit.beta, s.beta) for fit, s in zip(fits, samples, strict=True)]) < 0.11  # 0.35 with one


def test_niwcqr_gives_way_to_the_profile_fit():
    y, X = exponential(1)
    X[5, 1] = 9999
    for options in {}, {"h": 0.5}, {"sample_weight": np.arange(400) + 400}:
        fit, named = (quietly(pysiqr.niwcqr, y, X, method=method, **options) for method in ("auto", "profile"))
        assert (fit.method, fit.copula) == ("profile", None)
        assert_array_equal([fit.beta, fit.se], [named.beta, named.se])


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("dependence", [{}, {"cluster": np.arange(200) // 4}, {"lags": 2}])
def test_a_bootstrap_refits_what_was_returned(function, dependence):
    fit = quietly(function, BUMP.Y, BUMP.X, se_method="bootstrap", n_boot=15, seed=1, **dependence)
    efficient = pysiqr.siqr(BUMP.Y, BUMP.X, method="profile").se
    assert 0.5 < np.mean(fit.se / efficient) < 2.5  # from the linear start, the replicates would land anywhere


@pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.lqr_index])
def test_each_level_is_judged_by_itself(function):
    options = {"share_direction": False, "se_method": "bootstrap", "n_boot": 8, "seed": 1}
    fits = quietly(function, BUMP.Y, BUMP.X, [0.25, 0.75], **options)
    for tau, fit in fits.items():
        assert_array_equal(fit.se, quietly(function, BUMP.Y, BUMP.X, tau, **options).se)
    assert fits.anova().p_value > 0.001


def test_intervals_follow_the_direction_that_was_returned():
    new = pysiqr.generate_data(2000, seed=2)
    fits = [quietly(pysiqr.lqr_index, BUMP.Y, BUMP.X, method=method) for method in ("auto", "paper")]
    interval, linear = (quietly(fit.predict_interval, new.X) for fit in fits)
    assert 0.86 < np.mean((interval.lower <= new.Y) & (interval.upper >= new.Y)) < 0.95
    assert np.mean(interval.upper - interval.lower) < 0.6 * np.mean(linear.upper - linear.lower)
