"""What ``fit.distribution()`` returns. It checks arguments, and labels what a `ResponseModel` computes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from pysiqr._engine.model import Model
from pysiqr._inference.bootstrap import replicate_seeds
from pysiqr._inference.distribution import base
from pysiqr._inference.distribution.base import ResponseModel, RowDistributions
from pysiqr._inference.distribution.counts import BetaBinomial
from pysiqr._inference.distribution.fitting import without_point_masses
from pysiqr._inference.distribution.location_scale import LocationScale
from pysiqr._inputs import tables
from pysiqr._inputs.arguments import check_choice, check_count, check_fraction, check_seed
from pysiqr._inputs.coding import Coding, new_responses
from pysiqr._inputs.design import Design
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.tables import is_series
from pysiqr._inputs.variables import labels_of
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import is_compact, project
from pysiqr._numerics.rstream import GLOBAL_STREAM
from pysiqr._results import response_models
from pysiqr._results.record import Fit
from pysiqr._results.row_values import Matrix, Values, checked_indexes, labelled, map_partitions, require_x_with_z
from pysiqr.exceptions import NotAvailableError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_JUST_BELOW = 1e-7  # of the range of the distribution: a step that leaves a value, and reaches no other


def distribution(fit: Fit, X_new: Any, Z: Any) -> PredictiveDistribution:
    """Return the distribution of a new response at new rows, or at the training rows."""
    require_x_with_z(X_new, Z)
    if X_new is None:
        return at_training_rows(fit, fit.design, fit.rows.labels)
    return _at_new_rows(fit.coding, fit.model, _require_response_model(fit), X_new, Z)


def _require_response_model(fit: Fit) -> ResponseModel:
    if isinstance(model := response_models.response_model(fit), str):
        raise NotAvailableError(model)
    return model


def at_training_rows(fit: Fit, design: Design, labels: pd.Index | None = None) -> PredictiveDistribution:
    """Return the distribution at all of the fit's rows, or at its sample."""
    model = _require_response_model(fit)
    return PredictiveDistribution(fit.coding, model, design.X, labels, design.table, design.y.copy)


def _at_new_rows(
    coding: Coding, model: Model, response_model: ResponseModel, X_new: Any, Z: Any
) -> PredictiveDistribution:
    """Return the distribution at rows in memory or on Dask. The fit's `model` serves only to warn of extrapolation."""
    if tables.is_dask(X_new):
        return LazyDistribution(coding, model, response_model, X_new, Z)
    X, labels = coding.new_rows(X_new, Z)
    checked_indexes([model], X)
    # The answers come later, so they need copies that the caller cannot change.
    X, table = X if is_compact(X) else np.array(X), _response_columns(coding, X_new)
    responses = partial(new_responses, coding, table, None, len(X), labels)
    return PredictiveDistribution(coding, response_model, X, labels, table, responses)


def _response_columns(coding: Coding, X_new: Any) -> pd.DataFrame | None:
    """Copy those of the formula's response columns that the new rows have."""
    if coding.formula is None:
        return None
    table = tables.as_one_row(X_new) if is_series(X_new) else X_new
    present = tables.column_names(table) or ()
    return tables.select(table, [name for name in coding.formula.lhs.columns if name in present]).copy(deep=True)


