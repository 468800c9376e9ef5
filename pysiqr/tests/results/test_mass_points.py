"""A quantile that sits on a value which many rows share is that value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr.tests.support import quietly


def profile(y, X, tau, **options):
    return quietly(pysiqr.siqr, y, X, tau, method="profile", **options)


def with_zeros(seed, n=4000):
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, 2))
    return (rng.uniform(size=n) > 0.6 - 0.35 * X[:, 0]) * rng.exponential(size=n), X


@pytest.mark.parametrize("seed", range(4))
def test_a_quantile_that_is_zero_in_every_row(seed):
    y, X = with_zeros(seed)
    fit = profile(y, X, 0.2)
    assert not fit.yhat.any()
    assert not quietly(fit.predict, 2 * X).any()
    assert not fit.marginal_effects().any()


def test_a_quantile_that_leaves_zero():
    y, X = with_zeros(0)
    fit = profile(y, X, 0.4)
    assert not fit.yhat[X[:, 0] < 0.4].any()
    assert fit.yhat[X[:, 0] > 0.8].all()
    largest, beyond = [], []
    for y, X in map(with_zeros, range(20)):
        errors = profile(y, X, 0.4).yhat - np.maximum(np.log((0.4 + 0.35 * X[:, 0]) / 0.6), 0)
        largest.append(np.abs(errors).max())
        beyond.append(errors[X[:, 0] > 0.8].mean())
    assert np.mean(largest) < 0.08
    assert abs(np.mean(beyond)) < 0.03  # a kernel that reaches the zeros gives −0.04


@pytest.mark.parametrize("shape", ["top-coded", "sticky"])
def test_masses_at_the_top_and_in_the_middle(shape, tmp_path):
    def observed(latent):
        return 7 + (np.minimum(latent, 0) if shape == "top-coded" else latent - latent.clip(-0.7, 0.7))

    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    u = X @ [0.8, 0.6]
    fit, on_it = profile(observed(u + 0.5 * rng.normal(size=2000)), X, 0.5), observed(u) == 7
    assert np.mean(fit.yhat[on_it] == 7) > 0.8
    assert np.abs(observed(u) - 7)[fit.yhat == 7].max() < 0.2
    assert np.abs(fit.yhat - observed(u)).mean() < 0.04
    assert_array_equal(fit.link(fit.index, derivative=True) == 0, fit.yhat == 7)
    fit.save(tmp_path / "fit", interval_levels=[])
    assert_array_equal(pysiqr.load(tmp_path / "fit").predict(X), fit.yhat)


def test_a_quantile_above_the_mass_is_left_alone():
    y, X = with_zeros(0)
    assert_allclose(profile(y, X, 0.8).yhat, np.log((0.4 + 0.35 * X[:, 0]) / 0.2), atol=0.15)
