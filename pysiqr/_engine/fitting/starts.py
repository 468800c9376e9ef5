"""The search for a starting direction, shared by all estimators.

An iteration in the wrong basin converges all the same. So several directions each take a few least
squares steps on the ranks of y, and generalised cross-validation picks among the ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, islice

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.candidate import Candidate, residual_share
from pysiqr._engine.fitting.tuning import MANY_COLUMNS, Stop, refine
from pysiqr._engine.losses import SquaredError
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._engine.terms import Index
from pysiqr._numerics.arrays import Floats, frozen, midranks
from pysiqr._numerics.jit import kernel
from pysiqr._numerics.matrices import is_compact, project, ranges, row_groups, rows_of, standardised_columns
from pysiqr._numerics.positive_definite import solve

PILOT_ROWS, _PILOT_ROWS_PER_COLUMN = 2000, 20
RANDOM_TRIED, RANDOM_KEPT = 1000, 5
_RANDOM_PER_PAIR = 60  # with few columns, this many directions for each pair of them cover the sphere
_STEPS = 6, 30  # a random direction is scored by a step function with √n steps, within these limits
RIGHT_BASIN = 0.3  # a direction that leaves less of the ranks' variance unexplained ends the search
_ROUNDS = 4
_SAME_START, _SAME_END = 0.97, 0.99  # cosines at which two directions lead to the same place
_STALLED = 0.99  # a round must cut the unexplained share to this, or the start is given up
_ONE_ROUND = Stop(maxiter=1, settled=1.5)  # a start need only be near
_HIGH_LEVERAGE, _TIMES_MEAN_LEVERAGE = 0.24, 6  # a row beyond both is an outlier
# `is_near_best` takes the link as a polynomial of this degree in the index, drawn in beyond _SOFT_SDS.
_DEGREE, _SOFT_SDS = 5, 3.0
_SLIGHT_GAIN = 0.1  # of what is unexplained; half of what a rival direction would need


@dataclass(frozen=True)
class Start:
    """Coefficients on X, and the share of the ranks' variance that their index leaves unexplained."""

    beta: Floats
    unexplained: float


def pilot_size(p: int) -> int:
    """Return how many rows the search reads."""
    return max(PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * p)


