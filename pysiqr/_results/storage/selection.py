"""What ``select=True`` chose, and the redundant columns that were left out."""

from dataclasses import fields, replace

import numpy as np

from pysiqr._inputs.limits import MAX_COLUMNS
from pysiqr._inputs.subset import Gaps, LeftOut
from pysiqr._results.record import Chosen
from pysiqr._results.storage.fields import Field, Json, name, names, numbers, wholes


def write_selection(chosen: Chosen) -> Json:
    """Encode a selection."""
    bootstrap = {
        "frequency": numbers(chosen.frequency),
        "columns": wholes(chosen.resampled_columns),
        "covariance": numbers(chosen.resampled_cov),
    }
    return {
        "candidates": int(chosen.p),
        "names": names(chosen.names),
        "selected": wholes(chosen.columns),
        "fitted": wholes(chosen.fitted),
        "path": [{"term": name(term), "added": bool(added), "criterion": numbers(x)} for term, added, x in chosen.path],
        "bootstrap": None if chosen.frequency is None else bootstrap,
    }


def read_selection(field: Field, most_fitted: int) -> Chosen:
    """Invert `write_selection`."""
    p = field["candidates"].whole(1, MAX_COLUMNS)
    fitted = field["fitted"].positions(p)
    field["fitted"].require(len(fitted) <= most_fitted, "among the model's columns")
    path = tuple(
        (step["term"].name(), step["added"].flag(), step["criterion"].number()) for step in field["path"].each()
    )
    chosen = Chosen(p, field["names"].optional(Field.names, p), field["selected"].positions(p), fitted, path)
    return field["bootstrap"].optional(_with_bootstrap, chosen) or chosen


def _with_bootstrap(field: Field, chosen: Chosen) -> Chosen:
    ever = field["columns"].positions(chosen.p)
    cov = field["covariance"].array(len(ever), len(ever), finite=False) if ever else np.empty((0, 0))
    frequency = field["frequency"].array(chosen.p, finite=False)
    return replace(chosen, frequency=frequency, resampled_columns=ever, resampled_cov=cov)


def write_left_out(left_out: LeftOut) -> Json:
    """Encode the places and labels of the columns left out."""
    return {key: {"places": wholes(gaps.places), "labels": names(gaps.labels)} for key, gaps in vars(left_out).items()}


def read_left_out(field: Field) -> LeftOut:
    """Invert `write_left_out`."""

    def gaps(listing: Field) -> Gaps:
        places = tuple(item.whole(0, MAX_COLUMNS) for item in listing["places"].each())
        listing["places"].require(list(places) == sorted(places), "in increasing order")
        return Gaps(places, tuple(listing["labels"].names(len(places))))

    return LeftOut(*(gaps(field[listing.name]) for listing in fields(LeftOut)))
