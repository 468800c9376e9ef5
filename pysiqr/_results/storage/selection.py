"""What ``select=True`` chose, and the redundant columns that were left out."""

from dataclasses import replace
from typing import Any

import numpy as np

from pysiqr._inputs.arguments import MAX_COLUMNS
from pysiqr._inputs.column_map import LISTINGS, ColumnMap
from pysiqr._results.storage.fields import Field, Json, name, names, numbers, wholes


def write_selection(chosen: ColumnMap) -> Json:
    """Encode a selection."""
    bootstrap = {
        "frequency": numbers(chosen.frequency),
        "columns": wholes(chosen.resampled_columns),
        "covariance": numbers(chosen.resampled_cov),
    }
    return {
        "candidates": int(chosen.n_candidates),
        "names": names(chosen.candidate_names),
        "selected": wholes(chosen.selected),
        "fitted": wholes(chosen.fitted),
        "path": [{"term": name(term), "added": bool(added), "criterion": numbers(x)} for term, added, x in chosen.path],
        "bootstrap": None if chosen.frequency is None else bootstrap,
    }


def read_selection(field: Field, most_fitted: int) -> ColumnMap:
    """Invert `write_selection`."""
    p = field["candidates"].whole(1, MAX_COLUMNS)
    fitted = field["fitted"].positions(p)
    field["fitted"].require(len(fitted) <= most_fitted, "among the model's columns")
    path = tuple(
        (step["term"].name(), step["added"].flag(), step["criterion"].number()) for step in field["path"].each()
    )
    chosen = ColumnMap(
        n_candidates=p,
        candidate_names=field["names"].optional(Field.names, p),
        selected=field["selected"].positions(p),
        fitted=fitted,
        path=path,
    )
    return field["bootstrap"].optional(_with_bootstrap, chosen) or chosen


def _with_bootstrap(field: Field, chosen: ColumnMap) -> ColumnMap:
    ever = field["columns"].positions(chosen.n_candidates)
    cov = field["covariance"].array(len(ever), len(ever), finite=False) if ever else np.empty((0, 0))
    frequency = field["frequency"].array(chosen.n_candidates, finite=False)
    return replace(chosen, frequency=frequency, resampled_columns=ever, resampled_cov=cov)


def write_left_out(columns: ColumnMap) -> Json:
    """Encode the places and labels of the columns left out."""
    return {
        listing: {"places": wholes([place for place, _ in entries]), "labels": names([label for _, label in entries])}
        for listing, entries in columns.left_out.items()
    }


def read_left_out(field: Field) -> dict[str, list[tuple[int, Any]]]:
    """Invert `write_left_out`."""

    def entries(listing: Field) -> list[tuple[int, Any]]:
        places = [item.whole(0, MAX_COLUMNS) for item in listing["places"].each()]
        listing["places"].require(places == sorted(places), "in increasing order")
        return list(zip(places, listing["labels"].names(len(places)), strict=True))

    left_out = {listing: entries(field[listing]) for listing in LISTINGS}
    return left_out if left_out["columns"] else {}
