"""Finding each index's basin, and how many indices there are."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.comparison import LEAST_GAIN, advantage, better_minimum
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.tuning import Stop, refine
from pysiqr._engine.model import Model
from pysiqr._engine.structure import MOST_INDICES
from pysiqr._engine.terms import Linear
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats

SAME_BASIN = 0.98  # the correlation of two indexes
_WEAK, _SAME_DIRECTION = 0.8, 0.999  # a fit that leaves over this share of the loss must be this near
# What a lone index must gain by another basin: for less, dummies would cut it into pieces.
_CLEAR_GAIN = 0.1
_FLAT = 1e-12  # y is standardised, so a smaller slope is rounding
# Indices on trial take only a few rounds, with steps down to a standard error: that is enough to judge them.
_TRIAL_ROUNDS, _TRIAL_STEP = 4, 1.0


def straight_links(data: Data, linear: Candidate) -> Candidate:
    """Write the linear fit as a model with straight links, less any index that only repeats another's columns.

    A column's coefficient goes to its smooth term if it has one. Otherwise its indices share it equally,
    so that their order cannot matter.
    """
    structure, batch = data.structure, linear.batch
    coefficients = linear.model.linear.on_all(len(batch.columns))
    claims: dict[int, np.ndarray] = {}
    for origin, columns in enumerate(structure.terms):
        if (j := origin - len(structure.indices)) >= 0:
            claimed = set(columns) if structure.options_of(j).has_line else set()
        elif columns not in structure.indices[:origin]:
            claimed = set(columns) - structure.lined_smooths
        else:
            continue
        claims[origin] = np.array([column in claimed for column in range(-1, len(coefficients) - 1)])
    claimants, curves = np.sum(list(claims.values()), axis=0), []
    claimants[[column + 1 for column in structure.lined_smooths]] = 1  # a factor's curves serve different rows
    for origin, claim in claims.items():
        beta = np.where(claim, coefficients / np.maximum(claimants, 1), 0.0)
        slope = float(np.std(beta @ batch.columns))
        curves.append(data.line(origin, data.search(origin, batch.y) if slope < _FLAT else beta / slope, slope))
    places = Linear.flat(0.0, structure.linear).columns
    rest = Linear(places, np.where(claimants > 0, 0.0, coefficients)[places])
    return replace(linear, model=Model(rest, tuple(curves)))


def best_of_starts(data: Data, fit: Candidate, stop: Stop, spared: int | None = None) -> Candidate:
    """Search each index but the `spared` one again on its partial residuals, and descend from there too.

    A monotone link is also tried the other way round, since no step can take it from rising to falling.
    """
    least_gain = LEAST_GAIN if _count(fit) > 1 else _CLEAR_GAIN
    for origin in [term.origin for term in fit.model.curves if term.origin != spared]:
        index = fit.model.curve(origin)
        rest = replace(fit, model=fit.model.with_curves(term for term in fit.model.curves if term is not index))
        starts = [-index.beta] if index.monotone else []
        if index.n_turns:
            beta = data.search(origin, rest.residuals)
            # A fit near the right direction can still be stuck, with a link that passes over the tops of the true one.
            is_weak = fit.plain_loss > _WEAK * fit.flat_loss
            if abs(correlation(fit.batch, index.beta, beta)) < (_SAME_DIRECTION if is_weak else SAME_BASIN):
                starts += [beta, -beta] if index.monotone else [beta]
        for beta in starts:
            rival = refine(along(data, rest, origin, beta), stop)
            fit = better_minimum(rival, fit, least_gain)
    return fit


def with_enough_indices(data: Data, fit: Candidate, stop: Stop) -> Candidate:
    """Add indices for as long as each lowers the BIC, and there is a loss left to lower."""
    structure, first = data.structure, fit
    trial = replace(stop, maxiter=min(stop.maxiter, _TRIAL_ROUNDS), settled=_TRIAL_STEP)
    most = min(MOST_INDICES, len(structure.indices[-1]))
    for origin in range(len(fit.model.curves), len(structure.terms) + most - 1):
        if stop.is_negligible(fit):
            break
        rival = with_index(data, fit, origin, trial)
        if not advantage(rival, fit, df_cost=np.log(fit.batch.effective_rows)) > 0:
            break
        fit = rival
    return fit if fit is first else refine(fit, for_each_index(data, fit, stop))


def for_each_index(data: Data, fit: Candidate, stop: Stop) -> Stop:
    """Allow each added index the tolerance of one. Overlapping ones converge slowly, along changes that cancel."""
    return replace(stop, settled=stop.settled * (1 + len(fit.model.curves) - len(data.structure.terms)))


def along(data: Data, rest: Candidate, origin: int, beta: Floats) -> Candidate:
    """Add a curve along a given index, and fit the links with all directions held."""
    model = rest.with_quantile_shift(rest.offset).with_curves((*rest.model.curves, data.line(origin, beta, 0.0)))
    return refine(replace(rest, model=model, rivals=()), Stop(maxiter=2), hold_directions=True)


def with_index(data: Data, fit: Candidate, origin: int, stop: Stop) -> Candidate:
    """Add an index that is searched on the residuals, and fit all terms together."""
    batch, beta = fit.batch, data.search(origin, fit.residuals)
    if data.structure.monotone:  # such a link can only rise
        signs = np.sign(fit.residuals - weighted.Distribution(fit.residuals, batch.weights).quantiles([0.5]))
        u = beta @ batch.columns
        beta = beta * np.copysign(1.0, weighted.total(signs * (u - weighted.mean(u, batch.weights)), batch.weights))
    fit = refine(along(data, fit, origin, beta), stop)
    # An index that was fitted alone may be a compromise between two. Later ones have had company.
    if _count(fit) == 2 or not data.structure.choose_count:
        return best_of_starts(data, fit, stop, origin)
    return fit


def _count(fit: Candidate) -> int:
    return sum(term.is_index for term in fit.model.curves)


def correlation(batch: Batch, one: Floats, other: Floats) -> float:
    """Return the correlation of two indexes."""
    u = np.array([one, other]) @ batch.columns
    u -= u @ batch.row_weights[:, None] / batch.total_weight
    cov = batch.weigh(u) @ u.T
    return float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))
