"""The average prediction as a variable moves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pysiqr._inference.effects.estimates import Estimates
from pysiqr._inference.effects.scenarios import Change, CorrectedRows, Quantities
from pysiqr._inference.follow_up import NOTABLE_SHARE
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.variables import Continuous
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats
from pysiqr._results.effects.corrected import Corrected, Questions, all_rows

_CURVE_POINTS, _CURVE_TAIL = 41, 0.01  # the default grid leaves out this share of the rows at each end


def effect_curve(corrected: Corrected, name: Any, at: Any) -> tuple[pd.Index, Estimates]:
    """Return some values of a numeric variable, and the average prediction with it at each."""
    continuous = {variable.name: variable for variable in corrected.variables if isinstance(variable, Continuous)}
    if isinstance(name, list) or name not in continuous:
        raise ValueError(
            f"An effect curve needs one numeric variable with over two values: {listing(continuous, 12)}; got {name!r}."
        )
    variable = continuous[name]
    if at is None:
        distribution = corrected.distribution(variable)
        distinct, (low, high) = np.unique(distribution.values), distribution.quantiles([_CURVE_TAIL, 1 - _CURVE_TAIL])
        values = distinct if len(distinct) <= _CURVE_POINTS else np.linspace(low, high, _CURVE_POINTS)
    else:
        values = variable.numbers(at)
    changes = [Change(variable.columns, variable.at(float(value), corrected.sample)) for value in values]
    for value, change in zip(values, changes, strict=True):
        if not np.isfinite(change.values).all():
            raise ValueError(f"A term of the model is undefined at {name} = {value:g}. Pass other values as at.")
    if at is not None:
        corrected.warn_beyond_the_data(change.applied(corrected.sample.X) for change in changes)
    questions, levels = Questions(), partial(_levels, variable.columns, variable.at, values)
    questions.add(corrected.correction_for(variable.columns, by_overlap=False), all_rows, levels, len(values))
    estimates = corrected.estimates(questions)
    # To leave out the rows beyond follow-up would change the population along the curve.
    is_shown = estimates.shares >= 1 - NOTABLE_SHARE
    return variable.index(values), replace(estimates, values=np.where(is_shown, estimates.values, np.nan))


def _levels(
    columns: Sequence[int], at: Callable[[float, Any], Floats], values: Floats, rows: CorrectedRows
) -> list[Quantities]:
    changes = (Change(columns, at(float(value), rows.rows)) for value in values)
    return [rows.level(change, rows.counted(rows.is_followed(change))) for change in changes]
