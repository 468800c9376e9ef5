"""A model fitted to rows in memory, with any weights for the spread of its noise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.descent import Sums, sum_batch
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.terms import Spline
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.positive_definite import Solver, solver
from pysiqr._numerics.weighted import Distribution

# Weighting rows by how the size of the noise changes along the index.

_TAIL = 0.01  # the spread is constant over this share of rows at each end of the index
_INNER = 0.05, 0.95  # the spread must vary between these quantiles of the index
_LOG_FLOOR = 0.15  # of the typical residual: keeps the logarithm of a residual near zero finite
_LEAST_SPREAD = 0.15  # of the typical spread, so that a few rows cannot carry the fit
_MOST_LOG_SPREAD = 30.0  # between few values of the index, the quadratic is free to soar
_SIGNIFICANT = 9.2  # the 1% point of χ² on 2 degrees of freedom


@dataclass(frozen=True)
class Spread:
    """exp of a quadratic in an index. The index stays as it was, so the objective does not move.

    `origin` is that of the index's term, and `explained` the variance of the logarithm.
    """

    origin: int
    alpha: Floats
    ends: tuple[float, float]
    coefficients: Floats
    explained: float

    def along(self, u: Floats) -> Floats:
        """Return the spread at values of the index."""
        u = u.clip(*self.ends)
        constant, linear, square = self.coefficients
        return np.maximum(np.exp(np.minimum(constant + u * (linear + u * square), _MOST_LOG_SPREAD)), _LEAST_SPREAD)

    def of(self, columns: Floats) -> Floats:
        """Return each row's spread."""
        return self.along(self.alpha @ columns)


def with_spread(batch: Batch, spread: Spread | None) -> Batch:
    """Give each row its spread."""
    return batch if spread is None else replace(batch, spread=spread.of(batch.columns))


def fit_spread(term: Spline, batch: Batch, residuals: Floats, least_ratio: float) -> Spread | None:
    """Regress log|residual| on the index. Return None unless the spread clearly varies `least_ratio` times."""
    if least_ratio == np.inf:
        return None
    u = term.alpha @ batch.columns
    low, inner_low, inner_high, high = Distribution(u, batch.weights).quantiles([_TAIL, *_INNER, 1 - _TAIL])
    sizes = np.abs(residuals - Distribution(residuals, batch.weights).quantiles([0.5]))
    typical = Distribution(sizes, batch.weights).quantiles([0.75])[0]
    if not typical > 0:
        return None
    logs, u = np.log(sizes / typical + _LOG_FLOOR), u.clip(low, high)
    logs -= weighted.mean(logs, batch.weights)
    design = np.array([np.ones(len(u)), u, u * u])
    weighted_design = batch.weigh(design)
    coefficients = np.linalg.lstsq(weighted_design @ design.T, weighted_design @ logs, rcond=1e-10)[0]
    fitted = coefficients @ design
    explained, left = (weighted.mean(values**2, batch.weights) for values in (fitted, logs - fitted))
    inner = fitted[(inner_low <= u) & (u <= inner_high)]
    if batch.effective_rows * explained <= _SIGNIFICANT * left or np.ptp(inner) < np.log(least_ratio):
        return None
    return Spread(term.origin, term.alpha, (float(low), float(high)), coefficients, explained)


# A model fitted to rows in memory, as the search for the best one handles it.

_LEAST_RESIDUAL_SHARE = 0.1  # keeps the dispersion of a saturated fit finite


def residual_share(df: float, n: float) -> float:
    """Return the share of n rows' degrees of freedom that a fit leaves."""
    return max(1 - df / n, _LEAST_RESIDUAL_SHARE)


@dataclass(frozen=True)
class CachedHessian:
    """A Hessian near some model, divided by `Sums.curvature`, cached because it costs O(np²)."""

    model: Model
    matrix: Floats

    def serves(self, model: Model) -> bool:
        """Tell whether it is this model's. That of a linear model changes little but in size."""
        old = self.model
        return old is model or (old.line.columns is model.line.columns and not (old.splines or model.splines))

    def moved_to(self, model: Model) -> CachedHessian:
        """Let it serve the model at which a round's steps ended."""
        return self if self.serves(model) else CachedHessian(model, self.matrix)

    @cached_property
    def divide(self) -> Solver:
        """Solves with the `matrix`."""
        return solver(self.matrix)


