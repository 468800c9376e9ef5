"""The four regressors. Each only declares its parameters."""

from typing import Any

from pysiqr._api.idc_ls import idc_ls
from pysiqr._api.lqr_index import lqr_index
from pysiqr._api.niwcqr import niwcqr
from pysiqr._api.signatures import (
    BandwidthRule,
    Copula,
    FamilyName,
    IdcMethod,
    IndexCount,
    LqrMethod,
    LqrSeMethod,
    NiwcqrMethod,
    SeMethod,
    SiqrMethod,
)
from pysiqr._api.siqr import siqr
from pysiqr.sklearn._base import Columns, Regressor, RegressorWeightType, Seed


class SIQRRegressor(Regressor):
    """Single-index quantile regression; see `pysiqr.siqr`.

    Parameters
    ----------
    quantile : float, default 0.5
        The level τ.
    method : {"profile", "auto", "r", "paper"}
        The algorithm.
    h : float, optional
        The bandwidth.
    max_iter : int, default 30
        The most iterations.
    se_method : {None, "sandwich", "bootstrap"}
        How ``result_`` gets standard errors.
    random_state : int or RandomState, optional
        The bootstrap's seed.
    weight_type : {"auto", "sampling", "frequency"}
        What `sample_weight` means. By default whole numbers count repeated rows, and others are sampling weights.
    n_indices : int or "auto", default 1
        With ``method="profile"``, the number of indices.
    monotone : bool, default False
        With ``method="profile"``, a link may only rise or only fall.
    linear : list of str or int, optional
        With ``method="profile"``, the columns that enter linearly beside the index, by name or position.
    select : bool, default False
        With ``method="profile"``, choose the index's columns; the others get exactly 0 in ``coef_``.
    n_jobs : int, optional
        Number of threads; −1 is every core, and −2 all but one.

    Examples
    --------
    >>> from pysiqr.datasets import simulate
    >>> from pysiqr.sklearn import SIQRRegressor
    >>> sample = simulate("sine_bump", 400)
    >>> SIQRRegressor(quantile=0.9).fit(sample.X, sample.y).coef_.round(1)
    array([0.6, 0.6, 0.6])
    """

    _function = siqr

    def __init__(
        self,
        quantile: float = 0.5,
        method: SiqrMethod = "profile",
        *,
        h: float | None = None,
        max_iter: int = 30,
        se_method: SeMethod | None = None,
        random_state: Seed = None,
        weight_type: RegressorWeightType = "auto",
        n_indices: IndexCount = 1,
        monotone: bool = False,
        linear: Columns = None,
        select: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.quantile, self.method, self.h, self.max_iter = quantile, method, h, max_iter
        self.se_method, self.random_state, self.weight_type, self.n_jobs = se_method, random_state, weight_type, n_jobs
        self.n_indices, self.monotone, self.linear, self.select = n_indices, monotone, linear, select


class LQRIndexRegressor(Regressor):
    """The two-step quantile estimator; see `pysiqr.lqr_index`.

    Parameters
    ----------
    quantile : float, default 0.5
        The level τ.
    method : {"auto", "paper", "profile"}
        Where the direction comes from.
    h : float, optional
        The bandwidth.
    bandwidth : {"robust", "dpill", "residual"}
        The rule for choosing `h`.
    se_method : {None, "sandwich", "bootstrap", "residual_bootstrap"}
        How ``result_`` gets standard errors.
    random_state : int or RandomState, optional
        The bootstrap's seed.
    weight_type : {"auto", "sampling", "frequency"}
        What `sample_weight` means. By default whole numbers count repeated rows, and others are sampling weights.
    n_jobs : int, optional
        Number of threads; −1 is every core, and −2 all but one.
    """

    _function, _always_takes_weights = lqr_index, True

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        method: LqrMethod = "auto",
        h: float | None = None,
        bandwidth: BandwidthRule = "robust",
        se_method: LqrSeMethod | None = None,
        random_state: Seed = None,
        weight_type: RegressorWeightType = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.quantile, self.method, self.h, self.bandwidth = quantile, method, h, bandwidth
        self.se_method, self.random_state, self.weight_type, self.n_jobs = se_method, random_state, weight_type, n_jobs


class IDCRegressor(Regressor):
    """Single-index least squares; see `pysiqr.idc_ls`.

    Parameters
    ----------
    n_blocks : int, optional
        Number of blocks.
    method : {"profile", "paper", "average"}
        The algorithm.
    h : float, optional
        The bandwidth.
    max_iter : int, default 30
        The most passes over the data.
    n_jobs : int, optional
        Number of threads; −1 is every core, and −2 all but one.
    weight_type : {"auto", "sampling", "frequency"}
        What `sample_weight` means. By default whole numbers count repeated rows, and others are sampling weights.
    n_indices : int or "auto", default 1
        With ``method="profile"``, the number of indices.
    monotone : bool, default False
        With ``method="profile"``, a link may only rise or only fall.
    linear : list of str or int, optional
        With ``method="profile"``, the columns that enter linearly beside the index, by name or position.
    select : bool, default False
        With ``method="profile"``, choose the index's columns; the others get exactly 0 in ``coef_``.
    family : {"gaussian", "binomial", "poisson"}
        With ``method="profile"``, fit a share on the scale of log odds, or a count on that of logarithms.
    """

    _function = idc_ls

    def __init__(
        self,
        n_blocks: int | None = None,
        method: IdcMethod = "profile",
        *,
        h: float | None = None,
        max_iter: int = 30,
        n_jobs: int | None = None,
        weight_type: RegressorWeightType = "auto",
        n_indices: IndexCount = 1,
        monotone: bool = False,
        linear: Columns = None,
        select: bool = False,
        family: FamilyName = "gaussian",
    ) -> None:
        self.n_blocks, self.method, self.h, self.max_iter, self.n_jobs = n_blocks, method, h, max_iter, n_jobs
        self.weight_type, self.family = weight_type, family
        self.n_indices, self.monotone, self.linear, self.select = n_indices, monotone, linear, select

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags


class NIWCQRRegressor(Regressor):
    """Weighted composite quantile regression; see `pysiqr.niwcqr`.

    Parameters
    ----------
    K : int, default 9
        Number of quantile levels.
    method : {"auto", "paper", "piecewise", "profile"}
        The algorithm.
    copula : {"gaussian", "dvine"}
        The first stage of ``method="paper"``.
    h : float, optional
        The bandwidth.
    check_link : bool, default True
        Warn if the copula stage does not fit.
    se_method : {None, "sandwich", "bootstrap"}
        How ``result_`` gets standard errors.
    random_state : int or RandomState, optional
        The bootstrap's seed.
    weight_type : {"auto", "sampling", "frequency"}
        What `sample_weight` means. By default whole numbers count repeated rows, and others are sampling weights.
    n_indices : int or "auto", default 1
        With ``method="profile"``, the number of indices.
    monotone : bool, default False
        With ``method="profile"``, a link may only rise or only fall.
    linear : list of str or int, optional
        With ``method="profile"``, the columns that enter linearly beside the index, by name or position.
    select : bool, default False
        With ``method="profile"``, choose the index's columns; the others get exactly 0 in ``coef_``.
    n_jobs : int, optional
        Number of threads; −1 is every core, and −2 all but one.
    """

    _function = niwcqr

    def __init__(
        self,
        K: int = 9,
        method: NiwcqrMethod = "auto",
        *,
        copula: Copula = "gaussian",
        h: float | None = None,
        check_link: bool = True,
        se_method: SeMethod | None = None,
        random_state: Seed = None,
        weight_type: RegressorWeightType = "auto",
        n_indices: IndexCount = 1,
        monotone: bool = False,
        linear: Columns = None,
        select: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.K, self.method, self.copula, self.h, self.check_link = K, method, copula, h, check_link
        self.se_method, self.random_state, self.weight_type, self.n_jobs = se_method, random_state, weight_type, n_jobs
        self.n_indices, self.monotone, self.linear, self.select = n_indices, monotone, linear, select
