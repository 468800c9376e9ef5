"""Plots of effects by group and at given values show the numbers of effects()."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "w": rng.normal(size=400), "g": rng.choice(["$a$", "b"], 400)})
    data["y"] = data.x * (1 + (data.g == "b")) + data.w + 0.3 * rng.normal(size=400)
    return pysiqr.siqr("y ~ index(x + w) + g", data, [0.25, 0.75])


def test_groups_stand_side_by_side(fits):
    table, ax = fits[0.25].effects(by="g").xs("x", level=-1), pysiqr.plot(fits[0.25], kind="effects", by="g")
    assert (ax.get_title(), [tick.get_text() for tick in ax.get_xticklabels()]) == ("x", ["$a$", "b"])
    assert_allclose(ax.lines[0].get_ydata(), table.estimate)
    assert_allclose([segment[:, 1] for segment in ax.collections[0].get_segments()], table[["lower", "upper"]])


def test_values_run_along_the_axis_with_a_curve_for_each_group_and_level(fits):
    ax = fits.plot(kind="effects", by="g", at={"w": [1, -1, 0]}, variables="x")
    lines = {line.get_label(): line.get_xydata() for line in ax.lines[:-1]}
    assert len(lines) == 4
    table = fits[0.75].effects(by="g", at={"w": [-1, 0, 1]}).loc["b"].xs("x", level=-1)
    assert_allclose(lines["τ = 0.75, g = b"], np.column_stack([[-1, 0, 1], table.estimate]))


def test_by_goes_with_effects(fits):
    with pytest.raises(ValueError, match='go with kind="effects"'):
        fits.plot(by="g")
