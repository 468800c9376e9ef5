import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from mapie.regression import ConformalizedQuantileRegressor
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pysiqr
from pysiqr.exceptions import FewRowsWarning
from pysiqr.sklearn import IDCClassifier, IDCRegressor, LQRIndexRegressor, NIWCQRRegressor, SIQRRegressor

REGRESSORS = {
    SIQRRegressor: lambda y, X: pysiqr.siqr(y, X, method="profile"),
    LQRIndexRegressor: pysiqr.lqr_index,
    IDCRegressor: pysiqr.idc_ls,
    NIWCQRRegressor: pysiqr.niwcqr,
}
pytestmark = pytest.mark.filterwarnings("ignore::pysiqr.exceptions.PysiqrWarning")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("regressor", [*REGRESSORS, IDCClassifier])
def test_check_estimator(regressor):
    faulty = {}
    if regressor is IDCClassifier and sklearn.__version__.startswith("1.6."):
        faulty["check_sample_weight_equivalence_on_dense_data"] = "it gives the two fits different labels"
    results = check_estimator(regressor(), expected_failed_checks=faulty, on_fail=None)
    failed = {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"}
    assert failed == {}
    assert "check_sample_weight_equivalence_on_dense_data" in {result["check_name"] for result in results}
    assert len(results) > 40


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_pipeline_keeps_names_and_numbers(base, regressor):
    X = pd.DataFrame(base.X, columns=list("abc"))
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), regressor()).fit(X, base.y)
    expected = REGRESSORS[regressor](base.y, pipeline[0].transform(X))
    pd.testing.assert_series_equal(pipeline[-1].result_.beta, expected.beta)
    assert_array_equal(pipeline[-1].coef_, expected.beta)
    assert_array_equal(pipeline.predict(X), expected.predict(pipeline[0].transform(X)))


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_grid_search(base, regressor):
    assert GridSearchCV(regressor(), {"h": [50.0, 0.3]}, cv=3, n_jobs=2).fit(base.X, base.y).best_params_ == {"h": 0.3}


@pytest.mark.parametrize("regressor", [SIQRRegressor, LQRIndexRegressor])
def test_pinball_score_prefers_the_matching_quantile(base, regressor):
    scorer = make_scorer(mean_pinball_loss, alpha=0.8, greater_is_better=False)
    scores = [np.mean(cross_val_score(regressor(quantile), base.X, base.y, scoring=scorer)) for quantile in (0.2, 0.8)]
    assert scores[1] > scores[0]


@pytest.mark.parametrize("regressor", [*REGRESSORS, lambda: SIQRRegressor(method="r")])
def test_whole_weights_repeat_rows(base, regressor):
    counts = base.rng.integers(4, size=100)
    weighted = regressor().fit(base.X, base.y, counts)
    repeated = regressor().fit(base.X.repeat(counts, axis=0), base.y.repeat(counts))
    assert_allclose(weighted.predict(base.X), repeated.predict(base.X), atol=1e-6)


@pytest.mark.parametrize(("weight_type", "scale"), [("auto", 0.3), ("sampling", 1)])
def test_sampling_weights(base, weight_type, scale):
    weights = scale * base.rng.integers(1, 4, size=100)
    fit = IDCRegressor(weight_type=weight_type).fit(base.X, base.y, weights).result_
    assert_array_equal(fit.se, pysiqr.idc_ls(base.y, base.X, sample_weight=weights).se)
    with pytest.raises(ValueError, match='method="profile"'):
        NIWCQRRegressor(method="paper", weight_type=weight_type).fit(base.X, base.y, weights)


