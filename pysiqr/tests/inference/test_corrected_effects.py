"""Effects and tests where one index is not the truth. The benchmark ``effects_study`` has these at full size."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pysiqr
from pysiqr.exceptions import NotAvailableError, StandardErrorWarning
from pysiqr.tests.inference.populations import fit_at, holds, population, uneven_noise
from pysiqr.tests.real_models import load
from pysiqr.tests.support import quietly


def bent(n=1500, seed=0):
    """Return columns, and a sum of terms that is no single index. The mean slopes are 0.5 in a and 0 in b and null."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    data["null"] = 0.5 * data.b**2 + rng.normal(size=n)
    return data, 0.5 * data.a + 0.4 * (data.b**2 - 1), rng


def assert_near(effects, truth):
    assert (np.abs(effects.estimate - truth) < 3 * effects.se).all(), effects


def test_the_return_to_schooling():
    fit = pysiqr.idc_ls("log(wage) ~ education + experience", load("AER", "CPS1988"))
    assert fit.effects().estimate["education"] == pytest.approx(0.10, abs=0.006)
    assert fit.effects().se["education"] < 0.005
    assert "try: log(wage) ~ s(education) + s(experience)" in str(fit.summary())


def test_coinsurance_lowers_high_spending():
    """A plain linear fit gives -11.5, since it weights rows by their density, and so favours those who spend little."""
    data, others = load("sampleSelection", "RandHIE"), ["disea", "xage", "linc", "physlm", "female"]
    fit = pysiqr.siqr(f"meddol ~ logc + {' + '.join(others)}", data, 0.9, cluster="zper")
    centred = data[others] - data[others].mean()
    X = np.column_stack([data.logc, centred, centred.mul(data.logc, axis=0)])
    interacted = quietly(pysiqr.lqr_index, data.meddol.to_numpy(), X, 0.9, method="paper").rqfit.coefficients[1]
    effect = fit.effects().loc["logc"]
    assert effect.lower < interacted < effect.upper < 0


@pytest.mark.parametrize("tau", [None, 0.5, 0.9])
def test_intervals_cover_on_real_rows(tau):
    held, rejected = [], []
    for name in ("CPS1988", "ames", "k401ksubs"):
        for seed in range(5):
            fit = fit_at(tau, *population(name).sample(1000, seed, null=True))
            held += [*holds(fit.effects()[:-1], population(name).effects)]
            rejected.append(fit.wald_test(len(fit.beta) - 1).p_value < 0.05)
    assert np.mean(held) > 0.87  # three standard errors under 95%
    assert sum(rejected) <= 3


def test_intervals_cover_under_uneven_noise():
    samples = [uneven_noise(0.1, seed) for seed in range(20)]
    tables = [fit_at(0.1, y, X).effects() for y, X, _ in samples]
    assert np.mean([holds(table, samples[0][2]) for table in tables]) > 0.8
    assert np.mean([table.estimate[1] for table in tables]) == pytest.approx(-0.41, abs=0.15)


@pytest.mark.parametrize(
    "fitter",
    [
        lambda data: pysiqr.niwcqr("y ~ a + b + null", data, method="profile", se_method="sandwich"),
        lambda data: pysiqr.siqr("y ~ a + b + null", data, 0.25, lags=3),
        lambda data: pysiqr.siqr("y ~ index(a + b) + null", data, cluster=np.arange(len(data)) // 10),
        lambda data: pysiqr.idc_ls("y ~ a + b + null", data, sample_weight=1 + (data.null > 0)),
        lambda data: pysiqr.idc_ls("y ~ a + b + null", data, se_method="bootstrap", n_boot=3, seed=1),
        lambda data: pysiqr.siqr("Surv(pmin(y, end), y <= end) ~ a + b + null", data),
    ],
    ids=["composite", "lags", "clusters", "weights", "bootstrap", "censored"],
)
def test_every_kind_of_fit_is_corrected(fitter):
    data, eta, rng = bent()
    fit = quietly(fitter, data.assign(y=eta + 0.5 * rng.normal(size=len(eta)), end=rng.uniform(0, 9, len(eta))))
    effects = fit.effects()
    assert_near(effects, [0.5, 0, 0])
    assert (effects.se < 0.08).all()
    assert_allclose(fit.marginal_effects(), effects.estimate)
    assert fit.specification_test().p_value < 1e-4


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_families_are_corrected_on_the_scale_of_y(family):
    data, eta, rng = bent(4000)
    data, eta = data[data.b.abs() < 2.5], eta[data.b.abs() < 2.5]
    mean = special.expit(eta) if family == "binomial" else np.exp(eta)
    y, slope = (rng.binomial(1, mean), mean * (1 - mean)) if family == "binomial" else (rng.poisson(mean), mean)
    effects = quietly(pysiqr.idc_ls, "y ~ a + b + null", data.assign(y=y), family=family).effects()
    assert_near(effects, [0.5 * slope.mean(), 0, 0])


def test_the_tests_agree_with_the_effects():
    data, eta, rng = bent()
    fit = quietly(
        pysiqr.idc_ls, "y ~ a + b + log(exp(null) + 1)", data.assign(y=3 * data.a + eta + rng.normal(size=1500))
    )
    effects = fit.effects()
    assert_allclose([fit.wald_test(name).p_value for name in effects.index], effects.p_value)
    curve = fit.effect_curve("a", [-0.5, 0.5]).fit
    assert curve.diff().iloc[1] == pytest.approx(effects.estimate["a"], abs=0.3)


def test_effects_that_cancel_are_still_found():
    data, _, rng = bent()
    fit = pysiqr.idc_ls("y ~ a + b + null", data.assign(y=(data.a + data.b) ** 2 + rng.normal(size=len(data))))
    assert_near(fit.effects(), 0)
    assert fit.wald_test("a").p_value < 1e-10
    assert fit.wald_test("null").p_value > 0.01


def test_a_square_among_the_columns_keeps_its_own_effect():
    data, eta, rng = bent()
    X = np.column_stack([data.a, data.b, data.b**2, data.a * data.b])
    effects = pysiqr.idc_ls(eta.to_numpy() + 0.5 * rng.normal(size=len(X)), X).effects()
    assert_near(effects, [0.5, 0, 0.4, 0])
    assert (effects.se < 0.05).all()


def test_the_specification_test_has_its_size_and_the_summary_its_cure():
    def fit_to(seed, terms, missed):
        data, _, rng = bent(500, seed)
        y = np.sin(data.a + data.b) + missed * data.b**2 + 0.3 * rng.normal(size=len(data))
        return quietly(pysiqr.idc_ls, terms, data.assign(y=y))

    sound = [fit_to(seed, "y ~ a + b + null", 0) for seed in range(30)]
    assert stats.kstest([fit.specification_test().p_value for fit in sound], "uniform").pvalue > 0.001
    assert "misses" not in str(sound[0].summary())
    wrong = fit_to(0, "y ~ a + b + null", 0.3)
    better = fit_to(0, re.search("try: (.*)", str(wrong.summary()))[1], 0.3)
    assert better.loss < 0.8 * wrong.loss


def test_a_quantile_on_a_mass_point_has_no_effects():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(4000, 2))
    fit = fit_at(0.2, (rng.uniform(size=4000) > 0.6 - 0.35 * X[:, 0]) * rng.exponential(size=4000), X)
    assert (fit.effects().estimate == 0).all()
    assert (fit.effects().p_value == 1).all()
    assert fit.wald_test(0).p_value == 1


