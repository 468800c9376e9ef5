"""``niwcqr``: accuracy, its warning, its intervals, and Boston."""

from functools import partial

import numpy as np
from scipy import optimize, stats

import pysiqr
from parity_tests.benchmarks.measuring import BOSTON_FORMULA, Table, bound, covered, replicate
from pysiqr.datasets import simulate
from pysiqr.exceptions import DirectionWarning
from pysiqr.tests.support import error, said

LAWS = {"normal": stats.norm(), "t3": stats.t(3), "chi2": stats.chi2(3)}
SIGMA = {"monotone": 0.5, "exponential": 0.2, "yang": 0.2}


def composite_variance(noise):
    """Return the paper's R₁(w) at the best non-negative weights, for K = 9."""
    levels = np.arange(1, 10) / 10
    density, omega = (
        LAWS[noise].pdf(LAWS[noise].ppf(levels)),
        np.minimum.outer(levels, levels) - np.outer(levels, levels),
    )
    return optimize.minimize(lambda w: w @ omega @ w / (w @ density) ** 2, np.ones(9), bounds=[(0, None)] * 9).fun


def score(design, n, noise, method, seed):
    s = simulate(design, n, noise=noise, seed=seed)
    fit = pysiqr.niwcqr(s.y, s.X, method=method)
    return error(fit.beta, s.beta), bool(said(fit, DirectionWarning)), covered(fit, s.beta)


def accuracy():
    note = (
        "200 samples a row. The bound is the mean of ‖β̂ − β‖ at the paper's covariance (2.7). "
        "`yang` is the paper's model (3.1)."
    )
    columns = "mean error", "bound", "ratio", "warned", "coverage"
    table = Table("niwcqr_accuracy", "method", "design", "n", "noise", *columns, note=note)
    monotone = {"ratio": (0, 1.7), "warned": (0, 0.1)}
    cases = [
        ("paper", design, 200, noise, monotone) for design in ("monotone", "exponential") for noise in ("normal", "t3")
    ]
    cases += [("paper", "yang", 200, noise, {"warned": (0.9, 1)}) for noise in ("normal", "t3")]
    cases += [("profile", "yang", 200, "normal", {"error": (0, 0.09)}), ("profile", "yang", 200, "t3", {})]
    cases += [("profile", "yang", 1000, noise, {"ratio": (0, 1.15), "coverage": (0.92, 0.98)}) for noise in LAWS]
    for method, design, n, noise, targets in cases:
        found, warned, share = replicate(score, 200, design, n, noise, method).mean(axis=0)
        floor = bound(design, n, SIGMA[design] ** 2 * composite_variance(noise))
        figures = {"error": (found, "{:.3f}"), "bound": (floor, "{:.3f}"), "ratio": (found / floor, "{:.2f}")}
        figures |= {"warned": (warned, "{:.0%}"), "coverage": (share, "{:.1%}")}
        table.add(
            method,
            design,
            n,
            noise,
            *(table.check(*figure, *targets.get(name, ())) for name, figure in figures.items()),
        )
    return table


# The paper's Table 1: our options, and its mean ‖β̂ − β‖ and ASE under each noise.
TABLE_1_NOISES = {"normal": "normal", "uniform": "U(−2, 2)", "chi2": "χ²(3)"}
NIWCQR = [(0.0451, 0.00147), (0.0479, 0.00111), (0.0567, 0.04625)]
TABLE_1 = {
    "`K=1` (NIQR)": ({"K": 1}, [(0.0652, 0.00152), (0.0489, 0.00128), (0.0591, 0.06330)]),
    '`weights="equal"` (NICQR)': ({"weights": "equal"}, [(0.0703, 0.00252), (0.0496, 0.00130), (0.0645, 0.07788)]),
    "estimated weights (NIWCQR)": ({}, NIWCQR),
    "the default call (NIWCQR)": ({"method": "auto"}, NIWCQR),
    '`method="profile"` (WCQR)': ({"method": "profile"}, [(0.0461, 0.00148), (0.0458, 0.00106), (0.0505, 0.04422)]),
}


