"""Tests, confidence intervals and bands."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pysiqr
from pysiqr.exceptions import ExtrapolationWarning, NotAvailableError
from pysiqr.tests.sampling_designs import NULL, Population
from pysiqr.tests.support import ESTIMATORS, quietly
from pysiqr.tests.survey_frames import FORMULA, assert_same_inference, assert_same_test, middle_rows, survey

DATA = survey()
NEW = middle_rows(DATA)
TAUS = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def fit():
    return pysiqr.idc_ls("y ~ a * g + b + I(b^2) + d + z", DATA)


@pytest.mark.parametrize(
    ("terms", "df"),
    [("z", 1), ("b", 2), ("I(b ^ 2)", 1), ("g", 4), ("a", 3), ("a:g", 2), ("g:a", 2), ("gq", 1), (["b", "z", "b"], 3)],
)
def test_wald_test_counts_every_term_of_a_variable(fit, terms, df):
    test = fit.wald_test(terms)
    assert test.df == df
    assert test.p_value == pytest.approx(stats.chi2(df).sf(test.statistic))


@pytest.mark.parametrize("terms", ["nothing", "y", [], 3, None])
def test_wald_test_refuses_what_is_not_in_the_model(fit, terms):
    with pytest.raises(ValueError, match=r"no variable or term|at least one"):
        fit.wald_test(terms)


def test_wald_test_agrees_with_the_fall_in_the_squared_error():
    data = survey(3000).eval("y = y + 0.03 * z")
    full, reduced = (pysiqr.idc_ls(formula, data, h=0.5) for formula in (FORMULA + " + z", FORMULA))
    assert full.wald_test("z").statistic == pytest.approx(len(data) * (reduced.MSE / full.MSE - 1), rel=0.15)


def test_a_linear_term_has_the_usual_test():
    fit = pysiqr.idc_ls("y ~ index(a + b + d + g) + z", DATA, cluster="unit")
    assert fit.wald_test("z").statistic == pytest.approx((fit.effects().estimate / fit.effects().se)["z"] ** 2)
    assert fit.wald_test("z").p_value == pytest.approx(fit.effects().p_value["z"])


def test_the_whole_index_and_a_smooth_term_can_be_tested():
    fit = quietly(pysiqr.idc_ls, "y ~ index(a + b + d + g) + s(z)", DATA)
    assert fit.wald_test(["a", "b", "d", "g"]).p_value < 1e-20
    assert fit.wald_test("z").p_value > 0.05


def p_values(population, design, seed):
    y, X, keywords = population.sample(design, seed, 500)
    fits = quietly(pysiqr.siqr, y, X, [0.3, 0.7], method="profile", se_method="sandwich", **keywords)
    return [test.p_value for test in (fits[0.3].wald_test(NULL), fits[0.3].linearity_test(), fits.anova())]


@pytest.mark.parametrize("design", ["informative", 60, "series"])
def test_tests_tell_true_hypotheses_from_false(design):
    true = np.array([p_values(Population(bend=0), design, seed) for seed in range(12)])
    assert (np.sum(true < 0.05, axis=0) <= 3).all()
    assert_allclose(true.mean(axis=0), 0.5, atol=0.25)  # three standard errors
    assert max(p_values(Population(bend=2, null=1, fan=0.8), design, 0)) < 0.01


@pytest.mark.parametrize(
    ("name", "options"),
    [("siqr-profile", {}), ("lqr_index", {"share_direction": False})],
)
def test_anova_by_sandwich_and_bootstrap_agree_in_any_units(name, options):
    y, X, _ = Population(bend=0, fan=0.5).sample("independent", 0, 600)
    sandwich, rescaled, bootstrap = (
        ESTIMATORS[name](y, X[:, :3] * units, tau=[0.25, 0.75], se_method=errors, n_boot=100, seed=1, **options).anova()
        for units, errors in [(1, "sandwich"), ([-100, 1, 0.01], "sandwich"), (1, "bootstrap")]
    )
    assert sandwich.p_value < 0.01
    assert_same_test(rescaled, sandwich, 1e-4)
    assert_same_test(bootstrap, sandwich, 0.3)


def test_anova_refusals():
    for fits, message in [
        (pysiqr.lqr_index(FORMULA, DATA, TAUS, se_method="sandwich"), "share_direction=False"),
        (pysiqr.lqr_index(FORMULA, DATA, [0.5], se_method="sandwich"), "at least two levels"),
        (quietly(pysiqr.siqr, "y ~ a", DATA, TAUS, method="profile", se_method="sandwich"), "two columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            fits.anova()
    with pytest.raises(NotAvailableError, match="se_method"):
        pysiqr.siqr(FORMULA, DATA, TAUS, method="profile", se_method=None).anova()


def test_without_errors_the_way_out_is_named():
    fit = pysiqr.lqr_index(FORMULA, DATA)
    for ask in (fit.effects, fit.linearity_test, fit.link_band, lambda: fit.predict(interval="confidence")):
        with pytest.raises(NotAvailableError, match='"bootstrap" or "sandwich"'):
            ask()
    assert fit.effect_curve("a").se.isna().all()


def test_errors_of_predictions_are_their_spread_over_samples():
    population, new = Population(), np.array([[0, 0, 0, 0, 0], [1.5, -1.5, 0, 1, 2], [0, 1, 1, 0, 0]])
    fits = [pysiqr.idc_ls(*population.sample("independent", seed, 400)[:2]) for seed in range(80)]
    tables = np.array([fit.predict(new, interval="confidence") for fit in fits])
    errors = np.sqrt(np.mean((tables[:, :, 0] - population.link(new @ population.beta)) ** 2, axis=0))
    assert_allclose(tables[:, :, 1].mean(axis=0), errors, rtol=0.25)
    assert errors[1] > 1.5 * errors[0]  # far from the axis, the direction's error dominates


def test_intervals_keep_labels_and_gaps(estimator):
    fit = estimator(FORMULA, DATA[:120], se_method="bootstrap", n_boot=4, seed=1, na_action="omit")
    new = NEW.assign(a=NEW.a.where(NEW.index != NEW.index[1]))
    table = fit.predict(new, interval="confidence", level=0.8)
    pd.testing.assert_series_equal(table.fit, fit.predict(new), check_names=False)
    assert table.isna().sum(axis=1).tolist() == [0, 4, 0, 0, 0]
    assert_allclose(table.fit - table.lower, stats.norm.ppf(0.9) * table.se)
    assert_allclose(fit.predict(interval="confidence").fit, fit.yhat)
    assert fit.predict(NEW[:0], interval="confidence").shape == (0, 4)


def test_intervals_beyond_the_data_warn(fit):
    with pytest.warns(ExtrapolationWarning):
        assert (fit.predict(NEW.assign(a=100.0), interval="confidence").se > 0).all()


def test_link_band_is_the_interval_of_rows_along_the_axis():
    X, y = DATA[["a", "b", "d"]].to_numpy(), DATA.y.to_numpy()
    fit = pysiqr.idc_ls(y, X)
    band, whole = fit.link_band(), fit.link_band(simultaneous=True)
    axis = np.cov(X.T) @ fit.beta
    rows = X.mean(axis=0) + np.outer(band["index"] - X.mean(axis=0) @ fit.beta, axis / (axis @ fit.beta))
    assert (whole.se > band.se).all()
    assert_allclose(band.drop(columns="index")[1:-1], fit.predict(rows[1:-1], interval="confidence"), rtol=1e-8)
    multiple = np.minimum(whole.upper - whole.fit, whole.fit - whole.lower) / whole.se
    assert_allclose(multiple, multiple[0])
    assert 2.4 < multiple[0] < stats.norm.isf(0.025 / len(band))  # Bonferroni's
    with pytest.raises(ValueError, match="term must be below 1"):
        fit.link_band(term=1)


@pytest.mark.parametrize("bend", [0, 1])
def test_simultaneous_bands_hold_to_the_ends(bend):
    """There a bent link has most bias, and the true quantile can lie beyond every response."""
    population, held = Population(bend), 0
    for seed in range(20):
        y, X, _ = population.sample("independent", seed, 400)
        band = pysiqr.siqr(y, X, 0.9, method="profile", se_method="sandwich").link_band(simultaneous=True)
        held += population.link(band["index"], 0.9).between(band.lower, band.upper).all()
    assert held >= 18


@pytest.mark.parametrize("name", ["siqr-profile", "lqr_index"])
def test_collections_and_their_pickles(name):
    options = {"share_direction": False} if name == "lqr_index" else {}
    fits = ESTIMATORS[name](FORMULA, DATA, TAUS, se_method="sandwich", sample_weight="w", cluster="unit", **options)
    copy = pickle.loads(pickle.dumps(fits))
    alone = ESTIMATORS[name](FORMULA, DATA, 0.75, se_method="sandwich", sample_weight="w", cluster="unit")
    assert_same_inference(copy[0.75], alone, NEW)
    assert copy.anova() == fits.anova()
    assert_allclose(fits.predict(NEW, interval="confidence")[0.75], alone.predict(NEW, interval="confidence"))


def test_a_saved_fit_keeps_its_simultaneous_band(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    assert_allclose(pysiqr.load(tmp_path / "fit.json").link_band(simultaneous=True), fit.link_band(simultaneous=True))


def test_later_changes_to_the_data_do_not_reach_a_fit():
    data = DATA.copy()
    weights = data.w.to_numpy().copy()
    fit, expected = (pysiqr.idc_ls(FORMULA, data, sample_weight=weights) for _ in range(2))
    table = expected.effects()
    data.loc[:, "a"], weights[:200] = 0.0, 100.0
    pd.testing.assert_frame_equal(fit.effects(), table)


@pytest.mark.parametrize(
    ("function", "options", "most"), [(pysiqr.siqr, {"method": "profile"}, 20), (pysiqr.rq, {"se_method": "nid"}, 100)]
)
def test_very_many_levels_are_compared_at_some_from_the_first_to_the_last(function, options, most):
    sample, taus = pysiqr.datasets.simulate("monotone", 500), np.linspace(0.2, 0.8, 2 * most - 1)
    every, some = (quietly(function, sample.y, sample.X, own, **options) for own in (taus, taus[::2]))
    for terms in (None, 0):
        assert_same_test(every.anova(terms), some.anova(terms), 1e-8)
