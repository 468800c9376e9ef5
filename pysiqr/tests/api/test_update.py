"""A fit's call, made again."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr._results.refitting import predict_held_out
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


@pytest.mark.parametrize("options", [{}, {"select": True}, {"cluster": "unit"}, {"lags": 2}])
def test_held_out_rows_are_predicted_by_fits_to_the_others(options):
    data = DATA.assign(one=1.0, rare=np.arange(600) == 7)  # one fold's fit lacks a column that the others have
    formula = "y ~ index(w + one + a + b) + rare + d"
    fit = quietly(pysiqr.idc_ls, formula, data, **options)
    rows, eta = predict_held_out(fit._record, 3)
    held = fit._record.dependence.folds(rows, 3) == 0
    alone = quietly(pysiqr.idc_ls, formula, data[~held], **options)
    assert_allclose(eta[held], quietly(alone.predict, data[held]), atol=0.05 if "lags" in options else 1e-6)
