"""
A scikit-learn pipeline
=======================

The upper decile of Boston's home values, with the bandwidth chosen by pinball loss.
"""

import warnings

import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import pysiqr
from pysiqr.sklearn import SIQRRegressor

# Each held-out fold has a row or two beyond the training data.
warnings.simplefilter("ignore", pysiqr.exceptions.ExtrapolationWarning)

X = pysiqr.datasets.load_boston()
y = X.pop("medv")
logs = make_column_transformer(
    (FunctionTransformer(np.log), ["tax", "lstat"]), remainder="passthrough", verbose_feature_names_out=False
)
pipeline = make_pipeline(logs, StandardScaler(), SIQRRegressor(quantile=0.9)).set_output(transform="pandas")

pinball = make_scorer(mean_pinball_loss, alpha=0.9, greater_is_better=False)
folds = KFold(5, shuffle=True, random_state=0)
search = GridSearchCV(pipeline, {"siqrregressor__h": [0.2, 0.5, 1.0, 3.0]}, scoring=pinball, cv=folds).fit(X, y)
print(search.best_params_, f"pinball loss {-search.best_score_:.3f}")

# %%
# ``result_`` is the whole fit, with the pipeline's feature names.
fit = search.best_estimator_[-1].result_
print(fit.beta.round(3))
ax = fit.plot()
