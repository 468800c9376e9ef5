"""From what users hold (lists, arrays, pandas, Polars or Arrow) to columns of real numbers, or to a refusal."""

from __future__ import annotations

import difflib
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NoReturn, TypeGuard

import numpy as np

from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.messages import abridged, listing
from pysiqr._inputs.times import ISO_DATE, PARSE_ADVICE, Clock
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import pieces

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_REAL = (int, float, Decimal, np.bool_, np.integer, np.floating)
_NAMED_COLUMNS, _QUOTED = 10, 3  # the most columns and values that a message lists
SAMPLE_SIZE = 2000  # values of a text column that are looked at

# How R, Python, spreadsheets, databases, SAS and Stata write a missing value.
MISSING_CODES = frozenset(["NA", "<NA>", "NaN", "nan", "N/A", "#N/A", "NULL", "null", ".", ".a"])

# Three numbers, or two and a month's name, and then perhaps a time.
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_LOOKS_LIKE_DATE = re.compile(
    rf"\s*(?:\d\d?([./-])\d\d?\1(?:\d\d){{1,2}}|\d{{4}}([./-])\d\d?\2\d\d?"
    rf"|(?:\w+, )?(?:\d\d?\W*{_MONTH}\W*|{_MONTH}\W*\d\d?\W+)\d{{2,4}})(?:[T ,].*)?\s*",
    re.IGNORECASE,
)
_LOOKS_NUMERIC = re.compile(r"[\s$€£(+\-−]*[.,]?\d[\d\s.,'’]*(?:[eE][+-]?\d+)?\s*[%$€£)-]?\s*")

OMIT_ADVICE = 'Pass na_action="omit" to drop incomplete rows, or fill them'
NEW_ROWS_ADVICE = 'Drop or fill such rows of {}; a fit with na_action="omit" predicts NaN for them'


def is_frame(value: Any) -> TypeGuard[pd.DataFrame]:
    """Tell whether it is a pandas DataFrame, without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, pd.DataFrame)


def is_series(value: Any) -> TypeGuard[pd.Series]:
    """Tell whether it is a pandas Series, without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, pd.Series)


def is_dask(value: Any) -> bool:
    """Tell whether it is a Dask collection, without importing Dask."""
    return hasattr(type(value), "__dask_graph__") and hasattr(value, "to_delayed")


def is_dask_array(value: Any) -> bool:
    """Tell a Dask array from a frame, whose attributes can be any column's name."""
    return is_dask(value) and hasattr(type(value), "rechunk")


def _is_arrow(value: Any, *classes: str) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(value, tuple(getattr(arrow, name) for name in classes))


def _through_narwhals(value: Any) -> Any:
    """Wrap a Polars or other frame or series in Narwhals, and return None for anything else."""
    if is_dask(value):
        raise TypeError(
            "This needs the rows in memory. Call .compute() first; or fit Dask collections, with y and X from one "
            'graph, by method="profile".'
        )
    if value is None or isinstance(value, np.ndarray | list | tuple) or is_series(value):
        return None
    import narwhals as nw

    native = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(native, nw.LazyFrame):
        raise TypeError("The data are a lazy frame. Call .collect() first.")
    return native if isinstance(native, nw.DataFrame | nw.Series) else None


def column_names(value: Any) -> list[Any] | None:
    """Return the column names of a frame or a dict, and None for anything else."""
    if is_frame(value) or isinstance(value, Mapping):
        return list(value)
    if _is_arrow(value, "Table", "RecordBatch"):
        return list(value.column_names)
    return getattr(_through_narwhals(value), "columns", None)


def require_columns(frame: Any, wanted: Sequence[Any], where: str, last_hint: str = "") -> None:
    """Raise if columns are missing or doubled, and list those that there are."""
    names = column_names(frame) or []
    present, sought = set(names), set(wanted)
    if missing := [name for name in wanted if name not in present]:
        folded = {str(name).casefold(): name for name in names}
        close = difflib.get_close_matches(str(missing[0]).casefold(), folded, n=1)
        hint = (f" Did you mean {folded[close[0]]!r}?" if close else "") + last_hint
        raise ValueError(f"{where} has no column {listing(missing)}; its columns are {listing(names, 12)}.{hint}")
    refuse_duplicates([name for name in names if name in sought], where)


