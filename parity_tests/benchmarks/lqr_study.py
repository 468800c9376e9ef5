"""``lqr_index`` against its paper, and on new rows."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

import pysiqr
from parity_tests.benchmarks import lqr_printed
from parity_tests.benchmarks.measuring import Table, covered, replicate
from pysiqr._numerics.linear_quantile import regress_quantile
from pysiqr.datasets import simulate
from pysiqr.exceptions import DirectionWarning
from pysiqr.tests.support import error, said

NOISES = {"normal": {}, "Cauchy": {"noise": "cauchy"}, "heteroscedastic": {"heteroscedastic": True}}
SIGMA = {"monotone": 0.5, "sine_bump": 0.1, "oscillating": 0.2, "zhu": 1.0}  # each design's noise level
RULES = "robust", "dpill", "residual"
paper = partial(pysiqr.lqr_index, method="paper")
SCALES = "1", "exp(u)"
ON_THE_CURVE = 1e-9  # a local quantile passes through some rows, which count as covered


def papers_sample(p, noise, scale, seed):
    """Draw from model (3.1). The paper's Laplace figures fit noise of variance 1, not of scale 1."""
    s = simulate("zhu", 500, p=p, noise=noise, heteroscedastic=scale != "1", seed=seed)
    centre = s.link(s.X @ s.beta)
    return replace(s, y=centre + (s.y - centre) / 2**0.5) if noise == "laplace" else s


def cases(printed):
    """Yield p, the noise and σ, with their printed figures."""
    for k, scale in enumerate(SCALES):
        yield from (((p, noise, scale), both[k]) for (p, noise), both in printed.items())


def squared_errors(p, noise, scale, seed):
    s = papers_sample(p, noise, scale, seed)
    least_squares = np.linalg.lstsq(s.X - s.X.mean(axis=0), s.y, rcond=None)[0]
    slopes = [regress_quantile(s.X, s.y, tau)[1:] if tau else least_squares for tau in lqr_printed.LEVELS]
    directions = [*(b / np.linalg.norm(b) for b in slopes), pysiqr.lqr_index(s.y, s.X).beta]
    return [error(beta, s.beta) ** 2 for beta in directions]


def papers_tables(runs=300):
    note = f"Mean of ‖β̂ − β‖² on model (3.1), n = 500, over {runs} samples a row. The printed figures are in brackets."
    levels = (f"τ = {tau}" if tau else "least squares" for tau in lqr_printed.LEVELS)
    table = Table("lqr_tables", "p", "noise", "σ", *levels, "the default call, τ = 0.5", note=note)
    for case, printed in cases(lqr_printed.SQUARED_ERRORS):
        *means, default = replicate(squared_errors, runs, *case).mean(axis=0)
        cells = [
            f"{table.check(ours, '{:.3f}', high=1.15 * theirs if tau == 0.5 else np.inf)} ({theirs:.3f})"
            for tau, ours, theirs in zip(lqr_printed.LEVELS, means, printed, strict=True)
        ]
        table.add(*case, *cells, f"{default:.3f}")
    return table


def backfitted_error(p, noise, scale, seed):
    s = papers_sample(p, noise, scale, seed)
    return error(pysiqr.siqr(s.y, s.X, method="paper").beta, s.beta) ** 2


def backfitting(runs=30):
    note = f"Mean of ‖β̂ − β‖² ± its standard error: τ = 0.5, p = 10, {runs} samples a cell. In brackets: printed."
    table = Table("lqr_backfitting", "noise", *(f"σ = {scale}" for scale in SCALES), note=note)
    for (p, noise), printed in lqr_printed.BACKFITTING.items():
        errors = [replicate(backfitted_error, runs, p, noise, scale) for scale in SCALES]
        cells = zip(errors, printed, strict=True)
        table.add(noise, *(f"{e.mean():.3f} ± {stats.sem(e):.3f} ({theirs:.3f})" for e, theirs in cells))
    return table


def own_rows_covered(p, noise, scale, seed):
    s = papers_sample(p, noise, scale, seed)
    fits = [paper(s.y, X, bandwidth="dpill") for X in (s.X, s.X @ s.beta)]
    intervals = [fit.predict_interval(level=level, calibrate=False) for fit in fits for level in (0.9, 0.95)]
    default = pysiqr.lqr_index(s.y, s.X)
    intervals += [default.predict_interval(level=level) for level in (0.9, 0.95)]
    return [100 * np.mean((i.lower - ON_THE_CURVE <= s.y) & (s.y <= i.upper + ON_THE_CURVE)) for i in intervals]


