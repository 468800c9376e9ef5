"""Rounds of tuning and descent on rows in memory, and the comparison of the fits that they give."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.descent import Tolerance, descend, objective
from pysiqr._engine.fitting.smoothness import LINE_DF, choose_smoothing, rows_for_margin
from pysiqr._engine.fitting.sums import Sums, sum_batch
from pysiqr._engine.losses import Family
from pysiqr._engine.model import Model
from pysiqr._numerics.arrays import Floats

STEPS_A_ROUND = 3
# With more columns than this the Hessian is so dear that it is summed once a round, which then has more steps.
_MANY_COLUMNS, _CHEAP_STEPS_A_ROUND = 100, 10
TUNING_ROUNDS = 8  # after these the tuning is fixed, so that it cannot cycle
_LEAST_RESIDUAL_SHARE = 0.1  # keeps the dispersion of a saturated fit finite
_TUNED = 1.0  # a round that moves the fit by fewer standard errors ends the tuning
_ROUGH = 0.5  # while tuning goes on, shorter steps than this many standard errors are not worth taking


@dataclass(frozen=True)
class Fit:
    """A model with the loss that it minimises.

    Attributes
    ----------
    link_df : list of float
        The degrees of freedom of each link.
    dispersion : float
        `Sums.dispersion`, allowing for the degrees of freedom and the design effect.
    """

    model: Model
    family: Family
    link_df: tuple[float, ...] = ()
    dispersion: float = np.inf
    iterations: int = 0
    converged: bool = False

    @property
    def df(self) -> float:
        """The degrees of freedom of the whole model."""
        model = self.model
        directions = sum(term.whitening.shape[1] - 1 for term in model.terms)
        return len(model.linear) + directions + sum(df - 1 for df in self.link_df or [LINE_DF] * len(model.terms))

    def residuals(self, batch: Batch) -> Floats:
        """Return y − η."""
        return batch.y - self.model.predict(batch.columns)


@dataclass(frozen=True)
class Schedule:
    """How to tune and when to stop.

    Attributes
    ----------
    size : int
        The number of B-splines.
    df : dict
        Degrees of freedom by the terms' origin; those of other links are chosen.
    design_effect : float
        Dependence among the rows multiplies the dispersion by this.
    maxiter : int
        The most rounds.
    settled : float
        `Tolerance.step`.
    tol : float
        Stop once a round's squared change of the direction is at most this.
    sizes : dict
        Other numbers of B-splines, by the terms' origin.
    """

    size: int
    df: dict[int, float] = field(default_factory=dict)
    design_effect: float = 1.0
    maxiter: int = 30
    tol: float = 0.0
    settled: float = Tolerance.step
    hold_directions: bool = False
    sizes: dict[int, int] = field(default_factory=dict)

    def dispersion(self, sums: Sums, df: float, batch: Batch) -> float:
        """Return `Fit.dispersion` for a model with `df` degrees of freedom."""
        return self.design_effect * sums.dispersion / residual_share(df, batch.effective_rows)


def residual_share(df: float, n: float) -> float:
    """Return the share of n rows' degrees of freedom that a fit leaves."""
    return max(1 - df / n, _LEAST_RESIDUAL_SHARE)


def refine(batch: Batch, fit: Fit, schedule: Schedule) -> Fit:
    """Tune the knots, the loss and λ to the fit, take a few steps under them, and repeat."""
    tuning, is_narrow = True, len(batch.columns) <= _MANY_COLUMNS
    last: Sums | None = None
    steps = STEPS_A_ROUND if is_narrow else _CHEAP_STEPS_A_ROUND
    for iteration in range(1, schedule.maxiter + 1):
        if tuning:
            model = fit.model.reknotted(batch, schedule.size, schedule.sizes)
            model = model.held() if schedule.hold_directions else model
            family = fit.family.tuned(batch.standardise(batch.y - model.predict(batch.columns)), batch, fit.df)
            total = partial(sum_batch, family=family, batch=batch, with_hessian=is_narrow)
            sums = sum_batch(model, family, batch) if is_narrow else _first_sums(model, family, batch, last)
            dispersion = schedule.dispersion(sums, fit.df, batch)
            rows = rows_for_margin(family, batch.effective_rows / schedule.design_effect)
            model, link_df = choose_smoothing(model, sums, dispersion, schedule.df, rows)
        elif not is_narrow:
            sums = sum_batch(model, family, batch)
        end = descend(total, model, sums, steps, Tolerance(max(_ROUGH * tuning, schedule.settled)))
        moved = np.sqrt(2 * (objective(model, sums) - objective(end.model, end.sums)) / dispersion)
        if tuning and moved < _TUNED:
            end, tuning = descend(total, end.model, end.sums, steps, Tolerance(schedule.settled)), False
        converged = (end.converged and not tuning) or (iteration > 1 and _turn(model, end.model) <= schedule.tol)
        model, sums, tuning = end.model, end.sums, tuning and iteration < TUNING_ROUNDS
        fit, last = Fit(model, family, tuple(link_df), dispersion, iteration, converged), sums
        if converged:
            break
    return fit


def _first_sums(model: Model, family: Family, batch: Batch, last: Sums | None) -> Sums:
    """Begin a round with many columns. A linear model's Hessian changes little but in size, so it is summed once."""
    if model.terms or last is None:
        return sum_batch(model, family, batch)
    sums = sum_batch(model, family, batch, with_hessian=False)
    return replace(sums, hessian=last.hessian * (sums.curvature / last.curvature))


def _turn(before: Model, after: Model) -> float:
    """Return the squared change of the directions, or infinity if none can move."""
    pairs = zip(before.terms, after.terms, strict=True)
    changes = [float(np.sum((old.beta - new.beta) ** 2)) for old, new in pairs if old.tangent.shape[1]]
    return sum(changes) if changes else np.inf


def plain_loss(batch: Batch, fit: Fit, family: Family | None = None) -> float:
    """Return the unsmoothed loss of the estimate, with no weighting by spread."""
    residuals = fit.residuals(batch)
    offset = fit.family.offset(batch.standardise(residuals), batch)
    residuals -= offset if batch.spread is None else offset * batch.spread
    return (family or fit.family).plain_loss(residuals, batch)


def flat_loss(batch: Batch, family: Family) -> float:
    """Return the unsmoothed loss of a constant."""
    return family.plain_loss(batch.y - family.offset(batch.y, batch), batch)


def advantage(batch: Batch, rival: Fit, fit: Fit, cost: float = 2.0) -> float:
    """Return how much lower the rival's AIC is, with `cost` for each degree of freedom."""
    plain = replace(batch, spread=None)
    gain = plain_loss(plain, fit) - plain_loss(plain, rival, fit.family)
    return 2 * gain / fit.dispersion - cost * (rival.df - fit.df)
