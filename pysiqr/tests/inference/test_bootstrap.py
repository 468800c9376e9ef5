"""Replicates that step together give the errors of replicates that each descend to their minimum."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr.tests import internals
from pysiqr.tests.support import quietly

BOOTSTRAP = {"method": "profile", "se_method": "bootstrap", "n_boot": 40, "seed": 1}


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 2500
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=[*"abct"])
    eta = np.tanh(frame.a + frame.b / 2) + np.sin(frame.t) * (1 + frame.c / 2)
    return frame.assign(
        y=eta + np.exp(frame.a / 3) * rng.normal(size=n) / 2,
        count=rng.poisson(np.exp(eta / 2)),
        g=pd.Categorical(rng.integers(120, size=n)),
        w=rng.uniform(5, 20, n),
    )


@pytest.mark.parametrize(
    ("function", "formula", "options"),
    [
        (pysiqr.siqr, "y ~ a + b + c", {"tau": 0.8}),
        (pysiqr.niwcqr, "y ~ a + b + c", {}),
        (pysiqr.siqr, "y ~ a + b + c", {"sample_weight": "w", "cluster": "g"}),
        (pysiqr.idc_ls, "y ~ index(a + b) + c + s(t) + s(t, by = c)", {}),
        (pysiqr.idc_ls, "y ~ index(a + b) + g", {}),
        (pysiqr.idc_ls, "count ~ index(a + b) + s(t)", {"family": "poisson"}),
    ],
)
def test_errors_are_those_of_separate_refits(frame, function, formula, options, monkeypatch):
    fit = partial(quietly, function, formula, frame, **BOOTSTRAP, **options)
    together = fit()
    internals.refit_replicates_alone(monkeypatch)
    assert_allclose(together.se, fit().se, rtol=0.03)


def test_threads_change_no_replicate(frame, monkeypatch):
    monkeypatch.setattr("pysiqr._inference.bootstrap._GROUP_THREAD_ROWS", 0)
    one, two = (quietly(pysiqr.siqr, "y ~ a + b + c", frame, **BOOTSTRAP, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_array_equal(one.se, two.se)
