"""Missing and infinite values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from pysiqr._inputs import tables
from pysiqr._inputs.lazy_pandas import pd
from pysiqr._inputs.wording import abridged, listing
from pysiqr._numerics.arrays import Floats
from pysiqr._numerics.matrices import pieces

_NAMED_COLUMNS = 10  # the most that a message lists

OMIT_ADVICE = 'Pass na_action="omit" to drop incomplete rows, or fill them'


def _empty_rows_note(missing: np.ndarray) -> str:
    empty = int(missing.all(axis=1).sum())
    return (
        f" {empty} rows are entirely empty, as blank rows of a spreadsheet are."
        if empty and missing.shape[1] > 1
        else ""
    )


def refuse_missing(table: pd.DataFrame, advice: str) -> NoReturn:
    """Raise, naming the columns and the first rows that have missing values."""
    missing = tables.missing_cells(table).to_numpy(dtype=bool)
    raise ValueError(
        f"Missing values (NaN) in column {listing(table.columns[missing.any(axis=0)])}, at row "
        f"{listing(table.index[missing.any(axis=1)], 3)}.{_empty_rows_note(missing)} {advice}."
    )


def complete_rows(table: pd.DataFrame, omit: bool, allowed: np.ndarray) -> np.ndarray:
    """Return a mask of the `allowed` rows without missing values; unless `omit`, any other of them is an error."""
    complete = ~tables.missing_cells(table).to_numpy(dtype=bool).any(axis=1)
    if not omit and not complete[allowed].all():
        refuse_missing(table[allowed], OMIT_ADVICE)
    return complete & allowed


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


def blank_rows(table: pd.DataFrame, lost: np.ndarray, source: Any = None) -> np.ndarray:
    """Mark the `lost` rows that hold nothing at all, as the empty lines of a file do. Dropping them loses nothing.

    The `table` has some columns of the `source`. Without that, as on Dask, only its last rows can be taken as blank.
    """
    blank = lost.copy()
    blank[lost] = _empty_rows(table[lost])
    if source is None:
        return np.logical_and.accumulate(blank[::-1])[::-1]
    for name in tables.column_names(source) or ():
        if blank.any() and name not in table.columns and len(other := tables.select(source, [name])) == len(table):
            blank[blank] = _empty_rows(other[blank])
    return blank


def _empty_rows(table: pd.DataFrame) -> np.ndarray:
    return tables.missing_cells(table).all(axis=1).to_numpy()


def gap_listing(gaps: Counter[str]) -> str:
    """Name the columns that lost rows, with how many each lacks, the worst first."""
    return abridged([f"{name} ({count:,})" for name, count in gaps.most_common()], _NAMED_COLUMNS, ", ")
