"""Tables label a level as it is written, even if arithmetic produced it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pysiqr
from pysiqr.tests.support import quietly

COMPUTED = np.arange(0.1, 1, 0.1)  # holds 0.30000000000000004 and 0.7000000000000001
WRITTEN = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


@pytest.fixture
def fits(base):
    X = pd.DataFrame(base.X, columns=["a", "b", "c"])
    return quietly(pysiqr.lqr_index, base.y, X, COMPUTED, se_method="sandwich", share_direction=False)


def test_a_column_for_each_level(fits, base):
    for table in (fits.yhat, fits.predict(base.X), fits.predict().head()):
        assert list(table) == WRITTEN
        assert all(tau in table for tau in WRITTEN)
        assert_array_equal(np.column_stack([table[tau] for tau in WRITTEN]), table)
        assert_array_equal(table[WRITTEN], table)


def test_a_row_for_each_level(fits):
    for tau in WRITTEN:
        fit = fits[tau]
        assert_array_equal(fits.beta.loc[tau], fit.beta)
        assert_array_equal(fits.se.loc[tau], fit.se)
        assert_array_equal(fits.marginal_effects().loc[tau], fit.marginal_effects())
        assert_array_equal(fits.conf_int().loc[tau], fit.conf_int())
        assert fits.to_frame().loc[(tau, "b"), "beta"] == fit.beta["b"]


def test_labels_stay_plain_when_a_table_is_reshaped_or_stored(fits):
    assert fits.tau == list(fits) == WRITTEN
    assert [fits[tau] for tau in COMPUTED] == list(fits.values())
    assert fits.to_frame().reset_index().tau.unique().tolist() == WRITTEN
    assert_array_equal(pickle.loads(pickle.dumps(fits.yhat))[0.3], fits.yhat[0.3])


def test_other_levels_are_neither_rounded_nor_found(fits, base):
    assert list(pysiqr.lqr_index(base.y, base.X, [1 / 3, 0.5]).yhat) == [1 / 3, 0.5]
    with pytest.raises(KeyError):
        fits.yhat[0.3001]
