"""What a summary says. test_records.py compares R's plain summary with R."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import panel, quietly


def tables(fit):
    """Read a summary back, as the cells of each table by title and row."""
    blocks = [block.splitlines() for block in str(fit.summary()).split("\n\n")[1:-1]]
    return {lines[0]: {line.split()[0]: line.split()[1:] for line in lines[2:]} for lines in blocks}


@pytest.fixture(scope="module")
def fit():
    formula = "y ~ index(a + b) + s(t) + d + log(w) + factor(unit)"
    return quietly(pysiqr.idc_ls, formula, panel(), cluster="unit", sample_weight="w")


def test_effects_lead_then_direction_and_terms(fit):
    found, effects = tables(fit), fit.effects()
    assert list(found) == ["average effects on y:", "single index coefficients:", "linear coefficients:", "terms:"]
    for name in "abtd":
        *numbers, p_value = found["average effects on y:"][name]
        assert_allclose(np.array(numbers, dtype=float), effects.loc[name].iloc[:4], atol=effects.se[name] / 20)
        assert float(p_value.lstrip("<")) == pytest.approx(effects.p_value[name], abs=1e-4)
    assert list(found["linear coefficients:"]) == ["log(w)"]  # the others are among the effects
    assert_allclose(float(found["linear coefficients:"]["log(w)"][1]), fit.linear_se["log(w)"], rtol=0.05)
    assert found["terms:"]["s(t)"][:2] == [f"{fit.terms.df['s(t)']:.1f}", f"{fit.terms.share['s(t)']:.1%}"]


def test_notes(fit):
    text = str(fit.summary())
    assert "600 rows, with sampling weights" in text
    assert "Standard errors: sandwich; 60 clusters" in text
    losses = re.search(r"Squared error: (\S+); linear model: (\S+)", text).groups()
    assert_allclose(np.array(losses, dtype=float), [fit.loss, fit.linear_loss], rtol=1e-3)
    assert "sandwich; 3 lags" in str(quietly(pysiqr.idc_ls, "y ~ a + b", panel(), lags=3).summary())


def test_fixed_effects_are_counted(fit):
    text = str(fit.summary())
    assert "(factor(unit): 59 rows not shown)" in text
    assert "factor(unit)7" not in text


def test_a_long_Z_is_cut_short():
    data = panel()
    Z = pd.get_dummies(data.unit, drop_first=True).to_numpy(float)
    fit = quietly(pysiqr.idc_ls, data.y.to_numpy(), data[["a", "b"]].to_numpy(), Z=Z)
    assert list(tables(fit)["average effects on y:"])[:-1] == ["x1", "x2", *(f"z{k}" for k in range(1, 21))]
    assert "(other linear terms: 39 rows not shown)" in str(fit.summary())


def test_selected_arrays_keep_their_numbers():
    data = panel()
    X, Z = data[["w", "a", "b"]].to_numpy(), data[["d"]].to_numpy()
    fit = quietly(pysiqr.idc_ls, data.y.to_numpy(), X, Z=Z, select=True)
    assert list(tables(fit)["average effects on y:"]) == ["x2", "x3", "z1"]
    assert "linear coefficients:" not in tables(fit)
    assert fit.plot().get_xlabel() == "Index of x2, x3"


def test_html_has_the_same_words(fit):
    words = unescape(re.sub("<[^>]*>", " ", fit.summary()._repr_html_()))
    assert words.replace(":", "").split() == str(fit.summary()).replace(":", "").split()


def test_without_errors_and_with_two_indices():
    formula = "y ~ index(a + b) + index(t + w) + d"
    fit = quietly(pysiqr.siqr, formula, panel(), method="profile", se_method=None, cluster="unit")
    found = tables(fit)
    assert list(found) == ["index coefficients:", "linear coefficients:", "terms:"]
    assert_allclose(np.array(list(found["index coefficients:"].values()), dtype=float), fit.betas.T, atol=1e-3)
    assert float(*found["linear coefficients:"]["d"]) == pytest.approx(fit.linear["d"], rel=5e-3)
    assert "Dependence: 60 clusters" in str(fit.summary())


def test_without_an_index_there_is_no_direction():
    assert list(tables(quietly(pysiqr.idc_ls, "y ~ s(t) + d", panel()))) == ["average effects on y:", "terms:"]


@pytest.mark.parametrize(
    ("estimate", "se", "expected"),
    [(12345.6, 789.0, "12346"), (0.5, 0.00123, "0.5000"), (1e-9, 0.25, "0.000"), (2e-11, np.nan, "2.00e-11")],
)
def test_rounding_follows_the_error(fit, estimate, se, expected):
    table = pysiqr.compare(fit.effects().loc[["a"]].assign(estimate=estimate, se=se), digits=3, stars=False)
    assert str(table).splitlines()[2].split() == ["a", expected]
