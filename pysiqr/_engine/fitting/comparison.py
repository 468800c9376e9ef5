"""Which of two fits to the same rows is better. The simpler one stays unless it is clearly beaten."""

from dataclasses import replace

import numpy as np

from pysiqr._engine.fitting.candidate import Candidate
from pysiqr._engine.fitting.smoothness import LINE_DF
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats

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
    indices = tuple(term for term in loser.model.curves if term.is_index)
    return (
        replace(winner, rivals=(*winner.rivals, *loser.rivals, *indices)) if is_close and len(indices) == 1 else winner
    )


def bends_beat_chance(fit: Candidate, simpler: Candidate, added: int | None = None) -> bool:
    """Tell whether a fit gains more on a `simpler` one than its directions could by sorting the noise.

    That one has straight links, or else it lacks the index whose origin is `added`.
    """
    curves = fit.model.curves if added is None else [fit.model.curve(added)]
    bends = [(term.n_turns, max(term.link_df - LINE_DF, 0.0)) for term in curves if term.n_turns]
    chance = sum(DF_COST * count + NULL_CHI2_PER_COEFFICIENT * turns * count**0.5 for turns, count in bends)
    chance += 0 if added is None else curves[0].n_turns + 1
    batch, most = fit.batch, _MOST_PER_ROW / fit.batch.design_effect
    judge = fit if added is None else simpler  # a second search shrinks the dispersion too
    statistics = 2 * _gains_by_row(fit, simpler, judge) / judge.dispersion
    return weighted.total(statistics.clip(-most, most), batch.weights) >= chance


def _gains_by_row(rival: Candidate, fit: Candidate, judge: Candidate) -> Floats:
    """Return how much lower each row has the judge's smoothed loss under the rival."""
    before, after = (judge.loss.evaluate(each.residuals, each.batch)[0] for each in (fit, rival))
    return before - after
