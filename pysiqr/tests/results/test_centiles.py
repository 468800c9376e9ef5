"""``cdf``, and levels that share a direction."""

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr import siqr
from pysiqr.datasets import load_boston, simulate
from pysiqr.tests.real_models import load
from pysiqr.tests.support import quietly

LEVELS = np.array([0.1, 0.3, 0.5, 0.9])
shared = {"method": "profile", "share_direction": True}


@pytest.fixture
def cdf_between(tmp_path):
    """Give the centiles of fits that have some quantiles at the `LEVELS`, and were saved without a distribution."""

    def cdf(quantiles, y, levels=LEVELS):
        responses, X = np.tile(np.repeat(quantiles, [20, 20, 30, 30]), 2), np.repeat([[-1.0], [1.0]], 100, axis=0)
        fits = quietly(pysiqr.rq, responses, X, levels, se_method=None, na_action="omit")
        fits.save(tmp_path / "fits", interval_levels=[])
        return pysiqr.load(tmp_path / "fits").cdf(np.zeros((len(y), 1)), y)

    return cdf


def test_a_normal_response_is_exact_in_the_tails_too(cdf_between):
    y = np.array([-np.inf, -4, -1, 0.2, 3, np.inf])
    for levels in LEVELS, LEVELS[:2]:
        assert_allclose(cdf_between(scipy.special.ndtri(LEVELS), y, levels), scipy.special.ndtr(y))


def test_tied_quantiles_are_a_jump(cdf_between):
    y = np.array([-1, 0, 1, np.nan])
    assert_allclose(cdf_between([0.0, 0, 0, 1], y), [0, 0.5, 0.9, np.nan])
    assert_allclose(cdf_between([0.0, 0, 0, 1], y, [*LEVELS[:3], 0.6]), [0, 0.6, 1, np.nan])


def test_held_out_centiles_of_children_are_uniform():
    data = load("openintro", "yrbss").dropna(subset=["weight", "height", "age", "gender"])
    fits = quietly(siqr, "weight ~ height + age + gender", data[::2], np.arange(1, 20) / 20, **shared)
    centiles, deciles = quietly(fits.cdf, data[1::2]), np.arange(1, 10) / 10
    assert_allclose([(centiles <= share).mean() for share in deciles], deciles, atol=0.02)
    assert (np.diff(fits.cdf(data.iloc[0], np.linspace(30, 150, 200))) > 0).all()


def test_where_the_response_comes_from(base):
    boston = load_boston()
    fits = quietly(siqr, "log(medv) ~ rm + lstat", boston, LEVELS, na_action="fail", **shared)
    assert_array_equal(fits.cdf(), fits.cdf(boston))
    assert_array_equal(fits.cdf(boston), fits.cdf(boston[["rm", "lstat"]], np.log(boston.medv)))
    assert_array_equal(fits.cdf(boston, 3), fits.cdf(boston, np.full(506, 3)))
    for arguments, message in [
        ((boston[["rm", "lstat"]],), "pass its values as y"),
        ((boston, [1, 2]), "one for each of the 506 rows"),
        ((boston, boston.medv[::-1]), "indexes of y and X_new differ"),
        ((boston.assign(medv=np.nan),), "Missing values"),
    ]:
        with pytest.raises(ValueError, match=message):
            fits.cdf(*arguments)
    with pytest.raises(TypeError, match="pass the new responses as y"):
        siqr(base.y, base.X, [0.3, 0.6], **shared).cdf(base.X)


@pytest.mark.parametrize("select", [False, True])
def test_a_censored_cdf_passes_through_the_quantiles_that_follow_up_shows(base, select):
    fits = quietly(siqr, base.y, base.X, [0.3, 0.6], method="profile", event=base.e < 1, select=select)
    quantile = quietly(fits.predict, base.X)[0.6]
    assert_allclose(quietly(fits.cdf, base.X, quantile), np.where(quantile > fits[0.6].follow_up(), np.nan, 0.6))


