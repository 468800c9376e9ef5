"""Prediction intervals of the fits other than lqr_index's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysiqr
from pysiqr import idc_ls, siqr
from pysiqr._inference.folds import ranked_scores
from pysiqr._inputs import blocks
from pysiqr.datasets import simulate
from pysiqr.exceptions import ExtrapolationWarning, ExtremeQuantileWarning, NotAvailableError
from pysiqr.tests.real_models import load
from pysiqr.tests.support import quietly


def inside(fit, X, y, level=0.9, **options):
    interval = quietly(fit.predict_interval, X, level, **options)
    return ((interval.lower <= y) & (y <= interval.upper)).to_numpy()


def test_every_estimator_covers_new_rows(estimator):
    train, new = simulate("monotone", 300), simulate("monotone", 4000, seed=1)
    fit = quietly(estimator, train.y, train.X)
    assert inside(fit, new.X, new.y, 0.8).mean() == pytest.approx(0.8, abs=0.07)  # three standard errors


@pytest.mark.parametrize("noise", ["chi2", "cauchy"])
def test_each_tail_holds_its_share_along_the_index(noise):
    train, new = (simulate("monotone", 6000, noise=noise, heteroscedastic=True, seed=k) for k in range(2))
    interval = quietly(quietly(idc_ls, train.y, train.X).predict_interval, new.X, 0.8)
    for third in np.array_split(np.argsort(new.X @ new.beta), 3):
        assert (new.y < interval.lower)[third].mean() == pytest.approx(0.1, abs=0.035)
        assert (new.y > interval.upper)[third].mean() == pytest.approx(0.1, abs=0.035)


def test_width_follows_a_linear_column():
    rng = np.random.default_rng(0)
    X, Z = rng.normal(size=(6000, 2)), rng.integers(2, size=(6000, 1))
    y = np.sin(X.sum(axis=1)) + 3 * Z[:, 0] + np.where(Z[:, 0], 1.0, 0.2) * rng.normal(size=6000)
    fit = siqr(y[:2000], X[:2000], 0.75, method="profile", Z=Z[:2000])
    covered = inside(fit, X[2000:], y[2000:], Z=Z[2000:])
    assert_allclose([covered[Z[2000:, 0] == k].mean() for k in (0, 1)], 0.9, atol=0.035)
    with pytest.raises(TypeError, match="pass their new values as Z"):
        fit.predict_interval(X)


def test_weights_count():
    rng = np.random.default_rng(0)
    X, noisy = rng.normal(size=(3000, 2)), rng.random(3000) < 0.5
    y = X.sum(axis=1) + np.where(noisy, 3.0, 0.3) * rng.normal(size=3000)
    weights = np.where(noisy, 1.0, 19.0)
    fit = siqr(y, X, method="profile", sample_weight=weights)
    assert np.average(inside(fit, X, y), weights=weights) == pytest.approx(0.9, abs=0.02)
    scaled = siqr(y, X, method="profile", sample_weight=1000 * weights)
    assert_allclose(quietly(scaled.predict_interval), quietly(fit.predict_interval), atol=1e-5)


@pytest.mark.parametrize("clustered", [True, False])
def test_copies_of_a_row_are_held_out_together(clustered):
    copies, shares = np.arange(100).repeat(6), []
    for rng in map(np.random.default_rng, range(8)):  # one sample's share has a standard deviation of 0.04
        X = rng.normal(size=(3100, 25))
        y = X.sum(axis=1) + rng.normal(size=3100)
        fit = quietly(idc_ls, y[copies], X[copies], cluster=copies if clustered else None)
        shares.append(inside(fit, X[100:], y[100:]).mean())
    assert 0.87 < np.mean(shares) < 0.93


def test_rows_are_dealt_out_where_each_cluster_has_its_own_effect():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "firm": np.arange(600) % 20})
    data["y"] = data.x + 5 * rng.normal(size=20)[data.firm] + rng.normal(size=600)
    ends = quietly(quietly(idc_ls, "y ~ index(x) + factor(firm)", data, cluster="firm").predict_interval)
    assert (ends.upper - ends.lower).mean() == pytest.approx(3.29, rel=0.15)


def test_ranks_interpolate_and_count_repeats():
    assert_allclose(ranked_scores(np.array([30.0, 10, 20]), None, [0, 1.5, 3, 9], 3), [10, 15, 30, 30])
    assert_allclose(ranked_scores(np.array([30.0, 10]), np.array([1.0, 3]), [3, 3.5], 4), [10, 20])


def test_a_fit_that_keeps_only_a_sample(monkeypatch):
    monkeypatch.setattr(blocks, "_SAMPLE_ROWS", 3000)
    train, new = (simulate("monotone", 9000, heteroscedastic=True, seed=k) for k in range(2))
    assert inside(quietly(idc_ls, train.y, train.X), new.X, new.y).mean() == pytest.approx(0.9, abs=0.02)


def test_counts_with_factors_stop_at_zero():
    data = load("AER", "NMES1988")
    fit = quietly(idc_ls, "visits ~ index(chronic + age + school) + health + gender + insurance", data[::2])
    assert quietly(fit.predict_interval, data[1::2]).lower.min() == 0
    ends, forecast = quietly(fit.predict_interval, data[1::2], 0.6), quietly(fit.distribution, data[1::2])
    held = forecast.cdf(ends.upper) - forecast.cdf(ends.lower - 1)  # over 0.6, since the ends are whole numbers
    assert inside(fit, data[1::2], data.visits[1::2], 0.6).mean() == pytest.approx(held.mean(), abs=0.03)


def test_a_response_that_is_mostly_zero():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4200, 3))
    y = np.maximum(X.sum(axis=1) + rng.normal(size=4200) - 1.5, 0)
    fit = quietly(siqr, y[:200], X[:200], 0.9, method="profile")
    assert inside(fit, X[200:], y[200:]).mean() > 0.85
    assert np.diff(quietly(fit.predict_interval, X[200:])).mean() < np.quantile(y, 0.95)  # the interval without X


def test_poisson_intervals_scale_with_the_exposure():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(6000, 2)), columns=["a", "b"]).assign(years=rng.choice([20, 500], 6000))
    data["y"] = rng.poisson(data.years * np.exp(np.sin(data.a + data.b)))
    fit = quietly(idc_ls, "y ~ a + b + offset(log(years))", data[:2000], family="poisson")
    covered = pd.Series(inside(fit, data[2000:], data.y[2000:]))
    assert_allclose(covered.groupby(data.years[2000:].to_numpy()).mean(), 0.9, atol=0.035)


def test_after_a_selection():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(4500, 30)), rng.normal(size=4500)
    for y in noise, noise + 2 * X[:, 7] - X[:, 20]:
        fits = quietly(siqr, y[:500], X[:500], [0.2, 0.9], method="profile", select=True)
        assert inside(fits, X[500:], y[500:]).mean() == pytest.approx(0.9, abs=0.045)
        assert np.mean(quietly(fits.cdf, X[500:], y[500:]) < 0.5) == pytest.approx(0.5, abs=0.07)


def test_censored_and_binary_responses_are_refused(base):
    with pytest.raises(NotAvailableError, match="censored response has no"):
        quietly(siqr, base.y, base.X, method="profile", event=base.e < 1).predict_interval()
    for family in "binomial", "gaussian":
        with pytest.raises(NotAvailableError, match="binary response has no"):
            quietly(idc_ls, base.e + base.u > 0, base.X, family=family).predict_interval()


def test_levels_nest_and_gaps_stay_gaps(base):
    frame = pd.DataFrame(base.X, columns=list("abc")).assign(y=base.y).set_axis(np.arange(100)[::-1])
    fits = siqr("y ~ .", frame, [0.3, 0.6], method="profile", na_action="omit")
    narrow, wide = (quietly(fits.predict_interval, frame.assign(a=frame.a.drop(7)), level) for level in (0.83, 0.84))
    assert narrow.index.equals(frame.index)
    assert narrow.index[narrow.lower.isna()].tolist() == [7]
    assert ((wide.lower < narrow.lower) & (narrow.upper < wide.upper)).drop(7).all()
    with pytest.warns(ExtrapolationWarning):
        fits.predict_interval(100 * frame)
    with pytest.warns(ExtremeQuantileWarning):
        fits.predict_interval(level=0.99)
    with pytest.raises(ValueError, match="Only lqr_index"):
        fits.predict_interval(calibrate=False)


def test_a_response_without_noise(base):
    y = base.X.sum(axis=1)
    assert_allclose(quietly(quietly(idc_ls, y, base.X).predict_interval), np.column_stack([y, y]), atol=1e-4)


def units_of(sizes, rng):
    """Return a panel whose units have so many rows, and 20 further rows of each."""
    levels = 3 * rng.normal(size=len(sizes))

    def rows(unit):
        a, b, noise = rng.normal(size=(3, len(unit)))
        a += levels[unit] / 6
        y = levels[unit] + a + np.sin(a + b) + np.exp(b / 3) * noise
        return pd.DataFrame({"y": y, "a": a, "b": b, "unit": unit, "rows": sizes[unit], "w": 1 + unit % 3})

    return (rows(np.arange(len(sizes)).repeat(count)) for count in (sizes, 20))


@pytest.mark.parametrize(
    ("function", "options"),
    [(idc_ls, {}), (idc_ls, {"n_indices": 0}), (siqr, {"tau": 0.8, "sample_weight": "w", "cluster": "unit"})],
)
def test_further_rows_of_units_whose_levels_are_absorbed(function, options, tmp_path):
    train, new = units_of(np.tile([2, 12], 700), np.random.default_rng(0))
    fit = quietly(function, "y ~ a + b | unit", train, **options)
    covered = pd.Series(inside(fit, new, new.y))
    for groups in new.rows, new.b > 0:
        assert_allclose(covered.groupby(groups).mean(), 0.9, atol=0.025)
    assert quietly(fit.predict_interval, new[:2].assign(unit=[0, -1])).lower.isna().tolist() == [False, True]
    quietly(fit.save, tmp_path / "fit")
    assert_allclose(quietly(pysiqr.load(tmp_path / "fit").predict_interval, new), quietly(fit.predict_interval, new))


def test_absorbed_levels_refuse_counts_and_a_sample_of_the_units(monkeypatch):
    import dask.dataframe as dd

    train, _ = units_of(np.full(400, 5), np.random.default_rng(0))
    with pytest.raises(NotAvailableError, match="Counts and shares with absorbed"):
        quietly(idc_ls, "round(abs(y)) ~ a + b | unit", train, family="poisson").predict_interval()
    monkeypatch.setattr(blocks, "_SAMPLE_ROWS", 1000)
    with pytest.raises(NotAvailableError, match="need the rows of every unit"):
        quietly(idc_ls, "y ~ a + b | unit", dd.from_pandas(train, npartitions=2)).predict_interval(train)


@pytest.mark.parametrize("terms", ["s(day, period = 12)", "index(a + b) + s(day, period = 12)"])
def test_the_spread_follows_a_cycle(terms):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(size=3000), "b": rng.normal(size=3000), "day": rng.uniform(0, 12, 3000)})
    sd = np.exp(0.6 * np.cos(data.day * np.pi / 6))
    data["y"] = np.sin(data.day * np.pi / 6) + ("index" in terms) * (data.a + data.b) + sd * rng.normal(size=3000)
    forecast = pysiqr.siqr(f"y ~ {terms}", data).distribution(data)
    assert np.abs(np.log(forecast.spread / (1.349 * sd))).mean() < 0.1  # a constant spread gives 0.38
