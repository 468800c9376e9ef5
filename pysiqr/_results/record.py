"""The one record of a fit. Predictions, effects, summaries, plots and files all read it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pysiqr._engine.fitting.selection import Selection
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._inference.bootstrap import Bootstrap
from pysiqr._inference.centiles import SurvivalCurves
from pysiqr._inference.dependence import Dependence, Independent
from pysiqr._inference.direction import DirectionErrors
from pysiqr._inference.distribution.base import ResponseModel
from pysiqr._inference.estimate import Estimate
from pysiqr._inference.intervals import ScaledIntervals
from pysiqr._inference.joint import Joint
from pysiqr._inputs.blocks import ArrayBlocks, Source
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.dask.blocks import DaskBlocks
from pysiqr._inputs.design import Design
from pysiqr._inputs.estimability import Aliases
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.subset import LeftOut
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.moments import Moments
from pysiqr._published.two_step_interval import Band
from pysiqr._results.effects.corrected import Corrected
from pysiqr._results.effects.overall import Effects
from pysiqr._results.notices import announce
from pysiqr._results.refitting import Call
from pysiqr.exceptions import NotAvailableError, Warnings, WeakIndexWarning

_ROUNDING = 1e-11  # of a correlation
NO_ROWS = "This needs the training rows, and a loaded fit holds none. Pass rows to predict, or fit the model again."


@dataclass(frozen=True)
class Chosen:
    """What ``select=True`` chose among the index's `p` columns. The model itself has only those in `fitted`.

    Attributes
    ----------
    columns, fitted
        Those of the chosen terms; and of those, the ones that do not depend on others.
    path
        Each step's term, whether it was added, and the criterion after it.
    frequency, resampled_columns, resampled_cov
        From a bootstrap: how often each column was chosen, and the covariance of β on those that ever were.
    """

    p: int
    names: list[Any] | None
    columns: tuple[int, ...]
    fitted: tuple[int, ...]
    path: tuple[tuple[Any, bool, float], ...]
    frequency: Floats | None = None
    resampled_columns: tuple[int, ...] = ()
    resampled_cov: Floats | None = None

    @classmethod
    def of(cls, coding: Coding, selection: Selection) -> Chosen:
        """Name a selection's columns and steps."""
        p, groups = len(coding.structure.index_columns), coding.groups
        names = coding.arrays[0].names if coding.arrays else coding.names and coding.names[:p]
        labels = [term.label for term in coding.formula.terms] if coding.formula else names or range(p)
        path = tuple((labels[step.group], step.added, float(step.criterion)) for step in selection.path)
        return cls(p, names, tuple(k for group in selection.groups for k in groups[group]), selection.columns, path)

    def nothing(self) -> WeakIndexWarning:
        """Say that no column was chosen."""
        return WeakIndexWarning(
            f"Nothing was selected: none of the {self.p} columns explains more than the best of so many would on pure "
            "noise. Every coefficient of the index is 0."
        )

    def padded(self, values: Floats) -> Floats:
        """Return values for the model's leading columns as values for all candidates, with zeros for the others."""
        padded = np.zeros(self.p)
        padded[list(self.fitted)] = values[: len(self.fitted)]
        return padded

    def padded_cov(self, cov: Floats) -> Floats:
        """Return the bootstrap's covariance, or else this one for the model's leading columns, for all candidates."""
        own = self.fitted if self.resampled_cov is None else self.resampled_columns
        padded = np.zeros((self.p, self.p))
        padded[np.ix_(own, own)] = (cov if self.resampled_cov is None else self.resampled_cov)[: len(own), : len(own)]
        return padded


@dataclass(frozen=True)
class FittedRows:
    """A fit's own copy of its rows.

    Attributes
    ----------
    along : Rows
        All rows, with the first index as their one column.
    fitted : ndarray, optional
        The fitted values, unless the first index alone gives them.
    design : Design, optional
        All rows in full.
    """

    along: Rows
    labels: pd.Index | None
    fitted: Floats | None
    design: Design | None

    @property
    def index(self) -> Floats:
        """The first index."""
        return self.along.X[:, 0]

    @property
    def y(self) -> Floats:
        """The response."""
        return self.along.y


