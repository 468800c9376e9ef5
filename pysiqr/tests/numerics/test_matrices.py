"""A compact matrix does what the array does, and so do the solvers that make use of its zeros."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pysiqr._numerics import matrices, positive_definite
from pysiqr._numerics.linear_quantile import composite_quantile, near_composite_quantile
from pysiqr._numerics.matrices import CompactMatrix, compacted
from pysiqr._numerics.moments import Moments


def dummies(rng, n=700, levels=150, offset=0.0):
    """Return a factor, two numbers, and a second factor times a number."""
    first, second = np.eye(levels)[np.arange(n) % levels, 1:], np.eye(9)[rng.integers(9, size=n), 1:]
    return np.column_stack([first, offset + rng.normal(size=(n, 2)), second * rng.normal(size=(n, 1))])


def test_only_wide_matrices_of_mostly_zeros_are_compacted():
    rng = np.random.default_rng(0)
    assert compacted(dummies(rng)).stored_a_row == 4
    for X in (dummies(rng, levels=20), rng.normal(size=(700, 150)), np.vstack([dummies(rng), np.ones(159)])):
        assert compacted(X) is X


@settings(max_examples=15)
@given(st.integers(0, 2**31))
def test_products_and_indexes(seed):
    rng = np.random.default_rng(seed)
    X = dummies(rng)
    own, (n, p) = compacted(X), X.shape
    rows, columns = rng.integers(n, size=50), np.sort(rng.choice(p, 130, replace=False))
    for key in (3, rows, slice(5, 40), np.s_[:, 4], np.s_[:, 150], np.s_[:, columns], np.s_[rows, 7], np.s_[2, 3]):
        assert_array_equal(np.asarray(own[key]), X[key])
    assert isinstance(own[:, columns], CompactMatrix)
    assert_array_equal(np.asarray(own.T[columns]), X.T[columns])
    assert_array_equal(np.asarray(matrices.rows_of(own, rows)), X[rows])
    assert_array_equal(np.asarray(matrices.with_values(own, columns, 2.0)), matrices.with_values(X, columns, 2.0))
    assert_array_equal(matrices.ranges(own), np.ptp(X, axis=0))

    centre, scale, f, groups = rng.normal(size=p), rng.uniform(1, 2, p), rng.normal(size=n), rng.integers(30, size=n)
    assert_allclose(matrices.project(own, scale, centre), (X - centre) @ scale)
    more, vectors, square = rng.normal(size=(3, n)), rng.normal(size=(30, p + 4)), np.cov(rng.normal(size=(p + 4, 9)))
    found = []
    for matrix in (X, own):
        design = matrices.stacked([more, matrices.standardised_columns(matrix, centre, scale) * f])
        sums = np.zeros((30, p + 6))
        matrices.add_by_group(design, f, groups, sums, 1)
        products = design @ f, design @ more.T, vectors @ design, vectors[0] @ design, design * f @ design.T
        others = matrices.quadratic_forms(design, square), matrices.paired(design, vectors, groups)
        found.append([*products, *others, matrices.gram(design, f), sums])
    for dense, compact in zip(*found, strict=True):
        assert_allclose(compact, dense, atol=1e-8)


@pytest.mark.parametrize("counted", [False, True])
def test_moments_survive_a_large_offset(counted):
    rng = np.random.default_rng(1)
    X, y = dummies(rng, offset=1e9), rng.normal(size=700)
    counts = rng.integers(1, 4, 700) if counted else np.ones(700, dtype=int)
    moments, both = Moments.of(compacted(X), y, 1.0 * counts if counted else None), np.column_stack([X, y])
    assert moments.n == counts.sum()
    assert_allclose(moments.scatter / (moments.n - 1), np.cov(both.T, fweights=counts), atol=1e-7)
    assert_array_equal([moments.low, moments.high], [both.min(axis=0), both.max(axis=0)])
    whitened = (X - moments.mean[:-1]) @ moments.whitening()
    assert_allclose(np.cov(whitened.T, fweights=counts), np.eye(159), atol=1e-6)


def test_a_dependence_among_many_columns_is_found():
    X = dummies(rng := np.random.default_rng(2))
    assert Moments.of(X, X[:, 0]).dependences().shape[1] == 0
    X[:, 150] = X[:, 149] + X[:, 3]
    (null,) = Moments.of(X, rng.normal(size=700)).dependences().T
    assert_array_equal(np.flatnonzero(np.abs(null) > 1e-6), [3, 149, 150])


def test_a_factors_block_is_eliminated():
    X = np.column_stack([np.ones(900), dummies(rng := np.random.default_rng(3), 900, 250)])
    matrix, right = X.T @ X, rng.normal(size=(X.shape[1], 3))
    assert np.count_nonzero(positive_definite._eliminated(matrix, 0.0)[0]) == 249
    for each in (right, right[:, 0]):
        assert_allclose(positive_definite.solve(matrix, each), np.linalg.solve(matrix, each), atol=1e-7)


@pytest.mark.parametrize("levels", [[0.9], [0.25, 0.5, 0.75]])
@pytest.mark.parametrize("tied", [False, True])
def test_the_interior_point_has_the_simplexs_loss(levels, tied):
    X, levels = dummies(rng := np.random.default_rng(4), 500, 110), np.array(levels)
    y, weights, shares = X[:, 109] + rng.standard_t(2, 500), rng.uniform(0.5, 2, 500), rng.uniform(0.5, 1, len(levels))
    y = np.round(y).clip(0) if tied else y

    def loss(theta):
        e = y - theta[: len(levels), None] - X @ theta[len(levels) :]
        return shares @ (e * (levels[:, None] - (e < 0))) @ weights

    exact = loss(composite_quantile(X, y, levels, weights, shares))
    for columns in (X.T, compacted(X).T):
        assert loss(near_composite_quantile(columns, y, levels, weights, shares)) == pytest.approx(exact, rel=2e-6)


def test_rows_are_grouped_as_numpy_groups_them():
    rng = np.random.default_rng(0)
    X, y = rng.integers(3, size=(2000, 5)) * [1, 1e-9, 1e9, 0, 1] + [0, 0, 0, 7, 1e6], rng.integers(2, size=2000)
    ours = matrices.row_groups(X, y)
    theirs = np.unique(np.column_stack([X, y]), axis=0, return_inverse=True)[1].ravel()
    assert len({*zip(ours, theirs, strict=True)}) == ours.max() + 1 == theirs.max() + 1
