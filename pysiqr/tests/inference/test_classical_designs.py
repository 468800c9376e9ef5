"""Effects beside the classical estimator of each design. The benchmark ``designs_study`` has these at full size."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.exceptions import ExtrapolationWarning, FollowUpWarning
from pysiqr.tests import classical_designs as designs
from pysiqr.tests.classical_designs import covers, effect_of, fit_at, least_squares
from pysiqr.tests.real_models import load
from pysiqr.tests.saturated_models import MODELS, MOST_ERRORS
from pysiqr.tests.support import quietly


def normal(n, names, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, len(names))), columns=list(names)), rng


@pytest.mark.parametrize("model", MODELS[:6], ids=str)
@pytest.mark.parametrize("tau", [None, 0.1, 0.5, 0.9])
def test_groups_differ_by_their_sample_quantiles(model, tau):
    assert designs.cell_distance(model, tau) < MOST_ERRORS


def test_peaked_noise():
    samples = [designs.peaked(seed, 0.25, 4000) for seed in range(12)]
    assert sum(covers(effect_of("d", 0.25, "y ~ d + x", data), truth) for data, truth in samples) >= 10


@pytest.mark.parametrize("tau", [None, 0.5])
def test_a_two_by_two_table_is_exact(tau):
    data, formula = designs.kentucky(), "ldurat ~ afchnge + highearn + afhigh"
    cells = data.groupby(["afchnge", "highearn"]).ldurat.agg("mean" if tau is None else "median").to_numpy()
    effect = effect_of("afhigh", tau, formula, data)
    assert effect.estimate == pytest.approx(cells @ [1, -1, -1, 1], abs=1e-3)
    if tau is None:
        assert effect.se == pytest.approx(least_squares(data, "ldurat", "afhigh", ["afchnge", "highearn"])[1], rel=0.01)


@pytest.mark.parametrize("age", ["index(lage)", "lage"])
def test_a_difference_in_differences_with_controls(age):
    data, dummies = designs.kentucky(), ["afchnge", "highearn", "male", "married"]
    formula = f"ldurat ~ afhigh + {' + '.join(dummies)} + {age} + factor(indust) + factor(injtype)"
    effect = effect_of("afhigh", None, formula, data)
    slope, se = least_squares(data, "ldurat", "afhigh", [*dummies, "lage"], ["indust", "injtype"])
    assert abs(effect.estimate - slope) < se / 2
    assert effect.se < 1.3 * se


@pytest.mark.parametrize("tau", [None, 0.5])
def test_a_staggered_difference_in_differences(tau):
    data, terms = load("causaldata", "castle"), "factor(sid) + factor(year)"
    effect = effect_of("post", tau, f"l_homicide ~ post + s(unemployrt) + {terms}", data, cluster="sid")
    slope, se = least_squares(data, "l_homicide", "post", ["unemployrt"], ["sid", "year"], "sid")
    if tau is not None:
        line = quietly(pysiqr.rq, f"l_homicide ~ post + unemployrt + {terms}", data, cluster="sid")
        slope, se = line.effects().loc["post", ["estimate", "se"]]
    assert abs(effect.estimate - slope) < se / 2
    assert 0.7 * se < effect.se < 1.3 * se


def test_poor_overlap_is_averaged_where_rows_compare(tmp_path):
    fit = fit_at(None, designs.EARNINGS, designs.job_training("cps"))
    fit.save(tmp_path / "fit.json", interval_levels=[])
    for each in (fit, pysiqr.load(tmp_path / "fit.json")):
        effect = each.effects().loc["treat"]
        assert effect.estimate == pytest.approx(1600, abs=200)
        assert effect.se < 750
        assert effect.share_of_rows < 0.05
        assert "treat (" in next(line for line in str(each.summary()).splitlines() if "Overlap is poor" in line)
    assert effect_of("treat", None, designs.EARNINGS, designs.job_training("experiment")).share_of_rows == 1


def test_good_overlap_averages_over_all_rows():
    """Least squares would weight the rows by the variance of the treatment, and give about 1.55."""
    data, rng = normal(8000, "xz")
    data["t"] = 1.0 * (rng.uniform(size=8000) < np.where(data.x > 0, 0.5, 0.15))
    effect = effect_of(
        "t", None, "y ~ t + x + z", data.assign(y=data.t * (1 + 2 * data.x) + data.z + rng.normal(size=8000))
    )
    assert effect.share_of_rows == 1
    assert abs(effect.estimate - 1) < 3 * effect.se < 0.2


@settings(max_examples=6)
@given(order=st.permutations("pqr"), is_line=st.booleans())
def test_an_empty_cell_leaves_out_its_rows(order, is_line):
    data, rng = normal(900, "ze")
    data = data.assign(g=rng.choice(list("pqr"), 900), h=rng.choice(list("uv"), 900)).query("g != 'r' or h != 'v'")
    data["y"] = data.z + (data.h == "v") * (1 + 2 * (data.g == "q")) + data.e
    function = pysiqr.rq if is_line else pysiqr.idc_ls
    effect, first = (
        quietly(function, "y ~ z + g * h", data.assign(g=pd.Categorical(data.g, list(levels)))).effects().loc["hv"]
        for levels in (order, "pqr")
    )
    assert effect.share_of_rows == pytest.approx((data.g != "r").mean())
    assert abs(effect.estimate - 1 - 2 * (data.g[data.g != "r"] == "q").mean()) < 3 * effect.se
    assert effect.estimate == pytest.approx(first.estimate, abs=effect.se / (4 if is_line else 1000))


def test_a_variable_that_is_constant_within_units_has_no_effect():
    data = designs.staggered(0).assign(old=lambda data: 1.0 * (data.unit < 20))
    fit = fit_at(None, "y ~ index(x) + old + factor(unit)", data)
    assert fit.effects().loc["old", "estimate":"p_value"].isna().all()
    assert np.isfinite(fit.effects().loc["x"]).all()
    assert "Not identified, and so NaN: old" in str(fit.summary())
    with pytest.raises(ValueError, match="do not identify"):
        fit.wald_test("old")


@pytest.mark.parametrize("values", [[0, 1, 2, 3, 50], [0, 1, 2, 3, 4, 5, 6, 90]])
@pytest.mark.parametrize("seed", range(2))
def test_a_few_uneven_values_have_the_slope_of_a_line(values, seed):
    data, rng = normal(1500, "be", seed)
    data["a"] = rng.choice(values, 1500)
    data["y"] = np.sqrt(data.a) + data.b + data.e
    assert effect_of("a", None, "y ~ a + b", data).estimate == pytest.approx(
        least_squares(data, "y", "a", "b")[0], rel=0.05
    )


PANEL = "y ~ index(a + b) + z + factor(f)"


@pytest.mark.parametrize(("rows", "tau"), [(4, 0.1), (5, 0.9)])
def test_quantiles_in_a_short_panel(rows, tau):
    """Uncorrected, a's slope would be about 0.2 off, and z significant in half of the samples."""
    samples = [designs.short_panel(seed, rows, tau, unequal=0.3) for seed in range(40)]
    tables = [quietly(fit_at(tau, PANEL, data).effects) for data, _ in samples]
    assert sum(table.p_value["z"] < 0.05 for table in tables) <= 7
    assert np.mean([table.estimate["a"] for table in tables]) == pytest.approx(samples[0][1], abs=0.11)


