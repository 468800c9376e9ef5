"""The responses of new rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from pysiqr._inputs import tables
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.lazy_pandas import is_series, pd
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats


def new_responses(coding: Coding, X_new: Any, y: Any, n: int, labels: pd.Index | None) -> Floats:
    """Return y for n rows: as it is given, or else by the formula. A single row may have any number of values."""
    values = _by_formula(coding, X_new) if y is None else _as_given(y, n, labels)
    if not coding.omit and (gaps := np.flatnonzero(np.isnan(values))).size:
        rows = gaps if labels is None or len(labels) != len(values) else labels[gaps]
        raise ValueError(
            f"Missing values (NaN) in {coding.describe(coding.p)}, at row {listing(rows, 3)}. Drop or fill such rows; "
            'a fit with na_action="omit" gives NaN for them.'
        )
    return values


def _by_formula(coding: Coding, X_new: Any) -> Floats:
    if coding.formula is None:
        raise TypeError("This fit has no formula that names its response, so pass the new responses as y.")
    table = tables.as_one_row(X_new) if is_series(X_new) else X_new
    wanted = coding.formula.response.columns
    tables.require_columns(table, wanted, "X_new", " Add the response, or pass its values as y.")
    return coding.formula.responses(tables.select(table, wanted))


def _as_given(y: Any, n: int, labels: pd.Index | None) -> Floats:
    matrix, y_labels = tables.as_matrix([y] if np.ndim(y) == 0 else y, "y")[0], tables.row_labels(y)
    if matrix.shape[1] != 1 or (n != 1 and len(matrix) != n and np.ndim(y) > 0):
        raise ValueError(f"y must be one value, or one for each of the {n} rows; got shape {np.shape(y)}.")
    if len(matrix) == n:
        tables.require_same_labels(y_labels, labels, "y and X_new", "y")
    values = np.array(matrix[:, 0], dtype=np.float64)
    return values.repeat(n) if np.ndim(y) == 0 else values
