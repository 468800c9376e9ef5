"""A quantile sees only on which side of the fit a far y lies."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import quietly

CASES = {
    "line": (pysiqr.siqr, "y ~ a + b + c", "a + b + e"),
    "second start": (partial(pysiqr.siqr, tau=0.8), "y ~ a + b + c", "(a + b)**2 + e"),
    "terms": (pysiqr.siqr, "y ~ index(a + b) + s(c)", "2 * sin(a + b) + c**2 + e / 3"),
    "zeros": (pysiqr.siqr, "y ~ a + b + c", "a + b + e + abs(a + b + e)"),
    "composite": (pysiqr.niwcqr, "y ~ a + b + c", "a + b + e"),
    "selected": (partial(pysiqr.siqr, select=True), "y ~ a + b + c", "a + b + e"),
    "bootstrap": (partial(pysiqr.siqr, se_method="bootstrap"), "y ~ a + b + c", "a + b + e"),
}


def _seeded(function, formula, data):
    pysiqr.set_seed(1)
    return function(formula, data)


def _frame(truth, n=1500):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 4)), columns=list("abce"))
    return data.assign(y=data.eval(truth, engine="python"))


@pytest.mark.parametrize("absurd", [[1e7], [1e12], [1e5, 1e12, 1e12]], ids=str)
@pytest.mark.parametrize("case", CASES)
def test_absurd_responses_leave_the_clean_fit(case, absurd):
    function, formula, truth = CASES[case]
    data = _frame(truth)
    spoilt, rows = data.copy(), data.index[data.e > 2][: len(absurd)]
    spoilt.loc[rows, "y"] = absurd
    clean, fit = (_seeded(function, formula, each) for each in (data, spoilt))
    assert not fit.warnings
    assert np.abs(fit.beta - clean.beta).max() < 0.2 * clean.se.max()
    assert_allclose(fit.se, clean.se, rtol=0.15, atol=1e-12)
    ours, theirs = (each.predict(data[:50], interval="confidence").to_numpy() for each in (fit, clean))
    assert_allclose(ours, theirs, atol=np.ptp(theirs, axis=1).mean() / 5)
    effects, expected = fit.effects(), clean.effects()
    assert (np.abs(effects.estimate - expected.estimate) < 0.3 * expected.se).all()
    assert_allclose(effects.se, expected.se, rtol=0.1)


def test_a_fill_value_among_many_rows():
    data = _frame("a + b + e", 150_000)
    clean = pysiqr.siqr("y ~ a + b + c", data)
    fit = pysiqr.siqr("y ~ a + b + c", data.assign(y=data.y.mask(data.index == 7, -1e36)))
    assert (np.abs(fit.beta - clean.beta) < 0.5 * clean.se).all()
    assert_allclose(fit.se, clean.se, rtol=0.1)


@pytest.mark.parametrize("size", [1e3, 1e6])
@pytest.mark.parametrize("formula", ["y ~ a + b + g", "y ~ index(a + b) + g"])
def test_a_rare_group_of_huge_values_is_fitted(formula, size):
    data = _frame("a + b + e").assign(g=lambda d: 1 * (d.index < 30), y=lambda d: d.y + size * d.g)
    errors = np.abs(quietly(pysiqr.siqr, formula, data).yhat - data.y + data.e)
    assert errors.groupby(data.g).mean().max() < 1
