"""Linear terms, smooth terms, offsets, several indices and monotone links, under every loss."""

import pickle
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests import internals
from pysiqr.tests.real_models import load
from pysiqr.tests.support import degrees, lp_quantile, quietly, total_check_loss
from pysiqr.tests.term_designs import BETA, GAMMA, SURFACES, largest_angle, partially_linear, surface

FITTERS = {f.__name__: partial(f, method="profile") for f in (pysiqr.siqr, pysiqr.idc_ls, pysiqr.niwcqr)}
FORMULA = "y ~ index(a + b + c) + s(t) + z + g"
DIRECTION, LINEAR = np.array([2, 2, -1]) / 3, {"z": 0.5, "gq": 1.0, "gr": -0.5}


@pytest.fixture(params=FITTERS)
def fitter(request):
    return FITTERS[request.param]


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["a", "b", "c", "z", "e"])
    u = data[["a", "b", "c"]] @ DIRECTION
    data = data.assign(t=rng.uniform(0, 6, n), g=rng.choice(["p", "q", "r"], n), z=data.z + u)
    data["mean"] = u**2 + np.sin(data.t) + 0.5 * data.z + (data.g == "q") - 0.5 * (data.g == "r")
    return data.assign(y=data["mean"] + 0.3 * data.e)


@pytest.fixture(scope="module")
def data():
    return draw(600)


def gap(values, truth):
    return np.sqrt(np.mean((np.asarray(values) - np.asarray(truth)) ** 2))


def assert_near_truth(fit):
    assert degrees(fit.beta.to_numpy(), DIRECTION) < 3
    assert_allclose((fit.linear - pd.Series(LINEAR)) / fit.linear_se, 0, atol=3.5)
    assert fit.linear_se.max() < 0.08


def test_each_kind_of_term(fitter, data):
    fit, new = fitter(FORMULA, data, se_method="sandwich"), data.assign(t=data.t.to_numpy()[::-1])
    assert_near_truth(fit)
    assert gap(fit.predict(new), data["mean"] - np.sin(data.t) + np.sin(new.t)) < 0.09
    assert list(fit.terms.index) == ["index", "s(t)", "linear terms"]
    assert fit.terms.share.sum() == pytest.approx(1)
    assert fit.terms.share["s(t)"] == pytest.approx(0.5 / (0.5 + 2 + 0.89), abs=0.04)
    effects = fit.effects()
    assert ((effects.estimate[list(LINEAR)] - fit.linear).abs() < fit.linear_se).all()
    assert_allclose(effects.se[list(LINEAR)], fit.linear_se, rtol=0.25)
    assert abs(effects.estimate["t"] - np.cos(data.t).mean()) < 3 * effects.se["t"]
    assert all(fit.wald_test(name).p_value < 1e-6 for name in "atzg")
    assert fit.linearity_test().p_value < 1e-6


def test_null_terms_test_as_null(data):
    noise = np.random.default_rng(1).normal(size=(2, len(data)))
    fit = pysiqr.idc_ls(FORMULA + " + s(v) + w", data.assign(v=noise[0], w=noise[1]))
    assert min(fit.wald_test("v").p_value, fit.wald_test("w").p_value) > 0.01


def test_arrays_agree_with_the_formula(fitter):
    sample = partially_linear("u²", "t(3)", 0, n=400)
    frame = pd.DataFrame(np.c_[sample.X, sample.Z], columns=list("abcdepqr")).assign(y=sample.y)
    fit, named = fitter(sample.y, sample.X, Z=sample.Z), fitter("y ~ index(.) + p + q + r", frame)
    assert degrees(fit.beta, BETA) < 4
    assert_allclose(fit.linear, GAMMA, atol=0.2)
    assert_allclose(np.r_[named.beta, named.linear], np.r_[fit.beta, fit.linear], atol=1e-9)
    assert_allclose(fit.yhat, fit.link(fit.index) + sample.Z @ fit.linear, atol=1e-9)
    assert_allclose(fit.predict(sample.X[:9], Z=sample.Z[:9] + 1), fit.yhat[:9] + fit.linear.sum(), atol=1e-9)
    with pytest.raises(TypeError, match="pass their new values as Z"):
        fit.predict(sample.X)


