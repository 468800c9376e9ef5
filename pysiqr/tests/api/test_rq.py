"""``rq`` and ``lprq``. The parity suite has their comparison with quantreg."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr.exceptions import NotAvailableError, StandardErrorWarning
from pysiqr.tests.support import lp_quantile, panel, quietly, said

DATA = panel().assign(g=lambda d: np.array(list("pqr"))[d.unit % 3])
FORMULA = "y ~ a + b + I(b^2) + g"
ERRORS = ["sandwich", "nid", "iid", "ker", "bootstrap"]


def uneven(seed, n=1000):
    """Return rows whose noise grows along a column that does not move the median."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=n), rng.uniform(0, 3, n)])
    return 1 + 2 * X[:, 0] + (0.3 + X[:, 1]) * rng.normal(size=n), X


@pytest.mark.parametrize("weights", [None, DATA.w.to_numpy()])
def test_the_exact_solution_under_rs_names(weights):
    fit = pysiqr.rq(FORMULA, DATA, 0.303, sample_weight=weights)
    A = np.column_stack([np.ones(600), DATA.a, DATA.b, DATA.b**2, DATA.g == "q", DATA.g == "r"])
    assert list(fit.coefficients.index) == list(fit.se.index) == ["(Intercept)", "a", "b", "I(b^2)", "gq", "gr"]
    assert_allclose(fit.coefficients, lp_quantile(A, DATA.y.to_numpy(), 0.303, weights), atol=1e-9)
    assert_allclose(fit.yhat, A @ fit.coefficients, atol=1e-12)
    far = quietly(fit.predict, DATA.assign(a=100 * DATA.a), interval="confidence")
    A[:, 1] *= 100
    assert_allclose(far.fit, A @ fit.coefficients, atol=1e-9)
    assert_allclose(far.se, np.sqrt(np.einsum("ij,jk,ik->i", A, fit.cov, A)))


@pytest.mark.parametrize("se_method", ["sandwich", "nid"])
def test_errors_are_the_spread_under_uneven_noise(se_method):
    fits = [pysiqr.rq(*uneven(seed), se_method=se_method) for seed in range(150)]
    spread = np.std([fit.coefficients for fit in fits], axis=0)
    assert_allclose(np.mean([fit.se for fit in fits[:30]], axis=0), spread, rtol=0.17)


