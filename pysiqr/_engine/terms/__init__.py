"""The parts that add up to a model. `Term` says what the iteration may ask of one."""

from pysiqr._engine.terms.base import Term, TermAtRows
from pysiqr._engine.terms.curve import CurveAtRows, CurveTerm, Index, Smooth, default_size
from pysiqr._engine.terms.knots import FENCE
from pysiqr._engine.terms.linear import Linear

__all__ = ["FENCE", "CurveAtRows", "CurveTerm", "Index", "Linear", "Smooth", "Term", "TermAtRows", "default_size"]
