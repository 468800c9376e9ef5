"""The engine's building blocks against scipy, quadrature and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.interpolate import BSpline

from pysiqr._engine.losses.quantile import smoothed_check
from pysiqr._numerics.links import Curve, SplineLink
from pysiqr._numerics.spline import SplineBasis
from pysiqr.tests import internals


@pytest.mark.parametrize("count", [2, 3, 7, 40])
def test_the_basis_is_scipys_and_continues_along_its_tangents(count):
    rng = np.random.default_rng(count)
    knots = np.cumsum(rng.lognormal(size=count))
    u = np.append(knots, rng.uniform(knots[0] - 2, knots[-1] + 2, 600))
    splines, inside = BSpline(np.pad(knots, 3, mode="edge"), np.eye(count + 2), 3), u.clip(knots[0], knots[-1])
    slopes = splines(inside, nu=1)
    design = splines(inside) + slopes * (u - inside)[:, None]

    basis, coefficients, factors = SplineBasis(knots), rng.normal(size=count + 2), rng.normal(size=len(u))
    points = basis.at(u)
    assert_allclose(points.design().T, design, atol=1e-11)
    assert_allclose(points.curve(coefficients), [design @ coefficients, slopes @ coefficients], atol=1e-11)
    assert_allclose(points.sums(factors), factors @ design, atol=1e-10)
    assert_allclose(points.curve(basis.greville)[0], u, atol=1e-10)


@pytest.mark.parametrize(
    ("levels", "weights", "centres"), [([0.05], [1.0], [0.0]), ([0.25, 0.5, 0.9], [0.3, 0.0, 0.7], [-0.4, 0.0, 0.6])]
)
def test_the_smoothed_loss_is_the_check_loss_convolved_with_its_kernel(levels, weights, centres):
    levels, weights, centres, width = np.array(levels), np.array(weights), np.array(centres), 0.3
    radius, residuals = 3 * width, np.linspace(-2, 2, 17)

    def kernel(v):
        return 35 / 32 * np.maximum(1 - (v / radius) ** 2, 0) ** 3 / radius

    def convolved(function, r):
        kinks = (r - centres).clip(-radius, radius)
        return integrate.quad(lambda v: weights @ function(r - v - centres) * kernel(v), -radius, radius, points=kinks)

    assert integrate.quad(lambda v: v * v * kernel(v), -radius, radius)[0] == pytest.approx(width**2)
    loss, score, curvature = smoothed_check(residuals, levels, weights, centres, width)
    assert_allclose(loss, [convolved(lambda e: e * (levels - (e < 0)), r)[0] for r in residuals], atol=1e-12)
    assert_allclose(score, [convolved(lambda e: levels - (e < 0), r)[0] for r in residuals], atol=1e-12)
    assert_allclose(curvature, kernel(residuals[:, None] - centres) @ weights, atol=1e-12)


@pytest.mark.parametrize("tau", [None, 0.2])
def test_the_jacobian_and_the_score_against_finite_differences(base, tau):
    model = internals.curved_model(base.X, base.y, np.array([1.0, 2.0, -1.0]), 9, tau)

    def differences(function, step=1e-6):
        return np.array([function(d) - function(-d) for d in step * np.eye(model.jacobian.shape[1])]).T / (2 * step)

    assert_allclose(model.jacobian, differences(model.eta), atol=1e-7)  # rounding over the step is about 1e-9
    for score in model.scores:
        assert_allclose(score, -differences(model.loss), atol=1e-5)


def test_links_on_many_points_are_what_they_are_on_few():
    rng = np.random.default_rng(0)
    knots = np.sort(rng.normal(size=40))
    u = np.concatenate([2 * rng.normal(size=30_000), knots, [np.nan, np.inf, -np.inf]])
    for own in knots, np.round(knots, 1):
        values = np.sin(own)
        np.testing.assert_array_equal(Curve(own, values, values).value(u), np.interp(u, own, values))
    basis, coefficients = SplineBasis(knots), rng.normal(size=42)
    expected = basis.at(u.clip(-4, 1)).curve(coefficients)[0]
    np.testing.assert_allclose(SplineLink(basis, coefficients, (-4.0, 1.0)).value(u), expected, atol=1e-12)
