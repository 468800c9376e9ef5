"""Fits at several quantile levels."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pysiqr._inference.tests import WaldTest, same_direction
from pysiqr._inputs.arguments import SAME_LEVEL, as_list, explaining_r_habits, plain_level
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._results.distribution import PredictiveDistribution
from pysiqr._results.effects.answers import correction_of
from pysiqr._results.effects.conditional import same_across
from pysiqr._results.fit import record_of
from pysiqr._results.kinds import QuantileFit
from pysiqr._results.predictions import cdf_between_quantiles, predict_levels, require_in_memory
from pysiqr._results.record import Fit
from pysiqr._results.row_values import Values, even_positions
from pysiqr._results.storage.saving import save_fits
from pysiqr._results.summary import Summary, join_summaries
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
        self._records = [record_of(fit) for fit in fits]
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
        """Return a list of the fits, in the order of τ. The maketables package gives each a column."""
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
        return self.predict()

    @explaining_r_habits
    def predict(
        self, X_new: Any = None, *, Z: Any = None, interval: Literal["confidence"] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict every quantile, sorted within each row so that they never cross.

        Parameters
        ----------
        X_new, Z : array_like or data frame, optional
            As in `SingleIndexFit.predict`.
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
        if interval is None:
            return predict_levels(self._records, self._labels(), X_new, Z)
        tables = [fit.predict(X_new, Z=Z, interval=interval, level=level) for fit in self._fits]
        return self._stacked([table.T for table in tables]).rename_axis(["tau", None]).T

    @property
    def _central(self) -> QuantileFit:
        return min(self._fits, key=lambda fit: abs(fit.tau - 0.5))

    def predict_interval(
        self, X_new: Any = None, level: float = 0.9, *, Z: Any = None, calibrate: bool = True
    ) -> pd.DataFrame:
        """Return `SingleIndexFit.predict_interval` of the fit nearest the median, whichever levels were fitted.

        Parameters
        ----------
        X_new, level, Z, calibrate
            As there.
        """
        return self._central.predict_interval(X_new, level, Z=Z, calibrate=calibrate)

    def distribution(self, X_new: Any = None, *, Z: Any = None) -> PredictiveDistribution:
        """Return `SingleIndexFit.distribution` of the fit nearest the median. It does not depend on the levels.

        Parameters
        ----------
        X_new, Z
            As there.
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
            return cdf_between_quantiles(self._records, record_of(self._central), X_new, y, Z)
        return distribution.cdf(y)

    def marginal_effects(self) -> pd.DataFrame:
        """Return a frame of the fits' `SingleIndexFit.marginal_effects`, with a row for each τ."""
        return self._by_level([fit.marginal_effects() for fit in self._fits])

    def effects(
        self, level: float = 0.95, *, by: Any = None, at: Mapping[Any, Any] | None = None, scale: str = "difference"
    ) -> pd.DataFrame:
        """Return each fit's `SingleIndexFit.effects`, in one frame whose rows are labelled first by τ.

        Parameters
        ----------
        level, by, at, scale
            As there.
        """
        return self._stacked([fit.effects(level, by=by, at=at, scale=scale) for fit in self._fits])

    def contrast(self, before: Mapping[Any, Any], after: Mapping[Any, Any], **options: Any) -> pd.DataFrame:
        """Return each fit's `SingleIndexFit.contrast`, in one frame whose rows are labelled first by τ.

        Parameters
        ----------
        before, after, **options
            As there.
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
        if terms is None and self._saved_anova is not None:
            if isinstance(self._saved_anova, str):
                raise NotAvailableError(self._saved_anova)
            return self._saved_anova
        if len(self) < 2:
            raise ValueError("anova compares quantiles, so it needs at least two levels of tau.")
        tested = [self._records[k] for k in even_positions(len(self), self._most_tested_levels)]
        return self._anova(tested, None if terms is None else as_list(terms))

    def _anova(self, fits: list[Fit], names: list[Any] | None) -> WaldTest:
        first, columns = fits[0], fits[0].structure.index_columns
        if first.columns.has_selection:
            raise ValueError("After select=True each level has its own columns. Fit the same columns at all levels.")
        if names is not None:
            dof = min(fit.joint.dof for fit in fits)
            return same_across([correction_of(fit) for fit in fits], names, dof)
        if len(columns) < 2:
            raise ValueError("anova compares directions, so it needs at least two columns in the index.")
        if any(len(fit.betas) > 1 for fit in self._fits):
            raise ValueError(
                "anova compares one direction across quantiles, but these fits have several indices. Use one."
            )
        if all(np.array_equal(fit.beta, first.beta) for fit in self._records):
            raise ValueError(
                "These fits were given one direction, so there is nothing to test. Use share_direction=False."
            )
        require_in_memory(first, "For anova, fit a sample in memory, such as data.sample(frac=0.01).compute().")
        estimates = [fit.estimate for fit in fits if fit.joint]  # raises without errors
        return same_direction(estimates, first.rows_for_influences(), columns, first.dependence)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return each fit's `SingleIndexFit.conf_int`, in one frame whose rows are labelled first by τ.

        Parameters
        ----------
        level
            As there.
        """
        return self._stacked([fit.conf_int(level) for fit in self._fits])

    def index_weights(self, level: float = 0.95, term: int = 0) -> pd.DataFrame:
        """Return each fit's `SingleIndexFit.index_weights`, in one frame whose rows are labelled first by τ.

        Parameters
        ----------
        level, term
            As there.
        """
        return self._stacked([fit.index_weights(level, term) for fit in self._fits])

    def to_frame(self) -> pd.DataFrame:
        """Return each fit's `SingleIndexFit.to_frame`, in one frame whose rows are labelled first by τ."""
        return self._stacked([fit.to_frame() for fit in self._fits])

    @property
    def formula(self) -> str | None:
        """The formula, or None for fits of arrays."""
        return self._fits[0].formula

    def update(self, formula: str | None = None, **options: Any) -> Any:
        """Make the call again with changes, as `SingleIndexFit.update` does, and return its result.

        Parameters
        ----------
        formula, **options
            As there.
        """
        return self._fits[0].update(formula, **{"tau": [fit.tau for fit in self._fits]} | options)

    def save(self, path: str | os.PathLike[str], *, interval_levels: Sequence[float] | None = None) -> None:
        """Write the fits to one JSON file, as `SingleIndexFit.save` does.

        Parameters
        ----------
        path, interval_levels
            As there.
        """
        save_fits(path, self._records, interval_levels, self.anova)

    @explaining_r_habits
    def summary(self, digits: int = 5, signif_stars: bool = True) -> Summary:
        """Return each fit's `SingleIndexFit.summary`, one after the other, as one `Summary`.

        Parameters
        ----------
        digits, signif_stars
            As there.
        """
        return join_summaries(fit.summary(digits, signif_stars) for fit in self._fits)

    def plot(self, data_points: bool = True, bootstrap_interval: bool = False, **options: Any) -> Axes:
        """Draw the quantiles together with `pysiqr.plot`, and return the axes.

        Parameters
        ----------
        data_points, bootstrap_interval, **options
            As there.
        """
        from pysiqr._results.plots.draw import draw  # matplotlib is slow to import

        return draw(
            self._fits, self._records, data_points=data_points, bootstrap_interval=bootstrap_interval, **options
        )

    def __repr__(self) -> str:
        first = self._records[0]
        table = self.beta.to_string(max_rows=9, max_cols=7, float_format="{:.4g}".format)
        return f"<{len(self)} {first.function} fits, method={first.estimate.method!r}; {first.n_obs} rows>\n{table}"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
