import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pysiqr
from pysiqr.datasets import simulate
from pysiqr.exceptions import BandwidthWarning, DirectionWarning
from pysiqr.tests.support import ESTIMATORS, error, lp_quantile, quietly, said

lqr_index = ESTIMATORS["lqr_index"]


def test_both_steps_against_the_lp(base):
    fit = pysiqr.lqr_index(base.y, base.X, tau=0.3, bandwidth="dpill")
    linear = lp_quantile(np.column_stack([np.ones(100), base.X]), base.y, 0.3)
    assert_allclose(fit.rqfit.coefficients, linear, atol=1e-9)
    assert_allclose(fit.beta, linear[1:] / np.linalg.norm(linear[1:]), atol=1e-9)
    for j in (0, 50):
        gap = fit.index - fit.index[j]
        local = lp_quantile(np.column_stack([np.ones(100), gap]), base.y, 0.3, np.exp(-((gap / fit.h) ** 2) / 2))
        assert fit.yhat[j] == pytest.approx(local[0], abs=1e-8)


def test_lists_share_the_medians_direction(base):
    median, upper = (pysiqr.lqr_index(base.y, base.X, tau).beta for tau in (0.5, 0.8))
    assert error(median, upper) > 1e-3
    assert_array_equal(pysiqr.lqr_index(base.y, base.X, [0.2, 0.8]).beta, [median, median])
    assert_array_equal(pysiqr.lqr_index(base.y, base.X, [0.2, 0.8], share_direction=False)[0.8].beta, upper)


def test_plain_interval_is_the_pair_of_quantiles(base):
    fits = pysiqr.lqr_index(base.y, base.X, [0.1, 0.9])
    assert_allclose(fits.predict_interval(base.X, 0.8, calibrate=False), fits.yhat)
    assert_array_equal(lqr_index(base.y, base.X, tau=0.7).predict_interval(base.X), fits.predict_interval())


@pytest.mark.parametrize(("noise", "heteroscedastic"), [("normal", False), ("cauchy", False), ("normal", True)])
def test_calibrated_intervals_cover_new_rows(noise, heteroscedastic):
    new = simulate("zhu", 3000, noise=noise, heteroscedastic=heteroscedastic, seed=999)
    shares = []
    for seed in range(20):
        sample = simulate("zhu", 500, noise=noise, heteroscedastic=heteroscedastic, seed=seed)
        interval = quietly(lqr_index(sample.y, sample.X).predict_interval, new.X, 0.9)
        assert (interval.lower <= interval.upper).all()
        shares.append(np.mean((interval.lower <= new.y) & (new.y <= interval.upper)))
    assert np.mean(shares) == pytest.approx(0.9, abs=0.015)


def test_the_papers_table_1():
    samples = [simulate("zhu", 500, seed=seed) for seed in range(60)]
    assert np.mean([error(lqr_index(s.y, s.X).beta, s.beta) ** 2 for s in samples]) < 1.15 * 0.140


@pytest.mark.parametrize("se_method", ["bootstrap", "residual_bootstrap", "sandwich"])
def test_standard_errors_on_a_linear_model(se_method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 3))
    fit = pysiqr.lqr_index(2 * X[:, 0] + rng.normal(size=3000), X, se_method=se_method, seed=1)
    assert_allclose(fit.se[1:], np.sqrt(np.pi / 2 / 3000) / 2, rtol=0.25)


@pytest.mark.parametrize(("design", "warned"), [("square", 10), ("monotone", 0), ("exponential", 0)])
def test_warns_when_the_linear_direction_fails(design, warned):
    fits = [lqr_index(s.y, s.X) for s in (simulate(design, 300, seed=seed) for seed in range(10))]
    assert sum('siqr(method="profile")' in said(fit, DirectionWarning) for fit in fits) == warned


@pytest.mark.parametrize(("tau", "heteroscedastic"), [(0.1, False), (0.9, False), (0.1, True)])
def test_the_bandwidth_from_the_residuals_own_quantile(tau, heteroscedastic):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.5, 1.5, 4000)
    y = np.sin(2 * x) + 0.3 * np.exp(x * heteroscedastic) * (rng.exponential(size=4000) - 1)
    from_residuals, normal = (lqr_index(y, x, tau, bandwidth=rule).h for rule in ("residual", "dpill"))
    # The two rules differ by a factor of 1.19 at τ = 0.1, and hardly at all at 0.9.
    expected = (stats.norm.pdf(stats.norm.ppf(tau)) / stats.norm.pdf(stats.expon.ppf(tau) - 1)) ** 0.4
    assert from_residuals / normal == pytest.approx(expected, rel=0.04)
    assert lqr_index(5 + 100 * y, x / 10, tau, bandwidth="residual").h == pytest.approx(from_residuals / 10, rel=1e-6)


def test_the_residual_bandwidth_falls_back_without_noise(base):
    assert "cross-validated" in said(lqr_index(base.u, base.X, bandwidth="residual"), BandwidthWarning)
