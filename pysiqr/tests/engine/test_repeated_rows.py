"""Copies of a row are no fresh evidence on the link's shape, but the rows of a table of counts are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.real_models import MODELS
from pysiqr.tests.support import quietly

every_loss = pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.idc_ls, pysiqr.niwcqr])


def profile(function, *data, **options):
    return quietly(function, *data, method="profile", **options)


@every_loss
@pytest.mark.parametrize("select", [False, True])
def test_whole_survey_weights_give_the_fit_of_sampling_weights(function, select):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(300, 10)), rng.integers(500, 3000, 300)
    y = 2 * np.tanh(X[:, :3].sum(axis=1) / 1.7) + 0.8 * rng.normal(size=300)
    sampled, counted = (
        profile(function, y, X, sample_weight=weights, weight_type=kind, select=select)
        for kind in ("sampling", "frequency")
    )
    assert_allclose(counted.yhat, sampled.yhat, atol=0.1)
    assert np.isfinite(counted.se).all()


@every_loss
def test_survey_weights_on_discrete_columns_leave_the_link_smooth(function):
    wages = MODELS["CPS1985"].load()
    weights = np.random.default_rng(0).integers(500, 3000, len(wages))
    sampled, counted = (
        profile(function, "log(wage) ~ education + age + gender", wages, sample_weight=weights, weight_type=kind)
        for kind in ("sampling", "frequency")
    )
    assert counted.terms.df.iloc[0] < sampled.terms.df.iloc[0] + 2


@every_loss
@pytest.mark.parametrize("formula", ["wage ~ education + experience + gender", "log(wage) ~ education + age + union"])
def test_data_stacked_on_themselves_give_the_same_fit_with_smaller_errors(function, formula):
    wages = MODELS["CPS1985"].load()
    once, twice = (profile(function, formula, pd.concat([wages] * k, ignore_index=True)) for k in (1, 2))
    assert_allclose(twice.yhat[: len(wages)], once.yhat, atol=0.1 * once.y.std())
    assert np.median(twice.se / once.se) == pytest.approx(0.5**0.5, rel=0.15)


@every_loss
def test_stacked_data_end_in_the_same_basin(function):
    wages, formula = MODELS["CPS1985"].load(), MODELS["CPS1985"].formula  # two basins are nearly as good
    once, twice = (profile(function, formula, pd.concat([wages] * k, ignore_index=True)) for k in (1, 2))
    assert_allclose(twice.yhat[: len(wages)], once.yhat, atol=0.1 * once.y.std())


def test_copies_count_once_beyond_the_sample_too():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 4))
    y = np.tanh(X.sum(axis=1) / 2) + 0.5 * rng.normal(size=200)
    once, often = (profile(pysiqr.idc_ls, np.tile(y, k), np.tile(X, (k, 1))) for k in (1, 600))
    assert_allclose(often.yhat[:200], once.yhat, atol=0.1)


@pytest.mark.parametrize("values", [5, 8])
def test_a_table_of_counts_keeps_its_precision(values):
    grid, trials = np.linspace(-1, 1, values), 20_000
    cells = pd.DataFrame([(x, w) for x in grid for w in grid], columns=["x", "w"])
    chance = 0.5 + 0.3 * np.sin(3 * (cells.x + 0.6 * cells.w))
    ones = np.random.default_rng(0).binomial(trials, chance)
    table = pd.concat([cells.assign(y=1, n=ones), cells.assign(y=0, n=trials - ones)])
    fit = profile(pysiqr.idc_ls, "y ~ x + w", table, family="binomial", sample_weight="n", weight_type="frequency")
    assert np.std(quietly(fit.predict, cells) - chance) < 1.5 * 0.5 / trials**0.5  # a cell's own error is up to 0.5/√n
