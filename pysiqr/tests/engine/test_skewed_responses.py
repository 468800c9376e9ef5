"""The smoothing of the check loss must not bias a quantile where the response has a peak, a bound or ties."""

import numpy as np
import pandas as pd
import pytest

import pysiqr
from pysiqr.tests import saturated_models
from pysiqr.tests.real_models import load
from pysiqr.tests.saturated_models import LEVELS, MODELS, MOST_ERRORS, classical, errors_away
from pysiqr.tests.support import quietly


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_saturated_models_give_the_cells_quantiles_and_means(model):
    for tau in (*LEVELS, None):
        assert saturated_models.prediction_distance(model, model.fit(tau), tau) < MOST_ERRORS


def _unequal_cells(n):
    """Return cells whose scales differ ten thousand times, one of them with its median on zero."""
    rng = np.random.default_rng(0)
    g = rng.integers(4, size=n)
    y = np.array([0.01, 1, 100, 1])[g] * rng.lognormal(size=n) * ((g < 3) | (rng.random(n) < 0.3))
    return pd.DataFrame({"y": y, "g": pd.Categorical(g)})


@pytest.mark.parametrize("n", [400, 300_000])
@pytest.mark.parametrize("tau", [0.5, 0.9, None])
def test_cells_of_very_different_scales(n, tau):
    data = _unequal_cells(n)
    fit = quietly(pysiqr.idc_ls, "y ~ g", data) if tau is None else quietly(pysiqr.siqr, "y ~ g", data, tau=tau)
    for _, cell in data.groupby("g", observed=True):
        low, high, se = classical(cell.y.to_numpy(), tau)
        assert errors_away(np.asarray(fit.predict(cell[:1]))[0], low, high, se + 1e-9) < MOST_ERRORS


def test_weighted_cells_are_repeated_rows():
    data = _unequal_cells(300)
    counts = np.random.default_rng(1).integers(1, 5, len(data))
    fit = quietly(pysiqr.siqr, "y ~ g", data, tau=0.8, sample_weight=counts)
    repeated = data.loc[data.index.repeat(counts)].groupby("g", observed=True).y
    expected = repeated.apply(np.quantile, 0.8, method="averaged_inverted_cdf").to_numpy()[data.g]
    np.testing.assert_allclose(fit.predict(data), expected, rtol=1e-7)


@pytest.mark.parametrize("tau", [0.25, 0.3, 0.5])
def test_a_peak_does_not_bias_a_model_that_is_not_saturated(tau):
    data = load("wooldridge", "k401ksubs")
    data = data.assign(null=np.random.default_rng(0).normal(size=len(data)))
    fit = quietly(pysiqr.siqr, "nettfa ~ e401k + null", data, tau=tau)
    for _, cell in data.groupby("e401k"):
        assert errors_away(np.median(fit.predict(cell)), *classical(cell.nettfa.to_numpy(), tau)) < 1
