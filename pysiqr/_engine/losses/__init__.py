"""What a fit minimises."""

from pysiqr._engine.losses.check import Composite, Family, Quantile, SmoothedCheck, SquaredError, residual_scale

__all__ = ["Composite", "Family", "Quantile", "SmoothedCheck", "SquaredError", "residual_scale"]
