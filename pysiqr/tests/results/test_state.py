"""What a fit remembers of its call and its data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.exceptions import StandardErrorWarning
from pysiqr.tests.support import quietly
from pysiqr.tests.survey_frames import survey

DATA = survey()
NAMES = ["y", "a", "b", "d", "w", "unit"]


@pytest.mark.parametrize("function", [pysiqr.idc_ls, pysiqr.rq])
@pytest.mark.parametrize("column", NAMES)
def test_changed_data_move_nothing_or_are_refused(function, column):
    array = DATA[NAMES].to_numpy(float, copy=True)
    fit = function("y ~ a + b + d", pd.DataFrame(array, columns=NAMES, copy=False), sample_weight="w", cluster="unit")
    expected = fit.update()
    expected = expected.effects(by="d"), expected.effects()
    array[:, NAMES.index(column)] = array[::-1, NAMES.index(column)].copy()
    assert_allclose(fit.effects(by="d"), expected[0])
    assert_allclose(fit.effects(), expected[1])
    for question in fit.cv_loss, fit.update:
        with pytest.raises(ValueError, match="changed since this fit"):
            question()


def test_one_changed_cell_of_many_is_noticed():
    X = np.random.default_rng(0).normal(size=(100_000, 4))
    fit = pysiqr.rq(X[:, 0].copy(), X[:, 1:])
    for row in range(5):
        X[row, 2] *= -1
        with pytest.raises(ValueError, match="changed since this fit"):
            fit.update()
        X[row, 2] *= -1


@pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.lqr_index])
def test_one_level_of_a_shared_direction_stays_shared(function):
    fits = function("y ~ a + b", DATA, [0.5, 0.8], share_direction=True)
    fit, alone = fits[0.8], function("y ~ a + b", DATA, 0.8)
    assert_allclose(fit.update().yhat, fit.yhat)
    assert_allclose(fit.update(tau=0.7).beta, fit.beta)
    assert_allclose(fit.update(share_direction=False).beta, alone.beta)
    assert_allclose(fit.update(". ~ . + z").beta, fits.update(". ~ . + z")[0.5].beta)
    assert fit.cv_loss() != alone.cv_loss()
    assert_allclose(fit.cv_loss(), alone.cv_loss(), rtol=0.1)


@pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.rq])
def test_a_pickle_does_not_swallow_the_warning_about_errors(function):
    fit = function("y ~ a + b", DATA[:80], 0.9)
    pickle.dumps(fit)
    for each in pickle.loads(pickle.dumps(fit)), fit:
        with pytest.warns(StandardErrorWarning, match="few rows"):
            first = each.se
        assert_allclose(each.se, first)  # and only once


@pytest.mark.parametrize("folds", [1, 0, 401])
def test_the_number_of_folds_is_checked(folds):
    with pytest.raises(ValueError, match=r"folds must be .*2"):
        pysiqr.rq("y ~ a", DATA).cv_loss(folds)


@pytest.mark.parametrize("as_formula", [True, False])
@pytest.mark.parametrize(("column", "success"), [("y", "'Yes'"), ("g", "anything but 'p'")])
def test_the_summary_names_the_success(tmp_path, as_formula, column, success):
    data = DATA.assign(y=np.where(DATA.a + DATA.z > 0, "Yes", "No"), g=DATA.g.astype("category"))
    arguments = (f"{column} ~ a + b", data) if as_formula else (data[column], data[["a", "b"]])
    fit = quietly(pysiqr.idc_ls, *arguments, family="binomial")
    fit.save(tmp_path / "fit.json", interval_levels=[])
    for each in fit, pysiqr.load(tmp_path / "fit.json"):
        assert f"Success: {column} is {success}" in str(each.summary())


def test_maketables_gets_the_clusters_and_each_level(tmp_path):
    fits = pysiqr.rq("y ~ a + b", DATA, [0.25, 0.75], cluster="unit")
    fits.save(tmp_path / "fits.json", interval_levels=[])
    for each in fits, pysiqr.load(tmp_path / "fits.json"):
        assert [fit.__maketables_stat__("tau") for fit in each.to_list()] == [0.25, 0.75]
        assert each[0.25].__maketables_stat__("se_type") is None  # or else it would hide the clusters
        assert each[0.25].__maketables_vcov_info__ == {"vcov_type": "sandwich", "clustervar": ("unit",)}


@pytest.mark.parametrize("on_disk", [False, True])
def test_one_changed_cell_of_an_X_that_was_not_copied_is_noticed(tmp_path, on_disk):
    rows = np.random.default_rng(0).normal(size=(100_001, 3))
    X = np.memmap(tmp_path / "X", np.float64, "w+", shape=(len(rows), 2)) if on_disk else np.empty((len(rows), 2))
    X[:] = rows[:, :2]
    fit = pysiqr.idc_ls(rows.sum(axis=1), X)
    for row in range(3):
        X[row, 1] *= -1
        for question in fit.effects, fit.update:
            with pytest.raises(ValueError, match="changed since this fit"):
                question()
        X[row, 1] *= -1
    assert_allclose(fit.effects().estimate, 1, atol=0.02)


def test_auto_refuses_what_the_method_that_it_falls_back_on_refuses():
    with pytest.raises(ValueError, match="share_direction cannot be combined"):
        pysiqr.siqr("y ~ a + b", DATA, [0.25, 0.5], share_direction=True, select=True)
    with pytest.raises(ValueError, match="cannot honour a censored response"):
        pysiqr.niwcqr("Surv(y, z < 1) ~ a + b", DATA)
