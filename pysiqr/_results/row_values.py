"""Helpers for results that have a value for each row: labels, Dask partitions, extrapolation, and the rows to plot."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ForwardRef, TypeAlias

import numpy as np

from pysiqr._engine.model import Model
from pysiqr._engine.rows import Responses
from pysiqr._engine.terms import Term
from pysiqr._inference.follow_up import beyond_follow_up, short_follow_up
from pysiqr._inputs.coding import Coding
from pysiqr._inputs.dask.pairing import map_lazily
from pysiqr._inputs.design import Design
from pysiqr._inputs.formula.values import Numbers
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import announce
from pysiqr._inputs.variables import labels_of, numbers_of
from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.response import mean_of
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


def require_x_with_z(X_new: Any, Z: Any) -> None:
    """Raise if Z comes without the rows that it belongs to."""
    if X_new is None and Z is not None:
        raise TypeError("Z is the linear columns of new rows. Pass X_new too.")


def map_partitions(
    function: Callable[..., Any], coding: Coding, X_new: Any, Z: Any, *by_row: Any, with_response: bool = False
) -> LazyValues:
    """Apply ``function(X, Z, *by_row)`` lazily to each partition of new Dask rows.

    Of a frame it gets only the model's columns and, `with_response`, those of the response that are there.
    """
    formula, columns = coding.formula, coding.columns
    if formula and formula.lags:  # a partition's first rows would lose their history
        raise TypeError("lag() needs the new rows in memory and in order. Call .compute() first.")
    if formula and columns and with_response:
        present = getattr(X_new, "columns", ())
        columns = list(dict.fromkeys([*columns, *(name for name in formula.lhs.columns if name in present)]))
    return map_lazily(function, X_new, Z, columns, *by_row)


def even_positions(n: int, most: int) -> Ints:
    """Return at most `most` evenly spaced positions from 0 to n − 1, both included."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(np.int64)


def extrapolation(outside: np.ndarray) -> Warnings:
    """Return a warning if any rows are marked as beyond the training data."""
    message = (
        f"{np.count_nonzero(outside)} of {outside.size} index values lie beyond the training data. "
        "The link goes on there in a straight line, which no data support."
    )
    return (ExtrapolationWarning(message),) if outside.any() else ()


def checked_indexes(models: Sequence[Model], X: Floats) -> list[list[Floats]]:
    """Return each model's indexes, with one warning for the rows where any is beyond the data or follow-up."""
    indexes = [model.indexes(X) for model in models]
    outside = [
        term.link.domain.beyond(u)
        for model, values in zip(models, indexes, strict=True)
        for term, u in zip(model.terms, values, strict=True)
    ]
    announce(extrapolation(np.any(outside, axis=0)))
    for model, values in zip(models, indexes, strict=True):
        if model.follow_up is not None:
            announce(short_follow_up(beyond_follow_up(model, X, model.at(X, values))))
    return indexes


@dataclass(frozen=True)
class PlottedRows(Responses):
    """The rows, or a sample of them, with the index of each link and smooth term.

    `covariate` holds the values of `transformed_covariate`, if there is one. `eta` is the sum of
    the terms, which is needed where it is not the fitted value, as in a binomial model. `multipliers` holds
    each term's ``by``.
    """

    indexes: list[Floats]
    y: Floats
    fitted: Floats
    weights: Floats | None
    frequency: bool
    covariate: Numbers | None = None
    eta: Floats | None = None
    censored: np.ndarray | None = None
    multipliers: Sequence[Floats | None] = (None,)

    @classmethod
    def of(cls, model: Model, design: Design) -> PlottedRows:
        """Evaluate a model on some rows."""
        rows, name = design.dense_rows(), transformed_covariate(model, design.coding)
        covariate = None if name is None else numbers_of(design, name)
        covariate = covariate if covariate is not None and np.isfinite(covariate.data).all() else None
        indexes = model.indexes(rows.X)
        eta = model.eta(rows.X, indexes)
        fitted = mean_of(model.response, eta)
        by = [None if term.by is None else term.by.of(rows.X) for term in model.terms]
        return cls(indexes, rows.y, fitted, rows.weights, rows.frequency, covariate, eta, design.censored, by)


def variables_behind(term: Term, coding: Coding) -> list[Any]:
    """Name the variables behind a link: columns of the data, or else of X."""
    columns = np.flatnonzero(term.beta).tolist()
    if coding.formula is None:
        labels = labels_of(coding)
        return [labels[k] for k in columns]
    terms = zip(coding.formula.terms, coding.groups, strict=True)
    return list(dict.fromkeys(name for term, group in terms if set(group) & set(columns) for name in term.columns))


def transformed_covariate(model: Model, coding: Coding) -> Any:
    """Name the one variable behind a model's only link, as in ``y ~ poly(x, 2)``, unless it is the index itself."""
    first, *others = model.terms
    if others or first.by or coding.formula is None or len(names := variables_behind(first, coding)) != 1:
        return None
    if coding.formula.lags_of(names[0]):  # the link follows its earlier values
        return None
    return None if [coding.formula.names[k] for k in np.flatnonzero(first.beta)] == names else names[0]
