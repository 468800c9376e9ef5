"""Fitting a fit's model again: to other responses, under other losses, and without each fold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.driver import solve
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import FittedCurve
from pysiqr._inference.dependence import Dependence, Independent
from pysiqr._inference.dependence.base import FOLDS
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr._numerics.response import Response, on_eta_scale
from pysiqr._numerics.work import track

# Each fold of a series is this many stretches. One long stretch could hold a season that the others lack.
_STRETCHES = 10
_LEAST_ROWS = 6  # of a fit
_MEDIAN_VARIANCE = np.pi / 2  # over that of a mean, for normal noise
_DEPENDENT = 1e-7  # a column depends on others if they leave less than this share of its length


@dataclass(frozen=True)
class Refitter:
    """A `fitted` model, with all that its call fixed.

    Attributes
    ----------
    h
        The bandwidth of its links, if that was given.
    is_line
        Whether it is a linear regression.
    shares_direction
        Whether its directions serve all quantiles, so that every refit keeps them.
    is_central
        Whether it is the median or the mean of the rows at hand.
    """

    fitted: Model
    structure: Structure
    dependence: Dependence
    h: float | None = None
    is_line: bool = False
    shares_direction: bool = False
    is_central: bool = False

    def folds(self, rows: Rows) -> Ints:
        """Give each row a fold. Ignore clusters or periods that have fixed effects, since new rows share those."""
        count = FOLDS * _STRETCHES if self.dependence.in_time_order else FOLDS
        folds, unseen = self.dependence.folds(rows, count) % FOLDS, 0
        for k in np.unique(folds) if rows.clusters is not None and np.ptp(folds) else ():
            held, rest = rows.X[folds == k], rows.X[folds != k]
            is_constant = np.ptp(rest, axis=0) == 0
            unseen += int((held[:, is_constant] != rest[0, is_constant]).any(axis=1).sum())
        folds = Independent().folds(rows) if unseen > len(rows) / 2 or not np.ptp(folds) else folds
        return np.unique(folds, return_inverse=True)[1]

    def fit_location(self, rows: Rows, loss: Loss) -> Model:
        """Fit the model itself under a loss."""
        if self.is_line:
            return _fit_line(rows, self.structure, loss)
        if self.structure.terms and not any(each.beta.any() for each in self.fitted.terms):  # none was selected
            return self.fitted
        found = self._fit(rows, self.structure, loss, self.h)
        mean, response = weighted.mean(rows.y, rows.weights), self.structure.response
        return found or constant(float(on_eta_scale(response, np.array(mean))), rows.X.shape[1], response)

    def fit_auxiliary(
        self, rows: Rows, structure: Structure, loss: Loss, guide: Model, most_columns: float
    ) -> Model | None:
        """Fit the scale, or the chance of a value. With too many columns, fit one index of the `guide`'s indices."""
        if self.shares_direction or len(structure.fitted_columns) <= most_columns:
            return self._fit(rows, structure, loss)
        guide = self.fitted if self.is_line else guide
        directions = np.array([c.beta for c in guide.terms] + ([] if guide.linear is None else [guide.linear]))
        one_index = replace(Structure.one_index(len(directions)), response=structure.response)
        found = _fit_terms(replace(rows, X=rows.X @ directions.T), one_index, loss)
        return found and replace(
            found, terms=tuple(replace(c.as_curve(), beta=c.beta @ directions) for c in found.terms)
        )

    def auxiliary_terms(self, rows: Rows, response: Response) -> Structure:
        """Return the model's terms for a response on another scale, where its offsets are ordinary columns."""
        terms = self.structure
        linear = tuple(sorted({*terms.linear, *(k for k in terms.offsets if np.ptp(rows.X[:, k]))}))
        return replace(terms, linear=linear, offsets=(), choose_count=False, monotone=False, response=response)

    def optimism(self, n: float) -> float:
        """Return the size of a new row's error over a held-out row's, which has helped to fit any shared directions."""
        if not self.shares_direction:
            return 1.0
        df = _MEDIAN_VARIANCE * sum(np.count_nonzero(beta) - 1 for beta in self._directions)
        return float(np.sqrt((n + df) / max(n - df, n / 2)))

    @property
    def _directions(self) -> Floats:
        return np.array([component.beta for component in self.fitted.terms if component.is_index])

    def _fit(self, rows: Rows, structure: Structure, loss: Loss, h: float | None = None) -> Model | None:
        """Fit some terms. With shared directions, each index is one further column."""
        if not self.shares_direction:
            return _fit_terms(rows, structure, loss, h)
        directions, p = self._directions, rows.X.shape[1]
        along = replace(structure, indices=tuple((p + k,) for k in range(len(directions))), choose_count=False)
        found = _fit_terms(replace(rows, X=np.hstack([np.asarray(rows.X), rows.X @ directions.T])), along, loss, h)
        if found is None:
            return None
        terms = tuple(replace(c.as_curve(), beta=c.beta[:p] + c.beta[p:] @ directions) for c in found.terms)
        return replace(found, terms=terms).with_linear(None if found.linear is None else found.linear[:p])


