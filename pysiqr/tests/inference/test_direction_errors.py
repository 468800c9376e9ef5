"""The errors of β where one index is not the truth, and under a fixed effect for each cluster."""

import numpy as np
import pandas as pd
import pytest

import pysiqr
from pysiqr.tests.support import quietly


def test_errors_match_the_spread_where_a_second_curve_flattens_the_loss():
    fits = []
    for rng in map(np.random.default_rng, range(60)):
        X = rng.normal(size=(1000, 2))
        fits.append(quietly(pysiqr.idc_ls, X[:, 0] ** 2 + 0.55 * X[:, 1] ** 2 + 0.3 * rng.normal(size=1000), X))
    spread = np.std([fit.beta[1] for fit in fits])
    assert np.median([fit.se[1] for fit in fits]) == pytest.approx(spread, rel=0.25)  # the Gauss–Newton bread has 0.45


def test_an_effect_for_each_cluster_does_not_inflate_the_errors():
    ids, fits = np.arange(300) // 2, []
    for rng in map(np.random.default_rng, range(8)):
        frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["x", "w", "e"]).assign(id=ids)
        frame["y"] = frame.x + 0.5 * frame.w + rng.normal(size=150)[ids] + 0.5 * frame.e
        fits.append(quietly(pysiqr.idc_ls, "y ~ index(x + w) + factor(id)", frame, cluster="id"))
    # Differences within a cluster give the slopes the error 0.5/√150, and so the direction's second entry this.
    assert np.mean([fit.se["w"] for fit in fits]) == pytest.approx(0.5 / 150**0.5 / 1.25, rel=0.1)
