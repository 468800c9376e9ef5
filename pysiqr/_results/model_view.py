"""The part of a fit that describes the model and predicts from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._inference.estimate import Estimate
from pysiqr._inference.joint import Joint
from pysiqr._inputs.design import Design
from pysiqr._inputs.lazy_pandas import is_series, pd
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._results.digest import NO_ROWS
from pysiqr._results.effects.corrected import Corrected
from pysiqr._results.effects.overall import Effects, overall_effects
from pysiqr._results.notices import announce
from pysiqr._results.row_values import Matrix, Values, evaluate, labelled
from pysiqr._results.study import Chosen, FittedRows, Study
from pysiqr.exceptions import NotAvailableError, Warnings

RowError: TypeAlias = Callable[[Floats], Floats]  # of residuals


class ModelView:
    """Coefficients, links and fitted values. See `SingleIndexFit`."""

    def __init__(self, estimate: Estimate, study: Study, rows: FittedRows | None, sample: Design | None) -> None:
        self._estimate = replace(estimate, refit=None)  # refit holds the caller's data
        self._study, self._coding, self._held_rows, self._held_sample = study, study.coding, rows, sample
        self.method, self.se_method = study.method, study.se_method
        self.h, self.iterations, self.flag_conv = float(estimate.h), estimate.iterations, bool(estimate.converged)
        self.n_obs, self.n_omitted = study.n_obs, study.n_omitted
        self.weight_type, self.lags = study.weight_type, study.lags
        self.n_clusters = study.n_clusters or (estimate.joint.n_clusters if estimate.joint else None)
        self.warnings = estimate.warnings

    @property
    def _has_errors(self) -> bool:
        return self._estimate.joint is not None or self._study.pending_errors is not None

    def _settle_errors(self) -> Warnings:
        """Work out any standard errors that were put off, and return the warnings about them."""
        if (pending := self._study.pending_errors) is None:
            return ()
        settled = replace(self._estimate, warnings=()).with_errors(*pending())
        self.warnings += settled.warnings
        self._estimate, self._study = (
            replace(settled, warnings=self.warnings),
            replace(self._study, pending_errors=None),
        )
        return settled.warnings

    @property
    def _any_joint(self) -> Joint | None:
        announce(self._settle_errors())
        return self._estimate.joint

    def __getstate__(self) -> dict[str, Any]:
        self._settle_errors()  # they are far smaller than what it takes to work them out
        return {name: value for name, value in vars(self).items() if name != "_correction"}

    def _refuse_if_loaded(self) -> None:
        if self._study.digest:
            raise NotAvailableError(NO_ROWS)

    @property
    def _rows(self) -> FittedRows:
        self._refuse_if_loaded()
        if self._held_rows is None:
            raise NotAvailableError(
                "This needs the rows in memory, and a fit on Dask data holds none. Pass rows as X_new where that is "
                "possible, or fit a sample in memory."
            )
        return self._held_rows

    @property
    def _sample(self) -> Design:
        """The rows over which effects are averaged."""
        self._refuse_if_loaded()
        if self._held_sample is None:
            raise NotAvailableError(
                "This needs some of the rows, and a pickled fit of Dask data holds none. Fit again."
            )
        return self._held_sample

    @cached_property
    def _fitted(self) -> Floats:
        return self._estimate.link.value(self._rows.index) if self._rows.fitted is None else self._rows.fitted

    @property
    def _mean_error(self) -> float:
        """R's MSAE, or its counterpart under another loss."""
        return self._study.digest.mean_error if self._study.digest else self._error_on_rows()

    def _error_on_rows(self) -> float:
        return weighted.mean(self._row_error()(self._rows.y - self._fitted), self._rows.along.weights)

    def _row_error(self) -> RowError:
        raise NotImplementedError

    def _names(self, columns: Any) -> list[Any] | None:
        """Name some columns of X, given as a slice or by position."""
        names = self._coding.names
        return None if names is None else [names[k] for k in np.arange(len(names))[columns]]

    @property
    def _beta_names(self) -> list[Any] | None:
        arrays, chosen = self._coding.arrays, self._study.chosen
        names = chosen.names if chosen else arrays[0].names if arrays else self._names(self._study.shown)
        return self._study.left_out.index.named(names)

    @property
    def _beta(self) -> Floats:
        return self._shown(self._estimate.beta)

    def _shown(self, values: Floats) -> Floats:
        """Return values for the model's columns as values for those that `beta` has."""
        study = self._study
        return study.left_out.index.filled(study.chosen.padded(values) if study.chosen else values[study.shown], 0.0)

    @property
    def beta(self) -> Values:
        """The direction of the first index: length one, with the first non-zero entry positive."""
        return labelled(self._beta, self._beta_names, "beta")

    @property
    def betas(self) -> pd.DataFrame:
        """The directions, with a row for each index, the most important first."""
        components = self._estimate.predictor.components
        directions = [self._shown(c.beta) for c in components if c.is_index or c is components[0]]
        return pd.DataFrame(directions, pd.RangeIndex(len(directions), name="index"), self._beta_names)

    @property
    def _chosen(self) -> Chosen:
        if self._study.chosen is None:
            raise NotAvailableError('No columns were selected for this fit. Fit with method="profile" and select=True.')
        return self._study.chosen

    @property
    def selected(self) -> list[Any]:
        """The columns that ``select=True`` kept, by name, or by position if they have no names."""
        chosen = self._chosen
        return [chosen.names[k] if chosen.names else k for k in chosen.columns]

    @property
    def selection_path(self) -> pd.DataFrame:
        """Each step of the selection: its ``term``, its ``action``, and the ``criterion``, which is 0 for no term."""
        steps = [(term, "add" if added else "drop", criterion) for term, added, criterion in self._chosen.path]
        return pd.DataFrame(steps, pd.RangeIndex(1, len(steps) + 1, name="step"), ["term", "action", "criterion"])

    @property
    def selection_frequency(self) -> Values:
        """The share of bootstrap replicates that selected each column."""
        if self._chosen.frequency is None:
            raise NotAvailableError('The selection was not repeated. Fit again with se_method="bootstrap".')
        return labelled(self._chosen.frequency, self._beta_names, "selection_frequency")

    @property
    def _linear_columns(self) -> list[int]:
        return list(self._study.structure.linear)

    def _by_linear_column(self, values: Floats, name: str) -> pd.Series:
        arrays = self._coding.arrays
        names = arrays[1].names if arrays else self._names(self._linear_columns)
        gaps = self._study.left_out.linear
        return pd.Series(gaps.filled(values, 0.0), gaps.named(names), np.float64, name, copy=True)

    @property
    def linear(self) -> pd.Series:
        """The coefficients of the linear terms, by name."""
        linear, offsets = self._estimate.predictor.linear, self._study.structure.offsets
        if linear is None:
            return self._by_linear_column(np.empty(0), "linear")
        is_offset = np.isin(self._linear_columns, offsets)  # an offset adds 1 to its column's coefficient
        return self._by_linear_column(linear[self._linear_columns] - is_offset, "linear")

    @property
    def terms(self) -> pd.DataFrame:
        """Each index, each smooth term and the linear terms together: ``df``, and ``share`` of the fit.

        The degrees of freedom count a link's shape, with two for a line. A share is the term's variance over
        the rows, divided by the sum of all terms' variances.
        """
        components, formula = self._estimate.predictor.components, self._coding.formula
        count = sum(component.is_index for component in components)
        labels = [f"index {k + 1}" if count > 1 else "index" for k in range(count)]
        labels += [smooth.label for smooth in formula.smooths] if formula else []
        rows = [(component.df, component.share) for component in components]
        if self._linear_columns:
            labels, rows = [*labels, "linear terms"], [*rows, (len(self._linear_columns), 1 - sum(r[1] for r in rows))]
        return pd.DataFrame(rows, labels, ["df", "share"])

    @property
    def index(self) -> Values:
        """Xβ for each row."""
        return labelled(self._rows.index, self._rows.labels, "index")

    @property
    def yhat(self) -> Values:
        """The fitted value of each row."""
        return labelled(self._fitted, self._rows.labels, "yhat")

    @property
    def residuals(self) -> Values:
        """The response less `yhat`."""
        return labelled(self._rows.y - self._fitted, self._rows.labels, "residuals")

    @property
    def y(self) -> Values:
        """The response, after any transform."""
        return labelled(self._rows.y, self._rows.labels, self._coding.response)

    @property
    def _design(self) -> Design:
        if self._rows.design is None:
            raise NotAvailableError(
                "This needs X, but idc_ls keeps no copy of X, and nor does a fit of a large memory map. Use your own "
                "X, or fit.index. For anova, read X into memory with np.array(X), and fit again."
            )
        return self._rows.design

    @property
    def X(self) -> Matrix:
        """The design matrix of the indices' columns: of those that were fitted, if some were left out."""
        shown = slice(len(self._chosen.fitted)) if self._study.chosen else self._study.shown
        X, names = self._design.X[:, shown], self._beta_names and self._names(shown)
        return X.copy() if names is None else pd.DataFrame(X, self._rows.labels, names, copy=True)

    def link(self, u: ArrayLike, derivative: bool = False) -> float | Values:
        """Evaluate the first link g, or its derivative, at index values.

        Parameters
        ----------
        u : float or array_like
            Index values. Beyond the training range g goes on in a line, with a warning.
        derivative : bool, default False
            Return g′, the local slope.

        Returns
        -------
        float, ndarray or pandas.Series
            In the shape of `u`.
        """
        try:
            points = np.asarray(u, dtype=np.float64)
        except (TypeError, ValueError):
            raise TypeError(f"u must hold real numbers, values of the index; got {u!r}.") from None
        curve, flat = self._estimate.predictor.link, points.ravel()
        values = evaluate(curve, flat)
        if derivative:
            values = curve.slope(flat)
        return labelled(values, u.index, "link") if is_series(u) else values.reshape(points.shape)[()]

    @cached_property
    def _effects(self) -> Effects:
        if self._study.digest:
            return self._study.digest.effects
        return overall_effects(self._fresh_correction(), self._study.dependence)

    def _fresh_correction(self) -> Corrected:
        """Return the correction for one use. It is as large as the rows, so a fit keeps it only when asked again."""
        return vars(self).get("_correction") or Corrected(self._estimate, self._sample, self._study.contrasts)

    @cached_property
    def _correction(self) -> Corrected:
        return self._fresh_correction()

    def marginal_effects(self) -> Values:
        """Return the average effect of each column of the design matrix on the prediction.

        For most columns it is the mean slope over the training rows. For a column with only two values
        it is the mean change between them, per unit; for a factor's, that from the baseline level.
        Like `effects`, which is for variables and has standard errors, it is corrected for what the model leaves out.

        Returns
        -------
        ndarray or pandas.Series
            In units of y per unit of each column.
        """
        columns = self._study.structure.fitted_columns
        effects, names = self._effects.column_effects[columns], self._names(columns)
        if chosen := self._study.chosen:
            rest = slice(max(len(chosen.fitted), len(self._study.structure.indices)), None)
            effects = np.append(chosen.padded(effects), effects[rest])
            names = names and [*(chosen.names or range(chosen.p)), *names[rest]]
        gaps = self._study.left_out.columns
        return labelled(gaps.filled(effects, np.nan), gaps.named(names), "marginal_effect")
