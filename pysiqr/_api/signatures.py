"""Types of the public functions' arguments, so that editors offer the valid choices."""

from collections.abc import Sequence
from typing import Any, Literal, TypedDict

from pysiqr._numerics.arrays import Floats

Levels = Sequence[float] | Floats
SiqrMethod = Literal["auto", "r", "paper", "profile"]
LqrMethod = Literal["auto", "paper", "profile"]
NiwcqrMethod = Literal[LqrMethod, "piecewise"]
IdcMethod = Literal["profile", "paper", "average"]
SeMethod = Literal["bootstrap", "sandwich"]
SiqrSeMethod = Literal["auto", SeMethod]
LqrSeMethod = Literal[SeMethod, "residual_bootstrap"]
RqSeMethod = Literal[SeMethod, "nid", "iid", "ker"]
BandwidthRule = Literal["robust", "dpill", "residual"]
Copula = Literal["gaussian", "dvine"]
LevelWeights = Literal["optimal", "equal"]
NaAction = Literal["fail", "omit"]
WeightType = Literal["sampling", "frequency"]
Lags = int | Literal["auto"] | None
FamilyName = Literal["gaussian", "binomial", "poisson"]
IndexCount = int | Literal["auto"]


class SharedKeywords(TypedDict, total=False):
    """The keywords of every fitting function. Overloads unpack these in place of repeating them."""

    n_boot: int
    data: Any
    na_action: NaAction | None
    seed: int | None
    n_jobs: int | None
    progress: bool | None
    sample_weight: Any
    weight_type: WeightType
    cluster: Any
    strata: Any
    lags: Lags


class SiqrKeywords(SharedKeywords, total=False):
    """The keyword-only arguments of ``siqr``."""

    method: SiqrMethod
    se_method: SiqrSeMethod | None
    Z: Any
    n_indices: IndexCount
    monotone: bool
    share_direction: bool
    select: bool
    event: Any


class LqrIndexKeywords(SharedKeywords, total=False):
    """The keyword-only arguments of ``lqr_index``."""

    method: LqrMethod
    h: float | None
    se_method: LqrSeMethod | None
    bandwidth: BandwidthRule
    share_direction: bool | None


class RqKeywords(SharedKeywords, total=False):
    """The keyword-only arguments of ``rq``."""

    se_method: RqSeMethod | None
