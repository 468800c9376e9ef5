"""The four regressors and the classifier. Each declares its parameters, which `Estimator` passes on."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self, TypeVar, dataclass_transform

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets

from pysiqr._api import signatures
from pysiqr._api.idc_ls import idc_ls
from pysiqr._api.lqr_index import lqr_index
from pysiqr._api.niwcqr import niwcqr
from pysiqr._api.siqr import siqr
from pysiqr._numerics.arrays import Floats
from pysiqr.sklearn._base import Estimator, weighted_rows

Class = TypeVar("Class", bound=type[Estimator])
Seed = int | np.random.RandomState | None

_DOCS = {
    "shared": """\
h : float, optional
    The bandwidth.
weight_type : {"auto", "sampling", "frequency"}
    What `sample_weight` means. By default whole numbers count repeated rows, and others are sampling weights.
n_jobs : int, optional
    Number of threads; −1 is every core, and −2 all but one.""",
    "terms": """\
n_indices : int or "auto", default 1
    With the profile method, the number of indices.
monotone : bool, default False
    With the profile method, a link may only rise or only fall.
linear : list of str or int, optional
    With the profile method, the columns that enter linearly beside the index, by name or position.
select : bool, default False
    With the profile method, choose the index's columns; the others get exactly 0 in ``coef_``.""",
}


@dataclass_transform()
def _with_parameters(estimator: Class) -> Class:
    """Make a class's fields the arguments of its ``__init__``, and complete its docstring."""
    return signatures.with_docs(dataclass(repr=False, eq=False)(estimator), _DOCS)  # type: ignore[return-value]


@_with_parameters
class _WithTerms(Estimator):
    """An `Estimator` that can fit more than one plain index."""

    _: KW_ONLY
    n_indices: signatures.IndexCount = 1
    monotone: bool = False
    linear: Sequence[str | int] | str | int | None = None
    select: bool = False


class _Regressor(RegressorMixin, Estimator):  # type: ignore[misc]
    """An `Estimator` of a numeric response."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        With too few distinct rows for the columns, it fits their leading principal components
        and gives a `FewRowsWarning`.

        Parameters
        ----------
        X : array_like of shape (n, p)
            The covariates.
        y : array_like of shape (n,)
            The response.
        sample_weight : array_like of shape (n,), optional
            Row weights; see `weight_type`. A method that takes no weights repeats the rows, so it
            needs whole numbers.

        Returns
        -------
        self
            With ``coef_``, which is zero for the linear columns, ``linear_coef_``, ``n_iter_`` and ``result_``.
        """
        with self._restore_on_failure():
            X, y = self._validated(X, y, y_numeric=True, ensure_min_samples=2)
            return self._fit(X, y, sample_weight)

    def predict(self, X: Any) -> Floats:
        """Predict; beyond the training range of the index, the link goes on in a line.

        Parameters
        ----------
        X : array_like of shape (m, p)
            The covariates.

        Returns
        -------
        ndarray of shape (m,)
            The predictions.
        """
        return self._predict(X)


@_with_parameters
class SIQRRegressor(_Regressor, _WithTerms):
    """Single-index quantile regression; see `pysiqr.siqr`.

    Parameters
    ----------
    quantile : float, default 0.5
        The level τ.
    method : {"profile", "auto", "r", "paper"}
        The algorithm.
    $shared
    $terms
    max_iter : int, default 30
        The most iterations.
    se_method : {None, "sandwich", "bootstrap"}
        How ``result_`` gets standard errors.
    random_state : int or RandomState, optional
        The bootstrap's seed.

    Examples
    --------
    >>> from pysiqr.datasets import simulate
    >>> from pysiqr.sklearn import SIQRRegressor
    >>> sample = simulate("sine_bump", 400)
    >>> SIQRRegressor(quantile=0.9).fit(sample.X, sample.y).coef_.round(1)
    array([0.6, 0.6, 0.6])
    """

    _function = siqr

    quantile: float = 0.5
    method: signatures.SiqrMethod = "profile"
    _: KW_ONLY
    max_iter: int = 30
    se_method: signatures.SeMethod | None = None
    random_state: Seed = None


