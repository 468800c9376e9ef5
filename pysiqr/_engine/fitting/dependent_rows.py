"""How much less than their number some rows say about a link's shape, because they are copies or in clusters."""

from dataclasses import replace

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.candidate import Candidate, residual_share
from pysiqr._engine.fitting.tuning import smoothest_bends
from pysiqr._numerics import weighted
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.matrices import row_groups

NOTABLE = 1.2  # a smaller design effect is not worth fitting again for


def with_design_effect(fit: Candidate) -> Batch:
    """Measure the `repeats` and the `design_effect` of a fit's batch. Return it unchanged unless they are notable."""
    batch = fit.batch
    scores = fit.loss.evaluate(fit.residuals, batch)[1]
    repeats = repeats_of(batch, scores, fit.df)
    effect = max(repeats, _of_clusters(fit, scores))
    return replace(batch, repeats=repeats, design_effect=effect) if effect > NOTABLE else batch


def repeats_of(batch: Batch, scores: Floats, df: float) -> float:
    """Return how many copies of a row stand for one observation, from the scores of a fit with `df` degrees of freedom.

    Copies, or a count, may be one observation many times over, as with survey weights. Or they may be many
    observations that happen to agree, as in a table of counts. In such a table the scores cancel within each
    *cell* of rows that share X, and otherwise they do not. So this is the design effect of the cells, but
    never more than that of the copies, since the cells also show what the model misses.
    """
    if not batch.frequency and len(np.unique(batch.y)) == len(batch):
        return 1.0
    cells = row_groups(batch.columns.T)
    copies = row_groups(batch.y[:, None], cells)
    of_cells = _inflation(scores, cells, batch) / residual_share(df, cells.max() + 1)
    return max(min(_inflation(scores, copies, batch), of_cells), 1.0)


def scaled_up(batch: Batch, multiple: float) -> tuple[float, float]:
    """Return the `repeats` and the `design_effect` of all rows, of which the batch is one in `multiple`.

    A sample thins clusters and copies, but not the count that each row carries.
    """
    counted = weighted.mean(batch.row_weights, batch.weights) if batch.frequency else 1.0
    kept = min(counted, batch.repeats)
    return kept + (batch.repeats - kept) * multiple, kept + (batch.design_effect - kept) * multiple


def _of_clusters(fit: Candidate, scores: Floats) -> float:
    """Return the design effect of the clusters on the scores of the smoothest bends."""
    batch, model = fit.batch, fit.model
    if batch.clusters is None or not model.curves:
        return 1.0
    sums = fit.sums()
    contrasts = np.hstack([smoothest_bends(model, sums, k)[0] for k in range(len(model.curves))])
    bends = (model.to_parameters @ contrasts).T @ batch.within(model.linearise(batch.columns).design(), 1.0)
    return max(float(np.mean([_inflation(bend * scores, way, batch) for bend in bends] or [1])) for way in batch.ways)


def _inflation(scores: Floats, groups: Ints, batch: Batch) -> float:
    """Return the variance of the scores' total if groups of rows are independent, over that if single rows are."""
    sums = np.bincount(groups, batch.weigh(scores))
    return float(sums @ sums) / (weighted.squares(scores, batch.variance_weights) or 1.0)