def test_the_bootstrap_reaches_the_effects():
    data, options = designs.short_panel(0, 5)[0], {"se_method": "bootstrap", "n_boot": 60}
    fits = [fit_at(0.75, PANEL, data, **more) for more in ({}, options | {"seed": 1}, options | {"seed": 2})]
    sandwich, first, second = (quietly(fit.effects)[:3] for fit in fits)
    assert_allclose(first.estimate, sandwich.estimate)
    assert not np.allclose(first.se, second.se)
    assert_allclose((first.se + second.se) / 2, sandwich.se, rtol=0.35)
    assert "sandwich for the effects" not in str(quietly(fits[1].summary))


def test_censored_effects_stay_within_follow_up():
    formula = "Surv(futime / 365.25, death) ~ age + sex + log(kappa + lambda)"
    fit = fit_at(0.25, formula, load("survival", "flchain"))
    effects = fit.effects()
    assert -2.6 < effects.estimate["sexM"] < -1.2  # quantreg's crq has -1.9
    assert -0.65 < effects.estimate["age"] < -0.35  # and -0.54
    assert (effects.share_of_rows < 0.5).all()
    assert "end of follow-up" in next(line for line in str(fit.summary()).splitlines() if "some of the rows" in line)
    with pytest.warns(FollowUpWarning, match="NaN"):
        curve = fit.effect_curve("age", [50, 85])
    assert curve.fit.isna().tolist() == [True, False]
    assert fit.effect_curve("age").fit.max() < 14


