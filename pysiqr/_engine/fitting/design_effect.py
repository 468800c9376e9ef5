"""How much less than independent rows the rows of a cluster say about a link's shape."""

import numpy as np

from pysiqr._engine.batch import Batch
from pysiqr._engine.fitting.smoothness import smoothest_bends
from pysiqr._engine.fitting.sums import sum_batch
from pysiqr._engine.fitting.tuning import Fit
from pysiqr._numerics import weighted


def design_effect(batch: Batch, fit: Fit) -> float:
    """Return the variance of the bends' scores summed by cluster, over that by row (Kish 1965)."""
    if batch.clusters is None:
        return 1.0
    model, sums = fit.model, sum_batch(fit.model, fit.family, batch)
    contrasts = np.hstack([smoothest_bends(model, sums, k)[0] for k in range(len(model.terms))])
    at = model.linearise(batch.columns)
    scores = (model.to_parameters @ contrasts).T @ at.design() * fit.family.evaluate(batch.y - at.eta, batch)[1]
    ratios: list[float] = []
    for score in scores:
        by_cluster = np.bincount(batch.clusters, score if batch.weights is None else score * batch.weights)
        ratios.append(float(by_cluster @ by_cluster) / (weighted.squares(score, batch.variance_weights) or 1.0))
    return max(float(np.mean(ratios or [1.0])), 1.0)
