"""lqr_index, idc_ls and niwcqr against quantreg, np and our R versions."""

import numpy as np
import pytest

import pysiqr
from parity_tests.rsession import PLAIN, r
from pysiqr._engine.losses.composite import optimal_weights
from pysiqr._engine.rows import Rows, WhitenedRows
from pysiqr._published.copula import gaussian_quantiles
from pysiqr._published.curves import local_composite
from pysiqr._published.epanechnikov import ichimura_objective, kernel_sums, local_linear
from pysiqr._published.niwcqr import SmoothedQuantiles, link_weights, quantile_levels
from pysiqr.datasets import simulate
from pysiqr.tests.support import quietly, total_check_loss

LEVELS = quantile_levels(9)


@pytest.mark.parametrize("seed", range(12))
def test_lqr_index(ledger, seed):
    sample, tau = simulate("zhu", 500, noise=["normal", "t3"][seed % 2], seed=seed), [0.1, 0.5, 0.75][seed % 3]
    fit = quietly(pysiqr.lqr_index, sample.y, sample.X, tau, method="paper", bandwidth="dpill")
    beta = r("beta <- unit_length(coef(rq(y ~ X, tau))[-1])", y=sample.y, X=sample.X, tau=tau)
    link = r("u <- drop(X %*% beta); local_lines(u, y, tau, rule_of_thumb(u, y, tau))[, 1]")
    ledger.compare("lqr_index: direction", "quantreg", fit.beta, beta, 1e-8)
    ledger.compare("lqr_index: link", "quantreg, KernSmooth", fit.yhat, link, 1e-8)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.needs("np")
