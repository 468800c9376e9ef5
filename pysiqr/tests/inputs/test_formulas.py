"""Formulas as R users type them, and files as people save them."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.inputs.linear_fits import assert_coded_as, fit_line
from pysiqr.tests.support import quietly


@pytest.fixture
def frame(base):
    columns = {"x": base.X[:, 0], "Solar.R": np.exp(base.X[:, 1]), "my col": base.X[:, 2]}
    return pd.DataFrame({"y": base.y + 9, **columns, "g": list("bAcb") * 25, "month": [5, 10, 6, 5, 6] * 20})


CASES = {
    "y ~ log(Solar.R) + I(x^2)": lambda d: {"log(Solar.R)": np.log(d["Solar.R"]), "I(x^2)": d.x**2},
    "y ~ factor(month) - 1": lambda d: {"factor(month)6": d.month == 6, "factor(month)10": d.month == 10},
    "y ~ x*g": lambda d: {
        "x": d.x,
        "gb": d.g == "b",
        "gc": d.g == "c",
        "x:gb": d.x * (d.g == "b"),
        "x:gc": d.x * (d.g == "c"),
    },
    "y ~ . - g - month": lambda d: {name: d[name] for name in ("x", "Solar.R", "my col")},
    "y ~ `my col`:x + x": lambda d: {"x": d.x, "my col:x": d.x * d["my col"]},
    "y ~ I(x > 0 & !month %in% c(5, 6))": lambda d: {"I(x > 0 & !month %in% c(5, 6))TRUE": (d.x > 0) & (d.month == 10)},
    "y ~ relevel(g, ref='c')": lambda d: {"relevel(g, ref='c')A": d.g == "A", "relevel(g, ref='c')b": d.g == "b"},
    "y ~ scale(x) + I(month - mean(month))": lambda d: {
        "scale(x)": (d.x - d.x.mean()) / d.x.std(),
        "I(month - mean(month))": d.month - 6.4,
    },
}


@pytest.mark.parametrize("formula", CASES)
def test_design_matrix(frame, formula):
    X, expected = quietly(pysiqr.lqr_index, formula, frame).X, pd.DataFrame(CASES[formula](frame), dtype=float)
    assert list(X) == list(expected)
    assert_allclose(X, expected, atol=1e-14)
    assert_coded_as(fit_line(formula.removesuffix(" - 1"), frame), frame.iloc[[3]], expected.iloc[[3]])


def test_transformed_response(frame):
    fit = quietly(pysiqr.lqr_index, "log(y)/2 ~ . - g", data=frame)
    assert_allclose(fit.y, np.log(frame.y) / 2)
    assert "y" not in fit.beta


def test_new_rows_get_the_training_transforms(frame, estimator):
    frame.index = [f"row {k}" for k in range(100)]
    fit = estimator("y ~ poly(x, 2) + scale(log(Solar.R)) + bs(`my col`, df=4) + g", frame)
    fit = pickle.loads(pickle.dumps(fit))
    whole = fit.predict(frame)
    assert_allclose(whole, fit.yhat, atol=0.1 * frame.y.std())  # a kernel method predicts from a grid
    pd.testing.assert_series_equal(fit.predict(frame.drop(columns="y").iloc[[8, 4]]), whole.iloc[[8, 4]])
    assert fit.predict(frame.iloc[8]).item() == pytest.approx(whole["row 8"])
    with pytest.raises(ValueError, match="factor g has the level 'new', not seen"):
        fit.predict(frame.assign(g="new"))
    with pytest.raises(TypeError, match="data frame"):
        fit.predict(np.ones((2, 9)))


def test_categories_keep_their_order_and_lose_unused_levels(frame):
    levels = ["c", "unused", "b", "A"]
    polars = pl.DataFrame({name: frame[name].tolist() for name in frame}).cast({"g": pl.Enum(levels)})
    for data in (frame.astype({"g": pd.CategoricalDtype(levels)}), polars):
        X = fit_line("y ~ g + x", data, na_action="fail").X
        assert list(X) == ["gb", "gA", "x"]
        assert_allclose(X.gA, frame.g == "A")


def test_a_new_row_whose_level_looks_like_a_number(frame):
    frame["g"] = frame.g.replace("c", "4")
    fit = quietly(pysiqr.lqr_index, "y ~ x + g", frame)
    assert fit.predict(frame.iloc[[2]]).item() == fit.predict(frame)[2]


def test_a_missing_value_is_not_coded_as_false_or_as_a_level(frame):
    frame.loc[2, "x"] = frame.loc[4, "g"] = None
    fit = fit_line("y ~ I(x > 0) + g + factor(month, levels=c(5, 6))", frame)
    assert list(fit.X.index) == [k for k in range(100) if k not in (2, 4) and frame.month[k] != 10]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ solar.R", "no column 'solar.R'.*Did you mean 'Solar.R'"),
        ("y ~ . - idd", "no column 'idd'"),
        ("y ~ te(x)", "unknown function, 'te'"),
        ("y ~ as.numeric(factor(month))", "factor's codes"),
        ("y ~ log(g)", "Cannot compute log"),
        ("y ~ log(x)", "NaN.*log"),
        ("y ~ my col", "no column|backquotes"),
        ("y ~ x +", "Cannot read"),
        ("y ~ (x | g)", "inside I"),
        ("y ~ 2*x", "inside I"),
        ("y ~ 1", "no covariates"),
        ("~ x", "must have the form"),
        ("g ~ x", "response g must be one column of numbers"),
        ("y ~ x + y", "also a term"),
        ("y ~ factor(x)", "100 levels"),
        ("y ~ I(np.cumsum(x))", "depends on other rows"),
    ],
)
def test_bad_formula(frame, formula, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pysiqr.lqr_index(formula, frame, na_action="fail")


@pytest.mark.parametrize("values", [["1,5", "2,25"], ["1 200", "950"], ["12%", "7%"]])
def test_numbers_read_as_text(frame, estimator, values):
    with pytest.raises(ValueError, match=r"'z' is text.*wrong separator or decimal mark"):
        estimator("y ~ x + z", frame.assign(z=np.resize(values, 100)))


SAVED = {
    "semicolons": (lambda d: d.to_csv(index=False, sep=";"), "has no column 'y'; its columns are"),
    "tabs": (lambda d: d.to_csv(index=False, sep="\t"), "has no column 'y'; its columns are"),
    "semicolons and decimal commas": (
        lambda d: d.to_csv(index=False, sep=";", decimal=","),
        "has no column 'y'; its columns are",
    ),
    "decimal commas": (lambda d: d.to_csv(index=False, decimal=","), "decimal mark"),
    "title": (lambda d: "My data\n" + d.to_csv(index=False), "has no column 'y'; its columns are"),
    "padded title": (lambda d: "My data,,\n" + d.to_csv(index=False), "has no column 'y'; its columns are"),
    "empty rows": (lambda d: d.to_csv(index=False) + ",,\n,,\n", None),
    "row numbers": (lambda d: d.to_csv(), "index_col=0"),
    "blank lines": (lambda d: d.to_csv(index=False).replace("\n", "\r\n\r\n"), None),
}


@pytest.mark.parametrize("style", SAVED)
def test_csv_gives_the_same_fit_or_names_the_cause(base, style):
    data = pd.DataFrame({"y": base.y, "a": base.X[:, 1], "b": base.X[:, 2]})
    save, cause = SAVED[style]
    read = pd.read_csv(io.StringIO(save(data)))
    if cause is None:
        assert_allclose(pysiqr.siqr("y ~ .", read).beta, pysiqr.siqr("y ~ .", data).beta)
    else:
        with pytest.raises(ValueError, match=cause):
            pysiqr.siqr("y ~ .", read)
