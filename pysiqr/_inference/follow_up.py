"""Saying where follow-up is too short to place a quantile."""

from dataclasses import replace

import numpy as np

from pysiqr._engine.losses.censoring import FollowUp
from pysiqr._engine.model import Model
from pysiqr._inference.estimate import Estimate
from pysiqr._numerics.arrays import Floats
from pysiqr.exceptions import FollowUpWarning, Warnings

NOTABLE_SHARE = 0.05  # of the training rows


def with_follow_up(estimate: Estimate, follow_up: FollowUp) -> Estimate:
    """Let the model know where follow-up ends, and warn if many fitted values lie beyond."""
    model, X = replace(estimate.model, follow_up=follow_up), estimate.solution.data.draw.X
    beyond = beyond_follow_up(model, X, model.at(X))
    warnings = short_follow_up(beyond) if beyond.mean() > NOTABLE_SHARE else ()
    return replace(estimate, model=model, warnings=estimate.warnings + warnings)


def beyond_follow_up(model: Model, X: Floats, values: Floats) -> np.ndarray:
    """Mark the rows whose predicted `values` are at or past the end of their follow-up."""
    return np.zeros(len(X), dtype=bool) if model.follow_up is None else values >= model.follow_up.at(X)


def short_follow_up(beyond: np.ndarray) -> Warnings:
    """Warn of the marked rows."""
    message = (
        f"For {np.count_nonzero(beyond)} of {len(beyond)} rows the quantile lies beyond the end of follow-up, so the "
        "data do not identify it. Their values only continue the link: read each as at least fit.follow_up() of that "
        "row, or use a lower tau."
    )
    return (FollowUpWarning(message),) if beyond.any() else ()