@pytest.mark.parametrize("se_method", ["sandwich", "bootstrap"])
def test_copies_within_clusters_say_nothing_new(se_method):
    y, X = uneven(0, 400)
    options = {"se_method": se_method, "n_boot": 100, "seed": 1}
    once = pysiqr.rq(y, X, **options)
    four = pysiqr.rq(y.repeat(4), X.repeat(4, axis=0), cluster=np.arange(1600) // 4, **options)
    assert_allclose(four.se, once.se, rtol=0.2)


def test_effects_are_the_lines_own():
    fit = pysiqr.rq(FORMULA, DATA, se_method="nid")
    effects, gradient = fit.effects(), np.array([0, 0, 1, 2 * DATA.b.mean(), 0, 0])
    assert_allclose(
        effects.loc[["a", "gq"], ["estimate", "se", "p_value"]],
        fit.to_frame().loc[["a", "gq"], ["beta", "se", "p_value"]],
    )
    assert_allclose(effects.loc["b"][:2], [gradient @ fit.coefficients, np.sqrt(gradient @ fit.cov @ gradient)], 1e-6)
    dummies = ["gq", "gr"]
    assert fit.wald_test("g").statistic == pytest.approx(
        fit.coefficients[dummies] @ np.linalg.solve(fit.cov.loc[dummies, dummies], fit.coefficients[dummies])
    )
    assert pysiqr.rq("y ~ a + b + t", DATA).specification_test().p_value < 0.01  # the truth has a wave in t
    assert pysiqr.compare(fit, pysiqr.siqr(FORMULA, DATA)).to_frame().iloc[:, 0]["a", "estimate"] == fit.beta["a"]


@pytest.mark.parametrize("se_method", ERRORS)
def test_anova_finds_the_slope_that_changes(se_method):
    fits = pysiqr.rq(*uneven(1), [0.25, 0.5, 0.75], se_method=se_method, n_boot=60, seed=1)
    assert (fits.anova().df, fits.anova(0).df, fits.coefficients.shape) == (4, 2, (3, 3))
    assert max(fits.anova().p_value, fits.anova(1).p_value) < 1e-4 < 0.05 < fits.anova(0).p_value


@pytest.mark.parametrize("options", [{"se_method": "nid"}, {"cluster": "unit"}, {"se_method": None}, {"lags": 2}])
def test_files_and_pickles(options, tmp_path):
    fits = quietly(pysiqr.rq, "y ~ a + I(2 * a) + b + g", DATA, [0.25, 0.75], **options)
    quietly(fits.save, tmp_path / "fits.json", interval_levels=[])
    for other in pysiqr.load(tmp_path / "fits.json"), pickle.loads(pickle.dumps(fits)):
        assert str(other.summary()) == str(fits.summary())
        pd.testing.assert_frame_equal(other.to_frame(), fits.to_frame())
        assert_array_equal(other.predict(DATA), fits.predict(DATA))
        if options.get("se_method", True):
            assert other.anova() == fits.anova()
            pd.testing.assert_frame_equal(other.effects(), fits.effects())
    assert not fits.coefficients["I(2 * a)"].any()


def test_the_summary_reads_like_quantregs():
    fit = pysiqr.rq("y ~ a", DATA, se_method="iid")
    lines = str(fit.summary()).splitlines()
    assert lines[:3] == ["tau: [1] 0.5", "", "Coefficients:"]
    assert lines[3].split() == ["Value", "Std.", "Error", "t", "value", "Pr(>|t|)"]
    value, error = fit.coefficients["a"], fit.se["a"]
    assert lines[5].split() == ["a", f"{value:.5f}", f"{error:.5f}", f"{value / error:.5f}", "0.00000"]
    assert "e-09" in str(pysiqr.rq("y ~ I(1e8 * a)", DATA).summary())


def test_slopes_keep_their_signs_in_the_plot():
    y, X = uneven(2)
    fits = pysiqr.rq(y - 2 * X[:, 0], X, [0.1, 0.5, 0.9])
    drawn = [line.get_ydata() for line in fits.plot(kind="coefficients").lines if len(line.get_ydata()) == 3]
    assert_allclose(np.transpose(drawn), fits.coefficients)
    band = fits[0.9].link_band()
    assert_allclose(band.fit, fits[0.9].coefficients[0] + band["index"])
    assert band.se.iloc[0] < band.se.iloc[-1]  # the noise grows with the index
    assert fits[0.9].plot(band=True).has_data()


@pytest.mark.parametrize("se_method", ["nid", "ker"])
def test_a_flat_quantile(se_method):
    fit = pysiqr.rq("I(pmax(y, 3)) ~ a + b", DATA, 0.3, se_method=se_method)
    assert_allclose(fit.coefficients, [3, 0, 0], atol=1e-12)
    assert_allclose(fit.predict(DATA), 3)
    assert quietly(getattr, fit, "se").isna().all()
    assert "undefined" in said(fit, StandardErrorWarning)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + I(2 * a) - 1", {}, "linearly dependent"),
        ("y ~ a + s(t)", {}, r"siqr\(method"),
        ("y ~ a", {"se_method": "nid", "cluster": "unit"}, 'use "sandwich" or "bootstrap"'),
        ("y ~ a", {"se_method": "rank"}, "must be one of 'nid'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        pysiqr.rq(formula, DATA, **options)
    with pytest.raises(NotAvailableError, match="no standard errors"):
        pysiqr.rq("y ~ 1 + I(a - 1)", DATA, se_method=None).conf_int()


def test_lprq_against_the_lp():
    x, y = DATA.t.to_numpy(), DATA.y.to_numpy()
    curve = pysiqr.lprq(x, y, h=0.5, tau=0.7, m=4)
    assert_allclose(curve["xx"], np.linspace(x.min(), x.max(), 4))
    for point, value, slope in zip(curve.xx, curve.fv, curve.dv, strict=True):
        A, kernel = np.column_stack([np.ones(600), x - point]), np.exp(-(((x - point) / 0.5) ** 2) / 2)
        assert_allclose([value, slope], lp_quantile(A, y, 0.7, kernel), atol=1e-6)


def counts(seed, n=2000):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"e": rng.integers(5, size=n), "f": rng.integers(2, size=n)})
    return data.assign(y=rng.poisson(6.2 + 0.7 * data.e + 0.5 * data.f))


