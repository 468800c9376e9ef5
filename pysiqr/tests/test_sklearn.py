import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pysiqr
from pysiqr.sklearn import IDCRegressor, LQRIndexRegressor, NIWCQRRegressor, SIQRRegressor

REGRESSORS = {
    SIQRRegressor: lambda y, X: pysiqr.siqr(y, X, method="profile"),
    LQRIndexRegressor: pysiqr.lqr_index,
    IDCRegressor: pysiqr.idc_ls,
    NIWCQRRegressor: pysiqr.niwcqr,
}
pytestmark = pytest.mark.filterwarnings("ignore::pysiqr.exceptions.PysiqrWarning")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("regressor", REGRESSORS)
def test_check_estimator(regressor):
    results = check_estimator(regressor(), on_fail=None)
    failed = {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"}
    assert failed == {}
    assert len(results) > 40


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_pipeline_keeps_names_and_numbers(base, regressor):
    X = pd.DataFrame(base.X, columns=list("abc"))
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), regressor()).fit(X, base.y)
    expected = REGRESSORS[regressor](base.y, pipeline[0].transform(X))
    pd.testing.assert_series_equal(pipeline[-1].result_.beta, expected.beta)
    assert_array_equal(pipeline[-1].coef_, expected.beta)
    assert_array_equal(pipeline.predict(X), expected.yhat)


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_grid_search(base, regressor):
    assert GridSearchCV(regressor(), {"h": [50.0, 0.3]}, cv=3, n_jobs=2).fit(base.X, base.y).best_params_ == {"h": 0.3}


@pytest.mark.parametrize("regressor", [SIQRRegressor, LQRIndexRegressor])
def test_pinball_score_prefers_the_matching_quantile(base, regressor):
    scorer = make_scorer(mean_pinball_loss, alpha=0.8, greater_is_better=False)
    scores = [np.mean(cross_val_score(regressor(quantile), base.X, base.y, scoring=scorer)) for quantile in (0.2, 0.8)]
    assert scores[1] > scores[0]
