"""Clusters, levels and times keep their identity in every library's types."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.exceptions import LevelSpellingWarning, MissingDataWarning, MissingLabelWarning
from pysiqr.tests.support import quietly


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "flag": rng.random(200) < 0.5, "id": np.arange(200) // 4})
    frame["a"] = np.resize(["yes", "no", "maybe"], 200)
    return frame.assign(y=frame.x + frame.flag + (frame.a == "yes") + 0.3 * rng.normal(size=200))


LONG_IDS = {
    "polars": lambda d, ids: pl.from_pandas(d).with_columns(id=pl.Series(ids, dtype=pl.Int64)),
    "polars Int128": lambda d, ids: pl.from_pandas(d).with_columns(id=pl.Series(ids, dtype=pl.Int128)),
    "arrow": lambda d, ids: pa.Table.from_pandas(d.drop(columns="id")).append_column("id", pa.array(ids)),
    "int64[pyarrow]": lambda d, ids: d.assign(id=pd.array(ids, "int64[pyarrow]")),
    "objects": lambda d, ids: d.assign(id=pd.Series(ids, dtype=object)),
    "dask": lambda d, ids: dd.from_pandas(d.assign(id=pd.array(ids, "Int64")), 3),
}


@pytest.mark.parametrize("form", LONG_IDS)
def test_long_identifiers_with_a_null_stay_apart(data, form):
    given = LONG_IDS[form](data, [None, *(2**60 + each for each in data.id[1:])])
    assert pysiqr.idc_ls("y ~ x", given, cluster="id").n_clusters == 50
    assert len(quietly(pysiqr.idc_ls, "y ~ index(x) + factor(id)", given).linear) == 49


def test_long_identifiers_as_floats_are_refused(data):
    with pytest.raises(ValueError, match="clusters may have merged"):
        pysiqr.idc_ls("y ~ x", data.assign(id=2.0**60 + data.id), cluster="id")


@pytest.mark.parametrize("hold", [lambda t: t, lambda t: t.to_pandas(types_mapper=pd.ArrowDtype)])
@pytest.mark.parametrize("encode", [lambda a: a, lambda a: a.dictionary_encode()])
def test_arrows_types_are_their_numpy_twins(data, hold, encode):
    twin = data.assign(id=data.id.mask(data.index < 3))
    columns = {name: pa.array(twin[name].to_numpy(), from_pandas=False) for name in ("y", "x", "flag", "id")}
    table = pa.table(columns | {"a": encode(pa.array(list(data.a), pa.string_view()))})
    fit, expected = (pysiqr.idc_ls("y ~ x + flag + a", each, cluster="id") for each in (hold(table), twin))
    assert (fit.n_omitted, fit.n_clusters) == (3, 50)
    assert_allclose(fit.predict(hold(table)), expected.predict(twin), rtol=1e-6)
    assert_allclose(fit.effects().loc[["x", "flagTRUE"]], expected.effects().loc[["x", "flagTRUE"]], rtol=1e-4)


@pytest.mark.parametrize("hold", [pd.DataFrame, lambda frame: dd.from_pandas(frame, 2)])
def test_respelt_clusters_and_matches_warn(data, hold):
    firms = [f"firm {each % 25}" if each < 25 else f"Firm {each % 25} " for each in data.id]
    with pytest.warns(LevelSpellingWarning, match="clusters.*'Firm 0 ' and 'firm 0'"):
        pysiqr.idc_ls("y ~ x", hold(data.assign(firm=firms)), cluster="firm")
    with pytest.warns(LevelSpellingWarning, match="clusters.*'Firm 0 ' and 'firm 0'"):
        pysiqr.idc_ls("y ~ x", data.assign(firm=firms, week=data.index % 31), cluster=["week", "firm"])
    respelt = hold(data.assign(a=data.a.mask((data.a == "yes") & (data.index > 100), "Yes")))
    for term in ('I(a == "yes")', 'ifelse(a %in% c("yes", "maybe"), x, 0)'):
        with pytest.warns(LevelSpellingWarning, match="Column 'a'.*'Yes' and 'yes'"):
            pysiqr.idc_ls(f"y ~ index(x) + {term}", respelt)
    for term in ('I(a == "no")', 'I(a %in% c("yes", "Yes"))'):
        assert pysiqr.idc_ls(f"y ~ index(x) + {term}", respelt).warnings == ()


DAYS = pd.date_range("2024-01-01", periods=200)


@pytest.mark.parametrize(
    "index", [DAYS, DAYS.to_period(), DAYS.date, DAYS.astype(str), pd.MultiIndex.from_product([["a"], DAYS]), None]
)
def test_lags_need_the_order_of_time(data, index):
    timed, formula = (data.assign(day=DAYS), "y ~ x + day") if index is None else (data.set_axis(index), "y ~ x + flag")
    forwards, backwards = (pysiqr.idc_ls(formula, each, lags=5).effects().se for each in (timed, timed[::-1]))
    assert_allclose(backwards, forwards, rtol=0.05)
    with pytest.raises(ValueError, match=r"not in order\. Sort the rows"):
        pysiqr.idc_ls(formula, timed.sample(frac=1, random_state=0), lags=5)


FRAMES = {
    "text": pd.DataFrame,
    "objects": lambda d: d.astype({"a": object}),
    "categorical": lambda d: d.astype({"a": "category"}),
    "arrow": pa.Table.from_pandas,
    "polars": pl.from_pandas,
    "polars categorical": lambda d: pl.from_pandas(d).with_columns(pl.col("a").cast(pl.Categorical)),
    "dask": lambda d: dd.from_pandas(d, 3),
}


def with_labels(data, labels):
    return data.assign(a=[*labels, *data.a[len(labels) :]])


@pytest.mark.parametrize("form", FRAMES)
@pytest.mark.parametrize("terms", ["a + scale(x)", 'x + I(a == "yes")', 'x + interaction(a, flag, sep = "")'])
def test_blank_labels_are_missing(data, form, terms):
    blank, twin = (FRAMES[form](with_labels(data, first)) for first in (["", " ", "\t", "\xa0"], [None] * 4))
    fit, expected = (pysiqr.idc_ls(f"y ~ {terms}", frame) for frame in (blank, twin))
    assert fit.n_omitted == 4
    assert list(fit.beta.index) == list(expected.beta.index)
    predictions = np.asarray(fit.predict(blank))
    assert np.isnan(predictions[:4]).all()
    assert_allclose(predictions, np.asarray(expected.predict(twin)))


def test_blank_labels_are_named_as_missing(data):
    with pytest.raises(ValueError, match=r"Missing values \(NaN\) in column 'a', at row 0"):
        pysiqr.idc_ls("y ~ x + a", with_labels(data, [""]), na_action="fail")
    with pytest.warns(MissingDataWarning, match=r"'a' \(30\)"):
        pysiqr.idc_ls("y ~ x + a", with_labels(data, [""] * 30))


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_blank_outcome_is_no_failure(data, dtype):
    outcome = pd.Series(np.where(data.y > 1, "Yes", "No")).mask(data.index < 5, "").astype(dtype)
    expected = pysiqr.idc_ls(data.y[5:] > 1, data[["x"]][5:], family="binomial")
    assert_allclose(pysiqr.idc_ls("y ~ x", data.assign(y=outcome), family="binomial").yhat, expected.yhat)
    assert_allclose(pysiqr.idc_ls(outcome, data[["x"]], family="binomial", na_action="omit").yhat, expected.yhat)


def test_a_formula_can_ask_for_blanks(data, tmp_path):
    blank = with_labels(data, [""] * 30)
    fit = pysiqr.idc_ls('y ~ x + ifelse(a == "", "none", a)', blank)
    fit.save(tmp_path / "fit.json", interval_levels=[])
    expected = pysiqr.idc_ls("y ~ x + a", with_labels(data, ["none"] * 30)).yhat
    assert_allclose(pysiqr.load(tmp_path / "fit.json").predict(blank), expected)


@pytest.mark.parametrize("form", FRAMES)
def test_the_text_na_is_kept_with_a_warning(data, form):
    with pytest.warns(MissingLabelWarning, match="Column 'a' holds the text 'NA'.*null_values"):
        fit = pysiqr.idc_ls("y ~ x + a", FRAMES[form](with_labels(data, ["NA"] * 20)))
    assert fit.n_omitted == 0
    assert len(fit.beta) == 4


@pytest.mark.parametrize("gap", ["NA", " "])
def test_numbers_that_are_mostly_missing_are_no_factor(data, gap):
    with pytest.raises(ValueError, match=f"look like numbers. These do not: '{gap}', first at row 0"):
        pysiqr.idc_ls("y ~ x + a", data.assign(a=data.id.astype(str).mask(data.index < 150, gap)))


@pytest.mark.parametrize(
    ("value", "shown"), [(pd.Timestamp("2024-03-01"), "2024-03-01"), (pd.io.stata.StataMissingValue(102), r"\.a")]
)
def test_a_stray_value_among_numbers_is_named(data, value, shown):
    stray = data.astype({"x": object})
    stray.loc[17, "x"] = value
    fit = pysiqr.idc_ls("y ~ x", data)
    for call in (lambda d: pysiqr.idc_ls("y ~ scale(x)", d), lambda d: pysiqr.idc_ls(d.y, d[["x"]]), fit.predict):
        with pytest.raises(TypeError, match=f"'x'.* holds {shown}.* at row 17"):
            call(stray)


def test_errors_about_z_keep_the_names_of_its_columns(data):
    fit = pysiqr.idc_ls(data.y, data[["x"]], Z=data[["id"]].rename(columns={"id": "X"}))
    with pytest.raises(ValueError, match="Z has no column 'X'; its columns are 'id'"):
        fit.predict(data[["x"]], Z=data[["id"]])


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_row_numbers_without_a_header_are_no_covariate(data, read):
    frame = read(io.StringIO(data.to_csv()))
    with pytest.raises(ValueError, match="had no header in its file"):
        pysiqr.idc_ls("y ~ .", frame)
    assert pysiqr.idc_ls("y ~ x + a", frame).n_obs == 200


@pytest.mark.parametrize("label", ["yes.", "\uff59\uff45\uff53", "Yes "])
@pytest.mark.parametrize("formula", ["y ~ index(x) + a", "y ~ x | a"])
def test_a_misspelt_level_is_named_in_a_factor_and_a_fixed_effect(data, formula, label):
    fit = quietly(pysiqr.idc_ls, formula, data.assign(a=[label, *data.a[1:]]))
    said = [str(warning) for warning in fit.warnings if isinstance(warning, LevelSpellingWarning)]
    assert ascii(label) in said[0]
    assert "'yes'" in said[0]


@pytest.mark.parametrize("formula", ["y ~ index(x) + a", "y ~ x | a"])
def test_any_lone_label_among_a_few_is_named(data, formula):
    fit = quietly(pysiqr.idc_ls, formula, data.assign(a=["yse", *data.a[1:]]))
    assert ["yse'" in str(warning) for warning in fit.warnings] == [True]


def test_singletons_among_many_units_and_signed_grades_are_no_misspellings(data):
    units, grades = ["lone", *(f"unit {each}" for each in data.id[1:])], np.resize(["A", "A+", "A-"], 200)
    fit = pysiqr.idc_ls("y ~ x | unit + grade", data.assign(unit=units, grade=grades))
    assert (fit.n_obs, fit.warnings) == (199, ())


def test_too_few_rows_beside_the_singletons_are_not_called_incomplete(data):
    with pytest.raises(ValueError, match="Too few rows: 8 for"):
        pysiqr.idc_ls("y ~ x | unit", data.assign(unit=[0] * 4 + [1] * 4 + list(range(2, 194))))
