"""Columns that a model lacks: a saved file does not name those of a dot, and new rows may still have them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import quietly


@pytest.mark.parametrize("terms", [".", ".^2", "index(.) + kept"])
@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("unused", [["wagez", "gez", "hivq"], []])
def test_a_file_has_only_the_selected_names(tmp_path, terms, slope, unused):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, len(unused))), columns=unused)
    data["creedq"] = rng.choice(["sectA", "sectB", "NA", None], 400)
    data["kept"] = rng.normal(size=400)
    data["wagez_1"] = slope * data.kept + rng.normal(size=400)
    fit = quietly(pysiqr.idc_ls, f"wagez_1 ~ {terms}", data, select=True)
    assert set(fit.selected) <= {"kept"}
    fit.save(tmp_path / "fit.json")
    text = (tmp_path / "fit.json").read_text().replace("wagez_1", "")
    assert [name for name in (*unused, "creedq", "sectB") if name in text] == []

    loaded, new = pysiqr.load(tmp_path / "fit.json"), data.dropna().head(5)
    for rows in (new, new[["kept"]], pl.from_pandas(new)):
        assert_allclose(loaded.predict(rows), fit.predict(new))
    assert_allclose(loaded.predict_interval(new), fit.predict_interval(new))
    assert_allclose(loaded.selection_path.criterion, fit.selection_path.criterion)


@pytest.mark.parametrize("select", [False, True])
def test_a_frame_predicts_lazily_when_columns_were_left_out(select):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 3)), columns=["a", "b", "noise"]).assign(constant=1.0)
    fit = quietly(pysiqr.idc_ls, X.a + X.b + rng.normal(size=200), X, select=select)
    assert_allclose(fit.predict(dd.from_pandas(X, npartitions=2)).compute(), fit.predict(X))
