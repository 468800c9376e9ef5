"""Weights, clusters and lags."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pysiqr
from pysiqr.exceptions import StandardErrorWarning
from pysiqr.tests.sampling_designs import Population
from pysiqr.tests.support import ESTIMATORS, degrees, quietly
from pysiqr.tests.survey_frames import FORMULA, assert_same_inference, assert_same_test, middle_rows, survey

WEIGHTED = ["siqr-profile", "lqr_index", "lqr_index-auto", "idc_ls-profile", "niwcqr-profile"]
ERRORS = {"sandwich": {"se_method": "sandwich"}, "bootstrap": {"se_method": "bootstrap", "n_boot": 8, "seed": 1}}
DATA = survey()
NEW = middle_rows(DATA)


def repeated(data):
    return data.loc[data.index.repeat(data.k)].reset_index(drop=True)


@pytest.mark.parametrize("cluster", [None, "unit"])
@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("name", WEIGHTED)
def test_frequency_weights_are_repeated_rows(name, errors, cluster):
    options = ERRORS[errors] | {"cluster": cluster}
    fit = ESTIMATORS[name](FORMULA, DATA, sample_weight="k", weight_type="frequency", **options)
    expected = ESTIMATORS[name](FORMULA, repeated(DATA), **options)
    assert_same_inference(fit, expected, NEW)
    assert_allclose([fit.loss, fit.linear_loss], [expected.loss, expected.linear_loss], rtol=1e-6)
    assert_allclose(fit.effect_curve("b", 2), expected.effect_curve("b", 2), rtol=1e-6)


@pytest.mark.parametrize("name", ["siqr-profile", "lqr_index"])
def test_frequency_weights_reach_anova(name):
    options = {"tau": [0.3, 0.7], "se_method": "sandwich"} | ({"share_direction": False} if name == "lqr_index" else {})
    fits = ESTIMATORS[name](FORMULA, DATA, sample_weight="k", weight_type="frequency", **options)
    assert_same_test(fits.anova(), ESTIMATORS[name](FORMULA, repeated(DATA), **options).anova(), 1e-6)


@pytest.mark.parametrize(
    ("name", "more"),
    [
        *((name, {}) for name in WEIGHTED),
        ("siqr-profile", {"cluster": "unit"}),
        ("lqr_index", {"lags": 3}),
        ("idc_ls-profile", ERRORS["bootstrap"]),
    ],
)
def test_only_the_ratios_of_sampling_weights_matter(name, more):
    fit, *scaled = (
        ESTIMATORS[name](FORMULA, DATA, sample_weight=factor * DATA.w, **ERRORS["sandwich"] | more)
        for factor in (1, 1000, 1e-200)
    )
    for other in scaled:
        assert_same_inference(other, fit, NEW)


@pytest.mark.parametrize("name", WEIGHTED)
def test_equal_weights_are_none(name):
    fit = ESTIMATORS[name](FORMULA, DATA, sample_weight=np.full(len(DATA), 7.0), se_method="sandwich")
    assert_same_inference(fit, ESTIMATORS[name](FORMULA, DATA, se_method="sandwich"), NEW)


@pytest.mark.parametrize("name", WEIGHTED)
def test_a_zero_weight_is_a_dropped_row(name):
    """The dropped rows hold a level and a cluster of their own, wild values and gaps, and must not move the knots."""
    data, dropped = DATA.copy(), DATA.index % 7 == 0
    data.loc[dropped, ["w", "g", "unit", "y", "b"]] = 0.0, "other", 99, 1e9, 50.0
    data.loc[0, "a"], data.loc[7, "unit"] = np.nan, np.nan
    options = {"sample_weight": "w", "cluster": "unit", "se_method": "sandwich"}
    fit, expected = (
        ESTIMATORS[name]("y ~ a + bs(b, df=4) + d + g", rows, **options) for rows in (data, data[~dropped])
    )
    assert_same_inference(fit, expected, NEW, 1e-10)
    assert (fit.n_obs, fit.n_omitted, fit.n_clusters) == ((~dropped).sum(), 0, 40)


def test_named_columns_are_left_out_of_the_covariates():
    data = DATA[["y", "a", "b", "w", "unit"]]
    expected = pysiqr.idc_ls("y ~ a + b", data, sample_weight=data.w.to_numpy(), cluster=list(data.unit))
    for arguments in [("y ~ .", data), (data.y, data.drop(columns="y"))]:
        fit = pysiqr.idc_ls(*arguments, sample_weight="w", cluster="unit")
        assert list(fit.beta.index) == ["a", "b"]
        assert_same_inference(fit, expected, NEW[["a", "b"]])


@pytest.mark.parametrize(
    "labels",
    [
        DATA.unit.map("u{}".format),
        DATA.unit.astype(pd.CategoricalDtype(range(60))),
        DATA.unit / 2,
        pd.to_datetime(DATA.unit, unit="D"),
        DATA.unit.astype("Int64"),
        pd.Series(zip(DATA.unit // 5, DATA.unit % 5, strict=True)),
    ],
    ids=["text", "unused categories", "fractions", "dates", "nullable", "pairs"],
)
def test_any_labels_name_clusters(labels):
    fit = pysiqr.idc_ls(FORMULA, DATA, cluster=labels)
    assert fit.n_clusters == 40
    assert_allclose(fit.se, pysiqr.idc_ls(FORMULA, DATA, cluster="unit").se, rtol=1e-9)


@pytest.mark.parametrize("column", ["w", "unit", "a"])
def test_gaps_follow_na_action(column):
    data, options = DATA.astype({"unit": float}), {"sample_weight": "w", "cluster": "unit"}
    data.loc[[3, 50], column] = np.nan
    with pytest.raises(ValueError, match='na_action="omit"'):
        pysiqr.idc_ls(FORMULA, data, na_action="fail", **options)
    fit = pysiqr.idc_ls(FORMULA, data, na_action="omit", **options)
    assert fit.n_omitted == 2
    assert_same_inference(fit, pysiqr.idc_ls(FORMULA, data.dropna(), **options), NEW)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": DATA.w - 1}, "not negative"),
        ({"sample_weight": DATA.w.where(DATA.index > 0, np.inf)}, "finite"),
        ({"sample_weight": 0 * DATA.w}, "Every weight"),
        ({"sample_weight": DATA.w[1:].to_numpy()}, "399 values for 400 rows"),
        ({"sample_weight": DATA.w[::-1]}, "indexes of sample_weight"),
        ({"sample_weight": "g"}, "sample_weight"),
        ({"sample_weight": "weight"}, "weight"),
        ({"sample_weight": "w", "weight_type": "frequency"}, "whole numbers"),
        ({"sample_weight": "w", "weight_type": "analytic"}, "weight_type"),
        ({"sample_weight": "k", "weight_type": "frequency", "lags": 2}, "no order in time"),
        ({"cluster": np.ones(len(DATA))}, "single cluster"),
        ({"cluster": DATA[["unit", "g", "k"]]}, "one way or two"),
        ({"cluster": "unit", "lags": 2}, "cannot be combined"),
        ({"lags": -1}, "lags"),
        ({"lags": 1.5}, "lags"),
        ({"lags": True}, "lags"),
        ({"lags": "many"}, "auto"),
        ({"lags": 81}, "at most 80"),
    ],
)
def test_refusals(options, message):
    for name in WEIGHTED:
        with pytest.raises((TypeError, ValueError), match=message):
            ESTIMATORS[name](FORMULA, DATA, **options)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name not in WEIGHTED and "auto" not in name])
def test_published_methods_refuse_weights(name):
    with pytest.raises(ValueError, match=r'cannot honour sample_weight. Use method="profile"'):
        ESTIMATORS[name](FORMULA, DATA, sample_weight="w")


@pytest.mark.parametrize("options", [{"sample_weight": "w"}, {"cluster": "unit"}, {"lags": 2}, {"lags": "auto"}])
def test_the_residual_bootstrap_refuses_unlike_rows(options):
    with pytest.raises(ValueError, match='Use se_method="bootstrap"'):
        pysiqr.lqr_index(FORMULA, DATA, se_method="residual_bootstrap", **options)


def test_few_clusters_warn_and_widen_the_intervals():
    with pytest.warns(StandardErrorWarning, match="only 5 clusters"):
        fit = pysiqr.idc_ls(FORMULA, DATA, cluster=DATA.unit % 5)
    effects, student = fit.effects(), stats.t(4)
    assert_allclose(effects.upper - effects.estimate, student.ppf(0.975) * effects.se)
    assert_allclose(effects.p_value, 2 * student.sf(np.abs(effects.estimate / effects.se)))
    test = fit.wald_test("g")
    assert_allclose(test.p_value, stats.f(2, 3).sf(test.statistic * 3 / 8))
    with pytest.raises(ValueError, match="only 4 degrees of freedom"):
        fit.wald_test(["a", "b", "d", "g"])


@pytest.mark.parametrize("as_frame", [lambda data: data, lambda data: dd.from_pandas(data, 2)], ids=["memory", "dask"])
def test_clusters_that_carry_the_fit_or_a_dummy_warn(as_frame):
    data = as_frame(DATA.assign(treated=1 * (DATA.unit == 3), most=np.minimum(DATA.index, 40), half=DATA.unit % 2))
    with pytest.warns(StandardErrorWarning, match="at most 3 clusters: column 'treated'. The noise"):
        pysiqr.idc_ls(FORMULA + " + treated + half", data, cluster="unit")
    with pytest.warns(StandardErrorWarning, match="the largest is 90%"):
        pysiqr.idc_ls(FORMULA, data, cluster="most")


def copied_rows(copies=6):
    """Return 150 rows, and the same with each copied. Copies add nothing, which only clusters or lags can know."""
    data = survey(150)
    return data, data.loc[data.index.repeat(copies)].rename_axis("row").reset_index()


@pytest.mark.parametrize("dependence", [{"cluster": "row"}, {"lags": 20}], ids=["cluster", "lags"])
@pytest.mark.parametrize(
    ("name", "errors"),
    [
        *((name, errors) for name in WEIGHTED for errors in ERRORS),
        ("idc_ls-paper", "sandwich"),
        ("niwcqr-paper", "sandwich"),
    ],
)
def test_copies_of_rows_do_not_shrink_the_errors(name, errors, dependence):
    data, copies = copied_rows()
    fit = ESTIMATORS[name]("y ~ a + b + d", copies, **ERRORS[errors] | {"n_boot": 20}, **dependence)
    once = ESTIMATORS[name]("y ~ a + b + d", data, se_method="sandwich")
    assert 0.7 < (fit.se / once.se).mean() < 1.6  # and 1/√6 = 0.41 if the copies counted


@pytest.mark.parametrize("method", ["r", "paper"])
def test_clusters_reach_the_bootstrap_of_the_backfit(method):
    data = copied_rows(4)[1][:320]
    options = {"method": method, "se_method": "bootstrap", "n_boot": 20, "seed": 1, "maxiter": 3}
    fit, plain = (quietly(pysiqr.siqr, "y ~ a + b", data, **options, cluster=own) for own in ("row", None))
    assert_array_equal(fit.beta, plain.beta)
    assert (fit.se > 1.4 * plain.se).all()


@pytest.mark.parametrize("dependence", [{"cluster": "row"}, {"lags": 30}], ids=["cluster", "lags"])
def test_dependence_reaches_the_smoothness(dependence):
    data, copies = copied_rows(12)
    copies["a"] += 1e-6 * np.arange(len(copies))  # exact copies would be found without being told
    once, aware, plain = (
        quietly(pysiqr.idc_ls, FORMULA, rows, **own).h for rows, own in [(data, {}), (copies, dependence), (copies, {})]
    )
    assert plain < 0.7 * once
    assert aware == pytest.approx(once, rel=0.25)


@pytest.mark.parametrize("dependence", [{"cluster": "row"}, {"lags": 20}], ids=["cluster", "lags"])
@pytest.mark.parametrize("name", ["siqr-r", "siqr-profile", "lqr_index", "idc_ls-paper"])
def test_dependence_reaches_the_bootstrap_band(name, dependence):
    options = {"maxiter": 2} if name.startswith("siqr") else {}
    fits = (
        ESTIMATORS[name]("y ~ a + b", copied_rows()[1][:360], h=0.4, **options, **own)
        for own in (dependence, {"cluster": np.arange(360)})
    )
    aware, plain = ((band.upper - band.lower).median() for band in (quietly(fit.bootstrap_band, 1, 20) for fit in fits))
    assert aware > 1.5 * plain


def two_populations():
    """Return rows of which most follow one direction, but nearly all the weight follows another."""
    rng = np.random.default_rng(0)
    X, heavy = rng.normal(size=(1200, 4)), np.arange(1200) % 4 == 0
    return X, heavy, 0.1 * rng.normal(size=1200), np.where(heavy, 1.0, 1e-4)


@pytest.mark.parametrize("name", ["siqr-profile", "idc_ls-profile", "niwcqr-profile"])
def test_weights_reach_the_start(name):
    X, heavy, noise, weights = two_populations()
    beta = np.array([1, 1, 0, 0]) / np.sqrt(2)
    y = np.where(heavy, np.cos(2.5 * X @ beta), 3 * X[:, 3] ** 2) + noise
    assert degrees(ESTIMATORS[name](y, X, sample_weight=weights).beta, beta) < 3


@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_reach_the_smoothness_and_the_band(name):
    X, heavy, noise, weights = two_populations()
    u = X[:, 0] + X[:, 1]
    y = np.where(heavy, u + np.sin(u) + 3 * noise, u + np.sin(6 * u) + noise / 10)
    fit, expected = ESTIMATORS[name](y, X, sample_weight=weights), ESTIMATORS[name](y[heavy], X[heavy])
    assert fit.h == pytest.approx(expected.h, rel=0.25)
    ours, theirs = (each.bootstrap_band(1, 25).eval("upper - lower") for each in (fit, expected))
    assert ours[heavy].median() == pytest.approx(theirs.median(), rel=0.25)


def test_weights_reach_the_calibration_of_prediction_intervals():
    X, heavy, noise, weights = two_populations()
    y = X[:, 0] + X[:, 1] + np.where(heavy, 10 * noise, noise)
    ends = quietly(quietly(pysiqr.lqr_index, y, X, sample_weight=weights).predict_interval, X[heavy], 0.8)
    assert (ends.upper - ends.lower).median() == pytest.approx(2 * stats.norm.ppf(0.9), rel=0.15)


@pytest.mark.parametrize("dependence", [{"cluster": np.arange(60).repeat(10)}, {"lags": 10}], ids=["cluster", "lags"])
def test_folds_hold_out_whole_clusters_and_stretches(dependence):
    """A fit has seen the copies of a row that is held out alone, so it seems to predict well."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2060, 25))
    y = X.sum(axis=1) / 2 + 2 * rng.normal(size=len(X))

    def coverage(**options):
        near_copies = X[:60].repeat(10, axis=0) + 1e-6 * rng.normal(size=(600, 25))
        fit = quietly(pysiqr.lqr_index, y[:60].repeat(10), near_copies, h=1.0, method="paper", **options)
        ends = quietly(fit.predict_interval, X[60:], 0.8)
        return np.mean((ends.lower <= y[60:]) & (y[60:] <= ends.upper))

    assert coverage() < 0.7 < coverage(**dependence)


