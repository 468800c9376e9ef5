"""Finding each index's basin, and how many indices there are. The simplest explanation wins unless clearly beaten."""

from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.problem import Problem
from pysiqr._engine.fitting.tuning import Fit, Schedule, advantage, flat_loss, plain_loss, refine
from pysiqr._engine.model import Model
from pysiqr._engine.structure import MOST_INDICES
from pysiqr._engine.terms import Term
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.sawtooth import sawtooth_columns

_SAME_BASIN = 0.98  # the correlation of two indexes
_WEAK, _SAME_DIRECTION = 0.8, 0.999  # a fit that leaves over this share of the loss must be this near
_CLEAR_GAIN = 0.1  # of the loss that the simpler fit explains, or of what it leaves if that is less
_CLEAR_GAIN_AMONG_SEVERAL = 0.01
SAWTOOTH_GAIN = 0.5  # what a link that `is_sawtooth` needs in their place
_FLAT = 1e-12  # y is standardised, so a smaller slope is rounding
# A further index must lower the loss by this share, and lower the BIC.
_LEAST_GAIN = 0.01
# Indices on trial take only a few rounds, with steps down to a standard error: that is enough to judge them.
_TRIAL_ROUNDS, _TRIAL_STEP = 4, 1.0


def from_linear(problem: Problem, linear: Fit) -> tuple[Fit, list[int]]:
    """Write the linear fit with straight links. Also list the indices that only repeat another's columns.

    A column's coefficient goes to its smooth term if it has one. Otherwise its indices share it equally,
    so that their order cannot matter.
    """
    structure, batch = problem.structure, problem.batch
    coefficients = np.zeros(len(batch.columns))
    coefficients[linear.model.linear_columns] = linear.model.linear
    claims: dict[int, np.ndarray] = {}
    for origin, columns in enumerate(structure.terms):
        own = set(columns) - set(structure.smooths) if problem.is_index(origin) else set(columns)
        if columns not in structure.terms[:origin]:
            claims[origin] = np.isin(np.arange(len(coefficients)) - 1, list(own))
    claimants, terms = np.sum(list(claims.values()), axis=0), []
    for origin, claim in claims.items():
        beta = np.where(claim, coefficients / np.maximum(claimants, 1), 0.0)
        slope = float(np.std(beta @ batch.columns))
        terms.append(problem.line(origin, problem.search(origin, batch.y) if slope < _FLAT else beta / slope, slope))
    places = np.append(0, np.add(structure.linear, 1)).astype(np.int64)
    model = Model(places, np.where(claimants > 0, 0.0, coefficients)[places], tuple(terms))
    return Fit(model, linear.family), [origin for origin in range(len(structure.terms)) if origin not in claims]


def best_of_starts(problem: Problem, fit: Fit, schedule: Schedule, spared: int | None = None) -> Fit:
    """Search each index but the `spared` one again on its partial residuals, and descend from there too.

    A monotone link is also tried the other way round, since no step can take it from rising to falling.
    """
    batch = problem.batch
    several = sum(problem.is_index(term.origin) for term in fit.model.terms) > 1
    for origin in [term.origin for term in fit.model.terms if term.origin != spared]:
        others = tuple(term for term in fit.model.terms if term.origin != origin)
        own = next(term for term in fit.model.terms if term.origin == origin)
        rest = replace(fit, model=replace(fit.model, terms=others), link_df=())
        starts = [-own.beta] if own.monotone else []
        if own.whitening.shape[1] > 1:
            beta = problem.search(origin, rest.residuals(batch))
            # A fit near the right direction can still be stuck, with a link that passes over the tops of the true one.
            weak = plain_loss(batch, fit) > _WEAK * flat_loss(batch, fit.family)
            if abs(correlation(batch, own.beta, beta)) < (_SAME_DIRECTION if weak else _SAME_BASIN):
                starts += [beta, -beta] if own.monotone else [beta]
        for beta in starts:
            rival = _with_term(problem, rest, origin, beta, schedule)
            if clearly_beats(batch, rival, fit, _CLEAR_GAIN_AMONG_SEVERAL if several else _CLEAR_GAIN) and (
                not is_sawtooth(batch, rival.model.terms[-1]) or clearly_beats(batch, rival, fit, SAWTOOTH_GAIN)
            ):
                fit = rival
    return fit


