"""A survey's subpopulations, and the labels of clusters and strata."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.exceptions import LevelSpellingWarning
from pysiqr.tests.support import quietly

DESIGN = {"cluster": "psu", "strata": "stratum", "sample_weight": "w"}


def sample(rows_a_cluster=15):
    """Return 20 strata of 6 clusters, with a slope of z for each stratum. Two clusters of each are `inside`."""
    rng, cluster = np.random.default_rng(0), np.arange(120).repeat(rows_a_cluster)
    data = pd.DataFrame(rng.normal(size=(len(cluster), 3)), columns=["x", "z", "y"])
    data = data.assign(psu=cluster % 6, stratum=cluster // 6, id=cluster, w=rng.uniform(1, 2, len(cluster)))
    data["y"] += data.x + data.z * np.linspace(-1, 3, 20)[data.stratum]
    return data.assign(inside=data.psu < 2)


def line(data, **design):
    """Fit a straight link, which makes the model linear."""
    return quietly(pysiqr.idc_ls, "y ~ index(x) + z", data, h=1e6, **design)


def linearised_error(data, cluster):
    """Return the textbook's error of z's least squares slope, with zero scores outside the subpopulation."""
    X, w = np.column_stack([np.ones(len(data)), data.x, data.z]), (data.w * data.inside).to_numpy()
    solver = np.linalg.solve(X.T * w @ X, X.T * w)
    influence = solver[2] * (data.y - X @ (solver @ data.y))
    by_stratum = influence.groupby([data.stratum, cluster]).sum().groupby(level=0)
    return np.sqrt((by_stratum.var() * by_stratum.size()).sum())


@pytest.mark.parametrize("column", ["w", "y", "x"])
@pytest.mark.parametrize("on_dask", [False, True])
def test_an_emptied_cluster_counts_as_a_zero(column, on_dask):
    data = sample()
    data["inside"] &= data.stratum > 2
    data = data.sort_values("inside")  # so that some partitions have no rows to fit
    given = data.assign(**{column: data[column].where(data.inside, 0 if column == "w" else np.nan)})
    fit = line(dd.from_pandas(given, 5, sort=False) if on_dask else given, **DESIGN)
    expected = linearised_error(data, data.psu)
    assert expected > 2 * linearised_error(data[data.inside], data.psu[data.inside])
    assert_allclose(fit.linear_se["z"], expected, rtol=0.01)
    assert fit.n_clusters == 34


def test_dropped_rows_count_in_strata_without_clusters():
    data = sample(60)
    fit = line(data.assign(w=data.w * data.inside), strata="stratum", sample_weight="w")
    assert_allclose(fit.linear_se["z"], linearised_error(data, data.index), rtol=0.005)


def test_one_cluster_left_in_each_stratum_is_compared_with_the_empty_ones():
    data = sample().assign(inside=lambda data: data.psu == 0)
    row = line(data.assign(w=data.w * data.inside), **DESIGN).to_frame().loc["z"]
    assert_allclose(row.se, linearised_error(data, data.psu), rtol=0.01)
    assert_allclose((row.upper - row.beta) / row.se, 2.086, rtol=1e-3)  # Student's t on 20


def test_effects_rq_and_the_bootstrap_keep_the_design():
    data = sample()
    expected, data = linearised_error(data, data.psu), data.assign(w=data.w * data.inside)
    assert_allclose(line(data, **DESIGN).effects().se["z"], expected, rtol=0.2)
    assert_allclose(line(data, **DESIGN, se_method="bootstrap", seed=1).linear_se["z"], expected, rtol=0.15)
    sandwich, bootstrap = (
        pysiqr.rq("y ~ x + z", data, se_method=method, seed=1, **DESIGN).se["z"] for method in ("sandwich", "bootstrap")
    )
    assert sandwich > expected
    assert_allclose(sandwich, bootstrap, rtol=0.3)


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize("strata", [None, "stratum"])
def test_an_id_is_one_cluster_however_it_is_held(on_dask, strata):
    data = sample()
    parts = [data[k::4].astype({"id": kind, "stratum": kind}) for k, kind in enumerate((int, float, str, "category"))]
    mixed = pd.concat([part.astype({"id": object, "stratum": object}) for part in parts])
    if on_dask:
        mixed = dd.from_delayed(list(map(dask.delayed, parts)), meta=mixed.iloc[:0], verify_meta=False)
    fit, expected = (line(rows, cluster="id", strata=strata) for rows in (mixed, data))
    assert fit.n_clusters == 120
    assert_allclose(fit.linear_se, expected.linear_se, rtol=1e-4)


@pytest.mark.parametrize("key", ["cluster", "strata"])
@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_blank_labels_are_missing_and_na_is_kept_with_a_warning(key, kind):
    data = sample()
    labels = data.id.astype(str)
    blank = labels.replace({"0": "", "1": "  "}).astype(kind)
    assert pysiqr.rq("y ~ x", data, **{key: blank}).n_omitted == 30
    with pytest.raises(ValueError, match=f"Missing values .* in {key}"):
        pysiqr.rq("y ~ x", data, na_action="fail", **{key: blank})
    with pytest.warns(LevelSpellingWarning, match="'NA' .* missing value"):
        assert pysiqr.rq("y ~ x", data, **{key: labels.replace("0", "NA").astype(kind)}).n_omitted == 0


@pytest.mark.parametrize("on_dask", [False, True])
def test_several_columns_of_strata_are_crossed(on_dask):
    data = sample()
    data = data.assign(a=data.stratum % 2, b=data.stratum // 2 % 2, c=(data.stratum // 4).astype(str))
    fit = line(dd.from_pandas(data, 3) if on_dask else data, cluster="psu", strata=["a", "b", "c"])
    assert_allclose(fit.linear_se, line(data, cluster="psu", strata="stratum").linear_se, rtol=1e-4)
