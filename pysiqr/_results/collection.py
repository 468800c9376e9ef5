"""Fits at several quantile levels."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pysiqr._inference.tests import WaldTest, same_direction
from pysiqr._inputs.arguments import SAME_LEVEL, as_list, check_flag, explaining_r_habits, plain_level
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.tables import is_dask
from pysiqr._numerics.arrays import Floats
from pysiqr._results.distribution import PredictiveDistribution
from pysiqr._results.effects.answers import correction_of
from pysiqr._results.effects.conditional import same_across
from pysiqr._results.fit import plot_data, summary_blocks
from pysiqr._results.forecasts import cdf_between_quantiles
from pysiqr._results.quantile_fit import QuantileFit
from pysiqr._results.row_values import Values, predict_lazily, predict_quantiles, sorted_quantiles
from pysiqr._results.storage.document import as_path
from pysiqr._results.storage.files import SavedModel, save_model
from pysiqr._results.summary import Summary
from pysiqr.exceptions import NotAvailableError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class QuantileFits(Mapping[float, QuantileFit]):
    """Fits at several levels, as a mapping from τ: ``fits[0.5]`` is one fit.

    Attributes
    ----------
    tau : list of float
        The levels, in increasing order.
    """

    # Closer levels add next to no information to a test, and their covariance grows as the square of their number.
    _most_tested_levels = 20

    def __init__(self, fits: Sequence[QuantileFit], saved_anova: WaldTest | str | None = None) -> None:
        self._fits, self._saved_anova = list(fits), saved_anova  # the test, or why there is none
        self.tau = [plain_level(fit.tau) for fit in fits]

    def __getitem__(self, tau: float) -> QuantileFit:
        for fit in self._fits:
            if isinstance(tau, float | np.floating) and abs(fit.tau - tau) < SAME_LEVEL / 2:  # 0.1 + 0.2 finds 0.3
                return fit
        raise KeyError(f"There is no fit at tau={tau!r}; the levels are {self.tau}.")

    def __iter__(self) -> Iterator[float]:
        return iter(self.tau)

    def __len__(self) -> int:
        return len(self._fits)

    def to_list(self) -> list[QuantileFit]:
        """Return the fits in the order of τ. The maketables package gives each a column.

        Returns
        -------
        list of QuantileFit
            One for each level.
        """
        return list(self._fits)

    def _labels(self) -> pd.Index:
        return pd.Index(self.tau, name="tau")

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, keys=self.tau, names=["tau", *tables[0].index.names[:-1], "term"])

    def _by_level(self, rows: list[Any]) -> pd.DataFrame:
        return pd.DataFrame(np.array(rows), self._labels(), getattr(rows[0], "index", None))

    @property
    def beta(self) -> pd.DataFrame:
        """The directions, with a row for each τ."""
        return self._by_level([fit.beta for fit in self._fits])

    @property
    def se(self) -> pd.DataFrame:
        """The standard errors, with a row for each τ."""
        return self._by_level([fit.se for fit in self._fits])

    @property
    def linear(self) -> pd.DataFrame:
        """The linear terms' coefficients, with a row for each τ."""
        return self._by_level([fit.linear for fit in self._fits])

    @property
    def linear_se(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._by_level([fit.linear_se for fit in self._fits])

    @property
    def selected(self) -> dict[float, list[Any]]:
        """The columns that ``select=True`` kept at each τ."""
        return {tau: fit.selected for tau, fit in self.items()}

    @property
    def yhat(self) -> pd.DataFrame:
        """`predict` on the training rows."""
        self._refuse_if_lazy("Use fits.predict(data), which is lazy, or fits[tau].yhat.")
        return self._in_order([fit._record.fitted for fit in self._fits], self._fits[0]._record.rows.labels)

    def _refuse_if_lazy(self, advice: str) -> None:
        if self._fits[0]._record.is_lazy:
            raise NotAvailableError(f"This needs the rows in memory, and fits of Dask data hold none. {advice}")

    def _in_order(self, columns: list[Any], labels: pd.Index | None) -> pd.DataFrame:
        return pd.DataFrame(np.sort(np.column_stack(columns), axis=1), labels, self._labels())

    @explaining_r_habits
    def predict(
        self, X_new: Any = None, *, Z: Any = None, interval: Literal["confidence"] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict every quantile, sorted within each row so that they never cross.

        Parameters
        ----------
        X_new : array_like or data frame, optional
            As in `SingleIndexFit.predict`.
        Z : array_like or data frame, optional
            The new rows' linear columns, if the fits had `Z`.
        interval : {None, "confidence"}
            Give each fit's own value with its confidence interval; these are not sorted.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            A column for each τ; or with `interval`, ``fit``, ``se``, ``lower`` and ``upper`` under each.
            Lazy for Dask input.
        """
        if is_dask(X_new):
            return self._lazy_quantiles(X_new, Z, interval)
        if interval is not None:
            tables = [fit.predict(X_new, Z=Z, interval=interval, level=level) for fit in self._fits]
            return self._stacked([table.T for table in tables]).rename_axis(["tau", None]).T
        if X_new is None and Z is None:
            return self.yhat
        if self._fits[0]._record.columns.has_selection:  # each level has its own columns
            values = [fit.predict(X_new, Z=Z) for fit in self._fits]
            return self._in_order(values, getattr(values[0], "index", None))
        X, labels = self._fits[0]._record.coding.new_rows(X_new, Z)
        return pd.DataFrame(self._quantiles(X), labels, self._labels())

    def _quantiles(self, X: Floats) -> Floats:
        return sorted_quantiles([fit._record.estimate.model for fit in self._fits], X)

    def _lazy_quantiles(self, X_new: Any, Z: Any, interval: str | None) -> Any:
        first, predictors = self._fits[0], [fit._record.estimate.model for fit in self._fits]
        if first._record.columns.has_selection:
            raise TypeError("After select=True each level has its own columns. Predict Dask rows by fits[tau].predict.")
        predict = partial(predict_quantiles, first._record.coding, predictors, self._labels())
        return predict_lazily(predict, first._record.coding, X_new, Z, interval)

    @property
    def _central(self) -> QuantileFit:
        return min(self._fits, key=lambda fit: abs(fit.tau - 0.5))

    def predict_interval(
        self, X_new: Any = None, level: float = 0.9, *, Z: Any = None, calibrate: bool = True
    ) -> pd.DataFrame:
        """Return `SingleIndexFit.predict_interval` of the fit nearest the median. It needs no level of its own.

        Parameters
        ----------
        X_new : array_like or data frame, optional
            As in `predict`.
        level : float, default 0.9
            The share of new rows that the intervals should cover.
        Z : array_like or data frame, optional
            The new rows' linear columns, if the fits had `Z`.
        calibrate : bool, default True
            For `lqr_index`, False gives its paper's plain interval.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``.
        """
        return self._central.predict_interval(X_new, level, Z=Z, calibrate=calibrate)

    def distribution(self, X_new: Any = None, *, Z: Any = None) -> PredictiveDistribution:
        """Return `SingleIndexFit.distribution` of the fit nearest the median. It does not depend on the levels.

        Parameters
        ----------
        X_new : array_like, data frame or Dask collection, optional
            As in `predict`.
        Z : array_like or data frame, optional
            The new rows' linear columns, if the fits had `Z`.

        Returns
        -------
        PredictiveDistribution
            One object for all the rows.
        """
        return self._central.distribution(X_new, Z=Z)

    def cdf(self, X_new: Any = None, y: Any = None, *, Z: Any = None) -> Values:
        """Return each row's centile: the estimated probability of a response at most y.

        It is ``distribution(X_new).cdf(y)``. For a censored response it is a Kaplan–Meier estimate that passes through
        the fitted quantiles, and NaN beyond the end of follow-up.

        Parameters
        ----------
        X_new : array_like or data frame, optional
            As in `predict`.
        y : float or array_like, optional
            One value, or one for each row, after any transform of the formula's response. By default the
            response in `X_new`, or that of the training rows.
        Z : array_like or data frame, optional
            The new rows' linear columns, if the fits had `Z`.

        Returns
        -------
        ndarray or pandas.Series
            Between 0 and 1.

        Examples
        --------
        >>> import pysiqr
        >>> boston = pysiqr.datasets.load_boston()
        >>> fits = pysiqr.siqr("medv ~ rm + log(lstat)", boston, [0.1, 0.5, 0.9], method="profile")
        >>> fits.cdf(boston.head(2), fits.distribution(boston.head(2)).quantile(0.9)).round(6).tolist()
        [0.9, 0.9]
        """
        try:
            distribution = self.distribution(X_new, Z=Z)
        except NotAvailableError:
            if len(self) < 2:
                raise
            return cdf_between_quantiles([fit._record for fit in self._fits], self._central._record, X_new, y, Z)
        return distribution.cdf(y)

    def marginal_effects(self) -> pd.DataFrame:
        """Return the average marginal effects.

        Returns
        -------
        pandas.DataFrame
            A row for each τ.
        """
        return self._by_level([fit.marginal_effects() for fit in self._fits])

    def effects(
        self, level: float = 0.95, *, by: Any = None, at: Mapping[Any, Any] | None = None, scale: str = "difference"
    ) -> pd.DataFrame:
        """Return each fit's `SingleIndexFit.effects`.

        Parameters
        ----------
        level : float, default 0.95
            Confidence level.
        by, at, scale : optional
            As there.

        Returns
        -------
        pandas.DataFrame
            Indexed by τ, any group and values, and variable.
        """
        return self._stacked([fit.effects(level, by=by, at=at, scale=scale) for fit in self._fits])

    def contrast(self, before: Mapping[Any, Any], after: Mapping[Any, Any], **options: Any) -> pd.DataFrame:
        """Return each fit's `SingleIndexFit.contrast`.

        Parameters
        ----------
        before, after : dict
            The scenarios.
        **options
            As there.

        Returns
        -------
        pandas.DataFrame
            Indexed by τ, and then as there.
        """
        tables = [fit.contrast(before, after, **options) for fit in self._fits]
        table = self._stacked(tables)
        is_conditional = options.get("quantile") is None
        table.attrs = tables[0].attrs | (
            {"subject": "conditional quantiles, averaged over the rows"} if is_conditional else {}
        )
        return table

    def anova(self, terms: Any = None) -> WaldTest:
        """Test that the quantiles share one direction. Their links and linear terms may differ.

        Of more than 20 levels it compares 20, from the first to the last.

        Parameters
        ----------
        terms : str, int or list, optional
            Test instead that these variables' `effects` are the same at each level.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> import pysiqr
        >>> sample = pysiqr.datasets.simulate("monotone", 1000)
        >>> pysiqr.siqr(sample.y, sample.X, [0.25, 0.5, 0.75], method="profile", se_method="sandwich").anova().df
        4
        """
        if terms is not None:
            return self._same_effects(as_list(terms))
        if isinstance(self._saved_anova, str):
            raise NotAvailableError(self._saved_anova)
        if self._saved_anova is not None:
            return self._saved_anova
        first = self._fits[0]
        columns = first._record.structure.index_columns
        if first._record.columns.has_selection:
            raise ValueError(
                "After select=True each level has its own columns. Fit the same columns at all, then compare."
            )
        if len(self) < 2 or len(columns) < 2:
            raise ValueError(
                "anova compares directions, so it needs at least two levels of tau and two columns in the index."
            )
        if any(len(fit.betas) > 1 for fit in self._fits):
            raise ValueError(
                "anova compares one direction across quantiles, but these fits have several indices. Use one."
            )
        if all(np.array_equal(fit.beta, first.beta) for fit in self._fits):
            raise ValueError(
                "These fits were given one direction, so there is nothing to test. Use share_direction=False."
            )
        self._refuse_if_lazy("For anova, fit a sample in memory, such as data.sample(frac=0.01).compute().")
        estimates = [fit._record.estimate for fit in self._tested if fit._record.joint]  # raises without errors
        return same_direction(estimates, first._scored_rows(), columns, first._record.dependence)

    @property
    def _tested(self) -> list[QuantileFit]:
        places = np.linspace(0, len(self) - 1, min(len(self), self._most_tested_levels))
        return [self._fits[round(place)] for place in places]

    def _same_effects(self, names: list[Any]) -> WaldTest:
        first = self._fits[0]
        if len(self) < 2:
            raise ValueError("anova compares levels of tau, so it needs at least two.")
        if first._record.columns.has_selection:
            raise ValueError("After select=True each level has its own columns. Fit the same columns at all levels.")
        dof = min(fit._record.joint.dof for fit in self._tested)
        return same_across([correction_of(fit._record) for fit in self._tested], names, dof)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return normal confidence intervals.

        Parameters
        ----------
        level : float, default 0.95
            Confidence level.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``, indexed by τ and coefficient.
        """
        return self._stacked([fit.conf_int(level) for fit in self._fits])

    def index_weights(self, level: float = 0.95, term: int = 0) -> pd.DataFrame:
        """Return each level's `SingleIndexFit.index_weights`.

        Parameters
        ----------
        level : float, default 0.95
            Confidence level.
        term : int, default 0
            Which index.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, indexed by τ and column.
        """
        return self._stacked([fit.index_weights(level, term) for fit in self._fits])

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficient tables.

        Returns
        -------
        pandas.DataFrame
            Indexed by τ and coefficient.
        """
        return self._stacked([fit.to_frame() for fit in self._fits])

    @property
    def formula(self) -> str | None:
        """The formula, or None for fits of arrays."""
        return self._fits[0].formula

    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Make the call again with changes. See `SingleIndexFit.update`.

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
        """
        return self._fits[0].update(formula, **{"tau": [fit.tau for fit in self._fits]} | options)

    def save(self, path: str | os.PathLike[str], *, interval_levels: Sequence[float] | None = None) -> None:
        """Write the fits to one JSON file, for `pysiqr.load`. A failure leaves any earlier file whole.

        Parameters
        ----------
        path : str or path
            The file.
        interval_levels : list of float, optional
            The levels of `lqr_index`'s prediction intervals to keep: by default 0.5, 0.8, 0.9, 0.95 and 0.99.
            Other fits keep every level. An empty list keeps none, which spares fitting their folds.
        """
        target, fits = as_path(path), [fit._saved(interval_levels) for fit in self._fits]
        save_model(target, SavedModel(fits, self._anova_or_reason()))

    def _anova_or_reason(self) -> WaldTest | str:
        try:
            return self.anova()
        except ValueError as error:
            return str(error)

    @explaining_r_habits
    def summary(self, digits: int = 5, signif_stars: bool = True) -> Summary:
        """Summarise each fit.

        Parameters
        ----------
        digits : int, default 5
            Precision of the tables, as in R.
        signif_stars : bool, default True
            Accepted as in R, where it changes nothing. `pysiqr.compare` can print stars.

        Returns
        -------
        Summary
            Prints as text and renders as HTML.
        """
        check_flag(signif_stars, "signif_stars")
        return Summary(block for fit in self._fits for block in summary_blocks(fit, digits))

    def plot(self, data_points: bool = True, bootstrap_interval: bool = False, **options: Any) -> Axes:
        """Draw the quantile curves, or with `kind` their effects, coefficients, calibration or centile chart.

        Parameters
        ----------
        data_points : bool, default True
            Draw the rows.
        bootstrap_interval : bool, default False
            Draw each fit's bootstrap band.
        **options
            The keywords of `pysiqr.plot`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on; of several panels, the first.
        """
        from pysiqr._results.plots.draw import draw  # matplotlib is slow to import

        return draw([plot_data(fit) for fit in self._fits], data_points, bootstrap_interval, **options)

    def __repr__(self) -> str:
        first = self._fits[0]
        table = self.beta.to_string(max_rows=9, max_cols=7, float_format="{:.4g}".format)
        return f"<{len(self)} {first._record.function} fits, method={first.method!r}; {first.n_obs} rows>\n{table}"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