def test_censored_effects_cover():
    tables = [fit_at(0.5, "Surv(time, event) ~ d + x + w", designs.cohort(seed)).effects() for seed in range(8)]
    assert sum(covers(table.loc[name], truth) for table in tables for name, truth in (("d", 1.5), ("x", 2))) >= 13
    assert max(table.se["d"] for table in tables) < 0.25


def test_values_beyond_the_data_warn():
    data, _ = normal(500, "abe")
    fit = pysiqr.idc_ls("y ~ a + b", data.eval("y = a + b + e"))
    for ask in (lambda: fit.effects(at={"a": [100]}), lambda: fit.effect_curve("a", [100])):
        with pytest.warns(ExtrapolationWarning):
            ask()


def test_a_line_at_zero_has_effects_of_zero():
    data, rng = normal(800, "abe")
    data = data.assign(y=(rng.uniform(size=800) < 0.5) * np.exp(data.a + data.e), g=rng.choice(list("pq"), 800))
    fit = quietly(pysiqr.rq, "y ~ a + b", data, 0.1)
    for table in (quietly(fit.effects, by="g"), quietly(fit.effects, at={"a": [0, 1]})):
        assert table.estimate.tolist() == [0] * 4


def test_the_summary_shows_a_coefficient_that_is_not_the_effect():
    data, _ = normal(2000, "abze")
    data["z"] += data.a**2
    fit = fit_at(None, "y ~ index(a + b) + z", data.eval("y = 0.3 * a**2 + 2 * b + e"))
    assert fit.linear["z"] > 0.1 > abs(fit.effects().estimate["z"])
    assert "linear coefficients" in str(fit.summary())


def test_groups_can_be_crossed_and_blank_labels_are_in_none():
    data, rng = normal(1200, "abe")
    data = data.assign(g=rng.choice(list("pq"), 1200), h=rng.choice(["u", "v", " "], 1200))
    fit = pysiqr.idc_ls(
        "y ~ a + b", data.assign(y=data.a * (1 + (data.g == "q") * (data.h == "v")) + data.b + data.e / 3)
    )
    table = fit.effects(by=["g", "h"])
    assert table.index.names == ["g", "h", "term"]
    assert_allclose(table.estimate[:, :, "a"], [1, 1, 1, 2], atol=0.1)


@pytest.mark.parametrize("shocks", [0.0, 1.0])
def test_joint_tests_under_two_way_clusters(shocks):
    rejections = np.sum([designs.two_way_rejections(seed, shocks) for seed in range(12)], axis=0)
    assert rejections.max() <= 2


@pytest.mark.parametrize("absurd", [1e7, 1e12])
def test_an_absurd_response_does_not_move_the_effects(absurd):
    data, _ = normal(1500, "abe")
    data["y"] = data.a + data.b + data.e
    clean, spoilt = (
        fit_at(0.5, "y ~ a + b", data.assign(y=data.y.mask(data.index == 7, y))).effects() for y in (9, absurd)
    )
    assert_allclose(spoilt.estimate, clean.estimate, atol=0.005)
    assert_allclose(spoilt.se, clean.se, rtol=0.05)
