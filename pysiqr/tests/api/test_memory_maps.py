"""The profile fits read a memory map in blocks, and give the numbers of the same rows in memory."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pysiqr
from pysiqr._inputs import blocks
from pysiqr.datasets import simulate
from pysiqr.exceptions import NotAvailableError

N, LEVELS = 100_000, [0.25, 0.5, 0.75]
PROFILE = {"method": "profile", "se_method": "sandwich"}
FITS = {
    "siqr": lambda y, X: pysiqr.siqr(y, X, LEVELS, **PROFILE),
    "niwcqr": lambda y, X: pysiqr.niwcqr(y, X, **PROFILE),
    "idc_ls": pysiqr.idc_ls,
}


@pytest.fixture(autouse=True)
def _small_pieces(small_draw, monkeypatch):
    """Shrink the blocks and samples, so that N rows count as many."""
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 5000)
    monkeypatch.setattr(blocks, "_SAMPLE_ROWS", 1000)


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """Return y and X as columns of one file, so that neither is contiguous."""
    sample, path = simulate("monotone", N, p=30), tmp_path_factory.mktemp("map") / "rows.npy"
    np.save(path, np.column_stack([sample.y, sample.X]))
    rows = np.load(path, mmap_mode="r")
    return rows[:, 0], rows[:, 1:]


@pytest.mark.parametrize("name", FITS)
def test_X_is_not_copied(mapped, name, tmp_path):
    y, X = mapped
    expected = FITS[name](np.array(y), np.array(X))
    expected.summary(), expected.save(tmp_path / "fit.json")  # loading modules and kernels takes memory too
    tracemalloc.start()
    try:
        fit = FITS[name](y, X)
        fit.effects(), fit.marginal_effects(), fit.summary(), fit.save(tmp_path / "fit.json")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes
    assert_array_equal([fit.beta, fit.se], [expected.beta, expected.se])
    assert_array_equal(fit.yhat, expected.yhat)
    assert_array_equal(pysiqr.load(tmp_path / "fit.json").predict(X[:5]), expected.predict(X[:5]))


def test_many_levels_take_no_more_passes_than_the_slowest_alone(mapped, monkeypatch):
    passes, total, levels = [], blocks.ArrayBlocks.total, np.linspace(0.1, 0.9, 33)
    monkeypatch.setattr(blocks.ArrayBlocks, "total", lambda *given: passes.append(1) or total(*given))

    def count_passes(tau):
        passes.clear()
        pysiqr.siqr(mapped[0], mapped[1][:, :3], tau, method="profile", se_method=None)
        return len(passes)

    assert count_passes(levels) == max(map(count_passes, levels))


@pytest.mark.parametrize(
    "options", [{"cluster": np.arange(N) // 10, "sample_weight": 1 + np.arange(N) % 3}, {"lags": 3, "n_jobs": 2}]
)
def test_dependent_rows_match_memory(mapped, options):
    y, X = mapped[0], mapped[1][:, :4]
    fits, expected = (pysiqr.siqr(y, rows, [0.25, 0.5], **PROFILE, **options) for rows in (X, np.array(X)))
    assert_allclose([fits.beta, fits.se], [expected.beta, expected.se], rtol=1e-12)


def test_only_a_large_map_is_not_kept(mapped):
    y, X = mapped[0], mapped[1][:, :4]
    with pytest.raises(NotAvailableError, match="memory map"):
        FITS["siqr"](y, X).anova()
    small = FITS["siqr"](y[:1000], X[:1000])
    assert small.anova().df == 6
    assert_array_equal(small[0.5].X, X[:1000])
