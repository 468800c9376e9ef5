"""What a fit works out from its rows, kept for a saved fit that has none."""

from __future__ import annotations

from dataclasses import dataclass, field

from pysiqr._inference.intervals import ScaledIntervals
from pysiqr._inference.law.base import Law
from pysiqr._published.two_step_interval import Band
from pysiqr._results.effects.overall import Effects

NO_ROWS = "This needs the training rows, and a loaded fit holds none. Pass rows to predict, or fit the model again."


@dataclass(frozen=True)
class KeptIntervals:
    """The `law` of a new response, or why there is none; ``lqr_index``'s `bands` by level; format 1's intervals."""

    law: Law | str
    bands: dict[float, Band] = field(default_factory=dict)
    scaled: ScaledIntervals | None = None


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
