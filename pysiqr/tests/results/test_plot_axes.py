"""Each curve is drawn over the rows along its own axis, and dates are ticked as dates."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import ConciseDateFormatter, date2num
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import quietly

TAUS = [0.1, 0.5, 0.9]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=400), "b": rng.uniform(size=400)})
    frame["day"] = pd.date_range("2023-01-01", periods=400, tz="Europe/Paris")
    return frame.assign(y=frame.a + np.sin(np.arange(400) / 60) + 3 * frame.b * rng.normal(size=400))


def test_each_level_has_a_panel_along_its_own_index(data):
    fits = pysiqr.siqr("y ~ a + b", data, TAUS, method="profile")
    links, calibrations = (fits.plot(kind=kind).figure.axes for kind in ("fit", "calibration"))
    for tau, link, calibration in zip(TAUS, links, calibrations, strict=True):
        assert link.get_title() == calibration.get_title() == f"τ = {tau}"
        assert_allclose(link.collections[0].get_offsets(), np.column_stack([fits[tau].index, data.y]))
        (curve,) = link.lines
        assert_allclose(curve.get_ydata(), fits[tau].link(curve.get_xdata()))
        groups = np.sort(fits[tau].index).reshape(8, 50)
        assert_allclose(calibration.lines[-1].get_xdata(), np.median(groups, axis=1))


def test_levels_share_the_panels_of_what_they_share(data):
    shared = pysiqr.siqr("y ~ a + b", data, TAUS, method="profile", share_direction=True)
    assert [len(shared.plot(kind=kind).figure.axes) for kind in ("fit", "calibration")] == [1, 1]
    fits = pysiqr.siqr("y ~ index(a + b) + s(day)", data, TAUS, method="profile")
    assert [len(ax.lines) for ax in fits.plot().figure.axes] == [1, 1, 1, 3]


@pytest.mark.parametrize("right", ["s(day)", "ns(day, 3)", None])
@pytest.mark.parametrize("kind", ["fit", "effect_curve"])
def test_dates_on_the_axis(data, right, kind):
    fit = pysiqr.idc_ls(data.y, data[["day"]]) if right is None else pysiqr.idc_ls(f"y ~ {right}", data)
    ax = fit.plot(kind=kind)
    assert isinstance(ax.xaxis.get_major_formatter(), ConciseDateFormatter)
    assert_allclose(ax.lines[0].get_xdata()[[0, -1]], date2num(data.day.iloc[[0, -1]]), rtol=0, atol=5)


def test_residuals_show_what_the_model_misses(data):
    bent = data.assign(y=data.y + 4 * (data.b - 0.5) ** 2 * 10, g=np.resize(["$u$", "v"], 400))
    fit = pysiqr.idc_ls("y ~ index(a) + b + g + day", bent)
    panels = {ax.get_xlabel(): ax for ax in fit.plot(kind="residuals").figure.axes}
    assert set(panels) == {"Fitted value", "a", "b", "g", "day", "Normal quantile"}
    assert_allclose(panels["b"].collections[0].get_offsets(), np.column_stack([bent.b, fit.residuals]))
    means = panels["b"].lines[-1].get_ydata()
    assert min(means[0], means[-1]) > 3 > -1 > means[len(means) // 2]
    assert [tick.get_text() for tick in panels["g"].get_xticklabels()] == ["$u$", "v"]
    assert_allclose(panels["g"].lines[-1].get_ydata(), fit.residuals.groupby(bent.g).mean(), atol=1e-12)
    assert_allclose(panels["Normal quantile"].collections[0].get_offsets()[:, 1], np.sort(fit.residuals), atol=0.2)


def test_each_levels_residuals_have_their_quantile_near_zero(data):
    fits = pysiqr.siqr("y ~ index(a) + s(b)", data, [0.25, 0.75])
    lines = fits.plot(kind="residuals", variables="b").figure.axes[1].lines[-2:]
    assert [abs(np.median(line.get_ydata())) < 0.2 for line in lines] == [True, True]


@pytest.mark.parametrize("kind", ["fit", "residuals"])
def test_a_skewed_response_fills_its_axis(data, kind):
    assert pysiqr.siqr("y ~ a + b", data).plot(kind=kind).get_yscale() == "linear"
    fit = quietly(pysiqr.siqr, "exp(y) ~ a + b", data)
    ax = fit.plot(kind=kind)
    bulk = np.quantile(fit.y if kind == "fit" else fit.residuals, [0.1, 0.9])
    on_page = ax.yaxis.get_transform().transform
    assert np.ptp(on_page(bulk)) > 0.3 * np.ptp(on_page(np.array(ax.get_ylim())))
    assert "log-like" in ax.get_ylabel()


def test_heavy_tailed_residuals_stay_densest_at_zero_and_units_get_no_panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(size=3000), "unit": np.arange(3000) // 10})
    fit = quietly(pysiqr.idc_ls, "y ~ a | unit", data.assign(y=data.a + 0.04 * rng.standard_t(2.5, 3000)))
    ax = fit.plot(kind="residuals")
    assert [each.get_xlabel() for each in ax.figure.axes] == ["Fitted value", "a", "Normal quantile"]
    assert "log-like" in ax.get_ylabel()
    heights = ax.yaxis.get_transform().transform(fit.residuals.to_numpy())
    counts = np.histogram(heights, 7, np.quantile(np.abs(heights), 0.9) * np.array([-1, 1]))[0]
    assert counts[3] > 0.9 * counts.max()


@pytest.mark.parametrize(("sign", "trend"), [("", "rises"), (", sign = 1", "falls"), (", sign = -1", "rises")])
def test_the_weights_say_which_way_the_response_goes(data, sign, trend):
    fit = quietly(pysiqr.idc_ls, f"y ~ index(a + b{sign})", data.assign(y=0.1 * data.y - data.a - data.b))
    ax = fit.plot(kind="weights")
    assert ax.get_title().endswith(f"y {trend} with the weighted sum")
    assert [bar.get_width() > 0 for bar in ax.containers[0]] == [trend == "falls"] * 2