@pytest.mark.parametrize(
    ("regressor", "weight", "message"),
    [
        (IDCRegressor(), -1, "negative"),
        (IDCRegressor(weight_type="frequency"), 0.5, "whole numbers"),
        (IDCRegressor(weight_type="survey"), None, "weight_type"),
        (NIWCQRRegressor(method="paper"), 1e9, "too many"),
        (NIWCQRRegressor(method="paper", linear=[0]), None, 'linear. Use method="profile"'),
        (IDCRegressor(linear=["a"]), None, "data frame"),
        (IDCRegressor(linear=[3]), None, "below 3"),
        (IDCRegressor(linear=[2, -1]), None, "twice"),
        (IDCRegressor(linear=[0, 1, 2]), None, "leave one"),
        (SIQRRegressor(random_state=2**32), None, "random_state"),
    ],
)
def test_refusals(base, regressor, weight, message):
    with pytest.raises(ValueError, match=message):
        regressor.fit(base.X, base.y, weight)


@pytest.mark.parametrize("linear", [["b"], "b", [1], -2])
def test_linear_columns(base, linear):
    X = pd.DataFrame(base.X, columns=list("abc"))
    model, expected = IDCRegressor(linear=linear).fit(X, base.y), pysiqr.idc_ls(base.y, X[["a", "c"]], Z=X[["b"]])
    assert_allclose(model.coef_, [expected.beta["a"], 0, expected.beta["c"]])
    assert_allclose(model.linear_coef_, expected.linear)
    assert_allclose(model.predict(X), expected.yhat)


@pytest.mark.parametrize("regressor", [SIQRRegressor, IDCRegressor, NIWCQRRegressor])
def test_indices_and_monotone_links(base, regressor):
    assert len(regressor(method="profile", n_indices=2).fit(base.X, base.y + base.X[:, 0] ** 2).result_.betas) == 2
    model = regressor(method="profile", monotone=True).fit(base.X[:, :1], base.X[:, 0] ** 2 + base.X[:, 0])
    assert np.diff(model.predict(np.sort(base.X[:, :1], axis=0))).min() > -1e-6


def test_too_few_rows_fit_principal_components():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(240, 1))
    X = (factor + 0.3 * rng.normal(size=(240, 60))) * rng.uniform(1, 1000, 60)
    X[:, 5], y = 0.1, np.sinh(factor[:, 0] / 2)
    with pytest.warns(FewRowsWarning, match="first 8 principal"):
        model = IDCRegressor().fit(X[:40], y[:40])
    assert model.score(X[40:], y[40:]) > 0.85
    assert np.corrcoef(X @ model.coef_, factor[:, 0])[0, 1] > 0.98
    assert (np.linalg.norm(model.coef_), model.coef_[5]) == pytest.approx((1, 0))
    assert "principal" in str(model.result_.summary())


def test_every_random_state(base):
    def errors(state):
        return tuple(LQRIndexRegressor(se_method="bootstrap", random_state=state).fit(base.X, base.y).result_.se)

    assert errors(7) == tuple(pysiqr.lqr_index(base.y, base.X, se_method="bootstrap", seed=7).se)
    assert errors(np.random.RandomState(2**32 - 1)) == errors(2**32 - 1) != errors(2**31)


@pytest.mark.parametrize("n_jobs", [None, -1, -2, -1000, 2])
def test_every_n_jobs(base, n_jobs, monkeypatch):
    seen = []
    monkeypatch.setattr(
        IDCRegressor, "_function", lambda *data, n_jobs, **_: seen.append(n_jobs) or pysiqr.idc_ls(*data)
    )
    with joblib.parallel_config("threading", n_jobs=3):
        IDCRegressor(n_jobs=n_jobs).fit(base.X, base.y)
        assert seen == [joblib.effective_n_jobs(n_jobs)]


@pytest.mark.parametrize("regressor", [SIQRRegressor, LQRIndexRegressor])
def test_mapie(regressor):
    sample = pysiqr.datasets.simulate("monotone", 5000, heteroscedastic=True)
    (X, X_held, X_new), (y, y_held, y_new) = (np.split(values, [500, 2500]) for values in (sample.X, sample.y))
    models = [regressor(quantile).fit(X, y) for quantile in (0.1, 0.9, 0.5)]
    mapie = ConformalizedQuantileRegressor(models, confidence_level=0.8, prefit=True).conformalize(X_held, y_held)
    lower, upper = mapie.predict_interval(X_new)[1][:, :, 0].T
    assert np.mean((lower <= y_new) & (y_new <= upper)) == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("estimator", [IDCRegressor, IDCClassifier])
