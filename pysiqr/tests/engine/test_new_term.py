"""The contributor's guide's example: a new kind of smooth term is one class, and one name in a table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr._engine.smooths import SMOOTHS, Smooth


class Shrunk(Smooth):
    """A spline whose line is penalised too, so that a variable without effect fades out of the model."""

    free, has_line = 0, False

    def layout(self, index, size):
        basis, shapes = super().layout(index, size)
        shapes[:, 0] *= 3  # a shape of thrice the size needs a third of the coefficient, and so costs a ninth
        return basis, shapes


def test_a_new_term_fits_and_has_effects_plots_and_files(monkeypatch, tmp_path):
    monkeypatch.setitem(SMOOTHS, "shrunk", Shrunk)
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(-2, 2, (500, 3)), columns=["x", "t", "noise"])
    data["y"] = data.x + np.sin(data.t) + 0.3 * rng.normal(size=500)
    fit = pysiqr.idc_ls('y ~ index(x) + s(t, bs = "shrunk") + s(noise, bs = "shrunk")', data)

    assert fit.terms.df["s(noise)"] < 1.5  # a plain smooth term has at least the 2 of a line
    assert fit.effects().estimate["t"] == pytest.approx(np.cos(data.t).mean(), abs=0.06)
    t, curve = fit.plot(term=1).lines[0].get_data()
    assert np.std(curve - np.sin(t)) < 0.06
    fit.save(tmp_path / "fit.json")
    assert_allclose(pysiqr.load(tmp_path / "fit.json").predict(data), fit.yhat)
