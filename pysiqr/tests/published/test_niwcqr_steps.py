"""The steps of Yang and Jiang's estimator that no result shows, against known distributions and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from pysiqr._engine.losses.composite import optimal_weights
from pysiqr._published.copula import dvine_quantiles, gaussian_quantiles
from pysiqr._published.niwcqr import SmoothedQuantiles, link_weights

LEVELS = np.arange(1, 10) / 10


@pytest.mark.parametrize("stage", [gaussian_quantiles, lambda *arguments: dvine_quantiles(*arguments)[0]])
def test_copula_quantiles_of_a_gaussian_model(stage):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 3)) @ [[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1]]
    mean = X @ [0.5, -1, 0.8]
    quantiles = stage(np.exp(X), mean + rng.normal(size=3000), LEVELS)
    assert np.abs(quantiles - mean[:, None] - stats.norm.ppf(LEVELS)).mean() < 0.07


def test_vine_orders_columns_by_their_effect():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 4))
    assert dvine_quantiles(X, X @ [0.5, 0, 2, 1] + 0.5 * rng.normal(size=500), LEVELS)[1][:3] == [2, 3, 0]


def test_gradient_of_the_objective(base):
    problem = SmoothedQuantiles(base.X, base.y, gaussian_quantiles(base.X, base.y, LEVELS), LEVELS)
    point, weights = np.array([0.5, 0.5, 0.7]), np.arange(9) / 36
    numeric = optimize.approx_fprime(point, lambda b: problem.objective(b, weights, 0.05)[0], 1e-7)
    assert_allclose(problem.objective(point, weights, 0.05)[1], numeric, atol=1e-5)


def test_weights_follow_the_noise():
    grid = (np.arange(200_000) + 0.5) / 200_000
    assert_allclose(optimal_weights(stats.logistic.ppf(grid), LEVELS), 1 / 9, atol=0.01)
    assert optimal_weights(stats.laplace.ppf(grid), LEVELS).argmax() == 4
    skewed = stats.chi2.ppf(grid, 3) - 3
    assert optimal_weights(stats.cauchy.ppf(grid), LEVELS)[0] == 0  # where (2.6) is negative
    v = link_weights(skewed, LEVELS)
    assert_allclose([v.sum(), v @ np.quantile(skewed, LEVELS)], [1, 0], atol=1e-4)


def test_link_weights_on_nearly_tied_residuals_still_give_the_mean():
    rng = np.random.default_rng(0)
    residuals = np.maximum(rng.normal(size=4000) - 0.5, 0) + 0.001 * rng.normal(size=4000)
    v = link_weights(residuals, LEVELS)
    assert v.min() >= 0
    assert_allclose([v.sum(), v @ np.quantile(residuals, LEVELS)], [1, residuals.mean()], rtol=1e-5)
