"""The distribution of a new response, against known truths."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pysiqr
from pysiqr.exceptions import NotAvailableError
from pysiqr.tests.real_models import load
from pysiqr.tests.support import quietly

pytestmark = pytest.mark.filterwarnings("ignore::pysiqr.exceptions.ExtrapolationWarning")
FORMULA, ROWS = "y ~ a + b + c", 2000
KINDS = ["normal", "zeros", "sticky", "rating", "counts"]


def simulated(kind, n=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    data["centre"], data["size"] = np.sin(data.a + data.b) + data.a + data.b, np.exp(0.6 * data.c)
    data["chance"], data["e"] = 1 / (1 + np.exp(1 - data.a + data.c)), rng.lognormal(1, 2, n)
    normal, on_mass = data.centre + data["size"] * rng.normal(size=n), rng.random(n) < data.chance
    responses = {
        "normal": normal,
        "zeros": ~on_mass * rng.gamma(2, np.exp(data.b / 2)),
        "sticky": np.where(on_mass, 1.0, normal),
        "rating": np.digitize(data.a + data.b + rng.normal(size=n), [-2, -1.5, 0, 2]) + 1,
        "counts": rng.negative_binomial(3, 3 / (3 + data.e * np.exp(data.a / 2 - 1))),
    }
    return data.assign(y=responses[kind])


@pytest.fixture(scope="module")
def fits():
    plain = {kind: quietly(pysiqr.idc_ls, FORMULA, simulated(kind)) for kind in KINDS[:-1]}
    return plain | {
        "counts": quietly(pysiqr.idc_ls, f"{FORMULA} + offset(log(e))", simulated("counts"), family="poisson")
    }


def test_a_spread_with_its_own_direction(fits):
    new = simulated("normal", 6000, seed=1)
    forecast, z = fits["normal"].distribution(new), (new.y - new.centre) / new["size"]
    truth = new["size"] * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert forecast.crps().mean() < 1.03 * truth.mean()
    ends = forecast.interval(0.9)
    assert_allclose(
        new.y.between(ends.lower, ends.upper).groupby(pd.qcut(new.c, 3, labels=False)).mean(), 0.9, atol=0.03
    )
    assert_allclose(forecast.spread_beta, [0, 0, 1], atol=0.12)
    assert np.median(forecast.spread / new["size"]) == pytest.approx(1.349, rel=0.1)
    for tau, sign in (0.05, -1), (0.95, 1):
        assert np.median((forecast.expected_shortfall(tau) - new.centre) / new["size"]) == pytest.approx(
            sign * 2.063, rel=0.12
        )


def test_a_spread_that_is_symmetric_and_spans_orders_of_magnitude():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(9000, 5))
    size = 0.02 + X[:, 3] ** 2
    y = X[:, 0] + size * rng.normal(size=9000)
    forecast = quietly(pysiqr.idc_ls, y[:3000], X[:3000]).distribution(X[3000:])
    assert abs(forecast.spread_beta[3]) > 0.99
    covered = pd.Series(np.abs(forecast.cdf(y[3000:]) - 0.5) < 0.45)
    assert_allclose(covered.groupby(pd.qcut(size[3000:], 3, labels=False)).mean(), 0.9, atol=0.05)


def test_a_spread_that_does_not_change(base):
    forecast = pysiqr.idc_ls(base.y, base.X).distribution()
    assert not forecast.spread_beta.any()
    with pytest.raises(NotAvailableError, match="no change in the spread"):
        forecast.plot(kind="spread")


@pytest.mark.parametrize(("kind", "value"), [("zeros", 0), ("sticky", 1)])
def test_a_mass_has_a_chance_of_its_own(fits, kind, value):
    new = simulated(kind, seed=1)
    forecast = fits[kind].distribution(new)
    assert (forecast.cdf(value) - forecast.cdf(value - 1e-9) - new.chance).abs().mean() < 0.03


def test_ratings(fits):
    new = simulated("rating", seed=1)
    forecast = fits["rating"].distribution(new)
    assert set(forecast.sample(5, seed=0).to_numpy().ravel()) == {1, 2, 3, 4, 5}
    for value, cut in enumerate([-2, -1.5, 0, 2], 1):
        assert (forecast.cdf(value) - stats.norm.cdf(cut - new.a - new.b)).abs().mean() < 0.04


def test_counts_follow_their_exposure(fits):
    new = simulated("counts", seed=1)
    truth = stats.nbinom(3, 3 / (3 + new.e * np.exp(new.a / 2 - 1)))
    assert (fits["counts"].distribution(new).cdf() - truth.cdf(new.y)).abs().mean() < 0.03
    rng = np.random.default_rng(0)
    data = new.assign(y=rng.poisson(new.e / np.e))
    fit = quietly(pysiqr.idc_ls, "y ~ a + b + offset(log(e))", data, family="poisson")
    assert_allclose(fit.predict_interval({"a": [0], "b": [0], "e": [1000]}), [[337, 400]], atol=8)


def test_counts_that_vary_less_than_poisson_counts():
    data = simulated("counts").assign(y=lambda rows: np.random.default_rng(0).binomial(100, 0.6, len(rows)))
    assert_allclose(
        quietly(pysiqr.idc_ls, FORMULA, data, family="poisson").predict_interval().median(), [52, 68], atol=1.5
    )


def test_heavy_tails():
    data = simulated("normal", 4000)
    data["y"] = data.centre + np.random.default_rng(1).standard_t(3, len(data))
    forecast = quietly(pysiqr.siqr, FORMULA, data, method="profile").distribution()
    for q in 0.001, 0.999:  # normal tails with these quartiles would reach 3.5
        assert (forecast.quantile(q) - data.centre).median() == pytest.approx(stats.t(3).ppf(q), rel=0.3)


def test_dry_days():
    rain = load("crch", "RainIbk").rename(columns=lambda name: name.replace(".", ""))
    fits = quietly(pysiqr.siqr, "rain ~ rainfc1 + rainfc2 + rainfc3", rain[::2], [0.25, 0.5], method="profile")
    assert fits.cdf(rain[1::2], 0).mean() == pytest.approx((rain.rain[1::2] == 0).mean(), abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_the_members_describe_one_distribution(fits, kind):
    new = simulated(kind, 6, seed=2).assign(e=8.0)
    forecast = fits[kind].distribution(new)
    draws, scale = forecast.sample(40_000, seed=1).to_numpy(), forecast.spread.to_numpy() + 1
    assert_allclose(forecast.cdf(), (draws <= new[["y"]].to_numpy()).mean(axis=1), atol=0.01)
    assert_allclose((forecast.mean() - draws.mean(axis=1)) / scale, 0, atol=0.02)
    assert_allclose((forecast.expected_shortfall(0.9) - np.sort(draws)[:, -4000:].mean(axis=1)) / scale, 0, atol=0.06)
    energy = np.abs(draws - new[["y"]].to_numpy()).mean(axis=1) - np.abs(np.diff(draws)).mean(axis=1) / 2
    assert_allclose((forecast.crps() - energy) / scale, 0, atol=0.02)
    assert_array_equal(fits[kind].predict_interval(new, 0.8), forecast.interval(0.8))


@settings(max_examples=40)
@given(st.sampled_from(KINDS), st.floats(1e-6, 1 - 1e-6), st.floats(1e-6, 1 - 1e-6))
def test_quantiles_never_cross_and_invert_the_cdf(fits, kind, one, other):
    forecast, (low, high) = fits[kind].distribution(simulated(kind, 300, seed=3)), sorted([one, other])
    quantile = forecast.quantile(high)
    assert (forecast.quantile(low) <= quantile).all()
    assert (forecast.cdf(quantile + 1e-9) >= high - 1e-9).all()
    assert (forecast.cdf(quantile - 1e-6) <= high + 1e-9).all()
    assert_allclose(forecast.quantile(np.full(300, high)), quantile)


@pytest.mark.parametrize("kind", KINDS)
def test_saved_pickled_and_with_missing_rows(fits, kind, tmp_path):
    new = simulated(kind, 300, seed=1).assign(a=lambda rows: rows.a.drop(7))
    fits[kind].save(tmp_path / "fit")
    forecast = fits[kind].distribution(new)
    for other in pysiqr.load(tmp_path / "fit").distribution(new), pickle.loads(pickle.dumps(forecast)):
        assert_array_equal(other.interval(), forecast.interval())
        assert_array_equal(other.cdf(), forecast.cdf())
    for values in forecast.quantile(0.3), forecast.cdf(-99), forecast.cdf(np.inf), forecast.crps():
        assert values.index[values.isna()].tolist() == [7]


def test_lazy_on_dask_rows(fits, base):
    import dask.array as da
    import dask.dataframe as dd

    new = simulated("zeros", 50, seed=1).assign(q=np.linspace(0.1, 0.9, 50))
    frame = dd.from_pandas(new, npartitions=2)
    lazy, forecast = fits["zeros"].distribution(frame), fits["zeros"].distribution(new)
    pd.testing.assert_frame_equal(fits["zeros"].predict_interval(frame).compute(), forecast.interval())
    pd.testing.assert_series_equal(lazy.cdf().compute(), forecast.cdf())
    assert_allclose(lazy.quantile(frame.q).compute(), forecast.quantile(new.q))
    assert_allclose(lazy.crps(frame.y).compute(), forecast.crps())
    assert_allclose(lazy.spread.compute(), forecast.spread)
    for refused in lambda: lazy.sample(2), lazy.plot, lambda: lazy.cdf(new.y):
        with pytest.raises(TypeError, match=r"in memory|Dask column"):
            refused()
    fit = pysiqr.idc_ls(base.y, base.X)
    lazy = fit.distribution(da.from_array(base.X, (40, 3)))
    assert_allclose(lazy.interval().compute(), fit.distribution().interval())
    assert_allclose(lazy.cdf(da.from_array(base.y, 40)).compute(), fit.distribution().cdf())


def test_lags_refuse_dask_rows_whose_partitions_would_cut_the_history():
    import dask.dataframe as dd

    data = simulated("normal", 200)
    fit, frame = quietly(pysiqr.idc_ls, "y ~ index(a + lag(b, 0:1))", data), dd.from_pandas(data, npartitions=3)
    for ask in fit.predict, fit.distribution, fit.predict_interval:
        with pytest.raises(TypeError, match=r"lag\(\) needs the new rows in memory"):
            ask(frame)


def test_units_and_the_order_of_rows_do_not_matter():
    data = simulated("zeros", 400)
    other = data.assign(y=1000 * data.y, a=5 - 3 * data.a)
    one = quietly(pysiqr.idc_ls, FORMULA, data).predict_interval(data)
    assert_allclose(quietly(pysiqr.idc_ls, FORMULA, other[::-1]).predict_interval(other) / 1000, one, atol=0.01)


def test_seasons_in_a_series_do_not_widen_the_intervals():
    rng, day = np.random.default_rng(0), np.arange(1000)
    data = pd.DataFrame({"day": day, "y": 3 * np.sin(day / 80) + rng.normal(size=1000)})
    ends = quietly(pysiqr.idc_ls, "y ~ s(day)", data, lags=5).predict_interval()
    assert (ends.upper - ends.lower).mean() == pytest.approx(3.29, rel=0.1)


def test_few_rows_and_a_level_that_one_row_has():
    data = simulated("normal", 14).assign(g=["rare", *["usual"] * 13])
    for formula in "y ~ a", "y ~ index(a + b) + g", "y ~ a + g":
        ends = quietly(quietly(pysiqr.idc_ls, formula, data).predict_interval)
        assert data.y.between(ends.lower, ends.upper).mean() > 0.7


def test_arguments(fits):
    new = simulated("normal", 5)
    forecast = fits["normal"].distribution(new)
    assert len(fits["normal"].distribution(new[:1]).quantile([0.1, 0.5, 0.9])) == 3
    assert_array_equal(forecast.sample(2, seed=-1), forecast.sample(2, seed=-1))
    for end in 0, 1, np.int64(0), np.float32(1):
        assert_array_equal(forecast.quantile(end), forecast.quantile(float(end)))
    for q, message in (5, "between 0 and 1"), ([0.1, 0.2], "each of the 5 rows"), ([0.5] * 4 + [np.nan], "between 0"):
        with pytest.raises(ValueError, match=message):
            forecast.quantile(q)
    with pytest.raises(ValueError, match="indexes of q and X_new differ"):
        forecast.quantile(new.chance[::-1])


def test_plots(fits):
    new = simulated("zeros", 3000, seed=1)
    forecast = fits["zeros"].distribution(new)
    assert_allclose([bar.get_height() for bar in forecast.plot(new.y).patches[:10]], 1, atol=0.25)
    assert forecast.plot(new.y + 1).patches[0].get_height() < 0.2
    days = new[:30].set_axis(pd.date_range("2024-01-01", periods=30))
    forecast = fits["zeros"].distribution(days)
    ax = forecast.plot(days.y, kind="fan")
    assert_array_equal(ax.lines[0].get_xdata(), days.index)
    assert_array_equal(ax.lines[0].get_ydata(), forecast.quantile(0.5))
    points = forecast.plot(kind="spread").collections[0].get_offsets()
    assert_allclose(points, np.column_stack([days[list("abc")] @ forecast.spread_beta, forecast.spread]))
