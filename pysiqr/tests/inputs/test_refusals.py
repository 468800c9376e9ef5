"""Input that must be refused at once, with the cause and the way out."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import pysiqr
from pysiqr.tests.support import those

REFUSED = (ValueError, TypeError)


@pytest.fixture
def frame(base):
    return pd.DataFrame(base.X, columns=list("abc")).assign(y=base.y)


@pytest.mark.parametrize("value", [np.nan, None, pd.NA, np.inf])
@pytest.mark.parametrize("column", ["y", "b"])
def test_non_finite(frame, estimator, value, column):
    frame = frame.astype({column: object})
    frame.loc[7, column] = value
    way_out = "Drop or correct" if value is np.inf else 'na_action="omit"'
    for arguments, options in [((frame.y, frame[list("abc")]), {}), (("y ~ .", frame), {"na_action": "fail"})]:
        with pytest.raises(ValueError, match=f"{column}.*row 7.*{way_out}"):
            estimator(*arguments, **options)


def test_omit_drops_and_counts(frame, estimator):
    frame.loc[3, "a"] = frame.loc[8, "y"] = np.nan
    complete = frame.dropna()
    for fit, expected in [
        (estimator(frame.y, frame[list("abc")], na_action="omit"), estimator(complete.y, complete[list("abc")])),
        (estimator("y ~ .", frame), estimator("y ~ .", complete)),
    ]:
        pd.testing.assert_series_equal(fit.yhat, expected.yhat)
        assert "(2 observations deleted due to missingness)" in str(fit.summary())
        assert fit.predict(frame.head()).isna().tolist() == [False, False, False, True, False]
    frame.loc[5, "a"] = np.inf
    with pytest.raises(ValueError, match="Inf"):
        estimator("y ~ .", frame, na_action="omit")


BAD_DATA = {
    "only constants": (lambda y, X: (y, 0 * X), "no column left.*constant: column 'a'"),
    "constant y": (lambda y, X: (0 * y + 2, X), "y is constant"),
    "few rows": (lambda y, X: (y[:4], X[:4]), "Too few rows"),
    "no rows": (lambda y, X: (y[:0], X[:0]), "Too few rows"),
    "no columns": (lambda y, X: (y, X[[]]), "no columns"),
    "lengths": (lambda y, X: (y[1:].to_numpy(), X), "99 rows but X has 100"),
    "indexes": (lambda y, X: (y[::-1], X), "indexes of y and X differ"),
    "duplicate names": (lambda y, X: (y, X.set_axis(list("aba"), axis=1)), "duplicate column names: 'a'"),
    "complex": (lambda y, X: (y, X.to_numpy() + 1j), "X holds complex"),
    "complex y": (lambda y, X: (y + 1j, X), "y holds complex"),
    "sparse": (lambda y, X: (y, sparse.csr_array(X.to_numpy())), "X is a sparse.*toarray"),
    "sparse column": (lambda y, X: (y, X.astype({"b": "Sparse[float]"})), "'b' of X is sparse"),
    "text": (lambda y, X: (y, X.assign(g=["u", "v"] * 50)), "'g' of X holds text.*formula"),
    "categories": (lambda y, X: (y, X.assign(g=pd.Categorical([1, 2] * 50))), "'g' of X holds text or categ"),
    "masked": (lambda y, X: (y, np.ma.masked_greater(X.to_numpy(), 1.5)), "Missing value"),
    "swapped": (lambda y, X: (X, y), "y must be one column"),
    "ragged": (lambda y, X: (y, [[1, 2], [3]]), "rows of X differ"),
    "three axes": (lambda y, X: (y, np.ones((100, 2, 2))), "X must be.*3 dimensions"),
    "huge": (lambda y, X: (y, X * 1e200), "too large"),
    "lazy": (lambda y, X: (y, pl.LazyFrame({"a": X.a.to_numpy()})), "collect"),
    "no X": (lambda y, X: (y,), "X is missing"),
}


@pytest.mark.parametrize("case", BAD_DATA)
def test_bad_data(frame, estimator, case):
    spoil, message = BAD_DATA[case]
    with pytest.raises(REFUSED, match=message):
        estimator(*spoil(frame.y, frame[list("abc")]))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        *[("h", h, "h must be one positive") for h in (0, -1, np.nan, np.inf, [1, 2], "1", True)],
        ("se_method", "jackknife", "se_method must be one of .*None, 'bootstrap', 'sandwich'"),
        ("na_action", "drop", "na_action must be one of 'fail', 'omit'"),
        ("n_boot", 1, "n_boot"),
        ("n_jobs", 0, "n_jobs"),
        ("seed", 1.5, "seed"),
        ("progress", "no", "progress"),
    ],
)
def test_bad_shared_options(base, estimator, name, value, message):
    with pytest.raises(REFUSED, match=message):
        estimator(base.y, base.X, **{name: value})


@pytest.mark.parametrize("estimator", those(lambda e: e.has_tau), indirect=True)
@pytest.mark.parametrize("tau", [0, 1, 50, np.nan, None, "0.5", [], [0.5, 0.5], [0.5, 2]])
def test_bad_tau(base, estimator, tau):
    with pytest.raises(REFUSED, match="tau"):
        estimator(base.y, base.X, tau=tau)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (pysiqr.siqr, {"maxiter": 0}, "maxiter"),
        (pysiqr.siqr, {"tol": -1}, "tol"),
        (pysiqr.siqr, {"method": "R"}, "'r', 'paper', 'profile'"),
        (pysiqr.siqr, {"method": "r", "se_method": "sandwich"}, 'needs method="profile"'),
        (pysiqr.siqr, {"beta_initial": [0, 0, 0]}, "beta_initial.*not all zero"),
        (pysiqr.siqr, {"beta_initial": [1, 2]}, "beta_initial.*3 columns"),
        (pysiqr.idc_ls, {"beta_initial": [1, np.nan, 1]}, "beta_initial must be finite"),
        (pysiqr.idc_ls, {"method": "r"}, "'profile', 'paper'"),
        (pysiqr.idc_ls, {"n_blocks": 101}, "n_blocks"),
        (pysiqr.idc_ls, {"n_blocks": 20, "method": "paper"}, "at most 10"),
        (pysiqr.idc_ls, {"beta_initial": [0, 1, 1], "method": "paper"}, "another column first"),
        (pysiqr.lqr_index, {"bandwidth": "cv"}, "'robust', 'dpill'"),
        (pysiqr.niwcqr, {"K": 0}, "K must"),
        (pysiqr.niwcqr, {"K": 1000}, "at most 49"),
        (pysiqr.niwcqr, {"copula": "t"}, "'gaussian', 'dvine'"),
        (pysiqr.niwcqr, {"weights": [1, 2]}, "'optimal', 'equal'"),
    ],
)
def test_bad_own_options(base, function, options, message):
    with pytest.raises(REFUSED, match=message):
        function(base.y, base.X, **options)


def test_bad_setting():
    with pytest.raises(ValueError, match="'setting1', 'setting2', 'setting3'"):
        pysiqr.generate_data(10, setting="setting4")


@pytest.mark.parametrize(
    ("function", "method", "limit"),
    [(pysiqr.siqr, "r", 20_000), (pysiqr.siqr, "paper", 20_000), (pysiqr.idc_ls, "paper", 200_000)],
)
def test_too_many_rows_for_n_squared(function, method, limit):
    with pytest.raises(ValueError, match=f'{limit:,} rows.*method="profile"'):
        function(np.zeros(limit + 1), np.zeros((limit + 1, 2)), method=method)


def test_predict(frame, estimator):
    fit = estimator(frame.y, frame[list("abc")])
    pd.testing.assert_series_equal(fit.predict(frame[list("cyba")]), fit.predict(frame[list("abc")]))
    for new, message in [
        (frame[list("ab")], "no column 'c'"),
        (np.ones((4, 2)), "must have 3 columns"),
        (frame.assign(a=np.nan), "Missing value.*'a'"),
        (frame.assign(b=np.inf), "Inf.*'b'"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.predict(new)
