"""Prediction intervals for any model of the engine: a centre, the residuals' size, and held-out multiples of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.data import SAMPLE_ROWS, Data
from pysiqr._engine.fitting.driver import solve
from pysiqr._engine.fitting.tuning import refine
from pysiqr._engine.losses import Quantile
from pysiqr._engine.losses.deviance import Deviance
from pysiqr._engine.predictor import Predictor
from pysiqr._engine.rows import Block, OneBlock, Rows
from pysiqr._engine.structure import Structure
from pysiqr._engine.units import predictor_of
from pysiqr._inference.dependence import Dependence, Independent
from pysiqr._inference.folds import held_out_scores, ranked_scores
from pysiqr._inference.residual_size import log_sizes
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints, spread_positions
from pysiqr._numerics.support import bounds_of

# Only the scores at these levels are kept, so that a saved fit has every level, but no score of a single row.
LEVELS = np.array(
    [0, 0.2, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9999]
)
_NEAR_STEPS = 8  # to a doubling, in which the distance from a bound to its next value is kept
_LEAST_KEPT = 0.1  # of a residual, by a fit with nearly as many parameters as rows


@dataclass(frozen=True)
class Envelope:
    """A central fit, and the logarithm of the residuals' size `below` and `above` it."""

    centre: Predictor
    below: Predictor
    above: Predictor

    @classmethod
    def around(cls, centre: Predictor, rows: Block) -> Envelope:
        """Fit the sizes."""
        return cls(centre, *log_sizes(centre, rows))

    def scores(self, rows: Block) -> Floats:
        """Return the residuals, each over the size on its side."""
        residuals = rows.y - self.centre.at(rows.X)
        return residuals / np.exp(np.where(residuals < 0, self.below.at(rows.X), self.above.at(rows.X)))

    def responses(self, X: Floats, scores: Floats) -> list[Floats]:
        """Invert `scores`: for each one, return the response at which each row would have it."""
        centre = self.centre.at(X)
        return [centre + score * np.exp((self.below if score < 0 else self.above).at(X)) for score in scores]


@dataclass(frozen=True)
class Intervals:
    """Prediction intervals of every level. It is plain data.

    Attributes
    ----------
    scores : ndarray of shape (len(levels), 2)
        The held-out scores at the two ends of each level's interval.
    bounds, near_bounds
        What the response cannot pass, and the points about halfway from there to its next values. An end beyond
        such a point moves out to the bound.
    n_scores : int
        How many rows were scored.
    """

    envelope: Envelope
    levels: Floats
    scores: Floats
    bounds: tuple[float, float]
    near_bounds: tuple[float, float]
    n_scores: int

    def at(self, X: Floats, level: float) -> tuple[Floats, Floats]:
        """Return the ends. Between `levels` the scores are linear in log(1 − level), as in an exponential tail."""
        scores = np.array([np.interp(-np.log1p(-level), -np.log1p(-self.levels), side) for side in self.scores.T])
        lower, upper = (end.clip(*self.bounds) for end in self.envelope.responses(X, scores))
        # An end that missed the bound by a hair would leave out all the rows on it.
        (least, most), (low, high) = self.bounds, self.near_bounds
        return np.where(lower < low, least, lower), np.where(upper > high, most, upper)


def around_median(rows: Block, fitted: Predictor, structure: Structure, dependence: Dependence) -> Intervals:
    """Fit the median with the terms of a `fitted` model, and calibrate by fitting it again without each fold.

    A model of counts keeps its own family, since its terms add up only on the scale of logarithms.
    """
    used, structure = _terms_in_use(fitted, structure)
    narrow = replace(rows, X=rows.X[:, used]) if len(used) < rows.X.shape[1] else rows
    family = Quantile.at(0.5) if fitted.response == "identity" else Deviance(fitted.response)
    starts = [component.beta[used] for component in fitted.components if component.is_index]
    data = Data.of(OneBlock(narrow), narrow.moments(), structure, *starts)
    solution = solve(data, family)
    centre = _widened(predictor_of(data, solution), used, rows.X.shape[1])

    def refit(rest: Block) -> Predictor:
        if any(np.ptp(index) == 0 for index in centre.indexes(rest.X)):  # nothing is left to fit a link to
            return centre
        rest = replace(rest, X=rest.X[:, used])
        batch, moments = data.scaling.batch(rest), rest.moments()
        sample = solution.fit.batch
        fit = refine(solution.fit.on(replace(batch, repeats=sample.repeats, design_effect=sample.design_effect)))
        own = replace(
            data, moments=moments, draw=Rows.of(rest, data.moments), problem=replace(data.problem, batch=batch)
        )
        found = replace(solution, fit=fit, sums=fit.sums(with_hessian=False))
        return _widened(predictor_of(own, found), used, rows.X.shape[1])

    return _calibrated(rows, centre, refit, dependence)