@pytest.mark.parametrize("terms", ["a + b + c", "index(a + b + c) + s(t) + z"])
def test_an_offset_is_added_as_it_is(fitter, data, terms):
    shifted = data.assign(y=data.y + 20 * data.z)
    fit, plain = (quietly(fitter, f"y ~ {terms} + offset(20 * z)", shifted), quietly(fitter, f"y ~ {terms}", data))
    assert gap(fit.predict(shifted) - 20 * data.z, plain.yhat) < 0.02
    assert_allclose(fit.linear, plain.linear, atol=1e-6)


def test_a_dot_is_the_columns_not_named(data):
    fit = pysiqr.idc_ls("y ~ index(a + b + c) + s(t) + .", data.drop(columns=["e", "mean"]))
    assert_allclose(fit.linear, pysiqr.idc_ls(FORMULA, data).linear[fit.linear.index], atol=1e-6)
    assert set(fit.linear.index) == set(LINEAR)


@pytest.mark.parametrize(
    ("formula", "second"),
    [
        ("y ~ index(c + z) + index(a + b)", {"c": 0.8, "z": -0.6}),
        ("y ~ index(b + c) + index(a + b)", {"b": 0.6, "c": -0.8}),
        ("y ~ index(a + b + c) + index(a + b)", {"b": 0.6, "c": -0.8}),
    ],
)
def test_indices_with_shared_or_own_columns(fitter, data, formula, second):
    y = 2 * (0.6 * data.a + 0.8 * data.b) ** 2 + np.sin(data[list(second)] @ pd.Series(second) * 1.5) + 0.3 * data.e
    betas = fitter(formula, data.assign(y=y)).betas
    for row, truth in enumerate([{"a": 0.6, "b": 0.8}, second]):  # the more important first
        assert degrees(betas.loc[row], pd.Series(truth).reindex(betas.columns, fill_value=0.0)) < 5
    assert betas.c[0] == 0


@pytest.mark.parametrize("name", SURFACES)
def test_auto_finds_the_indices(fitter, name):
    fit, count = fitter(*surface(name, 1000, 0), n_indices="auto"), SURFACES[name][0]
    assert len(fit.betas) == count
    assert largest_angle(fit.betas, count) < 15
    assert_allclose(fit.betas.loc[0], fit.beta)
    assert fit.terms.share.is_monotonic_decreasing


def test_auto_is_not_misled_by_repeated_rows_in_clusters():
    y, X = surface("x₁ + sin 2x₁", 150, 0)
    rows = np.repeat(np.arange(150), 8)
    assert len(pysiqr.idc_ls(y[rows], X[rows, :3], n_indices="auto").betas) == 1
    near = X[rows, :3] + 1e-9 * np.arange(len(rows))[:, None]  # only exact copies are found without being told
    assert len(quietly(pysiqr.idc_ls, y[rows], near, n_indices="auto").betas) > 1
    assert len(pysiqr.idc_ls(y[rows], near, n_indices="auto", cluster=rows).betas) == 1


