"""How many B-splines a link gets, and how many degrees of freedom where the data do not choose them."""

from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.basins import correlation, straight_links, with_index
from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.comparison import advantage, bends_beat_chance, better_minimum
from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.smoothness import LINE_DF, df_of_bandwidth
from pysiqr._engine.fitting.tuning import Stop, refine, tuned
from pysiqr._engine.terms import CurveTerm, default_size
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.sawtooth import may_wind, sawtooth_columns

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
    while len(fit.model.curves) == 1 or not stop.is_negligible(fit):  # one link is cheap to grow
        model = fit.model
        for term in model.curves:
            size = round(_GROWTH * _size(term, n))
            if term.link_df > _CROWDED * _size(term, n) and size <= min(MOST_SPLINES, n / _ROWS_PER_DF):
                model = model.with_curve(replace(term, n_splines=size))
        if model is fit.model or not advantage(rival := refine(replace(fit, model=model), stop), fit) > 0:
            break
        fit = rival
    return fit


def with_all_indices(data: Data, linear: Candidate, fit: Candidate, stop: Stop) -> Candidate:
    """Add the indices that were asked for and that the `linear` fit could not start.

    Those after the last one that gains more than chance get straight links.
    """
    missing = sorted({*range(len(data.structure.indices))} - {term.origin for term in fit.model.curves})
    path = [fit]
    for origin in missing:
        path.append(with_index(data, path[-1], origin, stop))
    while len(path) > 1 and not bends_beat_chance(path[-1], path[-2], added=missing[len(path) - 2]):
        path.pop()
    fit = without_chance_bends(data, linear, path[-1], stop) if len(path) <= len(missing) else path[-1]
    for origin in missing[len(path) - 1 :]:
        line = data.line(origin, data.search(origin, fit.residuals), 0.0)
        fit = replace(fit, model=fit.model.with_curves((*fit.model.curves, line)))
        fit = refine(with_df(fit, {origin: LINE_DF}, provisional=True), stop)
    return fit


def without_sawteeth(data: Data, linear: Candidate, fit: Candidate, stop: Stop) -> Candidate:
    """Descend again from the `linear` fit with stiff links in place of any sawteeth, which stay only if far better."""
    jagged = [term.origin for term in fit.model.curves if _is_sawtooth(fit.batch, term)]
    if not jagged or len(fit.model.curves) > len((line := straight_links(data, linear)).model.curves):
        return fit
    rival = refine(with_df(line, dict.fromkeys(jagged, _STIFF_DF)), stop)
    return better_minimum(fit, rival, _SAWTOOTH_GAIN)


def _is_sawtooth(batch: Batch, term: CurveTerm) -> bool:
    """Tell whether an index's link rises and falls between the values of one of its columns."""

    def link(u: Floats) -> Floats:
        return term.basis.at(u).curve(term.coefficients)[0]

    if not (term.n_turns and may_wind(term.coefficients)):
        return False
    return bool(sawtooth_columns(batch.columns, term.beta, term.beta @ batch.columns, link))


def without_chance_bends(data: Data, linear: Candidate, fit: Candidate, stop: Stop) -> Candidate:
    """If the links' bends could be chance, descend again with only as many as show along the `linear` direction.

    A free direction can sort noise to suit a wavy link, or bring outliers together at one end. That of the linear
    regression was not chosen to suit any bends. If even the stiffer links lead far from it, they are made straight.
    """
    df = sum(term.link_df for term in fit.model.curves if term.n_turns)
    if df <= LINE_DF + _HARMLESS_DF:
        return fit
    line = straight_links(data, linear)
    straight = {term.origin: LINE_DF for term in line.model.curves if term.n_turns}
    if len(fit.model.curves) > len(line.model.curves) and not data.structure.choose_count:
        return fit  # `with_all_indices` has judged them
    if data.structure.smooths:  # fit these first, so that their gain is not credited to the index
        linear = refine(with_df(line, straight, provisional=True), _ROUGHLY)
        line = linear.released()
    if bends_beat_chance(fit, linear):
        return fit
    held = tuned(line.place_knots(hold_directions=True))[0]
    shown = {term.origin: term.link_df for term in held.model.curves if term.n_turns}
    if df <= sum(shown.values()) + _HARMLESS_DF:
        return fit
    stiff = refine(with_df(line, shown, provisional=True), stop)
    pairs = zip(stiff.model.curves, line.model.curves, strict=True)
    if all(correlation(fit.batch, ours.beta, theirs.beta) > _NEAR_THE_LINE for ours, theirs in pairs):
        return stiff
    return refine(with_df(line, straight, provisional=True), stop)


def with_bandwidth(data: Data, fit: Candidate, h: float, stop: Stop) -> Candidate:
    """Give each index's link the degrees of freedom of a local linear smoother with bandwidth h along Xβ."""
    for _ in range(2):  # the span moves a little with the direction
        df = {
            term.origin: df_of_bandwidth(h, term.span() / float(np.linalg.norm(term.beta[1:] / data.scaling.scale)))
            for term in fit.model.curves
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
        term, wanted = model.curve(origin), min(wanted, max(min(MOST_SPLINES / _GROWTH, n / _ROWS_PER_DF), LINE_DF))
        size = term.n_splines if wanted < _size(term, n) - 1 else round(_GROWTH * wanted)
        model = model.with_curve(replace(term, n_splines=size, fixed_df=wanted, df_is_provisional=provisional))
    return replace(fit, model=model)


def _size(term: CurveTerm, n: float) -> int:
    return term.n_splines or default_size(n)
