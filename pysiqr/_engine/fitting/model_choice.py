"""Choosing among fits of one sample: each index's local minimum, the number of indices, and each link's flexibility."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.tuning import LINE_DF, Stop, df_of_bandwidth, refine, tuned
from pysiqr._engine.model import Model
from pysiqr._engine.structure import MOST_INDICES
from pysiqr._engine.terms import Linear, Spline, default_size
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.links import may_wind, sawtooth_columns

# Which of two fits to the same rows is better. The simpler one stays unless it is clearly beaten.

DF_COST = 3.0  # the AIC's 2, with the margin that the choice of smoothness has too
LEAST_GAIN = 0.01  # of the loss; on many rows any gain is significant, so it must also matter
# A direction can be turned to make noise look like bends in the link. In simulations with 3 to 40 columns,
# that added up to about this much times (p − 1)·√bends to a χ² statistic.
NULL_CHI2_PER_COEFFICIENT = 1.2
_CLOSE = 2.0  # a choice that is settled by fewer standard errors could go the other way in another sample
_MOST_PER_ROW = 4.0  # the most that one row adds to that statistic, so that a few outliers cannot make it large


def advantage(
    rival: Candidate,
    fit: Candidate,
    least_gain: float | None = LEAST_GAIN,
    df_cost: float = DF_COST,
    searched: bool = False,
    judge: Candidate | None = None,
) -> float:
    """Return by how much the rival wins, on the scale of χ². It is the better fit if that is positive.

    It must lower 2·loss/dispersion + df_cost·df, and save any share `least_gain` of the loss. These are the plain loss
    and the dispersion of `fit`, or else the smoothed loss and the dispersion of a `judge`.

    A rival that was `searched` for must also win by 2·log n, which a search can gain by chance. It may show a
    pattern that `fit` misses altogether, so its share is of the loss that `fit` explains, if that is less.
    """
    if judge is None:
        gain = fit.plain_loss - fit.loss.plain_loss(rival.estimate_residuals, fit.batch)
    else:
        gain = weighted.total(_gains_by_row(rival, fit, judge), fit.batch.weights)
    dispersion = fit.plain_dispersion if judge is None else judge.dispersion
    hurdle = df_cost * (rival.model.df - fit.model.df) + (2 * np.log(fit.batch.effective_rows) if searched else 0.0)
    if least_gain is not None:
        loss = min(fit.plain_loss, fit.flat_loss - fit.plain_loss) if searched else fit.plain_loss
        hurdle = max(hurdle, 2 * least_gain * loss / dispersion)
    return 2 * gain / dispersion - hurdle


def better_minimum(rival: Candidate, fit: Candidate, least_gain: float) -> Candidate:
    """Choose between a fit and a rival that was searched for. If that is a close call, keep the loser's lone index."""
    margin, batch = advantage(rival, fit, least_gain, searched=True) * fit.plain_dispersion / 2, fit.batch
    winner, loser = (rival, fit) if margin > 0 else (fit, rival)
    ours, theirs = (fit.loss.evaluate(each.estimate_residuals, batch)[0] for each in (fit, rival))
    gains = ours - theirs - weighted.mean(ours - theirs, batch.weights)
    is_close = margin**2 < _CLOSE**2 * batch.design_effect * weighted.squares(gains, batch.variance_weights)
    indices = tuple(term for term in loser.model.splines if term.is_index)
    return (
        replace(winner, rivals=(*winner.rivals, *loser.rivals, *indices)) if is_close and len(indices) == 1 else winner
    )


def bends_beat_chance(fit: Candidate, simpler: Candidate, added: int | None = None) -> bool:
    """Tell whether a fit gains more on a `simpler` one than its directions could by sorting the noise.

    That one has straight links, or else it lacks the index whose origin is `added`.
    """
    splines = fit.model.splines if added is None else [fit.model.term(added)]
    bends = [(term.n_turns, max(term.df - LINE_DF, 0.0)) for term in splines if term.n_turns]
    chance = sum(DF_COST * count + NULL_CHI2_PER_COEFFICIENT * turns * count**0.5 for turns, count in bends)
    chance += 0 if added is None else splines[0].n_turns + 1
    batch, most = fit.batch, _MOST_PER_ROW / fit.batch.design_effect
    judge = fit if added is None else simpler  # a second search shrinks the dispersion too
    statistics = 2 * _gains_by_row(fit, simpler, judge) / judge.dispersion
    return weighted.total(statistics.clip(-most, most), batch.weights) >= chance