def test_exact_sums(ledger, seed):
    sample, gamma, h = simulate("jiang8", 400, seed=seed), np.array([1, 1.9, -1.1]), 0.4 + 0.1 * seed
    u, y = sample.X @ gamma, sample.y
    theirs = r("np_local_linear(u, y, h)", u=u, y=y, h=h, X=sample.X, gamma=gamma)
    ledger.compare(
        "idc_ls: equations (3) and (5)", "np::npreg", np.column_stack(local_linear(u, y, u, h)), theirs, 1e-9
    )
    call = 'npindexbw(xdat = X, ydat = y, bws = c(gamma, h / sqrt(5)), ckertype = "epanechnikov", {})'
    objective = r(call.format('nmulti = 1, optim.method = "BFGS", optim.maxit = 0') + "$fval")[0]
    ledger.compare("idc_ls: Ichimura's objective", "np::npindexbw", ichimura_objective(u, y, h), objective, 1e-9)

    fixed = call.format("bandwidth.compute = FALSE")
    theirs = r(f"fitted(npindex({fixed}, txdat = X, tydat = y))")
    s0, _, _, t0, _ = kernel_sums(u, y, u, h)
    ledger.compare("idc_ls: local constant fit", "np::npindex", t0 / s0, theirs, 1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.needs("np")
def test_idc_link_and_gradient(ledger, seed):
    sample = simulate("jiang8", 400, seed=seed)
    fit = quietly(pysiqr.idc_ls, sample.y, sample.X, method="paper", h=0.5 + 0.1 * seed)
    # The link is tabulated at some of the rows. Its slope has a window 2.5 times as wide as its value's.
    rows = np.isin(fit.index, fit._record.estimate.link.grid())
    assert rows.sum() > 30
    values = r("np_local_linear(u, y, h)[, 1]", u=fit.index, y=sample.y, h=fit.h)
    slopes = r("np_local_linear(u, y, 2.5 * h)[, 2]")
    curve, u = fit._record.estimate.link, fit.index[rows]  # `link` and `predict` interpolate this curve on another grid
    ledger.compare("idc_ls: fitted values", "np::npreg", fit.yhat[rows], values[rows], 1e-9)
    ledger.compare("idc_ls: the link's slopes", "np::gradients", curve.slope(u), slopes[rows], 1e-9)


@pytest.mark.parametrize(("design", "seed"), [("jiang9", 0), ("jiang9", 1), ("monotone", 2), ("exponential", 3)])
@pytest.mark.needs("np")
def test_idc_direction(ledger, design, seed):
    sample = simulate(design, 400, seed=seed)
    fit = pysiqr.idc_ls(sample.y, sample.X)
    gamma = r('npindexbw(xdat = X, ydat = y, ckertype = "epanechnikov", nmulti = 2)$beta', X=sample.X, y=sample.y)
    ledger.compare(
        "idc_ls: direction, in standard errors", "np::npindexbw", fit.gamma[1:], gamma[1:], 2, fit.gamma_se[1:]
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.needs("np")
def test_idc_paper_update(ledger, seed):
    sample, start = simulate("jiang8", 600, seed=seed), np.array([1, 2.1, -0.9])
    fit = quietly(pysiqr.idc_ls, sample.y, sample.X, 6, method="paper", beta_initial=start, h=1.5)
    code = "for (q in seq_len(rounds)) gamma <- idc_update(X, y, gamma, h1, h2, 6); gamma"
    theirs = r(code, X=sample.X, y=sample.y, gamma=start, h1=fit.h1, h2=fit.h2, rounds=fit.iterations)
    ledger.compare("idc_ls: the paper's updates", PLAIN, quietly(getattr, fit, "gamma"), theirs, 1e-9)


def composite_sample(seed):
    sample = simulate(["monotone", "exponential"][seed % 2], 200, noise=["normal", "t3", "chi2"][seed % 3], seed=seed)
    if seed >= 4:
        return np.column_stack([sample.X[:, :-1], np.round(sample.X[:, -1])]), np.round(sample.y, 1), sample.beta
    return sample.X, sample.y, sample.beta


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.needs("np")
def test_niwcqr_parts(ledger, seed):
    X, y, beta = composite_sample(seed)
    quantiles, rows = gaussian_quantiles(X, y, LEVELS), WhitenedRows.of(Rows(X, y))
    theirs = r("Q <- copula_quantiles(X, y, levels)", X=X, y=y, levels=LEVELS, beta=beta)
    ledger.compare("niwcqr: copula quantiles", PLAIN, quantiles, theirs, 1e-8)
    problem, direction = SmoothedQuantiles(rows.whitened(), y, quantiles, LEVELS), rows.direction_of(beta)
    residuals = problem.residuals(direction)
    ledger.compare("niwcqr: smoother (2.3)", PLAIN, y[:, None] - residuals, r("smoothed_quantiles(X, Q, beta)"), 1e-8)
    e = residuals.mean(axis=1)
    weights = optimal_weights(e, LEVELS)
    ledger.compare("niwcqr: weights (2.6)", PLAIN, weights, r("w <- composite_weights(e, levels)", e=e), 1e-8)
    ledger.compare("niwcqr: weights (2.8)", PLAIN, link_weights(e, LEVELS), r("link_weights(e, levels)"), 1e-8)
    theirs = r("composite_objective(beta, X, y, Q, levels, w)")[0]
    ledger.compare("niwcqr: objective (2.4)", PLAIN, problem.objective(direction, weights)[0], theirs, 1e-8)

    u = X @ beta
    for point in (-1.0, 0.3):
        fits = (
            local_composite(u, y, LEVELS, point, 0.4),
            r("local_composite(u, y, levels, x, 0.4)", u=u, x=point),
        )
        kernel = np.exp(-(((u - point) / 0.4) ** 2) / 2)[:, None]
        losses = [total_check_loss((y - fit[-1] * (u - point))[:, None] - fit[:-1], LEVELS, kernel) for fit in fits]
        ledger.compare("niwcqr: link (2.5), objective, relative", "quantreg", *losses, 1e-10, losses[1])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.needs("np")
def test_niwcqr_minimum(ledger, seed):
    X, y, _ = composite_sample(seed)
    fit = quietly(pysiqr.niwcqr, y, X, method="paper", check_link=False, se_method=None)
    ours = r(
        "composite_objective(b, X, y, copula_quantiles(X, y, levels), levels, w)",
        b=fit.beta,
        X=X,
        y=y,
        levels=LEVELS,
        w=fit.weights,
    )
    assert fit.objective == pytest.approx(ours[0], rel=1e-8)
    excess = fit.objective / r("minimum_of_objective(X, y, levels, w)")[0] - 1
    ledger.record("niwcqr: our minimum of (2.4) above optim's, relative", PLAIN, excess, 1e-4)