@dataclass(frozen=True)
class KeptIntervals:
    """The `model` of a new response, or why there is none, and what some fits have beside it.

    That is ``lqr_index``'s `bands` by level, format 1's `scaled` intervals, and a censored response's `survival`.
    """

    model: ResponseModel | str
    bands: dict[float, Band] = field(default_factory=dict)
    scaled: ScaledIntervals | None = None
    survival: SurvivalCurves | None = None


@dataclass(frozen=True)
class Totals:
    """What one pass over all rows gives.

    Attributes
    ----------
    mean_error
        ``MSAE``, ``MSE`` or ``MAE``.
    log_likelihood, count
        The first is NaN in a file of format 1. The second counts the rows, with any repeats.
    """

    mean_error: float
    log_likelihood: float
    count: float


@dataclass(kw_only=True, eq=False)
class Fit:
    """A fitted model, how it was fitted, and to what.

    Fits in memory, on Dask and from a file differ only in which rows they have. What is worked out from those is
    filled in when it is first needed, and a file holds it in their place.

    Attributes
    ----------
    covariances : ndarray
        For each link, those of the columns with its index, up to a factor.
    held_rows, blocks, held_sample
        The rows in memory, or on Dask; and a copy of all rows or, of very many, of some from all over the data.
    source, moments
        All rows, if the sample does not have them, which may be the caller's own array; and their moments.
    bootstrap
        The one that gives the effects their errors, if any.
    cluster_names
        Those of the columns that label the clusters.
    unraised_warnings
        Those about errors that were worked out for a pickle, until someone asks for the errors.
    pending_errors
        Works out standard errors that were put off. It must not refer to the caller's data.
    losses
        The mean loss of the fit, and of the linear regression.
    interval_source
        A fit of the same rows and terms whose intervals serve this one, since they do not depend on τ.
    """

    function: str
    estimate: Estimate
    coding: Coding
    structure: Structure
    method: str
    se_method: str | None
    n_obs: int
    n_omitted: int
    weight_type: str | None
    n_clusters: int | None
    lags: int | None
    covariances: Floats
    tau: float | None = None
    copula: str | None = None
    cluster_names: tuple[str, ...] = ()
    chosen: Chosen | None = None
    left_out: LeftOut = field(default_factory=LeftOut)
    # What only a fit with rows has
    held_rows: FittedRows | None = None
    blocks: DaskBlocks | None = None
    held_sample: Design | None = None
    given_h: float | None = None  # the bandwidth, if the call fixed it
    shares_direction: bool = False  # whether its directions serve all levels of a collection
    source: Source | None = None
    moments: Moments | None = None
    aliases: Aliases | None = None
    bootstrap: Bootstrap | None = None
    progress: bool | None = None
    dependence: Dependence = field(default_factory=Independent)
    call: Call | None = None
    pending_errors: Callable[[], tuple[DirectionErrors, Joint]] | None = None
    unraised_warnings: Warnings = ()
    interval_source: Fit | None = None
    # What is worked out from the rows
    effects: Effects | None = None
    losses: tuple[float, float] | None = None
    totals: Totals | None = None
    intervals: KeptIntervals | None = None
    correction: Corrected | None = None
    is_loaded: bool = False

    def __getstate__(self) -> dict[str, Any]:
        self.unraised_warnings = self.settle_errors()  # errors are far smaller than what it takes to work them out
        without_dask = {} if self.blocks is None else {"blocks": None, "held_sample": None}
        state = vars(self) | {"correction": None, "source": None, "on_sample": None} | without_dask
        del state["on_sample"]
        return state

    @property
    def has_errors(self) -> bool:
        """Whether there are standard errors, or will be when they are needed."""
        return self.estimate.joint is not None or self.pending_errors is not None

    def settle_errors(self) -> Warnings:
        """Work out any standard errors that were put off, and return the warnings about them."""
        if (pending := self.pending_errors) is None:
            warnings, self.unraised_warnings = self.unraised_warnings, ()
            return warnings
        known = len(self.estimate.warnings)
        self.estimate, self.pending_errors = self.estimate.with_errors(*pending()), None
        return self.estimate.warnings[known:]

    @property
    def any_joint(self) -> Joint | None:
        """The model's covariance, if it has one."""
        announce(self.settle_errors())
        return self.estimate.joint

    @property
    def joint(self) -> Joint:
        """The model's covariance."""
        if (joint := self.any_joint) is None:
            other = "" if self.function == "siqr" and self.method != "profile" else ' or "sandwich"'
            raise NotAvailableError(f'This fit has no standard errors. Fit again with se_method="bootstrap"{other}.')
        return joint

    @property
    def is_lazy(self) -> bool:
        """Whether the rows are on Dask, or were before the fit was pickled."""
        return self.held_rows is None and not self.is_loaded

    @property
    def rows(self) -> FittedRows:
        """The rows in memory."""
        if self.held_rows is None:
            raise NotAvailableError(
                NO_ROWS
                if self.is_loaded
                else "This needs the rows in memory, and a fit on Dask data holds none. Pass rows as X_new where that "
                "is possible, or fit a sample in memory."
            )
        return self.held_rows

    @property
    def sample(self) -> Design:
        """All rows or, of very many, some."""
        if self.held_sample is None:
            pickled = "This needs some of the rows, and a pickled fit of Dask data holds none. Fit again."
            raise NotAvailableError(NO_ROWS if self.is_loaded else pickled)
        return self.held_sample

    @cached_property
    def on_sample(self) -> Fit:
        """The fit with its sample in place of all rows."""
        return replace(self, source=None, correction=None)

    @property
    def all_rows(self) -> Source | None:
        """The `source`, once it is certain to hold the rows that were fitted."""
        source, moments = self.source, self.moments
        if source is None and self.held_rows and (copy := self.held_rows.design) and len(copy) > len(self.sample):
            return ArrayBlocks(copy, 1, 1)
        if source is not None and source.design is not None and self.rows.design is None:
            assert moments is not None
            now = source.total(Rows.moments)
            sizes = _ROUNDING * moments.n * np.outer(moments.sd, moments.sd)
            if not (np.abs(now.scatter - moments.scatter) <= sizes).all() or not np.array_equal(now.high, moments.high):
                raise ValueError("X has been changed since this fit, and was too large to copy. Fit again.")
        return source

    @property
    def design(self) -> Design:
        """All rows in full."""
        if self.rows.design is None:
            raise NotAvailableError(
                "This needs X, but idc_ls keeps no copy of X, and nor does a fit of a large memory map. Use your own "
                "X, or fit.index. For anova, read X into memory with np.array(X), and fit again."
            )
        return self.rows.design

    @cached_property
    def fitted(self) -> Floats:
        """The fitted values of the rows in memory."""
        return self.estimate.link.value(self.rows.index) if self.rows.fitted is None else self.rows.fitted

    @property
    def selection(self) -> Chosen:
        """What ``select=True`` chose."""
        if self.chosen is None:
            raise NotAvailableError('No columns were selected for this fit. Fit with method="profile" and select=True.')
        return self.chosen

    @property
    def shown(self) -> slice:
        """The columns of X that `beta` has coefficients for, which come first."""
        return slice(len(self.structure.index_columns))

    def as_shown(self, values: Floats) -> Floats:
        """Return values for the model's columns as values for those that `beta` has."""
        return self.left_out.index.filled(self.chosen.padded(values) if self.chosen else values[self.shown], 0.0)

    @property
    def beta(self) -> Floats:
        """The first direction, with zeros for the columns that were left out."""
        return self.as_shown(self.estimate.beta)

    @property
    def beta_names(self) -> list[Any] | None:
        """The names of `beta`."""
        arrays, chosen = self.coding.arrays, self.chosen
        names = chosen.names if chosen else arrays[0].names if arrays else self.names_of(self.shown)
        return self.left_out.index.named(names)

    def names_of(self, columns: Any) -> list[Any] | None:
        """Name some columns of X, given as a slice or by position."""
        names = self.coding.names
        return None if names is None else [names[k] for k in np.arange(len(names))[columns]]


def label_of(coding: Coding, name: Any) -> str:
    """Name a variable. Columns without names are x1, x2 and so on, and those of Z are z1, z2 and so on."""
    if coding.names is not None or isinstance(name, str):
        return str(name)
    index = coding.arrays[0] if coding.arrays else coding
    in_index = (index.whole or index).p  # after a selection, columns keep their first numbers
    return f"x{name + 1}" if name < in_index else f"z{name - in_index + 1}"
