"""What every ``method="profile"`` promises."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.datasets import simulate
from pysiqr.exceptions import ConvergenceWarning, WeakIndexWarning
from pysiqr.tests import internals
from pysiqr.tests.real_models import MODELS
from pysiqr.tests.real_scores import LOSSES, MAX_MOVEMENT, losses_beside_linear
from pysiqr.tests.support import ESTIMATORS, degrees, error, said

PROFILES = ["siqr-profile", "idc_ls-profile", "niwcqr-profile"]
quantile, mean, composite = (ESTIMATORS[name] for name in PROFILES)
every_profile_fit = pytest.mark.parametrize("estimator", PROFILES, indirect=True)

LINEAR_SLACK = 1.01  # what smoothing and weighting may cost, against the linear fit
COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(size=n),
    "integer": lambda rng, n: rng.poisson(3, n),
    "dummy": lambda rng, n: rng.random(n) < 0.3,
}
LINKS = {"line": lambda u: u, "saturating": np.tanh, "square": np.square, "step": np.sign}
NOISES = {
    "normal": lambda rng, u: rng.normal(size=len(u)),
    "heavy": lambda rng, u: rng.standard_t(2, len(u)),
    "unequal": lambda rng, u: rng.normal(size=len(u)) * np.exp(np.tanh(u)),
}


@st.composite
def ordinary_data(draw):
    """Draw y and X with dummies, integers, skewed columns, ties and repeated rows."""
    rng, n = np.random.default_rng(draw(st.integers(0, 999))), draw(st.sampled_from([40, 100, 300]))
    kinds = draw(st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=4))
    X = np.column_stack([COLUMNS[kind](rng, n) for kind in kinds]).astype(float)
    u = X @ rng.normal(size=len(kinds))
    u = (u - u.mean()) / u.std()
    link, noise = (options[draw(st.sampled_from(list(options)))] for options in (LINKS, NOISES))
    y = link(u) + draw(st.sampled_from([0.1, 0.5])) * noise(rng, u)
    y = np.round(2 * y) if draw(st.booleans()) else y
    assume(np.ptp(y) > 0)
    rows = rng.integers(n, size=2 * n) if draw(st.booleans()) else np.arange(n)
    return y[rows], X[rows]


def as_frame(y, X):
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


any_loss = st.sampled_from(list(LOSSES))


@settings(max_examples=30)
@given(ordinary_data(), any_loss)
def test_no_step_raises_the_objective(data, loss):
    with pytest.MonkeyPatch.context() as monkeypatch:
        paths = internals.record_descents(monkeypatch)
        LOSSES[loss].fit(as_frame(*data))
    changes = np.concatenate([np.diff(path) for path in paths])
    assert changes.min() < 0
    assert changes.max() <= 0


@settings(max_examples=60)
@given(ordinary_data(), any_loss)
def test_never_worse_than_the_linear_fit(data, loss):
    frame = as_frame(*data)
    own, linear = losses_beside_linear(LOSSES[loss].fit(frame), frame, frame)
    assert own <= LINEAR_SLACK * linear + 1e-6 * np.abs(frame.y).sum()  # the linear fit may be exact


@settings(max_examples=40)
@given(ordinary_data(), any_loss)
def test_order_units_and_recoding_do_not_matter(data, loss):
    (y, X), rng = data, np.random.default_rng(0)
    n, p = X.shape
    order, rotation = rng.permutation(n), np.linalg.qr(rng.normal(size=(p, p)))[0]
    recoded = (X @ rotation + rng.normal(size=p)) * 10 ** rng.uniform(-4, 4, p)
    before = LOSSES[loss].fit(as_frame(y, X)).yhat.to_numpy()
    after = LOSSES[loss].fit(as_frame(1000 * y[order] - 7, recoded[order])).yhat.to_numpy()
    assert_allclose((after + 7) / 1000, before[order], rtol=0, atol=MAX_MOVEMENT * y.std())


def local_linear_df(u, h):
    """Return the trace of the Gaussian local linear smoother."""
    d = u - u[:, None]
    s0, s1, s2 = (np.sum(np.exp(-0.5 * (d / h) ** 2) * d**k, axis=1) for k in range(3))
    return np.sum(s2 / (s0 * s2 - s1**2))


@pytest.mark.parametrize("h", [0.4, 1.5])
def test_a_given_h_has_the_degrees_of_freedom_of_a_local_linear_smoother(h):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 10, 80), rng.normal(size=80)
    fit = mean(y, x, h=h)
    # The fit is linear in y, so moving one y at a time gives the diagonal of its smoother.
    trace = sum(mean(y + 0.1 * bump, x, h=h).yhat @ bump - fit.yhat @ bump for bump in np.eye(len(y))) / 0.1
    assert fit.h == h
    assert trace == pytest.approx(local_linear_df(x, h), rel=0.1)


@every_profile_fit
def test_the_reported_h_gives_the_fit_again(estimator):
    sample = simulate("sine_bump", 500)
    fit = estimator(sample.y, 10 * sample.X)

    def distance(h):
        return np.std(estimator(sample.y, 10 * sample.X, h=h).yhat - fit.yhat) / np.std(fit.residuals)

    assert distance(fit.h) < 0.03
    assert distance(4 * fit.h) > 0.3


@pytest.mark.parametrize("estimator", PROFILES[:2], indirect=True)
def test_maxiter_stops_the_fit_with_a_warning(estimator):
    sample = simulate("exponential", 500)
    short, whole = (estimator(sample.y, sample.X, maxiter=maxiter) for maxiter in (1, 30))
    assert 1 == short.iterations < whole.iterations
    assert not said(whole, ConvergenceWarning)
    assert "maxiter" in said(short, ConvergenceWarning)
    assert not np.array_equal(short.beta, whole.beta)


def test_a_loose_tol_stops_the_fit_sooner():
    loose, tight = (MODELS["Boston"].fit(pysiqr.siqr, method="profile", tau=0.9, tol=tol) for tol in (1.0, 0.0))
    assert not said(loose, ConvergenceWarning)
    assert loose.iterations < tight.iterations


@pytest.mark.parametrize("estimator", PROFILES[:2], indirect=True)
def test_beta_initial_finds_a_basin_that_the_search_misses(estimator):
    rng = np.random.default_rng(0)
    X, beta = rng.normal(size=(600, 15)), np.ones(15) / 15**0.5
    y = np.sin(5 * X @ beta) + 0.1 * rng.normal(size=600)
    assert degrees(estimator(y, X).beta, beta) > 30
    assert degrees(estimator(y, X, beta_initial=beta + 0.02 * rng.normal(size=15)).beta, beta) < 1


@every_profile_fit
def test_the_basis_grows_for_a_link_with_many_waves(estimator, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 1500)
    link = np.sin(14 * np.pi * x)
    y = link + 0.1 * rng.normal(size=1500)
    assert np.std(estimator(y, x).yhat - link) < 0.025
    internals.forbid_growth(monkeypatch)
    assert np.std(estimator(y, x).yhat - link) > 0.05


# On the last two the search finds a winding link whose AIC is lower, but not clearly.
@pytest.mark.parametrize(("model", "tau"), [("CPS1988", 0.5), ("CPS1985", 0.9), ("CollegeDistance", 0.1)])
def test_a_searched_basin_must_clearly_win(model, tau):
    fit = MODELS[model].fit(pysiqr.siqr, method="profile", tau=tau)
    link = fit.link(np.linspace(*np.quantile(fit.index, [0.01, 0.99]), 200))
    assert np.abs(np.diff(link)).sum() < 1.03 * np.ptp(link)  # monotone, but for noise on a flat stretch


@every_profile_fit
def test_weighting_by_spread_sharpens_the_direction(estimator, monkeypatch):
    samples = [simulate("monotone", 500, heteroscedastic=True, seed=seed) for seed in range(15)]

    def mean_error():
        return np.mean([error(estimator(s.y, s.X).beta, s.beta) for s in samples])

    weighted = mean_error()
    internals.forbid_weighting(monkeypatch)
    assert weighted < 0.85 * mean_error()


@every_profile_fit
@pytest.mark.parametrize("typical", [True, False])
def test_more_rows_than_the_draw_give_the_fit_of_all_rows(estimator, typical, request, monkeypatch):
    sample = simulate("monotone", 12_000, seed=3)
    # A few rows hold nearly all the variance of the last column, so no draw has it in proportion.
    last = np.random.default_rng(0).normal(size=12_000) * (1 if typical else 1 + 99 * (np.arange(12_000) % 4001 == 7))
    X = np.column_stack([sample.X, last])
    whole = estimator(sample.y, X, se_method="sandwich")
    request.getfixturevalue("small_draw")
    verdicts = internals.record_typical_draws(monkeypatch)
    drawn = estimator(sample.y, X, se_method="sandwich")
    assert set(verdicts) == {typical}
    assert_allclose((drawn.beta - whole.beta) / whole.se, 0, atol=0.4)
    assert_allclose(drawn.se, whole.se, rtol=0.15)


@every_profile_fit
@pytest.mark.parametrize("p", [3, 12])
def test_a_weak_index_is_told_from_a_real_one(estimator, p):
    def warned(slope, seed):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, p))
        return bool(said(estimator(slope * X.sum(axis=1) + rng.normal(size=200), X), WeakIndexWarning))

    assert sum(warned(0.0, seed) for seed in range(12)) >= 10
    assert sum(warned(0.4, seed) for seed in range(6)) == 0


EDGES = {
    "ten rows": lambda X, y: (y[:10], X[:10]),
    "p near n": lambda X, y: (y[:20], np.column_stack([X[:20], X[20:].reshape(20, 12)])),
    "one dummy": lambda X, y: (y, X[:, 0] > 0),
    "huge and tiny units": lambda X, y: (1e90 * y, X * [1e90, 1, 1e-90]),
    "one y that differs": lambda X, y: (np.arange(100) == 5, X),
    "a huge y": lambda X, y: (np.append(1e12, y[1:]), X),
}


@every_profile_fit
@pytest.mark.parametrize("edge", EDGES)
def test_edge_inputs_give_a_fit_near_the_range_of_y(base, estimator, edge):
    y, X = EDGES[edge](base.X, base.y)
    fit = estimator(y, X, se_method="sandwich")
    assert np.isfinite([*fit.beta, fit.h, *fit.marginal_effects()]).all()
    margin = 0.11 * np.ptp(1.0 * y)  # a link may pass the range by a tenth, rounded outwards
    assert y.min() - margin <= fit.yhat.min() <= fit.yhat.max() <= y.max() + margin


@every_profile_fit
def test_the_link_is_the_same_in_extreme_units(base, estimator):
    assert_allclose(estimator(1e90 * base.y, 1e-90 * base.X).yhat / 1e90, estimator(base.y, base.X).yhat, atol=1e-8)


@every_profile_fit
def test_a_line_without_noise_is_fitted_exactly(base, estimator):
    assert_allclose(estimator(base.u, base.X).yhat, base.u, atol=1e-6)
