"""Calls written as in R work, or get an error that names their counterpart."""

import numpy as np
import pytest

import pysiqr


@pytest.fixture(scope="module")
def data():
    return pysiqr.generate_data(50, seed=2021)


@pytest.fixture(scope="module")
def fit(data):
    return pysiqr.siqr(data.Y, data.X, tau=0.75)


@pytest.mark.parametrize("name", ["beta", "flag.conv", "X", "y", "yhat", "tau", "MSAE"])
def test_a_fit_is_indexed_like_the_list(fit, name):
    assert np.array_equal(fit[name], getattr(fit, name.replace(".", "_")))


@pytest.mark.parametrize("name", ["coef", "_estimate", "predict", 0])
def test_other_names_are_no_parts(fit, name):
    with pytest.raises(KeyError, match="no part"):
        fit[name]


def test_a_fit_is_no_sequence(fit):
    assert not np.iterable(fit)


def test_signif_stars_changes_nothing(fit, capsys):
    pysiqr.summary(fit, 5, signif_stars=False)
    assert capsys.readouterr().out == f"{fit.summary()}\n"


def test_plot_by_its_full_name(fit):
    assert pysiqr.plot_siqr(fit).get_title() == "Fitted Quantile Plot"


def test_lprq0_fits_the_median_by_default(data):
    x = data.X[:, 0]
    assert pysiqr.lprq0(x, data.Y, 0.2, x0=0.5) == pysiqr.lprq0(x, data.Y, 0.2, 0.5, 0.5)
    with pytest.raises(TypeError, match="needs x0"):
        pysiqr.lprq0(x, data.Y, 0.2)


@pytest.mark.parametrize("arguments", [(0.2, [1, 1, 1]), (None, np.ones(3)), (0.2,)])
def test_the_order_of_the_paper_is_explained(data, arguments):
    with pytest.raises((TypeError, ValueError), match="siqr paper lists"):
        pysiqr.siqr(data.Y, data.X, 0.5, *arguments)


@pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.lqr_index, pysiqr.idc_ls, pysiqr.niwcqr])
def test_keywords_of_r_are_explained(data, function):
    for keywords, advice in [({"weights": np.ones(50)}, "sample_weight"), ({"na.action": "omit"}, "na_action")]:
        with pytest.raises(TypeError, match=advice):
            function(data.Y, data.X, **keywords)


def test_newdata_is_explained(data, fit):
    with pytest.raises(TypeError, match="first argument"):
        fit.predict(newdata=data.X)
