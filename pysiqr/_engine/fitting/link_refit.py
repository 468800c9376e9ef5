"""Fitting a solution's first link again to other responses, as a bootstrap band does."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.all_rows import Solution
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.descent import descend
from pysiqr._engine.fitting.spread import Spread
from pysiqr._engine.fitting.sums import sum_batch
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._engine.terms import CurveTerm, Linear
from pysiqr._engine.units import IndexUnits
from pysiqr._numerics.domain import Domain
from pysiqr._numerics.links import SplineLink

_MOST_LINK_STEPS = 30


@dataclass(frozen=True)
class LinkSmoother:
    """Fits the first link again, with the same knots and smoothness, up to a constant that does not vary."""

    term: CurveTerm
    intercept: float
    units: IndexUnits
    domain: Domain
    y_centre: float
    y_scale: float
    loss: Loss
    spread: Spread | None

    @classmethod
    def of(cls, data: Data, solution: Solution, link: SplineLink) -> LinkSmoother:
        """Keep what a refit needs. The term's λ is that for rows of total weight one."""
        scaling, term, spread = solution.scaling, solution.fit.model.curves[0], solution.fit.spread
        units, smoothing = IndexUnits.of(term, scaling), term.smoothing / (data.drawn.total_weight * data.multiple)
        held = replace(term, beta=np.array([0.0, 1.0]), whitening=np.empty((2, 0)), tangent=np.empty((2, 0)))
        coefficients = link.coefficients[:: 1 if units.length > 0 else -1]
        intercept = float(np.mean((coefficients - scaling.y_centre) / scaling.y_scale - term.coefficients))
        spread = spread if spread is not None and spread.origin == term.origin else None
        held = replace(held, smoothing=smoothing)
        domain = link.domain.moved(-units.origin / units.length, 1 / units.length)
        return cls(held, intercept, units, domain, scaling.y_centre, scaling.y_scale, solution.fit.loss, spread)

    def __call__(self, rows: Rows) -> SplineLink:
        """Fit to rows whose one column is Xβ, and whose response is net of any other terms."""
        u = (rows.X[:, 0] - self.units.origin) / self.units.length
        y, spread = (rows.y - self.y_centre) / self.y_scale, self.spread.along(u) if self.spread else None
        batch = Batch(np.array([np.ones(len(u)), u]), y, rows.weights, rows.frequency, spread)
        term = replace(self.term, smoothing=self.term.smoothing * batch.total_weight)
        model = Model(Linear.flat(self.intercept), (term,))
        total = partial(sum_batch, loss=self.loss, batch=batch)
        model = descend(total, model, total(model), _MOST_LINK_STEPS).model
        coefficients = self.y_centre + self.y_scale * (model.linear.coefficients[0] + model.curves[0].coefficients)
        return self.units.link(term, coefficients, self.domain)