def direction_and_link_errors(noise, options, seed):
    s = simulate("yang", 200, noise=noise, seed=seed)
    fit = pysiqr.niwcqr(s.y, s.X, **{"method": "paper"} | options)
    grid = np.linspace(*np.quantile(s.X @ s.beta, [0.025, 0.975]), 200)
    return error(fit.beta, s.beta), np.mean((fit.link(grid * np.sign(fit.beta @ s.beta)) - s.link(grid)) ** 2)


def table_1(runs=60):
    note = (
        f"Model (3.1), n = 200: means over {runs} samples. "
        'The first three fits are `method="paper"`. '
        "In brackets are the nearest estimator of the paper's table, "
        "and its printed figures. The ASE is the mean of (ĝ − g)² at 200 even points over the central 95% of the index."
    )
    table = Table("niwcqr_table_1", "fit", "noise", "‖β̂ − β‖", "ASE", note=note)
    for name, (options, printed) in TABLE_1.items():
        for (noise, label), (their_error, their_ase) in zip(TABLE_1_NOISES.items(), printed, strict=True):
            found, ase = replicate(direction_and_link_errors, runs, noise, options).mean(axis=0)
            table.add(name, label, f"{found:.3f} ({their_error:.3f})", f"{ase:.4f} ({their_ase:.4f})")
    return table


def rival_errors(noise, seed):
    s = simulate("yang", 1000, noise=noise, seed=seed)
    return [error(fit(s.y, s.X, method="profile").beta, s.beta) for fit in (pysiqr.niwcqr, pysiqr.idc_ls, pysiqr.siqr)]


def rivals():
    note = 'Ratios of mean errors, all with `method="profile"`: model (3.1), n = 1,000, 150 samples a row.'
    table = Table("niwcqr_rivals", "noise", "`niwcqr` over `idc_ls`", "`niwcqr` over median `siqr`", note=note)
    for noise in ("normal", "t3", "cauchy"):
        ours, squares, median = replicate(rival_errors, 150, noise).mean(axis=0)
        limits = (np.inf, 1) if noise == "normal" else (1, np.inf)
        table.add(
            noise,
            table.check(ours / squares, "{:.2f}", high=limits[0]),
            table.check(ours / median, "{:.2f}", high=limits[1]),
        )
    return table


def three_coverages(design, n, seed):
    s = simulate(design, n, seed=seed)
    fit = partial(pysiqr.niwcqr, s.y, s.X, method="paper", check_link=False)
    default = fit()
    # Equation (2.7) is the efficient fit's covariance, here put around the copula estimate.
    unwidened = np.mean(np.abs(default.beta - s.beta) <= 1.96 * fit(method="profile").se)
    return covered(default, s.beta), covered(fit(se_method="bootstrap", n_boot=30, seed=seed), s.beta), unwidened


def standard_errors():
    note = 'Coverage of 95% intervals for `method="paper"`: normal noise, 80 samples a row, 30 bootstrap replicates.'
    table = Table(
        "niwcqr_errors", "design", "n", "sandwich, widened (default)", "bootstrap", "sandwich, not widened", note=note
    )
    for design, n in [("monotone", 200), ("exponential", 200), ("yang", 200)]:
        table.add(design, n, *(f"{share:.0%}" for share in replicate(three_coverages, 80, design, n).mean(axis=0)))
    return table


def boston():
    data = pysiqr.datasets.load_boston()
    fold = np.random.default_rng(0).permutation(len(data)) % 10
    table = Table("niwcqr_boston", "fit", "rm", "log(tax)", "ptratio", "log(lstat)", "MAE, in sample", "MAE, ten-fold")
    for label, options in {
        "the default call": {"method": "auto"},
        "Gaussian copula": {},
        "D-vine": {"copula": "dvine"},
        '`"profile"`': {"method": "profile"},
    }.items():
        fit = partial(pysiqr.niwcqr, BOSTON_FORMULA, **{"method": "paper"} | options)
        held_out = [fit(data[fold != k]).predict(data[fold == k]) - data.medv[fold == k] for k in range(10)]
        whole = fit(data)
        maes = whole.residuals.abs().mean(), np.abs(np.concatenate(held_out)).mean()
        table.add(label, *(f"{value:.3f}" for value in [*whole.beta, *maes]))
    table.add("printed in the paper", 0.241, -0.417, -0.063, -0.874, 2.696, "")
    return table


TABLES = [accuracy, table_1, rivals, standard_errors, boston]