def with_index(problem: Problem, fit: Fit, origin: int, schedule: Schedule) -> Fit:
    """Add an index that is searched on the residuals, and fit all terms together."""
    batch, residuals = problem.batch, fit.residuals(problem.batch)
    beta = problem.search(origin, residuals)
    if problem.structure.monotone:  # such a link can only rise
        signs = np.sign(residuals - weighted.Distribution(residuals, batch.weights).quantiles([0.5]))
        u = beta @ batch.columns
        beta = beta * np.copysign(1.0, weighted.total(signs * (u - weighted.mean(u, batch.weights)), batch.weights))
    fit = _with_term(problem, fit, origin, beta, schedule)
    # An index that was fitted alone may be a compromise between two. Later ones have had company.
    second = sum(problem.is_index(term.origin) for term in fit.model.terms) == 2
    return best_of_starts(problem, fit, schedule, origin) if second or not problem.structure.choose_count else fit


def with_enough_indices(problem: Problem, fit: Fit, schedule: Schedule) -> tuple[Fit, Schedule]:
    """Add indices for as long as each clearly improves the fit. Also return the schedule for so many."""
    batch, structure = problem.batch, problem.structure
    trial = replace(schedule, maxiter=min(schedule.maxiter, _TRIAL_ROUNDS), settled=_TRIAL_STEP)
    most = min(MOST_INDICES, len(structure.indices[-1]))
    for origin in range(len(structure.terms), len(structure.terms) + most - 1):
        rival = with_index(problem, fit, origin, trial)
        gain = 1 - plain_loss(batch, rival, fit.family) / (plain_loss(batch, fit) or 1.0)
        if gain < _LEAST_GAIN or advantage(batch, rival, fit, np.log(batch.effective_rows)) <= 0:
            break
        fit = rival
    if not (added := len(fit.model.terms) - len(structure.terms)):
        return fit, schedule
    # Overlapping indices converge slowly, along changes that nearly cancel. So each gets the tolerance of one.
    schedule = replace(schedule, settled=schedule.settled * (1 + added))
    return refine(batch, fit, schedule), schedule


def along(problem: Problem, rest: Fit, origin: int, beta: Floats, schedule: Schedule) -> Fit:
    """Add a term along a given index, and fit the links with all directions held."""
    batch, residuals = problem.batch, rest.residuals(problem.batch)
    term = problem.line(origin, beta, 0.0)
    model = replace(rest.model, terms=(*rest.model.terms, term)).shifted(rest.family.offset(residuals, batch))
    return refine(batch, Fit(model, rest.family), replace(schedule, maxiter=2, hold_directions=True))


def _with_term(problem: Problem, rest: Fit, origin: int, beta: Floats, schedule: Schedule) -> Fit:
    return refine(problem.batch, along(problem, rest, origin, beta, schedule), schedule)


def is_sawtooth(batch: Batch, term: Term) -> bool:
    """Tell whether an index's link rises and falls between the values of one of its columns."""

    def link(u: Floats) -> Floats:
        return term.basis.at(u).curve(term.coefficients)[0]

    return term.whitening.shape[1] > 1 and bool(
        sawtooth_columns(batch.columns, term.beta, term.beta @ batch.columns, link)
    )


def clearly_beats(batch: Batch, rival: Fit, fit: Fit, least_gain: float) -> bool:
    """Tell whether another basin is better by more than chance, and by enough to matter.

    On many rows any gain is significant, such as that of letting dummies cut the index into pieces.
    """
    loss = plain_loss(batch, fit)
    yardstick = min(loss, flat_loss(batch, fit.family) - loss)
    matters = loss - plain_loss(batch, rival, fit.family) > least_gain * yardstick
    return matters and beats_by_aic(batch, rival, fit)


def beats_by_aic(batch: Batch, rival: Fit, fit: Fit) -> bool:
    """Tell whether the rival's AIC is lower by more than a search could gain by chance."""
    return bool(advantage(batch, rival, fit) > 2 * np.log(batch.effective_rows))


def correlation(batch: Batch, one: Floats, other: Floats) -> float:
    """Return the correlation of two indexes."""
    cov = np.cov(np.array([one, other]) @ batch.columns, aweights=batch.weights)
    return float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))


def merged(batch: Batch, terms: tuple[Term, ...]) -> tuple[Term, Term] | None:
    """Return two terms that share columns and have come to the same index, the earlier first."""
    for k, later in enumerate(terms):
        for earlier in terms[:k]:
            share = len(np.intersect1d(earlier.columns, later.columns)) > 1  # all have the constant
            if share and abs(correlation(batch, earlier.beta, later.beta)) > _SAME_BASIN:
                return earlier, later
    return None