def _gains_by_row(rival: Candidate, fit: Candidate, judge: Candidate) -> Floats:
    """Return how much lower each row has the judge's smoothed loss under the rival."""
    before, after = (judge.loss.evaluate(each.residuals, each.batch)[0] for each in (fit, rival))
    return before - after


# Finding each index's basin, and how many indices there are.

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
    coefficients = linear.model.line.on_all(len(batch.columns))
    claims: dict[int, np.ndarray] = {}
    for origin, columns in enumerate(structure.terms):
        if (j := origin - len(structure.indices)) >= 0:
            claimed = set(columns) if structure.options_of(j).has_line else set()
        elif columns not in structure.indices[:origin]:
            claimed = set(columns) - structure.lined_smooths
        else:
            continue
        claims[origin] = np.array([column in claimed for column in range(-1, len(coefficients) - 1)])
    claimants, splines = np.sum(list(claims.values()), axis=0), []
    claimants[[column + 1 for column in structure.lined_smooths]] = 1  # a factor's curves serve different rows
    for origin, claim in claims.items():
        alpha = np.where(claim, coefficients / np.maximum(claimants, 1), 0.0)
        slope = float(np.std(alpha @ batch.columns))
        splines.append(data.line(origin, data.search(origin, batch.y) if slope < _FLAT else alpha / slope, slope))
    places = Linear.flat(0.0, structure.linear).columns
    rest = Linear(places, np.where(claimants > 0, 0.0, coefficients)[places], scaling=data.scaling)
    return replace(linear, model=Model(tuple(splines), rest))


def best_of_starts(data: Data, fit: Candidate, stop: Stop, spared: int | None = None) -> Candidate:
    """Search each index but the `spared` one again on its partial residuals, and descend from there too.

    A monotone link is also tried the other way round, since no step can take it from rising to falling.
    """
    least_gain = LEAST_GAIN if _count(fit) > 1 else _CLEAR_GAIN
    for origin in [term.origin for term in fit.model.splines if term.origin != spared]:
        index = fit.model.term(origin)
        rest = replace(fit, model=fit.model.with_terms(term for term in fit.model.splines if term is not index))
        starts = [-index.alpha] if index.monotone else []
        if index.n_turns:
            alpha = data.search(origin, rest.residuals)
            # A fit near the right direction can still be stuck, with a link that passes over the tops of the true one.
            is_weak = fit.plain_loss > _WEAK * fit.flat_loss
            if abs(correlation(fit.batch, index.alpha, alpha)) < (_SAME_DIRECTION if is_weak else SAME_BASIN):
                starts += [alpha, -alpha] if index.monotone else [alpha]
        for alpha in starts:
            rival = refine(along(data, rest, origin, alpha), stop)
            fit = better_minimum(rival, fit, least_gain)
    return fit


def with_enough_indices(data: Data, fit: Candidate, stop: Stop) -> Candidate:
    """Add indices for as long as each lowers the BIC, and there is a loss left to lower."""
    structure, first = data.structure, fit
    trial = replace(stop, maxiter=min(stop.maxiter, _TRIAL_ROUNDS), settled=_TRIAL_STEP)
    most = min(MOST_INDICES, len(structure.indices[-1]))
    for origin in range(len(fit.model.splines), len(structure.terms) + most - 1):
        if stop.is_negligible(fit):
            break
        rival = with_index(data, fit, origin, trial)
        if not advantage(rival, fit, df_cost=np.log(fit.batch.effective_rows)) > 0:
            break
        fit = rival
    return fit if fit is first else refine(fit, for_each_index(data, fit, stop))


def for_each_index(data: Data, fit: Candidate, stop: Stop) -> Stop:
    """Allow each added index the tolerance of one. Overlapping ones converge slowly, along changes that cancel."""
    return replace(stop, settled=stop.settled * (1 + len(fit.model.splines) - len(data.structure.terms)))