@settings(max_examples=12)
@given(st.sampled_from(list(FITTERS)), st.permutations(range(6)), st.integers(0, 10**6))
def test_order_units_and_baselines_do_not_matter(name, order, seed):
    data, rng = draw(300, seed), np.random.default_rng(seed)
    data["y"] += 2 * np.tanh(data.c + data.z)
    terms = ["index({})", "index(z + c)", "s(t)", "g", "e", "I(e^2)"]
    data["e"] = rng.normal(size=len(data))
    fit = quietly(FITTERS[name], "y ~ " + " + ".join(terms).format("a + b + c"), data)
    changed = data.sample(frac=1, random_state=seed).assign(g=lambda d: d.g.map({"p": "z", "q": "x", "r": "y"}))
    changed[["a", "c", "t", "z"]] = changed[["a", "c", "t", "z"]] * [1e3, -1e-2, -7, 40] + 100
    formula = "I(50 * y + 3) ~ " + " + ".join(terms[k] for k in order).format("c + a + b")
    assert gap((quietly(FITTERS[name], formula, changed).yhat.sort_index() - 3) / 50, fit.yhat) < 0.01 * data.y.std()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("lwage ~ index(educ + exper) + s(tenure) + female", {}),
        ("lwage ~ s(educ) + s(exper) + tenure + female", {"monotone": True}),
        ("lwage ~ index(educ + exper + tenure) + female", {"n_indices": 2}),
    ],
)
def test_never_worse_than_the_linear_fit(formula, options):
    wages = load("wooldridge", "wage1")
    A, y = np.c_[np.ones(len(wages)), wages[["educ", "exper", "tenure", "female"]]], wages.lwage.to_numpy()
    for tau, fit in quietly(FITTERS["siqr"], formula, wages, tau=[0.1, 0.5, 0.9], **options).items():
        assert total_check_loss(fit.residuals, tau) <= 1.01 * total_check_loss(y - A @ lp_quantile(A, y, tau), tau)
    assert np.sum(quietly(pysiqr.idc_ls, formula, wages, **options).residuals ** 2) <= np.linalg.lstsq(A, y)[1][0]


def steps(fit, data, column):
    grid = data.iloc[np.zeros(400, int)].assign(**{column: np.linspace(data[column].min(), data[column].max(), 400)})
    return np.diff(quietly(fit.predict, grid))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("terms", ["a", "s(a)", "a + b", "s(a) + s(t) + g", "index(a + b) + index(c + z) + s(t)"])
def test_monotone_links_never_turn(fitter, data, terms, sign):
    # The truth has a dip, and the spread of the noise varies enough for rows to be weighted.
    data = data.assign(y=sign * (data.a + np.sin(3 * data.a) + 0.3 * np.exp(data.a / 2) * data.e))
    free, fit = (quietly(fitter, f"y ~ {terms}", data, monotone=monotone) for monotone in (False, True))
    assert (sign * steps(free, data, "a")).min() < -1e-3
    assert (sign * steps(fit, data, "a")).min() > -1e-10
    assert sign * steps(fit, data, "a").sum() > 3


def test_smooth_terms_stay_free_beside_a_monotone_index(fitter, data):
    y = np.tanh(data.a + data.b) + np.sin(data.t) + 0.3 * data.e
    fit = fitter("y ~ index(a + b) + s(t)", data.assign(y=y), monotone=True)
    assert gap(fit.yhat, y - 0.3 * data.e) < 0.08


def test_a_monotone_link_may_run_against_the_linear_slope(data):
    y = 30 * np.maximum(data.t - 5.7, 0) ** 0.5 - 0.9 * data.t + 0.3 * data.e
    assert np.polyfit(data.t, y, 1)[0] < 0
    fit = pysiqr.idc_ls("y ~ s(t)", data.assign(y=y), monotone=True)
    assert steps(fit, data, "t").sum() > 3


def test_growth_chart():
    children = load("Stat2Data", "Kids198")
    fits = FITTERS["siqr"]("Height ~ s(Age) + Sex", children, tau=[0.1, 0.5, 0.9], monotone=True)
    for tau, fit in fits.items():
        growth = steps(fit, children, "Age")
        assert growth.min() > -1e-10
        assert growth[:100].sum() > 2 * growth[-100:].sum()  # it slows in the late teens
        assert np.mean(fit.residuals < 0) == pytest.approx(tau, abs=0.02)


