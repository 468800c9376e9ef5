"""y = centre(x) + size(x) · e, with the law of e from rows that were held out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.losses import Loss, Quantile, SquaredError
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.law.refits import constant, count_of, deal_folds, fit_terms, own_fold, without_each
from pysiqr._inference.law.shape import Shape
from pysiqr._inference.law.spread import LogSize, fit_size
from pysiqr._inference.law.steps import Steps, discrete_values, step_of
from pysiqr._inference.law.summaries import nodes
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints, spread_positions
from pysiqr._numerics.weighted import Distribution

_POOLED_ROWS = 1000  # are enough to place the cuts between a discrete response's values
_TYPICAL = 0.9  # residuals are compared up to this quantile of their sizes


@dataclass(frozen=True)
class ScaledLaw:
    """The centre is the mean of the `centres`. The sum goes through any `steps`, and is kept within `bounds`."""

    centres: tuple[Predictor, ...]
    log_size: LogSize
    shape: Shape
    steps: Steps | None
    bounds: tuple[float, float]

    def at(self, X: Floats) -> ScaledAtRows:
        """See `Law.at`."""
        return ScaledAtRows(
            self, np.asarray(sum(own.at(X) for own in self.centres)) / len(self.centres), self.log_size.at(X)
        )


@dataclass(frozen=True)
class ScaledAtRows:
    """See `LawAtRows`."""

    law: ScaledLaw
    centre: Floats
    size: Floats

    def quantile(self, q: Floats) -> Floats:
        """See `LawAtRows.quantile`."""
        latent = self.centre + self.size * self.law.shape.quantile(q)
        return (latent if self.law.steps is None else self.law.steps.response(latent)).clip(*self.law.bounds)

    def cdf(self, y: Floats) -> Floats:
        """See `LawAtRows.cdf`."""
        low, high = self.law.bounds
        with np.errstate(invalid="ignore"):  # an infinite y beyond an infinite cut
            latent = y if self.law.steps is None else self.law.steps.limit(y)
        inner = self.law.shape.cdf((latent - self.centre) / self.size)
        return np.where(y < low, 0.0, np.where(y >= high, 1.0, inner)) + 0 * self.centre  # a missing row stays so


def fit_scaled(
    rows: Rows, fitted: Predictor, structure: Structure, dependence: Dependence, bounds: tuple[float, float]
) -> ScaledLaw:
    """Fit the centre afresh without each fold, and the size and the shape to what those fits miss.

    The mean of the folds' fits is a sharper centre than one fit to all rows, which hangs on a single search.
    """
    values, folds, n = discrete_values(rows), deal_folds(rows, dependence), count_of(rows)
    # The median of a few values moves in jumps, so their centre is the mean.
    loss: Loss = Quantile.at(0.5) if values is None else SquaredError()
    loss = loss if structure.response == "identity" else Deviance(structure.response)

    def centre(some: Rows) -> Predictor:
        if not any(component.beta.any() for component in fitted.components):  # no index was selected
            return fitted
        return fit_terms(some, structure, loss) or constant(weighted.mean(some.y, some.weights), some.X.shape[1])

    centres = without_each(folds, rows, centre)
    fits = np.array([own.at(rows.X) for own in centres])
    held = own_fold(fits, folds)
    least = 0.0 if values is None else step_of(values) / 2
    log_size, sizes = fit_size(rows, rows.y - held, least, folds, structure, centres[0])
    residuals = (rows.y - held) / sizes
    shape = Shape.of(residuals * _gain_of_averaging(residuals, fits / sizes, folds, rows.weights), rows.weights, n)
    law = ScaledLaw(tuple(centres), log_size, shape, None, bounds)
    if values is None:
        return law
    some, (levels, shares) = spread_positions(len(rows), _POOLED_ROWS), nodes()
    latent = held[some] + sizes[some] * shape.quantile(levels)[:, None]
    weights = np.outer(shares, np.ones(len(some)) if rows.weights is None else rows.weights[some])
    return replace(law, steps=Steps.of(values, rows, n, Distribution(latent.ravel(), weights.ravel()), bounds))


def _gain_of_averaging(residuals: Floats, fits: Floats, folds: Ints, weights: Floats | None) -> float:
    """Return the error of the fits' mean as a share of one fit's.

    One fit's error is the mean's, plus its own departure from the mean. Adding such departures once more shows
    how much they add. They are taken among the fits that saw a row, so that they do not depend on its residual.
    """
    others = np.array([own_fold(fits, (folds + k) % len(fits)) for k in range(1, len(fits))])
    most = Distribution(np.abs(residuals), weights).quantiles([_TYPICAL])[0]
    own, further = (np.minimum(np.abs(e), most) for e in (residuals, residuals + others - others.mean(axis=0)))
    return min(weighted.mean(own, weights) / weighted.mean(further.mean(axis=0), weights), 1.0) if most else 1.0
