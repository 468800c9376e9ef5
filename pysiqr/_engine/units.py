"""From the engine's standardised units to the data's own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._engine.batch import Scaling
from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.model import Model
from pysiqr._engine.predictor import Component, Predictor
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import CurveTerm
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, unit
from pysiqr._numerics.links import UNBOUNDED, SplineLink
from pysiqr._numerics.spline import SplineBasis


@dataclass(frozen=True)
class IndexUnits:
    """Xβ = origin + length · u, for β of length one and a term's index u."""

    beta: Floats
    origin: float
    length: float

    @classmethod
    def of(cls, term: CurveTerm, scaling: Scaling) -> IndexUnits:
        """Read them off a term."""
        raw = term.beta[1:] / scaling.scale
        beta = unit(raw)
        length = float(beta @ raw / (raw @ raw))
        return cls(beta, float(scaling.centre @ beta - length * term.beta[0]), length)

    def link(self, term: CurveTerm, coefficients: Floats, ends: Floats, bounds: tuple[float, float]) -> SplineLink:
        """Return the spline with these coefficients on the term's knots, as a function of Xβ."""
        order = slice(None, None, 1 if self.length > 0 else -1)
        basis = SplineBasis((self.origin + self.length * term.basis.knots)[order].copy())
        coefficients = np.maximum.accumulate(coefficients) if term.monotone else coefficients
        low, high = (self.origin + self.length * ends)[order]
        return SplineLink(basis, coefficients[order].copy(), (float(low), float(high)), bounds)


def predictor_of(data: Data, solution: Solution) -> Predictor:
    """Describe a solution in the units of X and y, with the family's offset added."""
    fit, scaling, structure = solution.fit, solution.scaling, data.problem.structure
    drawn, model = fit.batch, fit.raised(fit.offset)
    linear, level = linear_part(model, scaling, structure)
    # Linear terms may rightly carry a prediction beyond the range of y.
    bounds = (
        None
        if linear is not None or structure.response != "identity"
        else (float(data.moments.low[-1]), float(data.moments.high[-1]))
    )

    splines = [term.coefficients for term in model.curves]
    variances = [1.0]
    if len(model.curves) > 1 or linear is not None:
        values = [t.basis.at(t.beta @ drawn.columns).curve(c)[0] for t, c in zip(model.curves, splines, strict=True)]
        linear_values = model.linear.at(drawn.columns).values
        variances = [weighted.variance(part, drawn.weights) for part in (*values, linear_values)]
        for k in range(1, len(splines)):  # the later links get mean zero
            mean = weighted.mean(values[k], drawn.weights)
            splines[k], level = splines[k] - mean, level + mean
    splines[0] = splines[0] + level + scaling.y_centre / scaling.y_scale

    alone = bounds if len(model.curves) == 1 and bounds else UNBOUNDED
    components = []
    for k, term in enumerate(model.curves):
        units = IndexUnits.of(term, scaling)
        link = units.link(term, scaling.y_scale * splines[k], solution.ends[k], alone)
        share = variances[k] / (sum(variances) or 1.0)
        components.append(Component(units.beta, link, term.is_index, term.link_df, share))
    return Predictor(tuple(components), linear, bounds if len(model.curves) > 1 else None, structure.response)


def linear_part(model: Model, scaling: Scaling, structure: Structure) -> tuple[Floats | None, float]:
    """Return `Predictor.linear`, and the intercept that goes with it in the engine's units."""
    if not (structure.linear or structure.offsets):
        return None, float(model.linear.coefficients[0])
    linear, columns = np.zeros(len(scaling.scale)), list(structure.linear)
    linear[columns] = scaling.y_scale * model.linear.coefficients[1:] / scaling.scale[columns]
    level = float(model.linear.coefficients[0] - linear @ scaling.centre / scaling.y_scale)
    linear[list(structure.offsets)] += 1.0
    return linear, level
