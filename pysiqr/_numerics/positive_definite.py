"""Symmetric positive definite systems. For small ones, calling LAPACK directly saves most of the time."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from pysiqr._numerics.arrays import Floats, middle

Solver = Callable[[Floats], Floats]

RIDGE = 1e-12  # relative; it only keeps a singular system solvable
LEAST_DIAGONAL = 1e-300
# Larger systems go to NumPy, whose LAPACK frees the GIL and shares its threads with the matrix products.
_SMALL, _SMALL_FOR_AXES = 200, 32
_WELL_CONDITIONED = 1e-8  # a least eigenvalue that keeps half the digits


def solver(matrix: Floats, ridge: float = RIDGE, penalty: Floats | float = 0.0) -> Solver:
    """Factor a positive semi-definite matrix, plus any diagonal `penalty`, to solve with it often.

    Its rows may differ greatly in size.
    """
    if (blocks := _eliminated(matrix, ridge, penalty)) is not None:
        return partial(_solve_by_blocks, *blocks[:2], solver(blocks[2], ridge))
    size, ridged = len(matrix), matrix.copy()
    diagonal = ridged.reshape(-1)[:: size + 1]
    diagonal[:] = np.maximum(diagonal + penalty, LEAST_DIAGONAL) * (1 + ridge)
    if (root := _upper_root(ridged)) is not None:
        return lambda right: scipy.linalg.lapack.dpotrs(root, right)[0] if right.size else right
    scale = diagonal**-0.5  # unlike Cholesky's method, pivoting depends on the rows' sizes
    scaled = ridged * scale * scale[:, None]
    return lambda right: (np.linalg.solve(scaled, (right.T * scale).T).T * scale).T


def _eliminated(matrix: Floats, ridge: float, penalty: Floats | float = 0.0) -> tuple[Floats, Floats, Floats] | None:
    """Eliminate any large diagonal block, such as that of a factor's levels.

    Return d, T and the Schur complement S, such that the matrix's inverse is diag(d) + TᵀS⁻¹T.
    """
    if len(matrix) <= _SMALL:
        return None
    diagonal, is_filled = matrix.diagonal() + penalty, matrix != 0
    counts = is_filled.view(np.uint8).sum(axis=0, dtype=np.uint16)
    is_sparse = counts < min(len(matrix) / 2, 2 * middle(counts))
    in_block = is_sparse & (counts - is_filled[~is_sparse].sum(axis=0, dtype=np.int32) <= 1)
    if in_block.sum() <= _SMALL / 2:
        return None
    others, reciprocals = np.flatnonzero(~in_block), in_block / np.maximum(diagonal, LEAST_DIAGONAL) / (1 + ridge)
    rows, on_diagonal = matrix[others], (np.arange(len(others)), others)
    rows[on_diagonal] = diagonal[others] * (1 + ridge)
    elimination = -rows * reciprocals
    elimination[on_diagonal] = 1.0
    return reciprocals, elimination, elimination @ rows.T


def _solve_by_blocks(reciprocals: Floats, elimination: Floats, divide: Solver, right: Floats) -> Floats:
    solution = np.matmul(elimination.T, divide(elimination @ right), out=np.empty_like(right, np.float64))
    solution += (right.T * reciprocals).T  # quick, since both have the layout of `right`
    return solution


def solve(matrix: Floats, right: Floats, ridge: float = RIDGE) -> Floats:
    """Apply `solver` once."""
    return solver(matrix, ridge)(right)


def symmetric_axes(matrix: Floats) -> tuple[Floats, Floats]:
    """Return ``np.linalg.eigh(matrix)``."""
    if 0 < len(matrix) <= _SMALL_FOR_AXES:
        values, axes, failed = scipy.linalg.lapack.dsyev(matrix, lower=True)
        if not failed:
            return values, axes
    values, axes = np.linalg.eigh(matrix)
    return values, axes


def is_positive_definite(matrix: Floats) -> bool:
    """Tell whether a symmetric matrix has a Cholesky root."""
    if (blocks := _eliminated(matrix, 0.0)) is not None:
        return bool(matrix.diagonal().min() > 0) and is_positive_definite(blocks[2])
    return _upper_root(matrix) is not None


def _upper_root(matrix: Floats) -> Floats | None:
    if 0 < len(matrix) <= _SMALL:
        root, failed = scipy.linalg.lapack.dpotrf(matrix)
        return None if failed else root
    try:
        return np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        return None


def inverse_root(gram: Floats, least: float = _WELL_CONDITIONED) -> Floats | None:
    """Return a triangular W with WᵀGW = I; None if G, at unit diagonal, may have an eigenvalue under `least`."""
    root, failed = scipy.linalg.lapack.dpotrf(gram)
    if failed:
        return None
    inverse = scipy.linalg.lapack.dtrtri(root, overwrite_c=True)[0]
    # This sum is the trace of the inverse at unit diagonal, and so at least its greatest eigenvalue.
    return inverse if gram.diagonal() @ (inverse * inverse).sum(axis=1) < 1 / least else None