@dataclass(frozen=True)
class Candidate:
    """A model with the loss that it minimises, and the rows.

    Attributes
    ----------
    spread : Spread, optional
        What gave the batch its spread.
    dispersion : float
        `Sums.dispersion`, allowing for the degrees of freedom.
    rivals : tuple of Spline
        The index at other minima, which another sample could as well have chosen.
    """

    model: Model
    loss: Loss
    batch: Batch
    spread: Spread | None = None
    dispersion: float = np.inf
    iterations: int = 0
    converged: bool = False
    last_hessian: CachedHessian | None = None
    rivals: tuple[Spline, ...] = ()

    def on(self, batch: Batch) -> Candidate:
        """Take the model to other rows, which get their spread."""
        return replace(self, batch=with_spread(batch, self.spread))

    def released(self) -> Candidate:
        """Let the data choose again the degrees of freedom that were fixed provisionally."""
        curves = (replace(term, fixed_df=None) if term.df_is_provisional else term for term in self.model.splines)
        return replace(self, model=self.model.with_terms(curves))

    def place_knots(self, hold_directions: bool = False) -> Candidate:
        """Apply `Model.place_knots`, and fix the directions if asked."""
        model = self.model.place_knots(self.batch)
        return replace(self, model=model.held() if hold_directions else model)

    def sums(self, with_hessian: bool = True) -> Sums:
        """Sum the loss and its derivatives."""
        return sum_batch(self.model, self.loss, self.batch, with_hessian)

    @property
    def near_hessian(self) -> CachedHessian | None:
        """The `last_hessian`, if it serves."""
        return self.last_hessian if self.last_hessian and self.last_hessian.serves(self.model) else None

    def near_sums(self) -> Sums:
        """Return `sums`, with any `near_hessian`."""
        if (kept := self.near_hessian) is None:
            return self.sums()
        sums = self.sums(with_hessian=False)
        return replace(sums, hessian=kept.matrix * sums.curvature)

    def dispersion_of(self, sums: Sums) -> float:
        """Allow for the degrees of freedom."""
        return sums.dispersion / residual_share(self.df, self.batch.effective_rows)

    @property
    def df(self) -> float:
        """The degrees of freedom, with the intercepts of any units."""
        return self.model.df + self.batch.n_units

    @cached_property
    def eta(self) -> Floats:
        """η at the rows, without the intercepts of any units."""
        return self.model.linearise(self.batch.columns).eta

    @cached_property
    def residuals(self) -> Floats:
        """Y − η."""
        return self.loss.net_of_units(self.batch.y - self.eta, self.batch)

    @property
    def scaled_residuals(self) -> Floats:
        """The residuals as the loss sees them: over any spread."""
        return self.batch.standardise(self.residuals)

    @cached_property
    def offset(self) -> float:
        """What must be added to the minimiser to make it the estimate, in multiples of any spread."""
        return self.loss.offset(self.scaled_residuals, self.batch)

    def with_quantile_shift(self, offset: float) -> Model:
        """Add a multiple of the spread to η. The spread's own curve takes it, as nearly as a spline can."""
        if self.spread is None:
            return self.model.shifted(offset)
        term = self.model.term(self.spread.origin)
        term, constant = term.with_coefficients(term.coefficients + offset * self.spread.along(term.basis.greville))
        return self.model.with_term(term).shifted(constant)

    @cached_property
    def estimate_residuals(self) -> Floats:
        """The residuals once the model is shifted by its `offset`, as its user will see them."""
        if self.spread is None:
            return self.residuals - self.offset
        eta = self.with_quantile_shift(self.offset).linearise(self.batch.columns).eta
        return self.residuals - (eta - self.eta)

    @cached_property
    def plain_loss(self) -> float:
        """The estimate's loss, without smoothing or weighting by spread."""
        return self.loss.plain_loss(self.estimate_residuals, self.batch)

    @cached_property
    def flat_loss(self) -> float:
        """The same for a constant."""
        y = self.batch.y
        return self.loss.plain_loss(y - self.loss.offset(y, self.batch), self.batch)

    @cached_property
    def plain_dispersion(self) -> float:
        """The dispersion that goes with `plain_loss`."""
        if self.spread is None:
            return self.dispersion
        batch = replace(self.batch, spread=None)
        loss = self.loss.tuned(self.residuals, batch, self.df)
        return self.dispersion_of(sum_batch(self.model, loss, batch, with_hessian=False))
