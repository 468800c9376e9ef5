"""One pass over rows, reduced to sums that add up over blocks and whose size does not depend on n."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import gram
from pysiqr._numerics.work import checkpoint


@dataclass(frozen=True)
class Sums:
    """With scores ψ = −∂loss/∂η, curvatures c, weights w and the Jacobian J.

    Attributes
    ----------
    value, score, hessian
        Σw·loss, ΣwψJ and ΣwcJJᵀ. The last is empty if it was not summed.
    score_variance, curvature
        The variance of Σwψ, and Σwc.
    low, high
        The range of each index.
    least_dispersion, design_effect
        The loss's and the batch's.
    """

    value: float
    score: Floats
    hessian: Floats
    score_variance: float
    curvature: float
    low: Floats
    high: Floats
    least_dispersion: float
    design_effect: float

    @classmethod
    def of_rows(
        cls,
        loss: Loss,
        batch: Batch,
        values: Floats,
        score: Floats,
        curvature: Floats | float,
        gradient: Floats,
        hessian: Floats | None,
        ends: list[tuple[float, float]],
    ) -> Sums:
        """Sum what `Loss.evaluate` gave for each row."""
        weights = batch.weights
        return cls(
            weighted.total(values, weights),
            gradient,
            np.zeros((0, 0)) if hessian is None else hessian,
            weighted.squares(score, batch.variance_weights),
            curvature * batch.total_weight if isinstance(curvature, float) else weighted.total(curvature, weights),
            np.array([low for low, _ in ends]),
            np.array([high for _, high in ends]),
            loss.least_dispersion,
            batch.design_effect,
        )

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.value + other.value,
            self.score + other.score,
            self.hessian + other.hessian,
            self.score_variance + other.score_variance,
            self.curvature + other.curvature,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.least_dispersion,
            self.design_effect,
        )

    @property
    def dispersion(self) -> float:
        """φ, such that twice a fall in the loss, over φ, is on the scale of a χ² statistic."""
        return self.design_effect * max(self.score_variance / self.curvature, self.least_dispersion)


def sum_batch(model: Model, loss: Loss, batch: Batch, with_hessian: bool = True) -> Sums:
    """Sum the loss and its derivatives over rows in memory. The Hessian takes most of the time."""
    if not with_hessian:
        return _sum_chunk(model, loss, batch, False)
    sums = reduce(add, (_sum_chunk(model, loss, chunk, True) for chunk in batch.chunks()))
    return replace(sums, hessian=model.in_parameters(sums.hessian))


def _sum_chunk(model: Model, loss: Loss, batch: Batch, with_hessian: bool) -> Sums:
    checkpoint()
    at = model.linearise(batch.columns)
    values, score, curvature = loss.evaluate(batch.standardise(batch.y - at.eta), batch)
    gradient, hessian = at.gradient(batch.standardise(batch.weigh(score))), None
    if with_hessian:
        roots: Floats | float = batch.standardise(np.sqrt(curvature) * root(batch.weights))
        hessian = gram(at.design(), roots) if isinstance(roots, float) else gram(at.design(roots))
    ends = [(curve.index.min(initial=np.inf), curve.index.max(initial=-np.inf)) for curve in at.curves]
    return Sums.of_rows(loss, batch, values, score, curvature, gradient, hessian, ends)
