"""Each shortcut for speed against the plain computation that it stands for."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr._engine.fitting import all_rows, data, driver, model_choice, tuning
from pysiqr._engine.fitting.all_rows import sum_scores
from pysiqr._engine.fitting.candidate import Spread
from pysiqr._engine.fitting.descent import sum_batch
from pysiqr._engine.fitting.starts import StartSearch, explained_by_steps
from pysiqr._engine.fitting.tuning import Stop
from pysiqr._engine.losses import Composite, Quantile, SquaredError
from pysiqr._engine.rows import Rows, WhitenedRows, nested_ids
from pysiqr._engine.structure import Structure
from pysiqr._inference import bootstrap
from pysiqr._inference.dependence import Clustered, Independent, Serial, Stratified
from pysiqr._numerics import linear_quantile
from pysiqr._numerics.links import may_wind
from pysiqr._numerics.moments import Moments
from pysiqr._numerics.rstream import RStream
from pysiqr._numerics.spline import SplineBasis
from pysiqr._published.curves import local_curve
from pysiqr._published.gauss_transform import GaussTransform
from pysiqr._published.local_quantile import local_quantiles
from pysiqr.datasets import simulate
from pysiqr.tests import internals
from pysiqr.tests.classical_designs import panel
from pysiqr.tests.support import lp_quantile, quietly, total_check_loss


def prepared(X, y, structure=None, weights=None):
    rows = Rows(X, y, weights)
    return data.Data.of(rows, rows.moments(), structure or Structure.one_index(X.shape[1])), rows


@settings(max_examples=40)
@given(st.integers(0, 999), st.sampled_from([0.05, 0.5, 0.8]), st.sampled_from([0.1, 0.5, 3.0]), st.booleans())
def test_local_fits_in_one_sweep_are_those_made_alone(seed, tau, h, tied):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=300).round(2 if tied else 15)
    link = local_curve(u, np.sin(2 * u) + rng.standard_t(3, 300), tau, h)
    alone = [local_quantiles(link.knots, link.y, tau, link.knots[[j]], link.widths[[j]])[0][0] for j in range(300)]
    assert_allclose(link.values, alone, atol=1e-9)


@pytest.mark.parametrize("n", [1, 506, 512, 40_000, 2**31 - 1])
def test_sampling_follows_numpys_twister(n):
    stream, plain = RStream(7), RStream(7)
    assert_array_equal(stream.runif(5), plain.runif(5))
    bits, expected = (n - 1).bit_length(), []
    while len(expected) < 1500:
        candidate = 0
        for _ in range(bits // 16 + 1):
            candidate = candidate << 16 | int(plain.runif(1)[0] * 2**16)
        expected += [candidate % 2**bits] * (candidate % 2**bits < n)
    assert_array_equal([*stream.sample(n, 701), *stream.sample(n, 799)], expected)
    assert_array_equal(stream.runif(700), plain.runif(700))


@pytest.mark.parametrize("noise", ["normal", "fanned", "tied"])
def test_screened_composite_regression_is_exact(noise, monkeypatch):
    rng, levels = np.random.default_rng(0), np.array([0.25, 0.5, 0.75])
    z = rng.uniform(-4, 4, 1200)
    y = z + rng.normal(size=1200) * (np.exp(z / 2) if noise == "fanned" else 1)
    y, weights = y.round() if noise == "tied" else y, np.exp(-z * z / 2)
    if noise == "normal":
        monkeypatch.delattr(linear_quantile, "linear_quantile")  # so that it cannot fall back
    A = np.column_stack([np.tile(np.eye(3), (1200, 1)), z.repeat(3)])
    y3, taus, w3 = y.repeat(3), np.tile(levels, 1200), weights.repeat(3)
    ours, theirs = linear_quantile.composite_quantile(z[:, None], y, levels, weights), lp_quantile(A, y3, taus, w3)
    assert total_check_loss(y3 - A @ ours, taus, w3) <= total_check_loss(y3 - A @ theirs, taus, w3) * (1 + 1e-10)


def test_gauss_transform_of_many_rows_and_its_slope():
    rng = np.random.default_rng(0)
    u, values, h = rng.normal(size=5000), rng.normal(size=(5000, 2)), 0.1
    values[:, 1], transform = 1.0, GaussTransform(u, h)
    smoother = transform.of(values)
    for part, rows in transform.parts():
        gaps = (u[rows[::50], None] - u) / h
        weights = np.exp(-(gaps**2) / 2)
        sums, slopes = (transform.at(each, part)[:, ::50] for each in (smoother, transform.derivatives(smoother)))
        assert_allclose(sums[0] / sums[1], weights @ values[:, 0] / weights.sum(axis=1), atol=1e-9)
        assert_allclose(slopes[0] / sums[1], -gaps / h * weights @ values[:, 0] / weights.sum(axis=1), atol=1e-6)


@pytest.mark.parametrize("family", [SquaredError(), Quantile.at(0.3), Composite.at(np.array([0.3, 0.7]), True)])
@pytest.mark.parametrize("structure", [Structure.one_index(5), Structure(((0, 3),), (1,), (2, 4))])
def test_pass_over_raw_rows_gives_the_sums_of_the_standardised_ones(family, structure):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50_000, 5)) * [1, 2, 1e-4, 1e4, 1] + [0, 1e6, 0, 5, -3]
    y, weights = np.sin(X[:, 0]) + X[:, 4] + rng.normal(size=50_000), rng.uniform(1, 3, 50_000)
    first, _ = prepared(X[:400], y[:400], structure, weights[:400])  # so that later rows lie beyond the knots
    fit, rows = driver.solve(first, family, stop=Stop(2)).fit, Rows(X, y, weights)
    spread = Spread(0, fit.model.splines[0].alpha, (-2.0, 2.0), np.array([0.0, 0.3, 0.1]), 1.0)
    plain = sum_batch(fit.model, fit.loss, data.with_spread(first.scaling.batch(rows), spread))
    quick = sum_scores(
        fit.model, fit.loss, first.scaling, spread, [np.array([99, 99])] * len(fit.model.splines), rows
    )  # no row is inner
    for name in ("value", "score", "hessian", "score_variance", "curvature", "low", "high"):
        assert_allclose(getattr(quick, name), getattr(plain, name), rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(("n", "q"), [(300, 80), (300, 5), (2500, 5), (2500, 6), (2500, 7)])  # NumPy, and the kernel
def test_moments_of_few_and_many_columns(n, q):
    X = np.random.default_rng(0).normal(size=(n, q)) + 1e6
    moments = Moments.of(X[:, :-1], X[:, -1])
    assert_allclose(moments.scatter / (n - 1), np.cov(X.T), atol=1e-9)
    assert_allclose([moments.mean, moments.low, moments.high], [X.mean(0), X.min(0), X.max(0)], rtol=1e-14)


@pytest.mark.parametrize("design", ["monotone", "square"])
def test_steps_without_a_new_hessian_end_at_the_same_fit(design, monkeypatch):
    sample = simulate(design, 2000, p=110)
    quick = pysiqr.siqr(sample.y, sample.X, method="profile", se_method="sandwich")
    internals.sum_every_hessian(monkeypatch)
    plain = pysiqr.siqr(sample.y, sample.X, method="profile")
    assert np.abs((quick.beta - plain.beta) / quick.se).max() < 0.2


def test_bracket_of_the_linear_loss_agrees_with_the_exact_one(monkeypatch):
    sample = simulate("monotone", 600, p=110)
    batch = prepared(sample.X, sample.y)[0].sample
    linear = driver.fit_linear(batch, range(110), Quantile.at(0.5))
    exact = driver.exact_linear(linear).plain_loss
    monkeypatch.delattr(driver, "exact_linear")
    verdicts = [
        driver.LinearRival(linear).beats(SimpleNamespace(plain_loss=share * exact)) for share in (0.9, 1.0, 1.03, 1.2)
    ]
    assert verdicts == [False, False, True, True]


def test_search_is_spared_only_where_there_is_nothing_to_find():
    def search(sample):
        return StartSearch(WhitenedRows.of(Rows(sample.X, sample.y)))

    monotone, square = simulate("monotone", 500, p=6), simulate("square", 500)
    slope = search(monotone).plain_slope()
    assert slope @ monotone.beta / np.linalg.norm(slope) > 0.99
    assert search(square).plain_slope() is None
    assert not search(square).is_near_best(square.beta + 0.25 * np.eye(10)[0])
    for sample in (monotone, replace(monotone, y=np.exp(3 * monotone.y))):
        assert search(sample).is_near_best(sample.beta)
        assert not search(sample).is_near_best(sample.beta + 0.25 * np.eye(len(sample.beta))[-1])


@pytest.mark.parametrize("n", [12_000, 140_000])  # threads take the levels, or the blocks
def test_threads_change_no_level(n):
    sample = simulate("monotone", n)
    fit = partial(pysiqr.siqr, sample.y, sample.X, [0.3, 0.7], method="profile", se_method="sandwich")
    assert_array_equal(fit(n_jobs=2).to_frame(), fit(n_jobs=1).to_frame())


def test_a_spline_whose_coefficients_cannot_wind_turns_at_most_once():
    rng, spared = np.random.default_rng(0), 0
    points = SplineBasis(np.array([0.0, 0.2, 1.0])).at(np.linspace(-0.5, 1.5, 400))
    for coefficients in rng.normal(size=(300, 5)):
        if not may_wind(coefficients):
            spared += 1
            assert np.count_nonzero(np.diff(points.curve(coefficients)[1] > 0)) <= 1
    assert 30 < spared < 150


def test_step_functions_along_many_directions():
    rng = np.random.default_rng(0)
    directions, columns, y = rng.normal(size=(50, 3)), rng.normal(size=(3, 200)), rng.normal(size=200)
    bins = np.digitize(directions @ columns, np.linspace(-2.5, 2.5, 8)[1:-1])
    plain = [sum(y[own == b].sum() ** 2 / np.sum(own == b) for b in set(own)) for own in bins]
    assert_allclose(explained_by_steps(directions, columns, y, 7), plain)


def test_a_wide_linear_fit_that_keeps_its_hessian_ends_at_the_same_minimum(monkeypatch):
    sample = simulate("monotone", 900, p=110)
    rows, loss = prepared(sample.X, sample.y)[0], Quantile.at(0.3)
    batch = rows.sample
    quick = driver.fit_linear(batch, range(110), loss)
    internals.sum_every_hessian(monkeypatch)
    plain = driver.fit_linear(batch, range(110), loss)
    step = quick.model.step_to(plain.model)
    assert quick.converged
    assert step @ plain.sums().hessian @ step < 0.5**2 * plain.dispersion  # in standard errors, of all together


@pytest.mark.parametrize("loss", [SquaredError(), Quantile.at(0.3)])
def test_a_rough_round_takes_a_wide_index_most_of_the_way(loss):
    sample = simulate("monotone", 3000, p=110)
    rows = prepared(sample.X, sample.y)[0]
    linear = driver.fit_linear(rows.sample, range(110), loss)
    line = model_choice.straight_links(rows, linear)
    rough = tuning.rough_first_round(line)
    plain, ours = tuning.refine(line), tuning.refine(rough)
    assert rough.plain_loss - plain.plain_loss < 0.1 * (line.plain_loss - plain.plain_loss)
    assert ours.plain_loss == pytest.approx(plain.plain_loss, rel=0.002)
    assert ours.iterations < plain.iterations


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "dependence", [Independent(), Clustered(), Serial(3), Stratified(np.arange(4), np.full(4, 10))]
)
def test_merged_copies_have_the_totals_of_the_resample(dependence, weighted):
    rng, n = np.random.default_rng(0), 240
    ids, clusters = np.unique(nested_ids(np.arange(n) // 60, np.arange(n) // 6), return_inverse=True)
    weights = rng.uniform(1, 3, n) if weighted else None
    rows = Rows(rng.normal(size=(n, 2)), rng.normal(size=n), weights, False, clusters, ids)

    def totals(block):
        return (np.ones(len(block)) if block.weights is None else block.weights) * block.y @ block.X, True

    plain = bootstrap.Bootstrap(list(range(20)), 1, dependence.resample)
    merged = plain.of_weights(rows, lambda weights: weights * rows.y @ rows.X)
    assert_allclose(merged, plain.run(rows, totals, 2, ())[0])


@pytest.mark.parametrize("rare", [1, 2, 150])
def test_a_few_rows_settle_only_the_resamples_that_are_sound(rare):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4)) * [1, 1e5, 1, 1] + [0, 0, 1e3, 0]
    X[rare:, 3] = X[rare:, 0] - X[rare:, 2]  # only a few rows keep the columns apart
    rows = Rows(X, rng.normal(size=300))
    is_degenerate = bootstrap._Degeneracy.of(rows, range(4))
    for drawn in rng.integers(300, size=(30, 300)):
        assert is_degenerate(rows.take(drawn)) == (drawn.min() >= rare)


@pytest.mark.parametrize(("tau", "cluster"), [(None, "unit"), (None, "year"), (0.5, "unit")])
def test_a_typical_draw_of_units_gives_the_fit_of_every_hessian(tau, cluster, monkeypatch):
    function = partial(pysiqr.siqr, tau=tau) if tau else pysiqr.idc_ls
    fit = partial(function, "y ~ index(a + b) + z | unit", panel(1500, 30), cluster=cluster)
    monkeypatch.setattr(data, "SAMPLE_ROWS", 8000)
    monkeypatch.setattr(data, "_DRAW_ROWS", 20_000)
    verdicts = internals.record_typical_draws(monkeypatch)
    quick = fit()
    monkeypatch.setattr(data, "TYPICAL", 0.0)
    plain = fit()
    assert (verdicts[0], verdicts[-1]) == (True, False)
    assert_allclose(
        [*(quick.beta - plain.beta) / plain.se, *(quick.linear - plain.linear) / plain.linear_se], 0, atol=0.2
    )
    assert_allclose([*quick.se, *quick.linear_se], [*plain.se, *plain.linear_se], rtol=0.05)


def test_a_draw_is_not_typical_of_a_dummy_that_changes_in_few_units(small_draw, monkeypatch):
    rows = panel(2500, 8)
    rows = rows.assign(z=1.0 * np.where(rows.unit < 3, rows.year > 3, rows.unit % 2))
    verdicts = internals.record_typical_draws(monkeypatch)
    quietly(pysiqr.idc_ls, "y ~ index(a + b) + z | unit", rows)
    assert set(verdicts) == {False}


def test_the_bound_on_leverages_misses_no_outlier():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(2200, 110)), rng.normal(size=2200)
    assert len(StartSearch(WhitenedRows.of(Rows(X, y))).pilot) == 2200
    X[:, 1] = X[:, 0] + 0.01 * X[:, 1]
    X[7, 1] += 0.5  # an ordinary value in each column, but far from their common line
    assert len(StartSearch(WhitenedRows.of(Rows(X, y))).pilot) == 2199


@pytest.mark.parametrize(("tau", "most"), [(0.3, 0.6), (None, 0.03)])
def test_many_rows_end_near_the_minimum_for_a_small_and_quiet_group(tau, most, monkeypatch):
    rng, n = np.random.default_rng(0), 130_000
    (a, b, c, e), z = rng.normal(size=(n, 4)).T, 1.0 * (rng.random(n) < 0.03)
    y = (u := (a + b) / 1.4) + np.sin(u) + z + e * np.where(z, 0.03, 1)
    function = partial(pysiqr.siqr, tau=tau, se_method="sandwich") if tau else pysiqr.idc_ls
    fit = partial(function, y, np.column_stack([a, b, c]), Z=z, maxiter=60)
    usual = fit()
    monkeypatch.setattr(all_rows, "tolerances_for_many_rows", lambda model: (0.01, 0.01))
    exact = fit()
    assert (abs(usual.linear - exact.linear) < most * exact.linear_se).all()
