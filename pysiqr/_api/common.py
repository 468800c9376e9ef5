"""The keywords that the fitting functions share, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pysiqr._inference.bootstrap import replicate_seeds
from pysiqr._inputs.arguments import check_choice, check_flag, check_jobs, check_replicates, check_seed
from pysiqr._inputs.extras import CLUSTER, EVENT, WEIGHT
from pysiqr._inputs.model_structure import check_terms
from pysiqr._inputs.sampling import Sampling
from pysiqr._numerics.response import RESPONSES, Response
from pysiqr._numerics.rstream import stream_for


@dataclass(frozen=True)
class Options:
    """How to get standard errors, and how to run."""

    se_method: str | None
    n_boot: int
    seed: int | None
    n_jobs: int
    progress: bool | None

    def seeds(self) -> list[int]:
        """Draw the replicates' seeds. Without a bootstrap, nothing is drawn."""
        wanted = "bootstrap" in (self.se_method or "")
        return replicate_seeds(stream_for(self.seed), self.n_boot) if wanted else []


def check_options(se_method: Any, n_boot: Any, seed: Any, n_jobs: Any, progress: Any, *more_se_methods: str) -> Options:
    """Check the keywords of `Options`."""
    return Options(
        check_choice(se_method, "se_method", (None, "bootstrap", "sandwich", *more_se_methods)),
        check_replicates(n_boot),
        check_seed(seed),
        check_jobs(n_jobs),
        None if progress is None else check_flag(progress, "progress"),
    )


@dataclass(frozen=True)
class Request:
    """What to read beside y and X, and which terms to fit. `n_indices` is None if it is to be chosen."""

    extras: dict[str, Any]
    sampling: Sampling
    Z: Any = None
    n_indices: int | None = 1
    monotone: bool = False
    select: bool = False
    response: Response = "identity"

    @classmethod
    def check(
        cls,
        sample_weight: Any,
        weight_type: Any,
        cluster: Any,
        lags: Any,
        Z: Any = None,
        n_indices: Any = 1,
        monotone: Any = False,
        select: Any = False,
        event: Any = None,
        family: Any = "gaussian",
    ) -> Request:
        """Check the keywords."""
        sampling = Sampling.check(sample_weight, weight_type, cluster, lags)
        count, monotone = check_terms(n_indices, monotone)
        if check_flag(select, "select") and count != 1:
            raise ValueError(
                "select=True chooses the columns of one index. Select first, then fit n_indices to fit.selected."
            )
        response = RESPONSES[check_choice(family, "family", tuple(RESPONSES))]
        extras = {WEIGHT: sample_weight, CLUSTER: cluster, EVENT: event}
        return cls(extras, sampling, Z, count, monotone, bool(select), response)

    def require_profile(self, method: str) -> None:
        """Raise if a published method is asked for what only the engine can do."""
        asked = {
            WEIGHT: self.sampling.weight_type is not None,
            "Z": self.Z is not None,
            "n_indices": self.n_indices != 1,
            "monotone": self.monotone,
            "select": self.select,
            EVENT: self.extras[EVENT] is not None,
            "family": self.response != "identity",
        }
        for name, given in asked.items():
            if given and method != "profile":
                raise ValueError(f'method="{method}" cannot honour {name}. Use method="profile".')


def missing_rule(na_action: Any, y: Any) -> Any:
    """Return `na_action`. By default a formula's incomplete rows are dropped, as in R, and those of arrays refused."""
    return ("omit" if isinstance(y, str) else "fail") if na_action is None else na_action


def refuse_many_rows(n: int, limit: int, method: str) -> None:
    """Raise if a method whose time grows as n² is given more than `limit` rows."""
    if n > limit:
        raise ValueError(
            f'method="{method}" takes time in proportion to n², and is limited to {limit:,} rows; got {n:,}. '
            'Use method="profile".'
        )
