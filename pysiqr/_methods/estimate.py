"""What every estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import Curve
from pysiqr.exceptions import PysiqrWarning

Doubts = tuple[PysiqrWarning, ...]
Smoother = Callable[[Floats, Floats], Curve]
Refit = Callable[[Floats, Floats], tuple[Floats, bool]]


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A direction in the data's own units, and the link along it.

    Attributes
    ----------
    smoother
        Fits the link again to an index and a response, as the bootstrap band needs.
    refit
        Maps a resampled X and y to a direction, and whether it converged.
    doubts
        Warnings, returned as data because threads cannot catch them safely.
    """

    beta: Floats
    link: Curve
    h: float
    iterations: int
    converged: bool
    smoother: Smoother
    refit: Refit | None = None
    doubts: Doubts = ()
    cov: Floats | None = None
    coefficients: Floats | None = None


AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)
