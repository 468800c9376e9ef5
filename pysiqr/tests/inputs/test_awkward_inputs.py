"""Awkward data that every estimator must fit soundly."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pysiqr import IdcFit, NiwcqrFit
from pysiqr import exceptions as ex
from pysiqr.tests.support import ESTIMATORS, TRUE, degrees, quietly, said, those, total_check_loss

unit_free = pytest.mark.parametrize("estimator", those(lambda e: e.unit_free), indirect=True)
with_tau = pytest.mark.parametrize("estimator", those(lambda e: e.has_tau), indirect=True)
# Their direction is linear regression's or a copula's, which needs a monotone link.
NEED_A_MONOTONE_LINK = ESTIMATORS["lqr_index"], ESTIMATORS["niwcqr-paper"]
BIASED_BY_HEAVY_TAILS = *NEED_A_MONOTONE_LINK, ESTIMATORS["siqr-paper"], ESTIMATORS["lqr_index-auto"]


def assert_advice_mends_the_direction(fit, y, X, truth, within):
    """Require a DirectionWarning that names the method to use, and that method to be right and to do better."""
    assert 'method="profile"' in said(fit, ex.DirectionWarning)
    advised = ESTIMATORS["niwcqr-profile" if isinstance(fit, NiwcqrFit) else "siqr-profile"](y, X)
    assert degrees(advised.beta, truth) < min(within, degrees(fit.beta, truth))


def test_clean_data_give_the_direction_without_a_warning(base, estimator):
    fit = estimator(base.y, base.X)
    assert degrees(fit.beta, TRUE) < 4
    assert fit.warnings == ()


@pytest.mark.parametrize("family", ["normal", "t2", "lognormal"])
def test_heavy_tailed_covariates(estimator, family):
    truth, unwarned = np.ones(3) / 3**0.5, []
    biased = estimator in BIASED_BY_HEAVY_TAILS
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = {"normal": rng.normal, "t2": partial(rng.standard_t, 2), "lognormal": rng.lognormal}[family](size=(100, 3))
        y = np.tanh((X - np.median(X, axis=0)).sum(axis=1)) + 0.2 * rng.normal(size=100)
        fit = estimator(y, X)
        assert np.isfinite(fit.yhat).all()
        if said(fit, ex.DirectionWarning):
            assert biased
            assert_advice_mends_the_direction(fit, y, X, truth, 10)
        else:
            unwarned.append(degrees(fit.beta, truth))
    assert np.median(unwarned) < 10
    # The warning needs a rival with a fifth less loss, so it lets a moderate bias pass.
    assert max(unwarned) < (20 if biased and family != "normal" else 10)


@pytest.mark.parametrize("seed", range(4))
def test_y_that_ties_only_up_to_rounding(estimator, seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(2, size=(60, 2))
    y = np.round(X @ [0.4, 0.7] + 0.4 * rng.normal(size=60) - 0.3).clip(0) + 1e-16 * rng.normal(size=60)
    fit = estimator(y, X)
    assert np.abs(fit.residuals).mean() < 0.5
    assert np.isfinite(quietly(fit.bootstrap_band, 1, 4)).all(axis=None)


@pytest.mark.parametrize("seed", [1, 3])
def test_a_bounded_link_does_not_overshoot_in_a_long_tail(estimator, seed):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(size=(1500, 2))
    link = np.tanh(X @ [0.3, 0.4])
    fit = estimator(link + 0.01 * rng.normal(size=1500), X, **{"tau": 0.9} if estimator.has_tau else {})
    assert np.abs(fit.yhat - link).max() < 0.3


@unit_free
@pytest.mark.parametrize(
    ("shift", "scale", "y_shift", "y_scale"),
    [([1.7e9, 0, 0], [3600, 1, 1], 0, 1), (0, [1, 1e-6, 1], 0, 1), (0, 1, 1e9, 1), (0, 1, 0, 1e4), (0, 1e7, 0, 1e-8)],
    ids=["timestamp", "tiny column", "offset y", "dollars", "tiny y"],
)
def test_units_do_not_matter(base, estimator, shift, scale, y_shift, y_scale):
    fit = estimator(y_shift + y_scale * base.y, np.array(shift) + np.array(scale) * base.X)
    assert_allclose((fit.yhat - y_shift) / y_scale, estimator(base.y, base.X).yhat, rtol=0, atol=1e-4 * base.y.std())


@pytest.mark.parametrize("estimator", those(lambda e: not e.unit_free), indirect=True)
def test_offsets_do_not_matter_to_rs_algorithm(base, estimator):
    fit = estimator(base.y + 1e9, base.X + np.array([1e6, 0, 0]))
    assert_allclose(fit.yhat - 1e9, estimator(base.y, base.X).yhat, rtol=0, atol=1e-4 * base.y.std())
    for scale in ([3600, 1, 1], [1, 1e-6, 1]):
        assert estimator(base.y, base.X * scale + [1.7e9, 0, 0]).MSAE < 0.25


@pytest.mark.parametrize("scale", [1e4, 1e-8])
def test_degenerate_units_make_method_r_warn(base, scale):
    fit = ESTIMATORS["siqr-r"](base.y * scale, base.X)
    assert 'method="profile"' in said(fit, ex.UnitsWarning)
    assert degrees(fit.beta, TRUE) < 10


def test_a_stray_pair_does_not_steer_method_r():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(100, 3))
        y = X @ TRUE + np.sin(X @ TRUE) + 0.2 * rng.normal(size=100)
        assert degrees(ESTIMATORS["siqr-r"](1e4 * y, X).beta, TRUE) < 5


@with_tau
def test_tiny_y_keeps_its_quantile(base, estimator):
    residuals = estimator(base.y * 1e-8, base.X, tau=0.9).residuals
    assert np.mean(residuals < -1e-18) <= 0.93
    assert np.mean(residuals <= 1e-18) >= 0.87


def test_symmetric_link(base, estimator):
    y = base.u**2 + 0.2 * base.e
    fit = estimator(y, base.X)
    if estimator in NEED_A_MONOTONE_LINK:
        assert_advice_mends_the_direction(fit, y, base.X, TRUE, 6)
    else:
        assert degrees(fit.beta, TRUE) < 6
        assert not said(fit, ex.DirectionWarning)


@pytest.mark.parametrize("value", [10, 1000])
def test_an_outlier_is_named(base, estimator, value):
    base.X[17, 1] = value
    fit = estimator(base.y, base.X)
    assert "row 17" in said(fit, ex.OutlierWarning)
    searched = estimator.options.get("method") not in ("r", "paper") or estimator is ESTIMATORS["idc_ls-paper"]
    if searched or value == 10:
        assert degrees(fit.beta, TRUE) < 4
    else:  # that one row pulls its column's coefficient to zero
        assert_advice_mends_the_direction(fit, base.y, base.X, TRUE, 4)


@pytest.mark.parametrize("kind", ["rounded", "zeros", "binary"])
def test_ties(base, estimator, kind):
    X = base.X > 0 if kind == "binary" else base.X
    y = np.where(base.y > np.quantile(base.y, 0.7), base.y, 0) if kind == "zeros" else np.round(base.y)
    fit = estimator(y, X)
    assert_array_equal(fit.yhat, estimator(y, X).yhat)
    assert total_check_loss(fit.residuals, 0.5) < 0.7 * total_check_loss(y - np.median(y), 0.5)


def test_mostly_zeros_unrelated_to_x(base, estimator):
    """The true median is zero everywhere, and the true mean is 0.3 times the link."""
    fit = estimator(base.y * (base.rng.random(100) > 0.7), base.X)
    assert np.isfinite(fit.yhat).all()
    assert np.linalg.norm(fit.beta) == pytest.approx(1)
    if estimator.has_tau:
        assert np.median(np.abs(fit.yhat)) < 0.01
    if isinstance(fit, IdcFit):
        mean = 0.3 * (base.u + np.sin(base.u))
        assert np.median(np.abs(fit.yhat - mean)) < np.median(np.abs(mean))
        assert degrees(fit.beta, TRUE) < 25
    else:
        assert "may mean nothing" in said(fit, ex.WeakIndexWarning)


@pytest.mark.parametrize("bend", [0, 1])
def test_noise_free(base, estimator, bend):
    fit = estimator(base.u + bend * np.sin(base.u), base.X)
    assert degrees(fit.beta, TRUE) < 2


def test_zero_first_coefficient(base, estimator):
    u = base.X @ [0, 0.6, 0.8]
    fit = estimator(u + np.sin(u) + 0.2 * base.e, base.X, se_method="bootstrap", n_boot=20, seed=1)
    assert degrees(fit.beta, np.array([0, 0.6, 0.8])) < 4
    assert fit.beta[0] > 0
    assert np.all((fit.se > 0.002) & (fit.se < 0.05))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "lists": lambda y, X: (y.tolist(), X.tolist()),
    "integers": lambda y, X: (y.astype(int), X.astype(np.int16)),
    "float32": lambda y, X: (y.astype(np.float32), X.astype(np.float32)),
    "column y": lambda y, X: (y[:, None], X),
    "fortran": lambda y, X: (y, np.asfortranarray(X)),
    "read-only": lambda y, X: (read_only(y), read_only(X)),
    "objects": lambda y, X: (y.astype(object), X.astype(object)),
    "nullable": lambda y, X: (pd.Series(y, dtype="Float64"), pd.DataFrame(X).astype({0: "Int64", 2: "boolean"})),
    "polars": lambda y, X: (pl.Series(y), pl.DataFrame({"a": X[:, 0], "b": X[:, 1], "c": X[:, 2] > 0})),
}


@pytest.mark.parametrize("form", FORMS)
def test_containers(base, estimator, form):
    X = np.column_stack([np.round(100 * base.X[:, :2]), base.X[:, 2] > 0])
    y = np.round(100 * base.y)
    assert_allclose(estimator(*FORMS[form](y, X)).yhat, estimator(y, X).yhat, rtol=0, atol=1e-9)


def test_one_dimensional_x(base, estimator):
    fit = estimator(base.y, base.u, se_method="sandwich" if estimator.sandwich else "bootstrap", n_boot=3)
    assert_array_equal([fit.beta, fit.se], [[1], [0]])
    assert np.std(fit.yhat - base.u - np.sin(base.u)) < 0.12
    assert_allclose(fit.predict(base.u), fit.yhat, atol=0.03)  # the kernel methods interpolate


def test_row_order_does_not_matter(base, estimator):
    options = {"se_method": "sandwich"} if estimator.sandwich else {}
    order = base.rng.permutation(100)
    fit, shuffled = estimator(base.y, base.X, **options), estimator(base.y[order], base.X[order], **options)
    assert_allclose(shuffled.beta, fit.beta, atol=1e-7)
    if options:
        assert_allclose(shuffled.se, fit.se, rtol=1e-5)


def test_lost_bootstrap_replicates_are_reported(base, estimator):
    X = np.column_stack([base.X, np.arange(100) == 5])
    fit = estimator(base.y, X, se_method="bootstrap", n_boot=12, seed=1)
    assert "of 12 bootstrap replicates could not be fitted" in said(fit, ex.StandardErrorWarning)
    assert np.isfinite(fit.se).all()


@with_tau
def test_quantiles_never_cross(base, estimator):
    fits = estimator(base.u + np.exp(base.u / 2) * base.e, base.X, tau=[0.6, 0.4, 0.5])
    predicted = quietly(fits.predict, np.vstack([base.X, 3 * base.X]))
    assert list(predicted) == [0.4, 0.5, 0.6]
    assert np.all(np.diff(predicted, axis=1) >= 0)


def test_beyond_the_data_the_link_goes_on_in_a_line(base, estimator):
    fit = estimator(base.y, base.X)
    last = np.argmax(fit.index)
    with pytest.warns(ex.ExtrapolationWarning, match="3 of 3"):
        predicted = fit.predict(base.X[last] + np.outer([5, 10, 20], fit.h * fit.beta))
    slopes = (predicted - fit.yhat[last]) / (np.array([5, 10, 20]) * fit.h)
    assert_allclose(slopes, slopes[-1], rtol=0.05)
    assert 0.5 < slopes[-1] < 1.5


def test_nearly_dependent_columns_warn(base, estimator):
    X = pd.DataFrame(base.X, columns=list("abc")).assign(twin=base.X[:, 0] + 1e-4 * base.rng.normal(size=100))
    fit = estimator(base.y, X)
    assert "column 'a', column 'twin'." in said(fit, ex.CollinearityWarning)
    assert np.std(fit.residuals) < 0.3


@with_tau
def test_extreme_quantile_warns(base, estimator):
    assert said(estimator(base.y, base.X, tau=0.98), ex.ExtremeQuantileWarning)
    assert not said(estimator(base.y, base.X, tau=0.95), ex.ExtremeQuantileWarning)


def test_pure_noise_warns(estimator):
    rng = np.random.default_rng(1)
    assert said(estimator(rng.normal(size=300), rng.normal(size=(300, 3))), ex.WeakIndexWarning)


def test_warnings_point_at_the_callers_line(base):
    with pytest.warns(ex.ConvergenceWarning, match="1 iterations") as caught:
        ESTIMATORS["siqr-r"].function(base.y, base.X, maxiter=1)
    assert caught[0].filename == __file__
