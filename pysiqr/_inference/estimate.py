"""What every estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeVar

from pysiqr._engine.losses import Loss
from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Rows
from pysiqr._inference import diagnostics
from pysiqr._inference.bootstrap import Refit
from pysiqr._inference.direction import DirectionErrors
from pysiqr._inference.joint import Joint
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import Link
from pysiqr.exceptions import Warnings

Smoother = Callable[[Rows], Link]


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A fitted model in the data's own units.

    Attributes
    ----------
    loss
        The loss by which the fit is judged.
    smoother
        Fits the first link again to rows whose one column is its index, as the bootstrap band needs.
    refit
        For a published method, maps a resample to a direction, and whether it converged.
    warnings
        Returned as data, because threads cannot catch them safely.
    notes
        Lines for the summary, such as which method ran in place of the published one.
    coefficients
        Those of a published method's last linear solve.
    """

    predictor: Predictor
    loss: Loss
    h: float
    iterations: int
    converged: bool
    smoother: Smoother
    refit: Refit | None = None
    warnings: Warnings = ()
    notes: tuple[str, ...] = ()
    direction_errors: DirectionErrors | None = None
    joint: Joint | None = None
    coefficients: Floats | None = None

    @property
    def beta(self) -> Floats:
        """The first direction, with a coefficient for every column of X."""
        return self.predictor.components[0].beta

    @property
    def link(self) -> Link:
        """The first link, as the training rows have it."""
        return self.predictor.at_rows.link

    def with_errors(self, direction: DirectionErrors, joint: Joint) -> Self:
        """Add standard errors, and the warnings about them."""
        warnings = self.warnings + direction.warnings + diagnostics.few_clusters(joint.n_clusters)
        notes = self.notes if joint.note is None else (*self.notes, joint.note)
        return replace(self, direction_errors=direction, joint=joint, warnings=warnings, notes=notes)


AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


def on_index(smooth: Callable[[Floats, Floats], Link], rows: Rows) -> Link:
    """Make a `Smoother` of a function of the index and the response."""
    return smooth(rows.X[:, 0].copy(), rows.y)
