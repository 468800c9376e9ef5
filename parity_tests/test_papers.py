"""The averaging estimator of idc_ls, and lqr_index's residual bandwidth and link errors, against R."""

from functools import partial

import numpy as np
import pytest

import pysiqr
from parity_tests.rsession import PLAIN, ROOT, r
from pysiqr.datasets import simulate
from pysiqr.tests.support import quietly

r("source(path); NULL", path=(ROOT / "r_reference" / "two_step.R").as_posix())


@pytest.mark.parametrize(("design", "seed"), [("jiang8", 0), ("jiang8", 1), ("exponential", 2), ("monotone", 3)])
def test_idc_average(ledger, design, seed):
    """R is given each block's bandwidth, and starts from the truth. The objective's kinks limit the agreement."""
    sample = simulate(design, 450, seed=seed)
    fit = partial(quietly, pysiqr.idc_ls, method="average", se_method=None)
    blocks = [fit(y, X) for y, X in zip(np.split(sample.y, 3), np.split(sample.X, 3), strict=True)]
    widths, start = [block.h / block.index.std(ddof=1) for block in blocks], sample.beta / sample.beta[0]
    theirs = r("idc_average(X, y, start, widths)", X=sample.X, y=sample.y, start=start, widths=widths)
    ours, unit = fit(sample.y, sample.X, 3).gamma, pysiqr.idc_ls(sample.y, sample.X).gamma_se
    ledger.compare("idc_ls: the average (4), in standard errors", PLAIN, ours[1:], theirs[1:], 0.1, unit[1:])


def skewed_sample(seed):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1.5, 1.5, 2000)
    return u, u + np.sin(2 * u) + 0.3 * np.exp(u / 2) * (rng.gamma(4, size=2000) - 4) / 2


@pytest.mark.parametrize(("tau", "seed"), [(0.1, 0), (0.5, 1), (0.9, 2)])
def test_lqr_index_residual_bandwidth(ledger, tau, seed):
    """The paper leaves the estimate of σ open, and the R version takes another."""
    u, y = skewed_sample(seed)
    theirs = r("residual_bandwidth(u, y, tau)", u=u, y=y, tau=tau)[0]
    ours = quietly(pysiqr.lqr_index, y, u, tau, bandwidth="residual").h
    ledger.compare("lqr_index: bandwidth (2.6) from residuals, relative", PLAIN, ours, theirs, 0.03, theirs)
