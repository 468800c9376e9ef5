"""The result of ``idc_ls``."""

from __future__ import annotations

import numpy as np

from pysiqr._inputs.messages import announce
from pysiqr._numerics.response import RESPONSES
from pysiqr._results.coefficients import direction_cov
from pysiqr._results.fit import SingleIndexFit
from pysiqr._results.formatting import r_number
from pysiqr._results.record import Fit
from pysiqr._results.row_values import Values, labelled
from pysiqr.exceptions import NotAvailableError, ScalingWarning

# Nearer zero than this many standard errors, a ratio is too skewed for a standard error to describe.
_SAFE_DIVISOR = 4.0
_HEADINGS = {"identity": "Least squares", "logit": "Binomial family", "log": "Poisson family"}


class IdcFit(SingleIndexFit):
    """What `idc_ls` returns. It keeps no copy of X. See `SingleIndexFit` for the rest.

    With ``method="paper"`` it also has the paper's bandwidths `h1` and `h2`, and its `iterations`
    are the paper's Q.
    """

    def __init__(self, record: Fit) -> None:
        self._loss_name = "Squared error" if record.estimate.model.response == "identity" else "Mean deviance"
        super().__init__(record)

    @property
    def family(self) -> str:
        """The family that was fitted: "gaussian", "binomial" or "poisson"."""
        return next(name for name, response in RESPONSES.items() if response == self._record.estimate.model.response)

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
        return self._mean_error

    def _heading(self) -> str:
        return _HEADINGS[self._record.estimate.model.response]

    def _loss_line(self) -> str:
        return f"Model MSE: {r_number(self.MSE)}"
