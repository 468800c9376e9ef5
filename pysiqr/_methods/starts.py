"""The search for a starting direction, shared by all estimators.

An iteration in the wrong basin converges all the same, so several starts each take a few least
squares steps, and cross-validation picks among the ends.
"""

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._methods.descent import Stepper, linearise, turned
from pysiqr._methods.losses import SquaredLoss, least_squares
from pysiqr._methods.rows import Rows
from pysiqr._numerics.arrays import Floats, midranks
from pysiqr._numerics.direction_scores import explained_by_steps
from pysiqr._numerics.smoother import Bins
from pysiqr._numerics.work import checkpoint

PILOT_ROWS = 2000
RANDOM_TRIED, RANDOM_KEPT = 1000, 5
BRIEF = 10
_COARSE_LADDER = np.geomspace(0.04, 1.28, 6)


@dataclass(frozen=True)
class Start:
    """A direction, and the share of the response's variance that cross-validation leaves."""

    direction: Floats
    unexplained: float


def pilot_size(p: int) -> int:
    """Return how many rows the search reads."""
    return max(PILOT_ROWS, 20 * p)


class StartSearch:
    """Searches on a pilot sample. With `robust`, the response is replaced by its ranks."""

    def __init__(self, rows: Rows, robust: bool = True) -> None:
        self._outer = rows
        p = rows.X.shape[1]
        pilot = rows.sample(pilot_size(p))
        # One wild row would pin its column's coefficient at zero.
        leverage = (pilot.whitened() ** 2).sum(axis=1) / len(pilot)
        tame = pilot.take(np.flatnonzero(leverage < max(0.25, 6 * p / len(pilot))))
        if len(tame) > p + 2 and np.ptp(tame.y) > 0 and np.ptp(tame.X, axis=0).any():
            pilot = tame
        response = midranks(pilot.y) if robust else pilot.y
        self._rows = replace(Rows.of(pilot.X, pilot.y), y=(response - response.mean()) / (response.std() or 1.0))

    def best(self, *also: Floats) -> Start:
        """Search from the linear slope, two curvature axes, random directions and the `also` ones."""
        if self._rows.whitening.shape[1] == 0:  # the pilot missed every row on which X varies
            return Start(turned(np.ones(self._rows.X.shape[1]), np.zeros(1)), 1.0)
        ends: list[Start] = []
        for direction in [*map(self._inward, also), *self._candidates()]:
            if np.isfinite(direction).all():
                ends.append(self._refine(direction, BRIEF, ends))
        least = min(end.unexplained for end in ends)
        best = next(end for end in ends if end.unexplained <= least + 1e-9)
        return self._outward(self._refine(best.direction, BRIEF, []))

    def polish(self, direction: Floats, steps: int) -> Start:
        """Take at most `steps` steps from one direction; with none, only score it."""
        inner = self._inward(direction)
        return self._outward(self._refine(inner, steps, [])) if np.isfinite(inner).all() else Start(direction, 1.0)

    def _inward(self, direction: Floats) -> Floats:
        index = (self._rows.X - self._rows.mean) @ (self._outer.whitening @ direction)
        inner = index @ self._rows.whitened()
        with np.errstate(invalid="ignore"):
            return inner / np.linalg.norm(inner)

    def _outward(self, start: Start) -> Start:
        return replace(start, direction=self._outer.direction_of(self._rows.whitening @ start.direction))

    def _candidates(self) -> list[Floats]:
        Z, y = self._rows.whitened(), self._rows.y
        n, p = Z.shape
        if p == 1:
            return [np.ones(1)]
        slope = y @ Z / n
        curvatures, axes = np.linalg.eigh((Z * (y - Z @ slope)[:, None]).T @ Z)
        chosen = [slope / np.linalg.norm(slope)] if slope.any() else []
        chosen += list(axes.T[np.argsort(-np.abs(curvatures))[:2]])
        random = np.random.default_rng(0).normal(size=(min(RANDOM_TRIED, 60 * p**2), p))
        random /= np.linalg.norm(random, axis=1, keepdims=True)
        scores = explained_by_steps(random @ Z.T, y, int(np.clip(np.sqrt(n), 6, 30)))
        for _ in range(RANDOM_KEPT):
            best = random[np.argmax(scores)]
            chosen.append(best)
            scores[np.abs(random @ best) > 0.97] = -1.0  # its neighbours lead to the same end
        return [axis * np.copysign(1.0, axis[np.abs(axis).argmax()]) for axis in chosen]

    def _refine(self, direction: Floats, steps: int, known: list[Start]) -> Start:
        stepper = Stepper()
        best = Start(direction, np.inf)
        for step in range(steps + 1):
            checkpoint()
            h, unexplained = Bins.of(self._rows.index(direction), self._rows.y).cross_validate(
                _COARSE_LADDER, free=len(direction) - 1
            )
            stalled = unexplained > 0.998 * best.unexplained
            if unexplained < best.unexplained:
                best = Start(direction, unexplained)
            seen = any(abs(end.direction @ direction) > 0.998 and end.unexplained <= unexplained for end in known)
            if seen or step == steps or len(direction) == 1 or (stalled and step > 1):
                break
            local = linearise(self._rows, direction, SquaredLoss(), h)
            move = local.basis @ least_squares(local.design, local.residuals)
            direction = turned(direction, stepper.share(move) * move)
        return best