def along(data: Data, rest: Candidate, origin: int, alpha: Floats) -> Candidate:
    """Add a curve along a given index, and fit the links with all directions held."""
    model = rest.with_quantile_shift(rest.offset).with_terms((*rest.model.splines, data.line(origin, alpha, 0.0)))
    return refine(replace(rest, model=model, rivals=()), Stop(maxiter=2), hold_directions=True)


def with_index(data: Data, fit: Candidate, origin: int, stop: Stop) -> Candidate:
    """Add an index that is searched on the residuals, and fit all terms together."""
    batch, alpha = fit.batch, data.search(origin, fit.residuals)
    if data.structure.monotone:  # such a link can only rise
        signs = np.sign(fit.residuals - weighted.Distribution(fit.residuals, batch.weights).quantiles([0.5]))
        u = alpha @ batch.columns
        alpha = alpha * np.copysign(1.0, weighted.total(signs * (u - weighted.mean(u, batch.weights)), batch.weights))
    fit = refine(along(data, fit, origin, alpha), stop)
    # An index that was fitted alone may be a compromise between two. Later ones have had company.
    if _count(fit) == 2 or not data.structure.choose_count:
        return best_of_starts(data, fit, stop, origin)
    return fit


def _count(fit: Candidate) -> int:
    return sum(term.is_index for term in fit.model.splines)


def correlation(batch: Batch, one: Floats, other: Floats) -> float:
    """Return the correlation of two indexes."""
    u = np.array([one, other]) @ batch.columns
    u -= u @ batch.row_weights[:, None] / batch.total_weight
    cov = batch.weigh(u) @ u.T
    return float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]))


# How many B-splines a link gets, and how many degrees of freedom where the data do not choose them.

MOST_SPLINES = 120
_GROWTH, _CROWDED = 1.6, 0.55  # a basis grows by this factor if its link uses over this share of it
_ROWS_PER_DF = 5
_STIFF_DF, _SAWTOOTH_GAIN = 6.0, 0.5  # a sawtooth must save this share of the loss of a link of so many df
_HARMLESS_DF = 2.0  # a link may have this many beyond those along the linear direction, even by chance
_ROUGHLY = Stop(maxiter=2, settled=1.0)
_NEAR_THE_LINE = 0.9  # the correlation of an index with the linear one


def grown(fit: Candidate, stop: Stop) -> Candidate:
    """Add B-splines to the crowded links, for as long as they clearly need them."""
    n = fit.batch.effective_rows
    while len(fit.model.splines) == 1 or not stop.is_negligible(fit):  # one link is cheap to grow
        model = fit.model
        for term in model.splines:
            size = round(_GROWTH * _size(term, n))
            if term.df > _CROWDED * _size(term, n) and size <= min(MOST_SPLINES, n / _ROWS_PER_DF):
                model = model.with_term(replace(term, n_splines=size))
        if model is fit.model or not advantage(rival := refine(replace(fit, model=model), stop), fit) > 0:
            break
        fit = rival
    return fit


def with_all_indices(data: Data, linear: Candidate, fit: Candidate, stop: Stop) -> Candidate:
    """Add the indices that were asked for and that the `linear` fit could not start.

    Those after the last one that gains more than chance get straight links.
    """
    missing = sorted({*range(len(data.structure.indices))} - {term.origin for term in fit.model.splines})
    path = [fit]
    for origin in missing:
        path.append(with_index(data, path[-1], origin, stop))
    while len(path) > 1 and not bends_beat_chance(path[-1], path[-2], added=missing[len(path) - 2]):
        path.pop()
    fit = without_chance_bends(data, linear, path[-1], stop) if len(path) <= len(missing) else path[-1]
    for origin in missing[len(path) - 1 :]:
        line = data.line(origin, data.search(origin, fit.residuals), 0.0)
        fit = replace(fit, model=fit.model.with_terms((*fit.model.splines, line)))
        fit = refine(with_df(fit, {origin: LINE_DF}, provisional=True), stop)
    return fit


