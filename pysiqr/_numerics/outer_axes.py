"""The directions in which a weighted sum of squares is least and greatest."""

import numpy as np

from pysiqr._numerics.arrays import Floats

_MANY_VARIABLES, _STEPS = 150, 12


def outer_axes(Z: Floats, factors: Floats) -> Floats:
    """Return, as two rows, the first and the last eigenvector of Σfᵢzᵢzᵢᵀ over the columns of Z.

    Of many variables, a few steps of Lanczos's method find those whose eigenvalues stand out, without that matrix.
    """
    if len(Z) <= _MANY_VARIABLES:
        return np.linalg.eigh((Z * factors) @ Z.T)[1].T[[0, -1]]
    basis, images = np.zeros((2, _STEPS, len(Z)))
    vector = Z @ (factors * np.abs(factors))  # any start will do that turns with the variables
    for k in range(_STEPS):
        for _ in range(2):  # twice keeps the basis orthogonal
            vector = vector - basis @ vector @ basis
        basis[k] = vector / (np.linalg.norm(vector) or 1.0)
        images[k] = vector = Z @ (factors * (basis[k] @ Z))
    return np.linalg.eigh(basis @ images.T)[1].T[[0, -1]] @ basis
