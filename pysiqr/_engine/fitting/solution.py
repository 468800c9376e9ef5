"""What the solver returns, and the one place where its parameters are put in the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.descent import Sums
from pysiqr._engine.model import FittedTerm, Model
from pysiqr._engine.terms import Index
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import Domain, Lattice, SplineLink, widened_range
from pysiqr._numerics.support import Support, bounds_of, mass_points, with_masses


@dataclass(frozen=True)
class Solution:
    """The minimiser of the objective over all rows of the `data`.

    Attributes
    ----------
    fit : Candidate
        On the rows of the draw.
    sums : Sums
        Over all rows.
    drawn_error : float
        The constant by which the draw would move the fit of all rows, since it is only a sample of them.
    """

    data: Data
    fit: Candidate
    sums: Sums
    drawn_error: float = 0.0

    def model(self) -> Model:
        """Return the fitted model, held within the bounds of y, and a quantile on any mass point that it sits on."""
        model, data, fit, rows = self.unbounded_model(), self.data, self.fit, self.data.draw
        if model.response != "identity":  # its scale has the bounds
            return model
        extremes = float(data.moments.low[-1]), float(data.moments.high[-1])
        support = Support(bounds_of(rows.X, rows.y, rows.weights, extremes))
        if model.is_link_alone:
            model = replace(model, components=(_near_responses(model.components[0], data, support),))

        def loss(fitted: Floats) -> float:  # in the solver's units, where absurd responses were moved in
            standardised = data.scaling.batch(replace(rows, y=fitted), with_columns=False).y
            return fit.loss.plain_loss(fit.batch.y - standardised, fit.batch)

        if fit.loss.level is not None and len(points := mass_points(rows.X, rows.y, rows.weights, support.bounds)):
            df = 0.0 if data.is_saturated else fit.model.df / fit.batch.effective_rows
            support = with_masses(support, points, model.eta(rows.X), rows.weights, loss, df)
        return replace(model, support=support)

    def unbounded_model(self) -> Model:
        """Return the plain sum of the terms, in the units of X and y."""
        scaling, structure, drawn = self.data.scaling, self.data.structure, self.fit.batch
        working = self.fit.with_quantile_shift(self.fit.offset - self.drawn_error)
        linear, level, curves = None, float(working.linear.coefficients[0]), working.curves
        if structure.linear or structure.offsets:
            linear, columns = np.zeros(len(scaling.scale)), list(structure.linear)
            linear[columns] = scaling.y_scale * working.linear.coefficients[1:] / scaling.scale[columns]
            level -= float(linear @ scaling.centre / scaling.y_scale)
            linear[list(structure.offsets)] += 1.0
        if not curves:
            flat = FittedTerm.flat(scaling.y_centre + scaling.y_scale * level, len(scaling.scale))
            return Model(
                (replace(flat, df=1.0, share=0.0),),
                linear,
                response=structure.response,
                unit_effects=scaling.unit_effects,
            )

        splines, variances = [term.coefficients for term in curves], [1.0]
        by = [None if t.is_index else structure.options_of(t.origin - len(structure.indices)).by for t in curves]
        if len(curves) > 1 or linear is not None:
            linear_values, *values = (term.at(drawn.columns).values for term in working.terms)
            variances = [weighted.variance(part, drawn.weights) for part in (*values, linear_values)]
            for k in range(1, len(curves)):  # the later links get mean zero
                mean = weighted.mean(values[k], drawn.weights) if by[k] is None else 0.0
                splines[k], level = splines[k] - mean, level + mean
        constant = 0.0 if by[0] is None else level * scaling.y_scale + scaling.y_centre
        if by[0] is None:
            splines[0] = splines[0] + level + scaling.y_centre / scaling.y_scale

        terms = []
        for k, term in enumerate(curves):
            link = term.link_in_units(scaling, scaling.y_scale * splines[k], self.domain(k))
            share = variances[k] / (sum(variances) or 1.0)
            beta, saved = scaling.direction(term.beta), term.df_saved if isinstance(term, Index) else 0.0
            terms.append(FittedTerm(beta, link, term.is_index, term.link_df, share, by[k], saved))
        return Model(
            tuple(terms), linear, response=structure.response, constant=constant, unit_effects=scaling.unit_effects
        )

    def domain(self, k: int) -> Domain:
        """Return the domain of curve k, along its standardised index."""
        term, sample = self.fit.model.curves[k], self.data.sample
        return Domain.of(term.beta @ sample.columns, sample.weights, *term.reach(self.sums.low[k], self.sums.high[k]))


def _near_responses(term: FittedTerm, data: Data, support: Support) -> FittedTerm:
    """Bend a link back where it leaves the range of y far behind, as a stiff one does on its way to an outlying row."""
    link, moments = term.link, data.moments
    assert isinstance(link, SplineLink)
    low, high = widened_range(moments.low[-1], moments.high[-1])
    if low <= link.coefficients.min() and link.coefficients.max() <= high:  # a spline stays among its coefficients
        return term
    values = link.value(link.grid())
    falls, rises = np.isinf(support.bounds) & [values.min() < low, values.max() > high]
    if not (falls or rises):
        return term
    lattice = Lattice.of(data.draw.y, data.draw.weights)  # the limits must not give away the extremes
    held = link.coefficients.clip(lattice.below(low) if falls else -np.inf, lattice.above(high) if rises else np.inf)
    return replace(term, link=replace(link, coefficients=held))
