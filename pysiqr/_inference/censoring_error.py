"""What estimating the censoring distribution does to the variance of the score.

A censored row hands its weight on to the later events of its stratum, so it carries their mean score too.
That lowers the variance, most of all for a factor that forms the strata (Bang and Tsiatis 2000).
"""

import numpy as np

from pysiqr._engine.batch import Batch, root
from pysiqr._engine.losses.censored import Censored
from pysiqr._inference.sandwich import Scorer
from pysiqr._numerics.arrays import Floats


def meat_change(scorer: Scorer, family: Censored, batch: Batch) -> Floats:
    """Return what to add to the meat of independent rows, which took the censoring distribution as known."""
    assert batch.outcome is not None
    design, score, _, _ = scorer.rows(batch)
    jacobian = (scorer.model.to_parameters.T @ design).T
    reweighted = jacobian * family.reweighted_score(batch.y - scorer.model.predict(batch.columns), batch)[:, None]
    inverse, strata, time = batch.outcome.T
    weights, known = np.ones(len(batch)) if batch.weights is None else batch.weights, jacobian * score[:, None]
    estimated = known.copy()
    for stratum in np.unique(strata):
        own = strata == stratum
        estimated[own] += _through_weights(time[own], inverse[own] == 0, weights[own], reweighted[own])
    before, after = (scores.T * root(batch.variance_weights) for scores in (known, estimated))
    return after @ after.T - before @ before.T


def _through_weights(time: Floats, censored: np.ndarray, weights: Floats, scores: Floats) -> Floats:
    """Return each row's ∫ q(t) dM(t), for its censoring martingale M and the later `scores` q for each row at risk."""
    order = np.lexsort((censored, time))  # events leave before a censoring at the same time
    ordered = time[order], censored[order]
    starts = np.append(True, (np.diff(ordered[0]) > 0) | (ordered[1][1:] != ordered[1][:-1]))
    first, groups = np.flatnonzero(starts), np.empty(len(time), dtype=np.int64)
    groups[order] = np.cumsum(starts) - 1
    at_risk = np.cumsum(weights[order][::-1])[::-1][first]
    later = np.cumsum((scores * weights[:, None])[order][::-1], axis=0)[::-1][first] / at_risk[:, None]
    hazards = np.bincount(groups, weights * censored) / at_risk
    return censored[:, None] * later[groups] - np.cumsum(hazards[:, None] * later, axis=0)[groups]
