"""Rows that occur several times, for a kernel method whose paper knows only single ones.

In a table of counts each is an observation, and is written out. But copies of one observation say nothing new about
the link's shape, and a bandwidth chosen from them would chase the noise. Those stay one row, with a count.
"""

from dataclasses import replace

import numpy as np

from pysiqr._engine.fitting.data import Data
from pysiqr._engine.fitting.driver import solve
from pysiqr._engine.fitting.tuning import NOTABLE
from pysiqr._engine.losses import SquaredError
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._engine.structure import Structure

MAX_WRITTEN_ROWS = 20_000_000


def resolve_copies(rows: WhitenedRows, in_time_order: bool) -> WhitenedRows:
    """Count equal rows if they are copies, and else write them out. Counts and repeated rows give the same result."""
    if rows.weights is not None and not rows.frequency:
        return rows if np.ptp(rows.weights) else replace(rows, weights=None)
    if in_time_order or (rows.weights is None and len(np.unique(rows.y)) == len(rows)):
        return rows
    distinct = rows.with_copies_counted()
    return distinct if _are_copies(distinct) else repeat_by_count(rows)


def without_copies(rows: WhitenedRows) -> WhitenedRows:
    """Return unweighted rows with each copied observation once, for choosing a bandwidth."""
    sampled = resolve_copies(rows, in_time_order=False) if rows.weights is None else rows
    return replace(sampled, weights=None, frequency=False) if sampled.frequency else rows


def mean_row_count(rows: Rows) -> float:
    """Return the mean count of a row, over all that are counted; one without counts."""
    return float(np.average(rows.weights, weights=rows.weights)) if rows.frequency and rows.weights is not None else 1.0


def repeat_by_count(rows: WhitenedRows) -> WhitenedRows:
    """Repeat each row by its count."""
    if rows.weights is None:
        return rows
    if rows.weights.sum() > MAX_WRITTEN_ROWS:
        raise ValueError(
            f"Here lqr_index must write out the counted rows, at most {MAX_WRITTEN_ROWS:,}; the weights add up to "
            f'{rows.weights.sum():,.0f}. Use siqr(method="profile").'
        )
    repeated = rows.take(np.repeat(np.arange(len(rows)), rows.weights.astype(np.int64)))
    return replace(repeated, weights=None, frequency=False)


def _are_copies(distinct: WhitenedRows) -> bool:
    """Tell whether a profile fit finds the repeats per observation nearer the mean count than one, on a log scale."""
    if (count := mean_row_count(distinct)) <= NOTABLE:
        return False
    data = Data.of(distinct, distinct.moments(), Structure.one_index(distinct.X.shape[1]))
    return solve(data, SquaredError()).fit.batch.repeats > max(np.sqrt(count), NOTABLE)
