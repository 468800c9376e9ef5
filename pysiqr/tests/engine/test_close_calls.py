"""Fits on which the data say little, or everything: competing minima, weak controls, and no noise."""

import numpy as np
import pandas as pd
import pytest

import pysiqr
from pysiqr.exceptions import WeakIndexWarning
from pysiqr.tests.real_models import load
from pysiqr.tests.support import quietly, said


@pytest.mark.parametrize(
    ("source", "formula", "n"),
    [
        (("AER", "CPS1988"), "log(wage) ~ education + experience + ethnicity + smsa", 4000),
        (("carData", "SLID"), "log(wages) ~ education + age + sex", 1000),
    ],
)
def test_intervals_span_two_minima_that_compete(source, formula, n):
    data = load(*source).dropna()
    fits = [quietly(pysiqr.idc_ls, formula, data.sample(n, replace=True, random_state=k)) for k in range(100, 130)]
    betas, errors = (np.array([getattr(fit, name)["education"] for fit in fits]) for name in ("beta", "se"))
    assert betas.max() > 10 * betas.min()
    assert np.mean(np.abs(betas - np.median(betas)) < 1.96 * errors) >= 0.9


def test_a_lone_minimum_keeps_its_errors():
    fits = []
    for rng in map(np.random.default_rng, range(60)):
        X = np.column_stack([rng.normal(size=(500, 2)), rng.integers(2, size=500)])
        fits.append(quietly(pysiqr.idc_ls, 2 * np.tanh(X @ [0.7, 0.5, 0.5]) + rng.normal(size=500) / 2, X))
    spread = np.std([fit.beta for fit in fits], axis=0)
    assert np.all(np.max([fit.se for fit in fits], axis=0) < 1.8 * spread)


@pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.idc_ls])
def test_a_treatment_among_weak_controls_is_not_put_in_doubt(function):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 13))).add_prefix("x").rename(columns={"x12": "y"})
    data["treated"] = np.arange(400) % 2
    noise = quietly(function, "y ~ .", data)
    assert "effects()" in said(noise, WeakIndexWarning)
    assert not function("y ~ treated", data).warnings
    fit = function("y ~ .", data.assign(y=data.y + 0.4 * data.treated))
    assert not fit.warnings
    assert fit.effects().estimate["treated"] == pytest.approx(0.4, abs=0.25)


@pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.idc_ls])
def test_the_choice_of_indices_stops_once_nothing_is_left(function):
    X = np.random.default_rng(0).uniform(-1.7, 1.7, (10_000, 5))
    y = X[:, 0] * X[:, 1] + np.sin(X[:, 2])
    fit = quietly(function, y, X, n_indices="auto")
    assert len(fit.betas) == 3  # a product is the difference of two squares
    assert fit.terms.df.max() < 30
    assert np.abs(fit.residuals).mean() < 0.005 * y.std()
    assert not said(fit, pysiqr.exceptions.ConvergenceWarning)


def test_a_treatment_that_moves_a_median_off_zero_does_not_cut_the_index():
    for rng in map(np.random.default_rng, range(10)):
        X = np.column_stack([rng.integers(2, size=3000), rng.normal(size=3000)])
        y = rng.lognormal(size=3000) * (rng.random(3000) < 0.3 + 0.6 * X[:, 0])
        assert not quietly(pysiqr.siqr, y, X, method="profile").warnings