@_with_parameters
class LQRIndexRegressor(_Regressor):
    """The two-step quantile estimator; see `pysiqr.lqr_index`.

    Parameters
    ----------
    quantile : float, default 0.5
        The level τ.
    $shared
    method : {"auto", "paper", "profile"}
        Where the direction comes from.
    bandwidth : {"robust", "dpill", "residual"}
        The rule for choosing `h`.
    se_method : {None, "sandwich", "bootstrap", "residual_bootstrap"}
        How ``result_`` gets standard errors.
    random_state : int or RandomState, optional
        The bootstrap's seed.
    """

    _function, _always_takes_weights = lqr_index, True

    quantile: float = 0.5
    _: KW_ONLY
    method: signatures.LqrMethod = "auto"
    bandwidth: signatures.BandwidthRule = "robust"
    se_method: signatures.LqrSeMethod | None = None
    random_state: Seed = None


@_with_parameters
class IDCRegressor(_Regressor, _WithTerms):
    """Single-index least squares; see `pysiqr.idc_ls`.

    Parameters
    ----------
    n_blocks : int, optional
        Number of blocks.
    method : {"profile", "paper", "average"}
        The algorithm.
    $shared
    $terms
    max_iter : int, default 30
        The most passes over the data.
    family : {"gaussian", "binomial", "poisson"}
        With the profile method, fit a share on the scale of log odds, or a count on that of logarithms.
    """

    _function = idc_ls

    n_blocks: int | None = None
    method: signatures.IdcMethod = "profile"
    _: KW_ONLY
    max_iter: int = 30
    family: signatures.FamilyName = "gaussian"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags


@_with_parameters
class NIWCQRRegressor(_Regressor, _WithTerms):
    """Weighted composite quantile regression; see `pysiqr.niwcqr`.

    Parameters
    ----------
    K : int, default 9
        Number of quantile levels.
    method : {"auto", "paper", "piecewise", "profile"}
        The algorithm.
    $shared
    $terms
    copula : {"gaussian", "dvine"}
        The first stage of ``method="paper"``.
    check_link : bool, default True
        Warn if the copula stage does not fit.
    se_method : {None, "sandwich", "bootstrap"}
        How ``result_`` gets standard errors.
    random_state : int or RandomState, optional
        The bootstrap's seed.
    """

    _function = niwcqr

    K: int = 9
    method: signatures.NiwcqrMethod = "auto"
    _: KW_ONLY
    copula: signatures.Copula = "gaussian"
    check_link: bool = True
    se_method: signatures.SeMethod | None = None
    random_state: Seed = None


@_with_parameters
class IDCClassifier(ClassifierMixin, _WithTerms):  # type: ignore[misc]
    """Two classes whose log odds are g(Xβ); see `pysiqr.idc_ls` with ``family="binomial"``.

    It uses the profile method. For more classes, wrap it in ``sklearn.multiclass.OneVsRestClassifier``.

    Parameters
    ----------
    $shared
    $terms
    max_iter : int, default 30
        The most passes over the data.
    """

    _function = idc_ls

    _: KW_ONLY
    max_iter: int = 30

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
        with self._restore_on_failure():
            X, y = self._validated(X, y, ensure_min_samples=2)
            check_classification_targets(y)
            self.classes_, codes = np.unique(y, return_inverse=True)
            if len(self.classes_) > 2:
                raise ValueError(
                    f"Only binary classification is supported. y has {len(self.classes_)} classes: "
                    "wrap this in sklearn.multiclass.OneVsRestClassifier."
                )
            if np.ptp(weighted_rows(X, codes, sample_weight, self.weight_type).y) == 0:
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
