"""The arguments of a fitting function, checked once."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

from pysiqr._engine.losses import Loss, Quantile
from pysiqr._engine.losses.censoring import Censored, Censoring
from pysiqr._engine.structure import MOST_INDICES
from pysiqr._inference.bootstrap import replicate_seeds
from pysiqr._inference.dependence import Clustered, Dependence, Independent, Serial, Stratified, TwoWay
from pysiqr._inputs.arguments import (
    check_choice,
    check_count,
    check_flag,
    check_jobs,
    check_number,
    check_replicates,
    check_seed,
    check_taus,
    refuse_paper_order,
)
from pysiqr._inputs.sampling import EVENT, WEIGHT, cluster_ways, group_extras
from pysiqr._inputs.tables import is_dask
from pysiqr._numerics.arrays import Ints
from pysiqr._numerics.response import RESPONSES, Response
from pysiqr._numerics.rstream import stream_for


@dataclass(kw_only=True, eq=False)
class Spec:
    """The arguments of a fitting `function`, under their names there. Those that it lacks keep these defaults.

    Making a Spec checks all that can be checked without the data, and normalises each value.

    Attributes
    ----------
    more_se_methods
        The function's values of `se_method`, beyond those that all functions have.
    loss
        What the function minimises, unless that is the check loss at each `tau`.
    """

    function: Callable[..., Any] | None = None
    more_se_methods: tuple[str, ...] = ()
    loss: Loss | None = None
    # The rows
    y: Any = None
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
    n_boot: int = 200
    seed: int | None = None
    # The run
    n_jobs: Any = 1
    progress: bool | None = None

    def __post_init__(self) -> None:
        refuse_paper_order(self.beta_initial, self.h)
        if self.na_action is not None:
            check_choice(self.na_action, "na_action", ("fail", "omit"))
        levels, several = check_taus(self.tau)
        self.tau = tuple(levels) if several else levels[0]
        if not (isinstance(self.n_indices, str) and self.n_indices == "auto"):
            self.n_indices = check_count(self.n_indices, 'n_indices (or "auto")', 0)
            if self.n_indices > MOST_INDICES:
                raise ValueError(f"n_indices must be at most {MOST_INDICES}; got {self.n_indices}.")
        self.monotone, self.select = check_flag(self.monotone, "monotone"), check_flag(self.select, "select")
        if self.share_direction is not None:
            self.share_direction = check_flag(self.share_direction, "share_direction")
        self.h = None if self.h is None else check_number(self.h, "h")
        self.maxiter, self.tol = check_count(self.maxiter, "maxiter"), check_number(self.tol, "tol", allow_zero=True)
        self.bandwidth = check_choice(self.bandwidth, "bandwidth", ("robust", "dpill", "residual"))
        self.copula = check_choice(self.copula, "copula", ("gaussian", "dvine"))
        self.check_link = check_flag(self.check_link, "check_link")
        self.n_blocks = None if self.n_blocks is None else check_count(self.n_blocks, "n_blocks")
        self.rounds = None if self.rounds is None else check_count(self.rounds, "rounds")
        self.n_boot, self.seed = check_replicates(self.n_boot), check_seed(self.seed)
        self.n_jobs = check_jobs(self.n_jobs)
        self.progress = None if self.progress is None else check_flag(self.progress, "progress")
        check_choice(self.se_method, "se_method", (*self.more_se_methods, None, "bootstrap", "sandwich"))
        if self.select and self.n_indices != 1:
            raise ValueError(
                "select=True chooses the columns of one index. Select first, then fit n_indices to fit.selected."
            )
        if self.select and self.beta_initial is not None:
            raise ValueError("select=True finds its own columns, so it cannot honour beta_initial. Leave it out.")
        self._check_sampling()
        if self.has_formula and self.Z is not None:
            raise TypeError(
                'Z goes with arrays. In a formula, write linear terms beside the index: "y ~ index(a + b) + z".'
            )

    def _check_sampling(self) -> None:
        self.weight_type = check_choice(self.weight_type, "weight_type", ("sampling", "frequency"))
        if self.lags is not None and not (isinstance(self.lags, str) and self.lags == "auto"):
            self.lags = check_count(self.lags, 'lags (or "auto")', 0)
        if self.lags is not None and self.cluster is not None:
            raise ValueError(
                "cluster and lags cannot be combined. For a panel, cluster alone allows any dependence over time "
                "within a unit; for one series, use lags alone."
            )
        ways = len(cluster_ways(self.cluster))
        if self.lags is not None and self.has_frequency_weights:
            raise ValueError('Repeated rows have no order in time, so lags cannot go with weight_type="frequency".')
        if self.strata is not None and (self.lags is not None or ways == 2):
            raise ValueError("strata go with a survey's clusters, so not with lags or two-way clusters. Leave one out.")
        if self.strata is not None and self.has_frequency_weights:
            raise ValueError('strata describe a sample, whose weights need weight_type="sampling".')
        is_iid = (self.sample_weight is None or self.has_frequency_weights) and not (self.is_clustered or self.lags)
        if self.se_method == "residual_bootstrap" and not is_iid:
            raise ValueError(
                'se_method="residual_bootstrap" takes all rows as alike and independent, so it cannot honour sampling '
                'weights, cluster or lags. Use se_method="bootstrap".'
            )

    def changed(self, **options: Any) -> Spec:
        """Return a copy with other values, which must be normalised already: unlike `replace`, it checks nothing."""
        spec = copy(self)
        vars(spec).update(options)
        return spec

    @property
    def covariates(self) -> Any:
        """X, or for a formula its data frame, from whichever argument holds it."""
        if self.has_formula:
            if (self.X is None) == (self.data is None):
                raise TypeError("A formula needs one data frame: pass it as the second argument, or as data=.")
            return self.data if self.X is None else self.X
        if self.data is not None:
            raise TypeError('data= goes with a formula, such as "y ~ x1 + x2". Otherwise pass y and X.')
        if self.X is None:
            raise TypeError("X is missing. Pass y and X, or a formula and a data frame.")
        return self.X

    @property
    def extras(self) -> dict[str, Any]:
        """The weights, clusters, strata and events that were given. Each is a column's name, or one value a row."""
        extras = {WEIGHT: self.sample_weight, **group_extras(self.cluster, self.strata), EVENT: self.event}
        return {key: value for key, value in extras.items() if value is not None}

    @property
    def is_on_dask(self) -> bool:
        """Whether the rows are Dask collections."""
        return is_dask(self.covariates) or is_dask(self.y)

    @property
    def omit(self) -> bool:
        """Whether incomplete rows are dropped. By default a formula drops them, as in R, and arrays refuse them."""
        return self.has_formula if self.na_action is None else self.na_action == "omit"

    @property
    def response(self) -> Response:
        """The family's link function: the identity, the logit or the logarithm."""
        return RESPONSES[self.family]

    @property
    def is_clustered(self) -> bool:
        """Whether the rows get clusters. Within strata that have none, each row is one."""
        return self.cluster is not None or self.strata is not None

    @property
    def has_frequency_weights(self) -> bool:
        """Whether there are weights that count repeated rows."""
        return self.sample_weight is not None and self.weight_type == "frequency"

    def dependence(self, lags: int | None, sampled_ids: Ints | None) -> Dependence:
        """Return how the rows depend on each other, given the number of `lags` and any survey's clusters."""
        if lags:
            return Serial(lags)
        if sampled_ids is not None:
            return Stratified.of(sampled_ids, self.cluster is not None)
        return (Independent, Clustered, TwoWay)[len(cluster_ways(self.cluster))]()

    def first_used(self, *options: str) -> str | None:
        """Return the first of these options that the call uses, if any, for a message that refuses it."""
        used = {
            'se_method="bootstrap"': self.se_method == "bootstrap",
            "strata without cluster": self.strata is not None and self.cluster is None,
            "n_indices": self.n_indices != 1,
            "family": self.family != "gaussian",
            **{name: getattr(self, name) is not None for name in (WEIGHT, "Z", EVENT, "lags")},
            **{name: getattr(self, name) for name in ("monotone", "select", "share_direction")},
        }
        return next((option for option in options if used[option]), None)

    @property
    def has_formula(self) -> bool:
        """Whether the model is a formula."""
        return isinstance(self.y, str)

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

    def losses(self, censoring: Censoring | None = None) -> list[Loss]:
        """Return the loss of each fit."""
        if self.loss is not None:
            return [self.loss]
        return [Censored.at(tau, censoring) if censoring else Quantile.at(tau) for tau in self.taus]

    def draw_seeds(self) -> list[int]:
        """Draw the replicates' seeds. Without a bootstrap, nothing is drawn."""
        return replicate_seeds(stream_for(self.seed), self.n_boot) if "bootstrap" in (self.se_method or "") else []

    def for_level(self, tau: float | None) -> Spec:
        """Return the call that refits one level of τ. If the levels share a direction, it keeps them all."""
        is_alone = self.several_taus and not self.shares_direction
        return self.changed(tau=tau if is_alone else self.tau, share_direction=self.shares_direction)

    def without_data(self) -> Spec:
        """Return the options that a pickled fit still needs."""
        return Spec(h=self.h, bandwidth=self.bandwidth, share_direction=self.share_direction, progress=self.progress)
