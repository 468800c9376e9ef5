"""What a fit works out from its rows, kept for a saved fit that has none."""

from __future__ import annotations

from dataclasses import dataclass

from pysiqr._inference.effects import Effects
from pysiqr._inference.intervals import Intervals
from pysiqr._published.two_step_interval import Band

# Intervals of every level, or ``lqr_index``'s by level, or the reason why there are none.
KeptIntervals = Intervals | dict[float, Band] | str

NO_ROWS = "This needs the training rows, and a loaded fit holds none. Pass rows to predict, or fit the model again."


@dataclass(frozen=True)
class Digest:
    """The averages over the rows, and the prediction intervals.

    Attributes
    ----------
    losses
        The mean loss of the fit, and of the linear regression.
    mean_error
        ``MSAE``, ``MSE`` or ``MAE``.
    """

    effects: Effects
    losses: tuple[float, float]
    mean_error: float
    intervals: KeptIntervals
