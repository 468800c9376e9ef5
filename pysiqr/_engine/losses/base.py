"""All that the package may ask of a loss, and least squares. A new loss needs only `Loss.evaluate`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import Rows
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.response import Response, on_eta_scale

LEAST_SCALE = 1e-9  # y is standardised, so smaller residuals are rounding
_OFFSET_STEPS = 300


class Loss(ABC):
    """A loss for each row, with whatever it tunes to the residuals.

    Its methods see the residuals y − η of a standardised y, divided by any spread. The defaults suit a loss
    that is smooth, and near half a square.

    Attributes
    ----------
    power : int
        Multiplying y by c multiplies the loss by c to this power.
    least_spread_ratio : float
        Rows are weighted by their spread once it varies this many times along an index.
    follows_heaps : bool
        The fit is drawn to values that many rows share, so its link must be kept smoother on many rows.
    is_robust : bool
        A y far from the fit counts only by its side, so it can be moved nearer without changing the fit.
    """

    power: ClassVar[int] = 2
    least_spread_ratio: ClassVar[float] = 2.5
    follows_heaps: ClassVar[bool] = False
    is_robust: ClassVar[bool] = False
    longest_offset_step: ClassVar[float] = np.inf

    @abstractmethod
    def evaluate(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, Floats | float]:
        """Return each row's loss, its score −∂loss/∂η, and a positive curvature for the step."""

    @property
    def level(self) -> float | None:
        """τ, if the fit is one quantile."""
        return None

    @property
    def least_dispersion(self) -> float:
        """A floor for `Sums.dispersion`, which data without noise would make zero."""
        return LEAST_SCALE**2

    def plain_loss(self, residuals: Floats, batch: Batch) -> float:
        """Return the total loss, without any smoothing."""
        return weighted.total(self.evaluate(residuals, batch)[0], batch.weights)

    def total(self, rows: Rows, eta: Floats, response: Response = "identity") -> float:
        """Return the `plain_loss` of fitted values as users know it: in the units of y, with whole squares."""
        outcome = rows.outcome if response == "identity" else rows.y[:, None]
        batch = Batch(np.empty((0, len(rows))), rows.y, rows.weights, rows.frequency, outcome=outcome)
        return self.power * self.plain_loss(on_eta_scale(response, rows.y) - eta, batch)

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """Return the constant that best fits the residuals."""
        shift = 0.0
        for _ in range(_OFFSET_STEPS):
            _, score, curvature = self.evaluate(residuals - shift, batch)
            step = weighted.mean(score, batch.weights) / _mean(curvature, batch)
            shift += float(np.clip(step, -self.longest_offset_step, self.longest_offset_step))
            if abs(step) < LEAST_SCALE:
                break
        return shift

    def unit_shifts(self, residuals: Floats, batch: Batch) -> Floats | float:
        """Return for each row the constant that best fits the residuals of its unit; 0 without units.

        Unlike other methods, it takes and gives residuals that are not divided by any spread.
        """
        if (units := batch.units) is None:
            return 0.0
        weights = batch.standardise(batch.row_weights)

        def derivatives(shifts: Floats) -> tuple[Floats, Floats]:
            _, score, curvature = self.evaluate(batch.standardise(residuals - shifts), batch)
            return weights * score, batch.standardise(weights * curvature)

        shifts = units.means(residuals, batch.standardise(weights))
        if not isinstance(self, SquaredError):
            shifts = units.intercepts(derivatives, shifts, self.longest_offset_step)
        return shifts[units.places]

    def net_of_units(self, residuals: Floats, batch: Batch) -> Floats:
        """Return the residuals less their `unit_shifts`."""
        return residuals if batch.units is None else residuals - self.unit_shifts(residuals, batch)

    def variance(self, residuals: Floats, batch: Batch) -> Floats | float:
        """Return what each row's score variance and expected curvature are proportional to, as in a GLM."""
        return 1.0

    def expected_curvature(self, residuals: Floats, batch: Batch) -> Floats | float:
        """Return curvatures that do not hang on where each row's own residual fell."""
        variance = self.variance(residuals, batch)
        return variance * (_mean(self.evaluate(residuals, batch)[2], batch) / _mean(variance, batch))

    def tuned(self, residuals: Floats, batch: Batch, df: float) -> Self:
        """Adapt to the residuals of a fit with `df` degrees of freedom. This happens in every round."""
        return self

    @property
    def has_tuning(self) -> bool:
        """Whether the loss has its own `tuned`. If not, the rounds spare themselves the residuals."""
        return type(self).tuned is not Loss.tuned

    def reweighted(self, residuals: Floats, batch: Batch) -> Self:
        """Adapt once more, when the model has been chosen."""
        return self

    def for_rows(self, n: float, df: float) -> Self:
        """Adapt to n rows like those to which the loss is tuned."""
        return self

    def sharpened(self, factor: float) -> Self:
        """Return the loss with any smoothing this many times narrower; itself if it has none."""
        return self

    def exact_step(self, columns: Floats, residuals: Floats, batch: Batch) -> Floats | float:
        """Return what takes a linear regression's intercept and slopes on to the minimum of `plain_loss`."""
        return 0.0

    def linear_floor(self, residuals: Floats, batch: Batch) -> float:
        """Bound that minimum from below, cheaply, from the residuals of the linear regression."""
        return self.plain_loss(residuals, batch)

    def row_scores(self, residuals: Floats, leverage: Floats, batch: Batch) -> RowScores | None:
        """Return the derivatives for a sandwich, or None if these residuals leave the curvature undefined."""
        return SmoothScores.of(self, residuals, leverage, batch)

    def through_nuisance(self, jacobian: Callable[[], Floats], residuals: Floats, batch: Batch) -> Floats | None:
        """Return what each row adds to the score through anything that the loss estimated beforehand.

        It has the shape of ``jacobian()``: a row for each of the model's parameters, and a column for each row.
        """
        return None


