"""From the engine's standardised units to the data's own."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
from pysiqr._numerics.links import Domain, Lattice, SplineLink, widened_range
from pysiqr._numerics.spline import SplineBasis
from pysiqr._numerics.support import Support, bounds_of, mass_points, with_masses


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

    def link(self, term: CurveTerm, coefficients: Floats, domain: Domain) -> SplineLink:
        """Return the spline with these coefficients on the term's knots, as a function of Xβ."""
        order = slice(None, None, 1 if self.length > 0 else -1)
        basis = SplineBasis((self.origin + self.length * term.basis.knots)[order].copy())
        coefficients = np.maximum.accumulate(coefficients) if term.monotone else coefficients
        domain = domain.moved(self.origin, self.length)
        return SplineLink(basis, coefficients[order].copy(), domain.ends, domain.pivots)


def domains_of(data: Data, solution: Solution) -> tuple[Domain, ...]:
    """Return the domain of each curve, along its standardised index."""
    sample = data.sample
    pairs = zip(solution.fit.model.curves, solution.ends, strict=True)
    return tuple(Domain.of(term.beta @ sample.columns, sample.weights, *ends) for term, ends in pairs)


def predictor_of(data: Data, solution: Solution) -> Predictor:
    """Describe a solution in the units of X and y, with the family's offset added."""
    fit, scaling, structure = solution.fit, solution.scaling, data.structure
    drawn, model = fit.batch, fit.with_quantile_shift(solution.offset)
    linear, level = linear_part(model, scaling, structure)

    splines = [term.coefficients for term in model.curves]
    first_smooth = len(structure.indices)
    multipliers = [None if t.is_index else structure.options_of(t.origin - first_smooth).by for t in model.curves]
    variances = [1.0]
    if len(model.curves) > 1 or linear is not None:
        values = [term.at(drawn.columns).values for term in model.curves]
        linear_values = model.linear.at(drawn.columns).values
        variances = [weighted.variance(part, drawn.weights) for part in (*values, linear_values)]
        for k in range(1, len(splines)):  # the later links get mean zero
            mean = weighted.mean(values[k], drawn.weights) if multipliers[k] is None else 0.0
            splines[k], level = splines[k] - mean, level + mean
    constant = 0.0 if multipliers[0] is None else level * scaling.y_scale + scaling.y_centre
    if multipliers[0] is None:
        splines[0] = splines[0] + level + scaling.y_centre / scaling.y_scale

    components = []
    for k, (term, domain) in enumerate(zip(model.curves, domains_of(data, solution), strict=True)):
        units = IndexUnits.of(term, scaling)
        link = units.link(term, scaling.y_scale * splines[k], domain)
        share = variances[k] / (sum(variances) or 1.0)
        components.append(Component(units.beta, link, term.is_index, term.link_df, share, multipliers[k]))
    predictor = Predictor(tuple(components), linear, response=structure.response, constant=constant)
    return held_to_support(predictor, data, solution)


def held_to_support(predictor: Predictor, data: Data, solution: Solution) -> Predictor:
    """Keep a solution's predictions within the bounds of y, and a quantile on the mass points that it sits on."""
    if predictor.response != "identity":  # its scale has the bounds
        return predictor
    rows, fit = data.draw, solution.fit
    support = Support(
        bounds_of(rows.X, rows.y, rows.weights, (float(data.moments.low[-1]), float(data.moments.high[-1])))
    )

    if predictor.is_link_alone:
        predictor = replace(predictor, components=(_near_responses(predictor.components[0], data, support),))

    def loss(fitted: Floats) -> float:
        standardised = data.scaling.batch(replace(rows, y=fitted), with_columns=False).y
        return fit.loss.plain_loss(fit.batch.y - standardised, fit.batch)

    if fit.loss.level is not None and len(points := mass_points(rows.X, rows.y, rows.weights, support.bounds)):
        eta, df = predictor.unbounded().eta(rows.X), fit.model.df / fit.batch.effective_rows
        support = with_masses(support, points, eta, rows.weights, loss, 0.0 if data.is_saturated else df)
    return replace(predictor, support=support)


def _near_responses(component: Component, data: Data, support: Support) -> Component:
    """Bend a link back where it leaves the range of y far behind, as a stiff one does on its way to an outlying row."""
    link, moments = component.link, data.moments
    assert isinstance(link, SplineLink)
    low, high = widened_range(moments.low[-1], moments.high[-1])
    if low <= link.coefficients.min() and link.coefficients.max() <= high:  # a spline stays among its coefficients
        return component
    values = link.value(link.grid())
    falls, rises = np.isinf(support.bounds) & [values.min() < low, values.max() > high]
    if not (falls or rises):
        return component
    lattice = Lattice.of(data.draw.y, data.draw.weights)  # the limits must not give away the extremes
    held = link.coefficients.clip(lattice.below(low) if falls else -np.inf, lattice.above(high) if rises else np.inf)
    return replace(component, link=replace(link, coefficients=held))


def linear_part(model: Model, scaling: Scaling, structure: Structure) -> tuple[Floats | None, float]:
    """Return `Predictor.linear`, and the intercept that goes with it in the engine's units."""
    if not (structure.linear or structure.offsets):
        return None, float(model.linear.coefficients[0])
    linear, columns = np.zeros(len(scaling.scale)), list(structure.linear)
    linear[columns] = scaling.y_scale * model.linear.coefficients[1:] / scaling.scale[columns]
    level = float(model.linear.coefficients[0] - linear @ scaling.centre / scaling.y_scale)
    linear[list(structure.offsets)] += 1.0
    return linear, level
