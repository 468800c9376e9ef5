"""The four estimators as scikit-learn regressors, and a classifier. This module needs the extra ``sklearn``.

Each keeps its direction as ``coef_``, and the whole fitted model as ``result_``.
"""

try:
    from sklearn.utils.validation import validate_data as _new_in_1_6  # noqa: F401
except ImportError as error:
    raise ImportError(
        'pysiqr.sklearn needs scikit-learn 1.6 or later: "pip install scikit-learn" (the extra pysiqr[sklearn]).'
    ) from error

from pysiqr.sklearn._estimators import IDCClassifier, IDCRegressor, LQRIndexRegressor, NIWCQRRegressor, SIQRRegressor

__all__ = ["IDCClassifier", "IDCRegressor", "LQRIndexRegressor", "NIWCQRRegressor", "SIQRRegressor"]