def test_automatic_lags_follow_the_dependence():
    found = {
        design: pysiqr.idc_ls(*Population().sample(design, 0)[:2], lags="auto").lags
        for design in ("independent", "series")
    }
    assert found["independent"] <= 3
    assert 12 <= found["series"] <= 22  # Andrews's rule gives 17 at the true correlation


def test_no_lags_are_independent_rows():
    assert_same_inference(pysiqr.idc_ls(FORMULA, DATA, lags=0), pysiqr.idc_ls(FORMULA, DATA), NEW, 1e-12)


def test_lags_pair_rows_across_blocks(small_draw):
    y, X, _ = Population().sample("series", 0, 8000)
    whole, cut = (pysiqr.idc_ls(y, X, n_blocks, lags=300) for n_blocks in (1, 60))
    assert_allclose(cut.se, whole.se, rtol=1e-8)


@pytest.fixture(params=["whole", "in passes"])
def large(request):
    """Return rows that the engine fetches whole, or else passes over."""
    if request.param == "in passes":
        request.getfixturevalue("small_draw")
    data = survey(8000 if request.param == "in passes" else 1500)
    return data.assign(text=data.unit.map("u{}".format), w=data.w * (data.index % 50 > 0))


@pytest.mark.parametrize(
    "options",
    [
        {"sample_weight": "w"},
        {"sample_weight": "k", "weight_type": "frequency", "cluster": "unit"},
        {"sample_weight": "w", "cluster": "text"},
    ],
    ids=["weights", "counts and integer labels", "weights and text labels"],
)
def test_dask_equals_memory(large, options):
    fit = pysiqr.idc_ls(FORMULA, dd.from_pandas(large, npartitions=3), **options)
    expected = pysiqr.idc_ls(FORMULA, large, **options)
    assert (fit.n_obs, fit.n_clusters, fit.weight_type) == (expected.n_obs, expected.n_clusters, expected.weight_type)
    assert pytest.approx(expected.MSE, rel=0.005) == fit.MSE  # on Dask it is before the fit is held to the range of y
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.to_frame(), expected.to_frame(), rtol=1e-6)
        assert_allclose(each.link_band(), expected.link_band(), rtol=1e-6)
        # Dask fits correct their effects on the rows that they drew.
        gap = (each.effects().estimate - expected.effects().estimate) / each.effects().se
        assert gap.abs().max() < (1e-6 if len(large) < 5000 else 2.5)


