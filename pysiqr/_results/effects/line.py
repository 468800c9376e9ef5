"""The effects of `rq`, which are those of the line itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inputs.design import Design
from pysiqr._inputs.variables import Discrete, labels_of, variables_of
from pysiqr._numerics.arrays import Floats
from pysiqr._results.effects.overall import Effects
from pysiqr._results.record import Fit


def line_effects(fit: Fit, corrected: Effects) -> Effects:
    """Return each slope, and then each variable's average of them, with the fit's own errors.

    The `corrected` effects have the specification test, and know which clusters are too few.
    """
    joint, p, changes = fit.any_joint, fit.coding.p, dict(_mean_changes(fit.sample))
    gradients = np.vstack([np.eye(p), *changes.values()])
    cov = gradients @ (joint.cov[1:, 1:] if joint else np.full((p, p), np.nan)) @ gradients.T
    is_confined = gradients[:, corrected.withheld & bool(fit.n_clusters)].any(axis=1)
    return Effects(
        Estimates(gradients @ fit.estimate.beta, cov, np.where(is_confined, np.nan, np.inf)),
        {name: p + k for k, name in enumerate(changes)},
        fit.estimate.beta,
        corrected.tests and replace(corrected.tests, columns=tuple((k,) for k in range(p))),
    )


def _mean_changes(design: Design) -> Iterator[tuple[Any, Floats]]:
    """Yield each effect's name, and how far it moves each column of the design, on average."""

    def mean(X: Floats) -> Floats:
        return np.average(np.asarray(X), axis=0, weights=design.weights)

    if design.coding.formula is None:
        spans = np.ptp(np.asarray(design.X), axis=0)
        variables = zip(labels_of(design.coding), variables_of(design), np.eye(design.coding.p), spans, strict=True)
        yield from ((name, axis * (span if isinstance(own, Discrete) else 1.0)) for name, own, axis, span in variables)
        return
    for variable in variables_of(design):
        if isinstance(variable, Discrete):
            baseline = mean(variable.baseline(design))
            yield from zip(variable.names, (mean(code(design)) - baseline for code in variable.values), strict=True)
        else:
            yield variable.name, mean(variable.derivative(design))
