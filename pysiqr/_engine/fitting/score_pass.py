"""A pass over very many rows, which sums the loss and its gradient straight from the unstandardised X."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from pysiqr._engine.batch import Batch, Scaling
from pysiqr._engine.fitting.data import total_of_block
from pysiqr._engine.fitting.spread import Spread, with_spread
from pysiqr._engine.fitting.sums import Sums, sum_batch
from pysiqr._engine.losses import Loss
from pysiqr._engine.model import Model
from pysiqr._engine.rows import Rows
from pysiqr._numerics.arrays import Floats, Ints, thin
from pysiqr._numerics.index_spline import IndexSpline, column_sums
from pysiqr._numerics.matrices import is_compact, project
from pysiqr._numerics.work import checkpoint

_TAIL = 0.02  # the share of rows at each end of an index whose Hessian the draw cannot supply
_CELLS = 500_000  # so much of X stays in the cache between its two readings, and long calls let other threads run


def inner_cells(model: Model, batch: Batch) -> list[Ints]:
    """Return for each term the first and the last cell between its knots that is not in a tail of the index."""
    shares = [_TAIL, 1 - _TAIL]
    return [t.basis.at(np.quantile(thin(t.beta @ batch.columns), shares)).cells for t in model.curves]


def sum_scores(
    model: Model, loss: Loss, scaling: Scaling, spread: Spread | None, inner: list[Ints] | None, block: Rows
) -> Sums:
    """Return `sum_batch` without the Hessian, for a block in its own units, which may be empty.

    Given the `inner_cells`, the Hessian is summed over the few rows outside them. A compact block, or a term that is
    not a plain spline, needs `sum_batch` itself, and then all rows count as outside.
    """
    if is_compact(block.X) or not all(term.is_plain for term in model.curves):
        return total_of_block(partial(sum_batch, model, loss, with_hessian=inner is not None), scaling, spread, block)
    splines = [
        IndexSpline(term.basis, term.coefficients, term.beta[0], term.beta[1:] / scaling.scale, scaling.centre)
        for term in model.curves
    ]
    has_linear, linear = model.linear.df > 1, model.linear.on_all(len(scaling.scale) + 1)
    outer = np.zeros(len(block), dtype=bool)

    def sum_part(part: slice) -> Sums:
        checkpoint()
        rows = block.take(part)
        batch = scaling.batch(rows, with_columns=False)
        if spread is not None:
            batch = replace(batch, spread=spread.along(_combination(spread.beta, scaling, rows.X)))
        residuals = batch.y - (_combination(linear, scaling, rows.X) if has_linear else linear[0])
        points = [spline.subtract_from(residuals, rows.X) for spline in splines]
        values, score, curvature = loss.evaluate(batch.standardise(residuals), batch)
        factors = batch.standardise(batch.weigh(score))
        parts = [_column_sums(factors, scaling, rows.X)[model.linear.columns] if has_linear else [factors.sum()]]
        for term, (at, slopes, _) in zip(model.curves, points, strict=True):
            parts.append(at.sums(factors))
            if term.tangent.shape[1]:
                parts.append(_column_sums(slopes * factors, scaling, rows.X)[term.columns])
        for (at, _, _), (first, last) in zip(points, inner, strict=True) if inner else ():
            outer[part] |= (at.cells < first) | (at.cells > last)
        ends = [extent for _, _, extent in points]
        return Sums.of_rows(loss, batch, values, score, curvature, np.concatenate(parts), None, ends)

    size = _CELLS // block.X.shape[1] + 1
    sums = reduce(add, (sum_part(slice(start, start + size)) for start in range(0, len(block) or 1, size)))
    if inner is not None:
        tails = with_spread(scaling.batch(block.take(np.flatnonzero(outer))), spread)
        sums = replace(sums, hessian=sum_batch(model, loss, tails).hessian)
    return replace(sums, score=model.sum_in_parameters(sums.score))


def _combination(coefficients: Floats, scaling: Scaling, X: Floats) -> Floats:
    """Return ``coefficients @ scaling.columns(X)``."""
    return coefficients[0] + project(X, coefficients[1:] / scaling.scale, scaling.centre)


def _column_sums(factors: Floats, scaling: Scaling, X: Floats) -> Floats:
    """Return ``scaling.columns(X) @ factors``."""
    total = factors.sum()
    return np.append(total, (column_sums(factors, X) - total * scaling.centre) / scaling.scale)
