import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose

import pysiqr


def test_rs_plot(base):
    fit = pysiqr.siqr(base.y, base.X)
    ax = pysiqr.plot(fit, bootstrap_interval=True, seed=3, n_boot=10)
    band = fit.bootstrap_band(3, 10).sort_values("index")
    assert (ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) == ("Fitted Quantile Plot", "Single Index", "Predicted Y")
    assert [(line.get_color(), line.get_linestyle()) for line in ax.lines] == [("red", "-"), *[("blue", "--")] * 2]
    for line, column in zip(ax.lines, ["fit", "lower", "upper"], strict=True):
        assert_allclose(line.get_xydata(), band[["index", column]])
    assert_allclose(ax.collections[0].get_offsets(), np.column_stack([fit.index, base.y]))


def test_axes_labels_and_colours(base, estimator):
    ax = plt.subplots()[1]
    assert estimator(base.y, base.X).plot(False, ax=ax, xlabel=r"$\no$", color="green") is ax
    ax.figure.canvas.draw()  # raises if the label is read as TeX
    assert (ax.get_xlabel(), ax.lines[0].get_color(), len(ax.collections)) == (r"$\no$", "green", 0)


@pytest.mark.parametrize("tau", [0.5, [0.3, 0.7]])
def test_column_names_stay_text(base, tau):
    names = [r"$\no$", "_hidden", "c"]
    fit = pysiqr.lqr_index(base.y, pd.DataFrame(base.X, columns=names), tau, se_method="bootstrap", n_boot=5, seed=1)
    ax = fit.plot(kind="coefficients")
    ax.figure.canvas.draw()
    texts = ax.get_xticklabels() if tau == 0.5 else ax.get_legend().get_texts()
    assert [text.get_text() for text in texts] == names


def test_many_rows_are_a_density_and_are_calibrated():
    sample = pysiqr.datasets.simulate("monotone", 30_000)
    fits = pysiqr.siqr(sample.y, sample.X, tau=[0.1, 0.9], method="profile")
    ax = fits.plot()
    assert [line.get_label() for line in ax.lines] == ["τ = 0.1", "τ = 0.9"]
    assert [isinstance(drawn, PathCollection) for drawn in ax.collections] == [False]
    shares = {line.get_label(): line.get_ydata() for line in fits.plot(kind="calibration").lines}
    assert_allclose(shares["τ = 0.1"], 0.1, atol=0.025)
    assert_allclose(shares["τ = 0.9"], 0.9, atol=0.025)


def test_prediction_band(base):
    fit = pysiqr.lqr_index(base.y, base.X)
    corners = fit.plot(False, prediction_interval=0.8).collections[0].get_paths()[0].vertices
    interval = fit.predict_interval(level=0.8)
    assert_allclose([corners[:, 1].min(), corners[:, 1].max()], [interval.lower.min(), interval.upper.max()])


@pytest.mark.parametrize(
    "options", [{"kind": "pie"}, {"kind": "calibration"}, {"prediction_interval": 0.9}, {"color": "nope"}]
)
def test_bad_options(base, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pysiqr.idc_ls(base.y, base.X).plot(**options)
