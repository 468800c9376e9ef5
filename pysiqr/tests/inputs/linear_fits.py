"""A linear fit shows how a formula codes its rows: `X` those that it was fitted to, and `predict` any others."""

import numpy as np
from numpy.testing import assert_allclose

import pysiqr
from pysiqr.tests.support import quietly


def fit_line(y, data, **options):
    return quietly(pysiqr.rq, y, data, **{"se_method": None} | options)


def assert_coded_as(fit, new, X):
    """Require that the design matrix of new rows is X. Rows of X with NaN must predict NaN."""
    intercept, *slopes = fit.coefficients
    assert np.all(slopes)  # a wrong column would not show behind a zero
    X = np.asarray(X, dtype=float)
    rounding = 1e-13 * (abs(intercept) + np.nanmax(np.abs(X) @ np.abs(slopes)))
    assert_allclose(quietly(fit.predict, new), intercept + X @ slopes, rtol=0, atol=rounding)
