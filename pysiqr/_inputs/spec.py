"""What a call of a fitting function asks for, and whether its method can do that."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

from pysiqr._engine.losses import Loss, Quantile
from pysiqr._engine.losses.censoring import Censored, Censoring
from pysiqr._engine.structure import MOST_INDICES
from pysiqr._inference.bootstrap import replicate_seeds
from pysiqr._inference.dependence import Clustered, Dependence, Independent, Serial, Stratified, TwoWay
from pysiqr._inference.estimate import Estimate
from pysiqr._inputs.arguments import (
    ColumnLimit,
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
from pysiqr._inputs.blocks import Source
from pysiqr._inputs.sampling import EVENT, WEIGHT, cluster_ways
from pysiqr._numerics.arrays import Ints
from pysiqr._numerics.rstream import stream_for

ON_PARTITIONS = "partitions"  # among what a method takes


@dataclass(kw_only=True, eq=False)
class Spec:
    """The arguments of a fitting `function`, under their names there. Those that it lacks keep these defaults.

    Making a Spec checks all that can be checked without the data, and leaves each value in one form.

    Attributes
    ----------
    methods, more_se_methods
        The function's values of `method`, and those of `se_method` beyond the ones that all functions have.
    loss
        What the function minimises, unless that is the check loss at each `tau`.
    """

    function: Callable[..., Any] | None = None
    methods: Mapping[str, Method] = field(default_factory=dict)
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
        if self.methods:
            self.method = check_choice(self.method, "method", tuple(self.methods))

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
        """Return the call with other values, in their checked form. Unlike `replace`, it checks nothing again."""
        spec = copy(self)
        vars(spec).update(options)
        return spec

    @property
    def is_clustered(self) -> bool:
        """Whether the rows get clusters. Within strata that have none, each row is one."""
        return self.cluster is not None or self.strata is not None

    @property
    def has_frequency_weights(self) -> bool:
        """Whether there are weights that count repeated rows."""
        return self.sample_weight is not None and self.weight_type == "frequency"

    def dependence(self, lags: int | None, sampled_ids: Ints | None) -> Dependence:
        """Say how the rows depend on each other, once the number of `lags` and any survey's clusters are known."""
        if lags:
            return Serial(lags)
        if sampled_ids is not None:
            return Stratified.of(sampled_ids, self.cluster is not None)
        return (Independent, Clustered, TwoWay)[len(cluster_ways(self.cluster))]()

    def first_used(self, *options: str) -> str | None:
        """Return the first of these options that the call uses, if any."""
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
        """Return the call that gives one level's fit. Levels that share a direction are one model, so it keeps all."""
        is_alone = self.several_taus and not self.shares_direction
        return self.changed(tau=tau if is_alone else self.tau, share_direction=self.shares_direction)

    def without_data(self) -> Spec:
        """Return the options that a pickled fit still needs."""
        return Spec(h=self.h, bandwidth=self.bandwidth, share_direction=self.share_direction, progress=self.progress)


@dataclass(frozen=True)
class Method:
    """A value of `method`. Its `fit` maps a checked source to an estimate for each loss.

    Attributes
    ----------
    takes
        None for a method that takes any rows and every option. A paper's algorithm, or R's, fits one index to at
        most `most_rows` rows in one place, and lists the options that it takes.
    function
        Stands in messages for a function whose methods are all published ones.
    fallback
        The method that runs where this one cannot, which makes it a function's ``"auto"``.
    always_has_errors
        Whether it has the sandwich even with ``se_method=None``.
    """

    fit: Callable[[Source, Spec], Sequence[Estimate]]
    columns: ColumnLimit = field(default_factory=ColumnLimit)
    takes: Collection[str] | None = None
    most_rows: float = math.inf
    function: str | None = None
    fallback: Method | None = None
    always_has_errors: bool = False

    def name(self, spec: Spec) -> str:
        """Name the method for a message."""
        return self.function or f'method="{spec.method}"'

    @property
    def needs_one_place(self) -> bool:
        """Whether it cannot work on partitions."""
        return self.takes is not None and ON_PARTITIONS not in self.takes

    def resolve(self, source: Source, spec: Spec) -> Method:
        """Return this method if it can fit this call, or else its fallback. Without one, raise."""
        obstacle = self._obstacle(source, spec)
        if self.fallback and (obstacle or source.coding.p > self.columns.most):
            return self.fallback.resolve(source, spec)
        if obstacle:
            raise ValueError(obstacle)
        return self

    def _obstacle(self, source: Source, spec: Spec) -> str | None:
        name, design = self.name(spec), source.design
        is_censored = design is not None and EVENT in design.extras
        no_censoring = 'This method cannot honour a censored response. Use siqr(method="profile").'
        if self.takes is None:
            if spec.share_direction and (spec.select or is_censored):
                return "share_direction cannot be combined with select or with a censored response. Leave it out."
            return no_censoring if is_censored and spec.loss is not None else None
        remedy = 'siqr(method="profile")' if self.function else 'method="profile"'
        if design is None and self.needs_one_place:
            return f"{name} needs all rows in one place."
        if spec.se_method == "sandwich" and "sandwich" not in self.takes:
            return f'se_method="sandwich" needs {remedy}. With {name}, use se_method="bootstrap".'
        options = (WEIGHT, "Z", "n_indices", "monotone", "select", EVENT, "family", "share_direction")
        if lacking := spec.first_used(*(option for option in options if option not in self.takes)):
            return f"{name} cannot honour {lacking}. Use {remedy}."
        structure = source.coding.structure
        if not (replace(structure, offsets=()) if "offset" in self.takes else structure).is_single_index:
            terms = "s()" if "offset" in self.takes else "s(), offset()"
            return f"This method fits one index and nothing beside it. For {terms} or other terms use {remedy}."
        # A linear regression has a coefficient for each lag, so it needs no smooth weights.
        if structure.signs or (structure.lags and "offset" not in self.takes):
            return f"{name} cannot give weights a sign, or make those of many lags smooth. Use {remedy}."
        if is_censored:
            return no_censoring
        if design and len(design.y) > self.most_rows:
            return (
                f"{name} takes time in proportion to n², and is limited to {self.most_rows:,} rows; got "
                f"{len(design.y):,}. Use {remedy}."
            )
        return None
