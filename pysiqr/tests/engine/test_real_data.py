"""The quick part of the study of real data; ``nox -s bench -- real_models`` runs all of it."""

import math
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gmean

from pysiqr.tests import real_scores
from pysiqr.tests.linear_fits import quantile_slopes
from pysiqr.tests.real_models import MODELS, design_matrix, model_frame
from pysiqr.tests.real_scores import CHANGES, LOSSES
from pysiqr.tests.support import lp_quantile, total_check_loss

QUICK = ["elecdaily", "wage1", "birthwt", "Carseats", "Salaries", "penguins", "airquality"]
MAX_LEVEL_ERROR = 3  # standard errors, which allows for looking at twenty fits


def change_everything(frame):
    return reduce(lambda changed, change: change(changed), CHANGES.values(), frame)


def at_most(share, scores):
    """Return the number of fits that a share allows, rounded up because the fits are few."""
    return math.ceil(share * len(scores))


def test_profile_fits_of_real_models():
    # One test, so that parallel workers do not each repeat the fits.
    scores = {
        (model, loss): real_scores.score(MODELS[model], LOSSES[loss], changes={"all": change_everything})[1]
        for model in QUICK
        for loss in LOSSES
    }

    def those(condition):
        return {key: score for key, score in scores.items() if condition(score)}

    assert those(lambda s: not s.in_sample <= real_scores.MAX_IN_SAMPLE_RATIO) == {}
    assert those(lambda s: s.level_error is not None and abs(s.level_error) > MAX_LEVEL_ERROR) == {}
    assert gmean([score.held_out for score in scores.values()]) <= real_scores.MAX_MEAN_HELD_OUT_RATIO
    poor = those(lambda s: s.held_out > real_scores.POOR_HELD_OUT_RATIO)
    assert len(poor) <= at_most(real_scores.MAX_SHARE_POOR, scores)
    assert len(those(lambda s: s.moved)) <= at_most(real_scores.MAX_SHARE_MOVED, scores)
    assert len(those(lambda s: s.warnings)) <= at_most(real_scores.MAX_SHARE_WARNED, scores)


@pytest.mark.parametrize("model", ["birthwt", "quine"])
@pytest.mark.parametrize(("levels", "weights"), [([0.1], [1.0]), ([0.5], [1.0]), ([0.2, 0.5, 0.9], [0.3, 0.0, 0.7])])
def test_the_linear_rival_is_exact(model, levels, weights):
    frame = model_frame(MODELS[model])
    X, y = design_matrix(frame), frame.y.to_numpy()
    n, K = len(y), len(levels)

    def least_loss(slopes):
        residuals = y - X @ slopes
        intercepts = np.quantile(residuals, levels, method="inverted_cdf")
        return total_check_loss(residuals[:, None] - intercepts, np.array(levels), np.array(weights))

    stacked = np.hstack([np.repeat(np.eye(K), n, axis=0), np.tile(X, (K, 1))])
    exact = lp_quantile(stacked, np.tile(y, K), np.repeat(levels, n), np.repeat(weights, n))[K:]
    assert_allclose(least_loss(quantile_slopes(X, y, levels, weights)), least_loss(exact), rtol=1e-7)


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_alters_the_design_but_not_the_model(change):
    frame = model_frame(MODELS["birthwt"])
    changed = CHANGES[change](frame)
    before, after = design_matrix(frame), design_matrix(changed)
    assert not np.allclose(before, after)
    both = np.column_stack([before, design_matrix(changed.loc[frame.index])])
    assert np.linalg.matrix_rank(np.corrcoef(both.T), tol=1e-8) == before.shape[1]
