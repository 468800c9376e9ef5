"""Clusters, levels and times keep their identity in every library's types."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.exceptions import LevelSpellingWarning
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
    given = LONG_IDS[form](data, [None, *(2**60 + own for own in data.id[1:])])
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
    fit, expected = (pysiqr.idc_ls("y ~ x + flag + a", own, cluster="id") for own in (hold(table), twin))
    assert (fit.n_omitted, fit.n_clusters) == (3, 50)
    assert_allclose(fit.predict(hold(table)), expected.predict(twin), rtol=1e-6)
    assert_allclose(fit.effects().loc[["x", "flagTRUE"]], expected.effects().loc[["x", "flagTRUE"]], rtol=1e-4)


@pytest.mark.parametrize("hold", [pd.DataFrame, lambda frame: dd.from_pandas(frame, 2)])
def test_respelt_clusters_and_matches_warn(data, hold):
    firms = [f"firm {own % 25}" if own < 25 else f"Firm {own % 25} " for own in data.id]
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
    forwards, backwards = (pysiqr.idc_ls(formula, own, lags=5).effects().se for own in (timed, timed[::-1]))
    assert_allclose(backwards, forwards, rtol=0.05)
    with pytest.raises(ValueError, match=r"not in order\. Sort the rows"):
        pysiqr.idc_ls(formula, timed.sample(frac=1, random_state=0), lags=5)
