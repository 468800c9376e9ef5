"""Weights, clusters, strata and events: the *extras*, as R's ``model.frame`` calls what is not a covariate."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from pysiqr._engine.rows import crossed_ids, nested_ids
from pysiqr._inputs import tables
from pysiqr._inputs.arguments import LEAST_ROWS
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import listing
from pysiqr._numerics.arrays import Floats, Ints

# The keys of a design's extras. Several columns of strata are STRATA, then STRATA[1] and so on.
WEIGHT, CLUSTER, EVENT = "sample_weight", "cluster", "event"
SECOND_CLUSTER, STRATA = "the second cluster", "strata"

_EXACT_FLOATS = 2**53  # float64 holds every whole number below this
_MOST_REPEATS = 1e15  # whole numbers are exact up to here
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,18}")


def _label_columns(labels: Any) -> list[Any]:
    """Split one or several sets of labels into a list. Each is a column's name, or one value a row."""
    if labels is None:
        return []
    if isinstance(labels, list | tuple) and 0 < len(labels) < LEAST_ROWS:  # too short to label the rows
        return list(labels)
    if not tables.is_dask(labels) and (names := tables.column_names(labels)) is not None and len(names) > 1:
        return [labels[name] for name in names]
    return list(labels.T) if isinstance(labels, np.ndarray) and labels.ndim == 2 else [labels]


def cluster_ways(cluster: Any) -> list[Any]:
    """Return the labels of each way of clustering: none, one or two."""
    if len(ways := _label_columns(cluster)) > 2:
        raise ValueError(
            f"cluster takes one way or two; got {len(ways)}. For nested clusters give only the largest, and for labels "
            "give one a row."
        )
    return ways


def cluster_names(cluster: Any) -> tuple[str, ...]:
    """Name each way of clustering, by its column if that has a name."""
    ways = (None if tables.is_dask_array(way) else way for way in cluster_ways(cluster))  # its name is a task's
    names = (way if np.isscalar(way) else getattr(way, "name", None) for way in ways)
    return tuple(CLUSTER if name is None else str(name) for name in names)


def group_extras(cluster: Any, strata: Any) -> dict[str, Any]:
    """Return the ways of clustering, and the columns whose combinations are the strata, by keyword."""
    ways = dict(zip((CLUSTER, SECOND_CLUSTER), cluster_ways(cluster), strict=False))
    return ways | {f"{STRATA}[{k}]" if k else STRATA: column for k, column in enumerate(_label_columns(strata))}


def group_kind(key: str) -> str | None:
    """Tell whether the extra with this keyword labels "clusters" or "strata"."""
    return "clusters" if key in (CLUSTER, SECOND_CLUSTER) else STRATA if key.startswith(STRATA) else None


