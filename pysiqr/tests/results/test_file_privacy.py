"""Search saved files for the data."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pysiqr
from pysiqr.exceptions import LevelSpellingWarning, OutlierWarning
from pysiqr.tests.saved_fits import KINDS, simulated
from pysiqr.tests.support import quietly

SAME = 1e-9  # a chance match to nine digits, among some thousand numbers, has a probability near 1e-3


def numbers_in(value):
    if isinstance(value, dict | list):
        return [x for item in (value.values() if isinstance(value, dict) else value) for x in numbers_in(item)]
    return [value] if isinstance(value, float) else []


def found(observed, held):
    return int(np.isclose(np.unique(observed)[:, None], held, rtol=SAME, atol=1e-13).any(axis=1).sum())


def saved(fit, tmp_path):
    quietly(fit.save, tmp_path / "fit")
    return (tmp_path / "fit").read_text()


# The three knots of ns, a median, and a constant that is one of the responses, are needed to predict.
NEEDED = {"transforms": 4, "selected_nothing": 1}


@pytest.mark.parametrize("kind", KINDS)
def test_no_kind_of_file_holds_a_value_or_an_index_of_a_row(kind, tmp_path):
    data = simulated(n=151)  # so that a median is one of the rows
    fits = KINDS[kind](data)
    model = json.loads(saved(fits, tmp_path))["model"]
    observed = [data[[*"abct", "y", "y2", "time", "noise"]].to_numpy().ravel()]
    for fit in fits.values() if isinstance(fits, pysiqr.QuantileFits) else [fits]:
        observed += [np.asarray(fit.index)] if np.any(fit.beta) else []
    # The medians behind the intervals have directions of their own.
    for stored in model["fits"]:
        if (stored["inputs"]["names"] or list("abc")) == list("abc"):
            X, intervals = data[list("abc")].to_numpy(), stored["prediction_intervals"]
            terms = intervals["bands"] + [
                term for centre in intervals["law"].get("centres", []) for term in centre["terms"]
            ]
            observed += [X @ term["direction"] for term in terms if any(term["direction"])]
    assert found(np.concatenate(observed), numbers_in(model)) <= NEEDED.get(kind, 0)


def test_the_lines_of_a_local_fit_do_not_cross_at_its_rows(base, tmp_path):
    fit = pysiqr.siqr(base.y, base.X, method="r")
    link = json.loads(saved(fit, tmp_path))["model"]["fits"][0]["predictor"]["terms"][0]["link"]
    u, values = np.array(link["knots"]), np.array(link["values"])
    slopes = np.diff(values) / np.diff(u)
    intercepts = values[:-1] - slopes * u[:-1]
    with np.errstate(all="ignore"):
        corners = (intercepts[2:] - intercepts[:-2]) / (slopes[:-2] - slopes[2:])
    assert found(fit.index, corners[np.isfinite(corners)]) == 0


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ a + b + c + factor(name)"])
def test_the_levels_of_a_column_that_was_not_chosen(formula, tmp_path):
    data = simulated()[[*"abcy"]].assign(name=[f"Person {k % 50}" for k in range(150)])
    fit = quietly(pysiqr.idc_ls, formula, data, select=True)
    assert "Person" not in saved(fit, tmp_path)
    loaded = pysiqr.load(tmp_path / "fit")
    assert loaded.selected == fit.selected == list("abc")
    assert_array_equal(loaded.beta, fit.beta)
    assert_array_equal(loaded.predict(data), fit.predict(data))


def test_the_labels_and_values_in_warnings(tmp_path):
    data = simulated().set_axis(pd.Index([f"Person {k}" for k in range(150)]))
    data["firm"] = ["Secret 0 ", *(f"secret {k % 50}" for k in range(1, 150))]
    data.loc["Person 7", "a"] = 98765.0
    fit = quietly(pysiqr.idc_ls, "y ~ a + b + c", data, cluster="firm")
    assert {OutlierWarning, LevelSpellingWarning} <= set(map(type, fit.warnings))
    text = saved(fit, tmp_path).lower()
    assert [word for word in ("person", "secret", "98765.0") if word in text] == []
    assert list(map(type, pysiqr.load(tmp_path / "fit").warnings)) == list(map(type, fit.warnings))
