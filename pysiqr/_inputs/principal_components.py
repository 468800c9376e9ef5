"""Leading principal components, which stand in for columns that outnumber the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysiqr._engine.rows import Rows
from pysiqr._inputs.regressor_rows import row_count
from pysiqr._inputs.soundness import least_rows
from pysiqr._numerics.arrays import Floats, unit

_ROWS_A_COMPONENT = 5  # distinct rows; with fewer, a link could pass through them all
_NEGLIGIBLE = 1e-8  # a spread below this share of the largest one, or of the mean, is only rounding error


def too_few_rows(rows: Rows) -> bool:
    """Tell whether the rows could determine a fit of fewer columns, but not of them all."""
    p = rows.X.shape[1]
    if row_count(rows) < least_rows(1) or p == 1:
        return False
    # The first rows nearly always settle it, which spares sorting them all.
    heads = (np.column_stack([rows.X[:n], rows.y[:n]]) for n in (2 * p, None))
    return row_count(rows) < least_rows(p) or all(_distinct(own) <= p for own in heads)


def _distinct(X: np.ndarray) -> int:
    return len(np.unique(X, axis=0))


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
        count = min(_distinct(X) // _ROWS_A_COMPONENT, np.count_nonzero(sizes > _NEGLIGIBLE * sizes[0]))
        return cls(centre, axes[: max(count, 1)].T / scale[:, None])

    def scores(self, X: np.ndarray) -> Floats:
        """Return the components of some rows."""
        return (X - self.centre) @ self.loadings

    def direction(self, beta: Floats) -> Floats:
        """Express a direction of the components in the columns: of length one, the first non-zero entry positive."""
        return unit(self.loadings @ beta)