def papers_coverage(runs=25):
    columns = "90%", "95%", "90%, true index", "95%, true index", "90%, default call", "95%, default call"
    table = Table("lqr_coverage", "p", "noise", "σ", *columns)
    most = 0.0
    for case, printed in cases(lqr_printed.COVERAGE):
        shares = replicate(own_rows_covered, runs, *case)
        most = max(most, shares.std(axis=0, ddof=1).max() / runs**0.5)
        plain, default = np.split(shares.mean(axis=0), [len(printed)])
        cells = [f"{ours:.1f} ({theirs})" for ours, theirs in zip(plain, printed, strict=True)]
        table.add(*case, *cells, *(f"{ours:.1f}" for ours in default))
    table.note = (
        "Percentage of the fitted rows within the interval, ends included. The first four columns are the plain "
        'interval of `method="paper"` with `bandwidth="dpill"`. Model '
        f"(3.1), n = 500, {runs} samples a row. No standard error is over {most:.2f}. In brackets: printed."
    )
    return table


def new_rows_covered(noise, seed):
    s, new = (simulate("zhu", n, seed=k, **NOISES[noise]) for n, k in [(500, seed), (2000, 10_000 + seed)])
    fit = paper(s.y, s.X)
    intervals = [fit.predict_interval(new.X, level, calibrate=way) for way in (True, False) for level in (0.9, 0.95)]
    return [np.mean((interval.lower <= new.y) & (new.y <= interval.upper)) for interval in intervals]


def intervals():
    note = "Share of 2,000 new rows covered: model (3.1), n = 500, p = 10, 200 samples a row."
    table = Table("lqr_intervals", "noise", "90%", "95%", "90%, plain", "95%, plain", note=note)
    for noise in NOISES:
        shares = replicate(new_rows_covered, 200, noise).mean(axis=0)
        checked = [table.check(shares[k], "{:.1%}", level - 0.01, level + 0.01) for k, level in enumerate((0.9, 0.95))]
        table.add(noise, *checked, *(f"{share:.1%}" for share in shares[2:]))
    return table


def link_errors(design, noise, tau, seed):
    s = simulate(design, 500, seed=seed, **(NOISES | {"skewed": {"noise": "chi2"}})[noise])
    u = s.X @ s.beta
    truth = s.link(u) + (SIGMA[design] * (stats.chi2.ppf(tau, 3) - 3) if noise == "skewed" else 0.0)
    return [np.abs(paper(s.y, u, tau, bandwidth=rule).yhat - truth).mean() for rule in RULES]


def bandwidths(runs=50):
    note = (
        'Mean absolute error of the link along the true index, for `"robust"`, `"dpill"` and `"residual"` in turn: '
        f"n = 500, {runs} samples a cell. τ is 0.5 unless stated."
    )
    settings = [*((noise, 0.5) for noise in NOISES), ("skewed", 0.1)]
    table = Table("lqr_bandwidths", "design", *NOISES, "χ²(3), τ = 0.1", note=note)
    for design in SIGMA:
        errors = [replicate(link_errors, runs, design, *setting).mean(axis=0) for setting in settings]
        table.add(design, *(", ".join(f"{value:.3f}" for value in cell) for cell in errors))
    return table


def coverages(design, noise, seed):
    s = simulate(design, 500, seed=seed, **NOISES[noise])
    ways = "bootstrap", "residual_bootstrap", "sandwich"
    fits = [paper(s.y, s.X, se_method=way, n_boot=100, seed=seed) for way in ways]
    return [*(covered(fit, s.beta) for fit in fits), bool(said(fits[0], DirectionWarning))]


def standard_errors():
    note = "Coverage of 95% intervals for β: τ = 0.5, n = 500, 100 samples a row, 100 replicates."
    table = Table("lqr_errors", "design", "noise", "pairs", "residual", "sandwich", "direction warned", note=note)
    for design, noise in [
        *((design, noise) for design in ("monotone", "zhu") for noise in NOISES),
        ("square", "normal"),
    ]:
        table.add(design, noise, *(f"{x:.0%}" for x in replicate(coverages, 100, design, noise).mean(axis=0)))
    return table


TABLES = [papers_tables, backfitting, papers_coverage, intervals, bandwidths, standard_errors]