def test_rows_on_a_mass_point_add_nothing_to_an_effect():
    data, _, rng = bent(3000)
    y = np.maximum(data.a + 0.5 * data.b + 0.5 * rng.normal(size=len(data)), 0)
    assert_allclose(quietly(fit_at(0.5, y, data[["a", "b"]]).effects).estimate, [0.5, 0.25], atol=0.05)


def panel(seed, count=50, size=20):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(count), size)})
    data["x"], data["w"] = rng.normal(size=(2, len(data)))
    return data.assign(y=data.x + 0.5 * data.w + rng.normal(size=count)[data.id] + rng.normal(size=len(data)))


def test_a_dummy_in_one_cluster_gets_no_interval(tmp_path):
    with pytest.warns(StandardErrorWarning, match="no interval"):
        fit = pysiqr.idc_ls("y ~ index(x + w) + treated", panel(0).eval("treated = 1 * (id == 0)"), cluster="id")
    fit.save(tmp_path / "fit.json", interval_levels=[])
    for each in (fit, pysiqr.load(tmp_path / "fit.json")):
        assert each.effects().isna().sum(axis=1).tolist() == [0, 0, 4]
        assert each.linear_se.isna().all()
        assert "No interval or p-value for treated" in str(each.summary())
        with pytest.raises(ValueError, match="so few clusters"):
            each.wald_test("treated")


def test_fixed_effects_within_clusters():
    fits = [pysiqr.idc_ls("y ~ index(x + w) + factor(id)", panel(seed, 100, 2), cluster="id") for seed in range(25)]
    assert not any(isinstance(warning, StandardErrorWarning) for fit in fits for warning in fit.warnings)
    ratios = np.array([(table.estimate - [1, 0.5]) / table.se for table in (fit.effects()[:2] for fit in fits)])
    assert 0.7 < np.sqrt(np.mean(ratios**2)) < 1.3  # three standard errors


def test_the_summary_tests_each_smooth_term():
    data = panel(0).assign(doy=np.arange(1000) % 365, z=np.sin(np.arange(1000.0) ** 2))
    data["y"] = data.x + data.w + np.cos(2 * np.pi * data.doy / 365) + np.random.default_rng(1).normal(size=1000)
    text = str(quietly(pysiqr.idc_ls, "y ~ index(x + w) + s(doy) + s(z)", data).summary())
    assert re.search(r"s\(doy\) .* <0.0001\n", text)
    assert float(re.search(r"s\(z\) .* (\S+)\n", text)[1]) > 0.05


def test_saved_and_pickled_fits_keep_their_effects_and_tests(tmp_path):
    data, eta, rng = bent()
    fit = quietly(pysiqr.siqr, "y ~ a + b + I(b^2) + null", data.assign(y=eta + data.a**2 + rng.normal(size=1500)))
    copy = pickle.loads(pickle.dumps(fit))
    fit.save(tmp_path / "fit.json", interval_levels=[])
    loaded = pysiqr.load(tmp_path / "fit.json")
    for other in (copy, loaded):
        pd.testing.assert_frame_equal(other.effects(), fit.effects())
        for terms in ("b", ["a", "I(b^2)"], "a = null"):
            assert other.wald_test(terms) == fit.wald_test(terms)
        assert other.specification_test() == fit.specification_test()
        assert str(other.summary()) == str(fit.summary())
    with pytest.raises(NotAvailableError, match="training rows"):
        loaded.effects(at={"b": 1})


def test_print_shows_control_characters_as_text():
    data = panel(0).assign(g=np.where(np.arange(1000) % 2, "a", "b\x1b[31m"))
    assert "\x1b" not in repr(pysiqr.idc_ls("y ~ x + g", data))
