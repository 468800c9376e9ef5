import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import panel, quietly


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
    for ax, label in zip(fits.plot().figure.axes, ["τ = 0.1", "τ = 0.9"], strict=True):
        assert [line.get_label() for line in ax.lines] == [label]
        assert [isinstance(drawn, PathCollection) for drawn in ax.collections] == [False]
    shares = {ax.get_title(): ax.lines[-1].get_ydata() for ax in fits.plot(kind="calibration").figure.axes}
    assert_allclose(shares["τ = 0.1"], 0.1, atol=0.025)
    assert_allclose(shares["τ = 0.9"], 0.9, atol=0.025)


@pytest.mark.parametrize("function", [pysiqr.lqr_index, pysiqr.idc_ls])
@pytest.mark.filterwarnings("ignore::pysiqr.exceptions.ExtrapolationWarning")
def test_prediction_band(base, function):
    fit = function(base.y, base.X)
    corners = fit.plot(False, prediction_interval=0.8).collections[0].get_paths()[0].vertices
    interval = fit.predict_interval(level=0.8)
    assert_allclose([corners[:, 1].min(), corners[:, 1].max()], [interval.lower.min(), interval.upper.max()], atol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "pie"},
        {"kind": "calibration"},
        {"prediction_interval": 90},
        {"color": "nope"},
        {"band": "wide"},
        {"band": "simultaneous", "kind": "effects"},
        {"level": 95},
        {"term": 1},
        {"term": 0, "kind": "effects"},
        {"variables": 0},
        {"variables": [], "kind": "effects"},
        {"variables": "nope", "kind": "effect_curve"},
    ],
)
def test_bad_options(base, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pysiqr.idc_ls(base.y, base.X).plot(**options)


def test_a_band_needs_standard_errors(base):
    with pytest.raises(ValueError, match="se_method"):
        pysiqr.lqr_index(base.y, base.X).plot(band=True)


def labels(ax):
    return ax.get_title(), ax.get_xlabel(), ax.get_ylabel()


def band_of(ax):
    """Return the last shaded band's positions, lower ends and upper ends."""
    corners = pd.DataFrame(ax.collections[-1].get_paths()[0].vertices).groupby(0)[1]
    return np.array(list(corners.groups)), corners.min().to_numpy(), corners.max().to_numpy()


@pytest.fixture(scope="module")
def data():
    return panel()


@pytest.fixture(scope="module")
def additive(data):
    return quietly(pysiqr.idc_ls, "y ~ index(a + b) + s(t) + d", data)


@pytest.fixture(scope="module")
def quantiles(data):
    return quietly(pysiqr.lqr_index, "y ~ a + b + d", data, np.arange(1, 20) / 20, se_method="sandwich")


@pytest.mark.parametrize("band", ["pointwise", "simultaneous"])
def test_link_with_its_band(quantiles, band):
    ax = pysiqr.plot(quantiles[0.9], band=band, level=0.8)
    assert labels(ax) == (f"Quantile of y at τ = 0.9\n80% {band} band", "Index of a, b, d", "y")
    expected = quantiles[0.9].link_band(0.8, band == "simultaneous")
    assert_allclose(band_of(ax), expected[["index", "lower", "upper"]].T)


@pytest.mark.parametrize("right", ["t", "scale(t)", "poly(t, 2)"])
def test_one_covariate_is_drawn_in_its_units(data, right):
    fit = quietly(pysiqr.idc_ls, f"y ~ {right}", data)
    ax = fit.plot()
    assert labels(ax) == ("Mean of y", "t", "y")
    assert_allclose(ax.collections[0].get_offsets(), data[["t", "y"]])
    t, curve = ax.lines[0].get_data()
    assert_allclose(curve[1:-1], quietly(fit.predict, {"t": t[1:-1]}), atol=0.01)


def test_a_panel_for_each_term(additive, data):
    first = additive.plot()
    index, smooth = first.figure.axes
    assert index is first
    assert (index.get_xlabel(), smooth.get_xlabel(), index.get_ylabel()) == ("Index of a, b", "t", "y (partial)")
    for k, (ax, x) in enumerate([(index, additive.index), (smooth, data.t)]):
        along, partial = ax.collections[0].get_offsets().T
        assert_allclose(along, x)
        assert_allclose(partial - np.interp(x, *ax.lines[0].get_data()), additive.residuals, atol=0.01)
        assert partial.mean() == pytest.approx(data.y.mean())
        u, lower, upper = band_of(ax)
        assert_allclose(upper - lower, 2 * 1.959964 * additive.link_band(term=k).se, rtol=1e-5)
        assert_allclose((upper + lower) / 2, np.interp(u, *ax.lines[0].get_data()), atol=1e-9)
    assert [ax.get_xlabel() for ax in additive.plot(term=1).figure.axes] == ["t"]


def test_bootstrap_band_follows_the_link_alone(additive):
    curve, lower, upper = additive.plot(bootstrap_interval=True, n_boot=3, seed=1, term=0).lines
    middle = (lower.get_ydata() + upper.get_ydata()) / 2
    assert_allclose(middle, np.interp(lower.get_xdata(), *curve.get_data()), atol=0.01)


def test_panels_divide_the_given_axes(additive):
    figure, (left, right) = plt.subplots(1, 2)
    place = right.get_position()
    assert additive.plot(ax=right, title="mine") is right
    assert (right.get_title(), left.get_title(), len(figure.axes)) == ("mine", "", 3)
    assert_allclose([right.get_position().x0, figure.axes[2].get_position().x1], [place.x0, place.x1])
    with pytest.raises(ValueError, match="term="):
        additive.plot(ax=figure.add_axes((0, 0, 1, 1)))


def test_levels_share_panels_whichever_index_matters_most():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(1500, 2)), columns=["a", "b"])
    data["y"] = data.a + (0.1 + data.b) * rng.uniform(0, 3, 1500)
    fits = quietly(pysiqr.siqr, "y ~ index(a) + index(b)", data, [0.1, 0.8], method="profile")
    assert fits[0.1].beta.idxmax() != fits[0.8].beta.idxmax()
    rises = {ax.get_xlabel(): [np.ptp(line.get_ydata()) for line in ax.lines] for ax in fits.plot().figure.axes}
    assert_allclose([rises["a"], rises["b"]], [[1, 1], [0.3, 2.4]], atol=0.35)


