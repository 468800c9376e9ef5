"""A constant or exactly dependent column is left out, as ``lm`` does."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

import pysiqr
from pysiqr.exceptions import CollinearityWarning, NotAvailableError
from pysiqr.sklearn import IDCRegressor, SIQRRegressor
from pysiqr.tests.support import ESTIMATORS, quietly, said

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(200, 4)), columns=list("abct")).assign(g=rng.choice(list("pqrs"), 200), one=1.0)
DATA = DATA.assign(s=DATA.a - 2 * DATA.b + 3, half=np.where(DATA.g < "r", "low", "high"), same="yes")
DATA["y"] = np.exp(DATA.a / 2 + DATA.b / 3) + DATA.c / 2 + (DATA.g == "q") + 0.2 * rng.normal(size=200)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "siqr-r"])
def test_every_method(name, tmp_path):
    X, estimator = DATA[["one", "a", "b", "s", "c"]], ESTIMATORS[name]
    fit, plain = estimator(DATA.y, X), estimator(DATA.y, X[list("abc")])
    assert "constant: column 'one'; and as linearly dependent on other columns (collinear): column 's'." in said(
        fit, CollinearityWarning
    )
    fit.save(tmp_path / "fit.json", interval_levels=[])
    for each in fit, pysiqr.load(tmp_path / "fit.json"):
        pd.testing.assert_series_equal(each.beta, plain.beta.reindex(X.columns, fill_value=0.0))
        pd.testing.assert_series_equal(each.marginal_effects(), plain.marginal_effects().reindex(X.columns))
        assert_allclose(each.predict(X.to_numpy()), plain.predict(X))
        assert "one" in str(each.summary())


def test_r_refuses():
    with pytest.raises(ValueError, match=r"As in R.*constant: column 'one'.*collinear\): column 's'"):
        pysiqr.siqr(DATA.y, DATA[["one", "a", "b", "s"]], method="r")


@pytest.mark.parametrize(
    ("terms", "without", "absent"),
    [
        ("a + one + b + s", "a + b", ["one", "s"]),
        ("a + b + same", "a + b", ["same(not yes)"]),
        ("a + I(2 * a) + b", "a + b", []),
        ("index(a + b) + s + c", "index(a + b) + c", ["s"]),
        ("index(a + b) + s(one) + s(t)", "index(a + b) + s(t)", ["one"]),
        ("index(a + b + c) + s(s)", "index(a + c) + s(s)", ["b"]),
        ("index(a + b) + g + half", "index(a + b) + g", ["halflow"]),
    ],
)
@pytest.mark.parametrize("partitions", [None, 3])
def test_formulas(terms, without, absent, partitions, tmp_path):
    data = DATA if partitions is None else dd.from_pandas(DATA, npartitions=partitions)
    fit, plain = quietly(pysiqr.idc_ls, f"y ~ {terms}", data), quietly(pysiqr.idc_ls, f"y ~ {without}", DATA)
    assert said(fit, CollinearityWarning)
    fit.save(tmp_path / "fit.json", interval_levels=[])
    assert_allclose(np.asarray(fit.yhat), plain.yhat, atol=1e-7)
    for each in fit, pysiqr.load(tmp_path / "fit.json"):
        assert_allclose(each.predict(DATA), plain.predict(DATA), atol=1e-7)
        assert each.effects().loc[absent].isna().all(axis=None)
        assert_allclose(each.effects().drop(absent), plain.effects(), rtol=1e-4, atol=1e-9)
        assert_allclose(each.linear[plain.linear.index], plain.linear, rtol=1e-6)
        assert not each.linear.drop(plain.linear.index).any()
        str(each.summary())


def test_a_level_that_other_terms_span():
    fit = quietly(pysiqr.siqr, "y ~ index(a + b) + half + g", DATA, [0.25, 0.5])
    assert list(fit.linear.columns[~fit.linear.any()]) == ["gs"]
    assert list(fit[0.5].effects().index[fit[0.5].effects().estimate.isna()]) == ["halflow", "gr", "gs"]
    assert fit.anova().df == 1


@pytest.mark.parametrize("select", [False, True])
@pytest.mark.parametrize("linear", [["one", "c"], ["one"]])
def test_linear_columns_without_names(linear, select, tmp_path):
    X, Z = DATA[["a", "b", "s", "t"]].to_numpy(), DATA[linear].to_numpy()
    fit = quietly(pysiqr.idc_ls, DATA.y.to_numpy(), X, Z=Z, select=select)
    fit.save(tmp_path / "fit.json")
    assert "column 0 of Z" in said(fit, CollinearityWarning)
    for each in fit, pysiqr.load(tmp_path / "fit.json"):
        assert (len(each.beta), len(each.se), len(each.linear_se), each.linear[0]) == (4, 4, len(linear), 0)
        assert_array_equal(np.flatnonzero(np.isnan(each.marginal_effects())), [4] if select else [2, 4])
        assert np.isnan(each.effects().estimate[4])
        assert_allclose(each.predict(X, Z=Z), fit.yhat)
        str(each.summary())


def test_a_start_names_all_columns():
    X = DATA[["a", "b", "s"]]
    fit = quietly(pysiqr.siqr, DATA.y, X, beta_initial=[0, 3, 1], maxiter=1)
    assert_allclose(fit.beta[:2], quietly(pysiqr.siqr, DATA.y, X[["a", "b"]], beta_initial=[1, 1], maxiter=1).beta)


@pytest.mark.parametrize("kind", ["fit", "effects", "coefficients", "residuals"])
def test_plots(kind):
    assert quietly(pysiqr.idc_ls, "y ~ one + a + b + s", DATA).plot(kind=kind).has_data()


def test_a_memory_map_stays_on_disk(tmp_path, monkeypatch):
    X = DATA[["one", "a", "b", "c"]].to_numpy()
    monkeypatch.setattr("pysiqr._inputs.blocks._SAMPLE_ROWS", 100)
    np.save(tmp_path / "X.npy", X)
    fit = quietly(pysiqr.siqr, DATA.y, np.load(tmp_path / "X.npy", mmap_mode="r"), method="profile", lags=1)
    assert_allclose(fit.beta, [0, *pysiqr.siqr(DATA.y, X[:, 1:], method="profile", lags=1).beta])
    with pytest.raises(NotAvailableError, match="memory map"):
        fit.X  # noqa: B018


def dummies(**options):
    return make_column_transformer((OneHotEncoder(sparse_output=False, **options), ["g"]), remainder="passthrough")


@pytest.mark.parametrize(
    ("encoder", "plain", "columns", "regressor"),
    [
        (PolynomialFeatures(), PolynomialFeatures(include_bias=False), ["a", "b"], SIQRRegressor()),
        (dummies(), dummies(drop=["s"]), ["g", "a"], IDCRegressor()),
    ],
)
def test_pipelines(encoder, plain, columns, regressor):
    X = DATA[columns]
    found, expected = (quietly(make_pipeline(first, regressor).fit, X, DATA.y).predict(X) for first in (encoder, plain))
    assert_allclose(found, expected, atol=1e-8)