def around_fit(sample: Block, fitted: Predictor, n_obs: int, dependence: Dependence) -> Intervals:
    """Calibrate around a fit to `n_obs` rows that cannot be fitted again: it has no index, or only a sample is left.

    Its residuals are raised by their mean leverage to those of rows left out. The sizes are still fitted by fold.
    """
    df = sum(float(np.count_nonzero(term.beta) + np.nan_to_num(term.df)) for term in fitted.components)
    df += 0 if fitted.linear is None else int(np.count_nonzero(fitted.linear))
    intervals = _calibrated(sample, fitted, lambda _: fitted, dependence)
    return replace(intervals, scores=intervals.scores / max(1 - df / n_obs, _LEAST_KEPT))


def _calibrated(
    rows: Block, centre: Predictor, refit: Callable[[Block], Predictor], dependence: Dependence
) -> Intervals:
    """Score each row from the other folds, and keep the scores that leave (1 − level)/2 of new rows on each side."""
    bounds, near_bounds = _bounds(rows)
    on_low, on_high = (bool(np.mean(rows.y == bound) > 0.5) for bound in bounds)
    rows = rows.take(spread_positions(len(rows), SAMPLE_ROWS))

    def score(held: np.ndarray) -> Floats:
        rest = rows.take(np.flatnonzero(~held))
        own = rows.take(np.flatnonzero(held))
        # A row on a bound is covered as soon as an end comes near it.
        return Envelope.around(refit(rest), rest).scores(replace(own, y=own.y.clip(*near_bounds)))

    scores = held_out_scores(_folds(rows, dependence), score)
    n = Batch.of_weights(rows).effective_rows
    # If most rows lie on a bound, that end stays there, and the other leaves out the whole share.
    below = (1 - LEVELS) * (0.0 if on_low else 1.0 if on_high else 0.5)
    ends = ranked_scores(scores, rows.weights, (n + 1) * np.column_stack([below, below + LEVELS]), n)
    near_bounds = np.inf if on_low else near_bounds[0], -np.inf if on_high else near_bounds[1]
    return Intervals(Envelope.around(centre, rows), LEVELS, ends, bounds, near_bounds, round(n))


def _folds(rows: Block, dependence: Dependence) -> Ints:
    """Deal out rows if the model has an effect for each cluster or period: new rows can only come from those."""
    folds = dependence.folds(rows)
    if rows.clusters is None:
        return folds
    unseen = 0
    for k in np.unique(folds):
        held, rest = rows.X[folds == k], rows.X[folds != k]
        constant = np.ptp(rest, axis=0) == 0
        unseen += int((held[:, constant] != rest[0, constant]).any(axis=1).sum())
    return Independent().folds(rows) if unseen > len(rows) / 2 else folds


def _bounds(rows: Block) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return `Intervals.bounds` and `Intervals.near_bounds`."""

    def near(bound: float, inwards: int) -> float:
        distances = np.abs(rows.y - bound)
        if distances.all() or not distances.any():
            return bound
        # The exact distance would give away the next response.
        unit = weighted.mean(distances, rows.weights)
        steps = np.round(_NEAR_STEPS * np.log2(distances[distances > 0].min() / 2 / unit))
        return float(bound + inwards * unit * 2 ** (steps / _NEAR_STEPS))

    low, high = bounds_of(rows.X, rows.y, rows.weights)
    return (low, high), (near(low, 1), near(high, -1))


def _terms_in_use(fitted: Predictor, given: Structure) -> tuple[Ints, Structure]:
    """Return the columns that a fit ended with, and its terms by their positions among those."""
    terms = [(component.is_index, np.flatnonzero(component.beta).tolist()) for component in fitted.components]
    used = sorted({*given.linear, *given.offsets, *(column for _, own in terms for column in own)})
    place = {column: k for k, column in enumerate(used)}.__getitem__
    structure = Structure(
        tuple(tuple(map(place, own)) for is_index, own in terms if is_index),
        tuple(place(own[0]) for is_index, own in terms if not is_index),
        tuple(map(place, given.linear)),
        tuple(map(place, given.offsets)),
        monotone=given.monotone,
        response=fitted.response,
        smooth_options=tuple(replace(own, by=own.by and own.by.moved(place)) for own in given.smooth_options),
    )
    return np.array(used), structure


def _widened(predictor: Predictor, used: Ints, p: int) -> Predictor:
    """Give the columns that were left out a coefficient of zero."""

    def widen(coefficients: Floats) -> Floats:
        return np.bincount(used, coefficients, p).astype(np.float64)

    components = tuple(
        replace(own, beta=widen(own.beta), by=own.by and own.by.moved(used.tolist().__getitem__))
        for own in predictor.components
    )
    return replace(
        predictor, components=components, linear=None if predictor.linear is None else widen(predictor.linear)
    )
