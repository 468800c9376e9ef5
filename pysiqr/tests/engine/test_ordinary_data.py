"""Fits on ordinary data: dummies, factors, integers, ties and repeated rows."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr import exceptions
from pysiqr.tests import real_scores
from pysiqr.tests.real_models import MODELS, load, model_frame
from pysiqr.tests.support import ESTIMATORS, degrees, lp_quantile, quietly, said

B = np.array([1, 2, -1]) / np.sqrt(6)
profile, idc_ls, idc_paper = (ESTIMATORS[name] for name in ("siqr-profile", "idc_ls-profile", "idc_ls-paper"))
every_profile_fit = pytest.mark.parametrize(
    "estimator", ["siqr-profile", "idc_ls-profile", "niwcqr-profile"], indirect=True
)


def fit_quantile(model, tau):
    return MODELS[model].fit(pysiqr.siqr, tau=tau, method="profile", se_method="sandwich")


def average_change(fit, data, column, before, after):
    """Return the mean change in the prediction when `column` goes from `before` to `after` in every row."""
    low, high = (quietly(fit.predict, data.assign(**{column: value})) for value in (before, after))
    return (high - low).mean()


def test_low_wages_rise_with_education():
    fit, frame = fit_quantile("CPS1988", 0.1), model_frame(MODELS["CPS1988"])
    own, linear = real_scores.losses_beside_linear(fit, frame, frame)
    assert own < linear
    assert fit.marginal_effects()["education"] == pytest.approx(0.08, abs=0.015)


def test_integer_columns_do_not_make_the_link_a_sawtooth():
    fit = fit_quantile("CPSSW8", 0.5)
    link = fit.link(np.unique(fit.index))
    assert np.abs(np.diff(link)).sum() <= 1.3 * np.ptp(link)
    assert 0.09 <= fit.marginal_effects()["education"] <= 0.12


def test_a_dummy_that_cuts_the_index_into_pieces():
    fit = fit_quantile("elecdaily", 0.9)
    effect = fit.marginal_effects()["WorkDay"]
    assert effect == pytest.approx(average_change(fit, MODELS["elecdaily"].load(), "WorkDay", 0, 1), rel=0.05)
    assert effect == pytest.approx(36.6, rel=0.15)  # another smoother may differ by a standard error or two
    message = said(fit, exceptions.IdentificationWarning)
    assert "WorkDay" in message
    assert "pieces" in message


@every_profile_fit
def test_every_row_twice(estimator):
    wages = load("wooldridge", "wage1")
    once, twice = (
        estimator("lwage ~ educ + exper + tenure", data, se_method="sandwich")
        for data in (wages, pd.concat([wages, wages], ignore_index=True))
    )
    # Twice the rows justify a little less smoothing, so the fits are close but not equal.
    assert ((twice.beta - once.beta).abs() < once.se).all()
    assert np.sqrt(np.mean((twice.predict(wages) - once.yhat) ** 2)) < 0.1 * wages.lwage.std()
    assert twice.h > once.h / 2
    assert_allclose(twice.se / once.se, np.sqrt(0.5), rtol=0.25)


@every_profile_fit
def test_the_order_of_the_columns(estimator):
    frame = model_frame(MODELS["Hitters"])
    forward, backward = (estimator("y ~ .", data).yhat for data in (frame, real_scores.reverse_columns(frame)))
    assert_allclose(backward, forward, rtol=0, atol=real_scores.MAX_MOVEMENT * frame.y.std())


@every_profile_fit
@pytest.mark.parametrize("model", ["Hitters", "Salaries", "penguins"])
def test_the_baseline_of_a_factor(estimator, model):
    frame = model_frame(MODELS[model])
    first, last = (estimator("y ~ .", data) for data in (frame, real_scores.change_baselines(frame)))
    assert list(first.beta.index) != list(last.beta.index)
    assert_allclose(last.yhat, first.yhat, rtol=0, atol=real_scores.MAX_MOVEMENT * frame.y.std())


def with_null_factor(rng, n):
    data = pd.DataFrame({"x": rng.normal(size=n), "w": rng.normal(size=n), "g": rng.choice(list("abc"), n)})
    return data.assign(y=np.exp(0.3 * data.x + 0.15 * data.w) + 0.4 * rng.normal(size=n))


def test_a_factor_with_no_effect_gets_no_weight():
    betas = [idc_ls("y ~ x + w + g", with_null_factor(np.random.default_rng(seed), 1000)).beta for seed in range(30)]
    truth = np.array([2, 1, 0, 0]) / np.sqrt(5)
    assert np.abs(np.array(betas) - truth).max() < 0.35  # four standard errors of a level's coefficient


def test_ratings():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50_000, 3))
    fit = profile(np.clip(np.round(X @ B + 0.5 * rng.normal(size=len(X))), -2, 2), X)
    assert degrees(fit.beta, B) < 1
    assert not said(fit, exceptions.WeakIndexWarning)


def test_claims_that_are_mostly_zero():
    n, errors, linear_errors, covered = 2000, [], [], []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, 3))
        y = np.where(rng.random(n) < 0.7, 0, np.exp(X @ B + 0.3 * rng.normal(size=n)))
        fit, slopes = idc_ls(y, X), np.linalg.lstsq(X - X.mean(axis=0), y)[0]
        errors.append(degrees(fit.beta, B))
        linear_errors.append(degrees(slopes / np.linalg.norm(slopes), B))
        interval = fit.conf_int()
        covered.append((interval.lower <= B) & (interval.upper >= B))
    assert np.median(errors) < np.median(linear_errors)
    assert np.mean(covered) > 0.9


@pytest.mark.parametrize("estimator", ["idc_ls-profile", "niwcqr-paper", "niwcqr-profile"], indirect=True)
@pytest.mark.parametrize(("rows", "warns"), [(1, True), (2, True), (3, True), (60, False)])
def test_a_rare_level_is_named(estimator, rows, warns):
    data = with_null_factor(np.random.default_rng(0), 400)
    data.loc[: rows - 1, "g"] = "zebra"
    assert ("zebra" in said(estimator("y ~ x + w + g", data), exceptions.StandardErrorWarning)) == warns


@every_profile_fit
def test_only_discrete_columns(estimator):
    rng = np.random.default_rng(7)
    X = rng.normal(size=(200, 3))
    u = X @ np.array([2, 1, 2]) / 3
    y = np.round(u + np.sin(u) + 0.2 * rng.normal(size=len(u)))
    fit = estimator(y, X > 0)
    assert (fit.beta > 0).all()
    assert "discrete" in said(fit, exceptions.IdentificationWarning)
    assert not said(estimator(y, X), exceptions.IdentificationWarning)


def test_half_the_rows_are_below_a_median_without_noise():
    X = np.random.default_rng(0).normal(size=(1000, 3))
    assert real_scores.share_below(profile(np.exp(X @ B), X)) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("tau", [0.01, 0.05, 0.5, 0.95, 0.99])
@pytest.mark.parametrize(("noise", "heteroscedastic"), [("normal", False), ("exponential", False), ("t3", True)])
def test_the_share_of_rows_below_the_fit_is_tau(tau, noise, heteroscedastic):
    sample = pysiqr.datasets.simulate("monotone", 5000, noise=noise, heteroscedastic=heteroscedastic)
    share = real_scores.share_below(profile(sample.y, sample.X, tau))
    assert abs(real_scores.standard_errors_from_level(share, tau, len(sample.y))) < 2


def test_an_extreme_quantile_at_an_isolated_end_of_the_index():
    # The days after a crash are alone at one end of the index, and the market rose on them.
    returns = 100 * np.log(load("datasets", "EuStockMarkets").DAX).diff()
    days = pd.DataFrame(
        {"today": returns, "yesterday": returns.shift(), "volatility": returns.rolling(5).std().shift()}
    )
    fit = quietly(pysiqr.lqr_index, "today ~ yesterday + volatility", days.tail(750), tau=0.01)
    assert fit.yhat.max() < -1


def test_many_rows_are_not_called_few():
    assert not said(fit_quantile("CPS1988", 0.9), exceptions.StandardErrorWarning)


@pytest.mark.parametrize("other", [{"h": 3.0}, {"beta_initial": [1, 0.5, 0.5]}])
def test_the_bootstrap_of_the_idc_paper_refits_the_same_estimator(base, other):
    fit = partial(idc_paper, base.y, base.X, beta_initial=[1, 2, 2], h=1.0, se_method="bootstrap", n_boot=20, seed=1)
    # The seed fixes the resamples, so only replicates that use the argument can change the errors.
    assert not np.allclose(fit(**other).se, fit().se, rtol=0.01)


@pytest.mark.parametrize("start", [None, [1, 2, 2]])
def test_the_idc_paper_refuses_a_vanishing_bandwidth(base, start):
    with pytest.raises(ValueError, match=r"\bh\b"):
        idc_paper(base.y, base.X, h=1e-300, beta_initial=start)


@pytest.fixture
def mixed():
    """Return data with a curved link, on which the slope times β is far from the change in the prediction."""
    rng, n = np.random.default_rng(0), 300
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "dummy": rng.binomial(1, 0.2, n),
            "flag": rng.random(n) < 0.7,
            "g": rng.choice(list("abc"), n, p=[0.6, 0.25, 0.15]),
        }
    )
    u = data.x + 1.5 * data.dummy - data.flag + data.g.map({"a": 0.0, "b": 1.0, "c": -1.5})
    return data.assign(y=np.exp(u / 2) + 0.1 * rng.normal(size=n))


MIXED_FORMULA = "y ~ x + dummy + flag + g"
# For each discrete column of the design: its column in the data, the baseline and the level.
CONTRASTS = {"dummy": ("dummy", 0, 1), "flagTRUE": ("flag", False, True), "gb": ("g", "a", "b"), "gc": ("g", "a", "c")}


def assert_effects_are_changes(effects, data):
    """Compare with a sound fit's predictions. The errors are about 0.015."""
    changes = [average_change(idc_ls(MIXED_FORMULA, data), data, *contrast) for contrast in CONTRASTS.values()]
    assert_allclose(effects[list(CONTRASTS)], changes, atol=0.05)


