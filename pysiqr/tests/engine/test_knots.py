"""A curve across a stretch without rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysiqr
from pysiqr.tests.support import quietly

CURVES = {"logarithm": np.log1p, "saturating": lambda x: 6 * x / (x + 8), "falling": lambda x: -(x**0.3)}


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([0, 0.5, 1, 3, 10, 20, 100, 1000, 5000]), min_size=4, max_size=7, unique=True),
    st.sampled_from(list(CURVES)),
    st.sampled_from([pysiqr.idc_ls, pysiqr.siqr]),
    st.sampled_from(["y ~ s(x)", "y ~ x"]),
    st.sampled_from([0.0, 0.01]),
)
def test_between_doses_the_curve_lies_between_their_means(doses, curve, function, formula, jitter):
    rng, doses = np.random.default_rng(0), np.sort(doses)
    x = doses.repeat(40) * (1 + jitter * rng.normal(size=40 * len(doses)))
    frame = pd.DataFrame({"x": x, "y": CURVES[curve](x) + 0.2 * rng.normal(size=len(x))})
    fit, means = quietly(function, formula, frame, method="profile"), CURVES[curve](doses)
    for share in (0.25, 0.5, 0.75):
        between = fit.predict(pd.DataFrame({"x": doses[:-1] + share * np.diff(doses)})).to_numpy()
        assert (between > np.minimum(means[:-1], means[1:]) - 0.3).all()
        assert (between < np.maximum(means[:-1], means[1:]) + 0.3).all()


def test_a_wave_is_not_continued_through_a_gap():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(0, 1, 200), rng.uniform(4, 5, 200))
    fit = pysiqr.idc_ls(np.sin(5 * x) + 0.2 * rng.normal(size=400), x)
    assert np.std(fit.yhat - np.sin(5 * x)) < 0.07
    assert fit.link([1.75, 2.5, 3.25]) == pytest.approx(np.linspace(np.sin(5), np.sin(20), 5)[1:-1], abs=0.2)


@pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.idc_ls, pysiqr.niwcqr])
def test_a_fits_own_bandwidth_gives_it_again_on_a_wavy_link(function):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 2))
    y = np.sin(X @ [2, 1]) + 0.5 * rng.normal(size=1000)
    fit = function(y, X, method="profile")
    assert function(y, X, method="profile", h=fit.h).yhat == pytest.approx(fit.yhat, abs=0.02)
