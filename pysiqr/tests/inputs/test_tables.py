"""Arrow, Polars and Stata tables, awkward levels, and the values that come with the rows."""

import datetime
import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import pysiqr
from pysiqr.exceptions import LevelSpellingWarning
from pysiqr.tests.inputs.linear_fits import assert_coded_as, fit_line
from pysiqr.tests.support import quietly, said

LEVELS = ["west", "east", "north"]


@pytest.fixture
def frame(base):
    return pd.DataFrame({"y": base.y, "x": base.u, "g": pd.Categorical(np.resize([*LEVELS, None], 100), LEVELS)})


def through_parquet(frame):
    return pd.read_parquet(io.BytesIO(frame.to_parquet()), dtype_backend="pyarrow")


def null_in_the_dictionary(frame):
    g = pa.DictionaryArray.from_arrays(np.arange(100) % 4, [*LEVELS, None])
    return pa.table({"y": frame.y, "x": frame.x, "g": g})


def two_dictionaries(frame):
    last = frame[50:].assign(g=frame.g[50:].cat.reorder_categories(LEVELS[::-1]))
    return pa.concat_tables([pa.Table.from_pandas(part, preserve_index=False) for part in (frame[:50], last)])


@pytest.mark.parametrize(
    "convert",
    [pa.Table.from_pandas, pa.RecordBatch.from_pandas, through_parquet, null_in_the_dictionary, two_dictionaries],
)
def test_arrow_dictionaries_keep_their_nulls_and_order(frame, convert):
    fit = fit_line("y ~ x + g", convert(frame))
    assert (list(fit.X), fit.n_omitted) == (["x", "geast", "gnorth"], 25)
    assert_array_equal(fit.X, np.column_stack([frame.x, frame.g == "east", frame.g == "north"])[frame.g.notna()])
    assert_coded_as(fit, convert(frame), fit.X.set_axis(frame.dropna().index).reindex(frame.index))
    with pytest.raises(ValueError, match=r"Missing values.*'g'"):
        fit_line("y ~ x + g", convert(frame), na_action="fail")


def test_unused_columns_may_be_of_any_type(frame):
    odd = pl.DataFrame({"y": frame.y.to_numpy(), "x": frame.x.to_numpy()}).with_columns(
        record=pl.struct("y", "x"), pair=pl.concat_list("y", "x").list.to_array(2), big=pl.col("x").cast(pl.Int128)
    )
    for table in (odd, odd.drop("big").to_arrow(), {"y": frame.y, "x": frame.x, "note": ["one", "two"]}):
        for arguments in [("y ~ x", table), (frame.y, frame[["x"]])]:
            assert_coded_as(fit_line(*arguments), table, frame[["x"]])
    assert_array_equal(fit_line("y ~ big", odd, na_action="fail").X.big, odd["big"].to_list())
    with pytest.raises(TypeError, match=r"'record' holds.*real numbers"):
        fit_line("y ~ record", odd, na_action="fail")


def test_stata_numbers_with_one_label(frame):
    file = io.BytesIO()
    ages = frame[["y", "x"]].assign(age=np.resize([*range(20, 60), 99], 100))
    ages.to_stata(file, write_index=False, value_labels={"age": {99: "refused"}})
    read = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.raises(
        ValueError, match=r"'age' is text, but most of its values look like numbers. These do not: 'refused'"
    ):
        fit_line("y ~ x + age", read, na_action="fail")
    assert fit_line("y ~ factor(age)", read).X.shape == (100, 40)
    assert fit_line("y ~ age", ages.astype({"age": "category"})).X.shape == (100, 40)


@pytest.mark.parametrize("other", ["EAST", "east ", " East", unicodedata.normalize("NFD", "café")])
def test_one_level_in_two_spellings(frame, other):
    usual = "café" if other.startswith("caf") else "east"
    with pytest.warns(LevelSpellingWarning):
        fit = pysiqr.lqr_index("y ~ x + g", frame.assign(g=np.resize([usual, other, "west"], 100)))
    assert ascii(usual) in said(fit, LevelSpellingWarning)
    assert ascii(other) in said(fit, LevelSpellingWarning)


@pytest.mark.parametrize("levels", [["AA", "Aa", "aa"], ["a", "A"], ["cafe", "café"], ["10", "1 0x"]])
def test_levels_that_differ_on_purpose(frame, levels):
    fit = quietly(pysiqr.lqr_index, "y ~ x + factor(g)", frame.assign(g=np.resize(levels, 100)))
    assert not said(fit, LevelSpellingWarning)


