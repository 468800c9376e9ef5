"""The loss of a sum of splines, its gradient and its Hessian, in one compiled pass over the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pysiqr._numerics.arrays import Floats, Ints
from pysiqr._numerics.jit import vector_kernel
from pysiqr._numerics.loops import TILE, add_products, in_blocks
from pysiqr._numerics.smoothed_check import add_level
from pysiqr._numerics.spline import ORDER, fill_splines, locate, spline_at, sum_splines


class LossForm(NamedTuple):
    """Half a square; or with any `levels`, which are rows of τ, weight and centre, a smoothed check loss.

    The curvature is `share` of the true one, plus `floor`.
    """

    levels: Floats = np.empty((0, 3))
    radius: float = 0.0
    share: float = 0.0
    floor: float = 1.0


class RowsForm(NamedTuple):
    """Standardised columns, and for each row y, the weight, the weight of its variance, and one over its spread."""

    columns: Floats
    y: Floats
    weights: Floats
    variance_weights: Floats
    precisions: Floats


class ModelForm(NamedTuple):
    """η as a function of one vector of coefficients, of B-splines and of columns.

    Attributes
    ----------
    places : ndarray of shape (terms, 4)
        Where each term's B-splines start and stop among the coefficients, and then its columns. The first term is
        linear, and has no B-splines. The columns of a held index come last, and are not part of the design.
    sources, knots, pieces
        Beside the coefficients: each column's place in `RowsForm.columns`, and each `SplineBasis`.
    to_design : ndarray
        How each parameter moves the coefficients of the design, padded with zeros for `add_products`.
    """

    places: Ints
    sources: Ints
    knots: Floats
    pieces: Floats
    to_design: Floats
    design_size: int


class Room(NamedTuple):
    """What a pass writes on, for one tile of rows at a time."""

    cells: Ints
    curves: Floats
    rows: Floats
    cubics: Floats
    design: Floats
    gradient: Floats
    gram: Floats
    half: Floats

    @classmethod
    def of(cls, model: ModelForm) -> Room:
        """Make room for a model."""
        terms, size = len(model.places), in_blocks(model.design_size)
        return cls(
            np.empty((terms, TILE), dtype=np.int64),
            np.ones((terms, 3, TILE)),
            np.empty((6, TILE)),
            np.empty((size, ORDER)),
            np.zeros((size, TILE)),
            np.empty(size),
            np.empty((size, size)),
            np.empty(model.to_design.shape),
        )


@vector_kernel
def clear(values: Floats) -> None:
    """Write zeros, in a tenth of the compile time of a slice."""
    for k in range(values.size):
        values.flat[k] = 0.0


@vector_kernel
def sum_rows(
    rows: RowsForm,
    loss: LossForm,
    model: ModelForm,
    coefficients: Floats,
    room: Room,
    with_hessian: bool | np.bool_,
    totals: Floats,
    score: Floats,
    hessian: Floats,
) -> None:
    """Write the `score` and perhaps the `hessian` in the parameters.

    The `totals` are the loss, the score's variance, the curvature, and each index's least and greatest value.
    """
    columns, y, weights, variance_weights, precisions = rows
    places, sources, knots, pieces, to_design, design_size = model
    cells, curves, work, cubics, design, gradient, gram, half = room
    residuals, factors, roots = work[3], work[4], work[5]
    value = variance = curvature = 0.0
    clear(gradient)
    clear(gram)
    for start in range(0, len(y), TILE):
        width = min(TILE, len(y) - start)
        for t in range(width):
            residuals[t] = y[np.uint64(start + t)]
        for k in range(len(places)):
            first, stop, curve = places[k, 0], places[k, 1], curves[k]
            u = curve[0, :width]
            clear(u)
            for r in range(places[k, 2], places[k, 3]):
                column, multiple = columns[sources[r], start:], coefficients[r]
                for t in range(width):
                    u[t] += multiple * column[t]
            if k:
                low, high = (totals[2 * k + 1], totals[2 * k + 2]) if start else (np.inf, -np.inf)
                for t in range(width):
                    low, high = u[t] if u[t] < low else low, u[t] if u[t] > high else high
                totals[2 * k + 1], totals[2 * k + 2] = low, high
                locate(u, knots[first : stop - 2], cells[k], curve[2])
                spline_at(pieces[first : stop - 1], coefficients[first:], cells[k, :width], curve[2], cubics, curve)
            for t in range(width):
                residuals[t] -= u[t]

        precision, weight, variance_weight = precisions[start:], weights[start:], variance_weights[start:]
        is_square = 0.0 if len(loss.levels) else 1.0
        for t in range(width):
            residuals[t] *= precision[t]
            work[1, t] = is_square * residuals[t]
            work[0, t], work[2, t] = work[1, t] * residuals[t] / 2, 0.0
        for j in range(len(loss.levels)):
            add_level(residuals[:width], loss.levels[j, 0], loss.levels[j, 1], loss.levels[j, 2], loss.radius, work)
        for t in range(width):
            own = weight[t] * (loss.share * work[2, t] + loss.floor)
            value += weight[t] * work[0, t]
            variance += variance_weight[t] * work[1, t] * work[1, t]
            curvature += own
            factors[t], roots[t] = weight[t] * work[1, t] * precision[t], np.sqrt(own) * precision[t]

        for k in range(len(places)):
            first, stop, slopes = places[k, 0], places[k, 1], curves[k, 1]
            if k:
                own_pieces, own_cells, offsets = pieces[first : stop - 1], cells[k, :width], curves[k, 2]
                clear(cubics[: stop - first])
                sum_splines(own_pieces, own_cells, offsets, factors, cubics, gradient[first:])
                if with_hessian:
                    clear(design[first:stop])
                    fill_splines(own_pieces, own_cells, offsets, roots, design[first:])
            for r in range(places[k, 2], min(places[k, 3], design_size)):
                column, total = columns[sources[r], start:], 0.0
                for t in range(width):
                    total += column[t] * slopes[t] * factors[t]
                gradient[r] += total
                for t in range(width if with_hessian else 0):
                    design[r, t] = column[t] * slopes[t] * roots[t]
        if with_hessian:
            add_products(design, design, width, np.True_, gram)

    totals[0], totals[1], totals[2] = value, variance, curvature
    for a in range(len(score)):
        total = 0.0
        for r in range(design_size):
            total += to_design[a, r] * gradient[r]
        score[a] = total
    if with_hessian:
        for r in range(design_size):
            for s in range(r):
                gram[s, r] = gram[r, s]
        clear(half)
        clear(hessian)
        add_products(to_design, gram, design_size, np.False_, half)
        add_products(half, to_design, design_size, np.False_, hessian)
