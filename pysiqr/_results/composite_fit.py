"""The result of ``niwcqr``."""

from pysiqr._published.niwcqr import CompositeEstimate
from pysiqr._results.fit import SingleIndexFit
from pysiqr._results.formatting import r_number
from pysiqr._results.record import Fit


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

    _loss_name = "Composite loss"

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
        return self._mean_error

    def _heading(self) -> str:
        return f"Composite quantiles: K = {self.K}" + (f", {self.copula} copula" if self.copula else "")

    def _loss_line(self) -> str:
        return f"Model MAE: {r_number(self.MAE)}"
