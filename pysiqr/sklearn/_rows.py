"""From an estimator's X, y and weights to rows that a fitting function accepts, if need be as principal components."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from pysiqr._engine.rows import Rows
from pysiqr._inputs.arguments import as_list, check_choice, least_rows
from pysiqr._inputs.messages import listing
from pysiqr._inputs.sampling import WEIGHT, read_extras
from pysiqr._numerics.arrays import Floats, unit
from pysiqr._numerics.matrices import row_groups

_MOST_REPEATED_VALUES = 100_000_000  # 800 MB
_FEW_COPIES = 10
_ROWS_PER_COMPONENT = 5  # distinct rows; with fewer, a link could pass through them all
_NEGLIGIBLE = 1e-8  # a spread below this share of the largest one, or of the mean, is only rounding error


def weighted_rows(X: np.ndarray, y: np.ndarray, sample_weight: Any, weight_type: Any) -> Rows:
    """Check the weights, of which one number stands for all. Decide their type, and drop the rows of weight zero."""
    weight_type = check_choice(weight_type, "weight_type", ("auto", "sampling", "frequency"))
    if sample_weight is None:
        return Rows(X, y, frequency=True)
    given = np.full(len(y), sample_weight) if isinstance(sample_weight, Real) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    read_extras({WEIGHT: weights}, len(y), None, omit=True, whole=True)
    weights = weights.ravel()
    whole, kept = not (weights % 1).any(), weights > 0
    if weight_type == "frequency" and not whole:
        raise ValueError('With weight_type="frequency", sample_weight must hold whole numbers. Use "sampling".')
    return Rows(X[kept], y[kept], weights[kept], whole and weight_type != "sampling")


def row_count(rows: Rows) -> int:
    """Return the number of rows, with their repeats."""
    return int(rows.weights.sum()) if rows.weights is not None and rows.frequency else len(rows)


def repeats_are_few(rows: Rows) -> bool:
    """Tell whether the weights count a few copies of each row, and are not those of a survey or a table."""
    return rows.frequency and row_count(rows) <= _FEW_COPIES * len(rows)


def repeat_rows(rows: Rows, method: str) -> Rows:
    """Repeat the rows for a method that takes no weights."""
    if rows.weights is None:
        return rows
    if not rows.frequency:
        raise ValueError(
            f'method="{method}" takes sample_weight only as whole numbers that count repeated rows. '
            'For sampling weights use method="profile".'
        )
    if row_count(rows) * rows.X.shape[1] > _MOST_REPEATED_VALUES:
        raise ValueError(
            f'method="{method}" repeats each row by its sample_weight, and {row_count(rows):,} rows are too many. '
            'Use method="profile".'
        )
    counts = rows.weights.astype(np.int64)
    return Rows(rows.X.repeat(counts, axis=0), rows.y.repeat(counts))


def linear_positions(linear: Any, names: Sequence[str] | None, p: int) -> list[int]:
    """Find the linear columns, given by name or position."""
    if linear is None:
        return []
    positions = []
    for column in as_list(linear):
        if isinstance(column, str) and column in (names or ()):
            positions.append(list(names or ()).index(column))
        elif isinstance(column, Integral) and not isinstance(column, bool) and -p <= int(column) < p:
            positions.append(int(column) % p)
        else:
            named = f"names among {listing(names, 12)}" if names else "with a data frame as X, names"
            raise ValueError(f"linear must hold positions below {p} or {named}; got {listing([column])}.")
    if len(set(positions)) < len(positions) or len(positions) == p:
        raise ValueError(f"linear must name no column twice, and leave one for the index; got {linear!r}.")
    return positions


def too_few_rows(rows: Rows) -> bool:
    """Tell whether the rows could determine a fit of fewer columns, but not of them all."""
    p = rows.X.shape[1]
    if row_count(rows) < least_rows(1) or p == 1:
        return False
    # The first rows nearly always settle it, which spares sorting them all.
    heads = (np.column_stack([rows.X[:n], rows.y[:n]]) for n in (2 * p, None))
    return row_count(rows) < least_rows(p) or all(_count_distinct(head) <= p for head in heads)


def _count_distinct(X: np.ndarray) -> int:
    return int(row_groups(X).max()) + 1


@dataclass(frozen=True)
class PrincipalComponents:
    """The scores (X − centre) @ loadings. Columns are standardised first, so their units do not matter."""

    centre: Floats
    loadings: Floats

    @classmethod
    def leading(cls, X: np.ndarray, weights: Floats | None) -> PrincipalComponents:
        """Find as many components as the distinct rows can support."""
        shares = np.full(len(X), 1 / len(X)) if weights is None else weights / weights.sum()
        centre = shares @ X
        spread = np.sqrt(shares @ (X - centre) ** 2)
        scale = np.where(spread > _NEGLIGIBLE * np.abs(centre), spread, np.inf)  # a constant column gets no loading
        _, sizes, axes = np.linalg.svd(np.sqrt(shares)[:, None] * (X - centre) / scale, full_matrices=False)
        count = min(_count_distinct(X) // _ROWS_PER_COMPONENT, np.count_nonzero(sizes > _NEGLIGIBLE * sizes[0]))
        return cls(centre, axes[: max(count, 1)].T / scale[:, None])

    def scores(self, X: np.ndarray) -> Floats:
        """Return the components of some rows."""
        return (X - self.centre) @ self.loadings

    def direction(self, beta: Floats) -> Floats:
        """Express a direction of the components in the columns: of length one, the first non-zero entry positive."""
        return unit(self.loadings @ beta)
