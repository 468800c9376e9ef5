"""What a call of a fitting function asks for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pysiqr._inference.bootstrap import replicate_seeds
from pysiqr._inputs import arguments
from pysiqr._inputs.arguments import check_choice, check_count, check_flag
from pysiqr._inputs.extras import EVENT, WEIGHT, group_extras
from pysiqr._inputs.model_structure import check_terms
from pysiqr._inputs.r_habits import refuse_paper_order
from pysiqr._inputs.sampling import Sampling
from pysiqr._numerics.response import RESPONSES, Response
from pysiqr._numerics.rstream import stream_for
from pysiqr._published.niwcqr import MAX_LEVELS


@dataclass(frozen=True, kw_only=True, eq=False)
class Spec:
    """The arguments of a fitting `function`, under their own names. Those that it lacks keep these defaults.

    Making a Spec checks all that can be checked without the data, and so does `dataclasses.replace`.
    `own_se_methods` are the function's values of `se_method` beyond those that all have.
    """

    function: Callable[..., Any] | None = None
    # The rows
    y: Any
    X: Any = None
    data: Any = None
    Z: Any = None
    event: Any = None
    na_action: str | None = None
    sample_weight: Any = None
    weight_type: str = "sampling"
    cluster: Any = None
    strata: Any = None
    lags: int | str | None = None
    # The loss
    tau: Any = 0.5
    K: int = 9
    weights: str = "optimal"
    family: str = "gaussian"
    # The terms
    n_indices: int | str = 1
    monotone: bool = False
    select: bool = False
    share_direction: bool | None = False
    # The algorithm
    method: str = "profile"
    beta_initial: Any = None
    h: float | None = None
    maxiter: int = 30
    tol: float = 0.0
    bandwidth: str = "robust"
    copula: str = "gaussian"
    check_link: bool = True
    n_blocks: int | None = None
    rounds: int | None = None
    # The standard errors
    se_method: str | None = "sandwich"
    own_se_methods: tuple[str, ...] = ()
    n_boot: int = 200
    seed: int | None = None
    # The run
    n_jobs: int = 1
    progress: bool | None = None

    def __post_init__(self) -> None:
        refuse_paper_order(self.beta_initial, self.h)
        for name, check in _CHECKS.items():
            object.__setattr__(self, name, check(getattr(self, name)))
        check_choice(self.se_method, "se_method", (*self.own_se_methods, None, "bootstrap", "sandwich"))
        if self.select and self.index_count != 1:
            raise ValueError(
                "select=True chooses the columns of one index. Select first, then fit n_indices to fit.selected."
            )
        if self.select and self.beta_initial is not None:
            raise ValueError("select=True finds its own columns, so it cannot honour beta_initial. Leave it out.")
        sampling = self.sampling
        alike = not (sampling.weight_type == "sampling" or sampling.clustered or sampling.lags)
        if self.se_method == "residual_bootstrap" and not alike:
            raise ValueError(
                'se_method="residual_bootstrap" takes all rows as alike and independent, so it cannot honour sampling '
                'weights, cluster or lags. Use se_method="bootstrap".'
            )

    @property
    def has_formula(self) -> bool:
        """Whether the model is a formula."""
        return isinstance(self.y, str)

    @property
    def missing_rows(self) -> str:
        """`na_action`. By default a formula's incomplete rows are dropped, as in R, and those of arrays refused."""
        return self.na_action or ("omit" if self.has_formula else "fail")

    @property
    def extras(self) -> dict[str, Any]:
        """What is to be read beside y and X."""
        return {WEIGHT: self.sample_weight, **group_extras(self.cluster, self.strata), EVENT: self.event}

    @property
    def sampling(self) -> Sampling:
        """How the rows were sampled."""
        return Sampling.check(self.sample_weight, self.weight_type, self.cluster, self.strata, self.lags)

    @property
    def several_taus(self) -> bool:
        """Whether `tau` is a list, even of one level."""
        return isinstance(self.tau, tuple)

    @property
    def taus(self) -> list[float]:
        """The quantile levels, in increasing order."""
        return list(self.tau) if self.several_taus else [self.tau]

    @property
    def shares_direction(self) -> bool:
        """`share_direction`, where None leaves it to whether there are several levels."""
        return self.several_taus if self.share_direction is None else self.share_direction

    @property
    def response(self) -> Response:
        """The scale on which the terms add up."""
        return RESPONSES[self.family]

    @property
    def index_count(self) -> int | None:
        """The number of indices, or None if it is to be chosen."""
        return check_terms(self.n_indices, self.monotone)[0]

    def seeds(self) -> list[int]:
        """Draw the replicates' seeds. Without a bootstrap, nothing is drawn."""
        wanted = "bootstrap" in (self.se_method or "")
        return replicate_seeds(stream_for(self.seed), self.n_boot) if wanted else []


def _check_tau(tau: Any) -> float | tuple[float, ...]:
    levels, several = arguments.check_taus(tau)
    return tuple(levels) if several else levels[0]


def _check_level_count(K: Any) -> int:
    if (count := check_count(K, "K")) > MAX_LEVELS:
        raise ValueError(f"K must be at most {MAX_LEVELS}; got {K}. More than about 9 levels gain next to nothing.")
    return count


def _check_level_weights(weights: Any) -> str:
    if np.ndim(weights):
        raise TypeError("weights must be one of 'optimal', 'equal', for the K levels. Row weights are sample_weight=.")
    return check_choice(weights, "weights", ("optimal", "equal"))


def _unless_none(check: Callable[..., Any], *details: Any) -> Callable[[Any], Any]:
    return lambda value: None if value is None else check(value, *details)


# Each returns its argument in the one form that the rest of the package takes.
_CHECKS: dict[str, Callable[[Any], Any]] = {
    "na_action": _unless_none(check_choice, "na_action", ("fail", "omit")),
    "tau": _check_tau,
    "K": _check_level_count,
    "weights": _check_level_weights,
    "family": partial(check_choice, name="family", valid=tuple(RESPONSES)),
    "n_indices": lambda value: check_terms(value, False)[0] or "auto",
    "monotone": partial(check_flag, name="monotone"),
    "select": partial(check_flag, name="select"),
    "share_direction": _unless_none(check_flag, "share_direction"),
    "h": arguments.check_bandwidth,
    "maxiter": partial(check_count, name="maxiter"),
    "tol": partial(arguments.check_number, name="tol", allow_zero=True),
    "bandwidth": partial(check_choice, name="bandwidth", valid=("robust", "dpill", "residual")),
    "copula": partial(check_choice, name="copula", valid=("gaussian", "dvine")),
    "check_link": partial(check_flag, name="check_link"),
    "n_blocks": _unless_none(check_count, "n_blocks"),
    "rounds": _unless_none(check_count, "rounds"),
    "n_boot": arguments.check_replicates,
    "seed": arguments.check_seed,
    "n_jobs": arguments.check_jobs,
    "progress": _unless_none(check_flag, "progress"),
}
