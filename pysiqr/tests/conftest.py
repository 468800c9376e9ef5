import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import settings

from pysiqr._engine.fitting import data
from pysiqr.tests.support import ESTIMATORS, Recipe

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def small_draw(monkeypatch):
    """Make the engine pass over the blocks of data that it would otherwise fetch whole."""
    monkeypatch.setattr(data, "SAMPLE_ROWS", 2000)
    monkeypatch.setattr(data, "_DRAW_ROWS", 5000)


@pytest.fixture
def base():
    rng = np.random.default_rng(0)
    X, e = rng.normal(size=(100, 3)), rng.normal(size=100)
    u = X @ np.array([1, 2, 2]) / 3
    return Recipe(rng, X, e, u, u + np.sin(u) + 0.2 * e)


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return ESTIMATORS[request.param]
