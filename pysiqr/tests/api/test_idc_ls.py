import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr import idc_ls
from pysiqr.datasets import simulate
from pysiqr.exceptions import DirectionWarning, MethodWarning, NotAvailableError, ScalingWarning
from pysiqr.sklearn import IDCRegressor
from pysiqr.tests.real_models import load
from pysiqr.tests.support import ESTIMATORS, error, quietly, said

average = ESTIMATORS["idc_ls-average"]


def test_model_8_is_near_its_bound_and_covered():
    fits = [pysiqr.idc_ls(s.y, s.X, 50) for s in (simulate("jiang8", 10_000, seed=seed) for seed in range(40))]
    misses = np.array([fit.gamma - [1, 2, -1] for fit in fits])[:, 1:]
    assert np.linalg.norm(misses, axis=1).mean() < 0.008
    assert 0.8 < np.std(misses / np.array([fit.gamma_se[1:] for fit in fits])) < 1.25


def test_blocks_threads_and_order_do_not_matter():
    sample = simulate("jiang8", 10_000)
    fit = pysiqr.idc_ls(sample.y, sample.X, 10)
    assert_allclose(pysiqr.idc_ls(sample.y, sample.X, 100).beta, fit.beta, atol=1e-10)
    assert_array_equal(pysiqr.idc_ls(sample.y, sample.X, 10, n_jobs=2).cov, fit.cov)
    order = np.argsort(sample.y)
    by_y = pysiqr.idc_ls(sample.y[order], sample.X[order], 10)
    assert_allclose((by_y.beta - fit.beta) / fit.se, 0, atol=0.25)
    assert_allclose(by_y.se, fit.se, rtol=0.03)


def test_finds_the_basin_of_a_fast_oscillation():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.random((10_000, 3))
        y = 5 * np.cos(3 * np.pi * X @ [1, 2, -1]) + rng.normal(size=10_000)
        assert_allclose(pysiqr.idc_ls(y, X).gamma, [1, 2, -1], atol=0.02)


def test_a_negative_direction_keeps_its_link():
    sample = simulate("exponential", 5000)
    fit = pysiqr.idc_ls(sample.y, -sample.X)
    assert np.std(fit.yhat - sample.link(sample.X @ sample.beta)) < 0.03
    assert fit.link(0.0, derivative=True) == pytest.approx(-0.5, abs=0.05)


def test_memory_map(tmp_path):
    sample = simulate("jiang9", 300_000)
    np.save(tmp_path / "rows.npy", np.column_stack([sample.y, sample.X]).astype(np.float32))
    rows = np.load(tmp_path / "rows.npy", mmap_mode="r")
    fit = pysiqr.idc_ls(rows[:, 0], rows[:, 1:])
    assert_allclose((fit.beta - pysiqr.idc_ls(sample.y, sample.X).beta) / fit.se, 0, atol=0.05)
    assert_array_equal(fit.predict(rows[:, 1:]), fit.yhat)


def test_gamma_warns_when_the_first_coefficient_is_near_zero():
    sample = simulate("monotone", 2000, p=4)
    fit = pysiqr.idc_ls(sample.y, sample.X[:, ::-1])
    with pytest.warns(ScalingWarning, match="Use beta"):
        assert fit.gamma[0] == 1


def test_column_limit():
    sample = simulate("monotone", 3000, p=150)
    assert error(pysiqr.idc_ls(sample.y, sample.X).beta, sample.beta) < 0.1
    with pytest.raises(ValueError, match="at most 500 columns"):
        pysiqr.idc_ls(np.zeros(10), np.zeros((10, 501)))


def test_the_papers_update_is_equation_6(base):
    gamma = np.array([1, 1.5, 2.5])
    fit = quietly(pysiqr.idc_ls, base.y, base.X, method="paper", beta_initial=gamma, h=6, rounds=1)
    u, h1, h2 = base.X @ gamma, fit.h1, fit.h2

    def local_line(point, h):
        return np.polyfit(u - point, base.y, 1, w=np.sqrt(np.maximum(1 - ((u - point) / h) ** 2, 0)))

    values, slopes = np.array([(local_line(point, h1)[1], local_line(point, h2)[0]) for point in u]).T
    design = slopes[:, None] * base.X[:, 1:]
    expected = np.linalg.solve(design.T @ design, design.T @ (base.y - values + design @ gamma[1:]))
    assert_allclose(fit.gamma, [1, *expected], atol=1e-10)


def test_the_papers_bandwidths_and_rounds():
    sample = simulate("jiang9", 10_000)
    fit = quietly(pysiqr.idc_ls, sample.y, sample.X, 100, method="paper", beta_initial=[1, 2], h=0.2)
    pilot = 0.2 * 5**0.5 * 10_000 ** (1 / 5 - 1 / 4)
    assert_allclose([fit.h1, fit.h2, fit.iterations], [pilot / np.log(10_000), pilot * np.log(10_000) ** 2, 2])


