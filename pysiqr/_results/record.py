"""The data behind a result such as `SingleIndexFit`. Predictions, effects, summaries, plots and files read it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pysiqr._engine.losses import Composite, SquaredError
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.model import Model
from pysiqr._engine.rows import WhitenedRows, fewest_clusters
from pysiqr._engine.structure import Structure
from pysiqr._inference.bootstrap import Bootstrap
from pysiqr._inference.centiles import SurvivalCurves
from pysiqr._inference.dependence import Dependence, Independent
from pysiqr._inference.distribution.base import ResponseModel
from pysiqr._inference.effects.dictionary import MOST_LEVELS
from pysiqr._inference.estimate import Estimate, ParameterCovariance
from pysiqr._inputs.arguments import MAX_LEVELS
from pysiqr._inputs.blocks import ArrayBlocks, Source
from pysiqr._inputs.checks import read_source
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.column_map import ColumnMap
from pysiqr._inputs.dask.blocks import DaskBlocks
from pysiqr._inputs.design import Design
from pysiqr._inputs.estimability import Aliases
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import announce
from pysiqr._inputs.sampling import cluster_names
from pysiqr._inputs.spec import Spec
from pysiqr._numerics.arrays import Floats, spread_positions
from pysiqr._numerics.matrices import project
from pysiqr._numerics.moments import Moments
from pysiqr._published.copies import resolve_copies
from pysiqr._published.epanechnikov import HALF_WIDTH_IN_SDS
from pysiqr._published.rq import subtract_offsets
from pysiqr._published.two_step import Band
from pysiqr._results.effects.corrected import Corrected
from pysiqr._results.effects.overall import Effects
from pysiqr._results.row_values import PlottedRows, transformed_covariate
from pysiqr.exceptions import NotAvailableError, Warnings

ABSORBED = (
    "A fit that absorbs the fixed effects of many levels has no {what}, since it keeps no errors of those levels. For "
    f"up to {MAX_LEVELS:,} levels, write + factor(unit) beside index() instead."
)
NO_ROWS = "This needs the training rows, and a loaded fit holds none. Pass rows to predict, or fit the model again."
_PLOTTED_ROWS = 2000  # of Dask data
_LOSS_NAMES: dict[type, str] = {SquaredError: "Squared error", Deviance: "Mean deviance", Composite: "Composite loss"}


@dataclass(frozen=True)
class GoodnessOfFit:
    """Statistics of the residuals of all rows.

    Attributes
    ----------
    mean_error
        ``MSAE``, ``MSE`` or ``MAE``.
    log_likelihood
        NaN if a file did not keep it.
    count
        The number of observations, which is the sum of any frequency weights.
    """

    mean_error: float
    log_likelihood: float
    count: float


@dataclass(kw_only=True, eq=False)
class Fit:
    """A call, the columns that its model has, the model with its covariance, and the rows.

    Fits in memory, on Dask and from a file differ only in which rows they have. Whatever is computed from the rows is
    cached in the last group of fields when it is first needed, and a file holds it in place of the rows.

    Attributes
    ----------
    coding, structure
        How the user's variables become the model's columns, and which term each of those belongs to.
    index_covariances
        For each link, the covariances of the columns with its index, up to a factor.
    n_perfect_fit
        The rows that were dropped because their fixed effects fit them exactly.
    rows_copy, design_copy, sample_copy
        What `rows`, `design` and `sample` return. Where one is None, its property raises an error that says why.
    fitted_copy
        The fitted values, if the first index alone does not give them.
    source
        All rows if there is no copy of them: on Dask, or in the caller's own array.
    checksum
        Of the rows as they were read, to tell whether the caller has changed them since.
    estimate_all
        The function from checked rows and a call to its estimates, which cross-validation calls on each fold.
    pending_warnings
        Warnings about standard errors that were computed for a pickle. They are raised when the errors are first used.
    interval_source
        A fit of the same rows and terms whose intervals serve this one, since they do not depend on τ.
    losses
        The mean loss of the fit, and of the linear regression.
    response_model
        The distribution of a new response, or the reason why there is none.
    survival
        What a censored response has in its place, for centiles.
    paper_bands
        ``lqr_index``'s prediction intervals, by their level and whether they are calibrated.
    saved_intervals
        Maps X and a level to the ends of prediction intervals, for a file that has those but no distribution.
    plotted
        What a pickle of a fit on Dask keeps for its plots.
    """

    # The call
    function: str
    spec: Spec = field(default_factory=Spec)
    tau: float | None = None
    se_method: str | None
    # The columns and the model
    coding: Coding
    structure: Structure
    estimate: Estimate
    index_covariances: Floats
    # Facts about the rows
    n_obs: int
    n_omitted: int
    n_perfect_fit: int = 0
    weight_type: str | None
    n_clusters: int | None
    cluster_names: tuple[str, ...]
    lags: int | None
    # The rows, which a loaded fit lacks
    is_loaded: bool = False
    rows_copy: Design | None = None
    fitted_copy: Floats | None = None
    design_copy: Design | None = None
    sample_copy: Design | None = None
    source: Source | None = None
    moments: Moments | None = None
    aliases: Aliases | None = None
    dependence: Dependence = field(default_factory=Independent)
    bootstrap: Bootstrap | None = None
    checksum: int = 0
    estimate_all: Callable[[Source, Spec], list[tuple[Source, Estimate]]] | None = None
    # Cached results
    pending_warnings: Warnings = ()
    interval_source: Fit | None = None
    effects: Effects | None = None
    brief_effects: Effects | None = None  # without those of a large factor's levels
    correction: Corrected | None = None
    losses: tuple[float, float] | None = None
    goodness_of_fit: GoodnessOfFit | None = None
    response_model: ResponseModel | str | None = None
    survival: SurvivalCurves | None = None
    paper_bands: dict[tuple[float, bool], Band] = field(default_factory=dict)
    saved_intervals: Callable[[Floats, float], tuple[Floats, Floats]] | None = None
    plotted: PlottedRows | None = None

    @classmethod
    def of(
        cls, spec: Spec, tau: float | None, source: Source, estimate: Estimate, se_method: str | None, keeps_X: bool
    ) -> Fit:
        """Make the record of an estimate and its rows. Of many rows, X is copied only if the function `keeps_X`."""
        assert spec.function is not None
        if se_method == "auto":
            se_method = "sandwich" if estimate.pending_errors or estimate.joint else None
        n_clusters = estimate.joint.n_clusters if estimate.joint else None
        if source.design and source.design.cluster_ids is not None and spec.cluster is not None:
            n_clusters = fewest_clusters(source.design.cluster_ids)
        weight_type = "frequency" if spec.has_frequency_weights else "sampling"
        fit = cls(
            function=spec.function.__name__,
            spec=spec,
            tau=tau,
            se_method=se_method,
            coding=source.coding,
            structure=source.structure,
            estimate=estimate,
            index_covariances=np.array([source.moments.scatter[:-1, :-1] @ term.beta for term in estimate.model.terms]),
            n_obs=source.moments.rows,
            n_omitted=source.n_omitted,
            n_perfect_fit=source.n_perfect_fit,
            weight_type=None if source.sample.weights is None else weight_type,
            n_clusters=n_clusters,
            cluster_names=cluster_names(spec.cluster),
            lags=source.lags,
            sample_copy=source.sample,
            moments=source.moments,
            aliases=source.aliases,
            dependence=source.dependence,
            bootstrap=source.bootstrap if se_method == "bootstrap" else None,
        )
        if isinstance(source, ArrayBlocks):
            fit._copy_rows(source, keeps_X and not (source.passes_are_slow and estimate.method == "profile"))
        else:
            fit.source = source
        return fit

    def _copy_rows(self, source: ArrayBlocks, copies_X: bool) -> None:
        design, estimate = source.design, self.estimate
        blocks = ArrayBlocks(design, 1, source.n_jobs)
        along = design.along(blocks.per_row(lambda X: project(X, estimate.beta)))
        self.rows_copy = Design(**vars(along), coding=self.coding, labels=design.labels)
        self.fitted_copy = None if estimate.model.is_link_alone else blocks.per_row(estimate.model.at)
        if copies_X or source.is_small:
            self.design_copy = source.copied_design
        else:
            self.source = source.with_design(
                replace(design, table=None if design.table is None else design.table.copy())
            )
            self.source.checksum = source.checksum

    def __getstate__(self) -> dict[str, Any]:
        self.pending_warnings = self.compute_pending_errors()  # the errors are far smaller than their inputs
        state = vars(self) | {
            "spec": self.spec.without_data(),
            "estimate_all": None,
            "source": None,
            "correction": None,
        }
        state.pop("on_sample", None)
        return state | {"sample_copy": None} if self.is_lazy else state

    @property
    def model(self) -> Model:
        """The fitted terms, in the user's units."""
        return self.estimate.model

    @property
    def loss_name(self) -> str:
        """What the loss is called in tables."""
        return _LOSS_NAMES.get(type(self.estimate.loss), "Loss") if self.tau is None else "Check loss"

    def gaussian_bandwidth(self, h: float) -> float:
        """Return `h` as a Gaussian kernel's standard deviation. ``idc_ls``'s published methods take a half-width."""
        return h / HALF_WIDTH_IN_SDS if self.function == "idc_ls" and self.estimate.method != "profile" else h

    # Standard errors

    @property
    def has_errors(self) -> bool:
        """Whether the fit has standard errors, computed already or pending."""
        return self.estimate.joint is not None or self.estimate.pending_errors is not None

    def compute_pending_errors(self) -> Warnings:
        """Compute any pending standard errors, and return the warnings about them that are still to be raised."""
        if (pending := self.estimate.pending_errors) is None:
            warnings, self.pending_warnings = self.pending_warnings, ()
            return warnings
        known = len(self.estimate.warnings)
        self.estimate = self.estimate.with_errors(*pending())
        return self.estimate.warnings[known:]

    @property
    def any_joint(self) -> ParameterCovariance | None:
        """The joint covariance of the model's parameters, computed at first use; None without standard errors."""
        announce(self.compute_pending_errors())
        return self.estimate.joint

    @property
    def joint(self) -> ParameterCovariance:
        """`any_joint`, for what needs standard errors: it raises if there are none."""
        if (joint := self.any_joint) is None:
            other = "" if self.function == "siqr" and self.estimate.method != "profile" else ' or "sandwich"'
            raise NotAvailableError(f'This fit has no standard errors. Fit again with se_method="bootstrap"{other}.')
        return joint

    # The rows

    @property
    def is_lazy(self) -> bool:
        """Whether the rows are on Dask, or were before the fit was pickled."""
        return self.rows_copy is None and not self.is_loaded

    @property
    def on_dask(self) -> DaskBlocks | None:
        """The rows, if they are on Dask."""
        return self.source if isinstance(self.source, DaskBlocks) else None

    @property
    def rows(self) -> Design:
        """The rows in memory, with the first index as their one column."""
        if self.rows_copy is None:
            raise NotAvailableError(
                NO_ROWS
                if self.is_loaded
                else "This needs the rows in memory, and a fit on Dask data holds none. Pass rows as X_new where that "
                "is possible, or fit a sample in memory."
            )
        return self.rows_copy

    @property
    def sample(self) -> Design:
        """A copy of all rows or, if they are very many, of a subsample."""
        if self.sample_copy is None:
            pickled = "This needs some of the rows, and a pickled fit of Dask data holds none. Fit again."
            raise NotAvailableError(NO_ROWS if self.is_loaded else pickled)
        return self.sample_copy

    @cached_property
    def on_sample(self) -> Fit:
        """The fit with its sample in place of all rows."""
        return replace(self, source=None, correction=None)

    @property
    def all_rows(self) -> Source | None:
        """All rows, for a pass over them; None if the `sample` has them all."""
        if self.design_copy is not None and len(self.design_copy) > len(self.sample):
            return ArrayBlocks(self.design_copy, 1, self.spec.n_jobs)
        return None if self.source is None else _unchanged(self.source, self.source.checksum)

    def read_again(self) -> Source:
        """Return the call's rows as they were first read, with all their columns."""
        return _unchanged(read_source(self.spec)[0], self.checksum)

    @property
    def design(self) -> Design:
        """A copy of all rows, with all their columns."""
        if self.design_copy is None:
            _ = self.rows  # raises if there are no rows at all
            raise NotAvailableError(
                "This needs X, but idc_ls keeps no copy of X, and nor does a fit of a large memory map. Use your own "
                "X, or fit.index. For anova, read X into memory with np.array(X), and fit again."
            )
        return self.design_copy

    @property
    def index(self) -> Floats:
        """The first index of the rows in memory."""
        return self.rows.X[:, 0]

    @cached_property
    def fitted(self) -> Floats:
        """The fitted values of the rows in memory."""
        return self.estimate.link.value(self.index) if self.fitted_copy is None else self.fitted_copy

    def rows_for_influences(self) -> WhitenedRows:
        """Return all rows in the form on which the standard errors' influence functions are defined."""
        block = self.design.dense_rows()
        rows = subtract_offsets(block, self.structure) if self.function == "rq" else WhitenedRows.of(block)
        return resolve_copies(rows, bool(self.lags)) if self.function in ("rq", "lqr_index") else rows

    def plotted_rows(self) -> PlottedRows:
        """Return the rows to draw: all of those in memory, or some of those on Dask."""
        if self.plotted is not None:
            return self.plotted
        if self.is_lazy:
            return PlottedRows.of(self.model, self.sample.take(spread_positions(len(self.sample.y), _PLOTTED_ROWS)))
        rows, model = self.rows, self.model
        is_plain = len(model.terms) == 1 and (model.is_link_alone or model.response == "identity")
        if is_plain and model.follow_up is None and transformed_covariate(model, self.coding) is None:
            return PlottedRows([self.index], rows.y, self.fitted, rows.weights, rows.frequency)
        return PlottedRows.of(model, self.design_copy or self.sample)  # the index alone is not enough

    # The columns, as the user knows them

    @property
    def columns(self) -> ColumnMap:
        """Which of the user's columns the model has."""
        return self.coding.column_map

    @property
    def selection(self) -> ColumnMap:
        """`columns`, for what needs a selection: it raises unless the fit had ``select=True``."""
        if not self.columns.has_selection:
            raise NotAvailableError('No columns were selected for this fit. Fit with method="profile" and select=True.')
        return self.columns

    @property
    def beta_columns(self) -> slice:
        """The columns of X that `beta` has coefficients for, which come first."""
        return slice(len(self.structure.index_columns))

    def pad_like_beta(self, values: Floats) -> Floats:
        """Return a vector or a covariance in the layout of `beta`, with zeros for the columns that were left out."""
        if self.columns.has_selection:
            return self.columns.all_values("index", self.columns.for_candidates(values))
        return self.columns.all_values("index", values[(self.beta_columns,) * values.ndim])

    @property
    def beta(self) -> Floats:
        """The first direction, with zeros for the columns that were left out."""
        return self.pad_like_beta(self.estimate.beta)

    @property
    def beta_names(self) -> list[Any] | None:
        """The names of `beta`."""
        names = self.coding.index_names
        return self.columns.all_names("index", self.columns.candidate_names if self.columns.has_selection else names)

    def names_of(self, columns: Any) -> list[Any] | None:
        """Name some columns of X, given as a slice or by position."""
        names = self.coding.names
        return None if names is None else [names[k] for k in np.arange(len(names))[columns]]

    def label(self, name: Any) -> str:
        """Name a variable for a table or a plot."""
        return self.coding.label(name)

    def candidate_label(self, name: Any) -> str:
        """Name a term or column that a selection could choose, whether or not it did."""
        return str(name) if self.beta_names is not None else f"x{name + 1}"

    @cached_property
    def fixed_names(self) -> list[str]:
        """The names of the dummies of fixed effects, which no table lists."""
        if (formula := self.coding.formula) is None:
            return []
        return [dummy for name in formula.fixed_effects for dummy in formula.fixed_variable(name).names]

    def without_large_factors(self, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
        """Return a table without the rows of factors with very many levels, and how many rows each factor lost."""
        formula, counts = self.coding.formula, {}
        if formula is None:
            return table, {}
        names = formula.names
        large = {k: v for k, v in enumerate(formula.variables) if len(v.levels or ()) > MOST_LEVELS}
        members = {variable.label: variable.names for variable in large.values()}
        for term, group in zip(formula.terms, formula.groups, strict=True):
            if large.keys() & set(term.variables):
                members.setdefault(term.label, [names[k] for k in group])
        for label, rows in members.items():
            if (hidden := table.index.astype(object).isin(rows)).any():  # ten times as quick as Arrow's strings
                table, counts[label] = table[~hidden], int(hidden.sum())
        return table, counts


def _unchanged(source: Source, checksum: int) -> Source:
    """Return the source, or raise if the caller has changed its data since the fit."""
    if source.current_checksum() != checksum:
        raise ValueError(
            "The data have been changed since this fit, and this needs them as they were. To fit them as they are now, "
            "pass them to update as data=, or as y= and X=."
        )
    return source
