"""`SingleIndexFit`, which every estimator returns. It documents the results; its neighbours compute them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from pysiqr._inference import tests
from pysiqr._inference.tests import WaldTest
from pysiqr._inputs.arguments import MAX_DIGITS, check_count, check_flag, explaining_r_habits
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import abridged
from pysiqr._results import predictions, refitting, statistics
from pysiqr._results.distribution import PredictiveDistribution, distribution
from pysiqr._results.effects import answers
from pysiqr._results.formatting import one_line
from pysiqr._results.record import Fit
from pysiqr._results.row_values import Matrix, Values, labelled
from pysiqr._results.storage.saving import save_fits
from pysiqr._results.summary import Block, Summary, heading, summarise
from pysiqr.exceptions import NotAvailableError, Warnings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pysiqr._results.row_values import LazyValues

_SHOWN_COEFFICIENTS = 6  # in the repr


class SingleIndexFit:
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
    """

    def __init__(self, record: Fit) -> None:
        self._record, estimate = record, record.estimate
        self.method, self.se_method = estimate.method, record.se_method
        self.h, self.iterations, self.flag_conv = float(estimate.h), estimate.iterations, bool(estimate.converged)
        self.n_obs, self.n_omitted = record.n_obs, record.n_omitted
        self.weight_type, self.lags, self.n_clusters = record.weight_type, record.lags, record.n_clusters

    def __getstate__(self) -> dict[str, Any]:
        record = self._record
        if record.on_dask is not None:  # a pickle leaves the rows out, and must not start a pass over them
            record = replace(
                record,
                effects=record.effects or answers.effects_of(record.on_sample),
                losses=record.losses or statistics.losses(record.on_sample),
                goodness_of_fit=record.goodness_of_fit or statistics.goodness_of_fit(record.on_sample),
                plotted=record.plotted_rows(),
            )
        elif record.source is not None and record.has_errors:  # nor does it hold X
            answers.effects_of(record)
            statistics.losses(record)
        return vars(self) | {"_record": record}

    @property
    def warnings(self) -> Warnings:
        """The warnings that the fit raised."""
        return self._record.estimate.warnings

    @warnings.setter
    def warnings(self, warnings: Warnings) -> None:
        self._record.estimate = replace(self._record.estimate, warnings=warnings)

    # The model

    @property
    def formula(self) -> str | None:
        """The formula, or None for a fit of arrays."""
        return self._record.coding.formula.text if self._record.coding.formula else None

    @property
    def beta(self) -> Values:
        """The direction of the first index: length one, with the first non-zero entry positive."""
        return labelled(self._record.beta, self._record.beta_names, "beta")

    @property
    def betas(self) -> pd.DataFrame:
        """The directions, with a row for each index, the most important first."""
        return statistics.betas(self._record)

    @property
    def linear(self) -> pd.Series:
        """The coefficients of the linear terms, by name."""
        return statistics.linear(self._record)

    @property
    def terms(self) -> pd.DataFrame:
        """Each index, each smooth term and the linear terms together: ``df``, and ``share`` of the fit.

        The degrees of freedom count a link's shape, with two for a line. A share is the term's variance over
        the rows, divided by the sum of all terms' variances.
        """
        return statistics.terms(self._record)

    @property
    def selected(self) -> list[Any]:
        """The columns that ``select=True`` kept, by name, or by position if they have no names."""
        chosen = self._record.selection
        return [chosen.candidate_names[k] if chosen.candidate_names else k for k in chosen.selected]

    @property
    def selection_path(self) -> pd.DataFrame:
        """Each step of the selection: its ``term``, its ``action``, and the ``criterion``, which is 0 for no term."""
        steps = [
            (term, "add" if added else "drop", criterion) for term, added, criterion in self._record.selection.path
        ]
        return pd.DataFrame(steps, pd.RangeIndex(1, len(steps) + 1, name="step"), ["term", "action", "criterion"])

    @property
    def selection_frequency(self) -> Values:
        """The share of bootstrap replicates that selected each column."""
        if self._record.selection.frequency is None:
            raise NotAvailableError('The selection was not repeated. Fit again with se_method="bootstrap".')
        return labelled(self._record.selection.frequency, self._record.beta_names, "selection_frequency")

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
        return predictions.link(self._record, u, derivative)

    # The rows, and predictions

    @property
    def index(self) -> Values:
        """Xβ for each row."""
        return predictions.per_row(self._record, "index")

    @property
    def yhat(self) -> Values:
        """The fitted value of each row."""
        return predictions.per_row(self._record, "yhat")

    @property
    def residuals(self) -> Values:
        """The response less `yhat`."""
        return predictions.per_row(self._record, "residuals")

    @property
    def y(self) -> Values:
        """The response, after any transform."""
        return predictions.per_row(self._record, "y")

    @property
    def X(self) -> Matrix:
        """The design matrix of the indices' columns: of those that were fitted, if some were left out."""
        record = self._record
        shown = slice(len(record.columns.fitted)) if record.columns.has_selection else record.beta_columns
        X, names = np.asarray(record.design.X[:, shown]), record.beta_names and record.names_of(shown)
        return X.copy() if names is None else pd.DataFrame(X, record.rows.labels, names, copy=True)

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
        return predictions.predict(self._record, X_new, Z, interval, level)

    def gradients(self, X_new: Any = None, *, Z: Any = None) -> pd.DataFrame:
        """Return the derivative of each row's prediction in each column of the design matrix.

        These are the model's own slopes, as np's ``gradients`` are. Their corrected averages are `marginal_effects`.

        Parameters
        ----------
        X_new, Z : array_like or data frame, optional
            As in `predict`.

        Returns
        -------
        pandas.DataFrame
            In units of y per unit of each column.

        Examples
        --------
        >>> import pysiqr
        >>> boston = pysiqr.datasets.load_boston()
        >>> pysiqr.idc_ls("medv ~ rm + lstat", boston).gradients(boston.head()).shape
        (5, 2)
        """
        return predictions.gradients(self._record, X_new, Z)

    def distribution(self, X_new: Any = None, *, Z: Any = None) -> PredictiveDistribution:
        """Return the whole distribution of the response at new rows.

        It rests on the fit's model, whatever its loss or `tau` was: its terms, any `h`, any shared direction, or the
        line of `rq`. The spread, mass points, ratings, counts and heavy tails are found from the data. The first call
        fits the model again without each of five folds, and learns the errors from the rows that were held out.

        Parameters
        ----------
        X_new, Z : array_like, data frame or Dask collection, optional
            As in `predict`.

        Returns
        -------
        PredictiveDistribution
            With quantiles, probabilities, intervals, means, scores, draws and plots.
        """
        return distribution(self._record, X_new, Z)

    def predict_interval(
        self, X_new: Any = None, level: float = 0.9, *, Z: Any = None, calibrate: bool = True
    ) -> pd.DataFrame:
        """Return prediction intervals for the response at new rows.

        They are ``distribution(X_new).interval(level)``, except that `lqr_index` has its paper's.

        Parameters
        ----------
        X_new : array_like or data frame, optional
            As in `predict`.
        level : float, default 0.9
            The share of new rows that the intervals should cover.
        Z : array_like or data frame, optional
            The new rows' linear columns, if the fit had `Z`.
        calibrate : bool, default True
            For `lqr_index`, False gives its paper's plain interval, which covers too little on new rows.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``, which never cross.

        Examples
        --------
        >>> import pysiqr
        >>> boston = pysiqr.datasets.load_boston()
        >>> fit = pysiqr.idc_ls("medv ~ index(rm + log(lstat)) + ptratio", boston)
        >>> list(fit.predict_interval(boston.head(), level=0.9))
        ['lower', 'upper']
        """
        return predictions.predict_interval(self._record, X_new, Z, level, calibrate)

    # Standard errors and bands

    @property
    def cov(self) -> Matrix:
        """The covariance of `beta`. It is singular, since `beta` has length one."""
        cov, names = statistics.direction_cov(self._record), self._record.beta_names
        return cov.copy() if names is None else pd.DataFrame(cov, names, names, copy=True)

    @property
    def se(self) -> Values:
        """The standard errors of `beta`. They depend on the columns' units, so test with `wald_test`, not beta / se."""
        return labelled(statistics.direction_errors(self._record), self._record.beta_names, "se")

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each factor after ``|`` in the formula, its levels' estimates, as differences from the first level."""
        return statistics.fixed_effects(self._record)

    @property
    def linear_se(self) -> pd.Series:
        """The standard errors of `linear`."""
        return statistics.linear_se(self._record)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals for `beta`: normal ones, or Student's with clusters or lags.

        Parameters
        ----------
        level : float, default 0.95
            Confidence level.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``, with a row for each coefficient.
        """
        return statistics.conf_int(self._record, level)

    def index_weights(self, level: float = 0.95, term: int = 0) -> pd.DataFrame:
        """Return each column's coefficient times its standard deviation, over the sum of their sizes.

        Unless ``index(..., sign=)`` fixes it, the sign is that under which the link rises over the middle of the rows.

        Parameters
        ----------
        level : float, default 0.95
            Confidence level.
        term : int, default 0
            Which index, as in `betas`.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. Without standard errors the last three are NaN.
        """
        return statistics.index_weights(self._record, level, term)

    def to_frame(self) -> pd.DataFrame:
        """Return the coefficients of the first index, and then those of any linear terms.

        Returns
        -------
        pandas.DataFrame
            ``beta``, and with standard errors also ``se`` and the 95% ``lower`` and ``upper``.
        """
        return statistics.coefficient_table(self._record)

    def link_band(self, level: float = 0.95, simultaneous: bool = False, term: int = 0) -> pd.DataFrame:
        """Return a link with its confidence band, which allows for the error in the direction too.

        Parameters
        ----------
        level : float, default 0.95
            Confidence level.
        simultaneous : bool, default False
            Cover the whole curve at once, not each point by itself. Its ``se`` allows for more smoothing bias.
        term : int, default 0
            Which link or smooth term, by its row in `terms`. The band of a later one is for its difference
            from the value at the average row. For a numeric ``by``, it is for the whole coefficient.

        Returns
        -------
        pandas.DataFrame
            ``index``, ``fit``, ``se``, ``lower`` and ``upper``, on a grid over the training range.
        """
        return predictions.link_band(self._record, level, simultaneous, term)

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
        return predictions.bootstrap_band(self._record, seed, n_boot, progress)

    # Effects and tests

    def effects(
        self, level: float = 0.95, *, by: Any = None, at: Mapping[Any, Any] | None = None, scale: str = "difference"
    ) -> pd.DataFrame:
        """Return each variable's average effect, in units of y, corrected for what the model leaves out.

        A numeric variable has the average derivative through all its terms, or the change between its
        values if it has only two. A factor's level has the average change from the baseline.

        Parameters
        ----------
        level : float, default 0.95
            Confidence level.
        by : str or array_like, optional
            A column of the data, a list of them, or a label for each fitted row. Each group gets effects from its own
            rows.
        at : dict, optional
            Variables and their values, as in ``{"age": [30, 60]}``. The effects are those with the variables at
            each combination of values in every row.
        scale : {"difference", "ratio", "odds", "elasticity"}, default "difference"
            ``"ratio"`` and ``"odds"`` compare the average prediction at each level with the baseline's, or after one
            unit more of a numeric variable with that before. ``"elasticity"`` is the per cent change in the response
            for 1% more of a variable in every row; for a level, the change in its logarithm. If the formula's response
            is ``log(y)``, it speaks of y.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper``, ``p_value``, and ``share_of_rows``, which is under 1 where the
            data can make a comparison in only some rows. Rows are labelled by any group and values, and then by the
            variable.

        Examples
        --------
        >>> import pysiqr
        >>> fit = pysiqr.idc_ls("medv ~ rm + I(rm^2) + log(lstat)", pysiqr.datasets.load_boston())
        >>> list(fit.effects().index)
        ['rm', 'lstat']
        """
        return answers.effects(self._record, level, by, at, scale)

    @property
    def effects_cov(self) -> pd.DataFrame:
        """The covariance of `effects`."""
        return answers.effects_cov(self._record)

    def contrast(
        self,
        before: Mapping[Any, Any],
        after: Mapping[Any, Any],
        *,
        by: Any = None,
        scale: str = "difference",
        quantile: float | Sequence[float] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare what y would be, on average, under two scenarios.

        Parameters
        ----------
        before, after : dict
            Variables and their new values. Each is one value, or a function from the variable's array to a new array
            that acts on each row alone. ``{}`` is the data as they are.
        by : optional
            As in `effects`. With the treatment as `by`, the rows of its level 1 are the effect on the treated.
        scale : {"difference", "ratio", "odds"}, default "difference"
            After less before; after over before; or the ratio of their odds.
        quantile : float or list of float, optional
            Compare this quantile of y over the population, from any fit. Without it, a quantile fit averages its
            conditional quantiles.
        level : float, default 0.95
            Confidence level.

        Returns
        -------
        pandas.DataFrame
            The columns of `effects`, and the rows ``"before"``, ``"after"`` and one named as the `scale`. `pysiqr.plot`
            draws it, and `pysiqr.compare` sets several side by side.

        Examples
        --------
        >>> import pysiqr
        >>> fit = pysiqr.idc_ls("medv ~ rm + log(lstat) + tax", pysiqr.datasets.load_boston())
        >>> list(fit.contrast({}, {"tax": lambda x: 0.9 * x}, scale="ratio").index)
        ['before', 'after', 'ratio']
        """
        return answers.contrast(self._record, before, after, by, scale, quantile, level)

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
        return answers.marginal_effects(self._record)

    def effect_curve(self, variable: Any, at: ArrayLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return the corrected average prediction, with one variable set to each of some values in every row.

        Parameters
        ----------
        variable : str, int or list
            A variable or a factor; by position if the columns have no names. Those in a list are moved together, each
            through its own quantiles.
        at : array_like, optional
            Its values, or for a list the quantiles' levels. By default, a grid over all but the outer rows.
        level : float, default 0.95
            Confidence level.

        Returns
        -------
        pandas.DataFrame
            ``fit``, ``se``, ``lower`` and ``upper``, which without standard errors are NaN but for the first.
        """
        return answers.effect_curve(self._record, variable, at, level)

    def wald_test(self, terms: Any, *, by: Any = None, at: Mapping[Any, Any] | None = None) -> WaldTest:
        """Test that variables or terms have no effect, that effects are equal, or that they are the same throughout.

        Parameters
        ----------
        terms : str, int or list
            A variable stands for every term that it enters. A term or a column of the design can be named
            too, and columns without names are given by position. Or linear equations in the rows of
            `effects`, such as ``"a + 2 * b = 3"``; there, columns without names are x1, x2 and so on.
        by, at : optional
            As in `effects`. The test is then that the effects of `terms` are the same in each group, and at each value.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> import pysiqr
        >>> fit = pysiqr.idc_ls("medv ~ rm + I(rm^2) + log(lstat)", pysiqr.datasets.load_boston())
        >>> fit.wald_test("rm").df
        2
        """
        return answers.wald_test(self._record, terms, by, at)

    def specification_test(self) -> WaldTest:
        """Test that the model leaves nothing out: no line or curve in one variable, and no product of two.

        The effects are corrected for these either way. If the test rejects, predictions can be improved,
        and the summary shows how.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> import pysiqr
        >>> fit = pysiqr.idc_ls("medv ~ rm + lstat + tax", pysiqr.datasets.load_boston())
        >>> fit.specification_test().p_value < 0.05
        True
        """
        return answers.specification_test(self._record)

    def linearity_test(self) -> WaldTest:
        """Test that the first link is a line, against its four smoothest bends.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``p_value``.
        """
        return tests.is_line(self._record.joint)

    # Choosing between models

    @property
    def loss(self) -> float:
        """The mean loss on the training rows: the check loss, the squared error, the deviance or the composite loss."""
        return statistics.losses(self._record)[0]

    @property
    def linear_loss(self) -> float:
        """The same `loss` for the linear regression on the same columns."""
        return statistics.losses(self._record)[1]

    @property
    def df(self) -> float:
        """The model's degrees of freedom: those of its links, directions and linear terms, and the intercept."""
        return statistics.degrees_of_freedom(self._record)

    @property
    def aic(self) -> float:
        """Akaike's criterion, as R has it for ``lm``, ``glm`` and ``rq``. It takes the rows as independent."""
        return statistics.information_criterion(self._record, is_bayesian=False)

    @property
    def bic(self) -> float:
        """Schwarz's criterion: `aic` with log(n) in place of 2 for each degree of freedom."""
        return statistics.information_criterion(self._record, is_bayesian=True)

    def cv_loss(self, folds: int = 5) -> float:
        """Return the mean `loss` on held-out rows. Folds keep clusters and stretches of time whole.

        The whole call is made again without each fold, with any selection of columns. The folds are the same for all
        models of the same rows.

        Parameters
        ----------
        folds : int, default 5
            The number of folds.

        Returns
        -------
        float
            In the units of `loss`.

        Examples
        --------
        >>> import pysiqr
        >>> fit = pysiqr.idc_ls("medv ~ rm + lstat", pysiqr.datasets.load_boston())
        >>> fit.loss < fit.cv_loss() < fit.update(". ~ . - lstat").cv_loss()
        True
        """
        return refitting.cv_loss(self._record, folds)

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
        return refitting.update(self._record, formula, options)

    # Files, summaries and plots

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
        save_fits(path, [self._record], interval_levels)

    @explaining_r_habits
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
        return Summary(self._summary_blocks(min(check_count(digits, "digits"), MAX_DIGITS)))

    def _summary_blocks(self, digits: int) -> list[Block]:
        return summarise(self._record, digits)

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

        return draw([self], [self._record], data_points=data_points, bootstrap_interval=bootstrap_interval, **options)

    def __getitem__(self, name: str) -> Any:
        """Return a part by its name in R's list: ``fit["flag.conv"]`` is ``fit.flag_conv``."""
        plain = name.replace(".", "_") if isinstance(name, str) else "_"
        if plain.startswith("_") or plain not in dir(self) or callable(getattr(type(self), plain, None)):
            raise KeyError(f'A fit has no part {name!r}. Its parts include "beta", "yhat" and "flag.conv".')
        return getattr(self, plain)

    __iter__ = None  # indexing by name must not make a fit look like a sequence

    def __repr__(self) -> str:
        record = self._record
        terms = list(zip(record.beta_names or range(len(record.beta)), record.beta, strict=True))
        if record.columns.has_selection:  # the zeros of the other columns say nothing
            shown = [f"{record.candidate_label(name)} {value:.4g}" for name, value in terms if value]
        else:
            shown = [f"{name} {value:.4g}" if record.beta_names else f"{value:.4g}" for name, value in terms]
        listed = one_line(abridged(shown, _SHOWN_COEFFICIENTS, ", ")) or "nothing selected"
        first = f"<{record.function} fit, method={self.method!r}; {heading(record)}>"
        return f"{first}\n  beta: {listed}\n  {self._repr_details()}"

    def _repr_details(self) -> str:
        return f"{self.n_obs} rows, h = {self.h:.4g}, {'converged' if self.flag_conv else 'not converged'}"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    # What the maketables package reads. Its table shows the effects, as `compare` does.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._record.without_large_factors(answers.effect_table(self._record, 0.95))[0]
        names = {"estimate": "b", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}
        return table.assign(t=table["estimate"] / table["se"]).rename(index=self._record.label, columns=names)

    def __maketables_stat__(self, key: str) -> Any:
        members = {"N": "n_obs", self._record.loss_name: "loss"}  # different losses do not share a row
        members |= {name: name for name in ("tau", "loss", "df", "aic", "bic", "n_clusters")}
        try:
            return getattr(self, members.get(key, ""), None)
        except NotAvailableError:
            return None

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.coding.response

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._record.without_large_factors(answers.effect_table(self._record, 0.95))[1]) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.se_method, "clustervar": self._record.cluster_names if self.se_method else None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"tau": "τ"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [*([] if self._record.tau is None else ["tau"]), "N", self._record.loss_name]


def record_of(fit: SingleIndexFit) -> Fit:
    """Return the record behind a result, for a collection or a table of several."""
    return fit._record
