"""The dummies of a large design are never dense all at once."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pysiqr
from pysiqr._inputs import compact
from pysiqr._inputs.design import read_design
from pysiqr._inputs.limits import COLUMN_LIMITS


def panel(n, levels):
    rng = np.random.default_rng(0)
    unit, effects = rng.integers(levels, size=n), rng.normal(size=levels)
    frame = pd.DataFrame({"x": rng.normal(size=n), "w": rng.normal(size=n), "g": pd.Categorical(unit)})
    return frame.assign(y=np.tanh(frame.x + 0.5 * frame.w) + effects[unit] + 0.1 * rng.normal(size=n)), effects


@pytest.mark.parametrize("right", ["x + g", "poly(x, 2) * g + w", "x:g + g:I(w > 0)"])
def test_compact_and_dense_designs_are_equal(monkeypatch, right):
    data = panel(2000, 40)[0]
    data.loc[3, "x"] = np.nan
    dense = read_design(f"y ~ {right}", data, None, "omit")
    new = dense.coding.new_rows(data)[0]
    monkeypatch.setattr(compact, "DENSE_CELLS", 10_000)
    design = read_design(f"y ~ {right}", data, None, "omit")
    assert design.is_compact
    assert not dense.is_compact
    assert_array_equal(np.vstack([block.X for block in design.blocks()]), dense.X)
    assert_array_equal(design.X[:, 5], dense.X[:, 5])
    assert_array_equal(np.asarray(design.X[:, 1:]), dense.X[:, 1:])
    assert_array_equal(np.isnan(design.coding.new_rows(data)[0][:]).any(axis=1), data.x.isna())
    assert_array_equal(np.delete(design.coding.new_rows(data)[0][:], 3, axis=0), np.delete(new, 3, axis=0))


def test_a_factor_of_many_levels_takes_a_fraction_of_its_dummies_memory():
    n, levels = 400_000, 100
    data, effects = panel(n, levels)
    tracemalloc.start()
    try:
        fit = pysiqr.idc_ls("y ~ index(x + w) + g", data)
        predicted = fit.predict(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.75 * 8 * n * levels
    assert predicted.to_numpy() == pytest.approx(fit.yhat.to_numpy())
    assert fit.linear["g7"] == pytest.approx(effects[7] - effects[0], abs=0.02)


def test_a_linear_factor_does_not_count_towards_a_methods_columns():
    data = panel(3000, 600)[0]
    limit = COLUMN_LIMITS["idc_ls", None]
    assert read_design("y ~ index(x + w) + g", data, None, "omit", limit=limit).coding.p > limit.most
    with pytest.raises(ValueError, match="at most 500 columns"):
        read_design("y ~ x + w + g", data, None, "omit", limit=limit)
