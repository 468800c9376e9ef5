"""Effects by group and at given values, and tests between effects, groups and levels of τ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.inference.populations import holds, two_groups
from pysiqr.tests.support import quietly

DATA = two_groups(0)
FORMULA = "y ~ a + b + c + g"


@pytest.fixture(scope="module")
def fit():
    return pysiqr.idc_ls(FORMULA, DATA)


@pytest.mark.parametrize("tau", [None, 0.75])
def test_a_group_has_effects_from_its_own_rows(tau):
    held, p_values = [], []
    for seed in range(8):
        data = two_groups(seed, 800)
        fit = quietly(pysiqr.idc_ls, FORMULA, data) if tau is None else quietly(pysiqr.siqr, FORMULA, data, tau)
        held += [*holds(fit.effects(by="g").drop("gq", level="term"), [1, 1, -0.5, 2, 1, -0.5])]
        p_values.append([fit.wald_test(name, by="g").p_value for name in "abc"])
    assert np.mean(held) > 0.85
    assert np.max(p_values, axis=0)[0] < 1e-6
    assert np.sum(np.array(p_values)[:, 1:] < 0.05) <= 3


def test_groups_are_labelled_and_add_up(fit):
    table = fit.effects(by="g")
    assert table.index.names == ["g", "term"]
    assert list(table.index) == [(level, name) for level in "pq" for name in ("a", "b", "c", "gq")]
    shares = DATA.g.value_counts(normalize=True)
    assert_allclose(shares @ table.estimate.unstack(), fit.effects().estimate, atol=0.03)
    gap, error = table.estimate["p", "b"] - table.estimate["q", "b"], np.hypot(*table.se[:, "b"])
    assert fit.wald_test("b", by="g").statistic == pytest.approx((gap / error) ** 2, rel=0.05)


def test_groups_can_be_given_for_each_row():
    data = DATA.assign(a=DATA.a.where(DATA.index > 10))
    fit = quietly(pysiqr.idc_ls, "y ~ a + b + c", data)
    table = fit.effects(by=data.g)
    assert_allclose(table.estimate[:, "a"], [1, 2], atol=0.15)
    assert_allclose(fit.effects(by=data.g.to_numpy()[11:]), table)
    pd.testing.assert_frame_equal(fit.effects(by="g"), table)


def test_effects_at_given_values():
    data = DATA.assign(y=DATA.y + DATA.b * DATA.c + 0.5 * DATA.c**2)
    fit = quietly(pysiqr.idc_ls, FORMULA, data)
    table = fit.effects(at={"c": [-1, 1]})
    assert table.index.names == ["c", "term"]
    assert_allclose(table.estimate[:, "b"], [0, 2], atol=0.15)
    assert_allclose(table.estimate[:, "c"], data.b.mean() - 0.5 + np.array([-1, 1]), atol=0.4)
    assert fit.wald_test("b", at={"c": [-1, 1]}).p_value < 1e-10
    assert_allclose(fit.effects(at={"g": ["p", "q"]}).estimate[:, "a"], [1, 2], atol=0.15)
    both = fit.effects(by="g", at={"c": [-1, 1], "b": 0})
    assert both.index.names == ["g", "c", "b", "term"]
    assert_allclose(both.estimate[:, :, :, "a"], [1, 1, 2, 2], atol=0.3)


def test_arrays_and_transforms_answer_as_plain_columns_do(fit):
    X = np.column_stack([DATA.a, DATA.b, DATA.c, DATA.g == "q"])
    arrays, scaled = pysiqr.idc_ls(DATA.y.to_numpy(), X), pysiqr.idc_ls("y ~ I(2 * a) + b + scale(c) + factor(g)", DATA)
    for other, by, c in ((arrays, 3, 2), (scaled, "g", "c")):
        assert_allclose(other.effects(by=by), fit.effects(by="g"), atol=1e-3)
        assert_allclose(other.effects(at={c: [0.5]}), fit.effects(at={"c": [0.5]}), atol=1e-3)
    assert arrays.wald_test("x1 = x2").statistic == pytest.approx(fit.wald_test("a = b").statistic)


def test_equations(fit):
    a = fit.effects().loc["a"]
    assert fit.wald_test("a = 0").p_value == pytest.approx(a.p_value)
    assert fit.wald_test(f"a = {a.upper}").p_value == pytest.approx(0.05)
    assert fit.wald_test("a = b").p_value < 1e-6
    assert fit.wald_test("b = gq").p_value > 0.05
    assert fit.wald_test("b = gq = 1").statistic == pytest.approx(fit.wald_test(["b = 1", "1 = gq"]).statistic)


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(len(DATA)) // 15, "sample_weight": 1 + (DATA.c > 0)}])
def test_effects_across_quantiles(options):
    noise = np.random.default_rng(1).normal(size=len(DATA))
    fits = quietly(
        pysiqr.siqr, FORMULA, DATA.assign(y=DATA.y + np.exp(0.7 * DATA.c) * noise), [0.2, 0.5, 0.8], **options
    )
    assert fits.anova("c").p_value < 1e-4
    assert fits.anova("a").p_value > 0.01
    assert (fits.anova("g").df, fits.anova(["a", "b"]).df) == (2, 4)
    assert fits.effects(by="g").index.names == ["tau", "g", "term"]
    pd.testing.assert_frame_equal(fits.effects(by="g").loc[0.8], fits[0.8].effects(by="g"))


def test_a_group_of_very_few_rows_has_no_errors(fit):
    table = fit.effects(by=np.arange(len(DATA)) < 4)
    assert table.se[True][:3].isna().all()
    assert table.se[False].notna().all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.effects(by="a"), "use at="),
        (lambda fit: fit.effects(by="nothing"), "nothing"),
        (lambda fit: fit.effects(by=[1, 2]), "each of the 1500"),
        (lambda fit: fit.effects(at={"y": 1}), "no variable of the model"),
        (lambda fit: fit.effects(at={"a": []}), "at least one value"),
        (lambda fit: fit.effects(at={"g": "r"}), "'r'"),
        (lambda fit: fit.effects(at=[1]), "at must map"),
        (lambda fit: fit.wald_test("a", at={"b": 1}), "at least two values"),
        (lambda fit: fit.wald_test("a = z"), "number or one of the effects"),
        (lambda fit: fit.wald_test("a = a"), "Each equation"),
        (lambda fit: fit.wald_test(["a", "b = c"]), "not both"),
    ],
)
def test_refusals(fit, ask, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ask(fit)
