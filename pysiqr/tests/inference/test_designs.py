"""Two-way clusters and strata."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr._engine.rows import Rows, crossed_ids, nested_ids
from pysiqr._inference.dependence import Stratified, TwoWay
from pysiqr.tests.support import quietly

FORMULA = "y ~ index(x + w) + z"


def panel(seed=0):
    """Forty firms by forty years. The noise and z have a part for each firm and a part for each year."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(1600), 40)
    x, w, z, e = rng.normal(size=(4, 1600))
    z, e = (own + rng.normal(size=40)[firm] + rng.normal(size=40)[year] for own in (z, e))
    return pd.DataFrame({"x": x, "w": w, "z": z, "y": 3 * np.tanh(x + w) + z + e, "firm": firm, "year": year})


def survey(seed=0):
    """Twenty strata of two clusters each. The slope in z differs by stratum, in the same way in every sample."""
    rng = np.random.default_rng(seed)
    stratum, cluster = np.arange(1600) // 80, np.arange(1600) // 40 % 2
    x, w, z, e = rng.normal(size=(4, 1600))
    slope = np.linspace(-1, 1, 20)[stratum] + 0.2 * rng.normal(size=40)[2 * stratum + cluster]
    return pd.DataFrame({"x": x, "w": w, "z": z, "y": 3 * np.tanh(x + w) + slope * z + e, "h": stratum, "c": cluster})


DESIGNS = {"two-way": (panel, {"cluster": ["firm", "year"]}), "strata": (survey, {"cluster": "c", "strata": "h"})}
every_design = pytest.mark.parametrize(("draw", "design"), DESIGNS.values(), ids=DESIGNS)


@every_design
def test_errors_match_the_spread_where_one_way_does_not(draw, design):
    fits = [quietly(pysiqr.idc_ls, FORMULA, draw(seed), **design) for seed in range(60)]
    spread = np.std([fit.linear["z"] for fit in fits])
    assert np.mean([fit.linear_se["z"] for fit in fits]) == pytest.approx(spread, rel=0.2)
    assert np.mean([fit.effects().se["z"] for fit in fits[:20]]) == pytest.approx(spread, rel=0.25)
    frame = draw()
    one_way = quietly(pysiqr.idc_ls, FORMULA, frame, cluster=np.arange(len(frame)) // 40)
    assert abs(np.log(one_way.linear_se["z"] / fits[0].linear_se["z"])) > 0.15


@every_design
def test_the_bootstrap_agrees_with_the_sandwich(draw, design):
    sandwich, bootstrap = (
        quietly(pysiqr.siqr, FORMULA, draw(), se_method=kind, n_boot=100, seed=1, **design)
        for kind in ("sandwich", "bootstrap")
    )
    assert bootstrap.linear_se["z"] == pytest.approx(sandwich.linear_se["z"], rel=0.35)


@every_design
def test_order_labels_dask_and_files_change_nothing(draw, design, tmp_path):
    frame = draw()
    fit = quietly(pysiqr.idc_ls, FORMULA, frame, **design)
    relabelled = frame.sample(frac=1, random_state=0).astype({frame.columns[-1]: str})
    fit.save(tmp_path / "fit.json", interval_levels=[])
    others = [quietly(pysiqr.idc_ls, FORMULA, own, **design) for own in (relabelled, dd.from_pandas(frame, 3))]
    for other in (*others, pysiqr.load(tmp_path / "fit.json")):
        assert_allclose(other.effects(), fit.effects(), rtol=1e-4, atol=1e-9)
        assert str(other.summary()).splitlines()[-1] == str(fit.summary()).splitlines()[-1]


def test_two_ways_may_be_given_as_values():
    frame = panel()
    named = pysiqr.idc_ls(FORMULA, frame, cluster=["firm", "year"])
    ways = frame[["firm", "year"]]
    for given in (ways, ways.to_numpy(), [frame.year, frame.firm]):
        assert_allclose(pysiqr.idc_ls(FORMULA, frame, cluster=given).linear_se, named.linear_se)
    assert "two ways: 40 by 40" in str(named.summary())


@pytest.mark.parametrize("function", [pysiqr.siqr, pysiqr.lqr_index, pysiqr.niwcqr])
@every_design
def test_every_function_takes_them(function, draw, design):
    fit = quietly(function, "y ~ x + w + z", draw(), se_method="sandwich", **design)
    assert (fit.effects().se > 0).all()
    assert fit.n_clusters == 40


def test_a_lone_cluster_counts_by_its_distance_from_the_mean_and_is_named():
    frame = survey()
    paired = quietly(pysiqr.idc_ls, FORMULA, frame, cluster="c", strata="h")
    lone = quietly(pysiqr.idc_ls, FORMULA, frame.assign(c=frame.c * (frame.h > 1)), cluster="c", strata="h")
    assert lone.linear_se["z"] > paired.linear_se["z"]
    assert "2 with one cluster" in str(lone.summary())


def test_strata_without_clusters_remove_the_differences_between_them():
    frame = survey().assign(z=lambda own: 1.0 * (own.h % 2), y=lambda own: own.y + 3 * np.sin(own.h))
    plain, stratified = (quietly(pysiqr.idc_ls, FORMULA, frame, strata=strata) for strata in (None, "h"))
    assert stratified.linear_se["z"] < 0.7 * plain.linear_se["z"]
    assert stratified.n_clusters is None


def test_folds_keep_clusters_whole_and_spread_each_stratum():
    first, second = np.divmod(np.arange(300) % 100, 5)
    for dependence, join in ((TwoWay(), crossed_ids), (Stratified(np.arange(20), np.full(20, 5)), nested_ids)):
        ids, clusters = np.unique(join(first, second), return_inverse=True)
        folds = pd.Series(dependence.folds(Rows(np.ones((300, 1)), np.ones(300), None, False, clusters, ids)))
        assert set(folds.groupby(clusters).nunique()) == {1}
        assert set(folds.groupby(first).nunique()) == {1 if join is crossed_ids else 5}


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"cluster": ["h", "c", "x"]}, "one way or two"),
        ({"cluster": ["h", "c"], "strata": "h"}, "not with lags or two-way"),
        ({"strata": "h", "lags": 2}, "not with lags or two-way"),
        ({"cluster": "h", "strata": "h"}, "Every stratum holds a single cluster"),
        ({"cluster": ["h", np.zeros(1600)]}, "single cluster"),
        ({"strata": "region"}, "For strata.*'region'"),
        ({"strata": "h", "sample_weight": np.ones(1600), "weight_type": "frequency"}, "sampling"),
    ],
)
def test_refusals(design, message):
    with pytest.raises(ValueError, match=message):
        pysiqr.idc_ls(FORMULA, survey(), **design)
