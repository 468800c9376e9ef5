"""Beyond the data a link goes on in a line, as far as any bound of y."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr.exceptions import ExtrapolationWarning
from pysiqr.tests.support import quietly

pytestmark = pytest.mark.filterwarnings("ignore::pysiqr.exceptions.ExtrapolationWarning")
METHODS = {
    "profile": (pysiqr.siqr, {"method": "profile"}),
    "mean": (pysiqr.idc_ls, {}),
    "r": (pysiqr.siqr, {"method": "r"}),
    "lqr_index": (pysiqr.lqr_index, {}),
    "idc_paper": (pysiqr.idc_ls, {"method": "paper"}),
    "niwcqr": (pysiqr.niwcqr, {"method": "paper"}),
}
FAR = pd.DataFrame({"x": [-8.0, -5.0, 5.0, 8.0], "w": 0.0})


def linear_rows(n=1000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "w": rng.normal(size=n)})
    return data.assign(y=data.x + 0.5 * data.w + 0.5 * rng.normal(size=n))


def fitted(method, data, formula="y ~ x + w"):
    function, options = METHODS[method]
    return quietly(function, formula, data, **options)


def test_a_high_quantile_goes_past_the_largest_response():
    fit = pysiqr.siqr("y ~ x + w", linear_rows(), tau=0.95, method="profile")
    with pytest.warns(ExtrapolationWarning, match="4 of 4.*straight line"):
        assert_allclose(fit.predict(FAR), FAR.x + 0.5 * 1.645, atol=0.55)  # two standard errors of the line at 8


@pytest.mark.parametrize("method", METHODS)
def test_the_line_is_the_chord_over_the_outer_quarter(method):
    data = linear_rows(300)
    fit = fitted(method, data.assign(y=data.y + 0.2 * data.y**2))
    for level, outwards in (0.25, -1), (0.75, 1):
        pivot, end = np.quantile(fit.index, [level, level > 0.5])
        chord, far = (fit.link(end) - fit.link(pivot)) / (end - pivot), end + outwards * np.array([1.0, 4.0])
        slopes = fit.link(far, derivative=True)
        assert_allclose(slopes, chord, atol=0.04)
        assert_allclose(fit.link(far), fit.link(end) + slopes * (far - end), atol=0.04)


@pytest.mark.parametrize("method", ["mean", "lqr_index"])
def test_prediction_intervals_follow_the_line(method):
    lower, upper = fitted(method, linear_rows()).predict_interval(FAR).to_numpy().T
    assert_allclose((lower + upper) / 2, FAR.x, rtol=0.2)
    assert_allclose(upper - lower, 1.645, rtol=0.5)


@pytest.mark.parametrize("formula", ["y ~ x + w", "y ~ s(x) + w"])
def test_confidence_intervals_widen_as_those_of_a_line_do(formula):
    data = linear_rows()
    table = pysiqr.idc_ls(formula, data).predict(FAR, interval="confidence")
    X, new = (np.column_stack([np.ones(len(rows)), rows.x, rows.w]) for rows in (data, FAR))
    of_line = 0.5 * np.sqrt(np.diag(new @ np.linalg.inv(X.T @ X) @ new.T))
    assert ((table.lower < FAR.x) & (table.upper > FAR.x)).all()
    assert (table.se > 0.9 * of_line).all()
    assert table.se[3] > 1.4 * table.se[2]


def test_a_monotone_link_stays_monotone():
    data = linear_rows(300)
    fit = quietly(pysiqr.idc_ls, "I(x^2 + y) ~ x", data, monotone=True)
    assert np.diff(fit.link(np.linspace(-20, 20, 500))).min() > -1e-9


def test_rows_tied_at_an_end_leave_the_chord_its_length():
    data = linear_rows().assign(x=lambda rows: rows.x.clip(0), y=lambda rows: rows.x + 0.3 * rows.w)
    assert_allclose(pysiqr.idc_ls("y ~ s(x)", data).link(-2.0), -2, atol=0.3)


@pytest.mark.parametrize(("method", "formula"), [*((name, "y ~ x + w") for name in METHODS), ("mean", "y ~ s(x) + w")])
def test_a_bounded_response_stays_in_bounds(method, formula):
    data = linear_rows(300)
    fit = fitted(method, data.assign(y=data.y.clip(-1.5, 2)), formula)
    assert_array_equal(fit.predict(FAR * 100), [-1.5, -1.5, 2, 2])
    ends = quietly(fit.predict_interval, FAR).to_numpy()
    assert ends.min() == -1.5
    assert ends.max() == 2


def test_bounds_on_dask_and_in_confidence_intervals():
    import dask.dataframe as dd

    data = linear_rows().assign(y=lambda rows: rows.y.clip(-1.5, 2))
    table = quietly(pysiqr.idc_ls, "y ~ index(x) + w", dd.from_pandas(data, 2)).predict(
        FAR * 100, interval="confidence"
    )
    assert_array_equal(table.fit, [-1.5, -1.5, 2, 2])
    assert (table.lower.min(), table.upper.max()) == (-1.5, 2)


@pytest.mark.parametrize(("shift", "least"), [(4.5, 0.0), (20, -20.0)])
def test_zero_is_a_bound_only_for_a_response_that_comes_near_it(shift, least):
    data = linear_rows().assign(y=lambda rows: rows.y + shift)
    assert data.y.min() > 0
    for sign in 1, -1:
        fit = pysiqr.idc_ls("y ~ x + w", data.assign(y=sign * data.y))
        assert fit.predict(5 * FAR)[0] == pytest.approx(sign * least, rel=0.2, abs=0)


def test_copies_of_the_largest_row_make_no_bound():
    data = linear_rows(60)
    fit = quietly(pysiqr.idc_ls, "y ~ x + w", pd.concat([data] * 4, ignore_index=True))
    assert fit.predict(FAR)[3] > data.y.max() + 2
