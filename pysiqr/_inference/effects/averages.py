"""Averages of a corrected model over its rows, each with every row's influence on it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.rows import Rows
from pysiqr._inference.dependence import Dependence
from pysiqr._inference.effects.correction import Correction, by_cluster
from pysiqr._inference.effects.estimates import Estimates
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.response import mean_of, mean_slope

# A contrast that rests on so few effective clusters, and on under half of them all, has no usable error.
_FEWEST_CLUSTERS = 3.5
_SMALL_STEP = 1e-5  # in η, for the second derivative of the mean


@dataclass(frozen=True)
class Quantities:
    """Some quantities for each row, as a column each, and the gradients of their weighted means in the correction."""

    values: Floats
    gradients: Floats

    def __sub__(self, other: Quantities) -> Quantities:
        return Quantities(self.values - other.values, self.gradients - other.gradients)

    def __mul__(self, factor: float) -> Quantities:
        return Quantities(self.values * factor, self.gradients * factor)

    def __len__(self) -> int:
        return self.values.shape[1]

    def __getitem__(self, k: int) -> Quantities:
        return Quantities(self.values[:, k : k + 1], self.gradients[:, k : k + 1])

    def put(self, k: int, other: Quantities) -> None:
        """Overwrite one."""
        self.values[:, k], self.gradients[:, k] = other.values[:, 0], other.gradients[:, 0]

    def summed(self) -> Quantities:
        """Add them up into one."""
        return Quantities(self.values.sum(axis=1, keepdims=True), self.gradients.sum(axis=1, keepdims=True))

    @classmethod
    def joined(cls, parts: Sequence[Quantities]) -> Quantities:
        """Put them side by side."""
        return cls(np.hstack([part.values for part in parts]), np.hstack([part.gradients for part in parts]))


@dataclass(frozen=True)
class Averages:
    """Estimates whose errors are weighted sums over the rows. Those of any fits to the same rows can be joined.

    Attributes
    ----------
    influences : ndarray of shape (estimates, n)
        What each row adds to each error, for each unit of its weight.
    biases : dict
        For each correction, a square root of the covariance of its biases of shrinking, under the prior that its
        penalty stands for (Nychka 1988).
    effective_n
        See `Estimates`.
    """

    values: Floats
    influences: Floats
    biases: dict[Hashable, Floats]
    effective_n: Floats

    def __len__(self) -> int:
        return len(self.values)

    def take(self, places: Sequence[int]) -> Averages:
        """Select some."""
        own = list(places)
        biases = {key: root[own] for key, root in self.biases.items()}
        return Averages(self.values[own], self.influences[own], biases, self.effective_n[own])

    def among(self, members: Ints, n: int) -> Averages:
        """Restate averages over some rows as depending on all n, of which those are the `members`."""
        influences = np.zeros((len(self), n))
        influences[:, members] = self.influences
        return replace(self, influences=influences)

    @classmethod
    def joined(cls, parts: Sequence[Averages]) -> Averages:
        """Put them one after the other."""
        biases: dict[Hashable, Floats] = {}
        ends = np.cumsum([0, *map(len, parts)])
        for part, start, stop in zip(parts, ends, ends[1:], strict=False):
            for key, root in part.biases.items():
                if key not in biases:
                    biases[key] = np.zeros((ends[-1], root.shape[1]))
                biases[key][start:stop] = root
        values, influences = np.concatenate([p.values for p in parts]), np.vstack([p.influences for p in parts])
        return cls(values, influences, biases, np.concatenate([part.effective_n for part in parts]))

    def estimates(self, rows: Rows, dependence: Dependence) -> Estimates:
        """Sum the influences as any scores are summed."""
        with np.errstate(over="ignore", invalid="ignore"):  # in extreme units an effect can exist without its square
            cov = dependence.total_variance(self.influences, Batch.of_weights(rows)) if len(self) else np.empty((0, 0))
            return Estimates(self.values, sum((root @ root.T for root in self.biases.values()), cov), self.effective_n)


@dataclass(frozen=True)
class Averager:
    """Averages a corrected model's predictions and slopes over its rows.

    Attributes
    ----------
    recoded : ndarray, optional
        The rows as they would be with some variables at other values, in place of their own X.
    multiples : ndarray or float
        Multiplies each row's quantities.
    members : ndarray of bool, optional
        Marks the only rows to average over.
    """

    correction: Correction
    recoded: Floats | None = None
    multiples: Floats | float = 1.0
    members: np.ndarray | None = None

    @property
    def X(self) -> Floats:
        """The rows."""
        return self.correction.rows.X if self.recoded is None else self.recoded

    @cached_property
    def _design(self) -> Floats:
        return self.correction.design if self.recoded is None else self.correction.dictionary.values(self.recoded)

    @cached_property
    def _counted(self) -> Floats:
        """What each unit of a row's weight counts for."""
        members = np.ones(len(self.X)) if self.members is None else 1.0 * self.members
        return members / weighted.total(members, self.correction.rows.weights)

    @cached_property
    def _shares(self) -> Floats:
        return Batch.of_weights(self.correction.rows).weigh(self._counted)

    @cached_property
    def _shift(self) -> Floats:
        return self._design @ self.correction.coefficients

    @cached_property
    def _parts(self) -> dict[int, Floats]:
        """What some entries add to `_shift`, by their first place."""
        return {}

    @cached_property
    def _at_rows(self) -> tuple[Floats, Floats]:
        return self._corrected(self.X, self._shift)

    @cached_property
    def without_concurvity(self) -> Averager:
        """The same, under `Correction.without_concurvity`."""
        return replace(self, correction=self.correction.without_concurvity)

    def _corrected(self, X: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """Return η, and one for each row where it can move. A row that the model holds stays where it is."""
        predictor = self.correction.predictor
        eta = predictor.unbounded().eta(X)
        free = predictor.support.slope(eta) > 0
        return np.where(free, eta + shift, predictor.support.hold(eta)), 1.0 * free

    def is_linear_in(self, columns: Sequence[int]) -> bool:
        """Tell whether every row's prediction has one and the same slope in each of these columns."""
        correction = self.correction
        is_plain = correction.predictor.response == "identity" and self._at_rows[1].all()
        return bool(is_plain) and correction.dictionary.bent.isdisjoint(columns)

    def level(self, X: Floats, changed: Sequence[int]) -> Quantities:
        """Return the predictions for the rows, recoded as X, which differs from them in the `changed` columns."""
        return self._level(X, changed, self.multiples)

    def _level(self, X: Floats, changed: Sequence[int], factors: Floats | float) -> Quantities:
        correction, response = self.correction, self.correction.predictor.response
        coefficients, moved = correction.coefficients, list(correction.dictionary.moved_by(changed))
        shift = self._shift.copy()
        for features, place in moved:
            if place.start not in self._parts:  # a factor's levels all move the same features
                self._parts[place.start] = self._design[:, place] @ coefficients[place]
            shift += features.combined(X, coefficients[place]) - self._parts[place.start]
        eta, free = self._corrected(X, shift)
        weights = self._shares * factors * free * mean_slope(response, eta)
        gradient, done = np.empty(len(coefficients)), 0
        for features, place in moved:
            gradient[done : place.start] = weights @ self._design[:, done : place.start]
            gradient[place], done = features.total(X, weights), place.stop
        gradient[done:] = weights @ self._design[:, done:]
        return Quantities((mean_of(response, eta) * factors)[:, None], gradient[:, None])

    def slopes(self, columns: Ints, changes: Floats | float = 1.0) -> Quantities:
        """Return the predictions' derivatives in some columns, times their `changes` in each row.

        Between the values of a column on a coarse grid, the rows say nothing of the model's slope. There it is taken
        from one unit below to one above.
        """
        found, units = self._derivatives(columns, changes), self.correction.dictionary.units
        gridded = [(place, k) for place, k in enumerate(columns.tolist()) if k in units and not self.is_linear_in([k])]
        X = np.array(self.X) if gridded else self.X
        for place, k in gridded:
            factors = np.broadcast_to(changes, found.values.shape)[:, place] * self.multiples / (2 * units[k])
            X[:, k] = self.X[:, k] + units[k]
            above = self._level(X, [k], factors)
            X[:, k] = self.X[:, k] - units[k]
            found.put(place, above - self._level(X, [k], factors))
            X[:, k] = self.X[:, k]
        return found

    def _derivatives(self, columns: Ints, changes: Floats | float) -> Quantities:
        correction, predictor, X = self.correction, self.correction.predictor, self.X
        eta, free = self._at_rows
        factors = np.ascontiguousarray(np.broadcast_to(changes, (len(X), len(columns))).T * (free * self.multiples))
        sensitivity = mean_slope(predictor.response, eta)
        weights, places = factors * (sensitivity * self._shares), np.full(X.shape[1], -1)
        places[columns] = np.arange(len(columns))

        slopes, gradients = np.zeros(factors.shape), np.zeros((len(correction.coefficients), len(columns)))
        slopes += 0.0 if predictor.linear is None else predictor.linear[columns, None]
        for component, u in zip(predictor.components, predictor.indexes(X), strict=True):
            slopes += component.slopes(X, u, columns).T
        for features, place in correction.dictionary.moved_by(columns):
            own = (own := places[features.columns])[own >= 0]
            slopes[own] += features.slopes(X, correction.coefficients[place], columns[own])
            gradients[place, own] = features.total_slopes(X, weights[own], columns[own]).T
        slopes *= factors
        if predictor.response != "identity":
            ahead, behind = (mean_slope(predictor.response, eta + step) for step in (_SMALL_STEP, -_SMALL_STEP))
            gradients += (slopes * (self._shares * (ahead - behind) / (2 * _SMALL_STEP)) @ self._design).T
            slopes *= sensitivity
        return Quantities(slopes.T, gradients)

    def averages(self, quantities: Quantities, are_contrasts: Sequence[bool] | bool = False) -> Averages:
        """Take the means. A row moves one by its score in the correction, and by its own value.

        Both go into one influence, since they are correlated where the model is wrong.
        """
        rows, end, means = self.correction.rows, self.correction.end, self._shares @ quantities.values
        influences = (quantities.values - means).T * self._counted
        if end is None:  # then only what the model holds still is known
            return Averages(means, influences, {}, np.where(quantities.values.any(axis=0), np.nan, np.inf))
        residuals, batch = end.residuals, end.residuals.batch
        moves = residuals.unit * end.solve(quantities.gradients)
        pulls = moves.T @ end.design.T
        noise = end.curvatures * (1.0 if batch.spread is None else batch.spread**residuals.loss.power)
        sizes = np.maximum(np.maximum(pulls.max(axis=1), -pulls.min(axis=1)), 1e-300)  # whose squares could overflow
        parts = np.square(parts := pulls / sizes[:, None], out=parts)
        parts *= noise
        effective_n = _effective_n(parts, batch, np.asarray(are_contrasts, dtype=bool))
        if batch.clusters is None:  # a density enters an error whole, and a sum of squares only by its root
            effective_n *= residuals.loss.power / 2
        pulls *= end.left_out_scores / weighted.total(1.0 * residuals.free, rows.weights)
        influences[:, slice(None) if residuals.free.all() else residuals.free] += pulls
        biases = moves.T * np.sqrt(end.penalty * end.dispersion / (batch.effective_rows * batch.repeats))
        return Averages(means, influences, {self.correction.key: biases}, effective_n)


def _effective_n(parts: Floats, batch: Batch, are_contrasts: np.ndarray) -> Floats:
    """Return `Estimates.effective_n`, from the `parts` that each row would add to each of some variances."""
    if batch.clusters is None:
        if batch.frequency or batch.weights is None:
            return _satterthwaite(parts, batch.row_weights)
        return _satterthwaite(parts * batch.weights**2)
    effective_n = np.full(len(parts), np.inf)
    for way in batch.ways:
        own = _satterthwaite((by_cluster(way, batch.row_weights ** (1 if batch.frequency else 2)) @ parts.T).T)
        is_confined = are_contrasts & (own < min(_FEWEST_CLUSTERS, len(np.unique(way)) / 2))
        effective_n = np.minimum(effective_n, np.where(is_confined, np.nan, own))
    return effective_n


def _satterthwaite(parts: Floats, copies: Floats | None = None) -> Floats:
    """Return how many equal parts would give each total as precisely."""
    copies = np.ones(parts.shape[1]) if copies is None else copies
    totals, squares = parts @ copies, np.einsum("ij,ij,j->i", parts, parts, copies)
    return np.divide(totals**2, squares, out=np.full(len(parts), np.inf), where=squares > 0)
