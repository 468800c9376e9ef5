"""The profile method's links at fixed directions, knots and penalties, against mgcv and our R version."""

import numpy as np
import pytest

from parity_tests.rsession import PLAIN, assign, r
from pysiqr.datasets import simulate
from pysiqr.tests.internals import additive_fit, link_at_fixed_direction

CASES = [("sine_bump", 200, 10), ("oscillating", 500, 24), ("setting3", 400, 14), ("exponential", 3000, 18)]


def link_in_both(design, n, size, tau=None):
    """Fit the link here, and give R the same problem."""
    sample = simulate(design, n, seed=n)
    link = link_at_fixed_direction(sample.X, sample.y, sample.beta, size, tau)
    assign(u=link.u, y=sample.y, knots=link.knots, smoothing=link.smoothing, tau=tau, width=link.width)
    return link


@pytest.mark.parametrize(("design", "n", "size"), CASES)
def test_least_squares_link(ledger, design, n, size):
    link = link_in_both(design, n, size)
    theirs = r("mgcv_link(u, y, knots, smoothing)")
    ledger.compare("profile: least squares link", "mgcv", link.fitted, theirs["fitted"], 1e-8)
    ledger.compare("profile: its degrees of freedom", "mgcv", link.df, theirs["df"][0], 1e-8)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(("design", "n", "size"), CASES)
def test_smoothed_quantile_link(ledger, design, n, size, tau):
    link = link_in_both(design, n, size, tau)
    theirs = r("smoothed_quantile_link(u, y, knots, smoothing, tau, width)")
    # The engine stops once the objective no longer falls, which places a minimum to about the root of rounding error.
    ledger.compare("profile: smoothed quantile link", PLAIN, link.fitted, theirs, 1e-5)


@pytest.mark.parametrize(("n", "smooths", "weighted"), [(200, 1, False), (500, 3, False), (2000, 2, True)])
def test_smooth_and_linear_terms(ledger, n, smooths, weighted):
    rng = np.random.default_rng(n)
    # Skewed, but without a wide gap: across one a term bends only at corners, which R's spline does not.
    X = np.column_stack([rng.normal(size=n), 8 * rng.beta(1.5, 2, size=n), rng.integers(12, size=n)])[:, :smooths]
    Z = np.column_stack([X[:, 0] ** 2 + rng.normal(size=n), rng.integers(4, size=n)[:, None] == [1, 2, 3]])
    y = np.sin(X).sum(axis=1) + Z @ [0.5, 1, -1, 2] + 0.4 * rng.normal(size=n)
    weights = rng.uniform(0.2, 3, n) if weighted else np.ones(n)
    weights /= weights.mean()  # λ is for weights of mean one
    ours = additive_fit(X, Z, y, weights if weighted else None)
    knots = {f"s{k}": own for k, own in enumerate(ours.knots)}
    assign(y=y, U=ours.U, Z=Z, knots=knots, smoothing=ours.smoothing, w=weights)
    theirs = r("mgcv_additive(y, U, Z, knots, smoothing, w)")
    ledger.compare("profile: smooth and linear terms", "mgcv", ours.fitted, theirs["fitted"], 1e-8)
    ledger.compare("profile: their linear coefficients", "mgcv", ours.linear, theirs["linear"], 1e-8)
    ledger.compare("profile: their degrees of freedom", "mgcv", ours.df, theirs["df"], 1e-8)