@pytest.mark.parametrize("trained", ["float32", "float64"])
@pytest.mark.parametrize("term", ["factor(dose)", "I(dose == 0.1)", "I(dose %in% c(0.1, 0.7))", "I(dose > 0.1)"])
def test_float32_levels(frame, term, trained):
    frame["dose"] = np.resize([0.1, 0.7, 2.5], 100)
    expected = fit_line(f"y ~ {term}", frame, na_action="fail")
    fit = fit_line(f"y ~ {term}", frame.astype({"dose": trained}))
    assert list(fit.X) == list(expected.X)
    for new in (frame, frame.astype({"dose": "float32"})):
        assert_coded_as(fit, new, expected.X)


def test_dates_as_levels(frame):
    frame["date"] = pd.to_datetime(np.resize(["2020-01-01 00:00", "2020-01-01 12:30", "2020-01-02 00:00"], 100))
    fit = fit_line("y ~ factor(date)", frame, na_action="fail")
    for new in (frame.iloc[[2]], {"date": [datetime.date(2020, 1, 2)]}, {"date": "2020-01-02"}):
        assert_coded_as(fit, new, [[0, 1]])


def test_long_identifiers_stay_apart(frame):
    frame["id"] = 2**60 + np.arange(100) % 3
    assert list(fit_line("y ~ factor(id)", frame).X) == [f"factor(id){2**60 + k}" for k in (1, 2)]


@pytest.fixture
def survey(frame):
    table = frame[["y", "x"]].assign(w=np.arange(1.0, 101), firm=np.resize(["p", "q", "r"], 100))
    table.loc[3, "w"] = table.loc[5, "firm"] = table.loc[7, "x"] = None
    return table.set_axis(table.index + 100)


def test_extras_follow_the_kept_rows(survey):
    kept, by_name = survey.dropna(), {"sample_weight": "w", "cluster": "firm"}
    expected = fit_line(kept.y, kept[["x"]], sample_weight=kept.w, cluster=kept.firm, se_method="sandwich")
    polars = pl.from_pandas(survey)
    for y, X, extras in [
        ("y ~ .", survey, by_name),
        ("y ~ .", polars, by_name),
        ("y ~ x", survey, {"sample_weight": survey.w, "cluster": survey.firm.astype("category")}),
        (survey.y, survey.drop(columns="y"), by_name),
        (survey.y, polars.drop("y"), by_name),
        (
            survey.y.to_numpy(),
            survey[["x"]].to_numpy(),
            {"sample_weight": survey.w.tolist(), "cluster": polars["firm"]},
        ),
    ]:
        fit = fit_line(y, X, na_action="omit", se_method="sandwich", **extras)
        assert (fit.n_omitted, fit.n_clusters) == (3, 3)
        assert_array_equal(np.column_stack([fit.y, fit.X]), kept[["y", "x"]])
        assert_array_equal(fit.to_frame(), expected.to_frame())
    scaled = fit_line("y ~ scale(x)", survey, **by_name).X["scale(x)"].to_numpy()
    assert scaled == pytest.approx((kept.x - kept.x.mean()) / kept.x.std())


def test_extras_and_the_table_are_copies(survey):
    survey, weights = survey.dropna(), np.ones(97)
    fit, expected = (fit_line("y ~ x", survey, sample_weight=weights, se_method="nid") for _ in range(2))
    errors, effects = expected.se, expected.effects()  # both are worked out when they are first read
    weights[:] = survey.loc[:, "x"] = 0
    assert_array_equal(fit.se, errors)
    assert_array_equal(fit.effects(), effects)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (lambda d: "w", "Missing values.*weight, at row 103.*na_action"),
        (lambda d: "W", "no column 'W'.*Did you mean 'w'"),
        (lambda d: np.ones(99), "99 values for 100 rows"),
        (lambda d: d.y[::-1], "indexes of sample_weight and the data differ"),
        (lambda d: np.ones((100, 2)), "one value a row"),
    ],
)
def test_bad_extras(survey, weight, message):
    survey = survey.assign(x=np.arange(100))
    for y, X in [("y ~ x", survey), (survey.y, survey[["x", "w"]] if isinstance(weight(survey), str) else survey.x)]:
        with pytest.raises(ValueError, match=message):
            pysiqr.idc_ls(y, X, sample_weight=weight(survey), na_action="fail")
