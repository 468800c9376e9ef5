"""With few rows for each column, a free direction can sort the noise to suit a wavy link."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.datasets import simulate
from pysiqr.tests.few_rows_designs import NOISES, draw, error_over_the_line
from pysiqr.tests.support import error, quietly

median = partial(quietly, pysiqr.siqr, method="profile")


@pytest.mark.parametrize("slope", [0.0, 0.5])
@pytest.mark.parametrize("noise", NOISES)
def test_where_the_truth_is_a_line_the_fit_predicts_about_as_well_as_one(noise, slope):
    assert error_over_the_line(median, lambda u: slope * u, noise, 300, 30) < 1.3  # a free link has up to 4


@pytest.mark.parametrize("link", [np.square, lambda u: np.sin(2 * u) * 2, lambda u: np.exp(0.7 * u)])
def test_true_bends_stay(link):
    assert error_over_the_line(median, link, "normal", 400, 20, samples=3) < 0.65


def test_a_true_smooth_term_lends_an_index_no_bends():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 30))).add_prefix("x")
    formula, t = f"y ~ index({' + '.join(data)}) + s(t)", rng.uniform(-2, 2, 400)
    df = median(formula, data.assign(t=t, y=2 * np.cos(2 * t) + data.x0 / 2 + rng.standard_cauchy(400))).terms.df
    assert df["index"] < 4 < df["s(t)"]


def test_keeping_up_with_the_line_adds_no_bends():
    y, X, _, _ = draw(lambda u: u / 2, "lognormal", 1000, 200, 1)
    fit = median(y, X)
    assert fit.terms.df.iloc[0] < 4
    assert fit.loss < 1.01 * fit.linear_loss


def test_all_rows_may_show_bends_that_could_be_chance_in_the_sample():
    y, X, new, truth = draw(lambda u: u / 25 + u**2 / 50, "lognormal", 400_000, 30, 0)
    ours, line = (np.abs(quietly(fit.predict, new) - truth).mean() for fit in (median(y, X), pysiqr.rq(y, X)))
    assert ours < 0.7 * line


@pytest.mark.parametrize("seed", [4, 7])  # of twelve, the two whose sample misleads
def test_an_index_that_only_all_rows_show_is_tuned_on_them(seed):
    y, X, new, truth = draw(lambda u: u / 12 + u**2 / 25, "normal", 600_000, 30, seed)
    fit = pysiqr.idc_ls(y, X, sample_weight=np.exp(1.3 * np.random.default_rng(seed).normal(size=len(y))))
    assert np.abs(quietly(fit.predict, new) - truth).mean() < 0.017  # the other ten have 0.010 to 0.016


def test_the_bends_that_show_along_the_linear_direction_stay():
    mean = partial(quietly, pysiqr.idc_ls)
    assert error_over_the_line(mean, lambda u: 1.5 * np.tanh(2 * u), "normal", 1000, 200, samples=3) < 0.75


def test_outliers_do_not_lead_the_default_away_from_the_linear_direction():
    samples = [simulate("zhu", 500, p=50, noise="cauchy", heteroscedastic=True, seed=seed) for seed in range(6)]
    default, paper = (
        np.mean([error(quietly(pysiqr.lqr_index, s.y, s.X, method=method).beta, s.beta) for s in samples])
        for method in ("auto", "paper")
    )
    assert default < 1.05 * paper


def test_the_verdict_ignores_units_and_order():
    y, X, _, _ = draw(lambda u: u / 2, "cauchy", 300, 30, 0)
    plain, recoded = median(y, X), median(1000 * y[::-1], X[::-1, ::-1] * np.arange(1, 31))
    assert plain.terms.df.iloc[0] < 4
    assert_allclose(recoded.yhat[::-1] / 1000, plain.yhat, atol=1e-5)


# With three indices one sample in six still follows the noise, so the mean needs many samples.
@pytest.mark.parametrize(("count", "samples"), [(2, 6), (3, 100)])
def test_further_indices_have_the_same_safeguard(count, samples):
    fitter = partial(median, n_indices=count)
    assert error_over_the_line(fitter, lambda u: u / 2, "normal", 300, 30, samples) < 1.4  # or over 2


def test_a_true_second_index_stays_on_few_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1300, 30))
    truth = X[:, :3].sum(axis=1) ** 2 / 3 + 2 * np.sin(X[:, 3] - X[:, 4])
    y = truth[:300] + rng.normal(size=300)
    one, two = (np.abs(quietly(median(y, X[:300], n_indices=k).predict, X) - truth)[300:].mean() for k in (1, 2))
    assert two < 0.6 * one