class PredictiveDistribution:
    """The distribution of a new response at each of some rows, as ``fit.distribution(X_new)`` returns it.

    An argument is a number, or one value a row. A result has one value a row, labelled like that of ``predict``, and
    is lazy for Dask rows. A single row takes any number of values.

    Examples
    --------
    >>> import pysiqr
    >>> boston = pysiqr.datasets.load_boston()
    >>> forecast = pysiqr.idc_ls("medv ~ rm + log(lstat) + ptratio", boston).distribution(boston.head(2))
    >>> forecast.cdf(forecast.quantile(0.9)).round(6).tolist()
    [0.9, 0.9]
    """

    def __init__(
        self,
        coding: Coding,
        response_model: ResponseModel,
        X: Floats,
        labels: pd.Index | None,
        table: Any,
        responses: Callable[[], Floats],
    ) -> None:
        self._coding, self._response_model = coding, response_model
        self._X, self._labels, self._responses = X, labels, responses
        self._trials = response_models.trials_of(coding, table) if isinstance(response_model, BetaBinomial) else None

    @cached_property
    def _row_distributions(self) -> RowDistributions:
        return self._response_model.at(self._X, self._trials)

    def _labelled(self, values: Floats, name: str) -> Values:
        return labelled(values, self._labels if len(values) == len(self._X) else None, name)

    def _check_levels(self, value: Any, name: str, ends: tuple[float, ...] = ()) -> Floats:
        """Check levels, which lie strictly between 0 and 1 or at one of the `ends`."""
        if np.ndim(value) == 0:
            is_end = isinstance(value, Real) and not isinstance(value, bool) and value in ends
            return np.array(float(value) if is_end else check_fraction(value, name))
        matrix, n = tables.as_matrix(value, name)[0], len(self._X)
        if matrix.shape[1] != 1 or n not in (1, len(matrix)):
            raise ValueError(f"{name} must be one level, or one for each of the {n} rows; got shape {np.shape(value)}.")
        if len(matrix) == n:
            tables.require_same_labels(tables.row_labels(value), self._labels, f"{name} and X_new", name)
        inner = matrix[~np.isin(matrix, ends)]
        for extreme in (inner.min(), inner.max()) if len(inner) else ():
            check_fraction(float(extreme), name)
        return np.array(matrix[:, 0], dtype=np.float64)

    def _observed(self, y: Any) -> Floats:
        return self._responses() if y is None else new_responses(self._coding, None, y, len(self._X), self._labels)

    def quantile(self, q: Any) -> Values:
        """Return the q-quantile. Quantiles never cross.

        Parameters
        ----------
        q : float or array_like
            From 0 to 1.

        Returns
        -------
        ndarray or pandas.Series
            The least y whose `cdf` is at least q.
        """
        return self._labelled(self._row_distributions.quantile(self._check_levels(q, "q", (0.0, 1.0))), "quantile")

    def cdf(self, y: Any = None) -> Values:
        """Return the probability of a response at most y. It counts any mass at y, such as the zeros.

        Parameters
        ----------
        y : float or array_like, optional
            After any transform of the formula's response. By default the responses in the rows.

        Returns
        -------
        ndarray or pandas.Series
            Between 0 and 1.
        """
        return self._labelled(self._row_distributions.cdf(self._observed(y)), "cdf")

    def interval(self, level: Any = 0.9) -> pd.DataFrame:
        """Return the interval between the (1 ∓ level)/2 quantiles.

        Parameters
        ----------
        level : float or array_like, default 0.9
            The share of new rows that it should hold. With a mass at either end it holds more.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``.
        """
        share = self._check_levels(level, "level")
        lower, upper = (self._row_distributions.quantile((1 + side * share) / 2) for side in (-1, 1))
        return pd.DataFrame({"lower": lower, "upper": upper}, self._labels if len(lower) == len(self._X) else None)

    def mean(self) -> Values:
        """Return the mean.

        Returns
        -------
        ndarray or pandas.Series
            In units of y.
        """
        return self._labelled(base.mean(self._row_distributions), "mean")

    def expected_shortfall(self, tau: Any) -> Values:
        """Return the mean response beyond the τ-quantile: below it for τ up to 0.5, and otherwise above it.

        Parameters
        ----------
        tau : float or array_like
            Between 0 and 1.

        Returns
        -------
        ndarray or pandas.Series
            In units of y.
        """
        shortfall = base.expected_shortfall(self._row_distributions, self._check_levels(tau, "tau"))
        return self._labelled(shortfall, "expected_shortfall")

    def crps(self, y: Any = None) -> Values:
        """Return the continuous ranked probability score, ∫(F(t) − 1[y ≤ t])²dt. Smaller is better.

        Parameters
        ----------
        y : float or array_like, optional
            As in `cdf`.

        Returns
        -------
        ndarray or pandas.Series
            In units of y.
        """
        return self._labelled(base.crps(self._row_distributions, self._observed(y)), "crps")

    def sample(self, n: int, seed: int | None = None) -> Matrix:
        """Draw responses, independently for each row.

        Parameters
        ----------
        n : int
            Draws a row.
        seed : int, optional
            Makes them repeatable, as `set_seed` does.

        Returns
        -------
        ndarray or pandas.DataFrame
            A column for each draw.
        """
        seed, n = check_seed(seed), check_count(n, "n")
        seed = replicate_seeds(GLOBAL_STREAM, 1)[0] if seed is None else seed % 2**32
        levels = np.random.default_rng(seed).random((n, len(self._X)))
        draws = self._row_distributions.quantile(levels).T
        return draws if self._labels is None else pd.DataFrame(draws, self._labels)

    @property
    def spread(self) -> Values:
        """Each row's interquartile range."""
        return self._labelled(np.diff(self.interval(0.5).to_numpy())[:, 0], "spread")

    @property
    def _spread_direction(self) -> Floats:
        if not isinstance(model := without_point_masses(self._response_model), LocationScale):
            raise NotAvailableError("The spread of these counts follows from their mean, so it has no separate index.")
        first = model.scale.predictor.terms[0]
        low, high = first.link.value(np.array(first.link.domain.ends))
        return np.copysign(1.0, high - low) * first.beta / (np.linalg.norm(first.beta) or 1.0) + 0.0

    @property
    def spread_beta(self) -> Values:
        """The direction along which the spread grows, of length one; all zero if the data show none."""
        coding = self._coding
        is_plain = coding.names is None and labels_of(coding) == list(range(coding.p))
        return labelled(self._spread_direction, None if is_plain else labels_of(coding), "spread_beta")

    def plot(
        self,
        y: Any = None,
        *,
        kind: str | None = None,
        along: Any = None,
        levels: Sequence[float] = (0.5, 0.8, 0.95),
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a fan chart or, given y, a histogram of the probability integral transform.

        Parameters
        ----------
        y : array_like, optional
            The rows' observed responses.
        kind : {"fan", "pit", "spread"}, optional
            ``"fan"`` draws the intervals, and over them any y. ``"pit"`` is flat if y follows the distribution.
            ``"spread"`` draws `spread` against its index.
        along : array_like, optional
            The fan's x axis, with a value for each row. By default the rows' dates, or else their order by the median.
        levels : list of float, default (0.5, 0.8, 0.95)
            The fan's intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from pysiqr._results.plots import distribution as plots  # matplotlib is slow to import

        kind = check_choice(kind or ("fan" if y is None else "pit"), "kind", ("fan", "pit", "spread"))
        rows, response = self._row_distributions, str(self._coding.response)
        if kind == "spread":
            if not (direction := self._spread_direction).any():
                raise NotAvailableError("The data show no change in the spread, so there is no index to draw it along.")
            return plots.draw_spread(ax, project(self._X, direction), np.asarray(self.spread), response)
        if kind == "pit":
            observed = self._observed(y)
            step = _JUST_BELOW * np.nanmax(np.diff(self.interval(1 - _JUST_BELOW).to_numpy()))
            return plots.draw_pit(ax, rows.cdf(observed - step), rows.cdf(observed))
        if along is None and isinstance(self._labels, pd.DatetimeIndex):
            along = self._labels
        if along is not None and np.shape(along) != (len(self._X),):
            raise ValueError(f"along must have a value for each of the {len(self._X)} rows; got {np.shape(along)}.")
        shares = sorted(check_fraction(level, "each of levels") for level in levels)
        bands = {share: self.interval(share).to_numpy() for share in shares}
        observed_or_none = None if y is None else self._observed(y)
        return plots.draw_fan(ax, along, rows.quantile(np.array(0.5)), bands, observed_or_none, response)

    def __repr__(self) -> str:
        return f"<distribution of {self._coding.response} at {len(self._X)} rows>"


class LazyDistribution(PredictiveDistribution):
    """A `PredictiveDistribution` for Dask rows, which computes each result partition by partition."""

    def __init__(self, coding: Coding, model: Model, response_model: ResponseModel, X_new: Any, Z: Any) -> None:
        self._coding, self._model, self._response_model, self._rows = coding, model, response_model, (X_new, Z)
        self.quantile(0.5)  # wrong columns fail now

    def _lazily(self, member: str, *arguments: Any) -> Any:
        """Map a member of `PredictiveDistribution`, with at most one argument, over the partitions."""
        given = arguments[0] if arguments else 0
        if not tables.is_dask(given) and np.ndim(given):
            raise TypeError("For Dask rows, an argument is one number, or a Dask column from the same frame.")
        constants, by_row = ((), arguments) if tables.is_dask(given) else (arguments, ())
        at_rows = partial(_at_new_rows, self._coding, self._model, self._response_model)
        function = partial(_on_partition, at_rows, member, constants)
        with_response = given is None or isinstance(self._response_model, BetaBinomial)
        return map_partitions(function, self._coding, *self._rows, *by_row, with_response=with_response)

    def quantile(self, q: Any) -> Any:
        """See `PredictiveDistribution.quantile`."""
        return self._lazily("quantile", q)

    def cdf(self, y: Any = None) -> Any:
        """See `PredictiveDistribution.cdf`."""
        return self._lazily("cdf", y)

    def interval(self, level: Any = 0.9) -> Any:
        """See `PredictiveDistribution.interval`."""
        return self._lazily("interval", level)

    def mean(self) -> Any:
        """See `PredictiveDistribution.mean`."""
        return self._lazily("mean")

    def expected_shortfall(self, tau: Any) -> Any:
        """See `PredictiveDistribution.expected_shortfall`."""
        return self._lazily("expected_shortfall", tau)

    def crps(self, y: Any = None) -> Any:
        """See `PredictiveDistribution.crps`."""
        return self._lazily("crps", y)

    @property
    def spread(self) -> Any:
        """See `PredictiveDistribution.spread`."""
        return self._lazily("spread")

    def sample(self, n: int, seed: int | None = None) -> Any:
        """Raise, since one seed would give each partition the same draws."""
        raise TypeError("sample needs the rows in memory. Call .compute() first, or pass uniform draws to quantile.")

    def plot(self, *_: Any, **__: Any) -> Any:
        """Raise, since a plot needs the rows in memory."""
        raise TypeError("plot needs the rows in memory. Call .compute() on a sample of them first.")

    def __repr__(self) -> str:
        return f"<distribution of {self._coding.response} at Dask rows>"


def _on_partition(at_rows: Any, member: str, constants: tuple[Any, ...], X: Any, Z: Any, *by_row: Any) -> Any:
    result = getattr(at_rows(X, Z), member)
    result = result(*constants, *by_row) if callable(result) else result
    return np.asarray(result) if isinstance(X, np.ndarray) else result
