"""From what users hold (lists, arrays, pandas or Polars) to columns of real numbers."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysiqr._inputs.misreading import misreading_hint, refuse_duplicates, refuse_misread_numbers
from pysiqr._inputs.wording import listing
from pysiqr._numerics.arrays import Floats

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def is_dask(value: Any) -> bool:
    """Tell a Dask collection, without importing Dask."""
    return hasattr(type(value), "__dask_graph__") and hasattr(value, "to_delayed")


def is_dask_array(value: Any) -> bool:
    """Tell a Dask array from a frame, whose attributes can be any column's name."""
    return is_dask(value) and hasattr(type(value), "rechunk")


def as_pandas(value: Any) -> pd.DataFrame | pd.Series | None:
    """Return a frame, series or dict of columns as pandas, and None for anything else."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value
    if isinstance(value, Mapping):
        scalars = not any(map(pd.api.types.is_list_like, value.values()))
        return pd.DataFrame(dict(value), index=[0] if scalars else None)
    if is_dask(value):
        raise TypeError("Only idc_ls fits Dask collections. Use idc_ls, or call .compute() first.")
    if value is None or isinstance(value, np.ndarray | list | tuple):
        return None
    import narwhals as nw

    native = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(native, nw.LazyFrame):
        raise TypeError("The data are a lazy frame. Call .collect() first.")
    if isinstance(native, nw.DataFrame):
        return pd.concat([_from_narwhals(column) for column in native.iter_columns()], axis=1)
    return _from_narwhals(native) if isinstance(native, nw.Series) else None


def _from_narwhals(column: Any) -> pd.Series:
    import narwhals as nw

    values = column.to_numpy()
    if column.dtype == nw.Enum:
        values = pd.Categorical(values, categories=column.dtype.categories)
    elif column.dtype == nw.Categorical:
        values = pd.Categorical(values)
    return pd.Series(values, name=column.name or None)


def row_labels(value: Any) -> pd.Index | None:
    """Return a pandas object's row labels; nothing else has any."""
    return value.index.copy(deep=True) if isinstance(value, pd.DataFrame | pd.Series) else None


def as_array(value: Any, name: str) -> np.ndarray:
    """Convert anything without column names, keeping a memory map on disk."""
    sparse = sys.modules.get("scipy.sparse")
    if sparse is not None and sparse.issparse(value):
        raise TypeError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Give every row the same columns.") from None
    if array.dtype.kind in "US" and not isinstance(value, np.ndarray):
        return np.asarray(value, dtype=object)  # NumPy made text of the numbers too
    return array


def is_numeric(column: pd.Series) -> bool:
    """Tell whether a column holds real numbers or booleans, in whatever type."""
    if column.dtype == object:
        present = column.dropna()
        if pd.api.types.infer_dtype(present) in _NUMERIC_OBJECTS:
            return True
        return all(isinstance(value, int | float | np.bool_ | np.integer | np.floating) for value in present)
    return pd.api.types.is_numeric_dtype(column.dtype) and column.dtype.kind != "c"


def is_text(column: pd.Series) -> bool:
    """Tell whether a column holds any strings."""
    if column.dtype == object:
        return any(isinstance(value, str) for value in column)
    return pd.api.types.is_string_dtype(column.dtype)


def as_numbers(column: pd.Series, name: str) -> Floats:
    """Return a column as float64, with NaN for missing values."""
    if isinstance(column.dtype, pd.SparseDtype):
        raise TypeError(f"{name} is sparse. Convert it with .sparse.to_dense().")
    if is_numeric(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        if is_text(column):
            refuse_misread_numbers(column, name)
        raise TypeError(
            f"{name} holds text or categories ({listing(column.dropna().unique(), 3)}), where numbers are needed. "
            'To use a covariate as a factor, give a formula such as "y ~ x + group".'
            + misreading_hint(column.to_frame())
        )
    kind = "complex numbers" if "complex" in pd.api.types.infer_dtype(column) else f"values of type {column.dtype}"
    raise TypeError(f"{name} holds {kind}. Convert it to real numbers; a date, for example, to days since a start.")


def as_matrix(value: Any, name: str) -> tuple[np.ndarray, list[Any] | None]:
    """Return real numbers of shape (n, p), perhaps the caller's own array, and the column names."""
    table = as_pandas(value)
    names = None
    if isinstance(table, pd.Series):
        names, table = None if table.name is None else [table.name], table.to_frame()
    elif table is not None:
        names = list(table.columns)
        refuse_duplicates(names, name)
    else:
        array = as_array(value, name)
        if array.ndim not in (1, 2):
            found = f"{array.ndim} dimensions" if array.ndim else type(value).__name__
            raise TypeError(f"{name} must be a vector, a matrix or a data frame; got {found}.")
        array = array[:, None] if array.ndim == 1 else array
        if array.dtype.kind in "biuf":
            return array, None
        table = pd.DataFrame(array)
    matrix = np.empty(table.shape)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in table.dtypes):
        matrix[:] = table.to_numpy(dtype=np.float64)
    else:
        for k, label in enumerate(table.columns):
            alone = names is None and table.shape[1] == 1
            matrix[:, k] = as_numbers(table.iloc[:, k], name if alone else f"Column {label!r} of {name}")
    return matrix, names
