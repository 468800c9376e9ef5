"""The regressions of which a distribution is made, and their predictions for held-out folds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.fitting.all_rows import Solution, with_unit_effects
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.driver import solve, solve_linear
from pysiqr._engine.fitting.refits import refit
from pysiqr._engine.fitting.tuning import Stop
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows, run_passes
from pysiqr._engine.structure import Structure
from pysiqr._engine.terms import FittedCurve
from pysiqr._inference.dependence import Dependence, Independent
from pysiqr._inference.dependence.base import FOLDS
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.response import Response, mean_of, on_eta_scale
from pysiqr._numerics.work import track

# Each fold of a series is this many stretches. One long stretch could hold a season that the others lack.
_STRETCHES = 10
_LEAST_ROWS = 6  # of a fit
# With so many rows for each parameter, the search for one index ends in the same minimum without any one fold.
_ROWS_PER_PARAMETER, _PARAMETERS_PER_CURVE = 20, 10
_ROUGH_STOP = Stop(maxiter=3, settled=1.0)
_MEDIAN_VARIANCE = np.pi / 2  # over that of a mean, for normal noise


@dataclass(frozen=True)
class Regression:
    """A structure and a loss, to be fitted to any rows.

    Attributes
    ----------
    basis : ndarray of shape (p, k), optional
        The `structure` is then that of the columns X @ basis.
    guess : ndarray of shape (p,), optional
        A likely direction. With it the search is a quick one, and the descent stops within a standard error.
    """

    structure: Structure
    loss: Loss
    h: float | None = None
    basis: Floats | None = None
    guess: Floats | None = None

    def fit(self, rows: Rows) -> Model:
        """Return the fitted model, which is a constant if nothing else can be fitted."""
        return self._model(self._solve(rows), rows)

    def cross_fit(self, rows: Rows, folds: Ints) -> tuple[list[Model], Floats]:
        """Return models whose mean predicts new rows, and the predictions without each fold, of shape (folds, rows).

        Where searches may end differently, each fold has one, and their mean predicts better than any of them.
        Otherwise one fit serves, and each fold descends from it as a bootstrap replicate does.
        """
        count = int(folds.max()) + 1
        parts = (np.flatnonzero(folds != k) for k in track(range(count), count, "folds"))
        if not self._has_stable_minimum(rows) or (solution := self._solve(rows)) is None:
            models = [self.fit(rows.take(part)) for part in parts]
            return models, np.array([model.at(rows.X) for model in models])
        model, start, in_basis = self._model(solution, rows), solution.fit.model, self._in_basis(rows)
        refits = [refit(solution, start, in_basis.take(part), Stop.maxiter)[0] for part in parts]
        columns = solution.data.scaling.columns(in_basis.X)
        changes = np.array([each.linearise(columns).eta for each in refits]) - start.linearise(columns).eta
        eta = model.unbounded().eta(rows.X) + solution.data.scaling.y_scale * changes
        return [model], mean_of(model.response, np.array([model.support.hold(each) for each in eta]))

    def _has_stable_minimum(self, rows: Rows) -> bool:
        """Tell whether the rows are so many that leaving out a fold should not lead to another local minimum."""
        structure = self.structure
        size = len(structure.fitted_columns) + _PARAMETERS_PER_CURVE * len(structure.terms)
        has_several = len(structure.indices) > 1 or structure.choose_count
        return not has_several and rows.effective_rows >= _ROWS_PER_PARAMETER * size

    def _in_basis(self, rows: Rows) -> Rows:
        return rows if self.basis is None else replace(rows, X=rows.X @ self.basis)

    def _solve(self, rows: Rows) -> Solution | None:
        """Run the solver. Return None if the rows are too few, or y or a term's columns are constant."""
        rows, structure = self._in_basis(rows), self.structure
        moments = rows.moments()
        varies = moments.high > moments.low
        if len(rows) < _LEAST_ROWS or not all(varies[list(term)].any() for term in (*structure.terms, (-1,))):
            return None
        if not structure.terms:
            structure = replace(structure, linear=tuple(k for k in structure.linear if varies[k]))
            return solve_linear(Data.of(rows, moments, structure), self.loss, is_exact=True)
        if self.guess is not None:
            data = Data.of(rows, moments, structure, self.guess, search=False).with_guessed_start()
            return solve(data, self.loss, self.h, _ROUGH_STOP)
        return run_passes(rows, with_unit_effects(solve(Data.of(rows, moments, structure), self.loss, self.h)))

    def _model(self, solution: Solution | None, rows: Rows) -> Model:
        """Return a solution's model in the columns of X, or without one the mean of y."""
        if solution is None:
            response, mean = self.structure.response, weighted.mean(rows.y, rows.weights)
            return constant_model(float(on_eta_scale(response, np.array(mean))), rows.X.shape[1], response)
        model = solution.model() if self.structure.terms else solution.unbounded_model()
        if (basis := self.basis) is None:
            return model
        terms = tuple(replace(term.as_curve(), beta=basis @ term.beta) for term in model.terms)
        linear = None if model.linear is None else basis @ model.linear
        return replace(model, terms=terms).with_linear(linear)