def without_sawteeth(data: Data, linear: Candidate, fit: Candidate, stop: Stop) -> Candidate:
    """Descend again from the `linear` fit with stiff links in place of any sawteeth, which stay only if far better."""
    jagged = [term.origin for term in fit.model.splines if _is_sawtooth(fit.batch, term)]
    if not jagged or len(fit.model.splines) > len((line := straight_links(data, linear)).model.splines):
        return fit
    rival = refine(with_df(line, dict.fromkeys(jagged, _STIFF_DF)), stop)
    return better_minimum(fit, rival, _SAWTOOTH_GAIN)


def _is_sawtooth(batch: Batch, term: Spline) -> bool:
    """Tell whether an index's link rises and falls between the values of one of its columns."""

    def link(u: Floats) -> Floats:
        return term.basis.at(u).curve(term.coefficients)[0]

    if not (term.n_turns and may_wind(term.coefficients)):
        return False
    return bool(sawtooth_columns(batch.columns, term.alpha, term.alpha @ batch.columns, link))


def without_chance_bends(data: Data, linear: Candidate, fit: Candidate, stop: Stop) -> Candidate:
    """If the links' bends could be chance, descend again with only as many as show along the `linear` direction.

    A free direction can sort noise to suit a wavy link, or bring outliers together at one end. That of the linear
    regression was not chosen to suit any bends. If even the stiffer links lead far from it, they are made straight.
    """
    df = sum(term.df for term in fit.model.splines if term.n_turns)
    structure = data.structure
    n_lines = len(set(structure.indices)) + len(structure.smooths)
    if df <= LINE_DF + _HARMLESS_DF or (len(fit.model.splines) > n_lines and not structure.choose_count):
        return fit  # further indices were judged by `with_all_indices`
    is_plain = structure.contains_line and not structure.smooths
    if is_plain and bends_beat_chance(fit, linear):
        return fit
    line = straight_links(data, linear)
    straight = {term.origin: LINE_DF for term in line.model.splines if term.n_turns}
    if not is_plain:  # bends are not credited with the gain of smooth terms, nor charged for signs or smooth lags
        linear = refine(with_df(line, straight, provisional=True), _ROUGHLY)
        if bends_beat_chance(fit, linear):
            return fit
        line = linear.released()
    held = tuned(line.place_knots(hold_directions=True))[0]
    shown = {term.origin: term.df for term in held.model.splines if term.n_turns}
    if df <= sum(shown.values()) + _HARMLESS_DF:
        return fit
    stiff = refine(with_df(line, shown, provisional=True), stop)
    pairs = zip(stiff.model.splines, line.model.splines, strict=True)
    if all(correlation(fit.batch, ours.alpha, theirs.alpha) > _NEAR_THE_LINE for ours, theirs in pairs):
        return stiff
    return refine(with_df(line, straight, provisional=True), stop)


def with_bandwidth(data: Data, fit: Candidate, h: float, stop: Stop) -> Candidate:
    """Give each index's link the degrees of freedom of a local linear smoother with bandwidth h along Xβ."""
    for _ in range(2):  # the span moves a little with the direction
        df = {
            term.origin: df_of_bandwidth(h, term.span() * abs(term.index_unit))
            for term in fit.model.splines
            if term.is_index or not data.structure.indices
        }
        fit = refine(with_df(fit, df), stop)
    return fit


def with_df(fit: Candidate, df: dict[int, float], provisional: bool = False) -> Candidate:
    """Fix the degrees of freedom of links, by their origin, as far as the rows allow.

    A basis that is large enough for them stays, so that a fit's own bandwidth gives that fit again.
    `provisional` ones are chosen afresh when the fit goes on from its sample to all rows.
    """
    model, n = fit.model, fit.batch.effective_rows
    for origin, wanted in df.items():
        term, wanted = model.term(origin), min(wanted, max(min(MOST_SPLINES / _GROWTH, n / _ROWS_PER_DF), LINE_DF))
        size = term.n_splines if wanted < _size(term, n) - 1 else round(_GROWTH * wanted)
        model = model.with_term(replace(term, n_splines=size, fixed_df=wanted, df_is_provisional=provisional))
    return replace(fit, model=model)


def _size(term: Spline, n: float) -> int:
    return term.n_splines or default_size(n)
