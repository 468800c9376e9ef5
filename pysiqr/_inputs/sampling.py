"""How the rows were sampled: their weights, their clusters or their order in time."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from pysiqr._engine.rows import crossed_ids, fewest_clusters, nested_ids, parts_of
from pysiqr._inference.dependence import Clustered, Dependence, Independent, Serial, Stratified, TwoWay
from pysiqr._inference.diagnostics import few_clusters
from pysiqr._inference.lags import EXAMINED_ROWS, ROWS_A_LAG, automatic_lags
from pysiqr._inputs import tables
from pysiqr._inputs.arguments import LEAST_ROWS
from pysiqr._inputs.design import Design
from pysiqr._inputs.extras import CLUSTER, SECOND_CLUSTER, STRATA, WEIGHT, group_kind, label_text
from pysiqr._inputs.formula.functions import is_counts
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._numerics.arrays import Floats, Ints

_FEWEST_STRETCHES = 10  # of time, where they stand in for clusters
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
    """Split `cluster` into its ways."""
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


@dataclass(frozen=True)
class Sampling:
    """The checked keywords. `ways` counts those of clustering, and `lags` is None, a number or "auto"."""

    weight_type: str | None = None
    ways: int = 0
    stratified: bool = False
    lags: int | str | None = None

    @property
    def clustered(self) -> bool:
        """Whether the rows get clusters. Within strata that have none, each row is a cluster."""
        return self.ways > 0 or self.stratified

    def dependence(self, lags: int | None, sampled_ids: Ints | None) -> Dependence:
        """Say how the rows depend on each other, once the number of `lags` and any survey's clusters are known."""
        if lags:
            return Serial(lags)
        if sampled_ids is not None:
            return Stratified.of(sampled_ids, self.ways > 0)
        return (Independent, Clustered, TwoWay)[self.ways]()

    def in_memory(self, design: Design) -> Design:
        """Give a whole design its weights and clusters."""
        design, n = self._weighted(design), len(design.y)
        if design.weights is not None and not design.frequency and n:  # so that their squares cannot overflow
            design = replace(design, weights=design.weights / design.weights.max())
        if self.clustered:
            design = self._with_clusters(design, lambda labels: pd.factorize(labels)[0].astype(np.int64))
            _require_enough_clusters(design)
        if self.lags:
            _require_time_order(design)
        if isinstance(self.lags, int) and self.lags > n // ROWS_A_LAG:
            raise ValueError(f'lags={self.lags} is too many for {n} rows. Use at most {n // ROWS_A_LAG}, or "auto".')
        return design

    def with_lags(self, design: Design, searchable: bool = True) -> tuple[Design, int | None]:
        """Settle the number of lags. Stretches of time then stand in for clusters, in tuning and in folds.

        "auto" looks at the residuals of a quick fit. If the columns are too many to be `searchable`, it looks at y.
        """
        n, lags = len(design.y), self.lags
        if isinstance(lags, str):
            first = design.block(slice(EXAMINED_ROWS))
            lags = automatic_lags(first if searchable else first.along(np.zeros(len(first))), n)
        if not lags:
            return design, lags
        count = max(n // (2 * (lags + 1)), _FEWEST_STRETCHES)
        return replace(design, clusters=np.arange(n) * count // n, cluster_ids=np.arange(count)), lags

    def in_partition(self, design: Design) -> Design:
        """Give part of the rows their weights and clusters, named so that all parts agree."""
        design = self._weighted(design)
        return self._with_clusters(design, _hashed_codes) if self.clustered else design

    def _with_clusters(self, design: Design, code: Callable[[np.ndarray], Ints]) -> Design:
        n, dropped = len(design.y), design.dropped_groups
        labels = {key: values for key, values in design.extras.items() if group_kind(key)}
        codes = {key: code(_joined(values, dropped.get(key, values[:0]))) for key, values in labels.items()}
        if self.stratified:
            crossed = (values for key, values in codes.items() if group_kind(key) == STRATA)
            strata = reduce(lambda first, second: code(nested_ids(first, second)), crossed)
            ids = nested_ids(strata, codes[CLUSTER] if self.ways else np.arange(len(strata)))
            design = replace(design, sampled_ids=np.unique(ids))
        else:
            ids = crossed_ids(codes[CLUSTER], codes[SECOND_CLUSTER]) if self.ways == 2 else codes[CLUSTER]
        ids, places = np.unique(ids[:n], return_inverse=True)
        return replace(design, clusters=places.astype(np.int64), cluster_ids=ids)

    def _weighted(self, design: Design) -> Design:
        if WEIGHT not in design.extras:
            return design
        weights: Floats = design.extras[WEIGHT].astype(np.float64)
        frequency = self.weight_type == "frequency"
        if frequency and design.coding.formula and is_counts(design.coding.formula.lhs.node):
            raise ValueError(
                'The trials of cbind() act as sampling weights, so they cannot go with weight_type="frequency". '
                "Repeat the rows, or multiply the counts."
            )
        if frequency and ((weights % 1 != 0).any() or weights.sum() > _MOST_REPEATS):
            raise ValueError(
                'With weight_type="frequency", sample_weight counts repeated rows, so it must hold whole numbers that '
                f'add up to at most {_MOST_REPEATS:g}. For other weights use weight_type="sampling".'
            )
        return replace(design, weights=weights, frequency=frequency)


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Join two arrays of labels. An empty one has no say in the type."""
    return np.concatenate([first, second]) if len(first) and len(second) else second if len(second) else first


def _require_enough_clusters(design: Design) -> None:
    """Refuse clusters that leave nothing to estimate errors from, before any work."""
    sampled = design.sampled_ids
    if sampled is not None and len(sampled) > 1 and parts_of(sampled)[0].max() + 1 == len(sampled):
        raise ValueError(
            "Every stratum holds a single cluster, which leaves nothing to compare it with. Check that cluster and "
            "strata are not swapped, or join the strata in pairs."
        )
    if design.cluster_ids is not None and len(design.cluster_ids):
        few_clusters(fewest_clusters(design.cluster_ids))


def _times_of(design: Design) -> dict[str, Floats]:
    """Return the times that label the rows, or else the model's columns of dates, in days."""
    if in_index := tables.times_in_index(design.labels):
        level, clock = in_index[-1]
        return {"the index": clock.days(level, "The index")}
    coding = design.coding
    names = coding.formula.columns if coding.formula else coding.names or []
    clocks = {name: clock for name, clock in coding.clocks.items() if name in names and not clock.is_duration}
    if design.table is not None:
        return {f"column {name!r}": clock.days(design.table[name], name) for name, clock in clocks.items()}
    return {f"column {name!r}": design.X[:, names.index(name)] for name in clocks}


def _require_time_order(design: Design) -> None:
    """Raise if the rows have times, and follow none of them forwards or backwards."""
    times = _times_of(design)
    steps = [np.diff(days[~np.isnan(days)]) for days in times.values()]
    if steps and not any((step >= 0).all() or (step <= 0).all() for step in steps):
        raise ValueError(
            f"lags needs the rows in the order of time, but {next(iter(times))} is not in order. Sort the rows, with "
            "sort_index() or sort_values(); if they are in order by another time, make that the index. For a panel, "
            "use cluster instead."
        )


def _hashed_codes(labels: np.ndarray) -> Ints:
    codes, distinct = pd.factorize(labels)
    return (_hashed(np.asarray(distinct)) & np.iinfo(np.int64).max)[codes]


def _hashed(labels: np.ndarray) -> Ints:
    """Hash labels by value. One partition may hold whole numbers as integers, and others as floats or as text."""
    if labels.dtype.kind in "iu" or (labels.dtype.kind == "f" and not (labels % 1).any()):
        return pd.util.hash_array(labels.astype(np.int64)).view(np.int64)
    texts = np.array([label_text(label) for label in labels], dtype=object)
    whole = np.array([bool(_WHOLE_NUMBER.fullmatch(text)) and abs(int(text)) < 2**63 for text in texts], dtype=bool)
    hashes = pd.util.hash_array(texts).view(np.int64)
    hashes[whole] = _hashed(texts[whole].astype(np.int64))
    return hashes
