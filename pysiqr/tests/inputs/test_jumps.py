"""A jump inside a numeric term has a row among the effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=600), "w": rng.normal(size=600), "z": rng.uniform(1, 2, 600)})
    return frame.assign(smooth=frame.x + 0.5 * frame.w + 0.1 * rng.normal(size=600))


@pytest.mark.parametrize(
    "term", ["ifelse(x > 0, 1, 0)", "as.numeric(x > 0)", "I(3 * (x > 0))", "sign(x)", "np.heaviside(x, 0)"]
)
def test_a_step_has_the_effect_of_its_logical_twin(data, term):
    data = data.assign(y=data.smooth + 2 * (data.x > 0))
    effects = pysiqr.idc_ls(f"y ~ x + {term} + w", data).effects()
    assert list(effects.index) == ["x", term, "w"]
    assert_allclose(effects, pysiqr.idc_ls("y ~ x + I(x > 0) + w", data).effects(), rtol=1e-3, atol=1e-12)
    assert effects.estimate[term] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("term", "values", "row", "jump"),
    [
        ("floor(x)", lambda d: np.floor(d.x), "floor(x)", 1),
        ("I(x * (x > 0.5))", lambda d: d.x * (d.x > 0.5), "x > 0.5 in I(x * (x > 0.5))", 0.5),
        ("ifelse(x > w, x + 2, 0 + x)", lambda d: d.x + 2 * (d.x > d.w), "x > w in ifelse(x > w, x + 2, 0 + x)", 2),
        ("I(z * (abs(x) < 1))", lambda d: d.z * (d.x.abs() < 1), "abs(x) < 1 in I(z * (abs(x) < 1))", 1.5),
    ],
)
def test_a_step_within_a_term_has_the_size_of_its_jump(data, term, values, row, jump):
    fit = pysiqr.idc_ls(f"y ~ index(x + w) + {term}", data.assign(y=data.smooth + values(data)))
    assert fit.effects().estimate[row] == pytest.approx(jump, rel=0.1)


@pytest.mark.parametrize(
    "term", ["pmax(x, 0)", "I(x * (x > 0))", "ifelse(x > 0, sqrt(x), 0)", "abs(x - mean(x))", "ns(z, 2)", "log(z)"]
)
def test_a_bend_is_no_jump(data, term):
    assert set(pysiqr.idc_ls(f"smooth ~ index(x + w) + {term}", data).effects().index) <= {"x", "w", "z"}


@pytest.mark.parametrize("term", ["I(x %% 0.7)", "I((x + 7) % 0.7)", "np.mod(x, 0.7)", "wrap(x, 0.7)"])
def test_a_remainder_jumps_back(data, term):
    effects = pysiqr.idc_ls(f"y ~ index(x + w) + {term}", data.assign(y=data.smooth + 2 * (data.x % 0.7))).effects()
    assert effects.index[-1].endswith(f"%/% 0.7 in {term}")
    assert_allclose(effects.estimate, [3, 0.5, -1.4], rtol=0.05)


@pytest.mark.parametrize("term", ["s(z, period = 0.5)", "cos(4 * pi * (z %% 0.5))"])
def test_a_cycle_does_not(data, term):
    assert list(pysiqr.idc_ls(f"smooth ~ index(x + w) + {term}", data).effects().index) == ["x", "w", "z"]