def test_terms_of_dask_data(data, additive):
    fit = quietly(
        pysiqr.idc_ls, "y ~ index(a + b) + s(t) + d", pytest.importorskip("dask.dataframe").from_pandas(data, 2)
    )
    for ax, expected in zip(fit.plot().figure.axes, additive.plot().figure.axes, strict=True):
        drawn, wanted = (np.sort(each.collections[0].get_offsets(), axis=0) for each in (ax, expected))
        assert_allclose(drawn, wanted, atol=0.02)


def test_effect_curves(additive):
    assert [ax.get_xlabel() for ax in additive.plot(kind="effect_curve").figure.axes] == ["a", "b", "t"]
    ax, curve = (
        additive.plot(False, kind="effect_curve", variables="t", level=0.5),
        additive.effect_curve("t", level=0.5),
    )
    assert_allclose(ax.lines[0].get_data(), [curve.index, curve.fit])
    assert_allclose(band_of(ax), [curve.index, curve.lower, curve.upper])


def test_effects_against_tau(quantiles):
    axes, effects = quantiles.plot(kind="effects").figure.axes, quantiles.effects()
    assert [ax.get_title() for ax in axes] == ["a", "b", "d"]
    for ax in axes:
        each = effects.xs(ax.get_title(), level="term")
        assert_allclose(ax.lines[0].get_ydata(), each.estimate)
        assert_allclose(band_of(ax), [quantiles.tau, each.lower, each.upper])


def test_forest_plot(additive):
    ax, effects = additive.plot(kind="effects", level=0.9), additive.effects(0.9)
    assert [text.get_text() for text in ax.get_yticklabels()] == list(effects.index)
    assert_allclose(ax.lines[0].get_xdata(), effects.estimate)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], effects[["lower", "upper"]])
    assert ax.texts[-1].get_text() == "{:.3f} [{:.3f}, {:.3f}]".format(
        *effects.loc["d", ["estimate", "lower", "upper"]]
    )