def test_the_effect_of_a_level_is_the_average_change_in_the_prediction(estimator, mixed):
    fit = estimator(MIXED_FORMULA, mixed)
    assert_effects_are_changes(fit.marginal_effects(), mixed)


def test_the_effect_of_a_dummy_without_a_formula(estimator, mixed):
    X = mixed[["x", "dummy"]]
    effects = estimator(mixed.y.to_numpy(), X.to_numpy()).marginal_effects()
    assert_allclose(effects, estimator("y ~ x + dummy", mixed).marginal_effects(), rtol=0.1)


def test_the_effect_of_a_level_at_several_quantiles(mixed):
    fits = profile(MIXED_FORMULA, mixed, [0.25, 0.75])
    for _, effects in fits.marginal_effects().iterrows():
        assert_effects_are_changes(effects, mixed)


def test_the_effect_of_a_level_on_dask(mixed):
    fit = idc_ls(MIXED_FORMULA, dd.from_pandas(mixed, npartitions=3))
    assert_effects_are_changes(fit.marginal_effects(), mixed)


@pytest.mark.parametrize(("function", "is_median"), [(idc_ls, False), (profile, True)])
def test_with_few_rows_a_column_the_link_does_not_sort_the_noise(function, is_median):
    rng, n = np.random.default_rng(0), 1000
    X = rng.normal(size=(2 * n, 300))
    u = X[:, :5].sum(axis=1) / 2
    y, truth, A = (
        (u + np.sin(u) + rng.normal(size=2 * n))[:n],
        (u + np.sin(u))[n:],
        np.column_stack([np.ones(2 * n), X]),
    )
    line = A[n:] @ (lp_quantile(A[:n], y, 0.5) if is_median else np.linalg.lstsq(A[:n], y, rcond=None)[0])
    ours = quietly(quietly(function, y, X[:n]).predict, X[n:])
    assert np.mean((ours - truth) ** 2) < 1.05 * np.mean((line - truth) ** 2)
