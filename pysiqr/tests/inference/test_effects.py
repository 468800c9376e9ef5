"""Effects, against changes in `predict` where nothing needs correcting; and what no inference may depend on."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import ESTIMATORS, quietly
from pysiqr.tests.survey_frames import FORMULA, assert_same_table, assert_same_test, middle_rows, survey

DATA = survey().eval("flag = d == 1").eval("dose = 10 + 15 * d").assign(years=lambda data: (4 * data.b).round())
STEP = 1e-6


def average(fit, weights=None, **values):
    return np.average(quietly(fit.predict, DATA.assign(**values)), weights=weights)


def exact_fit(fitter, formula, data=DATA, **options):
    """Fit the model to its own predictions, with a little noise."""
    noise = 1e-4 * np.random.default_rng(1).normal(size=len(data))
    return quietly(fitter, formula, data.assign(y=quietly(fitter, formula, data, **options).yhat + noise), **options)


def slope(name):
    return lambda fit, w: (
        (average(fit, w, **{name: DATA[name] + STEP}) - average(fit, w, **{name: DATA[name] - STEP})) / (2 * STEP)
    )


def change(name, low, high, per=1.0):
    return lambda fit, w: (average(fit, w, **{name: high}) - average(fit, w, **{name: low})) / per


A, B = {"a": slope("a")}, {"b": slope("b")}
D, G = {"d": change("d", 0, 1)}, {"gq": change("g", "p", "q"), "gr": change("g", "p", "r")}
K = {f"factor(k){k}": change("k", 1, k) for k in (2, 3)}
CASES = {
    FORMULA: A | B | D | G,
    "y ~ a + I(a^2) + log(b)": A | B,
    "y ~ a * b + d": A | B | D,
    "y ~ a * g + b * d": A | G | B | D,
    "y ~ b + g / a": B | G | A,
    "y ~ poly(a, 3) + bs(b, df=4) + d": A | B | D,
    "y ~ scale(a) + I(b - mean(b)) + I(a * b)": A | B,
    "y ~ a + b + flag": A | B | {"flagTRUE": change("flag", False, True)},
    "y ~ a + b + I(a * flag)": A | B | {"flag": change("flag", False, True)},
    "y ~ a + b + log(dose)": A | B | {"dose": change("dose", 10, 25)},
    "y ~ a + b + factor(k)": A | B | K,
    "y ~ a + b + factor(k) + I(a * k)": A | B | K,
    "y ~ a + b + factor(d) + a:d": A | B | {"factor(d)1": change("d", 0, 1)},
    'y ~ a + b + I(a * (g == "q"))': A | B | G,
    "y ~ a + cut(b, c(0, 2, 3, 5))": A
    | {f"cut(b, c(0, 2, 3, 5)){level}": change("b", 1, b) for level, b in [("(2,3]", 2.5), ("(3,5]", 4)]},
    "y ~ a + I(b > 2)": A | {"I(b > 2)TRUE": change("b", 1, 3)},
    "y ~ a + pmax(b, 2)": A | B,
    "y ~ index(a + b) + d + g": A | B | D | G,
    "y ~ index(a + d) + s(b) + g * z": A | D | B | G | {"z": slope("z")},
    "y ~ index(a + d) + offset(b) + I(b^2)": A | D | B,
}


@pytest.mark.parametrize(("formula", "weights"), [(FORMULA, None), *((formula, DATA.w) for formula in CASES)])
def test_effects_are_changes_in_the_prediction(formula, weights):
    fit = exact_fit(pysiqr.idc_ls, formula, sample_weight=weights)
    effects = fit.effects()
    assert sorted(effects.index) == sorted(CASES[formula])
    # The two rows at the ends of an index have a slope to one side only.
    expected = [CASES[formula][name](fit, weights) for name in effects.index]
    assert_allclose(effects.estimate, expected, rtol=0.01, atol=1e-4)
    assert (effects.se[effects.estimate != 0] > 0).all()


def test_effects_of_every_method_on_arrays(estimator):
    """The truth is no single index, so each method's own slopes are wrong."""
    X = DATA[["a", "b", "dose"]].to_numpy()[:300]
    y = 2 * X[:, 0] + (X[:, 1] - 1) ** 2 + 0.1 * X[:, 2] + 0.2 * np.random.default_rng(1).normal(size=len(X))
    fit = estimator(y, X, se_method="bootstrap", n_boot=3, seed=1)
    effects = fit.effects()
    assert list(effects.index) == [0, 1, 2]
    assert_allclose(effects.estimate, [2, 2 * (X[:, 1].mean() - 1), 1.5], rtol=0.05)
    assert_allclose(fit.marginal_effects(), effects.estimate / [1, 1, 15])


def test_a_variable_in_steps_has_its_change_between_the_quartiles():
    counts = 1 + 5 * (DATA.b > 3)
    fit = exact_fit(pysiqr.idc_ls, "y ~ a + d + floor(b)", sample_weight=counts, weight_type="frequency")
    low, high = np.quantile(DATA.b.repeat(counts), [0.25, 0.75], method="averaged_inverted_cdf")
    assert fit.effects().estimate["b"] == pytest.approx(change("b", low, high, high - low)(fit, counts), rel=1e-3)


