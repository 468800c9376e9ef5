"""Sparse cross-products of dummies equal the dense ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pysiqr._numerics import products


@pytest.mark.parametrize("order", ["C", "F"])
def test_standardised_dummies_beside_other_columns(order):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.eye(200)[np.arange(900) % 200], rng.normal(size=(900, 3))])
    design = np.asarray(np.vstack([np.ones(900), ((X - X.mean(axis=0)) / X.std(axis=0)).T]), order=order)
    factors, matrix = rng.uniform(size=900), np.cov(rng.normal(size=(204, 300)))
    assert products._as_sparse(design) is not None
    assert_allclose(products.gram(design, factors), design * factors**2 @ design.T, atol=1e-9)
    assert_allclose(products.quadratic_forms(design, matrix), np.diag(design.T @ matrix @ design))
