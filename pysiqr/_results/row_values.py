"""Values for rows: their labels, and the model evaluated on new ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ForwardRef, TypeAlias

import numpy as np

from pysiqr._engine.model import Model
from pysiqr._inference.follow_up import beyond_follow_up, short_follow_up
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.dask.pairing import map_lazily
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import announce
from pysiqr._numerics.arrays import Floats
from pysiqr.exceptions import ExtrapolationWarning, Warnings

if TYPE_CHECKING:
    from dask.array import Array
    from dask.dataframe import DataFrame, Series

    LazyValues: TypeAlias = Array | DataFrame | Series
    Values: TypeAlias = Floats | pd.Series  # a Series where there are labels
    Matrix: TypeAlias = Floats | pd.DataFrame
else:  # the same, for typing.get_type_hints, without importing pandas
    Values = Floats | ForwardRef("pd.Series", module=__name__)
    Matrix = Floats | ForwardRef("pd.DataFrame", module=__name__)


def labelled(values: Floats, labels: Any, name: str) -> Values:
    """Return a copy of `values`, as a Series if there are labels."""
    return np.array(values) if labels is None else pd.Series(values, pd.Index(labels).copy(), name=name, copy=True)


def extrapolation(outside: np.ndarray) -> Warnings:
    """Warn of rows beyond the data."""
    message = (
        f"{np.count_nonzero(outside)} of {outside.size} index values lie beyond the training data. "
        "The link goes on there in a straight line, which no data support."
    )
    return (ExtrapolationWarning(message),) if outside.any() else ()


def indexes_within(predictors: Sequence[Model], X: Floats) -> list[list[Floats]]:
    """Return each predictor's indexes, with one warning for the rows where any is beyond the data or follow-up."""
    indexes = [predictor.indexes(X) for predictor in predictors]
    outside = [
        c.link.domain.beyond(u)
        for p, values in zip(predictors, indexes, strict=True)
        for c, u in zip(p.terms, values, strict=True)
    ]
    announce(extrapolation(np.any(outside, axis=0)))
    for predictor, values in zip(predictors, indexes, strict=True):
        if predictor.follow_up is not None:
            announce(short_follow_up(beyond_follow_up(predictor, X, predictor.at(X, values))))
    return indexes


def predict_rows(coding: Coding, predictor: Model, X_new: Any, Z: Any = None) -> Values:
    """Predict rows in memory, from only as much of a fit as a Dask worker needs."""
    X, labels = coding.new_rows(X_new, Z)
    values = predictor.at(X, indexes_within([predictor], X)[0])
    return values if labels is None else labelled(values, labels, "yhat")


def sorted_quantiles(predictors: Sequence[Model], X: Floats) -> Floats:
    """Return a column for each predictor, sorted within each row so that they never cross."""
    columns = [p.at(X, values) for p, values in zip(predictors, indexes_within(predictors, X), strict=True)]
    return np.sort(np.column_stack(columns), axis=1)


def predict_quantiles(coding: Coding, predictors: Sequence[Model], levels: pd.Index, X_new: Any, Z: Any) -> Matrix:
    """As `predict_rows`, for several levels."""
    X, labels = coding.new_rows(X_new, Z)
    quantiles = sorted_quantiles(predictors, X)
    return quantiles if labels is None else pd.DataFrame(quantiles, labels, levels)


def predict_lazily(predict: Callable[[Any, Any], Any], coding: Coding, X_new: Any, Z: Any, interval: Any) -> LazyValues:
    """Apply `predict` to each partition of a Dask collection."""
    if interval is not None:
        raise TypeError("interval needs the new rows in memory. Call .compute() first, or map over the partitions.")
    if coding.formula and coding.formula.lags:
        raise TypeError("lag() needs the new rows in memory and in order. Call .compute() first.")
    return map_lazily(predict, X_new, Z, coding.columns)
