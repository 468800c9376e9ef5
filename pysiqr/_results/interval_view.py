"""The part of a fit that gives intervals for new responses."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pysiqr._inference.intervals import Intervals, around_fit, around_median
from pysiqr._inputs.arguments import check_flag, check_fraction
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.soundness import tail_warnings
from pysiqr._numerics.arrays import Floats
from pysiqr._results.digest import KeptIntervals
from pysiqr._results.inference_view import InferenceView
from pysiqr._results.notices import announce
from pysiqr._results.row_values import indexes_within
from pysiqr.exceptions import NotAvailableError, SolverError

USUAL_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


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
    def _intervals(self) -> Intervals:
        if self._study.digest:
            loaded = self._loaded_intervals()
            assert isinstance(loaded, Intervals)
            return loaded
        if self._interval_source is not None:
            return self._interval_source._intervals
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
        if len(rows) < self.n_obs or not self._estimate.beta.any():
            return around_fit(rows, predictor, self.n_obs, self._study.dependence)
        return around_median(rows, predictor, self._study.structure, self._study.dependence)

    def _loaded_intervals(self) -> KeptIntervals:
        assert self._study.digest is not None
        if isinstance(reason := self._study.digest.intervals, str):
            raise NotAvailableError(reason)
        return self._study.digest.intervals

    def _intervals_to_save(self, levels: Sequence[float]) -> KeptIntervals:
        return self._intervals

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
            return "This fit was saved without prediction intervals. Fit again, and save it without interval_levels."
        if self._study.digest:
            return self._intervals_to_save(levels)
        try:
            return self._intervals_to_save(levels)
        except (ValueError, SolverError) as error:
            return str(error)

    def _interval_ends(self, X: Floats, level: float, calibrate: bool) -> tuple[Floats, Floats]:
        if not calibrate:
            raise ValueError("Only lqr_index has a plain interval, its paper's. Leave out calibrate=False.")
        intervals = self._intervals
        announce(tail_warnings((1 - level) / 2, intervals.n_scores))
        indexes_within([intervals.envelope.centre], X)
        return intervals.at(X, level)

    def predict_interval(
        self, X_new: Any = None, level: float = 0.9, *, Z: Any = None, calibrate: bool = True
    ) -> pd.DataFrame:
        """Return prediction intervals for the response at new rows.

        They lie around the *median* under the fit's terms, whatever its loss or `tau` was, and their
        widths follow the spread along the index. Five held-out folds, which keep clusters and
        stretches of time whole, set the widths so that the level holds on new rows. The first call
        fits those folds.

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
        level, calibrate = check_fraction(level, "level"), check_flag(calibrate, "calibrate")
        X, labels = self._rows_to_predict(X_new, Z)
        lower, upper = self._interval_ends(X, level, calibrate)
        return pd.DataFrame({"lower": lower, "upper": upper}, labels)


def refuse_lone_linear_columns(X_new: Any, Z: Any) -> None:
    """Raise if Z comes without the rows that it belongs to."""
    if X_new is None and Z is not None:
        raise TypeError("Z is the linear columns of new rows. Pass X_new too.")


def share_intervals(fits: Sequence[IntervalView], source: IntervalView) -> None:
    """Let fits of the same rows and terms use the intervals of one of them, since those do not depend on τ."""
    for fit in fits:
        fit._interval_source = None if fit is source else source
