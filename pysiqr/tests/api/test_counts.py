"""``lqr_index`` on rows that are counted or repeated."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import degrees

TRUE = np.array([2, 1]) / 5**0.5


def sixty(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 2))
    return X @ [1, 0.5] + 0.5 * rng.normal(size=60), X, rng.integers(1000, 3000, 60)


def counted(y, X, counts, **options):
    return pysiqr.lqr_index(y, X, sample_weight=counts, weight_type="frequency", **options)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("seed", range(3))
def test_copies_give_the_fit_of_the_rows_themselves(method, seed):
    y, X, counts = sixty(seed)
    fit = counted(y, X, counts, method=method, se_method="sandwich")
    weighted = pysiqr.lqr_index(y, X, sample_weight=counts, method=method, se_method="sandwich")
    assert fit.method == "paper"
    assert_allclose(fit.yhat, weighted.yhat, atol=1e-9)
    assert_allclose(fit.marginal_effects(), weighted.marginal_effects(), atol=0.05)
    assert_allclose(fit.se * np.sqrt(counts.mean()), weighted.se, rtol=0.5)  # the errors believe the counts
    assert_allclose(fit.predict_interval(X, 0.8), weighted.predict_interval(X, 0.8), atol=1e-9)


def test_large_counts_are_not_written_out():
    y, X, counts = sixty(0)
    expected = counted(y, X, counts)
    tracemalloc.start()
    fit = counted(y, X, 1000 * counts, se_method="sandwich")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7  # the 10⁸ rows would take gigabytes
    assert_allclose(fit.yhat, expected.yhat, atol=1e-9)


def test_a_stacked_table_is_the_table():
    y, X, _ = sixty(1)
    once, thrice = pysiqr.lqr_index(y, X), pysiqr.lqr_index(np.tile(y, 3), np.tile(X, (3, 1)))
    assert_allclose(thrice.beta, once.beta)
    assert thrice.h == pytest.approx(once.h)


def test_a_table_of_counts_keeps_its_precision():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 8, size=(20_000, 2)).astype(float)
    truth = 8 * np.tanh((X @ TRUE - 4.7) / 2)
    y = np.round(truth + rng.normal(size=len(X)))
    table, counts = np.unique(np.column_stack([y, X]), axis=0, return_counts=True)
    fit = counted(table[:, 0], table[:, 1:], counts)
    assert degrees(fit.beta, TRUE) < 3
    assert np.abs(fit.predict(X) - truth).mean() < 0.3  # a median of whole numbers is up to a half off