def test_fixed_effects_are_drawn_only_on_request(data):
    fit = quietly(pysiqr.idc_ls, "y ~ index(a + b) + factor(unit)", data)
    assert "(2 of 61 shown)" in fit.plot(kind="effects").get_title()
    assert len(fit.plot(kind="effects", variables="unit").get_yticks()) == 59


@pytest.mark.parametrize("kind", ["effects", "coefficients"])
def test_of_many_columns_the_clearest_are_drawn(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 40))
    ax = quietly(pysiqr.lqr_index, X[:, -1] + rng.normal(size=400), X, se_method="sandwich").plot(kind=kind)
    assert "(30 of 40 shown)" in ax.get_title()
    assert ax.get_yticklabels()[-1].get_text() == "x40"


@pytest.mark.parametrize("kind", ["fit", "calibration"])
def test_many_levels_get_a_colour_bar(quantiles, kind):
    ax, bar = quantiles.plot(kind=kind).figure.axes
    assert ax.get_legend() is None
    assert [text.get_text() for text in bar.get_yticklabels()][::9] == ["0.05", "0.95"]


def test_calibration_counts_weights_and_linear_terms():
    rng = np.random.default_rng(0)
    X, Z, noise = rng.normal(size=(6000, 2)), rng.normal(size=(6000, 1)), rng.normal(size=6000)
    weights = np.where(noise > 0, 4.0, 1.0)  # so that 0.69 of the rows lie below the weighted median
    fit = quietly(pysiqr.siqr, X.sum(axis=1) + 3 * Z[:, 0] + noise + 9, X, Z=Z, method="profile", sample_weight=weights)
    ax = fit.plot(kind="calibration")
    along, shares = ax.lines[-1].get_data()
    assert_allclose(shares, 0.5, atol=0.12)
    assert (ax.get_xlabel(), np.median(along)) == ("Fitted value", pytest.approx(np.median(fit.yhat), abs=0.2))
    span = ax.patches[0].get_patch_transform().transform(ax.patches[0].get_path().vertices)[:, 1]
    assert np.ptp(span) == pytest.approx(2 * np.sqrt(len(shares) * (weights @ weights)) / weights.sum())
    areas = fit.plot(band=False).collections[0].get_sizes()
    assert_allclose(areas / areas.min(), weights)


def test_binomial_fits_are_drawn_as_probabilities_or_log_odds(data):
    data = data.assign(y=data.y + np.random.default_rng(0).logistic(size=len(data)) > 0.5).astype(float)
    alone = quietly(pysiqr.idc_ls, "y ~ a + b", data, family="binomial")
    u, curve = alone.plot().lines[0].get_data()
    assert_allclose(curve, alone.link(u))
    fit = quietly(pysiqr.idc_ls, "y ~ index(a + b) + d", data, family="binomial")
    ax = fit.plot()
    assert ax.get_ylabel() == "log odds of y (partial)"
    u, curve = ax.lines[0].get_data()
    assert_allclose(curve, fit.link(u) + fit.linear["d"] * data.d.mean())


def test_levels_that_select_different_columns():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(1500, 3)), columns=list("abc"))
    y = X.a + X.b**2 * rng.normal(size=1500) + 0.1 * rng.normal(size=1500)
    fits = quietly(pysiqr.siqr, y, X, [0.5, 0.9], method="profile", select=True)
    assert fits.selected == {0.5: ["a"], 0.9: ["a", "b"]}
    at_median, above = fits.plot(kind="effects", variables="b").lines[0].get_ydata()
    assert at_median == 0 < above
    assert [len(ax.lines) for ax in fits.plot(kind="effect_curve").figure.axes] == [2, 1]
    assert "(not selected: 2 rows not shown)" in str(fits[0.5].summary())


def test_what_cannot_be_drawn(additive, data):
    with pytest.raises(ValueError, match="predict_interval"):
        additive.plot(prediction_interval=0.9)
    with pytest.raises(ValueError, match="censored"):
        quietly(pysiqr.siqr, "y ~ a + b", data, method="profile", event=data.w > 1.3).plot(kind="calibration")
    with pytest.raises(ValueError, match="Nothing was selected"):
        quietly(pysiqr.idc_ls, "w ~ a + b", data, select=True).plot()