def refuse_duplicates(names: Sequence[Any], where: str) -> None:
    """Raise if a column name occurs twice."""
    index = pd.Index(names)
    if index.has_duplicates:
        raise ValueError(
            f"{where} has duplicate column names: {listing(index[index.duplicated()].unique())}. Rename them."
        )


def refuse_unnamed(names: Iterable[Any]) -> None:
    """Raise on the columns that pandas and Polars make of row numbers and trailing commas."""
    unnamed = [name for name in names if re.fullmatch(r"Unnamed: \d+|_duplicated_\d+|", str(name))]
    if unnamed:
        raise ValueError(
            f"Column {listing(unnamed)} had no header in its file: it probably holds row numbers, or nothing. "
            "Drop or rename it; or in pandas read with index_col=0, or with skiprows if a title precedes the header."
        )


def select(frame: Any, wanted: Sequence[Any]) -> pd.DataFrame:
    """Return some columns of a frame or a dict as pandas. No other column is converted."""
    if is_frame(frame):
        return plain_table(frame[list(wanted)])
    if isinstance(frame, Mapping):
        columns = {name: frame[name] for name in wanted}
        for name, column in columns.items():
            if not isinstance(column, Mapping) and (converted := as_pandas(column)) is not None:
                columns[name] = converted if is_series(column) else converted.array
        one_row = not any(map(pd.api.types.is_list_like, columns.values()))
        return plain_table(pd.DataFrame(columns, index=[0] if one_row else None))
    if _is_arrow(frame, "Table", "RecordBatch"):
        return pd.DataFrame({name: _from_arrow(frame.column(name)) for name in wanted})
    native = _through_narwhals(frame)
    return pd.DataFrame({name: _from_narwhals(native.get_column(name)) for name in wanted})


def as_pandas(value: Any) -> pd.DataFrame | pd.Series | None:
    """Return a frame, series or dict of columns as pandas, and None for anything else."""
    if is_frame(value) or is_series(value):
        return value
    if _is_arrow(value, "Array", "ChunkedArray"):
        return _from_arrow(value)
    if (names := column_names(value)) is not None:
        refuse_duplicates(names, "The data")
        return select(value, names)
    native = _through_narwhals(value)
    return None if native is None else _from_narwhals(native)