def test_a_failed_refit_leaves_the_earlier_model(base, estimator):
    X, y, model = pd.DataFrame(base.X, columns=list("abc")), 1 * (base.y + base.e > 0), estimator()
    with pytest.raises(ValueError, match="negative"):
        model.fit(X, y, -1)
    with pytest.raises(NotFittedError):
        model.predict(X)
    expected = model.fit(X, y).predict(X)
    with pytest.raises(ValueError, match="negative"):
        model.fit(X[list("cba")], y + 5, -1)
    assert_array_equal(model.predict(X), expected)


def test_no_random_state_follows_the_global_seed(base):
    def errors(seed):
        np.random.seed(seed)  # noqa: NPY002
        return tuple(LQRIndexRegressor(se_method="bootstrap").fit(base.X, base.y).result_.se)

    assert errors(1) == errors(1) != errors(2)


def test_a_subclass_with_its_own_parameters(base):
    class Upper(SIQRRegressor):
        def __init__(self, share_above=0.1):
            super().__init__(1 - share_above)
            self.share_above = share_above

    assert_array_equal(clone(Upper(0.25)).fit(base.X, base.y).coef_, SIQRRegressor(0.75).fit(base.X, base.y).coef_)


@pytest.mark.parametrize("regressor", [SIQRRegressor, IDCRegressor, NIWCQRRegressor])
def test_whole_survey_weights_predict_as_sampling_weights_do(regressor):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2300, 10))
    u = X[:, :3] @ [0.4, 0.8, -0.4]
    y, weights = u + np.sin(u) + rng.normal(size=2300), rng.integers(500, 3000, 300)
    scores = [
        regressor(weight_type=kind).fit(X[:300], y[:300], weights).score(X[300:], y[300:])
        for kind in ("auto", "sampling")
    ]
    assert scores[0] > scores[1] - 0.02 > 0.6


def test_binomial_trials_as_weights():
    rng = np.random.default_rng(0)
    X, trials = rng.normal(size=(80, 2)), rng.integers(200, 2000, 80)
    chance = 1 / (1 + np.exp(-X @ [1, 0.5]))
    model = IDCRegressor(family="binomial").fit(X, rng.binomial(trials, chance) / trials, trials)
    truth = np.average(chance * (1 - chance), weights=trials)
    assert_allclose(model.result_.marginal_effects(), [truth, truth / 2], atol=0.01)


def test_all_dummies_of_one_factor_give_the_groups_means(base):
    groups = np.arange(100)[:, None] % 4
    model = make_pipeline(OneHotEncoder(sparse_output=False), IDCRegressor()).fit(groups, base.y)
    assert_allclose(model.predict(groups[:4]), base.y.reshape(25, 4).mean(axis=0), atol=1e-3)


@pytest.mark.parametrize("hold", [pd.DataFrame, pl.from_pandas, pd.DataFrame.to_numpy])
def test_dates_and_durations_count_days(hold):
    rng = np.random.default_rng(0)
    days, hours = rng.integers(100, size=(2, 200))
    day = pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(days, "D")
    X = pd.DataFrame({"x": rng.normal(size=200), "day": day, "stay": pd.to_timedelta(hours, "h")})
    y = X.x + 0.02 * days + 0.01 * hours + 0.1 * rng.normal(size=200)
    model, expected = IDCRegressor().fit(hold(X), y), pysiqr.idc_ls(y, X)
    assert_allclose(model.coef_, expected.beta, rtol=1e-6)
    for new in (X, X.assign(day=X.day.astype(str)), X.assign(day=X.day.dt.tz_localize(None))):
        assert_allclose(model.predict(hold(new)), expected.yhat, rtol=1e-6)
    assert IDCClassifier().fit(hold(X), y + rng.normal(size=200) > 1.5).score(hold(X), y > 1.5) > 0.9