def test_frequency_weights_are_repeated_rows(fitter, data):
    counts = np.random.default_rng(0).integers(1, 4, len(data))
    fit = fitter(FORMULA, data, sample_weight=counts, weight_type="frequency", se_method="sandwich")
    repeated = fitter(FORMULA, data.loc[data.index.repeat(counts)], se_method="sandwich")
    assert_allclose((fit.linear - repeated.linear) / fit.linear_se, 0, atol=0.2)
    assert_allclose(fit.linear_se, repeated.linear_se, rtol=0.1)


def test_clusters_and_lags_undo_repeated_rows(fitter, data):
    once = fitter(FORMULA, data, se_method="sandwich").linear_se
    repeated = data.loc[data.index.repeat(4)].reset_index(names="id")
    for options in ({"cluster": "id"}, {"lags": 20}):
        assert_allclose(fitter(FORMULA, repeated, se_method="sandwich", **options).linear_se, once, rtol=0.3)


def test_bootstrap_agrees_with_the_sandwich(fitter, data):
    fit = fitter(FORMULA, data, se_method="bootstrap", n_boot=60, seed=1)
    assert_allclose(fit.effects().se, fitter(FORMULA, data, se_method="sandwich").effects().se, rtol=0.35)


def test_h_sets_the_index_and_leaves_smooth_terms(data):
    narrow, wide = (FITTERS["siqr"](FORMULA, data, h=h, beta_initial=DIRECTION).terms.df for h in (0.15, 0.6))
    assert narrow["index"] > 2 * wide["index"]
    assert narrow["s(t)"] == pytest.approx(wide["s(t)"], abs=1)


def test_collections_and_pickles(data):
    fits = FITTERS["siqr"](FORMULA, data, tau=[0.25, 0.75], se_method="sandwich")
    copy = pickle.loads(pickle.dumps(fits))
    assert_allclose(copy.predict(data), fits.predict(data))
    assert_allclose(copy[0.75].effects(), fits[0.75].effects())
    assert np.mean(fits[0.75].yhat - fits[0.25].yhat) == pytest.approx(2 * 0.3 * 0.6745, abs=0.05)
    assert fits.anova().p_value > 0.01


@pytest.mark.parametrize("in_passes", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [(FORMULA + " + offset(b)", {}), ("y ~ index(a + b + c + t) + z + g", {"n_indices": "auto"})],
)
def test_dask(request, in_passes, formula, options):
    if in_passes:
        request.getfixturevalue("small_draw")
    data = draw(8000).sort_values("g", ignore_index=True)
    data["y"] += data.b * ("offset" in formula)
    lazy = dd.from_pandas(data, npartitions=3)
    fit, expected = (pysiqr.idc_ls(formula, rows, **options) for rows in (lazy, data))
    assert gap(expected.residuals, 0.3 * data.e) < 0.03
    assert_allclose((fit.linear - expected.linear) / expected.linear_se, 0, atol=0.25)
    assert_allclose(fit.linear_se, expected.linear_se, rtol=0.05)
    assert gap(fit.residuals.compute(), expected.residuals) < 0.005


def test_a_factor_of_many_levels(fitter, monkeypatch):
    data, rng = draw(1600), np.random.default_rng(1)
    levels, unit = rng.normal(size=160), np.arange(1600) % 160
    data = data.assign(unit=unit, y=data.y + levels[unit], w=rng.uniform(0.5, 2, 1600))
    fit = fitter(FORMULA + " + factor(unit)", data, sample_weight="w", se_method="sandwich")
    effects = fit.effects().filter(like="unit", axis=0)
    assert np.std(effects.estimate - levels[1:]) < 0.15
    assert np.median(effects.se / fit.linear_se[effects.index]) == pytest.approx(1, abs=0.4)
    internals.forbid_shortcuts(monkeypatch)
    assert_allclose(fitter(FORMULA + " + factor(unit)", data, sample_weight="w").yhat, fit.yhat, atol=1e-6)
