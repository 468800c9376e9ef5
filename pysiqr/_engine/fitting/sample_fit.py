"""The whole estimator on rows in memory."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting import basins
from pysiqr._engine.fitting.design_effect import design_effect
from pysiqr._engine.fitting.linear_fit import LinearRival, fit_linear, sharpened
from pysiqr._engine.fitting.problem import Problem
from pysiqr._engine.fitting.smoothness import LINE_DF, choose_smoothing, df_of_bandwidth
from pysiqr._engine.fitting.spread import Spread, fit_spread
from pysiqr._engine.fitting.sums import sum_batch
from pysiqr._engine.fitting.tuning import Fit, Schedule, advantage, plain_loss, refine
from pysiqr._engine.losses import Composite, Family, SmoothedCheck
from pysiqr._numerics import weighted
from pysiqr._numerics.weighted import Distribution

MOST_SPLINES = 120
# The basis grows by this factor while the link uses over a share _CROWDED of it, the AIC with
# _GROWTH_COST a parameter improves, and the loss falls by _LEAST_GAIN.
_GROWTH, _CROWDED, _GROWTH_COST, _LEAST_GAIN = 1.6, 0.55, 3.0, 0.01
_ROWS_A_DF = 5  # however small a given bandwidth, the link gets no more degrees of freedom than this allows
_SHARPENINGS = 4
_STIFF_DF = 6.0


@dataclass(frozen=True)
class SampleFit:
    """A fit, with the weighting and the schedule under which it was made.

    `plain_dispersion` is `Fit.dispersion` before any weighting.
    """

    fit: Fit
    spread: Spread | None
    schedule: Schedule
    plain_dispersion: float


def fit_sample(problem: Problem, family: Family, schedule: Schedule, h: float | None) -> SampleFit:
    """Descend from the linear fit and from searched starts; then grow the basis and weight by spread."""
    batch, structure = problem.batch, problem.structure
    linear = fit_linear(batch, structure.fitted_columns, family)
    line, waiting = basins.from_linear(problem, linear)
    fit = refine(batch, line, schedule)
    if (effect := design_effect(batch, fit)) > 1:
        schedule = replace(schedule, design_effect=effect)
        fit = refine(batch, line, schedule)
    fit = basins.best_of_starts(problem, _by_importance(problem, fit), schedule)
    for origin in waiting:
        fit = basins.with_index(problem, fit, origin, schedule)
    if structure.choose_count:
        fit, schedule = _grown(batch, fit, schedule)  # so that no index is added to mend a stiff link
        fit, schedule = basins.with_enough_indices(problem, fit, schedule)
    fit = _by_importance(problem, fit)
    fit, schedule = _grown(batch, fit, schedule) if h is None else _with_bandwidth(problem, fit, schedule, h)
    if h is None and len(fit.model.terms) == len(line.model.terms):
        fit, schedule = _without_sawteeth(problem, line, fit, schedule)

    if isinstance(fit.family, Composite) and not fit.family.equal:
        reweighted = fit.family.reweighted(fit.residuals(batch), batch)
        fit, linear = (refine(batch, replace(each, family=reweighted), schedule) for each in (fit, linear))

    rival = LinearRival(batch, linear)
    residuals = fit.residuals(batch)
    if isinstance(family, SmoothedCheck):
        residuals -= Distribution(residuals, batch.weights).quantiles([0.5])[0]
    spreads = (fit_spread(term, batch, residuals, family.least_spread_ratio) for term in fit.model.terms)
    if spread := max(filter(None, spreads), key=lambda spread: spread.explained, default=None):
        weighted_batch = replace(batch, spread=spread.of(batch.columns))
        weighted_fit = refine(weighted_batch, fit, schedule)
        if rival.is_matched_by(_reported_loss(weighted_batch, weighted_fit, spread)):
            return SampleFit(weighted_fit, spread, schedule, fit.dispersion)
    for _ in range(_SHARPENINGS):
        if not isinstance(fit.family, SmoothedCheck) or rival.is_matched_by(plain_loss(batch, fit)):
            break
        fit = sharpened(batch, fit, schedule)
    if h is None and len(fit.model.terms) == len(line.model.terms) and not rival.is_matched_by(plain_loss(batch, fit)):
        fit = _by_importance(problem, _straight(problem, rival.exact, schedule))
    return SampleFit(fit, None, schedule, fit.dispersion)


def _straight(problem: Problem, linear: Fit, schedule: Schedule) -> Fit:
    """Return the linear fit itself, as links that are straight and stiff."""
    batch = problem.batch
    model = basins.from_linear(problem, linear)[0].model.reknotted(batch, schedule.size)
    sums, lines = sum_batch(model, linear.family, batch), {term.origin: LINE_DF for term in model.terms}
    dispersion = schedule.dispersion(sums, linear.df, batch)
    model, link_df = choose_smoothing(model, sums, dispersion, lines)
    return replace(linear, model=model, link_df=tuple(link_df), dispersion=dispersion)


def _reported_loss(batch: Batch, fit: Fit, spread: Spread) -> float:
    """Return a weighted fit's plain loss as its user will see it, with the offset's multiple of the spread a spline."""
    term, residuals = next(term for term in fit.model.terms if term.origin == spread.origin), fit.residuals(batch)
    offset = fit.family.offset(batch.standardise(residuals), batch)
    shift = term.basis.at(term.beta @ batch.columns).curve(offset * spread.along(term.basis.greville))[0]
    return fit.family.plain_loss(residuals - shift, batch)


def _by_importance(problem: Problem, fit: Fit) -> Fit:
    """Put the indices first, by the variance of their links, and then the smooth terms as they were given."""
    batch, terms = problem.batch, fit.model.terms

    def rank(k: int) -> tuple[bool, float]:
        if not problem.is_index(terms[k].origin):
            return True, terms[k].origin
        return False, -weighted.variance(terms[k].values(batch.columns), batch.weights)

    order = sorted(range(len(terms)), key=rank)
    model = replace(fit.model, terms=tuple(terms[k] for k in order))
    return replace(fit, model=model, link_df=tuple(fit.link_df[k] for k in order))


def _grown(batch: Batch, fit: Fit, schedule: Schedule) -> tuple[Fit, Schedule]:
    """Add B-splines to the crowded links, for as long as they clearly need them."""
    most = min(MOST_SPLINES, batch.effective_rows / _ROWS_A_DF)
    while sizes := {
        term.origin: size
        for term, df in zip(fit.model.terms, fit.link_df, strict=True)
        if df > _CROWDED * term.basis.size and (size := round(_GROWTH * term.basis.size)) <= most
    }:
        larger = replace(schedule, sizes=schedule.sizes | sizes)
        rival = refine(batch, fit, larger)
        gain = 1 - plain_loss(batch, rival, fit.family) / (plain_loss(batch, fit) or 1.0)
        if gain < _LEAST_GAIN or advantage(batch, rival, fit, _GROWTH_COST) <= 0:
            break
        fit, schedule = rival, larger
    return fit, schedule


def _without_sawteeth(problem: Problem, line: Fit, fit: Fit, schedule: Schedule) -> tuple[Fit, Schedule]:
    """Descend again from the `line` with stiff links in place of any sawteeth, which stay only if far better."""
    batch = problem.batch
    stiff = {term.origin: _STIFF_DF for term in fit.model.terms if basins.is_sawtooth(batch, term)}
    if not stiff:
        return fit, schedule
    smooth = with_df(replace(schedule, sizes={}), batch, stiff)
    rival = refine(batch, line, smooth)
    if basins.clearly_beats(batch, fit, rival, basins.SAWTOOTH_GAIN):
        return fit, schedule
    return _by_importance(problem, rival), smooth


def _with_bandwidth(problem: Problem, fit: Fit, schedule: Schedule, h: float) -> tuple[Fit, Schedule]:
    """Give each index's link the degrees of freedom of a local linear smoother with bandwidth h along Xβ."""
    for _ in range(2):  # the span moves a little with the direction
        df = {
            term.origin: df_of_bandwidth(h, term.span() / float(np.linalg.norm(term.beta[1:] / problem.scale)))
            for term in fit.model.terms
            if problem.is_index(term.origin) or not problem.structure.indices
        }
        schedule = with_df(schedule, problem.batch, df)
        fit = refine(problem.batch, fit, schedule)
    return fit, schedule


def with_df(schedule: Schedule, batch: Batch, df: dict[int, float]) -> Schedule:
    """Fix links' degrees of freedom, as far as the rows allow, and lay enough B-splines for them."""
    most = max(min(MOST_SPLINES / _GROWTH, batch.effective_rows / _ROWS_A_DF), LINE_DF)
    df = {origin: min(wanted, most) for origin, wanted in df.items()}
    sizes = {k: max(schedule.sizes.get(k, schedule.size), round(_GROWTH * wanted)) for k, wanted in df.items()}
    return replace(schedule, sizes=schedule.sizes | sizes, df=df)
