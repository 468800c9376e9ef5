"""The effects of `rq`, which are those of the line itself."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._engine.model import Model
from pysiqr._inference.covariance import ParameterCovariance
from pysiqr._inference.effects.averages import means_of
from pysiqr._inference.effects.correction import Correction, Residuals
from pysiqr._inference.effects.dictionary import Block, Dictionary, Kind
from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.features import FixedEffects
from pysiqr._results.effects.corrected import Corrected, Questions, all_rows
from pysiqr._results.effects.overall import Effects, Reason


def line_effects(
    corrected: Corrected, joint: ParameterCovariance | None, overall: Effects, is_clustered: bool
) -> Effects:
    """Return each slope, and then each variable's average of them, with the fit's own errors.

    The corrected effects over all rows have the specification test, and know which clusters are too few.
    """
    fitted, p = corrected.models.fitted, corrected.sample.coding.p
    slopes = fitted.terms[0].beta + (0.0 if fitted.linear is None else fitted.linear)
    columns = Dictionary((Block(FixedEffects(np.arange(p), np.zeros(p), np.eye(p)), Kind.LINEAR),))
    line = Correction(
        replace(Residuals.of(Model.of((), slopes), corrected.sample), dictionary=columns), np.zeros(p + 1)
    )
    questions, places = Questions(), dict[Any, int]()
    for variable in corrected.variables:
        asked = questions.add(line, all_rows, corrected.evaluation(variable), len(variable.names))
        places |= {name: p + place for name, place in zip(variable.names, asked, strict=True)}
    (means,) = means_of(questions.listed()[0], corrected.population)

    covariances = [joint.cov, *joint.one_way] if joint else [np.full((p + 1, p + 1), np.nan)]
    cov, *one_way = (each[1:, 1:] for each in covariances)
    effective_n = np.where(overall.withheld & is_clustered, np.nan, np.inf)
    estimates = Estimates(slopes, cov, effective_n, np.ones(p), tuple(one_way))
    estimates = estimates.combined(np.vstack([np.eye(p), means.gradients[:, 1:]]))
    shares = np.append(np.ones(p), means.shares)
    estimates = replace(estimates, values=np.where(shares > 0, estimates.values, np.nan), shares=shares)
    tests = overall.tests and replace(overall.tests, columns=tuple((k,) for k in range(p)))
    reasons: dict[Any, Reason] = {name: reason for name, reason in overall.reasons.items() if reason == "aliased"}
    return Effects(estimates, places, fitted.terms[0].beta, tests, reasons)