def test_a_step_at_observed_values_is_not_a_slope():
    fit = exact_fit(pysiqr.idc_ls, "y ~ a + d + years + floor(years / 4)")
    ahead = (average(fit, years=DATA.years + STEP) - average(fit)) / STEP
    assert fit.effects().estimate["years"] == pytest.approx(ahead, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"sample_weight": "w", "cluster": "unit"}], ids=["plain", "survey"])
def test_errors_of_effects_are_their_spread_over_samples(options):
    tables = np.array(
        [pysiqr.idc_ls("y ~ log(b) + a + d + g", survey(400, seed), **options).effects() for seed in range(25)]
    )
    ratios = tables[:, :, 0].std(axis=0, ddof=1) / tables[:, :, 1].mean(axis=0)
    assert ratios.mean() == pytest.approx(1, abs=0.2)  # three of its errors


def test_effect_curve_is_the_average_prediction():
    fit = exact_fit(pysiqr.idc_ls, "y ~ a + b + I(b^2) + d + g", sample_weight="w")
    curve = fit.effect_curve("b", [1.5, 3.0], level=0.9)
    assert_allclose(curve.fit, [average(fit, DATA.w, b=b) for b in (1.5, 3.0)], atol=1e-3)
    assert_allclose(curve.upper - curve.fit, 1.6448536 * curve.se)
    assert DATA.b.min() < fit.effect_curve("b").index.min() < 1.1
    with pytest.raises(ValueError, match="variables of the model"):
        fit.effect_curve("nothing")
    for at in ([np.nan], [], "x"):
        with pytest.raises((TypeError, ValueError), match=r"\bat\b"):
            fit.effect_curve("b", at)


def test_effect_curve_refuses_values_where_a_term_is_undefined():
    with pytest.raises(ValueError, match="undefined"):
        pysiqr.idc_ls("y ~ a + log(b)", DATA).effect_curve("b", [-1.0, 2.0])


def test_effect_curve_follows_a_variable_into_its_factors():
    fit = exact_fit(pysiqr.idc_ls, "y ~ a + b + I(b > 2)")
    assert_allclose(fit.effect_curve("b", [1.5, 3.0]).fit, [average(fit, b=b) for b in (1.5, 3.0)], atol=1e-3)


def recoded(data, a, b, d, shift, baseline):
    levels = [baseline, *sorted({"p", "q", "r"} - {baseline})]
    return data.assign(a=a * (data.a + shift), b=b * data.b, d=d * data.d, g=pd.Categorical(data.g, levels))


def assert_unit_free(fit_to, data, a, b, d, shift, baseline, tolerance):
    other = recoded(data, a, b, d, shift, baseline)
    fit, expected = fit_to(other), fit_to(data)
    effects = fit.effects().loc[["a", "b", "d"]]
    effects = effects.assign(estimate=effects.estimate * [a, b, np.sign(d)], se=effects.se * np.abs([a, b, 1]))
    assert_same_table(effects, expected.effects().loc[["a", "b", "d"]], tolerance)
    rows = middle_rows(data).index
    assert_same_table(
        fit.predict(other.loc[rows], interval="confidence"),
        expected.predict(data.loc[rows], interval="confidence"),
        tolerance,
    )
    for terms in ("a", "g", ["b", "d"]):
        assert_same_test(fit.wald_test(terms), expected.wald_test(terms), tolerance)
    assert_same_test(fit.linearity_test(), expected.linearity_test(), tolerance)


def untied(name):
    """With dummies, a linear median has many solutions, and their coding would choose among them."""
    return {"tau": 0.4371} if name.startswith("lqr_index") else {}


KINDS = [
    (name, se_method)
    for name, estimator in ESTIMATORS.items()
    for se_method in ["bootstrap", *["sandwich"] * estimator.sandwich, *["residual_bootstrap"] * (name == "lqr_index")]
]


@pytest.mark.parametrize(("name", "se_method"), KINDS)
def test_units_and_baselines_do_not_matter(name, se_method):
    """Where a published direction itself moves with a recoding, that recoding is left out."""

    def fit_to(data):
        return ESTIMATORS[name](FORMULA, data, se_method=se_method, n_boot=4, seed=1, **untied(name))

    recoding = (-1000.0, 0.01, 100.0, 5.0, "r")
    if not ESTIMATORS[name].unit_free:
        recoding = (1.0, -1.0, 1.0, 0.0, "p")
    elif name.endswith("paper") or name == "niwcqr-auto":  # which runs the paper's copula here
        recoding = (1000.0, 0.01, 100.0, 5.0, "p")
    assert_unit_free(fit_to, survey(120), *recoding, 1e-3)


FACTORS = st.builds(lambda sign, power: sign * 10.0**power, st.sampled_from([-1, 1]), st.integers(-6, 6))


@settings(max_examples=10, phases=[Phase.generate])
@given(
    name=st.sampled_from(["siqr-profile", "lqr_index", "idc_ls-profile", "niwcqr-profile"]),
    sampling=st.sampled_from([{}, {"sample_weight": "w"}, {"cluster": "unit"}, {"lags": "auto"}]),
    seed=st.integers(0, 1000),
    recoding=st.tuples(FACTORS, FACTORS, FACTORS, st.integers(-2000, 2000), st.sampled_from("pqr")),
)
def test_no_recoding_matters(name, sampling, seed, recoding):
    def fit_to(data):
        return ESTIMATORS[name](FORMULA, data, se_method="sandwich", **sampling, **untied(name))

    assert_unit_free(fit_to, survey(300, seed), *recoding, 1e-3)