def split_extras(extras: Mapping[str, Any], frame: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Separate the extras that name a column of `frame` from those that are given as values."""
    named = {key: value for key, value in extras.items() if np.isscalar(value)}
    for key, name in named.items():
        if tables.column_names(frame) is None:
            raise TypeError(f"{key}={name!r} would name a column, but X has no column names. Pass one value a row.")
        tables.require_columns(frame, [name], f"For {key}, the data")
    return named, {key: value for key, value in extras.items() if key not in named}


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
        extras[key] = (
            _as_labels(column, key) if group_kind(key) else (_as_events if key == EVENT else _as_weights)(column)
        )
        labels = value_labels if labels is None else labels
    if whole and WEIGHT in extras and n and not (extras[WEIGHT] > 0).any():
        raise ValueError("Every weight in sample_weight is zero or missing, so no row is left. Check the weights.")
    keep, zero_weight = np.ones(n, dtype=bool), has_zero_weight(extras, n)
    for key, column in extras.items():
        keep &= column.notna().to_numpy() | zero_weight
        if not omit and not keep.all():
            rows = np.flatnonzero(~keep) if labels is None else labels[~keep]
            raise ValueError(f"Missing values (NaN) in {key}, at row {listing(rows, 3)}. {tables.OMIT_ADVICE}.")
    return extras, keep & ~zero_weight


def has_zero_weight(extras: Mapping[str, pd.Series], n: int) -> np.ndarray:
    """Mark the rows whose weight is zero."""
    return extras[WEIGHT].to_numpy() == 0 if WEIGHT in extras else np.zeros(n, dtype=bool)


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


def _as_labels(column: pd.Series, key: str) -> pd.Series:
    """Read labels. Unless all are numbers or times they become text, so that 7, 7.0 and "7" are one; blanks are NaN."""
    if column.dtype.kind == "f" and (np.abs(tables.as_numbers(column, key)) >= _EXACT_FLOATS).any():
        raise ValueError(
            f"{key} holds long identifiers as floats, which keep only 15 digits, so clusters may have merged. "
            'Read the column again as text, or with dtype="Int64".'
        )
    if column.dtype.kind in "biufmM":
        return column
    codes, distinct = pd.factorize(column)
    texts = [text if (text := _label_text(label)).strip() else None for label in distinct.tolist()]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], column.index, dtype=object)


def _label_text(label: Any) -> str:
    """Spell the label of a cluster or a stratum. A whole number has no decimals, even if it came as text."""
    text = str(label)
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdigit() else text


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


def row_weights(extras: Mapping[str, np.ndarray], frequency: bool, whole: bool) -> Floats | None:
    """Return any weights. Sampling weights of the `whole` data are scaled, so that their squares cannot overflow."""
    if WEIGHT not in extras:
        return None
    weights = extras[WEIGHT].astype(np.float64)
    if frequency and ((weights % 1 != 0).any() or weights.sum() > _MOST_REPEATS):
        raise ValueError(
            'With weight_type="frequency", sample_weight counts repeated rows, so it must hold whole numbers that '
            f'add up to at most {_MOST_REPEATS:g}. For other weights use weight_type="sampling".'
        )
    return weights / weights.max() if whole and not frequency and len(weights) else weights


def cluster_ids(extras: Mapping[str, pd.Series], keep: np.ndarray, whole: bool) -> tuple[Ints | None, Ints | None]:
    """Return the id of each kept row's cluster; and in a survey, the ids of all clusters, even those without such rows.

    Within strata that have no clusters, each row is one. Unless the data are `whole`, ids are hashes, on which all
    partitions agree.
    """
    groups = {key: column for key, column in extras.items() if group_kind(key)}
    if not groups:
        return None, None
    rows = np.flatnonzero(keep)
    if STRATA in groups:
        is_labelled = np.all([column.notna() for column in groups.values()], axis=0)
        rows = np.append(rows, np.flatnonzero(is_labelled & ~keep))
    code = _sequential_codes if whole else _hashed_codes
    codes = {key: code(column.iloc[rows].infer_objects().to_numpy()) for key, column in groups.items()}
    if STRATA not in groups:
        return crossed_ids(codes[CLUSTER], codes[SECOND_CLUSTER]) if SECOND_CLUSTER in codes else codes[CLUSTER], None
    crossed = (values for key, values in codes.items() if group_kind(key) == STRATA)
    strata = reduce(lambda first, second: code(nested_ids(first, second)), crossed)
    ids = nested_ids(strata, codes.get(CLUSTER, np.arange(len(strata))))
    return ids[: keep.sum()], np.unique(ids)


def _sequential_codes(labels: np.ndarray) -> Ints:
    return pd.factorize(labels)[0].astype(np.int64)


def _hashed_codes(labels: np.ndarray) -> Ints:
    codes, distinct = pd.factorize(labels)
    return (_hash_labels(np.asarray(distinct)) & np.iinfo(np.int64).max)[codes]


def _hash_labels(labels: np.ndarray) -> Ints:
    """Hash labels by value. One partition may hold whole numbers as integers, and others as floats or as text."""
    if labels.dtype.kind in "iu" or (labels.dtype.kind == "f" and not (labels % 1).any()):
        return pd.util.hash_array(labels.astype(np.int64)).view(np.int64)
    texts = np.array([_label_text(label) for label in labels], dtype=object)
    whole = np.array([bool(_WHOLE_NUMBER.fullmatch(text)) and abs(int(text)) < 2**63 for text in texts], dtype=bool)
    hashes = pd.util.hash_array(texts).view(np.int64)
    hashes[whole] = _hash_labels(texts[whole].astype(np.int64))
    return hashes
