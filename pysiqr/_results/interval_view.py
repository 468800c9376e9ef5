"""The part of a fit that gives the distribution of new responses, and their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pysiqr._inference.law.base import Law
from pysiqr._inference.law.fitting import fit_law
from pysiqr._inputs.arguments import check_flag, check_fraction
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.soundness import tail_warnings
from pysiqr._numerics.arrays import Floats
from pysiqr._published.two_step_interval import Band
from pysiqr._results.digest import KeptIntervals
from pysiqr._results.distribution import Forecaster, PredictiveDistribution
from pysiqr._results.inference_view import InferenceView
from pysiqr._results.notices import announce
from pysiqr._results.row_values import indexes_within
from pysiqr.exceptions import NotAvailableError, SolverError

USUAL_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
_NOT_SAVED = "This fit was saved without prediction intervals. Fit again, and save it without interval_levels."


class IntervalView(InferenceView):
    """Prediction intervals. See `SingleIndexFit`."""

    _interval_source: IntervalView | None = None

    def _training_rows(self) -> tuple[Floats, pd.Index | None]:
        rows = self._rows
        whole = rows.design is None and len(self._sample.y) == len(rows.y)
        return (self._sample if whole else self._design).X, rows.labels

    def _rows_to_predict(self, X_new: Any, Z: Any) -> tuple[Floats, pd.Index | None]:
        refuse_lone_linear_columns(X_new, Z)
        return self._training_rows() if X_new is None else self._coding.new_rows(X_new, Z)

    @cached_property
    def _law(self) -> Law:
        if self._study.digest:
            if isinstance(law := self._study.digest.intervals.law, str):
                raise NotAvailableError(law)
            return law
        if self._interval_source is not None:
            return self._interval_source._law
        design = self._held_rows.design if self._held_rows else None
        design = self._sample if design is None or design.is_compact else design
        rows, predictor = design.block(), self._estimate.predictor
        if predictor.follow_up is not None:
            raise NotAvailableError(
                "A censored response has no prediction intervals, since censored rows cannot show whether one covers. "
                "Fit tau=[0.05, 0.95], and use predict."
            )
        if predictor.response == "logit" or np.isin(rows.y, (rows.y.min(), rows.y.max())).all():
            raise NotAvailableError(
                'A binary response has no prediction intervals. For the probability use predict(interval="confidence").'
            )
        return fit_law(rows, predictor, self._study.structure, self._study.dependence)

    def _bands_to_save(self, levels: Sequence[float]) -> dict[float, Band]:
        return {}

    def _kept_intervals(self, levels: Sequence[float] | None) -> KeptIntervals:
        """Return the intervals for a file. A fit that has none is still saved, with the reason."""
        if levels is None:
            if self._study.digest:
                return self._study.digest.intervals
            levels = USUAL_LEVELS
        if np.ndim(levels) != 1:
            raise TypeError(f"interval_levels must be a list of levels, such as [0.8, 0.95]; got {levels!r}.")
        levels = [check_fraction(level, "each of interval_levels") for level in levels]
        if not levels:
            return KeptIntervals(_NOT_SAVED)
        if self._study.digest:
            return replace(self._study.digest.intervals, bands=self._bands_to_save(levels))
        bands: dict[float, Band] = {}
        try:
            bands = self._bands_to_save(levels)
            return KeptIntervals(self._law, bands)
        except (ValueError, SolverError) as error:
            return KeptIntervals(str(error), bands)

    def distribution(self, X_new: Any = None, *, Z: Any = None) -> PredictiveDistribution:
        """Return the whole distribution of the response at new rows.

        It rests on the fit's terms, whatever its loss or `tau` was. The spread has an index of its own, and mass
        points, ratings, counts and heavy tails are found from the data. The first call fits the model again without
        each of five folds, and learns the errors from the rows that were held out.

        Parameters
        ----------
        X_new : array_like, data frame or Dask collection, optional
            As in `predict`.
        Z : array_like or data frame, optional
            The new rows' linear columns, if the fit had `Z`.

        Returns
        -------
        PredictiveDistribution
            With quantiles, probabilities, intervals, means, scores, draws and plots.
        """
        refuse_lone_linear_columns(X_new, Z)
        rows = self._training_rows() if X_new is None else None
        model = Forecaster(self._coding, self._estimate.predictor, self._law)
        return model.of_new_rows(X_new, Z) if rows is None else PredictiveDistribution(model, *rows, self._rows.y.copy)

    def _interval(self, X_new: Any, Z: Any, level: float, calibrate: bool) -> pd.DataFrame:
        if not calibrate:
            raise ValueError("Only lqr_index has a plain interval, its paper's. Leave out calibrate=False.")
        if self._study.digest and (scaled := self._study.digest.intervals.scaled):
            X, labels = self._rows_to_predict(X_new, Z)
            indexes_within([scaled.centre], X)
            table = pd.DataFrame(dict(zip(("lower", "upper"), scaled.at(X, level), strict=True)), labels)
        else:
            table = self.distribution(X_new, Z=Z).interval(level)
        announce(tail_warnings((1 - level) / 2, self.n_obs))
        return table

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
        return self._interval(X_new, Z, check_fraction(level, "level"), check_flag(calibrate, "calibrate"))


def refuse_lone_linear_columns(X_new: Any, Z: Any) -> None:
    """Raise if Z comes without the rows that it belongs to."""
    if X_new is None and Z is not None:
        raise TypeError("Z is the linear columns of new rows. Pass X_new too.")


def share_intervals(fits: Sequence[IntervalView], source: IntervalView) -> None:
    """Let fits of the same rows and terms use the intervals of one of them, since those do not depend on τ."""
    for fit in fits:
        fit._interval_source = None if fit is source else source
