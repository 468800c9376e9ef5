"""The classifier."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from pysiqr._api.idc_ls import idc_ls
from pysiqr._api.signatures import IndexCount
from pysiqr._numerics.arrays import Floats
from pysiqr.sklearn._base import Columns, Estimator, RegressorWeightType, as_weights
from pysiqr.sklearn._rows import weighted_rows


class IDCClassifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    """Two classes whose log odds are g(Xβ); see `pysiqr.idc_ls` with ``family="binomial"``.

    For more classes, wrap it in ``sklearn.multiclass.OneVsRestClassifier``.

    Parameters
    ----------
    h : float, optional
        The bandwidth.
    max_iter : int, default 30
        The most passes over the data.
    n_jobs : int, optional
        Number of threads; −1 is every core, and −2 all but one.
    weight_type : {"auto", "sampling", "frequency"}
        What `sample_weight` means. By default whole numbers count repeated rows, and others are sampling weights.
    n_indices : int or "auto", default 1
        The number of indices.
    monotone : bool, default False
        A link may only rise or only fall.
    linear : list of str or int, optional
        The columns that enter the log odds linearly, by name or position.
    select : bool, default False
        Choose the index's columns; the others get exactly 0 in ``coef_``.
    """

    _function = idc_ls

    def __init__(
        self,
        *,
        h: float | None = None,
        max_iter: int = 30,
        n_jobs: int | None = None,
        weight_type: RegressorWeightType = "auto",
        n_indices: IndexCount = 1,
        monotone: bool = False,
        linear: Columns = None,
        select: bool = False,
    ) -> None:
        self.h, self.max_iter, self.n_jobs, self.weight_type = h, max_iter, n_jobs, weight_type
        self.n_indices, self.monotone, self.linear, self.select = n_indices, monotone, linear, select

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"family": "binomial"}

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like of shape (n, p)
            The covariates.
        y : array_like of shape (n,)
            Two labels, of any type.
        sample_weight : array_like of shape (n,), optional
            Row weights; see `weight_type`.

        Returns
        -------
        self
            With ``classes_``, and the regressors' attributes for the log odds of the second class.
        """
        with self._all_or_nothing():
            X, y = self._validated(X, y, ensure_min_samples=2)
            check_classification_targets(y)
            self.classes_, codes = np.unique(y, return_inverse=True)
            if len(self.classes_) > 2:
                raise ValueError(
                    f"Only binary classification is supported. y has {len(self.classes_)} classes: "
                    "wrap this in sklearn.multiclass.OneVsRestClassifier."
                )
            if np.ptp(weighted_rows(X, codes, as_weights(sample_weight, len(y)), self.weight_type).y) == 0:
                raise ValueError("The rows with any weight are all of one class. Supply rows of two classes.")
            return self._fit(X, codes.astype(np.float64), sample_weight)

    def predict_proba(self, X: Any) -> Floats:
        """Return each class's probability.

        Parameters
        ----------
        X : array_like of shape (m, p)
            The covariates.

        Returns
        -------
        ndarray of shape (m, 2)
            In the order of ``classes_``.
        """
        second = self._predict(X)
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> np.ndarray:
        """Return the more probable class.

        Parameters
        ----------
        X : array_like of shape (m, p)
            The covariates.

        Returns
        -------
        ndarray of shape (m,)
            Labels from ``classes_``.
        """
        likelier = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likelier])