class RowScores(Protocol):
    """Each row's score and true curvature. The typical values are those of a row whose `Loss.variance` is one."""

    @property
    def typical_score(self) -> float:
        """The root mean square score."""

    @property
    def typical_curvature(self) -> float:
        """The mean curvature."""

    def variance(self, residuals: Floats, batch: Batch) -> Floats | float:
        """See `Loss.variance`."""

    def score(self, residuals: Floats, batch: Batch) -> Floats:
        """Return each row's score."""

    def at(self, residuals: Floats, leverage: Floats, batch: Batch) -> tuple[Floats, Floats | float]:
        """Return each row's score and curvature."""


@dataclass(frozen=True)
class SmoothScores:
    """`RowScores` that are a loss's own derivatives."""

    loss: Loss
    typical_score: float
    typical_curvature: float

    @classmethod
    def of(cls, loss: Loss, residuals: Floats, leverage: Floats, batch: Batch) -> SmoothScores:
        """Find the typical values."""
        _, score, curvature = loss.evaluate(residuals, batch)
        variance = _mean(loss.variance(residuals, batch), batch)
        squares = _mean(score * score, batch) / (1 - _mean(leverage, batch))
        return cls(loss, float(np.sqrt(squares / variance)), _mean(curvature, batch) / variance)

    def variance(self, residuals: Floats, batch: Batch) -> Floats | float:
        """See `RowScores.variance`."""
        return self.loss.variance(residuals, batch)

    def score(self, residuals: Floats, batch: Batch) -> Floats:
        """See `RowScores.score`."""
        return self.loss.evaluate(residuals, batch)[1]

    def at(self, residuals: Floats, leverage: Floats, batch: Batch) -> tuple[Floats, Floats | float]:
        """See `RowScores.at`."""
        return self.loss.evaluate(residuals, batch)[1:]


def _mean(values: Floats | float, batch: Batch) -> float:
    return values if isinstance(values, float) else weighted.mean(values, batch.weights)


# Least squares.


@dataclass(frozen=True)
class SquaredError(Loss):
    """Half the squared residual, for the mean."""

    def evaluate(self, residuals: Floats, batch: Batch) -> tuple[Floats, Floats, float]:
        """See `Loss.evaluate`."""
        return residuals * residuals / 2, residuals, 1.0

    def offset(self, residuals: Floats, batch: Batch) -> float:
        """See `Loss.offset`."""
        return weighted.mean(residuals, batch.weights)
