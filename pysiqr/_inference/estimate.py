"""What every estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NoReturn, Self, TypeVar

from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._inference import diagnostics
from pysiqr._inference.bootstrap import Refit
from pysiqr._inference.covariance import DirectionErrors, ParameterCovariance
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import Link
from pysiqr.exceptions import NotAvailableError, PysiqrWarning, Warnings

Smoother = Callable[[Rows], Link]


def _has_no_link(_: Rows) -> NoReturn:
    raise NotAvailableError("A line has no link to resample. Use predict(interval='confidence').")


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A fitted `Model`, with how it was found and its errors.

    Attributes
    ----------
    method
        The algorithm that ran, which under ``method="auto"`` can differ from level to level.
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
    pending_errors
        Works out standard errors that wait until they are needed. It must not refer to the caller's data.
    solved
        For a profile fit, the solver's `solution`. Like `refit`, it is dropped once the errors are known.
    """

    model: Model
    loss: Loss
    h: float
    iterations: int
    converged: bool
    smoother: Smoother = _has_no_link
    method: str = "profile"
    refit: Refit | None = None
    warnings: Warnings = ()
    notes: tuple[str, ...] = ()
    direction_errors: DirectionErrors | None = None
    joint: ParameterCovariance | None = None
    coefficients: Floats | None = None
    pending_errors: Callable[[], tuple[DirectionErrors, ParameterCovariance]] | None = None
    solved: Solution | None = None

    @property
    def solution(self) -> Solution:
        """A profile fit's solution, with its rows."""
        assert self.solved is not None
        return self.solved

    @property
    def beta(self) -> Floats:
        """The first direction, with a coefficient for every column of X."""
        return self.model.terms[0].beta

    @property
    def link(self) -> Link:
        """The first link, as the training rows have it."""
        return self.model.at_rows.link

    def with_errors(self, direction: DirectionErrors, joint: ParameterCovariance) -> Self:
        """Add standard errors, and the warnings about them."""
        warnings = self.warnings + direction.warnings + diagnostics.few_clusters(joint.n_clusters)
        notes = self.notes if joint.note is None else (*self.notes, joint.note)
        return replace(
            self, direction_errors=direction, joint=joint, warnings=warnings, notes=notes, pending_errors=None
        )

    def with_note(self, note: str, category: type[PysiqrWarning] | None = None) -> Self:
        """Add a line for the summary. Given a `category`, it is a warning too."""
        warnings = () if category is None else (category(note),)
        return replace(self, notes=(*self.notes, note), warnings=warnings + self.warnings)


AnyEstimate = TypeVar("AnyEstimate", bound=Estimate)


def on_index(smooth: Callable[[Floats, Floats], Link], rows: Rows) -> Link:
    """Make a `Smoother` of a function of the index and the response."""
    return smooth(rows.X[:, 0].copy(), rows.y)
