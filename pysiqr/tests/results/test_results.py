"""The interface that every fitted model shares."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr._inference import bootstrap
from pysiqr.exceptions import ExtrapolationWarning
from pysiqr.tests.support import TRUE, quietly, those

INTERPOLATION = 0.03  # a kernel method predicts from a grid; the noise of `base` is 0.2


def test_members_agree(base, estimator):
    fit = estimator(base.y, base.X)
    assert np.linalg.norm(fit.beta) == pytest.approx(1)
    assert_allclose(fit.index, base.X @ fit.beta, atol=1e-14)
    assert_allclose(fit.yhat + fit.residuals, base.y, atol=1e-14)
    predicted = fit.predict(base.X)
    assert_array_equal(fit.predict(), fit.yhat)
    assert_allclose(predicted, fit.yhat, rtol=0, atol=0 if fit.method == "profile" else INTERPOLATION)
    assert_array_equal(fit.predict(base.X[::-1]), predicted[::-1])
    assert_array_equal(fit.link(fit.index), predicted)
    assert fit.predict(base.X[3]) == predicted[3]
    assert fit.predict(base.X[:0]).shape == (0,)
    assert fit.n_obs == 100
    assert len(repr(fit).splitlines()) == 3


def test_link_and_effects_match_the_truth(estimator):
    sample = pysiqr.datasets.simulate("monotone", 1000, seed=3)
    fit = estimator(sample.y, sample.X)
    u = np.linspace(-1.5, 1.5, 7)
    assert_allclose(fit.link(u), u + np.sin(u), atol=0.15)
    assert_allclose(fit.link(u, derivative=True), 1 + np.cos(u), atol=0.4)
    assert_allclose(fit.marginal_effects(), (1 + np.exp(-0.5)) * TRUE, atol=0.1)
    with pytest.warns(ExtrapolationWarning):
        assert fit.link(99.0, derivative=True) > 0.3


def test_between_rows_method_r_interpolates_its_fitted_values(base):
    fit, u = pysiqr.siqr(base.y, base.X, tau=0.3, method="r"), np.linspace(-1.5, 1.5, 200)
    order = np.argsort(fit.index)
    assert_allclose(fit.link(u), np.interp(u, fit.index[order], fit.yhat[order]), atol=INTERPOLATION)


def test_labels_carry_through(base, estimator):
    X = pd.DataFrame(base.X, index=[f"r{k}" for k in range(100)], columns=list("abc"))
    fit = estimator(pd.Series(base.y, X.index), X)
    for values in (fit.yhat, fit.residuals, fit.index, fit.predict(X), quietly(fit.bootstrap_band, 1, 3)):
        assert values.index.equals(X.index)
    for values in (fit.beta, fit.marginal_effects(), fit.to_frame()):
        assert list(values.index) == list("abc")


@pytest.mark.parametrize("wrap", [np.array, pd.DataFrame])
def test_the_fit_and_the_callers_data_are_independent(base, estimator, wrap):
    X, y = wrap(base.X.copy()), base.y.copy()
    fit = estimator(y, X)
    assert_array_equal(X, base.X)
    assert_array_equal(y, base.y)
    X *= 3
    y[:] = 0
    for member in (fit.beta, fit.yhat):
        member *= 0
    expected = estimator(base.y, base.X)
    for member in ("beta", "yhat", "residuals", "index", *(["X"] if hasattr(fit, "X") else [])):
        assert_array_equal(getattr(fit, member), getattr(expected, member))


def test_pickle(base, estimator):
    fit = estimator(base.y, base.X, se_method="bootstrap", n_boot=3, seed=1)
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary())
    assert_array_equal(copy.predict(base.X / 2), fit.predict(base.X / 2))
    assert_array_equal(quietly(copy.bootstrap_band, 1, 3), quietly(fit.bootstrap_band, 1, 3))


def test_standard_errors(base, estimator, monkeypatch):
    monkeypatch.setattr(bootstrap, "THREAD_ROWS", 0)  # so that even these few rows use the threads
    fit = estimator(base.y, base.X, se_method="bootstrap", n_boot=8, seed=4)
    assert_allclose(fit.se**2, np.diag(fit.cov))
    assert_allclose(fit.conf_int(0.9).upper, fit.beta + 1.6448536 * fit.se)
    assert list(fit.to_frame()) == ["beta", "se", "lower", "upper"]
    assert "Std. Error" in str(fit.summary())
    pysiqr.set_seed(4)
    assert_array_equal(estimator(base.y, base.X, se_method="bootstrap", n_boot=8, n_jobs=2).cov, fit.cov)
    assert not np.array_equal(estimator(base.y, base.X, se_method="bootstrap", n_boot=8).cov, fit.cov)


def test_without_standard_errors_the_error_says_how_to_get_them(base):
    fit = pysiqr.siqr(base.y, base.X)
    for ask in (lambda: fit.se, lambda: fit.cov, fit.conf_int):
        with pytest.raises(ValueError, match='se_method="bootstrap"'):
            ask()


def test_html_keeps_users_text_as_text(base, estimator):
    fit = estimator(base.y, pd.DataFrame(base.X, columns=["<script>", "a&b", "c"]))
    assert "&lt;script&gt;" in fit._repr_html_()
    assert "<script>" not in fit.summary()._repr_html_()


@pytest.mark.parametrize("estimator", those(lambda e: e.has_tau), indirect=True)
def test_collection(base, estimator):
    options = {"se_method": "bootstrap", "n_boot": 3, "seed": 1}
    fits = estimator(base.y, base.X, tau=np.array([0.1 + 0.2, 0.5]), n_jobs=2, **options)
    single = estimator(base.y, base.X, tau=0.5, **options)
    assert_array_equal(fits.beta.loc[0.5], single.beta)
    assert_array_equal(fits.se.loc[0.5], single.se)
    assert_array_equal(fits.predict(base.X), np.sort([fits[0.3].predict(base.X), single.predict(base.X)], axis=0).T)
    assert_array_equal(fits.predict(base.X), pickle.loads(pickle.dumps(fits)).predict(base.X))
    assert str(fits.summary()).count("Tau:") == 2
    assert fits.to_frame().shape == (6, 4)
    with pytest.raises(KeyError, match="levels are"):
        fits[0.7]


@pytest.mark.parametrize("n", [1000, 60_000])
def test_band_has_the_width_of_the_links_sampling_error(n):
    samples = [pysiqr.datasets.simulate("monotone", n, seed=seed) for seed in range(30)]
    fits = [quietly(pysiqr.siqr, s.y, s.X @ s.beta, method="profile", h=0.2) for s in samples]
    points = np.linspace(-1.5, 1.5, 9)
    true_sd = np.std([fit.link(points) for fit in fits], axis=0, ddof=1)
    bands = [fit.bootstrap_band(seed=1, n_boot=30).sort_values("index") for fit in fits[:6]]
    sd = np.mean([np.interp(points, band["index"], band.upper - band.lower) / 4 for band in bands], axis=0)
    assert sd.mean() / true_sd.mean() == pytest.approx(1, abs=0.2)
