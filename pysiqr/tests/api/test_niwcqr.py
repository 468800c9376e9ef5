import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pysiqr
from pysiqr.datasets import simulate
from pysiqr.exceptions import DirectionWarning
from pysiqr.tests.support import ESTIMATORS, degrees, error, said

paper, profile = ESTIMATORS["niwcqr-paper"], ESTIMATORS["niwcqr-profile"]
LEVELS = np.arange(1, 10) / 10


def test_vine_fit_with_discrete_data(base):
    fit = paper(np.round(base.y), np.column_stack([base.X, base.rng.integers(2, size=100)]), copula="dvine")
    assert degrees(fit.beta, np.array([1, 2, 2, 0]) / 3) < 12


def test_without_the_extra_the_error_says_how_to_install(base, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvinecopulib", None)
    with pytest.raises(ImportError, match="pip install pyvinecopulib"):
        pysiqr.niwcqr(base.y, base.X, copula="dvine")


@pytest.mark.parametrize(("options", "expected"), [({"K": 1}, [1]), ({"K": 4, "weights": "equal"}, [0.25] * 4)])
def test_niqr_and_nicqr(base, options, expected):
    fit = pysiqr.niwcqr(base.y, base.X, **options)
    assert_allclose([fit.weights, fit.link_weights], [expected, expected])
    assert_allclose(fit.levels * (fit.K + 1), np.arange(fit.K) + 1)
    assert degrees(fit.beta, np.array([1, 2, 2]) / 3) < 4


@pytest.mark.parametrize("method", ["paper", "profile"])
@pytest.mark.parametrize(
    ("options", "centre"),
    [
        ({}, np.exp(0.5)),  # the mean
        ({"K": 1}, 1.0),  # the median
        ({"weights": "equal"}, stats.lognorm.ppf(LEVELS, 1).mean()),
        ({"K": 2}, stats.lognorm.ppf(2 / 3, 1)),  # the mean lies beyond both quantiles
    ],
)
def test_what_the_link_estimates_under_skewed_noise(method, options, centre):
    rng = np.random.default_rng(0)
    x, noise = rng.random(3000), rng.permutation(stats.lognorm.ppf((np.arange(3000) + 0.5) / 3000, 1))
    fit = paper(3 * x + noise, x, method=method, se_method=None, check_link=False, **options)
    assert np.mean(fit.yhat - 3 * x) == pytest.approx(centre, abs=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_the_link_stays_near_the_data_when_most_y_are_zero(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=3000)
    y = np.maximum((x > 0) + 0.2 * np.exp(x / 2) * rng.normal(size=3000) - 0.93, 0)
    fit = profile(y, x)
    assert np.abs(fit.link_weights).sum() <= 3
    assert np.abs(fit.residuals).mean() < np.abs(y - y.mean()).mean()


def test_warns_on_the_papers_model_where_profile_succeeds():
    samples = [simulate("yang", 200, seed=seed) for seed in range(12)]
    assert sum('method="profile"' in said(paper(s.y, s.X), DirectionWarning) for s in samples) >= 11
    assert not said(paper(samples[0].y, samples[0].X, check_link=False), DirectionWarning)
    assert np.mean([error(profile(s.y, s.X).beta, s.beta) for s in samples]) < 0.1


def test_is_quiet_on_monotone_links():
    samples = [simulate(design, 200, seed=seed) for design in ("monotone", "exponential") for seed in range(10)]
    assert sum(bool(said(paper(s.y, s.X), DirectionWarning)) for s in samples) <= 2


def test_profile_beats_least_squares_on_heavy_tails_and_is_covered():
    samples = [simulate("monotone", 400, noise="t3", seed=seed) for seed in range(40)]
    fits = [profile(s.y, s.X) for s in samples]
    ours = np.mean([error(fit.beta, s.beta) for fit, s in zip(fits, samples, strict=True)])
    assert ours < 0.9 * np.mean([error(ESTIMATORS["idc_ls-profile"](s.y, s.X).beta, s.beta) for s in samples])
    assert 0.75 < np.std([(fit.beta - samples[0].beta) / fit.se for fit in fits]) < 1.25


def test_the_papers_errors_are_widened_to_cover_the_copulas_bias():
    samples = [simulate("yang", 200, seed=seed) for seed in range(6)]
    fits = [(paper(s.y, s.X), s.beta) for s in samples]
    assert np.mean([np.abs(fit.beta * np.sign(fit.beta @ beta) - beta) <= 1.96 * fit.se for fit, beta in fits]) > 0.9
