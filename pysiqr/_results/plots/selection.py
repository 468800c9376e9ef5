"""Which of a model's variables a plot shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysiqr._inputs.wording import listing
from pysiqr._results.record import Fit


def select(record: Fit, importance: pd.Series, asked: Sequence[Any] | None, most: int) -> tuple[list[Any], str]:
    """Return the names to draw, and words for the title if some are left out.

    They are those `asked` for, where a factor stands for its levels. By default they are the `most`
    important ones in the model's order, without fixed effects; of equal ones, the first.
    """
    known = importance.index
    if asked is not None:
        return list(dict.fromkeys(row for name in asked for row in _rows_of(record, name, known))), ""
    listed = record.without_fixed_effects(importance)[0]
    listed = listed if len(listed) else importance
    kept = np.sort(np.argsort(-listed.fillna(0).to_numpy(), kind="stable")[:most])
    return list(listed.index[kept]), f" ({len(kept)} of {len(known)} shown)" if len(kept) < len(known) else ""


def _rows_of(record: Fit, name: Any, known: pd.Index) -> list[Any]:
    formula = record.coding.formula
    rows = [row for row in known if name in (row, record.label(row))]
    for variable in formula.variables if formula and not rows else ():
        if name == variable.label or variable.columns == (name,):
            rows += [row for row in (variable.label, *variable.names) if row in known]
    if not rows:
        raise ValueError(f"variables holds {name!r}, which this plot cannot draw. It has {listing(known, 12)}.")
    return rows