class StartSearch:
    """Searches on a pilot sample, in coordinates that ignore the order and coding of rows and columns."""

    def __init__(self, rows: WhitenedRows) -> None:
        self.pilot = _without_outliers(_unweighted_pilot(rows))

    @property
    def _is_wide(self) -> bool:
        """Whether random directions are all far from any one, and so many columns make each round slow."""
        return self.pilot.whitening.shape[1] > MANY_COLUMNS

    @cached_property
    def _framed(self) -> WhitenedRows:
        return self.pilot if self._is_wide else _in_invariant_frame(self.pilot)

    @cached_property
    def _centred(self) -> Floats:
        rows = self._framed
        return standardised_columns(rows.X, rows.mean, np.ones(len(rows.mean)))[1:]

    @cached_property
    def _ranks(self) -> Floats:
        return _standard_ranks(self._framed.y)

    @cached_property
    def _batch(self) -> Batch:
        return Batch(np.vstack([np.ones(len(self._ranks)), self._framed.whitening.T @ self._centred]), self._ranks)

    def plain_slope(self) -> Floats | None:
        """Return the linear regression of the ranks, if there is nothing else to search for."""
        pilot = self.pilot
        slope = _standard_ranks(pilot.y) @ pilot.X @ pilot.whitening / len(pilot)  # these columns are standardised
        size = float(np.linalg.norm(slope))
        unexplained = (1 - size**2) * _overfit(len(slope) + 1, len(pilot))
        if unexplained < RIGHT_BASIN or (self._is_wide and self._likeliest @ slope > _SAME_END * size):
            return pilot.whitening @ slope / size
        return None

    def is_near_best(self, beta: Floats) -> bool:
        """Tell cheaply that a direction is in the right basin, and that a step from it would gain next to nothing."""
        Z, u, ranks = self.pilot.whitened(), project(self.pilot.X, beta, self.pilot.mean), _standard_ranks(self.pilot.y)
        if not u.std() > 0:
            return False
        powers = np.vander(np.tanh(u / (_SOFT_SDS * u.std())), _DEGREE + 1, increasing=True)
        link = solve(powers.T @ powers, ranks @ powers)
        residuals = ranks - powers @ link
        slopes = powers[:, :-1] @ (link[1:] * np.arange(1, _DEGREE + 1)) * (1 - powers[:, 1] ** 2)
        design = np.column_stack([powers, Z * slopes[:, None]])
        gain, left = residuals @ design @ solve(design.T @ design, residuals @ design), residuals @ residuals
        return bool(left / len(u) * _overfit(design.shape[1], len(u)) < RIGHT_BASIN and gain < _SLIGHT_GAIN * left)

    def best(self, *also: Floats) -> Start:
        """Search from the `also` coefficients, the linear slope, two axes of curvature and random directions."""
        if self.pilot.whitening.shape[1] == 0:  # the pilot missed every row on which X varies
            return Start(np.ones(self.pilot.X.shape[1]), 1.0)
        ends: list[tuple[Floats, float]] = []
        for direction in filter(np.any, map(self._direction_of, also)):
            ends.append(self._improve(direction, _ROUNDS, ends))
        for direction in [self._likeliest] if self._is_wide else chain(self._fitted_starts(), self._random_starts()):
            ends.append(self._improve(direction, _ROUNDS, ends))
            if min(unexplained for _, unexplained in ends) < RIGHT_BASIN:
                break
        least = min(unexplained for _, unexplained in ends)
        direction, unexplained = next(end for end in ends if end[1] <= least + 1e-9)
        return Start(self._framed.whitening @ direction, unexplained)

    def guess(self, *also: Floats) -> Floats:
        """Return the one among the starts of `best` that a step function fits best, without improving any."""
        if self.pilot.whitening.shape[1] == 0:
            return np.ones(self.pilot.X.shape[1])
        starts = np.array([*map(self._direction_of, also), *self._fitted_starts(), *islice(self._random_starts(), 1)])
        return self._framed.whitening @ starts[self._scores(starts).argmax()]

    def polish(self, beta: Floats, rounds: int) -> Start:
        """Improve on one direction for at most `rounds`; with none, only score it."""
        direction = self._direction_of(beta)
        if not direction.any():
            return Start(beta, 1.0)
        direction, unexplained = self._improve(direction, rounds, [])
        return Start(self._framed.whitening @ direction, unexplained)

    def _direction_of(self, beta: Floats) -> Floats:
        direction = self._centred @ (beta @ self._centred) @ self._framed.whitening
        return direction / (np.linalg.norm(direction) or 1.0)

    @cached_property
    def _likeliest(self) -> Floats:
        starts = np.array(list(self._fitted_starts()))
        return starts[self._scores(starts).argmax()]

    def _scores(self, directions: Floats) -> Floats:
        steps = int(np.clip(np.sqrt(len(self._ranks)), *_STEPS))
        return explained_by_steps(directions @ self._framed.whitening.T, self._centred, self._ranks, steps)

    def _fitted_starts(self) -> Iterator[Floats]:
        X, y, whitening = self._centred, self._ranks, self._framed.whitening
        if whitening.shape[1] == 1:
            yield np.ones(1)
            return
        slope = X @ y @ whitening / len(y)
        if slope.any():
            yield slope / np.linalg.norm(slope)
        # Principal Hessian directions (Li 1992) find a symmetric link.
        curvatures, axes = np.linalg.eigh(whitening.T @ (X * (y - whitening @ slope @ X) @ X.T) @ whitening)
        for axis in axes.T[np.argsort(-np.abs(curvatures))[:2]]:
            yield axis * np.copysign(1.0, axis[0])

    def _random_starts(self) -> Iterator[Floats]:
        if (p := self._framed.whitening.shape[1]) == 1:
            return
        scores = self._scores(random := _random_directions(p))
        for _ in range(RANDOM_KEPT):
            best = random[np.argmax(scores)]
            yield best
            scores[np.abs(random @ best) > _SAME_START] = -1.0

    def _improve(self, direction: Floats, rounds: int, known: list[tuple[Floats, float]]) -> tuple[Floats, float]:
        batch, p = self._batch, len(direction)
        for end in known:
            if abs(end[0] @ direction) > _SAME_START:
                return end
        term = Index.line(np.arange(p + 1), np.append(0.0, direction), np.eye(p + 1)[:, 1:], 0.0)
        fit = Candidate(Model((term,)), SquaredError(), batch)
        best = direction, np.inf
        for round_ in range(rounds + 1 if p > 1 else 1):
            fit = refine(fit, _ONE_ROUND, hold_directions=round_ == 0)
            direction = fit.model.splines[0].alpha[1:] / np.linalg.norm(fit.model.splines[0].alpha[1:])
            unexplained = float(np.mean(fit.residuals**2) * _overfit(fit.model.df, len(batch)))
            stalled = unexplained > _STALLED * best[1]
            best = min(best, (direction, unexplained), key=lambda end: end[1])
            if stalled or any(abs(end[0] @ direction) > _SAME_END for end in known):
                break
        return best


@lru_cache(maxsize=1)
def _random_directions(p: int) -> Floats:
    random = np.random.default_rng(0).normal(size=(min(RANDOM_TRIED, _RANDOM_PER_PAIR * p**2), p))
    return frozen(random / np.linalg.norm(random, axis=1, keepdims=True))


