"""The parts that add up to a model."""

from pysiqr._engine.terms.curve import FENCE, Term, default_size

__all__ = ["FENCE", "Term", "default_size"]
