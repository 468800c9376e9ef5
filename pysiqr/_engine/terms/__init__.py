"""The parts that add up to a model. `Term` says what the iteration may ask of one."""

from pysiqr._engine.terms.base import Linear, Term, TermAtRows
from pysiqr._engine.terms.curve import FENCE, CurveAtRows, CurveTerm, Smooth, default_size
from pysiqr._engine.terms.cyclic import Cyclic
from pysiqr._engine.terms.index import Index, lag_curvature

__all__ = [
    "FENCE",
    "SMOOTHS",
    "CurveAtRows",
    "CurveTerm",
    "Index",
    "Linear",
    "Smooth",
    "Term",
    "TermAtRows",
    "default_size",
    "lag_curvature",
]

# The kinds of smooth term, by the value of ``bs`` in ``s()``. mgcv's usual bases all stand for the one plain spline.
SMOOTHS: dict[str, type[Smooth]] = {**dict.fromkeys(("ps", "tp", "cr"), Smooth), **dict.fromkeys(("cc", "cp"), Cyclic)}