def test_errors_cover_for_counts():
    e, f, y = (grid.ravel() * 1.0 for grid in np.meshgrid(range(5), range(2), range(25)))
    truth = lp_quantile(np.column_stack([e**0, e, f]), y, 0.25, scipy.stats.poisson.pmf(y, 6.2 + 0.7 * e + 0.5 * f))
    tables = [pysiqr.rq("y ~ e + f", counts(seed), 0.25).to_frame() for seed in range(30)]
    assert (np.mean([(table.lower <= truth) & (truth <= table.upper) for table in tables], axis=0) >= 0.9).all()
    assert_allclose(np.mean([table.se for table in tables], 0), np.std([table.beta for table in tables], 0), rtol=0.5)


def test_errors_for_counts_depend_on_neither_the_seed_nor_the_order():
    data = counts(0)
    fit = pysiqr.rq("y ~ e + f", data, seed=1)
    assert_allclose(pysiqr.rq("y ~ e + f", data[::-1], seed=2).se, fit.se)
    assert "tied on the line" in str(fit.summary())


def test_a_level_on_a_mass_point_has_no_error_and_can_be_compared():
    fits = pysiqr.rq("I(pmax(y, 3)) ~ a + b", DATA, [0.3, 0.98])
    assert_allclose(fits[0.3].to_frame().se, 0, atol=1e-12)
    assert "tied" not in str(quietly(fits[0.98].summary))
    assert fits.anova().p_value < 0.05


def test_dummies_alone_get_no_warning():
    fit = pysiqr.rq("y ~ g", DATA)
    assert fit.se.notna().all()
    assert not fit.warnings


@pytest.mark.parametrize("right", ["a + b - 1", "0 + a + b", "-1 + (a + b)", "a + 1 + b - 1"])
def test_a_line_through_the_origin(right):
    fit = pysiqr.rq(f"y ~ {right}", DATA, 0.303)
    assert_allclose(fit.coefficients, lp_quantile(DATA[["a", "b"]].to_numpy(), DATA.y.to_numpy(), 0.303), atol=1e-9)
    origin = quietly(fit.predict, {"a": [0.0], "b": [0.0]}, interval="confidence")
    assert_allclose(origin[["fit", "se"]], 0, atol=1e-7)
    assert fit.df == 2
    assert list(fit.update(". ~ . - b").coefficients.index) == ["a"]
    assert len(fit.update(". ~ . + 1").coefficients) == 3


def test_the_sandwich_through_the_origin():
    rng = np.random.default_rng(0)
    x = rng.uniform(2, 3, 5000)
    fit = pysiqr.rq("y ~ x - 1", {"x": x, "y": 2 * x + rng.normal(size=5000)})
    assert_allclose(fit.se, np.sqrt(np.pi / 2 / (x @ x)), rtol=0.1)


@pytest.mark.parametrize("se_method", ERRORS)
@pytest.mark.parametrize("right", ["a + b - 1", "a + g - 1", "a + b"])
def test_an_offset_is_taken_from_y(tmp_path, right, se_method):
    options = {"tau": [0.303, 0.7], "se_method": se_method, "seed": 1, "n_boot": 30}
    fits = pysiqr.rq(f"y ~ {right} + offset(2 * w)", DATA, **options)
    expected = pysiqr.rq(f"I(y - 2 * w) ~ {right}", DATA, **options)
    quietly(fits.save, tmp_path / "fits.json", interval_levels=[])
    for each in fits, pysiqr.load(tmp_path / "fits.json"):
        pd.testing.assert_frame_equal(each.to_frame(), quietly(expected.to_frame))
        assert_allclose(each.predict(DATA), expected.predict(DATA).add(2 * DATA.w, axis=0))
        assert_allclose(each.anova().statistic, expected.anova().statistic)


def test_the_slopes_are_beta_and_not_linear_terms():
    fit = pysiqr.rq("medv ~ rm + lstat", pysiqr.datasets.load_boston())
    assert (len(fit.se), len(fit.linear), len(fit.linear_se)) == (3, 0, 0)


def test_the_summary_says_where_errors_are_chosen():
    fit, fits = pysiqr.rq("y ~ a", DATA), pysiqr.rq("y ~ a", DATA, [0.25, 0.5])
    for summary in fit.summary, fits.summary, lambda **options: pysiqr.summary(fit, **options):
        with pytest.raises(TypeError, match=r'"nid".*update\(se_method='):
            summary(se="nid")