def test_very_many_clusters_in_memory_equal_dask(small_draw):
    data = survey(8000).assign(pair=np.arange(8000) % 4000)
    fit, lazy = (pysiqr.idc_ls(FORMULA, rows, 3, cluster="pair") for rows in (data, dd.from_pandas(data, 3)))
    assert fit.n_clusters == lazy.n_clusters == 4000
    assert_allclose(fit.se, lazy.se, rtol=1e-6)


def test_dask_arrays_with_a_gap_in_one_partition(large):
    """Only the partition with the gap holds its labels as floats."""
    X, y, labels = large[["a", "b", "d"]].to_numpy(), large.y.to_numpy(), large.unit.to_numpy()
    gappy = np.where(np.arange(len(y)) == 3, np.nan, labels)
    parts = {("labels", 0): gappy[:700], ("labels", 1): labels[700:]}
    lazy = da.Array(parts, "labels", ((700, len(y) - 700),), np.int64)
    fit = pysiqr.idc_ls(da.from_array(y, 700), da.from_array(X, (700, 3)), cluster=lazy, na_action="omit")
    assert fit.n_clusters == 40
    assert_allclose(fit.se, pysiqr.idc_ls(y, X, cluster=gappy, na_action="omit").se, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "one"}, "single cluster"),
        ({"sample_weight": "a"}, "not negative"),
        ({"sample_weight": "none"}, "weight above zero"),
        ({"sample_weight": "w", "weight_type": "frequency"}, "whole numbers"),
        ({"lags": 2}, "all rows in one place"),
    ],
)
def test_dask_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        pysiqr.idc_ls(FORMULA, dd.from_pandas(DATA.assign(one=1, none=0.0), npartitions=2), **options)
