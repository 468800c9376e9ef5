"""Values that come with the rows but are not covariates, such as weights and clusters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from pysiqr._inputs import tables
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._inputs.tables import OMIT_ADVICE

# The keys of a design's extras. Several columns of strata are STRATA, then STRATA[1] and so on.
WEIGHT, CLUSTER, EVENT = "sample_weight", "cluster", "event"
SECOND_CLUSTER, STRATA = "the second cluster", "strata"

_EXACT_FLOATS = 2**53  # float64 holds every whole number below this


def group_kind(key: str) -> str | None:
    """Tell whether the extra with this keyword labels "clusters" or "strata"."""
    return "clusters" if key in (CLUSTER, SECOND_CLUSTER) else STRATA if key.startswith(STRATA) else None


def split_extras(extras: Mapping[str, Any] | None, frame: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return, by keyword, the names of columns of `frame`, and the extras given as values."""
    given = {key: value for key, value in (extras or {}).items() if value is not None}
    named = {key: given.pop(key) for key in list(given) if np.isscalar(given[key])}
    for key, name in named.items():
        if tables.column_names(frame) is None:
            raise TypeError(f"{key}={name!r} would name a column, but X has no column names. Pass one value a row.")
        tables.require_columns(frame, [name], f"For {key}, the data")
    return named, given


def read_extras(
    given: Mapping[str, Any], n: int, labels: pd.Index | None, omit: bool, whole: bool = False
) -> tuple[dict[str, pd.Series], np.ndarray]:
    """Return the checked columns by keyword, and a mask of the n rows that they leave to fit.

    Unless `omit`, a missing value is an error. A zero weight drops its row, and the `whole` data need some other.
    """
    extras = {}
    for key, value in given.items():
        column, value_labels = _as_column(value, key), tables.row_labels(value)
        if len(column) != n:
            raise ValueError(f"{key} has {len(column)} values for {n} rows. Give one value a row.")
        tables.require_same_labels(value_labels, labels, f"{key} and the data", key)
        extras[key] = _as_groups(column, key) if group_kind(key) else _CHECKS[key](column) if key in _CHECKS else column
        labels = value_labels if labels is None else labels
    if whole and WEIGHT in extras and n and not (extras[WEIGHT] > 0).any():
        raise ValueError("Every weight in sample_weight is zero or missing, so no row is left. Check the weights.")
    keep, weightless = np.ones(n, dtype=bool), has_zero_weight(extras, n)
    for key, column in extras.items():
        keep &= column.notna().to_numpy() | weightless
        if not omit and not keep.all():
            rows = np.flatnonzero(~keep) if labels is None else labels[~keep]
            raise ValueError(f"Missing values (NaN) in {key}, at row {listing(rows, 3)}. {OMIT_ADVICE}.")
    return extras, keep & ~weightless


def has_zero_weight(extras: Mapping[str, pd.Series], n: int) -> np.ndarray:
    """Mark the rows whose weight is zero."""
    return extras[WEIGHT].to_numpy() == 0 if WEIGHT in extras else np.zeros(n, dtype=bool)


def extras_at(extras: Mapping[str, pd.Series], rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return copies of the values on some rows."""
    return {key: np.array(column[rows].infer_objects().to_numpy()) for key, column in extras.items()}


def dropped_groups(extras: Mapping[str, pd.Series], keep: np.ndarray) -> dict[str, np.ndarray]:
    """Return the strata and clusters of a survey's other rows. A row without those has no place in its design."""
    if STRATA not in extras:
        return {}
    groups = {key: column for key, column in extras.items() if group_kind(key)}
    return extras_at(groups, ~keep & np.all([column.notna() for column in groups.values()], axis=0))


def count_missing(extras: Mapping[str, pd.Series], rows: np.ndarray) -> Counter[str]:
    """Count each column's missing values on some rows."""
    return +Counter({key: int(column[rows].isna().sum()) for key, column in extras.items()})


def _as_weights(column: pd.Series) -> pd.Series:
    weights = tables.as_numbers(column, WEIGHT)
    bad = (weights < 0) | np.isinf(weights)
    if bad.any():
        raise ValueError(
            f"{WEIGHT} must be finite and not negative; got {listing(weights[bad], 3)} at row "
            f"{listing(column.index[bad], 3)}. Correct those weights, or set them to zero to drop the rows."
        )
    return pd.Series(weights, column.index)


def _as_events(column: pd.Series) -> pd.Series:
    """Code an event as 1 and censoring as 0. As in R, the coding is judged on all rows, whichever are dropped later."""
    values = tables.as_numbers(column, EVENT)
    codes = set(np.unique(values[~np.isnan(values)]))
    if not (codes <= {0, 1} or codes <= {1, 2}):
        raise ValueError(
            f"The event must be true or 1 where y was observed, and false or 0 where it was censored (or 2 and 1, as R "
            f"allows); got {listing(sorted(codes))}. For one kind of several, write Surv(time, status == 2)."
        )
    return pd.Series(values - (2 in codes), column.index)


def _as_groups(column: pd.Series, key: str) -> pd.Series:
    """Read labels. Unless all are numbers or times they become text, so that 7, 7.0 and "7" are one; blanks are NaN."""
    if column.dtype.kind == "f" and (np.abs(tables.as_numbers(column, key)) >= _EXACT_FLOATS).any():
        raise ValueError(
            f"{key} holds long identifiers as floats, which keep only 15 digits, so clusters may have merged. "
            'Read the column again as text, or with dtype="Int64".'
        )
    if column.dtype.kind in "biufmM":
        return column
    codes, distinct = pd.factorize(column)
    texts = [text if (text := label_text(label)).strip() else None for label in distinct.tolist()]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], column.index, dtype=object)


def label_text(label: Any) -> str:
    """Spell the label of a cluster or a stratum. A whole number has no decimals, even if it came as text."""
    text = str(label)
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdigit() else text


_CHECKS = {WEIGHT: _as_weights, EVENT: _as_events}


def _as_column(value: Any, key: str) -> pd.Series:
    if tables.is_dask(value):
        raise TypeError(f"{key} is a Dask collection, but the data are in memory. Call .compute() on it.")
    if isinstance(value, pd.api.extensions.ExtensionArray | pd.Index):
        value = pd.Series(value)
    table = tables.as_pandas(value)
    if table is None:
        table = tables.as_array(value, key)
    if table.ndim == 0 or table.shape[1:] not in ((), (1,)):
        raise ValueError(f"{key} must be one value a row, or the name of a column; got shape {table.shape}.")
    return tables.plain_column(pd.DataFrame(table).iloc[:, 0])
