"""A fit's call, made again."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr.exceptions import NotAvailableError
from pysiqr.tests.support import panel, quietly

DATA = panel()


@pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.lqr_index, pysiqr.idc_ls, pysiqr.niwcqr, pysiqr.rq])
def test_update_is_the_call_with_changes(function):
    options = {"sample_weight": "w", "cluster": "unit", "se_method": "sandwich"}
    updated = quietly(quietly(function, "y ~ a + b + t", DATA, **options).update, ". ~ . - t + d", sample_weight=None)
    expected = quietly(function, "y ~ a + b + d", DATA, **options | {"sample_weight": None})
    assert (updated.formula, updated.n_clusters) == ("y ~ a + b + d", 60)
    assert_array_equal(updated.se, expected.se)


def test_levels():
    fits = pysiqr.lqr_index("y ~ a + b", DATA, [0.25, 0.75])
    assert fits.update(". ~ . + d").tau == [0.25, 0.75]
    assert_array_equal(fits[0.75].update().yhat, fits[0.75].yhat)  # along the median's direction still
    assert fits.update(tau=0.5).tau == 0.5


def test_other_data():
    fit, expected = (pysiqr.idc_ls("y ~ a + b", data) for data in (DATA, DATA[:300]))
    assert_array_equal(fit.update(data=DATA[:300]).beta, expected.beta)
    lazy = pysiqr.idc_ls("y ~ a", data=dd.from_pandas(DATA, npartitions=2))
    assert_allclose(lazy.update("~ . + b").beta, fit.beta)


def test_refusals(base):
    fit = pysiqr.idc_ls(base.y, base.X)
    assert fit.formula is None
    with pytest.raises(TypeError, match="only for a fit that had one"):
        fit.update(". ~ . - a")
    with pytest.raises(TypeError, match="sample_weight="):
        fit.update(weights=base.y)
    with pytest.raises(NotAvailableError, match="pickled"):
        pickle.loads(pickle.dumps(fit)).update()
    base.X[:, 0] *= 2
    with pytest.raises(ValueError, match="changed since"):
        fit.update(monotone=True)
    assert fit.update(X=base.X).beta[0] < fit.beta[0]


@pytest.mark.parametrize("options", [{"cluster": "third"}, {"cluster": "third", "select": True}, {"lags": 2}])
def test_held_out_rows_are_predicted_by_fits_to_the_others(options):
    # One fold's fit lacks a column that the others have.
    data = DATA.assign(one=1.0, rare=np.arange(600) == 7, third=np.arange(600) // 200)
    fit = quietly(pysiqr.idc_ls, "y ~ index(w + one + a + b) + rare + d", data, **options)
    errors = [
        held.y - quietly(quietly(fit.update, data=data.drop(held.index)).predict, held)
        for _, held in data.groupby("third")
    ]
    assert fit.cv_loss(3) == pytest.approx(np.mean(np.square(errors)), rel=1e-3 if "lags" in options else 1e-6)


def test_as_many_folds_as_rows_leave_each_out():
    data = DATA[:41]
    errors = [data.y[k] - quietly(pysiqr.rq("y ~ a", data.drop(k)).predict, data.loc[[k]])[k] for k in data.index]
    assert pysiqr.rq("y ~ a", data).cv_loss(41) == pytest.approx(np.mean(np.abs(errors)) / 2)