def test_the_average_is_the_mean_of_the_blocks_own_fits():
    sample = simulate("jiang8", 901)
    fit = average(sample.y, sample.X, 3)
    alone = [average(sample.y[rows], sample.X[rows], 1).gamma for rows in np.split(np.arange(901), [300, 600])]
    assert np.ptp(alone, axis=0)[1:].min() > 1e-3
    assert_allclose(fit.gamma, np.mean(alone, axis=0), rtol=1e-12)
    assert_allclose((fit.gamma - [1, 2, -1])[1:] / fit.gamma_se[1:], 0, atol=3)
    assert np.std(fit.yhat - sample.link(sample.X @ sample.beta)) < 0.3
    assert "Method: average; 901 rows" in str(fit.summary())
    assert_array_equal(average(sample.y, sample.X, 3, n_jobs=2).beta, fit.beta)
    assert_array_equal(IDCRegressor(3, "average").fit(sample.X, sample.y).coef_, fit.beta)
    with pytest.raises(NotAvailableError, match='Only method="paper"'):
        _ = fit.h1


def test_the_averages_start_does_not_bind_it_and_its_h_serves_only_the_link():
    sample = simulate("jiang9", 600)
    fit = average(sample.y, sample.X, 2)
    assert_allclose(average(sample.y, sample.X, 2, beta_initial=[1, 1]).gamma, fit.gamma, atol=0.1)
    smoother = average(sample.y, sample.X, 2, h=5 * fit.h)
    assert_array_equal(smoother.beta, fit.beta)
    assert smoother.MSE > 1.1 * fit.MSE


def test_the_averages_bootstrap_agrees_with_its_sandwich():
    sample = simulate("jiang9", 400)
    fit = average(sample.y, sample.X, 2, se_method="bootstrap", n_boot=25, seed=1)
    assert 0.5 < fit.se[0] / average(sample.y, sample.X, 2).se[0] < 2


def test_the_average_warns_when_it_divides_by_a_coefficient_near_zero():
    sample = simulate("monotone", 1000, p=4)
    assert "clear effect first" in said(average(sample.y, sample.X[:, ::-1], 8), DirectionWarning)
    assert not average(sample.y, sample.X, 8).warnings


def test_the_average_refuses_a_block_that_cannot_estimate_a_coefficient(base):
    X = np.column_stack([base.X, np.arange(100) < 20])
    with pytest.raises(ValueError, match=r"Block 2 of 2 cannot estimate .* Shuffle the rows"):
        average(base.y, X, 2)


def test_the_averages_limit_is_on_a_block(base, monkeypatch):
    monkeypatch.setattr("pysiqr._published.idc.MAX_ROWS", 50)
    assert average(base.y, base.X, 2).n_obs == 100
    with pytest.raises(ValueError, match=r"50 in each; got 100\. Use more blocks"):
        average(base.y, base.X, 1)


def test_the_average_refuses_dask(base):
    import dask.array as da

    with pytest.raises(ValueError, match='method="average" needs all rows in one place'):
        average(da.from_array(base.y, 50), da.from_array(base.X, (50, 3)))


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_the_average_of_small_blocks_is_no_worse_than_the_line(seed):
    data = load("AER", "CPS1985").sample(frac=1, random_state=seed)
    fit = average("log(wage) ~ education + experience + gender + occupation", data, 2)
    assert "linear regression" in said(fit, MethodWarning)
    assert fit.loss < fit.linear_loss


def test_more_rounds_bring_the_papers_update_nearer():
    sample, given = (
        simulate("jiang8", 2000),
        {"method": "paper", "beta_initial": [1, 2.1, -1.05], "h": 0.05, "se_method": None},
    )
    fits = [quietly(idc_ls, sample.y, sample.X, rounds=rounds, **given) for rounds in (1, 30)]
    few, many = (np.linalg.norm(fit.gamma - [1, 2, -1]) for fit in fits)
    assert many < few / 2
    assert [fit.iterations for fit in fits] == [1, 30]
    for options in {"rounds": 3}, {"rounds": 0, "method": "paper"}:
        with pytest.raises(ValueError, match="rounds"):
            idc_ls(sample.y, sample.X, **options)


def test_the_papers_method_on_dask_is_that_in_memory():
    import dask.array as da

    sample = simulate("jiang8", 4000)
    chunks = (1500, 0, 2500)
    lazy = idc_ls(
        da.from_array(sample.y, (chunks,)), da.from_array(sample.X, (chunks, 3)), 20, method="paper", rounds=4
    )
    fit = idc_ls(sample.y, sample.X, 20, method="paper", rounds=4)
    assert np.abs(fit.gamma - idc_ls(sample.y, sample.X, 20, method="paper", rounds=1).gamma).max() > 2e-3
    assert_allclose(lazy.gamma, fit.gamma, atol=2e-4)
    assert_allclose(lazy.se, fit.se, rtol=0.02)
    assert np.std(lazy.yhat.compute() - fit.yhat) < 0.01  # the noise is 1