@pytest.mark.parametrize("taus", [[0.1, 0.25, 0.5], [0.25, 0.5, 0.75]])
def test_a_censored_cdf_agrees_with_kaplan_and_meier_and_ends_with_follow_up(taus, tmp_path):
    data = load("survival", "flchain").assign(years=lambda rows: rows.futime / 365.25)
    fits = quietly(siqr, "Surv(years, death) ~ age + sex + log(kappa)", data, taus)
    for group in data, data[data.age < 54], data[data.age < 60], data[data.age.between(62, 66)], data[data.age > 75]:
        times = scipy.stats.CensoredData.right_censored(group.years, group.death == 0)
        found = [fits.cdf(group, years).mean(skipna=False) for years in (1, 5, 10, 13)]
        assert_allclose(found, scipy.stats.ecdf(times).cdf.evaluate([1, 5, 10, 13]), atol=0.03)
    # Most rows' quantiles lie beyond follow-up, where the link is flat. Their risk must still rise with the index.
    young = data.iloc[[0] * 4].assign(age=[50, 55, 60, 65], kappa=1.2)
    assert (np.diff(fits.cdf(young, 12)) > 0).all()
    assert fits.cdf(data, 15).isna().all()
    curve = fits.cdf(data.iloc[0], np.linspace(-1, 13, 50))
    assert curve[0] == 0
    assert (np.diff(curve) >= 0).all()
    quietly(fits.save, tmp_path / "fits", interval_levels=[])
    assert_array_equal(pysiqr.load(tmp_path / "fits").cdf(data), fits.cdf(data))


@pytest.mark.parametrize(("taus", "leader"), [([0.2, 0.5, 0.8], 0.5), ([0.2, 0.8], 0.5), ([0.7, 0.9], 0.7)])
def test_the_shared_direction_is_the_central_levels(taus, leader):
    s = simulate("monotone", 600, heteroscedastic=True)
    fits = siqr(s.y, s.X, taus, se_method="sandwich", **shared)
    alone = siqr(s.y, s.X, leader, method="profile", se_method="sandwich")
    for tau, fit in fits.items():
        assert_array_equal(fit.to_frame(), alone.to_frame())
        assert np.mean(fit.residuals < 0) == pytest.approx(tau, abs=0.02)
    with pytest.raises(ValueError, match="share_direction=False"):
        fits.anova()


def test_shared_levels_have_their_own_linear_terms_and_errors():
    rng = np.random.default_rng(0)
    X, Z = rng.normal(size=(3000, 4)), rng.integers(2, size=(3000, 1))
    y = np.sin(X.sum(axis=1) / 2) + 0.3 * (1 + Z[:, 0]) * rng.normal(size=3000)
    fits = siqr(y, X, [0.1, 0.9], Z=Z, se_method="sandwich", **shared)
    separate = siqr(y, X, [0.1, 0.9], Z=Z, se_method="sandwich", method="profile")
    assert_allclose(fits.linear.iloc[:, 0], 0.3 * scipy.special.ndtri([0.1, 0.9]), atol=0.08)
    assert_allclose(fits.linear_se, separate.linear_se, rtol=0.2)
    # The median's direction is the more precise, but far from the axis its error still shows.
    rows = np.array([[0, 0, 0, 0], [2, -2, 2, -2]])
    errors, unshared = (f[0.9].predict(rows, Z=[[0], [0]], interval="confidence").se for f in (fits, separate))
    assert 1.5 * errors[0] < errors[1] < unshared[1]


def test_the_chart_draws_what_predict_gives():
    boston = load_boston()
    fits = quietly(siqr, "medv ~ lstat", boston, [0.03, 0.5, 0.97], method="profile")
    ax = fits.plot(kind="centiles")
    x = ax.lines[0].get_xdata()
    assert_allclose(np.transpose([line.get_ydata() for line in ax.lines]), fits.predict({"lstat": x}))
    assert (sorted(text.get_text() for text in ax.texts), ax.get_xlabel()) == (["3", "50", "97"], "lstat")
    for formula, tau, message in [
        ("medv ~ lstat + rm", [0.2, 0.8], "share_direction=True"),
        ("medv ~ index(lstat) + rm", [0.2, 0.8], "one link as the whole model"),
        ("medv ~ lstat", 0.5, "list of tau"),
    ]:
        with pytest.raises(ValueError, match=message):
            quietly(siqr, formula, boston, tau, method="profile").plot(kind="centiles")


@pytest.mark.parametrize("method", ["r", "paper"])
def test_published_methods_refuse_to_share(base, method):
    with pytest.raises(ValueError, match=r'cannot honour share_direction\. Use method="profile"'):
        siqr(base.y, base.X, [0.3, 0.6], method=method, share_direction=True)