@dataclass(frozen=True)
class Refitter:
    """Makes the `Regression`s and the folds that keep to a `fitted` model's terms and options.

    Attributes
    ----------
    h
        The bandwidth of its links, if that was given.
    is_line
        Whether it is a linear regression.
    shares_direction
        Whether its directions serve all quantiles, so that every refit keeps them.
    is_central
        Whether it estimates the median or the mean of the rows to be fitted, and so can be their location.
    """

    fitted: Model
    structure: Structure
    dependence: Dependence
    h: float | None = None
    is_line: bool = False
    shares_direction: bool = False
    is_central: bool = False

    def folds(self, rows: Rows) -> Ints:
        """Return each row's fold. Clusters or periods stay whole, unless new rows share their fixed effects."""
        count = FOLDS * _STRETCHES if self.dependence.in_time_order else FOLDS
        folds, unseen = self.dependence.folds(rows, count) % FOLDS, 0
        for k in np.unique(folds) if rows.clusters is not None and np.ptp(folds) else ():
            held, rest = rows.X[folds == k], rows.X[folds != k]
            is_constant = np.ptp(rest, axis=0) == 0
            unseen += int((held[:, is_constant] != rest[0, is_constant]).any(axis=1).sum())
        folds = Independent().folds(rows) if unseen > len(rows) / 2 or not np.ptp(folds) else folds
        return np.unique(folds, return_inverse=True)[1]

    def location_regression(self, loss: Loss) -> Regression:
        """Return the regression with the fitted model's own terms, under another loss."""
        structure = self.structure
        if self.is_line:
            structure = replace(structure, indices=(), linear=tuple(structure.fitted_columns))
        elif structure.terms and not any(term.beta.any() for term in self.fitted.terms):  # no index was selected
            structure = replace(structure, indices=(), choose_count=False)
        return self._with_shared_directions(Regression(structure, loss, self.h))

    def auxiliary_regression(self, structure: Structure, loss: Loss, guide: Model, most_columns: float) -> Regression:
        """Return a regression for the scale, or for the probability of a mass point.

        With more than `most_columns` it is one index of the `guide`'s indices, which has far fewer parameters.
        """
        if self.shares_direction or len(structure.fitted_columns) <= most_columns:
            return self._with_shared_directions(Regression(structure, loss))
        guide = self.fitted if self.is_line else guide
        directions = [term.beta for term in guide.terms] + ([] if guide.linear is None else [guide.linear])
        one_index = replace(Structure.one_index(len(directions)), response=structure.response)
        return Regression(one_index, loss, basis=np.transpose(directions))

    def auxiliary_structure(self, rows: Rows, response: Response) -> Structure:
        """Return the model's terms for a response on another scale, where its offsets are ordinary columns."""
        structure = self.structure
        linear = tuple(sorted({*structure.linear, *(k for k in structure.offsets if np.ptp(rows.X[:, k]))}))
        return replace(structure, linear=linear, offsets=(), choose_count=False, monotone=False, response=response)

    @property
    def shared_df(self) -> float:
        """The degrees of freedom of any shared directions, which held-out rows have helped to fit."""
        sizes = np.count_nonzero(self._directions, axis=1) if self.shares_direction else ()
        return _MEDIAN_VARIANCE * float(sum(size - 1 for size in sizes))

    @property
    def _directions(self) -> Floats:
        return np.array([term.beta for term in self.fitted.terms if term.is_index])

    def _with_shared_directions(self, regression: Regression) -> Regression:
        """Make each shared direction one further column, which is the whole of its index."""
        if not (self.shares_direction and regression.structure.indices):
            return regression
        count, p = self._directions.shape
        structure = replace(regression.structure, indices=tuple((p + k,) for k in range(count)), choose_count=False)
        return replace(regression, structure=structure, basis=np.hstack([np.eye(p), self._directions.T]))


def out_of_fold(values: Floats, folds: Ints) -> Floats:
    """Return each row's prediction by the model that left out its fold, from values of shape (folds, rows)."""
    return np.take_along_axis(values, folds[None], axis=0)[0]


def constant_model(eta: float, p: int, response: Response = "identity") -> Model:
    """Return the model of p columns whose linear predictor is always `eta`."""
    return Model.of((FittedCurve.flat(eta, p),), response=response)


def count_parameters(model: Model, structure: Structure) -> float:
    """Return about how many degrees of freedom a model has, apart from any absorbed fixed effects."""
    return len(structure.fitted_columns) + float(np.nansum([term.df for term in model.terms]))
