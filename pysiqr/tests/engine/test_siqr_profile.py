"""Small versions of the simulation studies of ``siqr`` beyond R's algorithm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.datasets import simulate
from pysiqr.exceptions import DirectionWarning, StandardErrorWarning
from pysiqr.tests.support import ESTIMATORS, error, said

profile = ESTIMATORS["siqr-profile"]


@pytest.mark.parametrize("tau", [0.5, 0.9])
@pytest.mark.parametrize("design", ["sine_bump", "setting3", "square", "oscillating"])
def test_finds_the_right_basin(design, tau):
    samples = [simulate(design, 400, seed=seed) for seed in range(10)]
    assert max(error(profile(s.y, s.X, tau=tau).beta, s.beta) for s in samples) < 0.2


@pytest.mark.parametrize("seed", [102, 104, 112, 157, 178])
def test_a_quiet_end_of_the_index_does_not_flatten_the_link(seed):
    sample = simulate("oscillating", 400, seed=seed)
    assert error(profile(sample.y, sample.X, tau=0.9).beta, sample.beta) < 0.05


def test_method_r_warns_exactly_when_it_misses_the_basin():
    fits = [(ESTIMATORS["siqr-r"](s.y, s.X), s) for s in (simulate("sine_bump", 200, seed=seed) for seed in range(15))]
    missed = [error(fit.beta, s.beta) > 0.2 for fit, s in fits]
    assert any(missed)
    assert [bool(said(fit, DirectionWarning)) for fit, _ in fits] == missed


def test_an_index_that_moves_only_the_spread():
    sample = simulate("monotone", 2000, seed=1)
    y = np.exp(sample.X @ sample.beta / 2) * np.random.default_rng(0).normal(size=2000)
    fit = profile(y, sample.X, tau=0.9)
    assert error(fit.beta, sample.beta) < 0.2
    assert fit.warnings == ()


def test_error_is_near_the_asymptotic_bound():
    samples = [simulate("monotone", 2000, seed=seed) for seed in range(40)]
    squared = np.mean([error(profile(s.y, s.X).beta, s.beta) ** 2 for s in samples])
    mean_square_slope = 1.5 + 2 * np.exp(-0.5) + np.exp(-2) / 2  # E(1 + cos u)²
    assert np.sqrt(squared / (2 * (np.pi / 2) * 0.25 / mean_square_slope / 2000)) < 1.2


@pytest.mark.parametrize(
    ("name", "se_method", "runs"),
    [
        ("siqr-profile", "sandwich", 60),
        ("siqr-profile", "bootstrap", 6),
        ("siqr-r", "bootstrap", 4),
        ("siqr-paper", "bootstrap", 4),
    ],
)
def test_standard_errors_match_the_sampling_error(name, se_method, runs):
    samples = [simulate("monotone", 250, seed=seed) for seed in range(60)]
    true_se = np.sqrt(np.mean([error(ESTIMATORS[name](s.y, s.X).beta, s.beta) ** 2 for s in samples]))
    fits = [ESTIMATORS[name](s.y, s.X, se_method=se_method, n_boot=25, seed=1) for s in samples[:runs]]
    assert 0.8 < np.mean([np.linalg.norm(fit.se) for fit in fits]) / true_se < 1.4


def test_the_sandwich_is_not_too_wide_in_the_tails():
    samples = [simulate("monotone", 800, heteroscedastic=True, seed=seed) for seed in range(80)]
    fits = [profile(s.y, s.X, tau=0.95, se_method="sandwich") for s in samples]
    assert 0.85 < np.std([(fit.beta - samples[0].beta) / fit.se for fit in fits]) < 1.15


def test_sandwich_names_the_bootstrap_in_the_tails():
    sample = simulate("monotone", 800)
    assert "bootstrap" in said(profile(sample.y, sample.X, tau=0.01, se_method="sandwich"), StandardErrorWarning)
    assert not said(profile(sample.y, sample.X, tau=0.05, se_method="sandwich"), StandardErrorWarning)


@pytest.mark.parametrize("record", [lambda y: np.maximum(y, 0), lambda y: np.round(y).clip(-2, 2)])
def test_rows_that_sit_on_a_mass_point_do_not_shrink_the_errors(record):
    fits = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(3000, 3))
        fits.append(profile(record(X @ [1, 0.5, 0.3] + rng.normal(size=3000) / 2), X))
    assert not any(fit.warnings for fit in fits)
    spread = np.linalg.norm(np.std([fit.beta for fit in fits], axis=0))
    assert 0.75 < np.mean([np.linalg.norm(fit.se) for fit in fits]) / spread < 1.5


@pytest.mark.parametrize(("n", "p"), [(100_000, 10), (5000, 50)])
def test_large_problems(n, p):
    sample = simulate("square", n, p=p, noise="t3")
    fit = pysiqr.siqr(sample.y, sample.X, tau=0.75, method="profile", se_method="sandwich")
    assert 0.4 < np.sqrt(np.mean(((fit.beta - sample.beta) / fit.se) ** 2)) < 1.7
    assert np.mean(fit.residuals < 0) == pytest.approx(0.75, abs=0.02)
    order = np.argsort(sample.y)
    assert_allclose((profile(sample.y[order], sample.X[order], tau=0.75).beta - fit.beta) / fit.se, 0, atol=0.25)


@pytest.mark.parametrize("name", ["siqr-profile", "lqr_index", "idc_ls-profile", "niwcqr-profile"])
def test_many_tied_rows_and_a_level_that_the_pilot_misses(name):
    sample = simulate("monotone", 70_000, seed=2)
    rare = np.isin(np.arange(70_000), np.arange(12) * 5003 + 7)
    y = np.round(3 * (sample.link(sample.X @ sample.beta + rare) + 0.3 * np.random.default_rng(0).normal(size=70_000)))
    fit = ESTIMATORS[name](y, np.column_stack([sample.X, rare]))
    assert_allclose(fit.beta / np.linalg.norm(fit.beta[:3]), [*sample.beta, 1], rtol=0.3)
    assert error(fit.beta[:3] / np.linalg.norm(fit.beta[:3]), sample.beta) < 0.01


def test_paper_weights_fit_boston_better_than_rs():
    formula, boston = "medv ~ rm + log(tax) + ptratio + log(lstat)", pysiqr.datasets.load_boston()
    in_r = pysiqr.siqr(formula, boston, tau=0.25, method="r")
    assert pysiqr.siqr(formula, boston, tau=0.25, h=in_r.h, method="paper").MSAE < in_r.MSAE - 0.02


def test_a_link_that_passes_over_the_peaks_is_not_kept():
    sample = simulate("oscillating", 2000, seed=293)  # from the linear fit, the descent stops 10° off
    assert error(profile(sample.y, sample.X, tau=0.9).beta, sample.beta) < 0.03