def _standard_ranks(y: Floats) -> Floats:
    ranks = midranks(y)
    return (ranks - ranks.mean()) / (ranks.std() or 1.0)


def _overfit(df: float, n: int) -> float:
    """Return the factor by which generalised cross-validation inflates a mean square."""
    return 1 / residual_share(df, n) ** 2


def _unweighted_pilot(rows: WhitenedRows) -> WhitenedRows:
    """Draw rows in proportion to their weights, evenly along the invariant order, and whiten them afresh."""
    copies = _common_count(rows)
    if rows.weights is None and copies == 1 and len(rows) <= pilot_size(rows.X.shape[1]):
        return rows
    order = rows.invariant_order()
    ends = np.arange(1.0, len(rows) + 1) if rows.weights is None else np.cumsum(rows.weights[order])
    size = min((round(ends[-1]) if rows.frequency else len(rows)) // copies, pilot_size(rows.X.shape[1]))
    chosen = order[np.searchsorted(ends, (np.arange(size) + 1 / np.e) * ends[-1] / size)]
    return WhitenedRows.of(Rows(rows_of(rows.X, chosen), rows.y[chosen]))


def _common_count(rows: WhitenedRows) -> int:
    """Return how many times over the rows hold the same data."""
    counts = rows.weights if rows.frequency else None
    if counts is None and np.count_nonzero(rows.y == rows.y[0]) == 1:
        return 1
    return int(np.gcd.reduce(np.bincount(row_groups(rows.X, rows.y), counts).astype(np.int64)))


def _without_outliers(rows: WhitenedRows) -> WhitenedRows:
    """Drop rows of very high leverage, each of which would pin a coefficient; then whiten afresh."""
    n, p = rows.X.shape
    most = max(_HIGH_LEVERAGE, _TIMES_MEAN_LEVERAGE * p / n)
    if most >= 1 or (p > MANY_COLUMNS and _leverage_bound(rows) < most):
        return rows
    ordinary = rows.distances() / n < most
    if ordinary.all():
        return rows
    kept = rows.take(np.flatnonzero(ordinary))
    usable = p + 2 < len(kept) and np.ptp(kept.y) > 0 and ranges(kept.X).any()
    return WhitenedRows.of(Rows(kept.X, kept.y)) if usable else rows


def _leverage_bound(rows: WhitenedRows) -> float:
    """Bound every row's leverage from above, at a cost of O(p³) in place of O(np²)."""
    if is_compact(rows.X):
        return np.inf
    longest = np.sqrt(np.einsum("ij,ij->i", rows.X, rows.X).max()) + np.linalg.norm(rows.mean)
    return float(longest**2 * np.linalg.eigvalsh(rows.whitening.T @ rows.whitening)[-1]) / len(rows)


def _in_invariant_frame(rows: WhitenedRows) -> WhitenedRows:
    """Turn the whitened axes to follow fixed sums of the ordered rows, whatever the coding of the columns."""
    rows = rows.take(rows.invariant_order())
    Z = rows.whitened()
    axes, triangle = np.linalg.qr(Z.T @ np.random.default_rng(0).normal(size=Z.shape))
    return replace(rows, whitening=rows.whitening @ (axes * np.where(triangle.diagonal() < 0, -1.0, 1.0)))


# A quick score for many candidate directions at once.

_RANGE = 5.0  # in standard deviations: ±2.5 holds 99% of a normal index
_AT_A_TIME = 24  # so many indexes stay in the cache


def explained_by_steps(directions: Floats, columns: Floats, response: Floats, steps: int) -> Floats:
    """Return the sum of squares of the centred `response` that a step function of each index explains.

    Each row of ``directions @ columns`` is a standardised index, which is cut evenly between ±2.5.
    """
    scores, response, scaled = np.empty(len(directions)), np.array(response), directions * (steps / _RANGE)
    room = np.empty(len(response), dtype=np.int32), np.empty((steps, 2))
    for start in range(0, len(directions), _AT_A_TIME):
        part = slice(start, start + _AT_A_TIME)
        _score(np.ascontiguousarray(scaled[part] @ columns), response, *room, scores[part])
    return scores


@kernel
def _score(indexes: Floats, response: Floats, bins: np.ndarray, sums: Floats, scores: Floats) -> None:
    steps = len(sums)
    for k in range(len(indexes)):
        for b in range(steps):
            sums[b, 0] = sums[b, 1] = 0.0
        for i in range(len(response)):  # by itself, this loop vectorises
            bins[i] = np.int32(min(max(indexes[k, i] + steps / 2, 0.0), steps - 1.0))
        for i in range(len(response)):
            step = np.uint32(bins[i])
            sums[step, 0] += 1
            sums[step, 1] += response[i]
        scores[k] = 0.0
        for b in range(steps):
            scores[k] += sums[b, 1] ** 2 / max(sums[b, 0], 1.0)
