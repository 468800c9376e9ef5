"""The recipe for a new loss in docs/contributing.md, followed step by step for expectiles."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pysiqr
from pysiqr._api.fitting import Method, fit_losses, run
from pysiqr._engine.losses import Loss
from pysiqr._inputs.spec import Spec
from pysiqr._results.fit import SingleIndexFit
from pysiqr.exceptions import ModelFileError
from pysiqr.tests.support import TRUE, degrees, panel


# Step 1: the loss.
@dataclass(frozen=True)
class Expectile(Loss):
    share: float

    def tilt(self, residuals):
        return np.where(residuals < 0, 1 - self.share, self.share)

    def evaluate(self, residuals, batch):
        tilt = self.tilt(residuals)
        return tilt * residuals**2 / 2, tilt * residuals, tilt


# Step 2: the function.
def expectile(y, X, level, *, h=None, se_method="sandwich", sample_weight=None, cluster=None):
    spec = Spec(
        function=expectile,
        loss=Expectile(level),
        y=y,
        X=X,
        h=h,
        se_method=se_method,
        sample_weight=sample_weight,
        cluster=cluster,
        n_boot=40,
        seed=1,
    )
    return SingleIndexFit(run(spec, {"profile": Method(fit_losses)})[0])


def linear_expectile(A, y, level):
    """Return the coefficients by reweighted least squares, and their plain sandwich covariance."""
    tilt = np.ones(len(y))
    for _ in range(50):
        bread = np.linalg.inv(A.T * tilt @ A)
        coefficients = bread @ (A.T * tilt @ y)
        residuals = y - A @ coefficients
        tilt = np.where(residuals < 0, 1 - level, level)
    return coefficients, bread @ (A.T * (tilt * residuals) ** 2 @ A) @ bread


def draw(link, n=2000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 3))
    return link(X @ TRUE) + 0.5 * rng.normal(size=n), X


@pytest.mark.parametrize("level", [0.1, 0.9])
def test_a_straight_link_gives_linear_expectile_regression(level):
    y, X = draw(lambda u: 50 + 3 * u)
    coefficients, cov = linear_expectile(np.column_stack([np.ones(len(y)), X]), y, level)
    fit, points = expectile(y, X, level, h=1e3), np.column_stack([np.ones(3), np.eye(3)])
    found, se = fit.predict(np.eye(3), interval="confidence"), np.sqrt((points @ cov @ points.T).diagonal())
    # The iteration stops within a tenth of a standard error, and the sandwich adds HC3's correction.
    assert np.abs((found.fit - points @ coefficients) / se).max() < 0.1
    assert_allclose(found.se, se, rtol=0.03)
    residuals = y - coefficients[0] - X @ coefficients[1:]
    assert fit.linear_loss == pytest.approx(np.mean(np.abs(level - (residuals < 0)) * residuals**2), rel=1e-3)
    assert fit.loss == pytest.approx(fit.linear_loss, rel=1e-3)


def test_the_search_finds_a_symmetric_link_and_its_expectile():
    y, X = draw(np.square)
    fit, inner = expectile(y, X, 0.9), np.abs(X @ TRUE) < 2
    truth = (X @ TRUE) ** 2 + 0.5 * stats.expectile(stats.norm.ppf(np.arange(0.5, 10_000) / 10_000), 0.9)
    assert degrees(fit.beta, TRUE) < 2
    assert np.abs(fit.yhat - truth)[inner].mean() < 0.05  # the mean lies 0.43 below
    assert_allclose(expectile(y, X, 0.9, se_method="bootstrap").se, fit.se, rtol=0.35)


def test_terms_weights_and_clusters_come_with_it(tmp_path):
    formula, options = "y ~ index(a + b) + s(t) + d", {"sample_weight": "w", "cluster": "unit"}
    fit, mean = expectile(formula, panel(), 0.5, **options), pysiqr.idc_ls(formula, panel(), **options)
    assert_allclose(fit.effects()[["estimate", "se"]], mean.effects()[["estimate", "se"]], rtol=0.01, atol=1e-3)
    assert "Expectile(share=0.5)" in str(fit.summary())
    assert len(fit.plot().figure.axes) == 2
    with pytest.raises(ModelFileError, match="not saved"):  # until the format knows it
        fit.save(tmp_path / "fit.json")
