"""The fitted model that all four estimators return."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np

from pysiqr._inference.bands import pairs_band_sd
from pysiqr._inference.bootstrap import replicate_seeds
from pysiqr._inputs.arguments import check_choice, check_flag, check_fraction, check_replicates, check_seed
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.r_habits import explaining_r_habits
from pysiqr._inputs.tables import is_dask
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.response import working_residuals
from pysiqr._numerics.rstream import RStream, stream_for
from pysiqr._numerics.work import reporting
from pysiqr._results.digest import Digest, KeptIntervals
from pysiqr._results.effects.tables import confined, on_scale_of_y, with_intervals
from pysiqr._results.grid import one_line
from pysiqr._results.interval_view import IntervalView, refuse_lone_linear_columns
from pysiqr._results.notices import announce
from pysiqr._results.plots.data import PlotData, PlottedRows, Ribbon, transformed_covariate
from pysiqr._results.refitting import required
from pysiqr._results.report import Report
from pysiqr._results.row_values import Values, indexes_within, predict_lazily, predict_rows
from pysiqr._results.storage.document import as_path
from pysiqr._results.storage.files import SavedModel, save_model
from pysiqr._results.storage.fits import SavedFit
from pysiqr._results.summary import Summary
from pysiqr._results.summary_sections import summarise
from pysiqr.exceptions import NotAvailableError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pysiqr._results.row_values import LazyValues

_SHOWN_COEFFICIENTS = 6  # in the repr


class SingleIndexFit(IntervalView):
    """A fitted single-index model, y ≈ g(Xβ), with any further indices, smooth terms and linear terms.

    Values for columns are a Series when the columns have names, and values for rows are a Series
    when the rows came with pandas labels. Otherwise they are arrays.

    Attributes
    ----------
    method : str
        The algorithm that was used.
    h : float
        The link's bandwidth, in units of the index.
    n_obs, n_omitted : int
        Rows fitted, and incomplete rows dropped.
    weight_type : str or None
        The kind of the rows' weights, if they have any.
    n_clusters, lags : int or None
        The number of clusters, or of lags, that the standard errors allow for.
    iterations : int
        Steps taken.
    flag_conv : bool
        Whether the iteration converged.
    se_method : str or None
        Where the standard errors come from.
    warnings : tuple
        The warnings that the fit raised.
    """

    _function, _loss_name = "", ""

    @overload
    def predict(self, X_new: Any = ..., *, Z: Any = ..., interval: None = ..., level: float = ...) -> Values: ...
    @overload
    def predict(
        self, X_new: Any = ..., *, Z: Any = ..., interval: Literal["confidence"], level: float = ...
    ) -> pd.DataFrame: ...
    @explaining_r_habits
    def predict(
        self, X_new: Any = None, *, Z: Any = None, interval: Literal["confidence"] | None = None, level: float = 0.95
    ) -> Values | pd.DataFrame | LazyValues:
        """Return the model's value for new rows.

        Beyond the training range of an index its link goes on in a line, with an
        `ExtrapolationWarning`. Incomplete rows are an error, unless the fit had
        ``na_action="omit"``: then they get NaN.

        Parameters
        ----------
        X_new : array_like, data frame or Dask collection, optional
            Named columns are matched by name, and a formula's transforms are applied as in
            training. By default, the training rows.
        Z : array_like or data frame, optional
            The new rows' linear columns, if the fit had `Z`.
        interval : {None, "confidence"}
            Add confidence intervals for the fitted quantile or mean, which allow for the error in
            both the directions and the links.
        level : float, default 0.95
            Their confidence level.

        Returns
        -------
        ndarray, pandas.Series or pandas.DataFrame
            One value a row; or with `interval`, ``fit``, ``se``, ``lower`` and ``upper``. Lazy for Dask input.
        """
        predictor = self._estimate.predictor
        if is_dask(X_new):
            return predict_lazily(partial(predict_rows, self._coding, predictor), self._coding, X_new, Z, interval)
        refuse_lone_linear_columns(X_new, Z)
        if check_choice(interval, "interval", (None, "confidence")) is None:
            return self.yhat if X_new is None else predict_rows(self._coding, predictor, X_new, Z)
        joint, level = self._joint, check_fraction(level, "level")
        X, labels = self._rows_to_predict(X_new, Z)
        predictor = predictor.at_rows if X_new is None else predictor
        eta = predictor.eta(X, indexes_within([predictor], X)[0])
        table = pd.DataFrame({"fit": eta, "se": joint.standard_errors(X)}, labels)
        table = with_intervals(table, level, joint.dof, predictor.unbounded().eta(X))
        return on_scale_of_y(confined(table, predictor.support), predictor.response)

    def _band_sd(self, stream: RStream, n_boot: int) -> Floats:
        if self._estimate.predictor.response != "identity" or self._estimate.predictor.follow_up is not None:
            raise NotAvailableError("The bootstrap band is for a plain response. For this fit, use link_band().")
        if self._estimate.predictor.components[0].by is not None:
            raise NotAvailableError("The bootstrap band is for a link without by. For this fit, use link_band().")
        if not self._estimate.beta.any():
            raise NotAvailableError("Nothing was selected, so there is no link to resample. Use link_band().")
        rows = replace(self._rows.along, y=self._partial_response())
        return pairs_band_sd(self._estimate, rows, self._study.dependence, replicate_seeds(stream, n_boot))

    def _partial_response(self) -> Floats:
        """Return y less all terms but the first link."""
        rows = self._rows
        if rows.fitted is None:
            return rows.y
        residuals = working_residuals(self._estimate.predictor.response, rows.y, rows.fitted)
        return residuals + self._estimate.link.value(rows.index)

    def bootstrap_band(
        self, seed: int | None = None, n_boot: int = 100, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """Return the pointwise band yhat ± 2·sd that `plot` draws.

        It holds the direction fixed. ``siqr``'s methods ``"r"`` and ``"paper"`` resample residuals,
        with R's draws; all other fits resample pairs of index and response, by any clusters or lags.

        Parameters
        ----------
        seed : int, optional
            Acts like ``set_seed(seed)`` for this call alone.
        n_boot : int, default 100
            Number of replicates.
        progress : bool, optional
            Show a progress bar; by default, in a terminal or notebook.

        Returns
        -------
        pandas.DataFrame
            ``index``, ``fit``, ``lower`` and ``upper``, in data order.
        """
        rows, fitted = self._rows, self._fitted
        with reporting(progress):
            margin = 2 * self._band_sd(stream_for(check_seed(seed)), check_replicates(n_boot))
        return pd.DataFrame(
            {"index": rows.index, "fit": fitted, "lower": fitted - margin, "upper": fitted + margin}, rows.labels
        )

    @property
    def formula(self) -> str | None:
        """The formula, or None for a fit of arrays."""
        return self._coding.formula.text if self._coding.formula else None

    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Make the call again with changes, on the same data, as R's ``update`` does.

        A fit refers to its data for this, but a saved or pickled one does not.

        Parameters
        ----------
        formula : str, optional
            A new formula, in which a dot stands for the same side of the old one: ``". ~ . - x"``.
        **options
            Arguments of the fitting function to change, such as `tau` or `data`.

        Returns
        -------
        SingleIndexFit or QuantileFits
            What the function returns.

        Examples
        --------
        >>> import pysiqr
        >>> fit = pysiqr.siqr("medv ~ rm + lstat + tax", pysiqr.datasets.load_boston())
        >>> fit.update(". ~ . - tax + ptratio", tau=0.9).formula
        'medv ~ rm + lstat + ptratio'
        """
        return required(self._study.call).again(formula, options)

    def save(self, path: str | os.PathLike[str], *, interval_levels: Sequence[float] | None = None) -> None:
        """Write the fit to one JSON file, for `pysiqr.load`. A failure leaves any earlier file whole.

        The file holds no training rows.

        Parameters
        ----------
        path : str or path
            The file.
        interval_levels : list of float, optional
            The levels of `lqr_index`'s prediction intervals to keep: by default 0.5, 0.8, 0.9, 0.95 and 0.99.
            Other fits keep every level. An empty list keeps none, which spares fitting their folds.
        """
        save_model(as_path(path), SavedModel([self._saved(self._kept_intervals(interval_levels))]))

    def _saved(self, intervals: KeptIntervals) -> SavedFit:
        announce(self._settle_errors())
        digest = Digest(self._effects, self._losses, self._mean_error, intervals)
        return SavedFit(self._function, self._estimate, replace(self._study, digest=digest))

    def _heading(self) -> str:
        raise NotImplementedError

    def _loss_line(self) -> str:
        raise NotImplementedError

    def _report(self) -> Report:
        return Report(
            fit=self,
            coding=self._coding,
            function=self._function,
            heading=self._heading(),
            loss_name=self._loss_name,
            loss_line=self._loss_line,
            effects=self._effect_table,
            averages=lambda: self._effects,
            notes=self._estimate.notes,
            is_flat=self._is_flat,
            has_errors=self._has_errors,
            has_selection=self._study.chosen is not None,
            left_out=self._study.left_out,
        )

    def summary(self, digits: int = 5, signif_stars: bool = True) -> Summary:
        """Summarise the fit: its effects if it has standard errors, its directions and terms, and its loss.

        For ``method="r"`` without standard errors, these are exactly R's lines.

        Parameters
        ----------
        digits : int, default 5
            Precision of the table, as in R.
        signif_stars : bool, default True
            Accepted as in R, where it changes nothing. `pysiqr.compare` can print stars.

        Returns
        -------
        Summary
            Prints as text and renders as HTML.
        """
        check_flag(signif_stars, "signif_stars")
        return summarise([self._report()], digits)

    def plot(self, data_points: bool = True, bootstrap_interval: bool = False, **options: Any) -> Axes:
        """Draw the fit.

        Parameters
        ----------
        data_points : bool, default True
            Draw the rows.
        bootstrap_interval : bool, default False
            Draw `bootstrap_band`.
        **options
            The keywords of `pysiqr.plot`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on; of several panels, the first.
        """
        from pysiqr._results.plots.draw import draw  # matplotlib is slow to import

        return draw([self._plot_data()], data_points, bootstrap_interval, **options)

    def _plotted_rows(self) -> PlottedRows:
        rows, predictor = self._rows, self._estimate.predictor
        is_plain = len(predictor.components) == 1 and (predictor.is_link_alone or predictor.response == "identity")
        is_plain = is_plain and predictor.follow_up is None
        if not is_plain or transformed_covariate(predictor, self._coding) is not None:
            return PlottedRows.of(predictor, rows.design or self._sample)  # these need the columns
        return PlottedRows([rows.index], rows.y, self._fitted, rows.along.weights, rows.along.frequency)

    def _ribbon(self, level: float) -> Ribbon:
        X, predictor = self._sample.X, self._estimate.predictor
        share, law = check_fraction(level, "prediction_interval"), self._law.at(X)
        lower, upper = (law.quantile(np.array((1 + side * share) / 2)) for side in (-1, 1))
        return Ribbon.of_rows(predictor.indexes(X)[0], lower, upper)

    def _plot_data(self) -> PlotData:
        return PlotData(
            report=self._report(),
            predictor=self._estimate.predictor,
            plotted_rows=self._plotted_rows,
            sample=lambda: self._sample,
            bootstrap_band=self.bootstrap_band,
            prediction_band=self._ribbon,
        )

    def __getitem__(self, name: str) -> Any:
        """Return a part by its name in R's list: ``fit["flag.conv"]`` is ``fit.flag_conv``."""
        plain = name.replace(".", "_") if isinstance(name, str) else "_"
        if plain.startswith("_") or plain not in dir(self) or callable(getattr(type(self), plain, None)):
            raise KeyError(f'A fit has no part {name!r}. Its parts include "beta", "yhat" and "flag.conv".')
        return getattr(self, plain)

    __iter__ = None  # indexing by name must not make a fit look like a sequence

    def __repr__(self) -> str:
        beta, names = self._beta, self._beta_names
        if self._study.chosen:  # the zeros of the other columns say nothing
            beta, names = beta[beta != 0], [self._report().candidate_label(k) for k in self.to_frame().index[beta != 0]]
        p, values = len(beta), [f"{value:.4g}" for value in beta[:_SHOWN_COEFFICIENTS]]
        shown = values if names is None else [f"{name} {value}" for name, value in zip(names, values, strict=False)]
        listed = ", ".join(map(one_line, shown)) or "nothing selected"
        return (
            f"<{self._function} fit, method={self.method!r}; {self._heading()}>\n"
            f"  beta: {listed}{', ...' if p > _SHOWN_COEFFICIENTS else ''}\n"
            f"  {self.n_obs} rows, h = {self.h:.4g}, {'converged' if self.flag_conv else 'not converged'}"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def report_of(fit: SingleIndexFit) -> Report:
    """Return what summaries and tables need of a fit."""
    return fit._report()


def plot_data(fit: SingleIndexFit) -> PlotData:
    """Return what the plots need of a fit, for drawing several together."""
    return fit._plot_data()