def _fit_terms(rows: Rows, structure: Structure, loss: Loss, h: float | None = None) -> Model | None:
    """Run the engine. Return None if the rows are too few, or y or a term's columns are constant."""
    varies = np.ptp(rows.X, axis=0) > 0
    if len(rows) < _LEAST_ROWS or not np.ptp(rows.y) or not all(varies[list(term)].any() for term in structure.terms):
        return None
    return solve(Data.of(rows, rows.moments(), structure), loss, h).model()


def _fit_line(rows: Rows, structure: Structure, loss: Loss) -> Model:
    """Fit the exact linear quantile, or for any other loss the mean. A column that depends on others gets zero."""
    X, slopes = np.asarray(rows.X), np.zeros(rows.X.shape[1])
    slopes[list(structure.offsets)] = 1.0
    y, columns = rows.y - X @ slopes, np.array([k for k in structure.fitted_columns if np.ptp(X[:, k])], dtype=np.int64)
    centres, scales = np.average(X[:, columns], axis=0, weights=rows.weights), X[:, columns].std(axis=0)
    standardised = (X[:, columns] - centres) / scales
    lengths = np.abs(scipy.linalg.qr(standardised, mode="r")[0].diagonal()) if len(columns) else np.empty(0)
    free = np.flatnonzero(lengths > _DEPENDENT * np.sqrt(len(y)))
    if loss.level is None:
        roots = np.ones(len(y)) if rows.weights is None else np.sqrt(rows.weights)
        intercept = weighted.mean(y, rows.weights)
        found = np.linalg.lstsq(standardised[:, free] * roots[:, None], y * roots, rcond=None)[0]
    else:
        coefficients = regress_quantile(standardised[:, free], y, loss.level, rows.weights)
        intercept, found = coefficients[0], coefficients[1:]
    slopes[columns[free]] = found / scales[free]
    return constant(float(intercept - centres @ slopes[columns]), len(slopes)).with_linear(slopes)


def fit_without_each(folds: Ints, rows: Rows, fit: Callable[[Rows], Model]) -> list[Model]:
    """Return a fit for each fold, which has not seen it."""
    count = int(folds.max()) + 1
    return [fit(rows.take(np.flatnonzero(folds != k))) for k in track(range(count), count, "folds")]


def held_out(values: Floats, folds: Ints) -> Floats:
    """Return each row's entry for its fold, from values of shape (folds, rows)."""
    return np.take_along_axis(values, folds[None], axis=0)[0]


def constant(eta: float, p: int, response: Response = "identity") -> Model:
    """Return the model of p columns that ignores them."""
    return Model.of((FittedCurve.flat(eta, p),), response=response)


def effective_rows(rows: Rows) -> float:
    """Return Kish's effective sample size."""
    return rows.effective_rows