def _from_arrow(column: Any) -> pd.Series:
    """Convert with Arrow's own code, which keeps a dictionary's nulls and its order."""
    import pyarrow as pa

    if pa.types.is_dictionary(kind := column.type):
        chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
        # pandas takes no null among the categories, and Arrow does not convert every type of dictionary.
        levels = _from_arrow(pa.chunked_array([chunk.dictionary for chunk in chunks], kind.value_type))
        codes, distinct = pd.factorize(levels)
        starts = np.cumsum([0, *(len(chunk.dictionary) for chunk in chunks)])
        places = [
            np.append(codes[start:end], -1)[chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
            for chunk, start, end in zip(chunks, starts, starts[1:], strict=False)
        ]
        return pd.Series(pd.Categorical.from_codes(np.concatenate([codes[:0], *places]), distinct, kind.ordered))
    if pa.types.is_integer(kind) and column.null_count:
        return _nullable_integers(column.fill_null(0).to_numpy(), np.asarray(column.is_null()))
    if kind == "string_view":  # pandas cannot select its rows
        column = column.cast(pa.large_string())
    return column.to_pandas(date_as_object=False).rename(None)


def _nullable_integers(integers: np.ndarray, missing: np.ndarray) -> pd.Series:
    """Return integers with missing values as pandas' nullable type. As floats, long identifiers would merge."""
    return pd.Series(pd.arrays.IntegerArray(integers, missing, copy=True))


def _from_narwhals(column: Any) -> pd.Series:
    import narwhals as nw

    dtype = column.dtype
    if dtype.is_nested() or dtype in (nw.Int128, nw.UInt128, nw.Time):  # NumPy has no such types
        values = pd.Series(column.to_list(), dtype=object)
    elif dtype.is_integer() and column.null_count():
        values = _nullable_integers(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    elif dtype == nw.Datetime and dtype.time_zone is not None:
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        values = pd.Series(in_utc).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    elif dtype == nw.Enum:
        values = pd.Series(pd.Categorical(column.to_numpy(), categories=dtype.categories, ordered=True))
    else:
        values = pd.Series(column.to_numpy(), dtype="category" if dtype == nw.Categorical else None)
    return values.rename(column.name or None)


def plain_column(column: pd.Series) -> pd.Series:
    """Give a pandas column of one of Arrow's types its usual type, in which NaN is missing and a date is a date."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    import pyarrow as pa

    return _from_arrow(pa.array(column.array)).set_axis(column.index).rename(column.name)


def plain_table(table: pd.DataFrame) -> pd.DataFrame:
    """Apply `plain_column` to each column."""
    if not any(isinstance(dtype, pd.ArrowDtype) for dtype in table.dtypes):
        return table
    table = table.copy(deep=False)
    for k in range(table.shape[1]):
        table.isetitem(k, plain_column(table.iloc[:, k]))
    return table


def without_blanks(column: pd.Series) -> pd.Series:
    """Make a column's empty and blank texts missing, since Stata and SPSS store a missing label that way."""
    column = plain_column(column)
    if column.dtype.kind not in "OU":
        return column
    values = column if column.dtype == object else column.unique().tolist()  # objects need not be hashable
    blanks = list({value for value in values if is_blank(value)})
    return column.mask(column.isin(blanks)) if blanks else column


def missing_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Mark the cells of a table that are missing or blank."""
    missing = plain_table(table).isna()
    for k, dtype in enumerate(table.dtypes):
        if dtype.kind in "OU":
            missing.isetitem(k, without_blanks(table.iloc[:, k]).isna())
    return missing


def with_column(table: pd.DataFrame, name: Any, values: Any) -> pd.DataFrame:
    """Return a table with one column replaced."""
    table = table.copy(deep=False)
    table[name] = values
    return table


def row_labels(value: Any) -> pd.Index | None:
    """Return a pandas object's row labels; nothing else has any."""
    return value.index.copy(deep=True) if is_frame(value) or is_series(value) else None


def times_in_index(labels: pd.Index | None) -> list[tuple[pd.Series, Clock]]:
    """Return the levels of the rows' labels that hold times, with their clocks."""
    levels = [] if labels is None else [pd.Series(labels.get_level_values(k)) for k in range(labels.nlevels)]
    return [(level, clock) for level in levels if (clock := clock_of(level))]


def require_same_labels(first: pd.Index | None, second: pd.Index | None, both: str, culprit: str) -> None:
    """Raise if two arguments have row labels that differ. The message names `both`, and advises on the `culprit`."""
    if first is not None and second is not None and not first.equals(second):
        raise ValueError(
            f"The indexes of {both} differ, so their rows may not match. Align them, or pass {culprit}.to_numpy()."
        )


def as_one_row(series: pd.Series) -> pd.DataFrame:
    """Turn a row such as ``frame.iloc[k]`` back into a frame, with its columns' types."""
    return series.to_frame().T.infer_objects()


def new_table(
    value: Any, wanted: list[Any] | None, p: int, argument: str
) -> tuple[pd.DataFrame | None, pd.Index | None]:
    """Return the p `wanted` columns of new rows as a table, or None for an array; and the row labels.

    A Series is one row, unless only one column is wanted.
    """
    if is_dask(value):
        raise TypeError(
            "This needs the new rows in memory: only predict is lazy, when X_new is a Dask collection. Call "
            ".compute() first, or map over the partitions."
        )
    labels = row_labels(value)
    table = value if wanted is not None and column_names(value) is not None else as_pandas(value)
    if is_series(table):
        first = wanted[0] if wanted else None
        if p != 1 or (isinstance(first, str) and table.name not in (None, first) and first in table.index):
            table = as_one_row(table)
            labels = None if labels is None else table.index
        elif wanted:
            table = table.to_frame(first if table.name is None else table.name)
    if table is not None and wanted is not None:
        require_columns(table, wanted, argument)
        table = select(table, wanted or (column_names(table) or [])[:1])  # one gives the row count
    return table, labels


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
        return all(isinstance(value, _REAL) for value in present)
    return pd.api.types.is_numeric_dtype(column.dtype) and column.dtype.kind != "c"


def is_text(column: pd.Series) -> bool:
    """Tell whether a column holds any strings."""
    if column.dtype == object:
        return any(isinstance(value, str) for value in column)
    return pd.api.types.is_string_dtype(column.dtype)


def as_numbers(column: pd.Series, name: str) -> Floats:
    """Return a column as float64, with NaN for missing values, and times as days."""
    column = plain_column(column)
    if isinstance(column.dtype, pd.SparseDtype):
        raise TypeError(f"{name} is sparse. Convert it with .sparse.to_dense().")
    if is_numeric(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if (clock := Clock.of(column)) is not None:
        return clock.days(column, name)
    if is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        if is_text(column):
            sample = sample_of(column).astype(object)
            refuse_misread_dates(sample, name, allow_iso=False)
            refuse_misread_numbers(sample, name)
        raise TypeError(
            f"{name} holds text or categories ({listing(column.dropna().unique(), 3)}), where numbers are needed. "
            'To use a covariate as a factor, give a formula such as "y ~ x + group".'
        )
    if "complex" in pd.api.types.infer_dtype(column):
        raise TypeError(f"{name} holds complex numbers. Convert it to real numbers.")
    others = [(row, value) for row, value in column.dropna().items() if not isinstance(value, _REAL)]
    found = "".join(f" {value} ({type(value).__name__}) at row {listing([row])}" for row, value in others[:1])
    raise TypeError(
        f"{name} holds{found or f' values of type {column.dtype}'}, where real numbers are needed. Correct such "
        'values, or make them missing with pandas.to_numeric(column, errors="coerce").'
    )


def as_matrix(value: Any, name: str) -> tuple[np.ndarray, list[Any] | None]:
    """Return real numbers of shape (n, p), perhaps the caller's own array, and the column names."""
    table = as_pandas(value)
    names = None
    if is_series(table):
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


def _empty_rows_note(missing: np.ndarray) -> str:
    empty = int(missing.all(axis=1).sum()) if missing.shape[1] > 1 else 0
    return f" {empty} rows are entirely empty, as blank rows of a spreadsheet are." if empty else ""


def refuse_missing(table: pd.DataFrame, advice: str) -> NoReturn:
    """Raise, naming the columns and the first rows that have missing values."""
    missing = missing_cells(table).to_numpy(dtype=bool)
    raise ValueError(
        f"Missing values (NaN) in column {listing(table.columns[missing.any(axis=0)])}, at row "
        f"{listing(table.index[missing.any(axis=1)], 3)}.{_empty_rows_note(missing)} {advice}."
    )


def refuse_non_finite(
    X: np.ndarray,
    y: Floats | None,
    describe: Callable[[int], str],
    labels: pd.Index | None,
    allow_nan: bool = False,
    advice: str = OMIT_ADVICE,
) -> None:
    """Raise on the first NaN or Inf, naming its column and row. y is None for new rows."""
    for part in pieces(X):  # a memory map is never copied whole
        block = X[part] if y is None else np.column_stack([X[part], y[part]])
        bad = np.isinf(block) if allow_nan else ~np.isfinite(block)
        if not bad.any():
            continue
        row, column = np.argwhere(bad)[0]
        label = part.start + row if labels is None else labels[part.start + row]
        where = f"in {describe(column)}, at row {listing([label])}"
        if np.isinf(block[row, column]):
            raise ValueError(f"Infinite value (Inf) {where}. Drop or correct such rows; log(0) is a common cause.")
        raise ValueError(f"Missing value (NaN) {where}.{_empty_rows_note(np.isnan(block))} {advice}.")


def rows_without_nan(X: np.ndarray, y: Floats) -> np.ndarray:
    """Return a mask of the complete rows, reading X in pieces since it may be a memory map."""
    keep = ~np.isnan(y)
    for part in pieces(X):
        keep[part] &= ~np.isnan(X[part]).any(axis=1)
    return keep


def blank_rows(table: pd.DataFrame, dropped: np.ndarray, data: Any = None) -> np.ndarray:
    """Mark the `dropped` rows that hold nothing at all, as the empty lines of a file do. Dropping them loses nothing.

    The `table` has some columns of the `data`. Without that, as on Dask, only its last rows can be taken as blank.
    """
    blank = dropped.copy()
    blank[dropped] = _empty_rows(table[dropped])
    if data is None:
        return np.logical_and.accumulate(blank[::-1])[::-1]
    for name in column_names(data) or ():
        if blank.any() and name not in table.columns and len(other := select(data, [name])) == len(table):
            blank[blank] = _empty_rows(other[blank])
    return blank


def _empty_rows(table: pd.DataFrame) -> np.ndarray:
    return missing_cells(table).all(axis=1).to_numpy()


def list_missing(counts: Counter[str]) -> str:
    """Name the columns that have missing values, each with its count, the largest first."""
    return abridged([f"{name} ({count:,})" for name, count in counts.most_common()], _NAMED_COLUMNS, ", ")


# Text that stands for numbers or dates.


def is_blank(value: Any) -> bool:
    """Tell whether a value is text that is empty, or only white space."""
    return isinstance(value, str) and not value.strip()


def _mostly_match(sample: pd.Series, pattern: re.Pattern[str]) -> bool:
    """Tell whether at least half the values match, not counting those that may be missing."""
    counts = Counter(map(str.strip, map(str, sample.tolist())))
    counts = Counter({text: n for text, n in counts.items() if text and text not in MISSING_CODES})
    return 2 * sum(n for text, n in counts.items() if pattern.fullmatch(text)) >= counts.total() > 0


def _not_matching(sample: pd.Series, pattern: re.Pattern[str]) -> list[Any]:
    return [value for value in sample.unique() if not pattern.fullmatch(str(value)) and not is_blank(value)]


def sample_of(column: pd.Series, size: int = SAMPLE_SIZE) -> pd.Series:
    """Return a column's first values. If they look like numbers, add the first few of the column that do not."""
    values = column.dropna()
    sample = values.iloc[:size]
    if len(values) > size and isinstance(sample.iloc[0], str) and _mostly_match(sample, _LOOKS_NUMERIC):
        is_word = pd.to_numeric(values.astype(object), errors="coerce").isna()
        sample = pd.concat([sample, values[is_word].iloc[:_QUOTED]])
    return sample


def holds_iso_dates(sample: pd.Series) -> bool:
    """Tell whether most of a text column's values are dates with the year first."""
    return _mostly_match(sample, ISO_DATE)


def clock_of(column: pd.Series) -> Clock | None:
    """Return the clock of a column of times or of ISO dates, and None for any other."""
    clock = Clock.of(column)
    if clock is None and column.dtype.kind == "O" and holds_iso_dates(sample := sample_of(column)):
        return Clock.of_text(sample)
    return clock


def refuse_misread_dates(sample: pd.Series, name: str, allow_iso: bool = True) -> None:
    """Raise if most values of a text column look like dates, unless they are all ISO dates and those are allowed."""
    if not _mostly_match(sample, _LOOKS_LIKE_DATE) or (allow_iso and not _not_matching(sample, ISO_DATE)):
        return
    words = _not_matching(sample, _LOOKS_LIKE_DATE)
    raise ValueError(
        f"{name} holds dates as text ({listing(sample.unique(), _QUOTED)})"
        + (f", and {listing(words, _QUOTED)} among them" if words else "")
        + f". {PARSE_ADVICE}. If the values are categories, use factor() in a formula."
    )


def refuse_misread_numbers(sample: pd.Series, name: str) -> None:
    """Raise if most values of a text column look like numbers, and quote those that made it text."""
    if not _mostly_match(sample, _LOOKS_NUMERIC) or _mostly_match(sample, _LOOKS_LIKE_DATE):
        return
    unread = sample[pd.to_numeric(sample.astype(str), errors="coerce").isna()]
    if len(words := unread[[not _LOOKS_NUMERIC.fullmatch(str(value)) for value in unread]].drop_duplicates()):
        problem = (
            f"most of its values look like numbers. These do not: {listing(words, _QUOTED)}, first at row "
            f"{listing(words.index[:1])}. Correct them or, if they stand for missing values, list them as na_values in "
            "pandas.read_csv, or null_values in Polars"
        )
    else:
        problem = (
            f"its values look like numbers ({listing((unread if len(unread) else sample).unique(), _QUOTED)}). Remove "
            "any units and convert it with pandas.to_numeric; for a wrong separator or decimal mark, see decimal and "
            "thousands in pandas.read_csv"
        )
    raise ValueError(f"{name} is text, but {problem}. If the values are categories, use factor() in a formula.")
