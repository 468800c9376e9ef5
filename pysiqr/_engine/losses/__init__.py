"""What a fit minimises. `Loss` says what the rest of the package may ask of one."""

from pysiqr._engine.losses.base import Loss, RowScores, SquaredError
from pysiqr._engine.losses.composite import Composite
from pysiqr._engine.losses.quantile import Quantile, SmoothedCheck, residual_scale

__all__ = ["Composite", "Loss", "Quantile", "RowScores", "SmoothedCheck", "SquaredError", "residual_scale"]
