"""The dummies of a large design are never dense all at once."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr._numerics import matrices
from pysiqr.tests.inputs.linear_fits import assert_coded_as, fit_line
from pysiqr.tests.support import quietly


def panel(n, levels):
    rng = np.random.default_rng(0)
    unit, effects = rng.integers(levels, size=n), rng.normal(size=levels)
    frame = pd.DataFrame({"x": rng.normal(size=n), "w": rng.normal(size=n), "g": pd.Categorical(unit)})
    return frame.assign(y=np.tanh(frame.x + 0.5 * frame.w) + effects[unit] + 0.1 * rng.normal(size=n)), effects


def is_compact(fit):
    """Tell how a fit held its rows. No result shows it, and without it a test could compare a fit with itself."""
    return matrices.is_compact(fit._record.sample.X)


@pytest.mark.parametrize("right", ["x + g", "poly(x, 2) * g + w", "x:g + g:I(w > 0)"])
def test_compact_and_dense_designs_are_equal(monkeypatch, right):
    data = panel(2000, 60)[0]
    data.loc[3, "x"] = np.nan
    monkeypatch.setattr(matrices, "_MANY_COLUMNS", np.inf)
    dense = fit_line(f"y ~ {right}", data)
    assert not is_compact(dense)
    monkeypatch.setattr(matrices, "DENSE_CELLS", 10_000)
    fit = fit_line(f"y ~ {right}", data)
    assert is_compact(fit)
    assert_array_equal(fit.X, dense.X)
    assert_coded_as(fit, data, dense.X.reindex(data.index))


def answers(fit, data, path):
    fit.save(path)
    table, band, interval = fit.effects(), fit.link_band(), fit.predict(data[:50], interval="confidence")
    numbers = fit.beta, fit.se, fit.yhat, table.estimate, table.se, band.fit, band.se, interval.se, [fit.linear_loss]
    return [*numbers, pysiqr.load(path).predict(data[:50]), fit.gradients(data[:5])], [*map(str, fit.warnings)]


LINEAR = "y ~ index(x + w) + g"
CALLS = {
    "mean": lambda d: pysiqr.idc_ls(LINEAR, d),
    "median": lambda d: pysiqr.siqr(LINEAR, d),
    "composite": lambda d: pysiqr.niwcqr(LINEAR, d, method="profile", se_method="sandwich"),
    "in the index": lambda d: pysiqr.idc_ls("y ~ x + w + g", d),
    "smooth and slopes": lambda d: pysiqr.idc_ls("y ~ s(w) + index(x + v) + g:v", d),
    "clusters": lambda d: pysiqr.idc_ls(LINEAR, d, cluster="c", sample_weight="count"),
    "lags": lambda d: pysiqr.idc_ls(LINEAR, d, lags=3),
    "frequencies": lambda d: pysiqr.idc_ls(LINEAR, d, sample_weight="count", weight_type="frequency"),
    "bootstrap": lambda d: pysiqr.idc_ls(LINEAR, d, se_method="bootstrap", n_boot=5, seed=1),
    "poisson with zeros": lambda d: pysiqr.idc_ls("I(round(exp(y / 2))) ~ index(x + w) + g", d, family="poisson"),
    "a mass at zero": lambda d: pysiqr.siqr("I(pmax(y, 0)) ~ index(x + w) + g", d, 0.7),
    "censored": lambda d: pysiqr.siqr(LINEAR, d, event=d["count"] > 1),
    "dependent": lambda d: pysiqr.idc_ls(LINEAR + " + I(1 * (g == 3))", d),
    "rq": lambda d: pysiqr.rq("y ~ x + w + g", d),
}


@pytest.mark.filterwarnings("ignore::pysiqr.exceptions.PysiqrWarning")
@pytest.mark.parametrize("call", CALLS)
def test_compact_and_dense_fits_are_equal(monkeypatch, tmp_path, call):
    data, rng = panel(600, 12)[0], np.random.default_rng(1)
    data = data.assign(v=rng.normal(size=600), c=rng.integers(40, size=600), count=rng.integers(1, 6, 600))
    dense, warnings = answers(CALLS[call](data), data, tmp_path / "dense.json")
    monkeypatch.setattr(matrices, "_MANY_COLUMNS", 0)
    monkeypatch.setattr(matrices, "_LEAST_SAVING", 2)
    fit = CALLS[call](data)
    assert is_compact(fit)
    found = answers(fit, data, tmp_path / "matrices.json")
    assert found[1] == warnings
    for ours, theirs in zip(found[0], dense, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


def test_dummies_that_the_user_made_give_the_formulas_fit():
    data = panel(3000, 120)[0]
    Z = pd.get_dummies(data.g, drop_first=True, dtype=float).to_numpy()
    fit, arrays = pysiqr.idc_ls(LINEAR, data), pysiqr.idc_ls(data.y, data[["x", "w"]], Z=Z)
    assert is_compact(arrays)
    assert_allclose(arrays.yhat, fit.yhat, atol=1e-8)
    assert_allclose(arrays.se, fit.se, rtol=1e-6)


def test_a_factor_of_many_levels_takes_a_fraction_of_its_dummies_memory():
    n, levels = 100_000, 400
    data, effects = panel(n, levels)
    tracemalloc.start()
    try:
        fit = pysiqr.idc_ls("y ~ index(x + w) + g", data)
        predicted = fit.predict(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.4 * 8 * n * levels
    assert predicted.to_numpy() == pytest.approx(fit.yhat.to_numpy())
    assert fit.linear["g7"] == pytest.approx(effects[7] - effects[0], abs=0.03)


def test_a_linear_factor_does_not_count_towards_a_methods_columns():
    data = panel(3000, 600)[0]
    assert len(quietly(pysiqr.idc_ls, "y ~ index(x + w) + g", data).linear) > 500
    with pytest.raises(ValueError, match="at most 500 columns"):
        pysiqr.idc_ls("y ~ x + w + g", data)
