"""Cross-products of a design, with a column for each row of data. Those of many dummies are taken as sparse."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from pysiqr._numerics.arrays import Floats

# With this many variables, of which at most this share is filled, a sparse product is the quicker.
MANY_VARIABLES, _SPARSE = 150, 0.1
_TRIAL_ROWS = 32  # show cheaply that a design is not sparse


def _as_sparse(design: Floats) -> tuple[Any, Floats] | None:
    """Return a design less each variable's least value, and those values, if that leaves it sparse.

    It does for dummies, however they were standardised.
    """
    trial = design[:, :_TRIAL_ROWS]
    if len(design) <= MANY_VARIABLES or not trial.size or np.mean(trial.min(axis=1, keepdims=True) < trial) > _SPARSE:
        return None
    least = design.min(axis=1)
    raised = design != least[:, None]
    if np.count_nonzero(raised) > _SPARSE * design.size:
        return None
    order = "F" if raised.flags.f_contiguous else "C"
    variables, rows = np.unravel_index(np.flatnonzero(raised.ravel(order)), design.shape, order)  # type: ignore[call-overload]
    return scipy.sparse.csr_array((design[variables, rows] - least[variables], (variables, rows)), design.shape), least


def gram(design: Floats, factors: Floats | float = 1.0) -> Floats:
    """Return Σfᵢ²dᵢdᵢᵀ over the columns of `design`."""
    if (found := _as_sparse(design)) is not None:
        (sparse, least), weights = found, np.broadcast_to(factors, design.shape[1]) ** 2
        shift = np.outer(least, sparse @ weights + least * weights.sum() / 2)
        return (sparse.multiply(weights).tocsr() @ sparse.T).toarray() + shift + shift.T
    if isinstance(factors, float):
        return factors**2 * (design @ design.T)
    scaled = design * factors
    return scaled @ scaled.T


def quadratic_forms(design: Floats, matrix: Floats) -> Floats:
    """Return dᵢᵀMdᵢ for each column of `design`, and a symmetric M."""
    if (found := _as_sparse(design)) is None:
        return np.einsum("ij,ij->j", matrix @ design, design)
    rows, least = found[0].T.tocsr(), found[1]
    return rows.multiply(rows @ matrix).sum(axis=1) + rows @ (2 * matrix @ least) + least @ matrix @ least
