"""Fits of one quantile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysiqr._engine.rows import WhitenedRows
from pysiqr._inputs.arguments import check_flag, check_fraction, plain_level
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import announce
from pysiqr._inputs.soundness import tail_warnings
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import LocalCurve
from pysiqr._numerics.matrices import project
from pysiqr._numerics.rstream import RStream
from pysiqr._published.backfit import r_band_sd
from pysiqr._published.copies import as_sampled
from pysiqr._published.two_step import Band, LinkRule, prediction_band
from pysiqr._results.fit import SingleIndexFit
from pysiqr._results.formatting import r_number
from pysiqr._results.plots.data import Ribbon
from pysiqr._results.predictions import rows_to_predict
from pysiqr._results.record import Fit
from pysiqr._results.row_values import Values, extrapolation, labelled
from pysiqr.exceptions import NotAvailableError


@dataclass(frozen=True)
class RqFit:
    """The part of R's ``rq`` object that a fit keeps."""

    coefficients: Values


class QuantileFit(SingleIndexFit):
    """A fit of one conditional quantile, as `siqr` returns. See `SingleIndexFit` for the rest.

    Attributes
    ----------
    tau : float
        The quantile level.
    """

    _loss_name = "Check loss"

    def __init__(self, record: Fit) -> None:
        super().__init__(record)
        assert record.tau is not None
        self.tau = record.tau

    @property
    def MSAE(self) -> float:
        """The mean of ``|e| + (2τ − 1)e`` over the residuals, which is twice the check loss."""
        return self._mean_error

    def follow_up(self, X_new: Any = None, *, Z: Any = None) -> Values:
        """Return the end of follow-up for each row, beyond which the data cannot place a quantile.

        It is the time at which the chance of being still uncensored falls under 5%; infinite if it never does.

        Parameters
        ----------
        X_new : array_like or data frame, optional
            As in `predict`.
        Z : array_like or data frame, optional
            The new rows' linear columns, if the fit had `Z`.

        Returns
        -------
        ndarray or pandas.Series
            In units of y.
        """
        X, labels = rows_to_predict(self._record, X_new, Z)
        ends = self._record.estimate.model.follow_up
        return labelled(np.full(len(X), np.inf) if ends is None else ends.at(X), labels, "follow_up")

    @property
    def rqfit(self) -> RqFit:
        """The last linear solve. Its ``coefficients`` are θ, before scaling to length one."""
        coefficients, names = self._record.estimate.coefficients, self._record.coding.names
        if coefficients is None:
            raise NotAvailableError('method="profile" has no rqfit. Use fit.beta, or fit with method="r".')
        if names is not None and len(coefficients) > len(names):
            names = ["(Intercept)", *names]
        return RqFit(labelled(coefficients, names, "coefficients"))

    def _band_sd(self, stream: RStream, n_boot: int) -> Floats:
        link = self._record.estimate.link
        if isinstance(self, LqrIndexFit) or not isinstance(link, LocalCurve) or self._record.rows.clusters is not None:
            return super()._band_sd(stream, n_boot)
        sd, warnings = r_band_sd(link, stream, n_boot)
        announce(warnings)
        return sd

    def _scored_rows(self) -> WhitenedRows:
        """Return the rows as the standard errors saw them."""
        return WhitenedRows.of(self._record.design.block())

    def _heading(self) -> str:
        return f"Tau: {r_number(self.tau)}"

    def _loss_line(self) -> str:
        return f"Model MSAE: {r_number(self.MSAE)}"


class LqrIndexFit(QuantileFit):
    """What `lqr_index` returns: a `QuantileFit` whose prediction intervals are its paper's two links.

    Its ``rqfit.coefficients`` are the linear quantile regression's intercept and slopes.
    """

    def _scored_rows(self) -> WhitenedRows:
        return as_sampled(super()._scored_rows(), bool(self.lags))

    def _band(self, level: float, calibrate: bool) -> Band:
        band = self._unannounced_band(check_fraction(level, "level"), check_flag(calibrate, "calibrate"))
        announce(band.warnings + tail_warnings((1 - level) / 2, self.n_obs))
        return band

    def _unannounced_band(self, level: float, calibrate: bool) -> Band:
        if self._record.is_loaded:
            return self._loaded_band(plain_level(level), calibrate)
        fit = self._record.interval_source or self._record
        if (level, calibrate) not in fit.paper_bands:
            rule = LinkRule(fit.spec.h, fit.spec.bandwidth)
            near = fit.estimate.beta if fit.estimate.method == "profile" else None
            band = prediction_band(self._scored_rows(), level, rule, calibrate, fit.dependence, near)
            fit.paper_bands[level, calibrate] = band
        return fit.paper_bands[level, calibrate]

    def _loaded_band(self, level: float, calibrate: bool) -> Band:
        assert self._record.intervals is not None
        bands = self._record.intervals.bands
        if level not in bands or not calibrate:
            raise NotAvailableError(
                f"A loaded lqr_index fit has only the calibrated intervals of the levels {list(bands)}; others need "
                "the training rows. Fit again, and name the levels in save(interval_levels=...)."
            )
        return bands[level]

    def _bands_to_save(self, levels: Sequence[float]) -> dict[float, Band]:
        return {plain_level(level): self._unannounced_band(level, calibrate=True) for level in levels}

    def _ribbon(self, level: float) -> Ribbon:
        band = self._band(level, calibrate=True)
        u = np.union1d(band.lower.knots, band.upper.knots)
        return Ribbon(u, *band.at(u), index=project(self._record.design.X, band.beta))

    def _interval(self, X_new: Any, Z: Any, level: float, calibrate: bool) -> pd.DataFrame:
        (X, labels), band = rows_to_predict(self._record, X_new, Z), self._band(level, calibrate)
        u = project(X, band.beta)
        announce(extrapolation(band.lower.domain.beyond(u)))
        return pd.DataFrame(dict(zip(("lower", "upper"), band.at(u), strict=True)), labels)
