"""The distribution follows the fit's model, and the kind of its response."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pysiqr
from pysiqr.datasets import load_boston
from pysiqr.tests.support import quietly

pytestmark = pytest.mark.filterwarnings("ignore::pysiqr.exceptions.ExtrapolationWarning")
BOSTON = "medv ~ rm + lstat + ptratio"


def frame(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]).assign(g=rng.integers(2, size=n)), rng


def covered(fit, new, y):
    ends = fit.predict_interval(new)
    return (ends.lower <= y) & (y <= ends.upper)


def assert_survives_saving(fit, new, path):
    quietly(fit.save, path / "fit")
    assert_array_equal(pysiqr.load(path / "fit").predict_interval(new), fit.predict_interval(new))


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_the_median_of_rq_is_its_line(tau, tmp_path):
    boston = load_boston().assign(town=["rare", *["usual"] * 505])
    for formula in BOSTON, f"{BOSTON} + town":
        fit, line = (quietly(pysiqr.rq, formula, boston, level, sample_weight="tax") for level in (tau, 0.5))
        assert_allclose(fit.distribution().quantile(0.5)[1:], line.predict().clip(0, 50)[1:], atol=1e-6)
    assert np.average(covered(fit, boston, boston.medv), weights=boston.tax) == pytest.approx(0.9, abs=0.03)
    assert_survives_saving(fit, boston, tmp_path)


def test_a_line_through_the_origin_that_misses_the_rows_still_covers():
    data, rng = frame(1000)
    data["y"] = 1 + data.a + rng.normal(size=1000)
    assert covered(quietly(pysiqr.rq, "y ~ a - 1", data), data, data.y).mean() == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(("function", "method"), [("siqr", "profile"), ("siqr", "r"), ("idc_ls", "paper")])
def test_a_given_bandwidth_is_kept(function, method):
    data, rng = frame(400)
    data["y"] = data.a + np.sin(4 * data.a) + 0.2 * rng.normal(size=400)
    fit = quietly(getattr(pysiqr, function), "y ~ a", data, method=method, h=1.0)
    median = pickle.loads(pickle.dumps(fit)).distribution().quantile(0.5)
    assert (median - fit.predict(data)).abs().mean() < 0.15  # the waves that h smooths away average 0.64


@pytest.mark.parametrize("taus", [[0.1, 0.5, 0.9], [0.7, 0.9]])
def test_a_shared_direction_serves_every_quantile(taus):
    data, rng = frame(4000)
    data["y"] = np.sin(data.a + data.b) + data.a + data.b + np.exp(0.3 * data.b) * rng.normal(size=4000)
    fits = quietly(pysiqr.siqr, "y ~ a + b", data[:800], taus, share_direction=True)
    beta = fits.beta.iloc[0]
    across = pd.DataFrame({"a": 0.3 + np.arange(3) * beta.b, "b": -np.arange(3) * beta.a})
    assert_allclose(fits.predict_interval(across).std(), 0, atol=1e-9)
    assert covered(fits, data[800:], data.y[800:]).mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("formula", ["y ~ a + g + offset(log(e))", "y ~ index(a + b) + g + offset(log(e))"])
def test_excess_zeros(formula, tmp_path):
    data, rng = frame(3000)
    data["e"] = rng.uniform(1, 3, 3000)
    mean, extra = data.e * np.exp(0.4 * data.a), 0.5 * data.g
    data["y"] = rng.poisson(mean) * (rng.random(3000) > extra)
    fit = quietly(pysiqr.idc_ls, formula, data, family="poisson")
    found = fit.distribution()
    assert_allclose(found.cdf(0).groupby(data.g).mean(), (data.y == 0).groupby(data.g).mean(), atol=0.015)
    for k in 1, 3:
        assert (found.cdf(k) - extra - (1 - extra) * stats.poisson.cdf(k, mean)).abs().mean() < 0.04
    assert_survives_saving(fit, data, tmp_path)


@pytest.mark.parametrize(("whole", "family"), [(1, "gaussian"), (100, "gaussian"), (1, "binomial")])
def test_shares_stay_within_their_bound(whole, family):
    data, rng = frame(4000)
    mean = special.expit(2 + 0.6 * data.a)
    data["y"] = whole * rng.beta(30 * mean, 30 * (1 - mean))
    fit = quietly(pysiqr.idc_ls, "y ~ a + b", data[:1000], family=family)
    assert fit.distribution(data).quantile(0.9999).max() <= whole
    assert covered(fit, data[1000:], data.y[1000:]).mean() == pytest.approx(0.9, abs=0.025)


def test_a_response_that_only_happens_to_lie_under_100_is_not_bounded():
    data, rng = frame(500)
    data["y"] = 50 + 45 * np.linspace(-1, 1, 500) + 0.5 * rng.normal(size=500)
    fit = quietly(pysiqr.idc_ls, "y ~ t", data.assign(t=np.arange(500)))
    assert fit.predict_interval({"t": [600]}).lower[0] > 105


@pytest.mark.parametrize(("precision", "most"), [(1e8, 60), (15, 60), (15, 50_000)])
def test_successes_out_of_trials(precision, most, tmp_path):
    data, rng = frame(1500)
    data["n"], mean = rng.integers(3, most, 1500), special.expit(1 + data.a / 2)
    truth = stats.betabinom(data.n[:40], precision * mean[:40], precision * (1 - mean[:40]))
    data["k"] = rng.binomial(data.n, rng.beta(precision * mean, precision * (1 - mean)))
    fit = quietly(pysiqr.idc_ls, "cbind(k, n - k) ~ a + b", data, family="binomial")
    found = fit.distribution(data[:40])
    assert (found.cdf() - truth.cdf(data.k[:40])).abs().mean() < 0.03
    assert_allclose(found.mean(), fit.predict(data[:40]), atol=1e-3)
    assert_array_equal(found.quantile(found.cdf()), (data.k / data.n)[:40])
    assert_array_equal(fit.predict_interval(data.drop(columns="k")), fit.predict_interval())
    assert_survives_saving(fit, data[:40], tmp_path)
    assert_allclose([bar.get_height() for bar in fit.distribution().plot(kind="pit").patches[:10]], 1, atol=0.25)
    assert len(fit.plot(prediction_interval=0.9).collections) > len(fit.plot().collections)
    with pytest.raises(ValueError, match="depends on its trials"):
        fit.predict_interval(data[["a", "b"]])
    weighted = quietly(pysiqr.idc_ls, "I(k / n) ~ a + b", data, family="binomial", sample_weight="n")
    assert 0.88 < covered(weighted, data, data.k / data.n).mean() < 0.95


def test_trials_on_dask_and_where_they_are_missing():
    import dask.dataframe as dd

    data, rng = frame(200)
    data["s"] = rng.binomial(12, special.expit(data.a))
    data["f"] = 12 - data.s
    fit = quietly(pysiqr.idc_ls, "cbind(s, f) ~ a + b", dd.from_pandas(data, npartitions=2), family="binomial")
    new = data.assign(f=data.f.drop(3), a=data.a.drop(5))
    ends = fit.predict_interval(new)
    assert ends.index[ends.lower.isna()].tolist() == [3, 5]
    assert_array_equal(fit.predict_interval(dd.from_pandas(new, npartitions=2)).compute(), ends)


@pytest.mark.parametrize(("kind", "family"), [("rare", "poisson"), ("excess", "poisson"), ("rating", "gaussian")])
def test_discrete_responses_have_exact_sums(kind, family):
    data, rng = frame(1500)
    data["y"] = {
        "rare": rng.poisson(np.exp(data.a / 2 - 3)),
        "excess": rng.poisson(np.exp(data.a / 2 + 1)) * (rng.random(1500) > 0.5 * data.g),
        "rating": np.digitize(data.a + rng.normal(size=1500), [-2, -1, 0, 2]) + 1,
    }[kind]
    found, y = quietly(pysiqr.idc_ls, "y ~ a + g", data, family=family).distribution(data[:300]), data.y[:300]
    k = np.arange(150)[:, None]
    cdf = np.array([found.cdf(value) for value in k.ravel()])
    assert_allclose(found.mean(), (1 - cdf).sum(axis=0), rtol=1e-6)
    assert_allclose(found.crps(), ((cdf - (y.to_numpy() <= k)) ** 2).sum(axis=0), rtol=1e-5, atol=1e-9)
    assert_allclose(found.expected_shortfall(0.9), np.minimum(10 * (1 - cdf), 1).sum(axis=0), rtol=1e-6)
    assert_array_equal(found.quantile(found.cdf()), y)


def test_set_seed_repeats_the_draws(base):
    found, draws = pysiqr.idc_ls(base.y, base.X).distribution(), []
    for _ in range(2):
        pysiqr.set_seed(1)
        draws.append(found.sample(2))
    assert_array_equal(*draws)
    assert (found.sample(2) != draws[0]).all()


def test_later_changes_to_the_new_rows_move_nothing(base):
    X = base.X.copy()
    new = pd.DataFrame(X, columns=list("abc"), copy=False).assign(y=base.y)
    fits = pysiqr.idc_ls("y ~ .", new), pysiqr.idc_ls(base.y, base.X)
    before = fits[0].distribution(new).cdf(), fits[1].distribution(X).mean()
    later = fits[0].distribution(new), fits[1].distribution(X)
    new.loc[:, "y"], X[:] = 99.0, 0.0
    assert_array_equal(later[0].cdf(), before[0])
    assert_array_equal(later[1].mean(), before[1])


@pytest.mark.parametrize("absurd", [1e12, -1e7, 9999])
def test_one_absurd_response_moves_no_interval(absurd):
    data, rng = frame(1500)
    data["y"] = data.a + data.b + np.exp(data.b / 2) * rng.normal(size=1500)
    spoilt = data.assign(y=data.y.where(data.index != 9, absurd))
    clean, found = (quietly(pysiqr.siqr, "y ~ a + b", rows).distribution(data) for rows in (data.drop(9), spoilt))
    assert_allclose(found.interval(0.99), clean.interval(0.99), atol=1e-6)


def test_a_search_for_indices_without_noise():
    data = frame(1500)[0].assign(y=lambda rows: np.sin(rows.a + rows.b) + rows.b**2)
    found = quietly(pysiqr.siqr, "y ~ a + b", data, n_indices="auto").distribution()
    assert (found.quantile(0.5) - data.y).abs().mean() < 1e-3
    assert found.spread.mean() < 2e-3
