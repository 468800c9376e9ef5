"""The exact solvers against scipy's LP. Minimisers can tie, so objectives are compared."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pysiqr
from pysiqr._numerics.linear_quantile import linear_quantile
from pysiqr._numerics.simplex import solve_vertex
from pysiqr._published.curves import local_composite, local_curve
from pysiqr._published.gauss_transform import GaussTransform
from pysiqr._published.pair_step import PairSolver, count_repeats
from pysiqr.exceptions import ExtrapolationWarning, SparseDataWarning
from pysiqr.tests.support import lp_quantile, quietly, total_check_loss

seeds = st.integers(0, 2**32 - 1)
taus = st.sampled_from([0.02, 0.1, 0.25, 0.5, 0.75, 0.9])
KINDS = ["plain", "tied y", "mostly zero", "zero up to rounding", "all discrete", "repeated rows", "exact", "cauchy"]
kinds = st.sampled_from(KINDS)


def problem(seed, n, p, kind):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    if kind == "all discrete":
        X = np.round(X)
    y = X.sum(axis=1) + (rng.standard_cauchy(n) if kind == "cauchy" else rng.normal(size=n) * (kind != "exact"))
    if kind in ("tied y", "all discrete"):
        y = np.round(y)
    if kind == "mostly zero":
        y *= rng.random(n) < 0.3
    if kind == "zero up to rounding":
        X, y = np.round(X), np.round(y) * (rng.random(n) < 0.4) + 1e-16 * rng.normal(size=n)
    rows = rng.integers(n, size=n) if kind == "repeated rows" else np.arange(n)
    return rng, X[rows], y[rows]


def assert_optimal(A, y, tau, theta, weights=None, tolerance=1e-9):
    w = np.ones(len(y)) if weights is None else weights
    best = total_check_loss(y - A @ lp_quantile(A, y, tau, weights), tau, w)
    assert total_check_loss(y - A @ theta, tau, w) <= best + tolerance * (w @ np.abs(y) + 1e-3)


@given(seeds, st.integers(8, 80), st.integers(1, 5), taus, kinds, st.booleans())
def test_linear(seed, n, p, tau, kind, weighted):
    rng, X, y = problem(seed, n, p, kind)
    A = np.column_stack([np.ones(n), X])
    weights = rng.exponential(size=n) ** 4 * (rng.random(n) > 0.1) if weighted else None
    assert_optimal(A, y, tau, linear_quantile(A, y, tau, weights), weights)


@given(seeds, taus, kinds, st.integers(-9, 9))
def test_linear_badly_scaled(seed, tau, kind, power):
    rng, X, y = problem(seed, 60, 3, kind)
    A, units = np.column_stack([np.ones(60), X]), 10.0 ** rng.integers(-9, 10, 4)
    assert_optimal(A, y, tau, linear_quantile(A * units, y * 10.0**power, tau) * units / 10.0**power)


@given(seeds, taus, kinds, st.sampled_from([1e-3, 1e-6, 1e-8]))
def test_linear_nearly_singular(seed, tau, kind, gap):
    _, X, y = problem(seed, 60, 3, kind)
    A, mixing = np.column_stack([np.ones(60), X]), np.eye(4)
    mixing[2:, 3] = 1, gap  # the same column space, which the oracle sees well conditioned
    assert_optimal(A, y, tau, mixing @ linear_quantile(A @ mixing, y, tau), tolerance=1e-6)


@given(seeds, taus, kinds)
def test_linear_exactly_singular(seed, tau, kind):
    _, X, y = problem(seed, 40, 2, kind)
    A = np.column_stack([np.ones(40), X, X.sum(axis=1), np.zeros(40)])
    assert_optimal(A, y, tau, linear_quantile(A, y, tau))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tau", [0.02, 0.5])
def test_linear_with_screening(kind, tau):
    _, X, y = problem(1, 4000, 3, kind)
    X[:, 2] *= np.arange(4000) % 1000 == 1  # a rare column, which the first sample misses
    assert_optimal(
        np.column_stack([np.ones(4000), X]), y, tau, quietly(pysiqr.rq, y, X, tau, se_method=None).coefficients
    )


def test_linear_on_many_rows_meets_the_optimality_conditions():
    _, X, y = problem(2, 200_000, 6, "cauchy")
    A = np.column_stack([np.ones(len(y)), X])
    residuals = y - A @ quietly(pysiqr.rq, y, X, 0.8, se_method=None).coefficients
    basis = np.abs(residuals) < 1e-10
    duals = np.linalg.solve(A[basis].T, -(0.8 - (residuals[~basis] < 0)) @ A[~basis])
    assert np.all((duals >= -0.2) & (duals <= 0.8))


@given(seeds, st.integers(12, 120), taus, kinds, st.sampled_from([0.2, 0.6, 5.0]))
def test_local_fits(seed, n, tau, kind, h):
    rng, X, y = problem(seed, n, 1, kind)
    link = local_curve(X[:, 0], y, tau, h)
    for j in rng.integers(n, size=3):
        gap = link.knots - link.knots[j]
        theta = np.array([link.values[j], link.slopes[j]])
        assert_optimal(
            np.column_stack([np.ones(n), gap]), link.y, tau, theta, np.exp(-((gap / link.widths[j]) ** 2) / 2)
        )


@given(
    seeds,
    st.integers(12, 24),
    st.integers(1, 3),
    taus,
    kinds,
    st.sampled_from([60, 10_000]),
    st.booleans(),
    st.booleans(),
)
def test_step_over_all_pairs(seed, n, p, tau, kind, capacity, r_weights, repeated):
    rng, X, y = problem(seed, n, p, kind)
    if repeated:  # whole rows, and rows of X with another y
        again = rng.integers(n, size=10)
        X, y, n = np.vstack([X, X[again]]), np.concatenate([y, y[again[:5]], y[:5]]), n + 10
    beta = rng.uniform(0.2, 1, p)
    link = local_curve(X @ beta, y, tau, 0.8)
    X, u = X[link.order], link.knots
    widths = 0.8 / np.maximum(np.abs(link.slopes), 1e-9) if r_weights else np.full(n, 0.8)
    solver = PairSolver(y, p, tau)
    solver.capacity = capacity  # a small one forces screening
    step = solver.solve(X, link.y, u, link.values, link.slopes, widths, np.ones(n), count_repeats(X, link.y))
    i, j = np.indices((n, n)).reshape(2, -1)
    weights = np.exp(-(((u[i] - u[j]) / widths[j]) ** 2) / 2)
    assert_optimal(link.slopes[j, None] * (X[i] - X[j]), link.y[i] - link.values[j], tau, beta + step.change, weights)
    assert step.neighbours == pytest.approx(weights.sum() / n - 1, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_step_keeps_few_pairs_when_rows_repeat(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    X = rng.integers(2, size=(2000, 3))
    y = np.maximum(X @ [1, 2, 2.3] + rng.normal(size=2000) - 3.5, 0)
    sizes = []

    def watched(columns, *rest):
        sizes.append(columns.shape[1])
        return solve_vertex(columns, *rest)

    monkeypatch.setattr("pysiqr._published.pair_step.solve_vertex", watched)
    quietly(pysiqr.siqr, y, X, 0.9, maxiter=5)
    assert max(sizes) < 25 * len(y)


@given(seeds, kinds, st.sampled_from([1, 3, 9]))
def test_local_composite(seed, kind, K):
    _, X, y = problem(seed, 30, 1, kind)
    u, levels = X[:, 0], np.arange(1, K + 1) / (K + 1)
    A = np.column_stack([np.repeat(np.eye(K), 30, axis=0), np.tile(u - 0.1, K)])
    weights = np.tile(np.exp(-((u - 0.1) ** 2) / 2), K)
    assert_optimal(A, np.tile(y, K), np.repeat(levels, 30), local_composite(u, y, levels, 0.1, 1.0), weights)


@given(seeds, st.sampled_from([1e-5, 0.05, 3.0]))
def test_gauss_transform_matches_direct_sums(seed, h):
    rng = np.random.default_rng(seed)
    u, values = rng.standard_t(2, 50), np.column_stack([rng.normal(size=50), np.ones(50)])
    weights = np.exp(-((np.subtract.outer(u, u) / h) ** 2) / 2)
    transform = GaussTransform(u, h)
    ((part, rows),) = transform.parts()
    total, mass = transform.at(transform.of(values), part)
    assert_allclose(total / mass, (weights @ values[:, 0] / weights.sum(axis=1))[rows], atol=1e-9)


def test_lprq0(base):
    fit = pysiqr.lprq0(base.u, base.y, 0.4, 0.3, 0.25)
    gap = base.u - 0.25
    expected = lp_quantile(np.column_stack([np.ones(100), gap]), base.y, 0.3, np.exp(-((gap / 0.4) ** 2) / 2))
    assert_allclose([fit.x0, fit.fv, fit["dv"]], [0.25, *expected], atol=1e-8)
    assert pysiqr.lprq0(base.u, base.y, 0.4, 0.3, [1.0, 0.25]).fv[1] == pytest.approx(fit.fv)


def test_lprq0_far_from_the_data_warns(base):
    with pytest.warns(SparseDataWarning), pytest.warns(ExtrapolationWarning):
        pysiqr.lprq0(base.u, base.y, 0.1, 0.5, 50)
    assert np.isfinite(quietly(pysiqr.lprq0, base.u, base.y, 0.1, 0.5, 50).fv)
