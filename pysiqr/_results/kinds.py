"""What each single-index function's result has beyond `SingleIndexFit`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pysiqr._inputs.messages import announce
from pysiqr._numerics.response import RESPONSES
from pysiqr._published.niwcqr import CompositeEstimate
from pysiqr._results.fit import SingleIndexFit
from pysiqr._results.predictions import rows_to_predict
from pysiqr._results.record import Fit
from pysiqr._results.row_values import Values, labelled
from pysiqr._results.statistics import direction_cov, goodness_of_fit
from pysiqr.exceptions import NotAvailableError, ScalingWarning

# Nearer zero than this many standard errors, a ratio is too skewed for a standard error to describe.
_SAFE_DIVISOR = 4.0


@dataclass(frozen=True)
class RqFit:
    """The part of R's ``rq`` object that a fit keeps."""

    coefficients: Values


class QuantileFit(SingleIndexFit):
    """A fit of one conditional quantile, as `siqr` returns. See `SingleIndexFit` for the rest."""

    @property
    def tau(self) -> float:
        """The quantile level."""
        assert self._record.tau is not None
        return self._record.tau

    @property
    def MSAE(self) -> float:
        """The mean of ``|e| + (2τ − 1)e`` over the residuals, which is twice the check loss."""
        return goodness_of_fit(self._record).mean_error

    def follow_up(self, X_new: Any = None, *, Z: Any = None) -> Values:
        """Return the end of follow-up for each row, beyond which the data cannot place a quantile.

        It is the time at which the chance of being still uncensored falls under 5%; infinite if it never does.

        Parameters
        ----------
        X_new, Z : array_like or data frame, optional
            As in `predict`.

        Returns
        -------
        ndarray or pandas.Series
            In units of y.
        """
        X, labels = rows_to_predict(self._record, X_new, Z)
        ends = self._record.model.follow_up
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


class LqrIndexFit(QuantileFit):
    """What `lqr_index` returns: a `QuantileFit` whose prediction intervals are its paper's two links.

    Its ``rqfit.coefficients`` are the linear quantile regression's intercept and slopes.
    """


class IdcFit(SingleIndexFit):
    """What `idc_ls` returns. It keeps no copy of X. See `SingleIndexFit` for the rest.

    With ``method="paper"`` it also has the paper's bandwidths `h1` and `h2`, and its `iterations`
    are the paper's Q.
    """

    @property
    def family(self) -> str:
        """The family that was fitted: "gaussian", "binomial" or "poisson"."""
        families = {response: name for name, response in RESPONSES.items()}
        return families[self._record.model.response]

    def _divisor(self) -> float:
        """Return the first coefficient, with a warning if it is near zero."""
        if not len(self._record.beta):
            raise NotAvailableError("With n_indices=0 there is no index to scale. The coefficients are fit.linear.")
        first, cov = float(self._record.beta[0]), direction_cov(self._record) if self._record.has_errors else None
        if first == 0 and self._record.columns.has_selection:
            raise NotAvailableError("gamma divides by the first coefficient, whose column was not selected. Use beta.")
        if first == 0 or (cov is not None and first < _SAFE_DIVISOR * np.sqrt(abs(cov[0, 0]))):
            message = (
                f"gamma divides by the first coefficient, {first:.3g}, which is within {_SAFE_DIVISOR:g} standard "
                "errors of zero. Use beta, or put a column with a clear effect first."
            )
            announce((ScalingWarning(message),))
        return first

    @property
    def gamma(self) -> Values:
        """``beta / beta[0]``, the paper's scaling."""
        return labelled(self._record.beta / self._divisor(), self._record.beta_names, "gamma")

    @property
    def gamma_se(self) -> Values:
        """The standard errors of `gamma`, by the delta method; the first is zero."""
        beta, cov, first = self._record.beta, direction_cov(self._record), self._divisor()
        identity = np.eye(len(beta))
        jacobian = (identity - np.outer(beta / first, identity[0])) / first
        return labelled(np.sqrt(np.abs(np.diag(jacobian @ cov @ jacobian.T))), self._record.beta_names, "gamma_se")

    @property
    def h1(self) -> float:
        """The paper's bandwidth for g, along the index Xγ."""
        return self._paper_bandwidth("h1")

    @property
    def h2(self) -> float:
        """The paper's bandwidth for g′, along the index Xγ."""
        return self._paper_bandwidth("h2")

    def _paper_bandwidth(self, name: str) -> float:
        if self.method != "paper":
            raise NotAvailableError(f'Only method="paper" has {name}. Use fit.h.')
        return float(getattr(self._record.estimate, name))

    @property
    def MSE(self) -> float:
        """The mean squared residual."""
        return goodness_of_fit(self._record).mean_error


class NiwcqrFit(SingleIndexFit):
    """What `niwcqr` returns. See `SingleIndexFit` for the rest.

    Attributes
    ----------
    K : int
        Number of quantile levels.
    levels : ndarray of shape (K,)
        The levels k/(K + 1).
    weights : ndarray of shape (K,)
        Each level's weight in the loss: non-negative, with sum one.
    link_weights : ndarray of shape (K,)
        Each level's weight in the link, the paper's (2.8).
    copula : str or None
        The first stage; None for ``method="profile"``.
    objective : float or None
        The minimum of the paper's (2.4); None for ``method="profile"``.
    """

    def __init__(self, record: Fit) -> None:
        super().__init__(record)
        estimate = record.estimate
        assert isinstance(estimate, CompositeEstimate)
        self.K, self.copula, self.objective = len(estimate.levels), estimate.copula, estimate.objective
        self.levels, self.weights = estimate.levels.copy(), estimate.weights.copy()
        self.link_weights = estimate.link_weights.copy()

    @property
    def MAE(self) -> float:
        """The mean absolute residual."""
        return goodness_of_fit(self._record).mean_error
